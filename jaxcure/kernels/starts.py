"""Several starting points for one maximisation, and the choice among the maxima that they reach."""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcure.kernels.estimator import Maximisation, maximise
from jaxcure.kernels.problem import Problem

# Per event. Starts that reach one boundary stop at slightly different log-likelihoods.
_REAL_GAIN = 1e-7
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


def highest(logliks: Any, events: Any, xp: ModuleType = np) -> Any:
    """Choose the first start whose log-likelihood no later one beats by more than rounding.

    The starts are along the first axis. `xp` is NumPy, or JAX's inside compiled code.
    """
    best = xp.zeros(xp.shape(logliks[0]), int)
    top = logliks[0]
    for start in range(1, len(logliks)):
        higher = logliks[start] > top + _REAL_GAIN * events
        best = xp.where(higher, start, best)
        top = xp.where(higher, logliks[start], top)
    return best


def highest_run(problem: Problem, starts: int) -> Maximisation:
    """Maximise from each start in turn inside compiled code, and keep the highest run."""
    runs = jax.lax.map(lambda move: maximise(problem, move), start_offsets(problem, starts))
    best = highest(runs.state.proposal.value, problem.weights @ problem.sample.event, jnp)
    return jax.tree.map(lambda x: x[best], runs)
