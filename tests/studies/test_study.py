import re

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxcure as jc
from jaxcure.engine.jobs.study import summarise_draws
from jaxcure.results.performance import MEASURES, Cell, measure
from tests.conftest import compilations
from tests.support.trial import COX, N, run, scenario, trial

pytestmark = pytest.mark.slow

MODELS = {
    "full": COX,
    "arm_only": (jc.Transformation("Surv(time, event) ~ arm"), {"variance": "sandwich"}),
}
DESIGNED = [
    "model",
    "n",
    "part",
    "term",
    "truth",
    "bias",
    "sd",
    "mean_se",
    "coverage",
    "rmse",
    "failed",
]


@pytest.fixture(scope="module")
def study():
    return run(models=MODELS, grid={"effect": [0, 0.5]}, replicates=400, level=0.9)


def rows_of(study, query):
    return study.estimates.query(query)


def test_every_model_fits_the_same_data_sets_as_a_loop_would(study):
    for effect, replicate in [(0, 0), (0.5, 0), (0.5, 399)]:
        frame = scenario.at(effect=effect).sample(N, seed=1, replicate=replicate)
        fits = {
            "full": COX.fit(frame),
            "arm_only": MODELS["arm_only"][0].fit(frame, variance="sandwich"),
        }
        for name, fit in fits.items():
            query = f"model == '{name}' and effect == {effect} and replicate == {replicate}"
            ours = rows_of(study, f"{query} and part == 'latency'")
            assert list(ours["term"]) == list(fit.tidy()["term"])
            columns = ["estimate", "std_error"]
            assert_allclose(ours[columns], fit.tidy()[columns], rtol=1e-7)


def test_derived_quantities_and_the_baseline(study):
    frame = scenario.sample(N, seed=1, replicate=7)
    fit = COX.fit(frame)
    ours = rows_of(study, "model == 'full' and effect == 0.5 and replicate == 7").set_index("term")
    beta, contrast = fit.tidy()["estimate"].to_numpy(), np.array([1, -2])
    ratio = np.exp(contrast @ beta)
    expected = [np.exp(1.1), ratio, ratio * np.sqrt(contrast @ fit.covariance @ contrast)]
    columns = ["truth", "estimate", "std_error"]
    assert_allclose(ours.loc["ratio", columns].astype(float), expected, rtol=1e-7)

    risk = np.exp(frame[["arm", "age"]].to_numpy(float) @ beta)
    times = frame["time"][frame["event"] & (frame["time"] <= 0.5)]
    breslow = sum(1 / risk[frame["time"] >= time].sum() for time in times)
    # A prediction's interval is symmetric in the log of the cumulative hazard.
    lowest = fit.predict({"arm": False, "age": 0}, times=[0.5])["conf_low"][0]
    error = breslow * np.log(-np.log(lowest) / breslow) / stats.norm.ppf(0.975)
    assert_allclose(ours.loc["time 0.5", columns].astype(float), [0.5, breslow, error], rtol=1e-7)
    assert "ratio" not in set(rows_of(study, "model == 'arm_only'")["term"])


def test_the_table(study):
    table = study.tidy()
    assert [name for name in table if name != "effect"][: len(DESIGNED)] == DESIGNED
    row = table.query("model == 'arm_only' and effect == 0.5 and term == 'arm'").squeeze()
    ours, first = (
        rows_of(study, f"model == '{name}' and effect == 0.5 and term == 'arm'")
        for name in ("arm_only", "full")
    )
    b, se, z = ours["estimate"], ours["std_error"], stats.norm.ppf(0.95)
    expected = {
        "truth": 0.5,
        "bias": b.mean() - 0.5,
        "sd": b.std(),
        "mean_se": se.mean(),
        "coverage": ((b - 0.5).abs() <= z * se).mean(),
        "rmse": np.sqrt(((b - 0.5) ** 2).mean()),
        "power": (b.abs() > z * se).mean(),
        "efficiency": first["estimate"].var() / b.var(),
        "bias_mcse": b.sem(),
        "failed": 0,
    }
    assert row[list(expected)].to_dict() == pytest.approx(expected)
    size = table.query("model == 'full' and effect == 0 and term == 'arm'").squeeze()
    assert size["power"] == pytest.approx(1 - size["coverage"])
    assert abs(size["power"] - 0.1) < 3 * np.sqrt(0.09 / 400)


