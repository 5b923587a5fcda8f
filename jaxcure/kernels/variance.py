"""Variances of the coefficients and of the cumulative baseline, in linear time.

An estimate's derivative in a row's weight is that row's score times the inverse information.
The sandwich sums its squares. Everything here is in whitened coordinates.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcure.kernels.likelihood import Likelihood
from jaxcure.kernels.newton import eliminate, flat_directions
from jaxcure.kernels.sweep import Sweep, following, previous, recurrence


class Inference(NamedTuple):
    """The maximum and its uncertainty: all that tables and predictions need."""

    loglik: Float[Array, ""]
    coefficients: Float[Array, " p"]
    covariance: Float[Array, "p p"]
    baseline: Float[Array, " slots"]
    baseline_variance: Float[Array, " slots"]
    baseline_covariance: Float[Array, "slots p"]  # with the coefficients


class _Linearisation(NamedTuple):
    loglik: Float[Array, ""]
    sweep: Sweep
    inverse_information: Float[Array, "p p"]
    # How the best jumps and running sums fall as each coefficient rises.
    jump_response: Float[Array, "slots p"]
    sum_response: Float[Array, "slots p"]


class _RowScores(NamedTuple):
    """The score of each row per unit of weight."""

    efficient: Float[Array, "n p"]  # for the coefficients, with the baseline profiled out
    on_jump: Float[Array, " n"]  # in the jump of the row's slot
    on_sum: Float[Array, " n"]  # in the running sum there


def _linearise(likelihood: Likelihood, point: Array, parallel: bool) -> _Linearisation:
    derivatives = likelihood.derivatives(point, likelihood.structure.loglik)
    system = eliminate(likelihood, derivatives, parallel)
    # Terms in a flat direction are marked by the verdict; the others keep valid variances.
    precision = jnp.where(flat_directions(likelihood, system), jnp.inf, system.eigenvalues)
    inverse = (system.eigenvectors / precision) @ system.eigenvectors.T
    responses = system.sweep.forward(system.cross_loads)
    return _Linearisation(derivatives.value, system.sweep, inverse, *responses)


def _row_scores(likelihood: Likelihood, point: Array, linear: _Linearisation) -> _RowScores:
    coefficients, jumps, _ = likelihood.unpack(point)
    outcome = likelihood.outcome()
    *slopes, on_sum = jax.grad(
        lambda row: jnp.sum(likelihood.structure.loglik(row[:-1], row[-1], outcome))
    )(likelihood.row_arguments(coefficients, jnp.cumsum(jumps)))
    on_jump = outcome.event / jnp.where(outcome.event, likelihood.by_row(jumps), 1.0)
    direct = [block * slope for block, slope in zip(likelihood.sample.columns, slopes, strict=True)]
    efficient = (
        jnp.concatenate(direct).T
        - on_jump[:, None] * likelihood.by_row(linear.jump_response)
        - on_sum[:, None] * likelihood.by_row(linear.sum_response)
    )
    return _RowScores(efficient, on_jump, on_sum)


def influence(likelihood: Likelihood, point: Array, parallel: bool) -> Float[Array, "n p"]:
    """The derivative of the coefficients in each row's weight."""
    linear = _linearise(likelihood, point, parallel)
    return _row_scores(likelihood, point, linear).efficient @ linear.inverse_information


def _sandwich_sum_variance(likelihood: Likelihood, sweep: Sweep, scores: _RowScores) -> Array:
    """`sum_i (w_i dL_t / dw_i)^2` for every `t`, with the coefficients held fixed.

    The inverse block is a Markov chain's covariance, so a row's influence decays by `carried`
    on either side of its slot, and the squares add up in one pass from each end.
    """
    weights, by_row = likelihood.weighting.weights, likelihood.by_row
    chain = sweep.sum_variance()
    # The influence on L at the row's own slot is `innovation * own + carried * V[k-1] * earlier`.
    earlier = by_row(sweep.carried) * scores.on_sum - by_row(sweep.absorbed) * scores.on_jump
    at_slot = (
        by_row(sweep.innovation) * (scores.on_jump + scores.on_sum)
        + by_row(sweep.carried * previous(chain)) * earlier
    )
    from_before = recurrence(
        sweep.carried**2, likelihood.by_slot((weights * at_slot) ** 2), parallel=sweep.parallel
    )
    from_after = recurrence(
        sweep.carried**2,
        likelihood.by_slot((weights * earlier) ** 2),
        parallel=sweep.parallel,
        reverse=True,
    )
    return from_before + chain**2 * following(from_after)


def infer(likelihood: Likelihood, point: Array, sandwich: bool, parallel: bool) -> Inference:
    linear = _linearise(likelihood, point, parallel)
    sweep, response, covariance = linear.sweep, linear.sum_response, linear.inverse_information
    # An error in L is the error it would have at the true coefficients ("own"), less its
    # response to theirs. Under the model the two are uncorrelated.
    own_variance, own_covariance = sweep.sum_variance(), jnp.zeros_like(response)
    if sandwich:
        scores, weights = _row_scores(likelihood, point, linear), likelihood.weighting.weights
        effects = weights[:, None] * (scores.efficient @ linear.inverse_information)
        covariance = effects.T @ effects
        own_variance = _sandwich_sum_variance(likelihood, sweep, scores)
        loads = sweep.backward(
            likelihood.by_slot((weights * scores.on_jump)[:, None] * effects),
            likelihood.by_slot((weights * scores.on_sum)[:, None] * effects),
        )
        own_covariance = sweep.forward(loads)[1]

    baseline_covariance = own_covariance - response @ covariance
    coefficients, jumps, _ = likelihood.unpack(point)
    baseline = jnp.cumsum(jumps)
    if likelihood.structure.normalised:
        # Exactly one from the last jump on, whatever the rounding of the sum.
        remaining = following(jax.lax.cumsum(jumps, reverse=True))
        baseline = jnp.where(remaining > 0, baseline, 1.0)
    return Inference(
        loglik=linear.loglik,
        coefficients=coefficients,
        covariance=covariance,
        baseline=baseline,
        baseline_variance=own_variance
        - jnp.sum(response * (own_covariance + baseline_covariance), axis=1),
        baseline_covariance=baseline_covariance,
    )
