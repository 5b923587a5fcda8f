"""Predicted probabilities, on scales where a normal interval works, with their gradients."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxcure.kernels.structures import CureStructure, Outcome, Predictors, Structure

CURVES = ("survival", "uncured_survival", "cure_given_survival")


class Spread(NamedTuple):
    """For each cell, the covariance of its predictors and its baseline, in that order."""

    covariance: Float[ArrayLike, "cells m m"]
    critical_value: float


def _scale(
    structure: Structure, kind: str, outcome: Outcome
) -> tuple[Callable[[Predictors, Array], Array], Callable[[Array], Array]]:
    """The quantity on the scale of its interval, and the way back to a probability."""
    with_cure = cast(CureStructure, structure)  # only "survival" is asked of the others
    if kind == "cure":
        return lambda predictors, _: predictors[0], lambda y: jnp.exp(with_cure.log_cure(y))
    if kind == "cure_given_survival":
        return partial(with_cure.log_odds_of_cure, outcome=outcome), jax.nn.sigmoid
    log_curve = structure.log_survival if kind == "survival" else with_cure.log_uncured_survival

    def log_hazard(predictors: Predictors, baseline: Array) -> Array:
        hazard = jnp.maximum(-log_curve(predictors, baseline, outcome), 0.0)
        return jnp.log(jnp.where(baseline > 0, hazard, 0.0))

    return log_hazard, lambda y: jnp.exp(-jnp.exp(y))


@partial(jax.jit, static_argnames="kind")
def probability(
    structure: Structure,
    predictors: Predictors,
    baseline: Float[Array, " cells"],
    outcome: Outcome,
    spread: Spread | None,
    *,
    kind: str,
) -> tuple[Float[Array, " cells"], ...]:
    """The probability in each cell; given a spread, also its lower and upper limits."""
    forward, backward = _scale(structure, kind, outcome)
    value, pull = jax.vjp(forward, predictors, baseline)
    if spread is None:
        return (backward(value),)
    slopes, baseline_slope = pull(jnp.ones_like(value))
    gradient = jnp.stack([*slopes, baseline_slope], axis=1)
    variance = jnp.sum(gradient[:, :, None] * spread.covariance * gradient[:, None, :], (1, 2))
    # An infinite value is a probability of exactly 0 or 1, which the model fixes.
    error = jnp.where(jnp.isinf(value), 0.0, jnp.sqrt(jnp.maximum(variance, 0.0)))
    ends = [backward(value + sign * spread.critical_value * error) for sign in (-1, 1)]
    return backward(value), jnp.minimum(*ends), jnp.maximum(*ends)
