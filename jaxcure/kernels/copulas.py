"""Survival copulas, as the joint cumulative hazard `K(a, b) = -log C(exp(-a), exp(-b))`.

On that scale nothing underflows in the tails. The built-in copulas are Archimedean:
`phi(K) = phi(a) + phi(b)` for an increasing generator `phi`, whose slope gives every derivative of
`K` cheaply.
"""

import abc
from functools import partial
from numbers import Real
from types import ModuleType
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from jaxcure.kernels.numerics import log_add_exp, log_mean_exp, safe_log, scaled_expm1, scaled_log1p

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
# Past this the integrand of Debye's function is below the rounding of its integral.
_DEBYE_END = 40.0
_FRANK_STEPS = 5
_NEARLY_ZERO = 1e-12


class Copula(eqx.Module):
    """The base class for your own survival copula, which joins the times of two causes.

    Subclass it with `__call__`, and pass an instance as `copula` to `CopulaCure`. Its parameters
    are assumed, and are not estimated.

    Example:
        >>> class AliMikhailHaq(jc.Copula):
        ...     theta: float
        ...
        ...     def __call__(self, u, v):
        ...         return u * v / (1 - self.theta * (1 - u) * (1 - v))
        >>> model = jc.CopulaCure("Surv(time, cause) ~ age", copula=AliMikhailHaq(0.5))
    """

    @abc.abstractmethod
    def __call__(self, u: Array, v: Array) -> Array:
        """Compute the joint survival, elementwise. It must be symmetric, with `C(u, 1) = u`.

        Args:
            u: The marginal survival of one cause.
            v: The marginal survival of the other.

        Returns:
            `C(u, v)`.
        """

    def joint(self, a: Array, b: Array) -> tuple[Array, Array]:
        """Compute the joint cumulative hazard `K(a, b) = -log C(exp(-a), exp(-b))`.

        Args:
            a: The marginal cumulative hazard of one cause.
            b: The marginal cumulative hazard of the other.

        Returns:
            `K(a, b)`, and the logarithm of its derivative in `a`.
        """
        # Many copulas have no derivative where a margin is exactly 1.
        a, b = jnp.broadcast_arrays(a, b)
        a = jnp.maximum(a, _NEARLY_ZERO)
        b = jnp.maximum(b, _NEARLY_ZERO)
        hazard, slope = jax.jvp(
            lambda a: -safe_log(self(jnp.exp(-a), jnp.exp(-b))), (a,), (jnp.ones_like(a),)
        )
        return hazard, safe_log(slope)


class Archimedean(Copula):
    """An Archimedean copula, given by Kendall's `tau`, with the `theta` of its usual formula."""

    tau: float | Array
    theta: float | Array = eqx.field(default=0.0, repr=False)

    allows_negative: ClassVar[bool] = False

    def __init__(self, tau: float | Array) -> None:
        if isinstance(tau, jax.core.Tracer):
            self.tau = tau
            self.theta = jnp.where(self._allows(tau), self._theta(tau, jnp), jnp.nan)
            return
        number = tau.item() if isinstance(tau, jax.Array) and tau.shape == () else tau
        real = isinstance(number, Real) and not isinstance(number, bool)
        if not (real and self._allows(number)):
            limits = "between -1 and 1" if self.allows_negative else "from 0 to below 1"
            hint = "" if self.allows_negative else " Frank takes a negative one."
            raise ValueError(
                f"The tau of {type(self).__name__} must lie {limits}; got {tau!r}.{hint}"
            )
        self.tau = float(number)
        self.theta = float(self._theta(np.float64(number), np))

    def _allows(self, tau: Any) -> Any:
        return (abs(tau) < 1) & ((tau >= 0) | self.allows_negative)

    @abc.abstractmethod
    def _theta(self, tau: Any, xp: ModuleType) -> Any:
        """Convert Kendall's `tau` to `theta`, in NumPy or JAX as `xp` says."""

    @abc.abstractmethod
    def _hazard(self, a: Array, b: Array) -> Array:
        """Compute the joint cumulative hazard `K(a, b)`."""

    @abc.abstractmethod
    def _log_generator_slope(self, x: Array) -> Array:
        """Compute `log phi'(x)`, up to a constant."""

    def __call__(self, u: Array, v: Array) -> Array:
        return jnp.exp(-self._hazard(-jnp.log(u), -jnp.log(v)))

    def joint(self, a: Array, b: Array) -> tuple[Array, Array]:
        hazard = _joint_hazard(self, a, b)
        return hazard, self._log_generator_slope(a) - self._log_generator_slope(hazard)

    def __str__(self) -> str:
        return f"{type(self).__name__}(tau={self.tau:g})"


