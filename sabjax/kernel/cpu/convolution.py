"""A convolution as shifted slices side by side and one matrix product.

Under `vmap` over agents, a convolution becomes a grouped one, which XLA's CPU computes badly. With b the batch, c and f
the features, and o and w places in the output and in the window,

    out[b, o, f] = sum over w and c of  padded[b, o stride + w dilation, c]  kernel[w, c, f].

A layer has a small window, and the gradient of its kernel has a small output. Either gives few slices.
"""

import math
from collections.abc import Sequence
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sabjax.annotations import Equation, PyTree, Scalar, Tensor
from sabjax.tracing import Interpreter
from sabjax.tracing.interpreter import Outcome, Path, has_rule, in_one_float

_SLICES = 49  # at most, since each is compiled


class Convolutions(Interpreter):
    """For a function of one agent, before it is mapped."""

    def wants(self, eqn: Equation) -> bool:
        if eqn.primitive.name != "conv_general_dilated":
            return False
        single = eqn.params["feature_group_count"] == eqn.params["batch_group_count"] == 1
        sizes = [math.prod(places) for places in _places(eqn)]
        whole = all(var.aval.size for var in (*eqn.invars, *eqn.outvars))
        return single and whole and in_one_float(eqn) and min(sizes) <= _SLICES

    def enters(self, eqn: Equation) -> bool:
        return not has_rule(eqn) and super().enters(eqn)  # a method may differentiate what comes of this

    def apply(self, eqn: Equation, values: list[Tensor], path: Path, lap: Scalar, memory: PyTree) -> Outcome:
        (b, c, *inner), (f, d, *taps), (i, j, *outer) = eqn.params["dimension_numbers"]
        x, kernel = jnp.transpose(values[0], (b, *inner, c)), jnp.transpose(values[1], (*taps, d, f))
        strides, dilations, gaps = (eqn.params[name] for name in ("window_strides", "rhs_dilation", "lhs_dilation"))
        (window, output), padding = _places(eqn), eqn.params["padding"]
        if max(gaps, default=1) > 1 and max(strides) == 1 and math.prod(window) <= _SLICES:
            out = _spread(x, kernel, output, [low for low, _ in padding], dilations, gaps)
        else:
            edges = [(low, high, gap - 1) for (low, high), gap in zip(padding, gaps, strict=True)]
            x = lax.pad(x, x.dtype.type(0), [(0, 0, 0), *edges, (0, 0, 0)])
            if math.prod(window) <= math.prod(output):
                patches = jnp.concatenate(_slices(x, window, dilations, output, strides), axis=-1)
                out = jnp.tensordot(patches, kernel.reshape(-1, kernel.shape[-1]), 1)
            else:
                by_place = jnp.moveaxis(jnp.moveaxis(x, 0, -1), -2, 0)  # (c, places, b), as the layer had it
                patches = jnp.concatenate(_slices(by_place, output, strides, window, dilations), axis=-1)
                turned = jnp.moveaxis(kernel, (-1, -2), (0, 1))  # the smaller operand is the one to transpose
                out = turned.reshape(len(turned), -1) @ patches.reshape(-1, patches.shape[-1])
                out = jnp.moveaxis(out.reshape(-1, *output, len(x)), (-1, 0), (0, -1))
        return [jnp.transpose(out, np.argsort((i, *outer, j)).tolist())], memory


def _places(eqn: Equation) -> tuple[list[int], list[int]]:
    """The shapes of the window and of the output."""
    _, (_, _, *taps), (_, _, *outer) = eqn.params["dimension_numbers"]
    return [eqn.invars[1].aval.shape[axis] for axis in taps], [eqn.outvars[0].aval.shape[axis] for axis in outer]


def _slices(
    x: jax.Array, shifts: Sequence[int], apart: Sequence[int], sizes: Sequence[int], strides: Sequence[int]
) -> list[jax.Array]:
    def at(shift: Sequence[int]) -> jax.Array:
        low = np.multiply(shift, apart)
        high = low + np.multiply(np.subtract(sizes, 1), strides) + 1
        return lax.slice(x, (0, *low, 0), (len(x), *high, x.shape[-1]), (1, *strides, 1))

    return list(map(at, product(*map(range, shifts))))


def _spread(
    x: jax.Array, kernel: jax.Array, output: list[int], lows: list[int], dilations: Sequence[int], gaps: Sequence[int]
) -> jax.Array:
    """With gaps in the input, as in a strided layer's gradient: multiply first, then add each tap where it lands.

    Tap w puts input i at o = i gap + low - w dilation. The outputs with equal o mod gap are summed apart.
    """
    terms, coarse = jnp.tensordot(x, kernel, [[-1], [-2]]), -(-np.array(output) // gaps)
    shape, axes = (len(x), *coarse, kernel.shape[-1]), len(output)
    phases = {phase: jnp.zeros(shape, x.dtype) for phase in product(*map(range, gaps))}
    for tap in product(*map(range, kernel.shape[:-2])):
        low, phase = np.divmod(lows - np.multiply(tap, dilations), gaps)
        if ((low < coarse) & (low + x.shape[1:-1] > 0)).all():
            edges = [(int(a), int(b), 0) for a, b in zip(low, coarse - low - x.shape[1:-1], strict=True)]
            term = terms[(slice(None),) * (axes + 1) + tap]
            phases[tuple(phase)] += lax.pad(term, x.dtype.type(0), [(0, 0, 0), *edges, (0, 0, 0)])
    woven = jnp.stack(list(phases.values()), axis=-2).reshape(*shape[:-1], *gaps, -1)
    woven = woven.transpose(0, *(axis + more for axis in range(1, axes + 1) for more in (0, axes)), -1)
    return woven.reshape(len(x), *coarse * gaps, -1)[(slice(None), *map(slice, output))]
