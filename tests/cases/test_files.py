"""Files as other programs write them."""

import re

import openpyxl
import pandas as pd
import pyreadstat
import pytest

import jaxcure as jc
from tests.cases.support import AGE, FILES, assert_close, cox, estimates, outcome


def test_na_in_r_text_is_missing():
    """NA in a character column is missing, and no level named "nan"."""
    table = jc.read(FILES / "missing_text.rds")  # site = as.character(c(1, 2, NA, 1, 2, NA))
    assert table["site"].isna().tolist() == [False, False, True, False, False, True]


def test_repeated_names_in_an_r_data_frame():
    """Of two columns named `dose`, either both are kept, or a warning or DataError names it."""
    # data.frame(time, event, dose = 1:6, dose = c(10, 30, 20, 60, 50, 40), check.names = FALSE)
    table, said = outcome(lambda: jc.read(FILES / "repeated_name.rds"))
    assert "dose" in said or table.iloc[0].tolist() == [5, 1, 1, 10]


def test_an_r_workspace_that_also_holds_a_function():
    """The one data frame of a workspace is read, whatever lies beside it."""
    table = jc.read(FILES / "with_function.RData")  # save(trial, years), where years is a function
    assert table["time"].tolist() == [5, 8, 12, 20, 31, 40]


def test_one_labelled_value_does_not_make_a_factor(bmt, tmp_path):
    """With `labels=True`, an age whose top value has a label stays a number."""
    labels = {"age": {52: "52 or older"}, "male": {0: "woman", 1: "man"}}
    path = tmp_path / "trial.sav"
    pyreadstat.write_sav(bmt[["age", "male"]], path, variable_value_labels=labels)
    table = jc.read(path, labels=True)
    assert set(table["male"]) == {"woman", "man"}
    assert table["age"].tolist() == bmt["age"].tolist()


def test_a_stata_date_in_any_display_format(tmp_path):
    """A `%td` variable is a date, however Stata is told to show it."""
    days, path = pd.DataFrame({"seen": [21915, 21916]}), tmp_path / "trial.dta"
    pyreadstat.write_dta(days, path, variable_format={"seen": "%tdDD/NN/CCYY"})
    assert jc.read(path)["seen"].tolist() == list(pd.to_datetime(["2020-01-01", "2020-01-02"]))


def test_cells_merged_down_a_column(tmp_path):
    """Either a merged cell's value holds for all its rows, or a message says that it is merged."""
    book, path = openpyxl.Workbook(), tmp_path / "trial.xlsx"
    rows = [("drug", 5, 1), (None, 8, 0), ("placebo", 20, 1), (None, 31, 0)]
    for row in [("arm", "time", "event"), *rows]:
        book.active.append(row)
    book.active.merge_cells("A2:A3")
    book.active.merge_cells("A4:A5")
    book.save(path)
    table, said = outcome(lambda: jc.read(path))
    if "merged" not in said.replace(str(path), "").lower():
        assert table["arm"].tolist() == ["drug", "drug", "placebo", "placebo"]


@pytest.mark.parametrize("style", ["({:.1f})", "{:.1f}-"], ids=["parentheses", "trailing"])
def test_a_negative_number_as_accountants_write_it(bmt, tmp_path, style):
    """Either `(1.2)` and `1.2-` are -1.2, or a DataError says how to write a negative number."""
    path = tmp_path / "trial.csv"
    bmt["score"] = [style.format(-x) if x < 0 else f"{x:.1f}" for x in bmt["age"] - 28]
    bmt.to_csv(path, index=False)
    fit, said = outcome(lambda: cox("score", jc.read(path)))
    if fit is None:
        assert re.search("negative|minus|parenthes|bracket", said.replace(str(path), "")), said
    else:
        assert_close(estimates(fit), [AGE])


def test_thousands_in_a_comma_separated_file(bmt, tmp_path):
    """Days that a spreadsheet saved as 996 and "2,081" are read without an option."""
    bmt.assign(time=bmt["time"].map("{:,}".format)).to_csv(tmp_path / "trial.csv", index=False)
    assert jc.read(tmp_path / "trial.csv")["time"].tolist() == bmt["time"].tolist()
