"""The mixture fitted by the estimating equations of Lu and Ying (2004)."""

import warnings
from dataclasses import replace
from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose
from scipy.special import expit

import jaxcure as jc
from jaxcure.cli import main
from tests.support.comparators import LuYing
from tests.support.ranks import accelerated

FORMULA = "Surv(time, event) ~ x0 + x1"
MODEL = jc.MixtureCure(FORMULA, "x0", transform="po", method="lu-ying")
slow = pytest.mark.slow


def odds(x):
    return 1 / (1 + x)


def cohort(seed, **options):
    return accelerated(seed, 60, **options)


@cache
def ending_early():
    """The first of Kor's data sets whose fit says that its baseline ends before the events."""
    scenario = jc.scenarios.get("kor-2010-table-3")
    for k in range(100):
        rows = scenario.sample(60, 1, replicate=k).rename(columns={"z1": "x0", "z2": "x1"})
        rows["count"] = 1 + rows.index % 2
        with warnings.catch_warnings(action="ignore", category=jc.ConvergenceWarning):
            fit = MODEL.fit(rows, weights="count")
        if fit.converged and says_it_ends_early(fit):
            return rows
    raise AssertionError("no baseline ended early")


def says_it_ends_early(fit):
    return "baseline is infinite" in " ".join(str(fit).split())


def plain(rows, survival=odds, **options):
    x = rows[["x0", "x1"]].to_numpy(float)
    return LuYing(rows, np.c_[np.ones(len(x)), x[:, 0]], x, survival, **options)


def estimates(fit):
    return fit.tidy()["estimate"].to_numpy()


@slow
def test_the_estimate_is_a_root_whether_or_not_the_baseline_ends_early():
    ended_early = set()
    for rows in (ending_early(), *map(cohort, range(4)), cohort(4, grain=0.2)):
        fit = MODEL.fit(rows, weights="count")
        sums, levels = plain(rows).solved(estimates(fit), rows["count"].to_numpy(float))
        assert_allclose(sums, 0, atol=1e-5)
        ended_early.add(early := bool(np.isinf(levels).any()))
        assert says_it_ends_early(fit) == early
    assert ended_early == {False, True}


@slow
@pytest.mark.parametrize("early", [False, True])
def test_variances_and_curves_are_those_of_the_plain_equations(early):
    rows = ending_early() if early else cohort(0, grain=0.2)
    weights = rows["count"].to_numpy(float)
    fit = MODEL.fit(rows, weights="count")
    row = np.argsort(rows["time"].to_numpy())[20]

    def reported(theta, levels):
        p = expit(theta[0] + theta[1])
        return np.r_[theta, 1 - p + p * odds(levels[row] * np.exp(theta[2] + 0.5 * theta[3]))]

    theta = estimates(fit)
    influence = plain(rows).influence(theta, weights, reported)
    covariance = (influence.T * weights) @ influence
    assert_allclose(fit.covariance, covariance[:4, :4], rtol=1e-5, atol=1e-7)

    survival = reported(theta, plain(rows).solved(theta, weights)[1])[-1]
    spread = 1.959963985 * np.sqrt(covariance[4, 4]) / (survival * -np.log(survival))
    found = fit.predict({"x0": 1, "x1": 0.5}, times=[rows["time"][row]]).iloc[0]
    expected = survival ** np.exp([0, spread, -spread])
    assert_allclose(found[["estimate", "conf_low", "conf_high"]], expected, rtol=1e-5)


@slow
def test_strata_and_a_convex_transformation_with_clusters():
    rows = accelerated(3, 90, grain=0.2).assign(
        site=lambda x: x.index % 2, pair=lambda x: x.index // 2
    )
    model = replace(MODEL, formula=f"{FORMULA} + strata(site)", transform=jc.BoxCox(2))
    fit = model.fit(rows, cluster="pair")
    reference = plain(
        rows, lambda x: np.exp((1 - (1 + x) ** 2) / 2), stratum=rows["site"].to_numpy()
    )
    ones = np.ones(len(rows))
    assert_allclose(reference.solved(estimates(fit), ones)[0], 0, atol=1e-5)
    influence = reference.influence(estimates(fit), ones, lambda theta, _: theta)
    effects = influence[::2] + influence[1::2]
    assert_allclose(fit.covariance, effects.T @ effects, rtol=1e-5, atol=1e-7)


