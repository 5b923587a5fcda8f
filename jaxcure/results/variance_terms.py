"""Intervals for a reported variance, whose estimate is skewed and may be exactly zero."""

import numpy as np
import pandas as pd

# Past this standard error, as a share of the estimate, a log scale would give absurd upper limits.
_MOST_RELATIVE_ERROR = 0.5


def is_variance(labels: pd.DataFrame) -> np.ndarray:
    """Mark the reported parameters that are the variance of a random effect."""
    if "part" not in labels or "term" not in labels:
        return np.zeros(len(labels), bool)
    return ((labels["part"] == "frailty") & (labels["term"] == "variance")).to_numpy()


def variance_limits(
    estimates: np.ndarray, errors: np.ndarray, z: float | np.ndarray
) -> list[np.ndarray]:
    """Give the limits of Wald intervals for `log(variance + c)`, and stop them at zero.

    The shift `c` is zero, unless it is needed to keep the standard error on that scale to a half.
    An estimate of zero has no standard error, and so no upper limit.
    """
    unbounded = (estimates == 0) | np.isinf(errors)
    with np.errstate(all="ignore"):
        shifted = np.maximum(estimates, errors / _MOST_RELATIVE_ERROR)
        low, high = (estimates + shifted * np.expm1(x * errors / shifted) for x in (-z, z))
    return [np.where(unbounded, 0.0, np.maximum(low, 0.0)), np.where(unbounded, np.inf, high)]
