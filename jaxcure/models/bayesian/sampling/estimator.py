"""The whole Bayesian fit as a pure function, with its chains under `vmap`."""

from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxcure.kernels.estimator import Estimate
from jaxcure.kernels.loop import Status
from jaxcure.kernels.sample import Arrays
from jaxcure.kernels.tangents import refusing_derivatives
from jaxcure.models.bayesian.sampling.alignment import aligned
from jaxcure.models.bayesian.sampling.chain import Chain, Run, Trace, begin
from jaxcure.models.bayesian.sampling.density import BayesianSpec, PosteriorDensity, prepare
from jaxcure.models.bayesian.sampling.mixing import Mixing, mixing


class Chains(NamedTuple):
    """The result of sampling: the posterior density, the draws and the status."""

    target: PosteriorDensity
    trace: Trace  # by chain and draw
    status: Array


def assess_convergence(trace: Trace, xp: ModuleType) -> tuple[Any, Mixing]:
    """Return the status, and the mixing of the coefficients followed by `trace.watched`."""
    found = mixing(xp.concatenate([trace.coefficients, trace.watched], axis=2), xp)
    status = xp.where(found.sound.all(), Status.CONVERGED, Status.UNMIXED)
    return xp.where(trace.divergent.any(), Status.DIVERGENT, status), found


def sample(
    assumptions: BayesianSpec,
    run: Run,
    arrays: Arrays,
    weights: Array,
    key: PRNGKeyArray,
    truth: Array | None = None,
) -> Chains:
    """Run all the chains, drop their warm-up, and align any index, with the `truth` if given."""
    target, valid = prepare(assumptions, arrays, weights)

    def run_chain(number: Array) -> Trace:
        own = jax.random.fold_in(key, number)

        def advance(chain: Chain, _: None) -> tuple[Chain, Trace]:
            return run.sampler().advance(target, own, chain)

        _, trace = jax.lax.scan(advance, begin(target, own), length=run.stretches)
        return jax.tree.map(lambda x: x[run.kept], pooled(trace))

    trace = aligned(target.design, jax.vmap(run_chain)(jnp.arange(run.chains)), jnp, truth)
    status = jnp.where(
        jnp.any(target.outcome.event), assess_convergence(trace, jnp)[0], Status.NO_EVENTS
    )
    return Chains(target, trace, jnp.where(valid, status, Status.INVALID_DATA).astype(jnp.int32))


def pooled(trace: Trace) -> Trace:
    """Merge a trace's two leading axes, so that one chain or stretch follows another."""
    return jax.tree.map(lambda x: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]), trace)


def has_draws(status: Array) -> Array:
    """Tell whether a fit with this status has draws that mean anything."""
    return (status != Status.NO_EVENTS) & (status != Status.INVALID_DATA)


@partial(jax.jit, static_argnames="run")
def estimate(
    assumptions: BayesianSpec, run: Run, arrays: Arrays, weights: Array, key: PRNGKeyArray
) -> Estimate:
    """Sample, and return the coefficients' posterior mean and covariance."""
    assumptions, arrays, weights = refusing_derivatives(
        "BayesianCure has no derivatives, because its chains accept or reject each move.",
        (assumptions, arrays, weights),
    )
    _, trace, status = sample(assumptions, run, arrays, weights, key)
    draws = jnp.where(has_draws(status), pooled(trace).coefficients, jnp.nan)
    covariance = jnp.atleast_2d(jnp.cov(draws.T))
    steps = jnp.int32(run.warmup + run.draws)
    return Estimate(draws.mean(axis=0), covariance, jnp.asarray(jnp.nan, float), status, steps)
