"""The marginal likelihood of a shared frailty, whatever the baseline.

Given its frailty, a group's rows are independent. With `f_i` the log-likelihood of a row, and `W_g`
the weight that the rows of a group share, the log-likelihood is

    sum_g W_g log E exp(sum_{i in g} f_i(latency predictor + log frailty)).

The frailty's scale is the last coefficient: that of a part whose only column is ones. The
likelihood is even in it, so a variance of zero is a maximum like any other, and needs no bound.
"""

import abc
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, Int

from jaxcure.kernels.objective import Likelihood, ReportedTerms
from jaxcure.models.hazard.frailty.distributions import LEAST_SCALE, log_density, log_frailty
from jaxcure.models.hazard.frailty.quadrature import (
    USUAL,
    LogIntegrand,
    QuadratureRule,
    Resolution,
    adaptive_rule,
)

_FIRST_SCALE = 0.5
# At zero the slope in the scale is zero whatever the data, so no start may lie there.
_LEAST_FIRST_SCALE = 0.25
# Stands for a slope of zero, which would mark the term as not identified.
_NIL_SLOPE = 1e-100


class GivenFrailty(NamedTuple):
    """The rows' log-likelihoods as a function of their log frailties."""

    loglik: Callable[[Float[Array, "n k"]], Float[Array, "n k"]]
    hazard: Float[Array, " n"]  # the cumulative baseline, times the relative risk


