"""Fitted curves beside the data's own: Kaplan-Meier, Turnbull or Aalen-Johansen."""

from collections.abc import Callable, Mapping
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcure.data.cohort import Cohort
from jaxcure.data.table import select
from jaxcure.errors import DataError
from jaxcure.kernels.loop import Status
from jaxcure.plots.axes import FITTED, OBSERVED
from jaxcure.plots.curves import Caption, DrawnCurve, draw_curves
from jaxcure.results.incidence import incidence_among
from jaxcure.results.nonparametric import kaplan_meier, turnbull
from jaxcure.results.prediction.blocks import blocks
from jaxcure.results.prediction.curves import Curves, Rows
from jaxcure.results.prediction.time_curves import TimeCurves
from jaxcure.results.state import FitState

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_GROUPS = 10
_PATTERNS = (
    *((3, 1), (1, 1), (5, 1, 1, 1), (8, 2), (1, 3), (5, 1, 1, 1, 1, 1)),
    *((3, 4), (1, 1, 1, 4), (8, 1, 3, 1)),
)
_DASHES: list[dict[str, Any]] = [{}, *({"dashes": x} for x in _PATTERNS)]


def groups_of(cohort: Cohort, by: str | None) -> tuple[np.ndarray, list[str]]:
    """Group the rows by a column for a plot: give each row's code, and each group's name."""
    rows = cohort.rows
    if by is None:
        return np.zeros(len(rows), dtype=int), [""]
    codes, levels = pd.factorize(select(rows, [by])[by], sort=True, use_na_sentinel=False)
    if len(levels) > _MOST_GROUPS:
        raise DataError(
            f"Column {by!r} has {len(levels):,} distinct values, and a plot takes "
            f"{_MOST_GROUPS}. Group it first, for instance with pandas.qcut."
        )
    return codes, [f"{by} = {level}" for level in levels]


def flagged(title: str, converged: bool) -> str:
    """Mark a plot's title if the fit did not converge."""
    return title if converged else f"{title} (NOT CONVERGED)"


def caption_of(state: Any, measure: str) -> Caption:
    """Make the caption of a plot over time, from a fit's or a posterior's state."""
    title = flagged(state.description.title, state.status == Status.CONVERGED)
    return Caption(title, state.description.time_label, measure, len(state.cohort.rows))


def mean_survival(
    curves: Curves, rows: Rows, inside: np.ndarray, grid: np.ndarray, uncured: bool = False
) -> np.ndarray:
    """Give the weighted mean of a group's fitted survival curves, or that of its `uncured`."""
    cohort = curves.state.cohort
    members = np.flatnonzero(inside)
    arrays = cohort.arrays
    start = 0.0
    if arrays.subject is not None:
        if uncured:
            raise ValueError("Counting-process rows have no one curve of the uncured to draw.")
        return _along_paths(curves, rows, members, grid)
    weights = cohort.weights[members]
    if arrays.entry is not None:
        # A late entrant also stands for those like it who had the event too soon to enter. The
        # data's own curve is conditional on survival to the first entry, so this one is too.
        weights = weights / curves.values(rows, members, arrays.entry[members], "survival")
        start = arrays.entry[members].min()
    times = np.maximum(np.r_[start, grid], start)
    totals = np.zeros(len(grid) + 1)
    for block in blocks(len(members) * len(times)):
        member, column = np.divmod(block, len(times))
        values = curves.values(rows, members[member], times[column], "survival")
        totals += np.bincount(column, weights[member] * values, len(times))
    if uncured:
        cure = curves.values(curves.rows(None, "cure"), members, np.zeros(len(members)), "cure")
        totals -= weights @ cure
        weights = weights * (1 - cure)
    return totals[1:] / (weights.sum() if arrays.entry is None else totals[0])


