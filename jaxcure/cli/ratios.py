"""The section of a report that gives odds, hazard and time ratios."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxcure.cli.report import Report

_RATIOS = "Each ratio is for one unit more of a term, or for a level against the reference level."
_INTERACTIONS = (
    "An interaction's figure is a ratio of two such ratios. A term that interacts has its own "
    "ratio where the other is zero, or at its reference level."
)
_NO_RATIO = (
    "The other coefficients are left out. Under this model their exponentials are not odds, hazard "
    "or time ratios that hold at all times and values."
)


def add_ratios(
    report: Report, table: pd.DataFrame, names: Mapping[tuple[str, str], str], interval: str
) -> None:
    """Add a table for each kind of ratio, from those rows of `table` that have one of the `names`.

    `table` is that of `tidy(exponentiate=True)`. `interval` heads the limits, if there are any.
    """
    kinds = np.array([names.get(key, "") for key in zip(table["part"], table["term"], strict=True)])
    if not any(kinds):
        return
    report.heading("Ratios")
    # A posterior's median is the same on either scale, and its mean is not.
    centre = "median" if "median" in table else "estimate"
    for kind in filter(None, dict.fromkeys(kinds)):
        rows = table[kinds == kind]
        figures = rows[[centre, "conf_low", "conf_high"] if interval else [centre]]
        written = list(map(_written, figures.to_numpy()))
        shown = rows.loc[:, "term":"estimate"].drop(columns="estimate")
        shown["median ratio" if centre == "median" else "ratio"] = [x[0] for x in written]
        if interval:
            shown[interval] = [" to ".join(x[1:]) for x in written]
            shown = shown.join(rows.filter(["p_value"]))
        report.table(shown.join(rows.filter(["note"])), str(kind))
    slopes = (table["term"] != "Intercept") & ~table["part"].isin(["baseline", "frailty"])
    interacts = table["term"][kinds != ""].str.replace(r"\[.*?\]", "", regex=True).str.contains(":")
    report.notes([_RATIOS, _INTERACTIONS * any(interacts), _NO_RATIO * any(slopes & (kinds == ""))])


def _written(figures: np.ndarray) -> list[str]:
    """Write a ratio and its limits to two decimals, or to more if they are all very near 1."""
    reach = np.abs(figures - 1).max()
    decimals = min(1 - int(np.floor(np.log10(reach))), 8) if 0 < reach < 0.1 else 2
    return [f"{x:.{decimals}f}" if 0.1 <= x < 1e4 else f"{x:.2g}" for x in figures]
