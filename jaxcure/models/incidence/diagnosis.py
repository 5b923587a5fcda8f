"""The errors and warnings about follow-up that is too short or too uneven for a horizon."""

import jax
import numpy as np
import pandas as pd

from jaxcure.analysis.observation import entry_warnings, terms_predicting_censoring
from jaxcure.data.causes import Label
from jaxcure.data.cohort import Cohort
from jaxcure.data.groups import rows_by_group
from jaxcure.data.messages import listing, quoted, refuse_rows
from jaxcure.data.neighbours import plain_name
from jaxcure.errors import DataError
from jaxcure.kernels.loop import Status
from jaxcure.kernels.settings import own_settings
from jaxcure.models.incidence.equations import follow_up_checks
from jaxcure.models.incidence.spec import NO_KERNEL_WITH_ENTRY
from jaxcure.results.nonparametric import risk_table
from jaxcure.results.risk_sets import LATER_START
from jaxcure.results.state import FitState

_EXTREME_WEIGHT = 10
_HEAVY_ROW = 0.05  # as a share of all the weight, under delayed entry
# Where nobody is followed to the horizon, a kernel has no row to give such a weight. But it also
# finds so little chance at a few outlying rows of any data.
_UNLIKELY_SHARE = 0.05
# The share of the weight that ties may lose before the estimates feel it.
_LOST_TO_TIES = 0.01


def check_horizons(horizons: np.ndarray, cause: Label, cohort: Cohort) -> None:
    """Refuse horizons before the cause's first event, or past the follow-up of any stratum."""
    arrays = cohort.arrays
    first = horizons[0]
    last = horizons[-1]
    time = arrays.time
    censored = ~cohort.failed
    if last > time.max():
        raise DataError(
            f"The horizon {last:g} is past the longest follow-up, {time.max():g}. Choose an "
            "earlier one, at which many are still observed."
        )
    if first < (earliest := time[arrays.event].min()):
        raise DataError(
            f"The cause {cause!r} never occurs by the horizon {first:g}: its first event is at "
            f"{earliest:g}. Choose a later horizon."
        )
    if arrays.entry is not None:
        if _has_kernel(cohort):
            raise DataError(NO_KERNEL_WITH_ENTRY)
        _check_risk_sets(horizons, cohort)
        return
    near = (arrays.neighbours or {}).get("censoring")
    if near is None or near.exact.shape[1] == 0:
        return
    ends = pd.Series(time).groupby(list(near.exact.T)).transform("max").to_numpy()
    stranded = censored & (time == ends) & (time < last)
    names = plain_name(listing(cohort.neighbours["censoring"].exact))
    refuse_rows(
        stranded,
        cohort.rows.index,
        f"The censoring curve of a stratum of {names} falls to zero before the horizon {last:g},",
        f"Choose a horizon of {time[stranded].min(initial=last):g} or less, or merge strata.",
    )


def _check_risk_sets(horizons: np.ndarray, cohort: Cohort) -> None:
    """Refuse late entry that leaves a stratum's incidence at some horizon unknown."""
    arrays = cohort.arrays
    assert arrays.entry is not None
    cells = censoring_strata(cohort)
    for rows in rows_by_group(cells):
        time = arrays.time[rows]
        entry = arrays.entry[rows]
        failed = cohort.failed[rows]
        where = f" in the stratum of row {cohort.rows.index[rows[0]]}" * bool(cells.any())
        times, failures, at_risk = risk_table(time, failed, cohort.weights[rows], entry)
        end = times[failures >= at_risk].min(initial=np.inf)
        for horizon in horizons:
            resolved = (failed | (time >= horizon)) & (entry < horizon)
            if np.any(resolved & (entry >= end)):
                raise DataError(
                    f"Everybody at risk at time {end:g}{where} has an event then, so those who "
                    f"enter later would get no weight. {LATER_START}"
                )
            outlasts = resolved & ~(failed & (time <= horizon))
            if end > horizon and not outlasts.any():
                raise DataError(
                    f"Nobody is under observation at the horizon {horizon:g}{where}. Choose "
                    f"another horizon{', or merge strata' * bool(where)}."
                )


def censoring_strata(cohort: Cohort) -> np.ndarray:
    """Number the strata of the censoring curve."""
    near = (cohort.arrays.neighbours or {}).get("censoring")
    cells = np.zeros(len(cohort.rows), int)
    for column in () if near is None else near.exact.T:
        cells = pd.factorize(cells * len(cells) + column.astype(int))[0]
    return cells


def _has_kernel(cohort: Cohort) -> bool:
    """Say whether the censoring curve is smoothed in some term."""
    near = (cohort.arrays.neighbours or {}).get("censoring")
    return near is not None and near.smooth.size + near.scaled.size > 0


def follow_up_warnings(state: FitState) -> str:
    """Warn of extreme weights, dependent censoring, lone rows and ties, or return `""`."""
    with own_settings():
        found = jax.device_get(follow_up_checks(state.problem))
    real = state.weights > 0
    cells = censoring_strata(state.cohort)
    horizon = np.max(state.spec.horizons)
    words = [entry_warnings(state, cells, "censoring or strata()", horizon)]
    largest = found.inverse_weights.max()
    borrowers = int(found.borrows[real].sum())
    unlikely = np.average(found.chance < 1 / _EXTREME_WEIGHT, weights=state.weights)
    if state.cohort.arrays.entry is not None:
        # The weights have a mean of one, and the first events count for most.
        if largest > max(_EXTREME_WEIGHT, _HEAVY_ROW * state.cohort.subjects(state.sandwich)):
            words.append(
                f"The weights for entry and censoring are extreme: the largest is {largest:.3g} "
                "times their mean. A few rows then carry the estimates, and the intervals may be "
                "too short. Start from a later time, or choose an earlier horizon."
            )
    elif largest > _EXTREME_WEIGHT or unlikely > _UNLIKELY_SHARE:
        words.append(
            f"The censoring weights are extreme: the largest is {largest:.3g}, and {unlikely:.0%} "
            f"of the subjects had under 1 chance in {_EXTREME_WEIGHT} of staying uncensored until "
            "the horizon. A few rows then carry the estimates, and the intervals may be too short. "
            "Choose an earlier horizon."
        )
    if not _has_kernel(state.cohort) and (
        terms := terms_predicting_censoring(state, cells, horizon)
    ):
        words.append(
            f"Censoring depends strongly on {quoted(terms)}, which can bias the estimates. Add it "
            "to censoring, and choose a horizon that all its values reach."
        )
    if state.status == Status.CONVERGED and not np.isfinite(state.solution.covariance).all():
        words.append("The standard errors overflow. Look for an extreme covariate or bandwidth.")
    if borrowers:
        words.append(
            f"{borrowers:,} censored rows have no neighbour whose outcome was seen later, and are "
            "imputed from everybody. Merge rare levels, or choose an earlier horizon."
        )
    if found.lost_to_ties > _LOST_TO_TIES:
        words.append(
            "Many censored times are tied with events. Such events count as at risk of censoring, "
            f"which leaves the weights up to {found.lost_to_ties:.1%} short. If an event comes "
            "before censoring at a tie, add a small amount to the censored times."
        )
    return " ".join(filter(None, words))
