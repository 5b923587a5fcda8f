"""Rubin's (1987) rules, which combine the estimates from multiply imputed data sets."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr, stdtrit

from jaxcure.options import confidence_level

Elementwise = Callable[[np.ndarray], np.ndarray]


class Scale(NamedTuple):
    """A scale on which an estimate is close to normal."""

    forward: Elementwise
    slope: Elementwise
    back: Elementwise


IDENTITY = Scale(lambda x: x, np.ones_like, lambda y: y)
LOG = Scale(np.log, np.reciprocal, np.exp)
# The complementary log-log of the probability of the event, from either side.
SURVIVAL = Scale(
    lambda s: np.log(-np.log(s)), lambda s: 1 / (s * np.log(s)), lambda y: np.exp(-np.exp(y))
)
INCIDENCE = Scale(
    lambda f: np.log(-np.log1p(-f)),
    lambda f: -1 / ((1 - f) * np.log1p(-f)),
    lambda y: -np.expm1(-np.exp(y)),
)


class PooledEstimates(NamedTuple):
    """Pooled estimates. The fields are columns of `Pooled.tidy`."""

    estimate: np.ndarray
    std_error: np.ndarray
    statistic: np.ndarray
    df: np.ndarray
    p_value: np.ndarray
    conf_low: np.ndarray
    conf_high: np.ndarray
    missing_information: np.ndarray


def combine(
    estimates: np.ndarray, errors: np.ndarray, complete_df: float, level: float
) -> PooledEstimates:
    """Pool the imputations, one in each row. The df are those of Barnard and Rubin (1999)."""
    count = len(estimates)
    estimate = estimates.mean(axis=0)
    with np.errstate(all="ignore"):
        between = (1 + 1 / count) * estimates.var(axis=0, ddof=1)
        total = np.mean(errors**2, axis=0) + between
        share = np.where(total > 0, between / total, 0.0)
        observed = (1 - share) * complete_df * (1 - 2 / (complete_df + 3))
        df = 1 / (share**2 / (count - 1) + np.where(share < 1, 1 / observed, 0.0))
        error = np.sqrt(total)
        statistic = estimate / error
    margin = -stdtrit(df, (1 - confidence_level(level)) / 2) * error
    p_value = 2 * stdtr(df, -np.abs(statistic))
    missing = share + (1 - share) * 2 / (df + 3)
    ends = (estimate - margin, estimate + margin)
    return PooledEstimates(estimate, error, statistic, df, p_value, *ends, missing)


def combine_on(
    scale: Scale, estimates: np.ndarray, errors: np.ndarray, complete_df: float, level: float
) -> PooledEstimates:
    """Pool on another scale, and take the estimates, errors and limits back from it.

    Tests are of zero on that scale. A value that some imputation puts at the edge of the scale, as
    survival is at time zero, is pooled as it stands.
    """
    plain = combine(estimates, errors, complete_df, level)
    with np.errstate(all="ignore"):
        moved = scale.forward(estimates)
        found = combine(moved, errors * np.abs(scale.slope(estimates)), complete_df, level)
        estimate = scale.back(found.estimate)
        low, high = np.sort([scale.back(found.conf_low), scale.back(found.conf_high)], axis=0)
        error = found.std_error / np.abs(scale.slope(estimate))
    found = found._replace(estimate=estimate, std_error=error, conf_low=low, conf_high=high)
    least, most = np.sort(scale.back(np.array([-np.inf, np.inf])))
    most = np.where(plain.estimate > most, np.inf, most)  # as a negative excess hazard allows
    ends = np.clip([plain.conf_low, plain.conf_high], least, most)
    low, high = np.where(np.isinf(estimates).all(axis=0), plain.estimate, ends)
    plain = plain._replace(
        statistic=np.full_like(estimate, np.nan),
        p_value=np.full_like(estimate, np.nan),
        conf_low=low,
        conf_high=high,
    )
    return PooledEstimates(*np.where(np.isfinite(moved).all(axis=0), found, plain))
