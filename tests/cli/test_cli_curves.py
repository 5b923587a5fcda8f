"""The commands for curves with no model, and for pooling."""

import io

import pandas as pd
import pytest
from click.testing import CliRunner

import jaxcure as jc
from jaxcure.cli import main

WILMS = jc.datasets.load("nwtco")
BY_AGE = "Surv(time, event) ~ age_months"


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
