"""Fitted curves beside the data's own: Kaplan-Meier, Turnbull or Aalen-Johansen."""

from collections.abc import Callable, Mapping
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcure.analysis.observation import mean_incidence
from jaxcure.analysis.observed_curves import LEVEL, numbers_at_risk, observed_limits
from jaxcure.data.cohort import Cohort
from jaxcure.data.table import select
from jaxcure.errors import DataError
from jaxcure.kernels.loop import Status
from jaxcure.plots.axes import FITTED, OBSERVED, flagged
from jaxcure.plots.curves import Caption, DrawnBand, DrawnCurve, draw_curves
from jaxcure.results.incidence import incidence_among
from jaxcure.results.nonparametric import kaplan_meier, turnbull
from jaxcure.results.prediction.averages import average, limits
from jaxcure.results.prediction.blocks import blocks
from jaxcure.results.prediction.curves import Curves, Rows
from jaxcure.results.prediction.time_curves import TimeCurves
from jaxcure.results.state import FitState
from jaxcure.results.tables import critical_value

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


def caption_of(state: Any, subject: str, by: str | None, measure: str) -> Caption:
    """Make the caption of a plot over time, from a fit's or a posterior's state."""
    title = subject if by is None else f"{subject} by {by}"
    title = flagged(title, state.status == Status.CONVERGED)
    return Caption(title, state.description.time_label, measure)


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


def plot_survival(
    curves: TimeCurves, by: str | None, ax: "Axes | None", bands: bool = True, at_risk: bool = True
) -> "Axes":
    """Draw each group's mean fitted survival over its Kaplan-Meier or Turnbull estimate.

    The band is the Kaplan-Meier curve's, so that it checks the fit. Failing that it is the fit's.
    """
    state = curves.state
    cohort = state.cohort
    rows = curves.fitted_rows()
    codes, names = groups_of(cohort, by)
    grid = curves.plot_times()
    observed = observed_name(cohort)
    exact = cohort.arrays.right is None
    two_phase = state.design is not None
    # The data's own curve counts all deaths, so it is no check of relative survival.
    relative = cohort.arrays.background is not None
    around_observed = exact and not relative and not two_phase
    lines = []
    shaded = []
    for code in range(len(names)):
        inside = codes == code
        members = np.flatnonzero(inside)
        if not relative:
            lines.append(DrawnCurve(code, observed, *observed_survival(cohort, inside), exact))
        if bands and around_observed:
            shaded.append(DrawnBand(code, *observed_limits(cohort, members, state.sandwich)))
        if bands and not around_observed and _has_limits(curves):
            mean, low, high = _mean_with_limits(curves, rows, members, grid)
            shaded.append(DrawnBand(code, grid, low, high, not curves.continuous))
        else:
            mean = mean_survival(curves, rows, inside, grid)
        lines.append(
            DrawnCurve(code, "Fitted", np.r_[0, grid], np.r_[1, mean], not curves.continuous)
        )
    styles = ({} if relative else {observed: OBSERVED}) | {"Fitted": FITTED}
    subject = "Fitted relative survival" if relative else "Fitted and observed survival"
    measure = "Relative survival" if relative else "Survival probability"
    interval = f"95% {curves.interval} interval" if curves.interval else "95% CI"
    band = (observed, "95% CI") if around_observed else ("Fitted", interval)
    caption = caption_of(state, subject, by, measure)._replace(band=band)
    table = numbers_at_risk(cohort, codes, names, state.sandwich, two_phase) if at_risk else None
    return draw_curves(ax, lines, names, styles, caption, shaded, table, ylim=(0, 1.02))


def _has_limits(curves: Curves) -> bool:
    """Say whether the mean fitted curve has limits. Under late entry it is no plain mean."""
    plain = curves.state.cohort.arrays.entry is None
    errors = curves.has_intervals and not curves.why_no_intervals("survival")
    return plain and errors and curves.fitted.converged


