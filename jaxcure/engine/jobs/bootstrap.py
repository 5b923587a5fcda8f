"""The bootstrap as a job for the runner: the estimator at random weights."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, UInt32

from jaxcure.engine.job import Lane, ReportShapes
from jaxcure.kernels import resampling
from jaxcure.kernels.compiling import compiled
from jaxcure.kernels.designs.update import Phases, difference, update_replicate
from jaxcure.kernels.estimator import Solution
from jaxcure.kernels.loop import Status
from jaxcure.kernels.objective import Objective
from jaxcure.kernels.problem import Problem, step_bytes
from jaxcure.kernels.resampling import Resampler
from jaxcure.kernels.sample import Sample, any_cause, padded_size
from jaxcure.kernels.solver import ConvergenceReport, Solver, assess_convergence
from jaxcure.kernels.spec import ModelSpec
from jaxcure.kernels.variance import unit_effects

PERTURBATION = "perturbation"
METHODS = ("multinomial", "exponential", PERTURBATION)

# Past this many subjects per row, a binomial for each row is cheaper than a draw for each subject.
_SUBJECTS_PER_ROW = 32


class BootstrapJob(eqx.Module):
    """The bootstrap replicates of one fit. Each begins at that fit's maximum, if it has one."""

    spec: ModelSpec
    solver: Solver
    sample: Sample
    weights: Float[Any, " n"]
    point: Float[Array, " size"]
    events: Float[Array, " slots"]
    resampler: Resampler
    key: UInt32[ArrayLike, "2"]
    warm: bool = eqx.field(static=True)
    phases: Phases | None = None  # with these, `weights` are the whole cohort's

    @property
    def suits_lanes(self) -> bool:
        """Whether a CPU fits the replicates faster many at a time."""
        return self.sample.candidates is None and self.spec.suits_lanes(self.sample)

    def objective(self, lane: Lane) -> Objective:
        """Rebuild a replicate's objective."""
        return self.solver.objective(self.spec, self.sample, lane.context[0])

    def thinned(self, lane: Lane) -> Objective:
        """Rebuild a replicate's objective without the rows not drawn, if that is faster."""
        if self.solver.in_lanes:  # which share one copy of the data
            return self.objective(lane)
        return self.objective(lane).thinned(self.resampler.max_rows_drawn(len(self.weights)))

    def at_weights(self, weights: Array) -> Objective:
        """Build the objective at some weights, which under a design are the whole cohort's."""
        if self.phases is not None:
            weights = self.phases.at(weights).sampling.row_weights()
        objective = self.solver.at_weights(self.spec, self.sample, weights, len(self.events))
        if self.phases is not None or not self.resampler.copies_rows:
            return objective
        return objective.with_copies(weights / jnp.where(self.weights > 0, self.weights, 1.0))

    def draw(self, index: Int[Array, ""]) -> Float[Array, " n"]:
        """Draw the weights of replicate `index`."""
        return self.resampler(resampling.subkey(self.key, index), self.weights)

    def begin(self, index: Int[Array, ""]) -> Lane:
        """Draw a replicate's weights, and set the solver at its start."""
        objective = self.at_weights(self.draw(index))
        start = objective.restart(self.point, self.events) if self.warm else objective.start()
        context = (objective.weighting, start[: objective.dense], index)
        return Lane(context, self.solver.begin(objective, start))

    def maximise(self, lane: Lane, pause_after: int | None) -> Lane:
        """Run the solver to its end, or for `pause_after` steps."""
        return lane._replace(
            state=self.solver.maximise(self.thinned(lane), lane.state, pause_after)
        )

    def final_estimates(self, lane: Lane) -> tuple[ConvergenceReport, Array, dict[str, Array]]:
        """Return the convergence report and the point after any update, and the update's inputs."""
        objective = self.objective(lane)
        state = lane.state
        _, start, index = lane.context
        parts = {}
        if self.phases is not None and self.phases.update is not None:
            found = difference(self.phases.at(self.draw(index)))
            parts = {
                "weighted": assess_convergence(objective, start, state).estimates,
                "difference": found,
            }
            state = update_replicate(self.phases, objective, state, found)
        return assess_convergence(objective, start, state), state.point, parts

    def report(self, lane: Lane) -> dict[str, Array]:
        """Return a finished replicate's estimates and status."""
        convergence, _, parts = self.final_estimates(lane)
        return {"estimate": convergence.estimates, "status": convergence.status, **parts}

    def report_shapes(self, terms: int) -> ReportShapes:
        """Return the shapes of what `report` gives, without the cost of tracing it."""
        shapes: ReportShapes = {"estimate": (terms,), "status": ()}
        if self.phases is not None and self.phases.update is not None:
            shapes |= {"weighted": (terms,), "difference": np.shape(self.phases.update.difference)}
        return shapes

    def bytes_per_replicate(self) -> int:
        """Estimate the working memory of one replicate."""
        return step_bytes(self.spec, self.sample)

    @compiled
    def effects(self) -> Float[Array, "units p"]:
        """Return each unit's weight, times the derivative of the fitted parameters in it."""
        sampling = None if self.phases is None else self.phases.sampling
        objective = replace(self.at_weights(self.weights), sampling=sampling)
        whitened = unit_effects(objective, self.point, objective.linearise(self.point).leading)
        return whitened @ objective.terms(self.point).slopes.T


