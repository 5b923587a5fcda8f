"""Cumulative incidence regression under delayed entry, and with strata."""

from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcure as jc
from tests.models.fine_gray.reference import SCENARIO
from tests.models.fine_gray.test_fine_gray import R
from tests.support.flexible import peer_case

pytestmark = pytest.mark.slow
LATE = "Surv(entry, time, cause) ~ arm + age"
HORIZONS = [4, 9.5]  # the first is tied with events, censoring and entries


@pytest.fixture(scope="module")
def rows():
    frame = pd.DataFrame(R["rows"])
    return frame.assign(count=frame.index % 3 + 1.0)


def dense_coefficients(rows, weights, horizon):
    """Weighted logistic regression, with each site's Aalen-Johansen masses from n-by-n arrays."""
    entry, time, cause, site = rows[["entry", "time", "cause", "site"]].to_numpy().T
    until = np.minimum(time, horizon)
    masses = 0 * weights
    for own in (weights * (site == code) for code in (0, 1)):
        steps = np.unique(time[(cause > 0) & (own != 0)])[:, None]
        hazards = (
            ((time == steps) & (cause > 0)) @ own / (((entry < steps) & (steps <= time)) @ own)
        )
        free = np.prod(1 - hazards[:, None] * (steps < until), axis=0)
        at_risk = ((entry < until[:, None]) & (until[:, None] <= time)) @ own
        masses = masses + own * own.sum() * free / np.where(own != 0, at_risk, 1)
    masses = masses * (entry < horizon) * ((cause > 0) | (time >= horizon))
    x = np.c_[np.ones(len(rows)), rows[["arm", "age", "site"]]]
    beta = np.zeros(4)
    for _ in range(7):
        p = 1 / (1 + np.exp(-x @ beta))
        score = masses * (((cause == 1) & (time <= horizon)) - p) @ x
        beta = beta + np.linalg.solve(x.T * masses * p * (1 - p) @ x, score)
    return beta


def test_delayed_entry_equals_the_dense_estimator(rows, tmp_path):
    def dense(weights):
        return np.concatenate([dense_coefficients(rows, weights, x) for x in HORIZONS])

    weights = rows["count"].to_numpy()
    slopes = np.array([dense(weights + 1e-30j * x).imag * 1e30 for x in np.eye(len(rows))])
    model = jc.CumulativeIncidence(f"{LATE} + strata(site)", horizon=HORIZONS)
    fit = model.fit(rows, weights="count")
    assert_allclose(fit.tidy()["estimate"], dense(weights), atol=1e-8)
    assert_allclose(fit.covariance, slopes.T * weights @ slopes, atol=1e-8)
    fit.save(tmp_path / "fit.jaxcure")
    pd.testing.assert_frame_equal(jc.load(tmp_path / "fit.jaxcure").predict(rows), fit.predict())
    assert len(fit.plot("site").lines) >= 4


@pytest.mark.filterwarnings("ignore::jaxcure.ConvergenceWarning")  # few enter early
def test_a_saturated_model_equals_aalen_johansen(shared, read):
    peer = peer_case(shared, "m-entry-pregnancy")
    formula = "Surv(entry, time, cause) ~ strata(coumarin)"
    fit = jc.CumulativeIncidence(formula, horizon=peer["times"], cause=2).fit(read("pregnancy"))
    found = fit.standardise({"coumarin": [0, 1]})
    for column in ("estimate", "std_error"):
        wanted = [peer["groups"][group]["cause_2"][column] for group in "01"]
        assert_allclose(found[column], np.ravel(wanted), rtol=1e-8)


def test_entry_at_zero_changes_nothing():
    rows = SCENARIO.sample(180, seed=1)
    formulas = LATE, "Surv(time, cause) ~ arm + age"
    late, plain = (jc.CumulativeIncidence(x, horizon=1.0).fit(rows) for x in formulas)
    pd.testing.assert_frame_equal(late.tidy(), plain.tidy(), rtol=1e-7)


