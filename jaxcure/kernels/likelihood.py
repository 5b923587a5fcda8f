"""The step-baseline log-likelihood and its derivatives, at a cost linear in the rows.

With jumps `j` at the event times, `L = cumsum(j)` and `d` the weight of the events, it is

    sum_k d_k log j_k + sum_i w_i f(predictors of i, L at the time of i).

A point is one vector: the whitened coefficients, then the log jumps.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxcure.kernels.sample import Sample
from jaxcure.kernels.structures import Outcome, Predictors, Structure
from jaxcure.kernels.sweep import previous

RowFunction = Callable[[Predictors, Array, Outcome], Array]

# Rows are summed in blocks that fit a core's cache, so that a pass costs the same per row at any
# size and holds no intermediate as long as the data.
_BLOCK = 6000
_SORTED: dict[str, Any] = {"indices_are_sorted": True, "mode": "promise_in_bounds"}


class Derivatives(NamedTuple):
    """The value, the gradient and the negative Hessian, the baseline's in terms of `L`."""

    value: Float[Array, ""]
    jumps: Float[Array, " slots"]
    score: Float[Array, " p"]
    jump_score: Float[Array, " slots"]
    information: Float[Array, "p p"]
    cross: Float[Array, "slots p"]
    curvature: Float[Array, " slots"]


class _RowSums(NamedTuple):
    """The second sum and its derivatives, those in `L` collected by slot."""

    value: Float[Array, ""]
    score: Float[Array, " p"]
    information: Float[Array, "p p"]
    slope: Float[Array, " slots"]
    cross: list[Float[Array, "slots _"]]  # by part: XLA scatters a joined matrix far slower
    curvature: Float[Array, " slots"]


class Weighting(NamedTuple):
    """One weight per row, and what follows from the weights alone."""

    weights: Float[Array, " n"]
    events: Float[Array, " slots"]
    last_event: Float[Array, ""]


def sum_by_slot(sample: Sample, values: Float[Array, "n ..."], slots: int) -> Array:
    return jax.ops.segment_sum(values, sample.slot, slots, **_SORTED)


def weigh(sample: Sample, weights: Float[Array, " n"], slots: int) -> Weighting:
    event_weights = jnp.where(sample.event, weights, 0.0)
    last_event = jnp.max(jnp.where(event_weights > 0, sample.time, -jnp.inf))
    return Weighting(weights, sum_by_slot(sample, event_weights, slots), last_event)


def step_bytes(rows: int, coefficients: int) -> int:
    """Roughly what one step holds: for each row a few numbers per column, and a few dozen more."""
    return 8 * rows * (4 * coefficients + 32)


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
        return values.at[self.sample.slot].get(**_SORTED)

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
        # XLA sums in blocks, so a running sum can move by a rounding error where nothing is added.
        levels, baseline = self.structure.start(lax.cummax(jnp.where(events > 0, hazard, 0.0)))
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

    def row_arguments(self, coefficients: Array, baseline: Array) -> tuple[Array, ...]:
        """Each row's predictors, then its `L`. Rows of weight zero get harmless values."""
        sample, present = self.sample, self.weighting.weights > 0
        pieces = zip(sample.split(coefficients), sample.columns, sample.offsets, strict=True)
        arguments = [piece @ columns + offset for piece, columns, offset in pieces]
        arguments.append(self.by_row(baseline))
        return tuple(jnp.where(present, argument, 0.0) for argument in arguments)

    def derivatives(self, point: Array, row_function: RowFunction) -> Derivatives:
        events, rows = self.weighting.events, len(self.weighting.weights)
        coefficients, jumps, log_jumps = self.unpack(point)
        add = partial(
            Likelihood._add_rows,
            coefficients=coefficients,
            baseline=jnp.cumsum(jumps),
            row_function=row_function,
        )
        zeros, p, slots = jnp.zeros, self.coefficients, len(events)
        cross = [zeros((slots, len(columns))) for columns in self.sample.columns]
        sums = _RowSums(zeros(()), zeros(p), zeros((p, p)), zeros(slots), cross, zeros(slots))
        if rows <= 2 * _BLOCK:
            sums = add(self, sums)
        else:
            blocks = -(-rows // _BLOCK)
            sums = lax.fori_loop(0, blocks, lambda index, sums: add(self._block(index), sums), sums)
        own_score = events / jnp.where(events > 0, jumps, 1.0)
        return Derivatives(
            value=sums.value + jnp.sum(events * log_jumps),
            jumps=jumps,
            score=sums.score,
            jump_score=own_score + lax.cumsum(sums.slope, reverse=True),
            information=sums.information,
            cross=jnp.concatenate(sums.cross, axis=1),
            curvature=sums.curvature,
        )

    def _block(self, index: Array) -> "Likelihood":
        """`_BLOCK` rows. The last block reaches back, with no weight on rows already counted."""
        sample, weights = self.sample, self.weighting.weights
        first = jnp.minimum(index * _BLOCK, len(weights) - _BLOCK)

        def window(x: Array) -> Array:
            return lax.dynamic_slice_in_dim(x, first, _BLOCK, axis=x.ndim - 1)

        fresh = first + jnp.arange(_BLOCK) >= index * _BLOCK
        weighting = self.weighting._replace(weights=window(weights) * fresh)
        return Likelihood(self.structure, sample.map_rows(window), weighting)

    def _add_rows(
        self, sums: _RowSums, coefficients: Array, baseline: Array, row_function: RowFunction
    ) -> _RowSums:
        """Differentiate each row in its few scalar arguments, then apply the chain rule."""
        weights, outcome, columns = self.weighting.weights, self.outcome(), self.sample.columns

        def total(*arguments: Array) -> Array:
            return jnp.sum(weights * row_function(arguments[:-1], arguments[-1], outcome))

        def into_slots(totals: Array, values: Array) -> Array:
            return totals.at[self.sample.slot].add(values, **_SORTED)

        value, first, hessian = _row_derivatives(total, self.row_arguments(coefficients, baseline))
        parts, last = range(len(columns)), len(columns)
        blocks = {
            (a, b): (columns[a] * hessian[a, b]) @ columns[b].T for a in parts for b in parts[a:]
        }
        square = [[blocks[a, b] if a <= b else blocks[b, a].T for b in parts] for a in parts]
        return _RowSums(
            value=sums.value + value,
            score=sums.score + jnp.concatenate([columns[a] @ first[a] for a in parts]),
            information=sums.information + jnp.block(square),
            slope=into_slots(sums.slope, first[last]),
            cross=[into_slots(sums.cross[a], (columns[a] * hessian[a, last]).T) for a in parts],
            curvature=into_slots(sums.curvature, hessian[last, last]),
        )


def _row_derivatives(
    total: Callable[..., Array], arguments: tuple[Array, ...]
) -> tuple[Array, tuple[Array, ...], dict[tuple[int, int], Array]]:
    """A sum over independent rows; each row's gradient; its negative Hessian's upper triangle."""
    gradient = jax.value_and_grad(total, argnums=tuple(range(len(arguments))))
    hessian = {}
    for a, argument in enumerate(arguments):
        # One argument at a time, so that the other tangents are zero symbolically.
        (value, first), (_, second) = jax.jvp(
            lambda x, a=a: gradient(*arguments[:a], x, *arguments[a + 1 :]),
            (argument,),
            (jnp.ones_like(argument),),
        )
        for b in range(a, len(arguments)):
            # Keeps recent XLA from recomputing these for each column that they multiply.
            hessian[a, b] = lax.optimization_barrier(-second[b])
    return value, first, hessian
