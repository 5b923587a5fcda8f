"""Regenerate published simulation tables, beside their published values.

A figure matches if it is within three combined Monte Carlo errors of the published one. Otherwise,
for the same estimator on the same design, it is missed or better: a smaller absolute bias, a
smaller SD, or a coverage nearer 95%. For another estimator or design it only differs.
"""

import re
import warnings
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxcure as jc
from bench.tables import HEADINGS, print_table, with_error

REPLICATES, SEED = 10_000, 1
LEVEL = 0.95
_CHECKPOINTS = Path(__file__).resolve().parents[2] / "build" / "checkpoints"


class Table(NamedTuple):
    """A scenario, and beside this file a CSV of its name with the figures as they were printed."""

    title: str
    scenario: str
    axes: tuple[str, ...]
    model: str | None = None  # the one of the scenario's models to compare; by default all
    rows: str | None = None  # a query that picks a block of the published rows
    replicates: int = REPLICATES
    published_replicates: int = 1000
    same: bool = True  # whether both the estimator and the design are known to be the paper's
    parameters: Mapping[str, Any] | None = None  # of the scenario, beside the axes
    # In place of the scenario's own, by name. Each is run only where it has published rows.
    models: Mapping[str, Any] | None = None
    # Whether each data set goes through `fit`, which tries several starts. A study tries one.
    by_fit: bool = False
    # Whether the study keeps a checkpoint in `build`, and goes on from it. Delete that to rerun it.
    resumes: bool = False


TABLES = (
    Table("Zeng, Yin and Ibrahim (2006), Table 1", "zeng-2006-table-1", ("gamma",)),
    Table("Zeng, Yin and Ibrahim (2006), Table 2", "zeng-2006-table-2", ("gamma",)),
    Table("Zeng, Yin and Ibrahim (2006), Table 3", "zeng-2006-table-3", ("family",)),
    *(
        Table(
            f"Chang and Wang (2006), Table {k}",
            f"chang-wang-2006-table-{k}",
            ("covariate",) if k == 4 else ("censoring",),
            replicates=2000,
            same=False,  # they give neither the intercept, the censoring window nor the bandwidth
        )
        for k in (1, 2, 3, 4)
    ),
)


def verdict(measure: str, row: pd.Series, published_replicates: int, same: bool = True) -> str:
    """The error of a published figure comes from its own row, as if estimates were normal."""
    ours, theirs = row[measure], row[f"{measure}_published"]
    if measure == "coverage":
        variance, ideal = theirs * (1 - theirs), LEVEL
    else:
        variance, ideal = row["sd_published"] ** 2 / (2 if measure == "sd" else 1), 0.0
    errors = (ours - theirs) / np.sqrt(
        row[f"{measure}_mcse"] ** 2 + variance / published_replicates
    )
    if abs(errors) <= 3:
        return "matched"
    if not same:
        return "DIFFERS"
    return "better" if abs(ours - ideal) < abs(theirs - ideal) else "MISSED"


def _print_efficiency(both: pd.DataFrame, keys: list[str]) -> None:
    """Their measure: the mean squared error of Fine's estimator over each other's."""
    method, curve = (both["model"].str.partition(", ")[k] for k in (0, 2))
    errors = both.assign(
        model=curve, method=method, theirs=both["bias_published"] ** 2 + both["sd_published"] ** 2
    )
    rows, keys = [], [key for key in keys if key != "model" or (curve != "").any()]
    for setting, block in errors.groupby(keys, sort=False):
        block = block.set_index("method")
        ours, theirs = (x["fine"] / x.drop("fine") for x in (block["rmse"] ** 2, block["theirs"]))
        ratios = {name: f"{ours[name]:.2f} ({theirs[name]:.2f})" for name in ours.index}
        rows.append(dict(zip(keys, setting, strict=True)) | ratios)
    print("Efficiency relative to fine:\n")
    print_table(rows)


