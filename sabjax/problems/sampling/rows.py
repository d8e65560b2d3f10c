"""Gradient estimators for costs that are sums over rows of data:

f_i(x) = sum over agent i's rows j of weight_j * loss(x, row_j)  +  sum_k penalty_k x_k^2 / 2
"""

import dataclasses
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sabjax import checks, randomness
from sabjax.annotations import KeyWords, PyTree
from sabjax.checks import Array
from sabjax.problems.sampling.estimators import Estimator, iterations_of
from sabjax.tracing import pytree, static, stored, take


class RowModel(Protocol):
    """How a batch of rows enters the cost at one point x. A pytree, which may hold arrays."""

    def losses(self, x: jax.Array, rows: Any) -> jax.Array:
        """The loss of each row."""

    def terms(self, x: jax.Array, rows: Any) -> jax.Array:
        """Each row's gradient, in the smallest form from which `combine` can rebuild it."""

    def combine(self, terms: jax.Array, rows: Any, weights: jax.Array) -> jax.Array:
        """The weighted sum of the gradients that `terms` stand for."""

    def gradient(self, x: jax.Array, rows: Any, weights: jax.Array) -> jax.Array:
        """The weighted sum of the rows' gradients."""


@pytree
class Rows:
    """Every agent's rows, end to end: agent i owns `sizes[i]` of them, from `starts[i]` on."""

    data: Any
    weights: Any
    penalty: Any
    starts: Any
    sizes: Any
    model: RowModel
    outputs: int = static(default=1, kw_only=True)  # the scores that the model gives one row

    def at(self, index: jax.Array) -> tuple[Any, jax.Array]:
        """The rows and the weights at `index`, which has a row of numbers for each agent."""
        return jax.tree.map(lambda column: take(column, index), (self.data, self.weights))

    def cost(self, x: jax.Array) -> jax.Array:
        """F(x), the mean of the f_i."""
        return self.weights @ self.model.losses(x, self.data) / len(self.sizes) + self.penalty @ x**2 / 2

    def pooled(self) -> "Rows":
        """One agent whose cost is F."""
        starts, sizes = np.zeros(1, np.int32), np.array([len(self.weights)], np.int32)
        return dataclasses.replace(self, weights=self.weights / len(self.sizes), starts=starts, sizes=sizes)

    def padded_index(self) -> tuple[Any, Any]:
        """Each agent's row numbers, repeated up to the largest local size, and which of them are its own."""
        place = np.arange(self.sizes.max(), dtype=np.int32)
        return self.starts[:, None] + place % self.sizes[:, None], place < self.sizes[:, None]

    def by_agent(self, index: Array, own: Array) -> Any:
        """The data at `padded_index`, on the host."""

        def padded(column: Array) -> Array:
            return column.reshape(index.shape + column.shape[1:]) if own.all() else column[index]

        return jax.tree.map(padded, self.data)

    def numbers(self, count: int) -> int:
        """The numbers in a batch of `count` rows."""
        return count * (self.width() + self.outputs - 1)

    def scratch(self, count: int) -> int:
        """Roughly the numbers that the gradient of `count` rows holds, beyond the rows."""
        return 3 * count * self.outputs

    def width(self) -> int:
        """The numbers in one row."""
        return sum(column[:1].size for column in jax.tree.leaves(self.data))


def estimator(rows: Rows, kind: str, batch_size: int) -> Estimator:
    """The estimator of that name."""
    if kind == "minibatch":
        return Minibatch(rows, batch_size, replace=True)
    if kind != "exact" and batch_size > rows.sizes.min():
        raise ValueError(
            f"The estimator {kind!r} draws {batch_size} distinct rows, but agent {rows.sizes.argmin()} has only "
            f"{rows.sizes.min()}. Lower batch_size."
        )
    if kind == "without_replacement":
        return Minibatch(rows, batch_size, replace=False)
    checks.fits_in_memory(
        "Padding every agent to the largest local data set",
        16.0 * len(rows.sizes) * rows.numbers(int(rows.sizes.max())),
        "Deal the rows more evenly, or use the estimator 'minibatch'.",
    )
    index, own = rows.padded_index()
    if kind == "saga":
        return Saga(rows, batch_size, False, index, own)
    scratch = len(index) * rows.scratch(index.shape[1])
    return FullBatch(rows.by_agent(index, own), rows.weights[index] * own, rows.penalty, rows.model, scratch)


@pytree
class FullBatch(Estimator):
    """Exact gradients. The data has the agent as its first axis, so they are batched matrix products."""

    data: Any
    weights: Any
    penalty: Any
    model: RowModel
    scratch: int = static(default=0)

    @property
    def workspace(self) -> int:
        return max(self.scratch, 3 * self.weights.size)

    def __call__(self, x: jax.Array, sample: Any, memory: Any) -> tuple[jax.Array, Any]:
        return jax.vmap(self.model.gradient)(x, self.data, self.weights) + self.penalty[None] * x, memory

    def local_costs(self, x: jax.Array) -> jax.Array:
        """Each f_i at its own row of x."""
        return (self.weights * jax.vmap(self.model.losses)(x, self.data)).sum(axis=1) + x**2 @ self.penalty / 2


