"""Time an iteration of every built-in method, with the estimators, the links, the problems and the shapes in turn.

A cell's time is set against the plain engine's, and against a simple count of its work: the numbers in its state, the
numbers that it sends, and twice the numbers of data that its gradients read. Compilation is left out.
"""

import argparse
import sys
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

import sabjax
from sabjax import compress, graphs, links
from sabjax.cli.commands import METHODS
from sabjax.runtime.blocks import Runner
from sabjax.runtime.divergence import Divergence
from sabjax.runtime.engines import machine_for
from sabjax.runtime.job import Job, prepare, size_of
from sabjax.runtime.statistics import Tally

N, ROWS, RUNS = 16, 64, 64
PROBLEMS = ("quadratic", "logistic", "loss", "sparse", "oracle", "softmax", "ridge")
ESTIMATORS = ("minibatch", "saga", "exact", "without_replacement", "minibatch")
LINKS = ("fixed", "failure", "loss", "periodic", "delay", "noise", "sleep", "random", "dropout", "rounding", "liars")
SIZES = (1, 10, 100, 3, 1000, 30)
BATCHES = (1, 8, ROWS, 1, 32)


class Cell(NamedTuple):
    method: str
    estimator: str
    links: str
    problem: str
    p: int
    batch: int
    dtype: str


