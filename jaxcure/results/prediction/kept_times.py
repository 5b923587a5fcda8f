"""The round times at which a coarsened file keeps its curves."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxcure.data.cohort import Cohort
from jaxcure.data.small_groups import (
    FEWER_GROUPS,
    count_units,
    refuse_coarsening,
    strata_of,
    term_groups,
    unit_codes,
    unit_words,
)
from jaxcure.data.ties import snap
from jaxcure.errors import DataError
from jaxcure.results.nonparametric import risk_table
from jaxcure.results.prediction.curves import Curves
from jaxcure.results.prediction.time_curves import TimeCurves

_MOST_CELLS = 100  # of the finest lattice
_MOST_SLOTS = 2000  # in all the strata, since a file keeps the covariance of each pair


class Exits(NamedTuple):
    """Some subjects' exits from the risk sets, of which every step must have enough."""

    words: str
    time: np.ndarray
    unit: np.ndarray

    def between(self, start: float, end: float) -> int:
        """Count the subjects who leave after `start`, and no later than `end`."""
        return count_units(self.unit[(self.time > start) & (self.time <= end)])


def step_times(
    cohort: Cohort, causes: Sequence[np.ndarray], least: int, cuts: Sequence[float] = ()
) -> np.ndarray:
    """Choose the times to keep of a step baseline.

    Args:
        cohort: The fitted rows.
        causes: For each baseline, the rows at which it jumps.
        least: The fewest subjects in any step, and after the last.
        cuts: Times of the model's own, which must be among them.
    """
    exits = list(_exits(cohort, causes))
    most = min(_MOST_CELLS, _MOST_SLOTS // (len(causes) * cohort.arrays.strata))
    times = _round_times(cohort, exits, least, most, cuts)
    if (entry := cohort.arrays.entry) is not None:
        for where, rows in strata_of(cohort):
            table = risk_table(
                cohort.end[rows], cohort.failed[rows], np.ones(rows.sum()), entry[rows]
            )
            time, events, at_risk = table
            if len(few := time[(events > 0) & (at_risk < least) & (time <= times[-1])]):
                refuse_coarsening(
                    f"Fewer than {least:,} are at risk of the event at time {few[-1]:g}{where}. "
                    "Start follow-up at a later time, by which more have entered."
                )
    return times


def event_landmarks(cohort: Cohort, least: int) -> np.ndarray:
    """Choose round times that span the events, for a curve that has no steps to keep."""
    event = cohort.arrays.event
    events = Exits("an event", cohort.end[event], unit_codes(cohort)[event])
    return _round_times(cohort, [events], least, _MOST_CELLS, ())


def round_follow_up(cohort: Cohort, least: int) -> float:
    """Give a time with one significant digit, to which at least so many rows were followed."""
    ends = np.where(np.isfinite(cohort.end), cohort.end, cohort.arrays.time)
    reached = np.sort(np.minimum(ends, cohort.follow_up))[-least]
    power = math.floor(math.log10(reached))
    return float(f"{math.floor(reached / 10.0**power)}e{power}")


def _exits(cohort: Cohort, causes: Sequence[np.ndarray]) -> Iterator[Exits]:
    """Yield each stratum's events, and the exits of each group that the terms set apart in it.

    The baseline's covariance with a coefficient is a sum over that group alone. So if only one of
    them left during a step, the steps on either side would differ by that subject's risk.
    """
    arrays = cohort.arrays
    unit = unit_codes(cohort)
    groups = term_groups(cohort)
    # A cause without a baseline of its own keeps its subjects in the risk sets.
    leaves = np.any(causes, axis=0) | ~cohort.failed
    if arrays.subject is not None:
        last = np.zeros(len(unit))
        np.maximum.at(last, arrays.subject, cohort.end)
        leaves &= cohort.end == last[arrays.subject]
    for where, rows in strata_of(cohort):
        for event in (rows & x for x in causes):
            yield Exits(f"an event{where}", cohort.end[event], unit[event])
            # A sum over those at risk sees a row leave at the last event that it was at risk of.
            jumps = np.r_[-np.inf, np.unique(cohort.end[event])]
            seen = jumps[np.searchsorted(jumps, cohort.end, side="right") - 1]
            counted = leaves & (seen > (-np.inf if arrays.entry is None else arrays.entry))
            counted &= cohort.end <= jumps[-1]  # a zero tail takes the later ones out of the sums
            for name, members in groups.items():
                if (rows & members).any():
                    own = rows & members & counted
                    yield Exits(f"{name}{where} who leave the risk set", seen[own], unit[own])


def _round_times(
    cohort: Cohort, exits: list[Exits], least: int, most: int, cuts: Sequence[float]
) -> np.ndarray:
    """Try round times, the roundest first, and keep each that leaves enough on both sides."""
    scarcest = min(exits, key=lambda x: count_units(x.unit))
    count = count_units(scarcest.unit)
    candidates = []
    if count >= 2 * least:
        horizon = min(np.sort(x.time)[-least] for x in exits)
        candidates = _lattice(horizon, min(2 * count // least, most))
    exits = [x._replace(time=snap(x.time, [*cuts, *candidates])) for x in exits]
    ends = [-np.inf, *sorted(set(cuts)), np.inf]
    for period in zip(ends, ends[1:] if cuts else (), strict=False):
        for some in (x for x in exits if x.between(*period) < least):
            refuse_coarsening(
                f"One of the periods has under {least:,} {unit_words(cohort)} with {some.words}. "
                "Move the cut points, or lower coarsen."
            )
    for time in candidates:
        place = int(np.searchsorted(ends, time))
        sides = (ends[place - 1], time), (time, ends[place])
        if all(x.between(*side) >= least for x in exits for side in sides):
            ends.insert(place, time)
    if len(ends) == 2:
        refuse_coarsening(
            f"No round time has {least:,} of every group on each side of it. The scarcest are the "
            f"{count:,} {unit_words(cohort)} with {scarcest.words}. {FEWER_GROUPS}"
        )
    return np.array(ends[1:-1])


def _lattice(horizon: float, cells: int) -> list[float]:
    """List the multiples of 5, 2 and 1 times powers of ten, from the widest, below a horizon.

    The narrowest width makes at most so many cells, so that no time can pin down an event's.
    """
    if not horizon > 0:
        return []
    top = math.floor(math.log10(horizon))
    found = []
    for power in range(top, top - 3, -1):
        for digit in (5, 2, 1):
            if (count := horizon / (digit * 10.0**power)) <= cells:
                found += [float(f"{digit * k}e{power}") for k in range(1, math.ceil(count))]
    return list(dict.fromkeys(found))


def require_kept(curves: Curves, times: np.ndarray) -> None:
    """Refuse a time at which a coarsened step baseline is not known."""
    if not (curves.fitted.coarsened and isinstance(curves, TimeCurves) and not curves.continuous):
        return
    kept = curves.fitted.event_times
    if len(lost := times[~np.isin(snap(times, kept), kept)]):
        raise DataError(
            f"This fit is coarsened, and has no curve at time {lost[0]:.12g}. It kept the times "
            f"{', '.join(f'{x:.12g}' for x in kept)}."
        )
