"""The sections of the page on Kor (2010)."""

from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

import jaxcure as jc
from bench import checks
from bench.published import Table, kor_slow_em, kor_weights, tables
from bench.published.kor_tables import compare, printed, summary
from bench.tables import HEADINGS, print_table, with_error
from jaxcure.scenarios.kor import proportional_odds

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


def independent_censoring() -> None:
    """Tables 4D and 4E: the slopes of Table 4, with the censoring and the methods of Table 3."""
    third = jc.scenarios.get("kor-2010-table-3")
    slopes = jc.scenarios.get("kor-2010-table-4").truth["latency"]

    def generate(key: Any, n: int, follow_up: float = 10.0) -> dict[str, Any]:
        return proportional_odds(key, n, follow_up, slopes)

    truth = third.truth | {"latency": slopes}
    scenario = jc.Scenario(generate, truth=truth, model=third.model, derived=third._derived)
    scenario = scenario.calibrate("follow_up", censoring=0.5)
    ours = summary(scenario, None, 2000, n=300, grid={"censoring": [0.5, 0.37]})
    for name, block in ours.groupby("model", sort=False):
        compare(f"Tables 4D and 4E, {name}, 2,000 replicates", printed("4d"), block)

    def seen(key: Any, n: int) -> dict[str, Any]:
        return proportional_odds(key, n, 1e9, slopes)

    complete = jc.Scenario(seen, truth=truth, model=third.model["zero tail"])
    best = summary(complete, None, 2000, n=300).query("part != 'baseline'")
    his = printed("4d").query("censoring == 0.37").merge(best, on=["part", "term"])
    print_table(
        [
            {"part": row["part"], "term": row["term"], "His SD at 37%": f"{row['sd_x']:.3f}"}
            | {"SD with nobody uncured censored": f"{row['sd_y']:.3f} ± {row['sd_mcse']:.3f}"}
            for _, row in his.iterrows()
        ]
    )


def _beside(ours: pd.DataFrame, axis: str) -> None:
    """Print the coefficients of several estimators, each beside the others."""
    ours = ours.query("part in ('incidence', 'latency')")
    print_table(
        [
            {name: row[name] for name in (axis, "part", "term", "model")}
            | {heading: with_error(row, measure) for measure, heading in HEADINGS.items()}
            | {"Failed": row["failed"]}
            for _, block in ours.groupby([axis, "part", "term"], sort=False)
            for _, row in block.iterrows()
        ]
    )


def li_taylor() -> None:
    scenario = jc.scenarios.get("kor-2010-table-2", setting="B")
    scores = ("logrank", "li-taylor", "li-taylor-huber")
    models = {score: replace(scenario.model, score=score) for score in scores}
    ours = summary(scenario, models, 1000, n=200, grid={"slopes": ["weak", "strong"]})
    _beside(ours.query("part == 'latency'"), "slopes")


def lu_ying() -> None:
    scenario = jc.scenarios.get("kor-2010-table-3")
    models = {x: replace(scenario.model["zero tail"], method=x) for x in ("likelihood", "lu-ying")}
    _beside(summary(scenario, models, 1000, n=200), "n")


SECTIONS = {
    "kor-aft": partial(tables, "kor-2010-table-2", among=TABLES),
    "kor-weights": kor_weights.remainders,
    "kor-scale": checks.choices,
    "kor-mixture": partial(tables, "kor-2010-table-3", among=TABLES),
    "kor-slow-em": kor_slow_em.dropped,
    "kor-copula": dependent_censoring,
    "kor-independent": independent_censoring,
    "kor-li-taylor": li_taylor,
    "kor-lu-ying": lu_ying,
}
