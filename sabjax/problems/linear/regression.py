"""Linear models with an intercept: what they share, and logistic and ridge regression."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import scipy
from jax.tree_util import Partial
from numpy.typing import ArrayLike
from scipy import sparse

from sabjax import checks
from sabjax.annotations import PyTree
from sabjax.checks import Array
from sabjax.problems import shares
from sabjax.problems.linear import design, models
from sabjax.problems.linear.design import DesignMatrix
from sabjax.problems.linear.examples import Examples, classes_of, coded, held_out_set, training_set
from sabjax.problems.linear.sparse_rows import Pieces, SparseRows
from sabjax.problems.minimizer.newton import Operator, newton
from sabjax.problems.problem import Expansion
from sabjax.problems.sampling.finite_sum import FiniteSum

_DENSE_COORDINATES = 2000


class Linear(FiniteSum):
    """x is one or more blocks (w, b), and a row enters the cost through its score w'c + b for each."""

    _LARGEST_BEND = 1.0  # bounds the Hessian of a row's loss in its scores

    def __init__(
        self,
        model: models.LinearModel,
        examples: Examples,
        labels: Array,
        l2: float,
        batch_size: int,
        penalize_intercept: bool,
        blocks: int = 1,
    ) -> None:
        self._design, self._labels, self._blocks, sizes = examples.design, labels, blocks, examples.sizes
        columns = self._design.shape[1]
        checks.fits_in_memory(
            f"{len(sizes):,} points of {blocks * columns:,} coordinates",
            8.0 * len(sizes) * blocks * columns,
            "Lower the number of agents, of features or of classes.",
        )
        penalty = np.full((blocks, columns), checks.number("l2", l2) / len(sizes))
        penalty[:, -1] *= bool(penalize_intercept)
        data = _for_kernel(self._design), labels
        super().__init__(model, data, sizes, np.ones(len(labels)), penalty.ravel(), batch_size, outputs=blocks)
        if sparse.issparse(self._design):
            self._rows = SparseRows.of(self._rows)

    @abstractmethod
    def _slopes(self, x: Array) -> Array:
        """The derivatives of the rows' losses in their scores: (rows,), or with several blocks (blocks, rows).

        Further axes of x, before its coordinates, come first.
        """

    @abstractmethod
    def _hessian(self, C: DesignMatrix, x: Array) -> Array:
        """The Hessian of the losses of the rows C."""

    @abstractmethod
    def _bending(self, x: Array) -> tuple[Callable[[Array], Array], Array]:
        """The product with the Hessian of all rows' losses, and their second derivatives, (blocks, rows)."""

    @cached_property
    def minimizer(self) -> Array:
        return self._solve()

    def _solve(self) -> Array:
        def gradient(x: Array) -> Array:
            return (self._slopes(x) @ self._design).ravel() + self.n * self._rows.penalty * x

        def solve(hessian: Callable[[Array], Any]) -> Array:
            return newton(gradient, hessian, np.zeros(self.p), "Raise l2, or standardize the features.", self._reach())

        simple = self._blocks == 1 and not sparse.issparse(self._design)
        if self.p <= (_DENSE_COORDINATES if simple else design.SMALL):
            return solve(self._whole_hessian)
        # Plain iterations can be better with few rows. With no penalty, only they find the solution nearest to 0.
        if self._rows.penalty.any():
            with suppress(ValueError):
                return solve(lambda x: self._hessian_operator(x, preconditioned=True))
        return solve(lambda x: self._hessian_operator(x, preconditioned=False))

    def _whole_hessian(self, x: Array) -> Array:
        return self._hessian(self._design, x) + np.diag(self.n * self._rows.penalty)

    def _hessian_operator(self, x: Array, preconditioned: bool) -> Operator:
        (product, bends), penalty = self._bending(x), self.n * self._rows.penalty
        inverse = design.rough_inverse(self._design, bends, penalty) if preconditioned else None
        return Operator(lambda v: product(v) + penalty * v, inverse)

    def _reach(self) -> float:
        """How far single rows may pull x, even where their pulls cancel in x*."""
        return 1.0

    def _scale(self) -> float:
        return max(super()._scale(), self._reach())

    @cached_property
    def _expansion(self) -> Expansion:
        x = self.minimizer
        slopes = np.split(np.atleast_2d(self._slopes(x)), self._rows.starts[1:], axis=1)

        def local(i: int) -> tuple[DesignMatrix, Array]:
            C = self._share(i)
            terms = [design.scaled(slope, C) for slope in slopes[i]]
            return (sparse.hstack if sparse.issparse(C) else np.hstack)(terms), self._hessian(C, x)

        return self._expand(local)

    def _share(self, agent: int) -> DesignMatrix:
        start = self._rows.starts[agent]
        return self._design[start : start + self._rows.sizes[agent]]

    def _description(self) -> tuple[PyTree, ...]:
        C, rows = self._design, self._rows
        entries = C if isinstance(C, np.ndarray) else (C.data, C.indices, C.indptr)
        return type(self).__name__, entries, self._labels, rows.sizes, rows.penalty, self.batch_size

    def _scores(self) -> dict[str, Callable[[], Any]]:
        return {"cost": lambda: self._cost_above(0.0), "cost_gap": lambda: self._cost_above(self._least_cost)}

    @cached_property
    def _least_cost(self) -> float:
        return float(self.cost(self.minimizer))

    def _cost_above(self, level: float) -> Partial:
        rows = self._rows
        return Partial(models.cost_above, rows.model, rows.data, float(self.n), rows.penalty, level)

    def _curvature(self) -> float | None:
        return float(self._rows.penalty[0]) or None


