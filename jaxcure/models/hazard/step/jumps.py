"""What every step-baseline likelihood shares: its jumps, its start and its Newton step.

With jumps `j` at the event times and `d` the weight of the events there, the log-likelihood is
`sum_k d_k log j_k` plus a sum over the rows. A point ends with the log jumps, and a vector with
the jumps.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcure.kernels import newton
from jaxcure.kernels.fusion import computed_once
from jaxcure.kernels.loop import Proposal
from jaxcure.kernels.newton import Curvature
from jaxcure.kernels.numerics import largest, log
from jaxcure.kernels.objective import Likelihood, Linearisation
from jaxcure.kernels.penalties import RiskSets
from jaxcure.kernels.sweep import running_sums
from jaxcure.models.hazard.spec import HazardSpec
from jaxcure.models.hazard.structures import Structure

_FIRST_DAMPING = 0.25
_LAST_DAMPING = 1e12
# The sweep squares the jumps. One that underflowed would pass for known, and fake a maximum.
_LARGEST_JUMP = 1e125

Factored = TypeVar("Factored")


class JumpModel(NamedTuple):
    """The quadratic model of each jump on its own."""

    score: Float[Array, " slots"]
    variance: Float[Array, " slots"]
    bend: Float[Array, " slots"]  # a second-order correction of the step in the log jumps
    residual_size: Float[Array, ""]


class Elimination(NamedTuple):
    """The Newton system after the baseline has been profiled out."""

    value: Float[Array, ""]
    model: JumpModel
    damped: Bool[Array, ""]
    raw_score: Float[Array, " p"]
    score: Float[Array, " p"]
    information: Float[Array, "p p"]
    follow: Callable[[Float[Array, " p"]], Float[Array, " slots"]]  # the jumps' step, given theirs
    response: Callable[[], Float[Array, "slots p"]]  # how the best jumps fall as coefficients rise
    solve: Callable[[Float[Array, "slots m"]], Float[Array, "slots m"]]  # the baseline block
    block: Any = None


def with_damping(
    attempt: Callable[[Array], tuple[Factored, Array]], blank: Factored
) -> tuple[Factored, Bool[Array, ""]]:
    """Shrink the jumps' variances (Levenberg) until `attempt` finds the block positive definite."""

    def again(carry: tuple[Factored, Array, Array]) -> tuple[Factored, Array, Array]:
        damping = jnp.where(carry[2] < 0, 0.0, jnp.maximum(4 * carry[2], _FIRST_DAMPING))
        return *attempt(1 / (1 + damping)), damping

    factored, _, damping = lax.while_loop(
        lambda carry: ~carry[1] & (carry[2] < _LAST_DAMPING),
        again,
        (blank, jnp.bool(False), jnp.asarray(-1.0, float)),
    )
    return factored, damping > 0


