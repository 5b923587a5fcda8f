"""Intervals from replicates, which may be infinite but not NaN, and from posterior draws."""

import math

import numpy as np
from scipy.special import ndtr, ndtri

from jaxcure.options import confidence_level


def quantiles(replicates: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """NumPy's default quantiles, but infinite where one touches an infinite replicate."""
    below = np.quantile(replicates, probabilities, method="lower")
    above = np.quantile(replicates, probabilities, method="higher")
    with np.errstate(invalid="ignore"):
        between = below + (above - below) * (probabilities * (len(replicates) - 1) % 1)
    return np.where(np.isinf(below), below, np.where(np.isinf(above), above, between))


def acceleration(influence: np.ndarray, weights: np.ndarray, frequencies: bool) -> np.ndarray:
    """A sixth of each coefficient's skewness, by the infinitesimal jackknife (Efron 1987)."""
    counts = weights if frequencies else np.ones_like(weights)
    effects = influence * (weights / counts)[:, None]
    effects /= np.abs(effects).max(axis=0)  # so that cubes survive any units
    return (counts @ effects**3) / (6 * (counts @ effects**2) ** 1.5)


def bca_probabilities(
    replicates: np.ndarray, estimate: float, acceleration: float, z: float, exponential: bool
) -> np.ndarray:
    """The levels at which BCa reads the replicates; NaN where its correction breaks down."""
    bias = ndtri((np.mean(replicates < estimate) + np.mean(replicates <= estimate)) / 2)
    if not np.isfinite(bias):
        return np.full(2, np.nan)
    shifted = bias + np.array([-z, z])
    if exponential:
        # Exponential weights are twice as skew as multinomial ones. Their replicates already
        # have the asymmetry that acceleration would add, and overstate the bias by as much.
        return ndtr(bias + shifted - acceleration)
    stretch = 1 - acceleration * shifted
    return np.where(stretch > 0, ndtr(bias + shifted / stretch), np.nan)


def equal_tailed(draws: np.ndarray, level: float) -> np.ndarray:
    """Both limits for each row of draws."""
    return np.quantile(draws, (1 + confidence_level(level) * np.array([-1, 1])) / 2, axis=1)


def shortest(draws: np.ndarray, level: float) -> np.ndarray:
    """The highest-density interval of a law with one mode (Chen and Shao 1999), for each row."""
    ranked, (rows, count) = np.sort(draws, axis=1), draws.shape
    span = math.floor(confidence_level(level) * count)
    first = np.argmin(ranked[:, span:] - ranked[:, : count - span], axis=1)
    return ranked[np.arange(rows), [first, first + span]]


CREDIBLE = {"equal-tailed": equal_tailed, "hpd": shortest}
