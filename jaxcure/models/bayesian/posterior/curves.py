"""The fitted functions: smooth terms, the index's function and the cumulative baseline."""

from typing import Any

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcure.data.messages import quoted
from jaxcure.errors import DataError
from jaxcure.kernels.compiling import compiled
from jaxcure.kernels.settings import own_settings
from jaxcure.models.bayesian.posterior.predictive import Predictive
from jaxcure.models.bayesian.posterior.state import PosteriorState
from jaxcure.models.bayesian.sampling import splines
from jaxcure.models.bayesian.sampling.design import Curve
from jaxcure.results.intervals import equal_tailed

BASELINE = Curve("latency", "baseline", 0)
_POINTS = 101

_basis = compiled(splines.basis)


def match(term: str, names: list[tuple[str, str]]) -> int:
    """Find the position of the part and term that is called `term`, with or without its part."""
    wanted = "".join(str(term).split())
    squeezed = [(part, "".join(name.split())) for part, name in names]
    found = [k for k, (part, name) in enumerate(squeezed) if wanted in (name, part + name)]
    if len(found) != 1:
        known = quoted(" ".join(names[k]) for k in found or range(len(names)))
        raise ValueError(f"term must be one of {known}; got {term!r}.")
    return found[0]


def find(sampled: PosteriorState, term: str) -> Curve:
    """Look up a nonlinear term, or the baseline, by name."""
    curves = [*sampled.curves, BASELINE]
    return curves[match(term, [(curve.part, curve.name) for curve in curves])]


def observed(sampled: PosteriorState, curve: Curve) -> np.ndarray:
    """Find where the data lie along the curve's axis."""
    target = sampled.target
    if curve == BASELINE:
        return np.array([0.0, target.last_event])
    if sampled.seen is None:  # the knots span the data, or nearly all of them
        return coefficients(sampled, curve)[0]
    cohort = sampled.cohort
    if (index := target.design.index) is None or curve != index.curve:
        return cohort.arrays.design[curve.key][:, 0]
    with own_settings():
        return np.asarray(index.values(sampled.direction, index.columns(cohort.arrays.design)))


def coefficients(sampled: PosteriorState, curve: Curve) -> tuple[np.ndarray, np.ndarray]:
    """Give the curve's knots, and its coefficients in each draw."""
    target = sampled.target
    draws = sampled.pooled.draws
    if curve == target.assumptions.shape.index:
        return splines.index_knots(curve.size), np.asarray(draws.link)
    with own_settings():
        if curve == BASELINE:
            return np.asarray(target.mesh.edges), np.asarray(jax.vmap(target.baseline)(draws))
        scales = getattr(target.design, curve.part)
        of_draws = jax.vmap(lambda x: scales.spline_of(curve, x), out_axes=(None, 0))
        return jax.device_get(of_draws(getattr(draws, curve.part)))


def band(sampled: PosteriorState, curve: Curve, at: ArrayLike | None, level: float) -> pd.DataFrame:
    """Tabulate a curve with its pointwise credible band, for `Posterior.curve`."""
    if at is None:
        seen = observed(sampled, curve)
        at = np.linspace(seen.min(), seen.max(), _POINTS)
    points = np.ravel(at)
    if points.dtype.kind not in "fiu" or not (len(points) and np.isfinite(points).all()):
        raise DataError(f"at must be finite numbers; got {at!r}.")
    points = points.astype(float)
    knots, draws = coefficients(sampled, curve)
    if curve != BASELINE:
        with own_settings():
            basis = np.asarray(_basis(knots, points)).T
    elif np.any(points < 0):
        raise DataError(f"The baseline begins at time 0; got {points.min():g}.")
    else:
        basis, _ = Predictive(sampled).splines(points)
    values = basis @ draws.T
    centre: Any = np.median if curve == BASELINE else np.mean
    low, high = equal_tailed(values, level)
    return pd.DataFrame(
        {"at": points, "estimate": centre(values, axis=1), "conf_low": low, "conf_high": high}
    )
