"""One prediction for each row, and each time or probability."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcure.data.messages import listing, refuse_rows
from jaxcure.data.ties import snap
from jaxcure.errors import DataError
from jaxcure.results.prediction.averages import Averages, add_cells
from jaxcure.results.prediction.bands import band_grid, central_times, simultaneous_value
from jaxcure.results.prediction.blocks import BLOCK, blocks
from jaxcure.results.prediction.caveats import Predicted, caveat, without_uncertainty
from jaxcure.results.prediction.curves import Curves
from jaxcure.results.prediction.estimands import (
    MEAN_TIMES,
    Estimand,
    checked_given,
    condition_of,
    confidence_limits,
    is_sum,
)
from jaxcure.results.prediction.expected import LIFE_TABLE_KINDS
from jaxcure.results.prediction.kept_times import require_kept
from jaxcure.results.prediction.quantiles import quantiles, undetermined_quantiles
from jaxcure.results.prediction.time_curves import TimeCurves
from jaxcure.results.tables import critical_value

_MOST_DEFAULT_CELLS = 20_000_000


class Query(NamedTuple):
    """The options that `predict` and `standardise` share, which `Fit.predict` documents."""

    kind: str
    times: ArrayLike | None
    level: float
    given: float | None = None
    band: bool = False

    def checked(self, timeless: bool) -> "Query":
        """Refuse a `given` that is no time, and a band for what is no curve."""
        if not isinstance(self.band, bool | np.bool_):
            raise ValueError(f"band must be True or False; got {self.band!r}.")
        if self.band and (timeless or self.kind.endswith("quantile")):
            raise ValueError(f"A band holds a curve over time, and kind={self.kind!r} is none.")
        return self._replace(given=checked_given(self.given))


class _Points(NamedTuple):
    """Every row at every time or probability, and what is to be estimated there."""

    query: Query
    estimand: Estimand
    labels: pd.Index  # of the rows
    grid: np.ndarray  # as it was asked for
    snapped: np.ndarray  # the same, at any jump that a time nearly equals
    timeless: bool

    @classmethod
    def of(
        cls, curves: Curves, new: pd.DataFrame | None, query: Query, probabilities: ArrayLike | None
    ) -> "_Points":
        """Check a request, and read its rows."""
        timeless = curves.offered(query.kind) in curves.timeless
        query = query.checked(timeless)
        labels = (curves.state.cohort.rows if new is None else new).index.to_flat_index()
        grid = time_grid(curves, query, len(labels), probabilities)
        rows = curves.rows(new, query.kind)
        estimand = Estimand(curves, rows, query.kind, snapped_given(curves, query))
        return cls(query, estimand, labels, grid, snap(grid, curves.jump_times()), timeless)

    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Give each point's row and time."""
        rows = len(self.labels)
        return np.arange(rows).repeat(len(self.grid)), np.tile(self.snapped, rows)

    def predicted(self, values: np.ndarray, undetermined: np.ndarray) -> Predicted:
        """Tabulate the estimates and their limits, with any caveat about them."""
        kind = self.query.kind
        by_row = undetermined.reshape(len(self.labels), len(self.grid))
        remark = caveat(by_row, lambda k: f"row {self.labels[k]}")
        times = np.array([np.inf]) if "quantile" in kind else self.grid
        table = tabulate(self.labels, kind, self.grid, values, self.timeless)
        return Predicted(table, with_improper(remark, [self.estimand], times))


def predict(
    curves: Curves, new: pd.DataFrame | None, query: Query, probabilities: ArrayLike | None
) -> Predicted:
    """Do the work of `Fit.predict`, which documents the arguments."""
    points = _Points.of(curves, new, query, probabilities)
    kind, _, level, given, band = points.query
    estimand = points.estimand
    rows = estimand.rows
    grid = points.grid
    row, time = points.pairs()
    z: Any = critical_value(level)
    if band and len(grid):
        z = _band_values(estimand, band_grid(curves, points.snapped), level)[row]
    most: float | np.ndarray = np.inf
    if kind.endswith("quantile"):
        assert isinstance(curves, TimeCurves)
        curve = kind.replace("quantile", "survival")
        values = quantiles(curves, rows, partial(_survival_band, estimand, curve, z), grid)
        undetermined = undetermined_quantiles(curves, rows, row, curve, values)
    elif is_sum(kind, given):
        found = estimand.estimates(row[:, None], time)
        values = np.vstack([found.values, confidence_limits(found, kind, z)])
        undetermined = found.undetermined
        most = found.most
    else:
        values = curves.band(rows, row, time, kind, z)
        undetermined = curves.undetermined(rows, row, time, kind)
        most = np.inf if "hazard" in kind else 1

    values[1] = np.where(undetermined, 0.0, values[1])
    values[2] = np.where(undetermined, most, values[2])
    table, remark = points.predicted(values, undetermined)
    return Predicted(without_uncertainty(table) if curves.why_no_intervals(kind) else table, remark)


def predict_with_errors(curves: Curves, new: pd.DataFrame | None, query: Query) -> Predicted:
    """Predict as `predict` does, but no quantile, and with a `std_error` in place of limits."""
    points = _Points.of(curves, new, query, None)
    row, time = points.pairs()
    found = points.estimand.estimates(row[:, None], time)
    table, remark = points.predicted(np.tile(found.values, (3, 1)), found.undetermined)
    errors = np.where(found.undetermined, np.inf, found.errors)
    return Predicted(table.drop(columns=["conf_low", "conf_high"]).assign(std_error=errors), remark)


