"""Tests, estimates and choices that a study makes of each data set."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import jaxcure as jc
from jaxcure.cli import main
from tests.support.trials import log_rank_p

R = json.loads((Path(__file__).parents[1] / "r" / "two_sample.json").read_text())
TRIAL = jc.scenarios.get("two-arm-trial", cure=0.3)
ARM = jc.Transformation("Surv(time, event) ~ arm")
NULL = jc.Transformation("Surv(time, event) ~ 1")


@pytest.fixture(scope="module")
def wilms():
    table = jc.datasets.load("nwtco")
    time = np.ceil(table["time"] / 30)
    return table.assign(time=time, entry=(table.index % 3 == 2) * (time // 2))


@pytest.mark.parametrize("case", R["tests"], ids=lambda case: case["formula"])
def test_the_log_rank_test_is_that_of_survdiff(case, wilms):
    found = jc.LogRank(case["formula"], rho=case["rho"]).run(wilms).iloc[0]
    assert found["statistic"] == pytest.approx(case["statistic"], rel=1e-9)
    assert found["p_value"] == pytest.approx(case["p_value"], rel=1e-7, abs=0)


@pytest.mark.parametrize("kind", ["SurvivalDifference", "RestrictedMeanDifference"])
@pytest.mark.parametrize("case", R["differences"], ids=lambda case: case["formula"])
def test_the_differences_are_those_of_survfit(kind, case, wilms):
    found = getattr(jc, kind)(case["formula"], case["time"]).run(wilms)
    np.testing.assert_allclose(found[["estimate", "std_error"]].iloc[0], case[kind], rtol=1e-9)


def test_late_weights_follow_their_definition():
    table = TRIAL.sample(150, seed=1)
    expected = log_rank_p(*table.to_numpy().T, rho=0.5, gamma=1)
    assert jc.LogRank("arm", 0.5, 1).run(table)["p_value"].item() == pytest.approx(expected)


def test_labels_weights_and_blanks_are_read_as_by_a_fit(wilms):
    counts = wilms.groupby(["time", "event", "study"]).size().reset_index(name="count")
    counts["study"] = counts["study"].map({3: "third", 4: "fourth"})
    counts.loc[len(counts)] = [5, 1, None, 9]
    found = jc.LogRank("study").run(counts, weights="count")["statistic"].item()
    assert found == pytest.approx(R["tests"][0]["statistic"], rel=1e-9)
    with pytest.raises(jc.DataError, match="whole numbers"):
        jc.LogRank("study").run(counts, weights=counts["count"] / 2)


def events_by_arm(columns, key):
    share = jnp.mean(columns["event"], where=columns["arm"] == 1)
    return {"estimate": share, "choice": jax.random.bernoulli(key, 0.25)}


@pytest.fixture(scope="module")
def procedures():
    return {
        "logrank": jc.LogRank("arm"),
        "mean": jc.RestrictedMeanDifference("arm", 4),
        "wald": jc.WaldTest((ARM, {"variance": "sandwich"}), "arm"),
        "ratio": jc.LikelihoodRatioTest(NULL, ARM),
        "bic": jc.BestModel({"none": NULL, "arm": ARM}, "bic"),
        "own": events_by_arm,
    }


@pytest.fixture(scope="module")
def study(procedures):
    grid = {"hazard_ratio": [1.0, 0.6], "odds_ratio": [1.0]}
    return jc.study(TRIAL, n=150, replicates=1000, seed=1, grid=grid, procedures=procedures)


@pytest.mark.slow
def test_a_replicate_is_the_procedure_on_its_data_set(study, procedures):
    for replicate in (0, 7):
        table = TRIAL.at(hazard_ratio=0.6, odds_ratio=1).sample(150, 1, replicate=replicate)
        found = study.estimates.query("hazard_ratio == 0.6 and replicate == @replicate")
        found = found.set_index("model")
        for name in ("logrank", "mean", "wald", "ratio"):
            expected = procedures[name].run(table)["p_value"].item()
            assert found.loc[name, "p_value"] == pytest.approx(expected, rel=1e-6)
        chosen = procedures["bic"].run(table).query("chosen")["model"].item()
        assert found.loc["bic", "choice"] == chosen
        assert found.loc["own", "estimate"] == pytest.approx(
            table.query("arm == 1")["event"].mean()
        )


@pytest.mark.slow
def test_the_rates_are_those_that_theory_gives(study):
    null = study.tidy().query("hazard_ratio == 1").set_index(["model", "term"])
    sizes = null["power"].dropna()
    assert len(sizes) == 4
    np.testing.assert_allclose(sizes, 0.05, atol=3 * np.sqrt(0.05 * 0.95 / 1000))
    np.testing.assert_allclose(null["power_mcse"].dropna(), np.sqrt(sizes * (1 - sizes) / 999))
    # BIC adds a term when its chi-square passes log n.
    assert null.loc[("bic", "arm"), "selected"] == pytest.approx(0.0252, abs=0.015)
    assert null.loc[("own", "1"), "selected"] == pytest.approx(0.25, abs=0.042)
    mean = study.tidy().query("hazard_ratio == 0.6 and model == 'mean'").iloc[0]
    assert mean["truth"] == pytest.approx(0.7 * (-np.expm1(-1.2) / 0.3 + np.expm1(-2) / 0.5))
    assert abs(mean["bias"]) < 3 * mean["bias_mcse"]
    assert mean["coverage"] == pytest.approx(0.95, abs=0.021)


@pytest.mark.slow
def test_the_tables_and_plots_show_the_procedures(study):
    assert "Selected" in study.to_markdown()
    assert "share of p-values below 0.05" in str(study)
    steps = study.plot(kind="nested-loop", where={"model": "logrank"}).patches[0]
    expected = study.tidy().query("model == 'logrank'")["power"]
    np.testing.assert_array_equal(steps.get_data().values, expected)
    covers, misses = study.plot(kind="zip", where={"model": "mean", "hazard_ratio": 1}).collections
    coverage = study.tidy().query("model == 'mean'")["coverage"].iloc[0]
    assert len(covers.get_segments()) == round(1000 * coverage)
    assert all(low > 0 or high < 0 for (low, _), (high, _) in misses.get_segments())
    with pytest.raises(ValueError, match="Choose its hazard_ratio"):
        study.plot(kind="zip")


def test_a_study_runs_until_its_error_is_small_enough_and_resumes(tmp_path):
    run = {"n": 150, "seed": 2, "procedures": {"logrank": jc.LogRank("arm")}}
    found = jc.study(TRIAL, replicates=100, mc_error=0.01, checkpoint=tmp_path, **run)
    row = found.tidy().iloc[0]
    assert 0.009 < row["power_mcse"] <= 0.01
    plain = jc.study(TRIAL, replicates=found.replicates, **run)
    pd.testing.assert_frame_equal(found.estimates, plain.estimates)
    with pytest.warns(jc.ConvergenceWarning, match="raise max_replicates"):
        short = jc.study(TRIAL, replicates=100, mc_error=0.01, max_replicates=300, **run)
    assert short.replicates == 300
    other = run | {"procedures": {"logrank": jc.LogRank("arm", rho=1)}}
    with pytest.raises(jc.CheckpointError, match="the procedure 'logrank'"):
        jc.study(TRIAL, checkpoint=tmp_path, **other)


def test_a_procedure_without_a_result_is_counted_as_failed():
    late = {"late": jc.SurvivalDifference("arm", 6.9)}
    with pytest.warns(jc.ConvergenceWarning, match="procedures did not give a result"):
        found = jc.study(TRIAL, n=150, replicates=20, seed=1, procedures=late)
    tables = (TRIAL.sample(150, 1, replicate=k).groupby("arm")["time"].max() for k in range(20))
    assert found.tidy()["failed"].item() == sum(x.min() < 6.9 for x in tables)


@pytest.mark.parametrize(
    ("procedure", "message"),
    [
        (lambda: jc.LogRank("log(arm)"), "must be columns"),
        (lambda: jc.SurvivalDifference("factor(arm, levels=[1, 0])", 1), "must be columns"),
        (lambda: jc.LogRank("arm", rho=-1), "zero or more"),
        (lambda: jc.LogRank("group"), "no column"),
        (lambda: jc.LogRank("time"), "from 2 to 50 groups"),
        (lambda: jc.SurvivalDifference("arm + strata(site)", 1), "no strata"),
        (lambda: jc.RestrictedMeanDifference("arm", 0), "above zero"),
        (lambda: jc.WaldTest(ARM, "age"), "no term 'age'"),
        (lambda: jc.BestModel([ARM]), "at least two"),
        (lambda: ARM, "A procedure is one such as"),
        (lambda: lambda columns: columns["time"].mean(), "must return a dict"),
        (lambda: lambda columns: {"p_value": columns["time"].max()}, "outside 0 to 1"),
        (lambda: lambda columns: {"choice": columns["time"].mean()}, "a whole number"),
        (lambda: lambda columns: {"estimate": np.median(columns["time"])}, "use jax.numpy"),
        pytest.param(
            lambda: jc.LikelihoodRatioTest(ARM, NULL), "not within", marks=pytest.mark.slow
        ),
    ],
)
def test_bad_procedures_are_refused(procedure, message):
    with pytest.raises(ValueError, match=message):
        jc.study(TRIAL, n=150, replicates=2, procedures={"bad": procedure()})


def test_a_true_difference_is_only_that_of_the_same_outcome_and_subjects():
    months = {"months": jc.RestrictedMeanDifference("Surv(12 * time, event) ~ arm", 48)}
    table = jc.study(TRIAL, n=60, replicates=2, seed=1, procedures=months).tidy()
    assert table[["truth", "bias", "coverage"]].isna().all(axis=None)

    by_age = jc.Scenario(
        TRIAL._generate,
        truth={},
        model=ARM,
        survival=lambda at, times: np.exp(-times * at["age"] / 2 ** at["arm"]),
    )
    marginal = {"marginal": jc.SurvivalDifference("arm", 1)}
    table = jc.study(by_age, n=60, replicates=2, seed=1, procedures=marginal).tidy()
    assert np.isnan(table["truth"].item())


def test_a_checkpoint_tells_apart_two_rules_that_mostly_agree(tmp_path):
    def run(cut):
        rule = {"rule": lambda columns: {"choice": columns["time"][0] < cut}}
        return jc.study(TRIAL, n=60, replicates=20, seed=1, procedures=rule, checkpoint=tmp_path)

    pd.testing.assert_frame_equal(run(0.05).estimates, run(0.05).estimates)
    with pytest.raises(jc.CheckpointError, match="the function of 'rule'"):
        run(0.15)


def test_impossible_p_values_fail_and_large_choices_keep_their_names():
    tenth = TRIAL.sample(60, 1, replicate=10)["time"][0]

    def rule(columns):
        first = columns["time"][0]
        p_value = jnp.where(abs(first - tenth) < 1e-9, -1, 0.5)
        return {"p_value": p_value, "choice": 2**24 + (first > 2)}

    with pytest.warns(jc.ConvergenceWarning):
        table = jc.study(TRIAL, n=60, replicates=40, seed=1, procedures={"rule": rule}).tidy()
    assert table["failed"][0] == 1
    assert table["power"][0] == 0
    assert table["term"][1:].tolist() == ["16777216", "16777217"]


def test_a_rate_without_an_exception_so_far_does_not_end_a_study():
    rare = {"rare": lambda columns, key: {"p_value": jnp.sqrt(jax.random.uniform(key))}}
    found = jc.study(TRIAL, n=60, replicates=20, seed=1, procedures=rare, mc_error=0.002)
    # The power is 0.0025, for which that error takes 624 replicates; and one in 500 is 0.002.
    assert found.replicates >= 500


@pytest.mark.slow
def test_a_procedure_is_not_said_to_have_bootstrap_intervals():
    run = {"n": 60, "replicates": 5, "seed": 1, "bootstrap": 5}
    run["procedures"] = {"mean": jc.RestrictedMeanDifference("arm", 4)}
    with pytest.raises(ValueError, match="only procedures"):
        jc.study(TRIAL, **run)
    mixed = jc.study(TRIAL, ARM, **run)
    assert "95% bootstrap percentile or Wald" in str(mixed)
    assert "Coverage, 95% bootstrap percentile or Wald" in mixed.to_markdown()
    assert mixed.plot(kind="zip", where={"model": "mean"}).get_title().startswith("95% Wald")
    assert "Coverage" in mixed.plot().get_xlabel()


def test_the_report_of_a_plan_of_tests_draws_their_power(tmp_path):
    lines = ['scenario = "two-arm-trial"', "n = 60", "replicates = 20", "seed = 1"]
    (tmp_path / "plan.toml").write_text(
        "\n".join([*lines, "[procedures]", "a = \"LogRank('arm')\""])
    )
    arguments = ["study", tmp_path / "plan.toml", "--report", tmp_path / "a.html"]
    result = CliRunner().invoke(main, list(map(str, arguments)))
    assert result.exit_code == 0, result.stderr
    assert '<img alt="power by setting"' in (tmp_path / "a.html").read_text(encoding="utf-8")


def test_a_study_in_which_everything_fails_says_so_under_mc_error():
    never = {"never": jc.SurvivalDifference("arm", 8)}  # the trial lasts 7
    with pytest.warns(jc.ConvergenceWarning, match="20 of 20 procedures"):
        jc.study(TRIAL, n=60, replicates=20, seed=1, procedures=never, mc_error=0.01)


def test_a_parameter_is_not_confused_with_a_column_of_the_results():
    def generate(key, n, line=1.0, choice=1.0):
        return {"time": line * jax.random.uniform(key, (n,)), "event": jnp.ones(n)}

    scenario = jc.Scenario(generate, truth={}, model=NULL)
    run = {"n": 1000, "replicates": 3, "seed": 1}
    run["procedures"] = {"early": lambda columns: {"p_value": 1.0 * (columns["time"].max() > 1)}}
    ax = jc.study(scenario, grid={"line": [1, 2]}, **run).plot()
    assert ax.patches[0].get_data().values.tolist() == [1, 0]
    with pytest.raises(ValueError, match="Rename the parameter"):
        jc.study(scenario, grid={"choice": [1, 2]}, **run)
