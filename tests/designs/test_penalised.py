"""Penalties under a case-cohort design or a random sample, against likelihoods in NumPy."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxcure as jc
from tests.support.maximum import Maximum, shortfall
from tests.support.smooth import slopes

pytestmark = pytest.mark.slow

COX = jc.Transformation("Surv(time, event) ~ x + z")
IPW = jc.CaseCohort("subcohort", {"x": "w"}, q1=0.4, q2=1.0, estimator="ipw")


def cohort(n=240):
    rng = np.random.default_rng(1)
    x, z = rng.normal(size=n), rng.integers(0, 2, n)
    onset = 4 * rng.exponential(size=n) * np.exp(0.1 * z - 0.6 * x)
    time = np.minimum(onset, rng.uniform(0, 2, n))
    columns = {"time": np.ceil(time * 2) / 2, "event": (time == onset) * 1, "x": x, "z": z}
    return IPW.draw(pd.DataFrame(columns).assign(w=x + rng.normal(0, 0.5, n)), seed=1)


ROWS = cohort()
SPARED = ROWS.assign(z=(1 - ROWS["event"]) * ROWS["z"] * (ROWS.index % 2))  # no events
TIME, EVENT = ROWS["time"].to_numpy(), ROWS["event"].to_numpy()
TIMES = np.unique(TIME[EVENT == 1])
INVERSE = ROWS["measured"].to_numpy() / np.where(EVENT, 1, 0.4)


def subjects(x, theta):
    risk, jumps = np.exp(x @ theta[:2]), np.exp(theta[2:])
    own = np.log(np.where(EVENT, risk * ((TIME[:, None] == TIMES) @ jumps), 1))
    return own - risk * ((TIME[:, None] >= TIMES) @ jumps)


def ridge(x, weights, theta):
    return -5 / 2 * np.diag(np.cov(x.T, aweights=weights, ddof=0)) @ theta[:2] ** 2


def firth(x, weights, theta):
    information = 0
    for time in TIMES:
        risks = weights * np.exp(x @ theta[:2]) * (time <= TIME)
        information += weights @ (EVENT * (time == TIME)) * np.cov(x.T, aweights=risks, ddof=0)
    return np.log(np.linalg.det(information)) / 2


def maximum(columns, weights, penalty):
    x = columns.fillna(0).to_numpy(float)
    start = np.zeros(2 + len(TIMES))
    return Maximum.of(lambda t: subjects(x, t), start, weights, lambda t: penalty(x, weights, t))


PENALTIES = pytest.mark.parametrize(
    ("option", "penalty"), [(jc.Ridge(5), ridge), ("firth", firth)], ids=["ridge", "firth"]
)


@PENALTIES
@pytest.mark.parametrize("rows", [ROWS, SPARED], ids=["regular", "separated"])
def test_the_weighted_fit_and_its_baseline(rows, option, penalty):
    fit = COX.fit(rows, design=IPW, penalty=option)
    found = maximum(rows[["x", "z"]], INVERSE, penalty)
    covariance = found.sandwich + shortfall(found, INVERSE, 2)
    assert_allclose(fit.tidy()["estimate"], found.theta[:2], atol=1e-6)
    assert_allclose(fit.covariance, covariance[:2, :2], rtol=1e-5)
    jumps = np.exp(found.theta[2:])
    slope = np.r_[0, 0, jumps / jumps.sum()]
    error = norm.ppf(0.975) * np.sqrt(slope @ covariance @ slope) * np.array([0, 1, -1])
    ours = fit.predict({"x": 0, "z": 0}, times=TIMES[-1]).iloc[0, 2:]
    assert_allclose(ours, np.exp(-jumps.sum() * np.exp(error)), atol=1e-6)


def test_under_separation_the_error_is_no_smaller_than_the_whole_cohorts():
    found = maximum(SPARED[["x", "z"]], INVERSE, firth)
    fit = COX.fit(SPARED, design=IPW, penalty="firth")
    assert fit.covariance[1, 1] > found.inverse[1, 1] > 10 * found.sandwich[1, 1]
    assert "Use profile" not in str(fit)
    with pytest.warns(jc.ConvergenceWarning, match="penalty='firth'"):
        COX.fit(SPARED, design=IPW)


def test_the_update():
    fit = COX.fit(ROWS, design=replace(IPW, estimator="update"), penalty=jc.Ridge(5))
    ones = np.ones(len(ROWS))
    given = [(["x", "z"], INVERSE), (["w", "z"], INVERSE), (["w", "z"], ones)]
    fits = [maximum(ROWS[columns], weights, ridge) for columns, weights in given]
    own, part, whole = (
        w[:, None] * x.influence[:, :2] for x, (_, w) in zip(fits, given, strict=True)
    )
    gain = np.linalg.lstsq(part - whole, own, rcond=None)[0]
    updated = fits[0].theta[:2] - (fits[1].theta - fits[2].theta)[:2] @ gain
    left = own - (part - whole) @ gain
    assert_allclose(fit.tidy()["estimate"], updated, atol=1e-6)
    assert_allclose(fit.covariance, left.T @ left + shortfall(fits[0], INVERSE, 2)[:2, :2], 1e-5)


def test_the_lasso_meets_its_conditions_on_the_cohorts_scale():
    fit = COX.fit(ROWS, design=IPW, penalty=jc.Lasso(0.03))
    theta = fit.tidy()["estimate"].to_numpy()
    x = ROWS[["x", "z"]].fillna(0).to_numpy(float)

    def partial_loglik(b):
        at_risk = (TIME[:, None] <= TIME) @ (INVERSE * np.exp(x @ b))
        return (INVERSE * EVENT) @ (x @ b - np.log(at_risk))

    spreads = np.sqrt(np.diag(np.cov(x.T, aweights=INVERSE, ddof=0)))
    pull = slopes(partial_loglik, theta) / INVERSE.sum() / spreads / 0.03
    assert (theta[0] > 0, theta[1]) == (True, 0)
    assert pull[0] == pytest.approx(1, abs=1e-5)
    assert abs(pull[1]) < 1
    assert fit.tidy()["std_error"].isna().all()


def test_a_random_sample_may_lack_a_level():
    design = jc.RandomSample(100, "subcohort")
    rows = ROWS.assign(x=ROWS["w"], site=np.where(ROWS["subcohort"], ROWS["z"], 2))
    model = jc.Transformation("Surv(time, event) ~ x + C(site)")
    ours = model.fit(rows, design=design, penalty=jc.Lasso(0.03))
    plain = model.fit(rows.query("subcohort == 1"), penalty=jc.Lasso(0.03))
    pd.testing.assert_frame_equal(ours.tidy(), plain.tidy())


@pytest.mark.quick
@pytest.mark.parametrize(
    ("options", "penalty", "message"),
    [({}, jc.Lasso(0.1), "undo a selection"), ({"bootstrap": 50}, "ridge", "understate")],
)
def test_refusals(options, penalty, message):
    with pytest.raises(ValueError, match=message):
        COX.fit(ROWS, design=replace(IPW, estimator="update", **options), penalty=penalty)