def with_improper(remark: str, estimands: list[Estimand], times: np.ndarray) -> str:
    """Add to a caveat that survival rises before one of these times, if it does."""
    found = (x.curves.improper(x.rows, times.max(initial=0.0)) for x in estimands)
    if not (words := next(filter(None, found), "")):
        return remark
    if estimands[0].curves.has_faults:
        return f"{remark} {words}".strip()
    return words + " Such a hazard is given as 0, with no interval." * bool(remark)


def snapped_given(curves: Curves, query: Query) -> float | None:
    """Check that the kind can be conditional, and take `given` for a jump that it nearly equals."""
    if query.given is None:
        return None
    condition_of(query.kind, curves.kinds)
    require_kept(curves, np.array([query.given]))
    return float(snap(np.array([query.given]), curves.jump_times())[0])


def _survival_band(
    estimand: Estimand, kind: str, z: float, row: np.ndarray, time: np.ndarray
) -> np.ndarray:
    """Evaluate the curve whose quantiles are sought, with its limits, as three rows."""
    if estimand.given is None:
        return estimand.curves.band(estimand.rows, row, time, kind, z)
    found = replace(estimand, kind=kind).estimates(row[:, None], time)
    return np.vstack([found.values, confidence_limits(found, kind, z)])


def _band_values(estimand: Estimand, grid: np.ndarray, level: float) -> np.ndarray:
    """Find each row's critical value for a band over the times of `grid`."""
    curves = estimand.curves
    values = np.empty(len(estimand.rows.stratum))
    for position in range(len(values)):
        row = np.full(len(grid), position)
        if is_sum(estimand.kind, estimand.given):
            found = estimand.at(row[:, None], grid)[0]
        else:
            found = Averages.zeros(len(grid), curves.size)
            for some in blocks(len(grid), curves.block(estimand.kind)):
                cells = row[some], grid[some], np.ones(len(some))
                add_cells(found, some, curves, estimand.rows, *cells, estimand.kind, natural=False)
        values[position] = simultaneous_value(curves, found.gradients, level)
    return values


def tabulate(
    index: pd.Index, kind: str, grid: np.ndarray, values: np.ndarray, timeless: bool
) -> pd.DataFrame:
    """Make the table of `Fit.predict`, and refuse a prediction that overflowed.

    `values` has the estimates and their limits, by row and then by the grid.
    """
    axis = "probability" if kind.endswith("quantile") else "time"
    overflowed = np.isnan(values).any(axis=0).reshape(len(index), len(grid)).any(axis=1)
    refuse_rows(overflowed, index, "The prediction overflows", "Look for an extreme covariate.")
    labels = {"row": index.repeat(len(grid))}
    if not timeless:
        labels[axis] = pd.Index(np.tile(grid, len(index)))
    return pd.DataFrame(labels).assign(estimate=values[0], conf_low=values[1], conf_high=values[2])


def time_grid(
    curves: Curves, query: Query, rows: int, probabilities: ArrayLike | None = None
) -> np.ndarray:
    """Give the times or probabilities to predict at: those given, or else the curve's default."""
    kind = query.kind
    if (grid := given_grid(kind, query.times, probabilities, kind in curves.timeless)) is not None:
        if query.times is not None:
            require_kept(curves, grid)
        return grid
    grid = default_grid(curves.default_times(), query, curves.fitted.event_times)
    if rows * len(grid) * (BLOCK // curves.block(kind)) > _MOST_DEFAULT_CELLS:
        raise ValueError(
            f"{rows:,} rows at all {len(grid):,} event times is too large a table. "
            "Pass the times, or fewer rows."
        )
    return grid


def default_grid(times: np.ndarray, query: Query, event_times: np.ndarray) -> np.ndarray:
    """Keep those of a curve's usual times that suit a band, and that follow the `given` time."""
    times = central_times(times, event_times) if query.band else times
    if query.given is not None and not len(times := times[times > query.given]):
        raise ValueError(f"given={query.given:g} is after the usual times. Pass the times.")
    return times


def given_grid(
    kind: str, times: ArrayLike | None, probabilities: ArrayLike | None, timeless: bool = False
) -> np.ndarray | None:
    """Check the times or probabilities that were given. A result of `None` asks for the default."""
    if kind.endswith("quantile"):
        return _probabilities(probabilities, times)
    if probabilities is not None:
        raise ValueError(f"kind={kind!r} takes no probabilities; kind='quantile' does.")
    if timeless:
        if times is not None:
            hint = "; kind='cure_given_survival' does" if kind == "cure" else ""
            raise ValueError(f"kind={kind!r} takes no times{hint}.")
        return np.zeros(1)
    if times is None:
        if kind == "restricted_mean":
            raise ValueError("kind='restricted_mean' needs the times at which to restrict it.")
        return np.array([np.inf]) if kind in MEAN_TIMES else None
    try:
        if np.asarray(times).dtype.kind in "mM":
            raise TypeError("they are dates or durations")
        grid = np.asarray(times, dtype=float).ravel()
    except (TypeError, ValueError) as error:
        raise DataError(f"times must be numbers in the units of the fit ({error}).") from error
    if not np.all(grid >= 0):
        raise DataError(f"times must be zero or more; found {listing(grid[~(grid >= 0)])}.")
    if "survival" not in kind and kind not in LIFE_TABLE_KINDS and np.isinf(grid).any():
        raise DataError(f"kind={kind!r} needs finite times.")
    return grid


def _probabilities(probabilities: ArrayLike | None, times: ArrayLike | None) -> np.ndarray:
    if times is not None:
        raise ValueError("A quantile takes probabilities, and no times.")
    grid = np.ravel(0.5 if probabilities is None else probabilities)
    if grid.dtype.kind not in "fiu" or not np.all((grid > 0) & (grid < 1)):
        raise DataError(f"probabilities must lie between 0 and 1; got {listing(grid)}.")
    return grid.astype(float)
