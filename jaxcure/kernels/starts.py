"""Several starting points for one maximisation, and the choice among the maxima that they reach."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcure.kernels.estimator import Maximisation, maximise
from jaxcure.kernels.problem import Problem

# Per event. Starts that reach one boundary stop at slightly different log-likelihoods.
REAL_GAIN = 1e-7
# The typical distance of a further start from the first, on the scale of a predictor.
_DISTANCE = 3.0
# Every other start ends a spline steeply: a mixture often has a maximum with no uncured left.
_STEEP_END = 5.0


def start_offsets(problem: Problem, starts: int) -> np.ndarray:
    """Give each start's offset from the usual one. They are fixed, and do not depend on units."""
    size = len(problem.sample.reach)
    further = np.random.default_rng(0).normal(size=(starts - 1, size))
    moves = np.vstack([np.zeros(size), further * _DISTANCE / np.sqrt(max(size, 1))])
    return np.c_[moves, np.arange(len(moves)) % 2 * _STEEP_END]


def highest_run(problem: Problem, starts: int) -> Maximisation:
    """Maximise from each start in turn inside compiled code, and keep the highest run."""
    gain = REAL_GAIN * (problem.weights @ problem.sample.event)
    runs = jax.lax.map(lambda move: maximise(problem, move), start_offsets(problem, starts))
    logliks = runs.state.proposal.value

    def higher(start: Array, best: Array) -> Array:
        return jnp.where(logliks[start] > logliks[best] + gain, start, best)

    best = jax.lax.fori_loop(1, starts, higher, jnp.zeros((), int))
    return jax.tree.map(lambda x: x[best], runs)
