"""The equations of Li and Taylor (2002) and of Lu and Ying (2004), a row or a time at a time."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit


def li_taylor(pairs, huber=False, among_uncured=True):
    """Kor's (2.10), from the cure weights and jumps of a `Pairs`."""
    residual, weights, uncured = pairs.residual, pairs.weights, pairs.uncured
    events = np.flatnonzero(pairs.event)[np.argsort(residual[pairs.event])]
    survival = np.exp(-np.cumsum(pairs.jumps[events]))
    # The last mass is the zero tail's, just past the last event.
    mass = -np.diff(np.r_[1, survival, 0])
    support = residual[np.r_[events, events[-1]]]
    mean = mass @ support
    bound = 3 * np.sqrt(mass @ (support - mean) ** 2) if huber else np.inf
    scores = np.clip(residual - mean, -bound, bound)
    for i in np.flatnonzero(~pairs.event):
        later = np.r_[~pairs.later[events, i], True]
        scores[i] = np.average(np.clip(support - mean, -bound, bound), weights=mass * later)
    centre = np.average(pairs.x, axis=0, weights=weights * uncured if among_uncured else weights)
    return (weights * uncured * scores) @ (pairs.x - centre)


class LuYing:
    """Section 4.4 of Kor. `survival` is that of the uncured, as a function of `L exp(x'b)`."""

    def __init__(self, rows, z, x, survival, zero_tail=True, stratum=None):
        self.time, self.event = rows["time"].to_numpy(), rows["event"].to_numpy() == 1
        self.z, self.x, self.survival, self.zero_tail = z, x, survival, zero_tail
        self.stratum = np.zeros(len(rows)) if stratum is None else stratum

    def solved(self, theta, weights):
        """The sums of the equations, and each row's `L`."""
        p = expit(self.z @ theta[: self.z.shape[1]])
        risk = np.exp(self.x @ theta[self.z.shape[1] :])

        def hazard(level):
            return -np.log(1 - p + p * self.survival(level * risk))

        levels, latency = np.zeros(len(p)), np.zeros(self.x.shape[1])
        cured = np.zeros(len(p), bool)
        for own in (self.stratum == s for s in np.unique(self.stratum)):
            level = 0.0
            for t in np.unique(self.time[own & self.event]):
                at_risk = weights * own * (self.time >= t)
                failing = weights * own * self.event * (self.time == t)
                before = hazard(level)

                def excess(level, at_risk=at_risk, before=before, failing=failing):
                    return at_risk @ (hazard(level) - before) - failing.sum()

                if excess(np.inf) <= 0:
                    level = np.inf
                else:
                    level = np.exp(brentq(lambda y: excess(np.exp(y)), -40, 200, xtol=1e-14))
                expected = at_risk * (hazard(level) - before)
                latency += (failing * expected.sum() / failing.sum() - expected) @ self.x
                levels[own & (self.time >= t)] = level
            cured |= own & (self.time > t) & self.zero_tail
        alive = p * self.survival(levels * risk) * ~cured
        uncured = np.where(self.event, 1, alive / (1 - p + alive))
        return np.r_[(weights * (uncured - p)) @ self.z, latency], levels

    def influence(self, theta, weights, function):
        """The slope of `function(theta, levels)` at the root in each weight, by differences."""

        def both(theta, weights):
            sums, levels = self.solved(theta, weights)
            return np.r_[sums, function(theta, levels)]

        def slopes(moved, size):
            return np.array([moved(h) - moved(-h) for h in 1e-5 * np.eye(size)]) / 2e-5

        p = len(theta)
        in_theta = slopes(lambda h: both(theta + h, weights), p)
        in_weights = slopes(lambda h: both(theta, weights + h), len(weights))
        follows = -in_weights[:, :p] @ np.linalg.inv(in_theta[:, :p])
        return in_weights[:, p:] + follows @ in_theta[:, p:]
