"""Sums and products in the forms that XLA's CPU is quick at, for blocks whose runs lie on the first axis.

- A sum of a few slices is written out, since the library that XLA would call is slow along any axis but the last.
- The inner product of two long rows is folded into a short row first, by additions that vectorize.
- A layer's gradient, a batch of products over a few rows, takes the form for which XLA has a quick kernel.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from sabjax.annotations import Equation
from sabjax.tracing.interpreter import in_one_float

_VECTOR, _FOLDS = 8, 8  # a folded row is whole vectors, and the sum of at least this many slices


def rule_for(eqn: Equation, apart: Callable[..., Any]) -> Callable[..., list[jax.Array]] | None:
    """What to compute in place of an equation, if anything. `apart` keeps XLA from fusing across its arguments."""
    name = eqn.primitive.name
    if name not in ("dot_general", "reduce_sum") or not in_one_float(eqn):
        return None
    if name == "reduce_sum":
        axes = eqn.params["axes"]
        return (lambda x: [reduce(lax.add, jnp.unstack(x, axis=axes[0]))]) if _is_of_few_slices(eqn) else None
    if _is_over_few_rows(eqn):
        return lambda a, b: [jnp.matmul(apart(b.mT)[0], a).mT]
    return partial(_folded, apart, eqn.outvars[0].aval.shape) if _is_of_long_rows(eqn) else None


def _folded(apart: Callable[..., Any], shape: tuple[int, ...], a: jax.Array, b: jax.Array) -> list[jax.Array]:
    length = a.shape[-1]
    terms, width = a.reshape(-1, length) * b.reshape(-1, length), _VECTOR * (length // (_VECTOR * _FOLDS))
    *slices, rest = (terms[:, start : start + width] for start in range(0, length + 1, width))
    return [(apart(reduce(lax.add, slices))[0].sum(axis=1) + rest.sum(axis=1)).reshape(shape)]


def _is_of_few_slices(eqn: Equation) -> bool:
    x, axes = eqn.invars[0].aval, eqn.params["axes"]
    return len(axes) == 1 and 1 <= x.shape[axes[0]] <= 8 and math.prod(x.shape[axes[0] + 1 :]) >= 16


def _is_over_few_rows(eqn: Equation) -> bool:
    """Whether it is a' b for each agent, over at most four times as many rows as a has columns."""
    a, b = (atom.aval for atom in eqn.invars)
    alike = a.ndim == b.ndim == 3 and eqn.params["dimension_numbers"] == (((1,), (1,)), ((0,), (0,)))
    return alike and 1 < a.shape[1] <= 4 * a.shape[2]


def _is_of_long_rows(eqn: Equation) -> bool:
    """Whether each row of a meets the same row of b alone."""
    (summed, paired), (a, b) = eqn.params["dimension_numbers"], (atom.aval for atom in eqn.invars)
    leading = tuple(range(len(paired[0])))
    if tuple(map(tuple, (*summed, *paired))) != ((a.ndim - 1,), (b.ndim - 1,), leading, leading):
        return False
    return a.shape[-1] >= _VECTOR * _FOLDS and a.size == b.size == math.prod(a.shape[: len(leading)]) * a.shape[-1] > 0
