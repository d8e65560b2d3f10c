"""How much a linear model's gradients and noise change over the region that S-AB wanders in."""

import numpy as np

from sabjax.checks import Array
from sabjax.problems.analysis import Analysis
from sabjax.problems.linear.design import DesignMatrix, slices
from sabjax.problems.problem import Problem

_PAIRS = 16


class NonlinearEffects:
    """Fixed Gaussian displacements from x*, shaped like the predicted errors of the agents.

    Args:
        curvatures, axes: The eigenvalues and eigenvectors of the Hessian of F.
    """

    def __init__(self, problem: Problem, curvatures: Array, axes: Array) -> None:
        self._problem, self._inverse = problem, axes / curvatures @ axes.T
        S = axes.T @ Analysis(problem).expansion.covariance @ axes
        rng = np.random.default_rng(0)
        # The average has the stationary covariance of SGD, and the disagreement has the shape of the noise.
        self._average, self._disagreement = (
            _draw(rng, shape / np.trace(shape)) @ axes.T for shape in (S / np.add.outer(curvatures, curvatures), S)
        )
        rows = Analysis(problem).linear
        if rows is None:
            raise TypeError(f"{problem!r} is not a linear model.")
        # Found as those of the displacements are, so that one which rounding swallows changes nothing.
        self._rows, self._slopes = rows, rows.slopes(np.tile(np.asarray(problem.minimizer), (2 * _PAIRS, 1)))
        lengths = np.concatenate([(rows.design[part] ** 2).sum(axis=1) for part in slices(rows.design, problem.p)])
        reach = np.stack([_forms(rows.design, self._inverse), np.eye(self._slopes.shape[1])[..., None] * lengths])
        self._weights = np.repeat(rows.sizes, rows.sizes) * reach

    def correction(self, consensus: float, gap: float) -> float:
        """The relative change in t_k from the growth of the noise and from the bias of the mean."""
        problem, rows = self._problem, self._rows
        shifts = np.sqrt(gap) * self._average + np.sqrt(consensus) * self._disagreement
        slopes = rows.slopes(problem.minimizer + np.array([s for d in shifts for s in (d, -d)]))
        growth = self._noise(slopes) / self._noise(self._slopes) - 1
        # Opposite displacements cancel the linear term. Two independent halves give an unbiased square.
        halves = (slopes - self._slopes).reshape(2, -1, *slopes.shape[1:]).mean(axis=1)
        first, second = ((half @ rows.design).ravel() @ self._inverse / problem.n for half in halves)
        return float(np.abs(growth).max() + abs(first @ second) / gap)

    def _noise(self, slopes: Array) -> Array:
        """The mean square of the sampled gradients, as the gap weighs it and as the consensus error does."""
        return np.tensordot(self._weights, np.einsum("sjr,skr->jkr", slopes, slopes), 3) / len(slopes)


def _forms(C: DesignMatrix, matrix: Array) -> Array:
    """c' M_jk c for each block M_jk of the matrix and each row c, of shape (K, K, rows)."""
    size = C.shape[1]
    blocks = matrix.reshape(-1, size, len(matrix) // size, size).swapaxes(1, 2)
    parts = [C[part] for part in slices(C, size)]
    return np.array([[np.concatenate([(c * (c @ M)).sum(axis=1) for c in parts]) for M in row] for row in blocks])


def _draw(rng: np.random.Generator, covariance: Array) -> Array:
    values, vectors = np.linalg.eigh(covariance)
    return rng.standard_normal((_PAIRS, len(values))) * np.sqrt(np.maximum(values, 0)) @ vectors.T