def test_monte_carlo_errors_equal_the_spread_over_repeated_studies():
    """With skewed estimates, for which the usual normal formula for an SD's error is far off."""
    rng, rows = np.random.default_rng(0), []
    targets = pd.DataFrame({"part": ["latency"], "term": ["x"], "truth": [1.8]})

    def cell(estimates):
        errors = rng.uniform(0.5, 1.5, estimates.shape)
        zeros = np.zeros(len(estimates), int)
        reports = {"estimate": estimates, "std_error": errors, "status": zeros, "censored": zeros}
        return Cell("", {}, targets, reports)

    for _ in range(600):
        first = rng.gamma(2, size=(1500, 1))
        second = first + rng.normal(0, 0.7, first.shape)
        rows.append(measure(cell(second), cell(first), 0, "wald", 0.95))
    table = pd.DataFrame(rows)
    for name in MEASURES:
        assert table[f"{name}_mcse"].mean() == pytest.approx(table[name].std(), rel=0.1), name


def test_a_replicate_depends_on_no_other_setting_and_nothing_recompiles(study):
    other = scenario.at(follow_up=1.5)
    run(replicates=1)  # the fixture's programs may have been cleared since
    with compilations() as heard:
        alone = run(replicates=30, batch_size=7)
        fewer_events = run(scenario=other, replicates=5, seed=2, grid={"effect": [-1, 2]})
    assert not [name for name in heard if name.startswith("jit(")]
    within = rows_of(study, "model == 'full' and effect == 0.5 and replicate < 30")
    assert_array_equal(alone.estimates["estimate"], within["estimate"])
    assert fewer_events.tidy()["censored"].nunique() == 2


def test_code_that_reads_a_changed_variable_is_compiled_again():
    now = {}

    def generate(key, n):
        return trial(key, n, jax.lax.cond(True, lambda: now["effects"][0], lambda: 0.0))

    derived = {"scaled": lambda b: now["unit"] * b["latency"]["arm"]}
    changing = jc.Scenario(generate, truth={"derived": {"scaled": 7}}, model=COX, derived=derived)
    for effect, unit in [(0.5, 1.0), (-1.0, 1.0), (-1.0, 3.0)]:
        now.update(effects=np.array([effect]), unit=unit)
        rows = run(scenario=changing, replicates=1).estimates
        expected = COX.fit(scenario.at(effect=effect).sample(N, 1)).tidy()["estimate"][0]
        assert_allclose(rows["estimate"][[0, 2]], [expected, unit * expected], rtol=1e-7)
        assert rows["truth"][2] == 7


def test_failures_are_counted_and_left_out():
    brief = scenario.at(follow_up=0.08)
    with pytest.warns(jc.ConvergenceWarning, match=r"of 200 fits .* boundary, .* no_events"):
        result = run(scenario=brief, replicates=200)
    arm = rows_of(result, "term == 'arm'")
    events = [brief.sample(N, 1, replicate=k)["event"].sum() for k in range(40)]
    assert_array_equal(arm["status"][:40] == "no_events", np.equal(events, 0))
    good, row = arm[arm["status"] == "converged"], result.tidy().iloc[0]
    assert 0 < row["failed"] == 200 - len(good)
    assert row["bias"] == pytest.approx(good["estimate"].mean() - 0.5)
    assert "WARNING" in str(result)


def test_a_study_in_which_every_fit_fails():
    with pytest.warns(jc.ConvergenceWarning, match="0 converged, 3 max_steps"):
        result = run(models=(COX, {"max_steps": 1}), replicates=3)
    assert result.tidy()[list(MEASURES)].isna().all(axis=None)
    assert "| 3 |" in result.to_markdown()
    with pytest.raises(jc.DataError, match="no coverage"):
        result.plot()


def test_a_nested_bootstrap_equals_looped_fits():
    result = run(replicates=3, bootstrap=25, bootstrap_method="exponential", level=0.8)
    frame = scenario.sample(N, 1, replicate=2).sort_values("time")
    with jax.enable_x64(True):
        key = scenario._setting(N, 1).source.resampling_key(2)
        weights = [
            np.array(jax.random.exponential(jax.random.fold_in(key, b), (N,))) for b in range(25)
        ]
    draws = np.array([COX.fit(frame, weights=w).tidy()["estimate"] for w in weights])
    draws = np.column_stack([draws, np.exp(draws @ [1, -2])])
    ours = rows_of(result, "replicate == 2 and part != 'baseline'")
    assert_allclose(ours["boot_std_error"], draws.std(axis=0, ddof=1), rtol=1e-6)
    assert_allclose(ours[["boot_low", "boot_high"]].T, np.quantile(draws, [0.1, 0.9], 0), rtol=1e-6)

    every = rows_of(result, "term == 'age'")
    tables = {name: result.tidy(interval=name).iloc[1] for name in ("wald", "normal", None)}
    assert tables["wald"]["mean_se"] == pytest.approx(every["std_error"].mean())
    assert tables["normal"]["mean_se"] == pytest.approx(every["boot_std_error"].mean())
    covered = (every["boot_low"] <= -0.3) & (every["boot_high"] >= -0.3)
    assert tables[None]["coverage"] == pytest.approx(covered.mean())
    assert "80% bootstrap percentile" in str(result)


