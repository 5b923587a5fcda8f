"""Derivatives through `model.estimate`, against finite differences and closed forms."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcure as jc
from tests.support import own
from tests.support.competing import causes
from tests.support.simulate import FORMULA, cohort, followed, split

pytestmark = pytest.mark.slow

CAUSES = "Surv(time, cause) ~ arm + age"
STEP = 1e-5


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


def check(make, rows, parameter=0.5, penalty=lambda _: None, mode=jax.jacrev, id=None):
    """Move the weights, the covariates, the offsets and a parameter, each in its own direction."""
    arrays = make(parameter).arrays(rows, id=id)
    rng = np.random.default_rng(1)
    n = len(arrays.time)
    unit = np.arange(n) if id is None else np.asarray(arrays.subject, int)
    weights = rng.uniform(0.5, 2, n)[unit] * (unit % 17 != 3)
    towards = rng.normal(size=n)[unit] * (weights > 0)
    design = {k: rng.normal(size=x.shape)[unit] for k, x in arrays.design.items()}
    offset = {k: rng.normal(size=n)[unit] for k in arrays.offset}

    def reported(move):
        moved = replace(
            arrays,
            design={k: x + move[1] * design[k] for k, x in arrays.design.items()},
            offset={k: x + move[2] * offset[k] for k, x in arrays.offset.items()},
        )
        value = parameter + move[3]
        given = jnp.where(weights > 0, weights + move[0] * towards, 0.0)
        found = make(value).estimate(moved, given, penalty=penalty(value))
        numbers = found.coefficients
        if make(parameter).spec().has_likelihood:
            numbers = jnp.append(numbers, found.loglik)
        return numbers, (numbers, found.status)

    program = jax.jit(mode(reported, has_aux=True))
    slopes, (_, status) = program(np.zeros(4))
    assert status == jc.Status.CONVERGED
    differences = [program(x)[1][0] - program(-x)[1][0] for x in STEP * np.eye(4)]
    expected = np.transpose(differences) / (2 * STEP)
    assert np.abs(expected[:, :2]).max(axis=0).min() > 1e-3
    assert_allclose(slopes, expected, rtol=1e-5, atol=1e-6, equal_nan=False)
    return slopes


def test_a_step_mixture_with_a_ridge_and_a_transformation():
    def make(r):
        return jc.MixtureCure(FORMULA, transform=jc.Logarithmic(r))

    check(make, cohort(0), penalty=lambda x: jc.Ridge(4 * x))


def test_the_firth_penalty_with_strata_and_late_entry():
    model = jc.MixtureCure("Surv(entry, time, event) ~ age + strata(group)", "arm")
    check(lambda _: model, followed(0), penalty=lambda _: "firth")


def test_promotion_time_in_forward_mode():
    check(
        lambda x: jc.PromotionTimeCure(FORMULA, transform=jc.BoxCox(x)), cohort(0), mode=jax.jacfwd
    )


def test_counting_process_rows_under_your_own_transformation():
    rows = split(followed(0, 100, cure=False).assign(id=np.arange(100)), 1.0)
    formula = "Surv(entry, time, event) ~ age"
    check(lambda x: jc.Transformation(formula, transform=own.Frailty(x)), rows, id="id")


@pytest.mark.filterwarnings("ignore:Under a time scale")
def test_a_spline_whose_knots_follow_a_pilot_fit():
    options = {"baseline": jc.Spline(knots=2), "time_scale": "age"}
    model = jc.Transformation("Surv(time, event) ~ dose", **options)
    check(lambda _: model, followed(0, cure=False))


def test_a_spline_that_sums_to_one_with_intervals():
    model = jc.PromotionTimeCure("Interval(left, right) ~ arm", baseline=jc.Spline(knots=4))
    check(lambda _: model, followed(0))


def test_royston_parmar_knots_move_with_the_weights():
    model = jc.Transformation(FORMULA, baseline=jc.RoystonParmar(knots=2))
    check(lambda _: model, followed(0))


def test_a_copula():
    def make(tau):
        # As `grad` of the copula itself has it, with `theta` left behind.
        copula = eqx.tree_at(lambda x: x.tau, jc.Clayton(0.3), tau)
        return jc.CopulaCure(CAUSES, copula=copula)

    slopes = check(make, causes(0), parameter=0.3)
    assert np.abs(slopes[:, 3]).max() > 0.1


@pytest.mark.quick
@pytest.mark.parametrize(
    ("family", "tau"),
    [(jc.Clayton, 0.4), (jc.Gumbel, 0.4), (jc.Frank, 0.7), (jc.Frank, -0.6), (jc.Frank, 0.0)],
)
def test_a_copulas_slope_in_tau(family, tau):
    a, b = np.array([[0.0, 0.01, 0.5, 3.0, 0.0], [0.4, 0.02, 0.5, 0.1, 0.0]])

    def total(tau):
        return jnp.sum(family(tau).joint(a, b)[0])

    program = jax.jit(jax.value_and_grad(total))
    expected = (program(tau + STEP)[0] - program(tau - STEP)[0]) / (2 * STEP)
    assert_allclose(program(tau)[1], expected, rtol=1e-6)


def test_a_competing_mixture():
    model = jc.CompetingMixture(
        "Surv(time, cause) ~ age", "arm", baseline=jc.Spline(knots=1, degree=0)
    )
    check(lambda _: model, causes(0, 300).query("cause < 3"))


@pytest.mark.parametrize(
    ("method", "censoring", "n"), [("ipcw", "age", 1200), ("impute-model", "arm", 150)]
)
def test_cumulative_incidence(method, censoring, n):
    """With 1,200 rows the kernel is on a grid, which by itself has no forward derivative."""
    model = jc.CumulativeIncidence(CAUSES, horizon=[1, 2], method=method, censoring=censoring)
    check(lambda _: model, causes(0, n), mode=jax.jacfwd if n > 1024 else jax.jacrev)


@pytest.mark.parametrize("model", [own.LIKELIHOOD, own.EQUATIONS], ids=["likelihood", "equations"])
def test_your_own_function(model):
    check(lambda _: model, followed(0))


RATE = jc.Transformation("Surv(time, event) ~ arm", baseline="exponential")
ROWS = followed(0, 40)


def rate_ratio(weights, arrays=None, **options):
    return RATE.estimate(arrays or RATE.arrays(ROWS), weights, **options).coefficients[0]


def closed_form(weights):
    """The derivative of `log(d1 / t1) - log(d0 / t0)` in each weight."""
    arm, event, time = (ROWS[x].to_numpy() for x in ("arm", "event", "time"))
    events, exposure = (np.bincount(arm, weights * x)[arm] for x in (event, time))
    return (2 * arm - 1) * (event / events - time / exposure)


def test_a_failed_lane_is_nan_and_spoils_no_other():
    ones = np.ones(len(ROWS))
    separated = ones - ROWS["event"] * ROWS["arm"]
    lanes = np.stack([ones, ones - ROWS["event"], separated, np.r_[np.nan, ones[1:]]])

    def ratios(shared):
        return jax.vmap(rate_ratio)(jnp.where(lanes > 0, lanes + shared, lanes))

    for mode in (jax.jacrev, jax.jacfwd):
        slopes = jax.jit(mode(ratios))(0 * ones)
        assert_allclose(slopes[0], closed_form(ones), atol=1e-7)
        assert np.isnan(slopes[1:][lanes[1:] > 0]).all()


def test_the_sandwich_is_the_sum_of_squared_derivatives():
    def coefficients(weights):
        found = RATE.estimate(RATE.arrays(ROWS), weights, variance="sandwich")
        return found.coefficients, found.covariance

    slopes, covariance = jax.jacrev(coefficients, has_aux=True)(np.ones(len(ROWS)))
    assert_allclose(slopes @ slopes.T, covariance, rtol=1e-7)


def test_what_has_no_derivative_is_nan():
    arrays = RATE.arrays(ROWS)
    weights = np.r_[0.0, np.ones(len(ROWS) - 1)]

    def numbers(weights, time):
        found = RATE.estimate(replace(arrays, time=time), weights)
        # Cotangents of opposite sign must not cancel to a silent zero.
        return jnp.array([found.coefficients[0], found.covariance[0, 0] - found.covariance[1, 1]])

    # The rule is traced after `estimate` has returned, so under the caller's settings.
    with jax.numpy_rank_promotion("raise"):
        by_weight, by_time = jax.jacrev(jax.jit(numbers), (0, 1))(weights, arrays.time)
    assert_array_equal(np.isnan(by_weight[0]), weights == 0)
    assert_allclose(by_weight[0, 1:], closed_form(weights)[1:], atol=1e-7)
    assert np.isnan(by_weight[1]).all()
    assert np.isnan(by_time).all()


def test_padding_may_hold_anything_under_a_scan():
    arrays = RATE.arrays(ROWS)
    weights = np.r_[0.0, np.ones(len(ROWS) - 1)]
    design = np.r_[[[np.nan]], arrays.design["latency"][1:]]
    padded = replace(arrays, time=np.r_[np.nan, arrays.time[1:]], design={"latency": design})

    def total(scales):
        def scaled(x):
            return replace(
                padded,
                design={
                    "latency": jnp.where(np.isnan(design), design, 0) + x * np.nan_to_num(design)
                },
            )

        return jax.lax.map(lambda x: rate_ratio(weights, scaled(x)), scales).sum()

    # A coefficient is inversely proportional to its covariate's scale.
    events, exposure = (np.bincount(ROWS["arm"], weights * ROWS[x]) for x in ("event", "time"))
    scales = np.array([1.0, 2.0])
    expected = -np.diff(np.log(events / exposure)) / scales**2
    assert_allclose(jax.grad(total)(scales), expected, atol=1e-7)


def test_second_derivatives_are_refused():
    with pytest.raises(ValueError, match="only first derivatives"):
        jax.eval_shape(jax.hessian(rate_ratio), np.ones(len(ROWS)))


def test_markov_chains_are_refused():
    model = jc.BayesianCure(FORMULA)
    arrays = model.arrays(ROWS)

    def mean(design):
        moved = replace(arrays, design=design)
        return model.estimate(moved, key=jax.random.key(0)).coefficients

    with pytest.raises(ValueError, match="BayesianCure has no derivatives"):
        jax.eval_shape(jax.jacfwd(mean), dict(arrays.design))


def test_a_value_from_outside_your_function_is_refused():
    def loglik(centre):
        model = replace(
            own.LIKELIHOOD, function=lambda theta, _: -((theta["log_scale"] - centre) ** 2)
        )
        return model.estimate(own.LIKELIHOOD.arrays(ROWS)).loglik

    with pytest.raises(ValueError, match="Pass it in one of the columns"):
        jax.grad(loglik)(1.0)


def test_a_rank_estimator_is_refused():
    model = jc.AFTCure(FORMULA)
    arrays = model.arrays(ROWS)
    slope = jax.grad(lambda weights: model.estimate(arrays, weights).coefficients[0])
    with pytest.raises(ValueError, match="equations jump with the ranks"):
        jax.eval_shape(slope, np.ones(len(ROWS)))
