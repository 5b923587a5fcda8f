"""The coefficients with their intervals, as a forest plot or against the horizon."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcure.plots.axes import GUIDE, axes_or_new, colour, escape_mathtext, flagged
from jaxcure.plots.margins import add_key

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LINES: dict[str, Any] = {"markersize": 4, "linewidth": 1.2}
_MARKERS = "os^DvPX"


def plot_forest(
    table: pd.DataFrame, converged: bool, part: str | None, ax: "Axes | None"
) -> "Axes":
    """Draw the slopes of a `tidy` table one above another, with their intervals.

    Intercepts and baselines are on other scales, and are left out.
    """
    table = table[(table["term"] != "Intercept") & (table["part"] != "baseline")]
    table = table[table["std_error"].notna() | (table["estimate"] != 0)]  # not selected
    parts = list(dict.fromkeys(table["part"]))
    if not parts:
        raise ValueError("The model has no slopes to draw.")
    if part is not None and part not in parts:
        raise ValueError(f"With kind='coefficients', by names one part of {parts}; got {part!r}.")
    table = table if part is None else table[table["part"] == part]
    if "cause" in table:
        table = table.assign(term=table["term"] + ", cause " + table["cause"].astype(str))
    parts = list(dict.fromkeys(table["part"]))
    terms = list(dict.fromkeys(table["term"]))
    ax = axes_or_new(ax, height=1.8 + len(terms) * (0.22 + 0.1 * len(parts)))
    points = []
    for k, name in enumerate(parts):
        rows = table[(table["part"] == name) & ~np.isinf(table["std_error"])]
        shift = (k - (len(parts) - 1) / 2) * 0.5 / len(parts)
        places = rows["term"].map(terms.index).astype(float) + shift
        ax.hlines(places, rows["conf_low"], rows["conf_high"], color=colour(k), linewidth=1.3)
        label = name.replace("_", " ").capitalize()
        style: dict[str, Any] = {"color": colour(k), "markersize": 5, "label": label}
        points += ax.plot(rows["estimate"], places, _MARKERS[k % len(_MARKERS)], **style)
    lost = set(table["term"][np.isinf(table["std_error"])])
    labels = [escape_mathtext(term) + " (no estimate)" * (term in lost) for term in terms]
    ax.set_yticks(range(len(terms)), labels)
    ax.axvline(0, **GUIDE)
    xlabel = "Coefficient" + ", with 95% interval" * bool(table["std_error"].notna().any())
    title = "Coefficients" if len(parts) > 1 else f"{label} coefficients"
    ax.set(ylim=(len(terms) - 0.5, -0.5), xlabel=xlabel, title=flagged(title, converged))
    ax.spines["left"].set_visible(False)
    ax.tick_params(axis="y", length=0)
    add_key(ax, points if len(parts) > 1 else [])
    return ax


def plot_by_horizon(
    table: pd.DataFrame, converged: bool, time_label: str, by: str | None, ax: "Axes | None"
) -> "Axes":
    """Draw each slope, or the term `by`, against the horizon. `table` is that of `tidy`."""
    horizons = np.unique(table["horizon"])
    names = list(dict.fromkeys(table["term"]))
    terms = [term for term in names if term != "Intercept"] or ["Intercept"]
    if by is not None and by not in names:
        raise ValueError(f"With kind='coefficients', by names one term of {terms}; got {by!r}.")
    table = table[np.isfinite(table["std_error"])]
    terms = terms if by is None else [by]
    ax = axes_or_new(ax)
    # Side by side, so that the terms' intervals do not hide each other.
    gap = min(np.ptp(horizons) / 80, np.diff(horizons).min() / (len(terms) + 1))
    lines: list[Any] = []
    for position, term in enumerate(terms):
        rows = table[table["term"] == term]
        places = rows["horizon"] + gap * (position - (len(terms) - 1) / 2)
        margins = rows["conf_high"] - rows["estimate"]
        style: dict[str, Any] = _LINES | {"label": escape_mathtext(term), "color": colour(position)}
        marker = _MARKERS[position % len(_MARKERS)]
        lines.append(ax.errorbar(places, rows["estimate"], margins, fmt=f"{marker}-", **style))
    ax.axhline(0, **GUIDE)
    title = flagged("Coefficients by horizon", converged)
    ax.set(title=title, ylabel="Coefficient, with 95% interval")
    ax.set_xlabel(f"Horizon ({escape_mathtext(time_label)})")
    add_key(ax, lines)
    return ax
