"""The score and the coefficients along a path of penalty strengths."""

import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxcure.plots.axes import GUIDE, axes_or_new, colour, escape_mathtext
from jaxcure.plots.margins import add_key

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NAMED = 8  # of the coefficients, which get a colour each
_COUNTS = 8  # of selected columns, along the top


def plot_scores(table: pd.DataFrame, ax: "Axes | None") -> "Axes":
    """Draw the cross-validated score with its standard error. `table` is that of `tidy`."""
    ax = axes_or_new(ax)
    scores = table["strength"], table["score"], table["std_error"]
    ax.errorbar(*scores, fmt="o", markersize=3, color=colour(0), ecolor="0.7")
    ax.set_ylabel("-2 log-likelihood per subject, ± 1 SE")
    return _with_strength_axes(ax, table, "Cross-validated score along the path")


def plot_coefficient_paths(
    table: pd.DataFrame, labels: pd.DataFrame, coefficients: np.ndarray, ax: "Axes | None"
) -> "Axes":
    """Draw each column of `coefficients`, and name those that are largest at the best strength."""
    ax = axes_or_new(ax, width=8)
    until = table["best"].argmax() + 1 if table["best"].any() else len(table)
    sizes = np.nan_to_num(np.abs(coefficients))
    order = np.lexsort((-sizes.max(axis=0), -sizes[:until].max(axis=0)))
    ax.plot(table["strength"], coefficients[:, order[_NAMED:]], color="0.8", linewidth=0.6)
    several = labels["part"].nunique() > 1
    named = []
    for rank, k in enumerate(order[:_NAMED]):
        part, term = labels.iloc[k, :2]
        name = escape_mathtext(term) + f" ({part})" * several
        named += ax.plot(table["strength"], coefficients[:, k], color=colour(rank), label=name)
    ax.set_ylabel("Coefficient per standard deviation")
    add_key(_with_strength_axes(ax, table, "Coefficients along the path"), named, beside=True)
    return ax


def _with_strength_axes(ax: "Axes", table: pd.DataFrame, title: str) -> "Axes":
    """Let the strength fall to the right, count the selected columns, and mark the choices."""
    ax.set(xscale="log", xlabel="Strength of the penalty", title=title)
    ax.xaxis.set_inverted(True)
    for name, words, height in (("one_se", "one SE", 0.9), ("best", "best", 0.96)):
        for strength in table["strength"][table[name]]:
            ax.axvline(strength, **GUIDE)
            ax.text(strength, height, f" {words}", color="0.4", transform=ax.get_xaxis_transform())
    counted = table.dropna(subset="selected").iloc[:: math.ceil(len(table) / _COUNTS)]
    top = ax.secondary_xaxis("top")
    top.set_xticks(counted["strength"], counted["selected"].astype(str))
    top.set_xticks([], minor=True)
    top.set_xlabel("Columns selected")
    return ax
