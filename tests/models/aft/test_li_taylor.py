"""The M-estimators of Li and Taylor (2002)."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose
from scipy.optimize import nnls

import jaxcure as jc
from jaxcure.cli import main
from tests.support.comparators import li_taylor
from tests.support.ranks import Pairs, accelerated

pytestmark = pytest.mark.slow

FORMULA = "Surv(time, event) ~ x0 + x1"
MODEL = jc.AFTCure(FORMULA, "x0", score="li-taylor")
HUBER = replace(MODEL, score="li-taylor-huber")


def estimates(fit):
    return fit.tidy()["estimate"].to_numpy()


def pairs(rows, latency, weights=None):
    x = rows[["x0", "x1"]].to_numpy(float)
    z = np.c_[np.ones(len(x)), x[:, 0]]
    return Pairs(np.log(rows["time"].to_numpy()), rows["event"].to_numpy(), x, z, latency, weights)


def with_an_outlier(seed):
    rows = accelerated(seed)
    rows.loc[rows["event"].idxmax(), "time"] *= 1e-4
    return rows


@pytest.mark.parametrize("huber", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_the_plain_equation_changes_sign_at_the_estimate(seed, huber):
    rows = with_an_outlier(seed)
    weights = rows["count"].to_numpy(float)
    incidence, latency = np.split(
        estimates((HUBER if huber else MODEL).fit(rows, weights="count")), 2
    )
    assert_allclose(incidence, pairs(rows, latency, weights).incidence, atol=1e-6)
    angles = np.arange(24) * np.pi / 12
    around = latency + 1e-4 * np.c_[np.cos(angles), np.sin(angles)]
    values = np.array([li_taylor(pairs(rows, b, weights), huber) for b in around])
    assert nnls(np.vstack([values.T, np.ones(24)]), [0, 0, 1])[1] < 1e-8


def test_the_bound_holds_back_an_outlier():
    clean = estimates(MODEL.fit(accelerated(0), weights="count"))
    plain, bounded = (estimates(x.fit(with_an_outlier(0), weights="count")) for x in (MODEL, HUBER))
    assert np.linalg.norm(bounded - clean) < np.linalg.norm(plain - clean)


def test_with_only_the_cured_censored_it_is_least_squares():
    rows = accelerated(1)
    rows.loc[rows["event"] == 0, "time"] = 1e6
    fit = MODEL.fit(rows, weights="count")
    events = rows.query("event == 1")
    x = np.c_[np.ones(len(events)), events[["x0", "x1"]]]
    weights = events["count"].to_numpy()
    bread = np.linalg.inv((x.T * weights) @ x)
    slopes = bread @ (x.T * weights) @ np.log(events["time"].to_numpy())
    assert_allclose(estimates(fit)[2:], slopes[1:], atol=1e-6)
    residuals = np.log(events["time"].to_numpy()) - x @ slopes
    robust = bread @ (x.T * weights * residuals**2) @ x @ bread
    assert_allclose(fit.covariance[2:, 2:], robust[1:, 1:], rtol=1e-5)


@pytest.mark.parametrize("model", [MODEL, HUBER])
def test_the_unit_of_time_changes_nothing(model):
    rows = with_an_outlier(1)
    fits = (model.fit(rows.assign(time=k * rows["time"]), weights="count") for k in (1, 365))
    pd.testing.assert_frame_equal(*(fit.tidy() for fit in fits), atol=1e-5)


@pytest.mark.parametrize("model", [MODEL, HUBER])
def test_an_event_with_an_extreme_covariate_is_flagged(model):
    rows = accelerated(1).assign(count=1)
    rows.loc[rows["event"].idxmax(), "x1"] = 30
    x = rows.query("event == 1").assign(one=1)[["one", "x0", "x1"]].to_numpy(float)
    assert 0.9 < np.diag(x @ np.linalg.pinv(x)).max() < 0.99
    with pytest.warns(jc.ConvergenceWarning, match="single event decides.*extreme covariate"):
        model.fit(rows, weights="count")


def test_the_command_saves_it_and_the_perturbation_is_refused(tmp_path):
    rows = accelerated(0)
    rows.to_csv(tmp_path / "rows.csv", index=False)
    flags = ["--model", "aft", "--incidence", "x0", "--score", "li-taylor", "--weights", "count"]
    path = tmp_path / "fit.jaxcure"
    arguments = ["fit", str(tmp_path / "rows.csv"), FORMULA, *flags, "--save", str(path)]
    result = CliRunner().invoke(main, arguments)
    assert result.exit_code == 0, result.output
    assert "Li and Taylor" in result.output
    fit = MODEL.fit(rows, weights="count")
    predictions = (x.predict(rows[:3], times=[0.5, 2]) for x in (jc.load(path), fit))
    pd.testing.assert_frame_equal(*predictions, atol=1e-6)
    with pytest.raises(ValueError, match="Li and Taylor's has none"):
        fit.bootstrap(4, seed=1, method="perturbation")