@pytest.mark.filterwarnings("ignore:Many censored times are tied")
@pytest.mark.parametrize("method", ["fine", "impute"])
def test_strata_have_their_own_intercepts_and_censoring(rows, method):
    rows = rows[["time", "cause", "arm", "site"]]
    stratified = jc.CumulativeIncidence(
        "Surv(time, cause) ~ . + strata(site)", horizon=7, method=method
    ).fit(rows)
    spelt_out = jc.CumulativeIncidence(
        "Surv(time, cause) ~ arm + C(site)", horizon=7, method=method, censoring="C(site)"
    ).fit(rows)
    assert stratified.tidy()["term"].tolist() == ["Intercept", "arm", "strata(site)[T.1]"]
    assert_allclose(stratified.tidy()["estimate"], spelt_out.tidy()["estimate"], rtol=1e-9)
    assert_allclose(stratified.covariance, spelt_out.covariance, rtol=1e-9)


def test_strata_of_two_columns_are_the_combinations_that_occur(rows):
    rows = rows.query("arm + site < 2").rename(columns={"site": "the site"})
    formula = "Surv(entry, time, cause) ~ strata(arm, `the site`)"
    fit = jc.CumulativeIncidence(formula, horizon=7).fit(rows)
    curves = jc.aalen_johansen("Surv(entry, time, cause) ~ arm + `the site`", rows)
    wanted = curves.query("cause == 1 and time <= 7").groupby(["arm", "the site"]).last()
    assert_allclose(fit.predict(wanted.reset_index())["estimate"], wanted["estimate"], rtol=1e-8)


def test_what_delayed_entry_does_not_combine_with(rows):
    for method in ("fine", "impute", "impute-model"):
        with pytest.raises(ValueError, match="Delayed entry needs method='ipcw'"):
            jc.CumulativeIncidence(LATE, horizon=4, method=method)
    with pytest.raises(jc.DataError, match="no continuous term"):
        jc.CumulativeIncidence(LATE, horizon=4, censoring="age").fit(rows)


@pytest.mark.parametrize(
    ("cause", "horizon", "message"),
    [(2, 6, r"Everybody at risk at time 0\.5"), (0, 0.9, r"Nobody is under observation at")],
)
def test_an_empty_risk_set_is_refused(rows, cause, horizon, message):
    rows = rows.assign(entry=rows["entry"] + 1.0, time=rows["time"] + 1.0)
    rows.loc[:2, ["entry", "time", "cause"]] = [[0, 0.2, 1], [0, 0.5, cause], [0, 9, 0]]
    model = jc.CumulativeIncidence("Surv(entry, time, cause) ~ 1", horizon=[horizon, 12])
    with pytest.raises(jc.DataError, match=message):
        model.fit(rows.drop(index=2))
    with jax.enable_x64(True):
        estimate = jax.vmap(partial(model.estimate, model.arrays(rows)))
        found = estimate(np.array([rows.index >= 0, rows.index != 2], float))
    assert found.status.tolist() == [jc.Status.CONVERGED, jc.Status.INVALID_DATA]


def test_a_factor_is_tested_as_a_whole_at_all_horizons(rows):
    fit = jc.CumulativeIncidence(f"{LATE} + strata(site)", horizon=HORIZONS).fit(rows)
    tests = fit.wald_test()
    assert tests["term"].tolist() == ["arm", "age", "strata(site)"]
    assert tests["df"].tolist() == [2, 2, 2]
    own = fit.tidy()["estimate"].to_numpy()[3::4]
    wanted = own @ np.linalg.solve(fit.covariance[3::4, 3::4], own)
    assert tests["statistic"][2] == pytest.approx(wanted)


def test_the_summary_says_that_a_stratum_starts_late(rows):
    rows = rows.assign(**{x: rows[x] + 0.5 * rows["site"] for x in ("entry", "time")})
    fit = jc.CumulativeIncidence(f"{LATE} + strata(site)", horizon=HORIZONS).fit(rows)
    assert "first entry in their stratum, from time 0 to 0.5." in " ".join(str(fit).split())
