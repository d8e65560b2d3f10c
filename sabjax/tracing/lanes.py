"""A `vmap` that keeps the mapped axis last in every array, where a CPU's vectors run along it.

`jax.vmap` moves that axis to the front whenever two operands disagree. Here each equation of the trace gets one
more axis at the end, and only those without a rule go through `jax.vmap`, one at a time.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sabjax.annotations import Equation, Jaxpr, Tensor
from sabjax.tracing.interpreter import bodies, in_one_float, is_call
from sabjax.tracing.trees import take
from sabjax.tracing.versions import bind, scan_counts
from sabjax.tracing.walker import evaluate

_ENTRYWISE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp complex conj convert_element_type
    copy cos cosh div eq erf erf_inv erfc exp exp2 expm1 floor ge gt imag integer_pow is_finite le lgamma log log1p
    logistic lt max min mul ne neg nextafter not or pow real rem round rsqrt sabjax_threefry select_n
    shift_left shift_right_arithmetic shift_right_logical sign sin sinh sqrt square stop_gradient sub tan tanh
    xor""".split()  # noqa: SIM905
)
_ALONG_AXES = frozenset(
    """argmax argmin concatenate cumlogsumexp cummax cummin cumprod cumsum optimization_barrier reduce_and
    reduce_max reduce_min reduce_or reduce_prod reduce_sum rev sort split squeeze stack unstack""".split()  # noqa: SIM905
)
_NARROW = 4  # columns, up to which a matrix product gains nothing from reusing what it has read


class _Value(NamedTuple):
    array: Tensor
    mapped: bool


