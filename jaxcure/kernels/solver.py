"""Maximise a likelihood, and say what became of each coefficient."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxcure.kernels import loop
from jaxcure.kernels.loop import SolverState, Status
from jaxcure.kernels.objective import Objective, Weighting, weigh
from jaxcure.kernels.sample import Sample
from jaxcure.kernels.sparse.objective import SparseLikelihood
from jaxcure.kernels.spec import ModelSpec

DEFAULT_MAX_STEPS = {"newton": 200, "em": 10_000}
SOLVER_METHODS = tuple(DEFAULT_MAX_STEPS)

# A term belongs to a flat direction when this much of it lies there; rounding leaks far less.
FLAT_SHARE = 1e-4
# Along a flat direction, a term that moved its predictor this far was on its way to infinity.
_RUNAWAY = 1.0
# If no term moves its predictor further than this from a maximum, and no log jump differs by more,
# the solver's last few steps would only find that maximum again.
_SAME_MAXIMUM = 0.1


class Solver(eqx.Module):
    """A method, its step limit, and how its work is laid out on the device."""

    method: str = eqx.field(static=True)
    max_steps: int
    parallel: bool = eqx.field(static=True)  # whether recurrences run as parallel scans
    in_lanes: bool = eqx.field(default=False, static=True)  # beside other replicates

    @classmethod
    def named(cls, method: str, max_steps: int | None, platform: str) -> "Solver":
        """Make the solver for a user's options, suited to a kind of device."""
        steps = DEFAULT_MAX_STEPS[method] if max_steps is None else max_steps
        return cls(method, steps, parallel=platform != "cpu")

    def at_weights(self, spec: ModelSpec, sample: Sample, weights: Array, slots: int) -> Objective:
        """Build a model's objective at some weights, with all that follows from them."""
        return self.objective(spec, sample, weigh(sample, weights, slots)).completed()

    def objective(self, spec: ModelSpec, sample: Sample, weighting: Weighting) -> Objective:
        """Build a model's objective, under any sparse penalty that the sample has columns for."""
        if sample.candidates is not None:
            return SparseLikelihood(spec, sample, weighting, self.parallel)
        return spec.objective(sample, weighting, self.parallel)

    def begin(self, objective: Objective, start: Array) -> SolverState:
        """Return the solver's state before its first step."""
        status = objective.opening_status()
        memory = objective.first_memory()
        return loop.begin(start, objective.dense, status, memory)

    @partial(jax.jit, static_argnames="pause_after")  # traced once for a fit and its replicates
    def maximise(
        self,
        objective: Objective,
        state: SolverState,
        pause_after: int | None = None,
        held: Float[Array, " p"] | None = None,
        known: Float[Array, " size"] | None = None,
    ) -> SolverState:
        """Run to the end, or for `pause_after` steps, without moving along any direction `held`.

        It also pauses once it heads for a point very near a `known` maximum.
        """

        def propose(point: Array, memory: PyTree) -> loop.Proposal:
            own = replace(objective, memory=memory, in_lanes=self.in_lanes)
            return own.propose(point, self.method, held)

        def far_from_known(point: Array) -> Array:
            assert known is not None
            gap = (point - known).at[: objective.dense].divide(objective.scale(known))
            gap = gap.at[: objective.coefficients].multiply(objective.sample.reach)
            return ~jnp.all(jnp.abs(gap) < _SAME_MAXIMUM)

        worth_trying = None if known is None else far_from_known
        return loop.maximise(propose, state, self.max_steps, pause_after, worth_trying)


class ConvergenceReport(NamedTuple):
    """The reported parameters on the user's scale, and how far they can be trusted."""

    status: Int[Array, ""]
    reached: Float[Array, " terms"]  # where the solver stopped
    estimates: Float[Array, " terms"]  # the same, but infinite or NaN where not determined
    drift: Float[Array, " terms"]  # how far the next step would move each term's predictor


def assess_convergence(objective: Objective, start: Array, state: SolverState) -> ConvergenceReport:
    """Find each term's estimate, and whether it is finite and identified.

    A term in a flat direction is infinite if it travelled far along it from `start`, and otherwise
    not identified.
    """
    size = objective.dense
    scale = objective.scale(state.point)
    reached, slopes, spread = objective.terms(state.point)

    flat_terms = (slopes * scale) @ state.proposal.flat
    loose = jnp.linalg.norm(flat_terms, axis=1) >= FLAT_SHARE * jnp.linalg.norm(slopes, axis=1)
    if objective.sample.candidates is not None:
        loose &= jnp.any(slopes != 0, axis=1)  # a penalised term has none
    travel = spread * (flat_terms @ ((state.point[:size] - start[:size]) / scale))
    on_a_ridge = objective.spec.on_a_ridge(objective.sample, objective.weighting)
    runaway = loose & (jnp.abs(travel) > _RUNAWAY) & ~on_a_ridge
    limits = jnp.where(runaway, jnp.sign(travel) * jnp.inf, jnp.where(loose, jnp.nan, reached))

    ending = jnp.where(jnp.any(loose), Status.UNIDENTIFIED, Status.CONVERGED)
    ending = jnp.where(jnp.any(runaway), Status.BOUNDARY, ending)
    settled = state.status == Status.CONVERGED
    return ConvergenceReport(
        status=jnp.int32(jnp.where(settled, ending, state.status)),
        reached=reached,
        estimates=jnp.where(settled, limits, jnp.nan),
        drift=spread * jnp.abs(slopes @ state.proposal.step[:size]),
    )
