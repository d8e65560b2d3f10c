"""Bounds on the steady state: the search for the multipliers that make each one least."""

from functools import cache

import numpy as np
import scipy

from sabjax.checks import Array
from sabjax.theory.certificate.dissipation import Inequality, proof, solve
from sabjax.theory.certificate.noise import Growth, Noise
from sabjax.theory.certificate.sector import Sector
from sabjax.theory.search import minimize
from sabjax.theory.systems.stage import ERRORS, defined


def limits(sector: Sector, noise: Noise, rough: bool = False) -> Array | None:
    """The bounds on the time average of t_k, or None if there is no proof.

    `rough` spares the search for the least ones. If it finds any, then so does the search.
    """
    if sector.contraction(0.0, noise.unbounded) is None:
        return None
    model, found = sector.model, []
    for error, meant in zip(ERRORS[:3], defined(model.nominal, model.tracks), strict=False):
        if not meant or (output := sector.output(error)) is None:
            found.append(np.inf if meant else np.nan)  # a y that keeps a part of the data has no bound
        elif not output.any() or noise.variance == 0:
            found.append(0.0)
        elif np.isfinite(bound := _bound(sector, sector.inequality._replace(output=output), noise, rough)):
            found.append(bound / model.cycle.period)
        else:
            return None
    return np.array(found)


def _bound(sector: Sector, inequality: Inequality, noise: Noise, rough: bool) -> float:
    """The lesser of what a variance that holds everywhere proves, and what the noise at x* proves."""
    if (found := _cheapest(sector, inequality, rough and noise.variance is not None)) is None:
        return np.inf
    inequality, prices = found
    everywhere = np.inf if noise.variance is None else noise.variance * prices.sum()
    return min(everywhere, _from_minimizer(sector, inequality, prices, noise.growth)) if noise.growth else everywhere


def _cheapest(sector: Sector, inequality: Inequality, rough: bool) -> tuple[Inequality, Array] | None:
    """The inequality at the multiplier with the least sum of prices, and its checked prices."""
    for careful in (False,) if rough else (True, False):
        search = _Search(sector, inequality)
        if (best := search.best() if careful else search.feasible(search.unit, 100)) is not None:
            for factor in (1, 1.02, 1.3, 4, 100, 1e4) if careful else (1, 100, 1e4):
                trial = inequality._replace(multiplier=factor * best)
                if (P := proof(trial, search.solved[best])) is not None:
                    return trial, sector.prices(trial, P)
    return None


class _Search:
    """The sum of the prices as a function of the multiplier. Nothing here is checked."""

    def __init__(self, sector: Sector, inequality: Inequality) -> None:
        self._sector, self._inequality, free = sector, inequality, slice(inequality.free)
        self.unit = np.sum(inequality.output[:, free] ** 2) / np.sum(inequality.C[:, free] ** 2) or 1.0
        self.solved: dict[float, Array] = {}
        self.cost = cache(self._cost)

    def feasible(self, start: float, factor: float) -> float | None:
        """The first multiplier with a solution, on the way up from `start`."""
        multipliers = (start * float(factor) ** power for power in range(12 if self._inequality.draws else 50))
        return next((multiplier for multiplier in multipliers if np.isfinite(self.cost(multiplier))), None)

    def best(self) -> float | None:
        """Draws make a solution cost many times more. So their search is coarse, and starts from the best without."""
        if self._inequality.draws:
            start = _Search(self._sector, self._inequality._replace(draws=())).walk(self.unit, 100, 4, 1e-2)
            return start and self.walk(start, 2, 1.6, 1e-2)
        best = self.walk(self.unit, 100, 8, 1e-6)
        return best and minimize(self.cost, best / 8, best, best * 8, precision=0.02)

    def walk(self, start: float, leap: float, stride: float, gain: float) -> float | None:
        """From a feasible multiplier, up or else down for as long as each stride gains this share."""
        if (best := self.feasible(start, leap)) is None:
            return None
        for factor in (stride, 1 / stride):
            first = best
            while self.cost(best * factor) < (1 - gain) * self.cost(best):
                best *= factor
            if best != first:
                break
        return best

    def _cost(self, multiplier: float) -> float:
        closest = min(self.solved, key=lambda other: abs(np.log(other / multiplier)), default=None)
        near = None if closest is None else self.solved[closest] * min(1, multiplier / closest)
        if (P := solve(trial := self._inequality._replace(multiplier=multiplier), near)) is None:
            return np.inf
        self.solved[multiplier] = P
        return float(self._sector.prices(trial, P).sum())


def _from_minimizer(sector: Sector, inequality: Inequality, prices: Array, growth: Growth) -> float:
    """The bound from the noise at x*, at the best multiplier and the best common factor on the growth's weights.

    A gradient whose price is W and whose weight is kappa may take eta from (1 + 1 / eta) c W = kappa. It then adds
    (1 + eta) W sigma*^2 to the bound.
    """
    variances, slopes = growth.variances[sector.agents], growth.slopes[sector.agents]
    shape = slopes * np.maximum(prices, 1e-3 * prices.max())
    last: Array | None = None

    def bound(logarithms: Array, checked: bool = False) -> float:
        nonlocal last
        factor, weights = np.exp(logarithms[0]), np.exp(logarithms[1]) * shape
        trial = sector.growing(inequality._replace(multiplier=factor * inequality.multiplier), growth, weights)
        if (P := (proof if checked else solve)(trial, last)) is None:
            return np.inf
        last, own = P, sector.prices(trial, P)
        spare = 1 - slopes * own / weights  # 1 / (1 + eta)
        return 1.000001 * float(np.sum(own * variances / spare)) if (spare > 1e-6).all() else np.inf

    starts = np.log([(factor, spare) for spare in (4, 1.5, 30, 1e3) for factor in (1, 10, 100, 1e3, 1e5)])
    if (start := next((point for point in starts if np.isfinite(bound(point))), None)) is None:
        return np.inf
    simplex, most = start + np.array([[0, 0], [0.7, 0], [0, 0.7]]), 20 if inequality.draws else 60
    options = {"initial_simplex": simplex, "xatol": np.inf, "fatol": 3e-3, "maxfev": most}
    with np.errstate(all="ignore"):
        best = scipy.optimize.minimize(
            lambda at: np.log(bound(at) + 1e-300), start, method="Nelder-Mead", options=options
        ).x
    points = (best + share * (start - best) for share in (0, 0.1, 1))
    return next(filter(np.isfinite, (bound(point, checked=True) for point in points)), np.inf)
