"""Estimates against the assumed value of Kendall's tau."""

from typing import TYPE_CHECKING

import pandas as pd

from jaxcure.plots.axes import BAND, GUIDE, colour, escape_mathtext

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PANELS_ACROSS = 3


def plot_sensitivity(
    panels: list[tuple[str, pd.DataFrame]], family: str, level: float
) -> "list[Axes]":
    """Draw a panel for each name and table. `family` is the copula's."""
    from matplotlib import pyplot as plt

    across = min(len(panels), _PANELS_ACROSS)
    down = -(-len(panels) // across)
    figure = plt.figure(figsize=(3.2 * across, 2.4 * down + 0.8), layout="constrained")
    for position, (name, rows) in enumerate(panels, 1):
        ax = figure.add_subplot(down, across, position)
        good = rows["status"] == "converged"
        shown = rows[["estimate", "conf_low", "conf_high"]].where(good)
        ax.fill_between(rows["tau"], shown["conf_low"], shown["conf_high"], color=colour(0), **BAND)
        ax.plot(rows["tau"], shown["estimate"], "o-", color=colour(0), markersize=3, linewidth=1.3)
        for tau in rows["tau"][~good]:
            ax.axvline(tau, color=colour(1), linestyle=":", linewidth=1)
        if "term" in rows:
            ax.axhline(0, **GUIDE)
        ax.set_title(escape_mathtext(name), fontsize="medium")
        ax.spines[["top", "right"]].set_visible(False)
    figure.suptitle("Sensitivity to the dependence between the causes")
    figure.supxlabel(f"Assumed Kendall's tau ({family} copula)", fontsize="medium")
    figure.supylabel(f"Estimate, with {100 * level:g}% interval", fontsize="medium")
    return list(figure.axes)
