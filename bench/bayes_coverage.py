"""Liu's Tables 2.1 to 2.4, beside the published figures."""

import warnings
from dataclasses import replace
from pathlib import Path

import pandas as pd

import jaxcure as jc
from bench.published import verdict
from bench.tables import print_table

SCENARIO, REPLICATES, SEED = "liu-2019-table-2-2", 200, 1
_RUN = {"warmup": 500, "draws": 1500}
_TABLES = ((2.2, "zero"), (2.2, "none"), (2.1, "zero"), (2.3, "zero"), (2.4, "zero"))


def regenerate(table: float, tail: str) -> None:
    path = Path(__file__).with_name("published") / f"{SCENARIO}.csv"
    published = pd.read_csv(path, comment="#").query(f"table == {table}")
    scenario = jc.scenarios.get(SCENARIO, sigma=published["sigma"].iloc[0])
    with warnings.catch_warnings(action="ignore", category=jc.ConvergenceWarning):
        study = jc.study(
            scenario,
            (replace(scenario.model, tail=tail), _RUN),
            n=published["n"].unique(),
            grid={"intercept": published["intercept"].unique()},
            replicates=REPLICATES,
            seed=SEED,
        )
    keys, every = ["intercept", "term"], study.estimates
    covered = every["truth"].between(every["conf_low"], every["conf_high"])
    of_all = covered.groupby([every[key] for key in keys], observed=True).mean()
    both = published.merge(study.tidy(), "left", keys, suffixes=("_published", ""), validate="1:1")
    rows = []
    # The thesis gives no SD of its estimates, so their mean posterior SD stands in.
    for _, row in both.assign(sd_published=both["mean_se_published"]).iterrows():

        def cell(measure: str, row: pd.Series = row) -> str:
            found = "matched" if measure == "mean_se" else verdict(measure, row, REPLICATES)
            figures = f"{row[measure]:z.3f} ({row[f'{measure}_published']:z.3f})"
            return f"{figures} {found}".removesuffix(" matched")

        rows.append(
            {
                **{key.capitalize(): row[key] for key in keys},
                "Bias": cell("bias"),
                "SD": f"{row['sd']:.3f}",
                "Mean posterior SD": cell("mean_se"),
                "Coverage": cell("coverage"),
                "Unmixed": row["failed"],
                "Coverage with those": f"{of_all[row['intercept'], row['term']]:.3f}",
            }
        )
    print(f"### Table {table}, tail={tail!r}: {REPLICATES} replicates\n")
    print_table(rows)


def main() -> None:
    print("Published figures are in brackets.\n")
    for table, tail in _TABLES:
        regenerate(table, tail)
