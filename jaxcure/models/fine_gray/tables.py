"""The variance of the Fine-Gray baseline in every slot, in time linear in the rows.

At fixed coefficients, a row with the relative risk `r` has an influence on `L` of `-r Q - B` before
its own slot, and of `a - b A` from there on. `Q`, `B` and `A` are curves that all rows share. So
the squares add up in one pass from each end.
"""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcure.kernels.sweep import previous
from jaxcure.models.fine_gray.risk_sets import ratio
from jaxcure.models.hazard.step.tables import VarianceTables

if TYPE_CHECKING:
    from jaxcure.models.fine_gray.equations import FineGrayEquations


def tabulate_variance(
    objective: "FineGrayEquations",
    point: Array,
    response: Float[Array, "slots p"],
    covariance: Float[Array, "p p"],
    effects: Float[Array, "n p"],
) -> VarianceTables:
    """Compute the variance of `L` in every slot, and its covariance with the coefficients.

    `effects` holds each row's effect on the coefficients, and `response` how `L` falls as they
    rise.
    """
    weights = objective.weighting.weights
    scale = jnp.sqrt(weights) if objective.spec.frequencies else weights

    def along(change: Array) -> Array:
        found = jax.jvp(lambda x: objective.reweighted(point, x), (weights,), (change,))[1]
        return found[objective.coefficients :]

    own_covariance = objective.accumulate(jax.vmap(along, 1, 1)(scale[:, None] * effects))
    joint = own_covariance - response @ covariance
    shared = jnp.sum(response * (own_covariance + joint), axis=1)
    return VarianceTables(_own_variance(objective, point, scale) - shared, joint)


def _own_variance(objective: "FineGrayEquations", point: Array, scale: Array) -> Array:
    """Sum the squares of `scale` times each row's influence on `L`, at fixed coefficients."""
    sums = objective.sums
    slot = objective.sample.slot
    weights, events, *_ = objective.weighting
    chance, inverse, _ = objective.curve
    risk = jnp.exp(objective.predictor(point))
    totals = sums.over_risk_sets((weights * risk)[:, None], objective.curve)[:, 0]
    per_risk = ratio(1.0, totals, events > 0)
    fall = events * per_risk**2  # of each jump, as its risk set grows
    competed = sums.by_slot(weights * risk * sums.competing) * inverse
    carried = sums.accumulate(competed)

    # A row's influence on log K: while it is at risk, at its slot if it is tied there, and later.
    hazard = sums.censoring_hazard(weights)
    on_curve = sums.up_to_failures(hazard.jumps * hazard.per_weight)
    at_tie = -hazard.per_weight * sums.tied_censoring()
    in_the_end = -jax.grad(lambda x: jnp.sum(sums.censoring_hazard(x).jumps))(weights)
    # What each of those adds to a later risk set, in units of K.
    on_carried = carried * on_curve - sums.accumulate(competed * on_curve)
    by_tie = previous(carried)[slot] * at_tie
    by_end = carried[slot] * (in_the_end - on_curve[slot] - at_tie)

    by_risk = sums.accumulate(fall)  # Q
    by_curve = sums.accumulate(fall * chance * on_carried)  # B
    by_carry = sums.accumulate(fall * chance)  # A
    own_slot = objective.sample.event * per_risk[slot] - (fall * chance)[slot] * by_tie
    own_slot -= risk * by_risk[slot] + by_curve[slot]
    slope = sums.competing * risk * inverse[slot] + on_carried[slot] + by_tie + by_end
    level = own_slot + slope * by_carry[slot]

    def by_slot(values: Array) -> Array:
        return sums.by_slot(jnp.where(weights > 0, scale**2 * values, 0.0))

    ended = [sums.accumulate(by_slot(x)) for x in (level**2, level * slope, slope**2)]
    waiting = [sums.after(by_slot(x)) for x in (risk**2, risk, jnp.ones_like(risk))]
    return (
        (ended[0] - 2 * by_carry * ended[1] + by_carry**2 * ended[2])
        + (by_risk**2 * waiting[0] + 2 * by_risk * by_curve * waiting[1])
        + by_curve**2 * waiting[2]
    )
