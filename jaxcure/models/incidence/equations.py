"""The estimating equations of a cause's probability, as a quasi-likelihood for the solver.

A point holds the whitened coefficients of each horizon in turn. The horizons share nothing but
their rows, through which their estimates are correlated.
"""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float, Int

from jaxcure.kernels import newton
from jaxcure.kernels.compiling import compiled
from jaxcure.kernels.loop import Proposal, Status
from jaxcure.kernels.newton import Curvature
from jaxcure.kernels.numerics import largest, row_derivatives
from jaxcure.kernels.objective import Linearisation, Objective, ReportedTerms
from jaxcure.kernels.problem import Problem
from jaxcure.kernels.tangents import by_reverse_mode
from jaxcure.models.incidence.outcomes import FollowUp, Masses, masses_at

if TYPE_CHECKING:
    from jaxcure.models.incidence.spec import IncidenceSpec


# Per unit of weight. By the time that a value is this high, the finite coefficients have settled.
_RUNAWAY = 100.0


class BinomialEquations(Objective):
    """The weighted or imputed binomial equations at every horizon."""

    spec: "IncidenceSpec"

    @property
    def dense(self) -> int:
        return len(self.spec.horizons) * self.coefficients

    def follow_up(self, horizon: Array, weights: Array | None = None) -> FollowUp:
        """Give the rows as they are seen by a horizon, by default at the objective's weights."""
        weights = self.weighting.weights if weights is None else weights
        return FollowUp(jax.tree.map(jnp.asarray, self.sample), weights, horizon, self.parallel)

    @property
    def longest(self) -> FollowUp:
        """The rows as they are seen by the last horizon."""
        return self.follow_up(jnp.max(self.spec.horizons))

    def _masses(self, horizon: Array, weights: Array | None = None) -> Masses:
        return masses_at(self.spec, self.follow_up(horizon, weights), self.longest.lost)

    def completed(self) -> Self:
        # A kernel on a grid has no forward derivative, so `score` finds the masses for itself.
        held = jax.lax.stop_gradient(self)
        masses = jax.vmap(held._masses)(jnp.asarray(held.spec.horizons))
        return replace(self, weighting=self.weighting._replace(derived=masses))

    def opening_status(self) -> Int[Array, ""]:
        if self.sample.entry is None:
            stranded = self.longest.stranded()
        else:  # a risk set may be empty at one horizon, and fill again
            horizons = jnp.asarray(self.spec.horizons)
            stranded = jax.vmap(lambda x: self.follow_up(x).entry_weights().stranded)(horizons)
        return jnp.where(jnp.any(stranded), Status.INVALID_DATA, super().opening_status())

    def _by_horizon(self, point: Array) -> Float[Array, "horizons p"]:
        return point.reshape(len(self.spec.horizons), self.coefficients)

    def _rows(self, masses: Masses, predictor: Array) -> Float[Array, " n"]:
        link = self.spec.link
        return masses.quasi_loglik(link.log_mean(predictor), link.log_complement(predictor))

    def _predictor(self, coefficients: Array) -> Float[Array, " n"]:
        return self.safe_arguments(self.sample.predictors(coefficients))[0]

    def start(self) -> Array:
        def level(masses: Masses) -> Array:
            share = jnp.average(masses.cause, weights=self.weighting.weights)
            return self.at_levels([self.spec.link.start(jnp.maximum(share, 1e-4))])

        return jax.vmap(level)(self.weighting.derived).ravel()

    def perturbed_start(self, point: Array, perturbation: Array) -> Array:
        return (self._by_horizon(point) + perturbation[:-1]).ravel()

    def _curvature(self, masses: Masses, coefficients: Array) -> tuple[Array, Array, Curvature]:
        weights = self.weighting.weights
        [columns] = self.sample.columns
        value, [slope], bend = row_derivatives(
            lambda x: jnp.sum(weights * self._rows(masses, x)), (self._predictor(coefficients),)
        )
        score = columns @ slope
        information = (columns * bend[0, 0]) @ columns.T
        return value, score, Curvature.of(information, score, self.total_events, None)

    def _propose(self, masses: Masses, coefficients: Array) -> Proposal:
        """Propose the Newton step of one horizon."""
        value, score, curvature = self._curvature(masses, coefficients)
        reach = self.sample.reach
        radius = newton.trust_radius(reach, coefficients)
        ascent = curvature.ascent(reach, radius)
        step = ascent.step
        distance = largest(reach * step)
        settled = (distance < newton.TOLERANCE) & ascent.at_maximum(jnp.sum(jnp.abs(score)))
        # Fine's outcomes exceed one, and where their mean does, the equation has no root. The
        # value then grows for ever, past any that a log-likelihood could have.
        unbounded = value > _RUNAWAY * jnp.sum(self.weighting.weights)
        heading = step / jnp.linalg.norm(step)
        return Proposal(
            value=value,
            step=jnp.where(unbounded, 0.0, newton.shortened(step, distance, radius)),
            settled=settled | unbounded,
            flat=ascent.flat + jnp.where(unbounded, jnp.outer(heading, heading), 0),
        )

    def propose(self, point: Array, method: str, held: Array | None) -> Proposal:
        value, step, settled, flat, _ = jax.vmap(self._propose)(
            self.weighting.derived, self._by_horizon(point)
        )
        return Proposal(jnp.sum(value), step.ravel(), jnp.all(settled), block_diag(*flat))

    def score(self, point: Array) -> Array:
        return by_reverse_mode(_equations, (self, point))

    def influence(self, point: Array, directions: Array) -> Array:
        """Differentiate the equations in the weights, through every curve that they use."""

        def of_horizon(horizon: Array, coefficients: Array) -> Float[Array, "p n"]:
            def score(weights: Array) -> Array:
                masses = self._masses(horizon, weights)
                slope = jax.grad(lambda x: weights @ self._rows(masses, self._predictor(x)))
                return slope(coefficients)

            return jax.jacrev(score)(self.weighting.weights)

        slopes = jax.vmap(of_horizon)(jnp.asarray(self.spec.horizons), self._by_horizon(point))
        return slopes.reshape(self.dense, len(self.weighting.weights)).T @ directions

    def linearise(self, point: Array) -> Linearisation:
        def inverse(masses: Masses, coefficients: Array) -> Array:
            # A direction without a root keeps its slope, and is flat all the same.
            curvature = self._curvature(masses, coefficients)[2]
            curvature = curvature._replace(slopes=jnp.zeros_like(curvature.slopes))
            return curvature.inverse(curvature.values)

        bread = block_diag(*jax.vmap(inverse)(self.weighting.derived, self._by_horizon(point)))
        return Linearisation(jnp.asarray(jnp.nan, float), None, lambda x: bread @ x, bread)

    def terms(self, point: Array) -> ReportedTerms:
        values, slopes, spread = jax.vmap(super().terms)(self._by_horizon(point))
        return ReportedTerms(values.ravel(), block_diag(*slopes), spread.ravel())


