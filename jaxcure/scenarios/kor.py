"""Mixture cure with AFT or proportional odds latency: sections 3.6, 5.5 and 6.6 of Kor (2010)."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxcure.kernels.copulas import Clayton
from jaxcure.kernels.numerics import scaled_expm1, scaled_log1p
from jaxcure.kernels.targets import Coefficients
from jaxcure.models.aft.model import AFTCure
from jaxcure.models.copula.model import CopulaCure
from jaxcure.models.hazard.mixture import MixtureCure
from jaxcure.options import one_of
from jaxcure.studies.scenario import Scenario, Truth

_SLOPES = {"weak": {"z1": 0.5, "z2": 1.0}, "strong": {"z1": 0.8, "z2": 3.0}}


def _observed(onset: Array, censoring: Array, z1: Array, z2: Array) -> dict[str, Array]:
    """Censor the times, and return the observed columns."""
    event = (onset <= censoring).astype(int)
    return {"time": jnp.minimum(onset, censoring), "event": event, "z1": z1, "z2": z2}


def _table_2(
    key: PRNGKeyArray,
    n: int,
    incidence: float = 0.5,
    setting: str = "A",
    slopes: str = "weak",
    follow_up: float = 58.0,  # not stated; this one gives all eight reported censoring rates
) -> dict[str, Array]:
    """Simulate Table 2: logistic incidence, and an accelerated exponential latency."""
    u1, u2, u_cure, u_onset, u_censoring = 1 - jax.random.uniform(key, (n, 5)).T
    z1 = (u1 < 0.5).astype(int)
    z2 = u2 if setting == "B" else (u2 < 0.5).astype(int)
    latency = -jnp.log(u_onset) * jnp.exp(_SLOPES[slopes]["z1"] * z1 + _SLOPES[slopes]["z2"] * z2)
    onset = jnp.where(u_cure < jax.nn.sigmoid(incidence * z1), latency, jnp.inf)
    return _observed(onset, follow_up * u_censoring, z1, z2)


def _truth_2(incidence: float, setting: str, slopes: str) -> Truth:
    one_of("setting", setting, ["A", "B"])
    latency = _SLOPES[one_of("slopes", slopes, _SLOPES)]
    return {"incidence": {"Intercept": 0.0, "z1": incidence}, "latency": latency}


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
    """Simulate Table 3."""
    return proportional_odds(key, n, follow_up, _BETA)


def proportional_odds(
    key: PRNGKeyArray, n: int, follow_up: float, beta: dict[str, float]
) -> dict[str, Array]:
    """Simulate logistic incidence, proportional odds latency and uniform censoring."""
    covariate_key, other_key = jax.random.split(key)
    u1, u_cure, u_onset, u_censoring = jax.random.uniform(other_key, (n, 4)).T
    z1 = (u1 < 0.5).astype(int)
    z2 = jax.random.truncated_normal(covariate_key, -2, 2, (n,))
    uncured = u_cure < jax.nn.sigmoid(_THETA["Intercept"] + _THETA["z1"] * z1)
    latency = jnp.sqrt(u_onset / (1 - u_onset) * jnp.exp(-beta["z1"] * z1 - beta["z2"] * z2))
    onset = jnp.where(uncured, latency, jnp.inf)
    return _observed(onset, follow_up * u_censoring, z1, z2)


# The competing hazard, and the end of follow-up. The text has censoring uniform up to that end,
# which would censor 15% and 25%. Censoring at the end itself gives the reported 1% and 5%.
_SETTINGS = {"A": (0.3, 10.0), "B": (0.15, 8.0)}
# Uniform censoring up to these times gives those shares too. Stored checkpoints have that design.
_UNIFORM_ENDS = {"A": 160.0, "B": 46.0}
_DEPENDENT = {"latency": {"z1": -0.7, "z2": 0.3}, "competing": {"z1": 0.5, "z2": 0.0}}
# The quartiles of the competing time in setting A, at covariates of zero.
_COMPETING_TIMES = [-math.log(share) / _SETTINGS["A"][0] for share in (0.75, 0.5, 0.25)]


def _table_4(
    key: PRNGKeyArray, n: int, tau: float = 0.3, setting: str = "A", end: str | None = "fixed"
) -> dict[str, Array]:
    """Simulate Table 4, in which Clayton's copula joins the latency to a competing cause.

    `end=None` censors uniformly. It has no other name, since to a checkpoint only `None` is the
    same as a parameter that did not yet exist.
    """
    covariate_key, other_key = jax.random.split(key)
    rate, follow_up = _SETTINGS[setting]
    u1, u_cure, u_first, u_second, u_censoring = 1 - jax.random.uniform(other_key, (n, 5)).T
    z1 = (u1 < 0.5).astype(int)
    z2 = jax.random.truncated_normal(covariate_key, -2, 2, (n,))
    uncured = u_cure < jax.nn.sigmoid(_THETA["Intercept"] + _THETA["z1"] * z1)
    # Clayton's conditional distribution, inverted on the scale of the cumulative hazards.
    theta = 2 * tau / (1 - tau)
    first = -jnp.log(u_first)
    rise = scaled_expm1(-jnp.log(u_second) / (1 + theta), theta)
    second = scaled_log1p(jnp.exp(theta * first) * rise, theta)
    risks = [jnp.exp(beta["z1"] * z1 + beta["z2"] * z2) for beta in _DEPENDENT.values()]
    onset = jnp.where(uncured, jnp.sqrt(jnp.expm1(first) / risks[0]), jnp.inf)
    censoring = _UNIFORM_ENDS[setting] * u_censoring if end is None else jnp.full(n, follow_up)
    times = jnp.stack([censoring, onset, second / rate / risks[1]])
    return {"time": times.min(axis=0), "cause": times.argmin(axis=0), "z1": z1, "z2": z2}


def _truth_4(setting: str, end: str | None) -> Truth:
    if end not in ("fixed", None):
        raise ValueError(f"end must be 'fixed', or None for uniform censoring; got {end!r}.")
    rate = _SETTINGS[one_of("setting", setting, _SETTINGS)][0]
    competing = {time: rate * time for time in _COMPETING_TIMES}
    return {
        "incidence": _THETA,
        **_DEPENDENT,
        "baseline": _BASELINE,
        "competing_baseline": competing,
    }


def _model_4(tau: float) -> CopulaCure:
    return CopulaCure("Surv(time, cause) ~ z1 + z2", "z1", copula=Clayton(tau), transform="po")


def _p0(coefficients: Coefficients) -> Array:
    """Return the probability of being uncured when `z1` is 0."""
    return jax.nn.sigmoid(coefficients["incidence"]["Intercept"])


def _p1(coefficients: Coefficients) -> Array:
    """Return the probability of being uncured when `z1` is 1."""
    incidence = coefficients["incidence"]
    return jax.nn.sigmoid(jnp.add(incidence["Intercept"], incidence["z1"]))


SCENARIOS = (
    Scenario(
        _table_2,
        truth=_truth_2,
        model=AFTCure("Surv(time, event) ~ z1 + z2", incidence="z1"),
        derived={"p0": _p0, "p1": _p1},
        name="kor-2010-table-2",
    ),
    Scenario(
        _table_3,
        truth={"incidence": _THETA, "latency": _BETA, "baseline": _BASELINE},
        model=_MODELS,
        derived={"p0": _p0, "p1": _p1},
        name="kor-2010-table-3",
    ).calibrate("follow_up", censoring=0.25),
    Scenario(
        _table_4,
        truth=_truth_4,
        model=_model_4,
        derived={"p0": _p0, "p1": _p1},
        name="kor-2010-table-4",
    ),
)
