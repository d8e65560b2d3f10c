"""Reading a jaxpr: a walk over its equations, and an interpreter that replaces some of them."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sabjax.annotations import Equation, Jaxpr, PyTree, Scalar, Tensor
from sabjax.tracing.versions import bind, is_wide_callback, scan_counts
from sabjax.tracing.walker import evaluate

_RULES = frozenset({"custom_jvp_call", "custom_vjp_call"})
_CALLS = _RULES | {"jit", "closed_call", "core_call", "remat2"}
_SPREAD = 0x9E3779B1  # keeps apart the laps of nested loops whose lengths are not known


class Place(NamedTuple):
    """Where an equation stands in a jaxpr.

    Attributes:
        path: Its number, after those of the enclosing equations and of their bodies.
        laps: How often the enclosing loops reach it, or None if one of them has no fixed length.
        branched: Whether it is within a branch.
    """

    path: tuple[int, ...] = ()
    laps: int | None = 1
    branched: bool = False


def bodies(eqn: Equation) -> list[Jaxpr]:
    """The jaxprs among an equation's parameters. A while loop has its condition first."""
    if eqn.primitive.name == "while":
        return [eqn.params["cond_jaxpr"], eqn.params["body_jaxpr"]]
    found = (item for value in eqn.params.values() for item in (value if isinstance(value, tuple) else [value]))
    return [item for item in found if hasattr(item, "eqns")]


def is_call(eqn: Equation) -> bool:
    """Whether the equation only evaluates its one body."""
    return eqn.primitive.name in _CALLS


def has_rule(eqn: Equation) -> bool:
    """Whether the equation calls a function that has a derivative of its own."""
    return eqn.primitive.name in _RULES


def in_one_float(eqn: Equation) -> bool:
    """Whether all that it takes and gives is float32, or all is float64. Otherwise it may sum in a wider type."""
    return {var.aval.dtype.name for var in (*eqn.invars, *eqn.outvars)} in ({"float32"}, {"float64"})


def can_be_entered(eqn: Equation) -> bool:
    """Whether an `Interpreter` can replace equations within this one."""
    return is_call(eqn) or eqn.primitive.name in ("scan", "while", "cond")


def walk(jaxpr: Jaxpr, outer: Place = Place()) -> Iterator[tuple[Equation, Place]]:  # noqa: B008
    """Every equation, those in calls, loops and branches too."""
    for number, eqn in enumerate(jaxpr.eqns):
        yield eqn, outer._replace(path=(*outer.path, number))
        for part, body in enumerate(bodies(eqn)):
            name, laps = eqn.primitive.name, outer.laps
            laps = None if name == "while" or laps is None else laps * (eqn.params["length"] if name == "scan" else 1)
            yield from walk(body, Place((*outer.path, number, part), laps, outer.branched or name == "cond"))


def contains(eqn: Equation, wanted: Callable[[Equation], object]) -> bool:
    """Whether `wanted` holds for an equation in one of the bodies."""
    return any(wanted(inner) for body in bodies(eqn) for inner, _ in walk(body))


Path = tuple[int, ...]
Outcome = tuple[list[Tensor], PyTree]  # an equation's outputs, and the next memory


