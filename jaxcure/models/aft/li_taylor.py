"""The M-estimating equation of Li and Taylor (2002), which is (2.10) of Kor (2010).

Each censored residual's score `g` is replaced by its mean over the later residuals. As printed,
the covariates are centred at their plain mean. The equation then has mean zero only if `g` does
or cure is unrelated to them, and its root changes with the unit of time. Here they are centred
among the uncured, which is the same as estimating an intercept in each stratum.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcure.kernels.sweep import following, previous
from jaxcure.models.aft.residuals import RankedRows, centred_in_strata

# The paper's bound, taken in standard deviations about the mean so that it has no unit.
_HUBER_BOUND = 3.0
_LEAST_VARIANCE = 1e-24


def m_equation(
    ranked: RankedRows, uncured: Float[Array, " n"], unit: Array, huber: Bool[Array, ""] | bool
) -> Float[Array, " p"]:
    """Compute the equation per unit of the events' weight. It rises in the latency.

    `unit` is the spread of the times. `g` is the residual itself, and with `huber` it is bounded.
    """
    mixture = ranked.mixture
    weights, events, *_ = mixture.weighting
    event = mixture.outcome().event
    own = jnp.where(event, ranked.residual / unit, 0.0)
    by_slot = mixture.by_slot(weights * own) / jnp.where(events > 0, events, 1.0)

    hazard = mixture.accumulate(events / ranked.at_risk(uncured))
    # Under the zero tail, the uncured who outlast the last event fail just after it.
    # The ranked rows' times are the numbers of their slots.
    is_last = jnp.arange(len(events)) == mixture.weighting.last_event[mixture.slot_stratum]
    survival = jnp.exp(-hazard)
    left_over = jnp.where(is_last, survival, 0.0)
    mass = jnp.where(events > 0, jnp.exp(-previous(hazard)) - survival, 0.0)

    def average(values: Array) -> Float[Array, " slots"]:
        return jnp.broadcast_to(mixture.stratum_total((mass + left_over) * values), values.shape)

    mean = average(by_slot)
    bound = _HUBER_BOUND * jnp.sqrt(jnp.maximum(average((by_slot - mean) ** 2), _LEAST_VARIANCE))

    def score(residual: Array, mean: Array, bound: Array) -> Array:
        return jnp.where(huber, jnp.clip(residual - mean, -bound, bound), residual - mean)

    of_slots = score(by_slot, mean, bound)
    of_rows = score(own, mixture.by_row(mean), mixture.by_row(bound))
    beyond = following(mass * of_slots) + left_over * of_slots
    expected = mixture.by_row(mixture.accumulate(beyond, reverse=True) / survival)
    shares = weights * uncured
    centred = centred_in_strata(ranked.columns, shares / jnp.sum(shares), mixture.sample)
    return -centred @ (shares * jnp.where(event, of_rows, expected)) / mixture.total_events
