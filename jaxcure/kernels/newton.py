"""The Newton step on all parameters, with the baseline eliminated by the sweep."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxcure.kernels.likelihood import Derivatives, Likelihood
from jaxcure.kernels.loop import Proposal
from jaxcure.kernels.numerics import largest
from jaxcure.kernels.sweep import Sweep

# Steps are measured by how far they move a predictor or a log jump. One this short is taken
# without another look: convergence is quadratic, so it leaves an error near its square.
_TOLERANCE = 1e-4
_LONGEST_STEP = 4.0
# Information per event below which a direction counts as flat.
_FLAT = 1e-10
# A curvature in the last running sum so large that the sweep holds the sum of the jumps fixed.
_PIN = 1e30
_FIRST_DAMPING = 0.25
_LAST_DAMPING = 1e12
# The sweep squares the jumps. One that underflowed would pass for known, and fake a maximum.
_LARGEST_JUMP = 1e125


class Elimination(NamedTuple):
    """The Newton system after the baseline has been profiled out."""

    sweep: Sweep
    damped: Bool[Array, ""]
    bend: Float[Array, " slots"]  # a second-order correction of the step in the log jumps
    score_load: Float[Array, " slots"]
    cross_loads: Float[Array, "slots p"]
    score: Float[Array, " p"]
    eigenvalues: Float[Array, " p"]  # of the profile information
    eigenvectors: Float[Array, "p p"]
    gradient_size: Float[Array, ""]


def _factor(variance: Array, curvature: Array, parallel: bool) -> tuple[Sweep, Array]:
    """Factor the baseline block, with Levenberg damping until it is positive definite."""

    def attempt(carry: tuple[Sweep, Array]) -> tuple[Sweep, Array]:
        damping = jnp.where(carry[1] < 0, 0.0, jnp.maximum(4 * carry[1], _FIRST_DAMPING))
        return Sweep.factor(variance / (1 + damping), curvature, parallel), damping

    blank = jnp.zeros_like(variance)
    sweep, damping = lax.while_loop(
        lambda carry: ~carry[0].positive_definite & (carry[1] < _LAST_DAMPING),
        attempt,
        (Sweep(blank, blank, blank, parallel), jnp.asarray(-1.0, float)),
    )
    return sweep, damping > 0


def eliminate(likelihood: Likelihood, derivatives: Derivatives, parallel: bool) -> Elimination:
    events = likelihood.weighting.events
    jumps, jump_score, curvature = derivatives.jumps, derivatives.jump_score, derivatives.curvature
    if likelihood.structure.normalised:
        jump_score -= jnp.sum(jumps * jump_score)  # the constraint's Lagrange multiplier
        curvature = curvature.at[-1].add(_PIN * likelihood.total_events)

    # In a log jump, the curvature of the first sum gives way to the expected events. Newton on
    # that scale copes with jumps that span many orders of magnitude, as under a large `r`.
    residuals = jumps * jump_score
    expected = jnp.where(events > 0, jnp.maximum(events - residuals, events / 4), 1.0)
    variance = jumps**2 / expected
    # On its own a jump would move by log(observed / expected), which Newton only linearises.
    excess = jnp.clip(residuals / expected, -0.5, 3.0)
    sweep, damped = _factor(variance, curvature, parallel)

    score_load = sweep.backward(jump_score[:, None], jnp.zeros((len(jumps), 1)))[:, 0]
    cross_loads = sweep.backward(jnp.zeros_like(derivatives.cross), derivatives.cross)
    weighted = cross_loads.T * sweep.innovation
    eigenvalues, eigenvectors = jnp.linalg.eigh(derivatives.information - weighted @ cross_loads)
    return Elimination(
        sweep=sweep,
        damped=damped,
        bend=jnp.log1p(excess) - excess,
        score_load=score_load,
        cross_loads=cross_loads,
        score=derivatives.score - weighted @ score_load,
        eigenvalues=eigenvalues,
        eigenvectors=eigenvectors,
        gradient_size=jnp.sum(jnp.abs(derivatives.score)) + jnp.sum(jnp.abs(residuals)),
    )


def flat_directions(likelihood: Likelihood, system: Elimination) -> Bool[Array, " p"]:
    """Which eigenvectors have neither curvature nor slope."""
    threshold = _FLAT * likelihood.total_events
    slopes = system.score @ system.eigenvectors
    return (jnp.abs(system.eigenvalues) < threshold) & (jnp.abs(slopes) < 10 * threshold)


def propose_from(
    likelihood: Likelihood, point: Array, derivatives: Derivatives, parallel: bool
) -> Proposal:
    """The damped Newton step of the quadratic model that `derivatives` describe."""
    system = eliminate(likelihood, derivatives, parallel)
    values, vectors, reach = system.eigenvalues, system.eigenvectors, likelihood.sample.reach
    flat = flat_directions(likelihood, system)

    # Absolute curvature turns every direction uphill. Flat ones are left where they are, so
    # that the other coefficients converge beside one that is running to infinity.
    curvatures = jnp.maximum(jnp.abs(values), _FLAT * likelihood.total_events)
    lengths = jnp.where(flat, 0.0, system.score @ vectors / curvatures)
    radius = jnp.maximum(_LONGEST_STEP, largest(reach * point[: len(reach)]) / 2)
    moves = jnp.abs(lengths) * jnp.max(jnp.abs(reach[:, None] * vectors), axis=0, initial=0.0)
    coefficient_step = vectors @ (lengths * radius / jnp.maximum(moves, radius))

    loads = system.score_load - system.cross_loads @ coefficient_step
    jump_step = system.sweep.forward(loads[:, None])[0][:, 0]
    jumps = jnp.where(likelihood.weighting.events > 0, derivatives.jumps, 1.0)
    log_jump_step = jump_step / jumps
    if not likelihood.structure.normalised:  # where no jump can move on its own
        log_jump_step += system.bend
    distance = jnp.maximum(largest(reach * coefficient_step), largest(log_jump_step))
    step = jnp.concatenate([coefficient_step, log_jump_step])

    # Just off a ridge, the curvature along it is about the size of the gradient. Only
    # curvature well above that shows an isolated maximum.
    weakest = jnp.min(jnp.where(flat, jnp.inf, values), initial=jnp.inf)
    curved = weakest > jnp.where(jnp.any(flat), 0.0, 100 * system.gradient_size)
    in_range = jnp.all((jumps > 1 / _LARGEST_JUMP) & (jumps < _LARGEST_JUMP))
    return Proposal(
        value=derivatives.value,
        step=jnp.where(in_range, step * radius / jnp.maximum(distance, radius), jnp.nan),
        settled=(distance < _TOLERANCE) & curved & ~system.damped,
        flat=(vectors * flat) @ vectors.T,
    )


def newton_step(likelihood: Likelihood, point: Array, parallel: bool) -> Proposal:
    derivatives = likelihood.derivatives(point, likelihood.structure.loglik)
    return propose_from(likelihood, point, derivatives, parallel)


def em_step(likelihood: Likelihood, point: Array, parallel: bool) -> Proposal:
    """An E-step, then one Newton step on the complete-data likelihood (Lange 1995).

    A short EM step does not mean that the maximum is near. So the observed information judges
    convergence, and supplies the last correction.
    """
    observed = newton_step(likelihood, point, parallel)
    complete = likelihood.derivatives(point, likelihood.structure.expected_loglik)
    step = propose_from(likelihood, point, complete, parallel).step
    return observed._replace(step=jnp.where(observed.settled, observed.step, step))
