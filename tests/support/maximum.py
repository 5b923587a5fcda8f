"""Maximise any log-likelihood with SciPy, and find its variances by finite differences."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh
from scipy.optimize import minimize

from tests.support.smooth import slopes


class Maximum(NamedTuple):
    theta: np.ndarray
    value: float
    inverse: np.ndarray  # of the penalised information
    influence: np.ndarray  # of each subject, per unit of weight
    sandwich: np.ndarray

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, subjects, start, weights=None, penalty=lambda theta: 0.0):
        """`subjects(theta)` gives each one's log-likelihood."""
        weights = np.ones(len(subjects(start))) if weights is None else weights

        def total(theta):
            return weights @ np.nan_to_num(subjects(theta), nan=-50, neginf=-50) + penalty(theta)

        def score(theta):
            return slopes(total, theta)

        theta = minimize(lambda x: -total(x) / weights.sum(), start, options={"gtol": 1e-7}).x
        inverse = np.linalg.inv(-slopes(score, theta, 1e-3))
        for _ in range(3):
            theta = theta + inverse @ score(theta)
        assert np.abs(score(theta)).max() < 1e-7
        influence = slopes(subjects, theta) @ inverse
        effects = weights[:, None] * influence
        return cls(theta, total(theta), inverse, influence, effects.T @ effects)


def shortfall(found, weights, p):
    """What a design adds to the variance of all the parameters, if the first `p` are penalised."""
    model = found.inverse[:p, :p]
    cohort = (found.influence.T * weights) @ found.influence
    shares, axes = eigh(cohort[:p, :p], model)
    loadings = found.inverse[:, :p] @ axes
    return loadings * np.maximum(1 - shares, 0) @ loadings.T
