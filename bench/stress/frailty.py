"""The referee of a shared frailty: its marginal likelihood in NumPy, without adaptive nodes."""

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxcure as jc
from bench.stress.differences import UndecidedError
from bench.stress.referees import Predictors, log_jumps_of, require_maximum

_NODES = np.linspace(-8, 8, 161)
_CHANCES = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
_WIDEST = 3.0  # SD of a normal log frailty that those nodes resolve


def shared_frailty(fit: jc.Fit, rows: pd.DataFrame) -> None:
    """A Cox model's frailty is gamma, and a mixture's normal. The variance enters by its root."""
    linear = Predictors(fit, rows, np.ones(len(rows)))
    time, event = rows["time"].to_numpy(), rows["event"].to_numpy() == 1
    times, counts = np.unique(time[event], return_counts=True)
    members = 1.0 * (rows["site"].to_numpy()[:, None] == np.unique(rows["site"]))
    events = event @ members
    # The events before each one in its group.
    earlier = np.concatenate([np.arange(d) for d in events])
    root = np.sqrt(fit.tidy()["estimate"].iloc[-1])
    if "incidence" in linear.columns and root > _WIDEST:
        raise UndecidedError

    def loglik(theta: np.ndarray) -> np.ndarray:
        predictors, rest = linear(theta)
        scale, log_jumps = rest[..., :1], rest[..., 1:]
        hazard = np.exp(log_jumps) @ (times[:, None] <= time) * np.exp(predictors["latency"])
        total = log_jumps @ counts + predictors["latency"] @ event
        if "incidence" not in predictors:
            variance = np.maximum(scale**2, 1e-100)
            lost = (1 / variance + events) * np.log1p(variance * (hazard @ members))
            return total + np.log1p(variance * earlier).sum(axis=-1) - lost.sum(axis=-1)
        incidence = predictors["incidence"][..., None, :].astype(float)
        frailty = np.exp(scale * _NODES)[..., None]
        alive = expit(incidence) * np.exp(-frailty * hazard[..., None, :]) * (time <= times[-1])
        each = np.where(event, frailty * alive, expit(-incidence) + alive)
        by_group = np.exp(np.log(np.maximum(each, 1e-300)) @ members)
        return total + np.log(_CHANCES @ by_group).sum(axis=-1)

    at = np.r_[linear.at, root, log_jumps_of(fit)]
    require_maximum(fit, loglik, at, reported=len(linear.at) + 1)
