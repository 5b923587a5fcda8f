"""The zip plot and the nested-loop plot of a simulation study."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxcure.plots.axes import axes_or_new, colour, escape_mathtext
from jaxcure.plots.margins import add_key

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_INTERVALS = 1000  # that a zip plot draws, evenly spaced in their ranks
_BAND = 0.12  # the height of each factor's steps, as a share of the results'


def plot_zip(
    intervals: pd.DataFrame, truth: float, level: float, title: str, ax: "Axes | None"
) -> "Axes":
    """Draw intervals in order of how nearly each misses the truth.

    This is the plot of Morris, White and Crowther (2019). `intervals` has `estimate`, `low` and
    `high`. Those that miss come last, so the colour changes at the coverage.
    """
    ax = axes_or_new(ax, height=5, width=6)
    estimate, low, high = intervals[["estimate", "low", "high"]].to_numpy().T
    misses = (truth < low) | (high < truth)
    reach = np.abs(np.where(truth < estimate, low, high) - estimate)
    with np.errstate(divide="ignore", invalid="ignore"):
        order = np.lexsort((np.abs(truth - estimate) / reach, misses))
    ranks = np.linspace(0, len(order) - 1, min(len(order), _MOST_INTERVALS)).round().astype(int)
    keys = []
    for missing, label in enumerate(("Covers", "Misses")):
        some = ranks[misses[order[ranks]] == missing]
        centiles = 100 * (some + 0.5) / len(order)
        ends = low[order[some]], high[order[some]]
        keys.append(ax.hlines(centiles, *ends, colour(missing), linewidth=0.7, label=label))
    ax.axvline(truth, color="0.1", linewidth=1)
    ax.axhline(100 * level, color="0.1", linewidth=0.8, linestyle="--")
    coverage = 1 - misses.mean()
    ax.set(ylim=(0, 100), ylabel="Centile of the distance from the truth")
    ax.set(xlabel=f"Interval (coverage {coverage:.3f})", title=escape_mathtext(title))
    add_key(ax, keys)
    return ax


def plot_nested_loop(
    table: pd.DataFrame, factors: list[str], measure: str, title: str, ax: "Axes | None"
) -> "Axes":
    """Draw a measure across all the settings in a row (Rücker and Schwarzer 2014).

    `table` has a row for each setting and `model`, which names a line. The steps below say which
    setting each is.
    """
    ax = axes_or_new(ax, width=8)
    settings = table[factors].drop_duplicates().reset_index(drop=True)
    edges = np.arange(len(settings) + 1)
    lines = []
    for k, (name, rows) in enumerate(table.groupby("model", sort=False)):
        values = settings.merge(rows, how="left", on=factors)[measure]
        label = escape_mathtext(str(name))
        lines.append(ax.stairs(values, edges, baseline=None, lw=1.5, color=colour(k), label=label))
    low, high = ax.get_ylim()
    ticks = [tick for tick in ax.get_yticks() if low <= tick <= high]
    band = _BAND * (high - low)
    varied = [name for name in factors if settings[name].nunique() > 1]
    for k, name in enumerate(varied):
        codes, levels = pd.factorize(settings[name])
        floor = low - (k + 1) * 1.5 * band
        ax.stairs(floor + 0.7 * band * codes / codes.max(), edges, baseline=None, color="0.5")
        words = escape_mathtext(f"{name}: {', '.join(map(str, levels))}")
        ax.text(0, floor + 0.8 * band, words, color="0.3", fontsize="small")
    ax.set(xticks=[], yticks=ticks, ylim=(low - (1.5 * len(varied) + 0.2) * band, high))
    ax.set(xlabel="Settings", ylabel=measure.replace("_", " ").capitalize())
    ax.set_title(escape_mathtext(title))
    add_key(ax, lines, beside=True)
    return ax
