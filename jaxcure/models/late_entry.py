"""Notice an event among so few at risk that it decides the curve of all who enter later.

Under late entry the estimate is a product over the risk sets, so one event among `n` at risk takes
about `1 / n` off survival at every later time. At the end of a study that touches only the tail.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxcure.data.cohort import Cohort
from jaxcure.data.messages import listing
from jaxcure.kernels.loop import Status
from jaxcure.replicates.starts import best_of_starts
from jaxcure.results.prediction.choose import curves_of
from jaxcure.results.prediction.fitted import Fitted
from jaxcure.results.record import Record

# A risk set is small if it has at most so many subjects, of whom this share have the event.
_FEW_AT_RISK = 10
_HEAVY_SHARE = 0.2
# It matters if a later one is this many times as large, and has more than a few subjects.
_GROWTH = 5
# Of a smooth fit's survival, when those events are left out.
_LARGE_CHANGE = 0.1
_ROUNDING = 1e-9
_MOST_ROWS = 1000


class RiskSet(NamedTuple):
    """One at an event time. Sampling weights give effective numbers of subjects."""

    stratum: int
    time: float
    events: float
    at_risk: float
    most_later: float


def small_risk_sets(record: Record) -> str:
    """A warning in words; an empty string if there is no cause for one."""
    # Without phases a design's measured rows are no sample, and the whole cohort is at risk.
    cohort = record.resampled if record.phases is None else record.cohort
    found = find_small_risk_sets(cohort, record.sandwich)
    if not found or not (record.form.has_steps or _sway_smooth_fit(record, found)):
        return ""
    places = [_describe(risk_set, cohort) for risk_set in found]
    return (
        f"Late entry leaves very few at risk when an event occurs: {listing(places)}. Such an "
        "event lowers survival at all later times, and any cure fraction, far more than the "
        "others do. Start from a later time by which more have entered: raise the earlier entries "
        "to it, and drop the rows that end by then. The results are then given survival to it."
    )


def find_small_risk_sets(cohort: Cohort, sampling_weights: bool) -> list[RiskSet]:
    """Those in which the events take a large share, and which far larger ones follow."""
    arrays = cohort.arrays
    if arrays.entry is None:
        return []
    order = np.argsort(cohort.stratum, kind="stable")
    strata = np.split(order, np.flatnonzero(np.diff(cohort.stratum[order])) + 1)
    found = []
    for rows in strata:
        event, end, weights = arrays.event[rows], cohort.end[rows], cohort.weights[rows]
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
    """At each time, the sum over the rows with `entry < time <= end`."""
    entering, leaving = (
        np.bincount(np.searchsorted(times, x, side="right"), values, len(times) + 1)
        for x in (entry, end)
    )
    return np.cumsum(entering - leaving)[:-1]


def _describe(found: RiskSet, cohort: Cohort) -> str:
    where = f" where {cohort.strata.names[found.stratum]}" if cohort.strata.columns else ""
    return (
        f"{found.events:.3g} of {found.at_risk:.3g} at risk at time {found.time:g}{where} "
        f"(against {found.most_later:,.0f} later)"
    )


def _sway_smooth_fit(record: Record, found: list[RiskSet]) -> bool:
    """Whether the fit changes much without those events. A stiff baseline may not feel them."""
    if record.status != Status.CONVERGED:
        return True
    sample = record.sample
    stratum = 0 if sample.stratum is None else np.asarray(sample.stratum)
    culprits = np.any([(sample.end == x.time) & (stratum == x.stratum) for x in found], axis=0)
    weights: Any = np.where(culprits & sample.event, 0.0, record.weights)
    problem = replace(record.problem, weights=weights)
    solution = best_of_starts(problem, record.sandwich, None)
    if solution.verdict.status != Status.CONVERGED:
        return True
    without = replace(record, problem=problem, solution=solution)
    return any(
        abs(ours - theirs) > _LARGE_CHANGE * theirs
        for ours, theirs in zip(*(_survival(x, found) for x in (record, without)), strict=True)
    )


def _survival(record: Record, found: list[RiskSet]) -> list[float]:
    """The mean of the fitted curves at the median event time, in each stratum concerned."""
    cohort = record.cohort
    curves = curves_of(Fitted.of(record), lambda: record)
    rows, means = curves.rows(None, "survival"), []
    for stratum in sorted({x.stratum for x in found}):
        members = np.flatnonzero(cohort.stratum == stratum)
        time = np.median(cohort.end[members][cohort.arrays.event[members]])
        members = members[:: -(-len(members) // _MOST_ROWS)]
        values = curves.values(rows, members, np.full(len(members), time), "survival")
        means.append(float(np.average(values, weights=cohort.weights[members])))
    return means
