"""An information criterion across a grid of transformations and knots."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxcure.kernels.transforms import BoxCox, EitherFamily, Transform
from jaxcure.plots.axes import axes_or_new, colour
from jaxcure.plots.margins import add_key

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _parameter_axis(transforms: list[Transform]) -> tuple[np.ndarray, str] | None:
    """Give the transformations' parameters and an axis label, if they are all of one family."""
    pairs = np.array([(x.r, x.rho) for x in map(EitherFamily.of, transforms)])
    if not any(isinstance(x, BoxCox) for x in transforms):
        return pairs[:, 0], "r of the logarithmic transformation"
    proportional = ~pairs.any(axis=1)
    if np.all(proportional | (pairs[:, 0] == 1)):
        return np.where(proportional, 1.0, pairs[:, 1]), "rho of the Box-Cox transformation"
    return None


def plot_criterion(
    table: pd.DataFrame, transforms: list[Transform], criterion: str, best: int, ax: "Axes | None"
) -> "Axes":
    """Draw a selection's criterion across its grid, and circle the row `best`."""
    ax = axes_or_new(ax)
    codes, names = pd.factorize(table["transform"])
    knots = table["knots"] if "knots" in table else pd.Series(0, table.index)
    if len(names) == 1 and "knots" in table:
        x = knots.to_numpy()
        label = "Interior knots"
        groups = codes
        ax.set_xticks(np.unique(x))
    elif axis := _parameter_axis(transforms):
        x, label = axis
        groups = knots
    else:
        x = codes
        label = "Transformation"
        groups = knots
        ax.set_xticks(range(len(names)), names, rotation=30, ha="right")
    lines = []
    for k, (count, line) in enumerate(
        table.assign(x=x).sort_values("x").groupby(pd.Series(groups))
    ):
        name = f"{count} knot{'s' * (count != 1)}"
        lines += ax.plot(line["x"], line[criterion], "o-", ms=4, color=colour(k), label=name)
    lowest = x[best], table[criterion][best]
    ring = ax.plot(*lowest, "o", markersize=12, color="0.2", fillstyle="none", label="Chosen")
    ax.set(xlabel=label, ylabel=criterion.upper(), title=f"{criterion.upper()} of each model")
    ax.ticklabel_format(axis="y", useOffset=False)
    add_key(ax, lines if len(lines) > 1 else [], ring)
    return ax
