"""What a plot shows of the data beside their own curve: its limits, and the numbers at risk."""

from functools import partial

import numpy as np

from jaxcure.data.cohort import Cohort
from jaxcure.data.ties import snap
from jaxcure.plots.margins import AtRisk
from jaxcure.results.incidence import Incidence
from jaxcure.results.nonparametric import greenwood
from jaxcure.results.prediction.averages import limits
from jaxcure.results.tables import critical_value

LEVEL = 0.95
_HEIGHTS = 1000  # at which a band steps. More would not show, and would swell a PDF.


def numbers_at_risk(
    cohort: Cohort,
    codes: np.ndarray,
    names: list[str],
    sampling_weights: bool,
    two_phase: bool = False,
) -> AtRisk | None:
    """Count each group's subjects at risk. Frequencies count, and sampling weights do not.

    There is no table for interval-censored times, which do not say who is at risk when.
    """
    arrays = cohort.arrays
    if arrays.right is not None:
        return None
    weights = cohort.weights
    heading = "Number at risk"
    if two_phase or (sampling_weights and np.any(weights != 1)):
        weights = np.ones(len(weights))
        heading += ", in phase two" if two_phase else ", unweighted"
    entry = np.zeros(len(weights)) if arrays.entry is None else arrays.entry
    groups = (codes == code for code in range(len(names)))
    counts = [partial(_at_risk, entry[x], arrays.time[x], weights[x]) for x in groups]
    return AtRisk(heading, names, counts)


def _at_risk(
    entry: np.ndarray, time: np.ndarray, weights: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """Sum the weights where `entry < t <= time`. At zero, count those who are there from it."""
    times = snap(times, np.unique(np.r_[entry, time]))
    return np.array([weights[((entry < t) | (entry == 0)) & (t <= time)].sum() for t in times])


def observed_limits(
    cohort: Cohort, members: np.ndarray, sampling_weights: bool, cause: np.ndarray | None = None
) -> np.ndarray:
    """Give times and pointwise limits for some rows' Kaplan-Meier curve, as three rows.

    With `cause`, which marks its events in all the rows, they are for the Aalen-Johansen curve.
    They are those of `kaplan_meier` and `aalen_johansen`, except that sampling weights and clusters
    need the infinitesimal jackknife. One cluster alone gives NaN.
    """
    arrays = cohort.arrays
    weights = cohort.weights[members]
    event = (cohort.failed if cause is None else cause)[members]
    entry = None if arrays.entry is None else arrays.entry[members]
    squared = weights**2 if sampling_weights else weights
    curve = Incidence.of(
        arrays.time[members], event, cohort.failed[members], weights, entry, squared
    )
    heights = np.ceil(curve.values * (_HEIGHTS / max(curve.values[-1], 1e-300)))
    shown = np.union1d(np.flatnonzero(np.diff(heights, prepend=0)), len(heights) - 1)
    values = curve.values[shown] if cause is not None else 1 - curve.values[shown]
    together = (arrays.cluster, arrays.group, arrays.subject if sampling_weights else None)
    units = next((np.asarray(x)[members] for x in together if x is not None), None)
    if units is not None:
        sums = (np.bincount(units, weights * curve.influence(k)) for k in shown)
        variances = np.array([x @ x if np.ptp(units) else np.nan for x in sums])
    elif sampling_weights or cause is not None:
        variances = curve.variances[shown]
    else:
        variances = values**2 * greenwood(curve.events, curve.at_risk)[shown]
    ends = limits(values, np.sqrt(variances), 1.0, critical_value(LEVEL))
    times = np.minimum(curve.times[shown], cohort.follow_up)
    return np.vstack([times, np.where(np.isnan(variances), np.nan, ends)])
