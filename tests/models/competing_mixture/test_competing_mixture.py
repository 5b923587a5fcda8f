"""The mixture model for competing causes, and all that it gets from the estimator protocol."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy.integrate import quad

import jaxcure as jc
from jaxcure.cli import main
from tests.models.competing_mixture import reference
from tests.models.competing_mixture.reference import FORMULA, INCIDENCE, SCENARIO, WEIBULL

slow = pytest.mark.slow
NEW = pd.DataFrame({"arm": [0.0, 1.0], "age": [-0.5, 1.2]})


@pytest.fixture(scope="module")
def rows():
    return SCENARIO.sample(400, seed=1)


@pytest.fixture(scope="module")
def fit(rows):
    return WEIBULL.fit(rows)


@pytest.fixture(scope="module")
def dense(rows):
    return reference.dense_fit(rows, reference.weibull, 2)


def test_it_maximises_the_dense_likelihood(fit, dense):
    theta, loglik, covariance, _ = dense
    np.testing.assert_allclose(fit.tidy()["estimate"], theta, atol=1e-6)
    np.testing.assert_allclose(fit.covariance, covariance, atol=1e-6)
    assert fit.loglik == pytest.approx(loglik, abs=1e-8)
    assert fit.aic == pytest.approx(2 * 15 - 2 * loglik)
    assert fit.tidy()["cause"].tolist() == [1, 1, 1, 2, 2, 2, 1, 2, 3, 1, 1, 2, 2, 3, 3]


@slow
def test_a_piecewise_baseline_maximises_the_dense_likelihood(rows):
    knots = [0.6, 1.4]
    theta, loglik, covariance, _ = reference.dense_fit(rows, reference.piecewise(knots), 3)
    fit = jc.CompetingMixture(FORMULA, INCIDENCE, baseline=jc.Spline(degree=0, knots=knots)).fit(
        rows
    )
    np.testing.assert_allclose(fit.tidy()["estimate"], theta[:9], atol=1e-6)
    np.testing.assert_allclose(fit.covariance, covariance[:9, :9], atol=1e-6)
    assert fit.aic == pytest.approx(2 * 18 - 2 * loglik)


@slow
def test_clusters_give_the_sandwich_of_their_summed_scores(rows, dense):
    _, _, bread, scores = dense
    family = np.arange(len(rows)) // 4
    sums = pd.DataFrame(scores).groupby(family).sum().to_numpy()
    fit = WEIBULL.fit(rows.assign(family=family), cluster="family")
    np.testing.assert_allclose(fit.covariance, bread @ sums.T @ sums @ bread, atol=1e-6)
    assert fit.bootstrap(2, seed=1).weights(1).groupby(family).nunique().max() == 1


FORMULAS = {
    "cure": lambda shares, survivals: 1 - shares[0],
    "share[3]": lambda shares, survivals: shares[2],
    "cumulative_incidence": lambda shares, survivals: shares[0] * (1 - survivals[0]),
    "cumulative_incidence[2]": lambda shares, survivals: shares[1] * (1 - survivals[1]),
    "competing_incidence": lambda shares, survivals: (shares * (1 - survivals))[1:].sum(axis=0),
    "conditional_survival[2]": lambda shares, survivals: survivals[1],
    "survival": lambda shares, survivals: (shares * survivals).sum(axis=0),
}


@pytest.mark.parametrize("kind", FORMULAS)
def test_predictions_and_their_limits_follow_the_delta_method(fit, dense, kind):
    theta, _, covariance, _ = dense

    def log_hazard(theta):
        shares, survivals, _ = reference.pieces(theta, NEW, np.full(2, 1.5), reference.weibull)
        return np.log(-np.log(FORMULAS[kind](shares, survivals)))

    slopes = reference.jacobian(log_hazard, theta)
    margin = 1.959964 * np.sqrt(np.sum(slopes @ covariance * slopes, axis=1))
    expected = np.exp(-np.exp(log_hazard(theta) + np.outer([0, 1, -1], margin)))
    found = fit.predict(NEW, kind, times=None if kind in ("cure", "share[3]") else [1.5])
    np.testing.assert_allclose(found[["estimate", "conf_low", "conf_high"]].T, expected, atol=1e-6)


@slow
def test_restricted_means_quantiles_and_averages(fit, dense):
    def survival(time):
        shares, survivals, _ = reference.pieces(dense[0], NEW, np.full(2, time), reference.weibull)
        return (shares * survivals).sum(axis=0)

    mean = fit.predict(NEW, "restricted_mean", times=[3])["estimate"][0]
    assert mean == pytest.approx(quad(lambda t: survival(t)[0], 0, 3)[0], abs=1e-6)
    assert survival(fit.predict(NEW, "quantile")["estimate"][0])[0] == pytest.approx(0.5, abs=1e-6)
    average = fit.standardise(kind="survival", over=NEW, times=[2])["estimate"][0]
    assert average == pytest.approx(survival(2).mean(), abs=1e-6)
    ends = fit.predict(NEW[:1], "survival", times=[0, np.inf])
    assert ends[["estimate", "conf_low", "conf_high"]].to_numpy().tolist() == [[1] * 3, [0] * 3]


def test_labels_and_the_cause_of_interest_change_only_the_order(rows, fit):
    names = rows["cause"].map({0: "censored", 1: "relapse", 2: "death", 3: "graft failure"})
    model = jc.CompetingMixture(FORMULA, INCIDENCE, baseline="weibull", cause="graft failure")
    other = model.fit(rows.assign(cause=names))
    assert other.loglik == pytest.approx(fit.loglik, abs=1e-8)
    assert other.tidy()["cause"].unique().tolist() == ["graft failure", "death", "relapse"]
    ours = other.predict(NEW, "cumulative_incidence[relapse]", times=[1])
    pd.testing.assert_frame_equal(ours, fit.predict(NEW, times=[1]), atol=1e-6)


@slow
def test_a_replicate_is_the_fit_at_its_weights_and_resumes(rows, fit, tmp_path):
    first = fit.bootstrap(2, seed=1, checkpoint=tmp_path)
    again = WEIBULL.fit(rows, weights=first.weights(1))
    np.testing.assert_allclose(first.estimates[1], again.tidy()["estimate"], atol=1e-6)
    extended = fit.bootstrap(4, checkpoint=tmp_path)
    np.testing.assert_array_equal(extended.estimates, fit.bootstrap(4, seed=1).estimates)
    swapped = rows.assign(cause=rows["cause"].replace({2: 3, 3: 2}))
    with pytest.raises(jc.CheckpointError, match="cause"):
        WEIBULL.fit(swapped).bootstrap(2, seed=1, checkpoint=tmp_path)


@slow
def test_a_study_fits_each_data_set_and_its_intervals_cover(tmp_path):
    study = jc.study(SCENARIO, n=400, replicates=200, seed=1, checkpoint=tmp_path)
    own = WEIBULL.fit(SCENARIO.sample(400, seed=1, replicate=3), starts=1).tidy()
    found = study.estimates.query("replicate == 3")
    np.testing.assert_allclose(
        found[["estimate", "std_error"]], own[["estimate", "std_error"]], 1e-6
    )
    # Each coverage has a Monte Carlo error of 0.015.
    assert study.tidy()["coverage"].between(0.95 - 3.5 * 0.015, 1).all()
    assert study.tidy()["coverage"].mean() == pytest.approx(0.95, abs=0.02)


@slow
def test_the_pure_function_agrees_and_reports_bad_codes(rows, fit):
    arrays = WEIBULL.arrays(rows)
    with jax.enable_x64(True):
        found = WEIBULL.estimate(arrays)
        without_a_cause = WEIBULL.estimate(arrays, 1.0 * (arrays.cause != 3))
        miscoded = WEIBULL.estimate(jax.tree.map(lambda x: x * (1 + (x is arrays.cause)), arrays))
    np.testing.assert_allclose(found.coefficients, fit.tidy()["estimate"], atol=1e-6)
    assert without_a_cause.status == jc.Status.NO_EVENTS
    assert miscoded.status == jc.Status.INVALID_DATA


@pytest.mark.parametrize("baseline", ["weibull", pytest.param("piecewise", marks=slow)])
def test_a_saved_fit_is_the_same(rows, tmp_path, baseline):
    fit = jc.CompetingMixture(FORMULA, INCIDENCE, baseline=baseline).fit(rows)
    fit.save(tmp_path / "a.jaxcure")
    loaded = jc.load(tmp_path / "a.jaxcure")
    assert loaded.summary() == fit.summary()
    tables = (x.predict(NEW, "cumulative_incidence[2]", times=[1.5]) for x in (fit, loaded))
    pd.testing.assert_frame_equal(*tables)


@slow
def test_tests_profiles_plots_and_accuracy(rows, fit):
    smaller = jc.CompetingMixture(FORMULA, "arm", baseline="exponential").fit(rows)
    test = jc.lr_test(smaller, fit).iloc[0]
    assert test["df"] == 2 + 3
    assert test["statistic"] == pytest.approx(2 * (fit.loglik - smaller.loglik))
    other = jc.CompetingMixture("Surv(time, cause) ~ age", "1", baseline="exponential").fit(rows)
    with pytest.raises(ValueError, match="a term that the other lacks"):
        jc.lr_test(other, fit)
    wald = fit.tidy().query("term == 'age'")
    np.testing.assert_allclose(fit.profile("age")["conf_low"], wald["conf_low"], atol=0.02)
    assert fit.wald_test().set_index(["part", "term"])["df"]["latency", "arm"] == 3
    assert len(fit.plot("arm").lines) == 2 * 3 * 2
    assert len(fit.plot(kind="coefficients").get_yticklabels()) == 5
    assert fit.cross_validate(3, seed=1).loglik < fit.loglik


@slow
def test_the_command_fits_saves_and_predicts(rows, fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows.to_csv("rows.csv", index=False)
    flags = ["--model", "competing-mixture", "--incidence", INCIDENCE, "--baseline", "weibull"]
    flags += ["--bootstrap", "4", "--save", "a.jaxcure", "--report", "a.html", "--no-cache"]
    result = CliRunner().invoke(main, ["fit", "rows.csv", FORMULA, *flags])
    assert result.exit_code == 0, result.output
    assert fit.summary() in result.output
    request = ["--at", "arm=0", "--at", "age=-0.5", "--kind", "share[3]", "--output", "a.csv"]
    assert CliRunner().invoke(main, ["predict", "a.jaxcure", *request, "--no-cache"]).exit_code == 0
    expected = fit.predict(NEW, "share[3]")["estimate"][0]
    assert pd.read_csv("a.csv")["estimate"][0] == pytest.approx(expected)


def with_few_of_a_cause(rows, count):
    return (rows["cause"] != 3) | ((rows["cause"] == 3).cumsum() <= count)


def test_a_cause_that_is_too_rare_is_named(rows):
    with pytest.raises(jc.DataError, match="cause 3 occurs at only one time"):
        WEIBULL.fit(rows[with_few_of_a_cause(rows, 1)])
    with pytest.warns(jc.ConvergenceWarning, match="cause 3 has 2 events"):
        WEIBULL.fit(rows, weights=with_few_of_a_cause(rows, 2) * 1, max_steps=3)


@slow
def test_a_replicate_in_which_a_cause_has_one_time_fails(rows):
    with jax.enable_x64(True):
        found = WEIBULL.estimate(WEIBULL.arrays(rows), with_few_of_a_cause(rows, 1).to_numpy())
    assert found.status == jc.Status.NO_EVENTS


@slow
def test_fits_compare_whichever_cause_is_of_interest(rows, fit):
    other = jc.CompetingMixture(FORMULA, INCIDENCE, baseline="weibull", cause=2).fit(rows)
    assert np.ptp(jc.compare([fit, other])["aic"]) < 1e-6
    with pytest.raises(ValueError, match="different causes"):
        jc.compare([fit, WEIBULL.fit(rows.assign(cause=rows["cause"].clip(upper=2)))])
    one = fit.profile("age[cause=2]")
    assert set(zip(one["term"], one["cause"], strict=True)) == {("age", 2)}


def test_short_follow_up_is_called_an_extrapolation(rows, fit):
    short = rows.assign(time=rows["time"].clip(upper=2), cause=rows["cause"] * (rows["time"] < 2))
    assert "are extrapolations" in " ".join(WEIBULL.fit(short).summary().split())
    assert "extrapolation" not in fit.summary()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.assign(cause=x["cause"].clip(upper=1)), "No cause competes with 1"),
        (lambda x: x.assign(cause=x.index % 20), "19 causes, and the limit is 10"),
        (lambda x: x.assign(time=x["time"].mask(x["cause"] == 0, np.inf)), "is infinite"),
        (lambda x: x.assign(time=x["time"].mask(x["cause"] == 2, 0)), "For the cause 2"),
        (lambda x: x.assign(cause=x["cause"].replace({2: "a", 3: "A "})), "Spell them alike"),
    ],
)
def test_bad_data_are_refused(rows, change, message):
    with pytest.raises(jc.DataError, match=message):
        WEIBULL.fit(change(rows))


def test_what_it_does_not_declare_is_refused(rows, fit):
    for request, message in (
        (lambda: jc.CompetingMixture(FORMULA, baseline="npmle"), "no step baseline"),
        (lambda: jc.CompetingMixture(FORMULA, baseline="gompertz"), "no Gompertz baseline"),
        (lambda: jc.CompetingMixture("Interval(entry, time) ~ arm"), "no place for the cause"),
        (lambda: WEIBULL.fit(rows, penalty="firth"), "information of a binary incidence"),
        (lambda: fit.predict(NEW, "share[4]"), "kind must be one of"),
        (fit.residuals, "one cause"),
        (fit.profile_transform, "no transformation"),
    ):
        with pytest.raises(ValueError, match=message):
            request()


def test_a_cause_needs_an_event_after_the_last_knot(rows):
    early = rows[(rows["cause"] != 2) | (rows["time"] < 1)]
    for boundary in (None, 20):
        spline = jc.Spline(degree=0, knots=[0.5, 1], boundary=boundary)
        with pytest.raises(jc.DataError, match=r"cause 2.* knot at 1.* Remove (it|that knot)\.$"):
            jc.CompetingMixture(FORMULA, baseline=spline).fit(early)


@slow
def test_the_summary_shows_knots_and_a_hazard_that_ends(rows):
    early = rows[(rows["cause"] != 2) | (rows["time"] < 1)]
    spline = jc.Spline(degree=1, knots=[0.9], boundary=1.5)
    with warnings.catch_warnings(action="ignore", category=jc.ConvergenceWarning):
        text = " ".join(jc.CompetingMixture(FORMULA, baseline=spline).fit(early).summary().split())
    assert "for 3, spline hazard of degree 1 (knots 0.9; boundary 1.5)" in text
    assert "hazard of the cause 2 ends at zero" in text
