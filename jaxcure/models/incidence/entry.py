"""The inverse probability weights of a cumulative incidence regression under delayed entry.

A row is resolved at `u`, the earlier of its time and the horizon, if it had entered before then and
was not censored. The chance of that is in proportion to `Y(u) / S(u-)`: the number at risk, over
the product-limit estimate of no failure (Zhang, Zhang and Fine 2011). Its inverse is the row's mass
in the Aalen-Johansen estimate.
"""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxcure.kernels.sample import Arrays, Sample, any_cause
from jaxcure.kernels.sweep import following, previous, running_sums

# As a share of a cell's weight, what rounding can leave in an empty risk set.
_ROUNDING = 1e-12


def order_of_moves(xp: ModuleType, arrays: Arrays, cell: Int[Any, " n"]) -> Int[Any, "2 n"]:
    """Rank the rows' exits and entries together, by cell and then by time.

    At a tie the failures come first, then the censored, and then the entries.
    """
    kind = xp.concatenate([xp.where(any_cause(arrays), 0, 1), xp.full(len(cell), 2)])
    order = xp.lexsort((kind, xp.concatenate([arrays.time, arrays.entry]), xp.tile(cell, 2)))
    return xp.argsort(order).astype(xp.int32).reshape(2, -1)


class EntryWeights(NamedTuple):
    """The rows' inverse probabilities at one horizon. Their weighted mean is one in each cell."""

    inverse: Float[Array, " n"]  # zero unless the row is resolved
    # The rows of cells in which nobody is at risk at the horizon though some are event-free, or
    # some are resolved though nobody is event-free.
    stranded: Bool[Array, " n"]


def entry_weights(sample: Sample, weights: Array, horizon: Array, parallel: bool) -> EntryWeights:
    """Compute the weights at a horizon, within the cells of the censoring curve."""
    assert sample.entry is not None
    near = sample.extra["censoring"]
    exits, entries = near.moves
    blank = jnp.zeros(2 * len(weights))
    continues = None
    if near.cell is not None:
        cells = blank.at[exits].set(1.0 * near.cell).at[entries].set(1.0 * near.cell)
        continues = jnp.where(cells == previous(cells), 1.0, 0.0)

    def in_cell(values: Array) -> Array:
        if near.cell is None:
            return jnp.sum(values)
        return jax.ops.segment_sum(values, near.cell, len(weights))[near.cell]

    present = weights > 0
    failed = any_cause(sample) & (sample.time <= horizon) & present
    outlasts = ~failed & (sample.entry < horizon) & (sample.time >= horizon) & present
    size = in_cell(weights)

    # Tied failures leave one by one, and each finds the same ratio of `S` to `Y`.
    moves = blank.at[exits].add(weights).at[entries].add(-weights)
    later = running_sums(moves, continues, parallel, reverse=True)
    left = following(later if continues is None else later * continues)[exits]
    empties = failed & (left <= _ROUNDING * size)
    left = jnp.where(failed & ~empties, left, 0.0)
    hazard = jnp.log1p(jnp.where(left > 0, weights / jnp.where(left > 0, left, 1.0), 0.0))

    def before(values: Array) -> Array:
        return running_sums(blank.at[exits].add(values), continues, parallel)[exits] - values

    staying = in_cell(weights * outlasts)
    free = jnp.exp(-jnp.where(failed, before(hazard), in_cell(hazard)))
    at_risk = jnp.where(failed, left + weights, jnp.where(outlasts, staying, 1.0))
    inverse = jnp.where(failed | outlasts, size * free / at_risk, 0.0)
    died_out = in_cell(1.0 * empties) > 0
    revived = in_cell(failed * before(1.0 * empties)) > 0
    return EntryWeights(inverse, present & (revived | (died_out == (staying > 0))))
