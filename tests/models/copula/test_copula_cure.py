"""Cure under a dependent competing risk."""

import json
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcure as jc
from tests.support.competing import DenseCopula, causes, textbook
from tests.support.dense import box_cox, logarithmic

pytestmark = pytest.mark.slow

MODEL = jc.CopulaCure("Surv(time, cause) ~ age", incidence="arm", competing="arm + age")
SUBJECT = {"arm": 1, "age": 0.4}


@pytest.fixture(scope="module")
def rows():
    return causes(0, ticks=6)


@pytest.fixture(scope="module")
def fit(rows):
    return MODEL.fit(rows)


@pytest.mark.parametrize(("variance", "column"), [("model", "std_error"), ("sandwich", "sandwich")])
def test_reference_values(shared, read, variance, column):
    cases = json.loads((shared / "reference" / "values.json").read_text())
    [case] = [case for case in cases if case["model"] == "CopulaCure"]
    assert case["options"]["copula"] == "Clayton(tau=0.3)"
    model = jc.CopulaCure(case["formula"], **case["options"] | {"copula": jc.Clayton(tau=0.3)})
    fit, expected = model.fit(read(case["data"]), variance=variance), case["coefficients"]
    table = fit.tidy()
    assert table[["part", "term"]].values.tolist() == [[c["part"], c["term"]] for c in expected]
    assert_allclose(table["estimate"], [c["estimate"] for c in expected], rtol=0, atol=1e-6)
    assert_allclose(table["std_error"], [c[column] for c in expected], rtol=1e-5)
    assert fit.loglik == pytest.approx(case["loglik"], abs=1e-6)


def test_independence_equals_two_separate_fits(rows):
    joint = replace(MODEL, copula=jc.Independence(), competing_transform="po").fit(rows)
    first = jc.MixtureCure("Surv(time, cause == 1) ~ age", incidence="arm").fit(rows)
    second = jc.Transformation("Surv(time, cause > 1) ~ arm + age", transform="po").fit(rows)
    columns = ["estimate", "std_error"]
    assert_allclose(joint.tidy()[columns], pd.concat([first.tidy(), second.tidy()])[columns], 1e-7)
    assert joint.loglik == pytest.approx(first.loglik + second.loglik, abs=1e-8)
    assert_allclose(joint.covariance[:3, 3:], 0, atol=1e-12)
    margins = {"survival": first, "uncured_survival": first, "competing_survival": second}
    for kind, alone in margins.items():
        theirs = alone.predict(rows[:3], kind.removeprefix("competing_"), times=[0, 1, 2.9, 7])
        ours = joint.predict(rows[:3], kind, times=[0, 1, 2.9, 7])
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-6)


def test_with_no_covariates_the_incidences_add_up_and_follow_aalen_johansen():
    rows = causes(3, n=4000).assign(cause=lambda x: x["cause"].clip(upper=2))
    fit = jc.CopulaCure("Surv(time, cause) ~ 1", copula=jc.Gumbel(0.6)).fit(rows, starts=1)
    kinds, times = ("cumulative_incidence", "competing_incidence", "event_free"), [0.5, 2.5, 6]
    found = [fit.predict(rows[:1], kind, times=times)["estimate"] for kind in kinds]
    assert_allclose(sum(found), 1, atol=1e-12)
    curves = jc.aalen_johansen("Surv(time, cause) ~ 1", rows)
    for ours, (_, curve) in zip(found, curves.groupby("cause"), strict=False):
        theirs = curve["estimate"].to_numpy()[np.searchsorted(curve["time"], times, "right") - 1]
        assert_allclose(ours[:2], theirs[:2], atol=0.002)


