"""Blanks that a formula handles."""

import io

import pandas as pd
from click.testing import CliRunner

import jaxcure as jc
from jaxcure.cli import main
from tests.cases.support import FAB, assert_close, cox, estimates


def test_fillna_keeps_its_rows(bmt):
    """A row whose blank the term fills in stays in the fit."""
    bmt["wait"] = (bmt["wait_time"] / 365).where(bmt["mtx"] == 1)
    # coxph(y ~ I(wait_time / 365 * mtx))
    assert_close(estimates(cox("I(wait.fillna(0))", bmt)), [0.283520])


def test_notna_as_the_event_keeps_the_censored(bmt):
    """A blank day of death means censored when the event is `death_day.notna()`."""
    bmt["death_day"] = bmt["time"].where(bmt["event"] == 1)
    assert_close(estimates(cox("fab", bmt, "Surv(time, death_day.notna())")), [FAB])


def test_a_blank_does_not_rename_whole_number_levels(bmt, tmp_path):
    """Levels 2, 3 and 4 keep those names when one row of the file lacks the value."""
    bmt["hospital"] = bmt["hospital"].astype("Int64").mask(bmt.index == 3)
    bmt.to_csv(tmp_path / "trial.csv", index=False)
    terms = cox("C(hospital)", jc.read(tmp_path / "trial.csv")).tidy()["term"]
    assert terms.tolist() == [f"C(hospital)[T.{level}]" for level in (2, 3, 4)]


def test_the_command_predicts_at_a_blank(bmt, tmp_path):
    bmt["wait"] = (bmt["wait_time"] / 365).where(bmt["mtx"] == 1)
    cox("wait.fillna(0)", bmt).save(path := tmp_path / "fit.jaxcure")
    arguments = ["predict", str(path), "--at", "wait=NA,0,1", "--times", "365", "--format", "csv"]
    result = CliRunner().invoke(main, arguments, catch_exceptions=False)
    blank, zero, one = pd.read_csv(io.StringIO(result.stdout))["estimate"]
    assert blank == zero > one
