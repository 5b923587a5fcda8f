"""A trial simulated, and its log-rank test done, in plain NumPy."""

import numpy as np
from scipy.stats import chi2


def numpy_trial(generator, n, design, trials=()):
    """Simulate `two-arm-trial` from its description, with any leading axes of `trials`."""
    shape = (*trials, n)
    arm = np.broadcast_to(np.arange(n) < round(n * design.get("treated", 0.5)), shape)
    odds = design["cure"] / (1 - design["cure"]) * design["odds_ratio"] ** arm
    cured = generator.random(shape) < odds / (1 + odds)
    hazard = generator.exponential(size=shape)
    before = (design["rate"] * design.get("delay", 0)) ** design["shape"]
    late = before + (hazard - before) / design["hazard_ratio"]
    onset = (
        np.where(arm & (hazard > before), late, hazard) ** (1 / design["shape"]) / design["rate"]
    )
    onset[cured] = np.inf
    end = design["accrual"] + design["follow_up"] - generator.uniform(0, design["accrual"], shape)
    if design.get("dropout"):
        end = np.minimum(end, generator.exponential(1 / design["dropout"], shape))
    return {"time": np.minimum(onset, end), "event": onset <= end, "arm": arm}


def log_rank_p(time, event, arm, rho=0.0, gamma=0.0):
    """The weighted log-rank test along the last axis, for times without ties."""
    order = np.argsort(time, axis=-1)
    event, arm = (np.take_along_axis(np.asarray(x, float), order, -1) for x in (event, arm))
    at_risk = np.arange(arm.shape[-1], 0, -1)
    share = np.cumsum(arm[..., ::-1], axis=-1)[..., ::-1] / at_risk
    after = np.cumprod(1 - event / at_risk, axis=-1)
    before = np.concatenate([np.ones_like(after[..., :1]), after[..., :-1]], axis=-1)
    weight = before**rho * (1 - before) ** gamma
    score = np.sum(weight * event * (arm - share), axis=-1)
    return chi2.sf(score**2 / np.sum(weight**2 * event * share * (1 - share), axis=-1), 1)


def simulated_power(design, n, trials, seed):
    generator = np.random.default_rng(seed)
    batches = (numpy_trial(generator, n, design, (1000,)) for _ in range(trials // 1000))
    return float(np.mean([log_rank_p(**batch) < 0.05 for batch in batches]))
