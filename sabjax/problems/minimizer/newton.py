"""Finding x* to full precision."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy

from sabjax import checks
from sabjax.checks import Array


class Operator(NamedTuple):
    """A Hessian known by its products with vectors, and by those of a rough inverse if there is one."""

    times: Callable[[Array], Array]
    inverse: Callable[[Array], Array] | None
    symmetric: bool = True


def newton(
    gradient: Callable[[Array], Array],
    hessian: Callable[[Array], Any],
    x: Array,
    remedy: str,
    reach: float = 1.0,
) -> Array:
    """Newton's method, damped so that the gradient shrinks.

    The cost would be a worse guide: it stops changing when x has only half its digits.

    Args:
        hessian: Gives an array, a SciPy `LinearOperator` or an `Operator`.
        reach: The size of x that the terms of the gradient stand for. Rounding hides a small share of it.
    """
    g, origin = gradient(x), x
    for _ in range(100):
        try:
            step = _solve(hessian(x), g)
        except np.linalg.LinAlgError:
            break
        scale = np.linalg.norm([x, origin], axis=1).max()
        # The next error is about the square of this step.
        if np.linalg.norm(step) <= 1e-10 * scale:
            return checks.frozen(x - step)
        for damping in 0.5 ** np.arange(30):
            if np.linalg.norm(trial := gradient(x - damping * step)) < np.linalg.norm(g):
                x, g = x - damping * step, trial
                break
        else:  # rounding in the gradient hides any further progress
            if np.linalg.norm(step) <= 1e-7 * max(scale, reach, 1):
                return checks.frozen(x.copy())
            break
    raise ValueError(f"No unique minimizer was found: the cost is flat or unbounded in some direction. {remedy}")


def is_symmetric(matrices: Array) -> bool:
    """Whether each of these, (..., p, p), is its transpose but for rounding, even in float32."""
    if np.array_equal(matrices, matrices.mT):
        return True
    sizes = np.sqrt(abs(np.diagonal(matrices, axis1=-2, axis2=-1)))
    allowed = 1e-6 * sizes[..., None] * sizes[..., None, :] + 1e-14 * abs(matrices).max(axis=(-2, -1), keepdims=True)
    return bool((abs(matrices - matrices.mT) <= allowed).all())


def _solve(hessian: Any, g: Array) -> Array:
    if not isinstance(hessian, np.ndarray):
        return _iterate(hessian, g)
    if not is_symmetric(hessian):  # the Jacobian of a field that is no gradient
        if not np.linalg.cond(hessian) < 1e13:
            raise np.linalg.LinAlgError
        return np.linalg.solve(hessian, g)
    factor = scipy.linalg.cho_factor(hessian, check_finite=False)
    if not (np.diag(factor[0]) ** 2 > 1e-13 * np.diag(hessian)).all():
        raise np.linalg.LinAlgError
    return scipy.linalg.cho_solve(factor, g, check_finite=False)


def _iterate(hessian: Any, g: Array) -> Array:
    """Conjugate gradients. With a rough inverse, a few digits a step are cheaper than all at once."""
    linalg, inverse = scipy.sparse.linalg, None
    if isinstance(hessian, Operator) and not hessian.symmetric:
        operator = linalg.LinearOperator((len(g),) * 2, hessian.times, dtype=float)
        step, failed = linalg.gmres(operator, g, rtol=1e-8, restart=200, maxiter=25)
        if failed:
            raise np.linalg.LinAlgError
        return step
    if isinstance(hessian, Operator):
        hessian, inverse = (f and linalg.LinearOperator((len(g),) * 2, f, dtype=float) for f in hessian[:2])
    step, failed = linalg.cg(hessian, g, rtol=1e-8 if inverse is None else 1e-2, maxiter=5000, M=inverse)
    if failed or not step @ g >= 0:
        raise np.linalg.LinAlgError
    return step
