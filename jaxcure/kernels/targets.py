"""What a study estimates: the coefficients, functions of them, baselines and predictions."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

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


class EncodedRow(NamedTuple):
    """One subject to predict for, as arrays of one row."""

    design: Mapping[str, Float[Array, "1 _"]]
    offset: Mapping[str, Float[Array, " 1"]]
    stratum: Int[Array, " 1"]


class Predictions(eqx.Module):
    """Some subjects' predictions, and the signs with which they add up to each estimand."""

    predict: Callable[..., Array] = eqx.field(static=True)  # the model's routine `"predicted"`
    kinds: tuple[str, ...] = eqx.field(static=True)
    times: Float[Any, " subjects"]
    columns: Mapping[str, Float[Any, " subjects"]]
    signs: Float[Any, "estimands subjects"]
    encoded: EncodedRow | None = None  # every subject, as one data set codes its terms

    def __call__(self, objective: Objective, vector: Array) -> Float[Array, " estimands"]:
        """Evaluate the estimands."""

        def one(k: int) -> Array:
            row = jax.tree.map(lambda x: x[k : k + 1], self.encoded)
            return self.predict(objective, vector, row, self.kinds[k], jnp.asarray(self.times)[k])

        return self.signs @ jnp.array(list(map(one, range(len(self.kinds)))))


class Targets(eqx.Module):
    """A study's estimands as one vector: coefficients, derived, baseline values and predictions."""

    labels: tuple[tuple[str, str], ...] = eqx.field(static=True)  # of the coefficients
    derived: tuple[Derived, ...] = eqx.field(static=True)
    digest: str = eqx.field(static=True)  # of what they compute now, which may read a global
    times: tuple[Float[Any, " _"], ...]  # for each of the model's `baseline_parts`
    predictions: Predictions | None = None

    @property
    def size(self) -> int:
        """The length of that vector."""
        return len(self.labels) + len(self.derived) + self._curve_count

    @property
    def _curve_count(self) -> int:
        predictions = 0 if self.predictions is None else len(self.predictions.signs)
        return sum(map(len, self.times)) + predictions

    def coded_as(self, encoded: EncodedRow | None) -> "Targets":
        """Give the predictions their subjects, as one data set codes them."""
        if self.predictions is None:
            return self
        return replace(self, predictions=replace(self.predictions, encoded=encoded))

    def _curves(self, objective: Objective, vector: Array) -> Array:
        """Evaluate the baseline values and the predictions."""
        pairs = zip(self.times, objective.spec.baseline_parts, strict=True)
        likelihood = cast(Likelihood, objective)
        pieces = [
            likelihood.baseline_at(vector, times, part) for times, part in pairs if len(times)
        ]
        if self.predictions is not None:
            pieces.append(self.predictions(objective, vector))
        return jnp.concatenate(pieces)

    def estimates(
        self, objective: Objective, vector: Array, convergence: ConvergenceReport
    ) -> Array:
        """Evaluate the targets at a fit. Those from its curves are NaN unless it converged."""
        pieces = [convergence.estimates, self.derive(convergence.estimates)]
        if self._curve_count:
            values = self._curves(objective, vector)
            pieces.append(jnp.where(convergence.status == Status.CONVERGED, values, jnp.nan))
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
        if self._curve_count:
            gradients = jax.jacrev(self._curves, argnums=1)(objective, fit.inference.vector).T
            pieces.append(variances(objective, fit.point, linear, gradients, sandwich))
        return jnp.sqrt(jnp.concatenate(pieces))

    def derive(self, coefficients: Array) -> Array:
        """Evaluate the derived quantities."""
        named = by_name(self.labels, coefficients)
        return jnp.array([function(named) for function in self.derived], float)
