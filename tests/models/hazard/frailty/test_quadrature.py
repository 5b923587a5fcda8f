"""The adaptive rule against exact integrals and a very fine grid, and the limits of a variance."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import gammaln, logsumexp

from jaxcure.models.hazard.frailty.distributions import log_density, log_frailty
from jaxcure.models.hazard.frailty.quadrature import adaptive_rule
from jaxcure.results.variance_terms import variance_limits
from tests.models.hazard.frailty.reference import grid

VARIANCES = np.array([1e-4, 0.25, 1, 4, 10])


def integrate(distribution, variances, loglik):
    """The logarithm of the mean of `exp(loglik(log frailty))`, by the package's rule."""

    def run(scale):
        prior = log_density(distribution, scale)

        def integrand(z):
            return loglik(log_frailty(z, scale), jnp) + prior(z)

        nodes, log_weights = adaptive_rule(integrand, scale)
        return jax.nn.logsumexp(integrand(nodes) + log_weights, axis=1)

    with jax.enable_x64(True):
        return np.asarray(jax.jit(run)(np.sqrt(variances)[:, None]))


def rule_errors(distribution, uncured, size, repeats=8, seed=0):
    """Some groups' errors in log-likelihood, and their integrands' peaks, by `VARIANCES`."""
    rng = np.random.default_rng(seed)
    variances = VARIANCES.repeat(repeats)
    frailty = np.exp(np.sqrt(variances) * rng.normal(size=len(variances)))
    if distribution == "gamma":
        frailty = rng.gamma(1 / variances, variances)
    # A large group repeats 20 rows, and the follow-up is from short to very long.
    shape = len(variances), 1, min(size, 20)
    onset = rng.exponential(size=shape) / frailty[:, None, None]
    onset = np.where(rng.random(shape) < uncured, onset, np.inf)
    censoring = rng.random(shape) * rng.choice([0.5, 5, 20], len(variances))[:, None, None]
    hazard, event = np.minimum(onset, censoring), onset <= censoring

    def loglik(u, xp, own=slice(None)):
        x = hazard[own] * xp.exp(u)[..., None]
        alive = -x if uncured == 1 else xp.log(1 - uncured + uncured * xp.exp(-x))
        return size / shape[-1] * xp.where(event[own], u[..., None] - x, alive).sum(axis=-1)

    grids = (grid(distribution, variance, 4001) for variance in variances)
    joint = np.array([loglik(u, np, k) + log_prior for k, (u, log_prior) in enumerate(grids)])
    errors = np.abs(integrate(distribution, variances, loglik) - logsumexp(joint, axis=1))
    inner = joint[:, 1:-1]
    peaks = np.sum((inner > joint[:, :-2]) & (inner > joint[:, 2:]), axis=1)
    return errors.reshape(-1, repeats), peaks.reshape(-1, repeats)


def test_a_gamma_frailty_in_the_cox_model_has_its_closed_form():
    sizes = np.meshgrid([0, 1, 5, 100, 1e5], [0.01, 1, 30], [0.01, 0.07, 0.1, 1, 4, 10])
    events, excess, variance = map(np.ravel, sizes)
    hazard, shape = excess * (events + 1), 1 / variance
    exact = gammaln(shape + events) - gammaln(shape) + shape * np.log(shape)
    exact -= (shape + events) * np.log(shape + hazard)
    found = integrate(
        "gamma", variance, lambda u, xp: events[:, None] * u - hazard[:, None] * xp.exp(u)
    )
    assert_allclose(found, exact, rtol=1e-13, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("distribution", "size"), [("gamma", 3), ("normal", 1000)])
def test_a_mixture_agrees_with_a_fine_grid(distribution, size):
    """A second peak, where the censored are cured, thins the nodes. Past 1e-3 a fit warns."""
    errors, peaks = rule_errors(distribution, 0.6, size)
    assert np.mean(peaks == 1) > 0.5
    assert (errors < np.where(peaks == 1, np.c_[[1e-9, 1e-9, 1e-8, 1e-5, 1e-3]], 1e-3)).all()


def test_the_limits_of_a_variance():
    low, high = variance_limits(np.array([2.0, 0.01, 0.0]), np.array([0.5, 0.1, 0.0]), 2.0)
    assert_allclose(low, [2 * np.exp(-0.5), 0, 0])
    assert_allclose(high, [2 * np.exp(0.5), 0.2 * np.e - 0.19, np.inf])
