"""Counting-process rows under a smooth baseline, against likelihoods written in NumPy."""

from dataclasses import replace
from itertools import pairwise

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import jaxcure as jc
from tests.support.maximum import Maximum
from tests.support.smooth import MonotoneSpline, slopes

pytestmark = pytest.mark.slow

FORMULA = "Surv(start, stop, event) ~ dose + age"
MIXTURE = jc.MixtureCure(FORMULA, "age", transform="po", baseline="weibull", tail="none")


def spans(seed=1, n=150):
    """Up to three rows for each subject, shuffled. Some enter late, and some have a gap."""
    rng = np.random.default_rng(seed)
    rows = []
    for subject in range(n):
        age, count = rng.normal(), rng.integers(1, 4)
        onset = rng.weibull(1.4) * np.exp(-0.3 * age) if rng.random() < 0.7 else np.inf
        end = min(onset, rng.uniform(1, 6))
        cuts = np.r_[0, np.sort(rng.uniform(0, end, rng.integers(3))), end]
        for start, stop in pairwise(cuts):
            start += (stop - start) * 0.3 * (rng.random() < 0.2)
            rows.append((subject, start, stop, int(stop == onset), rng.normal(), age, count))
    columns = ["id", "start", "stop", "event", "dose", "age", "count"]
    return pd.DataFrame(rows, columns=columns).sample(frac=1, random_state=seed)


ROWS = spans()
ORDERED = ROWS.sort_values(["id", "start"])
START, STOP, EVENT, DOSE, AGE = (ORDERED[x].to_numpy() for x in ROWS.columns[1:6])
SUBJECT = ORDERED["id"].to_numpy()
EARLIER = np.tril(SUBJECT[:, None] == SUBJECT, -1)
REACHED = (EARLIER * STOP).max(axis=1)
COUNT = ORDERED.groupby("id")["count"].first().to_numpy()


def along_paths(risk, baseline, survival, right=None, background=0.0):
    """Each row's log-likelihood. `survival` is a function of the integral of the risk."""
    before = EARLIER @ (risk * (baseline(STOP)[0] - baseline(REACHED)[0]))

    def integral(time):
        return before + risk * (baseline(time)[0] - baseline(REACHED)[0])

    fall = -survival(integral(STOP) + 1e-30j).imag * 1e30 * risk * baseline(STOP)[1]
    alive = survival(integral(STOP))
    failed = fall + background * alive if right is None else alive - survival(integral(right))
    return np.log(np.where(EVENT, failed, alive) / survival(integral(START)))


def weibull(time, log_scale, power):
    hazard = (time / np.exp(log_scale)) ** power
    return hazard, hazard * power / np.maximum(time, 1e-300)


def mixture(theta, **options):
    uncured = expit(theta[0] + theta[1] * AGE)
    return along_paths(
        np.exp(theta[2] * DOSE + theta[3] * AGE),
        lambda time: weibull(time, theta[4], np.exp(theta[5])),
        lambda x: 1 - uncured + uncured / (1 + x),
        **options,
    )


def promotion_time(theta):
    def distribution(time):
        odds, slope = weibull(time, theta[4], np.exp(theta[5]))
        hazard, rate = np.log1p(odds), slope / (1 + odds)
        risk = np.exp(theta[3] * AGE)
        return 1 - np.exp(-risk * hazard), risk * rate * np.exp(-risk * hazard)

    risk = np.exp(theta[0] + theta[1] * DOSE + theta[2] * AGE)
    return along_paths(risk, distribution, lambda x: np.exp(2 - 2 * np.sqrt(1 + x)))


def spline(theta):
    def baseline(time):
        # Few fail late, so the last coefficient is at its bound.
        return MonotoneSpline(1, [1.0], 6.0)(np.r_[np.exp(theta[2:]), 0], time)

    return along_paths(np.exp(theta[0] * DOSE + theta[1] * AGE), baseline, lambda x: 1 / (1 + x))


def changing_shape(theta):
    def baseline(time):
        return weibull(time, theta[3], np.exp(theta[4] + theta[2] * DOSE))

    return along_paths(np.exp(theta[0] * DOSE + theta[1] * AGE), baseline, lambda x: 1 / (1 + x))


def by_subject(rows, **options):
    return lambda theta: np.bincount(SUBJECT, rows(theta, **options))


@pytest.fixture(scope="module")
def fit():
    return MIXTURE.fit(ROWS, id="id", starts=1)


@pytest.mark.quick
def test_a_mixture_with_both_variances():
    expected = Maximum.of(by_subject(mixture), np.zeros(6), COUNT)
    for variance, covariance in (("model", expected.inverse), ("sandwich", expected.sandwich)):
        ours = MIXTURE.fit(ROWS, id="id", weights="count", variance=variance, starts=1)
        assert_allclose(ours.tidy()["estimate"], expected.theta, atol=1e-7)
        assert_allclose(ours.covariance, covariance, atol=1e-6)
        assert ours.loglik == pytest.approx(expected.value, abs=1e-8)


