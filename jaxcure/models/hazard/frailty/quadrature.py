"""Adaptive quadrature over the frailty of each group.

The rule is the trapezoid, which converges geometrically for a smooth integrand that dies away
(Trefethen and Weideman 2014). Each group's nodes span the stretch on which its own integrand
matters. They spread out double-exponentially to the left (Takahasi and Mori 1974), where a gamma
frailty has a long tail that Gauss-Hermite nodes miss.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

# The logarithm of each group's integrand, at some values of its own `z`.
LogIntegrand = Callable[[Float[Array, "groups k"]], Float[Array, "groups k"]]

_MOST_MODE_STEPS = 100
_MODE_TOLERANCE = 1e-3  # in the integrand's own standard deviations
_LEAST_CURVATURE = 0.05
_LIMIT_STEPS = 4
# Where the nodes begin to spread and how fast, as shares of the way from the mode to the top limit.
_SPREAD_FROM = 0.4
_SPREAD_OVER = 0.25


class Resolution(NamedTuple):
    """How fine a rule is."""

    nodes: int
    depth: float  # how far the log integrand has fallen at the first and the last


USUAL = Resolution(40, 24.0)
FINE = Resolution(200, 60.0)


class QuadratureRule(NamedTuple):
    """Each group's nodes in `z`, in ascending order, and the logarithms of their weights."""

    nodes: Float[Array, "groups k"]
    log_weights: Float[Array, "groups k"]


def adaptive_rule(
    log_integrand: LogIntegrand, scale: Float[Array, "groups 1"], resolution: Resolution = USUAL
) -> QuadratureRule:
    """Place the nodes. Nothing given may carry a derivative, and `scale` is zero or more."""
    mode, peak, spread = _mode(log_integrand, scale)
    below, above = _limits(log_integrand, scale, mode, peak, spread, resolution.depth)
    unit = _SPREAD_OVER * above
    first = _unstretched((_SPREAD_FROM * above - below) / unit)
    last = (1 + _SPREAD_FROM) / _SPREAD_OVER
    spacing = (last - first) / (resolution.nodes - 1)
    steps = first + spacing * np.arange(resolution.nodes)[None]
    tail = jnp.exp(-steps)
    nodes = mode - _SPREAD_FROM * above + unit * (steps - tail)
    return QuadratureRule(nodes, jnp.log(unit * spacing * (1 + tail)))


def _with_slope(function: LogIntegrand, z: Array) -> tuple[Array, Array]:
    return jax.jvp(function, (z,), (jnp.ones_like(z),))


def _mode(log_integrand: LogIntegrand, scale: Array) -> tuple[Array, Array, Array]:
    """Find each integrand's mode, its logarithm there, and the SD that its curvature gives."""

    def advance(carry: Any) -> Any:
        z, low, high, *_, count = carry
        (value, slope), (_, bend) = jax.jvp(
            lambda x: _with_slope(log_integrand, x), (z,), (jnp.ones_like(z),)
        )
        curvature = jnp.maximum(-bend, _LEAST_CURVATURE)
        low = jnp.where(slope > 0, z, low)
        high = jnp.where(slope < 0, z, high)
        # Newton's step in the frailty itself, which is exact for a gamma one in the Cox model.
        ratio = jnp.maximum(scale * slope / curvature, 1e-3 - 1)
        step = jnp.where(scale > 0, jnp.log1p(ratio) / scale, slope / curvature)
        moved = jnp.where((z + step < low) | (z + step > high), (low + high) / 2, z + step)
        far = jnp.abs(slope) > _MODE_TOLERANCE * jnp.sqrt(curvature)
        return jnp.where(far, moved, z), low, high, value, curvature, jnp.any(far), count + 1

    zeros = jnp.zeros_like(scale)
    first = zeros, zeros - jnp.inf, zeros + jnp.inf, zeros, zeros, jnp.bool(True), jnp.int32(0)
    z, _, _, value, curvature, *_ = lax.while_loop(
        lambda carry: carry[-2] & (carry[-1] < _MOST_MODE_STEPS), advance, first
    )
    return z, value, lax.rsqrt(curvature)


def _limits(
    log_integrand: LogIntegrand, scale: Array, mode: Array, peak: Array, spread: Array, depth: float
) -> list[Array]:
    """Find how far below and above its mode each log integrand has fallen by about `depth`."""
    sides = np.array([[-1.0, 1.0]])

    def improve(_: Array, distance: Array) -> Array:
        # Newton's method on logarithms, which is exact if the fall is any power of the distance.
        value, slope = _with_slope(log_integrand, mode + sides * distance)
        fall = jnp.maximum(peak - value, 1e-3)
        power = jnp.maximum(-sides * slope * distance / fall, 1.0)
        return distance * jnp.clip((depth / fall) ** (1 / power), 0.25, 4.0)

    normal = spread * np.sqrt(2 * depth)
    # To the right a hazard grows exponentially, and from too far out the way back is slow.
    first = jnp.concatenate([normal, jnp.minimum(normal, 5 / scale)], axis=1)
    return jnp.split(lax.fori_loop(0, _LIMIT_STEPS, improve, first), 2, axis=1)


def _unstretched(place: Array) -> Array:
    """Solve `t - exp(-t) = place`, by Newton's method."""
    t = jnp.maximum(place, -jnp.log1p(jnp.abs(place)))
    for _ in range(3):
        tail = jnp.exp(-t)
        t = t - (t - tail - place) / (1 + tail)
    return t