def following_tau(copula: Copula) -> Copula:
    """Work `theta` out afresh if JAX has replaced `tau`, as `grad` of a whole copula does."""
    if not (isinstance(copula, Archimedean) and isinstance(copula.tau, jax.Array)):
        return copula
    theta = jnp.where(copula._allows(copula.tau), copula._theta(copula.tau, jnp), jnp.nan)
    return eqx.tree_at(lambda x: x.theta, copula, theta)


@jax.custom_jvp
def _joint_hazard(copula: Archimedean, a: Array, b: Array) -> Array:
    """Compute `K(a, b)`, with derivatives that come from the generator's slope."""
    return copula._hazard(a, b)


@partial(_joint_hazard.defjvp, symbolic_zeros=True)
def _joint_hazard_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    copula, *margins = primals
    hazard = _joint_hazard(*primals)
    change = jnp.zeros_like(hazard)
    at_joint = copula._log_generator_slope(hazard)
    for margin, tangent in zip(margins, tangents[1:], strict=True):
        if not isinstance(tangent, SymbolicZero):
            change += jnp.exp(copula._log_generator_slope(margin) - at_joint) * tangent
    if not isinstance(tangents[0].theta, SymbolicZero):

        def at(theta: Array) -> Array:
            return eqx.tree_at(lambda x: x.theta, copula, theta)._hazard(*margins)

        change += jax.jvp(at, (copula.theta,), (tangents[0].theta,))[1]
    return hazard, change


class Independence(Archimedean):
    """The copula of independent times, `C(u, v) = u v`.

    Example:
        >>> model = jc.CopulaCure("Surv(time, cause) ~ age", copula=jc.Independence())
    """

    def __init__(self) -> None:
        super().__init__(0.0)

    def _theta(self, tau: Any, xp: ModuleType) -> Any:
        return tau

    def _log_generator_slope(self, x: Array) -> Array:
        return jnp.zeros_like(x)

    def _hazard(self, a: Array, b: Array) -> Array:
        return a + b

    def __str__(self) -> str:
        return "Independence()"


class Clayton(Archimedean):
    """The Clayton copula, under which late times are the most dependent.

    `C(u, v) = (u^-theta + v^-theta - 1)^(-1 / theta)`, with `theta = 2 tau / (1 - tau)`.

    Args:
        tau: Kendall's tau, from 0 to below 1.

    Raises:
        ValueError: `tau` is not a number in that range.

    Example:
        >>> model = jc.CopulaCure("Surv(time, cause) ~ age", copula=jc.Clayton(0.5))
        >>> jc.Clayton(0.5).theta
        2.0
    """

    def _theta(self, tau: Any, xp: ModuleType) -> Any:
        return 2 * tau / (1 - tau)

    def _log_generator_slope(self, x: Array) -> Array:
        return self.theta * x

    def _hazard(self, a: Array, b: Array) -> Array:
        larger = jnp.maximum(a, b)
        smaller = jnp.minimum(a, b)
        rest = jnp.exp(self.theta * (smaller - larger)) * scaled_expm1(smaller, -self.theta)
        return larger + scaled_log1p(rest, self.theta)


