"""The table of numbers at risk under a time axis. Importing this imports matplotlib."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.transforms import Bbox, IdentityTransform

from jaxcure.plots.axes import colour, escape_mathtext

# In characters.
_SHORT_NAME = 14
_LONGEST_NAME = 28
# In units of the font's size.
_ROW = 1.4
_GAP = 0.7
_SWATCH = 1.2


class AtRiskTable(Artist):
    """Each group's number at risk under each tick.

    It is counted whenever it is drawn, so it follows any later change to the ticks or the limits.
    """

    zorder = 3  # after the axis, which places its label as it is drawn

    def __init__(
        self,
        heading: str,
        names: Sequence[str],
        counts: Sequence[Callable[[np.ndarray], np.ndarray]],
    ) -> None:
        super().__init__()
        if max(map(len, names)) > _SHORT_NAME:  # then the column is named once
            heading += f", by {_shortened(names[0].partition(' = ')[0])}"
            names = [name.partition(" = ")[2] for name in names]
        self._heading = escape_mathtext(heading)
        self._colours = [colour(k) for k in range(len(names))]
        self._names = [escape_mathtext(_shortened(name)) for name in names]
        self._counts = counts
        self._size = Text(fontsize="small").get_fontsize()

    def pieces(self, renderer: Any = None) -> list[Artist]:
        """Lay out the heading, and then each row's name, colour and numbers, in pixels."""
        ax: Any = self.axes
        em = float(self._size) * ax.figure.dpi / 72
        low, high = sorted(ax.get_xlim())
        slack = 1e-9 * (high - low)
        ticks = np.sort(ax.get_xticks())
        ticks = ticks[(ticks >= max(low - slack, 0)) & (ticks <= high + slack)]
        places = ax.get_xaxis_transform().transform(np.c_[ticks, 0 * ticks])[:, 0]
        rows = [list(map(_written, count(ticks))) for count in self._counts]

        def width(words: str) -> float:
            return self._text(0, 0, words, "left").get_window_extent(renderer).width

        widest = width(max((x for row in rows for x in row), key=len, default=""))
        # Numbers that would touch are given at every second tick, or every third.
        closest = np.abs(np.diff(places)).min(initial=np.inf)
        stride = int((widest + _GAP * em / 2) // max(closest, 1)) + 1
        first = min([ax.bbox.x0, *(places - widest / 2)])
        swatch = first - em * np.array([_SWATCH + _GAP, _GAP])
        axis = ax.xaxis.get_tightbbox(renderer) or ax.bbox
        top = min(axis.y0, ax.bbox.y0) - _ROW * em
        named = any(self._names)
        left = swatch[0] - _GAP * em / 2 - max(map(width, self._names)) if named else first
        pieces: list[Artist] = [self._text(left, top, self._heading, "left", fontweight="bold")]
        for k, (name, row) in enumerate(zip(self._names, rows, strict=True), 1):
            y = top - k * _ROW * em
            if named:
                line = Line2D(swatch, [y + em / 3] * 2, linewidth=2, color=self._colours[k - 1])
                line.set(figure=ax.figure, transform=IdentityTransform())
                pieces += [self._text(left, y, name, "left"), line]
            cells = zip(places[::stride], row[::stride], strict=True)
            pieces += [self._text(x, y, words, "center") for x, words in cells]
        return pieces

    def _text(self, x: float, y: float, words: str, side: Any, **style: Any) -> Text:
        text = Text(x, y, words, horizontalalignment=side, fontsize=self._size, **style)
        text.set(figure=self.axes.figure, transform=IdentityTransform())  # type: ignore[union-attr]
        return text

    def draw(self, renderer: Any) -> None:
        if self.get_visible():
            for piece in self.pieces(renderer):
                piece.draw(renderer)

    def get_window_extent(self, renderer: Any = None) -> Bbox:
        return Bbox.union([piece.get_window_extent(renderer) for piece in self.pieces(renderer)])


def _shortened(name: str) -> str:
    """Cut the middle out of a long name, whose end tells the groups apart."""
    name = " ".join(name.split())
    half = _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[: half - 1]}…{name[-half:]}"


def _written(count: float) -> str:
    """Write a count, which fractional frequencies may leave short of a whole number."""
    return f"{count:z,.0f}" if count >= 100 or abs(count - round(count)) < 1e-6 else f"{count:.3g}"
