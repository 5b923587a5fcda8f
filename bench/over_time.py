"""The coverage of Efron's ties, and of a step baseline's varying effects."""

from typing import Any

import jax
import jax.numpy as jnp

import jaxcure as jc
from bench.tables import print_table

FORMULA = "Surv(time, event) ~ arm + age"
REPLICATES, SUBJECTS, SEED = 1000, 400, 1
LATENCY = {"arm": 0.7, "age": -0.4}
INCIDENCE = {"Intercept": 1.0, "arm": -0.5}
SLOPE, CHANGE, CUT = 0.15, -0.6, 0.5


def _subjects(key: jax.Array, n: int) -> tuple[jax.Array, ...]:
    """The covariates, the baseline's cumulative hazard at the event, and two uniform numbers."""
    keys = jax.random.split(key, 4)
    arm = 1.0 * jax.random.bernoulli(keys[0], 0.5, (n,))
    age = jax.random.uniform(keys[1], (n,), minval=-2, maxval=2)
    risk = jnp.exp(LATENCY["arm"] * arm + LATENCY["age"] * age)
    hazard = jax.random.exponential(keys[2], (n,)) / risk
    return arm, age, hazard, *jax.random.uniform(keys[3], (2, n))


def rounded(key: jax.Array, n: int, grain: float = 0.25) -> dict[str, jax.Array]:
    """Exponential times that are seen only at visits."""
    arm, age, onset, _, leaving = _subjects(key, n)
    onset, end = jnp.ceil(onset / grain), jnp.ceil(3 * leaving / grain)
    return {"time": grain * jnp.minimum(onset, end), "event": onset <= end, "arm": arm, "age": age}


def with_log_time(key: jax.Array, n: int) -> dict[str, jax.Array]:
    """The hazard has the factor `t^(SLOPE age)`."""
    arm, age, hazard, _, leaving = _subjects(key, n)
    power = 1 + SLOPE * age
    onset, end = (power * hazard) ** (1 / power), 3 * leaving
    return {"time": jnp.minimum(onset, end), "event": onset <= end, "arm": arm, "age": age}


def with_periods(key: jax.Array, n: int) -> dict[str, jax.Array]:
    """A mixture in which the arm's effect changes at `CUT`."""
    arm, age, hazard, cure, leaving = _subjects(key, n)
    onset = jnp.where(hazard < CUT, hazard, CUT + (hazard - CUT) * jnp.exp(-CHANGE * arm))
    uncured = cure < jax.nn.sigmoid(INCIDENCE["Intercept"] + INCIDENCE["arm"] * arm)
    onset, end = jnp.where(uncured, onset, jnp.inf), 25 * leaving
    return {"time": jnp.minimum(onset, end), "event": onset <= end, "arm": arm, "age": age}


EFRON = jc.Transformation(FORMULA, ties="efron")
LOG_TIME = jc.Transformation(FORMULA, varying={"age": "log"})
PERIODS = jc.MixtureCure(FORMULA, "arm", varying={"arm": [CUT]})
TIED = jc.Scenario(rounded, truth={"latency": LATENCY}, model=EFRON)
VARYING = {
    "Cox, `age` times log time": jc.Scenario(
        with_log_time,
        truth={"latency": LATENCY, "varying": {"age:log(t)": SLOPE}, "baseline": {1.0: 1.0}},
        model=LOG_TIME,
    ),
    "Mixture, `arm` in two periods": jc.Scenario(
        with_periods,
        truth={"incidence": INCIDENCE, "latency": LATENCY, "varying": {"arm:(0.5, inf)": CHANGE}},
        model=PERIODS,
    ),
}


def _coverage(scenario: jc.Scenario, model: Any = None) -> dict[str, Any]:
    table = jc.study(scenario, model, n=SUBJECTS, replicates=REPLICATES, seed=SEED).tidy()
    ratios = table["mean_se"] / table["sd"]
    return {
        "Coverage": f"{table['coverage'].min():.3f} to {table['coverage'].max():.3f}",
        "Mean SE / SD": f"{ratios.min():.2f} to {ratios.max():.2f}",
        "Largest bias / SD": f"{(table['bias'] / table['sd']).abs().max():.2f}",
        "Failed": int(table["failed"].max()),
    }


def ties_coverage() -> None:
    models = {"Efron": EFRON, "Breslow": jc.Transformation(FORMULA)}
    print_table(
        [
            {"Time between visits": grain, "Ties": name} | _coverage(TIED.at(grain=grain), model)
            for grain in (0.1, 0.25, 0.5)
            for name, model in models.items()
        ]
    )


def varying_coverage() -> None:
    print_table([{"Model": name} | _coverage(scenario) for name, scenario in VARYING.items()])
