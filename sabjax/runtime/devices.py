"""The kernel on a block of runs, sharded over the local devices. The host always sees runs first."""

import copy
import weakref
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from sabjax.kernel import accelerator_loop, iteration
from sabjax.kernel.blocks import Block, Stretches
from sabjax.kernel.cpu import loop as cpu_loop
from sabjax.kernel.cpu.rewriting import for_cpu
from sabjax.kernel.program import Carry, Program, Run
from sabjax.runtime.layout import Layout
from sabjax.tracing import abstract, compiled
from sabjax.tracing.precisions import cast, narrowed
from sabjax.tracing.versions import brief_options, cpu_options

_LARGE = 2**16  # numbers in an array whose copy on the devices is worth keeping
_copies: dict[tuple[int, Any, Any], jax.Array] = {}


@jax.tree_util.register_static
@dataclass(frozen=True)
class Sharing:
    """The devices that share a block. Runs never exchange data, so there is no collective."""

    devices: int
    mesh: Any = field(compare=False)

    def of_runs(self, ndim: int, axis: int) -> PartitionSpec:
        return PartitionSpec(*[None] * (axis % ndim), "runs")

    def apply(self, function: Callable[..., Any], shared: Any, own: Any, axes: Any) -> Any:
        """`function(shared, *own)` on each device's runs. Its outputs have them on `axes`, a prefix of their tree."""
        if self.devices == 1:
            return function(shared, *own)

        def specs(axis: int, tree: Any) -> Any:
            return jax.tree.map(lambda leaf: self.of_runs(leaf.ndim, axis), tree)

        outputs = jax.tree.map(specs, axes, jax.eval_shape(function, *abstract((shared, *own))))
        inputs = PartitionSpec(), *specs(jax.tree.leaves(axes)[0], own)
        sharded = jax.shard_map(function, mesh=self.mesh, in_specs=inputs, out_specs=outputs, check_vma=False)
        return sharded(shared, *own)


def begin(sharing: Sharing, block: Block, program: Program, run: Run, one: jax.Array) -> Carry:
    """Iteration 0 of a block."""

    def on_device(shared: tuple[Program, jax.Array], run: Run) -> Carry:
        start = partial(iteration.begin, shared[0])
        return block.over_runs(start if block.length else for_cpu(start, shared[1]))(run)

    return sharing.apply(on_device, (program, one), (run,), block.axis)


def advance(sharing: Sharing, block: Block, program: Program, run: Run, carry: Carry, stretches: Stretches) -> Any:
    """A block's next carry, and its records, which have the stretches on a first axis."""

    def on_device(shared: tuple[Program, Stretches], run: Run, carry: Carry) -> Any:
        return (accelerator_loop if block.length else cpu_loop).advance(block, shared[0], run, carry, shared[1])

    return sharing.apply(on_device, (program, stretches), (run, carry), (block.axis, block.axis or 1))


class Machine:
    """A program on its devices, for the tuned engine. Use it inside `precision(dtype)`."""

    engine = "tuned"

    def __init__(self, program: Program, layout: Layout, devices: list[Any]) -> None:
        self.layout, self.runs, self.devices = layout, layout.runs * len(devices), devices
        self._sharing = Sharing(len(devices), Mesh(np.array(devices), ("runs",)))
        self._everywhere = NamedSharding(self._sharing.mesh, PartitionSpec())
        self._shared = self._sharing, layout.block, jax.device_put(narrowed(program, self._share), self._everywhere)
        self._leaves = jax.tree.leaves(self._shared)
        self._programs: dict[Any, Any] = {}

    @property
    def signature(self) -> tuple[Any, ...]:
        """All that decides which programs are compiled."""
        return (*self._shared, {f"{self.layout}{self.devices}": None})

    def starting_at(self, x0: Any) -> "Machine":
        """The same compiled programs, with another start."""
        (sharing, block, program), other = self._shared, copy.copy(self)
        other._shared = sharing, block, replace(program, x0=jax.device_put(narrowed(x0, cast), self._everywhere))
        other._leaves = jax.tree.leaves(other._shared)
        return other

    def put(self, tree: Any) -> Any:
        """Send arrays with a row per run to the devices, repeating the last run to fill the block."""

        def send(array: Any, dtype: Any) -> jax.Array:
            spec = self._sharing.of_runs(array.ndim, self.layout.block.axis)
            return jax.device_put(self._filled(array, dtype), NamedSharding(self._sharing.mesh, spec))

        return narrowed(tree, send)

    def inputs(self, run: Run) -> Run:
        """`put`, except that for one device the few numbers stay in NumPy, from where a call takes them sooner."""
        return self.put(run) if self._sharing.devices > 1 else narrowed(run, self._filled)

    def _filled(self, array: Any, dtype: Any) -> Any:
        full = cast(array[np.minimum(np.arange(self.runs), len(array) - 1)], dtype)
        return np.moveaxis(full, 0, self.layout.block.axis)

    def get(self, tree: Any, runs: int, first: int = 0) -> Any:
        """The first `runs` runs of arrays on the devices, whose runs come after `first` axes unless they are last."""
        return jax.tree.map(
            lambda array: np.moveaxis(np.asarray(array), self.layout.block.axis or first, 0)[:runs], tree
        )

    def begin(self, run: Run) -> Carry:
        return self._call(begin, run, np.int32(1))

    def advance(self, run: Run, carry: Carry, stretches: Stretches) -> tuple[Carry, dict[str, jax.Array]]:
        return self._call(advance, run, carry, stretches)

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        if function not in self._programs:
            options = {} if self.layout.block.length else cpu_options(self.layout.serial, self.layout.block.runs_last)
            if options and function is begin:  # it runs once for a block
                options |= brief_options(1)
            self._programs[function] = compiled(function, *self._shared, *arguments, options=options)
        return self._programs[function](self._leaves, arguments)

    def _share(self, array: Any, dtype: Any) -> Any:
        """The array in its type. A large one's copy on the devices lasts as long as the array, for the next call."""
        if np.size(array) < _LARGE or isinstance(array, jax.Array):
            return cast(array, dtype)
        key = id(array), dtype, self._everywhere
        if (kept := _copies.get(key)) is None:
            kept = _copies[key] = jax.device_put(_aligned(cast(array, dtype)), self._everywhere)
            weakref.finalize(array, _copies.pop, key, None)
        return kept


class PlainMachine(Machine):
    """The same for the plain engine, on one device. Its programs are compiled by `jax.jit`, and not kept."""

    engine = "plain"

    def __init__(self, program: Program, layout: Layout, devices: list[Any]) -> None:
        from sabjax.kernel.recursion import resumed

        super().__init__(program, layout, devices)
        self._begin = jax.jit(lambda program, runs: jax.vmap(partial(iteration.begin, program))(runs))
        self._advance = jax.jit(partial(resumed, layout.block.length))

    def begin(self, run: Run) -> Carry:
        return self._begin(self._shared[2], run)

    def advance(self, run: Run, carry: Carry, stretches: Stretches) -> tuple[Carry, dict[str, jax.Array]]:
        return self._advance(self._shared[2], run, carry, stretches)


def _aligned(array: Any) -> Any:
    """A copy that a CPU device can use where it lies. It must be a copy, or it would keep the array alive."""
    memory = np.empty(array.nbytes + 64, np.uint8)
    aligned = memory[-memory.ctypes.data % 64 :][: array.nbytes].view(array.dtype).reshape(array.shape)
    aligned[...] = array
    return aligned