def _along_paths(curves: Curves, rows: Rows, members: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Give the mean fitted survival of counting-process rows.

    Covariate paths are known only while they are observed, so this is a product over those at risk.
    """
    state = curves.state
    arrays = state.cohort.arrays
    kept = np.ones(len(grid))
    assert arrays.entry is not None
    for k in range(1, len(grid)):
        row = members[(arrays.entry[members] < grid[k]) & (grid[k] <= arrays.time[members])]
        if len(row):
            times = np.r_[np.maximum(arrays.entry[row], grid[k - 1]), np.full(len(row), grid[k])]
            before, after = np.split(curves.values(rows, np.tile(row, 2), times, "survival"), 2)
            kept[k] = np.average(after / before, weights=state.cohort.weights[row])
    return np.cumprod(kept)


def observed_name(cohort: Cohort) -> str:
    """Name the nonparametric estimate that suits the data."""
    return "Kaplan-Meier" if cohort.arrays.right is None else "Turnbull"


def observed_survival(cohort: Cohort, inside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the corners of the Kaplan-Meier or Turnbull curve of the rows that are `inside`."""
    arrays = cohort.arrays
    weights = cohort.weights[inside]
    entry = None if arrays.entry is None else arrays.entry[inside]
    if arrays.right is None:
        times, curve = kaplan_meier(arrays.time[inside], arrays.event[inside], weights, entry)
    else:
        times, curve = turnbull(arrays.time[inside], arrays.right[inside], weights, entry)
        last = max(arrays.time[inside].max(), times.max(initial=0.0))
        times = np.r_[times, last]
        curve = np.r_[curve, curve[-1] if len(curve) else 1.0]
    return np.r_[0, np.minimum(times, cohort.follow_up)], np.r_[1, curve]


def plot_survival(curves: TimeCurves, by: str | None, ax: "Axes | None") -> "Axes":
    """Draw each group's mean fitted survival over its Kaplan-Meier or Turnbull estimate."""
    cohort = curves.state.cohort
    rows = curves.fitted_rows()
    codes, names = groups_of(cohort, by)
    grid = curves.plot_times()
    observed = observed_name(cohort)
    # The data's own curve counts all deaths, so it is no check of relative survival.
    relative = cohort.arrays.background is not None
    lines = []
    for code in range(len(names)):
        inside = codes == code
        if not relative:
            stepped = cohort.arrays.right is None
            lines.append(DrawnCurve(code, observed, *observed_survival(cohort, inside), stepped))
        mean = np.r_[1, mean_survival(curves, rows, inside, grid)]
        lines.append(DrawnCurve(code, "Fitted", np.r_[0, grid], mean, not curves.continuous))
    styles = ({} if relative else {observed: OBSERVED}) | {"Fitted": FITTED}
    caption = caption_of(curves.state, "Relative survival" if relative else "Survival probability")
    ax = draw_curves(ax, lines, names, styles, caption, "lower left")
    ax.set_ylim(0, 1.02)
    return ax


def plot_incidence(
    state: FitState,
    causes: Mapping[str, np.ndarray],
    fitted: Callable[[np.ndarray], list[tuple[np.ndarray, np.ndarray]]],
    style: Mapping[str, Any],
    by: str | None,
    ax: "Axes | None",
    stepped: bool = True,
) -> "Axes":
    """Draw fitted cumulative incidences over their Aalen-Johansen estimates.

    Args:
        state: The fit.
        causes: The rows that had each cause, by the words to add to its lines' labels.
        fitted: For some rows, each cause's times and mean fitted incidence.
        style: That of the fitted lines.
        by: A column with a colour for each of its values.
        ax: Where to draw.
        stepped: Whether the fitted lines are step functions.
    """
    cohort = state.cohort
    codes, names = groups_of(cohort, by)
    styles = {}
    for which, dashes in zip(causes, cycle(_DASHES), strict=False):
        styles[f"Aalen-Johansen{which}"] = {**OBSERVED, **dashes}
        styles[f"Fitted{which}"] = {**style, **dashes}
    lines = []
    for code in range(len(names)):
        members = np.flatnonzero(codes == code)
        for which, event in causes.items():
            curve = incidence_among(cohort, members, event)
            times = np.r_[0, np.minimum(curve.times, cohort.follow_up)]
            lines.append(DrawnCurve(code, f"Aalen-Johansen{which}", times, np.r_[0, curve.values]))
        for which, (x, y) in zip(causes, fitted(members), strict=True):
            lines.append(DrawnCurve(code, f"Fitted{which}", x, y, stepped))
    caption = caption_of(state, "Cumulative incidence")
    ax = draw_curves(ax, lines, names, styles, caption, "lower right")
    ax.set_ylim(bottom=0)
    return ax
