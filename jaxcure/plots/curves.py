"""Curves over time, with a colour for each group and a style for each kind of line."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxcure.plots.axes import BAND, FITTED, GUIDE, axes_or_new, colour, escape_mathtext
from jaxcure.plots.margins import AtRisk, add_key, add_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ROW_HEIGHT = 0.17  # of the table of numbers at risk, in inches
_MANY_BANDS = 4  # More are paler, so that together they do not hide the lines.
_NARROW = 4.5  # in inches. Axes this narrow leave the groups' colours to the table.


class DrawnCurve(NamedTuple):
    """One line of a plot."""

    group: int
    kind: str  # a key of the styles, or empty for a plain line
    x: np.ndarray
    y: np.ndarray
    stepped: bool = True


class DrawnBand(NamedTuple):
    """The pointwise limits around one line."""

    group: int
    x: np.ndarray
    low: np.ndarray
    high: np.ndarray
    stepped: bool = True


class Caption(NamedTuple):
    """The words around a plot."""

    title: str
    x_label: str
    y_label: str
    band: tuple[str, str] = ("", "")  # the kind of line that is shaded, and what the shading is


def draw_curves(
    ax: "Axes | None",
    lines: Iterable[DrawnCurve],
    names: list[str],
    styles: Mapping[str, Any],
    caption: Caption,
    bands: Sequence[DrawnBand] = (),
    at_risk: AtRisk | None = None,
    key: Mapping[str, Any] | None = None,
    **limits: Any,
) -> "Axes":
    """Draw the lines and bands, with a key to the groups' `names` and to the `styles`.

    `key` stands for the styles in the key, if they are too many. `limits` are `xlim` and `ylim`.
    """
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    rows = 0 if at_risk is None else len(at_risk.names) + 1
    ax = axes_or_new(ax, height=4.5 + _ROW_HEIGHT * rows)
    bands = [band for band in bands if not np.isnan(band.low).all()]
    shading = BAND | {"alpha": BAND["alpha"] / max(len(bands) / _MANY_BANDS, 1)}
    for group, x, low, high, stepped in bands:
        ax.fill_between(
            x, low, high, step="post" if stepped else None, color=colour(group), **shading
        )
    for group, kind, x, y, stepped in lines:
        label = ", ".join(filter(None, (kind, names[group])))
        joins = "steps-post" if stepped else "default"
        ax.plot(x, y, drawstyle=joins, color=colour(group), label=label, **styles.get(kind, FITTED))
    x_label = "Time" if caption.x_label == "time" else caption.x_label
    title, x_label, y_label = map(escape_mathtext, (caption.title, x_label, caption.y_label))
    ax.set(title=title, xlabel=x_label, ylabel=y_label, **{"xlim": (0, None), **limits})
    groups = [
        Line2D([], [], color=colour(k), linewidth=2, label=escape_mathtext(name))
        for k, name in enumerate(names)
        if name
    ]
    shade = "0.2" if groups else colour(0)
    kinds: list[Any] = []
    for kind, style in (key or styles).items():
        line = Line2D([], [], label=escape_mathtext(kind), **{"color": shade, **style})
        if bands and kind == caption.band[0]:
            line.set_label(f"{kind} ({caption.band[1]})")
            kinds.append((Patch(color=shade, **BAND), line))
        else:
            kinds.append(line)
    add_table(ax, at_risk)
    if at_risk is not None and at_risk.names == names and ax.bbox.width < _NARROW * ax.figure.dpi:
        groups = []
    add_key(ax, groups, kinds)
    return ax


def draw_contrasts(
    ax: "Axes | None",
    times: np.ndarray,
    figures: np.ndarray,
    names: list[str],
    caption: Caption,
    is_ratio: bool,
    shaded: bool,
) -> "Axes":
    """Draw effects over time with their intervals, around the line of no effect.

    `figures` is by effect, by time, and then the estimate and its two limits.
    """
    from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

    lines = [DrawnCurve(k, "", times, x[:, 0], stepped=False) for k, x in enumerate(figures)]
    bands = [DrawnBand(k, times, x[:, 1], x[:, 2], stepped=False) for k, x in enumerate(figures)]
    ax = draw_curves(ax, lines, names, {}, caption, bands if shaded else [])
    ax.axhline(int(is_ratio), **GUIDE)
    if is_ratio:
        ax.set_yscale("log")
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        ax.yaxis.set_minor_formatter(NullFormatter())
    return ax