@pytest.mark.parametrize(
    ("family", "tau", "transforms", "oracles", "variance"),
    [
        pytest.param(
            "Clayton",
            0.7,
            ("ph", "ph"),
            (logarithmic(0), logarithmic(0)),
            "model",
            marks=pytest.mark.quick,
        ),
        ("Gumbel", 0.4, ("po", jc.BoxCox(0.5)), (logarithmic(1), box_cox(0.5)), "sandwich"),
        ("Frank", -0.4, ("ph", "po"), (logarithmic(0), logarithmic(1)), "model"),
    ],
)
def test_against_the_dense_likelihood(rows, family, tau, transforms, oracles, variance):
    options = dict(zip(("transform", "competing_transform"), transforms, strict=True))
    model = replace(MODEL, copula=getattr(jc, family)(tau), **options)
    fit = model.fit(rows, weights="count", variance=variance)
    dense = DenseCopula(rows, textbook(family, tau), oracles).fit(rows["count"])
    covariance = dense.covariance[variance]
    assert_allclose(fit.tidy()["estimate"], dense.theta[:5], atol=1e-6)
    assert_allclose(fit.covariance, covariance[:5, :5], rtol=1e-5, atol=1e-9)
    assert fit.loglik == pytest.approx(dense.loglik, abs=1e-7)

    for time in (1.2, 5.0):
        with jax.enable_x64(True):

            def predicted(theta, time=time):
                return dense.predictions(theta, np.array(list(SUBJECT.values())), time)

            values, slopes = jax.jit(lambda x: (predicted(x), jax.jacrev(predicted)(x)))(
                dense.theta
            )
        for kind, slope in jax.device_get(slopes).items():
            value, error = float(values[kind]), np.sqrt(slope @ covariance @ slope)
            found = fit.predict(SUBJECT, kind, times=time).iloc[0]
            assert found["estimate"] == pytest.approx(value, abs=1e-6), kind
            if kind != "cure_given_survival":
                low = value ** np.exp(1.959963985 * error / (-value * np.log(value)))
                assert found["conf_low"] == pytest.approx(low, abs=1e-6), kind
                mean = fit.standardise({}, kind, over=SUBJECT, times=time).iloc[0]
                assert_allclose(mean[["estimate", "std_error"]], [value, error], atol=1e-6)


def test_without_a_tail(read):
    """It takes a long plateau to give such a fit a finite maximum."""
    rows = read("bmt_klein").eval("arm = fab\nage = age / 10 - 3")
    fit = replace(MODEL, tail="none").fit(rows)
    hazards = (logarithmic(0), logarithmic(0))
    dense = DenseCopula(rows, textbook("Clayton", 0.3), hazards, zero_tail=False)
    dense.fit(near=fit.tidy()["estimate"].round(1))
    assert_allclose(fit.tidy()["estimate"], dense.theta[:5], atol=1e-6)
    assert fit.loglik == pytest.approx(dense.loglik, abs=1e-7)


def test_sensitivity_equals_separate_fits(rows, fit):
    result = fit.sensitivity([0.8, 0, 0.3], at={"arm": [0, 1]})
    table, cure = result.tidy(level=0.9), result.cure()
    assert list(table["tau"].unique()) == [0, 0.3, 0.8]
    for tau, ours in table.groupby("tau"):
        alone = replace(MODEL, copula=jc.Clayton(tau)).fit(rows)
        theirs = alone.tidy(level=0.9).assign(status="converged", loglik=alone.loglik)
        pd.testing.assert_frame_equal(ours.drop(columns="tau").reset_index(drop=True), theirs)
        ours = cure[cure["tau"] == tau].drop(columns=["tau", "status"]).reset_index(drop=True)
        pd.testing.assert_frame_equal(ours, alone.standardise({"arm": [0, 1]}), rtol=1e-6)
    panels = result.plot()
    assert [ax.get_title() for ax in panels[-3:]] == [
        "competing: age",
        "cure fraction, arm = 0",
        "cure fraction, arm = 1",
    ]
    assert_allclose(panels[-1].lines[0].get_xydata(), cure[["tau", "estimate"]][3:])
    assert "assumed" in str(result)
    assert "tau is assumed" in " ".join(str(fit).split())


def test_a_sensitivity_that_fails_says_so(rows):
    with pytest.warns(jc.ConvergenceWarning):
        fit = MODEL.fit(rows, max_steps=2)
    with pytest.warns(jc.ConvergenceWarning, match=r"tau = 0 \(max_steps\)"):
        result = fit.sensitivity([0.8, 0, 0.3])
    assert np.isinf(result.tidy()["std_error"]).all()
    assert np.isinf(result.cure()["std_error"]).all()
    assert np.isnan(result.plot()[0].lines[0].get_ydata()).all()


def test_the_plot_has_the_mean_of_the_predictions(rows, fit):
    lines = {line.get_label(): line for line in fit.plot("arm").lines}
    for name, kind in (("Fitted", "cumulative"), ("Fitted, competing cause", "competing")):
        times, values = lines[f"{name}, arm = 1"].get_xydata()[::9].T
        mean = fit.standardise({}, f"{kind}_incidence", over=rows.query("arm == 1"), times=times)
        assert_allclose(values, mean["estimate"], atol=1e-12)


