"""Try a user's own transformation, link, family or copula before it meets any data."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcure.kernels.baselines.own import Family
from jaxcure.kernels.compiling import compiled
from jaxcure.kernels.copulas import Copula
from jaxcure.kernels.links import Link
from jaxcure.kernels.settings import own_settings
from jaxcure.kernels.transforms import Transform

PARTS = (Transform, Link, Family, Copula)

_TRIAL_POINTS = np.array([0.1, 0.3, 0.6, 0.9])


def is_own(part: Any) -> bool:
    """Say whether this is a transformation, link, family or copula that a user wrote."""
    return isinstance(part, PARTS) and not type(part).__module__.startswith("jaxcure.")


def checked_part(part: Any) -> Any:
    """Return the part, after refusing a user's own if it breaks the rules of its kind."""
    # A traced field has no value to try.
    if is_own(part) and not any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(part)):
        trial_values(part)
    return part


def trial_values(part: Any) -> list[float]:
    """Check a user's part, and return some values by which a checkpoint or saved fit knows it."""
    name = type(part).__name__
    trial = next(f for kind, f in zip(PARTS, _TRIALS, strict=True) if isinstance(part, kind))
    try:
        with own_settings():
            values, rules = jax.device_get(compiled(trial)(part))
    except (TypeError, AttributeError, jax.errors.JAXIndexError) as error:
        raise ValueError(
            f"{name} cannot be compiled. Write it with jax.numpy, and give it only numbers as "
            f"fields: {str(error).splitlines()[0]}"
        ) from error
    for rule, holds in rules.items():
        if not holds:
            raise ValueError(f"{name} must {rule}.")
    return [float(f"{value:.9g}") for value in np.ravel(values)]


def _increases(values: Any) -> Any:
    return jnp.all(jnp.diff(values) > 0) & jnp.all(jnp.isfinite(values))


def _try_transform(transform: Transform) -> tuple[Any, dict[str, Any]]:
    values = transform(jnp.r_[0.0, _TRIAL_POINTS])
    return values, {"be 0 at 0": jnp.abs(values[0]) < 1e-12, "increase": _increases(values)}


def _try_link(link: Link) -> tuple[Any, dict[str, Any]]:
    values = link(jnp.asarray(2 * _TRIAL_POINTS - 1))
    inside = jnp.all((values > 0) & (values < 1))
    return values, {"give a probability between 0 and 1": inside, "increase": _increases(values)}


def _try_family(family: Family) -> tuple[Any, dict[str, Any]]:
    names = family.names
    start = jnp.array(family.start(jnp.ones(())), float)
    named = isinstance(names, tuple) and all(isinstance(x, str) for x in names)
    if not (named and start.shape == (len(set(names)),) and len(names) == len(start) > 0):
        return start, {"have a tuple of names, one for each number that start gives": False}
    times = jnp.r_[1e-100, _TRIAL_POINTS]
    values = jnp.stack([family.cumulative_hazard(times, *(start + x)) for x in (0.0, 0.1)])
    return values[:, 1:], {
        "have a cumulative hazard that increases": _increases(values[0]),
        "have a cumulative hazard of 0 at 0": jnp.abs(values[0, 0]) < 1e-6,
    }


def _try_copula(copula: Copula) -> tuple[Any, dict[str, Any]]:
    u = jnp.asarray(_TRIAL_POINTS)
    v = jnp.asarray(_TRIAL_POINTS[::-1])
    values = copula(u, v)
    margin = copula(u, jnp.full_like(u, 1 - 1e-12))
    return values, {
        "have C(u, 1) = u": jnp.allclose(margin, u, atol=1e-8),
        "have C(u, v) = C(v, u)": jnp.allclose(values, values[::-1], rtol=1e-9, atol=0),
    }


# One for each of `PARTS`. It gives some values, and whether each rule holds.
_TRIALS: tuple[Any, ...] = (_try_transform, _try_link, _try_family, _try_copula)