class FrailtyLikelihood(Likelihood):
    """A likelihood that is a sum over groups. It is mixed into the objective of a baseline."""

    @abc.abstractmethod
    def given_frailty(self, parameters: Array) -> GivenFrailty:
        """Prepare the rows' log-likelihoods, at the coefficients and the baseline's values."""

    def parameters_of(self, vector: Array) -> Array:
        """Convert a vector to what `given_frailty` takes; by default it is the same."""
        return vector

    @property
    def groups(self) -> int:
        """The number of places for groups, of which the last may be empty."""
        return min(self.spec.groups or len(self.sample.time), len(self.sample.time))

    @property
    def group(self) -> Int[Array, " n"]:
        """Each row's group. A row without weight may be put in any."""
        assert self.sample.group is not None
        return jnp.minimum(self.sample.group, self.groups - 1)

    @property
    def is_cox(self) -> bool:
        """Whether a group's events and total hazard are all that its frailty depends on."""
        return self.spec.is_cox and self.sample.right is None

    def by_group(self, values: Float[Array, "n ..."]) -> Array:
        """Sum within each group the values of the rows that have weight."""
        kept = jnp.where(self.weighting.weights > 0, values.T, 0.0).T
        return jax.ops.segment_sum(kept, self.group, self.groups, mode="promise_in_bounds")

    def from_group(self, values: Float[Array, "groups ..."]) -> Array:
        """Give each row its group's values, or zeros if it has no weight."""
        found = values.at[self.group].get(mode="promise_in_bounds")
        return jnp.where(self.weighting.weights > 0, found.T, 0.0).T

    @property
    def group_sizes(self) -> Float[Array, " groups"]:
        """How many rows with weight each group has."""
        return self.by_group(jnp.ones_like(self.weighting.weights))

    @property
    def group_weights(self) -> Float[Array, " groups"]:
        """The weight that each group's rows share."""
        return self.by_group(self.weighting.weights) / jnp.maximum(self.group_sizes, 1.0)

    def frailty_scale(self, parameters: Array) -> Float[Array, ""]:
        """Give the root of the frailty's variance."""
        signed = parameters[self.coefficients - 1]
        return jnp.where(signed < 0, -signed, signed)

    def log_integrand(self, parameters: Array) -> LogIntegrand:
        """Give the log density of each group's data and its `z` together."""
        rows = self.given_frailty(parameters)
        scale = self.frailty_scale(parameters)

        def with_prior(loglik: Callable[[Array], Array]) -> LogIntegrand:
            prior = log_density(self.spec.distribution, scale)
            return lambda z: loglik(log_frailty(z, scale)) + prior(z)

        if not self.is_cox:
            return with_prior(lambda u: self.by_group(rows.loglik(self.from_group(u))))
        at_one = rows.loglik(jnp.zeros((len(rows.hazard), 1)))[:, 0]
        summed = at_one + rows.hazard, 1.0 * self.outcome().event, rows.hazard
        rest, events, hazard = (self.by_group(x)[:, None] for x in summed)
        return with_prior(lambda u: rest + events * u - hazard * jnp.exp(u))

    def rule(self, parameters: Array, resolution: Resolution = USUAL) -> QuadratureRule:
        """Place each group's nodes. An integral does not depend on them, so they have no slope."""
        fixed, parameters = lax.stop_gradient((self, parameters))
        scale = jnp.full((self.groups, 1), self.frailty_scale(parameters))
        return adaptive_rule(fixed.log_integrand(parameters), scale, resolution)

    def group_loglik(self, parameters: Array, rule: QuadratureRule) -> Float[Array, " groups"]:
        """Integrate each group's likelihood over its frailty, and take the logarithm."""
        return logsumexp(self.log_integrand(parameters)(rule.nodes) + rule.log_weights, axis=1)

    def row_loglik(self, vector: Array) -> Array:
        """Share each group's log-likelihood equally among its rows."""
        parameters = self.parameters_of(vector)
        found = self.group_loglik(parameters, self.rule(parameters))
        return self.from_group(found / jnp.maximum(self.group_sizes, 1.0))

    def derivatives(
        self, parameters: Array, rule: QuadratureRule
    ) -> tuple[Array, Float[Array, " size"], Float[Array, "dense size"], Float[Array, "groups k"]]:
        """Differentiate the groups' total twice.

        Returns:
            Its value, its gradient and the first rows of its negative Hessian; and the probability
            of each node given its group's data.
        """
        weights = self.group_weights

        def slope(parameters: Array) -> tuple[Array, tuple[Array, Array]]:
            joint, pull = jax.vjp(lambda x: self.log_integrand(x)(rule.nodes), parameters)
            joint += rule.log_weights
            loglik = logsumexp(joint, axis=1, keepdims=True)
            posterior = jnp.exp(joint - loglik)
            return pull(weights[:, None] * posterior)[0], (weights @ loglik[:, 0], posterior)

        score, change, (value, posterior) = jax.linearize(slope, parameters, has_aux=True)
        # One direction at a time, since each takes an array of all the rows by all the nodes.
        directions = jnp.eye(self.dense, len(parameters))
        return value, score, -lax.map(change, directions), posterior

    def influence(self, point: Array, directions: Array) -> Array:
        return lax.map(jax.linearize(self.row_loglik, self.vector(point))[1], directions.T).T

    def at_levels(self, levels: Sequence[Array]) -> Array:
        others = levels[: len(self.sample.columns) - 1]
        return super().at_levels([*others, jnp.array(_FIRST_SCALE)])

    def perturbed_start(self, point: Array, perturbation: Array) -> Array:
        return super().perturbed_start(point, perturbation.at[self.coefficients - 1].set(0.0))

    def restart(self, point: Array, events: Array) -> Array:
        scale = jnp.maximum(self.frailty_scale(point), _LEAST_FIRST_SCALE)
        return super().restart(point, events).at[self.coefficients - 1].set(scale)

    def terms(self, point: Array) -> ReportedTerms:
        """Report the square of the frailty's scale in its place."""
        terms = super().terms(point)
        k = self.coefficients - 1
        at_zero = jnp.abs(point[k]) < LEAST_SCALE
        slope = jnp.where(at_zero, _NIL_SLOPE, 2 * point[k])
        return ReportedTerms(
            terms.values.at[k].set(jnp.where(at_zero, 0.0, point[k] ** 2)),
            terms.slopes.at[k, k].set(slope),
            terms.spread.at[k].set(1 / jnp.abs(slope)),
        )
