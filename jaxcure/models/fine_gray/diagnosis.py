"""The errors, warnings and cautions of a Fine-Gray model, most of them about its weights."""

from collections.abc import Iterator

import numpy as np

from jaxcure.analysis.observation import entry_warnings, terms_predicting_censoring
from jaxcure.data.cohort import Cohort
from jaxcure.data.groups import rows_by_group
from jaxcure.data.messages import listing, quoted
from jaxcure.errors import DataError
from jaxcure.results.diagnosis import Diagnosis
from jaxcure.results.nonparametric import risk_table
from jaxcure.results.risk_sets import LATER_START
from jaxcure.results.state import FitState

# The share of the incidence that ties may lose before the estimates feel it.
_LOST_TO_TIES = 0.01


def check_risk_sets(cohort: Cohort) -> None:
    """Refuse a risk set that dies out, if a competing event must be carried past it."""
    arrays = cohort.arrays
    if arrays.entry is None:
        return
    failed = cohort.failed
    for name, rows in zip(cohort.strata.names, rows_by_group(cohort.stratum), strict=True):
        time = arrays.time[rows]
        event = arrays.event[rows]
        first = time[failed[rows] & ~event].min(initial=np.inf)
        last = time[event].max(initial=-np.inf)
        times, failures, at_risk = risk_table(
            time, failed[rows], cohort.weights[rows], arrays.entry[rows]
        )
        if len(emptied := times[(failures >= at_risk) & (times >= first) & (times < last)]):
            where = f" where {name}" if name else ""
            raise DataError(
                f"Everybody at risk at time {emptied[-1]:g}{where} has an event then, and others "
                f"enter later, so the weights of the competing events are infinite. {LATER_START}"
            )


def observation_warnings(state: FitState) -> str:
    """Warn if entry or censoring is not as the weights assume, or return `""`."""
    cohort = state.cohort
    if not np.any(cohort.arrays.competing):  # then nobody is weighted
        return entry_warnings(state, cohort.stratum, None)
    last = cohort.last_events.max()
    words = [entry_warnings(state, cohort.stratum, "strata()", last)]
    if terms := terms_predicting_censoring(state, cohort.stratum, last):
        words.append(
            f"Censoring depends strongly on {quoted(terms)}, which can bias the estimates. Put it "
            "in strata(), or use CumulativeIncidence with its option censoring."
        )
    return " ".join(filter(None, words))


def _lost_to_ties(cohort: Cohort) -> float:
    """Find by what share the overall incidence falls short, if the tied censored leave first."""
    time = cohort.arrays.time
    weights = cohort.weights
    failed = cohort.failed
    _, failures, at_risk = risk_table(time, failed, weights)
    events = risk_table(time, cohort.arrays.event, weights)[1]
    staying = np.maximum(at_risk - risk_table(time, ~failed, weights)[1], failures)
    incidences = []
    for exposed in (staying, at_risk):
        free = np.cumprod(1 - failures / np.where(failures > 0, exposed, 1.0))
        incidences.append(np.r_[1, free[:-1]] @ (events / at_risk))
    return float(1 - incidences[0] / incidences[1])


class FineGrayDiagnosis(Diagnosis):
    """Says if nothing competes, if a stratum lacks the cause, or if tied censoring matters."""

    def data_cautions(self) -> Iterator[str]:
        cohort = self.state.cohort
        if spared := np.array(cohort.strata.names)[np.isinf(cohort.last_events)].tolist():
            yield (
                f"Nobody has the cause in the stratum {listing(spared)}. Those rows add nothing to "
                "the coefficients, and the limits of their predicted incidence of 0 do not hold."
            )
        if not np.any(cohort.arrays.competing):
            yield (
                "No other cause competes, so this is the Cox model. If competing events were coded "
                "as censored, it overstates the incidence: give the column of causes itself."
            )
        elif cohort.arrays.entry is None and _lost_to_ties(cohort) > _LOST_TO_TIES:
            yield (
                "Many censored times are tied with events. As in R's cmprsk, such events count as "
                "at risk of censoring, which distorts the weights. If an event comes before "
                "censoring at a tie, add a small amount to the censored times."
            )
