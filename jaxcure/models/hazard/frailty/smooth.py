"""A shared frailty under a parametric or spline baseline."""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxcure.kernels.objective import Sums
from jaxcure.models.hazard.frailty.likelihood import FrailtyLikelihood, GivenFrailty
from jaxcure.models.hazard.smooth.likelihood import SmoothObjective


class SmoothFrailty(FrailtyLikelihood, SmoothObjective):
    """The marginal likelihood of a shared frailty, for exact and interval-censored times."""

    def given_frailty(self, parameters: Array) -> GivenFrailty:
        subjects = self.subjects(parameters)
        *others, latency = subjects.predictors

        def loglik(shift: Array) -> Array:
            return self.rows_of(subjects._replace(predictors=(*others, latency + shift)))[0]

        baseline = subjects.at(self.safe_arguments((self.sample.time,))[0]).cumulative
        return GivenFrailty(jax.vmap(loglik, 1, 1), baseline * jnp.exp(latency))

    def expansion(self, point: Array) -> tuple[Array, Array, Array]:
        value, score, information, _ = self.derivatives(point, self.rule(point))
        return value, score, (information + information.T) / 2

    def over_blocks(self, add: Callable[[Self, Sums], Sums], sums: Sums, size: int) -> Sums:
        """Take all the rows at once, since a block would split the groups."""
        return add(self, sums)
