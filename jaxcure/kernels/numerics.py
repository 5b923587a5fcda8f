"""Elementary functions whose first two derivatives stay accurate and cheap."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxcure.kernels.fusion import computed_once

# A logarithm whose exponential is zero, and which is still safe in a product.
LOG_ZERO = -1e4
_SERIES_LIMIT = 0.01
_LOG1P_SERIES = tuple((-1) ** k / (k + 1) for k in range(9))
_EXPM1_SERIES = tuple(1 / math.factorial(k + 1) for k in range(7))
_ARTANH_SERIES = tuple(2 / (2 * k + 1) for k in range(10))
_EXPONENT_BIAS = 1023
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD  # sqrt(1/2) as a double


def _polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    """Evaluate a polynomial by Horner's rule. The constant term comes first."""
    total = coefficients[-1] * x
    for coefficient in coefficients[-2:0:-1]:
        total = (total + coefficient) * x
    return total + coefficients[0]


def _divided_by_argument(
    function: Callable[[Array], Array], series: tuple[float, ...], x: Array
) -> Array:
    """Compute `function(x) / x`, by its power `series` near zero."""
    small = jnp.abs(x) < _SERIES_LIMIT
    # Each branch gets an argument it can take, or its NaN derivative would leak through.
    near = jnp.where(small, x, 0.0)
    far = jnp.where(small, 1.0, x)
    return jnp.where(small, _polynomial(series, near), function(far) / far)


def _power_of_two(power: Array) -> Array:
    return lax.bitcast_convert_type((power + _EXPONENT_BIAS) << 52, jnp.float64)


def _logarithm(x: Array, less_one: Array) -> Array:
    """Compute `log(x)`, given `x - 1` too. XLA's own logarithms are not vectorised on a CPU."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    power = (bits - _ROOT_HALF_BITS) >> 52  # of two, which leaves a factor within sqrt(2) of one
    # A product, so that the derivative is right even if JAX drops the rules below, as it may in a
    # reverse derivative through a loop. In two steps, since one power could underflow.
    factor = x * jnp.where(x > 1, 0.25, 1.0) * _power_of_two(jnp.where(x > 1, 2, 0) - power)
    excess = jnp.where(power == 0, less_one, factor - 1)
    ratio = excess / (2 + excess)
    found = ratio * _polynomial(_ARTANH_SERIES, ratio * ratio)
    found += power.astype(jnp.int32).astype(x.dtype) * math.log(2)
    special = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, jnp.inf, jnp.nan))
    return computed_once(jnp.where((x > 0) & (x < jnp.inf), found, special))


@jax.custom_jvp
def log(x: Array) -> Array:
    """Compute `log(x)` to within three units in the last place, several times as fast as XLA."""
    return _logarithm(x, x - 1) if _is_double_array(x) else jnp.log(x)


@jax.custom_jvp
def log1p(x: Array) -> Array:
    """Compute `log(1 + x)`, as `log` does."""
    return _logarithm(1 + x, x) if _is_double_array(x) else jnp.log1p(x)


log.defjvps(lambda tangent, _, x: tangent / x)
log1p.defjvps(lambda tangent, _, x: tangent / (1 + x))


def _is_double_array(x: Array) -> bool:
    return jnp.ndim(x) > 0 and jnp.result_type(x) == jnp.float64


def scaled_log1p(x: Array | float, scale: Array | float) -> Array:
    """Compute `log(1 + scale x) / scale`, smoothly through `scale = 0`."""
    return x * _divided_by_argument(log1p, _LOG1P_SERIES, jnp.multiply(scale, x))


def scaled_expm1(x: Array | float, scale: Array | float) -> Array:
    """Compute `(exp(scale x) - 1) / scale`, smoothly through `scale = 0`."""
    return x * _divided_by_argument(jnp.expm1, _EXPM1_SERIES, jnp.multiply(scale, x))


def _log1p_on_unit_interval(x: Array) -> Array:
    """Compute `log(1 + x)` for `x` from 0 to 1, to the last digit. XLA's own is not vectorised."""
    halved = x > math.sqrt(2) - 1
    ratio = jnp.where(halved, x - 1, x) / (x + jnp.where(halved, 3.0, 2.0))
    return ratio * _polynomial(_ARTANH_SERIES, ratio * ratio) + jnp.where(halved, math.log(2), 0.0)


def _smaller_odds(x: Array) -> Array:
    """Compute `exp(-|x|)`, in one place so that XLA finds it again for the same `x`."""
    return computed_once(jnp.exp(-jnp.abs(x)))


@jax.custom_jvp
def logistic_pair(x: Array) -> tuple[Array, Array]:
    """Compute the logistic function at `x` and at `-x`, from one exponential."""
    x = computed_once(x)
    tail = _smaller_odds(x)
    larger = 1 / (1 + tail)
    smaller = tail * larger
    return jnp.where(x > 0, larger, smaller), jnp.where(x > 0, smaller, larger)


@logistic_pair.defjvp
def _logistic_pair_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    p, q = logistic_pair(*primals)
    change = p * q * tangents[0]
    return (p, q), (change, -change)


@jax.custom_jvp
def log_logistic_pair(x: Array) -> tuple[Array, Array]:
    """Compute the logarithms of `logistic_pair`, from one exponential and one logarithm."""
    x = computed_once(x)
    shared = computed_once(_log1p_on_unit_interval(_smaller_odds(x)))
    return jnp.where(x > 0, 0.0, x) - shared, jnp.where(x > 0, -x, 0.0) - shared


@log_logistic_pair.defjvp
def _log_logistic_pair_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    p, q = logistic_pair(*primals)
    return log_logistic_pair(*primals), (q * tangents[0], -p * tangents[0])


