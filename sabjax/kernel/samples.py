"""An iteration's samples after the first, which a method with local steps asks for by `it.gradient(x, sample=j)`.

The plain engine draws each when it is asked for. But draws come for two iterations at a time, so half of them are then
wasted. On a CPU, the tuned engine draws the samples that a step is likely to use along with sample 0, as `Several`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sabjax import randomness
from sabjax.annotations import PyTree, Scalar
from sabjax.contract.method import Site
from sabjax.problems.sampling.estimators import Estimator
from sabjax.randomness import Key
from sabjax.tracing import pytree, static

_MOST_SAMPLES, _MOST_DRAWS = 8, 2**14


def split_among(agents: int, key: Key) -> Key:
    """`jax.random.split(key, agents)`, followed by any axes that `key` has."""
    return lax.optimization_barrier(randomness.split(key, randomness.counter(agents, jnp.ndim(key[0]))))


def sample_key(key: Key, j: Scalar) -> Key:
    """The key of a run's samples number j. For j = 0 it is the run's own."""
    return randomness.unless_zero(j, key, randomness.threefry(key, randomness.SAMPLES, jnp.uint32(j)))


@pytree
class Several(Estimator):
    """`one` with `count` samples on a first axis. So have its keys, before their axis of agents."""

    one: Estimator
    count: int = static()

    @classmethod
    def for_step(cls, one: Estimator, step: list[Site]) -> Estimator:
        """A loop of K laps most often asks for the samples 0 to K - 1."""
        sure = [site for site in step if site.request.kind == "gradient" and not site.place.branched]
        laps = max((site.place.laps or 0 for site in sure if site.request.index is None), default=0)
        used = {site.request.index or 0 for site in sure} | set(range(min(laps, _MOST_SAMPLES + 1)))
        worth_it = 1 < len(used) <= _MOST_SAMPLES and max(used) < len(used) and 0 < one.draws <= _MOST_DRAWS
        return cls(one, len(used)) if worth_it else one

    @property
    def draws(self) -> int:
        return self.count * self.one.draws

    @property
    def workspace(self) -> int:
        return self.one.workspace + self.draws

    def epochs(self) -> tuple[float, float]:
        return self.one.epochs()

    def keys(self, agents: int, key: Key) -> Key:
        j = randomness.counter(self.count, jnp.ndim(key[0]))
        words = split_among(self.one.keys_needed(agents), sample_key((key[0][None], key[1][None]), j))
        return words[0].swapaxes(0, 1), words[1].swapaxes(0, 1)

    def draw(self, key: Key, pairs: jax.Array) -> PyTree:
        return jax.vmap(self.one.draw, (0, None), 1)(key, pairs)

    def sample(self, drawn: PyTree, parity: int) -> PyTree:
        return jax.vmap(lambda each: self.one.sample(each, parity))(drawn)

    def start(self, x: jax.Array) -> PyTree:
        return self.one.start(x)


def estimate(
    estimator: Estimator, x: jax.Array, j: Scalar, drawn: PyTree, memory: PyTree, key: Key, k: Scalar
) -> PyTree:
    """The gradients on sample j of iteration k and the next memory, given what was drawn ahead and the run's key."""
    one = estimator.one if isinstance(estimator, Several) else estimator

    def anew() -> PyTree:  # without the barrier, XLA hashes again for each array that it fetches rows from
        return lax.optimization_barrier(one.sample_of(split_among(one.keys_needed(len(x)), sample_key(key, j)), k))

    def ahead() -> PyTree:
        return jax.tree.map(lambda all: lax.dynamic_index_in_dim(all, jnp.uint32(j), keepdims=False), drawn)

    if not isinstance(estimator, Several):
        sample = drawn if isinstance(j, int) and j == 0 else anew()
    elif isinstance(j, int):
        sample = ahead() if j < estimator.count else anew()
    else:
        sample = lax.cond(j.astype(np.uint32) < estimator.count, ahead, anew)
    return one(x, sample, memory)
