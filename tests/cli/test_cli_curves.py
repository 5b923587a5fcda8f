"""The commands for curves with no model, and for pooling."""

import io
import re

import pandas as pd
import pytest
from click.testing import CliRunner

import jaxcure as jc
from jaxcure.cli import main

WILMS = jc.datasets.load("nwtco")
BY_AGE = "Surv(time, event) ~ age_months"
BERAN = ["curves", "nwtco", BY_AGE, "--estimator=beran", "--bandwidth=24", "--at=age_months=12"]


def table_of(*arguments):
    result = CliRunner().invoke(main, [*map(str, arguments), "--format", "csv"])
    assert result.exit_code == 0, result.output
    return pd.read_csv(io.StringIO(result.stdout))


def assert_same(found, expected):
    pd.testing.assert_frame_equal(found, expected, check_dtype=False)


def test_kaplan_meier():
    formula = "Surv(time, event) ~ stage"
    found = table_of("curves", "nwtco", formula, "--times", "365,730", "--level", 0.9)
    assert_same(found, jc.kaplan_meier(formula, WILMS, times=[365, 730], level=0.9))


@pytest.mark.parametrize(("flags", "censored"), [((), 0), (("--censored", "none"), None)])
def test_aalen_johansen(flags, censored):
    formula = "Surv(time, cause) ~ 1"
    found = table_of("curves", "stanford_heart", formula, "--estimator", "aalen-johansen", *flags)
    heart = jc.datasets.load("stanford_heart")
    assert_same(found, jc.aalen_johansen(formula, heart, censored=censored))


@pytest.mark.parametrize("estimator", ["kaplan-meier", "aalen-johansen"])
def test_a_curve_that_one_early_event_decides_has_its_warning(estimator, tmp_path):
    rows = pd.DataFrame({"entry": [0] + [2] * 30, "time": [1, *range(3, 33)], "event": 1})
    rows.to_csv(path := tmp_path / "late.csv", index=False)
    formula = "Surv(entry, time, event) ~ 1"
    with pytest.warns(jc.ConvergenceWarning) as heard:
        getattr(jc, estimator.replace("-", "_"))(formula, rows)
    result = CliRunner().invoke(main, ["curves", str(path), formula, "--estimator", estimator])
    assert (result.exit_code, result.stderr) == (0, f"Warning: {heard[0].message}\n")


def test_beran_shows_the_seed_that_repeats_its_bandwidth():
    command = ["curves", "stanford_heart", "Surv(time, event) ~ age", "--estimator", "beran"]
    first = CliRunner().invoke(main, [*command, "--at", "age=45"])
    [seed] = re.findall(r"with seed (\d+)", first.stdout)
    again = CliRunner().invoke(main, [*command, "--at", "age=45", "--seed", seed])
    assert (again.stdout, again.stderr) == (first.stdout, "")


def test_beran(tmp_path):
    flags = ["--estimator", "beran", "--bandwidth", 24, "--at", "age_months=12,48"]
    found = table_of("curves", "nwtco", BY_AGE, *flags, "--times", "365,730")
    smooth = jc.beran(BY_AGE, WILMS, bandwidth=24)
    expected = smooth.predict({"age_months": [12, 48]}, times=[365, 730]).drop(columns="row")
    assert found.pop("age_months").tolist() == [12, 12, 48, 48]
    assert_same(found, expected)
    table_of("curves", "nwtco", BY_AGE, *flags, "--plot", tmp_path / "cure.png")
    assert (tmp_path / "cure.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["curves", "nwtco", BY_AGE, "--seed", "0"], "takes no --seed"),
        (["curves", "nwtco", BY_AGE, "--estimator", "beran"], "needs the covariate's values"),
        ([*BERAN, "--at", "stage=1,2"], "not in the formula"),
        ([*BERAN, "--seed", "1"], "takes no --seed"),
        (["pool", "a.jaxcure"], "two or more saved fits"),
        (["pool", "a.jaxcure", "b.jaxcure", "./a.jaxcure"], "named twice"),
        (["pool", "a.jaxcure", "b.jaxcure", "--times", "3"], "--predict"),
    ],
)
def test_an_option_that_would_be_ignored_or_is_missing_is_refused(arguments, message):
    result = CliRunner().invoke(main, arguments)
    assert result.exit_code == 2
    assert message in result.stderr


@pytest.mark.slow
def test_pool(tmp_path):
    model = jc.Transformation("Surv(time, event) ~ stage")
    rows = WILMS.head(400)
    fits = [model.fit(rows.assign(stage=rows["stage"].mask(rows.index < 50, x))) for x in (1, 2)]
    paths = [tmp_path / f"{k}.jaxcure" for k in range(2)]
    for fit, path in zip(fits, paths, strict=True):
        fit.save(path)
    pooled = jc.pool(fits)
    assert_same(table_of("pool", *paths, "--exponentiate"), pooled.tidy(exponentiate=True))
    rows.head(2).to_csv(tmp_path / "new.csv", index=False)
    found = table_of("pool", *paths, "--predict", tmp_path / "new.csv", "--times", 365)
    expected = pooled.predict(rows.head(2), times=[365])
    assert_same(found.drop(columns="row"), expected.drop(columns="row"))


@pytest.mark.slow
def test_a_saved_fits_warning_reaches_the_pooled_result(tmp_path):
    """The first subject has the event before any other enters, and so decides every curve."""
    rows = WILMS.head(400).assign(entry=2)
    rows.loc[rows.index[0], ["entry", "time", "event"]] = 0, 1, 1
    paths = [str(tmp_path / f"{k}.jaxcure") for k in range(2)]
    with pytest.warns(jc.ConvergenceWarning) as heard:
        fit = jc.Transformation("Surv(entry, time, event) ~ stage").fit(rows)
    for path in paths:
        fit.save(path)
    warning = str(heard[0].message)
    for flags in (["--level", "0.9"], ["--format", "csv"], ["--format", "json"]):
        result = CliRunner().invoke(main, ["pool", *paths, *flags])
        assert (result.exit_code, warning in " ".join(result.output.split())) == (0, True)
    flags = ["--predict", "nwtco", "--kind", "restricted-mean", "--times", "9", "--level", "0.9"]
    assert "90% t intervals" in CliRunner().invoke(main, ["pool", *paths, *flags]).stdout
