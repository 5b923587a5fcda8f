"""Refuse data that a hazard model's baseline, strata or subjects cannot take."""

import warnings

import jax
import numpy as np

from jaxcure.data.cohort import Cohort
from jaxcure.data.layout import Layout
from jaxcure.data.messages import listing, refuse_rows
from jaxcure.errors import DataError
from jaxcure.kernels.baselines.royston_parmar import LogSpline
from jaxcure.kernels.baselines.spline import MonotoneSpline
from jaxcure.models.hazard.smooth.spec import SmoothSpec
from jaxcure.models.hazard.smooth.time_scale import SHORT_INTERVALS
from jaxcure.models.hazard.spec import HazardSpec
from jaxcure.models.hazard.structures import Mixture

MOST_BASELINE_PARAMETERS = 300


def check_smooth(spec: SmoothSpec, layout: Layout, cohort: Cohort) -> None:
    """Refuse data on which a smooth baseline cannot be placed."""
    baseline = spec.baseline
    arrays = cohort.arrays
    index = cohort.rows.index
    last = cohort.last_events
    if arrays.strata * baseline.size > MOST_BASELINE_PARAMETERS:
        raise DataError(
            f"{arrays.strata:,} strata give a smooth baseline over {MOST_BASELINE_PARAMETERS} "
            "parameters. Merge strata, or use the step baseline, which takes any number."
        )
    if empty := [name for name, x in zip(cohort.strata.names, last, strict=True) if x <= 0]:
        where = f" in the stratum {listing(empty)}" if layout.strata else ""
        raise DataError(f"A smooth baseline needs events after time 0, and there are none{where}.")
    if arrays.subject is not None:
        _check_subjects(spec, cohort, spec.fixed_parts)
    if not baseline.starts_finite:
        refuse_rows(
            arrays.event & (cohort.end == 0),
            index,
            f"The time {layout.response.time!r} of an event is 0",
            "This family has no density there. Give a small positive time or an Interval, or use "
            "a Spline.",
        )
    if isinstance(baseline, LogSpline):
        check_log_knots(baseline, cohort)
    if not isinstance(baseline, MonotoneSpline):
        return
    if spec.accelerate:
        warnings.warn(SHORT_INTERVALS, stacklevel=1)
    if spec.accelerate and baseline.degree < 2:
        remedy = "With time_scale that needs a Spline of degree=2 or more."
        refuse_rows(arrays.event & (cohort.end == arrays.time), index, "The time is exact", remedy)
    ends = spec.sums_to_one and arrays.background is None
    if baseline.boundary is not None and ends and last.max() > baseline.boundary:
        raise DataError(
            f"A promotion-time baseline ends at the spline's boundary, {baseline.boundary:g}, but "
            f"the last event is at {last.max():g}. Choose a boundary no earlier than that."
        )
    knots = np.asarray(() if baseline.knots is None else baseline.knots)
    if baseline.boundary is None and np.any(knots >= last.min()):
        raise DataError(
            f"The knot at {knots[-1]:g} is not before the last event, at {last.min():g}"
            f"{' in one stratum' * bool(layout.strata)}. Remove it, or give a later boundary."
        )


def check_log_knots(baseline: LogSpline, cohort: Cohort) -> None:
    """Refuse Royston-Parmar knots that the events cannot support."""
    event = cohort.arrays.event
    ends = np.r_[cohort.arrays.time[event], cohort.end[event]]
    strata = np.tile(cohort.stratum[event], 2)
    groups = [(baseline.spline, ends[strata == k]) for k in range(cohort.arrays.strata)]
    where = " in one stratum" * (len(groups) > 1)
    for spline, times in [*groups, *((spline, ends) for spline in baseline.varying)]:
        times = np.unique(times[times > 0])
        if len(times) < spline.size - (cohort.arrays.right is None and not spline.level):
            raise DataError(
                f"RoystonParmar with {spline.count} knots needs more than the {len(times)} "
                f"distinct event times{where}. Use fewer knots."
            )
        knots = np.asarray(() if spline.knots is None else spline.knots)
        outside = knots[(knots <= times[0]) | (knots >= spline.margin * times[-1])]
        if spline.boundary is None and len(outside):
            raise DataError(
                f"The knot at {outside[0]:g} is not between the first and the last event{where}, "
                f"at {times[0]:g} and {times[-1]:g}. Give knots as times and not as their "
                "logarithms, or give a wider boundary."
            )
    spline = baseline.spline
    if spline.level and spline.boundary is not None and cohort.arrays.background is None:
        refuse_rows(
            event & (cohort.arrays.time >= (high := np.asarray(spline.boundary)[1])),
            cohort.rows.index,
            f"A promotion-time baseline ends at its last knot, {high:g}, and an event is later",
            "Choose a boundary after the last event.",
        )


def check_steps(spec: HazardSpec, cohort: Cohort) -> None:
    """Refuse a cure model's stratum without events, and counting-process rows that disagree."""
    if spec.has_cure and np.isinf(last := cohort.last_events).any():
        raise DataError(
            f"The stratum {listing(np.array(cohort.strata.names)[np.isinf(last)])} has no events, "
            "so nothing there tells the cured from the others. Merge it with another."
        )
    if cohort.arrays.subject is not None:
        _check_subjects(spec, cohort, {})


def _check_subjects(spec: HazardSpec, cohort: Cohort, fixed: dict[str, str]) -> None:
    """Refuse a subject's rows if they overlap, or differ in what cannot change over time."""
    arrays = cohort.arrays
    name = cohort.grouping.id
    order = np.lexsort((arrays.time, arrays.entry, arrays.subject))  # type: ignore[arg-type]
    arrays = jax.tree.map(lambda x: x[order], arrays)
    index = cohort.rows.index[order]
    same = arrays.subject[1:] == arrays.subject[:-1]

    def refuse(broken: np.ndarray, problem: str, remedy: str) -> None:
        pairs = same & broken
        both = np.r_[pairs, False] | np.r_[False, pairs]
        refuse_rows(both, index, f"{problem} for one value of {name!r}", remedy)

    overlap = arrays.entry[1:] < arrays.time[:-1]
    refuse(overlap, "The times overlap", "Each row must start at or after the last one's stop.")
    if spec.has_cure:
        remedy = "A cure model takes one event for each subject: drop the later rows."
        refuse(arrays.event[:-1], "Follow-up goes on after an event", remedy)
    if arrays.right is not None:
        within = (arrays.event & (arrays.right > arrays.time))[:-1]
        remedy = "The interval might hide further events: drop the later rows."
        refuse(within, "Follow-up goes on after an event in an interval", remedy)
    constant = {
        "The weight": cohort.weights[order],
        "The stratum": arrays.stratum,
        "The cluster": arrays.cluster,
    }
    for subject, values in constant.items():
        if values is not None:
            refuse(np.diff(values) != 0, f"{subject} changes", "It belongs to the whole subject.")
    if isinstance(spec.structure, Mixture):
        remedy = "Cure is settled at the start: give incidence= the terms that do not change."
        fixed = {"incidence": remedy, **fixed}
    for part, remedy in fixed.items():
        names = [f"term {term!r}" for term in cohort.encoders[part].names] + ["offset"]
        columns = [*arrays.design[part].T, arrays.offset[part]]
        for term, values in zip(names, columns, strict=True):
            changes = np.abs(np.diff(values)) > 1e-13 * np.ptp(values)
            refuse(changes, f"The {part} {term} changes", remedy)
