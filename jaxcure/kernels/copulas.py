"""Survival copulas, as the joint cumulative hazard `K(a, b) = -log C(exp(-a), exp(-b))`.

On that scale nothing underflows in the tails. All of them are symmetric in `a` and `b`.
"""

import abc
from numbers import Real
from types import ModuleType
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcure.kernels.numerics import log_add_exp, scaled_expm1, scaled_log1p

# Stands for the logarithm of zero: its exponential vanishes, and it has no NaN in its slopes.
_LOG_ZERO = -1e4
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
# Past this the integrand of Debye's function is below the rounding of its integral.
_DEBYE_END = 40.0
_FRANK_STEPS = 5


class Copula(eqx.Module):
    """Has Kendall's `tau`, and the `theta` of its usual formula."""

    tau: float | Array
    theta: float | Array = eqx.field(default=0.0, repr=False)

    allows_negative: ClassVar[bool] = False

    def __init__(self, tau: float | Array) -> None:
        if isinstance(tau, jax.core.Tracer):
            self.tau, self.theta = tau, self._theta(tau, jnp)
            return
        number = tau.item() if isinstance(tau, jax.Array) and tau.shape == () else tau
        real = isinstance(number, Real) and not isinstance(number, bool)
        if not (real and abs(number) < 1 and (number >= 0 or self.allows_negative)):
            limits = "between -1 and 1" if self.allows_negative else "from 0 to below 1"
            hint = "" if self.allows_negative else " Frank takes a negative one."
            raise ValueError(
                f"The tau of {type(self).__name__} must lie {limits}; got {tau!r}.{hint}"
            )
        self.tau, self.theta = float(number), float(self._theta(np.float64(number), np))

    @abc.abstractmethod
    def _theta(self, tau: Any, xp: ModuleType) -> Any: ...

    @abc.abstractmethod
    def joint(self, a: Array, b: Array) -> tuple[Array, Array]:
        """`K(a, b)`, and the logarithm of its slope in `a`."""

    def __str__(self) -> str:
        return f"{type(self).__name__}(tau={self.tau:g})"


def _log(x: Array) -> Array:
    return jnp.where(x > 0, jnp.log(jnp.where(x > 0, x, 1.0)), _LOG_ZERO)


class Independence(Copula):
    """`C(u, v) = u v`."""

    def __init__(self) -> None:
        super().__init__(0.0)

    def _theta(self, tau: Any, xp: ModuleType) -> Any:
        return tau

    def joint(self, a: Array, b: Array) -> tuple[Array, Array]:
        return a + b, jnp.zeros_like(a)

    def __str__(self) -> str:
        return "Independence()"


class Clayton(Copula):
    """`C(u, v) = (u^-theta + v^-theta - 1)^(-1 / theta)`, with `theta = 2 tau / (1 - tau)`.

    Late times go together most. Kendall's `tau` lies from 0 to below 1.
    """

    def _theta(self, tau: Any, xp: ModuleType) -> Any:
        return 2 * tau / (1 - tau)

    def joint(self, a: Array, b: Array) -> tuple[Array, Array]:
        larger, smaller = jnp.where(a > b, a, b), jnp.where(a > b, b, a)
        rest = jnp.exp(self.theta * (smaller - larger)) * scaled_expm1(smaller, -self.theta)
        excess = scaled_log1p(rest, self.theta)
        return larger + excess, self.theta * (a - larger - excess)


class Gumbel(Copula):
    """`C(u, v) = exp(-((-log u)^theta + (-log v)^theta)^(1 / theta))`, `theta = 1 / (1 - tau)`.

    It is also called the positive stable copula. Early times go together most. Kendall's `tau`
    lies from 0 to below 1.
    """

    def _theta(self, tau: Any, xp: ModuleType) -> Any:
        return 1 / (1 - tau)

    def joint(self, a: Array, b: Array) -> tuple[Array, Array]:
        log_a = _log(a)
        log_joint = log_add_exp(self.theta * log_a, self.theta * _log(b)) / self.theta
        return jnp.exp(log_joint), (self.theta - 1) * (log_a - log_joint)


class Frank(Copula):
    """`C(u, v) = -log(1 + (e^(-theta u) - 1) (e^(-theta v) - 1) / (e^-theta - 1)) / theta`.

    Early and late times go together alike. Kendall's `tau` lies between -1 and 1.
    """

    allows_negative: ClassVar[bool] = True

    def _theta(self, tau: Any, xp: ModuleType) -> Any:
        size = xp.maximum(xp.abs(tau), 0.005)
        theta = 4 * size / (1 - size) + 5 * size * (1 - size)
        for _ in range(_FRANK_STEPS):  # Newton's, on Kendall's tau by Debye's function
            end = xp.minimum(theta, _DEBYE_END)
            places = end * (_NODES + 1) / 2
            debye = end / 2 * _WEIGHTS @ (places / xp.expm1(places))
            reached = 1 - 4 / theta + 4 * debye / theta**2
            slope = 4 / theta**2 * (1 + end / xp.expm1(end) - 2 * debye / theta)
            theta = theta - (reached - size) / slope
        # Near independence that formula cancels, and its inverse series takes over.
        series = 9 * tau * (1 + tau**2 * (0.81 + tau**2 * (0.85248367347 + tau**2 * 0.904213)))
        return xp.where(xp.abs(tau) < 0.03, series, xp.sign(tau) * theta)

    def _log_rise(self, log_u: Array) -> Array:
        """`log((1 - e^(-theta u)) / theta)`."""
        u, size = jnp.exp(log_u), jnp.where(self.theta < 0, -self.theta, self.theta)
        ratio = scaled_expm1(jnp.ones_like(u), -size * u)
        return log_u + jnp.log(ratio) + (size - self.theta) / 2 * u

    def joint(self, a: Array, b: Array) -> tuple[Array, Array]:
        theta, u, v = self.theta, jnp.exp(-a), jnp.exp(-b)
        rise, whole = self._log_rise(-b), self._log_rise(jnp.zeros(()))
        log_product = self._log_rise(-a) + rise - whole
        # The argument of the logarithm in `C`, as two positive terms, so that it cannot cancel.
        own, other = rise - theta * u, self._log_rise(_log(-jnp.expm1(-b))) - theta * v
        both = log_add_exp(own, other)
        near = jnp.abs(theta) * jnp.exp(log_product) < 0.5
        small = -theta * jnp.exp(jnp.where(near, log_product, _LOG_ZERO))
        large = jnp.where(near, 1.0, (whole - both) / jnp.where(near, 1.0, theta))
        hazard = -jnp.where(near, log_product, 0.0)
        hazard -= jnp.log(scaled_log1p(large, small))
        return hazard, own - both - a + hazard
