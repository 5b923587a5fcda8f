"""Sparse fits along a path of strengths, as jobs for the runner. Each replicate is a whole path."""

import abc
from dataclasses import replace
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree, UInt32

from jaxcure.engine.job import Lane, WholeRunJob
from jaxcure.kernels import resampling
from jaxcure.kernels.loop import RUNNING, Status
from jaxcure.kernels.objective import Likelihood
from jaxcure.kernels.problem import Problem
from jaxcure.kernels.sample import Predictors
from jaxcure.kernels.solver import assess_convergence
from jaxcure.kernels.sparse.objective import SparseLikelihood
from jaxcure.kernels.sparse.profile import Profile, weighted_loglik


class PathJob(WholeRunJob):
    """A path on some of the rows. Each fit starts from the last, and the first failure ends it."""

    problem: Problem
    levels: Float[Any, " strengths"]  # multiples of the problem's strengths, falling
    count: Int[Any, ""]  # how many of them to fit

    @abc.abstractmethod
    def kept(self, index: Array) -> Bool[Array, " n"]:
        """Mark the rows of replicate `index`."""

    @abc.abstractmethod
    def measure(
        self, index: Array, objective: SparseLikelihood, point: Array, estimates: Array
    ) -> dict[str, Array]:
        """Give what is kept of the fit at one strength."""

    def report(self, lane: Lane) -> dict[str, Array]:
        """Follow the path. Strengths that were not reached have the status `RUNNING`."""
        index = lane.context
        solver = self.problem.solver
        weights = self.problem.weights * self.kept(index)
        unit = cast(SparseLikelihood, replace(self.problem, weights=weights).objective())
        first = unit.start()

        @jax.jit  # traced once, for its shapes and for the loop
        def fit(k: Array, start: Array) -> tuple[Array, dict[str, Array]]:
            strengths = unit.sparse.strengths * jnp.asarray(self.levels)[k]
            objective = eqx.tree_at(lambda x: x.spec.penalty.strengths, unit, strengths)
            state = solver.maximise(objective, solver.begin(objective, start))
            found = assess_convergence(objective, first, state)
            report = self.measure(index, objective, state.point, found.reached)
            return state.point, report | {"status": found.status, "steps": state.steps}

        def go_on(carry: tuple[Array, Array, PyTree]) -> tuple[Array, Array, PyTree]:
            k, start, reports = carry
            point, report = fit(k, start)
            return k + 1, point, jax.tree.map(lambda x, y: x.at[k].set(y), reports, report)

        def unfinished(carry: tuple[Array, Array, PyTree]) -> Array:
            k, _, reports = carry
            return (k < self.count) & (reports["status"][k - 1] <= Status.UNIDENTIFIED)

        shapes = fit.eval_shape(jnp.int32(0), first)[1]
        blank = jax.tree.map(lambda x: jnp.zeros((len(self.levels), *x.shape), x.dtype), shapes)
        blank["status"] += RUNNING
        return lax.while_loop(unfinished, go_on, (jnp.int32(0), first, blank))[2]

    def bytes_per_replicate(self) -> int:
        """Estimate the working memory of one replicate."""
        columns = sum(map(len, self.problem.sample.candidates or ()))
        return self.problem.step_bytes() + 16 * len(self.levels) * columns


class FoldPaths(PathJob):
    """The path on all the rows as replicate 0, and then without each fold."""

    fold: Int[Any, " n"]  # from 1

    def kept(self, index: Array) -> Array:
        return self.fold != index

    def measure(
        self, index: Array, objective: SparseLikelihood, point: Array, estimates: Array
    ) -> dict[str, Array]:
        """Give the estimates, the log-likelihood of the rows kept and left out, and `entry`.

        That is the largest multiple of this strength at which a score equals its threshold.
        """
        own, coefficients = objective.split(point)
        likelihood = objective.held(coefficients)
        vector = likelihood.vector(own)
        loglik = weighted_loglik(likelihood, vector)
        shrinkage = objective.sparse.shrinkage()
        pull = shrinkage.pull(objective.column_scores(Profile.score_at(likelihood, vector)))
        if self.problem.spec.step_baselines:
            everyone = self._profile_loglik(likelihood.sample.predictors(vector))
            left_out = everyone - (loglik - _jump_constant(likelihood))
        else:
            whole = replace(likelihood, weighting=self._whole().plain.weighting)
            weights = self.problem.weights * ~self.kept(index)
            left_out = weights @ jnp.where(weights > 0, whole.row_loglik(vector), 0.0)
        return {
            "estimates": estimates,
            "loglik": loglik,
            "left_out": left_out,
            "entry": jnp.max(pull, where=shrinkage.thresholds > 0, initial=0.0),
        }

    def _whole(self) -> SparseLikelihood:
        return cast(SparseLikelihood, self.problem.objective())

    def _profile_loglik(self, predictors: Predictors) -> Float[Array, ""]:
        """Maximise over a step baseline on all the rows, with the predictors held.

        Less the same on the rows that were fitted, this is the left-out log-likelihood of Verweij
        and van Houwelingen (1993).
        """
        problem = self.problem
        sample = problem.sample
        bare = sample._replace(
            columns=tuple(x[:0] for x in sample.columns),
            bases=tuple(
                x._replace(matrix=x.matrix[:0, :0], shift=x.shift[:0]) for x in sample.bases
            ),
            reach=sample.reach[:0],
            offsets=predictors,
            candidates=None,
        )
        objective = cast(Likelihood, replace(problem, sample=bare).objective())
        state = problem.solver.maximise(
            objective, problem.solver.begin(objective, objective.start())
        )
        loglik = objective.penalised_loglik(state.point) - _jump_constant(objective)
        return jnp.where(state.status == Status.CONVERGED, loglik, jnp.nan)


def _jump_constant(likelihood: Likelihood) -> Float[Array, ""]:
    """Give the amount by which Cox's full log-likelihood exceeds his partial one."""
    events = likelihood.weighting.events
    return jnp.sum(jax.scipy.special.xlogy(events, events) - events)


class HalfSamplePaths(PathJob):
    """Paths on random halves of the subjects, for stability selection."""

    unit: Int[Any, " n"]  # numbered from 0, with padding after the last
    units: int = eqx.field(static=True)
    key: UInt32[Any, "2"]

    def kept(self, index: Array) -> Array:
        order = jax.random.permutation(resampling.subkey(self.key, index), self.units)
        return order.at[self.unit].get(mode="clip") < self.units // 2

    def measure(
        self, index: Array, objective: SparseLikelihood, point: Array, estimates: Array
    ) -> dict[str, Array]:
        """Give a bit for each column, which is set if its group was selected."""
        coefficients = objective.split(point)[1]
        return {"selected": jnp.packbits(objective.sparse.shrinkage().norms(coefficients) > 0)}
