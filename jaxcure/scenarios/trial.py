"""A randomised trial of two arms with a cured fraction, for planning its size."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxcure.models.hazard.mixture import MixtureCure
from jaxcure.studies.scenario import Scenario


def _treated_cure(cure: Any, odds_ratio: Any) -> Any:
    return cure * odds_ratio / (1 - cure + cure * odds_ratio)


def _trial(
    key: PRNGKeyArray,
    n: int,
    accrual: float = 3.0,
    follow_up: float = 4.0,
    treated: float = 0.5,
    cure: float = 0.1,
    odds_ratio: float = 2.25,
    rate: float = 0.5,
    shape: float = 1.0,
    hazard_ratio: float = 0.8,
    delay: float = 0.0,
    dropout: float = 0.0,
) -> dict[str, Array]:
    """Simulate the design of Wang, Zhang and Lu (2012), with a delay and dropout.

    The treated share is as near as n allows, as under randomisation in blocks.
    """
    onset, leaving = jax.random.uniform(key, (2, n))
    arm = jnp.diff(jnp.floor(jnp.arange(n + 1) * treated + 0.5)).astype(int)
    # One draw decides cure, and for the uncured it is uniform again over what is left.
    cured = jnp.where(arm == 1, _treated_cure(cure, odds_ratio), cure)
    hazard = -jnp.log(jnp.maximum(1 - onset - cured, 0.0) / (1 - cured))
    before = (rate * delay) ** shape
    hazard = jnp.where(
        (arm == 1) & (hazard > before), before + (hazard - before) / hazard_ratio, hazard
    )
    time = jnp.exp(jnp.log(hazard) / shape) / rate
    censoring = follow_up + accrual * leaving
    censoring = jax.lax.cond(
        dropout > 0,
        lambda: jnp.minimum(
            censoring, jax.random.exponential(jax.random.fold_in(key, 1), (n,)) / dropout
        ),
        lambda: censoring,
    )
    return {
        "time": jnp.minimum(time, censoring),
        "event": (time <= censoring).astype(int),
        "arm": arm,
    }


def _survival(at: Mapping[str, Any], times: np.ndarray, **parameters: Any) -> np.ndarray:
    """Give an arm's true survival."""
    if at.get("arm") not in (0, 1):
        return np.full(len(times), math.nan)
    cure = parameters["cure"]
    hazard = (parameters["rate"] * times) ** parameters["shape"]
    if at["arm"]:
        cure = _treated_cure(cure, parameters["odds_ratio"])
        before = np.minimum(
            hazard, (parameters["rate"] * parameters["delay"]) ** parameters["shape"]
        )
        hazard = before + parameters["hazard_ratio"] * (hazard - before)
    return cure + (1 - cure) * np.exp(-hazard)


def _truth(**parameters: float) -> dict[str, dict[str, float]]:
    """Check the parameters, and give the coefficients that a mixture cure model has."""
    for name, value in parameters.items():
        may_be_zero = name in ("accrual", "follow_up", "cure", "delay", "dropout")
        most = 1 if name in ("treated", "cure") else math.inf
        if not (0 < value < most or (may_be_zero and value == 0)):
            least = "at least 0" if may_be_zero else "above 0"
            raise ValueError(f"{name} must be {least} and below {most:g}; got {value!r}.")
    if parameters["accrual"] + parameters["follow_up"] == 0:
        raise ValueError("The trial has no length: accrual and follow_up are both 0.")
    truth = {}
    if cure := parameters["cure"]:
        uncured = math.log((1 - cure) / cure)
        truth["incidence"] = {"Intercept": uncured, "arm": 0.0 - math.log(parameters["odds_ratio"])}
    if parameters["delay"] == 0 or parameters["hazard_ratio"] == 1:
        truth["latency"] = {"arm": math.log(parameters["hazard_ratio"])}
    return truth


SCENARIOS = (
    Scenario(
        _trial,
        truth=_truth,
        model=MixtureCure("Surv(time, event) ~ arm"),
        name="two-arm-trial",
        survival=_survival,
    ),
)
