"""Data with a known support, and the penalties written out from their definitions."""

import numpy as np
import pandas as pd

LATENCY = {"x0": 0.7, "x1": -0.7, "x2": 0.7, "x3": -0.7, "x4": 0.7}
INCIDENCE = {"x3": 1.0, "x4": -1.0, "x5": 1.0, "x6": -1.0, "x7": 1.0}


def wide_table(seed, rows, columns, cure=True):
    """Independent normal columns, of which the first eight bear on the outcome."""
    generator = np.random.default_rng(seed)
    names = [f"x{k}" for k in range(columns)]
    table = pd.DataFrame(generator.normal(size=(rows, columns)), columns=names)
    risk = np.exp(table[list(LATENCY)] @ pd.Series(LATENCY))
    time = generator.exponential(size=rows) / risk
    censoring = generator.uniform(0, 12, rows)
    if cure:
        odds = np.exp(1 + table[list(INCIDENCE)] @ pd.Series(INCIDENCE))
        time[generator.random(rows) > odds / (1 + odds)] = np.inf
    outcome = {"time": np.minimum(time, censoring), "event": (time <= censoring).astype(int)}
    return pd.concat([table, pd.DataFrame(outcome)], axis=1)


def penalty_slope(kind, size, strength, shape):
    """The derivative at a standardised coefficient of this size, as each paper gives it."""
    if kind == "SCAD":
        tail = np.maximum(shape * strength - size, 0) / (shape - 1)
        return np.where(size <= strength, strength, tail)
    if kind == "MCP":
        return np.maximum(strength - size / shape, 0)
    return strength * (shape + (1 - shape) * size)


def partial_loglik(time, event, predictor):
    """Cox's log partial likelihood with Breslow's ties, and its gradient in the predictor."""
    at_risk = time[event == 1, None] <= time
    risk = np.exp(predictor)
    totals = at_risk @ risk
    return predictor @ event - np.log(totals).sum(), event - risk * ((1 / totals) @ at_risk)