class Classifier(Linear):
    """A linear model of classes, whose loss has bounded derivatives in the scores."""

    label_map: dict[Any, int]
    _LARGEST_SQUARED_SLOPE: float
    _test: tuple[Any, Array] | None = None

    def _hold_out(self, test: Any, training: Examples) -> None:
        if test is not None:
            held = held_out_set(test, training)
            self._test = _for_kernel(held.design), coded(held.labels, self.label_map).astype(self._labels.dtype)

    @property
    def strong_convexity(self) -> float | None:
        return float(self._rows.penalty.min()) or None

    @cached_property
    def smoothness(self) -> float:
        """The largest Hessian that any scores could give, with every coordinate taken as penalized."""
        top = max(design.top_eigenvalue(self._share(i)) for i in range(self.n))
        return float(top * self._LARGEST_BEND + self._rows.penalty.max())

    @cached_property
    def variance(self) -> float:
        """A bound on a sampled gradient's variance, since a row's gradient is that row times a bounded slope."""
        spread = max(size * design.squared_norm(self._share(i)) for i, size in enumerate(self._rows.sizes.tolist()))
        return self._LARGEST_SQUARED_SLOPE * spread / self.batch_size

    def _scores(self) -> dict[str, Callable[[], Any]]:
        model, test = self._rows.model, self._test
        scores = super()._scores() | {"train_accuracy": lambda: Partial(models.accuracy, model, *self._rows.data)}
        if test is not None:
            scores["test_accuracy"] = lambda: Partial(models.accuracy, model, *test)
        return scores


class _OneScore(Linear):
    """A model with a single block, whose Hessian is C' diag(bends) C."""

    @abstractmethod
    def _bends(self, scores: Array) -> Array:
        """The second derivative of each row's loss in its score."""

    def _hessian(self, C: DesignMatrix, x: Array) -> Array:
        return design.gram(C, self._bends(C @ x))

    def _bending(self, x: Array) -> tuple[Callable[[Array], Array], Array]:
        C = self._design
        bends = self._bends(C @ x)
        return lambda v: (bends * (C @ v)) @ C, bends[None]


