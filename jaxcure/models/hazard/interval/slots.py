"""Where a step baseline may jump under interval censoring: Turnbull's (1976) innermost intervals.

Each stratum opens with a slot that has no jump, and has another for each event's right end, in
order. Tied ends use the last of their slots, so no shape depends on the data.
"""

from types import ModuleType
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxcure.kernels.sample import Arrays
from jaxcure.kernels.slot_sums import add_by_slot
from jaxcure.kernels.sweep import previous
from jaxcure.models.hazard.interval.passes import running_count, running_largest, running_total


class RowSlots(NamedTuple):
    """The slots of each row. Its event is in one after `left`, and no later than `right`."""

    opening: Int[Any, " n"]  # of its stratum
    left: Int[Any, " n"]
    right: Int[Any, " n"]  # the same as `left`, for a row without an event


def row_slots(arrays: Arrays, xp: ModuleType) -> RowSlots:
    """Number the slots, whatever the weights, and find those of each row."""
    event = arrays.event
    rows = len(event)
    stratum = xp.zeros(rows, xp.int64) if arrays.stratum is None else arrays.stratum
    left = xp.minimum(arrays.time, np.finfo(float).max)
    right = xp.where(event, arrays.right, left)
    ends = xp.sort(xp.where(event, right, xp.inf))
    slots = xp.searchsorted(ends, xp.stack([xp.full(rows, -1.0), left, right]), side="right")
    if arrays.strata > 1:
        keys = stratum.astype(xp.int64) * (rows + 1) + slots
        ends = xp.sort(xp.where(event, keys[2], np.iinfo(np.int64).max))
        slots = xp.searchsorted(ends, keys, side="right") + stratum
    opening, before, last = slots.astype(xp.int32)
    return RowSlots(opening, xp.where(event & (left == right), last - 1, before), last)


class SlotChain(eqx.Module):
    """The linear map from the rise of `log L` in each slot to its level there.

    Attributes:
        continues: Zero where a stratum opens, and otherwise one. `None` without strata.
        from_end: Whether `L` ends at one, so that levels are counted back from there. If not, a
            stratum's first rise is the level of its first jump.
    """

    continues: Float[Array, " slots"] | None
    from_end: bool = eqx.field(static=True)
    parallel: bool = eqx.field(static=True)

    def sums(self, values: Float[Array, "slots ..."], reverse: bool = False) -> Array:
        """Take running sums within each stratum."""
        return running_total(values, self.parallel, reverse, self.continues)

    def levels(self, rises: Float[Array, "slots ..."]) -> Array:
        """Give the level in each slot."""
        return rises - self.sums(rises, reverse=True) if self.from_end else self.sums(rises)

    def loads(self, slopes: Float[Array, "slots ..."]) -> Array:
        """Turn slopes in the levels into slopes in the rises. This is the transpose of `levels`."""
        return slopes - self.sums(slopes) if self.from_end else self.sums(slopes, reverse=True)


class Innermost(NamedTuple):
    """The innermost intervals of the rows that have weight, each at the slot of its right end."""

    continues: Float[Array, " slots"] | None
    finite: Bool[Array, " slots"]  # those whose jump is to be estimated
    infinite: Bool[Array, " slots"]  # a stratum's last, if nobody is seen to outlast it
    first: Bool[Array, " slots"]  # of the finite ones in a stratum
    sole: Bool[Array, " slots"]  # the only one in some row's interval, so never zero
    last: Int[Array, " n"]  # the last in each event's interval
    begun: Bool[Array, " n"]  # whether `L` is positive at the row's left end
    bounded: Bool[Array, " n"]  # an event, with `L` finite at its right end


def innermost_intervals(
    slots: RowSlots,
    event: Bool[Array, " n"],
    exact: Bool[Array, " n"],
    at_risk: Bool[Array, " n"],
    strata: int,
    ends_at_one: bool,
    parallel: bool,
) -> Innermost:
    """Find the right ends that have a left end between them and the right end before.

    A jump anywhere else can be moved to one of these with no loss of likelihood. `at_risk` marks
    the rows that have weight and are not known to be cured. An exact time is a left end too, since
    its likelihood has the survival just after it.
    """
    size = len(event) + strata
    zeros = jnp.zeros(size)

    def reached(slot: Array, rows: Array) -> Array:
        return add_by_slot(zeros, slot, 1.0 * rows, parallel) > 0

    opens = reached(slots.left, at_risk) | reached(slots.right, exact)
    closes = reached(slots.right, event)
    opened = previous(running_count(opens, parallel))
    innermost = closes & (opened > previous(running_largest(closes * opened, parallel)))

    continues = None if strata == 1 else 1.0 * ~reached(slots.opening, slots.opening >= 0)
    chain = SlotChain(continues, ends_at_one, parallel)
    infinite = innermost & (chain.sums(1.0 * opens, reverse=True) == 0) & (not ends_at_one)
    finite = innermost & ~infinite
    count = chain.sums(1.0 * finite)
    last = running_largest(innermost * jnp.arange(size, dtype=jnp.int32), parallel)[slots.right]
    bounded = event & finite[last]
    sole = reached(last, bounded & (count[last] == count[slots.left] + 1))
    begun = at_risk & (count[slots.left] > 0)
    return Innermost(continues, finite, infinite, finite & (count == 1), sole, last, begun, bounded)
