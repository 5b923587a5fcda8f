"""Each group's fitted hazard over the data's own, as in Figure 3.2 of Liu (2019)."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from jaxcure.analysis.fitted_curves import (
    caption_of,
    groups_of,
    mean_survival,
    observed_name,
    observed_survival,
)
from jaxcure.data.cohort import Cohort
from jaxcure.plots.axes import FITTED, OBSERVED
from jaxcure.plots.curves import DrawnCurve, draw_curves
from jaxcure.results.bandwidth import epanechnikov
from jaxcure.results.prediction.time_curves import TimeCurves

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CELLS = 100
# Past the end of the lines, for the smoother to read.
_FURTHER_CELLS = 40
# A group's lines end when this share of its events is still to come. The rest is mostly noise.
_LAST_SHARE = 0.05
# The normal reference rule for the half-width of Epanechnikov's kernel.
_REFERENCE_WIDTH = 2.34
_LEAST_WIDTH = 3  # in cells


def plot_hazard(uncured: bool, curves: TimeCurves, by: str | None, ax: "Axes | None") -> "Axes":
    """Draw the hazard of each group's mean fitted curve, over that of its own curve, smoothed."""
    if uncured:
        curves.offered("cure")
    cohort = curves.state.cohort
    rows = curves.fitted_rows()
    codes, names = groups_of(cohort, by)
    observed = f"{observed_name(cohort)}, smoothed"
    fitted = "Fitted" if curves.continuous else "Fitted, smoothed"
    # The data's own curve counts all deaths, so it is no check of an excess hazard.
    relative = cohort.arrays.background is not None
    lines = []
    for code in range(len(names)):
        inside = codes == code
        if (own := _own_curve(cohort, inside, uncured)) is None:
            continue
        grid, survival = own
        width = _bandwidth(cohort, inside, curves.state.sandwich, grid, survival)
        middles = (grid[1:] + grid[:-1])[:_CELLS] / 2
        if not relative:
            smooth = _smoothed_hazard(grid, survival, width)
            lines.append(DrawnCurve(code, observed, middles, smooth[:_CELLS], stepped=False))
        mean = mean_survival(curves, rows, inside, grid, uncured)
        with np.errstate(divide="ignore", invalid="ignore"):  # a curve may have reached zero
            hazard = -np.diff(np.log(mean)) / np.diff(grid)
        hazard = hazard if curves.continuous else _smoothed_hazard(grid, mean, width)
        lines.append(DrawnCurve(code, fitted, middles, hazard[:_CELLS], stepped=False))
    if not lines:
        raise ValueError("No group has events over a span of time, so there is no hazard to draw.")
    styles = ({} if relative else {observed: OBSERVED}) | {fitted: FITTED}
    measure = ("Excess hazard" if relative else "Hazard") + " of the uncured" * uncured
    subject = f"Fitted{' and observed' * (not relative)} {measure.lower()}"
    caption = caption_of(curves.state, subject, by, measure)
    lowest = min(0, *(np.nanmin(line.y) for line in lines))
    return draw_curves(ax, lines, names, styles, caption, ylim=(lowest, None))


def _own_curve(
    cohort: Cohort, inside: np.ndarray, uncured: bool
) -> tuple[np.ndarray, np.ndarray] | None:
    """Give a group's grid of times, and its own curve there; or `None` if it has no hazard.

    For the uncured, the curve's final height is taken as the share who are cured.
    """
    arrays = cohort.arrays
    times, curve = observed_survival(cohort, inside)
    plateau = curve[-1]
    start = 0.0 if arrays.entry is None else arrays.entry[inside].min()
    end = times[np.argmax(curve - plateau <= _LAST_SHARE * (1 - plateau))]
    if end <= start:
        return None
    further = end + (end - start) / _CELLS * np.arange(1, _FURTHER_CELLS + 1)
    last_event = times[np.argmax(curve <= plateau)]
    grid = np.r_[np.linspace(start, end, _CELLS + 1), further[further <= last_event]]
    if arrays.right is None:
        survival = curve[np.searchsorted(times, grid, side="right") - 1]
    else:
        survival = np.interp(grid, times, curve)
    return grid, survival - plateau * uncured


def _bandwidth(
    cohort: Cohort, inside: np.ndarray, sandwich: bool, grid: np.ndarray, survival: np.ndarray
) -> float:
    """Choose the kernel's half-width, from the number of a group's events and their spread."""
    events = inside & cohort.arrays.event
    weights = cohort.weights[events]
    count = weights.sum() ** 2 / (weights @ weights) if sandwich else weights.sum()  # Kish's
    masses = -np.diff(survival)
    variance = np.average((grid[1:] - np.average(grid[1:], weights=masses)) ** 2, weights=masses)
    # Nothing is known of the hazard within the span of a visit, or of a rounded time.
    spans = np.average((cohort.end - cohort.arrays.time)[events], weights=weights)
    gaps = np.diff(np.unique(np.r_[grid[0], cohort.end[events]]))
    least = max(spans, 2 * np.median(gaps), _LEAST_WIDTH * (grid[1] - grid[0]))
    return float(max(_REFERENCE_WIDTH * variance**0.5 * count**-0.2, least))


def _smoothed_hazard(grid: np.ndarray, survival: np.ndarray, width: float) -> np.ndarray:
    """Smooth a curve's falls over its time at risk, in each cell of the grid.

    The smoother is locally linear, so that it is not biased at the ends of the grid.
    """
    exposure = np.diff(grid) * (survival[1:] + survival[:-1]) / 2
    distance = (grid[1:] - grid[1:, None]) / width
    kernel = epanechnikov(distance, 0.0, 1.0)
    first, second = ((kernel * distance**power) @ exposure for power in (1, 2))
    kernel *= second[:, None] - first[:, None] * distance
    with np.errstate(divide="ignore", invalid="ignore"):  # nobody may be left at risk
        return np.maximum(kernel @ -np.diff(survival) / (kernel @ exposure), 0.0)


HAZARD_PLOTS = {"hazard": partial(plot_hazard, False), "uncured_hazard": partial(plot_hazard, True)}
