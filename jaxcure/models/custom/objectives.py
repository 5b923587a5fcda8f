"""A user's log-likelihood or estimating equations, as objectives for the solver."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Self, cast

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from jaxcure.kernels import newton
from jaxcure.kernels.compiling import compiled
from jaxcure.kernels.loop import Proposal
from jaxcure.kernels.newton import Curvature
from jaxcure.kernels.numerics import largest
from jaxcure.kernels.objective import Likelihood, Linearisation, Objective, ReportedTerms
from jaxcure.kernels.problem import Problem

if TYPE_CHECKING:
    from jaxcure.models.custom.spec import UserSpec


# Of a correlation matrix. Below it some equations are as one at the start.
_DEPENDENT = 1e-12


class UserObjective(Objective):
    """What a user's likelihood and equations share."""

    spec: "UserSpec"

    @property
    def dense(self) -> int:
        return self.coefficients + len(self.spec.names)

    def start(self) -> Array:
        return jnp.r_[jnp.zeros(self.coefficients), self.spec.start / self.spec.units]

    def subjects(self) -> dict[str, Array]:
        """Give what the user's function sees of each row.

        A row without weight may hold anything, so a real one stands in for it.
        """
        weights = self.weighting.weights
        real = jnp.where(weights > 0, jnp.arange(len(weights)), jnp.argmax(weights))
        return jax.tree.map(lambda x: jnp.asarray(x)[..., real], self.sample.extra)

    def rows(self, point: Array, subjects: dict[str, Array] | None = None) -> Float[Array, "n ..."]:
        """Evaluate the user's function in each row. A loop should find the `subjects` only once."""
        given = self.subjects() if subjects is None else subjects
        return self.spec.row_values(self.spec.named(self.sample.bases, point), given)

    def terms(self, point: Array) -> ReportedTerms:
        plain = super().terms(point)
        units = self.spec.units
        slopes = block_diag(plain.slopes, jnp.diag(units))
        return ReportedTerms(slopes @ point, slopes, jnp.r_[plain.spread, 1 / units])

    def _proposal(self, point: Array, value: Array, curvature: Curvature) -> Proposal:
        reach = jnp.pad(self.sample.reach, (0, len(self.spec.names)), constant_values=1)
        radius = newton.trust_radius(reach, point)
        ascent = curvature.ascent(reach, radius)
        distance = largest(reach * ascent.step)
        gradient = jnp.sum(jnp.abs(curvature.slopes))
        settled = (distance < newton.TOLERANCE) & ascent.at_maximum(gradient)
        return Proposal(
            value, newton.shortened(ascent.step, distance, radius), settled, ascent.flat
        )


class UserLikelihood(UserObjective, Likelihood):
    """A user's log-likelihood, maximised by Newton's method."""

    def row_loglik(self, vector: Array) -> Array:
        return self.rows(vector)

    def expansion(self, point: Array) -> tuple[Array, Array, Array]:
        """Give the penalised log-likelihood, its gradient and its negative Hessian."""
        return newton.expansion(
            lambda x: self.weighting.weights @ self.rows(x) + self.penalty(x), point
        )

    def _system(self, point: Array, held: Array | None) -> tuple[Array, Curvature]:
        value, score, information = self.expansion(point)
        free = None
        if held is not None:
            held = jnp.pad(held, (0, self.dense - len(held)))
            free = jnp.eye(self.dense) - jnp.outer(held, held)
        return value, Curvature.of(information, score, self.total_events, free)

    def propose(self, point: Array, method: str, held: Array | None) -> Proposal:
        return self._proposal(point, *self._system(point, held))

    def linearise(self, point: Array) -> Linearisation:
        value, curvature = self._system(point, None)
        covariance = curvature.inverse(curvature.values)
        return Linearisation(value, covariance, lambda x: covariance @ x, covariance)


class UserEquations(UserObjective):
    """A user's estimating equations, solved by Newton steps that must lower their norm."""

    def completed(self) -> Self:
        """Whiten the equations at the start, so that their units and order do not matter."""
        rows = self.rows(self.start())
        weights = self.weighting.weights
        # The root does not depend on the whitening.
        moments = jax.lax.stop_gradient((rows.T * weights) @ rows / jnp.sum(weights))
        size = jnp.sqrt(jnp.where(jnp.diagonal(moments) > 0, jnp.diagonal(moments), 1.0))
        values, vectors = jnp.linalg.eigh(moments / size / size[:, None])
        whitening = vectors / size[:, None] / jnp.sqrt(jnp.where(values > _DEPENDENT, values, 1.0))
        return replace(self, weighting=self.weighting._replace(derived=whitening))

    def score(self, point: Array) -> Array:
        return self.weighting.weights @ self.rows(point) @ self.weighting.derived

    def _system(self, point: Array) -> tuple[Array, Array, Curvature]:
        """Give the sums, their Jacobian's left singular vectors, and the rest of its SVD."""

        def total(point: Array) -> tuple[Array, Array]:
            return (self.score(point),) * 2

        slope, sums = jax.jacfwd(total, has_aux=True)(point)
        # LAPACK's decomposition may never return from a matrix that is not finite.
        finite = jnp.all(jnp.isfinite(slope))
        left, values, right = jnp.linalg.svd(jnp.where(finite, -slope, 0.0))
        values = jnp.where(finite, values, jnp.nan)
        return sums, left, Curvature(values, right.T, sums @ left, newton.FLAT * self.total_events)

    def propose(self, point: Array, method: str, held: Array | None) -> Proposal:
        sums, _, curvature = self._system(point)
        # The one keeps the loop's slack above the rounding of a norm that is nearly zero.
        value = -1 - jnp.sum((sums / jnp.sum(self.weighting.weights)) ** 2)
        return self._proposal(point, value, curvature)

    def linearise(self, point: Array) -> Linearisation:
        _, left, curvature = self._system(point)
        bread = (left / jnp.where(curvature.flat, jnp.inf, curvature.values)) @ curvature.vectors.T
        return Linearisation(jnp.asarray(jnp.nan, float), None, lambda x: bread @ x, bread)

    def influence(self, point: Array, directions: Array) -> Array:
        return self.rows(point) @ self.weighting.derived @ directions


@partial(compiled, effort=Problem.compiler_effort)
def finite_at_start(problem: Problem) -> tuple[Bool[Array, " n"], Bool[Array, " n"]]:
    """Mark the rows whose value is finite at the start, and those whose derivatives are."""
    objective = cast(UserObjective, problem.objective())
    user_spec = objective.spec
    weights = problem.weights
    start = objective.start()

    def finite(subject: Mapping[str, Array]) -> tuple[Array, Array]:
        def value(point: Array) -> Array:
            return user_spec.subject_value(user_spec.named(problem.sample.bases, point), subject)

        # One direction meets every entry of the matrix, without holding it for each row.
        sloped = value if user_spec.equations else jax.grad(value)
        slope = jax.jvp(sloped, (start,), (jnp.ones_like(start),))[1]
        return jnp.isfinite(value(start)).all(), jnp.isfinite(slope).all()

    values, slopes = jax.vmap(finite, in_axes=-1)(problem.sample.extra)
    return values | (weights == 0), slopes | (weights == 0)
