"""The whole estimator as a pure function of arrays and one weight per row."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxcure.kernels.likelihood import Likelihood, weigh
from jaxcure.kernels.loop import State, Status
from jaxcure.kernels.sample import Arrays, Sample, arrange
from jaxcure.kernels.solver import Solver, Verdict, judge, term_matrix
from jaxcure.kernels.structures import CureStructure, PromotionTime, Structure
from jaxcure.kernels.variance import Inference, infer


class Estimate(NamedTuple):
    """What `model.estimate` returns. Coefficients are in the order of the designs' columns.

    A coefficient is infinite if it runs to a boundary, and NaN if it is not identified or the
    fit failed. Its variance is then infinite and its covariances are NaN.
    """

    coefficients: Float[Array, " p"]
    covariance: Float[Array, "p p"]
    loglik: Float[Array, ""]
    status: Int[Array, ""]  # a `Status`
    steps: Int[Array, ""]


class Solution(NamedTuple):
    """A finished fit, with what predictions and resampling go on from."""

    point: Float[Array, " size"]
    events: Float[Array, " slots"]
    steps: Int[Array, ""]
    verdict: Verdict
    cure_unseen: Bool[Array, ""]
    inference: Inference
    covariance: Float[Array, "p p"]  # on the user's scale


@partial(jax.jit, static_argnames=("slots", "sandwich"))
def solve(
    structure: Structure,
    solver: Solver,
    sample: Sample,
    weights: Float[Array, " n"],
    nudge: Float[Array, " p"],
    *,
    slots: int,
    sandwich: bool,
) -> Solution:
    """Climb from the usual start, with its whitened coefficients moved by `nudge`."""
    likelihood = Likelihood(structure, sample, weigh(sample, weights, slots))
    start = likelihood.start().at[: len(nudge)].add(nudge)
    state = solver.climb(likelihood, solver.begin(likelihood, start))
    return conclude(likelihood, start, state, sandwich, solver.parallel)


def conclude(
    likelihood: Likelihood, start: Array, state: State, sandwich: bool, parallel: bool
) -> Solution:
    """Judge a finished climb, and find its variances."""
    verdict = judge(likelihood, start, state)
    unseen = _cure_unseen(likelihood)
    at_zero = unseen & (verdict.status <= Status.UNIDENTIFIED)
    verdict = verdict._replace(
        status=jnp.where(at_zero, jnp.int32(Status.BOUNDARY), verdict.status)
    )
    inference = infer(likelihood, state.point, sandwich, parallel)

    terms, known = term_matrix(likelihood.sample), jnp.isfinite(verdict.estimates)
    unknown = jnp.where(jnp.eye(len(known), dtype=bool), jnp.inf, jnp.nan)
    covariance = jnp.where(known & known[:, None], terms @ inference.covariance @ terms.T, unknown)
    events = likelihood.weighting.events
    return Solution(state.point, events, state.steps, verdict, unseen, inference, covariance)


@partial(jax.jit, static_argnames="sandwich")
def estimate(
    structure: Structure,
    solver: Solver,
    arrays: Arrays,
    weights: Float[Array, " n"],
    *,
    sandwich: bool,
) -> Estimate:
    """Check, sort, whiten and fit. No shape depends on the values, such as the number of events."""
    sample, weights, valid = prepare(structure, arrays, weights)
    slots, nudge = len(weights) + 1, jnp.zeros_like(sample.reach)
    solution = solve(structure, solver, sample, weights, nudge, slots=slots, sandwich=sandwich)
    status = jnp.where(valid, solution.verdict.status, jnp.int32(Status.INVALID_DATA))
    return Estimate(
        coefficients=solution.verdict.estimates,
        covariance=solution.covariance,
        loglik=jnp.where(status <= Status.UNIDENTIFIED, solution.inference.loglik, jnp.nan),
        status=status,
        steps=solution.steps,
    )


def prepare(
    structure: Structure, arrays: Arrays, weights: Float[Array, " n"]
) -> tuple[Sample, Float[Array, " n"], Bool[Array, ""]]:
    """The sample, its weights, and whether the data are valid. If not, every weight is zero."""
    usable = _usable_rows(structure, arrays)
    valid = jnp.all((weights == 0) | (usable & (weights > 0) & (weights < jnp.inf)))
    # Rows of weight zero may hold anything, so that they can pad ragged data.
    arrays = jax.tree.map(lambda x: jnp.where(usable, x.T, jnp.zeros_like(x.T)).T, arrays)
    arrays = Arrays(arrays.time, arrays.event == 1, arrays.design, arrays.offset)
    sample, order = arrange(arrays, weights, structure.parts)
    return sample, jnp.where(valid, weights[order], 0.0), valid


def _usable_rows(structure: Structure, arrays: Arrays) -> Array:
    may_be_endless = isinstance(structure, CureStructure) & (arrays.event == 0)
    usable = (arrays.time >= 0) & ((arrays.time < jnp.inf) | may_be_endless)
    usable &= (arrays.event == 0) | (arrays.event == 1)
    for design in arrays.design.values():
        usable &= jnp.all(jnp.isfinite(design), axis=1)
    for offset in arrays.offset.values():
        usable &= jnp.isfinite(offset)
    return usable


def _cure_unseen(likelihood: Likelihood) -> Array:
    """Whether the data put the cure fraction at zero, though a step baseline may not say so.

    That is so without censoring. A promotion-time cure fraction is the height at which the
    survival curve ends, so it also needs somebody to outlast the last event.
    """
    sample, (weights, _, last_event) = likelihood.sample, likelihood.weighting
    witness = ~sample.event & (weights > 0)
    if isinstance(likelihood.structure, PromotionTime):
        witness &= sample.time >= last_event
    return isinstance(likelihood.structure, CureStructure) & ~jnp.any(witness)
