"""One model on one scenario as a job for the runner: generate, sort, fit and report."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxcure.data.expressions.compiled import Columns
from jaxcure.data.traced import TracedFormula, censored_share
from jaxcure.engine.job import Lane, ReportShapes
from jaxcure.engine.jobs.bootstrap import BootstrapJob, choose_resampler
from jaxcure.engine.source import Source
from jaxcure.kernels import resampling
from jaxcure.kernels.designs.update import Phases, summarise_two_phase
from jaxcure.kernels.estimator import Solution, summarise_solution, with_knots
from jaxcure.kernels.loop import Status
from jaxcure.kernels.objective import Linearisation, Objective, Weighting
from jaxcure.kernels.problem import Problem
from jaxcure.kernels.resampling import Resampler
from jaxcure.kernels.sample import Sample
from jaxcure.kernels.solver import Solver
from jaxcure.kernels.spec import ModelSpec
from jaxcure.kernels.starts import highest_run
from jaxcure.kernels.targets import EncodedRow, Targets
from jaxcure.kernels.validity import prepare


class NestedBootstrap(NamedTuple):
    """The settings of the bootstrap inside each replicate of a study."""

    replicates: int
    method: str
    level: float


class _DataSet(NamedTuple):
    """What a replicate keeps of its generated data while it is being fitted."""

    replicate: Int[Array, ""]
    sample: Sample
    weighting: Weighting
    start: Float[Array, " p"]
    valid: Bool[Array, ""]
    censored: Float[Array, ""]
    phases: Phases | None
    subjects: EncodedRow | None  # of any predictions


class SolvedDataSet(NamedTuple):
    """The fit of one data set, as tests and criteria need it."""

    estimates: Float[Array, " p"]
    covariance: Float[Array, "p p"]
    loglik: Float[Array, ""]
    parameters: Int[Array, ""]
    subjects: Float[Array, ""]
    status: Int[Array, ""]


class DrawnSample(NamedTuple):
    """A data set after a design has drawn its second phase."""

    problem: Problem
    valid: Bool[Array, ""]
    phases: Phases | None = None


class TracedDesign(Protocol):
    """A two-phase design in compiled code. It compares by value."""

    def __call__(
        self, spec: ModelSpec, solver: Solver, columns: Columns, key: PRNGKeyArray
    ) -> DrawnSample:
        """Draw or read phase two of one generated data set."""


class StudyJob(eqx.Module):
    """The replicates of one model on one scenario.

    No shape depends on the data: there is a slot for every row, whether or not it is used.
    """

    source: Source
    formula: TracedFormula = eqx.field(static=True)
    spec: ModelSpec
    solver: Solver
    targets: Targets
    sandwich: bool = eqx.field(static=True)
    nested: NestedBootstrap | None = eqx.field(static=True)
    design: TracedDesign | None = eqx.field(default=None, static=True)
    # The model's own way to turn the nested bootstrap into a perturbation, if that was asked for.
    perturb: Callable[[BootstrapJob], BootstrapJob] | None = eqx.field(default=None, static=True)
    starts: int = eqx.field(default=1, static=True)

    def _objective(self, data: _DataSet) -> Objective:
        return self.solver.objective(self.spec, data.sample, data.weighting)

    def begin(self, index: Int[Array, ""]) -> Lane:
        """Generate data set `index`, and set the solver at its start, or at the best of several."""
        columns = self.source(index)
        formula = self.formula
        if self.design is None:
            sample, weights, valid, _ = prepare(self.spec, *formula(columns))
            problem = Problem.of(self.spec, self.solver, sample, weights)
            phases = None
        else:
            key = self.source.sampling_key(index)
            problem, valid, phases = self.design(self.spec, self.solver, columns, key)
        problem = with_knots(problem)
        objective = problem.objective()
        if self.starts == 1:
            start = objective.start()
            state = self.solver.begin(objective, start)
        else:
            start, state = highest_run(problem, self.starts)
        censored = censored_share(formula.response, columns, formula.grouping.id)
        first = start[: objective.dense]
        predictions = self.targets.predictions
        subjects = None
        if predictions is not None:
            subjects = EncodedRow(*formula.encode(predictions.columns, columns))
        data = _DataSet(
            index, objective.sample, objective.weighting, first, valid, censored, phases, subjects
        )
        return Lane(data, state)

    def maximise(self, lane: Lane, pause_after: int | None) -> Lane:
        """Run the solver to its end, or for `pause_after` steps."""
        state = self.solver.maximise(self._objective(lane.context), lane.state, pause_after)
        return lane._replace(state=state)

    def _summarise(self, lane: Lane) -> tuple[_DataSet, Objective, Linearisation, Solution]:
        """Judge a finished fit, and find its variances."""
        data = lane.context
        objective = self._objective(data)
        linear = objective.linearise(lane.state.point)
        if data.phases is None:
            fit = summarise_solution(objective, data.start, lane.state, linear, self.sandwich)
        else:
            fit, phases = summarise_two_phase(
                data.phases, objective, data.start, lane.state, linear
            )
            objective = replace(objective, sampling=phases.sampling)
            data = data._replace(phases=phases)
        return data, objective, linear, fit

    def solve(self, index: Int[Array, ""]) -> SolvedDataSet:
        """Generate and fit data set `index` in one go."""
        data, objective, _, fit = self._summarise(self.maximise(self.begin(index), None))
        weights = data.weighting.weights if data.phases is None else data.phases.sampling.weights
        weights = 1.0 * (weights > 0) if self.sandwich else weights
        if data.phases is None and data.sample.subject is not None:
            weights = resampling.unit_weights(data.sample.subject, weights)
        return SolvedDataSet(
            estimates=fit.convergence.estimates,
            covariance=fit.covariance,
            loglik=fit.inference.loglik,
            parameters=jnp.asarray(self.spec.parameter_count(objective.sample)),
            subjects=jnp.sum(weights),
            status=jnp.where(data.valid, fit.convergence.status, jnp.int32(Status.INVALID_DATA)),
        )

    def report(self, lane: Lane) -> dict[str, Array]:
        """Return the targets' estimates and standard errors, and those of any nested bootstrap."""
        data, objective, linear, fit = self._summarise(lane)
        targets = self.targets.coded_as(data.subjects)
        convergence = fit.convergence
        errors = targets.errors(objective, fit, linear, self.sandwich)
        estimates = targets.estimates(objective, fit.inference.vector, convergence)
        report = {
            "estimate": estimates,
            "std_error": jnp.where(jnp.isfinite(estimates), errors, jnp.inf),
            "status": jnp.where(data.valid, convergence.status, jnp.int32(Status.INVALID_DATA)),
            "censored": data.censored,
        }
        return report if self.nested is None else report | self._bootstrap(data, fit, self.nested)

    def report_shapes(self) -> ReportShapes:
        """Return the shapes of what `report` gives, without the cost of tracing it."""
        by_target = ["estimate", "std_error"]
        if self.nested is not None:
            by_target += ["boot_std_error", "boot_low", "boot_high", "boot_failed"]
        shapes: ReportShapes = dict.fromkeys(by_target, (self.targets.size,))
        return shapes | {"status": (), "censored": ()}

    def bytes_per_replicate(self) -> int:
        """Estimate the working memory of one replicate."""
        strata = len(self.formula.strata.levels)
        paths = self.formula.grouping.id is not None
        step = self.spec.step_bytes(self.source.rows, len(self.targets.labels), strata, paths)
        return 2 * step  # each replicate also holds its own data, and works out its variances

    def _bootstrap(
        self, data: _DataSet, fit: Solution, nested: NestedBootstrap
    ) -> dict[str, Array]:
        """Run the nested bootstrap of one data set, and summarise its draws."""
        weights = data.weighting.weights if data.phases is None else data.phases.sampling.weights
        unit = data.sample.unit if data.phases is None else data.phases.sampling.unit
        inner = BootstrapJob(
            spec=self.spec,
            solver=self.solver,
            sample=data.sample,
            # Without weight a replicate ends at once, so a failed fit costs nothing more.
            weights=jnp.where(fit.convergence.status == Status.CONVERGED, weights, 0.0),
            point=fit.point,
            events=fit.events,
            resampler=self._resampler(nested.method, unit, weights),
            key=jax.random.key_data(self.source.resampling_key(data.replicate)),
            warm=True,
            phases=data.phases,
        )
        inner = inner if self.perturb is None else self.perturb(inner)

        def refit(index: Array) -> Array:
            lane = inner.maximise(inner.begin(index), None)
            objective = inner.objective(lane)
            convergence, point, _ = inner.final_estimates(lane)
            targets = self.targets.coded_as(data.subjects)
            return targets.estimates(objective, objective.vector(point), convergence)

        draws = jax.lax.map(refit, jnp.arange(nested.replicates, dtype=jnp.int32))
        return summarise_draws(draws, nested.level)

    def _resampler(self, method: str, unit: Array | None, weights: Array) -> Resampler:
        frequencies = self.formula.weights is not None and not self.sandwich
        if unit is None:
            return choose_resampler(method, weights, frequencies, len(weights))
        own = resampling.unit_weights(unit, weights)
        return resampling.ByUnit(choose_resampler(method, own, frequencies, jnp.sum(own > 0)), unit)


def summarise_draws(draws: Float[Array, "replicates q"], level: float) -> dict[str, Array]:
    """Find the standard errors and percentile limits of `Bootstrap.tidy`, in compiled code."""
    finite = jnp.isfinite(draws)
    ranked = jnp.sort(draws, axis=0)  # with NaN last
    last = jnp.sum(~jnp.isnan(draws), axis=0) - 1
    position = jnp.array([[1 - level], [1 + level]]) / 2 * jnp.maximum(last, 0)
    below = jnp.take_along_axis(ranked, jnp.floor(position).astype(int), axis=0)
    above = jnp.take_along_axis(ranked, jnp.ceil(position).astype(int), axis=0)
    between = below + (above - below) * (position % 1)
    low, high = jnp.where(jnp.isinf(below), below, jnp.where(jnp.isinf(above), above, between))
    error = jnp.std(jnp.where(finite, draws, 0.0), axis=0, ddof=1, where=finite)
    return {
        "boot_std_error": jnp.where(finite.sum(axis=0) >= 2, error, jnp.inf),
        "boot_low": low,
        "boot_high": high,
        "boot_failed": jnp.sum(~finite, axis=0, dtype=jnp.int32),
    }
