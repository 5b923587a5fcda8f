"""Compiled predictions under a frailty: at a given value of it, or averaged over it.

Averaging turns a transformation `G` into another, `-log E exp(-G(w x))`. So every marginal curve
is that of a model without frailty, under that transformation.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from jaxcure.kernels.baselines.base import Hazard
from jaxcure.kernels.compiling import compiled
from jaxcure.kernels.numerics import log1m_exp
from jaxcure.kernels.sample import Predictors, Sample
from jaxcure.kernels.transforms import Transform
from jaxcure.models.hazard.cell_values import CellInputs, CellValues, cell_value
from jaxcure.models.hazard.frailty.distributions import LEAST_SCALE, log_density, log_frailty
from jaxcure.models.hazard.frailty.quadrature import LogIntegrand, adaptive_rule
from jaxcure.models.hazard.smooth.subjects import Subjects
from jaxcure.results.prediction.curves import Request

# Cumulative hazards are held within this and its inverse, where every logarithm is finite.
_LARGEST_HAZARD = 1e100
_LEAST_HAZARD = 1e-150
# Below this cumulative hazard, the risk is averaged and not survival, which keeps its digits.
_SMALL_HAZARD = 0.5


class MarginalTransform(Transform):
    """The transformation that a frailty leaves when it is averaged out."""

    given: Transform  # that at a frailty of 1
    scale: Float[Array, " cells"]
    distribution: str = eqx.field(static=True)

    def __call__(self, x: Array) -> Array:
        small = (self.given(x) < _SMALL_HAZARD)[:, None]

        def log_chance(given: Transform, x: Array, shift: Array) -> Array:
            hazard = given(x * jnp.exp(shift))
            risk = log1m_exp(jnp.where(small, jnp.maximum(hazard, _LEAST_HAZARD), 1.0))
            return jnp.where(small, risk, -hazard)

        found = self._log_mean(log_chance, x)
        found = jnp.where(small[:, 0], -log1m_exp(jnp.where(small[:, 0], -found, 1.0)), -found)
        return jnp.where(self._varies & (x > 0), found, self.given(x))

    def log_slope(self, x: Array) -> Array:
        def log_fall(given: Transform, x: Array, shift: Array) -> Array:
            scaled = x * jnp.exp(shift)
            return shift + given.log_slope(scaled) - given(scaled)

        found = self._log_mean(log_fall, x) + self(x)
        return jnp.where(self._varies, found, self.given.log_slope(x))

    @property
    def _varies(self) -> Array:
        return jnp.abs(self.scale) >= LEAST_SCALE

    def _log_mean(self, log_value: Callable[..., Array], x: Array) -> Array:
        """Average a function of the transformation, `x` and the log frailty, on the log scale."""

        def log_integrand(given: Transform, x: Array, scale: Array) -> LogIntegrand:
            prior = log_density(self.distribution, scale)
            return lambda z: log_value(given, x, log_frailty(z, scale)) + prior(z)

        x = jnp.clip(x, 1 / _LARGEST_HAZARD, _LARGEST_HAZARD)
        scale = jnp.where(self._varies, jnp.abs(self.scale), 1.0)
        arguments = self.given, x[:, None], scale[:, None]
        fixed = lax.stop_gradient(arguments)
        nodes, log_weights = adaptive_rule(log_integrand(*fixed), fixed[-1])
        return logsumexp(log_integrand(*arguments)(nodes) + log_weights, axis=1)


def _value(
    spec: Any, request: Request, marginal: bool, predictors: Predictors, at: Hazard, cells: Any
) -> Array:
    """Compute the cells' predictions. The last predictor is the frailty's scale."""
    structure = spec.structure
    if marginal:
        averaged = MarginalTransform(structure.transform, predictors[-1], spec.distribution)
        structure = replace(structure, transform=averaged)
    return cell_value(structure, request, predictors[:-1], at, cells)


@partial(compiled, static=("request", "marginal"))
def frailty_on_steps(
    spec: Any, points: CellInputs, baseline: Array, request: Request, marginal: bool
) -> CellValues:
    """Predict under a step baseline, given its cumulative value in each cell."""

    def value(predictors: Predictors, baseline: Array) -> Array:
        flat = Hazard(baseline, jnp.zeros(()), jnp.array(-jnp.inf))
        return _value(spec, request, marginal, predictors, flat, points)

    if not request.slopes:
        return CellValues(value(points.predictors, baseline))
    values, pull = jax.vjp(value, points.predictors, baseline)
    return CellValues(values, *pull(jnp.ones_like(values)))


@partial(compiled, static=("request", "marginal"))
def frailty_on_smooth(
    spec: Any, frame: Sample, vector: Array, points: CellInputs, request: Request, marginal: bool
) -> CellValues:
    """Predict under a smooth baseline. `frame` supplies its knots, and `vector` its parameters."""

    def value(predictors: Predictors, vector: Array, cell: CellInputs) -> Array:
        predictors, cell = jax.tree.map(lambda x: x[None], (predictors, cell))
        stratum = None if frame.stratum is None else cell.stratum
        at = Subjects.of(spec, frame, vector, predictors, stratum).at(cell.time)
        return _value(spec, request, marginal, predictors, at, cell)[0]

    cells = partial(jax.vmap, in_axes=(0, None, 0))
    if not request.slopes:
        return CellValues(cells(value)(points.predictors, vector, points))
    values, slopes = cells(jax.value_and_grad(value, (0, 1)))(points.predictors, vector, points)
    return CellValues(values, *slopes)
