"""Two experiments on S-AB: one at a step that Theorem 1 admits, and one at a step that makes progress."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sabjax import checks, theory
from sabjax.algorithms.tracking import sab
from sabjax.channels.links import nominal_network
from sabjax.checks import Array, PathLike
from sabjax.kernel.horizon import MOST_STEPS, default_spacing
from sabjax.links import Links
from sabjax.networks.network import Network, sparse_weights, speed
from sabjax.networks.topology import topology_of
from sabjax.problems.analysis import Analysis
from sabjax.problems.problem import Problem
from sabjax.runtime.engines import compile_ahead
from sabjax.runtime.execution import execute, warned
from sabjax.runtime.job import ENGINES, MOST_RUNS, Job, prepare
from sabjax.studies.assumptions import bound_for, step_size_limits
from sabjax.studies.forecast import Forecast, Forecaster
from sabjax.studies.report import THEOREM, Verification
from sabjax.studies.verdict import judge

_UPDATES = 5e9  # coordinate updates in an experiment of the default length: some ten seconds on two cores
_FEWEST_RUNS = 4  # that the practical experiment makes do with, in order to settle


class AtMost(int):
    """A number of runs that the practical experiment may lower, in order to reach its steady state in time."""


def verify(
    problem: Problem,
    network: Network | Links,
    step_size: float | None = None,
    *,
    steps: int | None = None,
    runs: int | None = None,
    seed: int = 0,
    x0: Any = None,
    certificate: bool | None = None,
    engine: str = "auto",
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
) -> Verification:
    r"""Estimate the errors :math:`t_k` of S-AB, and set them beside Theorem 1 and whatever else the theory can say.

    The verdict compares every record with the theorem's finite-time bound

    .. math:: t_k \le G^k t_0 + \sum_{j < k} G^j b,

    so it does not need the steady state. It uses intervals that together have a level of 99.9%: the theorem "holds" if
    all of them lie below the bound, and is "violated" if one lies above. It "does not apply" to links that change or
    have faults. On those, the runs stand beside the exact curve and the certificate alone.

    On real data the theorem admits only steps at which nothing moves. So unless `step_size` is given, the
    report's `practical` holds a second experiment. It takes the largest step at which `theory.predict` is
    reliable, starts at :math:`x^*`, and runs to the steady state.

    Args:
        problem: Smooth costs whose minimizer is known.
        network: A network, or links from `sabjax.links`.
        step_size: By default half the largest that Theorem 1 admits. Where its assumptions fail, or rounding
            would hide so small a step, it is :math:`0.1 / l`, or less on a network that needs it.
        steps: Of the first experiment. By default half as many again as the steady state takes, within a limit on
            the work.
        runs: Of both experiments. By default it is 256, and the second takes fewer if it could not otherwise settle
            within the limit on the work.
        seed: Of the runs' random numbers.
        x0: The start of the first experiment, as in `simulate`.
        certificate: Whether to add `theory.certify`. By default it is added for up to 30 agents, and for fewer on
            links that lose or delay messages.
        engine: "auto", "tuned" or "plain", as in `simulate`.
        progress: Whether to show a bar, as in `simulate`.
        checkpoint: A file that keeps the progress of the first experiment.

    Returns:
        A `Verification`, which prints as a report.

    Example:
        >>> import sabjax
        >>> network = sabjax.Network.from_graph(sabjax.graphs.exponential(4))
        >>> problem = sabjax.Quadratic(np.ones((4, 1)), np.ones((4, 1)), noise_std=1.0)
        >>> report = verify(problem, network)
        >>> report.verdict, report.settled, report.practical.settled
        ('holds', True, True)
    """
    if isinstance(network, Links) and _is_reliable(network):
        network = network.nominal
    runs = AtMost(256) if runs is None else runs
    flexible = isinstance(runs, AtMost)
    bound = bound_for(problem, network)
    a = None if step_size is None else checks.number("step_size", step_size, positive=True)
    steps = None if steps is None else checks.integer("steps", steps, maximum=MOST_STEPS)
    runs, seed = checks.integer("runs", runs, maximum=MOST_RUNS), checks.integer("seed", seed, minimum=0)
    start = Analysis(problem).start(x0)

    options = {"seed": seed, "engine": checks.choice("engine", engine, ENGINES)}
    study = _Study(problem, network, bound, Forecaster(problem, network, certificate), options, progress)
    report = study.from_start(a or study.default_step(), start, steps, runs, checkpoint)
    return report if a else replace(report, practical=study.practical(start, runs, flexible))


def _is_reliable(links: Links) -> bool:
    topology = topology_of(links)
    return len(topology.rounds) == 1 and not any(topology.faults) and not topology.liars


@dataclass(frozen=True)
class _Study:
    """What the two experiments share. `bound` is Theorem 1's, or the reason why there is none."""

    problem: Any
    network: Network | Links
    bound: theory.Bound | str
    forecaster: Forecaster
    options: dict[str, Any]  # of `prepare`
    progress: bool | None

    def from_start(self, a: float, x0: Array, steps: int | None, runs: int, saved: PathLike | None) -> Verification:
        job = self._job(a, x0, runs)
        forecast = compile_ahead([job], lambda: self.forecaster.at(a, x0))
        steps = steps or self._steps_for(1.5 * (forecast.settling_steps or 20_000), runs)
        return self._run(job, forecast, x0, steps, saved)

    def practical(self, x0: Array, runs: int, flexible: bool) -> Verification:
        a = _round_down(self.forecaster.reliable_step or self._plain_step())
        # Without noise there is no steady state to measure, and the way from the start is all there is to see.
        noisy = self.problem.variance != 0
        x0 = self.problem.minimizer if noisy else x0
        forecast = self.forecaster.at(a, x0, predict=True)
        forecast.notes[:0] = ["The runs start at x*."] * noisy
        settling = forecast.settling_steps or 2000
        # Fewer runs come before a shorter horizon, and spare work goes into a longer average.
        affordable = _UPDATES / (1.3 * settling * self._updates_per_step(runs) / runs)
        fewer = min(runs, max(_FEWEST_RUNS, 2 ** int(math.log2(max(affordable, 1)))))
        steps = self._steps_for(max(3 * settling, 1000), fewer)
        return self._run(self._job(a, x0, fewer if flexible else runs), forecast, x0, steps, None)

    def default_step(self) -> float:
        if isinstance(self.bound, theory.Bound):
            a = self.bound.max_step_size / 2
            # An iteration's pull toward x* must be well above float64's rounding.
            if a * self.problem.strong_convexity * speed(nominal_network(self.network)) > 200 * np.finfo(float).eps:
                return _two_digits(a)
        if isinstance(self.network, Links):  # rounded as in `practical`, so that one certificate serves both
            return _round_down(self._plain_step())
        return _two_digits(self._plain_step())

    def _plain_step(self) -> float:
        forecaster, nominal = self.forecaster, nominal_network(self.network)
        if isinstance(self.network, Links) and forecaster.stability_limit is None:
            # Faults slow the mixing, and the steps that are stable shrink about as much.
            faults, reliable = topology_of(self.network).faults, Forecaster(self.problem, nominal, False)
            share = faults.survival * (1 - faults.loss) * (1 - faults.sleep) / (1 + faults.delay)
            step = replace(self, network=nominal, forecaster=reliable)._plain_step()
            return min(step, reliable.reliable_step or step) * max(share, 0.01)
        if self.problem.smoothness:
            plain = 0.1 / (self.problem.smoothness * max(1, speed(nominal)))
            return min(plain, (forecaster.stability_limit or np.inf) / 4)
        if (step := forecaster.reliable_step or (forecaster.stability_limit or 0) / 10) == 0:
            raise ValueError("step_size is needed, because the problem does not know its smoothness.")
        return step / 4  # the start may be more curved than x*

    def _steps_for(self, wanted: float, runs: int) -> int:
        return int(_two_digits(max(100, min(wanted, _UPDATES / self._updates_per_step(runs)))))

    def _updates_per_step(self, runs: int) -> float:
        (A, _), p = sparse_weights(nominal_network(self.network)), self.problem.p
        rows = getattr(self.problem, "batch_size", 0) * (1 + 20 / p)
        return max(runs * p * (self.network.n * (1 + rows) / (1 + (rows > 0)) + A.nnz / 10), 1000)

    def _job(self, a: float, x0: Array, runs: int) -> Job:
        """Its program does not depend on the number of steps, which the forecast will decide."""
        return prepare(self.problem, self.network, [sab(a)], steps=0, runs=runs, x0=x0, **self.options)

    def _run(self, job: Job, forecast: Forecast, x0: Array, steps: int, checkpoint: PathLike | None) -> Verification:
        (result,) = warned(execute(job.lasting(steps, record_at=_records(steps)), self.progress, checkpoint))
        a = result.settings["step_size"]
        exact = forecast.exact.trajectory(result.iterations, x0) if forecast.exact else None
        bound, limits, verdict, curve = self.bound, forecast.limits, "does not apply", None
        if isinstance(bound, str):
            reason = bound
        elif a >= bound.max_step_size:
            reason = f"The step is too large: rho(G) < 1 needs one below {bound.max_step_size:.4g}."
        else:
            verdict, reason, curve = judge(self.problem, nominal_network(self.network), bound, result, exact)
            limits = limits | {THEOREM: bound.limit(a)}
        step_sizes = {} if isinstance(bound, str) else step_size_limits(bound)
        if self.forecaster.stability_limit is not None:
            step_sizes["stable"] = self.forecaster.stability_limit
        undefined = result.settings.get("undefined", {})
        notes = forecast.notes + [f"The {name} error is not defined: {why}" for name, why in undefined.items()]
        return Verification(verdict, reason, result, exact, curve, limits, forecast.settling_steps, step_sizes, notes)


def _records(steps: int) -> Array:
    """Even in k and even in log k. A longer job's early records are among these, so checkpoints carry over."""
    geometric = np.floor(1.12 ** np.arange(math.log(steps, 1.12)))
    return np.r_[geometric, np.arange(0, steps, default_spacing(steps))]


def _two_digits(value: float) -> float:
    return float(f"{value:.2g}")


def _round_down(value: float) -> float:
    """To two digits, so that a limit is not passed."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return _two_digits(math.floor(value / unit) * unit)
