"""From the user's arguments to a checked job."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from sabjax import checks, randomness
from sabjax.channels.links import Links, nominal_network
from sabjax.checks import Array
from sabjax.contract.algorithm import Algorithm
from sabjax.contract.method import trace_method
from sabjax.contract.needs import own_links
from sabjax.kernel.costs import Ledger
from sabjax.kernel.horizon import MOST_STEPS, require_horizon, spacing
from sabjax.kernel.iteration import begin, measure
from sabjax.kernel.metrics import Metrics
from sabjax.kernel.program import Carry, Program, Run, assemble, setting_of
from sabjax.networks.network import Network
from sabjax.networks.topology import topology_of
from sabjax.problems.objective import Objective, as_written
from sabjax.problems.problem import Problem
from sabjax.runtime.layout import Workload, local_devices
from sabjax.tracing import abstract, identity, moment, precision, shapes_of

MOST_RUNS = 1_000_000_000
ENGINES = ("auto", "tuned", "plain")


@dataclass(frozen=True)
class Job:
    """Runs of one method at one or more step sizes, its variants. Task j is run j // V of variant j % V.

    Attributes:
        carry, record: The shapes of one run's carry and of one of its records.
    """

    problem: Problem
    network: Network | Links
    variants: Sequence[Algorithm]
    metrics: Metrics
    program: Program
    carry: Carry
    record: dict[str, Any]
    iterations: Array
    runs: int
    seed: int
    dtype: np.dtype
    keep_x: bool
    keep_runs: bool
    engine: str

    @cached_property
    def is_random(self) -> bool:
        program = self.program
        return program.estimator.draws > 0 or program.channel.is_random or program.method.asks_for("key")

    @property
    def tasks(self) -> int:
        """Runs without any randomness are all the same, so one of them is computed."""
        return len(self.variants) * (self.runs if self.is_random else 1)

    def costs(self, iterations: Array) -> dict[str, Array] | None:
        """The epochs, numbers_sent and bits_sent of reaching each iteration, or None if only the runs can tell."""
        ledger = Ledger(self.program)
        return None if ledger.counts else ledger.totals(np.asarray(iterations))

    def as_written(self) -> Program:
        """The program of the plain engine, in which a loss is never taken row by row for speed alone."""
        if self.engine == "plain" or (problem := as_written(self.problem)) is self.problem:
            return self.program
        x0 = np.broadcast_to(self.program.x0, (problem.n, problem.p))
        with precision(self.dtype):
            program = assemble(problem, self.network, self.variants[0], x0, self.metrics, local_devices()[0].platform)
        return replace(program, x0=self.program.x0)

    def inputs(self, tasks: Array) -> Run:
        return _inputs(self.variants, self.seed, tasks)

    def lasting(self, steps: int, record_every: int | None = None, record_at: Any = None) -> "Job":
        """The same job with another horizon."""
        iterations = _iterations(steps, record_every, record_at)
        with precision(self.dtype):
            require_horizon(self.variants[0], self.program.method, int(iterations[-1]))
        job = replace(self, iterations=iterations)
        _require_room(job)
        return job

    def workload(self, tasks: int) -> Workload:
        program, channel = self.program, self.program.channel
        links = 0 if topology_of(self.network).is_fixed else 4 * int(channel.links.max())
        scratch = max(program.estimator.workspace + program.workspace + links, program.recorder.workspace)
        carry, x = size_of(self.carry), size_of(self.carry.state["x"])
        with precision(self.dtype):
            shapes = abstract(program)
        return Workload(
            runs=tasks,
            n=len(program.x0),
            p=self.problem.p,
            # Unless the data outweigh a run's own numbers, as a diagonal Hessian does not, sharing them gains nothing.
            exact=self.variants[0].estimator == "exact" and size_of(shapes.estimator) > 4 * x + carry,
            dense=channel.is_dense,
            draws=program.estimator.draws,
            mail=size_of(self.carry.mail) // self.dtype.itemsize,
            bytes_per_run=3 * carry + self.dtype.itemsize * scratch,
            bytes_per_record=size_of(self.record),
            shared_bytes=size_of(shapes),
            gaps=np.diff(self.iterations),
        )


@moment()
def prepare(
    problem: Problem,
    network: Network | Links,
    variants: Sequence[Algorithm],
    *,
    steps: int,
    runs: int = 1,
    seed: int = 0,
    x0: Any = None,
    record_every: int | None = None,
    record_at: Any = None,
    metrics: Metrics = (),
    dtype: Any = None,
    keep_x: bool = True,
    keep_runs: bool = True,
    engine: str = "auto",
) -> Job:
    """Check every argument, and put the program together on the host."""
    platform, checked = local_devices()[0].platform, _iterations(steps, record_every, record_at)
    engine = checks.choice("engine", engine, ENGINES)
    runs = checks.integer("runs", runs, maximum=MOST_RUNS)
    seed = checks.integer("seed", seed, minimum=0, maximum=2**63 - 1)
    metrics = list(metrics) if isinstance(metrics, Iterator) else metrics
    with precision(dtype := _dtype(dtype, platform)):
        taken = as_written(problem) if engine == "plain" and isinstance(problem, Problem) else problem
        program = assemble(taken, network, variants[0], x0, metrics, platform)
        numbers = program, [(variant.step_size, variant.parameters) for variant in variants]
        if any(map(checks.is_traced, jax.tree.leaves(numbers))):
            raise TypeError("simulate cannot run inside jit, vmap or grad. Use sabjax.rollout there.")
        run = jax.tree.map(lambda leaf: leaf[0], _inputs(variants, seed, np.zeros(1, int)))
        carry, record = shapes_of(_first_record, program, run)
    options = runs, seed, dtype, keep_x, keep_runs, engine
    job = Job(problem, network, variants, metrics, program, carry, record, checked, *options)
    _require_one_program(job)
    _warn_of_rounding(job, nominal_network(own_links(variants[0], network)))
    return job.lasting(steps, record_every, record_at)


def size_of(shapes: Any) -> int:
    """The bytes in a pytree of shapes."""
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))


def _first_record(program: Program, run: Run) -> tuple[Carry, dict[str, jax.Array]]:
    carry = begin(program, run)
    return carry, measure(program, carry)


def _require_one_program(job: Job) -> None:
    first = job.variants[0]
    for other in job.variants[1:]:
        if (other.init, other.step) != (first.init, first.step):
            with precision(job.dtype):
                method = trace_method(other, *setting_of(job.problem, job.network, other))
            if identity(method) != identity(job.program.method):
                raise ValueError(
                    "The methods of a sweep may differ only in their step sizes and parameters, but these compute "
                    "with other numbers too, or call back into Python. Read it.step_size in the step, or use "
                    "sabjax.compare."
                )


def _inputs(variants: Sequence[Algorithm], seed: int, tasks: Array) -> Run:
    run, variant = np.divmod(tasks, len(variants))
    sizes = np.array([1.0 if callable(method.step_size) else method.step_size for method in variants])
    parameters = {name: np.array([v.parameters[name] for v in variants])[variant] for name in variants[0].parameters}
    return Run(
        randomness.run_keys(seed, run),
        sizes[variant] if sizes.ndim == 1 else sizes[variant, :, None],
        parameters,
    )


def _iterations(steps: int, every: int | None, chosen: Any) -> Array:
    steps = checks.integer("steps", steps, minimum=0, maximum=MOST_STEPS)
    if chosen is not None:
        if every is not None:
            raise ValueError("record_every and record_at were both given. Choose one.")
        marks = checks.finite_array("record_at", chosen).ravel()
        if (marks % 1).any() or (marks < 0).any() or (marks > steps).any():
            raise ValueError(f"record_at must hold whole numbers from 0 to steps = {steps}, but is {marks}.")
        return np.union1d(marks.astype(np.int64), [0, steps])
    return np.append(np.arange(0, steps, spacing(steps, every)), steps)


def _dtype(dtype: Any, platform: str) -> np.dtype:
    offered = ["float32"] if platform.lower() in ("tpu", "metal") else ["float64", "float32"]
    found = np.dtype(offered[0] if dtype is None else dtype)
    if found.name not in offered:
        raise ValueError(f"dtype must be {' or '.join(offered)} on this {platform}, but is {found.name}.")
    return found


def _require_room(job: Job) -> None:
    records, total = len(job.iterations) * size_of(job.record), job.runs * len(job.variants)
    final = job.problem.n * job.problem.p * job.dtype.itemsize
    checks.fits_in_memory(
        f"The results of {total:,} runs",
        total * (1 + job.keep_runs * records + job.keep_x * final) + 8 * len(job.variants) * records,
        "Lower runs, raise record_every, or pass keep_x=False and keep_runs=False.",
    )
    checks.fits_in_memory(
        f"One run of {job.variants[0].name}",
        job.workload(1).bytes_per_run,
        "Lower the number of agents, of coordinates or batch_size.",
    )


def _warn_of_rounding(job: Job, network: Network) -> None:
    """Each step rounds x by eps |x| and pulls it back by a mu n pi_r'pi_c of its error. Compare the two."""
    sizes = [method.step_size for method in job.variants if not callable(method.step_size)]
    if sizes and (curvature := Objective(job.problem).curvature):
        pull = curvature * network.n * min(network.pi_r @ (size * network.pi_c) for size in sizes)
        if (error := np.finfo(job.dtype).eps / pull) > 0.01:
            remedy = "Use dtype='float64' or a larger step." if job.dtype == np.float32 else "Use a larger step."
            checks.warn(
                f"This step size is so small that rounding in {job.dtype} can decide the answer: it may move "
                f"the steady state by {error:.2g} times |x|. {remedy}"
            )
