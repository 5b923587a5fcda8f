"""Mixture cure with proportional odds latency: section 5.5 of Kor (2010)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxcure.kernels.targets import Coefficients
from jaxcure.models.mixture import MixtureCure
from jaxcure.studies.scenario import Scenario

_THETA = {"Intercept": 2.0, "z1": -1.0}
_BETA = {"z1": -1.0, "z2": 1.0}
# The quartiles of latency at covariates of zero, where the baseline odds are `t^2`.
_BASELINE = {odds**0.5: odds for odds in (1 / 3, 1.0, 3.0)}
# jaxcure's default, and the thesis's own estimator, whose E-step has no tail constraint.
_MODELS = {
    name: MixtureCure("Surv(time, event) ~ z1 + z2", incidence="z1", transform="po", tail=tail)
    for name, tail in (("zero tail", "zero"), ("no tail", "none"))
}


def _table_3(key: PRNGKeyArray, n: int, follow_up: float = 10.0) -> dict[str, Array]:
    covariate_key, other_key = jax.random.split(key)
    u1, u_cure, u_onset, u_censoring = jax.random.uniform(other_key, (n, 4)).T
    z1, z2 = (u1 < 0.5).astype(int), jax.random.truncated_normal(covariate_key, -2, 2, (n,))
    uncured = u_cure < jax.nn.sigmoid(_THETA["Intercept"] + _THETA["z1"] * z1)
    latency = jnp.sqrt(u_onset / (1 - u_onset) * jnp.exp(-_BETA["z1"] * z1 - _BETA["z2"] * z2))
    onset, censoring = jnp.where(uncured, latency, jnp.inf), follow_up * u_censoring
    event = (onset <= censoring).astype(int)
    return {"time": jnp.minimum(onset, censoring), "event": event, "z1": z1, "z2": z2}


def _p0(coefficients: Coefficients) -> Array:
    return jax.nn.sigmoid(coefficients["incidence"]["Intercept"])


def _p1(coefficients: Coefficients) -> Array:
    incidence = coefficients["incidence"]
    return jax.nn.sigmoid(jnp.add(incidence["Intercept"], incidence["z1"]))


SCENARIOS = (
    Scenario(
        _table_3,
        truth={"incidence": _THETA, "latency": _BETA, "baseline": _BASELINE},
        model=_MODELS,
        derived={"p0": _p0, "p1": _p1},
        name="kor-2010-table-3",
    ).calibrate("follow_up", censoring=0.25),
)
