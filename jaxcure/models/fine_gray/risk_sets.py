"""The weighted risk sets of Fine and Gray (1999), by running sums (Kawaguchi et al. 2021).

A subject who had a competing event at `s` stays at risk at a later `t`, with the weight
`K(t) / K(s)`. `K` is the probability of being under observation. Since the weight is a product, one
running sum forwards adds up those subjects, and one backwards adds up the others.

Each stratum has a slot for each time at which any cause occurs, and `K` is needed only there.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcure.kernels.numerics import log1p
from jaxcure.kernels.sample import Sample, any_cause
from jaxcure.kernels.sweep import following, previous, running_sums

# As a share of all the weight, what rounding can leave in an empty risk set.
_ROUNDING = 1e-12


def ratio(above: Array | float, below: Array, wanted: Array) -> Array:
    """Divide where `wanted`, and give zero with no slope elsewhere."""
    return jnp.where(wanted, above / jnp.where(wanted, below, 1.0), 0.0)


class ObservationCurve(NamedTuple):
    """`K` up to a factor in each stratum. It is zero in slots without a failure."""

    chance: Float[Array, " slots"]
    inverse: Float[Array, " slots"]
    # Everybody at risk failed, and others entered later, so that some weight is infinite.
    broken: Bool[Array, ""]


class CensoringHazard(NamedTuple):
    """The Nelson-Aalen estimate of censoring, shared out among the censored rows."""

    jumps: Float[Array, " n"]
    per_weight: Float[Array, " n"]  # one over the number at risk, or zero if not censored


class SlotSums(NamedTuple):
    """Sums of a sample's rows over its slots and risk sets."""

    sample: Sample
    slots: int
    parallel: bool

    @property
    def competing(self) -> Bool[Array, " n"]:
        """Which rows had a competing event."""
        return cast(Array, self.sample.competing)

    @property
    def _continues(self) -> Float[Array, " slots"] | None:
        return self.sample.continuing_slots(self.slots)

    @property
    def _places(self) -> Int[Array, " n"]:
        """Each row's slot, in a second copy of the slots if it had a competing event."""
        return self.sample.slot + self.slots * self.competing.astype(jnp.int32)

    def by_slot(self, values: Float[Array, "n ..."], slot: Array | None = None) -> Array:
        """Sum the rows' values within each slot; by default those in which the rows end."""
        slot = self.sample.slot if slot is None else slot
        return jax.ops.segment_sum(values, slot, self.slots, mode="promise_in_bounds")

    def accumulate(self, values: Float[Array, "slots ..."], reverse: bool = False) -> Array:
        """Take running sums within each stratum."""
        return running_sums(values, self._continues, self.parallel, reverse)

    def after(self, values: Float[Array, " slots"]) -> Float[Array, " slots"]:
        """Sum over the later slots of each stratum."""
        sums = self.accumulate(values, reverse=True)
        return following(sums if self._continues is None else sums * self._continues)

    def tied_censoring(self) -> Bool[Array, " n"]:
        """Mark the rows that were censored just when another failed."""
        sample = self.sample
        failed = any_cause(sample)
        times = jax.ops.segment_max(jnp.where(failed, sample.time, -1.0), sample.slot, self.slots)
        return ~failed & (sample.time == times[sample.slot])

    def observation_curve(self, weights: Float[Array, " n"]) -> ObservationCurve:
        """Estimate `K`, as the number at risk over the product-limit estimate of no failure.

        Under delayed entry that is the product of the censoring and the entry curves of Geskus
        (2011), with failures before censoring at a tie. Otherwise the tied censored rows leave
        first, which makes it the ordinary Kaplan-Meier curve of censoring.
        """
        sample = self.sample
        failures = self.by_slot(weights * any_cause(sample))
        leaving = self.by_slot(weights)
        if sample.entry_slot is None:
            at_risk = self.accumulate(leaving, reverse=True)
            left = at_risk - failures - self.by_slot(weights * self.tied_censoring())
        else:
            leaving -= self.by_slot(weights, sample.entry_slot)
            at_risk = self.accumulate(leaving, reverse=True)
            left = at_risk - failures
        seen = failures > 0
        emptied = seen & (left <= _ROUNDING * jnp.sum(weights))
        hazards = log1p(ratio(failures, left, seen & ~emptied))
        chance = jnp.where(seen, at_risk * jnp.exp(previous(self.accumulate(hazards))), 0.0)
        broken = jnp.bool(False)
        if sample.entry_slot is not None:
            carried = self.accumulate(self.by_slot(weights * self.competing)) > 0
            awaited = self.after(self.by_slot(weights * sample.event)) > 0
            broken = jnp.any(emptied & carried & awaited)
        return ObservationCurve(chance, ratio(1.0, chance, chance > 0), broken)

    def censoring_hazard(self, weights: Float[Array, " n"]) -> CensoringHazard:
        """Estimate the hazard of censoring, without delayed entry."""
        sample = self.sample
        begins = sample.time != previous(jnp.asarray(sample.time))
        continues = None
        if sample.stratum is not None:
            same = sample.stratum == previous(jnp.asarray(sample.stratum))
            begins |= ~same
            continues = jnp.where(same, 1.0, 0.0)
        first_tied = lax.cummax(jnp.where(begins, jnp.arange(len(weights)), 0))
        at_risk = running_sums(weights, continues, self.parallel, reverse=True)[first_tied]
        per_weight = ratio(1.0, at_risk, ~any_cause(sample) & (at_risk > 0))
        return CensoringHazard(weights * per_weight, per_weight)

    def up_to_failures(self, values: Float[Array, " n"]) -> Float[Array, " slots"]:
        """Sum the censored rows' values, up to and including the time that opens each slot."""
        earlier = previous(self.accumulate(self.by_slot(values)))
        return earlier + self.by_slot(values * self.tied_censoring())

    def over_risk_sets(self, values: Float[Array, "n m"], curve: ObservationCurve) -> Array:
        """Sum the rows' values over the weighted risk set of each slot that has a failure."""
        both = jax.ops.segment_sum(values, self._places, 2 * self.slots, mode="promise_in_bounds")
        others, competed = jnp.split(both, 2)
        leaving = others + competed
        if self.sample.entry_slot is not None:
            leaving -= self.by_slot(values, self.sample.entry_slot)
        carried = previous(self.accumulate(competed * curve.inverse[:, None]))
        return self.accumulate(leaving, reverse=True) + curve.chance[:, None] * carried

    def while_at_risk(self, jumps: Float[Array, " slots"], curve: ObservationCurve) -> Array:
        """Sum the jumps over each row's weighted time at risk: the transpose of the above."""
        reached = self.accumulate(jumps)
        beyond = self.after(jumps * curve.chance) * curve.inverse
        totals = jnp.concatenate([reached, reached + beyond])
        found = totals.at[self._places].get(mode="promise_in_bounds")
        if self.sample.entry_slot is None:
            return found
        return found - reached.at[self.sample.entry_slot].get(mode="promise_in_bounds")
