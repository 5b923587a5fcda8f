"""Beran's estimate, its variance, its bandwidth and its plots."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import jaxcure as jc
from tests.support.flexible import peer_case

FORMULA = "Surv(time, event) ~ x"


def simulated(seed, size, cure=lambda x: expit(2 * x)):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, size)
    onset = np.where(rng.random(size) < cure(x), np.inf, rng.uniform(0, 2, size))
    censoring = rng.uniform(0, 8, size)
    time = np.ceil(10 * np.minimum(onset, censoring))
    return pd.DataFrame({"time": time, "event": onset <= censoring, "x": x})


def test_against_npcure(shared, read):
    peer = peer_case(shared, "g-beran-e1684")
    found = jc.beran("Surv(time, event) ~ age_centred", read("e1684"), bandwidth=peer["h"])
    for point in peer["points"]:
        new = {"age_centred": point["x0"]}
        assert_allclose(found.predict(new)["estimate"], point["cure"], atol=1e-10)
        for kind, key in (("survival", "survival"), ("uncured_survival", "latency")):
            curve = found.predict(new, kind, times=peer["times"])
            assert_allclose(curve["estimate"], point[key], atol=1e-10)


@pytest.mark.parametrize("kind", ["survival", "uncured_survival"])
def test_the_interval_is_that_of_the_infinitesimal_jackknife(kind):
    rows = simulated(0, 60)
    time, event = rows["time"].to_numpy(), rows["event"].to_numpy()
    kernel = np.maximum(1 - ((rows["x"].to_numpy() - 0.2) / 0.7) ** 2, 0)
    counts = 1.0 + np.arange(60) % 3
    grid = np.unique(time[event & (kernel > 0)])

    def estimate(counts):
        weights = counts * kernel
        hazard = weights * event @ (time[:, None] == grid) / (weights @ (time[:, None] >= grid))
        early, cure = np.prod(1 - hazard[grid <= 9]), np.prod(1 - hazard)
        return early if kind == "survival" else (early - cure) / (1 - cure)

    slopes = np.array([estimate(counts + x).imag * 1e20 for x in 1e-20j * np.eye(60)])
    value, error = estimate(counts), np.sqrt(counts @ slopes**2)
    found = jc.beran(FORMULA, rows, bandwidth=0.7, weights=counts)
    table = found.predict({"x": 0.2}, kind, times=[9])
    ends = value ** np.exp(np.array([0, 1, -1]) * 1.959963985 * error / -(value * np.log(value)))
    assert_allclose(table[["estimate", "conf_low", "conf_high"]].iloc[0], ends, atol=1e-8)


def test_the_bandwidth_follows_the_truth():
    wavy = simulated(1, 800, lambda x: 0.5 + 0.4 * np.sin(5 * x))
    flat = simulated(1, 800, lambda x: 0.5)
    narrow, wide = (jc.beran(FORMULA, rows, seed=1) for rows in (wavy, flat))
    assert narrow.bandwidth < 0.4 < wide.bandwidth
    assert "seed 1" in str(narrow)


def test_the_bandwidth_ignores_order_units_and_the_form_of_frequencies():
    rows = simulated(2, 100).assign(count=2)
    chosen = jc.beran(FORMULA, rows, weights="count", seed=1).bandwidth
    doubled = pd.concat([rows, rows[::-1]]).assign(x=lambda x: 8 * x["x"])
    assert jc.beran(FORMULA, doubled, seed=1).bandwidth == pytest.approx(8 * chosen)


def test_the_plot_shows_a_wrong_model():
    rows = simulated(3, 2000, lambda x: expit(4 * x**2 - 1.5))
    found = jc.beran(FORMULA, rows, bandwidth=0.3)
    gaps = []
    for terms in ("x", "I(x**2)"):
        fit = jc.MixtureCure(f"Surv(time, event) ~ {terms}").fit(rows, starts=1)
        kernel, fitted = (line.get_ydata() for line in found.plot(fit).lines)
        gaps.append(np.abs(kernel - fitted).max())
    assert gaps[0] > 0.25
    assert gaps[1] < 0.1
    for line in found.plot(fit, kind="uncured_survival").lines[3:]:
        times, heights = line.get_xydata().T
        assert_allclose(heights, 1 - np.floor(times) / 20, atol=0.08)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Surv(time, event) ~ 1", {}, "one numeric term"),
        ("Surv(time, event) ~ x + I(x**2)", {}, "one numeric term"),
        ("Surv(time, event) ~ I(x > 0)", {}, "too few values"),
        ("Surv(time / 2, time, event) ~ x", {}, "a formula such as"),
        (FORMULA, {"bandwidth": 0}, "positive number"),
        (FORMULA, {"weights": np.full(50, 0.5)}, "whole frequencies"),
    ],
)
def test_what_is_refused(formula, options, message):
    with pytest.raises(ValueError, match=message):
        jc.beran(formula, simulated(0, 50), **options)


def test_a_value_without_neighbours_is_refused():
    with pytest.raises(jc.DataError, match="x = 3"):
        jc.beran(FORMULA, simulated(0, 50), bandwidth=0.5).predict({"x": 3})


def test_a_window_without_events_does_not_look_certain():
    rows = simulated(0, 50, lambda x: x > 0)
    table = jc.beran(FORMULA, rows, bandwidth=0.3).predict({"x": 0.6})
    assert table[["estimate", "conf_low", "conf_high"]].iloc[0].tolist() == [1, 0, 1]