class Gumbel(Archimedean):
    """The Gumbel, or positive stable, copula, under which early times are the most dependent.

    `C(u, v) = exp(-((-log u)^theta + (-log v)^theta)^(1 / theta))`, with `theta = 1 / (1 - tau)`.

    Args:
        tau: Kendall's tau, from 0 to below 1.

    Raises:
        ValueError: `tau` is not a number in that range.

    Example:
        >>> model = jc.CopulaCure("Surv(time, cause) ~ age", copula=jc.Gumbel(0.5))
        >>> jc.Gumbel(0.5).theta
        2.0
    """

    def _theta(self, tau: Any, xp: ModuleType) -> Any:
        return 1 / (1 - tau)

    def _log_generator_slope(self, x: Array) -> Array:
        return (self.theta - 1) * safe_log(x)

    def _hazard(self, a: Array, b: Array) -> Array:
        return jnp.exp(log_add_exp(self.theta * safe_log(a), self.theta * safe_log(b)) / self.theta)


class Frank(Archimedean):
    """The Frank copula, under which early and late times are equally dependent.

    `C(u, v) = -log(1 + (e^(-theta u) - 1) (e^(-theta v) - 1) / (e^-theta - 1)) / theta`.

    Args:
        tau: Kendall's tau, between -1 and 1.

    Raises:
        ValueError: `tau` is not a number in that range.

    Example:
        >>> model = jc.CopulaCure("Surv(time, cause) ~ age", copula=jc.Frank(-0.5))
        >>> round(jc.Frank(-0.5).theta, 2)
        -5.74
    """

    allows_negative: ClassVar[bool] = True

    def _theta(self, tau: Any, xp: ModuleType) -> Any:
        size = xp.maximum(xp.abs(tau), 0.005)
        theta = 4 * size / (1 - size) + 5 * size * (1 - size)
        for _ in range(_FRANK_STEPS):  # Newton's method, on Kendall's tau by Debye's function
            end = xp.minimum(theta, _DEBYE_END)
            places = end * (_NODES + 1) / 2
            debye = end / 2 * _WEIGHTS @ (places / xp.expm1(places))
            reached = 1 - 4 / theta + 4 * debye / theta**2
            slope = 4 / theta**2 * (1 + end / xp.expm1(end) - 2 * debye / theta)
            theta = theta - (reached - size) / slope
        # Near independence that formula cancels, and its inverse series takes over.
        series = 9 * tau * (1 + tau**2 * (0.81 + tau**2 * (0.85248367347 + tau**2 * 0.904213)))
        return xp.where(xp.abs(tau) < 0.03, series, xp.sign(tau) * theta)

    def _log_generator_slope(self, x: Array) -> Array:
        return -log_mean_exp(self.theta * jnp.exp(-x))

    def _hazard(self, a: Array, b: Array) -> Array:
        theta = self.theta
        u = jnp.exp(-a)
        v = jnp.exp(-b)
        rest = -jnp.expm1(-b)
        # `(1 - e^(-theta x)) / theta` is `x` times this, times `e^(lift x)`.
        lift = jnp.where(theta < 0, -theta, 0.0)
        size = theta + 2 * lift  # and not `abs`, so that at zero both have the same side's slope
        at_u, at_v, at_rest, at_one = (scaled_expm1(1.0, -size * x) for x in (u, v, rest, 1.0))
        scale = at_u * at_v / at_one
        power = lift * (u + v - 1) - a - b
        small = -theta * scale * jnp.exp(power)
        near = jnp.abs(small) < 0.5
        # Otherwise `1 + small` may cancel, so it is written as two positive terms.
        first = lift * v - theta * u
        second = lift * rest - theta * v
        top = jnp.maximum(first, second)
        both = v * at_v * jnp.exp(first - top) + rest * at_rest * jnp.exp(second - top)
        far = (lift - top - jnp.log(both / at_one)) / jnp.where(near, 1.0, theta)
        close = scale * scaled_log1p(1.0, jnp.where(near, small, 0.0))
        return -jnp.log(jnp.where(near, close, far)) - near * power