def cells(count: int) -> Iterator[Cell]:
    """Each factor turns with a period of its own, so that pairs of them meet in many ways."""
    for i in range(count):
        problem, estimator = PROBLEMS[i % 7], ESTIMATORS[i % 5]
        if problem in ("quadratic", "oracle") and estimator != "exact":
            estimator = "minibatch"
        sizes = SIZES[(i + i // 6) % 6], BATCHES[(i + i // 5) % 5], "float32" if i % 3 == 2 else "float64"
        yield Cell(METHODS[i % len(METHODS)], estimator, LINKS[i % 11], problem, *sizes)


def network_of(kind: str) -> Any:
    def balanced(seed: int, n: int = N) -> sabjax.Network:
        return sabjax.Network.from_graph(graphs.nearest_neighbor(n, seed=seed).to_undirected(), "metropolis")

    if kind in ("periodic", "random"):
        return getattr(links, kind)([balanced(0), balanced(1)])
    if kind == "liars":
        return links.byzantine(balanced(0, N + 2), [0, 5], "sign_flip")
    faults = {"failure": {"failure": 0.2, "symmetric": True}, "delay": {"delay": 2}, "noise": {"noise_std": 0.01}}
    faults |= {"rounding": {"resolution": 0.01}}
    return balanced(0) if kind == "fixed" else links.unreliable(balanced(0), **faults.get(kind, {kind: 0.2}))


def problem_of(cell: Cell) -> tuple[Any, int]:
    """The problem, and the numbers of data in an epoch."""
    rng, p = np.random.default_rng(0), cell.p
    if cell.problem in ("quadratic", "oracle"):
        h, c = rng.uniform(1, 2, (2, N, p))

        def exact(x: jax.Array, agent: jax.Array) -> jax.Array:
            return jnp.asarray(h)[agent] * (x - jnp.asarray(c)[agent])

        def oracle(x: jax.Array, key: jax.Array, agent: jax.Array) -> jax.Array:
            return exact(x, agent) + jax.random.normal(key, x.shape, x.dtype)

        own = partial(sabjax.Oracle, oracle, np.zeros(p), N, gradient=exact)
        return sabjax.Quadratic(h, c, 1.0) if cell.problem == "quadratic" else own(), N * p
    classes = 3 if cell.problem == "softmax" else 2
    features = rng.normal(size=(N, ROWS, max(p // (2 * classes - 3) - 1, 1)))
    features *= rng.random(features.shape) < (0.1 if cell.problem == "sparse" else 1)
    labels, numbers = list(rng.integers(classes, size=(N, ROWS))), np.count_nonzero(features) + N * ROWS
    if cell.problem == "loss":

        def loss(w: jax.Array, batch: Any) -> jax.Array:
            return jnp.mean(jax.nn.softplus((1 - 2 * batch[1]) * (batch[0] @ w[:-1] + w[-1]))) + w @ w / 2

        data = list(zip(features, labels, strict=True))
        return sabjax.Loss(loss, np.zeros(features.shape[2] + 1), data, cell.batch), numbers
    kind = {"softmax": sabjax.Softmax, "ridge": sabjax.Ridge}.get(cell.problem, sabjax.Logistic)
    shares = list(map(sparse.csr_array, features)) if cell.problem == "sparse" else list(features)
    return kind(shares, labels, 10.0, cell.batch), numbers * (2 * classes - 3)


def job_of(cell: Cell, engine: str) -> tuple[Job, Cell, int]:
    """On fixed links, if the method refuses the cell's."""
    problem, numbers = problem_of(cell)
    compressors = compress.top_k(-(-problem.p // 5)), compress.random_k(-(-problem.p // 5)), compress.qsgd(16)
    extra = [compressors[(cell.batch + cell.p) % 3]] * (cell.method in ("choco", "compressed_push_pull"))
    problem = sabjax.Composite(problem, sabjax.prox.l1(0.1), minimizer=None) if cell.method == "prox_sab" else problem
    method = getattr(sabjax, cell.method)(1e-4 if cell.dtype == "float64" else 1e-3, *extra, estimator=cell.estimator)
    options = {"steps": 10, "record_every": 10, "runs": RUNS, "dtype": cell.dtype, "engine": engine}
    try:
        return prepare(problem, network_of(cell.links), [method], **options), cell, numbers
    except ValueError:
        return prepare(problem, network_of("fixed"), [method], **options), cell._replace(links="fixed"), numbers


def seconds_per_iteration(job: Job, seconds: float, least: int) -> float:
    """Of one run, from a job of at least `least` steps that is made long enough to take about `seconds`."""
    stretch = least // 4  # the plain engine spends time on a whole stretch, however little of it is used
    machine, steps = machine_for(job.lasting(stretch, stretch), job.tasks, jax.local_devices()), 0
    (divergence := Divergence(job)).require_finite_start()  # or runs that overflow would time its compilation
    while True:
        longer = job.lasting(max(steps, 2), max(steps, 2))
        tally, began = Tally(longer), time.perf_counter()
        Runner(longer, range(job.tasks), machine, None, divergence).run(tally, False)
        if (taken := time.perf_counter() - began) > seconds / 2 and steps:
            return taken / steps / job.tasks
        steps = int(steps * min(max(seconds / taken, 2), 30)) or least


def measure(number: int, cell: Cell, seconds: float, plain: bool) -> dict[str, Any]:
    job, cell, numbers = job_of(cell, "tuned")
    tuned = seconds_per_iteration(job, seconds, 16)
    least = int(np.clip(seconds / 8 / (tuned * job.tasks), 16, 800))
    slower = seconds_per_iteration(job_of(cell, "plain")[0], seconds, least) if plain else np.nan
    costs = job.costs(np.array([10])) or {"epochs": [10.0 * cell.batch / ROWS], "numbers_sent": [0.0]}
    passes = max(costs["epochs"][0] - (cell.estimator == "saga"), 0) / 10
    work = size_of(job.carry.state) / job.dtype.itemsize + costs["numbers_sent"][0] / 10 + 2 * numbers * passes
    found = {"us per iteration": tuned * 1e6, "x plain": slower / tuned, "ns per unit": tuned * 1e9 / work}
    return {"cell": number, **cell._replace(p=job.problem.p)._asdict(), "runs": job.tasks, **found}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "numbers", nargs="*", type=int, metavar="CELL", help="only these cells, which may lie beyond the usual ones"
    )
    parser.add_argument("--no-plain", action="store_true", help="leave out the plain engine")
    parser.add_argument("--quick", action="store_true", help="only show that it runs")
    parser.add_argument("--out", type=Path, default=Path("sabjax-results"))
    args = parser.parse_args()
    rows = []
    for number, cell in enumerate(cells(1 + max(args.numbers, default=0 if args.quick else 2 * len(METHODS) - 1))):
        if number in args.numbers or not args.numbers:
            rows.append(measure(number, cell, 0.02 if args.quick else 0.25, not args.no_plain))
            print(*rows[-1].values(), file=sys.stderr)
    table = sabjax.Table(sorted(rows, key=lambda row: -row["ns per unit"]))
    print(table)
    table.to_csv(args.out / "survey.csv")
