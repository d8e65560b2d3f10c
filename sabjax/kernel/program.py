"""What the kernel is given: a program that all runs share, and each run's own numbers."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from sabjax import randomness
from sabjax.annotations import AgentRows, PerAgent, PyTree, Scalar, Tensor
from sabjax.channels import exchange
from sabjax.channels.byzantine import Lying
from sabjax.channels.channel import Channel, channel_of, degrees_of
from sabjax.channels.links import Links, nominal_network
from sabjax.contract.algorithm import Algorithm
from sabjax.contract.asking import Setting
from sabjax.contract.axes import agents_axis
from sabjax.contract.method import Method, Site, trace_method
from sabjax.contract.needs import fitted, own_links, require_answers
from sabjax.contract.requests import MIXES, ON_LINKS
from sabjax.kernel.metrics import Metrics, Recorder, recorder_of
from sabjax.networks.network import Network
from sabjax.networks.topology import Topology, topology_of
from sabjax.problems.objective import Objective
from sabjax.problems.problem import Problem, require_problem
from sabjax.problems.sampling.estimators import Estimator
from sabjax.tracing import float_type, pytree, static


class Run(NamedTuple):
    """What differs between runs."""

    key: randomness.Key
    step_size: Scalar | AgentRows
    parameters: dict[str, Scalar]


class Carry(NamedTuple):
    """All that one iteration hands to the next, in plain containers."""

    state: dict[str, jax.Array]  # the method's, by `Method.names`
    memory: PyTree  # the estimator's
    mail: dict[str, PyTree]  # the channel's
    spent: Tensor  # the costs that are counted as they arise, or None


@pytree
class Program:
    """Its arrays are arguments of the compiled loop, so new values of them do not recompile.

    Attributes:
        tools: What answers "cost", "local_cost", "prox" and "exact_gradient", if the method asks for them.
        loads: For each kind of request that has a mask and takes no links, each agent's part in its cost.
        sleeping: The arrays of the state that freeze when an agent sleeps, each with its axis of agents.
    """

    x0: AgentRows
    method: Method
    estimator: Estimator
    tools: dict[str, Callable[..., PyTree]]
    loads: dict[str, PerAgent]
    channel: Channel
    recorder: Recorder
    sleeping: tuple[tuple[str, int], ...] = static()

    @property
    def workspace(self) -> int:
        """Roughly how many numbers one run holds at once for exchanges and for passes over all the data."""
        heard = sum(math.prod(site.result) for site in self.method.sites if site.request.kind == "exchange")
        return exchange.COPIES * heard + getattr(self.tools.get("exact_gradient"), "workspace", 0)


def assemble(
    problem: Problem, network: Network | Links, algorithm: Algorithm, x0: PyTree, metrics: Metrics, platform: str
) -> Program:
    """Check that the three fit together, and trace the user's functions at the precision in force."""
    require_problem(problem, nominal_network(network).n)
    if not isinstance(algorithm, Algorithm):
        raise TypeError(f"algorithm must be a method with its step size, such as sabjax.sab(0.01), not {algorithm!r}.")
    objective, central, name = Objective(problem), algorithm.weights == "none", algorithm.name
    start = objective.start(x0).mean(axis=0, keepdims=True) if central else objective.start(x0)
    topology, estimator = fitted(algorithm, network), objective.estimator(algorithm.estimator, central)
    method = trace_method(algorithm, *(setting := setting_of(problem, network, algorithm)))
    require_answers(algorithm, method, topology, objective.regularized)

    makers: dict[str, Callable[[], PyTree]] = {
        "cost": lambda: objective.cost(name),
        "local_cost": lambda: Partial(_at_one, objective.cost(name)) if central else objective.local_cost(name),
        "prox": objective.prox,
        "exact_gradient": lambda: objective.estimator("exact", central),
    }
    tools = {kind: make() for kind, make in makers.items() if method.asks_for(kind)}
    equal = np.ones(len(start), np.uint32)
    rows = equal if central or objective.sizes is None else objective.sizes.astype(np.uint32)
    loads = {"gradient": rows if algorithm.estimator == "exact" else equal, "exact_gradient": rows, "average": equal}
    loads = {
        kind: load for kind, load in loads.items() if any(s.masked and s.request.kind == kind for s in method.sites)
    }

    names, tracks = method.names, False
    axes = (
        list(zip(names, map(agents_axis(algorithm, method, setting), names), strict=True))
        if topology.faults.sleep
        else []
    )
    with suppress(ValueError):  # a "y" that may not be the agents' has no tracking error
        tracks = "y" in names and (setting.n == 1 or agents_axis(algorithm, method, setting)("y") == 0)
    recorder = recorder_of(metrics, problem, nominal_network(own_links(algorithm, network)), method.state, tracks)
    channel = _fitted_out(channel_of(topology, platform, float_type()), topology, method.sites, name)
    sleeping = tuple((entry, axis) for entry, axis in axes if axis is not None)
    return Program(start, method, estimator, tools, loads, channel, recorder, sleeping)


def setting_of(problem: Problem, network: Network | Links, algorithm: Algorithm) -> Setting:
    """The further arguments of `trace_method`."""
    objective, topology = Objective(problem), topology_of(own_links(algorithm, network))
    neighbors = cache(lambda: exchange.neighbors_of(topology, problem.p))
    return Setting(topology.n, problem.p, objective.packing, objective.regularized, neighbors)


def _fitted_out(channel: Channel, topology: Topology, asked: list[Site], asker: str) -> Channel:
    """The channel with the parts that these requests need."""
    sent = [site for site in asked if site.request.kind in ON_LINKS and not site.request.derivatives]
    exchanges = [site for site in asked if site.request.kind == "exchange" and not site.request.derivatives]
    by_link = [site for site in exchanges if site.value.ndim == 3]
    if any(site.masked for site in asked if site.request.kind in MIXES):
        channel = replace(channel, degrees=degrees_of(topology))
    if exchanges:
        exchange.require_room(topology.n, exchanges[0].result[1], sum(math.prod(site.result[2:]) for site in exchanges))
        channel = replace(channel, slots=exchange.Slots.of(topology, bool(by_link), asker))
    if topology.liars:
        used: Tensor = np.flatnonzero(channel.slots.links) if channel.slots and by_link else None
        messages = [site.value for site in sent if site not in by_link]
        messages += [jax.ShapeDtypeStruct((len(used), site.result[2]), site.value.dtype) for site in by_link]
        liars = Lying.of(topology.liars, messages, used)
        channel = replace(channel, liars=liars, is_random=channel.is_random or liars.is_random)
    return channel


def _at_one(cost: Callable[[jax.Array], jax.Array], x: jax.Array) -> jax.Array:
    return cost(x[0])[None]
