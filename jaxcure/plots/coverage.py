"""The coverage of a study's intervals, beside the nominal level."""

from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from jaxcure.errors import DataError
from jaxcure.plots.axes import axes_or_new, colour, escape_mathtext
from jaxcure.plots.margins import add_key

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_coverage(table: pd.DataFrame, level: float, intervals: str, ax: "Axes | None") -> "Axes":
    """Draw a band for each model and setting, and in it a point for each term.

    `table` is that of `Study.tidy`, with its settings as text.
    """
    table = table.dropna(subset="coverage")
    if table.empty:
        raise DataError("There is no coverage to plot: no term has both a true value and a fit.")
    labels = table.columns[: table.columns.get_loc("part")]
    keys = [key for key in labels if table[key].nunique() > 1] or ["n"]
    bands, band_names = pd.factorize(pd.Series(map(_band_name, table[keys].to_dict("records"))))
    qualified = table["part"] + ": " + table["term"]
    terms, term_names = pd.factorize(qualified if table["part"].nunique() > 1 else table["term"])

    height = 1.6 + len(band_names) * max(0.13 * len(term_names), 0.3)
    legend_height = 0.9 + 0.25 * len(term_names)
    ax = axes_or_new(ax, min(max(height, legend_height), 40), width=7.5)
    for band in range(0, len(band_names), 2):
        ax.axhspan(band - 0.5, band + 0.5, color="0.95", linewidth=0)
    ax.axvline(level, color="0.3", linewidth=1, linestyle="--")
    points: list[Any] = []
    for term, marker in zip(range(len(term_names)), cycle("osD^vPX"), strict=False):
        rows = table[terms == term]
        shift = 0.8 * ((term + 0.5) / len(term_names) - 0.5)
        coverage = rows["coverage"]
        margin = ndtri(0.975) * rows["coverage_mcse"]
        reach = np.minimum([coverage, 1 - coverage], margin.fillna(0).to_numpy())
        style: dict[str, Any] = {"markersize": 4, "linewidth": 1, "color": colour(term)}
        style["label"] = escape_mathtext(term_names[term])
        places = bands[terms == term] + shift
        points.append(ax.errorbar(coverage, places, xerr=reach, fmt=marker, **style))
    ax.set_yticks(range(len(band_names)), list(map(escape_mathtext, band_names)))
    ax.set_ylim(len(band_names) - 0.5, -0.5)
    ax.set_xlabel(f"Coverage of {intervals} intervals\n(bars: 1.96 Monte Carlo standard errors)")
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    ax.set_title(f"Coverage against the nominal {100 * level:g}%")
    add_key(ax, points, beside=True)
    return ax


def _band_name(setting: dict[str, str]) -> str:
    return ", ".join(text if k == "model" else f"{k} = {text}" for k, text in setting.items())
