"""Programs that are compiled on other threads before their jobs run."""

import jax
import numpy as np
import pytest

import sabjax
from sabjax.runtime import engines
from sabjax.runtime.job import prepare
from sabjax.studies.tuning import first_job

NETWORK = sabjax.Network.from_graph(sabjax.graphs.ring(3))
PROBLEM = sabjax.Quadratic(np.ones((3, 7)), np.arange(21.0).reshape(3, 7), noise_std=1.0)


@pytest.mark.checked
@pytest.mark.thorough
def test_tuning_and_comparing_find_the_program_and_its_verdict(monkeypatch):
    assert engines.compile_ahead([first_job(PROBLEM, NETWORK, sabjax.sgp, runs=2)], lambda: "done") == "done"
    monkeypatch.setattr(engines, "_compare", lambda *_: pytest.fail("checked again"))
    best = sabjax.tune(PROBLEM, NETWORK, sabjax.sgp, steps=20, runs=2)
    results = sabjax.compare(PROBLEM, NETWORK, [best], steps=20, runs=8, metrics="residual")
    assert results["SGP"].settings["engine"] == "tuned"


def test_only_checked_jobs_in_float64_without_callbacks_take_part_and_their_failures_wait(monkeypatch):
    def fail(job, tuned):
        seen.append(job.variants[0].name)
        raise RuntimeError

    def talk(x):
        jax.debug.callback(lambda x: None, x)
        return x.sum()

    seen, cases = [], [{}, {"dtype": "float32"}, {"engine": "plain"}, {"metrics": talk}]
    monkeypatch.setattr(engines, "_difference", fail)
    methods = [sabjax.sab(0.1), *[sabjax.sgp(0.1)] * 3]
    jobs = [prepare(PROBLEM, NETWORK, [m], steps=1, **case) for m, case in zip(methods, cases, strict=True)]
    assert engines.compile_ahead(jobs, lambda: 3) == 3 and seen == ["S-AB"]


def test_verify_checks_the_engines_at_its_own_step_size_and_start(monkeypatch):
    seen = set()
    monkeypatch.setattr(
        engines, "_difference", lambda job, _: seen.add((job.variants[0].step_size, job.program.x0.max()))
    )
    sabjax.verify(PROBLEM, NETWORK, 1e-7, steps=5, runs=4, x0=np.full(7, 2.0), certificate=False)
    assert seen == {(1e-7, 2.0)}
