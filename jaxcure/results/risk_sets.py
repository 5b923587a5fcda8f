"""Find an event among so few at risk that it decides the curve of all who enter later.

Under late entry the estimate is a product over the risk sets, so one event among `n` at risk takes
about `1 / n` off survival at every later time. At the end of a study that touches only the tail.
"""

import warnings
from typing import NamedTuple

import numpy as np

from jaxcure.data.cohort import Cohort
from jaxcure.data.groups import rows_by_group
from jaxcure.data.messages import listing
from jaxcure.errors import ConvergenceWarning

# A risk set is small if it has at most so many subjects, of whom this share have the event.
_FEW_AT_RISK = 10
_HEAVY_SHARE = 0.2
# It matters if a later one is this many times as large, and has more than a few subjects.
_GROWTH = 5
_ROUNDING = 1e-9
LATER_START = (
    "Start from a later time by which more have entered: raise the earlier entries to it, and "
    "drop the rows that end by then."
)


class RiskSet(NamedTuple):
    """The risk set at one event time. Sampling weights give effective numbers of subjects."""

    stratum: int
    time: float
    events: float
    at_risk: float
    most_later: float


def find_small_risk_sets(cohort: Cohort, sampling_weights: bool) -> list[RiskSet]:
    """Find the small risk sets that lose a large share to events, before far larger ones."""
    arrays = cohort.arrays
    if arrays.entry is None:
        return []
    found = []
    for rows in rows_by_group(cohort.stratum):
        event = arrays.event[rows]
        end = cohort.end[rows]
        weights = cohort.weights[rows]
        if not event.any() or (weights.sum() <= _FEW_AT_RISK and not sampling_weights):
            continue
        times, position = np.unique(end, return_inverse=True)
        events = np.bincount(position, weights * event)
        total = _at_risk(times, arrays.entry[rows], end, weights)
        subjects = total
        if sampling_weights:  # Kish's effective number
            squares = _at_risk(times, arrays.entry[rows], end, weights**2)
            subjects = total**2 / np.maximum(squares, np.min(weights) ** 2)
        share = events / np.maximum(total, np.min(weights))
        later = np.r_[np.maximum.accumulate(subjects[:0:-1])[::-1], 0.0] * (1 + _ROUNDING)
        few = subjects * (1 - _ROUNDING) <= _FEW_AT_RISK
        heavy = few & (share * (1 + _ROUNDING) >= _HEAVY_SHARE) & (later >= _GROWTH * subjects)
        emptied = share > 1 - _ROUNDING
        stratum = int(cohort.stratum[rows[0]])
        found += [
            RiskSet(stratum, times[k], share[k] * subjects[k], subjects[k], later[k])
            for k in np.flatnonzero((heavy | emptied) & (later >= _FEW_AT_RISK))
        ]
    return found


def _at_risk(
    times: np.ndarray, entry: np.ndarray, end: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Sum the values at each time, over the rows with `entry < time <= end`."""
    entering, leaving = (
        np.bincount(np.searchsorted(times, x, side="right"), values, len(times) + 1)
        for x in (entry, end)
    )
    return np.cumsum(entering - leaving)[:-1]


def risk_set_warning(found: list[RiskSet], cohort: Cohort) -> str:
    """Word the warning of small risk sets, with their times and the remedy."""
    places = [_describe(risk_set, cohort) for risk_set in found]
    return (
        f"Late entry leaves very few at risk when an event occurs: {listing(places)}. Such an "
        "event lowers survival at all later times, and any cure fraction, far more than the "
        f"others do. {LATER_START} The results are then given survival to it."
    )


def warn_of_small_risk_sets(cohort: Cohort, stacklevel: int = 3) -> None:
    """Warn the caller of an estimate that assumes no model, whose weights are frequencies."""
    if small := find_small_risk_sets(cohort, sampling_weights=False):
        warnings.warn(risk_set_warning(small, cohort), ConvergenceWarning, stacklevel=stacklevel)


def unseen_start(cohort: Cohort) -> str:
    """Say until when nobody was observed, as in `time 4 where site=2`; or `""` for time 0.

    Each stratum has its own baseline, so the one that starts last is named.
    """
    first = cohort.first_entries()
    latest = int(first.argmax())
    where = f" where {cohort.strata.names[latest]}" * bool(np.ptp(first))
    return f"time {first[latest]:g}{where}" * bool(first[latest])


def _describe(found: RiskSet, cohort: Cohort) -> str:
    where = f" where {cohort.strata.names[found.stratum]}" if cohort.strata.columns else ""
    return (
        f"{found.events:.3g} of {found.at_risk:.3g} at risk at time {found.time:g}{where} "
        f"(against {found.most_later:,.0f} later)"
    )
