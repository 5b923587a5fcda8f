"""Many models' survival curves, carried on past the end of the data's own."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxcure.plots.axes import FITTED, GUIDE, axes_or_new, colour, escape_mathtext
from jaxcure.plots.margins import add_key

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# By the kind of cure: the words of the key, and the line.
_CURES: dict[str, tuple[str, Any]] = {
    "none": ("Without cure", "dashed"),
    "mixture": ("Mixture cure", "solid"),
    "promotion-time": ("Promotion-time cure", "dotted"),
}
_BEST: dict[str, Any] = {"linewidth": 2.6, "zorder": 3}
_OBSERVED: dict[str, Any] = {"color": "black", "linewidth": 1.5, "zorder": 4}


class Candidate(NamedTuple):
    """One model's curve."""

    cure: str
    baseline: str
    values: np.ndarray
    is_best: bool


def plot_extrapolations(
    ax: "Axes | None",
    times: np.ndarray,
    lines: list[Candidate],
    observed: tuple[str, np.ndarray, np.ndarray] | None,
    labels: tuple[str, str, str],
) -> "Axes":
    """Draw the curves with a colour for each baseline, and the key beside them.

    `observed` is the name and the corners of the data's own curve, and `labels` are the title and
    those of the two axes.
    """
    from matplotlib.lines import Line2D

    ax = axes_or_new(ax, height=4.8, width=8)
    colours = {x: colour(k) for k, x in enumerate(dict.fromkeys(line.baseline for line in lines))}
    for cure, baseline, values, is_best in lines:
        words, dashes = _CURES[cure]
        style = _BEST if is_best else FITTED
        label = f"{words}, {baseline}"
        ax.plot(times, values, color=colours[baseline], linestyle=dashes, label=label, **style)
    keys = [Line2D([], [], color=shade, label=name) for name, shade in colours.items()]
    cures = (_CURES[cure] for cure in dict.fromkeys(line.cure for line in lines))
    keys += [Line2D([], [], color="0.4", linestyle=dashes, label=words) for words, dashes in cures]
    keys.append(Line2D([], [], color="0.4", label="Lowest AIC", **_BEST))
    if observed is not None:
        name, x, y = observed
        joins = "steps-post" if name == "Kaplan-Meier" else "default"
        keys += ax.plot(x, y, drawstyle=joins, label=name, **_OBSERVED)
        ax.axvline(x[-1], **GUIDE)
    title, x_label, y_label = map(escape_mathtext, labels)
    x_label = "Time" if x_label == "time" else x_label
    ax.set(title=title, xlabel=x_label, ylabel=y_label, xlim=(0, times[-1]), ylim=(0, 1.02))
    add_key(ax, keys, beside=True)
    return ax
