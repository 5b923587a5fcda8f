"""The test that nobody is cured."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import optimize, special, stats

import jaxcure as jc
from jaxcure.cli import main
from jaxcure.fit.fit import state_of
from jaxcure.kernels.settings import own_settings
from jaxcure.models.hazard.cure_test import no_cure_job

pytestmark = pytest.mark.slow

FORMULA = "Surv(time, event) ~ arm"
WEIBULL = jc.MixtureCure(FORMULA, baseline="weibull")


def trial(cured, n=160, seed=0):
    rng = np.random.default_rng(seed)
    arm = np.arange(n) % 2
    onset = (rng.exponential(size=n) * np.exp(-0.5 * arm)) ** (1 / 1.5)
    onset[rng.random(n) < cured] = np.inf
    censoring = rng.uniform(0, 4, n)
    time = np.minimum(onset, censoring)
    return pd.DataFrame({"time": time, "event": 1 * (onset <= censoring), "arm": arm})


def plain_maximum(time, event, arm, cure):
    """The log-likelihood of a Weibull model, by SciPy."""

    def loss(x):
        hazard = np.exp(x[0] + x[2] * arm) * time ** np.exp(x[1])
        share = special.expit(x[3] + x[4] * arm) if cure else 1.0
        density = share * np.exp(x[1]) * hazard / time * np.exp(-hazard)
        return -np.log(np.where(event, density, 1 - share + share * np.exp(-hazard))).sum()

    starts = [[0, 0, 0, a, 0] for a in (1, 4)] if cure else [[0, 0, 0]]
    with np.errstate(all="ignore"):
        return -min(optimize.minimize(loss, x, tol=1e-9).fun for x in starts)


def plain_ratio(time, event, arm):
    return 2 * (plain_maximum(time, event, arm, True) - plain_maximum(time, event, arm, False))


def job_of(fit, null):
    return no_cure_job(state_of(fit), null.spec(), 1, None)[0]


def simulated(job, count):
    with own_settings():
        return jax.device_get(jax.jit(lambda x: jax.lax.map(x.outcomes, np.arange(count)))(job))


@pytest.fixture(scope="module")
def cured():
    return WEIBULL.fit(trial(0.25))


def test_clear_cure_is_found_with_the_plain_ratio(cured):
    [found] = cured.test_cure(39, seed=1).to_dict("records")
    assert found["statistic"] == pytest.approx(plain_ratio(*trial(0.25).to_numpy().T), abs=1e-5)
    assert (found["p_value"], found["replicates"], found["failed"]) == (1 / 40, 39, 0)


def test_the_p_value_is_that_of_plain_fits_to_the_replicates():
    data = trial(0.02, seed=3)
    with pytest.warns(jc.ConvergenceWarning):  # nobody is cured in one arm
        fit = WEIBULL.fit(data)
    job = job_of(fit, jc.Transformation(FORMULA, baseline="weibull"))
    arm = job.arrays.design["latency"][:, 0]
    ratios = [plain_ratio(*outcomes, arm) for outcomes in zip(*simulated(job, 39), strict=True)]
    observed = plain_ratio(*data.to_numpy().T)
    expected = (1 + np.sum(np.array(ratios) >= observed)) / 40
    assert 1 / 40 < expected < 1
    assert fit.test_cure(39, seed=1)["p_value"].item() == expected


def test_frequencies_are_repeated_rows_in_any_order():
    data = trial(0.1, n=80).assign(count=2)
    weighted = WEIBULL.fit(data, weights="count").test_cure(39, seed=1)
    repeated = WEIBULL.fit(pd.concat([data, data]).iloc[::-1]).test_cure(39, seed=1)
    pd.testing.assert_frame_equal(weighted, repeated, rtol=1e-6)


@pytest.mark.parametrize("baseline", ["weibull", "npmle"])
def test_replicates_follow_the_null_model_with_entry_and_strata(baseline):
    data = trial(0.25, n=640).assign(site=np.arange(640) // 320)
    data["time"] *= 1 + data["site"]
    data["entry"] = data["time"] * np.random.default_rng(1).uniform(-1, 0.5, 640).clip(0)
    formula = "Surv(entry, time, event) ~ arm + strata(site)"
    null = jc.Transformation(formula, baseline=baseline)
    job = job_of(jc.MixtureCure(formula, baseline=baseline).fit(data, starts=1), null)
    time, event = simulated(job, 10)
    rows = job.arrays
    assert np.all(time > rows.entry)
    assert np.all((time == rows.time)[:, ~rows.event] | event[:, ~rows.event])
    assert np.all((time >= rows.time)[:, rows.event] | event[:, rows.event])
    # The events match the null model's hazard over the time at risk, early and late in each group.
    groups = pd.DataFrame({"arm": [0, 0, 1, 1], "site": [0, 1, 0, 1]})
    grid = np.linspace(1e-6, data["time"].max(), 2000)
    curves = null.fit(data).predict(groups, "survival", times=grid)["estimate"].to_numpy()
    for (arm, site), curve in zip(groups.to_numpy(), curves.reshape(4, -1), strict=True):
        own = (rows.design["latency"][:, 0] == arm) & (rows.stratum == site)
        for start, end in (0, 0.8), (0.8, np.inf):
            ends = (np.clip(x, start, end) for x in (rows.entry[own], time[:, own]))
            before, after = (np.interp(x, grid, -np.log(curve)) for x in ends)
            count = np.sum(event[:, own] & (start < time[:, own]) & (time[:, own] <= end))
            assert 1e-4 < stats.poisson.cdf(count, np.sum(after - before)) < 1 - 1e-4


def test_censoring_goes_on_after_a_risk_set_has_emptied():
    """One subject is censored before the others enter, which says nothing of their follow-up."""
    data = trial(0.25).assign(entry=1e-4)
    data.loc[0, ["entry", "time", "event"]] = 0, 5e-5, 0
    formula = "Surv(entry, time, event) ~ arm"
    fit = jc.MixtureCure(formula, baseline="weibull").fit(data, starts=1)
    censoring = job_of(fit, jc.Transformation(formula, baseline="weibull")).censoring
    with own_settings():
        drawn = np.asarray(censoring.draw(np.full(1000, 1e-4), (np.arange(1000) + 0.5) / 1000))
    later = data[1:]
    times = stats.CensoredData.right_censored(later["time"], later["event"] == 1)
    expected = stats.ecdf(times).cdf.evaluate([1, 2, 3])
    assert np.mean(drawn[:, None] <= [1, 2, 3], axis=0) == pytest.approx(expected, abs=1e-3)


def test_a_promotion_time_model_is_set_against_all_its_terms():
    data = trial(0.25).assign(age=np.cos(np.arange(160)))
    fit = jc.PromotionTimeCure(FORMULA, baseline="weibull", latency="arm + age").fit(data)
    null = jc.Transformation(f"{FORMULA} + age", baseline="weibull")
    expected = 2 * (fit.loglik - null.fit(data).loglik)
    assert fit.test_cure(1, seed=1)["statistic"].item() == pytest.approx(expected, abs=1e-6)


def test_a_step_baseline_is_tested_with_a_warning():
    data = trial(0.25)
    fit = jc.MixtureCure(FORMULA).fit(data)
    with pytest.warns(UserWarning, match="no evidence against cure"):
        found = fit.test_cure(3, seed=1)
    expected = 2 * (fit.loglik - jc.Transformation(FORMULA).fit(data).loglik)
    assert found["statistic"].item() == pytest.approx(max(expected, 0), abs=1e-6)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("model", "options", "reason"),
    [
        (jc.Transformation(FORMULA), {}, "no cure to test"),
        (jc.MixtureCure(FORMULA), {"cluster": "pair"}, "without clusters"),
        (jc.MixtureCure(FORMULA), {"weights": "pair", "variance": "sandwich"}, "sampling weights"),
        (jc.PromotionTimeCure(FORMULA), {}, "nothing to test"),
        (jc.MixtureCure("Surv(time, event) ~ 1"), {}, "nothing to test"),
        (jc.MixtureCure(FORMULA), {"weights": np.full(160, 1.5)}, "whole numbers"),
    ],
)
def test_what_cannot_be_tested_is_refused(model, options, reason):
    fit = model.fit(trial(0.25).assign(pair=1 + np.arange(160) // 2), **options)
    with pytest.raises(ValueError, match=reason):
        fit.test_cure(1, seed=1)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (jc.MixtureCure(FORMULA, method="lu-ying"), "no likelihood"),
        (jc.MixtureCure(FORMULA, frailty=jc.Frailty("site")), "each row on its own"),
        (jc.MixtureCure(FORMULA, varying={"arm": "log"}), "constant in time"),
        (jc.MixtureCure("Interval(left, right) ~ arm", baseline="npmle"), "when visits"),
        (jc.Transformation(FORMULA, frailty=jc.Frailty("site")), "no cure to test"),
        (jc.Transformation(FORMULA, varying={"arm": "log"}), "no cure to test"),
        (jc.Transformation(FORMULA, ties="efron"), "no cure to test"),
    ],
)
def test_a_model_that_cannot_be_tested_says_why(model, reason):
    with pytest.raises(ValueError, match=reason):
        model.supports().require("test_cure")


def test_the_command_skips_the_test_of_an_unfinished_fit(tmp_path):
    trial(0.25).to_csv(path := tmp_path / "trial.csv", index=False)
    flags = ["--baseline", "weibull", "--test-cure", "39", "--max-steps", "1", "--format", "json"]
    result = CliRunner().invoke(main, ["fit", str(path), FORMULA, *flags])
    assert (result.exit_code, json.loads(result.stdout)["status"]) == (3, "max_steps")
    assert "not tested for cure" in result.stderr


def test_the_command_gives_the_same_test(cured, tmp_path):
    trial(0.25).to_csv(path := tmp_path / "trial.csv", index=False)
    flags = ["--baseline", "weibull", "--test-cure", "39", "--seed", "1", "--format", "json"]
    result = CliRunner().invoke(main, ["fit", str(path), FORMULA, *flags])
    [found] = json.loads(result.stdout)["test_cure"]["table"]
    assert found == pytest.approx(cured.test_cure(39, seed=1).iloc[0].to_dict())
