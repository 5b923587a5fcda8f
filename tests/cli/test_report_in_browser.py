"""Reports as a browser lays them out: on a desktop, on a phone and in print."""

import re

import click
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import jaxcure as jc
from jaxcure.cli import main
from jaxcure.cli.report import Report
from tests.support import browser, saved

pytestmark = pytest.mark.slow

FORMULA = "Surv(time, event) ~ arm + site"
# In pixels. A4 paper is 680 wide within margins of 15 mm.
WIDTHS = {"desktop": 1280, "tablet": 768, "phone": 375, "small phone": 320, "print": 680}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    browser.find_chromium()
    folder = tmp_path_factory.mktemp("reports")
    saved.table().to_csv(folder / "rows.csv", index=False)
    flags = ["--plot-by=arm", f"--report={folder / 'fit.html'}"]
    result = CliRunner().invoke(main, ["fit", str(folder / "rows.csv"), FORMULA, *flags])
    assert result.exit_code == 0, result.output

    figures = np.random.default_rng(0).normal(size=(3, 24)) * 10.0 ** (np.arange(24) % 9 - 4)
    table = pd.DataFrame(figures).add_prefix("mean_error_")
    terms = ["W" * 70, "C(site)[T.the hospital in the north]:age", "年齢" * 9]
    report = Report("Awkward tables", "From " + "a/long/path" * 12)
    for columns in range(1, 25):  # so that at each width some table only just fits
        report.table(table.iloc[:, :columns].assign(term=terms, arm=["WOMEN", "MEN", "mmmmmm"]))
    with click.Context(main) as context:
        context.meta["command"] = "jaxcure " + "x" * 200
        report.save(folder / "awkward.html")
    return folder


@pytest.fixture(scope="module")
def measured(folder):
    texts = {name: (folder / f"{name}.html").read_text("utf-8") for name in ("fit", "awkward")}
    texts["unstacked"] = texts["fit"].replace("@container", "@unknown")
    pages = {
        (name, device): (
            text.replace("@media print", "@media all") if device == "print" else text,
            x,
        )
        for name, text in texts.items()
        for device, x in WIDTHS.items()
    }
    return dict(zip(pages, browser.measure(pages.values(), folder), strict=True))


@pytest.mark.parametrize("device", WIDTHS)
@pytest.mark.parametrize(("name", "tables", "images"), [("fit", 6, 4), ("awkward", 24, 0)])
def test_nothing_is_hidden(measured, device, name, tables, images):
    found = measured[name, device]
    assert (found["hidden"], found["scrolls"]) == ([], False)
    assert (found["tables"], found["images"]) == (tables, images)


def test_an_ordinary_table_keeps_its_columns_on_a_desktop_and_on_paper(measured):
    assert measured["fit", "desktop"]["stacked"] == measured["fit", "print"]["stacked"] == 0


def test_the_measure_sees_a_hidden_column(measured):
    assert "conf_high" in measured["unstacked", "phone"]["hidden"]


def test_the_report_shows_the_ratios(folder):
    page = (folder / "fit.html").read_text("utf-8")
    table = jc.MixtureCure(FORMULA).fit(saved.table()).tidy().query("term != 'Intercept'")
    names = {
        "incidence": "Odds ratio of being uncured",
        "latency": "Hazard ratio among the uncured",
    }
    for part, name in names.items():
        shown = page.partition(name)[2].partition("</table>")[0]
        rows = re.findall(r'"term">(.*?)<.*?"ratio">(.*?)<.*?"95% CI">(.*?) to (.*?)<', shown)
        right = table[table["part"] == part]
        assert [row[0] for row in rows] == right["term"].tolist()
        ratios = np.exp(right[["estimate", "conf_low", "conf_high"]])
        np.testing.assert_allclose(np.array(rows)[:, 1:].astype(float), ratios, atol=0.005)
