"""Every kind of plot has a title of its own and labelled axes, and no text lies over its data."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt

import jaxcure as jc
from jaxcure.plots import coverage, diagnostics, extrapolation, paths, power, selection, study
from jaxcure.plots.sensitivity import plot_sensitivity
from tests.support import saved
from tests.support.figures import faults
from tests.support.simulate import FORMULA

pytestmark = pytest.mark.slow


def check(*draws):
    titles = []
    for draw in draws:
        ax = np.ravel(draw())[0]
        assert faults(ax.figure) == [], ax.get_title()
        assert ax.get_xlabel() or ax.figure.get_supxlabel()
        named_rows = not any(tick.tick1line.get_markersize() for tick in ax.yaxis.majorTicks)
        assert ax.get_ylabel() or ax.figure.get_supylabel() or named_rows
        titles.append(ax.get_title())
        plt.close(ax.figure)
    assert len(set(titles)) == len(titles)


def kinds(fit, *names, by=None):
    return [lambda kind=kind: fit.plot(by, kind=kind) for kind in names]


def test_the_check_sees_a_key_over_the_data():
    ax = plt.subplots()[1]
    ax.plot([0, 1], label="line")
    ax.legend(loc="center")
    assert faults(ax.figure) == ["axes 0 has no title", "key 0 overlaps data 0"]


def test_the_plots_of_one_cause():
    rows = saved.table()
    fit = jc.MixtureCure(FORMULA, baseline="weibull").fit(rows)
    smooth = jc.beran("Surv(time, event) ~ age", rows, bandwidth=1)
    check(
        *kinds(fit, "survival", "coefficients", "residuals"),
        *kinds(fit, "survival", "hazard", "uncured_hazard", by="site"),
        *kinds(fit, "hazard_ratio", "survival_difference", by="arm"),
        fit.accuracy().plot,
        *kinds(smooth, "cure", "uncured_survival", by=fit),
    )


def test_the_plots_of_competing_causes():
    fit = saved.fitted("horizons")
    check(*kinds(fit, None, "latency", by="arm"), *kinds(fit, "coefficients"))


def test_the_plots_of_a_posterior():
    fit = saved.fitted("posterior")
    check(*kinds(fit, "survival", "smooth", "index", "baseline", "trace", "coefficients"))
    assert bands_and_tables(fit.plot("arm")) == (2, 1)
    assert bands_and_tables(fit.plot("arm", bands=False, at_risk=False)) == (0, 0)


def bands_and_tables(ax):
    return len(ax.collections), len(ax.artists)


def test_the_plots_of_tables():
    """Studies, paths and grids take long to run, so these draw tables of the same form."""
    rng = np.random.default_rng(0)
    x = np.linspace(0, 1, 12)
    settings = [(m, n, t) for m in ("Cox", "cure") for n in ("200", "800") for t in ("arm", "age")]
    results = pd.DataFrame(settings, columns=["model", "n", "term"])
    results.insert(2, "part", "latency")
    results = results.assign(coverage=rng.uniform(0.9, 0.97, 8), coverage_mcse=0.007)
    centres = pd.DataFrame({"estimate": rng.normal(size=300)})
    intervals = centres.eval("low = estimate - 2").eval("high = estimate + 2")
    path = pd.DataFrame({"strength": 0.01**x, "score": (x - 0.6) ** 2, "std_error": 0.03})
    path = path.assign(best=path.index == 7, one_se=path.index == 5, selected=path.index)
    terms = pd.DataFrame({"part": "latency", "term": [f"gene_{k}" for k in range(10)]})
    slopes = np.maximum(x[:, None] - rng.random(10), 0) * rng.normal(size=10)
    transforms = [jc.Logarithmic(r) for r in (0, 1, 2) for _ in range(2)]
    grid = pd.DataFrame({"transform": list(map(str, transforms)), "knots": [1, 2] * 3})
    grid["aic"] = [903, 905, 900, 901, 904, 902]
    curves = [
        extrapolation.Candidate(cure, name, floor + (1 - floor) * np.exp(-rate * x), rate == 3)
        for cure, floor in (("none", 0), ("mixture", 0.3))
        for name, rate in (("weibull", 2), ("lognormal", 3 + floor))
    ]
    sizes = pd.DataFrame({"n": [100, 200, 400], "power": [0.5, 0.8, 0.97], "power_mcse": 0.01})
    taus = pd.DataFrame({"tau": x, "estimate": x, "conf_low": x - 1, "conf_high": x + 1})
    walks = rng.normal(size=(51, 12)).cumsum(axis=1)
    labels = ("Extrapolated survival", "time", "Survival probability")
    by_arm = results.query("term == 'arm'")
    check(
        lambda: coverage.plot_coverage(results, 0.95, "95% Wald", None),
        lambda: study.plot_zip(intervals, 0, 0.95, "Intervals for arm\nCox, n = 200", None),
        lambda: study.plot_nested_loop(by_arm, ["n"], "coverage", "By setting", None),
        lambda: paths.plot_scores(path, None),
        lambda: paths.plot_coefficient_paths(path, terms, slopes, None),
        lambda: selection.plot_criterion(grid, transforms, "aic", 2, None),
        lambda: extrapolation.plot_extrapolations(None, x, curves, None, labels),
        lambda: power.plot_power(sizes, 280, 0.9, None),
        lambda: diagnostics.plot_paths(x, walks[0], walks[1:], "Check of form", "age", None),
        lambda: plot_sensitivity([("arm", taus.assign(status="converged"))] * 2, "Clayton", 0.95),
    )
