"""Generalised accelerated hazards cure, interval-censored: section 3.4 of Liu (2019)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxcure.models.baselines import Spline
from jaxcure.models.mixture import MixtureCure
from jaxcure.studies.scenario import Scenario, Truth

_SLOPE, _SPEED, _RISK = 0.3, 0.5, 0.5
_FOLLOW_UP = 3.0


def _table_3_1(key: PRNGKeyArray, n: int, intercept: float = 0.5) -> dict[str, Array]:
    """The baseline is `(t + 0.5)^2 - 0.25`: so near a power of `t` that it is barely identified."""
    x, u_cure, u_onset, u_first, u_gap = jax.random.uniform(key, (n, 5)).T
    uncured = u_cure < jax.nn.sigmoid(intercept + _SLOPE * x)
    baseline = -jnp.log1p(-u_onset) * jnp.exp(-_RISK * x)
    onset = (jnp.sqrt(baseline + 0.25) - 0.5) * jnp.exp(-_SPEED * x)
    first, gap = -0.02 * jnp.log1p(-u_first), 0.02 * (1 - u_gap)
    visit = first + gap * jnp.floor((onset - first) / gap)
    event, early = uncured & (onset < _FOLLOW_UP), onset < first
    left = jnp.where(event, jnp.where(early, 0.0, visit), _FOLLOW_UP)
    right = jnp.where(event, jnp.where(early, first, visit + gap), jnp.inf)
    return {"left": left, "right": right, "x": x}


def _truth(intercept: float) -> Truth:
    incidence = {"Intercept": intercept, "x": _SLOPE}
    return {"incidence": incidence, "latency": {"x": _RISK}, "time_scale": {"x": _SPEED}}


SCENARIOS = (
    Scenario(
        _table_3_1,
        truth=_truth,
        model=MixtureCure(
            "Interval(left, right) ~ x", time_scale="x", baseline=Spline(degree=1, knots=4)
        ),
        name="liu-2019-table-3-1",
    ),
)
