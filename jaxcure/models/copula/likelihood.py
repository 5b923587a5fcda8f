"""The likelihood of a mixture cure model and a competing cause, each with a step baseline.

Both baselines have a slot at each time at which either cause occurs. An array over the slots holds
the curable cause's and then the competing cause's.
"""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Self, cast

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxcure.kernels.penalties import RiskSets
from jaxcure.models.copula.pair_sweep import PairSweep
from jaxcure.models.hazard.step.fixed import FixedCovariates, RowFunction
from jaxcure.models.hazard.step.jumps import with_damping
from jaxcure.models.hazard.step.spec import StepSpec
from jaxcure.models.hazard.structures import Mixture, NoCure

if TYPE_CHECKING:
    from jaxcure.models.copula.spec import CopulaSpec


class CopulaLikelihood(FixedCovariates):
    """The joint likelihood of the two causes."""

    spec: "CopulaSpec"

    @property
    def row_slots(self) -> tuple[Array, ...]:
        return self.sample.slot, self.sample.slot + self.slots // 2

    @property
    def total_events(self) -> Float[Array, ""]:
        return jnp.sum(self.weighting.events[: self.slots // 2])

    def completed(self) -> Self:
        competed = jnp.where(cast(Array, self.sample.competing), self.weighting.weights, 0.0)
        events = self.weighting.events.at[self.row_slots[1]].add(competed, **self._indexing)
        return replace(self, weighting=self.weighting._replace(events=events))

    def row_function(self, expected: bool) -> RowFunction:
        if expected:
            raise NotImplementedError("EM needs a single cause.")
        return partial(self.spec.competing_cause.loglik, cast(Mixture, self.structure))

    @property
    def continues(self) -> Float[Array, " slots"] | None:
        one_cause = self.sample.continuing_slots(self.slots // 2)
        return None if one_cause is None else jnp.tile(one_cause, 2)

    def accumulate(self, values: Array, reverse: bool = False) -> Array:
        if self.sample.stratum is not None:
            return super().accumulate(values, reverse)
        return lax.cumsum(values.reshape(2, -1), axis=1, reverse=reverse).ravel()

    def risk_sets(self, part: str) -> RiskSets:
        return super().risk_sets(part)._replace(slot=self.row_slots[part == "competing"])

    def own_log_jump(self, jumps: Array) -> Array:
        competed = cast(Array, self.outcome().competing)
        return super().own_log_jump(jumps) + jnp.log(
            jnp.where(competed, jumps[self.row_slots[1]], 1.0)
        )

    def _factor(self, variance: Array, curvatures: list[Array]) -> tuple[PairSweep, Array]:
        curvature = jnp.stack(curvatures, 1)
        continues = self.sample.continuing_slots(self.slots // 2)

        def attempt(shrinkage: Array) -> tuple[PairSweep, Array]:
            sweep = PairSweep.factor(variance * shrinkage, curvature, self.parallel, continues)
            return sweep, sweep.positive_definite

        blank = jnp.zeros((self.slots // 2, 2, 2))
        return with_damping(attempt, PairSweep(blank, blank, blank, jnp.bool(False), self.parallel))

    def _alone(self, competing: bool) -> FixedCovariates:
        """Give one cause's own likelihood, in which the other is independent censoring."""
        sample = self.sample
        parts = slice(2, None) if competing else slice(2)
        kept = {name: getattr(sample, name)[parts] for name in ("columns", "offsets", "bases")}
        sample = sample._replace(**kept, reach=jnp.concatenate(sample.split(sample.reach)[parts]))
        margin = NoCure(self.spec.competing_cause.transform) if competing else self.structure
        spec = StepSpec(margin)
        events = jnp.split(self.weighting.events, 2)[competing]
        return FixedCovariates(spec, sample, self.weighting._replace(events=events), self.parallel)

    def start(self) -> Array:
        first = self._alone(competing=False)
        second = self._alone(competing=True)
        a, own = jnp.split(first.start(), [first.coefficients])
        b, other = jnp.split(second.start(), [second.coefficients])
        # Without competing events their coefficients have no start, and end as not identified.
        return jnp.concatenate([a, jnp.where(second.total_events > 0, b, 0.0), own, other])

    def baseline_at(self, vector: Array, times: Array, part: str) -> Array:
        competing = part == "competing_baseline"
        coefficients = self.sample.split(vector)
        jumps = jnp.split(vector[self.coefficients :], 2)[competing]
        own = jnp.concatenate([*(coefficients[2:] if competing else coefficients[:2]), jumps])
        return self._alone(competing).baseline_at(own, times, part)