def _mean_with_limits(
    curves: Curves, rows: Rows, members: np.ndarray, grid: np.ndarray
) -> np.ndarray:
    """Give some rows' mean fitted survival and its two limits, as `standardise` does."""
    weights = curves.state.cohort.weights[members]
    everyone = np.broadcast_to(members, (len(grid), len(members)))
    mean = average(curves, rows, everyone, weights / weights.sum(), "survival", grid)
    ends = limits(mean.values, curves.errors(mean.gradients), 1.0, critical_value(LEVEL))
    return np.vstack([mean.values, np.where(mean.undetermined, np.nan, ends)])


def plot_incidence(
    state: FitState,
    causes: Mapping[str, np.ndarray],
    fitted: Callable[[np.ndarray], list[tuple[np.ndarray, np.ndarray]]],
    style: Mapping[str, Any],
    by: str | None,
    ax: "Axes | None",
    bands: bool,
    at_risk: bool,
    stepped: bool = True,
) -> "Axes":
    """Draw fitted cumulative incidences over their Aalen-Johansen estimates.

    Args:
        state: The fit.
        causes: The rows that had each cause, by the words to add to its lines' labels.
        fitted: For some rows, each cause's times and mean fitted incidence.
        style: That of the fitted lines.
        by: A column with a colour for each of its values. Without it each cause has a colour.
        ax: Where to draw.
        bands: Whether to shade the limits of the Aalen-Johansen estimates.
        at_risk: Whether to tabulate those who are still free of every cause.
        stepped: Whether the fitted lines are step functions.
    """
    cohort = state.cohort
    codes, names = groups_of(cohort, by)
    table = numbers_at_risk(cohort, codes, names, state.sandwich) if at_risk else None
    cause_names = [which.removeprefix(", ") or "cause of interest" for which in causes]
    coloured = by is None and len(causes) > 1
    key = {"Aalen-Johansen": OBSERVED, "Fitted": dict(style)}
    styles = dict(key)
    if len(causes) > 1 and not coloured:
        for which, name, dashes in zip(causes, cause_names, cycle(_DASHES), strict=False):
            styles[f"Aalen-Johansen{which}"] = {**OBSERVED, **_scaled(dashes, OBSERVED)}
            styles[f"Fitted{which}"] = {**style, **_scaled(dashes, style)}
            key[name[0].upper() + name[1:]] = styles[f"Fitted{which}"]
    lines = []
    shaded = []
    for code in range(len(names)):
        members = np.flatnonzero(codes == code)
        looks = [(k, "") if coloured else (code, which) for k, which in enumerate(causes)]
        for (group, which), event in zip(looks, causes.values(), strict=True):
            curve = incidence_among(cohort, members, event)
            times = np.r_[0, np.minimum(curve.times, cohort.follow_up)]
            lines.append(DrawnCurve(group, f"Aalen-Johansen{which}", times, np.r_[0, curve.values]))
            if bands:
                ends = observed_limits(cohort, members, state.sandwich, event)
                shaded.append(DrawnBand(group, *ends))
        for (group, which), (x, y) in zip(looks, fitted(members), strict=True):
            lines.append(DrawnCurve(group, f"Fitted{which}", x, y, stepped))
    subject = "Fitted and observed cumulative incidence"
    caption = caption_of(state, subject, by, "Cumulative incidence")
    caption = caption._replace(band=("Aalen-Johansen", "95% CI"))
    names = cause_names if coloured else names
    return draw_curves(ax, lines, names, styles, caption, shaded, table, key, ylim=(0, None))


def plot_one_incidence(
    curves: Curves,
    times: np.ndarray,
    style: Mapping[str, Any],
    by: str | None,
    ax: "Axes | None",
    bands: bool,
    at_risk: bool,
) -> "Axes":
    """Draw one cause's mean fitted incidence at some times, over its Aalen-Johansen estimate."""

    def fitted(members: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        return [(times, mean_incidence(curves, members, times))]

    causes = {"": curves.state.cohort.arrays.event}
    return plot_incidence(curves.state, causes, fitted, style, by, ax, bands, at_risk)


def _scaled(dashes: Mapping[str, Any], style: Mapping[str, Any]) -> dict[str, Any]:
    """Give dashes one length whatever the line's width, by which matplotlib multiplies them."""
    return {name: [2 * x / style["linewidth"] for x in pattern] for name, pattern in dashes.items()}
