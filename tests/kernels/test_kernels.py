"""The numerical pieces, each against a plain computation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import jaxcure as jc
from jaxcure.kernels import arrange, loop, newton, numerics, resampling
from jaxcure.kernels.links import CLogLog, Logit, Probit
from jaxcure.kernels.numerics import log_add_exp
from jaxcure.kernels.sweep import Sweep
from jaxcure.kernels.transforms import ProportionalHazards, ProportionalOdds
from tests.support.dense import box_cox, logarithmic


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


def random_block(seed, size=37):
    """Some jumps are held at zero, and some curvatures are negative."""
    rng = np.random.default_rng(seed)
    variance = rng.uniform(0.01, 0.1, size) * (rng.random(size) > 0.2)
    curvature = rng.normal(0.3, 1.0, size)
    free = variance > 0
    sums = np.tril(np.ones((size, size)))[:, free]
    block = np.diag(1 / variance[free]) + sums.T @ np.diag(curvature) @ sums
    return rng, variance, curvature, free, sums, block


@pytest.mark.parametrize("parallel", [False, True])
def test_sweep_against_a_dense_solve(parallel):
    @jax.jit
    def solve(variance, curvature, on_jumps, on_sums):
        sweep = Sweep.factor(variance, curvature, parallel)
        changes = sweep.forward(sweep.backward(on_jumps, on_sums))
        return *changes, sweep.sum_variance(), sweep.positive_definite

    verdicts = set()
    for seed in range(40):
        rng, variance, curvature, free, sums, block = random_block(seed)
        on_jumps, on_sums = rng.normal(size=(2, len(free), 3))
        jumps, running, spread, definite = solve(variance, curvature, on_jumps, on_sums)
        expected = np.linalg.solve(block, on_jumps[free] + sums.T @ on_sums)
        assert_allclose(jumps[free], expected, atol=1e-9)
        assert not np.any(jumps[~free])
        assert_allclose(running, sums @ expected, atol=1e-9)
        assert_allclose(spread, np.diag(sums @ np.linalg.solve(block, sums.T)), atol=1e-9)
        assert definite == (np.linalg.eigvalsh(block)[0] > 0)
        verdicts.add(bool(definite))
    assert verdicts == {True, False}


@pytest.mark.parametrize("parallel", [False, True])
def test_a_huge_last_curvature_constrains_the_sum(parallel):
    rng, variance, curvature, free, _, block = random_block(1)
    on_jumps = rng.normal(size=(len(free), 1))
    ones = np.ones((free.sum(), 1))
    bordered = np.block([[block, ones], [ones.T, np.zeros((1, 1))]])
    expected = np.linalg.solve(bordered, np.vstack([on_jumps[free], [0]]))[:-1]

    @jax.jit
    def solve(curvature):
        sweep = Sweep.factor(jnp.asarray(variance), curvature.at[-1].add(1e30), parallel)
        return sweep.forward(sweep.backward(on_jumps, np.zeros_like(on_jumps)))[0]

    assert_allclose(solve(curvature)[free], expected, atol=1e-10)


X = np.array([0.0, 1e-3, 0.0049, 0.0051, 0.5, 3.0, 200.0])


@pytest.mark.parametrize(
    ("transform", "plain"),
    [
        (ProportionalHazards(), logarithmic(0)),
        (ProportionalOdds(), logarithmic(1)),
        *[(jc.Logarithmic(r), logarithmic(r)) for r in (0, 0.01, 1, 2)],
        *[(jc.BoxCox(rho), box_cox(rho)) for rho in (0, 0.01, 1, 2)],
    ],
    ids=lambda value: "" if hasattr(value, "__name__") else str(value),
)
def test_transformations(transform, plain):
    def derivative(function):
        return jax.grad(lambda x: function(x).sum())

    assert_allclose(transform(X), plain(X), rtol=1e-9)
    assert_allclose(np.exp(transform.log_slope(X)), derivative(plain)(X), rtol=1e-12)
    second = [jax.jit(derivative(derivative(f)))(X) for f in (transform.__call__, plain)]
    assert_allclose(*second, rtol=1e-9, atol=1e-13)
    assert_allclose(transform.inverse(transform(X)), X, rtol=1e-12)


def test_transformations_are_smooth_in_their_parameter_at_zero():
    assert jax.grad(lambda r: jc.Logarithmic(r)(3.0))(0.0) == pytest.approx(-(3.0**2) / 2)
    assert jax.grad(lambda rho: jc.BoxCox(rho)(3.0))(0.0) == pytest.approx(np.log(4) ** 2 / 2)


@pytest.mark.parametrize(
    ("link", "log_mean", "log_complement"),
    [
        (Logit(), special.log_expit, lambda x: special.log_expit(-x)),
        (Probit(), special.log_ndtr, lambda x: special.log_ndtr(-x)),
        (CLogLog(), lambda x: np.log(-np.expm1(-np.exp(x))), lambda x: -np.exp(x)),
    ],
)
def test_links_far_into_their_tails(link, log_mean, log_complement):
    x = np.array([-90, -41, -39, -20.5, -3, 0, 0.5, 3, 20.5, 90.0])
    for ours, theirs in [(link.log_mean, log_mean), (link.log_complement, log_complement)]:
        assert_allclose(ours(x), theirs(x), rtol=1e-10, atol=1e-15)
        slope = jax.grad(lambda x, f=ours: f(x).sum())
        assert_allclose(slope(x), (theirs(x + 1e-5) - theirs(x - 1e-5)) / 2e-5, 1e-6, atol=1e-10)
        assert np.isfinite(jax.grad(lambda x, f=slope: f(x).sum())(x * 100)).all()


def maximise(step, max_steps=100, pause_after=None, state=None):
    """Maximise -1 - x^2 from x = 1 with the given steps."""

    def propose(x, _):
        return loop.Proposal(-1 - x[0] ** 2, step(x), jnp.abs(x[0]) < 1e-5, jnp.zeros((1, 1)))

    state = state or loop.begin(jnp.ones(1), 1, loop.RUNNING)
    return loop.maximise(propose, state, max_steps, pause_after)


def test_the_loop_shortens_steps_that_overshoot():
    state = maximise(lambda x: -3 * x)
    assert state.status == jc.Status.CONVERGED
    assert abs(state.point[0]) < 1e-4


def test_the_loop_reports_failure():
    assert maximise(lambda x: -0.01 * x, max_steps=5).status == jc.Status.MAX_STEPS
    assert maximise(lambda x: x * jnp.nan).status == jc.Status.STALLED


def test_a_paused_loop_resumes_where_it_was():
    paused = maximise(lambda x: -0.5 * x, pause_after=3)
    assert (paused.status, paused.steps) == (loop.RUNNING, 3)
    resumed, whole = maximise(lambda x: -0.5 * x, state=paused), maximise(lambda x: -0.5 * x)
    assert (resumed.point, resumed.steps) == (whole.point, whole.steps)


def test_the_log_of_a_sum_is_right_to_the_last_place():
    gaps = np.r_[0, np.geomspace(1e-12, 700, 5000), np.linspace(0.8, 1, 500), np.inf]
    exact = np.log1p(np.exp(-gaps.astype(np.longdouble)))
    assert_allclose(log_add_exp(0 * gaps[:1], -gaps), exact.astype(float), rtol=1e-15)
    assert np.isnan(log_add_exp(np.array([np.nan, 0]), np.array([0, np.nan]))).all()


@pytest.mark.parametrize(
    ("curvatures", "slopes", "steps"),
    [
        ([1, 2, 4], [1, 1, 1], [1, 0.5, 0.25]),
        ([-1, 2, 4], [1, 1, 1], [1, 0.5, 0.25]),  # uphill at a saddle
        ([0, 2, 4], [0, 1, 1], [0, 0.5, 0.25]),  # still along a flat direction
        ([1e-7, 2, 4], [1e-7, 1, 1], [1, 0.5, 0.25]),
        ([0.01, 2, 4], [1, 1, 1], [None, 0.5, 0.25]),  # only the weak direction is cut short
    ],
)
def test_the_dense_step(curvatures, slopes, steps):
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    found = jax.jit(newton.ascend)(axes * curvatures @ axes.T, axes @ slopes, 1.0, np.ones(3), 4.0)
    longest = 4 / np.abs(axes[:, 0]).max()
    assert_allclose(found.step @ axes, [longest if x is None else x for x in steps], atol=1e-7)
    assert np.trace(found.flat) == pytest.approx(curvatures.count(0))
    assert found.at_maximum(1e-12) == (curvatures[0] >= 0)


@pytest.mark.parametrize("name", ["log", "log1p"])
def test_the_vectorised_logarithms_are_numpys(name):
    rng = np.random.default_rng(0)
    near = np.exp(rng.uniform(-40, 0, 20_000)) * rng.choice([-1, 1], 20_000)
    special = [0, -1, -2, 1, np.inf, -np.inf, np.nan, np.sqrt(0.5), np.sqrt(2), np.finfo(float).max]
    special += [np.finfo(float).tiny] * (name == "log")  # whose power of two is the lowest
    x = np.r_[np.exp(rng.uniform(-700, 700, 20_000)), near, 1 + near, near - 1, special]
    ours = getattr(numerics, name)
    with jax.enable_x64(True), np.errstate(all="ignore"):
        assert_allclose(jax.jit(ours)(x), getattr(np, name)(x), rtol=3 * np.finfo(float).eps)
        bend = jax.hessian(lambda x: ours(x).sum())(np.array([0.5]))
    assert_allclose(bend, -1 / (0.5 + (name == "log1p")) ** 2)


def test_a_second_derivative_of_the_logarithm_is_right_after_reverse_mode_through_a_loop():
    """JAX drops a function's own derivative rule there, and differentiates its arithmetic."""

    def total(x):
        return jax.lax.map(lambda row: numerics.log(row * x) ** 2, np.ones((2, 4))).sum()

    x = np.array([1e-3, 0.9, 3.0, 1e5])
    with jax.enable_x64(True):
        bend = jax.jacfwd(jax.grad(total))(x)
    assert_allclose(np.diag(bend), 4 * (1 - np.log(x)) / x**2, rtol=1e-12)


@pytest.mark.parametrize("each", [3, 40, 10_000])
@pytest.mark.slow
def test_the_multinomial_draw_without_a_loop_over_rows_is_jaxs(each):
    chances = np.r_[np.random.default_rng(0).dirichlet(np.ones(200)), 0, 0]
    with jax.enable_x64(True):
        for key in jax.random.split(jax.random.key(each), 5):
            given = key, 200.0 * each, chances
            found = jax.jit(resampling.multinomial)(*given)
            assert_allclose(found, jax.jit(jax.random.multinomial)(*given), rtol=0)


def test_the_order_by_time_is_numpys():
    rng = np.random.default_rng(0)
    time = rng.choice([-np.inf, -2.5, -1, -0.0, 0.0, 1e-300, 1, 1 + 2e-16, 7, np.inf], 300)
    event = rng.random(300) < 0.5
    with jax.enable_x64(True):
        found = jax.jit(arrange.order_by_time)(time, event)
    assert found.tolist() == np.lexsort((~event, time)).tolist()
