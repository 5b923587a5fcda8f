"""What a study estimates: the coefficients, functions of them, and the baseline at set times."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxcure.kernels.likelihood import Likelihood
from jaxcure.kernels.loop import Status
from jaxcure.kernels.solver import Verdict
from jaxcure.kernels.variance import Inference

# By part, then by term.
Coefficients = Mapping[str, Mapping[str, ArrayLike]]
Derived = Callable[[Coefficients], ArrayLike]


def by_name(labels: tuple[tuple[str, str], ...], values: Float[Array, " p"]) -> Coefficients:
    named: dict[str, dict[str, ArrayLike]] = {}
    for position, (part, term) in enumerate(labels):
        named.setdefault(part, {})[term] = values[position]
    return named


class Targets(eqx.Module):
    """One vector of the three kinds, in that order, with standard errors by the delta method."""

    labels: tuple[tuple[str, str], ...] = eqx.field(static=True)  # of the coefficients
    derived: tuple[Derived, ...] = eqx.field(static=True)
    digest: str = eqx.field(static=True)  # of what they compute now, which may read a global
    times: Float[Any, " m"]

    def estimates(self, likelihood: Likelihood, point: Array, verdict: Verdict) -> Array:
        coefficients, jumps, _ = likelihood.unpack(point)
        slots, slope, level = self._at_origin(likelihood)
        baseline = jnp.cumsum(jumps)[slots] * jnp.exp(slope @ coefficients + level)
        baseline = jnp.where(verdict.status == Status.CONVERGED, baseline, jnp.nan)
        return jnp.concatenate([verdict.estimates, self._derive(verdict.estimates), baseline])

    def errors(
        self, likelihood: Likelihood, estimates: Array, covariance: Array, inference: Inference
    ) -> Array:
        """`estimates` and `covariance` are the coefficients', on the user's scale."""
        variances = [jnp.diagonal(covariance)]
        if self.derived:
            jacobian = jax.jacfwd(self._derive)(estimates)
            variances.append(jnp.sum(jacobian @ covariance * jacobian, axis=1))
        slots, slope, level = self._at_origin(likelihood)
        centred = inference.baseline[slots]
        spread = (
            inference.baseline_variance[slots]
            + 2 * centred * (inference.baseline_covariance[slots] @ slope)
            + centred**2 * (slope @ inference.covariance @ slope)
        )
        scale = jnp.exp(slope @ inference.coefficients + level)
        return jnp.sqrt(jnp.concatenate([*variances, jnp.maximum(spread, 0.0) * scale**2]))

    def _derive(self, coefficients: Array) -> Array:
        named = by_name(self.labels, coefficients)
        return jnp.array([function(named) for function in self.derived], float)

    def _at_origin(self, likelihood: Likelihood) -> tuple[Array, Array, Array]:
        """The slot of each time; and the slope and level of the predictor at covariates of zero.

        The solver's baseline belongs to the mean latency covariates. Other parts are not centred.
        """
        sample = likelihood.sample
        passed = sample.time <= self.times[:, None]
        slots = jnp.max(jnp.where(passed, sample.slot, 0), axis=1)
        slope = jnp.concatenate([basis.shift for basis in sample.bases])
        return slots, slope, jnp.sum(jnp.array([basis.offset_shift for basis in sample.bases]))
