"""Varying effects under a step baseline, against R and a likelihood with every cell written out."""

from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcure as jc
from jaxcure.kernels.arrange import arrange
from jaxcure.kernels.targets import EncodedRow
from jaxcure.models.hazard.varying import panels
from jaxcure.models.hazard.varying.cell_sums import CellSums, Timeline
from tests.support.efron import full_less_partial
from tests.support.flexible import peer_case
from tests.support.simulate import FORMULA, followed, split
from tests.support.varying import Plain, gradient, information, maximum, period

pytestmark = pytest.mark.slow

Z = 1.959963984540054
LATE = "Surv(entry, time, event) ~ arm + age"
LOG = [("age", np.log)]
BOTH = [*LOG, ("arm", period(0.8, 1.4)), ("arm", period(1.4))]
OPTION = {"age": "log", "arm": [0.8, 1.4]}
COX = jc.Transformation(FORMULA, varying=OPTION)

ROWS = followed(1, n=120).eval("family = index // 2").eval("id = index")
ROWS["time"] = np.ceil(ROWS["time"] * 5) / 5  # so some events lie on the cut points
PATHS = split(ROWS.assign(entry=0.0), 1.0).eval("age = age + 0.5 * (entry > 0) * dose")


class Case(NamedTuple):
    model: Any
    plain: Plain
    options: dict


CASES = {
    "cox": Case(COX, Plain(ROWS, "none", BOTH), {}),
    "mixture": Case(
        jc.MixtureCure(LATE, "arm", varying=OPTION),
        Plain(ROWS, "mixture", BOTH, entry=True),
        {"weights": "count"},
    ),
    "promotion": Case(
        jc.PromotionTimeCure(f"{FORMULA} + strata(group)", transform="po", varying={"age": "log"}),
        Plain(ROWS, "promotion", LOG, odds=True, stratum="group"),
        {"cluster": "family"},
    ),
    "paths": Case(
        jc.Transformation(LATE, transform="po", varying={"age": [0.8]}),
        Plain(PATHS, "none", [("age", period(0.8))], odds=True, entry=True, subject="id"),
        {"id": "id"},
    ),
}
each_case = pytest.mark.parametrize("name", CASES)


@cache
def fitted(name):
    model, plain, options = CASES[name]
    return model.fit(plain.rows, **options)


@cache
def solved(name):
    """The plain estimates, their covariance and the log-likelihood."""
    _, plain, options = CASES[name]
    weights = plain.rows["count"].to_numpy() if "weights" in options else np.ones(len(plain.rows))

    def loglik(theta):
        return plain.row_loglik(theta) @ weights

    theta = maximum(loglik, plain.start())
    covariance = np.linalg.inv(information(loglik, theta))
    if "cluster" in options:
        scores = pd.DataFrame(gradient(plain.row_loglik, theta).T).groupby(plain.rows["family"])
        effects = scores.sum().to_numpy() @ covariance
        covariance = effects.T @ effects
    return theta, covariance, loglik(theta)


def delta_method(name, function):
    theta, covariance, _ = solved(name)
    slopes = gradient(function, theta)
    return function(theta), np.sqrt(np.sum(covariance @ slopes * slopes, axis=0))


def test_the_peer_case(shared, read):
    peer, rows = peer_case(shared, "j-log-time-e1684"), read("e1684").dropna()
    formula = "Surv(time, event) ~ treatment + age_centred + female"
    fit = jc.Transformation(formula, varying={"treatment": "log"}).fit(rows)
    table = fit.tidy()
    assert list(table["term"]) == list(peer["estimate"])
    assert list(table["part"]) == ["latency"] * 3 + ["varying"]
    assert_allclose(table["estimate"], list(peer["estimate"].values()), rtol=1e-8)
    assert_allclose(table["std_error"], list(peer["std_error"].values()), rtol=1e-8)
    assert_allclose(fit.loglik - full_less_partial(rows, 1), peer["loglik"], rtol=1e-10)


