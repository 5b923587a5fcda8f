"""Cumulative sums of residuals, and their law if the model is true.

A row's residual by time `t` is its score for a common factor on the baseline's jumps until `t`:
its events less those expected of it, given its chance of being uncured and its frailty. Each sum
is differentiated in the weights, through every estimate, which gives its covariance.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxcure.kernels.objective import Linear, Objective
from jaxcure.kernels.problem import Problem
from jaxcure.kernels.ranks.equations import RankEquations
from jaxcure.kernels.step.jumps import StepObjective
from jaxcure.kernels.variance import effects_of, unit_effects

# Points that are differentiated together. Each holds a few dozen numbers for every row.
_TOGETHER = 10


class Process(NamedTuple):
    """Over time, the residuals times `values`; or else the final residuals, in their order."""

    values: Float[Array, "... n"]
    grid: Float[Array, "... points"]  # of times, or of `values`
    over_time: Bool[Array, "..."]
    of_cure: Bool[Array, "..."]  # the residuals are those of a mixture's cure status
    smoother: Float[Array, "... points points"]  # of its slopes in a rank fit's latency


class Law(NamedTuple):
    observed: Float[Array, "... points"]
    covariance: Float[Array, "... points points"]
    unadjusted: Float[Array, "..."]  # the largest variance, had nothing been estimated


class _Rows(NamedTuple):
    """A step likelihood at a point, with the clock by which its residuals are summed."""

    objective: StepObjective
    point: Array
    clock: Float[Array, " n"]
    order: Array | slice = slice(None)  # of its rows in the sample

    def terms(self, process: Process, at: Array, vector: Array) -> Float[Array, " n"]:
        """Each row's part of the sum at one point of the grid, per unit of weight."""
        objective, values = self.objective, process.values[self.order]
        sample, weights = objective.sample, objective.weighting.weights
        jumped = jnp.where(sample.event & (weights > 0), self.clock, jnp.inf)
        early = jax.ops.segment_min(jumped, sample.slot, objective.slots) <= at
        # A unit of the incidence predictor, as nearly as its terms can give one.
        lift = jnp.zeros(objective.coefficients)
        lift = lift.at[: len(sample.columns[0])].set(sample.columns[0] @ weights / weights.sum())
        jumps = vector[objective.coefficients :] * (early | ~process.over_time)
        direction = jnp.r_[process.of_cure * lift, ~process.of_cure * jumps]
        residuals = jax.jvp(objective.row_loglik, (vector,), (direction,))[1]
        below = values <= at
        marks = jnp.where(process.over_time, values, below - weights @ below / weights.sum())
        return jnp.where(weights > 0, marks * residuals, 0.0)

    def total(self, process: Process, at: Array, vector: Array | None = None) -> Array:
        vector = self.objective.vector(self.point) if vector is None else vector
        return self.objective.weighting.weights @ self.terms(process, at, vector)

    def influence(self, linear: Linear, process: Process, at: Array) -> tuple[Array, Array]:
        """The terms, and the sum's derivative in each weight."""
        vector = self.objective.vector(self.point)
        direction = linear.solve(jax.grad(self.total, 2)(process, at, vector)[:, None])
        terms = self.terms(process, at, vector)
        return terms, terms + self.objective.influence(self.point, direction)[:, 0]


def _ranked_rows(objective: RankEquations, point: Array) -> _Rows:
    ranked = objective.ranked(point)
    clock = ranked.residual - objective.ruler.tie
    return _Rows(ranked.mixture, objective.of_mixture(point), clock, ranked.order)


@partial(jax.jit, static_argnames="sandwich")
def laws(problem: Problem, point: Array, processes: Process, sandwich: bool) -> Law:
    """Of several processes, along the first axis."""
    objective: Objective = problem.objective()
    linear = objective.linearise(point)
    if isinstance(objective, RankEquations):
        (secants, inner), rows = linear.block, _ranked_rows(objective, point)
        on_latency = objective.pieces(unit_effects(objective, point, linear.leading, sandwich).T)[1]
        sides = jax.vmap(jax.vmap(partial(_ranked_rows, objective)))(secants.sides)
    else:
        assert isinstance(objective, StepObjective)
        inner, rows = linear, _Rows(objective, point, objective.sample.time)

    def at_one_point(process: Process, at: Array) -> tuple[Array, Array, Array]:
        both = jnp.column_stack(rows.influence(inner, process, at))
        both = jnp.zeros_like(both).at[rows.order].set(both)
        alone, effects = effects_of(objective, both, sandwich).T
        return objective.weighting.weights @ both[:, 0], effects, alone @ alone

    def on_the_sides(process: Process, at: Array) -> Array:
        return jax.vmap(jax.vmap(lambda side: side.total(process, at)))(sides)

    def law(process: Process) -> Law:
        found = lax.map(partial(at_one_point, process), process.grid, batch_size=_TOGETHER)
        observed, effects, unadjusted = found
        if isinstance(objective, RankEquations):
            totals = jnp.moveaxis(lax.map(partial(on_the_sides, process), process.grid), 0, -1)
            effects += process.smoother @ secants.slope(totals).T @ on_latency
        return Law(observed, effects @ effects.T, jnp.max(unadjusted))

    return lax.map(law, processes)


@partial(jax.jit, static_argnames="count")
def null_paths(
    key: PRNGKeyArray, covariance: Float[Array, "points points"], count: int
) -> Float[Array, "count points"]:
    """Normal multipliers on the subjects' effects would have this same law, at n times the cost."""
    values, vectors = jnp.linalg.eigh(covariance)
    root = (vectors * jnp.sqrt(jnp.maximum(values, 0.0))) @ vectors.T
    return jax.random.normal(key, (count, len(root))) @ root
