"""The bases `ns`, `bs` and `poly` on JAX arrays. Each learns from its own data set, as in a fit."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

Used = Bool[Array, " n"]
Basis = dict[int, Float[Array, " n"]]


def _knots(x: Array, used: Used, count: int, inner: Any, boundary: Any) -> tuple[Any, Array, Any]:
    """Give the lower boundary, the inner knots and the upper one. By default they are quantiles."""
    known = jnp.where(used, x, jnp.nan)
    low, high = boundary
    low = jnp.nanmin(known) if low is None else low
    high = jnp.nanmax(known) if high is None else high
    if inner is not None:
        return low, jnp.sort(jnp.ravel(jnp.asarray(inner, float))), high
    inside = jnp.where((known >= low) & (known <= high), known, jnp.nan)
    return low, jnp.nanquantile(inside, np.linspace(0, 1, count + 2)[1:-1]), high


def _b_splines(x: Array, low: Any, inner: Array, high: Any, degree: int) -> Float[Array, "k n"]:
    """Run the recurrence of Cox and de Boor. The end polynomials continue beyond the boundary."""
    knots = jnp.concatenate([jnp.full(degree + 1, low), inner, jnp.full(degree + 1, high)])[:, None]
    piece = degree + jnp.sum(x >= inner[:, None], axis=0)
    basis = 1.0 * (jnp.arange(len(knots) - 1)[:, None] == piece)
    for order in range(1, degree + 1):
        widths = knots[order:] - knots[:-order]
        rising = jnp.where(widths > 0, (x - knots[:-order]) / jnp.where(widths > 0, widths, 1.0), 0)
        basis = rising[:-1] * basis[:-1] + (1 - rising[1:]) * basis[1:]
    return basis


def ns(
    x: Array,
    df: int | None = None,
    knots: Any = None,
    intercept: bool = False,
    boundary_knots: Any = None,
    *,
    used: Used,
    _state: Any,
) -> Basis:
    """Compute the natural cubic spline basis of `splines.ns`."""
    boundary = (None, None) if boundary_knots is None else sorted(boundary_knots)
    low, inner, high = _knots(x, used, (df or 1 + intercept) - 1 - intercept, knots, boundary)

    def values(x: Array) -> Array:
        return _b_splines(x, low, inner, high, 3)[0 if intercept else 1 :]

    def slopes(x: Array) -> Array:
        return jax.jvp(values, (x,), (jnp.ones_like(x),))[1]

    nearest = jnp.clip(1.0 * x, low, high)
    ends = jnp.array([low, high], float)
    bends = jax.jvp(slopes, (ends,), (jnp.ones(2),))[1]
    rotation = jnp.linalg.qr(bends, mode="complete")[0]
    return dict(enumerate(rotation[:, 2:].T @ (values(nearest) + (x - nearest) * slopes(nearest))))


def bs(
    x: Array,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    *,
    intercept: bool = False,
    boundary_knots: Any = None,
    used: Used,
    _state: Any,
) -> Basis:
    """Compute the B-spline basis of `splines.bs`."""
    whole = include_intercept or intercept
    boundary = (lower_bound, upper_bound) if boundary_knots is None else sorted(boundary_knots)
    low, inner, high = _knots(x, used, df - degree - whole if df else 0, knots, boundary)
    return dict(enumerate(_b_splines(x, low, inner, high, degree)[0 if whole else 1 :]))


def poly(x: Array, degree: int = 1, raw: bool = False, *, used: Used, _state: Any) -> Basis:
    """Compute orthonormal polynomials by their recurrence, or with `raw` plain powers."""
    if raw:
        return {k: x ** (k + 1) for k in range(degree)}
    known = used & ~jnp.isnan(x)
    earlier = jnp.zeros(len(x))
    latest = jnp.full(len(x), jnp.sum(known) ** -0.5)
    size = jnp.zeros(())
    basis = {}
    for k in range(degree):
        following = (x - jnp.sum(x * latest**2, where=known)) * latest - size * earlier
        size = jnp.sqrt(jnp.sum(following**2, where=known))
        earlier = latest
        latest = basis[k] = following / size
    return basis
