"""Interval responses, their plot, and the combinations and data that are refused."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import isotonic_regression

import jaxcure as jc
from jaxcure.results.nonparametric import kaplan_meier, turnbull
from tests.support.simulate import followed

MIXED, EXACT = "Interval(left, right) ~ age", "Surv(time, event) ~ age"
MODEL = jc.MixtureCure(MIXED, "arm", baseline="weibull")
ROWS = followed(1)


def test_open_ends_may_be_blank_or_infinite():
    expected = MODEL.fit(ROWS).tidy()
    blank = ROWS.replace({"left": {0: np.nan}, "right": {np.inf: np.nan}})
    nothing = blank.iloc[:2].assign(left=np.nan, right=np.nan)
    for rows in (
        blank.convert_dtypes(),
        ROWS.replace({"left": {0: -np.inf}}),
        pd.concat([blank, nothing]),
    ):
        pd.testing.assert_frame_equal((fit := MODEL.fit(rows)).tidy(), expected)
    assert "2 with missing values (left and right: 2)" in str(fit)


def test_exact_and_narrow_intervals_are_exact_times():
    exact = jc.MixtureCure(EXACT, "arm", baseline="weibull").fit(ROWS).tidy()
    for width in (0, 1e-6):
        rows = ROWS.assign(
            left=ROWS["time"], right=np.where(ROWS["event"], ROWS["time"] + width, np.inf)
        )
        pd.testing.assert_frame_equal(MODEL.fit(rows).tidy(), exact, atol=1e-5)


def current_status(visits, onset):
    return np.where(onset <= visits, 0, visits), np.where(onset <= visits, visits, np.inf)


def test_current_status_at_two_visits_leaves_the_curve_open_between_them():
    visits, onset = np.tile([1.0, 2.0], 100), np.random.default_rng(0).exponential(2, 200)
    left, right = current_status(visits, onset)
    fit = jc.Transformation("Interval(left, right) ~ 1").fit({"left": left, "right": right})
    curve = fit.predict(pd.DataFrame(index=[0]), times=[1, 2, 1.5])
    shares = np.array([np.mean(onset[visits == time] > time) for time in (1, 2)])
    assert_allclose(curve["estimate"][:2], shares, atol=1e-7)
    error = np.sqrt((1 - shares) / (100 * shares)) / -np.log(shares)
    assert_allclose(curve["conf_low"][:2], shares ** np.exp(1.959964 * error), atol=1e-6)
    assert curve.iloc[2][["conf_low", "conf_high"]].tolist() == [0, 1]


@pytest.mark.parametrize(
    ("data", "latency", "incidence"),
    [
        ("smoking", "female + intervention + cigarettes_per_day + years_smoking", None),
        ("hdsd", "noadyn", "age + male + tr360"),
    ],
)
def test_real_data_fit_with_defaults(read, data, latency, incidence):
    fit = jc.MixtureCure(f"Interval(left, right) ~ {latency}", incidence).fit(read(data))
    assert fit.converged
    assert np.isfinite(fit.tidy()["std_error"]).all()
    assert [line.get_label() for line in fit.plot().lines] == ["Turnbull", "Fitted"]


def test_turnbull_is_isotonic_regression_for_current_status():
    rng = np.random.default_rng(1)
    visits, onset = np.sort(rng.uniform(0, 3, 150)), rng.exponential(size=150)
    times, curve = turnbull(*current_status(visits, onset), np.ones(150))
    expected = 1 - isotonic_regression(onset <= visits).x
    assert_allclose(np.interp(visits, times, curve), expected, atol=1e-5)


def test_turnbull_is_kaplan_meier_for_exact_times_with_delayed_entry():
    time, event, weights, entry = ROWS[["time", "event", "count", "entry"]].to_numpy().T
    times, expected = kaplan_meier(time, event, weights, entry)
    corners, curve = turnbull(time, np.where(event, time, np.inf), weights, entry)
    assert_allclose(np.r_[1, curve][np.searchsorted(corners, times, "right")], expected, atol=1e-6)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("left", 99.0, "left end 'left' is after the right end 'right' in row 0"),
        ("left", -1.0, "left end 'left' is negative"),
        ("right", "late", "right end 'right' is not a number"),
        (["left", "right"], 0.0, "no density there"),
    ],
)
def test_bad_intervals(column, value, message):
    rows = ROWS.query("event == 1").reset_index().astype({"right": object})
    rows.loc[0, column] = value
    with pytest.raises(jc.DataError, match=message):
        MODEL.fit(rows)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jc.Transformation(EXACT, time_scale="arm"), "time_scale needs a smooth"),
        (lambda: jc.PromotionTimeCure(EXACT, background="background"), "background needs a smooth"),
        (lambda: jc.MixtureCure(MIXED, background="background"), "needs exact times"),
        (lambda: jc.MixtureCure(EXACT, baseline="piecewise", time_scale="arm"), "smoother spline"),
        (lambda: jc.MixtureCure(MIXED, accelerate="hazard"), "accelerate needs"),
        (lambda: jc.MixtureCure(MIXED, "strata(arm)"), "belongs in the model's formula"),
        (lambda: jc.MixtureCure(f"{MIXED}:cluster(arm)"), "cannot interact"),
        (lambda: jc.PromotionTimeCure(EXACT, baseline="weibull", cure_threshold=9), "never ends"),
        (lambda: jc.MixtureCure(EXACT, baseline="cauchy"), "baseline must be one of"),
        (lambda: jc.Spline(knots=[2, 1]), "increasing times"),
        (lambda: jc.Spline(knots=[1, 2], boundary=2), "before the boundary"),
        (lambda: jc.Spline(degree=-1), "whole number"),
        (lambda: MODEL.fit(ROWS, solver="em"), "needs the step baseline"),
        (lambda: MODEL.fit(ROWS, id="arm"), "counting-process rows"),
        (lambda: MODEL.fit(ROWS, cluster="group", variance="model"), "needs variance='sandwich'"),
        (lambda: jc.MixtureCure(EXACT, baseline=jc.Spline(knots=[50])).fit(ROWS), "knot at 50"),
        (
            lambda: jc.MixtureCure(EXACT, baseline="spline", background="-background").fit(ROWS),
            "negative or infinite",
        ),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_curves_of_the_uncured_agree_with_each_other():
    fit, new = MODEL.fit(ROWS), {"age": 0.5, "arm": 1}
    _, _, slope, log_scale, log_shape = fit.tidy()["estimate"]
    shape, times = np.exp(log_shape), np.array([0, 0.5, 2])
    scale = np.exp(log_scale - 0.5 * slope / shape)
    hazard = fit.predict(new, "uncured_hazard", times=times)["estimate"]
    assert_allclose(hazard, shape / scale * (times / scale) ** (shape - 1))
    median = fit.predict(new, "uncured_quantile")["estimate"]
    assert_allclose(median, scale * np.log(2) ** (1 / shape))
    assert fit.predict(new, probabilities=0.99)["estimate"].item() == np.inf
    cure = fit.predict(ROWS.assign(arm=1))["estimate"].mean()
    assert fit.standardise({"arm": 1})["estimate"].item() == pytest.approx(cure)
