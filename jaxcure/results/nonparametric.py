"""Survival curves that assume no model, to draw beside a fit. Each is the corners of a line."""

import numpy as np

_TOLERANCE = 1e-12
_MOST_CYCLES = 5000


def kaplan_meier(
    time: np.ndarray, event: np.ndarray, weights: np.ndarray, entry: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The distinct times, and the weighted estimate from each of them on."""
    distinct, position = np.unique(time, return_inverse=True)
    leaving = np.bincount(position, weights)
    if entry is not None:
        passed = np.searchsorted(distinct, entry, side="right")
        leaving -= np.bincount(passed, weights, len(distinct) + 1)[1:]
    events = np.bincount(position, weights * event)
    at_risk = np.maximum(np.cumsum(leaving[::-1])[::-1], events)
    return distinct, np.cumprod(1 - events / np.where(events > 0, at_risk, 1.0))


def turnbull(
    left: np.ndarray, right: np.ndarray, weights: np.ndarray, entry: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Turnbull's (1976) estimate, straight across each interval in which it is not determined."""
    distinct = np.unique(np.r_[left, right, np.inf, [] if entry is None else entry])
    # Atom 2k is the k-th distinct time, and 2k + 1 lies between it and the next.
    first = 2 * np.searchsorted(distinct, left) + (left < right)
    last = 2 * np.searchsorted(distinct, right)
    after = np.zeros_like(first) if entry is None else 2 * np.searchsorted(distinct, entry) + 1
    # Mass can only lie from where some row's interval opens to the next place where one closes.
    opens, closes = np.unique(first), np.unique(np.r_[last, after - 1])
    shut = closes[np.searchsorted(closes, opens)]
    innermost = np.r_[shut[1:] != shut[:-1], True]
    opens, shut = opens[innermost], shut[innermost]
    spans = np.searchsorted(opens, first), np.searchsorted(shut, last, side="right")
    mass = _self_consistent(*spans, np.searchsorted(opens, after), weights, len(opens))
    above = np.maximum(1 - np.r_[0, np.cumsum(mass)], 0.0)
    times = np.c_[distinct[opens // 2], distinct[(shut + 1) // 2]].ravel()
    return times[times < np.inf], np.c_[above[:-1], above[1:]].ravel()[times < np.inf]


def _self_consistent(
    first: np.ndarray, stop: np.ndarray, after: np.ndarray, weights: np.ndarray, size: int
) -> np.ndarray:
    """EM, with Varadhan and Roland's (2008) extrapolation since it is very slow on its own."""

    def update(mass: np.ndarray) -> tuple[np.ndarray, float]:
        beyond = np.r_[np.cumsum(mass[::-1])[::-1], 0]
        seen = np.maximum(beyond[first] - beyond[stop], 1e-300)
        entered = np.maximum(beyond[after], 1e-300)
        # Each late entrant stands for others who had the event too soon to enter.
        changes = np.bincount(first, weights / seen, size + 1) - np.bincount(
            np.r_[stop, after], np.r_[weights / seen, weights / entered], size + 1
        )
        counts = np.maximum(mass * (np.cumsum(changes)[:-1] + np.sum(weights / entered)), 0.0)
        return counts / counts.sum(), weights @ np.log(seen / entered)

    mass = np.full(size, 1 / size)
    for _ in range(_MOST_CYCLES):
        once = update(mass)[0]
        twice, loglik = update(once)
        move, bend = once - mass, twice - 2 * once + mass
        if np.abs(move).sum() < _TOLERANCE or not bend.any():
            return twice
        stretch = max(np.sqrt((move @ move) / (bend @ bend)), 1.0)
        leap = np.maximum(mass + 2 * stretch * move + stretch**2 * bend, 0.1 * twice)
        landed, leap_loglik = update(leap / leap.sum())
        mass = landed if leap_loglik >= loglik else twice
    return mass
