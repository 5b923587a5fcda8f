"""The referee of a step baseline for intervals: the Kuhn-Tucker conditions, in NumPy."""

from typing import Any

import numpy as np
import pandas as pd

import jaxcure as jc
from bench.stress.differences import NotASolutionError
from bench.stress.referees import Predictors, require_maximum
from tests.support.intervals import HUGE, STEP, StepLikelihood

# For each event, in the logarithm of the baseline.
_STEEPEST = 1e-6


def kuhn_tucker(fit: jc.Fit, rows: pd.DataFrame, **model: Any) -> None:
    """Require a maximum in the coefficients and the jumps, and no gain from any other jump."""
    likelihood = StepLikelihood(rows, **model)
    predictors = Predictors(fit, rows, np.ones(len(rows)))
    steps = fit._contents.curves._steps
    place = np.searchsorted(likelihood.times, steps.times * (1 - 1e-9))
    baseline = steps.baseline[1:]
    free = np.isfinite(baseline)
    if likelihood.link is not None:
        free[-1] = False
    fixed = np.where(free, 0.0, np.minimum(baseline, HUGE))
    ending = np.searchsorted(place, np.arange(len(likelihood.times)), side="right")

    def levels(logs: np.ndarray) -> np.ndarray:
        values = np.exp(logs) @ np.eye(len(free))[free] + fixed
        return np.concatenate([0 * values[..., :1], values], axis=-1)[..., ending]

    def loglik(theta: np.ndarray, factors: Any = 1.0) -> np.ndarray:
        linear, logs = predictors(theta)
        return likelihood(linear, np.diff(levels(logs) * factors, prepend=0.0))

    at = np.r_[predictors.at, np.log(baseline[free])]
    with np.errstate(divide="ignore"):
        if not np.isfinite(loglik(at)):
            raise NotASolutionError("an interval without a jump")
    slopes = loglik(at, 1 + STEP * np.tri(len(ending)).T).imag / STEP.imag
    if slopes.max() > _STEEPEST * likelihood.event.sum():
        raise NotASolutionError(f"a slope of {slopes.max():.1e} in a jump")
    require_maximum(fit, loglik, at, reported=len(predictors.at))
