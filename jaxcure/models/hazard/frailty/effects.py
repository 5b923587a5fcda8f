"""Each group's frailty given its data, by a rule fine enough to check the fit's own."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax
from jaxtyping import Array, Float
from scipy.special import ndtr, ndtri

from jaxcure.data.table import column_of
from jaxcure.kernels.compiling import compiled
from jaxcure.kernels.problem import Problem
from jaxcure.kernels.settings import own_settings
from jaxcure.models.hazard.frailty.distributions import LEAST_SCALE, log_frailty
from jaxcure.models.hazard.frailty.quadrature import FINE, USUAL
from jaxcure.results.state import FitState
from jaxcure.results.tables import critical_value


class FrailtyPosterior(NamedTuple):
    """The distribution of each group's log frailty given its data, at the estimates."""

    nodes: Float[Any, "groups k"]
    chances: Float[Any, "groups k"]
    error: Float[Any, " groups"]  # of the usual rule, in the group's log-likelihood


@compiled
def _posterior(problem: Problem, point: Array) -> FrailtyPosterior:
    objective: Any = problem.objective()
    parameters = objective.parameters_of(objective.vector(point))
    nodes, log_weights = objective.rule(parameters, FINE)
    # No more nodes at once than a fit takes.
    blocks = nodes.reshape(len(nodes), -1, USUAL.nodes).swapaxes(0, 1)
    found = lax.map(objective.log_integrand(parameters), blocks).swapaxes(0, 1)
    found = found.reshape(nodes.shape) + log_weights
    usual = objective.group_loglik(parameters, objective.rule(parameters))
    scale = objective.frailty_scale(parameters)
    return FrailtyPosterior(
        log_frailty(nodes, jnp.where(scale < LEAST_SCALE, 0.0, scale)),
        jax.nn.softmax(found),
        usual - jax.nn.logsumexp(found, axis=1),
    )


def frailty_posterior(state: FitState) -> FrailtyPosterior:
    """Find the posterior of each of a fit's groups, in the order of their labels."""
    count = np.asarray(state.cohort.arrays.group).max() + 1
    with own_settings():
        found = jax.device_get(_posterior(state.problem, state.solution.point))
    return FrailtyPosterior(*(x[:count] for x in found))


def predicted_frailties(state: FitState, level: float) -> pd.DataFrame:
    """Make the table of `Fit.frailties`."""
    z = critical_value(level)
    cohort = state.cohort
    group: Any = cohort.arrays.group
    nodes, chances, _ = frailty_posterior(state)
    # About 1, so that a variance of zero gives exactly that.
    excess = np.expm1(nodes)
    mean = np.sum(chances * excess, axis=1)
    low, high = (np.exp(_quantiles(nodes, chances, ndtr(x))) for x in (-z, z))
    first = np.unique(group, return_index=True)[1]
    return pd.DataFrame(
        {
            "group": column_of(cohort.rows, str(cohort.group_column)).iloc[first].array,
            "rows": np.bincount(group),
            "events": np.bincount(group, cohort.arrays.event).astype(int),
            "estimate": 1 + mean,
            "std_error": np.sqrt(np.sum(chances * (excess - mean[:, None]) ** 2, axis=1)),
            "conf_low": low,
            "conf_high": high,
        }
    )


def _quantiles(nodes: np.ndarray, chances: np.ndarray, probability: float) -> np.ndarray:
    """Interpolate one quantile of each row's distribution, on the scale of normal scores."""
    # The trapezoid up to each node, with the first correction of Euler and Maclaurin.
    below = np.cumsum(chances, axis=1) - chances / 2 - np.gradient(chances, axis=1) / 12
    scores = ndtri(np.clip(below, 1e-300, 1 - 1e-16))
    wanted = ndtri(probability)
    after = np.clip(np.sum(scores < wanted, axis=1, keepdims=True), 1, nodes.shape[1] - 1)
    (early, late), (left, right) = (
        np.take_along_axis(x, after - [1, 0], axis=1).T for x in (scores, nodes)
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        return left + (right - left) * np.clip((wanted - early) / (late - early), 0.0, 1.0)
