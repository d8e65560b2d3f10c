"""Batches that the tuned engine takes from whole shares, against the plain engine, which fetches their rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import sabjax
from sabjax.kernel.cpu.picking import ByCounts, ByProducts, SagaByCounts, on_shares
from sabjax.kernel.cpu.tuning import tuned
from sabjax.kernel.samples import Several
from sabjax.runtime.job import prepare

RNG = np.random.default_rng(0)
FEATURES = [RNG.normal(size=(size, 9)) * (RNG.random((size, 9)) < 0.5) for size in (9, 14, 11)]
LABELS = [np.arange(len(rows)) % 3 for rows in FEATURES]
NETWORK = sabjax.Network.from_graph(sabjax.graphs.ring(3))


def problem(kind, batch):
    if kind == "loss":
        data = list(zip(FEATURES, LABELS, strict=True))
        return sabjax.Loss(lambda w, rows: jnp.mean(jax.nn.softplus(rows[0] @ w - rows[1])), np.zeros(9), data, batch)
    return sabjax.Softmax(list(map(sparse.csr_array, FEATURES)) if kind == "sparse" else FEATURES, LABELS, 1.0, batch)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("kind", "estimator", "batch", "way"),
    [
        ("sparse", "saga", 5, SagaByCounts),
        ("sparse", "minibatch", 12, ByCounts),  # with rows that are drawn twice
        ("loss", "saga", 4, SagaByCounts),
        ("loss", "saga", 2, type(None)),  # the table's rows are scattered along the lanes
        ("dense", "without_replacement", 9, ByProducts),
    ],
)
def test_the_engines_agree(kind, estimator, batch, way):
    job = problem(kind, batch), NETWORK, sabjax.sab(0.02, estimator=estimator)
    assert type(on_shares(prepare(*job[:2], [job[2]], steps=12, runs=16).program.estimator)) is way
    fast, plain = (sabjax.simulate(*job, steps=12, runs=16, engine=engine) for engine in ("tuned", "plain"))
    assert_allclose(fast.x, plain.x, rtol=1e-10, atol=1e-12)
    assert (fast.epochs == plain.epochs).all() and plain.x.std(axis=0).max() > 1e-6


@pytest.mark.parametrize(
    ("kind", "estimator", "batch"),
    [
        ("dense", "without_replacement", 5),
        pytest.param("sparse", "minibatch", 2, marks=pytest.mark.thorough),
        pytest.param("loss", "saga", 4, marks=pytest.mark.thorough),
    ],
)
def test_only_the_tuned_engine_draws_the_samples_of_local_steps_ahead(kind, estimator, batch):
    network = sabjax.Network.from_graph(sabjax.graphs.complete(3))
    job = problem(kind, batch), network, sabjax.led(0.02, local_steps=3, estimator=estimator)
    program = prepare(*job[:2], [job[2]], steps=5, runs=16).program
    assert not isinstance(program.estimator, Several) and tuned(program, 16)[0].estimator.count == 3
    fast, plain = (sabjax.simulate(*job, steps=5, runs=16, engine=engine) for engine in ("tuned", "plain"))
    assert_allclose(fast.x, plain.x, rtol=1e-10, atol=1e-12)
