"""Shared frailty: do the intervals cover, and is the quadrature accurate?"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

import jaxcure as jc
from bench.tables import print_table
from tests.models.hazard.frailty.test_quadrature import VARIANCES, rule_errors

SEED = 1
FORMULA = "Surv(time, event) ~ arm + age"
LATENCY = {"arm": 0.5, "age": -0.3}
INCIDENCE = {"Intercept": 1.2, "arm": -0.6}
VARIANCE = 0.5


def _generate(key: Array, n: int, size: int, cure: bool, gamma: bool) -> dict[str, Array]:
    keys = jax.random.split(key, 6)
    site = jnp.arange(n) // size
    frailty = jnp.exp(VARIANCE**0.5 * jax.random.normal(keys[0], (n // size,)))
    if gamma:
        frailty = VARIANCE * jax.random.gamma(keys[0], 1 / VARIANCE, (n // size,))
    arm = jax.random.bernoulli(keys[1], 0.5, (n,))
    age = jax.random.normal(keys[2], (n,))
    risk = frailty[site] * jnp.exp(LATENCY["arm"] * arm + LATENCY["age"] * age)
    hazard = jax.random.exponential(keys[3], (n,)) / risk
    # The baseline is -log(1 - t), so the uncured have all had the event by time 1.
    onset = -jnp.expm1(-hazard) if cure else hazard / 2
    uncured = jax.nn.sigmoid(INCIDENCE["Intercept"] + INCIDENCE["arm"] * arm) if cure else 1.0
    onset = jnp.where(jax.random.uniform(keys[4], (n,)) < uncured, onset, jnp.inf)
    censoring = 3 * jax.random.uniform(keys[5], (n,))
    outcome = {"time": jnp.minimum(onset, censoring), "event": onset <= censoring}
    return outcome | {"arm": arm, "age": age, "site": site}


def scenario(size: int, cure: bool, distribution: str) -> jc.Scenario:
    frailty = jc.Frailty("site", distribution)
    model = jc.Transformation(FORMULA, frailty=frailty)
    truth = {"latency": LATENCY, "frailty": {"variance": VARIANCE}}
    if cure:
        model = jc.MixtureCure(FORMULA, "arm", frailty=frailty)
        truth["incidence"] = INCIDENCE

    def generate(key: Array, n: int) -> dict[str, Array]:
        return _generate(key, n, size, cure, distribution == "gamma")

    return jc.Scenario(generate, truth=truth, model=model)


def covered(groups: int, size: int, cure: bool, distribution: str, count: int) -> dict[str, object]:
    chosen = scenario(size, cure, distribution)
    table = jc.study(chosen, n=groups * size, replicates=count, seed=SEED).tidy()
    own = table["part"] == "frailty"
    others, variance = table[~own], table[own].iloc[0]
    return {
        "Model": f"{'Mixture' if cure else 'Cox'}, {distribution}",
        "Groups": f"{groups} of {size}",
        "Replicates": f"{count:,}",
        "Coefficients cover": f"{others['coverage'].min():.3f} to {others['coverage'].max():.3f}",
        "Their largest bias / SD": f"{(others['bias'] / others['sd']).abs().max():.2f}",
        "Variance covers": f"{variance['coverage']:.3f}",
        "Its bias": f"{variance['bias']:.3f}",
        "Its mean SE / SD": f"{variance['mean_se'] / variance['sd']:.2f}",
        "Failed": int(table["failed"].max()),
    }


STUDIES = [
    (30, 10, False, "gamma", 2000),
    (300, 3, False, "gamma", 1000),
    (30, 10, True, "normal", 1000),
    (300, 3, True, "normal", 400),
]


def coverage() -> None:
    print_table([covered(*study) for study in STUDIES])


def quadrature() -> None:
    rows = []
    for uncured, name in ((1.0, "Cox"), (0.6, "Mixture")):
        for distribution in ("gamma", "normal"):
            for size in (1, 20, 1000):
                errors = rule_errors(distribution, uncured, size, repeats=20)[0].max(axis=1)
                cells = {f"{x:g}": f"{e:.0e}" for x, e in zip(VARIANCES, errors, strict=True)}
                rows.append({"Model": f"{name}, {distribution}", "Rows": f"{size:,}", **cells})
    print_table(rows)


SECTIONS = {"coverage": coverage, "quadrature": quadrature}
