"""What is recorded, apart from how the state got there. Only the metrics asked for enter the program."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sabjax.channels.mixing import by_row
from sabjax.contract.algorithm import State
from sabjax.networks.network import Network
from sabjax.problems.objective import Objective
from sabjax.problems.problem import Problem
from sabjax.problems.scores import Scores, scores_of
from sabjax.results.result import COMPONENTS, RESERVED_NAMES
from sabjax.tracing import Traced, float_type, pytree, static, trace

Metrics = str | Callable[..., Any] | Iterable[str | Callable[..., Any]] | Mapping[str, Callable[..., Any]]

SIZE = "@size"  # the root mean square of the agents' |x|, by which a run is judged to have diverged
SQUARED_ERRORS = (*COMPONENTS, "residual", "cost_gap")

_NEEDS = {
    "gap": "x*: pass minimizer= to the problem",
    "residual": "x*: pass minimizer= to the problem",
    "cost_gap": "x* and a cost, which an Oracle lacks",
    "cost": "a cost, which an Oracle lacks",
    "train_accuracy": "a Logistic or a Softmax, or a Loss with accuracy=",
    "test_accuracy": "a Logistic or a Softmax with test=(features, labels), or a Loss with accuracy= and test=",
}


@pytree
class Recorder:
    """Measures one run's state. A component of t_k is left out where its weights have zeros."""

    pi_r: Any
    pi_c: Any | None
    minimizer: Any  # or None
    scores: Scores
    gradient: Callable[[jax.Array], jax.Array] | None
    custom: dict[str, Traced]
    residual: bool = static()
    consensus: bool = static()

    @property
    def workspace(self) -> int:
        """Roughly how many numbers a record holds at once."""
        return max([self.scores.workspace, *(metric.largest for metric in self.custom.values())])

    def __call__(self, state: State) -> dict[str, jax.Array]:
        x = self.scores.identified(state["x"].astype(float_type()))
        # Measured from agent 0, equal agents have a consensus error of exactly 0, not the rounding of pi_r'x.
        offsets = x - x[:1]
        mean_offset = _weighted(self.pi_r, offsets)
        mean, uniform = x[0] + mean_offset, jnp.full_like(self.pi_r, 1 / len(x))
        spread = _weighted_square(self.pi_r if self.consensus else uniform, offsets - mean_offset)
        values = {"consensus": spread} if self.consensus else {}
        if self.minimizer is not None:
            values["gap"] = jnp.square(x[0] - self.minimizer + mean_offset).sum()
        if self.pi_c is not None:
            y = state["y"].astype(jnp.promote_types(x.dtype, np.complex64) if jnp.iscomplexobj(state["y"]) else x.dtype)
            values["tracking"] = _weighted_square(1 / self.pi_c, y - by_row(self.pi_c, y) * y.sum(axis=0))
        if self.residual:
            values["residual"] = _weighted_square(uniform, x - self.minimizer)
        if self.gradient is not None:
            values["gradient_norm"] = jnp.linalg.norm(self.gradient(mean))
        values |= self.scores(state["x"].astype(x.dtype))
        size = jnp.sqrt(spread + jnp.square(mean).sum())
        for name in values.keys() & SQUARED_ERRORS:  # after an overflow, inf - inf has made them NaN
            overflowed = True if name != "cost_gap" else ~(size < np.finfo(x.dtype).max ** 0.25)  # else the loss is NaN
            values[name] = jnp.where(jnp.isnan(values[name]) & overflowed, np.inf, values[name])
        values |= {name: metric(state["x"].astype(x.dtype), state) for name, metric in self.custom.items()}
        return values | {SIZE: size}


def recorder_of(metrics: Metrics, problem: Problem, network: Network, state: State, tracks: bool = True) -> Recorder:
    """Check the request against the shapes of a state, and gather the data that it needs.

    `tracks` is False if the first axis of the state's "y" is known not to be the agents'.
    """
    names, custom = parse(metrics)
    objective, minimizer = Objective(problem), problem.minimizer
    available = {"gradient_norm", *COMPONENTS, *objective.metrics, "residual"} - (
        {"gap", "residual"} if minimizer is None else set()
    )
    for name in names:
        if name in _NEEDS and name not in available:
            raise ValueError(f"The metric {name!r} needs {_NEEDS[name]}.")
        if name not in available:
            raise ValueError(
                f"metrics has {name!r}. Choose from {', '.join(_NEEDS)}, gradient_norm, or pass a function."
            )
    tracks = tracks and getattr(state.get("y"), "shape", ())[:1] == (network.n,) and bool(network.pi_c.all())
    x = jax.ShapeDtypeStruct(state["x"].shape, float_type())
    return Recorder(
        network.pi_r,
        network.pi_c if tracks else None,
        minimizer,
        scores_of(problem, names, network.n),
        objective.gradient() if "gradient_norm" in names else None,
        {name: trace(f"The metric {name!r}", partial(call_custom, f), x, state) for name, f in custom},
        "residual" in names,
        bool(network.pi_r.all()),
    )


def call_custom(function: Callable[..., Any], x: jax.Array, state: State) -> jax.Array:
    """Call a user's metric on x, and on the other entries of the state that its parameters name."""
    try:
        parameters = list(inspect.signature(function).parameters.values())[1:]
    except ValueError:  # compiled functions may have no signature
        parameters = []
    names = [p.name for p in parameters if p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    if missing := set(names) - set(state):
        raise ValueError(f"it takes {missing.pop()!r}, but this method's state has only {sorted(state)}.")
    value = function(x, **{name: state[name] for name in names})
    if any(map(jnp.iscomplexobj, jax.tree.leaves(value))):
        raise TypeError("it returns complex numbers. Record their real and imaginary parts, or their modulus.")
    return jnp.asarray(value, x.dtype)


def parse(metrics: Metrics) -> tuple[list[str], tuple[tuple[str, Callable[..., Any]], ...]]:
    """The names of the built-in metrics, and the user's functions with theirs."""
    entries: list[Any] = [metrics] if isinstance(metrics, str | Mapping) or callable(metrics) else list(metrics)
    names: list[str] = []
    custom: dict[str, Callable[..., Any]] = {}
    for entry in entries:
        if isinstance(entry, str):
            names.append(entry)
            continue
        named = entry if isinstance(entry, Mapping) else {getattr(entry, "__name__", ""): entry}
        for name, function in named.items():
            if not callable(function):
                raise TypeError(f"metrics holds {function!r}. Give names, functions, or a dict of functions.")
            if not (isinstance(name, str) and name) or name == "<lambda>":
                raise ValueError("A metric has no name. Pass it in a dict, as metrics={'name': function}.")
            if name in (*custom, *_NEEDS, *COMPONENTS, *RESERVED_NAMES) or name.startswith("@"):
                raise ValueError(f"The name {name!r} is taken. Pass the metric as {{'my_{name}': function}}.")
            custom[name] = function
    if shared := set(names) & set(custom):
        raise ValueError(f"metrics has {shared.pop()!r} both as a name and as a function. Rename the function.")
    return names, tuple(custom.items())


def _weighted(weights: jax.Array, values: jax.Array) -> jax.Array:
    return jnp.tensordot(weights, values, 1)


def _weighted_square(weights: jax.Array, values: jax.Array) -> jax.Array:
    return weights @ jnp.square(jnp.abs(values)).reshape(len(values), -1).sum(axis=1)