CASES = {
    "promotion time": (
        jc.PromotionTimeCure(
            FORMULA, latency="age", transform=jc.BoxCox(0.5), baseline="loglogistic"
        ),
        by_subject(promotion_time),
        6,
    ),
    "spline": (
        jc.Transformation(
            FORMULA, transform="po", baseline=jc.Spline(degree=1, knots=[1.0], boundary=6.0)
        ),
        by_subject(spline),
        4,
    ),
    "shape": (
        jc.Transformation(FORMULA, transform="po", baseline="weibull", shape="dose"),
        by_subject(changing_shape),
        5,
    ),
    "background": (replace(MIXTURE, background="rate"), by_subject(mixture, background=0.02), 6),
    "intervals": (
        replace(MIXTURE, formula="Interval(start, stop, right) ~ dose + age"),
        by_subject(mixture, right=STOP + 0.3),
        6,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_other_models(name):
    model, subjects, size = CASES[name]
    rows = ROWS.assign(rate=0.02, right=np.where(ROWS["event"], ROWS["stop"] + 0.3, np.inf))
    ours = model.fit(rows, id="id", starts=1)
    expected = Maximum.of(subjects, np.zeros(size))
    terms = len(ours.covariance)
    assert_allclose(ours.tidy()["estimate"], expected.theta[:terms], atol=1e-6)
    assert_allclose(ours.covariance, expected.inverse[:terms, :terms], atol=1e-6)
    assert ours.loglik == pytest.approx(expected.value, abs=1e-8)


@pytest.mark.parametrize("penalty", [None, "firth"])
def test_splitting_a_row_changes_nothing(penalty):
    some = ROWS.iloc[:12]
    middle = (some["start"] + some["stop"]) / 2
    split = pd.concat([some.assign(stop=middle, event=0), some.assign(start=middle), ROWS[12:]])
    tables = (MIXTURE.fit(x, id="id", penalty=penalty, starts=1).tidy() for x in (ROWS, split))
    pd.testing.assert_frame_equal(*tables, rtol=1e-6)


def test_residuals_follow_the_paths(fit):
    theta = fit.tidy()["estimate"].to_numpy()
    residuals = fit.residuals().set_index("row").loc[ORDERED.index, "cox_snell"]
    assert_allclose(residuals[EVENT == 0], -mixture(theta)[EVENT == 0], atol=1e-9)
    assert "unobserved before or between" in str(fit)


def test_a_replicate_is_a_refit(fit):
    boot = fit.bootstrap(2, seed=1)
    weights = pd.Series(boot.weights(1), ROWS.index).groupby(ROWS["id"]).first().to_numpy()
    expected = Maximum.of(by_subject(mixture), np.zeros(6), weights)
    assert_allclose(boot.estimates[1], expected.theta, atol=1e-6)


def test_the_lasso_meets_its_conditions():
    ours = MIXTURE.fit(ROWS, id="id", penalty=jc.Lasso(0.03))
    theta = ours.tidy()["estimate"].to_numpy()
    shares = 1 / np.bincount(SUBJECT)[SUBJECT]
    spreads = [np.sqrt(np.cov(x, aweights=shares, ddof=0)) for x in (AGE, DOSE, AGE)]
    score = slopes(lambda x: mixture(x).sum(), theta) / len(COUNT)
    pull, selected = score[1:4] / spreads / 0.03, theta[1:4] != 0
    assert 0 < selected.sum() < 3
    assert_allclose(score[[0, 4, 5]], 0, atol=1e-7)
    assert_allclose(pull[selected], np.sign(theta[1:4])[selected], atol=1e-5)
    assert np.all(np.abs(pull[~selected]) < 1)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (replace(MIXTURE, incidence="dose"), "Cure is settled at the start"),
        (replace(MIXTURE, time_scale="dose"), "time_scale term 'dose' changes.*different models"),
        (
            jc.PromotionTimeCure(FORMULA, latency="dose", baseline="weibull"),
            "latency term 'dose' changes.*add up to one",
        ),
        (
            jc.Transformation("Interval(start, stop, right) ~ dose", baseline="weibull"),
            "after an event in an interval",
        ),
    ],
)
def test_refusals(model, message):
    rows = ROWS.assign(right=ROWS["stop"] + 1e-4)
    with pytest.raises(jc.DataError, match=message):
        model.fit(rows, id="id")


def test_estimate_flags_a_term_that_may_not_change():
    model = jc.PromotionTimeCure(FORMULA, latency="age", baseline="exponential")
    arrays = model.arrays(ROWS, id="id")
    changing = replace(arrays, design={**arrays.design, "latency": ROWS[["dose"]].to_numpy()})
    with jax.enable_x64(True):
        found = [jc.Status(int(model.estimate(x).status)).name for x in (arrays, changing)]
    assert found == ["CONVERGED", "INVALID_DATA"]
