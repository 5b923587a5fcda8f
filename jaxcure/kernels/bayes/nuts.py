"""One iteration of BlackJAX's No-U-Turn sampler, on all the parameters at once."""

from types import ModuleType

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxcure.kernels.bayes.posterior import Target
from jaxcure.kernels.bayes.tuning import Move, Tuning


def library() -> ModuleType:
    try:
        from blackjax.mcmc import nuts
    except ImportError as error:
        raise ImportError(
            "sampler='nuts' needs BlackJAX: install jaxcure's bayes extra, or use sampler='gibbs'."
        ) from error
    return nuts


def sweep(target: Target, key: PRNGKeyArray, position: Array, tuning: Tuning) -> Move:
    nuts, step = library(), jnp.exp(tuning.log_step)
    state, covariance = nuts.init(position, target.log_density), tuning.factor @ tuning.factor.T
    state, info = nuts.build_kernel()(key, state, target.log_density, step, covariance)
    return Move(
        state.position,
        state.logdensity,
        state.logdensity_grad,
        info.acceptance_rate,
        info.is_divergent,
    )
