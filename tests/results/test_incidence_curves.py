"""The Aalen-Johansen and latency curves."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcure as jc
from tests.support.competing import causes
from tests.support.flexible import peer_case

FORMULA = "Surv(time, cause) ~ 1"
# A time, then each cause's estimate and standard error.
SURVFIT = [
    (1, [0.0, 0.03076923077], [0.0, 0.02141979143]),
    (65, [0.2419344966, 0.14215778873], [0.05439120874, 0.04393008827]),
    (250, [0.3076930646, 0.17603794146], [0.05875948022, 0.04828565261]),
    (1500, [0.5915566842, 0.19942464579], [0.08118986191, 0.05222939242]),
]


def test_against_survfit():
    """From `summary(survfit(Surv(time, factor(cause)) ~ 1), times)` in survival 3.5-3."""
    curves = jc.aalen_johansen(FORMULA, jc.datasets.load("stanford_heart"))
    for time, estimates, errors in SURVFIT:
        found = curves[curves["time"] <= time].groupby("cause").last()
        assert_allclose(found["estimate"], estimates, atol=1e-9)
        assert_allclose(found["std_error"], errors, atol=1e-9)


def appendix_c(rows, horizon, weights):
    """Their product, whose risk sets count each censored row by its chance of the cause."""
    time, cause = rows["time"].to_numpy(), rows["cause"].to_numpy()
    grid, mine = np.unique(time[time <= horizon]), (cause == 1) & (time <= horizon)
    at_risk = weights @ (time[:, None] >= grid)
    events, failures = (weights * x @ (time[:, None] == grid) for x in (mine, cause > 0))
    free = np.cumprod(1 - failures / at_risk)
    rises = np.r_[1, free[:-1]] * events / at_risk
    chance = (grid > time[:, None]) @ rises / free[np.searchsorted(grid, time, "right") - 1]
    risk = weights * np.where(cause == 0, chance, mine) @ (time[:, None] >= grid)
    return np.cumprod(1 - events / np.where(risk > 0, risk, 1))


def test_the_latency_curve_is_that_of_appendix_c():
    rows = causes(0, ticks=5)
    weights = rows["count"].to_numpy(float)
    curve = jc.latency_curve(FORMULA, rows, horizon=2.5, weights="count")
    assert_allclose(curve["estimate"], appendix_c(rows, 2.5, weights), atol=1e-12)
    perturbed_start = [
        [appendix_c(rows, 2.5, weights + x) for x in s * np.eye(len(rows))] for s in (1e-5, -1e-5)
    ]
    influence = np.subtract(*perturbed_start) / 2e-5
    assert_allclose(curve["std_error"], np.sqrt(weights @ influence**2), atol=1e-8)


def test_groups_and_labels():
    rows = causes(0)
    labels = rows["cause"].map({0: "alive", 1: "a", 2: "b", 3: "c"})
    named = rows.assign(cause=labels)
    whole = jc.aalen_johansen("Surv(time, cause) ~ arm + C(site)", named, censored="alive")
    ours = whole.query("arm == 1 and site == 2 and cause == 'b'").iloc[:, 3:]
    theirs = jc.aalen_johansen(FORMULA, rows.query("arm == 1 and site == 2")).query("cause == 2")
    pd.testing.assert_frame_equal(*(x.reset_index(drop=True) for x in (ours, theirs.iloc[:, 1:])))


def test_the_latency_plot():
    rows = causes(0)
    fit = jc.CumulativeIncidence("Surv(time, cause) ~ arm", horizon=2).fit(rows)
    times, heights = fit.plot("arm", kind="latency").lines[1].get_xydata()[:-1].T
    curve = jc.latency_curve("Surv(time, cause) ~ arm", rows, horizon=2).query("arm == 1")
    assert_allclose(np.exp(-np.exp(heights)), curve.set_index("time")["estimate"][times])


@pytest.mark.parametrize(
    ("terms", "horizon", "message"),
    [
        ("arm", 10, "past the longest follow-up where arm=0"),
        ("1", 1e-6, "never occurs by the horizon"),
        ("I(age > 0)", 2, "must be columns"),
    ],
)
def test_what_is_refused(terms, horizon, message):
    with pytest.raises(jc.DataError, match=message):
        jc.latency_curve(f"Surv(time, cause) ~ {terms}", causes(0), horizon=horizon)


@pytest.mark.filterwarnings("ignore:Late entry leaves very few")
def test_delayed_entry_against_survfit(shared, read):
    peer = peer_case(shared, "m-entry-pregnancy")
    curves = jc.aalen_johansen("Surv(entry, time, cause) ~ coumarin", read("pregnancy"))
    for (group, cause), curve in curves.groupby(["coumarin", "cause"]):
        passed = np.searchsorted(curve["time"], peer["times"], side="right")
        for name, expected in peer["groups"][str(group)][f"cause_{cause}"].items():
            assert_allclose(np.r_[0, curve[name]][passed], expected, atol=1e-10)


def test_the_latency_under_delayed_entry_has_the_jackknife_s_variance():
    rows = causes(0, ticks=5).assign(entry=lambda x: x["time"] * (np.arange(len(x)) % 3) / np.pi)
    entry, time, cause = (rows[x].to_numpy()[:, None] for x in ("entry", "time", "cause"))
    grid = np.unique(time[time <= 2.5])

    def latency(weights):
        at_risk = weights @ ((entry < grid) & (grid <= time))
        events, failures = (weights @ (x & (time == grid)) for x in (cause == 1, cause > 0))
        incidence = np.cumsum(np.r_[1, np.cumprod(1 - failures / at_risk)[:-1]] * events / at_risk)
        return 1 - incidence / incidence[-1]

    weights = rows["count"].to_numpy(float)
    slopes = np.array([latency(weights + x).imag * 1e20 for x in 1e-20j * np.eye(len(rows))])
    curve = jc.latency_curve("Surv(entry, time, cause) ~ 1", rows, horizon=2.5, weights="count")
    assert_allclose(curve["estimate"], latency(weights), atol=1e-12)
    assert_allclose(curve["std_error"], np.sqrt(weights @ slopes**2), atol=1e-10)


def test_latency_after_a_risk_set_has_emptied():
    formula = "Surv(entry, time, cause) ~ 1"
    rows = pd.DataFrame({"entry": [0, 0, 5, 5, 5], "time": [1, 2, 6, 7, 8]})
    with pytest.raises(jc.DataError, match="at risk at time 2 fail of other causes"):
        jc.latency_curve(formula, rows.assign(cause=[2, 2, 1, 1, 0]), horizon=7)
    # All the probability is spent by time 2, so any later horizon is within the follow-up.
    curve = jc.latency_curve(formula, rows.assign(cause=[1, 1, 1, 2, 0]), horizon=70)
    assert_allclose(curve["estimate"], [0.5, 0, 0, 0, 0])
