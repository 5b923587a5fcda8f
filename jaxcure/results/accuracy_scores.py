"""Scores of predicted risks, with inverse probability of censoring weights.

Each score comes with its derivative in every row's weight, with the risks held fixed (the
infinitesimal jackknife). The censoring curve is a function of those weights too, so the derivative
allows for its estimation.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd


class Outcomes(NamedTuple):
    """What became of the subjects whose risks are scored."""

    time: np.ndarray
    event: np.ndarray
    failed: np.ndarray  # of any cause
    weights: np.ndarray


class Score(NamedTuple):
    """A score, and its derivative in each row's weight."""

    value: float
    influence: np.ndarray


class CensoringCurve:
    """The Kaplan-Meier curve of censoring. At a tie, censoring comes after the events.

    It is read after a count of `steps`, one at each distinct time. A row's own `position` among
    those times reads it just before the row's time.
    """

    def __init__(self, outcomes: Outcomes) -> None:
        self.times, self.position = np.unique(outcomes.time, return_inverse=True)
        self._censored = ~outcomes.failed
        leaving = np.bincount(self.position, outcomes.weights)
        lost = np.bincount(self.position, outcomes.weights * self._censored)
        self._later = _sums_after(leaving)
        self._at_risk = np.where(lost > 0, self._later + lost, 1.0)
        self._hazard = lost / self._at_risk

    def after(self, steps: np.ndarray) -> np.ndarray:
        """Give the probability of being still uncensored."""
        return np.r_[1, np.cumprod(1 - self._hazard)][steps]

    def influence(self, steps: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Differentiate `-slopes @ log(after(steps))` in each row's weight."""
        reading = _sums_after(np.bincount(steps, slopes, len(self.times) + 1))[:-1]
        outlived = np.r_[0, np.cumsum((reading * self._hazard)[:-1] / self._later[:-1])]
        return self._censored * (reading / self._at_risk)[self.position] - outlived[self.position]


def _sums_after(values: np.ndarray) -> np.ndarray:
    """Sum the entries that follow each one."""
    return np.r_[np.cumsum(values[:0:-1])[::-1], 0.0]


def brier(outcomes: Outcomes, risk: np.ndarray, horizon: float) -> tuple[Score, Score]:
    """Compute the Brier score (Graf and others 1999), and the share who had the event.

    On the last day nobody is followed further, so those censored then stand for the survivors. They
    are known to be free of the event, since at a tie censoring comes after the events.
    """
    time, event, failed, weights = outcomes
    censoring = CensoringCurve(outcomes)
    last_day = bool(horizon >= time.max())
    ended = (time < horizon) | (time == horizon) & (failed | (not last_day))
    followed = np.searchsorted(censoring.times, horizon, side="left" if last_day else "right")
    steps = np.where(ended, censoring.position, followed)
    total = weights.sum()
    inverse = (failed | ~ended) / censoring.after(steps)

    def mean(values: np.ndarray) -> Score:
        terms = inverse * values / total
        value = float(weights @ terms)
        return Score(value, terms - value / total + censoring.influence(steps, weights * terms))

    return mean(((event & ended) - risk) ** 2), mean(event & ended)


def concordance(outcomes: Outcomes, risk: np.ndarray, horizon: float, fold: np.ndarray) -> Score:
    """Compute the concordance of Uno and others (2011).

    Under competing risks it is that of Wolbers and others (2014). Pairs lie within a fold,
    since the risks from different fits do not share a scale.
    """
    time, event, failed, weights = outcomes
    censoring = CensoringCurve(outcomes)
    inverse = 1 / censoring.after(censoring.position)
    weighted = weights * inverse
    case = event & (time <= horizon)
    rival = failed & ~event
    # Equal rows may differ by rounding.
    ranks = np.unique(np.round(risk, 13), return_inverse=True)[1]
    place = 2 * censoring.position + ~failed
    later = _pairs(-place, ranks, fold, weights, case, ties=False) * inverse[case]
    lost = _pairs(place, ranks, fold, weighted * rival, case, ties=True)
    concordant, comparable = (later + lost) @ weighted[case]
    if not comparable > 0:
        return Score(np.nan, np.full(len(time), np.nan))
    value = float(concordant / comparable)

    # A row counts as the case of some pairs, and as the other member of some.
    excess = np.array([1, -value]) / comparable
    falling = ranks.max() - ranks
    everyone = np.ones(len(time), bool)
    outliving = _pairs(place, falling, fold, weighted * inverse * case, everyone, ties=False)
    competing = _pairs(-place, falling, fold, weighted * case, rival, ties=True)
    once, twice = np.zeros((2, len(time)))  # by the power of the row's own censoring weight
    twice[case] = inverse[case] * (excess @ later)
    once[case] = inverse[case] * (excess @ lost)
    once[rival] = inverse[rival] * (excess @ competing)
    indirect = censoring.influence(censoring.position, weights * (once + 2 * twice))
    return Score(value, once + twice + excess @ outliving + indirect)


def _pairs(
    place: np.ndarray,
    ranks: np.ndarray,
    fold: np.ndarray,
    weights: np.ndarray,
    case: np.ndarray,
    ties: bool,
) -> np.ndarray:
    """Sum for each `case` the weights of the rows in an earlier place: of a lower risk, and of all.

    A lower rank first differs in some one bit, so a pass for each bit counts them in `n log n`.
    """
    if not (weights.any() and case.any()):
        return np.zeros((2, case.sum()))
    rows = np.r_[np.arange(len(place)), np.flatnonzero(case)]
    asks = np.arange(len(rows)) >= len(place)
    order = np.lexsort((asks == ties, place[rows]))
    ranks = ranks[rows][order]
    fold = fold[rows][order]
    weights = (weights[rows] * ~asks)[order]

    def so_far(values: np.ndarray, group: np.ndarray | int) -> np.ndarray:
        return pd.Series(values).groupby(group * (fold.max() + 1) + fold).cumsum().to_numpy()

    lower = so_far(weights, ranks) / 2
    for bit in range(int(ranks.max()).bit_length()):
        high = (ranks >> bit) & 1
        lower += high * so_far(weights * (1 - high), ranks >> (bit + 1))
    return np.array([lower, so_far(weights, 0)])[:, np.argsort(order)[asks]]
