"""Whether follow-up is long enough to show cure: the plateau, and Maller and Zhou's test."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcure.data.cohort import Cohort
from jaxcure.data.formula import parse_formula
from jaxcure.data.table import Table
from jaxcure.options import confidence_level
from jaxcure.results.event_rates import RATIO, rate_fall
from jaxcure.results.grouped import groups, read_groups
from jaxcure.results.nonparametric import greenwood, kaplan_meier, risk_table
from jaxcure.results.prediction.averages import limits
from jaxcure.results.risk_sets import warn_of_small_risk_sets
from jaxcure.results.tables import critical_value

# If follow-up is too short and subjects were recruited evenly, the count of late events beyond
# the last is geometric with this ratio.
_GEOMETRIC = 0.75
_LIMITS = ("conf_low", "conf_high")


class Plateau(NamedTuple):
    """The end of a Kaplan-Meier curve and its test. The fields are columns of `follow_up`."""

    subjects: float
    events: float
    last_event: float
    longest: float
    censored_after: float
    plateau: float
    std_error: float
    statistic: float
    p_value: float
    p_strict: float

    @classmethod
    def of(cls, cohort: Cohort, rows: np.ndarray, counts: np.ndarray) -> "Plateau":
        """Describe some of a cohort's rows. `counts` say how many subjects each row of it is."""
        arrays = cohort.arrays
        first = slice(None) if arrays.subject is None else np.isin(rows, cohort.first_rows)
        time = arrays.time[rows]
        event = arrays.event[rows]
        counts = counts[rows]
        subjects = counts[first].sum()
        longest = time.max()
        if not event.any():
            return cls(subjects, 0, np.nan, longest, subjects, 1.0, 0.0, np.nan, np.nan, np.nan)
        last = time[event].max()
        entry = None if arrays.entry is None else arrays.entry[rows]
        outcomes = time, event, cohort.weights[rows], entry
        _, events, at_risk = risk_table(*outcomes)
        plateau = kaplan_meier(*outcomes)[1][-1]
        late = counts[event & (time > 2 * last - longest)].sum()
        beyond = time > last
        if arrays.subject is not None:
            beyond &= ~pd.Series(arrays.subject[rows]).where(beyond).duplicated().to_numpy()
        return cls(
            subjects=subjects,
            events=counts[event].sum(),
            last_event=last,
            longest=longest,
            censored_after=counts[beyond].sum(),
            plateau=plateau,
            std_error=plateau * np.sqrt(greenwood(events, at_risk)[-1]),
            statistic=late,
            p_value=max(1 - late / subjects, 0.0) ** subjects,
            p_strict=min(_GEOMETRIC ** (late - 1), 1.0),
        )


def follow_up(
    formula: str, data: Table, *, weights: str | ArrayLike | None = None, level: float = 0.95
) -> pd.DataFrame:
    """Give the Kaplan-Meier plateau, and Maller and Zhou's (1994) test of sufficient follow-up.

    Args:
        formula: `"Surv(time, event) ~ 1"`, or with columns whose values make groups.
        data: The table.
        weights: Frequencies, as a column name or one for each row.
        level: The confidence level.

    Returns:
        For each group: `subjects`, `events`, `last_event`, `longest` follow-up, `censored_after`
        the last event; the curve's final height `plateau` with `std_error`, `conf_low` and
        `conf_high`; and the test's `statistic`, its published `p_value`, and `p_strict`, which
        keeps its level. A small one says that follow-up is sufficient.

    Raises:
        ValueError: The times are interval-censored.
        DataError: A term is not a plain column, or has the name of a column of the result.

    Warns:
        ConvergenceWarning: Under late entry, an event among very few at risk decides a plateau.

    Example:
        >>> table = jc.follow_up("Surv(time, event) ~ unfavourable_central", data)
        >>> table["plateau"].round(1).tolist()
        [0.9, 0.6]
    """
    level = confidence_level(level)
    response = parse_formula(formula)[0]
    if response.right is not None:
        raise ValueError("The test needs exact times, as Surv(time, event).")
    cohort = read_groups(formula, data, response, weights, (*Plateau._fields, *_LIMITS))
    warn_of_small_risk_sets(cohort)
    rows = [key | Plateau.of(cohort, x, cohort.weights)._asdict() for key, x in groups(cohort)]
    return tabulate(rows, level)


def tabulate(rows: list[dict[str, Any]], level: float) -> pd.DataFrame:
    """Make the table of `follow_up` from each group's labels and `Plateau`."""
    table = pd.DataFrame(rows)
    z = critical_value(level)
    ends = limits(table["plateau"].to_numpy(), table["std_error"].to_numpy(), 1.0, z)
    for name, values in zip(_LIMITS, ends, strict=True):
        table.insert(table.columns.get_loc("statistic"), name, values)
    counts = table[["subjects", "events", "censored_after", "statistic"]]
    return table.astype(dict.fromkeys(counts.columns[(counts % 1 == 0).all()], int))


def overall(cohort: Cohort, sampling_weights: bool) -> Plateau | None:
    """Give the whole cohort's plateau. There is none for intervals, nor where the cured die too."""
    if cohort.arrays.right is not None or cohort.arrays.background is not None:
        return None
    counts = _counts(cohort, sampling_weights)
    return Plateau.of(cohort, np.arange(len(counts)), counts)


def _counts(cohort: Cohort, sampling_weights: bool) -> np.ndarray:
    """Say how many subjects each row is."""
    return np.ones(len(cohort.weights)) if sampling_weights else cohort.weights


def short_follow_up(cohort: Cohort, sampling_weights: bool) -> str:
    """Word a caution, or give an empty string if the event rate is shown to have died away.

    Maller and Zhou's test would not do here, since one late event turns it.
    """
    found = overall(cohort, sampling_weights)
    if found is None:
        return ""
    arrays = cohort.arrays
    counts = _counts(cohort, sampling_weights)
    fall = rate_fall(arrays.time, arrays.event, cohort.weights, counts, arrays.entry)
    if fall is None:
        reason = "there are too few subjects or early events to show that the event rate falls"
    elif fall.is_shown:
        return ""
    else:
        reason = f"the event rate after time {fall.cut:.4g} is {fall.ratio:.0%} of that before"
        if fall.ratio < RATIO:
            reason += f", but the events are too few to be sure that it is under {RATIO:.0%}"
    return (
        f"Follow-up is not shown to be long enough for cure: {reason}. The Kaplan-Meier curve ends "
        f"at {found.plateau:.3f}, on a plateau from {found.last_event:g} to {found.longest:g} that "
        f"{found.censored_after:,.10g} of the subjects reached."
    )
