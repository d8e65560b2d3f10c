"""Nothing is cast, wrapped or dropped in silence."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from cases import NUMBERS, RING, final, squared, three_centers
from numpy.testing import assert_allclose

import sabjax
from sabjax import Loss, Oracle
from sabjax.runtime.job import prepare


@pytest.mark.parametrize("zero", [0, False, np.float16(0)])
def test_a_state_widens_to_what_the_step_puts_there(zero):
    def step(state, it):
        v = 0.5 * state["v"] + it.gradient(state["x"])
        return {"x": state["x"] - it.step_size * v, "v": v}

    x = v = 0
    for _ in range(10):
        v = 0.5 * v + x - 3
        x -= 0.1 * v
    method = sabjax.Algorithm("heavy", lambda x, it: {"x": x, "v": jnp.full(x.shape, zero)}, step, 0.1, weights="none")
    assert_allclose([final(three_centers(), method, steps=10).item(), round(x, 4)], [x, 2.8005])


def with_factor(factor):
    def step(state, it):
        return {"x": it.A(state["x"]) * factor(it.k, state["count"]), "count": state["count"] + 1}

    return sabjax.Algorithm("mine", lambda x, it: {"x": x, "count": 0}, step, 0.1)


@pytest.mark.parametrize(
    ("method", "dtype"),
    [
        (with_factor(lambda k, count: 1 / (1 + k * k)), "float32"),
        (with_factor(lambda k, count: 1 / (1 + count**2)), "float32"),
        (with_factor(lambda k, count: 1 / 2**k), "float64"),
        (with_factor(lambda k, count: k.astype(jnp.int16)), "float64"),
        (sabjax.sab(lambda k: 1 / (1 + k * k)), "float32"),
    ],
)
def test_an_iteration_count_that_would_overflow_is_refused(method, dtype):
    with pytest.raises(ValueError, match=r"overflows its \d+ bits"):
        final(three_centers(), method, steps=50_000, dtype=dtype)


def test_an_overflow_that_is_never_used_is_no_fault():
    method = with_factor(lambda k, count: jnp.where(k < 3, 2**k, 1))
    assert_allclose(final(three_centers(), method, steps=100, x0=[1.0], dtype="float32"), 8, rtol=1e-5)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_integers_within_jax_random_are_no_fault(dtype):
    def draws(key, most):
        some = jax.random.randint(key, (), 0, 20_000) + jax.random.randint(key, (), 0, most + 1)
        return some + jax.random.choice(key, 5) + jax.random.permutation(jax.random.fold_in(key, most), 4)[0]

    def step(state, it):
        return {"x": state["x"] + draws(it.key, it.k)}

    problem = Oracle(lambda x, key, agent: x - draws(key, agent), 0.0, 3)
    method = sabjax.Algorithm("mine", lambda x, it: {"x": x}, step, 0.1)
    assert prepare(problem, RING, [method], steps=10**6, dtype=dtype).is_random


def test_a_counter_that_starts_over_is_no_fault():
    def step(state, it):
        return {"x": state["x"] + state["count"] ** 2, "count": (state["count"] + 1) % 3}

    method = sabjax.Algorithm("mine", lambda x, it: {"x": x, "count": 0}, step, 0.1)
    assert final(three_centers(), method, steps=60_000, dtype="float32") == 100_000


@pytest.mark.parametrize(
    ("loss", "numbers", "cause"),
    [
        (lambda x, b: squared(x, b / 1e9), np.array([3 * 10**9]), "dtype='float64'"),
        (lambda x, b: squared(x, b / 1e30), np.array([1e39]), "dtype='float64'"),
        (lambda x, b: squared(x, b * b), np.array([100_000]), "overflows its 32"),
        (lambda x, b: squared(x, b - 128), np.uint8([0, 255]), "overflows its 8"),
        (squared, np.ma.masked_greater([1.0, 999.0], 9), "mask"),
    ],
)
def test_data_that_would_not_arrive_whole_is_refused(loss, numbers, cause):
    with pytest.raises(ValueError, match=cause):
        final(Loss(loss, 0.0, [numbers] * 3), dtype="float32")


def test_masked_and_complex_inputs_are_refused():
    masked = np.ma.masked_greater([1.0, 999.0], 9)
    for make in (lambda: sabjax.Quadratic([[1, 1]], [masked]), lambda: Loss(squared, {"w": masked}, NUMBERS)):
        with pytest.raises(ValueError, match="masked"):
            make()
    with pytest.raises(TypeError, match="complex"):
        final(three_centers(), metrics={"phase": lambda x: jnp.exp(1j * x)})


def test_data_frames_are_joined_by_name():
    first = pd.DataFrame({"age": [40.0], "dose": [1.0]})
    problem = Loss(squared, np.zeros(2), [first, first[["dose", "age"]]])
    assert_allclose(problem.gradient(np.zeros(2)), [-20, -0.5])


@pytest.mark.parametrize("centers", [[2e6, 3e6, 4e6], [-3e9, 0, 3e9]])
def test_large_numbers_are_not_taken_for_divergence(centers):
    problem = Loss(squared, 0.0, np.array(centers)[:, None])
    result = sabjax.simulate(problem, RING, sabjax.ab(0.1), steps=400)
    assert not result.diverged.any()
    assert_allclose(result.x, np.mean(centers), atol=1e-4)
    with pytest.warns(RuntimeWarning, match="diverged"):
        final(problem, sabjax.ab(3.0), steps=40)


def test_a_long_average_in_float32_keeps_its_digits():
    def step(state, it):
        return {"x": jnp.ones_like(state["x"]) * (1000 + (it.k >= 100_000))}

    method = sabjax.averaged(sabjax.Algorithm("jump", lambda x, it: {"x": x}, step, 1.0))
    found = final(three_centers(), method, steps=400_000, x0=[1000.0], dtype="float32")
    assert_allclose(found, 1000 + 300_000 / 400_001, rtol=2e-7)


def test_a_nan_gradient_at_the_start_is_named():
    problem = Loss(lambda x, batch: squared(x, batch) + jnp.linalg.norm(x) ** 2, np.zeros(2), NUMBERS)
    with pytest.raises(ValueError, match="NaN at the start"):
        final(problem)
    assert np.isfinite(final(problem, x0=np.ones(2))).all()


def own_step(step):
    return lambda: final(three_centers(), sabjax.Algorithm("mine", lambda x, it: {"x": x}, step, 0.1))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Loss(lambda x, b: x if x > 0 else -x, 0.0, NUMBERS), "The loss branches"),
        (lambda: Loss(lambda x, b: np.mean(np.exp(x)), 0.0, NUMBERS), "The loss hands NumPy"),
        (lambda: Loss(lambda x, b: b[b > x].mean(), 0.0, NUMBERS), "The loss selects by a mask"),
        (lambda: Loss(lambda x, b: x["weights"], {"w": 0.0}, NUMBERS), "The loss failed: KeyError"),
        (lambda: Oracle(lambda x, key, i: x - float(i), 0.0, 3), "The oracle needs a Python number"),
        (lambda: final(three_centers(), sabjax.sab(lambda k: 0.1 if k < 9 else 0.01)), "schedule .* branches"),
        (lambda: final(three_centers(), metrics={"m": lambda x: np.arange(3)[x.argmax()]}), "metric 'm' hands"),
        (own_step(lambda state, it: {"x": it.A(state["x"][0])}), "step of mine .* a row for each of 3"),
        (own_step(lambda state, it: {"x": it.A(state["x"], round=1)}), "rounds="),
        (own_step(lambda state, it: {"x": it.gradient(state["x"], sample=-1)}), "sample"),
    ],
)
def test_an_error_names_the_function_and_the_line(make, cause):
    with pytest.raises((TypeError, ValueError), match=cause) as caught:
        make()
    assert f'File "{__file__}"' in str(caught.value)
    assert not isinstance(caught.value, jax.errors.JAXTypeError | jax.errors.JAXIndexError)


def test_the_tracking_error_of_a_complex_tracker_has_both_parts():
    def init(x, it):
        return {"x": x, "y": (1 + 2j) * x}

    method = sabjax.Algorithm("mine", init, lambda state, it: {"x": it.A(state["x"]), "y": it.B(state["y"])}, 0.1)
    result = sabjax.simulate(three_centers(), RING, method, steps=1, x0=[[0.0], [1.0], [2.0]])
    assert result.tracking[0, 0] == pytest.approx(3 * 5 * 2)  # n |1 + 2i|^2 times the squared deviations
