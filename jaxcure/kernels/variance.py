"""Variances of any function of a fit, from the information or by the sandwich.

An estimate's derivative in a row's weight is that row's score times the inverse information.
The sandwich adds these up within each independent unit, and sums their squares.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcure.kernels.objective import Linear, Objective
from jaxcure.kernels.step.tables import Tables, can_tabulate, tabulate


class Inference(NamedTuple):
    """The maximum and its uncertainty, in whitened coordinates."""

    loglik: Float[Array, ""]
    vector: Float[Array, " size"]
    covariance: Float[Array, "dense dense"]
    tables: Tables | None


def unit_effects(objective: Objective, point: Array, directions: Array) -> Float[Array, "units m"]:
    weights, unit = objective.weighting.weights[:, None], objective.sample.unit
    influence = jnp.where(weights > 0, objective.influence(point, directions), 0.0)
    if objective.sampling is not None:
        return objective.sampling.effects(influence)
    effects = weights * influence
    return effects if unit is None else jax.ops.segment_sum(effects, unit, len(unit))


def variances(
    objective: Objective,
    point: Array,
    linear: Linear,
    gradients: Float[Array, "size m"],
    sandwich: bool,
) -> Float[Array, " m"]:
    """Of functions of the vector, by the delta method."""
    directions = linear.solve(gradients)
    if sandwich:
        return jnp.sum(unit_effects(objective, point, directions) ** 2, axis=0)
    return jnp.maximum(jnp.sum(gradients * directions, axis=0), 0.0)


def infer(objective: Objective, point: Array, linear: Linear, sandwich: bool) -> Inference:
    effects = unit_effects(objective, point, linear.leading) if sandwich else None
    covariance = linear.covariance if effects is None else effects.T @ effects
    tables = None
    if can_tabulate(objective, sandwich):
        tables = tabulate(objective, point, linear.block, covariance, effects)
    return Inference(linear.loglik, objective.vector(point), covariance, tables)
