"""The solver loop that every method shares.

A method proposes steps. The loop checks that the objective rises, backtracks if it does not, and
keeps the status.
"""

import enum
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxcure.kernels.fusion import computed_once
from jaxcure.kernels.numerics import largest

# Near the maximum a gain is smaller than the rounding error of the objective.
_ASCENT_SLACK = 1e-12
_BACKTRACK = 0.4
_SHORTEST_STEP = 1e-12


class Status(enum.IntEnum):
    """How a fit ended.

    Results give the name in lower case, and compiled code gives the number.

    Attributes:
        CONVERGED: The fit reached a finite, isolated maximum, or its Markov chains mixed.
        BOUNDARY: A coefficient runs to infinity.
        UNIDENTIFIED: The likelihood is flat in some direction.
        MAX_STEPS: The solver used all its steps without converging.
        STALLED: No step raises the likelihood.
        NO_EVENTS: The data have no events.
        INVALID_DATA: The data have values that the model cannot take.
        UNMIXED: The Markov chains disagree, or are too short.
        DIVERGENT: NUTS met a region that it could not follow.

    Example:
        >>> jc.Status(0).name.lower() == fit.status
        True
    """

    CONVERGED = 0
    BOUNDARY = 1
    UNIDENTIFIED = 2
    MAX_STEPS = 3
    STALLED = 4
    NO_EVENTS = 5
    INVALID_DATA = 6
    UNMIXED = 7
    DIVERGENT = 8


RUNNING = -1


class Proposal(NamedTuple):
    """The objective's value at a point, and the step that a method proposes from there."""

    value: Float[Array, ""]
    step: Float[Array, " size"]
    settled: Bool[Array, ""]  # the step is the last one needed
    flat: Float[Array, "p p"]  # projection on directions in which the objective is flat
    memory: PyTree = None  # what the method wants to know at its next step


class SolverState(NamedTuple):
    """Everything that the loop needs to continue a fit."""

    point: Float[Array, " size"]
    proposal: Proposal  # made at `point`, its step shortened after each refusal
    steps: Int[Array, ""]
    status: Int[Array, ""]


def begin(
    point: Float[Array, " size"], coefficients: int, status: Int[Array, ""], memory: PyTree = None
) -> SolverState:
    """Return the state before the first evaluation. Any `status` but `RUNNING` ends the fit."""
    flat = jnp.zeros((coefficients, coefficients))
    lowest = jnp.asarray(-jnp.inf, float)
    placeholder = Proposal(lowest, jnp.zeros_like(point), jnp.bool(False), flat, memory)
    return SolverState(point, placeholder, jnp.int32(0), jnp.int32(status))


def maximise(
    propose: Callable[[Array, PyTree], Proposal],
    state: SolverState,
    max_steps: int | Array,
    pause_after: int | Array | None = None,
    worth_trying: Callable[[Array], Bool[Array, ""]] | None = None,
) -> SolverState:
    """Iterate until the fit ends, or pause in a state that can be resumed.

    It pauses after `pause_after` steps, or before it evaluates a point that is not `worth_trying`.
    """
    pause_at = max_steps if pause_after is None else state.steps + pause_after
    # Without parameters the loop is one kernel, in which a barrier makes XLA print a warning.
    once: Callable[[Array], Array] = computed_once if state.point.size else jnp.asarray

    def iterate(state: SolverState) -> SolverState:
        old = state.proposal
        trial = state.point + old.step
        new = propose(trial, old.memory)
        accepted = once(
            jnp.isfinite(new.value)
            & jnp.all(jnp.isfinite(new.step))
            & (new.value >= old.value - _ASCENT_SLACK * jnp.abs(old.value))
        )

        def choose(taken: Array, kept: Array) -> Array:
            return once(jnp.where(accepted, taken, kept))

        refused = old._replace(step=_BACKTRACK * old.step)
        point, proposal = jax.tree.map(choose, (trial, new), (state.point, refused))
        steps = state.steps + 1
        status = jnp.where(steps >= max_steps, Status.MAX_STEPS, RUNNING)
        # A method with a memory can make progress without moving.
        stuck = (largest(proposal.step) < _SHORTEST_STEP) & (~accepted | (new.memory is None))
        status = jnp.where(stuck, Status.STALLED, status)
        status = jnp.where(proposal.settled, Status.CONVERGED, status)
        point = jnp.where(once(proposal.settled), point + proposal.step, point)
        return SolverState(point, proposal, steps, jnp.int32(status))

    def goes_on(state: SolverState) -> Array:
        running = (state.status == RUNNING) & (state.steps < pause_at)
        if worth_trying is None:
            return running
        return running & worth_trying(state.point + state.proposal.step)

    if state.point.size == 0 and state.proposal.memory is None:
        # One evaluation ends a fit with nothing to move. XLA fails on so small a loop, and says so.
        return jax.tree.map(partial(jnp.where, goes_on(state)), iterate(state), state)
    return lax.while_loop(goes_on, iterate, state)
