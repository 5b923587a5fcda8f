"""Kor's equations written out over all pairs of rows, and Gehan's step as a linear programme."""

import numpy as np
import pandas as pd
from scipy.optimize import linprog
from scipy.special import expit

TIE = 1e-6


def accelerated(seed, n=60, terms=2, grain=None):
    """Times among the uncured are Weibull. Every other term is binary."""
    rng = np.random.default_rng(seed)
    x = np.column_stack(
        [rng.normal(size=n) if k % 2 else rng.integers(0, 2, n) for k in range(terms)]
    )
    onset = np.exp(x @ np.full(terms, 0.6 / terms)) * rng.weibull(1.3, n)
    onset = np.where(rng.random(n) < expit(0.8 - 0.4 * x[:, 0]), onset, np.inf)
    censoring = rng.uniform(0, 10, n)
    time = np.minimum(onset, censoring)
    return pd.DataFrame({f"x{k}": x[:, k] for k in range(terms)}).assign(
        time=time if grain is None else np.ceil(time / grain) * grain,
        event=(onset <= censoring) * 1,
        count=rng.integers(1, 4, n),
    )


class Pairs:
    """The incidence and the cure weights that solve (3.9a) and (2.8b) at one latency."""

    def __init__(self, height, event, x, z, latency, weights=None, stratum=0):
        self.x, self.event = x, event == 1
        self.weights = w = np.ones(len(x)) if weights is None else weights
        self.residual = residual = height - x @ latency
        # Ties are transitive: rows that differ by one unit of a term, and by two, meet at one root.
        ordered = np.sort(residual)
        rank = np.searchsorted(ordered[1:][np.diff(ordered) > TIE], residual, side="right")
        stratum = np.broadcast_to(stratum, len(x))
        # The column is at risk for the row.
        self.later = (rank >= rank[:, None]) & (stratum == stratum[:, None])
        within = (self.later & self.event).any(axis=1)
        self.incidence, self.uncured = np.zeros(z.shape[1]), np.where(self.event, 1, 0.5)
        for _ in range(5000):
            chance, before = expit(z @ self.incidence), self.uncured
            score = z.T @ (w * (before - chance))
            self.incidence += np.linalg.solve((z.T * w * chance * (1 - chance)) @ z, score)
            self.at_risk = np.where(self.event, self.later @ (w * before), 1.0)
            self.jumps = w * self.event / self.at_risk
            odds = np.exp(z @ self.incidence - self.jumps @ self.later) * within
            self.uncured = np.where(self.event, 1.0, odds / (1 + odds))
            if np.abs(self.uncured - before).max() < 1e-14 and np.abs(score).max() < 1e-10:
                return
        raise AssertionError("the reference did not converge")

    def terms(self, gehan=False):
        """Of (3.9b), for each row."""
        means = self.later * (self.weights * self.uncured) @ self.x / self.at_risk[:, None]
        emphasis = self.weights * self.event * (self.at_risk if gehan else 1)
        return emphasis[:, None] * (self.x - means)


def gehan_by_simplex(height, x, events, at_risk):
    """Minimise `sum events_i at_risk_j max(e_j - e_i, 0)`, through its dual."""
    i, j = np.nonzero(np.outer(events, at_risk))
    bounds = np.c_[np.zeros(len(i)), events[i] * at_risk[j]]
    zero = np.zeros(x.shape[1])
    dual = linprog(height[i] - height[j], A_eq=(x[j] - x[i]).T, b_eq=zero, bounds=bounds)
    assert dual.success
    return -dual.eqlin.marginals
