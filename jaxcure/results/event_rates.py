"""Whether the event rate has died away by the end of follow-up, as it must for cure to show.

Follow-up is cut in two, and the exact test of two Poisson rates asks whether the later rate is
under a fifth of the earlier. That rests on counts and time at risk, which a few rows hardly move.
The constants were chosen by simulation; docs/evidence/simulations.md has the size and power.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import betainc

from jaxcure.results.nonparametric import risk_table

RATIO = 0.2
LEVEL = 0.05
# Shares of the follow-up. An early cut suits few events, and a late one events that come late.
_CUTS = (1 / 3, 1 / 2, 2 / 3)
# Follow-up ends with the last time that has so many at risk, so that no outlier stretches it.
_FEWEST_AT_RISK = 5


class RateFall(NamedTuple):
    """The rate of events after a time, against that before it."""

    cut: float
    ratio: float
    p_value: float  # of the hypothesis that the true ratio is `RATIO` or more

    @property
    def is_shown(self) -> bool:
        """Whether the test shows that the rate has fallen below `RATIO` of what it was."""
        return self.p_value < LEVEL


def rate_fall(
    time: np.ndarray,
    event: np.ndarray,
    weights: np.ndarray,
    counts: np.ndarray,
    entry: np.ndarray | None = None,
) -> RateFall | None:
    """Test whether the event rate falls, at the best of the cuts, with Bonferroni's correction.

    `counts` say how many subjects each row is: its weight, or 1 if that is a sampling weight. The
    result is `None` if the data are too few.
    """
    distinct, _, at_risk = risk_table(time, event, counts, entry)
    followed = distinct[at_risk >= _FEWEST_AT_RISK]
    if not len(followed):
        return None
    entry = np.zeros_like(time) if entry is None else entry
    start = entry.min()
    end = followed[-1]
    limits = np.r_[start + np.array(_CUTS) * (end - start), end][:, None]
    events = (event & (time <= limits)) @ weights
    exposure = np.maximum(np.minimum(time, limits) - entry, 0) @ weights
    usable = (events[:-1] > 0) & (exposure[:-1] > 0) & (exposure[:-1] < exposure[-1])
    if not usable.any():
        return None
    early = events[:-1][usable]
    late = np.maximum(events[-1] - early, 0)
    relative_exposure = exposure[-1] / exposure[:-1][usable] - 1
    # Unequal sampling weights leave fewer effective events (Kish). For frequencies this is 1.
    worth = weights[event].sum() / (weights[event] ** 2 / counts[event]).sum()
    # Given all the events, the late ones are binomial. This is their distribution function.
    chances = betainc(worth * early, worth * late + 1, 1 / (1 + RATIO * relative_exposure))
    best = np.argmin(chances)
    return RateFall(
        cut=float(limits[:-1, 0][usable][best]),
        ratio=float(late[best] / early[best] / relative_exposure[best]),
        p_value=float(min(len(_CUTS) * chances[best], 1.0)),
    )
