"""The step-baseline log-likelihood and its derivatives, at a cost linear in the rows.

With jumps `j` at the event times, `L = cumsum(j)` and `d` the weight of the events, it is

    sum_k d_k log j_k + sum_i w_i f(predictors of i, L at the time of i).

A point is one vector: the whitened coefficients, then the log jumps.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxcure.kernels.sample import Sample
from jaxcure.kernels.structures import Outcome, Predictors, Structure
from jaxcure.kernels.sweep import previous

RowFunction = Callable[[Predictors, Array, Outcome], Array]


class Derivatives(NamedTuple):
    """The value, the gradient and the negative Hessian, the baseline's in terms of `L`."""

    value: Float[Array, ""]
    jumps: Float[Array, " slots"]
    score: Float[Array, " p"]
    jump_score: Float[Array, " slots"]
    information: Float[Array, "p p"]
    cross: Float[Array, "slots p"]
    curvature: Float[Array, " slots"]


class Weighting(NamedTuple):
    """One weight per row, and what follows from the weights alone."""

    weights: Float[Array, " n"]
    events: Float[Array, " slots"]
    last_event: Float[Array, ""]


def sum_by_slot(sample: Sample, values: Float[Array, "n ..."], slots: int) -> Array:
    return jax.ops.segment_sum(
        values, sample.slot, slots, indices_are_sorted=True, mode="promise_in_bounds"
    )


def weigh(sample: Sample, weights: Float[Array, " n"], slots: int) -> Weighting:
    event_weights = jnp.where(sample.event, weights, 0.0)
    last_event = jnp.max(jnp.where(event_weights > 0, sample.time, -jnp.inf))
    return Weighting(weights, sum_by_slot(sample, event_weights, slots), last_event)


class Likelihood(eqx.Module):
    """One structure on one weighted sample."""

    structure: Structure
    sample: Sample
    weighting: Weighting

    @property
    def coefficients(self) -> int:
        return len(self.sample.reach)

    @property
    def total_events(self) -> Float[Array, ""]:
        return jnp.sum(self.weighting.events)

    def by_slot(self, values: Float[Array, "n ..."]) -> Array:
        return sum_by_slot(self.sample, values, len(self.weighting.events))

    def by_row(self, values: Float[Array, "slots ..."]) -> Array:
        return values.at[self.sample.slot].get(indices_are_sorted=True, mode="promise_in_bounds")

    def unpack(self, point: Array) -> tuple[Float[Array, " p"], Array, Array]:
        """The coefficients, the jumps and their logarithms. A slot without events has no jump."""
        coefficients, log_jumps = jnp.split(point, [self.coefficients])
        jumps = jnp.where(self.weighting.events > 0, jnp.exp(log_jumps), 0.0)
        if self.structure.normalised:
            total = jnp.sum(jumps)
            return coefficients, jumps / total, log_jumps - jnp.log(total)
        return coefficients, jumps, log_jumps

    def start(self) -> Array:
        """A point without covariate effects, from the Nelson-Aalen estimate."""
        weights, events, _ = self.weighting
        at_risk = lax.cumsum(self.by_slot(weights), reverse=True)
        hazard = jnp.cumsum(events / jnp.where(events > 0, at_risk, 1.0))
        levels, baseline = self.structure.start(hazard)
        share = weights / jnp.sum(weights)
        coefficients = [
            columns @ (share * (level - offset))
            for columns, offset, level in zip(
                self.sample.columns, self.sample.offsets, levels, strict=True
            )
        ]
        # Differencing can round the jump of a tiny weight to nothing.
        jumps = jnp.maximum(baseline - previous(baseline), 1e-14 * baseline)
        return jnp.concatenate([*coefficients, jnp.log(jnp.where(events > 0, jumps, 1.0))])

    def outcome(self) -> Outcome:
        time = self.sample.time
        event = self.sample.event & (self.weighting.weights > 0)
        return Outcome(event, time > self.weighting.last_event, time == jnp.inf)

    def row_arguments(self, coefficients: Array, jumps: Array) -> tuple[Array, ...]:
        """Each row's predictors, then its `L`. Rows of weight zero get harmless values."""
        sample, present = self.sample, self.weighting.weights > 0
        pieces = zip(sample.split(coefficients), sample.columns, sample.offsets, strict=True)
        arguments = [piece @ columns + offset for piece, columns, offset in pieces]
        arguments.append(self.by_row(jnp.cumsum(jumps)))
        return tuple(jnp.where(present, argument, 0.0) for argument in arguments)

    def derivatives(self, point: Array, row_function: RowFunction) -> Derivatives:
        """Differentiate each row in its few scalar arguments, then apply the chain rule."""
        weights, events, _ = self.weighting
        coefficients, jumps, log_jumps = self.unpack(point)
        outcome = self.outcome()

        def total(*arguments: Array) -> Array:
            return jnp.sum(weights * row_function(arguments[:-1], arguments[-1], outcome))

        value, first, second = _row_derivatives(total, self.row_arguments(coefficients, jumps))
        # Keeps recent XLA from recomputing a row's derivatives for each column they multiply.
        hessian = {
            (a, b): lax.optimization_barrier(-row[b])
            for a, row in enumerate(second)
            for b in range(a, len(row))
        }
        columns = self.sample.columns
        last = len(columns)
        parts = range(len(columns))
        blocks = {
            (a, b): (columns[a] * hessian[a, b]) @ columns[b].T for a in parts for b in parts[a:]
        }
        information = jnp.block(
            [[blocks[a, b] if a <= b else blocks[b, a].T for b in parts] for a in parts]
        )
        cross = [self.by_slot((columns[a] * hessian[a, last]).T) for a in parts]
        own_score = events / jnp.where(events > 0, jumps, 1.0)
        return Derivatives(
            value=value + jnp.sum(events * log_jumps),
            jumps=jumps,
            score=jnp.concatenate([columns[a] @ first[a] for a in parts]),
            jump_score=own_score + lax.cumsum(self.by_slot(first[-1]), reverse=True),
            information=information,
            cross=jnp.concatenate(cross, axis=1),
            curvature=self.by_slot(hessian[last, last]),
        )


def _row_derivatives(
    total: Callable[..., Array], arguments: tuple[Array, ...]
) -> tuple[Array, tuple[Array, ...], list[tuple[Array, ...]]]:
    """The value of a sum over independent rows, and each row's gradient and Hessian."""
    gradient = jax.value_and_grad(total, argnums=tuple(range(len(arguments))))
    second = []
    for index, argument in enumerate(arguments):
        # One argument at a time, so that the other tangents are zero symbolically.
        (value, first), (_, row) = jax.jvp(
            lambda x, i=index: gradient(*arguments[:i], x, *arguments[i + 1 :]),
            (argument,),
            (jnp.ones_like(argument),),
        )
        second.append(row)
    return value, first, second
