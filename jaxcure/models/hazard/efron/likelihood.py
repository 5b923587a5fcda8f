"""Efron's (1977) partial likelihood, with the baseline and the variances that belong to it.

A point is the coefficients alone. The vector goes on with the baseline's jumps, which follow from
them. Weights are as in Therneau and Grambsch (2000, section 7.3): the ties are counted in rows,
and each has the mean weight of the events at its time.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self, cast

import jax
import jax.numpy as jnp
from jax.scipy.special import xlogy
from jaxtyping import Array, Float

from jaxcure.kernels import newton
from jaxcure.kernels.compiling import compiled
from jaxcure.kernels.loop import Proposal
from jaxcure.kernels.numerics import largest
from jaxcure.kernels.objective import Linearisation
from jaxcure.kernels.problem import Problem
from jaxcure.models.hazard.efron.ties import Ties, TieSums, tie_sums
from jaxcure.models.hazard.step.jumps import Elimination, JumpModel, StepObjective
from jaxcure.models.hazard.step.paths import CovariatePaths
from jaxcure.models.hazard.step.tables import VarianceTables, independent_jumps, with_response


class _Risks(NamedTuple):
    """The risk sets at some coefficients."""

    predictor: Float[Array, " n"]
    risk: Float[Array, " n"]
    sums: TieSums


class _Moments(NamedTuple):
    """The totals of some values times the weighted risks, in each slot."""

    at_risk: Float[Array, "slots m"]
    failing: Float[Array, "slots m"]

    def combined(self, at_risk: Array, failing: Array) -> Float[Array, "slots m"]:
        """Take the second total from the first, each with its own factor in every slot."""
        return at_risk[:, None] * self.at_risk - failing[:, None] * self.failing


class EfronLikelihood(StepObjective):
    """The partial likelihood of the Cox model, in which tied events leave the risk set by turns."""

    @property
    def _failed(self) -> Float[Array, " n"]:
        """One for each row that has an event and a weight, and otherwise zero."""
        return self.outcome().event.astype(float)

    def _by_slot(self, values: Float[Array, "n ..."]) -> Array:
        return jax.ops.segment_sum(values, self.sample.slot, self.slots)

    def _with_ties(self, ties: Ties) -> Self:
        return replace(self, weighting=self.weighting._replace(derived=ties))

    def completed(self) -> Self:
        return self._with_ties(Ties(self._by_slot(self._failed.astype(int))))

    def with_copies(self, copies: Array) -> Self:
        counts = self._by_slot(jnp.round(self._failed * copies).astype(int))
        return self._with_ties(Ties(counts, -(-jnp.sum(counts) // len(copies))))

    def _moments(self, values: Float[Array, "n m"]) -> _Moments:
        """Total the rows' values over each risk set, and over its events."""
        leaving = self._by_slot(values)
        if self.sample.entry_slot is not None:
            leaving = leaving.at[self.sample.entry_slot].add(-values)
        failing = self._by_slot(self._failed[:, None] * values)
        return _Moments(self.accumulate(leaving, reverse=True), failing)

    def _while_at_risk(self, values: Float[Array, "slots m"]) -> Float[Array, "n m"]:
        """Total the slots' values over each row's time at risk."""
        sample = self.sample
        running = self.accumulate(values)
        missed = 0.0 if sample.entry_slot is None else running[sample.entry_slot]
        return running[sample.slot] - missed

    def _risks(self, coefficients: Array) -> _Risks:
        weights, events, _, ties = self.weighting
        [predictor] = self.safe_arguments(self.sample.predictors(coefficients))
        risk = jnp.exp(predictor)
        at_risk, failing = (x[:, 0] for x in self._moments((weights * risk)[:, None]))
        # Taking off those who have yet to enter can round a risk set below its own events.
        at_risk = jnp.where(at_risk < failing, failing, at_risk)
        return _Risks(predictor, risk, tie_sums(ties, events, at_risk, failing, len(risk)))

    def _expected(self, risks: _Risks) -> Float[Array, " n"]:
        """Compute each row's expected events. A tied one sees only part of its own jump."""
        hazard = self._while_at_risk(risks.sums.jump[:, None])[:, 0]
        return risks.risk * (hazard - self._failed * risks.sums.missed[self.sample.slot])

    def _loglik(self, risks: _Risks) -> Float[Array, ""]:
        """Add to the log partial likelihood what Breslow's full one adds to his partial one."""
        weights, events, *_ = self.weighting
        seen = jnp.where(events > 0, events, 1.0)
        constant = jnp.sum(xlogy(events, seen) - events)
        return (weights * self._failed) @ risks.predictor - jnp.sum(risks.sums.log) + constant

    def _score(self, expected: Float[Array, " n"]) -> Float[Array, " p"]:
        return self.sample.columns[0] @ (self.weighting.weights * (self._failed - expected))

    def start(self) -> Array:
        return jnp.zeros(self.coefficients)

    def restart(self, point: Array, events: Array) -> Array:
        return point

    def vector(self, point: Array) -> Array:
        return jnp.concatenate([point, self._risks(point).sums.jump])

    def row_loglik(self, vector: Array) -> Array:
        raise NotImplementedError("Efron's likelihood is no sum over the rows.")

    def penalised_loglik(self, point: Array) -> Array:
        return self._loglik(self._risks(point)) + self.penalty(point)

    def score(self, point: Array) -> Array:
        """Give the score, and zeros for the jumps, whose equations hold at every point."""
        own = self._score(self._expected(self._risks(point))) + jax.grad(self.penalty)(point)
        return jnp.pad(own, (0, self.slots))

    def eliminate(self, point: Array, expected: bool) -> Elimination:
        weights = self.weighting.weights
        [columns] = self.sample.columns
        risks = self._risks(point)
        sums = risks.sums
        exposure = self._expected(risks)
        moments = self._moments((columns * (weights * risks.risk)).T)
        response = moments.combined(sums.square, sums.mixed)
        between = moments.at_risk.T @ response
        between -= moments.failing.T @ moments.combined(sums.mixed, sums.tied)
        score = self._score(exposure)
        solved = jnp.zeros(self.slots)
        return Elimination(
            value=self._loglik(risks),
            model=JumpModel(solved, sums.square, solved, jnp.zeros(())),
            damped=jnp.bool(False),
            raw_score=score,
            score=score,
            information=self.weighted_products(columns, columns, weights * exposure) - between,
            follow=lambda step: -response @ step,
            response=lambda: response,
            solve=lambda right: sums.square[:, None] * right,
            block=(risks, response),
        )

    def propose(self, point: Array, method: str, held: Array | None) -> Proposal:
        system = self._system(point, expected=False)
        reach = self.sample.reach
        free = None if held is None else jnp.eye(len(held)) - jnp.outer(held, held)
        radius = newton.trust_radius(reach, point)
        dense = system.information, system.score, self.total_events
        ascent = newton.ascend(*dense, reach, radius, free)
        distance = largest(reach * ascent.step)
        score = system.score if free is None else free @ system.score
        settled = (distance < newton.TOLERANCE) & ascent.at_maximum(jnp.sum(jnp.abs(score)))
        step = newton.shortened(ascent.step, distance, radius)
        return Proposal(system.value, step, settled, ascent.flat)

    def influence(self, point: Array, directions: Array) -> Array:
        """Differentiate in each row's weight. For the coefficients that gives score residuals."""
        weights, events, *_ = self.weighting
        on_coefficients, on_jumps = jnp.split(directions, [self.coefficients])
        risks = self._risks(point)
        sums = risks.sums
        along = self.sample.columns[0].T @ on_coefficients
        moments = self._moments((weights * risks.risk)[:, None] * along)
        # The functions' own gradients in the jumps, from which the directions were solved.
        gradients = on_jumps + moments.combined(sums.square, sums.mixed)
        gradients /= jnp.where(events > 0, sums.square, jnp.inf)[:, None]
        by_weight = sums.jump[:, None] * gradients - moments.combined(sums.jump, sums.missed)
        by_weight /= jnp.where(events > 0, events, jnp.inf)[:, None]
        by_risk = sums.mixed[:, None] * gradients - moments.combined(sums.mixed, sums.tied)
        slot = self.sample.slot
        risk = risks.risk[:, None]
        at_event = self._failed[:, None] * (along + by_weight[slot] + risk * by_risk[slot])
        at_risk = self._expected(risks)[:, None] * along + risk * self._while_at_risk(on_jumps)
        return at_event - at_risk

    def variance_tables(
        self, point: Array, linear: Linearisation, covariance: Array, effects: Array | None
    ) -> VarianceTables | None:
        """Tabulate the baseline's variance. For the sandwich each unit must lie in one slot."""
        risks, response = linear.block
        sums = risks.sums
        if effects is None:
            return independent_jumps(self, sums.square, response, covariance)
        sample = self.sample
        if sample.unit is not None or sample.entry is not None:
            return None
        # With the coefficients held, a row's effect on `L` is `-risk * growth` until it leaves.
        weights, events, *_ = self.weighting
        growth = self.accumulate(sums.square)[:, None]
        risk = weights * risks.risk
        share = (sums.jump / jnp.where(events > 0, events, jnp.inf))[sample.slot]
        final = self._failed * (weights * share + risk * sums.mixed[sample.slot])
        final -= risk * growth[sample.slot, 0]
        left = self.accumulate(self._by_slot(final[:, None] * jnp.c_[final, effects]))
        leaving = self._by_slot(risk[:, None] * jnp.c_[risk, effects])
        staying = self.accumulate(leaving, reverse=True) - leaving
        variance = (left + growth**2 * staying)[:, 0]
        joint = (left - growth * staying)[:, 1:]
        return with_response(variance, joint, self.accumulate(response), covariance)

    def lead(self, vector: Array) -> Float[Array, " n"]:
        """Find what a subject's earlier rows add to `L`, as under Breslow's ties."""
        return CovariatePaths(self.spec, self.sample, self.weighting, self.parallel).lead(vector)

    def missed_hazard(self, point: Array) -> Float[Array, " n"]:
        """Compute the hazard at each row's own event that it misses by leaving before its ties."""
        risks = self._risks(point)
        return self._failed * risks.risk * risks.sums.missed[self.sample.slot]


@partial(compiled, effort=Problem.compiler_effort)
def missed_hazards(problem: Problem, point: Array) -> Float[Array, " n"]:
    """Compute `EfronLikelihood.missed_hazard` for a fit."""
    return cast(EfronLikelihood, problem.objective()).missed_hazard(point)
