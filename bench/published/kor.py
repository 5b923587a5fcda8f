"""The sections of the page on Kor (2010)."""

from dataclasses import replace
from functools import partial

import jaxcure as jc
from bench import checks
from bench.published import Table, tables
from bench.published.kor_tables import compare, printed, summary

TABLES = (
    Table(
        "Kor (2010), Tables 1A, 1B, 2A and 2B",
        "kor-2010-table-2",
        ("incidence", "setting", "slopes"),
        replicates=4000,
        same=False,  # he gives neither the follow-up nor a tail, and his intervals are not ours
    ),
    Table("Kor (2010), Tables 3A and 3B, no tail", "kor-2010-table-3", ("censoring",), "no tail"),
    Table(
        "Kor (2010), Tables 3A and 3B, zero tail",
        "kor-2010-table-3",
        ("censoring",),
        "zero tail",
        same=False,
    ),
)


def dependent_censoring() -> None:
    scenario = jc.scenarios.get("kor-2010-table-4")
    grid = {"tau": [0.3, 0.5], "setting": ["A", "B"]}
    for name, tail, replicates in (("zero tail", "zero", 2000), ("no tail", "none", 1000)):

        def model(tau: float, tail: str = tail) -> jc.CopulaCure:
            return replace(scenario.at(tau=tau).model, tail=tail)

        ours = summary(scenario, model, replicates, n=300, grid=grid)
        compare(f"Tables 4A to 4C, {name}, {replicates:,} replicates", printed("4"), ours)


SECTIONS = {
    "kor-aft": partial(tables, "kor-2010-table-2", among=TABLES),
    "kor-scale": checks.choices,
    "kor-mixture": partial(tables, "kor-2010-table-3", among=TABLES),
    "kor-copula": dependent_censoring,
}