class StepObjective(Likelihood):
    """The likelihood of a step baseline. A subclass eliminates the jumps from the Newton system."""

    spec: HazardSpec

    @property
    def structure(self) -> Structure:
        """The model's cure structure."""
        return self.spec.structure

    def step_likelihood(self, point: Array) -> "StepObjective":
        """Give the likelihood whose baseline the curves read."""
        return self

    @abc.abstractmethod
    def eliminate(self, point: Array, expected: bool) -> Elimination:
        """Profile the jumps out of the likelihood's Newton system, or of EM's `expected` one."""

    def baseline_response(self, point: Array) -> Float[Array, "slots p"]:
        """Compute how the best `L` in each slot falls as the coefficients rise."""
        response = self.eliminate(point, expected=False).response()
        return jax.vmap(self.accumulate, 1, 1)(response)

    @property
    def slots(self) -> int:
        """The number of slots: one for each event time, and one that opens each stratum."""
        return len(self.weighting.events)

    @property
    def real_slots(self) -> Array | None:
        """Where loops over the slots may stop, if the rest are padding."""
        extent = self.sample.extent
        return None if extent is None or self.parallel else extent.slots

    @property
    def slot_stratum(self) -> Int[Array, " slots"]:
        """The stratum of each slot."""
        return jnp.cumsum(jnp.zeros(self.slots, int).at[self.sample.openings].set(1)) - 1

    @property
    def continues(self) -> Float[Array, " slots"] | None:
        """Zero where a stratum opens, and otherwise one. `None` if there are no strata."""
        return self.sample.continuing_slots(self.slots)

    def accumulate(self, values: Float[Array, " slots"], reverse: bool = False) -> Array:
        """Take running sums within each stratum."""
        return running_sums(values, self.continues, self.parallel, reverse, self.real_slots)

    def stratum_total(self, values: Float[Array, "slots ..."]) -> Array:
        """Give each slot the sum over its stratum."""
        if self.sample.stratum is None:
            return jnp.sum(values, axis=0)
        return jax.ops.segment_sum(values, self.slot_stratum, self.sample.strata)[self.slot_stratum]

    def _stratum_max(self, values: Float[Array, " slots"]) -> Array:
        if self.sample.stratum is None:
            return jnp.max(values)
        return jax.ops.segment_max(values, self.slot_stratum, self.sample.strata)[self.slot_stratum]

    def unpack(self, point: Array) -> tuple[Float[Array, " p"], Array, Array]:
        """Split a point into coefficients, jumps and log jumps. Slots without events have none."""
        coefficients, log_jumps = jnp.split(point, [self.coefficients])
        jumps = jnp.where(self.weighting.events > 0, jnp.exp(log_jumps), 0.0)
        if self.structure.normalised:
            total = self.stratum_total(jumps)
            total = jnp.where(total > 0, total, 1.0)
            return coefficients, jumps / total, log_jumps - jnp.log(total)
        return coefficients, jumps, log_jumps

    def vector(self, point: Array) -> Array:
        return jnp.concatenate(self.unpack(point)[:2])

    def moved(self, point: Array, change: Array) -> Array:
        jumps = self.unpack(point)[1]
        return point + change.at[self.coefficients :].divide(jnp.where(jumps > 0, jumps, jnp.inf))

    def risk_sets(self, part: str) -> RiskSets:
        sample = self.sample
        return RiskSets(sample.slot, sample.entry_slot, self.weighting.events, self.accumulate)

    def own_log_jump(self, jumps: Float[Array, " slots"]) -> Float[Array, " n"]:
        """Give each row's log jump at its event, or zero if it is censored."""
        return jnp.log(jnp.where(self.outcome().event, jumps[self.sample.slot], 1.0))

    def baseline_at(self, vector: Array, times: Array, part: str) -> Array:
        sample = self.sample
        coefficients, jumps = jnp.split(vector, [self.coefficients])
        slots = jnp.max(jnp.where(sample.time <= times[:, None], sample.slot, 0), axis=1)
        # Only the latency predictor is centred, so the others add nothing.
        pieces = zip(sample.bases, sample.split(coefficients), strict=True)
        level = sum(basis.at_origin(piece) for basis, piece in pieces)
        return self.accumulate(jumps)[slots] * jnp.exp(level)

    def start(self) -> Array:
        """Start from the Nelson-Aalen estimate."""
        sample = self.sample
        weights, events, *_ = self.weighting
        leaving = jnp.zeros_like(events).at[sample.slot].add(weights)
        if sample.entry_slot is not None:
            leaving = leaving.at[sample.entry_slot].add(-weights)
        seen = events > 0
        at_risk = jnp.maximum(self.accumulate(leaving, reverse=True), events)
        rise = events / jnp.where(seen, at_risk, 1.0)
        hazard = jnp.where(seen, self.accumulate(rise), 0.0)
        last = self._stratum_max(hazard)
        before_last = self._stratum_max(jnp.where(hazard < last, hazard, 0.0))
        levels, baseline = self.structure.start(hazard, last, before_last)
        earlier = self.structure.start(jnp.maximum(hazard - rise, 0.0), last, before_last)[1]
        # Differencing can round the jump of a tiny weight to nothing.
        jumps = jnp.maximum(baseline - earlier, 1e-14 * baseline)
        means = [jnp.where(seen, level, 0.0) @ events / self.total_events for level in levels]
        # Written in place, since XLA does not vectorise what it fuses into a concatenation.
        point = jnp.pad(self.at_levels(means), (0, self.slots))
        log_jumps = jnp.log(jnp.where(seen, jumps, 1.0))
        return lax.dynamic_update_slice_in_dim(point, log_jumps, self.coefficients, 0)

    def restart(self, point: Array, events: Array) -> Array:
        # To first order a jump is proportional to its events.
        ours = self.weighting.events
        return point.at[self.coefficients :].add(
            log(jnp.where(ours > 0, ours / jnp.where(ours > 0, events, 1.0), 1.0))
        )

    def jump_model(self, jumps: Array, row_slope: Float[Array, " slots"]) -> JumpModel:
        """Build the quadratic model of each jump on its own.

        `row_slope` is the derivative of the sum over the rows in each jump.
        """
        events = self.weighting.events
        score = events / jnp.where(events > 0, jumps, 1.0) + row_slope
        if self.structure.normalised:
            score -= self.stratum_total(jumps * score)  # the constraint's Lagrange multiplier
        # In a log jump, the curvature of the first sum gives way to the expected events. Newton on
        # that scale copes with jumps that span many orders of magnitude, as under a large `r`.
        residuals = jumps * score
        expected = jnp.where(events > 0, jnp.maximum(events - residuals, events / 4), 1.0)
        # On its own a jump would move by log(observed / expected), which Newton only linearises.
        excess = jnp.clip(residuals / expected, -0.5, 3.0)
        logarithm = excess * (6 + 3 * excess) / (6 + excess * (6 + excess))  # Pade's, to 2%
        # Under the constraint no jump can move on its own.
        bend = jnp.zeros_like(jumps) if self.structure.normalised else logarithm - excess
        return JumpModel(score, jumps**2 / expected, bend, jnp.sum(jnp.abs(residuals)))

    def _system(self, point: Array, expected: bool) -> Elimination:
        """Profile out the jumps, and add any penalty."""
        system = self.eliminate(point, expected)
        system = system._replace(information=self.with_spare_columns_held(system.information))
        if self.spec.penalty is None:
            return system
        value, score, information = newton.expansion(self.penalty, point[: self.coefficients])
        return system._replace(
            value=system.value + value,
            raw_score=system.raw_score + score,
            score=system.score + score,
            information=system.information + information,
        )

    def propose(self, point: Array, method: str, held: Array | None) -> Proposal:
        observed = self._newton(point, held, expected=False)
        if method == "newton":
            return observed
        # EM takes one Newton step on the complete-data likelihood (Lange 1995). A short EM step
        # does not mean that the maximum is near, so the observed information judges convergence,
        # and supplies the last correction.
        step = self._newton(point, held, expected=True).step
        return observed._replace(step=jnp.where(observed.settled, observed.step, step))

    def _newton(self, point: Array, held: Array | None, expected: bool) -> Proposal:
        system = self._system(point, expected)
        reach = self.sample.reach
        coefficients, jumps, _ = self.unpack(point)
        free = None if held is None else jnp.eye(len(held)) - jnp.outer(held, held)
        dense = (system.information, system.score, self.total_events)
        radius = newton.trust_radius(reach, coefficients)
        ascent = newton.ascend(*dense, reach, radius, free)
        coefficient_step = ascent.step

        jumps = jnp.where(self.weighting.events > 0, jumps, 1.0)
        jump_step = computed_once(system.follow(coefficient_step))
        jump_score, _, bend, _ = system.model
        # The loop shortens a step along a line, so the bend must not turn it downhill.
        slope = system.raw_score @ coefficient_step + jump_score @ jump_step
        bend = computed_once(bend)
        bent = computed_once((jump_score * jumps) @ bend > -slope / 2)
        log_jump_step = computed_once(jump_step / jumps + bend * bent)
        distance = jnp.maximum(largest(reach * coefficient_step), largest(log_jump_step))
        step = jnp.concatenate([coefficient_step, log_jump_step])
        score = system.raw_score if free is None else free @ system.raw_score
        curved = ascent.at_maximum(jnp.sum(jnp.abs(score)) + system.model.residual_size)
        in_range = jnp.all((jumps > 1 / _LARGEST_JUMP) & (jumps < _LARGEST_JUMP))
        return Proposal(
            value=system.value,
            step=jnp.where(in_range, newton.shortened(step, distance, radius), jnp.nan),
            settled=(distance < newton.TOLERANCE) & curved & ~system.damped,
            flat=ascent.flat,
        )

    def linearise(self, point: Array) -> Linearisation:
        system = self._system(point, expected=False)
        curvature = Curvature.of(system.information, system.score, self.total_events, None)
        covariance = curvature.inverse(curvature.values)
        response = system.response()
        leading = jnp.concatenate([covariance, -response @ covariance])

        def solve(gradients: Array) -> Array:
            on_coefficients, on_jumps = jnp.split(gradients, [self.coefficients])
            moved = leading @ (on_coefficients - response.T @ on_jumps)
            return moved.at[self.coefficients :].add(system.solve(on_jumps))

        return Linearisation(system.value, covariance, solve, leading, system.block)