class Logistic(Classifier, _OneScore):
    r"""Logistic regression for two classes. :math:`x = (w, b)`, with the intercept last.

    .. math:: f_i(w, b) = \sum_j \log\left(1 + e^{-y_j (w^\top c_j + b)}\right) + \frac{\lambda}{2n} \|w\|^2

    The sum runs over agent i's rows, with features :math:`c_j` and labels :math:`y_j`.

    Args:
        features: One matrix of shape (m_i, p - 1) per agent, of any lengths: an array, a data frame, whose columns
            are matched by name, or a SciPy sparse matrix, which stays sparse.
        labels: One array per agent, with two distinct values overall. The later one in sorted order becomes
            y = +1 and the other -1, as `label_map` reports.
        l2: :math:`\lambda`, the weight of the squared penalty in the sum of all the :math:`f_i`.
        batch_size: The rows that an agent samples in one iteration.
        penalize_intercept: Penalize b too. Only then is every f_i strongly convex, as Theorem 1 assumes.
        test: Held-out `(features, labels)` for the metric "test_accuracy".

    Example:
        >>> Logistic([[[1.0], [2.0]], [[-1.0]]], [["yes", "no"], ["no"]], l2=1.0).label_map
        {'no': -1, 'yes': 1}
    """

    _LARGEST_BEND, _LARGEST_SQUARED_SLOPE = 1 / 4, 1.0

    def __init__(
        self,
        features: Sequence[ArrayLike],
        labels: Sequence[ArrayLike],
        l2: float,
        batch_size: int = 1,
        *,
        penalize_intercept: bool = False,
        test: tuple[ArrayLike, ArrayLike] | None = None,
    ) -> None:
        examples = training_set(features, labels)
        if len(classes := classes_of(examples.labels).tolist()) != 2:
            remedy = "Use Softmax for more classes, or Ridge for a numeric target."
            raise ValueError(
                f"labels must take two values, but take {len(classes)}: {shares.few(classes)}. "
                + (remedy if len(classes) > 2 else "Add rows of the other class.")
            )
        self.label_map = dict(zip(classes, (-1, 1), strict=True))
        signs = coded(examples.labels, self.label_map).astype(float)
        super().__init__(models.TwoClasses(), examples, signs, l2, batch_size, penalize_intercept)
        self._hold_out(test, examples)

    def _slopes(self, x: Array) -> Array:
        return -self._labels * scipy.special.expit(-self._labels * (self._design @ x.T).T)

    def _bends(self, scores: Array) -> Array:
        return scipy.special.expit(scores) * scipy.special.expit(-scores)


class Ridge(_OneScore):
    r"""Least squares with a squared penalty. :math:`x = (w, b)`, with the intercept last.

    .. math:: f_i(w, b) = \sum_j \tfrac12 (w^\top c_j + b - y_j)^2 + \frac{\lambda}{2n} \|w\|^2

    The sum runs over agent i's rows, with features :math:`c_j` and targets :math:`y_j`. The noise of a sampled row
    grows with :math:`\|x\|`, so `variance` is None.

    Args:
        features: One matrix of shape (m_i, p - 1) per agent, as for `Logistic`.
        targets: One array of m_i numbers per agent.
        l2: :math:`\lambda`, which may be 0.
        batch_size: The rows that an agent samples in one iteration.
        penalize_intercept: Penalize b too.

    Example:
        >>> Ridge([[[0.0], [1.0]], [[2.0]]], [[1.0, 3.0], [5.0]], l2=0.0).minimizer.round(12)
        array([2., 1.])
    """

    def __init__(
        self,
        features: Sequence[ArrayLike],
        targets: Sequence[ArrayLike],
        l2: float,
        batch_size: int = 1,
        *,
        penalize_intercept: bool = False,
    ) -> None:
        examples = training_set(features, targets, "targets")
        values = shares.floats("targets", shares.numeric("targets", examples.labels))
        super().__init__(models.Squared(), examples, values, l2, batch_size, penalize_intercept)

    def _slopes(self, x: Array) -> Array:
        return (self._design @ x.T).T - self._labels

    def _bends(self, scores: Array) -> Array:
        return np.ones(len(scores))

    def _reach(self) -> float:
        return float(abs(self._labels).max())

    @property
    def strong_convexity(self) -> float | None:
        """The least eigenvalue of any Hessian, or for many sparse features a lower bound on it."""
        lowest = float(self._spectra.min())
        return lowest if lowest > 1e-13 * self.smoothness else None

    @property
    def smoothness(self) -> float:
        return float(self._spectra.max())

    @cached_property
    def _spectra(self) -> Array:
        return np.array([design.extreme_eigenvalues(self._share(i), self._rows.penalty) for i in range(self.n)])


def _for_kernel(matrix: DesignMatrix) -> Array | Pieces:
    return Pieces.of(matrix) if sparse.issparse(matrix) else matrix
