"""Variances of any function of a fit, from the information or by the sandwich.

An estimate's derivative in a row's weight is that row's score times the inverse information.
The sandwich adds these up within each independent unit, and sums their squares. Estimating
equations have no information, so with frequencies theirs is the sandwich of the repeated rows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxcure.kernels.designs.shortfall import shortfall_effects
from jaxcure.kernels.objective import Likelihood, Linearisation, Objective


class Inference(NamedTuple):
    """The maximum and its uncertainty, in whitened coordinates."""

    loglik: Float[Array, ""]
    vector: Float[Array, " size"]
    covariance: Float[Array, "dense dense"]
    tables: PyTree  # from `Objective.variance_tables`
    kept: PyTree = None


def unit_effects(
    objective: Objective, point: Array, directions: Array, sampled: bool = True
) -> Float[Array, "units m"]:
    """Return each unit's effect on the functions whose solved gradients are `directions`.

    A penalised two-phase fit has further rows, after those of the units.
    """
    effects = effects_of(objective, objective.influence(point, directions), sampled)
    two_phase = objective.sampling is not None or objective.sample.donors is not None
    shrunk = objective.spec.penalty is not None and objective.spec.sparse_penalty is None
    if two_phase and shrunk and isinstance(objective, Likelihood) and objective.coefficients:
        return jnp.concatenate([effects, shortfall_effects(objective, point, directions)])
    return effects


def effects_of(
    objective: Objective, influence: Float[Array, "n m"], sampled: bool
) -> Float[Array, "units m"]:
    """Weight the rows' influence, and sum it within independent units.

    The cross-products of the result are covariances. Unless `sampled`, the weights are frequencies.
    """
    weights = objective.weighting.weights[:, None]
    unit = objective.sample.unit
    influence = jnp.where(weights > 0, influence, 0.0)
    if objective.sampling is not None:
        return objective.sampling.effects(influence)
    effects = (weights if sampled else jnp.sqrt(weights)) * influence
    return effects if unit is None else jax.ops.segment_sum(effects, unit, len(unit))


def variances(
    objective: Objective,
    point: Array,
    linear: Linearisation,
    gradients: Float[Array, "size m"],
    sandwich: bool,
) -> Float[Array, " m"]:
    """Return the variances of functions of the vector, from their gradients (the delta method)."""
    directions = linear.solve(gradients)
    if sandwich or linear.covariance is None:
        return jnp.sum(unit_effects(objective, point, directions, sandwich) ** 2, axis=0)
    return jnp.maximum(jnp.sum(gradients * directions, axis=0), 0.0)


def infer(objective: Objective, point: Array, linear: Linearisation, sandwich: bool) -> Inference:
    """Find the covariance at a maximum, from the information or by the sandwich."""
    effects = None
    covariance = linear.covariance
    if sandwich or covariance is None:
        effects = unit_effects(objective, point, linear.leading, sandwich)
        covariance = effects.T @ effects
    tables = objective.variance_tables(point, linear, covariance, effects)
    return Inference(linear.loglik, objective.vector(point), covariance, tables, linear.kept)
