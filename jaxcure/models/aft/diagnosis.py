"""Warnings about data on which a rank estimate converges and yet misleads."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxcure.kernels.loop import Status
from jaxcure.models.hazard.diagnosis import HazardDiagnosis
from jaxcure.results.state import FitState

# Both are shares of the events times the root of their number, so they compare with the noise.
# Past the first the secants see little but one jump, and past the second the checks feel rounding.
_JUMP = 0.4
_ROUNDED = 1.5
_FULL_LEVERAGE = 0.99
# In least squares, the sandwich expects 1 - h^2 of the variance beside one event of leverage h.
_HIGH_LEVERAGE = 0.9


class _EventRows:
    """The rows with an event, with their residuals and their shares of the weight."""

    def __init__(self, state: FitState) -> None:
        arrays = state.cohort.arrays
        weights = state.cohort.weights[arrays.event]
        self.time = arrays.time[arrays.event]
        self.stratum = state.cohort.stratum[arrays.event]
        self.design = arrays.design["latency"][arrays.event]
        shift = state.predictor("latency")[arrays.event]
        self.residuals = state.spec.latency.residuals(self.time, shift)
        self.spread = np.ptp(state.spec.latency.residuals(self.time, 0 * shift))
        self.shares = pd.Series(weights / weights.sum())
        self.number = 1 / np.sum(self.shares**2) if state.sandwich else weights.sum()
        self.own_shares = self.shares if state.sandwich else np.minimum(weights, 1) / weights.sum()

    def leverage(self) -> float:
        """Find the largest leverage of one subject."""
        shares = self.shares.to_numpy()
        totals = np.bincount(self.stratum, shares)
        sums = pd.DataFrame(shares[:, None] * self.design).groupby(self.stratum).transform("sum")
        centred = self.design - sums.to_numpy() / totals[self.stratum, None]
        roots = np.sqrt(shares)[:, None]
        basis = np.linalg.qr(roots * centred)[0]
        # An event that is alone in its stratum decides that curve, and no coefficient.
        of_level = ((np.bincount(self.stratum) > 1) / totals)[self.stratum]
        return float(np.max(self.own_shares * (of_level + np.sum((basis / roots) ** 2, axis=1))))

    def jump_at_the_root(self) -> float:
        """Measure the rank equation's jump at its root against its noise, from the ties there.

        Rows with the same covariates are tied at any value, and do not count.
        """
        order = np.lexsort((self.residuals, self.stratum))
        ties = np.empty(len(self.time), dtype=int)
        # Where all the events share one time, so do their residuals at the root.
        spread = max(np.ptp(self.residuals), self.spread) if self.spread else np.inf
        apart = np.diff(self.residuals[order]) > 1e-6 * spread
        apart |= np.diff(self.stratum[order]) > 0
        ties[order] = np.cumsum(np.r_[True, apart])
        now = self.shares.groupby(ties).sum()
        ever = self.shares.groupby([ties, *self.design.T]).sum()
        return float((now @ now - ever @ ever) * np.sqrt(self.number))


def rank_warning(state: FitState) -> str:
    """Warn of full leverage, coarse times or a flat equation, or return `""`."""
    if state.status != Status.CONVERGED or not state.cohort.encoders["latency"].names:
        return ""
    events = _EventRows(state)
    by_ranks = state.spec.latency.huber is None
    if events.leverage() > (_FULL_LEVERAGE if by_ranks else _HIGH_LEVERAGE):
        return (
            "A single event decides a latency coefficient, so its standard error is far too small. "
            "Remove terms, or merge rare levels."
            + " Or look for an extreme covariate."
            * (not by_ranks)
        )
    if 2 * len(np.unique(events.time)) < events.number and events.jump_at_the_root() > _JUMP:
        return (
            "The times are too coarse for a rank estimate: it has come to rest on a value that "
            "ties many events, so it is biased and its standard errors are too small. Use finer "
            "times, or MixtureCure with Interval(left, right) and time_scale."
        )
    if not np.isfinite(state.solution.covariance).all():
        return "The rank equation is flat about its root, so it gives no standard errors."
    return ""


def rounding_caution(state: FitState) -> str:
    """Caution that many events share one time, or return `""`."""
    events = _EventRows(state)
    share = events.shares.groupby(events.time).sum().max()
    if share * np.sqrt(events.number) <= _ROUNDED or not events.design.size:
        return ""
    return (
        f"{share:.0%} of the events share one time. If that is rounding, it biases the latency "
        "coefficients, and can make the checks reject a true model."
    )


class RankDiagnosis(HazardDiagnosis):
    """The diagnosis of a rank fit, which adds a caution about rounded times."""

    without_cure = "a Transformation model with time_scale"
    common_tail = False

    def data_cautions(self) -> Iterator[str]:
        yield rounding_caution(self.state)
        yield from super().data_cautions()
