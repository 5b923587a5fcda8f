"""The Kaplan-Meier estimate as a table, or Turnbull's for interval-censored times."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcure.data.cohort import Cohort
from jaxcure.data.formula import parse_formula
from jaxcure.data.table import Table
from jaxcure.data.ties import snap
from jaxcure.results import nonparametric
from jaxcure.results.grouped import groups, read_groups
from jaxcure.results.prediction.averages import limits
from jaxcure.results.prediction.predict import given_grid
from jaxcure.results.risk_sets import warn_of_small_risk_sets
from jaxcure.results.tables import critical_value

_EXACT_COLUMNS = (
    *("time", "at_risk", "events", "censored"),
    *("estimate", "std_error", "conf_low", "conf_high"),
)
_INTERVAL_COLUMNS = ("after", "time", "probability", "estimate")
_NO_MASS = 1e-10  # what the iteration leaves on an interval that the maximum gives none


def kaplan_meier(
    formula: str,
    data: Table,
    *,
    times: ArrayLike | None = None,
    weights: str | ArrayLike | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Estimate survival with no model: by Kaplan and Meier (1958), or Turnbull (1976).

    Args:
        formula: `"Surv(time, event) ~ 1"`, or with columns whose values make groups. The response
            may also be `Surv(entry, time, event)` or `Interval(left, right)`.
        data: The table. Incomplete rows are dropped.
        times: Where to read the curves. The default is wherever the data have a time. The estimate
            is NaN where the data do not determine it, as after the follow-up.
        weights: Frequencies, as a column name or one for each row.
        level: The confidence level.

    Returns:
        For each group and `time`: the number `at_risk`; the `events` and `censored` since the row
        before; and the `estimate` with Greenwood's `std_error`, `conf_low` and `conf_high`.
        Turnbull's estimate has no standard error. Its rows are the intervals `(after, time]` in
        which it falls, with their `probability` and the `estimate` at their end.

    Raises:
        DataError: A term is not a plain column, or has the name of a column of the result.

    Warns:
        ConvergenceWarning: Under late entry, an event among very few at risk decides a curve.

    Example:
        >>> table = jc.kaplan_meier("Surv(time, event) ~ unfavourable_central", data, times=[730])
        >>> table["estimate"].round(1).tolist()
        [0.9, 0.6]
    """
    z = critical_value(level)
    grid = given_grid("survival", times, None)
    grid = None if grid is None else np.unique(grid)
    response = parse_formula(formula)[0]
    exact = response.right is None
    columns = _EXACT_COLUMNS if exact else _INTERVAL_COLUMNS
    cohort = read_groups(formula, data, response, weights, columns)
    warn_of_small_risk_sets(cohort)
    tables = []
    for group, rows in groups(cohort):
        found = _product_limit(cohort, rows, grid, z) if exact else _turnbull(cohort, rows, grid)
        tables.append(pd.DataFrame(group | found))
    table = pd.concat(tables, ignore_index=True)
    if exact and not (cohort.weights % 1).any():
        return table.astype(dict.fromkeys(("at_risk", "events", "censored"), int))
    return table


def _product_limit(
    cohort: Cohort, rows: np.ndarray, grid: np.ndarray | None, z: float
) -> dict[str, np.ndarray]:
    arrays = cohort.arrays
    time = arrays.time[rows]
    event = arrays.event[rows]
    weights = cohort.weights[rows]
    entry = None if arrays.entry is None else arrays.entry[rows]
    distinct, events, at_risk = nonparametric.risk_table(time, event, weights, entry)
    survival = nonparametric.kaplan_meier(time, event, weights, entry)[1]
    errors = survival * np.sqrt(nonparametric.greenwood(events, at_risk))
    grid = distinct if grid is None else grid
    snapped = snap(grid, distinct)
    passed = np.searchsorted(distinct, snapped, side="right")
    unknown = (snapped > distinct[-1]) & (survival[-1] > 0)
    survival = np.where(unknown, np.nan, np.r_[1, survival][passed])
    errors = np.where(unknown, np.nan, np.r_[0, errors][passed])
    at_risk = _from_each_on(time, weights, snapped)
    if entry is not None:
        at_risk -= _from_each_on(entry, weights, snapped)
    row_of_table = np.searchsorted(snapped, time)
    events, censored = (
        np.bincount(row_of_table, weights * x, len(grid) + 1)[:-1] for x in (event, ~event)
    )
    figures = (grid, at_risk, events, censored, survival, errors, *limits(survival, errors, 1.0, z))
    return dict(zip(_EXACT_COLUMNS, figures, strict=True))


def _from_each_on(values: np.ndarray, weights: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Give the weight of the values that are at or after each of some ascending times."""
    passed = np.bincount(np.searchsorted(times, values, side="right"), weights, len(times) + 1)
    return np.cumsum(passed[:0:-1])[::-1]


def _turnbull(cohort: Cohort, rows: np.ndarray, grid: np.ndarray | None) -> dict[str, np.ndarray]:
    arrays = cohort.arrays
    entry = None if arrays.entry is None else arrays.entry[rows]
    outcomes = arrays.time[rows], cohort.end[rows], cohort.weights[rows], entry
    corners, heights = nonparametric.turnbull(*outcomes)
    if len(corners) % 2:  # the last interval has no end
        corners = np.r_[corners, np.inf]
        heights = np.r_[heights, 0]
    falls = heights[::2] - heights[1::2]
    after, ends, falls, survival = (
        x[falls > _NO_MASS] for x in (corners[::2], corners[1::2], falls, heights[1::2])
    )
    if grid is None:
        figures = (x[ends < np.inf] for x in (after, ends, falls, survival))
        return dict(zip(_INTERVAL_COLUMNS, figures, strict=True))
    snapped = snap(grid, np.unique(corners[corners < np.inf]))
    passed = np.searchsorted(ends[ends < np.inf], snapped, side="right")
    inside = np.r_[after, np.inf][passed] < snapped
    return {"time": grid, "estimate": np.where(inside, np.nan, np.r_[1, survival][passed])}
