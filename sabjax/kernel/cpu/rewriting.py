"""Rewritings of a trace that XLA needs on a CPU. They change a result by rounding at most.

- The draws of `jax.random` in a user's code are made, bit for bit, by the hash of `randomness`, which fuses.
- Its float64 logarithms and normals go through functions that vectorize.
- An optimization barrier, which XLA's CPU fuses across, becomes a conditional, which it does not.
- A costly message is stored behind such a barrier, and `top_k` needs no sort.
- Where a block has its runs first, so that the vectors lie along the rows, `sums` has further rules.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sabjax import randomness
from sabjax.annotations import Equation, PyTree, Scalar, Tensor
from sabjax.kernel.cpu.functions import inverse_erf, log, log1p
from sabjax.kernel.cpu.messages import heard_often
from sabjax.kernel.cpu.selection import Selections
from sabjax.kernel.cpu.sums import rule_for
from sabjax.tracing import Interpreter, walk
from sabjax.tracing.interpreter import Outcome, Path
from sabjax.tracing.versions import bind, is_partitionable

_WORDS = 16  # of 32 bits in the widest vector
_FUNCTIONS = {"erf_inv": inverse_erf, "log": log, "log1p": log1p}


def for_cpu(function: Callable[..., Any], one: jax.Array | None = None, runs_first: bool = False) -> Callable[..., Any]:
    """The same function. Barriers need `one`, an integer that XLA does not know to be at least 1."""

    def rewritten(*arguments: Any) -> Any:
        closed, outputs = jax.make_jaxpr(function, return_shape=True)(*arguments)
        leaves = jax.tree.leaves(arguments)
        if any(Selections.rewrites(eqn) for eqn, _ in walk(closed)):
            closed = jax.make_jaxpr(partial(Selections(), closed))(leaves)
        values, _ = _Rewriting(one, runs_first, heard_often(closed))(closed, leaves)
        return jax.tree.unflatten(jax.tree.structure(outputs), values)

    return rewritten


class _Rewriting(Interpreter):
    def __init__(self, one: jax.Array | None, runs_first: bool, stored: set[int]) -> None:
        self._one, self._runs_first, self._stored = one, runs_first, stored

    def wants(self, eqn: Equation) -> bool:
        return id(eqn) in self._stored or self._rule(eqn) is not None

    def apply(self, eqn: Equation, values: list[Tensor], path: Path, lap: Scalar, memory: PyTree) -> Outcome:
        outputs = rule(*values) if (rule := self._rule(eqn)) else bind(eqn, values)
        return self._apart(*outputs) if id(eqn) in self._stored else outputs, memory

    def _call(self, eqn: Equation, values: list[Tensor], path: Path, lap: Scalar, memory: PyTree) -> Outcome:
        outputs, memory = super()._call(eqn, values, path, lap, memory)
        return self._apart(*outputs) if id(eqn) in self._stored else outputs, memory

    def without_rule(self, eqn: Equation, values: list[Tensor], outputs: list[Tensor]) -> list[Tensor]:
        return outputs  # nothing differentiates a rewritten trace

    def _rule(self, eqn: Equation) -> Any:
        name, types = eqn.primitive.name, [atom.aval for atom in eqn.invars]
        if name == "optimization_barrier":
            return self._apart
        # A single number gains nothing, and a schedule that rounds it down would show its last bit.
        if name in _FUNCTIONS and types[0].dtype == np.float64 and types[0].size > 1:
            return lambda x: [_FUNCTIONS[name](*self._apart(x))]  # apart, so that every part reads the same bits
        if name in ("random_bits", "random_split", "random_fold_in") and str(types[0].dtype) == "key<fry>":
            flat = is_partitionable(eqn) and math.prod(eqn.params.get("shape", ())) < 2**32 - _WORDS
            return (lambda *values: [self._hash(eqn.params, *values)]) if flat else None
        return rule_for(eqn, self._apart) if self._runs_first else None

    def _apart(self, *values: Any) -> Any:
        if self._one is None:
            return values
        return lax.switch(self._one, [lambda: tuple(map(jnp.zeros_like, values)), lambda: values])

    def _hash(self, params: dict[str, Any], key: jax.Array, index: Any = None) -> jax.Array:
        shape, words = params.get("shape", ()), jax.random.key_data(key)
        keys, count = self._apart(words[..., 0], words[..., 1]), math.prod(shape)

        def hashed(index: jax.Array, rank: int) -> randomness.Key:
            first, second = (word.reshape(word.shape + (1,) * rank) for word in keys)
            return randomness.split((first, second), index)

        if "bit_width" not in params:
            index = jnp.arange(count, dtype=np.uint32).reshape(shape) if index is None else index
            return jax.random.wrap_key_data(jnp.stack(hashed(index, len(shape)), axis=-1), impl="threefry2x32")
        if not (self._runs_first and count >= 2 * _WORDS):
            return _bits(*hashed(jnp.arange(count, dtype=np.uint32).reshape(shape), len(shape)), params["bit_width"])
        # Beside float64 a loop hashes half a vector at a time, and it takes what is left of a row word by word.
        (whole,) = self._apart(
            _bits(*hashed(jnp.arange(count + -count % _WORDS, dtype=np.uint32), 1), params["bit_width"])
        )
        return whole[..., :count].reshape(key.shape + shape)


def _bits(high: jax.Array, low: jax.Array, width: int) -> jax.Array:
    if width == 64:
        return (high.astype(np.uint64) << np.uint64(32)) | low.astype(np.uint64)
    return (high ^ low).astype(f"uint{width}")
