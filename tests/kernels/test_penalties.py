import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit, logit

import jaxcure as jc
from tests.support.simulate import FORMULA, followed

pytestmark = pytest.mark.slow

R = json.loads((Path(__file__).parents[1] / "r" / "diagnostics.json").read_text())
HEART = jc.datasets.load("stanford_heart").eval("spared = 1 * ((event == 0) & (id % 2 == 0))")


def separated(rows):
    """Some of the censored have an arm of their own."""
    return rows.assign(arm=1 * ((rows["event"] == 0) & (rows.index % 4 == 0)))


@pytest.mark.quick
def test_ridge_is_coxphs():
    model = jc.Transformation("Surv(time, event) ~ age + mismatch_score")
    table = model.fit(HEART, penalty=jc.Ridge(5)).tidy()
    for name, values in R["ridge"].items():
        assert_allclose(table[name], values, rtol=1e-7)


def test_firth_is_heinze_and_schempers_under_separation():
    model = jc.Transformation("Surv(time, event) ~ spared + I(age / 10)")
    with pytest.warns(jc.ConvergenceWarning, match="fit with penalty='firth' or 'ridge'"):
        model.fit(HEART)
    fit = model.fit(HEART, penalty="firth")
    assert_allclose(fit.tidy()["estimate"], R["firth"]["estimate"], atol=1e-5)
    profile = fit.profile("spared").iloc[0]
    assert -np.inf < profile["conf_low"] < profile["estimate"] < profile["conf_high"] < 0
    assert np.isnan(fit.aic)
    with pytest.raises(ValueError, match="does not rank"):
        jc.compare(fit, fit)


def test_firth_adds_a_half_to_each_cell_where_cure_is_seen(data):
    """With everybody followed to the end, the incidence is a logistic regression."""
    rows = separated(data).assign(time=data["time"].where(data["event"] == 1, 99))
    fit = jc.MixtureCure("Surv(time, event) ~ 1", "arm").fit(rows, penalty="firth")
    counts = rows.groupby("arm")["event"].agg(["sum", "size"])
    odds = logit((counts["sum"] + 0.5) / (counts["size"] + 1))
    assert_allclose(fit.tidy()["estimate"], [odds[0], odds[1] - odds[0]], atol=1e-7)


@pytest.mark.parametrize("penalty", ["firth", "ridge"])
def test_a_weibull_mixture_against_a_plain_optimiser(penalty):
    rows = separated(followed(1))
    x, time, event = rows[["arm", "age"]].to_numpy(), rows["time"], rows["event"]
    z = np.c_[np.ones(len(x)), x]

    def loss(theta):
        p, risk, shape = expit(z @ theta[:3]), np.exp(x @ theta[3:5]), np.exp(theta[6])
        hazard = (time / np.exp(theta[5])) ** shape * risk
        each = np.where(
            event, p * shape * hazard / time * np.exp(-hazard), 1 - p + p * np.exp(-hazard)
        )
        if penalty == "ridge":
            return -np.log(each).sum() + x.var(axis=0) @ (theta[1:3] ** 2 + theta[3:5] ** 2) / 2
        parts = (z.T * p * (1 - p)) @ z, np.cov(x.T, aweights=risk, ddof=0)
        return -np.log(each).sum() - sum(np.linalg.slogdet(part)[1] for part in parts) / 2

    fit = jc.MixtureCure(FORMULA, baseline="weibull").fit(rows, penalty=penalty)
    found = fit.tidy()["estimate"].to_numpy()
    assert_allclose(found, minimize(loss, found + 0.1, jac="3-point", tol=1e-9).x, atol=1e-4)


@pytest.mark.parametrize(
    "model",
    [
        jc.MixtureCure(FORMULA),
        jc.PromotionTimeCure("Surv(entry, time, event) ~ arm + age"),
        jc.CopulaCure("Surv(time, cause) ~ arm + age"),
    ],
    ids=["mixture", "entry", "copula"],
)
def test_firth_keeps_the_contract(model):
    rows = separated(followed(1, n=110)).eval("cause = event + 2 * (event == 0) * (index % 4 == 1)")
    rows["count"] = 1 + (rows.index < 8)
    fit = model.fit(rows, weights="count", penalty="firth")
    repeated = rows.loc[rows.index.repeat(rows["count"])].eval("age = (age + 2000) * 1e6")
    other = model.fit(repeated, penalty="firth").tidy()
    assert fit.tidy()["estimate"].abs().max() < 10
    pd.testing.assert_frame_equal(
        *(x.query("term == 'arm'") for x in (fit.tidy(), other)), rtol=1e-6
    )


def test_a_penalty_reaches_replicates_estimates_and_checkpoints(data, tmp_path):
    model, rows = jc.Transformation(FORMULA), separated(data)
    boot = model.fit(rows, penalty="ridge").bootstrap(3, seed=1, checkpoint=tmp_path)
    with jax.enable_x64(True):
        again = model.estimate(model.arrays(rows), boot.weights(2).to_numpy(), penalty="ridge")
    assert_allclose(boot.estimates[2], again.coefficients, atol=1e-7)
    with pytest.raises(jc.CheckpointError, match="penalty is"):
        model.fit(rows, penalty=jc.Ridge(2)).bootstrap(3, seed=1, checkpoint=tmp_path)


def test_what_takes_no_penalty(data):
    for model, options, message in (
        (jc.AFTCure(FORMULA), {"penalty": "firth"}, "needs a model with a likelihood"),
        (jc.MixtureCure(FORMULA), {"penalty": "lasso"}, "needs a strength"),
        (jc.MixtureCure(FORMULA), {"penalty": "bridge"}, "penalty must be"),
        (
            jc.MixtureCure(FORMULA),
            {"penalty": "ridge", "weights": "count", "variance": "sandwich"},
            "mean to 1",
        ),
    ):
        with pytest.raises(ValueError, match=message):
            model.fit(data, **options)
