"""Whether the follow-up bears a horizon: what is refused, and what is warned of."""

import jax
import numpy as np
import pandas as pd

from jaxcure.data.causes import Label
from jaxcure.data.cohort import Cohort
from jaxcure.data.messages import listing, refuse_rows
from jaxcure.data.neighbours import plain_name
from jaxcure.errors import DataError
from jaxcure.kernels.probes import follow_up_checks
from jaxcure.results.record import Record

_EXTREME_WEIGHT = 10
# Where nobody is followed to the horizon, a kernel has no row to give such a weight. But it also
# finds so little chance at a few outlying rows of any data.
_UNLIKELY_SHARE = 0.05
# The share of the weight that ties may lose before the estimates feel it.
_LOST_TO_TIES = 0.01


def check_horizons(horizons: np.ndarray, cause: Label, cohort: Cohort) -> None:
    arrays, first, last = cohort.arrays, horizons[0], horizons[-1]
    time, censored = arrays.time, ~cohort.failed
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


def doubts(record: Record) -> str:
    """A warning in words; an empty string if there is no cause for one."""
    with jax.enable_x64(True):
        found = jax.device_get(follow_up_checks(record.problem))
    real, words = record.weights > 0, []
    largest, borrowers = found.inverse_weights.max(), int(found.borrows[real].sum())
    unlikely = np.average(found.chance < 1 / _EXTREME_WEIGHT, weights=record.weights)
    if largest > _EXTREME_WEIGHT or unlikely > _UNLIKELY_SHARE:
        words.append(
            f"The censoring weights are extreme: the largest is {largest:.3g}, and {unlikely:.0%} "
            f"of the subjects had under 1 chance in {_EXTREME_WEIGHT} of staying uncensored until "
            "the horizon. A few rows then carry the estimates, and the intervals may be too short. "
            "Choose an earlier horizon."
        )
    if borrowers:
        words.append(
            f"{borrowers:,} censored rows have no neighbour whose outcome was seen later, and are "
            "imputed from everybody. Merge rare levels, or use method='ipcw'."
        )
    if found.lost_to_ties > _LOST_TO_TIES:
        words.append(
            "Many censored times are tied with events. Such events count as at risk of censoring, "
            f"which leaves the weights up to {found.lost_to_ties:.1%} short. If an event comes "
            "before censoring at a tie, add a small amount to the censored times."
        )
    return " ".join(words)
