"""Minibatches that are a large part of a share, without copying their rows.

All runs read the same data, so one matrix product with all of an agent's rows is quicker than fetching each run's own.
With C the share and P the matrix that picks a batch, (PC) x is taken as P(Cx), and (PC)' s as C'(P's).
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from sabjax.annotations import Equation, PyTree, Tensor
from sabjax.channels.mixing import by_row
from sabjax.problems.sampling.estimators import Estimator
from sabjax.problems.sampling.rows import Minibatch, Rows, Saga
from sabjax.randomness import Key
from sabjax.tracing import pytree, static, take
from sabjax.tracing.interpreter import bodies, has_rule, in_one_float, is_call
from sabjax.tracing.versions import bind
from sabjax.tracing.walker import evaluate

_PART = 12  # a batch must be this part of the largest share, and a larger one where fetching is at its best:
_PART_OF_LONG_ROWS, _PART_FOR_SAGA, _PART_BEYOND_CACHE = 6, 4, 3
_LONG = 64  # numbers in a row, from which on it fills the vectors by itself
_MOST = 2**16  # numbers that one run holds for all its rows, beyond which a block of runs outgrows the cache
_NARROW = 4  # columns of a product with the rows, such as classes, up to which the unused rows cost little


def on_shares(plain: Estimator) -> Estimator | None:
    """The same estimator, from whole shares. None where fetching the rows is quicker."""
    return ByProducts.of(plain) or ByCounts.of(plain) or SagaByCounts.of(plain)


def _scratch(rows: Rows) -> int:
    return len(rows.sizes) * rows.scratch(int(rows.sizes.max()))


def _is_large(plain: Minibatch, part: int) -> bool:
    return plain.batch_size >= max(plain.rows.sizes.max() / part, 4)


def _is_linear(rows: Rows) -> bool:
    """Whether the rows are dense, and x has at most `_NARROW` coordinates for each number in a row."""
    return type(rows) is Rows and len(rows.penalty) <= _NARROW * rows.width()


def _suits_sparse_rows(plain: Minibatch) -> bool:
    return type(plain.rows) is not Rows and _is_large(
        plain, _PART if _scratch(plain.rows) <= _MOST else _PART_BEYOND_CACHE
    )


@pytree
class _OnShares(Estimator):
    """A `Minibatch`, with the rows and the weights of each agent in `shares`, padded to one length."""

    plain: Any
    shares: tuple[PyTree, Tensor]
    scratch: int = static()

    @classmethod
    def around(cls, plain: Minibatch) -> Self:
        index, own = plain.rows.padded_index()
        return cls(plain, (plain.rows.by_agent(index, own), plain.rows.weights[index]), _scratch(plain.rows))

    @property
    def draws(self) -> int:
        return self.plain.draws

    @property
    def workspace(self) -> int:
        return max(self.plain.workspace, self.scratch)

    def epochs(self) -> tuple[float, float]:
        return self.plain.epochs()

    def draw(self, key: Key, pairs: jax.Array) -> PyTree:
        return self.plain.draw(key, pairs)

    def start(self, x: jax.Array) -> PyTree:
        return self.plain.start(x)


@pytree
class ByCounts(_OnShares):
    """For sparse rows: every row's term is computed, and weighted by how often the row was drawn."""

    @classmethod
    def of(cls, plain: Estimator) -> Self | None:
        return cls.around(plain) if type(plain) is Minibatch and _suits_sparse_rows(plain) else None

    def __call__(self, x: jax.Array, sample: jax.Array, memory: PyTree) -> tuple[jax.Array, PyTree]:
        return self.plain.scale(x) * self.change(x, sample, 0)[0] + self.plain.rows.penalty[None] * x, memory

    def change(self, x: jax.Array, sample: jax.Array, old: Tensor) -> tuple[jax.Array, jax.Array]:
        """The gradient that the drawn rows' terms add to `old` ones, and all the terms once those are replaced."""
        rows, (data, weights) = self.plain.rows, self.shares
        place = jnp.arange(len(x))[:, None], sample - rows.starts[:, None]
        counts = jnp.zeros(weights.shape, x.dtype)
        counts = counts.at[place].add(1, mode="promise_in_bounds", wrap_negative_indices=False)
        terms = jax.vmap(rows.model.terms)(x, data)
        table = jnp.where(by_row(counts > 0, terms), terms, old)  # a row that was not drawn may have overflowed
        return jax.vmap(rows.model.combine)(table - old, data, counts * weights), table