def lanes_last(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.vmap(function, in_axes=-1, out_axes=-1)`."""

    def mapped(*arguments: Any) -> Any:
        leaves = jax.tree.leaves(arguments)
        one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype), arguments)
        closed, outputs = jax.make_jaxpr(function, return_shape=True)(*one)
        lanes = _Lanes(leaves[0].shape[-1])
        values = lanes.evaluate(closed, [_Value(leaf, True) for leaf in leaves])
        return jax.tree.unflatten(jax.tree.structure(outputs), map(lanes.spread, values))

    return mapped


class _Lanes:
    """Each rule gives the mapped outputs of an equation, or None if it does not cover the case."""

    def __init__(self, count: int) -> None:
        self.count = count

    def spread(self, value: _Value, shape: tuple[int, ...] | None = None) -> Tensor:
        """The array with the lanes' axis, broadcast to `shape` before it."""
        have = jnp.shape(value.array)[: -1 if value.mapped else None]
        shape = have if shape is None else shape
        if value.mapped and have == shape:
            return value.array
        return lax.broadcast_in_dim(
            value.array, (*shape, self.count), [*range(len(have)), *[len(shape)] * value.mapped]
        )

    def evaluate(self, closed: Jaxpr, inputs: list[_Value]) -> list[_Value]:
        return evaluate(closed, inputs, self._apply, lambda array: _Value(array, False))

    def _apply(self, eqn: Equation, values: list[_Value]) -> list[_Value]:
        name = eqn.primitive.name
        if not any(value.mapped for value in values):
            return [_Value(array, False) for array in bind(eqn, [value.array for value in values])]
        if is_call(eqn):
            return self.evaluate(bodies(eqn)[0], values)
        if name == "scan":
            return self._scan(eqn, values)
        shapes = [var.aval.shape for var in (eqn.invars[0], eqn.outvars[0])] if eqn.outvars else [(), None]
        if name in _ENTRYWISE or (name == "bitcast_convert_type" and shapes[0] == shapes[1]):
            outputs = bind(eqn, [self.spread(value, shapes[1]) for value in values])
        elif name in _ALONG_AXES:
            outputs = bind(eqn, list(map(self.spread, values)))
        elif not (rule := getattr(self, f"_{name.replace('-', '_')}", None)) or (outputs := rule(eqn, *values)) is None:
            axes = [-1 if value.mapped else None for value in values]
            outputs = jax.vmap(lambda *arrays: bind(eqn, arrays), axes, -1)(*(value.array for value in values))
        return [_Value(array, True) for array in outputs]

    def _broadcast_in_dim(self, eqn: Equation, x: _Value) -> list[Tensor] | None:
        shape, axes = eqn.params["shape"], eqn.params["broadcast_dimensions"]
        return [lax.broadcast_in_dim(x.array, (*shape, self.count), (*axes, len(shape)))]

    def _reshape(self, eqn: Equation, x: _Value) -> list[Tensor] | None:
        return [x.array.reshape(*eqn.params["new_sizes"], self.count)] if eqn.params["dimensions"] is None else None

    def _transpose(self, eqn: Equation, x: _Value) -> list[Tensor] | None:
        return [lax.transpose(x.array, (*eqn.params["permutation"], x.array.ndim - 1))]

    def _dynamic_slice(self, eqn: Equation, x: _Value, *starts: _Value) -> list[Tensor] | None:
        if not starts or any(start.mapped for start in starts):
            return None
        index = [start.array for start in starts]
        return bind(
            eqn, [x.array, *index, jnp.zeros_like(index[0])], slice_sizes=(*eqn.params["slice_sizes"], self.count)
        )

    def _dynamic_update_slice(self, eqn: Equation, x: _Value, new: _Value, *starts: _Value) -> list[Tensor] | None:
        if not starts or any(start.mapped for start in starts):
            return None
        index = [start.array for start in starts]
        return bind(eqn, [self.spread(x), self.spread(new), *index, jnp.zeros_like(index[0])])

    def _gather(self, eqn: Equation, x: _Value, index: _Value) -> list[Tensor] | None:
        numbers, rank = eqn.params["dimension_numbers"], eqn.outvars[0].aval.ndim
        if index.mapped and x.mapped:
            places = self._places(eqn, index, numbers.start_index_map, eqn.outvars[0].aval.shape)
            return None if places is None else [take(x.array.ravel(), places)]
        if index.mapped:  # the lanes become the last axis of the batch, so that what they fetch lies close together
            index = index.array.swapaxes(-1, -2)
            return bind(eqn, [x.array, index], unique_indices=False, indices_are_sorted=False)
        numbers = numbers._replace(offset_dims=(*numbers.offset_dims, rank))
        sizes = (*eqn.params["slice_sizes"], self.count)
        return bind(eqn, [x.array, index.array], dimension_numbers=numbers, slice_sizes=sizes)

    def _scatter(self, eqn: Equation, x: _Value, index: _Value, new: _Value) -> list[Tensor] | None:
        numbers = eqn.params["dimension_numbers"]
        if index.mapped:
            places = self._places(eqn, index, numbers.scatter_dims_to_operand_dims, eqn.invars[2].aval.shape)
            if places is None:
                return None
            flat = lax.ScatterDimensionNumbers((), (0,), (0,))
            arrays = self.spread(x).ravel(), places.reshape(-1, 1), self.spread(new).ravel()
            whole = bind(eqn, arrays, dimension_numbers=flat, indices_are_sorted=False)[0]
            return [whole.reshape(*eqn.invars[0].aval.shape, self.count)]
        numbers = numbers._replace(update_window_dims=(*numbers.update_window_dims, eqn.invars[2].aval.ndim))
        return bind(eqn, [self.spread(x), index.array, self.spread(new)], dimension_numbers=numbers)

    _scatter_add = _scatter

    def _places(self, eqn: Equation, index: _Value, axes: tuple[int, ...], moved: tuple[int, ...]) -> Tensor:
        """Where entries or whole rows lie in the flattened array, so that its lanes need not move, or else None.

        The gradient of a plain `x[i]` promises to be in bounds, whatever i is. As in XLA, a gather beyond the bounds
        reads the nearest entry and a scatter writes nothing, for which its places are negative.
        """
        shape, (window, dropped, _, batched, batching) = eqn.invars[0].aval.shape, eqn.params["dimension_numbers"]
        size, row = (*index.array.shape[:-2], self.count), shape[len(shape) - len(window) :]
        leading = sorted((*axes, *batched)) == list(range(len(shape) - len(row))) and sorted(axes) == list(dropped)
        rows = moved == (*size[:-1], *row) and window == tuple(range(len(size) - 1, len(moved)))
        in_bounds = eqn.params["mode"] == lax.GatherScatterMode.PROMISE_IN_BOUNDS
        if not (leading and rows and in_bounds and math.prod(shape) * self.count < 2**31):
            return None
        asked, most = {axis: index.array[..., i, :] for i, axis in enumerate(axes)}, np.iinfo(index.array.dtype).max
        nearest = {axis: part.clip(0, min(shape[axis] - 1, most)) for axis, part in asked.items()}
        along = {axis: part.astype(np.int32) for axis, part in nearest.items()}
        along |= {axis: lax.broadcasted_iota(np.int32, size, i) for axis, i in zip(batched, batching, strict=True)}
        parts = (part * np.int32(self.count * math.prod(shape[axis + 1 :])) for axis, part in along.items())
        first, width = sum(parts, jnp.zeros(size, np.int32)), math.prod(row) * self.count
        for axis in axes if eqn.primitive.name != "gather" else ():
            first = jnp.where(asked[axis] == nearest[axis], first, np.int32(-width))
        first = first.reshape(*size[:-1], *(1,) * len(row), self.count)
        return first + lax.iota(np.int32, width).reshape(*row, self.count)

    def _dot_general(self, eqn: Equation, left: _Value, right: _Value) -> list[Tensor] | None:
        """With one shared operand it stays a matrix product. Else, if one is narrow, it is a sum of products."""
        (summed, paired), result = eqn.params["dimension_numbers"], eqn.outvars[0].aval
        if not left.mapped:
            return bind(eqn, [left.array, right.array])
        if not right.mapped or not in_one_float(eqn):
            return None
        ranks = [var.aval.ndim for var in eqn.invars]
        free = [[axis for axis in range(ranks[i]) if axis not in (*summed[i], *paired[i])] for i in (0, 1)]
        if (
            min(math.prod(value.array.shape[axis] for axis in free[i]) for i, value in enumerate((left, right)))
            > _NARROW
        ):
            return None
        # The product has the left operand's axes in their order, and then the right one's free axes.
        shape = (*left.array.shape[:-1], *(right.array.shape[axis] for axis in free[1]), self.count)
        places = dict(
            zip(
                (*summed[1], *paired[1], *free[1]), (*summed[0], *paired[0], *range(ranks[0], len(shape))), strict=False
            )
        )
        order = sorted(places, key=places.__getitem__)
        first = lax.broadcast_in_dim(left.array, shape, (*range(ranks[0]), len(shape) - 1))
        second = lax.broadcast_in_dim(
            right.array.transpose(*order, ranks[1]), shape, (*sorted(places.values()), len(shape) - 1)
        )
        total = (first.astype(result.dtype) * second.astype(result.dtype)).sum(
            axis=tuple(summed[0]), dtype=result.dtype
        )
        kept = sorted((*paired[0], *free[0]))
        return [total.transpose(*map(kept.index, (*paired[0], *free[0])), *range(len(kept), total.ndim))]

    def _cond(self, eqn: Equation, index: _Value, *values: _Value) -> list[Tensor] | None:
        def branch(body: Jaxpr) -> Callable[[], list[Tensor]]:
            return lambda: list(map(self.spread, self.evaluate(body, list(values))))

        if "branches_platforms" in eqn.params:  # only one of them can be lowered
            return None
        if not index.mapped:
            return lax.switch(index.array, list(map(branch, bodies(eqn))))
        cases = zip(*(branch(body)() for body in bodies(eqn)), strict=True)
        return [lax.select_n(self.spread(index, case[0].shape[:-1]), *case) for case in cases]

    def _scan(self, eqn: Equation, values: list[_Value]) -> list[_Value]:
        """A part of the carry stays shared among the lanes if nothing mapped ever reaches it."""
        fixed, carried = scan_counts(eqn)
        flags = [value.mapped for value in values[fixed:]]

        def body(carry: list[Tensor], items: list[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
            outputs = self.evaluate(eqn.params["jaxpr"], [*values[:fixed], *map(_Value, [*carry, *items], flags)])
            if any(new.mapped and not old for new, old in zip(outputs[:carried], flags, strict=False)):
                flags[:carried] = [new.mapped or old for new, old in zip(outputs[:carried], flags, strict=False)]
                raise _Spreads
            return widened(outputs[:carried]), list(map(self.spread, outputs[carried:]))

        def widened(carry: list[_Value]) -> list[Tensor]:
            return [self.spread(value) if flag else value.array for value, flag in zip(carry, flags, strict=False)]

        options = {name: eqn.params[name] for name in ("length", "reverse", "unroll")}
        while True:
            try:
                first, items = widened(values[fixed : fixed + carried]), [v.array for v in values[fixed + carried :]]
                carry, stacked = lax.scan(lambda *loop: body(*loop), first, items, **options)
                return [*map(_Value, carry, flags), *(_Value(array, True) for array in stacked)]
            except _Spreads:
                continue


class _Spreads(Exception):
    """A loop must be traced again, with more of its carry mapped."""
