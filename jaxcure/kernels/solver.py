"""Maximise a step-baseline likelihood, and say what became of each coefficient."""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, Int

from jaxcure.kernels import loop
from jaxcure.kernels.likelihood import Likelihood
from jaxcure.kernels.loop import RUNNING, State, Status
from jaxcure.kernels.newton import em_step, newton_step
from jaxcure.kernels.sample import Sample

METHODS = {"newton": newton_step, "em": em_step}
DEFAULT_MAX_STEPS = {"newton": 200, "em": 10_000}

# A term belongs to a flat direction when this much of it lies there; rounding leaks far less.
_FLAT_SHARE = 1e-4
# Along a flat direction, a term that moved its predictor this far was on its way to infinity.
_RUNAWAY = 1.0


class Solver(eqx.Module):
    """A method, its step limit, and whether the sweep runs as a parallel scan."""

    method: str = eqx.field(static=True)
    max_steps: int
    parallel: bool = eqx.field(static=True)

    @classmethod
    def named(cls, method: str, max_steps: int | None, platform: str) -> "Solver":
        """The solver for a user's options, suited to a kind of device."""
        steps = DEFAULT_MAX_STEPS[method] if max_steps is None else max_steps
        return cls(method, steps, parallel=platform != "cpu")

    def begin(self, likelihood: Likelihood, start: Array) -> State:
        status = jnp.where(likelihood.total_events > 0, RUNNING, Status.NO_EVENTS)
        return loop.begin(start, likelihood.coefficients, status)

    def climb(self, likelihood: Likelihood, state: State, pause_after: int | None = None) -> State:
        propose = partial(METHODS[self.method], likelihood, parallel=self.parallel)
        return loop.climb(propose, state, self.max_steps, pause_after)


class Verdict(NamedTuple):
    """The coefficients on the user's scale, and how far they can be trusted."""

    status: Int[Array, ""]
    reached: Float[Array, " p"]  # where the solver stopped
    estimates: Float[Array, " p"]  # the same, but infinite or NaN where not determined
    drift: Float[Array, " p"]  # how far the next step would move each term's predictor


def term_matrix(sample: Sample) -> Float[Array, "p p"]:
    """The map from whitened coefficients to the user's."""
    return block_diag(*(basis.matrix for basis in sample.bases))


def judge(likelihood: Likelihood, start: Array, state: State) -> Verdict:
    size, terms = likelihood.coefficients, term_matrix(likelihood.sample)
    reached = terms @ state.point[:size]
    scale = jnp.abs(jnp.diagonal(terms))
    spread = likelihood.sample.reach / jnp.where(scale > 0, scale, 1.0)

    flat_terms = terms @ state.proposal.flat
    loose = jnp.linalg.norm(flat_terms, axis=1) >= _FLAT_SHARE * jnp.linalg.norm(terms, axis=1)
    travel = spread * (flat_terms @ (state.point[:size] - start[:size]))
    runaway = loose & (jnp.abs(travel) > _RUNAWAY)
    limits = jnp.where(runaway, jnp.sign(travel) * jnp.inf, jnp.where(loose, jnp.nan, reached))

    ending = jnp.where(jnp.any(loose), Status.UNIDENTIFIED, Status.CONVERGED)
    ending = jnp.where(jnp.any(runaway), Status.BOUNDARY, ending)
    settled = state.status == Status.CONVERGED
    return Verdict(
        status=jnp.int32(jnp.where(settled, ending, state.status)),
        reached=reached,
        estimates=jnp.where(settled, limits, jnp.nan),
        drift=spread * jnp.abs(terms @ state.proposal.step[:size]),
    )
