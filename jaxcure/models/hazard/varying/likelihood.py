"""The step-baseline likelihood of effects that vary with time.

A row's jump at `t` is the baseline's times `exp(v . g(t))`, where `v` are its varying predictors
and `g` the functions of time. In a promotion-time model each row's jumps are then scaled to sum to
one again, so that the incidence alone still sets the probability of cure.

Each row weighs the jumps in its own way, so conjugate gradients solve the baseline block.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxcure.kernels.loop import Proposal
from jaxcure.kernels.numerics import largest, opaque
from jaxcure.kernels.objective import Linearisation
from jaxcure.kernels.sample import Predictors, Sample
from jaxcure.kernels.sweep import previous
from jaxcure.kernels.transforms import ProportionalHazards
from jaxcure.models.hazard.step.fixed import FixedCovariates
from jaxcure.models.hazard.step.jumps import Elimination, StepObjective, with_damping
from jaxcure.models.hazard.step.paths import CovariatePaths
from jaxcure.models.hazard.step.spec import StepSpec
from jaxcure.models.hazard.step.tables import VarianceTables, independent_jumps
from jaxcure.models.hazard.structures import NoCure
from jaxcure.models.hazard.varying.panels import (
    LARGEST_CHANGE,
    Panels,
    largest_change,
    own_baselines,
    restarting_sums,
)

# Shorter than the usual last step, since a coefficient's `reach` leaves out the size of log time.
_LAST_STEP = 1e-5


class _OwnTerms(NamedTuple):
    """What each row's log-likelihood reads of a vector."""

    predictors: Predictors  # the structure's own
    effects: Float[Array, "functions n"]
    baseline: Callable[[Int[Array, " n"] | None], Float[Array, " n"]]  # from `own_baselines`


def without_effects(sample: Sample, parts: int) -> Sample:
    """Keep only a sample's first parts, whose effects are constant."""
    columns = sample.columns[:parts]
    reach = sample.reach[: sum(map(len, columns))]
    offsets = sample.offsets[:parts]
    return sample._replace(
        columns=columns, offsets=offsets, bases=sample.bases[:parts], reach=reach
    )


