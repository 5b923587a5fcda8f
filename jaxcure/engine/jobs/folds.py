"""Cross-validation as a job for the runner: the estimator at weights that leave out a fold."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcure.engine.job import Lane
from jaxcure.engine.jobs.bootstrap import canonical_order
from jaxcure.kernels.estimator import Solution
from jaxcure.kernels.loop import Status
from jaxcure.kernels.objective import Likelihood
from jaxcure.kernels.problem import Problem
from jaxcure.kernels.solver import assess_convergence


class FoldJob(eqx.Module):
    """The folds of a cross-validation. Replicate `k` refits without fold `k`.

    Each begins at the whole fit's maximum.
    """

    problem: Problem
    fold: Int[Any, " n"]
    point: Float[Any, " size"]
    events: Float[Any, " slots"]

    sequential_limit = 4  # a report is as long as the baseline

    @classmethod
    def of(cls, problem: Problem, solution: Solution, folds: int, seed: int) -> "FoldJob":
        """Assign the folds of a finished fit."""
        return cls(problem, assign_folds(problem, folds, seed), solution.point, solution.events)

    def without(self, index: Any) -> Problem:
        """Return the problem with no weight on fold `index`."""
        return replace(self.problem, weights=self.problem.weights * (self.fold != index))

    def begin(self, index: Int[Array, ""]) -> Lane:
        """Set the solver at its start for fold `index`."""
        objective = self.without(index).objective()
        start = objective.restart(self.point, self.events)
        return Lane((index, start[: objective.dense]), self.problem.solver.begin(objective, start))

    def maximise(self, lane: Lane, pause_after: int | None) -> Lane:
        """Run the solver to its end, or for `pause_after` steps."""
        objective = self.without(lane.context[0]).objective()
        return lane._replace(state=self.problem.solver.maximise(objective, lane.state, pause_after))

    def report(self, lane: Lane) -> dict[str, Array]:
        """Return the fit, and the left-out rows' log-likelihood if it has no step baseline."""
        index, start = lane.context
        point = lane.state.point
        objective = self.without(index).objective()
        whole = self.problem.objective()
        status = assess_convergence(objective, start, lane.state).status
        vector = objective.vector(point)
        loglik = jnp.asarray(jnp.nan, float)
        if isinstance(whole, Likelihood) and not whole.spec.step_baselines:
            left_out = self.problem.weights * (self.fold == index)
            # What follows from the fold's weights, such as a standardisation, stays the fold's.
            weighting = whole.weighting._replace(derived=objective.weighting.derived)
            rows = replace(whole, weighting=weighting).row_loglik(vector)
            loglik = left_out @ jnp.where(left_out > 0, rows, 0.0)
        loglik = jnp.where(status <= Status.UNIDENTIFIED, loglik, jnp.nan)
        return {"status": status, "point": point, "vector": vector, "loglik": loglik}

    def bytes_per_replicate(self) -> int:
        """Estimate the working memory of one replicate."""
        return self.problem.step_bytes()


def units_of(problem: Problem) -> np.ndarray:
    """Number each row's cluster or subject, in a way that ignores the order of the table."""
    if problem.sample.unit is not None:
        return np.asarray(problem.sample.unit)
    return np.argsort(canonical_order(problem.spec, problem.sample, np.asarray(problem.weights)))


def assign_folds(problem: Problem, folds: int, seed: int) -> np.ndarray:
    """Give each row a fold, by shuffling the units and dealing them out in order of their events.

    The result does not depend on the order of the rows. Padding has the fold -1.
    """
    sample = problem.sample
    weights = np.asarray(problem.weights)
    unit = units_of(problem)
    real = weights > 0
    events = np.bincount(unit[real], (weights * sample.event)[real])
    if folds > len(events):
        raise ValueError(f"{folds:,} folds are more than the {len(events):,} rows or clusters.")
    order = np.lexsort((np.random.default_rng(seed).permutation(len(events)), events))
    return np.where(real, np.argsort(order).take(unit, mode="clip") % folds, -1)
