"""The estimating equations of Fine and Gray (1999): the score of a weighted partial likelihood.

A point holds the whitened coefficients alone. A vector goes on with Breslow's jumps at them.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jaxcure.kernels import newton
from jaxcure.kernels.fusion import computed_once
from jaxcure.kernels.loop import Proposal, Status
from jaxcure.kernels.newton import Curvature
from jaxcure.kernels.numerics import largest, log
from jaxcure.kernels.objective import Linearisation, Objective, weigh
from jaxcure.models.fine_gray.risk_sets import ObservationCurve, SlotSums, ratio
from jaxcure.models.fine_gray.tables import tabulate_variance
from jaxcure.models.hazard.step.tables import VarianceTables

if TYPE_CHECKING:
    from jaxcure.models.fine_gray.spec import FineGraySpec


class PartialExpansion(NamedTuple):
    """The weighted partial likelihood to second order, and the baseline at which it is highest."""

    value: Float[Array, ""]
    score: Float[Array, " p"]
    information: Float[Array, "p p"]
    jumps: Float[Array, " slots"]
    means: Float[Array, "slots p"]  # of the columns, in each risk set


class FineGrayEquations(Objective):
    """The weighted partial likelihood, whose weights are estimated too."""

    spec: "FineGraySpec"

    @property
    def sums(self) -> SlotSums:
        """The sums over this sample's slots and risk sets."""
        return SlotSums(self.sample, len(self.weighting.events), self.parallel)

    @property
    def curve(self) -> ObservationCurve:
        """The probability of being under observation, at these weights."""
        return self.weighting.derived

    def completed(self) -> Self:
        return self._with_curve(self.sums.observation_curve(self.weighting.weights))

    def _with_curve(self, curve: ObservationCurve) -> Self:
        return replace(self, weighting=self.weighting._replace(derived=curve))

    def opening_status(self) -> Int[Array, ""]:
        return jnp.where(self.curve.broken, Status.INVALID_DATA, super().opening_status())

    def start(self) -> Array:
        return jnp.zeros(self.coefficients)

    def predictor(self, point: Array) -> Float[Array, " n"]:
        """Evaluate each row's linear predictor."""
        return self.safe_arguments(self.sample.predictors(point))[0]

    def _breslow(self, point: Array) -> tuple[Float[Array, " p"], Float[Array, " slots"]]:
        """Compute the score and the jumps, without the means that only the information needs."""
        weights, events, *_ = self.weighting
        risks = weights * jnp.exp(self.predictor(point))
        totals = self.sums.over_risk_sets(risks[:, None], self.curve)[:, 0]
        jumps = ratio(events, totals, events > 0)
        expected = risks * self.sums.while_at_risk(jumps, self.curve)
        return self.sample.columns[0] @ (weights * self.sample.event - expected), jumps

    def expansion(self, point: Array) -> PartialExpansion:
        """Expand the partial likelihood, with no matrix for any row or slot."""
        weights, events, *_ = self.weighting
        [columns] = self.sample.columns
        predictor = self.predictor(point)
        risks = computed_once(weights * jnp.exp(predictor))
        with_ones = jnp.pad(columns.T, ((0, 0), (1, 0)), constant_values=1.0)
        sums = self.sums.over_risk_sets(with_ones * risks[:, None], self.curve)
        totals = computed_once(jnp.where(events > 0, sums[:, 0], 1.0))
        per_risk = computed_once(jnp.where(events > 0, 1 / totals, 0.0))
        jumps = events * per_risk
        means = computed_once(sums[:, 1:] * per_risk[:, None])
        observed = weights * self.sample.event
        expected = computed_once(risks * self.sums.while_at_risk(jumps, self.curve))
        between = jnp.tensordot(means, means * events[:, None], (0, 0))
        return PartialExpansion(
            value=observed @ predictor - events @ log(totals),
            score=columns @ (observed - expected),
            information=self.weighted_products(columns, columns, expected) - between,
            jumps=jumps,
            means=means,
        )

    def propose(self, point: Array, method: str, held: Array | None) -> Proposal:
        if not self.coefficients:
            return Proposal(jnp.zeros(()), point, jnp.bool(True), jnp.zeros((0, 0)))
        value, score, information, *_ = self.expansion(point)
        reach = self.sample.reach
        radius = newton.trust_radius(reach, point)
        ascent = newton.ascend(information, score, self.total_events, reach, radius)
        distance = largest(reach * ascent.step)
        settled = (distance < newton.TOLERANCE) & ascent.at_maximum(jnp.sum(jnp.abs(score)))
        step = newton.shortened(ascent.step, distance, radius)
        return Proposal(value, step, settled, ascent.flat)

    def vector(self, point: Array) -> Array:
        return jnp.concatenate([point, self._breslow(point)[1]])

    def linearise(self, point: Array) -> Linearisation:
        _, score, information, jumps, means = self.expansion(point)
        curvature = Curvature.of(information, score, self.total_events, None)
        bread = curvature.inverse(curvature.values)
        response = jumps[:, None] * means

        def solve(gradients: Array) -> Array:
            """The jumps follow the coefficients, whose own equations do not hold them."""
            on_coefficients, on_jumps = jnp.split(gradients, [self.coefficients])
            return jnp.concatenate([bread @ (on_coefficients - response.T @ on_jumps), on_jumps])

        leading = jnp.pad(bread, ((0, len(jumps)), (0, 0)))
        return Linearisation(jnp.asarray(jnp.nan, float), None, solve, leading, response)

    def score(self, point: Array) -> Array:
        return self._breslow(point)[0]

    def solution_tangent(
        self, point: Array, change_in: Callable[[Callable[[Objective], PyTree]], PyTree]
    ) -> Array:
        bread = self.linearise(point).leading[: self.coefficients]
        return change_in(lambda moved: moved.score(point)) @ bread

    def reweighted(self, point: Array, weights: Array) -> Float[Array, " size"]:
        """Give the score and the jumps as functions of the weights, for variances to differentiate.

        Under delayed entry the derivative is exact. Without it, the censoring curve moves as
        `exp(-H)` does, for the Nelson-Aalen estimate `H` that includes its own time. That gives
        the term `psi` of Fine and Gray's variance, as it is computed in R's cmprsk.
        """
        sums = self.sums
        moved = replace(self, weighting=weigh(self.sample, weights, sums.slots))
        if self.sample.entry is not None:
            return jnp.concatenate(moved.completed()._breslow(point))
        hazard = sums.up_to_failures(sums.censoring_hazard(weights).jumps)
        change = jnp.exp(lax.stop_gradient(hazard) - hazard)
        chance, inverse, broken = self.curve
        curve = ObservationCurve(chance * change, inverse / change, broken)
        return jnp.concatenate(moved._with_curve(curve)._breslow(point))

    def influence(self, point: Array, directions: Array) -> Array:
        pull_back = jax.vjp(lambda x: self.reweighted(point, x), self.weighting.weights)[1]
        return jax.vmap(pull_back, 1, 1)(directions)[0]

    def variance_tables(
        self, point: Array, linear: Linearisation, covariance: Array, effects: Array | None
    ) -> VarianceTables | None:
        """Tabulate the baseline's variance, if each independent unit lies in one slot."""
        if effects is None or self.sample.unit is not None or self.sample.entry is not None:
            return None
        return tabulate_variance(self, point, self.accumulate(linear.block), covariance, effects)

    # What the curves of a step baseline ask of their objective.

    def step_likelihood(self, point: Array) -> Self:
        """Give the objective whose baseline the curves read."""
        return self

    def accumulate(self, values: Float[Array, "slots ..."], reverse: bool = False) -> Array:
        """Take running sums within each stratum."""
        return self.sums.accumulate(values, reverse)

    def baseline_response(self, point: Array) -> Float[Array, "slots p"]:
        """Compute how `L` in each slot falls as the coefficients rise."""
        return self.accumulate(self.linearise(point).block)

    def baseline_at(self, vector: Array, times: Float[Array, " m"], part: str) -> Array:
        """Evaluate the first stratum's `L`, at covariates of zero."""
        sample = self.sample
        coefficients, jumps = jnp.split(vector, [self.coefficients])
        first = True if sample.stratum is None else sample.stratum == 0
        slots = jnp.max(jnp.where(first & (sample.time <= times[:, None]), sample.slot, 0), axis=1)
        return self.accumulate(jumps)[slots] * jnp.exp(sample.bases[0].at_origin(coefficients))
