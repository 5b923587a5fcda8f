"""The distributions of a frailty `w`, as densities of `z = log(w) / scale`.

The frailty's variance parameter is `scale ** 2`. On this scale each density is smooth through a
variance of zero, where it is the standard normal, so the boundary needs no case of its own.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

DISTRIBUTIONS = ("gamma", "normal")
# A smaller scale is zero: the solver's last step leaves about this much of one that is.
LEAST_SCALE = 1e-6
# No group's log frailty comes near this, and a hazard times its exponential is still finite.
_LARGEST_LOG = 80.0
_SERIES_LIMIT = 0.05
_EXCESS_SERIES = np.array([1 / math.factorial(k) for k in range(9, 1, -1)])
_STIRLING_SERIES = np.array([1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12])
_STIRLING_SHIFT = 12


def log_frailty(z: Array, scale: Array) -> Array:
    """Convert `z` to the logarithm of the frailty."""
    return jnp.minimum(scale * z, _LARGEST_LOG)


def log_density(distribution: str, scale: Array) -> Callable[[Array], Array]:
    """Give the log density of `z`, as a function.

    A gamma frailty has mean 1 and variance `scale ** 2`. A normal one has that variance, and mean
    0, in its logarithm.
    """
    normal = -math.log(2 * math.pi) / 2
    if distribution == "normal":
        return lambda z: normal - z**2 / 2
    constant = normal - _stirling_error(scale**2)
    return lambda z: constant - z**2 * _excess(log_frailty(z, scale))


@jax.jit  # traced once for all its uses
def _excess(u: Array) -> Array:
    """Compute `(exp(u) - 1 - u) / u ** 2`, smoothly through zero."""
    small = jnp.abs(u) < _SERIES_LIMIT
    near = jnp.where(small, u, 0.0)
    far = jnp.where(small, 1.0, u)
    return jnp.where(small, _horner(_EXCESS_SERIES, near), (jnp.exp(far) - 1 - far) / far**2)


@jax.jit
def _stirling_error(variance: Array) -> Array:
    """Compute what Stirling's formula leaves of `log Gamma(1 / variance)`.

    The gamma function's recurrence moves a small argument to where the series has 14 digits.
    """
    near = variance < 1 / _STIRLING_SHIFT
    shape = 1 / jnp.where(near, 1.0, variance)
    passed = shape[..., None] + np.arange(_STIRLING_SHIFT).reshape(*(1,) * shape.ndim, -1)
    shifts = jnp.sum((passed + 0.5) * jnp.log1p(1 / passed) - 1, axis=-1)
    inverse = jnp.where(near, variance, 1 / (shape + _STIRLING_SHIFT))
    return jnp.where(near, 0.0, shifts) + inverse * _horner(_STIRLING_SERIES, inverse**2)


def _horner(coefficients: np.ndarray, x: Array) -> Array:
    """Evaluate a polynomial whose highest power comes first."""
    highest, *middle, constant = coefficients.tolist()
    total = highest * x
    for coefficient in middle:
        total = (total + coefficient) * x
    return total + constant
