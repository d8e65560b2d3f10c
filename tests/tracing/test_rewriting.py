"""The interpreters give what JAX itself gives."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

from sabjax.kernel.cpu.convolution import Convolutions
from sabjax.kernel.cpu.picking import on_rows
from sabjax.kernel.cpu.rewriting import for_cpu
from sabjax.tracing import fingerprint, precision, trace
from sabjax.tracing.lanes import lanes_last

M, ROWS = np.random.default_rng(0).normal(size=(4, 4)), np.array([2, 0, 2])

FUNCTIONS = {
    "entrywise": lambda x: [jnp.where(x[0, 0] > 0, x, M[:, :3]), x / x[:, :1], jnp.clip(x, -1, x[1, 1]), M],
    "shapes": lambda x: [x.T.reshape(2, 6)[::-1, 1::2], jnp.pad(x, 1), jnp.stack([x, M[:, 1:]], 1), *jnp.split(x, 2)],
    "reductions": lambda x: [x.sum(0), x.argmax(1), jnp.cumsum(x, 1), jnp.sort(x, 0), *lax.top_k(x, 2), x.argsort(1)],
    "products": lambda x: [M @ x, x.T @ M, x @ x.T, x[0] @ x[1], jnp.einsum("ij,ik->ijk", x, x), jnp.vdot(x, x)],
    "batched products": lambda x: [jnp.einsum("bij,cjb->cib", x[:, :, None] * x[:, None], jnp.stack([x.T, x.T**2]))],
    "indexing": lambda x: [x[ROWS], x[:, ROWS], x[x.argmax(0)], jnp.asarray(M)[x.argmax(0)], x.at[ROWS].add(x[:3])],
    "own rows of a table": lambda x: [
        jnp.asarray(M)[:, x.argsort(0)],
        jnp.asarray(M)[x.argmax(0), x.argmin(0)],
        jnp.asarray(M[:, :, None] * M)[:, x.argsort(0)[:2], 1:3],
        jnp.take_along_axis(M, x.argsort(1), axis=1),
        jnp.asarray(M).at[2 * x.argsort(1) - 1].get(mode="fill", fill_value=9.0),
        jax.vmap(lambda row, j: lax.dynamic_slice(row, [j], [2]))(M, x.argmax(1)),
    ],
    "slices": lambda x: [x.at[jnp.sum(ROWS) - 3].set(7), x[jnp.sum(ROWS) - 3], x.at[x[0].argmax()].set(x[0])],
    "scan": lambda x: lax.scan(lambda c, row: ((c[0] + 1, c[2], c[2] + row), c[1]), (0, M[0, 1:], M[1, 1:]), x),
    "branches": lambda x: [
        lax.cond(x[0, 0] > 0, jnp.sin, lambda v: M[:, 1:], x),
        lax.switch(ROWS.sum(), [jnp.cos] * 2, x),
    ],
    "while": lambda x: lax.cond(
        x[0, 0] > 0, lambda: lax.while_loop(lambda v: v < 9, lambda v: v + x[0, 0], 0.0), lambda: x[0, 1]
    ),
    "linear algebra": lambda x: jnp.linalg.solve(x.T @ x, x[0]),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_lanes_last_is_vmap_along_the_last_axis(name):
    x, function = np.random.default_rng(1).normal(size=(4, 3, 5)), FUNCTIONS[name]
    if name == "while":  # vmap itself would not end: it runs the loop in the lanes that did not choose it
        x = np.abs(x)
    with precision():
        found, expected = jax.jit(lambda x: (lanes_last(function)(x), jax.vmap(function, -1, -1)(x)))(x)
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert ours.dtype == theirs.dtype
        assert_allclose(ours, theirs, rtol=1e-10, strict=True)


def test_rewritten_keys_draw_the_very_bits_of_jax_random():
    def draws(key):
        first, second = jax.random.split(jax.random.fold_in(key, 7), (2, 3))
        words = [jax.random.bits(key, (2, 3), f"uint{width}") for width in (8, 16, 32, 64)]
        return [*words, jax.random.key_data(second), jax.vmap(jax.random.fold_in)(first, ROWS) == second]

    with precision():
        keys = jax.random.split(jax.random.key(3), 2)
        flat = for_cpu(jax.vmap(draws))
        assert "random_bits" not in str(jax.make_jaxpr(flat)(keys))
        for ours, theirs in zip(*jax.jit(lambda keys: (flat(keys), jax.vmap(draws)(keys)))(keys), strict=True):
            assert_array_equal(ours, theirs, strict=True)


@pytest.mark.parametrize("shape", [(32,), (5, 7), (3, 1, 16)])
def test_bits_that_are_hashed_in_whole_vectors_are_those_of_jax_random(shape):
    def draws(keys):
        return [jax.vmap(lambda key, w=width: jax.random.bits(key, shape, f"uint{w}"))(keys) for width in (8, 32, 64)]

    with precision():
        keys = jax.random.split(jax.random.key(3), 3)
        found = jax.jit(lambda one: (for_cpu(draws, one, runs_first=True)(keys), draws(keys)))(1)
    for ours, theirs in zip(*found, strict=True):
        assert_array_equal(ours, theirs, strict=True)


def test_the_inverse_error_function_is_right_to_its_last_digits():
    x = np.r_[np.linspace(-1, 1, 20_001), 1 - np.geomspace(2.0**-53, 1, 2000), 1e-300, 1.5, np.nan]
    with precision():
        assert_allclose(jax.jit(for_cpu(lax.erf_inv))(x), special.erfinv(x), rtol=2e-15)


@pytest.mark.parametrize(("ours", "numpy"), [(jnp.log, np.log), (jnp.log1p, np.log1p)])
def test_the_logarithms_are_right_to_their_last_digits(ours, numpy):
    sizes = np.r_[np.geomspace(1e-300, 1.7e308, 20_001), np.linspace(0, 3, 30_001), np.inf, np.nan]
    near = np.outer(np.geomspace(1e-16, 0.1, 500), [-1, 1]).ravel()
    x = np.r_[sizes, -sizes, *(edge + near for edge in (-1, 1, 2**0.5, 2**0.5 - 1, 0.5**0.5, 0.5**0.5 - 1))]
    with precision(), np.errstate(all="ignore"):
        rewritten = jax.jit(lambda x, one: for_cpu(ours, one)(x))
        assert " log" not in str(jax.make_jaxpr(rewritten)(x, 1))
        assert_allclose(rewritten(x, 1), numpy(x), rtol=8e-16)


def test_whole_logarithms_round_down_as_they_do_in_jax():
    def digits(twos, tens):
        return jnp.floor(jnp.log2(twos)), [jnp.floor(jnp.log10(ten)) for ten in tens]

    with precision():
        powers = 2.0 ** np.arange(-1000, 1000), 10.0 ** np.arange(10)
        for ours, theirs in zip(jax.jit(for_cpu(digits))(*powers), jax.jit(digits)(*powers), strict=True):
            assert_array_equal(ours, theirs)
        assert_array_equal(jax.jit(for_cpu(jnp.log))(powers[0]), list(map(math.log, powers[0])))


def test_a_rewritten_product_is_the_product():
    def layer(a, b):
        return lax.dot_general(a, b, (((1,), (1,)), ((0,), (0,))))

    a, b = np.arange(24.0).reshape(2, 3, 4), np.arange(30.0).reshape(2, 3, 5)
    assert str(jax.make_jaxpr(for_cpu(layer, runs_first=True))(a, b)) != str(jax.make_jaxpr(layer)(a, b))
    assert_array_equal(jax.jit(lambda one: for_cpu(layer, one, True)(a, b))(1), a.mT @ b)


@pytest.mark.parametrize("length", [63, 64, 113, 785])
def test_inner_products_of_long_rows_are_exact_on_whole_numbers(length):
    forms = ("p,p->", "np,np->n", "nbp,np->nb", "np,nbp->nb", "np,p->n", "np,mp->nm", "pn,pn->n", "nmp,mnp->nm")
    rng, sizes = np.random.default_rng(length), {"p": length, "n": 3, "m": 3, "b": 1}
    pairs = [
        [rng.integers(-9, 9, [sizes[axis] for axis in part]) * 1.0 for part in f.split("->")[0].split(",")]
        for f in forms
    ]

    def products(pairs):
        return [jnp.einsum(form, *pair) for form, pair in zip(forms, pairs, strict=True)]

    rewritten = jax.jit(lambda one: for_cpu(products, one, runs_first=True)(pairs))
    assert str(jax.make_jaxpr(rewritten)(1)).count("dot_general") == (8 if length < 64 else 4)
    for form, pair, found in zip(forms, pairs, rewritten(1), strict=True):
        assert_array_equal(found, np.einsum(form, *pair))


@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(seed, marks=pytest.mark.thorough) for seed in range(4, 16))]
)
def test_a_convolution_by_slices_is_the_convolution_and_so_are_its_gradients(seed):
    rng = np.random.default_rng(seed)
    axes = 1 + seed % 2
    sizes, window = rng.integers(5, 10, axes), rng.integers(1, 4, axes)
    strides, dilations, gaps = (tuple(rng.integers(1, top, axes).tolist()) for top in (4, 3, 2 + seed % 3 // 2))
    layout = [("NWC", "WIO", "NWC"), ("NCHW", "OIHW", "CNWH")][axes - 1]
    x, kernel = rng.normal(size=(2, *sizes, 3)), rng.normal(size=(*window, 3, 4))
    x, kernel = (x, kernel) if axes == 1 else (x.transpose(0, 3, 1, 2), kernel.transpose(3, 2, 0, 1))
    padding = rng.integers(0, 3, (axes, 2)).tolist()

    def layer(x, kernel):
        out, back = jax.vjp(
            lambda *a: lax.conv_general_dilated(*a, strides, padding, gaps, dilations, layout), x, kernel
        )
        return [out, *back(jnp.sin(out))]

    def sliced(*values):
        return Convolutions()(jax.make_jaxpr(layer)(*values), values)[0]

    with precision():
        assert "conv_general" not in str(jax.make_jaxpr(sliced)(x, kernel))
        for ours, theirs in zip(*jax.jit(lambda *a: (sliced(*a), layer(*a)))(x, kernel), strict=True):
            assert_allclose(ours, theirs, atol=1e-11, strict=True)


@pytest.mark.parametrize(("dtype", "p"), [("float64", 9), pytest.param("float32", 200, marks=pytest.mark.thorough)])
def test_top_k_by_bisection_breaks_ties_as_jax_does(dtype, p):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(6, p, 8))
    x[1], x[2], x[3] = np.round(x[1]), 1 + np.round(3 * x[2]) * 2e-16, 1 + np.round(3 * x[3]) * 1e-9
    x[4], x[5, :, :4] = rng.choice([np.nan, np.inf, -np.inf, 0.0, -0.0, 1.0], x[4].shape), 0

    def uses(v):
        top, places = lax.top_k(v, 4)
        zeros, others = jnp.zeros_like(v), lax.top_k(-v, 4)[1]
        masks = [
            zeros.at[places].set(new) for new in (7.0, top, jnp.cos(v)[places], v[others], jnp.arange(4.0, dtype=dtype))
        ]
        return [top, places, top[-1], *masks, zeros.at[places - 1].set(1.0), *lax.top_k(v, p)]

    def kept(v):
        return jnp.zeros_like(v).at[lax.top_k(v, 4)[1]].set(1.0)

    with precision():
        x, each = x.astype(dtype), jax.vmap(uses)
        assert " sort(" not in jax.jit(for_cpu(jax.vmap(kept))).lower(x[..., 0]).compile().as_text()
        for ours, theirs in zip(
            *jax.jit(lambda x: (lanes_last(for_cpu(each))(x), jax.vmap(each, -1, -1)(x)))(x), strict=True
        ):
            assert_array_equal(ours, theirs, strict=True)


def test_products_with_a_whole_share_are_those_with_its_picked_rows():
    def function(batch):
        rows, labels = batch
        scores = jax.jit(jnp.matmul)(rows, M[:, :2]) + (M[:2] @ rows.T).T
        return labels @ rows + jnp.einsum("bk,bp->kp", scores, rows) + rows.max() + (rows.T @ scores).T

    with precision():
        assert_allclose(
            jax.jit(lambda: on_rows(function, (jnp.array(M), jnp.array(M[0])), ROWS))(), function((M[ROWS], M[0, ROWS]))
        )


def test_a_trace_has_the_same_key_each_time_unless_it_calls_back():
    def varied(x):
        key = jax.random.PRNGKey(0)
        return jax.random.gamma(key, x) + jax.nn.relu(jnp.linalg.solve(x, x)).at[ROWS].max(jnp.median(x))

    def keys(function):
        return {trace("It", function, M).code.key for _ in range(2)}

    assert len(keys(varied)) == 1
    assert len(keys(lambda x: jax.pure_callback(np.sin, x, x))) == 2


def test_a_fingerprint_tells_apart_what_differs_and_ignores_nesting():
    def of(function):
        with precision():
            return fingerprint(trace("It", function, M))

    different = [
        *(lambda x, axis=axis: x.sum(axis) for axis in (0, 1)),
        *(lambda x, power=power: x**power for power in (2, 3, 2.5)),
        *(lambda x, start=start: x[start : start + 2] for start in (0, 1)),
        *(lambda x, count=count: lax.fori_loop(0, count, lambda i, v: v * v, x) for count in (2, 3)),
        *(lambda x, dtype=dtype: x.astype(dtype) for dtype in (int, np.float16, np.float32)),
        *(lambda x, table=table: x * table for table in (M, M.T, M[0], M[0, :, None], 1.0, 1 + 1e-15)),
        *(lambda x, kind=kind: jax.random.normal(jax.random.key(kind), x.shape) for kind in (0, 1)),
        *(lambda x, mode=mode: x.at[ROWS + 2].get(mode=mode) for mode in ("clip", "fill")),
        lambda x: x - x.T,
        lambda x: x.T - x,
    ]
    assert len(set(map(of, different))) == len(different)
    assert of(lambda x: jnp.sin(x) + M) == of(lambda x: jax.jit(lambda v: jax.checkpoint(jnp.sin)(v) + M.copy())(x))