class Interpreter:
    """Evaluates a jaxpr in JAX, with `apply` in the place of the equations that it `wants`.

    A pytree, the memory, passes from each `apply` to the next, through loops and branches.
    """

    def wants(self, eqn: Equation) -> bool:
        return False

    def apply(self, eqn: Equation, values: list[Tensor], path: Path, lap: Scalar, memory: PyTree) -> Outcome:
        """`lap` numbers the passes of the enclosing loops from 0."""
        raise NotImplementedError

    def enters(self, eqn: Equation) -> bool:
        """Whether to go into a call, loop or branch rather than keep it as it is."""
        return contains(eqn, self.wants) or (not has_rule(eqn) and contains(eqn, is_wide_callback))

    def constant(self, value: Tensor) -> Tensor:
        return value

    def without_rule(self, eqn: Equation, values: list[Tensor], outputs: list[Tensor]) -> list[Tensor]:
        """The outputs of a function that was entered, and has thereby lost its own derivative."""
        return [_no_derivative(out) if jnp.issubdtype(jax.typeof(out).dtype, jnp.inexact) else out for out in outputs]

    def __call__(
        self, jaxpr: Jaxpr, values: Sequence[Tensor], memory: PyTree = (), path: Path = (), lap: Scalar = 0
    ) -> Outcome:
        numbers = iter(range(len(jaxpr.eqns)))

        def rule(eqn: Equation, operands: list[Tensor]) -> list[Tensor]:
            nonlocal memory
            here = (*path, next(numbers))
            if can_be_entered(eqn) and self.enters(eqn):
                enter = self._call if is_call(eqn) else getattr(self, f"_{eqn.primitive.name}")
            elif self.wants(eqn):
                enter = self.apply
            else:
                return bind(eqn, operands)
            outputs, memory = enter(eqn, operands, here, lap, memory)
            return outputs

        outputs = evaluate(jaxpr, values, rule, self.constant)
        return outputs, memory

    def _call(self, eqn: Equation, values: list[Tensor], path: Path, lap: Scalar, memory: PyTree) -> Outcome:
        outputs, memory = self(bodies(eqn)[0], values, memory, (*path, 0), lap)
        return self.without_rule(eqn, values, outputs) if has_rule(eqn) else outputs, memory

    def _cond(self, eqn: Equation, values: list[Tensor], path: Path, lap: Scalar, memory: PyTree) -> Outcome:
        def branch(part: int) -> Callable[[], Outcome]:
            return lambda: self(bodies(eqn)[part], values[1:], memory, (*path, part), lap)

        return lax.switch(values[0], [branch(part) for part in range(len(bodies(eqn)))])

    def _scan(self, eqn: Equation, values: list[Tensor], path: Path, lap: Scalar, memory: PyTree) -> Outcome:
        (fixed, carried), length = scan_counts(eqn), eqn.params["length"]

        def body(loop: PyTree, items: list[Tensor]) -> tuple[PyTree, list[Tensor]]:
            carry, memory, lap = loop
            outputs, memory = self(eqn.params["jaxpr"], [*values[:fixed], *carry, *items], memory, (*path, 0), lap)
            return (outputs[:carried], memory, lap + np.uint32(1)), outputs[carried:]

        first = values[fixed : fixed + carried], memory, jnp.uint32(lap) * np.uint32(length)
        options = {name: eqn.params[name] for name in ("length", "reverse", "unroll")}
        (carry, memory, _), stacked = lax.scan(body, first, values[fixed + carried :], **options)
        return [*carry, *stacked], memory

    def _while(self, eqn: Equation, values: list[Tensor], path: Path, lap: Scalar, memory: PyTree) -> Outcome:
        """The condition moves to the end of the body, where it can change the memory."""
        (condition, step), first = bodies(eqn), eqn.params["cond_nconsts"]
        second = first + eqn.params["body_nconsts"]

        def judged(carry: list[Tensor], memory: PyTree, lap: Scalar) -> PyTree:
            (goes_on,), memory = self(condition, [*values[:first], *carry], memory, (*path, 0), lap)
            return goes_on, carry, memory, lap

        def body(loop: PyTree) -> PyTree:
            due, old, memory, lap = loop
            carry, memory = self(step, [*values[first:second], *old], memory, (*path, 1), lap)
            if due.ndim:  # `vmap` gives a loop one condition per lane, and a lane that has ended keeps its values
                pairs = zip(carry, old, strict=True)
                carry = [lax.select(lax.broadcast_in_dim(due, b.shape, range(due.ndim)), a, b) for a, b in pairs]
            return judged(carry, memory, lap + np.uint32(1))

        begun = judged(values[second:], memory, jnp.uint32(lap) * np.uint32(_SPREAD))
        return lax.while_loop(lambda loop: _goes_on(loop[0]), body, begun)[1:3]


def _goes_on(lanes: jax.Array) -> jax.Array:
    return lanes.any()


@jax.custom_jvp
def _no_derivative(value: Tensor) -> Tensor:
    return value


@_no_derivative.defjvp
def _refuse(primals: PyTree, tangents: PyTree) -> PyTree:
    raise TypeError(
        "The method uses `it` within a function that has a custom derivative, which rollout cannot differentiate. "
        "Call it.A, it.B and it.gradient outside that function."
    )