def replicates_of(
    problem: Problem,
    solution: Solution,
    phases: Phases | None,
    method: str,
    frequencies: bool,
    seed: int,
) -> tuple[BootstrapJob, np.ndarray]:
    """Return a fit's bootstrap job, and the order in which it holds the rows that it resamples."""
    sample = problem.sample
    weights = np.asarray(problem.weights)
    unit = problem.sample.unit
    if phases is None:
        order = canonical_order(problem.spec, sample, weights)
        sample = sample.take(order)
        weights = weights[order]
    else:
        weights = phases.sampling.weights
        unit = phases.sampling.unit
        order = np.arange(len(weights))
    # Frequencies are resampled as repeated rows or subjects would be.
    resampler = choose_resampler(method, by_unit(unit, weights), frequencies)
    return BootstrapJob(
        spec=problem.spec,
        solver=problem.solver,
        sample=sample,
        weights=weights,
        point=solution.point,
        events=solution.events,
        resampler=resampler if unit is None else resampling.ByUnit(resampler, unit),
        key=resampling.seed_key(seed),
        warm=bool(solution.convergence.status == Status.CONVERGED),
        phases=phases,
    ), order


def by_unit(unit: Any, weights: np.ndarray) -> np.ndarray:
    """Return the weight of each real row, subject or cluster, as `resampling.unit_weights` does."""
    if unit is None:
        return weights[weights > 0]
    own = np.zeros(unit.max() + 1)
    np.maximum.at(own, unit, weights)
    return own


def choose_resampler(
    method: str, weights: Any, frequencies: bool, traced_count: int | Array | None = None
) -> Resampler:
    """Choose how to draw new weights for the independent units, which have these `weights`.

    In compiled code, give the number of real units as `traced_count`. The choice then does not
    depend on the weights' values, which are not yet known.
    """
    if method == PERTURBATION:
        return resampling.Jitter(frequencies)
    by_row = not frequencies or (traced_count is None and bool(np.all(weights == 1)))
    if method == "exponential":
        return resampling.PerturbRows() if by_row else resampling.PerturbSubjects()
    if by_row:
        return resampling.DrawRows(len(weights) if traced_count is None else traced_count)
    if traced_count is not None:
        return resampling.DrawCounts(jnp.maximum(jnp.round(jnp.sum(weights)), 1.0))
    subjects = max(round(float(weights.sum())), 1)
    if subjects > _SUBJECTS_PER_ROW * len(weights):
        return resampling.DrawCounts(float(subjects))
    return resampling.DrawSubjects(subjects, padded_size(subjects))


def canonical_order(spec: ModelSpec, sample: Sample, weights: np.ndarray) -> np.ndarray:
    """Order the rows, with ties in time broken by content.

    A seed's replicates then do not depend on the order of the table's rows.
    """
    if sample.unit is not None:  # units are drawn, and they are in the order of their labels
        return np.arange(len(weights))
    standardised = [_standardised(x[:, weights > 0], x) for x in sample.candidates or ()]
    content = np.vstack(
        [*sample.columns, *sample.offsets, *spec.tie_breakers(sample), *standardised]
    )
    # Single precision hides the rounding by which equal rows may differ.
    signature = (np.cos(np.arange(1, len(content) + 1)) @ content).astype(np.float32)
    ties = (weights, signature, sample.background, sample.entry, sample.right, sample.cause)
    keys = (*ties, sample.competing, ~any_cause(sample), sample.time, sample.stratum, weights == 0)
    return np.lexsort([key for key in keys if key is not None])


def _standardised(real: Any, columns: Any) -> np.ndarray:
    """Condense some columns to one value for each row, whatever their origins and units."""
    spread = np.ptp(real, axis=1)
    mix = np.cos(np.arange(1, len(columns) + 1)) / np.where(spread > 0, spread, np.inf)
    return mix @ (columns - real.min(axis=1, keepdims=True))