@each_case
def test_the_fit_is_the_plain_maximum(name):
    fit, size = fitted(name), CASES[name].plain.size
    theta, covariance, loglik = solved(name)
    assert fit.converged
    assert_allclose(fit.tidy()["estimate"], theta[:size], atol=1e-7)
    assert_allclose(fit.covariance, covariance[:size, :size], rtol=1e-6, atol=1e-8)
    assert_allclose(fit.loglik, loglik, rtol=1e-10)


@each_case
@pytest.mark.parametrize("subjects", [3, 1500])
def test_curves_and_their_intervals_follow_the_effects(name, subjects):
    """Few subjects each have a gradient of their own, and many share a series."""
    rng = np.random.default_rng(0)
    new = ROWS.sample(subjects, replace=True, random_state=0).assign(age=rng.normal(size=subjects))
    table = fitted(name).predict(new.reset_index(), times=[0.8, 1.7])
    for time, ours in table.groupby("time"):
        value, error = delta_method(
            name, lambda x, t=time: np.log(-np.log(CASES[name].plain.survival(x, new[:50], t)))
        )
        expected = np.exp(-np.exp([value, value + Z * error, value - Z * error]))
        assert_allclose(ours[["estimate", "conf_low", "conf_high"]][:50].T, expected, atol=1e-6)


@pytest.mark.parametrize("name", ["cox", "mixture", "promotion"])
def test_a_standardised_restricted_mean(name):
    plain, over = CASES[name].plain, ROWS[:60]
    starts = np.arange(10) / 5

    def difference(theta):
        arms = (over.assign(arm=arm) for arm in (0, 1))
        areas = [sum(plain.survival(theta, x, t + 0.1) for t in starts) / 5 for x in arms]
        return np.mean(areas[1] - areas[0], axis=-1)

    table = fitted(name).standardise(
        {"arm": [0, 1]}, "restricted_mean", over=over, times=[2], difference=True
    )
    assert_allclose(table[["estimate", "std_error"]].iloc[0], delta_method(name, difference), 1e-6)


@pytest.mark.parametrize("name", ["mixture", "promotion"])
def test_a_study_predicts_with_the_effects(name):
    state, plain, new = fitted(name)._state, CASES[name].plain, ROWS[5:6]
    encoded = {part: encoder.encode(new) for part, encoder in state.cohort.encoders.items()}
    design, offset = ({part: x[k] for part, x in encoded.items()} for k in (0, 1))
    row = EncodedRow(design, offset, state.cohort.strata.encode(new))

    def predict(problem, vector, row, time):
        return state.support.routine("predicted")(
            problem.objective(), vector, row, "survival", time
        )

    with jax.enable_x64(True):
        found = float(jax.jit(predict)(state.problem, state.solution.inference.vector, row, 1.7))
    assert_allclose(found, plain.survival(solved(name)[0], new, 1.7), rtol=1e-7)


@each_case
def test_residuals(name):
    start, stop, _ = CASES[name].plain.ends(solved(name)[0])
    assert_allclose(fitted(name).residuals()["cox_snell"], np.log(start / stop), atol=1e-7)


def test_the_incidence_alone_sets_a_promotion_time_cure():
    fit, new = fitted("promotion"), ROWS[:5]
    intercept, arm, age, _ = solved("promotion")[0][:4]
    cure = 1 / (1 + np.exp(intercept + arm * new["arm"] + age * new["age"]))
    assert_allclose(fit.predict(new, "cure")["estimate"], cure, rtol=1e-7)
    columns = ["estimate", "conf_low", "conf_high"]
    assert_allclose(fit.predict(new, times=[50])["estimate"], cure, rtol=1e-7)
    assert np.isfinite(fit.predict(new, "cure")[columns]).all(axis=None)


@pytest.mark.parametrize("name", ["cox", "mixture"])
def test_a_saved_fit_predicts_without_its_rows(name, tmp_path):
    fit = fitted(name)
    fit.save(tmp_path / "fit.jaxcure", data=False)
    loaded = jc.load(tmp_path / "fit.jaxcure")
    for request in ({"times": [0.5, 2], "band": True}, {"times": [2], "given": 1}):
        pd.testing.assert_frame_equal(*(x.predict(ROWS[:3], **request) for x in (fit, loaded)))


