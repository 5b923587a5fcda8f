"""Read a drawn figure: where its key, table and data are, and what the table says."""

import numpy as np
from matplotlib.text import Text
from matplotlib.transforms import Bbox


def table_of(ax):
    """The table of numbers at risk, or `None`."""
    (table,) = [x for x in ax.artists if x.get_label() == "numbers at risk"] or [None]
    return table


def read_table(ax):
    """The table's heading, and each row's numbers by the time that they stand under."""
    ax.figure.draw_without_rendering()
    heading, *texts = (x for x in table_of(ax).pieces() if isinstance(x, Text))
    rows = {}
    for text in texts:
        if text.get_horizontalalignment() == "center":
            box = text.get_window_extent()
            time = ax.transData.inverted().transform(((box.x0 + box.x1) / 2, 0))[0]
            row = rows.setdefault(text.get_position()[1], {})
            row[round(float(time), 6) + 0] = float(text.get_text().replace(",", ""))
    return heading.get_text(), list(rows.values())


def band_at(band, times):
    """The lower and upper edges of a shaded band, at times that are not among its corners."""
    corners = np.concatenate([path.vertices for path in band.get_paths()])
    (x0, y0), (x1, y1) = corners[:-1].T, corners[1:].T
    edges = []
    for time in times:
        spans = (x0 - time) * (x1 - time) < 0
        heights = y0[spans] + (y1 - y0)[spans] * (time - x0[spans]) / (x1 - x0)[spans]
        edges.append(sorted(heights))
    return np.array(edges)


def faults(figure):
    """Say what is wrong with a figure's layout. Data are clipped to their axes, so text that is
    clear of every axes covers none."""
    figure.draw_without_rendering()
    found = []
    boxes = {}
    for k, ax in enumerate(figure.axes):
        if not ax.get_title():
            found.append(f"axes {k} has no title")
        parts = {"data": ax, "title": ax.title, "key": ax.get_legend(), "table": table_of(ax)}
        parts["time label"] = ax.xaxis.label if ax.get_xlabel() else None
        boxes |= {f"{name} {k}": x.get_window_extent() for name, x in parts.items() if x}
    page = figure.bbox.padded(1)
    for name, box in boxes.items():
        if Bbox.union([page, box]).bounds != page.bounds:
            found.append(f"{name} is off the page")
        others = (x for x in boxes if x < name and boxes[x].overlaps(box.padded(-0.5)))
        found += [f"{name} overlaps {other}" for other in others]
    return found