@pytree
class SagaByCounts(ByCounts):
    """The same for SAGA, whose table is then written whole. That also pays on a small share of dense rows."""

    @classmethod
    def of(cls, plain: Estimator) -> Self | None:
        if type(plain) is not Saga:
            return None
        dense = _is_linear(plain.rows) and _scratch(plain.rows) <= _MOST and _is_large(plain, _PART_FOR_SAGA)
        return cls.around(plain) if dense or _suits_sparse_rows(plain) else None

    def __call__(self, x: jax.Array, sample: jax.Array, memory: PyTree) -> tuple[jax.Array, PyTree]:
        return self.plain.updated(x, *self.change(x, sample, memory[0]), memory[1])


@pytree
class ByProducts(_OnShares):
    """For dense rows: the loss sees its batch, but a product with the batch is taken with the whole share."""

    @classmethod
    def of(cls, plain: Estimator) -> Self | None:
        if not isinstance(plain, Minibatch) or isinstance(plain, Saga) or not _is_linear(plain.rows):
            return None
        width = plain.rows.width()
        suits = width >= 8 and _is_large(plain, _PART if width < _LONG else _PART_OF_LONG_ROWS)
        return cls.around(plain) if suits else None

    def __call__(self, x: jax.Array, sample: PyTree, memory: PyTree) -> tuple[jax.Array, PyTree]:
        def of_agent(x: jax.Array, share: PyTree, index: jax.Array, *rest: Tensor) -> jax.Array:
            return on_rows(lambda batch: self.plain.on_batch(x, batch, *rest), share, index)

        index, keys = self.plain.parts(sample)
        own = index - self.plain.rows.starts[:, None]
        return jax.vmap(of_agent)(x, self.shares, own, self.plain.scale(x), keys), memory


class _Picked(NamedTuple):
    share: jax.Array
    rows: jax.Array


def on_rows(function: Callable[[PyTree], jax.Array], share: PyTree, index: jax.Array) -> jax.Array:
    """`function` of the rows `index` of one agent's share."""
    batch = jax.tree.map(lambda column: jax.ShapeDtypeStruct((len(index), *column.shape[1:]), column.dtype), share)
    picked = [_Picked(column, index) for column in jax.tree.leaves(share)]
    return _fetched(evaluate(jax.make_jaxpr(function)(batch), picked, _apply, lambda array: array)[0])


def _apply(eqn: Equation, values: list[Tensor]) -> list[Tensor]:
    picked = [i for i, value in enumerate(values) if isinstance(value, _Picked)]
    if picked and is_call(eqn) and not has_rule(eqn):
        return evaluate(bodies(eqn)[0], values, _apply, lambda array: array)
    if eqn.primitive.name == "dot_general" and len(picked) == 1:
        (summed, paired), side = eqn.params["dimension_numbers"], picked[0]
        (share, index), other = values[side], values[1 - side]
        if share.ndim == 2 and len(summed[0]) == 1 and not paired[0] and in_one_float(eqn):
            other = jnp.moveaxis(other, summed[1 - side][0], 0)
            if summed[side][0] == 1:
                product = take(jnp.tensordot(share, other, 1), index)
            else:
                spread = jnp.zeros((len(share), *other.shape[1:]), other.dtype)
                spread = spread.at[index].add(other, mode="promise_in_bounds", wrap_negative_indices=False)
                product = lax.dot_general(share, spread, (((0,), (0,)), ((), ())))
            return [jnp.moveaxis(product, 0, -1) if side else product]
    return bind(eqn, list(map(_fetched, values)))


def _fetched(value: Tensor) -> Tensor:
    return take(value.share, value.rows) if isinstance(value, _Picked) else value
