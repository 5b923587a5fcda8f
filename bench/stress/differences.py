"""Decide by finite differences whether a point is a root or a maximum, or that they cannot tell.

Rounding adds about `eps * |f| / spacing**2` to a second difference. Where that exceeds the true
curvature, a Newton step comes out far too short and would pass. So each spacing has a bound on its
errors, and only a verdict that holds throughout those bounds counts.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

Function = Callable[[np.ndarray], np.ndarray]  # of parameters along the last axis

# In standard deviations of a covariate, and in the logarithm of the baseline.
LONGEST_STEP = 1e-4

_FLAT = 1e-7
# A sharp likelihood needs a fine spacing, and a shallow one a coarse spacing or more digits. The
# finest comes first: its rounding is bounded beforehand, and a coarse one may miss a peak whole.
_ATTEMPTS = ((1e-3 / 30, float), (2e-4, np.longdouble), (1e-3, float), (2e-2, float))
# A second spacing this much wider has twice the truncation error, so the change measures it.
_WIDER = 2**0.25
# The sum of the sizes of the weights in `_slopes`.
_STENCIL = 1.5
# The share of a curvature by which it may be wrong.
_RESOLVED = 0.25


class NotASolutionError(Exception):
    pass


class UndecidedError(Exception):
    """The referee's plain arithmetic fails there, or has too few digits."""


class Reading(NamedTuple):
    """The equations and their slopes at one spacing."""

    value: np.ndarray
    slope: np.ndarray
    rounding: float  # the most that it adds to an equation


def require_root(equations: Function, at: np.ndarray, size: float) -> None:
    """`size` is that of the terms which the equations add up."""

    def read(point: np.ndarray, spacing: float) -> Reading:
        rounding = float(np.finfo(float).eps) * size
        return Reading(equations(point), _slopes(equations, point, spacing).T, rounding)

    _judge(read, at, maximum=False, reported=None)


def require_stationary(
    loglik: Function, at: np.ndarray, maximum: bool, reported: int | None
) -> None:
    """Past the first `reported` parameters there may be directions with no slope or curvature."""

    def read(point: np.ndarray, spacing: float) -> Reading:
        score, height = partial(_slopes, loglik, spacing=spacing), loglik(point)
        rounding = float(np.finfo(height.dtype).eps * max(abs(height), 1)) * _STENCIL / spacing
        return Reading(score(point), _slopes(score, point, spacing).T, rounding)

    _judge(read, at, maximum, reported)


def _slopes(function: Function, at: np.ndarray, spacing: float) -> np.ndarray:
    """Central differences of the fourth order, along a new axis after those of `at`."""
    moves = spacing * np.eye(at.shape[-1])
    near, far = (
        function(at[..., None, :] + k * moves) - function(at[..., None, :] - k * moves)
        for k in (1, 2)
    )
    return (8 * near - far) / (12 * spacing)


def _judge(
    read: Callable[[np.ndarray, float], Reading],
    at: np.ndarray,
    maximum: bool,
    reported: int | None,
) -> None:
    for spacing, digits in _ATTEMPTS:
        try:
            readings = [read(at.astype(digits), x) for x in (spacing, spacing * _WIDER)]
        except TypeError:
            if digits is float:
                raise
            continue  # some of SciPy's functions have no extended precision
        value, wider_value = (x.value.astype(float) for x in readings)
        slope, wider_slope = (x.slope.astype(float) for x in readings)
        if not all(np.isfinite(x).all() for x in (value, wider_value, slope, wider_slope)):
            continue
        left, sizes, right = np.linalg.svd(slope)
        level = np.maximum(sizes, np.abs(value @ left)) < _FLAT
        kept = ~level | (np.abs(right[:, :reported]).max(axis=1) > 1e-3)
        left, sizes, right = left[:, kept], np.maximum(sizes[kept], 1e-100), right[kept]

        rounding = readings[0].rounding
        truncation = np.abs(np.diagonal(left.T @ (wider_slope - slope) @ right.T))
        slope_error = (truncation + rounding * _STENCIL / spacing) / sizes
        value_error = np.abs((wider_value - value) @ left) + rounding
        # Whatever the errors, the root lies at least this far away along some singular vector.
        nearest = (np.abs(value @ left) - value_error) / sizes / (1 + slope_error)
        if nearest.max() > LONGEST_STEP * np.sqrt(len(at)):
            raise NotASolutionError(f"a Newton step of {nearest.max():.1e}")
        if not slope_error.max() < _RESOLVED:
            continue
        moves = value @ left / sizes
        step = np.abs(moves @ right).max()
        error = ((value_error / sizes + np.abs(moves) * slope_error) @ np.abs(right)).max()
        if step - error > LONGEST_STEP:
            raise NotASolutionError(f"a Newton step of {step:.1e}")
        if step + error < LONGEST_STEP:
            if maximum and np.linalg.eigvalsh(right @ (slope + slope.T) @ right.T)[-1] >= 0:
                raise NotASolutionError("a saddle")
            return
    raise UndecidedError
