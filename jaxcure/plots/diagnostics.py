"""Checks of a fit: observed against predicted risks, and cumulative sums of residuals."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxcure.plots.axes import GUIDE, POINTS, axes_or_new, colour, escape_mathtext
from jaxcure.plots.margins import add_key

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_calibration(table: pd.DataFrame, title: str, x_label: str, ax: "Axes | None") -> "Axes":
    """Draw the rows of `Accuracy.calibration` at one time."""
    ax = axes_or_new(ax, height=5.4, width=5)
    diagonal = ax.axline((0, 0), slope=1, label="Perfect calibration", **GUIDE)
    ax.vlines(table["predicted"], table["conf_low"], table["conf_high"], colour(0), linewidth=1.2)
    label = "Risk group, with 95% interval"
    points = ax.plot(table["predicted"], table["observed"], color=colour(0), label=label, **POINTS)
    top = min(1.08 * np.nanmax(table[["predicted", "conf_high"]].to_numpy()), 1.02)
    ax.set(xlim=(0, top), ylim=(0, top), aspect="equal", ylabel="Observed risk")
    ax.set_xlabel(x_label)
    ax.set_title(title)
    add_key(ax, [*points, diagonal])
    return ax


def plot_paths(
    grid: np.ndarray,
    observed: np.ndarray,
    simulated: np.ndarray,
    title: str,
    x_label: str,
    ax: "Axes | None",
) -> "Axes":
    """Draw the observed path over 50 of the `simulated`, which has one in each row."""
    ax = axes_or_new(ax)
    grey = ax.step(grid, simulated[:50].T, "0.75", where="post", linewidth=0.6)
    own = ax.step(grid, observed, color=colour(0), where="post", linewidth=1.8, label="Observed")
    grey[0].set_label("If the model is true")
    ax.set_title(escape_mathtext(title))
    ax.set(xlabel=escape_mathtext(x_label), ylabel="Cumulative residual, standardised")
    add_key(ax, own + grey[:1])
    return ax
