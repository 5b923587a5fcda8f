"""What a study estimates: the coefficients, functions of them, and the baseline at set times."""

from collections.abc import Callable, Mapping
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxcure.kernels.estimator import Solution
from jaxcure.kernels.loop import Status
from jaxcure.kernels.objective import Likelihood, Linearisation, Objective
from jaxcure.kernels.solver import ConvergenceReport
from jaxcure.kernels.variance import variances

# By part, then by term.
Coefficients = Mapping[str, Mapping[str, ArrayLike]]
Derived = Callable[[Coefficients], ArrayLike]


def by_name(labels: tuple[tuple[str, str], ...], values: Float[Array, " p"]) -> Coefficients:
    """Arrange the coefficients by part and then by term."""
    named: dict[str, dict[str, ArrayLike]] = {}
    for position, (part, term) in enumerate(labels):
        named.setdefault(part, {})[term] = values[position]
    return named


class Targets(eqx.Module):
    """A study's estimands as one vector: coefficients, derived quantities and baseline values."""

    labels: tuple[tuple[str, str], ...] = eqx.field(static=True)  # of the coefficients
    derived: tuple[Derived, ...] = eqx.field(static=True)
    digest: str = eqx.field(static=True)  # of what they compute now, which may read a global
    times: tuple[Float[Any, " _"], ...]  # for each of the model's `baseline_parts`

    @property
    def size(self) -> int:
        """The length of that vector."""
        return len(self.labels) + len(self.derived) + sum(map(len, self.times))

    def _baselines(self, objective: Objective, vector: Array) -> Array:
        pairs = zip(self.times, objective.spec.baseline_parts, strict=True)
        return jnp.concatenate([cast(Likelihood, objective).baseline_at(vector, *x) for x in pairs])

    def estimates(
        self, objective: Objective, vector: Array, convergence: ConvergenceReport
    ) -> Array:
        """Evaluate the targets at a fit. The baseline values are NaN unless it converged."""
        pieces = [convergence.estimates, self.derive(convergence.estimates)]
        if any(map(len, self.times)):
            baseline = self._baselines(objective, vector)
            pieces.append(jnp.where(convergence.status == Status.CONVERGED, baseline, jnp.nan))
        return jnp.concatenate(pieces)

    def errors(
        self, objective: Objective, fit: Solution, linear: Linearisation, sandwich: bool
    ) -> Array:
        """Return the targets' standard errors, by the delta method."""
        if objective.spec.sparse_penalty is not None:
            return jnp.full(self.size, jnp.nan)
        pieces = [jnp.diagonal(fit.covariance)]
        if self.derived:
            jacobian = jax.jacfwd(self.derive)(fit.convergence.estimates)
            pieces.append(jnp.sum(jacobian @ fit.covariance * jacobian, axis=1))
        if any(map(len, self.times)):
            gradients = jax.jacrev(self._baselines, argnums=1)(objective, fit.inference.vector).T
            pieces.append(variances(objective, fit.point, linear, gradients, sandwich))
        return jnp.sqrt(jnp.concatenate(pieces))

    def derive(self, coefficients: Array) -> Array:
        """Evaluate the derived quantities."""
        named = by_name(self.labels, coefficients)
        return jnp.array([function(named) for function in self.derived], float)