def _equations(arguments: tuple[BinomialEquations, Array]) -> Float[Array, " dense"]:
    """Evaluate an objective's equations at a point, from its rows and weights alone."""
    objective, point = arguments
    weights = objective.weighting.weights

    def of_horizon(horizon: Array, coefficients: Array) -> Float[Array, " p"]:
        rows = objective.follow_up(horizon)._replace(holds_divisor=False)
        masses = masses_at(objective.spec, rows, objective.longest.lost)
        slope = jax.grad(lambda x: weights @ objective._rows(masses, objective._predictor(x)))
        return slope(coefficients)

    horizons = jnp.asarray(objective.spec.horizons)
    return jax.vmap(of_horizon)(horizons, objective._by_horizon(point)).ravel()


class FollowUpChecks(NamedTuple):
    """What the warnings about follow-up need: censoring weights, lone rows and the cost of ties."""

    inverse_weights: Float[Array, " n"]
    chance: Float[Array, " n"]
    borrows: Bool[Array, " n"]
    lost_to_ties: Float[Array, ""]


@partial(compiled, effort=Problem.compiler_effort)
def follow_up_checks(problem: Problem) -> FollowUpChecks:
    """Compute those figures at the last horizon."""
    objective = cast(BinomialEquations, problem.objective())
    rows = objective.longest
    if rows.sample.entry is not None:
        inverse = rows.entry_weights().inverse
        return FollowUpChecks(
            inverse, jnp.ones_like(inverse), jnp.zeros_like(rows.lost), jnp.zeros(())
        )
    borrows = rows.borrows() if objective.spec.imputes else jnp.zeros_like(rows.lost)
    inverse = rows.inverse_weights(~rows.lost, None)
    return FollowUpChecks(inverse, rows.follow_up_probability(), borrows, rows.lost_to_ties())
