"""Any likelihood under a sparse penalty, maximised by a proximal Newton method.

The penalised columns enter the model's own likelihood as offsets. That likelihood takes Newton
steps in the unpenalised coefficients and the baseline, and is profiled for the step in the others
(Lee, Sun and Saunders 2014). A point is that likelihood's, followed by a standardised coefficient
for every column.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Float, Int, PyTree

from jaxcure.kernels import newton
from jaxcure.kernels.loop import Proposal
from jaxcure.kernels.numerics import largest
from jaxcure.kernels.objective import Likelihood, Linearisation, Objective, ReportedTerms
from jaxcure.kernels.sample import PenalisedSlopes, Predictors
from jaxcure.kernels.sparse.columns import ColumnScales, StandardisedColumns
from jaxcure.kernels.sparse.penalty import Shrinkage, SparsePenalty
from jaxcure.kernels.sparse.profile import Profile, weighted_loglik, with_offsets
from jaxcure.kernels.sparse.subproblem import Descent, Subproblem, trusted_step

# From zero, each step lowers the strength by this factor until it is the one asked for. Few
# columns are then in play at once, and a concave penalty follows its path.
_RELAXATION = 0.75
# The penalised coefficients wait at their start until the others' step is this short.
_NEARLY_STILL = 0.05
# Where the penalty is level, a fit is heading for infinity if it twice takes a long step for next
# to no gain, or if a predictor's standard deviation grows huge. The gain is in the log-likelihood,
# but the subproblem cannot resolve one below a certain size for each subject.
_LONG_STEP = 0.1
_NO_GAIN = 1e-3
_LEAST_RESOLVED = 1e-8
_MOST_IDLE_STEPS = 2
_SATURATED = 20.0
_SOLVED = 1e-12  # the relative residual of a derivative


class Derived(NamedTuple):
    """What a sparse fit works out from the weights alone."""

    own: PyTree  # the model's
    scales: ColumnScales
    shares: Float[Array, " n"]  # of the subjects, which a subject's rows divide among them
    subjects: Float[Array, ""]


class Progress(NamedTuple):
    """What one step of a sparse fit tells the next."""

    own: PyTree  # the model's memory
    level: Float[Array, ""]  # the multiple of the strength in force; infinite before the first
    value: Float[Array, ""]
    radius: Float[Array, ""]  # within which the quadratic model is trusted
    idle_steps: Int[Array, ""]  # which were long, and gained nothing


class SparseLikelihood(Likelihood):
    """A model's likelihood, less the number of subjects times a sparse penalty."""

    @property
    def sparse(self) -> SparsePenalty:
        """The penalty."""
        return self.spec.penalty

    @property
    def derived(self) -> Derived:
        """What follows from the weights."""
        return self.weighting.derived

    @property
    def plain(self) -> Likelihood:
        """The model's own likelihood, without the penalised columns."""
        weighting = self.weighting._replace(derived=self.derived and self.derived.own)
        sample = self.sample._replace(candidates=None)
        return replace(
            self.spec.objective(sample, weighting, self.parallel), in_lanes=self.in_lanes
        )

    @property
    def candidates(self) -> tuple[Array, ...]:
        """Each part's columns, as they were given."""
        return cast(tuple[Array, ...], self.sample.candidates)

    @property
    def columns(self) -> StandardisedColumns:
        """The standardised columns."""
        return StandardisedColumns(
            self.candidates, self.derived.scales, self.sparse.groups, self.parallel
        )

    def _by_column(self, values: list[Array]) -> Array:
        """Repeat each part's value for each of its columns."""
        pairs = zip(self.candidates, values, strict=True)
        return jnp.concatenate([jnp.full(len(columns), value) for columns, value in pairs])

    def completed(self) -> Self:
        weights = self.weighting.weights
        if (subject := self.sample.subject) is not None:
            rows = jax.ops.segment_sum(1.0 * (weights > 0), subject, len(subject))
            weights /= jnp.maximum(rows[subject], 1.0)
        subjects = jnp.sum(weights)
        shares = weights / subjects
        ends = np.cumsum([len(x) for x in self.candidates])[:-1]
        parts = zip(self.spec.parts, jnp.split(self.sparse.intercept, ends), strict=True)
        centred = self._by_column([self.spec.centres(x) | jnp.any(flags) for x, flags in parts])
        scales = ColumnScales.of(self.candidates, shares, centred, self.sparse.groups)
        derived = Derived(self.plain.completed().weighting.derived, scales, shares, subjects)
        return replace(self, weighting=self.weighting._replace(derived=derived))

    def split(self, point: Array) -> tuple[Array, Float[Array, " p"]]:
        """Cut a point or a vector into the model's own, and the standardised coefficients."""
        own, coefficients = jnp.split(point, [len(point) - len(self.sparse.strengths)])
        return own, coefficients

    def held(self, coefficients: Array, predictors: Predictors | None = None) -> Likelihood:
        """Give the model's own likelihood, with the penalised columns held as offsets."""
        columns = self.columns
        predictors = predictors or columns.predictors(coefficients)
        slopes = columns.on_user_scale(coefficients)
        bases = []
        for basis, unpenalised, own, centres, intercept in zip(
            self.sample.bases,
            self.sparse.unpenalised,
            *map(columns.split, (slopes, columns.scales.centres, self.sparse.intercept)),
            strict=True,
        ):
            # The centring is made up for by the intercept, or failing that by the baseline.
            constant = -centres @ own
            shift = basis.offset_shift + constant * ~jnp.any(intercept)
            held = PenalisedSlopes(unpenalised, own + constant * intercept)
            bases.append(basis._replace(offset_shift=shift, penalised=held))
        offsets = tuple(map(jnp.add, self.sample.offsets, predictors))
        plain = self.plain
        return replace(plain, sample=plain.sample._replace(offsets=offsets, bases=tuple(bases)))

    def _at(self, point: Array, method: Callable[[Likelihood], Callable], *more: PyTree) -> PyTree:
        """Call a method of the model's own likelihood, with the penalised coefficients held."""
        own, coefficients = self.split(point)
        return method(self.held(coefficients))(own, *more)

    # What the model's own likelihood answers.

    @property
    def dense(self) -> int:
        return self.plain.dense

    def opening_status(self) -> Int[Array, ""]:
        return self.plain.opening_status()

    def scale(self, point: Array) -> Array:
        return self.plain.scale(self.split(point)[0])

    def place_knots(self, pilot: tuple[Array, Array] | None) -> tuple[PyTree, Array | None]:
        return self.plain.place_knots(pilot)

    def vector(self, point: Array) -> Array:
        own, coefficients = self.split(point)
        return jnp.concatenate([self.plain.vector(own), coefficients])

    def restart(self, point: Array, events: Array) -> Array:
        """Come down from zero again, whatever was selected under the other weights.

        Where there are several minima, a warm start would keep terms that left-out rows chose.
        """
        return jnp.concatenate([self.plain.start(), jnp.zeros(len(self.sparse.strengths))])

    def row_loglik(self, vector: Array) -> Array:
        return self._at(vector, lambda x: x.row_loglik)

    def baseline_at(self, vector: Array, times: Array, part: str) -> Array:
        return self._at(vector, lambda x: x.baseline_at, times, part)

    def diagnostics(self, point: Array) -> PyTree:
        return self._at(point, lambda x: x.diagnostics)

    def linearise(self, point: Array) -> Linearisation:
        linear = self._at(point, lambda x: x.linearise)
        return linear._replace(loglik=linear.loglik + self.penalty(point))

    def influence(self, point: Array, directions: Array) -> Array:
        return self._at(point, lambda x: x.influence, directions)

    def variance_tables(
        self, point: Array, linear: Linearisation, covariance: Array, effects: Array | None
    ) -> PyTree:
        return self._at(point, lambda x: x.variance_tables, linear, covariance, effects)

    def terms(self, point: Array) -> ReportedTerms:
        own, coefficients = self.split(point)
        held = self.held(coefficients)
        plain = held.terms(own)
        width = len(coefficients)
        further = len(plain.values) - self.coefficients
        firsts = np.cumsum([0, *map(len, self.candidates)])
        fitted = [first + x for first, x in zip(firsts, self.sparse.unpenalised, strict=False)]
        places = jnp.concatenate([*fitted, width + jnp.arange(further)])

        def spread_out(values: Array) -> Array:
            blank = jnp.zeros((width + further, *values.shape[1:]), values.dtype)
            return blank.at[places].set(values)

        slopes = [cast(PenalisedSlopes, basis.penalised).slopes for basis in held.sample.bases]
        return ReportedTerms(
            values=spread_out(plain.values) + jnp.concatenate([*slopes, jnp.zeros(further)]),
            slopes=spread_out(plain.slopes),
            spread=spread_out(plain.spread),
        )

    # The penalised coefficients.

    def penalty(self, point: Array) -> Array:
        coefficients = self.split(point)[1]
        return -self.derived.subjects * jnp.sum(self.sparse.shrinkage().values(coefficients))

    def start(self) -> Array:
        slopes = jnp.where(jnp.isfinite(self.sparse.strengths), self.sparse.start, 0.0)
        return jnp.concatenate([self.plain.start(), self.columns.standardised(slopes)])

    def perturbed_start(self, point: Array, perturbation: Array) -> Array:
        own, coefficients = self.split(point)
        return jnp.concatenate([self.plain.perturbed_start(own, perturbation), coefficients])

    def first_memory(self) -> Progress:
        infinity = jnp.asarray(jnp.inf, float)
        return Progress(self.plain.first_memory(), infinity, -infinity, infinity, jnp.int32(0))

    def column_scores(self, by_row: Predictors) -> Float[Array, " p"]:
        """Convert a score in the predictors to one per subject in the standardised coefficients."""
        return self.columns.products(by_row) / self.derived.subjects

    def solution_tangent(
        self, point: Array, change_in: Callable[[Callable[[Objective], PyTree]], PyTree]
    ) -> Float[Array, " size"]:
        """Differentiate the conditions that the selected groups meet. The others stay at zero."""
        own, coefficients = self.split(point)
        columns = self.columns
        shrinkage = self.sparse.shrinkage()
        selected = shrinkage.norms(coefficients) > 0
        profile = Profile.of(self.held(coefficients), own)
        _, bend = jax.linearize(shrinkage.slopes, coefficients)

        def times(step: Array) -> Array:
            inside = step * selected
            fall = self.column_scores(profile.information_times(columns.predictors(inside)))
            return jnp.where(selected, fall + bend(inside), step)

        def solve(_: Callable[[Array], Array], gradient: Array) -> Array:
            on_own, on_columns = self.split(gradient)
            passed_on = self.column_scores(profile.passed_on(on_own))
            change = on_columns / self.derived.subjects + passed_on
            step = cg(times, change * selected, tol=_SOLVED)[0]
            own_step = profile.solve(on_own) + profile.response(columns.predictors(step))
            return jnp.concatenate([own_step, step])

        # As a symmetric solve it is its own transpose. The matrix would serve a second derivative.
        change = change_in(lambda moved: moved.score(point))
        step = jax.lax.custom_linear_solve(lambda x: x, change, solve, symmetric=True)
        return step.at[self.dense : len(own)].set(0.0)  # no jump is reported

    def propose(self, point: Array, method: str, held: Array | None) -> Proposal:
        before: Progress = self.memory
        tolerance = self.sparse.tolerance
        own, coefficients = self.split(point)
        selected = self.columns.chosen(self.sparse.shrinkage().norms(coefficients) > 0)
        predictors = self.columns.predictors(coefficients, selected)
        likelihood = replace(self.held(coefficients, predictors), memory=before.own)
        proposal = likelihood.propose(own, method, None)
        profile = Profile.of(likelihood, own)
        score = self.column_scores(profile.score)

        own_distance = largest(proposal.step.at[: self.dense].divide(likelihood.scale(own)))
        waits = jnp.isinf(before.level) & (own_distance > _NEARLY_STILL)
        level = self._next_level(score, jnp.any(selected.flags))
        problem = self._subproblem(coefficients, score, profile, self.sparse.shrinkage(level))

        def penalty(coefficients: Array) -> Array:
            return self.derived.subjects * jnp.sum(problem.shrinkage.values(coefficients))

        def follow(descent: Descent) -> tuple[Array, Array]:
            """Give the model's own point after a step, and the objective there."""
            change = tuple(descent.predictors)
            moved = likelihood.moved(own + proposal.step, profile.response(change))
            shifted = with_offsets(
                likelihood, tuple(map(jnp.add, likelihood.sample.offsets, change))
            )
            loglik = weighted_loglik(shifted, likelihood.vector(moved))
            return moved, loglik - penalty(descent.coefficients)

        value = proposal.value - penalty(coefficients)
        value = jnp.where(before.idle_steps < _MOST_IDLE_STEPS, value, -jnp.inf)  # so it stalls
        # The loop refuses a point that is clearly lower, whatever step is proposed from it.
        wanted = ~waits & (value > before.value - 1e-9 * jnp.abs(value))
        real = self._on_real_rows(predictors)
        radius = jnp.minimum(before.radius, newton.trust_radius(jnp.ones(()), real))
        trial = trusted_step(problem, follow, own, value, radius, tolerance, wanted)
        descent = trial.descent
        step = descent.coefficients - coefficients
        distance = jnp.maximum(largest(descent.predictors), largest(step))

        idle_steps = before.idle_steps + self._idleness(descent, real)
        diverges = idle_steps >= _MOST_IDLE_STEPS
        # A path asks for fewer digits than the model's own test of convergence does.
        still = proposal.settled | (own_distance < tolerance - newton.TOLERANCE)
        arrived = (level == 1) & ~waits & ~diverges
        level = jnp.where(waits, jnp.inf, level)
        return Proposal(
            value=value,
            step=jnp.where(diverges, 0.0, jnp.concatenate([trial.own - own, step])),
            settled=still & arrived & descent.exact & (distance < tolerance),
            flat=proposal.flat,
            memory=Progress(proposal.memory, level, value, trial.radius, idle_steps),
        )

    def _next_level(self, score: Array, any_selected: Array) -> Float[Array, ""]:
        """Choose the multiple of the strength for this step. A warm start needs none."""
        asked = self.sparse.shrinkage()
        entering = jnp.max(asked.pull(score), where=asked.thresholds > 0, initial=1.0)
        first = jnp.where(any_selected, 1.0, entering)
        last = jnp.where(jnp.isinf(self.memory.level), first, self.memory.level)
        return jnp.maximum(_RELAXATION * last, 1.0)

    def _idleness(self, descent: Descent, predictors: Float[Array, "parts n"]) -> Int[Array, ""]:
        """Count a step's signs that some coefficient is heading for infinity."""
        least = jnp.maximum(_NO_GAIN / self.derived.subjects, _LEAST_RESOLVED)
        idle = (largest(descent.predictors) > _LONG_STEP) & (descent.values[0] > -least)
        saturated = jnp.max(predictors**2 @ self.derived.shares) > _SATURATED**2
        can_diverge = (self.sparse.concavity > 0) | jnp.any(self.sparse.strengths == 0)
        return jnp.int32(can_diverge * jnp.where(saturated, _MOST_IDLE_STEPS, idle))

    def _on_real_rows(self, predictors: Predictors) -> Float[Array, "parts n"]:
        return jnp.where(self.weighting.weights > 0, jnp.stack(predictors), 0.0)

    def _subproblem(
        self, coefficients: Array, score: Array, profile: Profile, shrinkage: Shrinkage
    ) -> Subproblem:
        """Set up the step in the groups that are not zero, or whose score takes them off zero."""
        columns = self.columns
        subjects = self.derived.subjects
        working = columns.chosen((shrinkage.norms(coefficients) > 0) | (shrinkage.pull(score) > 1))

        def times(step: Array) -> tuple[Array, Array]:
            change = self._on_real_rows(columns.predictors(step, working))
            fall = columns.products(profile.information_times(tuple(change)), working)
            return fall / subjects, change

        # The variance of a score is its information.
        weights = jnp.where(self.weighting.weights > 0, self.weighting.weights, 1.0)
        by_part = [jnp.maximum(jnp.sum(x**2 / weights) / subjects, 1e-6) for x in profile.score]
        curvatures = self._by_column(by_part) + shrinkage.ridge
        shape = len(self.candidates), len(weights)
        return Subproblem(coefficients, score * working.flags, times, curvatures, shrinkage, shape)