def test_draws_and_simulations_follow_the_effects():
    fit, new = fitted("cox"), pd.DataFrame({"arm": [1], "age": [1.0]})
    value, error = delta_method("cox", lambda x: CASES["cox"].plain.survival(x, new, 1.2)[..., 0])
    draws = fit.draws(300, seed=1).predict(new, times=[1.2])["estimate"]
    assert abs(draws.median() - value) < error / 3
    assert draws.std() == pytest.approx(error, rel=0.2)
    simulated = fit.simulate(new.loc[[0] * 20_000].reset_index(), seed=1)
    assert (simulated["time"] > 1.2).mean() == pytest.approx(value, abs=0.014)


def test_tests_of_the_effects():
    full = fitted("cox")
    assert list(full.tidy()["term"][2:]) == ["age:log(t)", "arm:(0.8, 1.4]", "arm:(1.4, inf)"]
    assert full.wald_test(part="varying")[["term", "df"]].to_numpy().tolist() == [
        ["age", 1],
        ["arm", 2],
    ]
    assert jc.lr_test(jc.Transformation(FORMULA).fit(ROWS), full)["df"][0] == 3
    within, beside = (jc.Transformation(FORMULA, varying={"arm": [x]}).fit(ROWS) for x in (0.8, 1))
    assert jc.lr_test(within, full)["df"][0] == 2
    with pytest.raises(ValueError, match="a term that the other lacks"):
        jc.lr_test(beside, full)


def test_a_frailty_is_not_within_varying_effects():
    shared = jc.Transformation(FORMULA, frailty=jc.Frailty("family")).fit(ROWS)
    assert shared.converged
    with pytest.raises(ValueError, match="a term that the other lacks"):
        jc.lr_test(shared, fitted("cox"))


def test_the_summary_says_what_the_ordinary_effect_is():
    assert "its effect at time 1" in " ".join(fitted("cox").summary().split())
    assert "at time 1" not in " ".join(fitted("promotion").summary().split())


@pytest.mark.parametrize("clock", [1e-9, 1e9])
def test_a_unit_of_time_only_moves_the_ordinary_effect(clock):
    model = jc.Transformation(FORMULA, varying={"age": "log", "arm": [0.8 * clock, 1.4 * clock]})
    expected = solved("cox")[0][:5].copy()
    expected[1] -= expected[2] * np.log(clock)
    fit = model.fit(ROWS.assign(time=ROWS["time"] * clock))
    assert_allclose(fit.tidy()["estimate"], expected, atol=1e-6)


def test_estimate_has_derivatives_in_the_weights():
    theta, covariance, _ = solved("cox")
    arrays = COX.arrays(ROWS)
    with jax.enable_x64(True):
        slopes = jax.grad(lambda w: COX.estimate(arrays, w).coefficients[2])(np.ones(len(ROWS)))
    expected = covariance[2] @ gradient(CASES["cox"].plain.row_loglik, theta)
    assert_allclose(np.asarray(slopes), expected, atol=1e-7)


@pytest.mark.quick
def test_the_series_is_exact_to_rounding_up_to_its_bound():
    rng = np.random.default_rng(0)
    time = np.sort(np.exp(rng.uniform(-8, 8, 400)))
    slopes = rng.uniform(-1, 1, 400)
    slopes = (slopes - 0.3) * panels.LARGEST_CHANGE / np.ptp(slopes) / np.ptp(np.log(time))
    jumps = np.r_[0, rng.exponential(size=400)]
    expected = np.tril(np.exp(np.outer(slopes, np.log(time)))) @ jumps[1:]

    spec = jc.Transformation("Surv(time, event) ~ x", varying={"x": "log"}).spec()
    arrays = jc.Arrays(time, time > 0, dict.fromkeys(spec.parts, slopes[:, None]))
    sample, _ = arrange(spec, arrays, np.ones(400), np)

    def sums(sample):
        laid = panels.Panels.of(spec.groups, sample, jumps > 0, np.zeros(401, int))
        own = panels.own_baselines(spec.groups, laid, sample, slopes[None], jumps, time > 0, False)
        return own(sample.slot)

    with jax.enable_x64(True):
        assert_allclose(np.asarray(jax.jit(sums)(sample)), expected, rtol=1e-13)
    # Predictions have no bound.
    timeline = Timeline(spec.groups, np.r_[0, time], np.array([0, 401]))
    on_host = CellSums.of(timeline, 1.5 * slopes[None], np.zeros(400, int), sample.slot)
    assert len(on_host.basis) < 400
    expected = np.tril(np.exp(np.outer(1.5 * slopes, np.log(time)))) @ jumps[1:]
    assert_allclose(on_host(jumps), expected, rtol=1e-13)


