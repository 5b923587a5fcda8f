"""Efron's partial likelihood and its baseline, written plainly in NumPy."""

import numpy as np


def denominators(rows, risk, weights):
    """Yield each event time, the mean weight of its events, and the denominator of each."""
    time, event = rows["time"].to_numpy(), rows["event"].to_numpy() == 1
    entry = rows["entry"].to_numpy() if "entry" in rows else np.full(len(time), -1.0)
    for at in np.unique(time[event]):
        tied = event & (time == at)
        at_risk = risk @ (weights * (entry < at) * (time >= at))
        failing = risk @ (weights * tied)
        shares = np.arange(tied.sum()) / tied.sum()
        yield at, weights[tied].mean(), at_risk[..., None] - shares * failing[..., None]


def partial_loglik(predictor, rows, weights):
    """The rows lie along the predictor's last axis, and it may be complex."""
    sums = (
        w * np.log(x).sum(axis=-1) for _, w, x in denominators(rows, np.exp(predictor), weights)
    )
    return predictor @ (weights * rows["event"].to_numpy()) - sum(sums)


def baseline(predictor, rows, weights, until):
    found = denominators(rows, np.exp(predictor), weights)
    return sum(w * (1 / x).sum(axis=-1) for at, w, x in found if at <= until)


def full_less_partial(rows, weights, by=("time",)):
    """What the package adds to a log partial likelihood."""
    events = (rows["event"] * weights).groupby([rows[name] for name in by]).sum()
    events = events[events > 0]
    return float(np.sum(events * np.log(events) - events))
