"""FADS with cure models, strata and penalties, against the pseudo-likelihood written in NumPy."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, softmax
from scipy.stats import norm

import jaxcure as jc
from tests.support.maximum import Maximum, shortfall
from tests.support.smooth import slopes

pytestmark = pytest.mark.slow

FORMULA = "Surv(time, event) ~ x + z"
MIXTURE = jc.MixtureCure(FORMULA, "x + x:z")
CUTS = jc.Cuts([0.5], [0.5], quantiles=True)
DESIGN = jc.FADS("srs", {"x": "w"}, "stratum", cuts=CUTS, sizes=(50, 4))


def cohort(n=128):
    rng = np.random.default_rng(1)
    x, z = rng.normal(size=n), rng.integers(0, 2, n)
    onset = np.minimum(rng.exponential(size=n) * np.exp(0.5 * z - 0.6 * x), 1.9)
    onset = np.where(rng.random(n) < expit(0.5 + 0.5 * x), onset, np.inf)
    time = np.minimum(onset, rng.uniform(0, 6, n))
    columns = {"time": np.ceil(time * 2) / 2, "event": (time == onset) * 1, "x": x, "z": z}
    rows = DESIGN.draw(pd.DataFrame(columns).assign(w=x + rng.normal(0, 0.5, n)), seed=1)
    # The last event is an unmeasured one.
    rows.loc[rows.query("event == 1 and measured == 0")["time"].idxmax(), "time"] = 3.0
    return rows


ROWS = cohort()
TIME, EVENT, Z, W, GROUP = (ROWS[x].to_numpy() for x in ("time", "event", "z", "w", "stratum"))
MEASURED = ROWS["measured"].to_numpy() == 1
X = ROWS["x"].to_numpy()[MEASURED]
TIMES = np.unique(TIME[EVENT == 1])
ONES = np.ones(len(ROWS))


def donor_weights(weights):
    total = 0
    for inside in (k == GROUP for k in np.unique(GROUP)):
        narrow, wide = (
            W[inside].std() / 2 * x.sum() ** (-1 / 3) for x in (inside & MEASURED, inside)
        )
        share = np.exp(-(((W[:, None] - W) / wide) ** 2) / 2) / wide @ (weights * inside)
        logs = np.where(inside, -(((W[:, None] - W) / narrow) ** 2) / 2, -np.inf)[:, MEASURED]
        within = softmax(logs, axis=1) * weights[MEASURED]
        total = total + share[:, None] * within / within.sum(axis=1, keepdims=True)
    total = total / total.sum(axis=1, keepdims=True)
    return np.where(MEASURED[:, None], np.eye(len(W))[:, MEASURED], total)


def chances(jumps, risk, uncured=1.0, tail=np.inf):
    """The likelihood of each row with each donor. `jumps` may differ by row."""
    baseline, own = (
        ((x(TIMES, TIME[:, None])) * jumps).sum(axis=1) for x in (np.less_equal, np.equal)
    )
    latent = uncured * np.exp(-baseline[:, None] * risk) * (tail >= TIME)[:, None]
    return np.where(EVENT[:, None], latent * risk * own[:, None], 1 - uncured + latent)


def mixture(theta):
    uncured = expit(theta[0] + theta[1] * X + theta[2] * X * Z[:, None])
    return chances(np.exp(theta[5:]), np.exp(theta[3] * X + theta[4] * Z[:, None]), uncured, 3.0)


def cheap_latency(theta):
    risk = np.exp(theta[2] * Z[:, None])
    return chances(np.exp(theta[3:]), risk, expit(theta[0] + theta[1] * X), 3.0)


def promotion_time(theta):
    risk = np.exp(theta[0] + theta[1] * X + theta[2] * Z[:, None])
    return chances(softmax(np.r_[0, theta[3:]]), risk)


SEEN = np.array([np.isin(TIMES, TIME[(EVENT == 1) & (k == Z)]) for k in (0, 1)])


def stratified(theta):
    jumps = np.zeros(SEEN.shape)
    jumps[SEEN] = np.exp(theta[1:])
    return chances(jumps[Z], np.exp(theta[0] * X))


def expected(pairs, size, penalty=lambda theta: 0.0):
    """The maximum, and the cross-products of its derivatives in the cohort's weights."""
    law = donor_weights(ONES)
    found = Maximum.of(
        lambda x: np.log((law * pairs(x)).sum(axis=1)), np.zeros(size), ONES, penalty
    )
    here, change = pairs(found.theta), slopes(pairs, found.theta)

    def score(weights):
        law = donor_weights(weights)
        return np.einsum("il,ilj->j", law * (weights / (law * here).sum(axis=1))[:, None], change)

    effects = found.inverse @ np.transpose([score(ONES + 1e-30j * x) for x in np.diag(ONES)]).imag
    return found, effects @ effects.T * 1e60


