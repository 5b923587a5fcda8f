"""The AFT cure model with a distribution of the residuals in each stratum."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import nnls

import jaxcure as jc
from tests.support.comparators import li_taylor
from tests.support.ranks import Pairs, accelerated

pytestmark = pytest.mark.slow

MODEL = jc.AFTCure("Surv(time, event) ~ x0 + x1 + strata(site)", "x0")
NEW = pd.DataFrame({"x0": [0, 1, 1], "x1": [0.3, -0.5, 0.0], "site": [0, 1, 2]})


def in_sites(seed):
    """The sites differ in their residuals' place and spread, and in `x1`."""
    rows = accelerated(seed, 90)
    site = np.arange(len(rows)) % 3
    return rows.assign(site=site, time=rows["time"] ** (1 + site / 3), x1=rows["x1"] + site)


ROWS = in_sites(0)


def estimates(fit):
    return fit.tidy()["estimate"].to_numpy()


def pairs(rows, latency, weights=None):
    x = rows[["x0", "x1"]].to_numpy(float)
    given = np.log(rows["time"].to_numpy()), rows["event"].to_numpy(), x
    return Pairs(*given, np.c_[np.ones(len(x)), x[:, 0]], latency, weights, rows["site"].to_numpy())


def equation(rows, found, score):
    if not score.startswith("li-taylor"):
        return found.terms(score == "gehan").sum(axis=0)
    total = 0
    for own in (rows["site"].to_numpy() == k for k in range(3)):
        fields = {k: x[own] for k, x in vars(found).items() if k != "incidence"}
        site = SimpleNamespace(**fields | {"later": found.later[own][:, own]})
        total += li_taylor(site, score.endswith("huber"))
    return total


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(ROWS)


@pytest.mark.parametrize("score", ["logrank", "gehan", "li-taylor", "li-taylor-huber"])
@pytest.mark.parametrize("seed", range(2))
def test_the_plain_equation_changes_sign_at_the_estimate(score, seed):
    rows = in_sites(seed)
    weights = rows["count"].to_numpy(float)
    found = estimates(replace(MODEL, score=score).fit(rows, weights="count"))
    incidence, latency = np.split(found, 2)
    assert_allclose(incidence, pairs(rows, latency, weights).incidence, atol=1e-6)
    angles = np.arange(24) * np.pi / 12
    around = latency + 1e-4 * np.c_[np.cos(angles), np.sin(angles)]
    values = np.array([equation(rows, pairs(rows, b, weights), score) for b in around])
    assert nnls(np.vstack([values.T, np.ones(24)]), [0, 0, 1])[1] < 1e-8


def test_each_stratum_has_its_own_curve_and_tail(fit):
    latency = estimates(fit)[2:]
    found = pairs(ROWS, latency)
    times = np.geomspace(0.05, 200, 25)
    ours = fit.predict(NEW, "uncured_survival", times=times)["estimate"].to_numpy().reshape(3, -1)
    for site, shift in enumerate(NEW[["x0", "x1"]].to_numpy() @ latency):
        own = (ROWS["site"] == site).to_numpy() & found.event
        reached = found.residual[own] <= np.log(times)[:, None] - shift
        assert_allclose(ours[site], np.exp(-(reached @ found.jumps[own])) * ~reached.all(axis=1))


def test_the_unit_of_one_stratum_changes_its_curve_alone(fit):
    unit = np.array([1, 1e6, 1])
    other = MODEL.fit(ROWS.assign(time=ROWS["time"] * unit[ROWS["site"]]))
    pd.testing.assert_frame_equal(fit.tidy(), other.tidy(), rtol=1e-5)
    columns = ["estimate", "conf_low", "conf_high"]
    means = [x.predict(NEW[::2], "restricted_mean", times=3) for x in (fit, other)]
    pd.testing.assert_frame_equal(*means, rtol=1e-5)
    medians = (x.predict(NEW, "uncured_quantile")[columns].to_numpy() for x in (fit, other))
    assert_allclose(next(medians) * unit[:, None], next(medians), rtol=1e-5)


def test_two_copies_as_strata_are_one_sample_of_double_weight():
    one = ROWS.query("site == 0").assign(twice=2)
    plain = jc.AFTCure("Surv(time, event) ~ x0 + x1", "x0", score="gehan").fit(one, weights="twice")
    both = replace(MODEL, score="gehan").fit(pd.concat([one, one.assign(site=1)]))
    pd.testing.assert_frame_equal(both.tidy(), plain.tidy(), rtol=1e-5)


def test_a_saved_fit_predicts_alike(fit, tmp_path):
    fit.save(tmp_path / "fit.jaxcure", data=False)
    for kind in ("survival", "restricted_mean"):
        tables = (
            x.predict(NEW, kind, times=[1, 5]) for x in (fit, jc.load(tmp_path / "fit.jaxcure"))
        )
        pd.testing.assert_frame_equal(*tables)


def test_simulated_times_are_the_stratums_own_residuals(fit):
    latency = estimates(fit)[2:]
    found = pairs(ROWS, latency)
    drawn = fit.simulate(ROWS, seed=1).query("event == 1")
    residual = np.log(drawn["time"].to_numpy()) - drawn[["x0", "x1"]].to_numpy() @ latency
    own = (drawn["site"].to_numpy()[:, None] == ROWS["site"].to_numpy()) & found.event
    gaps = np.where(own, np.abs(residual[:, None] - found.residual), np.inf)
    assert gaps.min(axis=1).max() < 1e-5


def test_refusals():
    with pytest.raises(jc.DataError, match="has no events"):
        MODEL.fit(ROWS.assign(event=ROWS["event"] * (ROWS["site"] > 0)))
    with pytest.warns(jc.ConvergenceWarning, match="must also vary within the strata"):
        MODEL.fit(ROWS.assign(x1=ROWS["site"]))
