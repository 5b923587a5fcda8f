"""A scenario with three causes, and the likelihood of Larson and Dinse (1985) in plain NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

import jaxcure as jc
from tests.models.fine_gray.reference import first_entrants

FORMULA = "Surv(time, cause) ~ arm"
INCIDENCE = "arm + age"
ODDS = {1: {"Intercept": 0.5, "arm": -0.7, "age": 0.4}, 2: {"Intercept": 0.2, "arm": 0.5, "age": 0}}
LOG_RISKS = {1: 0.6, 2: -0.4, 3: 0.0}
SCALES = {1: 1.0, 2: 2.0, 3: 1.5}


def three_causes(key, n, shape=1.3, follow_up=8.0):
    keys = jax.random.split(key, 5)
    arm = jax.random.bernoulli(keys[0], 0.5, (n,)).astype(float)
    age = jax.random.normal(keys[1], (n,))
    odds = [a["Intercept"] + a["arm"] * arm + a["age"] * age for a in ODDS.values()]
    eventual = jax.random.categorical(keys[2], jnp.stack([*odds, 0 * age]), axis=0)
    scale, log_risk = (jnp.array([*x.values()])[eventual] for x in (SCALES, LOG_RISKS))
    onset = scale * (jax.random.exponential(keys[3], (n,)) / jnp.exp(log_risk * arm)) ** (1 / shape)
    censoring = follow_up * jax.random.uniform(keys[4], (n,))
    cause = jnp.where(onset <= censoring, eventual + 1, 0)
    return {"time": jnp.minimum(onset, censoring), "cause": cause, "arm": arm, "age": age}


def late_entrants(key, n, shape=1.3, follow_up=12.0):
    """Three in five are to enter between times 0 and 1.5, and are followed from then."""
    keys = jax.random.split(key, 3)
    columns = three_causes(keys[0], 4 * n, shape, jnp.inf)
    entry = jnp.maximum(jax.random.uniform(keys[1], (4 * n,), minval=-1.0, maxval=1.5), 0.0)
    leaves = entry + follow_up * jax.random.uniform(keys[2], (4 * n,))
    cause = jnp.where(columns["time"] <= leaves, columns["cause"], 0)
    seen = {"entry": entry, "time": jnp.minimum(columns["time"], leaves), "cause": cause}
    return first_entrants(columns | seen, n)


def truth(shape):
    baseline = {f"log_scale[cause={k}]": np.log(scale) for k, scale in SCALES.items()}
    return {
        "incidence": {f"{term}[cause={k}]": x for k, a in ODDS.items() for term, x in a.items()},
        "latency": {f"arm[cause={k}]": x for k, x in LOG_RISKS.items()},
        "baseline": baseline | {f"log_shape[cause={k}]": np.log(shape) for k in SCALES},
    }


WEIBULL = jc.CompetingMixture(FORMULA, INCIDENCE, baseline="weibull")
SCENARIO = jc.Scenario(three_causes, truth=truth, model=WEIBULL)
LATE_WEIBULL = jc.CompetingMixture("Surv(entry, time, cause) ~ arm", INCIDENCE, baseline="weibull")
LATE_SCENARIO = jc.Scenario(late_entrants, truth=truth, model=LATE_WEIBULL)


def weibull(time, log_scale, log_shape):
    """The cumulative hazard and the hazard."""
    cumulative = (time / np.exp(log_scale)) ** np.exp(log_shape)
    return cumulative, np.exp(log_shape) * cumulative / time


def piecewise(knots):
    def baseline(time, *log_rates):
        edges = np.r_[0, knots, np.inf]
        exposure = np.clip(time[:, None] - edges[:-1], 0, np.diff(edges))
        return exposure @ np.exp(log_rates), np.exp(log_rates)[np.searchsorted(knots, time)]

    return baseline


def pieces(theta, rows, time, baseline):
    """Each cause's share, and its survival and hazard at `time`, by cause and row."""
    z = np.c_[np.ones(len(rows)), rows["arm"], rows["age"]]
    odds = np.exp(np.r_[theta[:6].reshape(2, 3) @ z.T, np.zeros((1, len(rows)))])
    risks = np.exp(np.outer(theta[6:9], rows["arm"]))
    cumulative, hazard = np.stack([baseline(time, *x) for x in theta[9:].reshape(3, -1)], axis=1)
    return odds / odds.sum(axis=0), np.exp(-cumulative * risks), hazard * risks


def row_logliks(theta, rows, baseline):
    shares, survivals, hazards = pieces(theta, rows, rows["time"].to_numpy(), baseline)
    cause = rows["cause"].to_numpy()
    if_seen = (shares * survivals * hazards)[cause - 1, np.arange(len(rows))]
    return np.log(np.where(cause > 0, if_seen, (shares * survivals).sum(axis=0)))


def jacobian(function, theta, step=1e-4):
    """By central differences, with the parameters along the last axis."""
    moves = step * np.eye(len(theta))
    return np.stack([function(theta + x) - function(theta - x) for x in moves], -1) / (2 * step)


def dense_fit(rows, baseline, size):
    """The maximum from a start at zero, its log-likelihood, its inverse information and scores."""

    def scores(theta):
        return jacobian(lambda x: row_logliks(x, rows, baseline), theta)

    def loglik(theta):
        return row_logliks(theta, rows, baseline).sum()

    theta = minimize(lambda x: -loglik(x) / len(rows), np.zeros(9 + 3 * size)).x
    for _ in range(2):
        covariance = np.linalg.inv(-jacobian(lambda x: scores(x).sum(axis=0), theta))
        theta = theta + covariance @ scores(theta).sum(axis=0)
    return theta, loglik(theta), covariance, scores(theta)