@pytest.mark.parametrize(
    ("model", "pairs", "size"),
    [
        (MIXTURE, mixture, 5 + len(TIMES)),
        (jc.MixtureCure("Surv(time, event) ~ z", "x"), cheap_latency, 3 + len(TIMES)),
        (jc.PromotionTimeCure(FORMULA), promotion_time, 2 + len(TIMES)),
        (jc.Transformation("Surv(time, event) ~ x + strata(z)"), stratified, 1 + SEEN.sum()),
    ],
    ids=["mixture", "cheap latency", "promotion time", "strata"],
)
def test_against_the_dense_pseudo_likelihood(model, pairs, size):
    fit = model.fit(ROWS, design=DESIGN)
    found, covariance = expected(pairs, size)
    p = len(fit.covariance)
    assert_allclose(fit.tidy()["estimate"], found.theta[:p], atol=1e-6)
    assert_allclose(fit.covariance, covariance[:p, :p], atol=1e-6)
    assert fit.loglik == pytest.approx(found.value, abs=1e-8)


def test_the_tail_begins_after_the_whole_cohorts_last_event():
    fit = MIXTURE.fit(ROWS, design=DESIGN)
    found, covariance = expected(mixture, 5 + len(TIMES))
    slope = np.r_[np.zeros(5), softmax(found.theta[5:])]
    error = norm.ppf(0.975) * np.sqrt(slope @ covariance @ slope) * np.array([0, 1, -1])
    ours = fit.predict({"x": 0, "z": 0}, "uncured_survival", times=[3, 3.1]).iloc[:, 2:]
    assert_allclose(ours.iloc[0], np.exp(-np.exp(found.theta[5:]).sum() * np.exp(error)), atol=1e-6)
    assert ours.iloc[1, 0] == 0
    assert f"({np.sum(TIME > 3)} rows censored after" in " ".join(str(fit).split())


def test_a_ridge_takes_its_scale_from_the_cohort():
    inverse = (ROWS.groupby("stratum")["measured"].transform("mean") ** -1)[MEASURED]
    variances = [np.cov(x, aweights=inverse, ddof=0) for x in (X, X * Z[MEASURED], X, Z[MEASURED])]
    fit = MIXTURE.fit(ROWS, design=DESIGN, penalty=jc.Ridge(3))
    found, covariance = expected(mixture, 5 + len(TIMES), lambda x: -1.5 * x[1:5] ** 2 @ variances)
    assert_allclose(fit.tidy()["estimate"], found.theta[:5], atol=1e-6)
    assert_allclose(fit.covariance, (covariance + shortfall(found, ONES, 5))[:5, :5], atol=1e-6)


def test_a_study_equals_a_fit():
    def generate(key, n):
        order = jax.random.permutation(key, n)
        return {name: jnp.asarray(column.to_numpy())[order] for name, column in ROWS.items()}

    scenario = jc.Scenario(generate, truth={}, model=(MIXTURE, {"design": DESIGN}))
    ours = jc.study(scenario, n=len(ROWS), replicates=1, seed=1).estimates
    columns = ["estimate", "std_error"]
    assert_allclose(ours[columns], MIXTURE.fit(ROWS, design=DESIGN).tidy()[columns], rtol=1e-6)


def test_no_aic_is_printed_and_no_profile_given():
    fit = MIXTURE.fit(ROWS, design=DESIGN)
    assert "AIC" not in str(fit)
    with pytest.raises(ValueError, match=r"two-phase design.*pseudo-likelihood"):
        fit.profile()


PLUGIN = replace(DESIGN, estimator="plugin")
COX = jc.Transformation(FORMULA)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (MIXTURE, {"design": PLUGIN}, "no chance of an event after the sample's last"),
        (MIXTURE, {"solver": "em"}, "EM fills in cure and frailty"),
        (MIXTURE, {"penalty": jc.Lasso(0.1)}, "one predictor for each row"),
        (COX, {"design": PLUGIN, "penalty": "ridge"}, "baseline could not follow"),
        (jc.Transformation("Surv(time, event) ~ x + strata(z)"), {"design": PLUGIN}, "one curve"),
    ],
)
def test_refusals(model, options, message):
    with pytest.raises(ValueError, match=message):
        model.fit(ROWS, **{"design": DESIGN} | options)