@jax.custom_jvp
def log_add_exp(a: Array, b: Array) -> Array:
    """Compute `log(exp(a) + exp(b))`, with derivatives that reuse the value's one exponential."""
    return jnp.where(a > b, a, b) + _log1p_on_unit_interval(_smaller_odds(computed_once(a - b)))


@log_add_exp.defjvp
def _log_add_exp_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    a, b = primals
    share_a, share_b = logistic_pair(a - b)
    return log_add_exp(a, b), share_a * tangents[0] + share_b * tangents[1]


def _mean_exp_terms(z: Array) -> tuple[Array, Array, Array]:
    """Return where `z` is small enough for a series, and elsewhere `|z|` and `1 - exp(-|z|)`."""
    small = jnp.abs(z) < 10 * _SERIES_LIMIT
    size = jnp.where(small, 1.0, jnp.abs(z))
    return small, size, -jnp.expm1(-size)


@jax.custom_jvp
def log_mean_exp(z: Array) -> Array:
    """Compute `log((exp(z) - 1) / z)`, smoothly through zero."""
    small, size, rise = _mean_exp_terms(z)
    square = z**2
    series = z / 2 + square * (
        1 / 24 - square * (1 / 2880 - square * (1 / 181440 - square / 9676800))
    )
    return jnp.where(small, series, jnp.maximum(z, 0.0) + jnp.log(rise / size))


@jax.custom_jvp
def _log_mean_exp_slope(z: Array) -> Array:
    small, size, rise = _mean_exp_terms(z)
    square = z**2
    series = z * (1 / 12 - square * (1 / 720 - square * (1 / 30240 - square / 1209600)))
    return 0.5 + jnp.where(small, series, jnp.sign(z) * (1 / rise - 1 / size - 0.5))


def _log_mean_exp_curvature(z: Array) -> Array:
    small, size, rise = _mean_exp_terms(z)
    square = z**2
    series = 1 / 12 - square * (1 / 240 - square * (1 / 6048 - square / 172800))
    return jnp.where(small, series, 1 / size**2 - (1 - rise) / rise**2)


log_mean_exp.defjvps(lambda tangent, _, z: _log_mean_exp_slope(z) * tangent)
_log_mean_exp_slope.defjvps(lambda tangent, _, z: _log_mean_exp_curvature(z) * tangent)


def safe_log(x: Array) -> Array:
    """Compute `log(x)`, but give `LOG_ZERO` with a zero derivative where `x` is not positive."""
    return jnp.where(x > 0, jnp.log(jnp.where(x > 0, x, 1.0)), LOG_ZERO)


def log1m_exp(x: Array) -> Array:
    """Compute `log(1 - exp(-x))` for positive `x`."""
    small = x < math.log(2)
    near = jnp.where(small, x, 1.0)
    far = jnp.where(small, 1.0, x)
    return jnp.where(small, jnp.log(-jnp.expm1(-near)), jnp.log1p(-jnp.exp(-far)))


def invert(function: Callable[[Array], Array], values: Array, bound: float) -> Array:
    """Solve `function(x) = values` by bisection, for an increasing function and `|x| < bound`."""

    def halve(k: Array, x: Array) -> Array:
        return x + jnp.where(function(x) < values, bound, -bound) * 0.5 ** (k + 1)

    return lax.fori_loop(0, 60, halve, jnp.zeros(jnp.shape(values)))


def largest(x: Array) -> Array:
    """Return the largest absolute entry, or zero for an empty array."""
    return jnp.max(jnp.abs(x), initial=0.0)


def opaque(x: Array) -> Array:
    """Hide constant entries from XLA, which takes seconds to fold a running sum of them."""
    return lax.optimization_barrier(x)


def row_derivatives(
    total: Callable[..., Array], arguments: tuple[Array, ...]
) -> tuple[Array, tuple[Array, ...], dict[tuple[int, int], Array]]:
    """Differentiate a sum over independent rows twice, in each row's own arguments.

    Returns:
        The sum, the rows' gradients in each argument, and the upper triangle of their negative
        Hessians, keyed by pairs of argument numbers.
    """
    arguments = tuple(map(computed_once, arguments))
    gradient = jax.value_and_grad(total, argnums=tuple(range(len(arguments))))
    # Linearised once, since XLA would repeat the exponentials for each argument.
    (value, first), change = jax.linearize(gradient, *arguments)
    hessian = {}
    for a, argument in enumerate(arguments):
        # One argument at a time, so that the other tangents are zero symbolically.
        _, second = jax.jvp(
            lambda x, a=a: change(*arguments[:a], x, *arguments[a + 1 :])[1],
            (argument,),
            (jnp.ones_like(argument),),
        )
        for b in range(a, len(arguments)):
            hessian[a, b] = computed_once(-second[b])
    return value, tuple(map(computed_once, first)), hessian


def locally_quadratic(function: Callable[..., Array], *arguments: Array) -> Array:
    """Evaluate an elementwise function through its second-order Taylor expansion.

    The value and the first two derivatives are exact. They are worked out once, however many
    directions the caller then differentiates in.
    """
    arguments = tuple(jnp.broadcast_arrays(*arguments))
    here = lax.stop_gradient(arguments)
    _, first, hessian = row_derivatives(lambda *x: jnp.sum(function(*x)), here)
    moves = [argument - value for argument, value in zip(arguments, here, strict=True)]
    result = function(*here) + sum(f * move for f, move in zip(first, moves, strict=True))
    for (a, b), curvature in hessian.items():
        result -= curvature * moves[a] * moves[b] / (2 if a == b else 1)
    return result