def test_nested_draws_that_are_infinite_or_missing():
    nan, inf = np.nan, np.inf
    draws = np.array([[3, nan, 1, -inf, 2, 5], [1, 2, 3, inf, inf, 0], [nan] * 5 + [1]]).T
    with jax.enable_x64(True):
        ours = jax.device_get(jax.jit(summarise_draws, static_argnums=1)(draws, 0.4))
    assert_allclose(ours["boot_low"], [1.2, 1.5, 1])
    assert_allclose(ours["boot_high"], [2.8, inf, 1])
    assert_allclose(ours["boot_std_error"], [np.std([3, 1, 2, 5], ddof=1), np.sqrt(5 / 3), inf])
    assert_array_equal(ours["boot_failed"], [2, 2, 5])


def test_written_tables(study, tmp_path):
    study.to_csv(tmp_path / "table.csv")
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "table.csv"), study.tidy())
    row = study.tidy().iloc[0]
    cell = f"{row['sd']:.3f} ({row['sd_mcse']:.3f})"
    markdown, latex = study.to_markdown().splitlines(), study.to_latex().splitlines()
    assert len(markdown) == len(latex) - 4 == len(study.tidy()) + 2
    assert markdown[2].split(" | ")[markdown[0].split(" | ").index("SD")] == cell
    assert latex[4].split(" & ")[latex[2].split(" & ").index("SD")] == cell
    assert "Coverage, 90% Wald" in markdown[0]
    assert "<table" in study._repr_html_()


def test_names_stay_text():
    result = run(models={r"[a]_b & 5% | \c <i>": COX, "$x$": COX}, replicates=2)
    assert r"| \[a\]\_b \& 5% \| \\c \<i\> |" in result.to_markdown()
    assert r"{[}a]\_b \& 5\% \textbar{} \textbackslash{}c" in result.to_latex()
    assert "<i>" not in result._repr_html_()
    result.plot().figure.canvas.draw()


def test_the_plot_shows_each_coverage(study):
    ax = study.plot()
    arm = study.tidy().query("term == 'arm'")
    assert_allclose(ax.containers[0].lines[0].get_xdata().astype(float), arm["coverage"])
    assert ax.get_yticklabels()[1].get_text() == "arm_only, effect = 0"
    assert "90% Wald" in ax.get_xlabel()


def test_progress_shows_the_time_remaining(capsys):
    result = run(models=[COX, COX], replicates=10, progress=True, seed=None)
    assert re.search(r"20/20 \[\d\d:\d\d<\d\d:\d\d", capsys.readouterr().err)
    assert list(result.tidy()["model"].unique()) == ["Transformation 1", "Transformation 2"]
    again = run(models=[COX, COX], replicates=10, seed=result.seed)
    pd.testing.assert_frame_equal(again.estimates, result.estimates)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scenario": "zeng-2006-table-1"}, "scenarios.get"),
        ({"n": []}, "at least one value"),
        ({"n": [50, 50]}, "none twice"),
        ({"n": 50.5}, "n must be"),
        ({"replicates": 0}, "replicates must be"),
        ({"bootstrap": 1}, "bootstrap must be"),
        ({"level": 95}, "level must"),
        ({"grid": {"efect": [1]}}, "no parameter 'efect'.*'effect'"),
        ({"grid": {"effect": ["big"]}}, "must be one number"),
        ({"grid": [0, 1]}, "grid must be"),
        ({"models": []}, "at least one model"),
        ({"models": jc.MixtureCure}, "A model must be"),
        ({"models": (COX, {"seed": 3})}, "takes the options"),
        ({"models": (COX, {"variance": "robust"})}, "variance must be"),
        ({"models": lambda gamma: COX}, "takes 'gamma'"),
        ({"models": jc.Transformation("Surv(time, event) ~ sex")}, "no column 'sex'"),
        ({"scenario": jc.Scenario(trial, truth={"latency": {"Arm": 1}}, model=COX)}, "term 'Arm'"),
        (
            {"scenario": jc.Scenario(trial, truth={}, model=COX, derived={"x": lambda b: b["y"]})},
            "derived 'x'",
        ),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        run(**options)
