"""A likelihood to second order in its linear predictors, with its own parameters maximised out."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcure.kernels.objective import Likelihood
from jaxcure.kernels.sample import Predictors


class Profile(NamedTuple):
    """The score and information of a profile likelihood, in each row's predictors.

    The information is never formed. A product with it takes one of the likelihood's own solves.
    """

    score: Predictors
    information_times: Callable[[Predictors], Predictors]
    response: Callable[[Predictors], Float[Array, " size"]]  # of the best vector to such a change
    # What a change in the score of the likelihood's own parameters does to the profile's score.
    passed_on: Callable[[Float[Array, " size"]], Predictors]
    solve: Callable[[Float[Array, " size"]], Float[Array, " size"]]  # with their information

    @staticmethod
    def score_at(likelihood: Likelihood, vector: Array) -> Predictors:
        """Give the score alone, where the likelihood's own parameters are at their maximum."""
        return jax.grad(lambda x: weighted_loglik(with_offsets(likelihood, x), vector))(
            likelihood.sample.offsets
        )

    @classmethod
    def of(cls, likelihood: Likelihood, point: Array) -> "Profile":
        """Expand a likelihood at a point, which need not be its maximum."""
        offsets = likelihood.sample.offsets
        vector = likelihood.vector(point)
        linear = likelihood.linearise(point)

        def total(offsets: Predictors, vector: Array) -> Array:
            return weighted_loglik(with_offsets(likelihood, offsets), vector)

        def solve(gradient: Array) -> Array:
            return linear.solve(gradient[:, None])[:, 0]

        (score, own_score), by_offsets = jax.linearize(
            lambda x: jax.grad(total, (0, 1))(x, vector), offsets
        )
        _, by_vector = jax.linearize(lambda x: jax.grad(total)(offsets, x), vector)

        def passed_on(gradient: Array) -> Predictors:
            return by_vector(solve(gradient))

        def information_times(change: Predictors) -> Predictors:
            direct, crossed = by_offsets(change)
            return jax.tree.map(lambda a, b: -a - b, direct, passed_on(crossed))

        def response(change: Predictors) -> Array:
            return solve(by_offsets(change)[1])

        score = jax.tree.map(jnp.add, score, passed_on(own_score))
        return cls(score, information_times, response, passed_on, solve)


def with_offsets(likelihood: Likelihood, offsets: Predictors) -> Likelihood:
    """Copy a likelihood with other offsets."""
    return replace(likelihood, sample=likelihood.sample._replace(offsets=offsets))


def weighted_loglik(likelihood: Likelihood, vector: Array) -> Float[Array, ""]:
    """Sum the log-likelihoods of the rows that have weight."""
    weights = likelihood.weighting.weights
    return weights @ jnp.where(weights > 0, likelihood.row_loglik(vector), 0.0)
