"""The empirical likelihood of supplements from ranges of the event time (Ding et al. 2014).

Phase two is a random sample of weight `n0`, and a supplement of weight `n_k` from the cases of each
stratum. Row `i` would be such a case with chance `P_ik`. The covariates' distribution has a mass at
each row, and at the best masses a row's log mass is, up to a constant,

    -log(1 + sum_k n_k P_ik / (n0 pi_k)),

where the strata's shares `pi_k` of the population maximise the whole.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcure.kernels import loop, newton
from jaxcure.kernels.numerics import largest

_MOST_STEPS = 100
_LONGEST_STEP = 2.0  # in a log share


class StratumIndicators(NamedTuple):
    """How each row of phase two was sampled. Rows lie along the last axis."""

    in_srs: Bool[Any, " n"]
    member: Bool[Any, "strata n"]  # a censored row is in no stratum

    def supplements(self, weights: Float[Array, " n"]) -> Float[Array, " strata"]:
        """Return the weight of each stratum's supplement."""
        return self.member.astype(float) @ (weights * ~self.in_srs)


def selection_loglik(
    log_shares: Float[Array, " strata"],
    chances: Float[Array, "n strata"],
    marks: StratumIndicators,
    weights: Float[Array, " n"],
) -> Float[Array, " n"]:
    """Compute each row's log mass, less the log share of its stratum if it is a supplement."""
    rates = marks.supplements(weights) / jnp.sum(weights * marks.in_srs) * jnp.exp(-log_shares)
    return -jnp.log1p(chances @ rates) - log_shares @ (marks.member & ~marks.in_srs).astype(float)


def with_unsampled_held(
    information: Float[Array, "strata strata"], marks: StratumIndicators, weights: Array
) -> Float[Array, "strata strata"]:
    """Give curvature to the share of a stratum without a supplement, on which nothing depends."""
    return information + jnp.diag(jnp.where(marks.supplements(weights) > 0, 0.0, 1.0))


def best_log_shares(
    chances: Float[Array, "n strata"], marks: StratumIndicators, weights: Float[Array, " n"]
) -> Float[Array, " strata"]:
    """Maximise over the log shares, in which the likelihood is concave.

    The result is NaN if a supplement comes from a stratum that no row has a chance of reaching.
    """
    chances, weights = jax.lax.stop_gradient((chances, weights))
    rows = partial(selection_loglik, chances=chances, marks=marks, weights=weights)

    def propose(point: Array, _: None) -> loop.Proposal:
        value, score, information = newton.expansion(lambda x: weights @ rows(x), point)
        step = jnp.linalg.solve(with_unsampled_held(information, marks, weights), score)
        distance = largest(step)
        step = newton.shortened(step, distance, jnp.asarray(_LONGEST_STEP))
        return loop.Proposal(value, step, distance < newton.TOLERANCE, jnp.zeros((0, 0)))

    means = weights @ chances / jnp.sum(weights)
    start = jnp.log(jnp.where(marks.supplements(weights) > 0, means, 1.0))
    state = loop.maximise(propose, loop.begin(start, 0, jnp.int32(loop.RUNNING)), _MOST_STEPS)
    return jnp.where(state.status == loop.Status.CONVERGED, state.point, jnp.nan)
