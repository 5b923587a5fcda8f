"""Numerical slopes in the latency coefficients, of which every rank statistic is a step function.

A slope is a central difference over `sqrt(3)` standard errors. That is the three-point
Gauss-Hermite rule for the slope of the function smoothed by the estimate's own distribution (the
induced smoothing of Brown and Wang 2005). The cure weights are fitted again on each side.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxcure.models.aft.objective import RankObjective, shortened_step
from jaxcure.models.aft.residuals import RankedRows

_SPAN = math.sqrt(3)
# The first pass guesses the standard errors, and the second spans those that the first found.
_PASSES = 2
# Enough to converge, and few enough to stay finite where a side has its incidence at a boundary.
_NEWTON_STEPS = 3
_NARROWEST = 1e-12


class Secants(NamedTuple):
    """The points of the central differences, and the rank equation's inverse slope from them."""

    spans: Float[Array, "p p"]  # one in each column
    sides: Float[Array, "p 2 size"]  # the points a span ahead and a span behind
    inverse: Float[Array, "p p"]  # of the rank equation's slope

    def slope(self, values: Float[Array, "p 2 m"]) -> Float[Array, "p m"]:
        """Return the central-difference slopes of functions with these values at `sides`."""
        return jnp.linalg.solve(self.spans.T, (values[:, 0] - values[:, 1]) / 2)


def secants(
    objective: RankObjective, point: Array, uncured: Float[Array, " n"], noise: Float[Array, "p p"]
) -> Secants:
    """Choose the central differences around a fit, and estimate its rank equation's slope.

    `uncured` is the fit's E-step, and `noise` the covariance of its rank equation.
    """
    data_scale = objective.data_scale
    incidence, latency, _ = objective.pieces(point)
    size = len(latency)
    whitening = data_scale.whitening
    seen = jnp.eye(size) - data_scale.unseen

    def side(shift: Array) -> tuple[Array, Array]:
        ranked = RankedRows.at(objective, latency + shift, data_scale.tie)

        def improve(_: Array, here: Array) -> Array:
            return here + shortened_step(ranked, ranked.mixture.propose(here, "newton", None).step)

        here = jnp.concatenate([incidence, ranked.log_jumps(uncured[ranked.order])])
        there = lax.fori_loop(0, _NEWTON_STEPS, improve, here)
        refitted = ranked.uncured(ranked.mixture.vector(there))
        value = objective.equation(ranked, refitted)
        return objective.joined(there, latency + shift), value

    def refine(_: Array, earlier: Secants) -> Secants:
        # Along the principal axes, which no recoding or reordering of the terms can change.
        whitened = jnp.linalg.solve(whitening, earlier.inverse) / data_scale.unit
        values, axes = jnp.linalg.eigh(whitened @ noise @ whitened.T)
        spans = (
            _SPAN * data_scale.unit * whitening @ (axes * jnp.sqrt(jnp.maximum(values, _NARROWEST)))
        )
        shifts = jnp.stack([spans.T, -spans.T], axis=1).reshape(2 * size, size)
        sides, values = jax.tree.map(
            lambda x: x.reshape(size, 2, x.shape[1]), lax.map(side, shifts)
        )
        found = Secants(spans, sides, earlier.inverse)
        slope = data_scale.unit * seen @ found.slope(values).T @ seen
        return found._replace(
            inverse=data_scale.unit * seen @ jnp.linalg.inv(slope + data_scale.unseen)
        )

    guess = data_scale.unit * whitening @ whitening.T
    first = Secants(guess, jnp.zeros((size, 2, len(point))), guess)
    return lax.fori_loop(0, _PASSES, refine, first) if size else first
