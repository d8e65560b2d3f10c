"""One rule for choosing any method's step size."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sabjax import checks
from sabjax.checks import Array
from sabjax.contract.algorithm import Algorithm, StepSize
from sabjax.links import Links
from sabjax.networks.network import Network
from sabjax.problems.problem import Problem
from sabjax.results.result import Result
from sabjax.runtime.execution import execute
from sabjax.runtime.job import Job, prepare
from sabjax.runtime.simulate import variants_of
from sabjax.studies.budget import Budget
from sabjax.studies.comparison import default_metric

_RECORDS, _SCORED = 40, 0.25  # the records over the whole budget, and the share at its end that is scored
_REBOUND = 0.05  # the share of its whole gain that a steady metric may give back

# Every sweep of the search has eight step sizes, so that all share one compilation.
_COARSE = 4.0 ** np.arange(-5, 3)
_AROUND = np.array([-4, -3, -2, -1, 1, 2, 3, 4]) / 5
_MOST_SHIFTS = 3
_BRIEF = 5000  # steps, up to which a compilation takes longer than a second pass over them
_LONGER = np.array([2, 8])  # multiples of the steps that the budget buys the first candidates on average

Metric = str | Callable[..., Any]
Scores = dict[float, float]


def tune(
    problem: Problem,
    network: Network | Links,
    method: Callable[[StepSize], Algorithm],
    step_sizes: Iterable[float] | None = None,
    *,
    steps: int | None = None,
    epochs: float | None = None,
    bits_sent: float | None = None,
    runs: int = 4,
    seed: int = 1,
    metric: Metric | None = None,
    steady: Metric | None = None,
    engine: str = "auto",
    progress: bool | None = None,
    **options: Any,
) -> Algorithm:
    r"""The method at the step size with the best mean `metric` over the last quarter of the budget.

    An average over runs and records does not reward a lucky last iterate. Step sizes at which a run diverges
    are out. The default seed is not that of `simulate`, so a method is not judged on the samples that chose it.

    Args:
        problem: The agents' costs.
        network: The network or the links that the method runs on.
        method: Maps a step size to an `Algorithm`, as `sab` does.
        step_sizes: The only candidates. By default there is a search: over :math:`4^j / l` for
            :math:`j = -5, \dots, 2`, further out if an end is best, and then twice more around the best, to within
            6%. A best step size at the end of all that were tried gets a warning.
        steps: The budget, in iterations. Give one of the three budgets.
        epochs: The budget in passes over the data.
        bits_sent: The budget in bits. If only the runs can tell what a method spends, each step size is scored
            where its own runs use up the budget.
        runs: The number of runs at each step size.
        seed: Of the runs' random numbers.
        metric: A name or a function, as in `simulate`, and by default that of `compare`. Lower is better, unless
            its name ends in "accuracy".
        steady: A metric that must improve without overshooting. A step size is out if the mean of this metric
            ever gives back more than 5% of all that it gains.
        engine: "auto", "tuned" or "plain", as in `simulate`.
        progress: Whether to show a bar, as in `simulate`.
        **options: The other arguments of `simulate`, such as `x0`.

    Returns:
        The `Algorithm` at the best step size, which is its `.step_size`.

    Example:
        >>> import sabjax
        >>> network, problem = sabjax.Network([[1.0]], [[1.0]]), sabjax.Quadratic([[4.0]], [[1.0]])
        >>> tune(problem, network, sabjax.sab, steps=3).step_size
        0.25
    """
    budget, metric = Budget.one_of(steps=steps, epochs=epochs, bits_sent=bits_sent), metric or default_metric(problem)
    options |= {"runs": runs, "seed": seed, "engine": engine}
    trials = _Trials(problem, network, method, budget, metric, steady, progress, options)
    if step_sizes is None:
        scores = _search(trials, _coarse_grid(problem))
    else:
        scores = trials([checks.number("step_sizes", a, positive=True) for a in step_sizes])
    best = method(a := _best(scores))
    if np.isinf(scores[a]):
        fault = "diverged" if steady is None else "diverged, or fell back in the steady metric,"
        remedy = "Give lower step_sizes." if steady is None else "If noise is the cause, raise runs or drop steady."
        raise ValueError(f"{best.name} {fault} at every step size from {a:.3g} up. {remedy}")
    if len(scores) > 1 and a in (min(scores), max(scores)):
        remedy = "Give step_sizes beyond it." if step_sizes is None else "Widen step_sizes."
        checks.warn(f"The best step size of {best.name}, {a:.3g}, is at the end of the grid. {remedy}")
    return best


def first_job(
    problem: Problem, network: Network | Links, method: Callable[[StepSize], Algorithm], **options: Any
) -> Job:
    """The job with which `tune` begins its search on a short budget, but with no steps."""
    sweep = _sweep(problem, network, method, _coarse_grid(problem), metrics=default_metric(problem), **options)
    return _in_parts(sweep)[0]


def _coarse_grid(problem: Problem) -> Array:
    return _COARSE / (problem.smoothness or 1.0)


def _sweep(
    problem: Problem,
    network: Network | Links,
    method: Callable[[StepSize], Algorithm],
    step_sizes: Iterable[float],
    **options: Any,
) -> Job:
    plan: dict[str, Any] = options | {"steps": 0, "keep_x": False, "keep_runs": False}
    with warnings.catch_warnings():  # a candidate that rounding swamps simply loses
        warnings.filterwarnings("ignore", "This step size is so small")
        return prepare(problem, network, variants_of(method, map(float, step_sizes)), **plan)


@dataclass
class _Trials:
    """Scores step sizes by one sweep. Lower is better, and infinity is out."""

    problem: Problem
    network: Network | Links
    method: Callable[[StepSize], Algorithm]
    budget: Budget
    metric: Metric
    steady: Metric | None
    progress: bool | None
    options: dict[str, Any]
    steps: int | None = None  # that the budget buys, once that is known

    def __call__(self, step_sizes: Iterable[float]) -> Scores:
        sizes = list(map(float, step_sizes))
        wanted = {self._name(metric): metric for metric in (self.metric, self.steady) if metric}
        metrics = [{name: metric} if callable(metric) else metric for name, metric in wanted.items()]
        job = _sweep(self.problem, self.network, self.method, sizes, **self.options | {"metrics": metrics})
        if self.steps is None:
            self.steps = self.budget.steps(job)
        if self.budget.unit == "steps" or job.costs(np.zeros(1, int)) is not None:
            records = np.linspace(0, self.steps, _RECORDS + 1).astype(int)
            scored = records[-1 - int(_SCORED * _RECORDS) :]
            results = self._executed(job.lasting(self.steps, record_at=records if self.steady else scored))
            return {a: self._score(r, scored[0], self.steps) for a, r in zip(sizes, results, strict=True)}
        return dict(zip(sizes, self._at_own_pace(job, max(self.steps, 1)), strict=True))

    def _executed(self, job: Job) -> list[Result]:
        return [result for part in _in_parts(job) for result in execute(part, self.progress)]

    def _at_own_pace(self, job: Job, steps: int) -> list[float]:
        """Scores where the cost depends on the step size. The runs grow until all have spent the budget, or nearly."""
        for horizon in _LONGER * steps:
            results = execute(job.lasting(int(horizon), record_every=max(1, int(horizon) // 400)), self.progress)
            ends = [self.budget.last_within(getattr(result, self.budget.unit)) for result in results]
            if all(end is not None or result.diverged.any() for result, end in zip(results, ends, strict=True)):
                break
        lasts = [result.iterations[-1 if end is None else end] for result, end in zip(results, ends, strict=True)]
        return [self._score(result, (1 - _SCORED) * last, last) for result, last in zip(results, lasts, strict=True)]

    def _score(self, result: Result, first: float, last: float) -> float:
        """The mean over the records from iteration `first` to `last`."""
        if result.diverged.any():
            return np.inf
        if self.steady:
            curve = self._as_loss(result, self.steady)[result.iterations <= last]
            if (curve - np.minimum.accumulate(curve)).max() > _REBOUND * (curve[0] - curve.min()):
                return np.inf
        score = self._as_loss(result, self.metric)[(result.iterations >= first) & (result.iterations <= last)].mean()
        return float(score) if np.isfinite(score) else np.inf

    def _name(self, metric: Metric) -> str:
        role = "scored" if metric is self.metric else "steady"
        return metric if isinstance(metric, str) else f"{role} {getattr(metric, '__name__', '')}"

    def _as_loss(self, result: Result, metric: Metric) -> Array:
        return -result.mean(name) if (name := self._name(metric)).endswith("accuracy") else result.mean(name)


def _in_parts(job: Job) -> list[Job]:
    """Half a sweep has as many runs as `compare` takes by default, so that both use one compiled program."""
    if len(job.variants) != len(_COARSE) or not job.is_random or job.iterations[-1] > _BRIEF:
        return [job]
    half = len(_COARSE) // 2
    return [replace(job, variants=part) for part in (job.variants[:half], job.variants[half:])]


def _search(sweep: Callable[[Array], Scores], coarse: Array) -> Scores:
    """The scores of a coarse grid, moved until its best is inside, and of two finer ones around the best."""
    scores, shift = sweep(coarse), 4.0 ** len(_COARSE)
    for _ in range(_MOST_SHIFTS):
        if _best(scores) == min(scores):
            scores |= sweep(min(scores) / shift * _COARSE / _COARSE[0])
        elif _best(scores) == max(scores):
            scores |= sweep(max(scores) * shift * _COARSE / _COARSE[-1])
    if min(scores) < _best(scores) < max(scores):
        for reach in (4.0, 4.0 ** (1 / 5)):
            scores |= sweep(_best(scores) * reach**_AROUND)
    return scores


def _best(scores: Scores) -> float:
    """The middle one of the step sizes that tie for the lowest score, or the smallest if all are out."""
    least = min(scores.values())
    tied = sorted(a for a, score in scores.items() if score == least)
    return tied[0 if np.isinf(least) else (len(tied) - 1) // 2]
