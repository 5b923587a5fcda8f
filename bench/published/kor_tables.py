"""Run a study of one of Kor's designs, and set it beside his figures."""

import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import pandas as pd

import jaxcure as jc
from bench.published import SEED, verdict
from bench.tables import HEADINGS, print_table, with_error

HIS_REPLICATES = 1000
MEASURES = ("bias", "sd")


def printed(table: str) -> pd.DataFrame:
    return pd.read_csv(Path(__file__).with_name(f"kor-2010-table-{table}.csv"), comment="#")


def summary(scenario: jc.Scenario, models: Any, replicates: int, **options: Any) -> pd.DataFrame:
    with warnings.catch_warnings(action="ignore", category=jc.ConvergenceWarning):
        return jc.study(scenario, models, replicates=replicates, seed=SEED, **options).tidy()


def judged(published: pd.DataFrame, ours: pd.DataFrame, same: bool) -> pd.DataFrame:
    """His rows joined to ours, with a verdict on each bias and SD."""
    keys = [name for name in published if name not in HEADINGS]
    both = published.merge(ours, "left", keys, suffixes=("_published", ""), validate="1:1")
    assert both["sd"].notna().all(), "a published row has no counterpart"
    for measure in MEASURES:
        rows = (row for _, row in both.iterrows())
        both[f"{measure}_verdict"] = [verdict(measure, row, HIS_REPLICATES, same) for row in rows]
    return both


def verdicts(both: pd.DataFrame) -> Counter[str]:
    return Counter(x for measure in MEASURES for x in both[f"{measure}_verdict"])


def compare(title: str, published: pd.DataFrame, ours: pd.DataFrame) -> None:
    """Print the two, for an estimator or a design that is not known to be his."""
    both = judged(published, ours, same=False)
    rows = []
    for _, row in both.iterrows():
        cells = {name: row[name] for name in published if name not in HEADINGS}
        for measure in MEASURES:
            found = row[f"{measure}_verdict"].replace("matched", "")
            cell = f"{with_error(row, measure)} ({row[f'{measure}_published']:z.3f}) {found}"
            cells[HEADINGS[measure]] = cell.strip()
        rows.append(cells | {"Coverage": with_error(row, "coverage"), "Failed": row["failed"]})
    counts = verdicts(both)
    tally = f"{counts['matched']} matched, {counts['DIFFERS']} differing"
    print(f"<details><summary>Kor (2010), {title}: {tally}</summary>\n")
    print_table(rows)
    print("</details>\n")
