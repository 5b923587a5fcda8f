"""The key and the table of numbers at risk, which go outside the axes and so cover no data.

Both belong to the axes, so matplotlib's layouts make room for them. In a figure with no layout, the
axes shrink within their own cell.
"""

import textwrap
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_KEY: dict[str, Any] = {"frameon": False, "fontsize": "small", "columnspacing": 1.4}
_KEY |= {"handletextpad": 0.5}
_LONGEST_LINE = 45  # of a key's entry, in characters
_MOST_COLUMNS = 6
_USUAL_MARGIN = 0.55  # in inches, which a grid leaves for the vertical axis's labels
_USUAL_GAP = 0.2  # between the rows of a grid, as a share of their height
_MOST_SHRINKAGE = 0.7
_TABLE = "numbers at risk"
_SPACER = "room for the key"


class AtRisk(NamedTuple):
    """A table of numbers at risk: its heading, and for each group a function of some times."""

    heading: str
    names: Sequence[str]
    counts: Sequence[Callable[[np.ndarray], np.ndarray]]


def add_key(ax: "Axes", *blocks: Sequence[Any], beside: bool = False) -> None:
    """Add a key between the title and the axes, or `beside` them. Call this last.

    Above the axes, each block of labelled artists begins a row. A tuple of artists is one entry,
    with the label of its last.
    """
    from matplotlib.transforms import ScaledTranslation, blended_transform_factory

    for earlier in [x for x in ax.child_axes if x.get_label() == _SPACER]:
        earlier.remove()
    handles = [handle for block in blocks for handle in block]
    if handles and beside:
        place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
        ax.legend(handles, _labels(handles), **place, **_KEY)
    elif handles:
        room = ax.bbox.width - _overhang(ax)[0] / 2
        place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "borderaxespad": 0.1}
        for columns in range(min(len(handles), _MOST_COLUMNS), 0, -1):
            cells = _by_column([handles] if columns == len(handles) else blocks, columns)
            key = ax.legend(cells, _labels(cells), ncols=columns, **place, **_KEY)
            if key.get_window_extent().width <= room:
                break
        # Matplotlib lifts any title, even one set later, over an inset but not over a key.
        frame: Any = ax.transAxes
        inches = ax.figure.dpi_scale_trans + ScaledTranslation(0, 1, frame)
        height = key.get_window_extent().height / ax.figure.dpi
        above = blended_transform_factory(ax.transAxes, inches)
        ax.inset_axes((0, 0, 1, height), transform=above, label=_SPACER).set_axis_off()
    _make_room(ax)


def add_table(ax: "Axes", at_risk: AtRisk | None) -> None:
    """Add the numbers at risk under the time axis, in place of any that are there."""
    from jaxcure.plots.risk_table import AtRiskTable

    for earlier in _tables(ax):
        earlier.remove()
    if at_risk is not None:
        ax.add_artist(AtRiskTable(*at_risk)).set(label=_TABLE, clip_on=False)


def _tables(ax: "Axes") -> list["Artist"]:
    return [artist for artist in ax.artists if artist.get_label() == _TABLE]


def _labels(handles: Sequence[Any]) -> list[str]:
    texts = ((x[-1] if type(x) is tuple else x).get_label() for x in handles)
    return [textwrap.fill(text, _LONGEST_LINE, break_long_words=False) for text in texts]


def _by_column(blocks: Sequence[Sequence[Any]], columns: int) -> list[Any]:
    """Fill rows from the left, and list the cells by column, as matplotlib takes them."""
    from matplotlib.lines import Line2D

    blank = Line2D([], [], linestyle="none", label=" ")
    cells = [x for block in blocks for x in (*block, *[blank] * (-len(block) % columns))]
    return [x for column in range(columns) for x in cells[column::columns]]


def _overhang(ax: "Axes") -> np.ndarray:
    """Measure in pixels the room to make on the left, below, on the right and above."""
    from matplotlib.transforms import Bbox

    extras = filter(None, [ax.get_legend(), *_tables(ax)])
    boxes = [ax.bbox, ax.yaxis.get_tightbbox() or ax.bbox]
    whole = Bbox.union([*boxes, *(artist.get_window_extent() for artist in extras)])
    reach = np.subtract(whole.extents, ax.bbox.extents) * [-1, -1, 1, 1]
    reach[3] += ax.title.get_window_extent().height
    return np.maximum(reach - [_USUAL_MARGIN * ax.figure.dpi, 0, 0, 0], 0)


def _make_room(ax: "Axes") -> None:
    """Keep the title, the key and the table out of the neighbouring cells of a grid."""
    from matplotlib.layout_engine import PlaceHolderLayoutEngine

    figure: Any = ax.figure
    spec = ax.get_subplotspec()
    share = 1.0 if spec is None else len(spec.colspan) / spec.get_geometry()[1]
    room = 0.85 * share * figure.bbox.width - _overhang(ax)[[0, 2]].sum()
    excess = ax.title.get_window_extent().width / max(room, 1)
    if excess > 1:
        lines = ax.get_title().splitlines()
        width = max(int(max(map(len, lines)) / excess), 20)
        ax.title.set_text("\n".join(textwrap.fill(x, width, break_long_words=False) for x in lines))
    no_layout = isinstance(figure.figure.get_layout_engine(), PlaceHolderLayoutEngine | None)
    if no_layout and isinstance(ax.get_axes_locator(), _Shrunken | None):
        ax.set_axes_locator(_Shrunken(ax, _overhang(ax) / figure.dpi))


class _Shrunken:
    """Places axes within their cell, less some margins in inches, until the figure is laid out."""

    def __init__(self, ax: Any, margins: np.ndarray) -> None:
        self._margins = margins.reshape(2, 2)
        self._layout = ax.figure.figure.get_layout_engine()
        self.get_subplotspec = ax.get_subplotspec  # which tight_layout asks for

    def __call__(self, ax: Any, renderer: Any) -> Any:
        cell = ax.get_position(original=True)
        if ax.figure.figure.get_layout_engine() is not self._layout:
            return cell
        margins = self._margins * ax.figure.dpi / ax.figure.bbox.size
        gap = min(ax.figure.figure.subplotpars.hspace, _USUAL_GAP) * cell.height
        margins = np.maximum(margins - [0, gap / 3], 0)
        margins /= np.maximum(margins.sum(axis=0) / (_MOST_SHRINKAGE * cell.size), 1)
        return cell.from_extents(*(cell.p0 + margins[0]), *(cell.p1 - margins[1]))
