"""Choose what a study's zip plot and nested-loop plot are to draw."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcure.data.messages import quoted
from jaxcure.options import one_of
from jaxcure.plots.study import plot_nested_loop, plot_zip
from jaxcure.results.performance import MEASURES, Cell, ProcedureCell, intervals_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def setting_text(value: object) -> str:
    """Write a grid's value in full, but without the noise of its arithmetic."""
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def matching(table: pd.DataFrame, where: Mapping[str, Any]) -> np.ndarray:
    """Mark the rows of a study's table that have some labels."""
    chosen = np.ones(len(table), bool)
    for name, value in where.items():
        column = table[one_of("A key of where", name, list(table.loc[:, :"term"]))]
        if not (chosen := chosen & [x == value for x in column]).any():
            raise ValueError(
                f"No such row has {name} = {value!r}; there are {quoted(column.unique())}."
            )
    return chosen


def zip_plot(
    rows: pd.DataFrame,
    cells: Sequence[Cell | ProcedureCell],
    interval: str,
    interval_name: str,
    level: float,
    ax: "Axes | None",
) -> "Axes":
    """Draw the intervals behind one row of a study's table."""
    rows = rows.dropna(subset="coverage")
    if len(rows) != 1:
        labels = rows.loc[:, :"term"]
        varied = [name for name in labels if labels[name].nunique() > 1]
        hint = f" Choose its {' and '.join(varied)} with where=." * bool(varied)
        raise ValueError(f"A zip plot is of one row with a coverage, not {len(rows)}.{hint}")
    row = rows.iloc[0]
    cell = next(
        cell
        for cell in cells
        if cell.model == row["model"] and all(row[k] == x for k, x in cell.setting.items())
    )
    found = intervals_of(cell, row["part"], row["term"], interval, level)
    if isinstance(cell, ProcedureCell):
        interval_name = f"{100 * level:g}% Wald"
    setting = ", ".join(f"{name} = {setting_text(x)}" for name, x in cell.setting.items())
    title = f"{interval_name} intervals for {row['part']} {row['term']}\n{cell.model}, {setting}"
    return plot_zip(found, row["truth"], level, title, ax)


def nested_loop_plot(
    rows: pd.DataFrame, factors: list[str], measure: str | None, scenario: str, ax: "Axes | None"
) -> "Axes":
    """Draw a measure of some rows of a study's table, with a line for each model and term."""
    known = [x for x in (*MEASURES, "selected") if x in rows and rows[x].notna().any()]
    # The one that the most rows have.
    usual = rows.filter(["bias", "power", "selected"]).count().idxmax()
    measure = one_of("measure", usual if measure is None else measure, known)
    rows = rows.dropna(subset=measure)
    labels = rows[["model", "part", "term"]]
    one_each = labels.drop_duplicates()["model"].is_unique
    names = [x for x in labels if labels[x].nunique() > 1 and (x == "model" or not one_each)]
    lines = labels[names or ["model"]].agg(", ".join, axis=1)
    rows = rows.assign(model=lines, **{name: rows[name].map(setting_text) for name in factors})
    return plot_nested_loop(rows, factors, measure, f"{scenario}: {measure} by setting", ax)
