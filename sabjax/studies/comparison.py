"""Several methods on the same samples."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sabjax import checks
from sabjax.checks import PathLike
from sabjax.contract.algorithm import Algorithm
from sabjax.kernel.metrics import Metrics
from sabjax.links import Links
from sabjax.networks.network import Network
from sabjax.problems.objective import Objective
from sabjax.problems.problem import Problem, require_problem
from sabjax.results.result import COMPONENTS, Result
from sabjax.results.table import Table
from sabjax.runtime.engines import compile_ahead
from sabjax.runtime.execution import execute, warned
from sabjax.runtime.job import prepare
from sabjax.studies.budget import Budget
from sabjax.studies.method_theory import MethodTheory, theory_of
from sabjax.studies.outcome import Ends, ends_of

_STILL = 0.01  # the share of its start by which a metric must change to have moved

Entry = Algorithm | tuple[Algorithm, Network | Links]


class Comparison(Mapping[str, Result]):
    """What `compare` returns: a mapping from each method's label to its `Result`. It prints as its summary.

    Args:
        results: The results, each under its own label.
        theory: What the theory says of each label.
        ends: For each label, the first and the last mean of scores that its result has not recorded.

    Attributes:
        theory: Empty unless `compare` was given `theory=True`. Then each label has `.exact`, the true means of the
            residual and of the components of :math:`t_k` at the records; `.step_sizes`, the largest "stable" and
            "certified" ones or NaN; and `.notes`, which say why something is missing.

    Example:
        >>> import sabjax
        >>> network, problem = sabjax.Network([[1.0]], [[1.0]]), sabjax.Quadratic([[1.0]], [[2.0]])
        >>> results = compare(problem, network, [sabjax.sab(0.5)], steps=1)
        >>> list(results), results.summary()["residual_start"], results.summary()["residual"]
        (['S-AB'], array([4.]), array([1.]))
        >>> results.table()["mean"][-2:]
        array([4., 1.])
        >>> from matplotlib.figure import Figure
        >>> ax = results.plot("residual", "iterations", Figure().subplots())
    """

    def __init__(
        self,
        results: Iterable[Result],
        theory: Mapping[str, MethodTheory] | None = None,
        ends: Mapping[str, Ends] | None = None,
    ) -> None:
        self._results, self.theory = {result.label: result for result in results}, dict(theory or {})
        self._ends = dict(ends or {})

    def __getitem__(self, label: str) -> Result:
        return self._results[label]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def table(self) -> Table:
        """The rows of every result's table, and with the theory the exact value beside each mean.

        Returns:
            A `Table` with a row for each method, metric and record.
        """
        return Table(row | self._exact(row) for result in self.values() for row in result.table().rows)

    def summary(self) -> Table:
        """What each method spent, where it started and where it ended.

        Returns:
            A `Table` with a row for each method. A metric such as "residual" has its final mean under that name,
            its standard error under "residual_stderr", and its first mean under "residual_start". "moved" says
            whether any metric but an accuracy changed by 1% of its start.
        """
        return Table(map(self._summary_row, self))

    def plot(self, metric: str | None = None, against: str = "epochs", ax: Any = None, **options: Any) -> Any:
        """Draw each method's mean of a metric, with its exact curve where that is known.

        Args:
            metric: A recorded metric. By default it is the first of the summary.
            against: The horizontal axis, as in `plots.methods`.
            ax: The Matplotlib Axes to draw on. By default there is a new figure.
            **options: The other arguments of `plots.methods`.

        Returns:
            The Axes.
        """
        from sabjax import plots

        metric = metric or _headline(next(iter(self.values())))[0]
        exact = {label: known.exact[metric] for label, known in self.theory.items() if metric in known.exact}
        return plots.methods(self, metric, against, ax, exact=exact, **options)

    def __repr__(self) -> str:
        """The summary, with the starts that all methods share in a sentence above it."""
        summary = self.summary()
        labels: dict[str, list[str]] = {}
        shared = {
            f"{name}_start": f"{name} {summary.rows[0][f'{name}_start']:.4g}"
            for name in summary
            if len({f"{value:.4g}" for value in summary.get(f"{name}_start", ())}) == 1
        }
        table = Table({k: v for k, v in row.items() if k not in (*shared, "moved")} for row in summary.rows)
        for label, row in zip(self, summary.rows, strict=True):
            still = "Nothing has moved: no error or cost has changed by 1%. Raise the step size or the budget."
            for note in [still] * (not row["moved"]) + self.theory.get(label, MethodTheory()).notes:
                labels.setdefault(note, []).append(label)
        start = [f"The runs start at {', '.join(shared.values())}."] * bool(shared)
        return "\n".join([*start, repr(table), *(f"{', '.join(names)}: {note}" for note, names in labels.items())])

    def _summary_row(self, label: str) -> dict[str, Any]:
        result, known = self[label], self.theory.get(label, MethodTheory())
        size = result.settings["step_size"]
        row = {"method": label, "step_size": size if np.ndim(size) == 0 else "per agent"}
        row |= {f"{name}_step": limit for name, limit in known.step_sizes.items()}
        row |= {"steps": result.iterations[-1]}
        row |= {cost: getattr(result, cost)[-1] for cost in ("epochs", "numbers_sent", "bits_sent")}
        ends = {name: tuple(result.mean(name)[[0, -1]]) for name in _headline(result)} | self._ends.get(label, {})
        for name, (first, last) in ends.items():
            row |= {f"{name}_start": first, name: last}
            if name in result.metrics:
                row[f"{name}_stderr"] = result.stderr(name)[-1]
            if any(name in other.exact for other in self.theory.values()):
                row[f"{name}_exact"] = known.exact.get(name, [np.nan])[-1]
        # From x = 0, where all scores tie, the tiniest step changes an accuracy.
        telling = [pair for name, pair in ends.items() if not name.endswith("accuracy")] or [*ends.values()]
        still = np.any(telling) and all(abs(float(b) - float(a)) <= _STILL * abs(a) for a, b in telling)
        return row | {"diverged": result.diverged.sum(), "moved": not still}

    def _exact(self, row: dict[str, Any]) -> dict[str, float]:
        if not self.theory:
            return {}
        curve, k = self.theory[row["method"]].exact.get(row["metric"]), self[row["method"]].iterations
        return {"exact": np.nan if curve is None else curve[np.searchsorted(k, row["iteration"])]}


def compare(
    problem: Problem,
    network: Network | Links,
    algorithms: Iterable[Entry] | Mapping[str, Entry],
    *,
    steps: int | None = None,
    epochs: float | None = None,
    bits_sent: float | None = None,
    runs: int = 16,
    records: int = 100,
    metrics: Metrics | None = None,
    theory: bool = False,
    checkpoint: PathLike | None = None,
    engine: str = "auto",
    progress: bool | None = None,
    **options: Any,
) -> Comparison:
    """Run several methods with one seed, so that those with the same estimator draw the same samples.

    Args:
        problem: The agents' costs.
        network: The network or the links that the methods run on.
        algorithms: A list, or a dict by label. An entry `(algorithm, network)` runs on its own weights.
        steps: The budget of every method, in iterations. Give one of the three budgets.
        epochs: The budget in passes over the data.
        bits_sent: The budget in bits. A cost that depends on a method's branches is measured first, by runs of about
            the same length, and a random one is taken at its mean.
        runs: The number of independent runs of each method.
        records: At most this many evenly spaced records after the start, unless `options` place them.
        metrics: What to record, as in `simulate`. By default it is "residual", or "cost" where :math:`x^*` is not
            known, and the summary adds the cost and the accuracies at the start and at the end.
        theory: Whether to add each method's exact curves, on a `Quadratic` or a `Ridge`, and its stable and
            certified step sizes.
        checkpoint: A folder, which gets a checkpoint for each method.
        engine: "auto", "tuned" or "plain", as in `simulate`.
        progress: Whether to show a bar, as in `simulate`.
        **options: The other arguments of `simulate`, such as `seed` and `x0`.

    Returns:
        A `Comparison`, which maps each label to its `Result`.

    Example:
        >>> import sabjax
        >>> network = sabjax.Network.from_graph(sabjax.graphs.ring(3))
        >>> problem = sabjax.Quadratic(np.ones((3, 1)), [[0.0], [1.0], [5.0]])
        >>> results = compare(problem, network, [sabjax.sab(0.05), sabjax.sgp(0.05)], steps=500)
        >>> [bool(result.mean("residual")[-1] < 1e-9) for result in results.values()]
        [True, False]
    """
    budget, records = Budget.one_of(steps=steps, epochs=epochs, bits_sent=bits_sent), checks.integer("records", records)
    spacing = {name: at for name in ("record_every", "record_at") if (at := options.pop(name, None)) is not None}
    options |= {"steps": 0, "runs": runs, "engine": engine}
    options |= {"metrics": default_metric(problem) if metrics is None else metrics}
    # Every job is prepared before the first one runs, so that the last method's mistake wastes nothing.
    entries = _labelled(algorithms, network)
    jobs = [prepare(problem, links, [method], **options) for method, links in entries]
    for index, job in enumerate(jobs):
        count = budget.steps(job)
        jobs[index] = job.lasting(count, **spacing or {"record_every": max(1, -(-count // records))})
    saved = [None if checkpoint is None else Path(checkpoint) / f"method-{index}.npz" for index in range(len(jobs))]
    if len(jobs) > 1:
        compile_ahead(jobs, lambda: None)
    results = warned([execute(job, progress, path)[0] for job, path in zip(jobs, saved, strict=True)])
    ends = ends_of(problem, results, [job.program.x0 for job in jobs]) if metrics is None else {}
    known = {
        method.name: theory_of(problem, links, method, result.iterations, options.get("x0"))
        for (method, links), result in zip(entries, results, strict=True)
        if theory
    }
    return Comparison(results, known, ends)


def default_metric(problem: Problem) -> str:
    """The most telling metric that the problem offers."""
    if not isinstance(problem, Problem):
        require_problem(problem, 0)
    return "residual" if problem.minimizer is not None else "cost" if Objective(problem).metrics else "consensus"


def _headline(result: Result) -> list[str]:
    scalars = [name for name in result.metrics if result.mean(name).ndim == 1]
    return [name for name in scalars if name not in COMPONENTS] or scalars


def _labelled(algorithms: Any, network: Network | Links) -> list[tuple[Algorithm, Network | Links]]:
    """Each method with its network, under a name of its own."""
    named = isinstance(algorithms, Mapping)
    entries = [algorithms] if isinstance(algorithms, Algorithm) else list(algorithms.values() if named else algorithms)
    pairs = [entry if isinstance(entry, tuple) else (entry, network) for entry in entries]
    if not pairs or not all(len(pair) == 2 and isinstance(pair[0], Algorithm) for pair in pairs):
        raise TypeError("algorithms must list methods with their step sizes, such as [sabjax.sab(0.01)].")
    names = list(map(str, algorithms)) if named else [method.name for method, _ in pairs]
    labels = [
        f"{name} ({names[: i + 1].count(name)})" if names.count(name) > 1 else name for i, name in enumerate(names)
    ]
    return [(replace(method, name=label), links) for label, (method, links) in zip(labels, pairs, strict=True)]
