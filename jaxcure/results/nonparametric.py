"""Survival curves that assume no model, to draw beside a fit. Each is the corners of a line."""

import numpy as np

_TOLERANCE = 1e-14  # of the gain in log-likelihood for each event
_MOST_CYCLES = 1000
_CERTAIN = 40.0  # a cumulative hazard that nobody survives


def risk_table(
    time: np.ndarray, event: np.ndarray, weights: np.ndarray, entry: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the distinct times, with the weight of the events and of those at risk at each."""
    distinct, position = np.unique(time, return_inverse=True)
    events = np.bincount(position, weights * event)
    passed = None if entry is None else np.searchsorted(distinct, entry, side="right")

    def over_risk_sets(values: np.ndarray) -> np.ndarray:
        leaving = np.bincount(position, values)
        if passed is not None:
            leaving -= np.bincount(passed, values, len(distinct) + 1)[1:]
        return np.cumsum(leaving[::-1])[::-1]

    at_risk = np.maximum(over_risk_sets(weights), events)
    if entry is not None:  # Rows are counted exactly, where weights would leave a rounding error.
        counted = weights > 0
        emptied = over_risk_sets(counted) == np.bincount(position, counted * event)
        at_risk = np.where(emptied, events, at_risk)
    return distinct, events, at_risk


def kaplan_meier(
    time: np.ndarray, event: np.ndarray, weights: np.ndarray, entry: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Give the distinct times, and the weighted Kaplan-Meier estimate from each of them on."""
    distinct, events, at_risk = risk_table(time, event, weights, entry)
    return distinct, np.cumprod(1 - events / np.where(events > 0, at_risk, 1.0))


def greenwood(events: np.ndarray, at_risk: np.ndarray) -> np.ndarray:
    """Give Greenwood's variance of the logarithm of the Kaplan-Meier estimate, at each time."""
    seen = (events > 0) & (at_risk > events)
    return np.cumsum(events / np.where(seen, at_risk * (at_risk - events), np.inf))


def turnbull(
    left: np.ndarray, right: np.ndarray, weights: np.ndarray, entry: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Give the corners of Turnbull's (1976) estimate, as times and survival.

    The line is straight across each interval in which the estimate is not determined.
    """
    distinct = np.unique(np.r_[left, right, np.inf, [] if entry is None else entry])
    # Atom 2k is the k-th distinct time, and 2k + 1 lies between it and the next.
    first = 2 * np.searchsorted(distinct, left) + (left < right)
    last = 2 * np.searchsorted(distinct, right)
    after = np.zeros_like(first) if entry is None else 2 * np.searchsorted(distinct, entry) + 1
    # Mass can only lie from where some row's interval opens to the next place where one closes.
    opens = np.unique(first)
    closes = np.unique(np.r_[last, after - 1])
    shut = closes[np.searchsorted(closes, opens)]
    innermost = np.r_[shut[1:] != shut[:-1], True]
    opens = opens[innermost]
    shut = shut[innermost]
    likelihood = _IntervalLikelihood(
        np.searchsorted(opens, first),
        np.searchsorted(shut, last, side="right"),
        np.searchsorted(opens, after),
        weights,
        len(opens),
    )
    above = np.r_[np.exp(-likelihood.fit()), 0]
    times = np.c_[distinct[opens // 2], distinct[(shut + 1) // 2]].ravel()
    return times[times < np.inf], np.c_[above[:-1], above[1:]].ravel()[times < np.inf]


class _IntervalLikelihood:
    """The nonparametric likelihood of interval-censored times, over `size` atoms.

    Each row entered before atom `after`, and had the event in an atom from `first` to `stop`. The
    unknown is the cumulative hazard before each atom, in which the likelihood is concave.
    """

    def __init__(
        self, first: np.ndarray, stop: np.ndarray, after: np.ndarray, weights: np.ndarray, size: int
    ) -> None:
        closed = stop < size  # the last atom takes all that is left
        self.first = first[closed]
        self.stop = stop[closed]
        self.weights = weights[closed]
        self.size = size
        self.linear = np.bincount(after, weights, size) - np.bincount(first, weights, size)

    def _by_end(self, values: np.ndarray, sign: int) -> np.ndarray:
        """Sum the rows' values by their `stop` atom, plus `sign` times the sums by `first`."""
        at_stop, at_first = (np.bincount(x, values, self.size) for x in (self.stop, self.first))
        return at_stop + sign * at_first

    def _loglik(self, hazard: np.ndarray) -> float:
        chances = -np.expm1(hazard[self.first] - hazard[self.stop])
        return self.linear @ hazard + self.weights @ np.log(chances) if chances.all() else -np.inf

    def _odds(self, hazard: np.ndarray) -> np.ndarray:
        """Give each row's odds of surviving its interval, once it has reached it."""
        return 1 / np.expm1(np.minimum(hazard[self.stop] - hazard[self.first], _CERTAIN))

    def fit(self) -> np.ndarray:
        """Maximise by EM and the iterative convex minorant in turn (Wellner and Zhan 1997)."""
        from scipy.optimize import isotonic_regression  # slow to import

        def over_each_atom(changes: np.ndarray) -> np.ndarray:
            return np.cumsum(changes[:0:-1])[::-1]

        exposed = over_each_atom(self._by_end(self.weights, -1) - self.linear)
        hazard = np.linspace(0, 1, self.size)
        loglik = -np.inf
        for _ in range(_MOST_CYCLES * (self.size > 1)):
            seen = over_each_atom(self._by_end(self.weights * (1 + self._odds(hazard)), -1))
            rises = np.diff(hazard) * np.maximum(seen, 0) / np.maximum(exposed, 1e-300)
            hazard = np.r_[0, np.cumsum(np.minimum(rises, _CERTAIN))]
            odds = self._odds(hazard)
            before = loglik
            loglik = self._loglik(hazard)
            if loglik - before < _TOLERANCE * self.weights.sum():
                break
            slope = (self.linear + self._by_end(self.weights * odds, -1))[1:]
            curvature = self._by_end(self.weights * odds * (1 + odds), 1)[1:]
            curvature = curvature + 1e-9 * self.weights.mean()
            monotone = isotonic_regression(hazard[1:] + slope / curvature, weights=curvature).x
            goal = np.r_[0, np.maximum(monotone, 0)]
            trials = ((1 - share) * hazard + share * goal for share in 0.5 ** np.arange(12))
            hazard = next((trial for trial in trials if self._loglik(trial) > loglik), hazard)
        return hazard
