"""How subjects came under observation and left it, for models that weight for that.

Such a model takes entry and censoring to be independent of its terms, within some groups of rows.
"""

from dataclasses import replace

import numpy as np

from jaxcure.data.cohort import Cohort
from jaxcure.data.messages import quoted
from jaxcure.results.incidence import incidence_among
from jaxcure.results.prediction.averages import average, mean_curve_of
from jaxcure.results.prediction.curves import Curves
from jaxcure.results.risk_sets import find_small_risk_sets, risk_set_warning
from jaxcure.results.state import FitState

# Those who enter or are censored differ from the others at risk, by so many standard errors and so
# many SDs.
_SIGNIFICANT = 4.0
_STRONG = 0.3


def entry_assumption(cohort: Cohort, groups: np.ndarray) -> str:
    """Word what weighting for delayed entry assumes, to follow a summary's note on signs."""
    if cohort.arrays.entry is None:
        return ""
    first = cohort.first_entries(groups)
    start = f"time {first.min():g}, the first entry"
    if np.ptp(first):
        start = f"the first entry in their stratum, from time {first.min():g} to {first.max():g}"
    given = f" The probabilities are for those with no event by {start}."
    return (
        " Entry is taken to be independent of the outcome and of the terms, within any strata of "
        f"the censoring curve.{given * bool(first.any())}"
    )


def terms_predicting_censoring(state: FitState, groups: np.ndarray, horizon: float) -> list[str]:
    """List the terms on which censoring before a horizon strongly depends, within groups."""
    time = state.cohort.arrays.time
    return _terms_that_differ(state, groups, ~state.cohort.failed & (time < horizon), False)


def entry_warnings(
    state: FitState, groups: np.ndarray, option: str | None, horizon: float = np.inf
) -> str:
    """Warn of small early risk sets, and of entry that depends on a term; or return `""`.

    `option` is where the user may put such a term, or `None` if the model lets entry depend on it.
    """
    cohort = state.cohort
    if (entry := cohort.arrays.entry) is None:
        return ""
    by_any_cause = replace(cohort, arrays=replace(cohort.arrays, event=cohort.failed))
    small = [x for x in find_small_risk_sets(by_any_cause, state.sandwich) if x.time < horizon]
    words = [risk_set_warning(small, cohort)] if small else []
    late = (entry > entry.min()) & (entry < horizon)
    if option and (terms := _terms_that_differ(state, groups, late, True)):
        words.append(
            f"Entry depends strongly on {quoted(terms)}, which biases the estimates. Put it in "
            f"{option}, or start from a time by which nearly all have entered."
        )
    return " ".join(words)


def _terms_that_differ(
    state: FitState, groups: np.ndarray, marked: np.ndarray, at_entry: bool
) -> list[str]:
    """List the terms in which some rows differ from those at risk, as they enter or as they leave.

    Each term has a log-rank test within the groups. For entry it runs backwards in time.
    """
    cohort = state.cohort
    arrays = cohort.arrays
    weights = cohort.weights
    design = arrays.design["incidence"]
    design = design - design.mean(axis=0)
    entry = np.full(len(weights), -1.0) if arrays.entry is None else arrays.entry
    ranks = np.unique(np.r_[entry, arrays.time], return_inverse=True)[1].reshape(2, -1)
    keys = groups.astype(np.int64) * ranks.size + ranks
    # A row is at risk just after it enters, and as it leaves.
    moments = keys[0, marked] + 1 if at_entry else keys[1, marked]
    values = weights[:, None] * np.c_[np.ones(len(weights)), design]
    entered, left = (_sums_before(x, values, moments) for x in keys)
    sums = entered - left
    own = weights[marked]
    residuals = design[marked] - sums[:, 1:] / np.maximum(sums[:, :1], own[:, None])
    score = np.abs(own @ residuals)
    variance = own ** (1 + state.sandwich) @ residuals**2
    spread = np.sqrt(np.average(design**2, axis=0, weights=weights))
    significant = score**2 > _SIGNIFICANT**2 * variance
    strong = significant & (score > _STRONG * own.sum() * spread) & (spread > 0)
    return np.array(cohort.encoders["incidence"].names)[strong].tolist()


def _sums_before(keys: np.ndarray, values: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Sum the rows of `values` whose keys are below each limit."""
    order = np.argsort(keys)
    totals = np.cumsum(np.r_[np.zeros_like(values[:1]), values[order]], axis=0)
    return totals[np.searchsorted(keys[order], limits)]


def mean_incidence(curves: Curves, members: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Average the fitted incidence over the population from which some fitted rows came.

    Late entrants have outlasted others like them. So under delayed entry each row has its mass in
    the Aalen-Johansen estimate, at the cause's last event within the times.
    """
    kind = "cumulative_incidence"
    cohort = curves.state.cohort
    arrays = cohort.arrays
    time = arrays.time[members]
    events = time[arrays.event[members] & (time <= times.max())]
    if arrays.entry is None or len(events) == 0:
        return mean_curve_of(curves, members, kind, times)
    last = events.max()
    curve = incidence_among(cohort, members, arrays.event)
    resolved = (cohort.failed[members] | (time >= last)) & (arrays.entry[members] < last)
    place = np.searchsorted(curve.times, np.minimum(time, last))
    masses = cohort.weights[members] * resolved * (curve.event_free / curve.at_risk)[place]
    everyone = np.broadcast_to(members, (len(times), len(members)))
    rows = curves.rows(None, kind)
    return average(curves, rows, everyone, masses / masses.sum(), kind, times).values
