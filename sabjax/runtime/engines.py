"""Which engine runs a job. By default it is the tuned one, once the plain one has borne its program out."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np

from sabjax import checks
from sabjax.checks import Array
from sabjax.kernel.cpu import tuning
from sabjax.kernel.program import Program
from sabjax.problems.objective import as_written
from sabjax.runtime import trial
from sabjax.runtime.devices import Machine, PlainMachine
from sabjax.runtime.job import Job
from sabjax.runtime.layout import choose_layout, cores, local_devices
from sabjax.tracing import precision, remembered, versions
from sabjax.tracing.precisions import cast, narrowed
from sabjax.tracing.structure import ONE_OFF, key_of

T = TypeVar("T")

_SMALL = 2**23  # bytes of a run, up to which its trial takes less time than an optimizing compiler would
_LARGE = 2**27  # from here on, the trial has a single run


class _Inconclusive(Exception):
    """Both engines overflowed, which shows nothing about other numbers."""


def machine_for(job: Job, tasks: int, devices: list[Any]) -> Machine:
    """The job's program on the devices, laid out for this many tasks."""
    with precision(job.dtype):
        if job.engine != "plain":
            tuned = _tuned(job, tasks, devices)
            if job.engine == "tuned" or (difference := _difference(job, tuned)) is None:
                return tuned
            checks.warn(
                f"This job runs on the plain engine, which is slower, because {difference}. Its numbers are right. "
                "Either rounding decided a tie, or sabjax has a fault, which we would like to hear of. "
                "Pass engine='plain' to skip this check and its warning."
            )
        return PlainMachine(job.as_written(), choose_layout(job.workload(tasks), devices[:1], plain=True), devices[:1])


def compile_ahead(jobs: Sequence[Job], meanwhile: Callable[[], T]) -> T:
    """`meanwhile()`, while other threads compile and check the programs that these jobs will ask for.

    Only small jobs on one CPU take part, since much of their time is compilation. A failure is left for the job itself
    to meet. The verdicts are kept, so these must be the real jobs: at a stand-in's step size, a fault could pass.
    """
    devices = local_devices()
    alone = jax.process_count() == len(devices) == 1 and devices[0].platform == "cpu"

    def check(job: Job) -> None:
        with precision(job.dtype):
            _difference(job, _tuned(job, job.tasks, devices))

    pool = ThreadPoolExecutor(cores(), "sabjax-ahead")
    try:
        checks_under_way = [pool.submit(check, job) for job in jobs if alone and _compiles_apart(job)]
        found = meanwhile()
        wait(checks_under_way)
        return found
    finally:
        pool.shutdown(cancel_futures=True)


def _compiles_apart(job: Job) -> bool:
    """Not if that would call the user's Python. Nor in float32, as JAX's threads share their converted arrays."""
    if job.engine != "auto" or job.dtype != np.float64 or as_written(job.problem) is not job.problem:
        return False
    return job.workload(1).bytes_per_run < _SMALL and not key_of(jax.tree.structure(job.program)).startswith(ONE_OFF)


def _tuned(job: Job, tasks: int, devices: list[Any]) -> Machine:
    program, by_products = tuning.tuned(job.program, tasks) if devices[0].platform == "cpu" else (job.program, False)
    work = replace(job, program=program).workload(tasks)
    return Machine(program, choose_layout(replace(work, exact=work.exact or by_products), devices), devices)


def _difference(job: Job, tuned: Machine) -> str | None:
    """The verdict is kept for as long as the compiled program is."""
    try:
        return remembered("verdict", partial(_compare, job, tuned), *tuned.signature)
    except _Inconclusive:
        return None


def _compare(job: Job, tuned: Machine) -> str | None:
    """The two engines take the first and the last run of a block, and compile side by side."""
    size, program = job.workload(1).bytes_per_run, job.as_written()
    runs = np.unique([0, min(tuned.runs, job.tasks) - 1 if size < _LARGE else 0])
    trials = partial(_PlainTrial, job, program, runs, tuned.devices[0])
    hasty = size < _SMALL and not any(eqn.primitive.name == "conv_general_dilated" for eqn in trial.equations(job))
    plain = trials(effort=0 if hasty else 1)
    for x0 in (trial.scattered(job.program.x0), job.program.x0):
        with ThreadPoolExecutor(1, "sabjax-check") as pool:
            expected = pool.submit(plain, x0)
            try:
                found = trial.tried(job, tuned, x0, runs)
            except Exception as error:
                expected.result()  # if the plain engine fails too, the fault is the job's, and its error is the clearer
                if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
                    raise
                return f"the tuned one failed with {type(error).__name__}: {str(error)[:200]}"
        where = trial.parted(job, found, expected.result(), x0)
        if where and hasty:  # code that is not optimized rounds otherwise, which can decide a tie
            where = trial.parted(job, found, trials(effort=1)(x0), x0)
        if where:
            return f"within {trial.STEPS} trial iterations the tuned one parted from it in {where}"
        if np.isfinite(found["carry/state/x"]).all():
            return None
    raise _Inconclusive


class _PlainTrial:
    def __init__(self, job: Job, program: Program, runs: Array, device: Any, effort: int) -> None:
        self._dtype, self._device, self._program, self._runs = job.dtype, device, program, job.inputs(runs)
        options = versions.brief_options(effort) if device.platform == "cpu" else None
        self._run = jax.jit(lambda *arguments: _many_runs(*arguments), compiler_options=options)

    def __call__(self, x0: Array) -> trial.Outcome:
        with precision(self._dtype), jax.default_device(self._device):
            arguments = narrowed((self._program, x0, self._runs), cast)
            return trial.outcome_of(*jax.device_get(self._run(*arguments)))


def _many_runs(program: Program, x0: jax.Array, runs: Any) -> Any:
    from sabjax.kernel.recursion import many_runs  # with it comes chex, which a stored program does not need

    return many_runs(replace(program, x0=x0), runs, trial.STEPS, trial.STEPS)
