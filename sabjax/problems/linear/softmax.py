"""Logistic regression for any number of classes."""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import scipy
from jax.tree_util import Partial
from numpy.typing import ArrayLike

from sabjax import checks
from sabjax.checks import Array
from sabjax.problems import shares
from sabjax.problems.linear import design, models
from sabjax.problems.linear.design import DesignMatrix
from sabjax.problems.linear.examples import classes_of, coded, training_set
from sabjax.problems.linear.regression import Classifier
from sabjax.problems.minimizer.newton import Operator
from sabjax.problems.problem import Expansion

_FEW_CLASSES = 100


class Softmax(Classifier):
    r"""Logistic regression for K classes. Row k of `x.reshape(K, -1)` is :math:`(w_k, b_k)`, with the intercept last.

    .. math::
        f_i(x) = \sum_j \left( \log \sum_k e^{w_k^\top c_j + b_k} - w_{y_j}^\top c_j - b_{y_j} \right)
        + \frac{\lambda}{2n} \sum_k \|w_k\|^2

    The first sum runs over agent i's rows, with features :math:`c_j` and classes :math:`y_j`. One number added to all
    the intercepts changes no :math:`f_i`, unless they are penalized. `minimizer` is the solution whose intercepts sum
    to 0, and a simulation measures its errors with that shift taken out.

    Args:
        features: One matrix with m_i rows per agent, as for `Logistic`.
        labels: One array per agent. The classes are numbered in sorted order, as `label_map` reports.
        l2: :math:`\lambda`.
        batch_size: The rows that an agent samples in one iteration.
        penalize_intercept: Penalize the intercepts too.
        test: Held-out `(features, labels)` for the metric "test_accuracy".

    Example:
        >>> problem = Softmax([[[0.0], [1.0]], [[2.0]]], [["low", "mid"], ["top"]], l2=1.0)
        >>> problem.label_map
        {'low': 0, 'mid': 1, 'top': 2}
        >>> (problem.minimizer.reshape(3, 2) @ [2.0, 1.0]).argmax().item()
        2
    """

    _LARGEST_BEND, _LARGEST_SQUARED_SLOPE = 1 / 2, 2.0

    def __init__(
        self,
        features: Sequence[ArrayLike],
        labels: Sequence[ArrayLike],
        l2: float,
        batch_size: int = 1,
        penalize_intercept: bool = False,
        test: tuple[ArrayLike, ArrayLike] | None = None,
    ) -> None:
        examples = training_set(features, labels)
        classes = classes_of(examples.labels)
        _require_classes(classes, len(examples.labels))
        self.label_map = {label: k for k, label in enumerate(classes.tolist())}
        numbers, K = coded(examples.labels, self.label_map), len(classes)
        super().__init__(models.ManyClasses(K), examples, numbers, l2, batch_size, penalize_intercept, blocks=K)
        self._free = self._rows.penalty[: self.p // K] == 0  # the columns in which all classes may shift together
        self._hold_out(test, examples)

    def _solve(self) -> Array:
        return checks.frozen(centered(np.ones_like(self._free), super()._solve()))

    def _identification(self) -> Partial | None:
        return Partial(centered, self._free) if self._free.any() else None

    def _chances(self, C: DesignMatrix, x: Array) -> Array:
        """Of each class for each row, (K, rows)."""
        return scipy.special.softmax(self._class_scores(C, x), axis=-2)

    def _class_scores(self, C: DesignMatrix, x: Array) -> Array:
        return (x.reshape(-1, C.shape[1]) @ C.T).reshape(*x.shape[:-1], self._blocks, -1)

    def _slopes(self, x: Array) -> Array:
        slopes, own = self._chances(self._design, x), (..., self._labels, np.arange(len(self._labels)))
        slopes[own] = 0
        slopes[own] = -slopes.sum(axis=-2)  # chance - 1, without the cancellation
        return slopes

    def _hessian(self, C: DesignMatrix, x: Array) -> Array:
        """Each pair of classes pulls its two blocks together, so the Hessian is a Laplacian of Gram matrices."""
        K, chances = self._blocks, self._chances(C, x)
        blocks = np.zeros((K, C.shape[1], K, C.shape[1]))
        for j, k in combinations(range(K), 2):
            pull = design.gram(C, chances[j] * chances[k])
            blocks[j, :, k] = blocks[k, :, j] = -pull
            blocks[j, :, j] += pull
            blocks[k, :, k] += pull
        return blocks.reshape(self.p, self.p)

    def _bending(self, x: Array) -> tuple[Callable[[Array], Array], Array]:
        C = self._design
        chances = self._chances(C, x)

        def product(v: Array) -> Array:
            change = chances * self._class_scores(C, v)
            return ((change - chances * change.sum(axis=0)) @ C).ravel()

        return product, chances * (1 - chances)

    def _whole_hessian(self, x: Array) -> Array:
        """x* is centered in every column, as only the penalty sees a shift. So the search may stiffen all shifts."""
        hessian = super()._whole_hessian(x)
        return hessian + self._along_shifts(np.ones_like(self._free), hessian)

    def _hessian_operator(self, x: Array, preconditioned: bool) -> Operator:
        (times, inverse, _), every = super()._hessian_operator(x, preconditioned), np.ones_like(self._free)
        stiffness = design.squared_norm(self._design) / self.p

        def with_shifts(function: Callable[[Array], Array], factor: float) -> Callable[[Array], Array]:
            return lambda v: centered(every, function(u := centered(every, v))) + factor * (v - u)

        return Operator(with_shifts(times, stiffness), inverse and with_shifts(inverse, 1 / stiffness))

    def _expand(self, local: Callable[[int], tuple[Any, Array]]) -> Expansion:
        expansion = super()._expand(local)
        expansion.hessians[:] += self._along_shifts(self._free, expansion.hessians.mean(axis=0))
        return expansion

    def _along_shifts(self, columns: Array, hessian: Array) -> Array:
        """Curvature along the shifts of the chosen columns, of a size that the Hessian has in other directions.

        No gradient, noise or centered start has a part along them, so this only makes the Hessian invertible.
        """
        K = self._blocks
        typical = hessian.diagonal().reshape(K, -1).mean(axis=0) * K / (K - 1)
        return np.kron(np.full((K, K), 1 / K), np.diag(typical * columns))


def centered(columns: Any, x: Any) -> Any:
    """Points (..., p), with the mean over the classes taken out of the chosen columns."""
    blocks = x.reshape(*x.shape[:-1], -1, len(columns))
    return (blocks - columns.reshape((1,) * x.ndim + (-1,)) * blocks.mean(axis=-2, keepdims=True)).reshape(x.shape)


def _require_classes(classes: Array, rows: int) -> None:
    if len(classes) < 2:
        raise ValueError(f"labels must take two values or more, but are all {classes.item(0)!r}. Add other classes.")
    if len(classes) > max(rows / 2, _FEW_CLASSES):
        raise ValueError(
            f"labels take {len(classes):,} values in {rows:,} rows: {shares.few(classes.tolist())}. They seem to be "
            "measurements or names, not classes. Use Ridge for a numeric target."
        )
