"""One replicate of the test of cure: simulate data without cure, and fit both models to them."""

from dataclasses import replace
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, UInt32

from jaxcure.engine.job import Lane, WholeRunJob
from jaxcure.kernels.estimator import with_knots
from jaxcure.kernels.loop import SolverState, Status
from jaxcure.kernels.numerics import invert
from jaxcure.kernels.objective import Likelihood
from jaxcure.kernels.problem import Problem
from jaxcure.kernels.resampling import subkey
from jaxcure.kernels.sample import Arrays
from jaxcure.kernels.spec import ModelSpec
from jaxcure.kernels.starts import highest_run
from jaxcure.kernels.validity import prepare
from jaxcure.models.hazard.compiled_curves import survival_of_rows


class FollowUpCurve(NamedTuple):
    """The Kaplan-Meier estimate of being still followed after each time, as `exp(-hazard)`."""

    times: Float[Any, " n"]
    hazard: Float[Any, " n"]

    def draw(self, at_least: Float[Array, " n"], uniform: Float[Array, " n"]) -> Float[Array, " n"]:
        """Draw censoring times, given that each is `at_least` some time."""
        times, hazard = map(jnp.asarray, self)
        before = jnp.append(0.0, hazard)[jnp.searchsorted(times, at_least)]
        step = jnp.searchsorted(hazard, before - jnp.log(uniform), side="right")
        return times[jnp.minimum(step, len(times) - 1)]


class NoCureJob(WholeRunJob):
    """The conditional parametric bootstrap (Davison and Hinkley 1997, section 7.3).

    Covariates, entry times and the censoring times that were seen stay as they are.
    """

    cure: ModelSpec
    null: Problem  # on the real data
    vector: Float[Any, " size"]  # its estimates
    arrays: Arrays  # for the cure model; these and the next are in the order of `null.sample`
    null_arrays: Arrays
    censoring: FollowUpCurve
    key: UInt32[Any, "2"]
    cure_starts: int = eqx.field(static=True)
    null_starts: int = eqx.field(static=True)

    sequential_limit = 64

    def outcomes(self, index: Int[Array, ""]) -> tuple[Array, Array]:
        """Simulate the times and the events of one replicate."""
        sample = self.null.sample
        onset, leaving = jax.random.uniform(subkey(self.key, index), (2, len(sample.time)))
        end = jnp.where(sample.event, self.censoring.draw(sample.time, leaving), sample.time)
        survival = survival_of_rows(cast(Likelihood, self.null.objective()), self.vector)
        start = jnp.zeros_like(end) if sample.entry is None else sample.entry
        level = onset if sample.entry is None else onset * survival(start)

        def time_at(place: Array) -> Array:
            return start + (end - start) * (place + 1) / 2

        event = survival(end) < level
        time = time_at(invert(lambda place: -survival(time_at(place)), -level, 1.0))
        return jnp.where(event, time, end), event

    def _maximum(self, spec: ModelSpec, arrays: Arrays, starts: int) -> SolverState:
        sample, weights, _, _ = prepare(spec, arrays, self.null.weights)
        problem = with_knots(Problem.of(spec, self.null.solver, sample, weights))
        return highest_run(problem, starts).state

    def report(self, lane: Lane) -> dict[str, Array]:
        """Give the likelihood ratio. A fit that ends at a boundary has reached its maximum."""
        time, event = self.outcomes(lane.context)
        outcomes: dict[str, Any] = {"time": time, "event": event}
        cure = self._maximum(self.cure, replace(self.arrays, **outcomes), self.cure_starts)
        null = self._maximum(
            self.null.spec, replace(self.null_arrays, **outcomes), self.null_starts
        )
        return {
            "statistic": 2 * (cure.proposal.value - null.proposal.value),
            "status": jnp.where(cure.status == Status.CONVERGED, null.status, cure.status),
        }

    def bytes_per_replicate(self) -> int:
        """Estimate the working memory of one replicate."""
        return 3 * self.null.step_bytes()
