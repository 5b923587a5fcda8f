"""The variance of a step baseline in every slot, in time linear in the rows."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.linalg.lapack import dtbtrs

from jaxcure.kernels.sweep import Sweep, following, previous, recurrence

if TYPE_CHECKING:
    from jaxcure.models.hazard.step.fixed import BaselineBlock, FixedCovariates
    from jaxcure.models.hazard.step.jumps import StepObjective


class BaselineChain(NamedTuple):
    """The model-based errors of `L`: a Markov chain, less its response to the coefficients'."""

    carried: Float[Array, " slots"]
    innovation: Float[Array, " slots"]
    response: Float[Array, "slots p"]


class VarianceTables(NamedTuple):
    """The variance of `L` in every slot, and its covariance with the coefficients."""

    variance: Float[Array, " slots"]  # of `L`
    covariance: Float[Array, "slots p"]  # with the whitened coefficients
    chain: BaselineChain | None = None


class _RowScores(NamedTuple):
    """The weighted score of each row."""

    on_jump: Float[Array, " n"]  # in the jump of the row's slot
    on_sum: Float[Array, " n"]  # in the running sum there


def tabulate_variance(
    objective: "FixedCovariates",
    point: Array,
    block: "BaselineBlock",
    covariance: Float[Array, "p p"],
    effects: Float[Array, "n p"] | None,
    sampled: bool = True,
) -> VarianceTables:
    """Compute the variance of `L` in every slot, and its covariance with the coefficients.

    For the sandwich, `effects` holds each row's effect on the coefficients, and then on any further
    estimates. `sampled` says that the weights are sampling weights.
    """
    sweep = block.sweep
    by_slot = objective.by_slot
    response = block.response()
    response = jnp.pad(response, ((0, 0), (0, len(covariance) - response.shape[1])))
    own_variance = sweep.sum_variance()
    own_covariance = jnp.zeros_like(response)
    if effects is not None:
        scores = _row_scores(objective, point, sampled)
        own_variance = _sandwich_sum_variance(objective, sweep, scores)
        loads = sweep.backward(*(by_slot(score[:, None] * effects) for score in scores))
        own_covariance = sweep.forward(loads)[1]
    chain = BaselineChain(sweep.carried, sweep.innovation, response) if effects is None else None
    return with_response(own_variance, own_covariance, response, covariance)._replace(chain=chain)


def with_response(
    own_variance: Float[Array, " slots"],
    own_covariance: Float[Array, "slots p"],
    response: Float[Array, "slots p"],
    covariance: Float[Array, "p p"],
) -> VarianceTables:
    """Add the coefficients' share to the variance of `L`.

    An error in `L` is the error that it would have at the true coefficients (its own), less its
    response to theirs. Under the model the two are uncorrelated.
    """
    joint = own_covariance - response @ covariance
    variance = own_variance - jnp.sum(response * (own_covariance + joint), axis=1)
    return VarianceTables(variance, joint)


def independent_jumps(
    objective: "StepObjective",
    variance: Float[Array, " slots"],
    response: Float[Array, "slots p"],
    covariance: Float[Array, "p p"],
) -> VarianceTables:
    """Tabulate the model-based variance of a Cox model's `L` (Tsiatis 1981).

    Given the coefficients its jumps are independent, each with its `variance` and `response`.
    """
    response = objective.accumulate(response)
    carried = jnp.ones_like(variance).at[objective.sample.openings].set(0.0)
    own = objective.accumulate(variance), jnp.zeros_like(response)
    chain = BaselineChain(carried, variance, response)
    return with_response(*own, response, covariance)._replace(chain=chain)


def chain_variance(
    chain: BaselineChain, covariance: Float[Any, "p p"], gradients: Float[np.ndarray, "p+slots m"]
) -> Float[np.ndarray, " m"]:
    """Compute the variances of functions of the coefficients and `L`, without the data's rows."""
    with np.errstate(all="ignore"):  # a failed fit's variances are not finite
        own, loads = chain_loads(chain, gradients)
        variance = chain.innovation @ loads**2 + np.sum(covariance @ own * own, axis=0)
        return np.maximum(variance, 0.0)


def chain_loads(chain: BaselineChain, gradients: Float[np.ndarray, "p+slots m"]) -> tuple[Any, Any]:
    """Give functions' slopes in what is independent: the coefficients, and each innovation."""
    response = np.asarray(chain.response)
    own, on_sums = np.split(gradients, [response.shape[1]])
    return own - response.T @ on_sums, along_chain(chain, on_sums, backwards=True)


def along_chain(chain: BaselineChain, values: Float[np.ndarray, "slots m"], backwards: bool) -> Any:
    """Run the chain's recurrence, as a bidiagonal system that LAPACK solves with no compiling."""
    bands = np.stack([-np.asarray(chain.carried), np.ones(len(values))])
    return dtbtrs(bands, values, trans="N" if backwards else "T", diag="U")[0]


def _row_scores(objective: "FixedCovariates", point: Array, sampled: bool) -> _RowScores:
    coefficients, jumps, _ = objective.unpack(point)
    weights = objective.weighting.weights
    outcome = objective.outcome()
    weights = weights if sampled else jnp.sqrt(weights)
    row = objective.row_arguments(coefficients, objective.accumulate(jumps))
    on_sum = jax.grad(lambda x: weights @ objective.structure.loglik(row[:-1], x, outcome))(row[-1])
    on_jump = weights * outcome.event / jnp.where(outcome.event, objective.by_row(jumps), 1.0)
    return _RowScores(on_jump, on_sum)


def _sandwich_sum_variance(objective: "FixedCovariates", sweep: Sweep, scores: _RowScores) -> Array:
    """Compute `sum_i (w_i dL_t / dw_i)^2` for every `t`, with the coefficients held fixed.

    The inverse block is a Markov chain's covariance, so a row's influence decays by `carried`
    on either side of its slot, and the squares add up in one pass from each end.
    """
    by_row = objective.by_row
    by_slot = objective.by_slot
    chain = sweep.sum_variance()
    decay = sweep.carried**2
    # The influence on L at the row's own slot is `innovation * own + carried * V[k-1] * earlier`.
    earlier = by_row(sweep.carried) * scores.on_sum - by_row(sweep.absorbed) * scores.on_jump
    at_slot = (
        by_row(sweep.innovation) * (scores.on_jump + scores.on_sum)
        + by_row(sweep.carried * previous(chain)) * earlier
    )
    from_before = recurrence(decay, by_slot(at_slot**2), parallel=sweep.parallel)
    from_after = recurrence(decay, by_slot(earlier**2), parallel=sweep.parallel, reverse=True)
    return from_before + chain**2 * following(from_after)
