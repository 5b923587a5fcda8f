"""The sections of the page on Liu (2019), with its tables of maximum likelihood."""

import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxcure as jc
from bench import bayes_coverage
from bench.bayes_coverage import cell, printed
from bench.tables import print_table, with_error
from jaxcure.scenarios.liu import _table_2_2

REPLICATES, SEED = 500, 1
_WARNED = 20


def _cells(row: pd.Series) -> dict[str, object]:
    return {
        "Bias": cell(row, "bias"),
        "SD": with_error(row, "sd"),
        "Mean SE": cell(row, "mean_se"),
        "Coverage": cell(row, "coverage"),
        "Failed": row["failed"],
    }


def _beside(published: pd.DataFrame, scenario: jc.Scenario, *axes: str) -> pd.DataFrame:
    with warnings.catch_warnings(action="ignore", category=jc.ConvergenceWarning):
        ours = jc.study(
            scenario,
            n=published["n"].unique(),
            grid={axis: published[axis].unique() for axis in axes},
            replicates=REPLICATES,
            seed=SEED,
        ).tidy()
    both = published.merge(ours, "left", validate="1:1")
    assert both["sd"].notna().all(), "a published row has no counterpart"
    return both


def linear() -> None:
    """The comparator of Tables 2.1 to 2.4, with the thesis's true values for its linear terms."""
    scenario = jc.Scenario(
        _table_2_2,
        truth={
            "incidence": {"z": 0.5, "w1": 0.5**0.5, "w2": 0.5**0.5},
            "latency": {"x": 0.5, "v": 0.0},
        },
        model=jc.MixtureCure("Interval(left, right) ~ x + v", "z + w1 + w2", tail="none"),
    )
    both = _beside(printed("liu-2019-linear"), scenario, "sigma", "intercept")
    for table, block in both.groupby("table"):
        rows = [
            {"Intercept": row["intercept"], "Term": row["term"]} | _cells(row)
            for _, row in block.iterrows()
        ]
        differing = sum(str(x).endswith("DIFFERS") for row in rows for x in row.values())
        counts = f"{2 * len(rows) - differing} matched, {differing} differing"
        print(f"<details><summary>Table {table}, the linear model: {counts}</summary>\n")
        print_table(rows)
        print("</details>\n")


def information_bound(n: int, intercept: float) -> dict[tuple[str, str], float]:
    """The least SDs in the design of Table 3.1, were the baseline, cures and exact times known."""
    x, chance = (grid.ravel() for grid in np.meshgrid(*[(np.arange(1000) + 0.5) / 1000] * 2))
    uncured, hazard = expit(intercept + 0.3 * x), -np.log(chance)
    risk = np.exp(0.5 * x)
    scaled = np.sqrt(hazard / risk + 0.25) - 0.5  # the time on the baseline's scale
    speed = 1 + scaled / (scaled + 0.5) - 2 * (scaled + 0.5) * scaled * risk
    terms, scores = np.array([np.ones_like(x), x]), x * np.array([1 - hazard, speed])
    informations = (uncured * (1 - uncured) * terms) @ terms.T, (uncured * scores) @ scores.T
    variances = np.concatenate([np.diag(np.linalg.inv(n * i / len(x))) for i in informations])
    names = [("incidence", "Intercept"), ("incidence", "x"), ("latency", "x"), ("time_scale", "x")]
    return dict(zip(names, np.sqrt(variances), strict=True))


def hazards() -> None:
    """Table 3.1."""
    scenario, rows = jc.scenarios.get("liu-2019-table-3-1"), []
    both = _beside(printed("liu-2019-table-3-1"), scenario, "intercept")
    for (n, intercept), block in both.groupby(["n", "intercept"]):
        bounds = information_bound(n, intercept)
        for _, row in block.iterrows():
            labels = {"n": n, "Intercept": intercept, "Term": f"{row['part']} {row['term']}"}
            rows.append(labels | _cells(row) | {"Bound": f"{bounds[row['part'], row['term']]:.2f}"})
    print_table(rows)
    with warnings.catch_warnings(action="ignore", category=jc.ConvergenceWarning):
        fits = [scenario.model.fit(scenario.sample(500, SEED, replicate=k)) for k in range(_WARNED)]
    warned = sum("WARNING" in str(fit) for fit in fits)
    print(f"At n = 500 and intercept 0.5, {warned} of the first {_WARNED} fits give a warning.\n")


SECTIONS = {
    "liu-bayes": bayes_coverage.main,
    "liu-index": bayes_coverage.index,
    "liu-direction": bayes_coverage.direction,
    "liu-linear": linear,
    "liu-hazards": hazards,
}
