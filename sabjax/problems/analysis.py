"""What the theory and the studies know of a problem, beyond its public attributes."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import jax

from sabjax.checks import Array
from sabjax.problems.composite import NO_THEORY, Composite
from sabjax.problems.linear.design import DesignMatrix
from sabjax.problems.linear.regression import Linear
from sabjax.problems.problem import Expansion, Problem
from sabjax.tracing import call, on_host


class LinearRows(NamedTuple):
    """The rows of a linear model. x is K blocks as long as a row c, and a row's gradient is its K slopes times c."""

    design: DesignMatrix  # (rows, p / K), dense or SciPy sparse
    sizes: Array  # (n,): the agents' numbers of rows
    slopes: Callable[[Array], Array]  # x -> (K, rows), and (points, p) -> (points, K, rows)
    bend: float  # bounds the Hessian of a row's loss in its scores
    penalty: Array  # (p,): the diagonal that the squared penalty adds to each f_i's Hessian
    batch_size: int


class Analysis:
    """A problem as the host sees it, in NumPy and float64. It refuses a Composite."""

    def __init__(self, problem: Problem) -> None:
        if isinstance(problem, Composite):
            raise ValueError(NO_THEORY)
        self._problem = problem

    @cached_property
    def expansion(self) -> Expansion:
        """The costs to second order around x*. Raises ValueError if x* is not known."""
        return self._problem._expansion

    @property
    def metrics(self) -> list[str]:
        """The metrics of one point that the problem offers, such as "cost"."""
        return list(self._problem._scores())

    @property
    def linear(self) -> LinearRows | None:
        """The rows of a Logistic, a Ridge or a Softmax. None for any other problem."""
        if not isinstance(problem := self._problem, Linear):
            return None
        rows, constants = problem._rows, (problem._LARGEST_BEND, problem._rows.penalty, problem.batch_size)

        def slopes(x: Array) -> Array:
            return problem._slopes(x).reshape(*x.shape[:-1], problem._blocks, -1)

        return LinearRows(problem._design, rows.sizes, slopes, *constants)

    def start(self, x0: Any) -> Array:
        """The agents' starting points, (n, p), for the argument `x0` of `simulate`, as it measures them."""
        start = self._problem._start(x0)
        identify = self._problem._identification()
        return start if identify is None else identify(start)

    def exact_gradients(self) -> Callable[[Array], Array]:
        """The map from points (runs, n, p) to the agents' gradients there. Raises ValueError if there is none."""
        with on_host():
            exact = jax.device_put(self._problem._estimator("exact"))

        def gradients(x: Array) -> Array:
            with on_host():
                return call(_gradients, exact, x)

        return gradients


def _gradients(exact: Any, x: jax.Array) -> jax.Array:
    return jax.vmap(lambda run: exact(run, (), ())[0])(x)
