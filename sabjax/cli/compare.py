"""`sabjax compare`."""

import argparse
import time
from collections.abc import Callable
from functools import partial
from importlib import import_module
from pathlib import Path

from sabjax.cli import inputs, methods, output
from sabjax.cli.options import given, in_flags
from sabjax.cli.review import Attempt, reviewed
from sabjax.contract.needs import fitted
from sabjax.files.advice import Advised
from sabjax.links import Links
from sabjax.networks.network import Network
from sabjax.problems.problem import Problem
from sabjax.runtime.engines import compile_ahead
from sabjax.runtime.job import prepare
from sabjax.runtime.progress import reporting
from sabjax.studies.comparison import compare
from sabjax.studies.tuning import first_job, tune

_REMEDIES: dict[str, dict[str, object]] = {  # by the words of a method's refusal
    "symmetric=True": {"symmetric": True, "graph_undirected": True, "weights": "metropolis"},
    "metropolis": {"graph_undirected": True, "weights": "metropolis"},
    "two-way": {"graph_undirected": True},
}
_SECONDS_TO_COMPILE, _SECONDS_TO_TUNE, _SECONDS_TO_RUN, _SECONDS_OF_THEORY = 2.0, 10.0, 4.0, 8.0  # for one method


def run(args: argparse.Namespace) -> int:
    network, problem, requests = reviewed(args, _inputs)
    budget, engine = given(args, ("steps", "epochs", "bits_sent")) or {"steps": 500}, given(args, ["engine"])
    options = {"runs": args.runs, "seed": args.seed, "theory": args.theory}
    trials = {"runs": 2, "seed": args.seed + 1, **engine}
    algorithms, tuning = [], _SECONDS_TO_TUNE
    with reporting():
        if untuned := [request for request in requests if request.step_size is None]:
            with output.stage("compiling the methods", _SECONDS_TO_COMPILE * len(untuned)):
                jobs = [first_job(problem, network, request, **trials) for request in untuned]
                compile_ahead(jobs, partial(import_module, "matplotlib.figure"))
        for request in requests:
            if request.step_size is not None:
                algorithms.append(request(request.step_size))
                continue
            start = time.monotonic()
            with output.stage(f"tuning {request.name}{request.suffix}", tuning):
                algorithms.append(tune(problem, network, request, **trials, **budget))
            tuning = time.monotonic() - start  # the best guess for the next method
            output.say(f"{request.name}{request.suffix}: tuned to the step size {algorithms[-1].step_size:.3g}")
        seconds = len(algorithms) * (max(_SECONDS_TO_RUN, tuning / 3) + _SECONDS_OF_THEORY * args.theory)
        with output.stage("running the methods" + " and working out their theory" * args.theory, seconds):
            results = compare(problem, network, algorithms, **options, **budget, **engine)

    against = args.against or ("iterations" if "steps" in budget else next(iter(budget)))
    source = "" if args.data == "quadratic" else f" on {Path(args.data).name}"
    title = f"{problem!r}{source}\n{args.runs:,} runs over {network!r}"
    files: dict[str, Callable[[Path], None]] = {
        "compare.png": output.figure(partial(results.plot, "residual", against), (1, 1), (7.5, 5), title),
        "compare.csv": results.table().to_csv,
    }
    files |= {name: result.save for name, result in zip(_stored(requests), results.values(), strict=True)}
    values = {"methods": results.summary(), "settings": {label: r.settings for label, r in results.items()}}
    if args.theory:
        values["notes"] = {label: known.notes for label, known in results.theory.items()}
    output.finish(args, in_flags(results), values, files)
    return 0


def _inputs(args: argparse.Namespace, attempt: Attempt) -> tuple[Network | Links, Problem, list[methods.Request]]:
    """A method that does not fit is refused before the others are tuned."""
    requests = methods.requests_from(args, attempt)
    attempt(lambda requests: output.require_free(args, ["compare.png", "compare.csv", *_stored(requests)]), requests)
    network, problem = inputs.links_and_problem(args, attempt, "nearest_neighbor")
    attempt(inputs.solve, problem)
    requests = attempt(methods.with_compressors, requests, getattr(problem, "p", 1))
    for request in requests if isinstance(requests, list) else ():
        attempt(_require_fit, request, network, problem if isinstance(problem, Problem) else None)
    return network, problem, requests


def _stored(requests: list[methods.Request]) -> list[str]:
    return [f"{number}-{request.name}.npz" for number, request in enumerate(requests, 1)]


def _require_fit(request: methods.Request, network: Network | Links, problem: Problem | None) -> None:
    """Without the problem, which may have failed, only the weights can be checked."""
    algorithm = request(1.0 if request.step_size is None else request.step_size)
    try:
        fitted(algorithm, network)
        if problem is not None:
            prepare(problem, network, [algorithm], steps=0, runs=1)
    except ValueError as error:
        advice = next((flags for words, flags in _REMEDIES.items() if words in str(error)), {})
        raise ValueError(Advised(str(error), **advice)) from None