@slow
def test_the_derivative_in_the_weights():
    rows = cohort(0, grain=0.2)
    weights = rows["count"].to_numpy(float)
    arrays = MODEL.arrays(rows)
    with jax.enable_x64(True):
        slopes = jax.jit(jax.jacrev(lambda w: MODEL.estimate(arrays, w).coefficients))(weights)
    theta = estimates(MODEL.fit(rows, weights="count"))
    expected = plain(rows).influence(theta, weights, lambda theta, _: theta)
    assert_allclose(np.asarray(slopes).T, expected, atol=1e-6)


@slow
def test_a_group_without_cure_is_flagged():
    rows = cohort(0)
    rows.loc[rows["x0"] == 1, "event"] = 1
    with pytest.warns(jc.ConvergenceWarning, match="no finite, unique root"):
        fit = MODEL.fit(rows, weights="count")
    assert fit.status == "boundary"
    assert np.isinf(fit.tidy()["std_error"][1])


@slow
def test_short_follow_up_is_not_blamed_on_separation():
    rows = cohort(0)
    rows = rows.assign(
        event=rows["event"] * (rows["time"] < 0.6), time=rows["time"].clip(upper=0.6)
    )
    with pytest.warns(jc.ConvergenceWarning, match="may have no root.*default method") as caught:
        assert not MODEL.fit(rows, weights="count").converged
    assert "separation" not in str(caught[0].message)


@slow
def test_a_boundary_without_the_zero_tail_names_the_tail():
    rows = cohort(0)
    rows.loc[rows["x0"] == 1, "event"] = 1
    with pytest.warns(jc.ConvergenceWarning, match="try tail='zero'"):
        replace(MODEL, tail="none").fit(rows, weights="count")


@slow
def test_the_command_saves_a_fit_that_predicts_alike(tmp_path):
    rows = cohort(0)
    rows.to_csv(tmp_path / "rows.csv", index=False)
    flags = ["--incidence", "x0", "--transform", "po", "--method", "lu-ying", "--weights", "count"]
    path = tmp_path / "fit.jaxcure"
    arguments = ["fit", str(tmp_path / "rows.csv"), FORMULA, *flags, "--save", str(path)]
    result = CliRunner().invoke(main, arguments)
    assert result.exit_code == 0, result.output
    assert "Lu and Ying" in result.output
    fits = jc.load(path), MODEL.fit(rows, weights="count")
    pd.testing.assert_frame_equal(*(x.predict(rows[:3], times=[0.5, 2, 20]) for x in fits))


@slow
def test_a_scenario_from_the_fit_is_refused_for_its_method():
    with pytest.raises(ValueError, match="method='lu-ying' takes no Scenario"):
        jc.Scenario.from_fit(MODEL.fit(cohort(0), weights="count"))


def test_the_likelihood_is_the_default_by_either_name():
    assert replace(MODEL, method="likelihood") == replace(MODEL, method=None)


def test_what_it_lacks_is_refused_with_a_reason():
    rows = cohort(0).assign(entry=0.0)
    for options, reason in (
        ({"method": "luying"}, "method must be"),
        ({"baseline": "weibull", "method": "lu-ying"}, "the step baseline"),
    ):
        with pytest.raises(ValueError, match=reason):
            jc.MixtureCure(FORMULA, **options)
    with pytest.raises(ValueError, match="followed from time 0"):
        jc.MixtureCure("Surv(entry, time, event) ~ x0", method="lu-ying").fit(rows)
    for options, reason in (
        ({"solver": "em"}, "Newton's method"),
        ({"penalty": "firth"}, "needs a model with a likelihood"),
        ({"design": jc.CaseCohort("x0", {"x1": None})}, "two-phase design"),
    ):
        with pytest.raises(ValueError, match=reason):
            MODEL.fit(rows, **options)
