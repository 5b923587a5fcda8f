"""Climb from several starting points, in case the first leads to a lower maximum."""

import jax
import numpy as np

from jaxcure.kernels.estimator import Solution, solve
from jaxcure.kernels.sample import Sample, padded_size
from jaxcure.kernels.solver import Solver
from jaxcure.kernels.structures import Structure
from jaxcure.options import whole_number

_DEFAULT_STARTS = 10
# Rival maxima come from thin information, and in large data each start is dear.
_LARGEST_DESIGN = 250_000
# The typical distance of a further start from the first, on the scale of a predictor.
_DISTANCE = 3.0
# Per event. Climbs to one boundary stop at slightly different heights.
_REAL_GAIN = 1e-7


def best_of_starts(
    structure: Structure,
    solver: Solver,
    sample: Sample,
    weights: np.ndarray,
    sandwich: bool,
    starts: int | None,
) -> Solution:
    """The highest solution, in NumPy arrays. The starts are fixed, and blind to units."""
    size, slots = len(sample.reach), padded_size(int(sample.slot[-1]) + 1)
    if starts is None:
        at_risk = structure.multimodal and np.count_nonzero(weights) * size <= _LARGEST_DESIGN
        starts = _DEFAULT_STARTS if at_risk else 1
    nudges = np.random.default_rng(0).normal(size=(whole_number("starts", starts, 1) - 1, size))

    def climb(nudge: np.ndarray) -> Solution:
        with jax.enable_x64(True):
            return jax.device_get(
                solve(structure, solver, sample, weights, nudge, slots=slots, sandwich=sandwich)
            )

    best = climb(np.zeros(size))
    for rival in map(climb, nudges * _DISTANCE / np.sqrt(max(size, 1))):
        if rival.inference.loglik > best.inference.loglik + _REAL_GAIN * best.events.sum():
            best = rival
    return best