def test_labels_serve_as_causes(rows, fit):
    labels = rows["cause"].map({0: "alive", 1: "relapse", 2: "death", 3: "transplant"})
    model = replace(MODEL, cause="relapse", censored="alive")
    named = model.fit(rows.assign(cause=labels.astype("category")))
    pd.testing.assert_frame_equal(named.tidy(), fit.tidy())
    assert f"'transplant' in {np.sum(rows['cause'] == 3)}" in str(named)


def test_likelihood_ratios(rows, fit):
    smaller = replace(MODEL, competing="arm").fit(rows)
    test, profile = jc.lr_test(smaller, fit), fit.profile("age").query("part == 'competing'")
    assert test["df"].item() == 1
    assert test["statistic"].item() == pytest.approx(profile["statistic"].item(), abs=1e-6)
    with pytest.raises(ValueError, match="copulas differ"):
        jc.lr_test(smaller, replace(MODEL, copula=jc.Clayton(0.5)).fit(rows))
    with pytest.raises(ValueError, match="only one has the competing cause"):
        jc.compare(fit, jc.MixtureCure("Surv(time, cause == 1) ~ age", incidence="arm").fit(rows))


def test_a_replicate_without_one_cause_is_no_fit(rows):
    weights = np.array([rows["cause"] != 1, rows["cause"] < 2])
    with jax.enable_x64(True):
        status = [MODEL.estimate(MODEL.arrays(rows), w).status for w in weights]
    assert status == [jc.Status.NO_EVENTS, jc.Status.UNIDENTIFIED]


def test_a_batch_over_tau(rows, fit):
    def at(tau):
        return replace(MODEL, copula=jc.Clayton(tau)).estimate(MODEL.arrays(rows))

    with jax.enable_x64(True):
        found = jax.device_get(jax.vmap(at)(np.array([0.3, -0.2])))
    assert_allclose(found.coefficients[0], fit.tidy()["estimate"], atol=1e-7)
    assert found.status[1] == jc.Status.INVALID_DATA


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.assign(cause=x["cause"].clip(upper=1)), "No cause competes with 1"),
        (lambda x: x.assign(cause=2 * x["cause"]), "'cause' is never 1"),
        (lambda x: x.assign(time=x["time"].where(x["cause"] > 0, np.inf)), "is infinite"),
    ],
)
def test_bad_data(rows, change, message):
    with pytest.raises(jc.DataError, match=message):
        MODEL.fit(change(rows))


def test_what_it_does_not_take(rows, fit):
    with pytest.raises(ValueError, match="joins the two margins from time zero"):
        jc.CopulaCure("Surv(age, time, cause) ~ arm")
    for options in ({"solver": "em"}, {"design": jc.RandomSample(50)}):
        with pytest.raises(ValueError, match=r"Competing risks (have no EM|take no design)"):
            MODEL.fit(rows, **options)
    with pytest.raises(ValueError, match="copula must be"):
        replace(MODEL, copula="clayton")
    with pytest.raises(ValueError, match="Frank takes a negative"):
        fit.sensitivity([-0.2])


@pytest.mark.parametrize(("end", "tau"), [("fixed", 0.3), (None, 0.4)])
def test_the_published_design_has_its_reported_shares(end, tau):
    """The causes' shares move with tau, and the thesis reports one set for both 0.3 and 0.5."""
    scenario = jc.scenarios.get("kor-2010-table-4", tau=tau, end=end)
    for setting, shares in (("A", [0.01, 0.5, 0.49]), ("B", [0.05, 0.63, 0.32])):
        sample = scenario.at(setting=setting).sample(100_000, 1)
        assert_allclose(np.bincount(sample["cause"]) / len(sample), shares, atol=0.01)


def test_the_published_design_censors_at_its_printed_ends():
    for setting, end in (("A", 10), ("B", 8)):
        sample = jc.scenarios.get("kor-2010-table-4", setting=setting).sample(2000, 1)
        assert set(sample.query("cause == 0")["time"]) == {end} == {sample["time"].max()}
    with pytest.raises(ValueError, match="None for uniform censoring"):
        jc.scenarios.get("kor-2010-table-4", end="uniform")


def test_a_study_recovers_both_baselines():
    # Under a fixed end the zero tail cuts off real events, and the estimates are biased.
    scenario = jc.scenarios.get("kor-2010-table-4", setting="B", end=None)
    table = jc.study(scenario, n=2000, replicates=12, seed=1).tidy()
    assert list(table["part"]).count("competing_baseline") == 3
    assert (table["bias"].abs() < table["mean_se"]).all()
