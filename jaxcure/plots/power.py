"""A test's power against the number of subjects."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from jaxcure.plots.axes import GUIDE, POINTS, axes_or_new, colour

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_power(table: pd.DataFrame, n: int, power: float, ax: "Axes | None") -> "Axes":
    """Draw the table of `SampleSize.tidy`, joined by lines in the probit and root n."""
    ax = axes_or_new(ax)
    roots = np.sqrt(table["n"])
    grid = np.linspace(roots.min(), roots.max(), 200)
    probits = ndtri(table["power"].clip(1e-4, 1 - 1e-4))
    ax.plot(grid**2, ndtr(np.interp(grid, roots, probits)), color=colour(0), linewidth=1.2)
    ax.errorbar(table["n"], table["power"], 1.96 * table["power_mcse"], color=colour(0), **POINTS)
    ax.axhline(power, **GUIDE)
    ax.axvline(n, **GUIDE)
    ax.text(n, 0.03, f" n = {n:,}", color="0.3", transform=ax.get_xaxis_transform())
    ax.set(xlabel="Subjects", ylabel="Power", ylim=(0, 1.02))
    ax.set_title("Power by simulation, with 95% Monte Carlo intervals")
    return ax