class VaryingLikelihood(CovariatePaths):
    """The likelihood of a step baseline whose jumps each row scales by its varying effects."""

    spec: Any  # a `VaryingSpec`

    @property
    def _panels(self) -> Panels:
        return self.weighting.derived

    @property
    def _constant_parts(self) -> int:
        return len(self.structure.parts)

    @property
    def _is_cox(self) -> bool:
        """Whether the sum over the rows is linear in the jumps, which are then independent."""
        structure = self.structure
        return isinstance(structure, NoCure) and type(structure.transform) is ProportionalHazards

    def completed(self) -> Self:
        weighting = self.weighting
        panels = Panels.of(self.spec.groups, self.sample, weighting.events > 0, self.slot_stratum)
        return replace(self, weighting=weighting._replace(derived=panels))

    def at_levels(self, levels: Sequence[Array]) -> Array:
        return super().at_levels([*levels, *[jnp.zeros(())] * len(self.spec.effect_parts)])

    def perturbed_start(self, point: Array, perturbation: Array) -> Array:
        """Move the constant effects alone, since the size of `log t` depends on the unit."""
        constant = len(without_effects(self.sample, self._constant_parts).reach)
        return point.at[:constant].add(perturbation[:constant])

    def _row_terms(self, coefficients: Array, jumps: Array) -> _OwnTerms:
        predictors = self.safe_arguments(self.sample.predictors(coefficients))
        effects = jnp.stack(predictors[self._constant_parts :])
        counted = self.weighting.weights > 0
        baseline = own_baselines(
            self.spec.groups, self._panels, self.sample, effects, jumps, counted, self.parallel
        )
        return _OwnTerms(predictors[: self._constant_parts], effects, baseline)

    def lead(self, vector: Array) -> Array:
        return self._lead(self._row_terms(*jnp.split(vector, [self.coefficients])))

    def _lead(self, rows: _OwnTerms) -> Float[Array, " n"]:
        sample = self.sample
        assert sample.subject is not None
        risk = jnp.exp(self.structure.log_risk(rows.predictors))
        continues = (previous(sample.subject + 1) == sample.subject + 1).astype(float)
        reached = continues * rows.baseline(previous(sample.slot))
        rise = risk * (rows.baseline(sample.slot) - reached)
        integral = restarting_sums(rise, continues, self.parallel)
        return continues * previous(integral) / risk - reached

    def _rows(self, coefficients: Array, jumps: Array) -> Float[Array, " n"]:
        """Compute each row's log-likelihood, without the log of the baseline's jump."""
        sample = self.sample
        rows = self._row_terms(coefficients, jumps)
        lead = 0.0 if sample.subject is None else self._lead(rows)
        total = jnp.ones(())
        if self.structure.normalised:
            total = rows.baseline(None)
            total = jnp.where(total > 0, total, 1.0)  # a resample may leave a stratum no events

        def loglik(slot: Array, entry: Array | None) -> Array:
            [baseline] = self.safe_arguments(((rows.baseline(slot) + lead) / total,))
            return self.structure.loglik(rows.predictors, baseline, self.outcome(entry))

        factor = jnp.sum(rows.effects * self._panels.functions[:, sample.slot], axis=0)
        found = jnp.where(self.outcome().event, factor - jnp.log(total), 0.0)
        found += loglik(sample.slot, None)
        if sample.entry_slot is not None:
            found -= loglik(sample.entry_slot, sample.entry)
        return found

    def _without_jump(self, vector: Array) -> Array:
        return self._rows(*jnp.split(vector, [self.coefficients]))

    def _each(self, function: Callable[[Array], Any], columns: Float[Array, "_ m"]) -> Any:
        """Apply a function to each column: on a CPU one at a time, since each holds a series."""
        found = jax.vmap(function)(columns.T) if self.parallel else lax.map(function, columns.T)
        return jax.tree.map(jnp.transpose, found)

    def eliminate(self, point: Array, expected: bool) -> Elimination:
        if expected:
            raise NotImplementedError("EM needs effects that are fixed in time.")
        coefficients, jumps, log_jumps = self.unpack(point)

        def total(coefficients: Array, jumps: Array) -> Array:
            return self.weighting.weights @ self._rows(coefficients, jumps)

        slopes = jax.value_and_grad(total, (0, 1))
        (value, (score, slope)), change = jax.linearize(lambda x: slopes(x, jumps), coefficients)
        units = opaque(jnp.eye(self.coefficients))
        information, cross = self._each(lambda unit: change(-unit)[1], units)
        model = self.jump_model(jumps, slope)
        right = jnp.column_stack([model.score, cross])

        if self._is_cox:

            def solve(right: Array, shrinkage: Array | float) -> tuple[Array, Array]:
                return model.variance[:, None] * right, jnp.bool(True)

        else:
            _, curve = jax.linearize(lambda x: jax.grad(total, 1)(coefficients, x), jumps)

            def solve(right: Array, shrinkage: Array | float) -> tuple[Array, Array]:
                variance = model.variance * shrinkage
                return self._conjugate_gradients(lambda x: -self._each(curve, x), variance, right)

        solved, damped = with_damping(lambda s: solve(right, s), jnp.zeros_like(right))
        own = solved[:, 0]
        response = solved[:, 1:]
        value += jnp.sum(self.weighting.events * log_jumps)
        return Elimination(
            # The solver never accepts a point at which the series would be inexact.
            value=jnp.where(self.diagnostics(point) <= LARGEST_CHANGE, value, jnp.nan),
            model=model,
            damped=damped,
            raw_score=score,
            score=score - cross.T @ own,
            information=information - cross.T @ response,
            follow=lambda step: own - response @ step,
            response=lambda: response,
            solve=lambda on_jumps: solve(on_jumps, 1.0)[0],
            block=(model.variance, response),
        )

    def propose(self, point: Array, method: str, held: Array | None) -> Proposal:
        proposal = super().propose(point, method, held)
        return proposal._replace(settled=proposal.settled & (largest(proposal.step) < _LAST_STEP))

    def diagnostics(self, point: Array) -> Float[Array, ""]:
        """Find how far the effects of log time change the log hazard ratio of any two rows."""
        effects = jnp.stack(self.sample.predictors(point)[self._constant_parts :])
        return largest_change(self.spec.groups, self._panels, effects, self.weighting.weights > 0)

    def influence(self, point: Array, directions: Array) -> Array:
        return self._each(jax.linearize(self.row_loglik, self.vector(point))[1], directions)

    def variance_tables(
        self, point: Array, linear: Linearisation, covariance: Array, effects: Array | None
    ) -> VarianceTables | None:
        """Tabulate the baseline's variance, if that is the Cox model's own."""
        if effects is not None or not self._is_cox:
            return None
        variance, response = linear.block
        return independent_jumps(self, variance, response, covariance)

    def for_subject(
        self, vector: Array, effects: Float[Array, " functions"]
    ) -> tuple[StepObjective, Array]:
        """Give the model without varying effects, and the vector at which it has one's curves."""
        sample = without_effects(self.sample, self._constant_parts)
        plain = FixedCovariates(StepSpec(self.structure), sample, self.weighting, self.parallel)
        exponent = jnp.where(self.weighting.events > 0, effects @ self._panels.functions, 0.0)
        jumps = vector[self.coefficients :] * jnp.exp(exponent)
        if self.structure.normalised:
            total = self.stratum_total(jumps)
            jumps /= jnp.where(total > 0, total, 1.0)
        return plain, jnp.concatenate([vector[: plain.coefficients], jumps])

    def baseline_at(self, vector: Array, times: Array, part: str) -> Array:
        pieces = zip(self.sample.bases, self.sample.split(vector), strict=True)
        origins = [basis.at_origin(piece) for basis, piece in pieces]
        plain, own = self.for_subject(vector, jnp.stack(origins[self._constant_parts :]))
        return plain.baseline_at(own, times, part)
