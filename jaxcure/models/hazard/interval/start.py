"""A starting baseline with few jumps, under which every row has a positive likelihood."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcure.kernels.slot_sums import add_by_slot
from jaxcure.kernels.sweep import previous
from jaxcure.models.hazard.interval.passes import (
    largest_by_slot,
    running,
    running_count,
    running_total,
)
from jaxcure.models.hazard.interval.slots import Innermost, RowSlots, SlotChain
from jaxcure.models.hazard.structures import Structure

# About so many quantiles of the events get a jump. A whole number would put some on a tie.
_QUANTILES = 7.93
_LEAST_RISE = 1e-12


def _first_support(
    slots: RowSlots, innermost: Innermost, events: Float[Array, " n"], parallel: bool
) -> Bool[Array, " slots"]:
    """Choose some quantiles, and then greedily the fewest slots that meet every interval."""
    size = len(innermost.finite)
    ending = add_by_slot(jnp.zeros(size), innermost.last, events, parallel)
    quantile = jnp.floor(_QUANTILES * running_total(ending, parallel) / jnp.sum(events))
    given = (innermost.finite & (quantile > previous(quantile))) | innermost.first
    latest = largest_by_slot(jnp.where(events > 0, slots.left, -1), innermost.last, size, parallel)
    place = jnp.arange(size, dtype=latest.dtype)
    return greedy_slots(jnp.where(given | innermost.infinite, place, latest), parallel)


def greedy_slots(latest: Int[Array, " slots"], parallel: bool) -> Bool[Array, " slots"]:
    """Go up from slot 0, and choose each slot that ends an interval with no chosen slot in it.

    Args:
        latest: For each slot, the latest left end of the intervals that end there, or -1.
        parallel: Whether to take a logarithmic number of passes, in place of one for each slot.
    """
    size = len(latest)
    place = jnp.arange(size, dtype=latest.dtype)

    def choose(last: Array, own: Array, left: Array) -> Array:
        return jnp.where(left >= last, own, last)

    if not parallel:
        return (running(choose, place, latest) == place) & (place > 0)

    # Each choice fixes the next, so they form a chain. Every pass doubles the known part of it.
    def double(_: Array, known: tuple[Array, Array]) -> tuple[Array, Array]:
        chosen, ahead = known
        return chosen.at[ahead].max(chosen), ahead[ahead]

    next_choice = jnp.searchsorted(lax.cummax(jnp.minimum(latest, place - 1)), place)
    start = jnp.arange(size + 1) == 0, jnp.append(next_choice, size)
    return lax.fori_loop(0, size.bit_length(), double, start)[0][:size] & (place > 0)


def pooled_start(
    structure: Structure,
    slots: RowSlots,
    innermost: Innermost,
    chain: SlotChain,
    event: Bool[Array, " n"],
    weights: Float[Array, " n"],
) -> tuple[list[Array], Float[Array, " slots"]]:
    """Give a level for each predictor, and the rises of `log L`, from a Nelson-Aalen estimate.

    For that, each event is shared evenly among the chosen slots in its interval.
    """
    events = jnp.where(event, weights, 0.0)
    chosen = _first_support(slots, innermost, events, chain.parallel)
    count = running_count(chosen, chain.parallel)
    share = events / jnp.maximum(count[slots.right] - count[slots.left], 1)
    zeros = jnp.zeros(len(chosen))
    ends, leaving = add_by_slot(
        (zeros, zeros), slots.left, (-share, weights - events), chain.parallel
    )
    ends = add_by_slot(ends, slots.right, share, chain.parallel)
    failing = jnp.maximum(chain.sums(ends, reverse=True), _LEAST_RISE * jnp.sum(events))
    failing = jnp.where(chosen, failing, 0.0)
    jumps = failing / jnp.where(chosen, chain.sums(failing + leaving, reverse=True), 1.0)
    hazard = chain.sums(jumps)
    last = hazard - jumps + chain.sums(jumps, reverse=True)
    # A mixture's uncured then have a little survival left at the end, and some are cured.
    fallen = -jnp.expm1(-last)
    levels, baseline = structure.start(hazard, last, -jnp.log1p(-fallen * (0.9 + 0.1 * fallen)))
    means = [jnp.where(chosen, x, 0.0) @ failing / jnp.sum(failing) for x in levels]
    level = jnp.log(baseline)
    rises = jnp.where(
        chosen & innermost.finite, jnp.maximum(level - previous(level), _LEAST_RISE), 0
    )
    return means, jnp.where(innermost.first, 0.0 if chain.from_end else level, rises)