def test_a_fit_that_reaches_the_bound_says_so():
    # The old fail first and the young last, so the effect of log(t) has no finite estimate.
    age = np.where(ROWS["event"] == 1, np.sign(1.1 - ROWS["time"]), 0.0)
    with pytest.warns(jc.ConvergenceWarning, match="the most that is computed"):
        fit = COX.fit(ROWS.assign(age=age))
    assert not fit.converged


def test_a_period_without_events_in_one_arm_is_flagged():
    rows = ROWS.assign(event=ROWS["event"] * ~((ROWS["arm"] == 1) & (ROWS["time"] > 1.5)))
    with pytest.warns(jc.ConvergenceWarning, match=r"arm:\(1.4, inf\)' \(runs to -infinity"):
        fit = COX.fit(rows)
    with pytest.warns(jc.ConvergenceWarning):
        table = fit.predict({"arm": 1, "age": 0.0}, times=[1.0])
    assert 0 < table["conf_low"][0] < table["conf_high"][0] < 1


def cox(varying, **options):
    return jc.Transformation(FORMULA, varying=varying, **options)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("ask", "reason"),
    [
        *((lambda x=x: cox({"arm": x}), "list of cut points") for x in (3, [], ["a"], "sqrt")),
        *((lambda x=x: cox({"arm": x}), "rising order") for x in ([2, 1], [0], [np.nan], [1, 1])),
        (lambda: cox({"arm": jc.RoystonParmar(1)}), "needs baseline=RoystonParmar"),
        (lambda: cox({"arm": [1]}, baseline=jc.RoystonParmar()), "need the step baseline"),
        (lambda: jc.Transformation("Interval(a, b) ~ arm + age", varying=OPTION), "exact times"),
        (lambda: cox({"dose": [1]}), "not a term"),
        (lambda: cox({"arm": [1], "age + arm": "log"}), "twice"),
        (lambda: jc.MixtureCure(FORMULA, varying=OPTION, method="lu-ying"), "takes no varying"),
        (lambda: cox({"arm": [1, 365]}).fit(ROWS), "No event lies in the period from 365"),
        (lambda: COX.fit(ROWS.assign(time=ROWS["time"] - ROWS["time"].min())), "of an event is 0"),
        (lambda: COX.fit(ROWS, solver="em"), "no solver='em'"),
        (lambda: COX.fit(ROWS, penalty="firth"), "no Firth"),
        (lambda: COX.path(ROWS), "selects terms"),
        (lambda: COX.fit(ROWS, design=jc.RandomSample(50)), "two-phase"),
        (
            lambda: jc.PromotionTimeCure(LATE, varying=OPTION).fit(PATHS, id="id"),
            "counting-process",
        ),
    ],
)
def test_what_does_not_combine_is_refused(ask, reason):
    with pytest.raises(ValueError, match=reason):
        ask()


def test_what_assumes_constant_effects_is_refused():
    with pytest.raises(ValueError, match=r"no hazard\. Fit with baseline=RoystonParmar"):
        fitted("cox").predict(ROWS[:1], "hazard", times=[1])
    with pytest.raises(ValueError, match="no check"):
        fitted("cox").check()
    with pytest.raises(ValueError, match=r"no Scenario\.from_fit"):
        jc.Scenario.from_fit(fitted("cox"))