def _fitted(table: Table, scenario: jc.Scenario, setting: pd.Series) -> pd.DataFrame:
    """The rows of `Study.tidy` for one of `table.models`, which has a design, at one setting."""
    assert table.models is not None
    model, options = table.models[setting["model"]]
    scenario, tables = scenario.at(**{axis: setting[axis] for axis in table.axes}), []
    for index in range(table.replicates):
        cohort = scenario.sample(setting["n"], SEED, replicate=index)
        if (fit := model.fit(options["design"].draw(cohort, seed=index), **options)).converged:
            tables.append(fit.tidy())
    rows, count = [], len(tables)
    for (part, term), fits in pd.concat(tables).groupby(["part", "term"]):
        truth, estimates = scenario.truth[part][term], fits["estimate"]
        sd, covered = estimates.std(), (fits["conf_low"] <= truth) & (truth <= fits["conf_high"])
        figures = {"sd": sd, "sd_mcse": ((estimates - estimates.mean()) ** 2).sem() / (2 * sd)}
        means = {"bias": estimates - truth, "mean_se": fits["std_error"], "coverage": covered}
        for name, values in means.items():
            figures |= {name: values.mean(), f"{name}_mcse": values.sem()}
        rows.append({**setting, "part": part, "term": term, **figures})
    return pd.DataFrame(rows).assign(failed=table.replicates - count)


def _checkpoint(table: Table, models: Mapping[str, Any]) -> Path | None:
    name = re.sub(r"\W+", "-", " ".join([table.title, *models]))
    return _CHECKPOINTS / name if table.resumes else None


def _simulate(table: Table, published: pd.DataFrame) -> pd.DataFrame:
    scenario = jc.scenarios.get(table.scenario, **table.parameters or {})
    runs = [(None if table.model is None else scenario.model[table.model], published)]
    if table.models is not None:
        runs = [({name: table.models[name]}, rows) for name, rows in published.groupby("model")]
    with warnings.catch_warnings(action="ignore", category=jc.ConvergenceWarning):
        if table.by_fit:
            settings = published[["n", *table.axes, "model"]].drop_duplicates()
            return pd.concat(_fitted(table, scenario, row) for _, row in settings.iterrows())
        return pd.concat(
            jc.study(
                scenario,
                models,
                n=rows["n"].unique(),
                grid={axis: rows[axis].unique() for axis in table.axes},
                replicates=table.replicates,
                seed=SEED,
                checkpoint=_checkpoint(table, models if table.models else {}),
            ).tidy()
            for models, rows in runs
        )


def regenerate(table: Table) -> None:
    published = pd.read_csv(Path(__file__).with_name(f"{table.scenario}.csv"), comment="#")
    published = published.query(table.rows) if table.rows else published
    ours = _simulate(table, published)
    keys = [name for name in published if name not in (*HEADINGS, "mean")]
    both = published.merge(ours, "left", keys, suffixes=("_published", ""), validate="1:1")
    assert both["sd"].notna().all(), "a published row has no counterpart"
    if "mean" in published:
        both["bias_published"] = both["mean"] - both["truth"]

    rows, verdicts = [], Counter[str]()
    for _, row in both.iterrows():
        cells = {key: row[key] for key in keys}
        for measure in (name for name in HEADINGS if f"{name}_published" in both):
            cell = f"{with_error(row, measure)} ({row[f'{measure}_published']:z.3f})"
            if measure != "mean_se" and pd.notna(row[f"{measure}_published"]):
                found = verdict(measure, row, table.published_replicates, table.same)
                verdicts[found] += 1
                cell += "" if found == "matched" else f" {found}"
            cells[HEADINGS[measure]] = cell.replace(" (nan)", "")
        rows.append({**cells, "Failed": row["failed"]})
    others = {"better": "better", "MISSED": "missed"} if table.same else {"DIFFERS": "differing"}
    counts = ", ".join(f"{verdicts[x]} {y}" for x, y in ({"matched": "matched"} | others).items())
    print(f"<details><summary>{table.title}, {table.replicates:,} replicates: {counts}</summary>\n")
    print_table(rows)
    if len(joint := ours[ours["model"].str.endswith("joint")]):
        print("Beside them, the joint estimator:\n")
        figures = {x: joint.apply(with_error, axis=1, args=(k,)) for k, x in HEADINGS.items()}
        print_table(joint[keys].assign(**figures, Failed=joint["failed"]).to_dict("records"))
    if table.scenario.startswith("chang-wang"):
        _print_efficiency(both, [key for key in keys if key not in ("part", "term")])
    print("</details>\n")


def tables(*scenarios: str, among: tuple[Table, ...] = TABLES) -> None:
    """Those whose scenario's name begins with one of these."""
    for table in among:
        if table.scenario.startswith(scenarios):
            regenerate(table)