@pytree
class Minibatch(Estimator):
    """A uniform sample of each agent's rows, scaled by m_i / batch_size to be unbiased."""

    rows: Rows
    batch_size: int = static()
    replace: bool = static()

    @property
    def draws(self) -> int:
        return 2 * len(self.rows.sizes) * self.batch_size

    @property
    def workspace(self) -> int:
        return len(self.rows.sizes) * self.rows.numbers(self.batch_size)

    def epochs(self) -> tuple[float, float]:
        return 0.0, len(self.rows.sizes) * self.batch_size / len(self.rows.weights)

    def draw(self, key: randomness.Key, pairs: jax.Array) -> jax.Array:
        """Row numbers, of shape (pairs, 2, n, batch_size) and then the runs' axis if there is one."""
        runs, lead = key[0].ndim - 1, (None, None, slice(None), None)
        slot = randomness.counter(self.batch_size, runs)[None, None, None]
        bits = randomness.threefry((key[0][lead], key[1][lead]), iterations_of(pairs, runs + 2), slot)
        sizes, starts = (array[lead + (None,) * runs] for array in (self.rows.sizes, self.rows.starts))
        if self.replace or self.batch_size == 1:
            return starts + randomness.below(bits, sizes)
        # Floyd's algorithm: slot j draws from 0, ..., last_j, and takes last_j if an earlier slot has its draw.
        last = sizes - self.batch_size + slot.astype(np.int32)
        return starts + _settled(randomness.below(bits, last + 1), last)

    def __call__(self, x: jax.Array, sample: PyTree, memory: PyTree) -> tuple[jax.Array, PyTree]:
        index, keys = self.parts(sample)
        return jax.vmap(self.on_batch)(x, self.rows.at(index), self.scale(x), keys), memory

    def parts(self, sample: PyTree) -> tuple[jax.Array, KeyWords]:
        """Each agent's row numbers, and its key if the loss takes one."""
        return sample, ()

    def on_batch(self, x: jax.Array, batch: tuple[PyTree, jax.Array], scale: jax.Array, key: KeyWords) -> jax.Array:
        """One agent's estimate, from its rows and their weights."""
        return self.rows.model.gradient(x, batch[0], scale * batch[1]) + self.rows.penalty * x

    def scale(self, x: jax.Array) -> jax.Array:
        return self.rows.sizes.astype(x.dtype)[:, None] / self.batch_size


def _settled(draws: jax.Array, last: jax.Array, axis: int = 3) -> jax.Array:
    """Floyd's choices. Once slot i is settled, every later slot that has drawn its choice takes its own `last`."""
    count = draws.shape[axis]
    slot = lax.broadcasted_iota(np.int32, draws.shape, axis)

    def settle(i: jax.Array, chosen: jax.Array) -> jax.Array:
        return jnp.where((slot > i) & (draws == lax.dynamic_index_in_dim(chosen, i, axis)), last, chosen)

    return lax.fori_loop(0, count - 1, settle, draws)


@pytree
class Saga(Minibatch):
    """SAGA: the minibatch's change since each row was last seen, plus the sum of all rows as last seen."""

    index: Any
    own: Any

    def epochs(self) -> tuple[float, float]:
        return 1.0, super().epochs()[1]

    def start(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        batch, weights = self.rows.at(self.index)
        table = jax.vmap(self.rows.model.terms)(x, batch)
        return table, jax.vmap(self.rows.model.combine)(table, batch, jnp.where(self.own, weights, 0))

    def __call__(self, x: jax.Array, sample: jax.Array, memory: Any) -> tuple[jax.Array, Any]:
        (table, total), (batch, weights) = memory, self.rows.at(sample)
        place = jnp.arange(len(x))[:, None], sample - self.rows.starts[:, None]
        # Unless the old terms are read first, XLA copies the table to write the new ones.
        terms, old = stored((jax.vmap(self.rows.model.terms)(x, batch), take(table, place)))
        change = jax.vmap(self.rows.model.combine)(terms - old, batch, weights)
        table = table.at[place].set(terms, unique_indices=True, mode="promise_in_bounds", wrap_negative_indices=False)
        return self.updated(x, change, table, total)

    def updated(self, x: jax.Array, change: jax.Array, table: jax.Array, total: jax.Array) -> tuple[jax.Array, Any]:
        """The estimate and the next memory, from the batch's `change`, the new table and the old one's `total`."""
        return self.scale(x) * change + total + self.rows.penalty[None] * x, (table, total + change)
