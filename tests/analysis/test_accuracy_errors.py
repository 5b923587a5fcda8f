"""The scores' standard errors, against R and against differences of scores written out in full."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcure as jc
from tests.support.simulate import FORMULA, cohort

pytestmark = pytest.mark.slow

R = json.loads((Path(__file__).parents[1] / "r" / "accuracy.json").read_text())
ERRORS = ["concordance_se", "brier_se", "brier_gain_se", "observed_se"]
ROWS = cohort(3).eval("family = index // 3").eval("cause = event * (1 + (index % 4 == 1))")
HORIZON = 2.0  # with tied events and censoring on it


def scores(weights, time, cause, risk, fold):
    """Concordance, Brier score, its gain and the observed share, from every pair."""
    times = np.unique(time)[:, None]
    lost = ((time == times) & (cause == 0)) @ weights
    steps = 1 - lost / np.where(lost > 0, (time > times) @ weights + lost, 1)
    inverse = 1 / np.prod(np.where(times < time, steps[:, None], 1), axis=0)
    case = (cause == 1) & (time <= HORIZON)
    known = np.where(
        time > HORIZON, 1 / steps[times[:, 0] <= HORIZON].prod(), inverse * (cause > 0)
    )
    brier, share = (weights * known @ x / weights.sum() for x in ((case - risk) ** 2, case))
    later = (time > time[:, None]) | (time == time[:, None]) & (cause == 0)
    pairs = later * inverse[:, None] + (~later & (cause == 2)) * inverse
    pairs = pairs * np.outer(weights * inverse * case, weights) * (fold == fold[:, None])
    right = np.sum(pairs * (np.sign(risk[:, None] - risk) + 1) / 2) / pairs.sum()
    return np.array([right, brier, share * (1 - share) - brier, share])


def derivatives(found, rows, weights, cause="event", inverse=lambda x: x):
    """By row and score. A complex step is exact to rounding."""
    risks = found.risks
    fold = np.asarray(risks.get("fold", 0 * risks["risk"]))
    fixed = rows["time"].to_numpy(), rows[cause].to_numpy(), risks["risk"].to_numpy(), fold
    moved = np.asarray(weights) + 1e-30j * np.eye(len(weights))
    return np.array([scores(inverse(x), *fixed).imag / 1e-30 for x in moved])


def assert_errors(found, effects):
    assert_allclose(found.tidy()[ERRORS].iloc[0], np.linalg.norm(effects, axis=0), rtol=1e-9)


def by_family(effects):
    return effects.reshape(-1, 3, 4).sum(axis=1)


@pytest.fixture(scope="module")
def fit():
    return jc.Transformation(FORMULA).fit(ROWS)


def test_the_errors_are_the_survival_packages():
    wilms = jc.datasets.load("nwtco").eval("family = index // 4").eval("weight = 1 + index % 3")
    formula = "Surv(time, event) ~ unfavourable_central + C(stage) + age_months"
    cox = jc.Transformation(formula).fit(wilms)
    plain = cox.accuracy(times=R["horizon"])
    clustered = cox.accuracy(wilms, times=R["horizon"], weights="weight", cluster="family")
    for found, right in [(plain, R["observed"]), (clustered, R["observed_clustered"])]:
        assert_allclose(found.tidy()["observed_se"], right, rtol=1e-8)
        assert_allclose(found.calibration(1)["std_error"], right, rtol=1e-8)
    early = wilms.query("event == 1 or time > 300")
    for cluster, name in [(None, "concordance"), ("family", "concordance_clustered")]:
        found = cox.accuracy(early, times=300, cluster=cluster).tidy()
        assert_allclose(found["concordance_se"], R[name], rtol=1e-6)


def test_new_rows_with_frequencies_sampling_weights_or_clusters(fit):
    count = ROWS[["count"]].to_numpy()
    options = {"times": HORIZON, "weights": "count"}
    found = fit.accuracy(ROWS, **options)
    slopes = derivatives(found, ROWS, ROWS["count"])
    assert_errors(found, count**0.5 * slopes)
    assert_errors(fit.accuracy(ROWS, variance="sandwich", **options), count * slopes)
    clustered = fit.accuracy(ROWS, cluster="family", **options)
    assert_errors(clustered, by_family(count * slopes))
    assert "for 40 clusters, with sampling weights" in str(clustered)
    assert list(found.tidy())[:6] == [
        *("time", "concordance", "brier", "brier_null", "predicted", "observed")
    ]


def test_competing_risks_and_tied_risks():
    model = jc.CumulativeIncidence("Surv(time, cause) ~ site", horizon=HORIZON)
    found = model.fit(ROWS).accuracy()
    assert_errors(found, derivatives(found, ROWS, np.ones(len(ROWS)), "cause"))


def test_fitted_rows_and_folds_keep_the_fits_weights_and_clusters():
    fit = jc.Transformation(FORMULA).fit(ROWS, weights="count", cluster="family")
    for found in (fit.accuracy(times=HORIZON), fit.cross_validate(3, times=HORIZON, seed=1)):
        slopes = derivatives(found, ROWS, ROWS["count"])
        assert_errors(found, by_family(ROWS[["count"]].to_numpy() * slopes))


def test_a_case_cohort_design_with_an_estimated_rate():
    rows = ROWS.assign(sub=ROWS.index % 2 == 0)
    measured = (rows["sub"] | (rows["event"] == 1)).to_numpy()
    design = jc.CaseCohort("sub", {"age": None}, q2=1)
    rows = rows.assign(age=rows["age"].where(measured))
    found = jc.Transformation(FORMULA).fit(rows, design=design).accuracy(times=HORIZON)

    def inverse(weights):
        rate = weights @ rows["sub"].to_numpy() / weights.sum()
        return (weights / np.where(rows["event"] == 1, 1, rate))[measured]

    assert_errors(found, derivatives(found, rows[measured], np.ones(len(rows)), inverse=inverse))


def test_bad_options(fit):
    for new, options, message in [
        (None, {"cluster": "family"}, "for new rows"),
        (None, {"variance": "sandwich"}, "for new rows"),
        (ROWS, {"variance": "robust"}, "variance must be one of"),
        (ROWS, {"cluster": "family", "variance": "model"}, "needs variance='sandwich'"),
        (ROWS, {"cluster": "famly"}, "famly"),
        (ROWS.assign(family=1), {"cluster": "family"}, "only one cluster"),
        (ROWS.assign(family=np.nan), {"cluster": "family"}, "is missing"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit.accuracy(new, **options)
