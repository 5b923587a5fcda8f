"""Do 95% intervals cover under interval censoring, a time scale, and changing covariates?"""

import warnings

import jax
import jax.numpy as jnp
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

import jaxcure as jc
from bench.tables import print_table

ROWS, REPLICATES, SEED = 500, 1000, 1
NESTED = 50
INCIDENCE = {"Intercept": 0.7, "arm": -0.7, "age": 0.4}
LATENCY = {"arm": 0.5, "age": -0.5}
SPEED = {"arm": -0.6, "age": 0.4}
INTERVALS = "Interval(left, right) ~ arm + age"


def _subjects(key: PRNGKeyArray, n: int) -> tuple[dict[str, Array], Array, Array]:
    """Covariates, who is uncured, and the cumulative hazard at which each has the event."""
    keys = jax.random.split(key, 4)
    x = {
        "arm": 1.0 * jax.random.bernoulli(keys[0], 0.5, (n,)),
        "age": jax.random.normal(keys[1], (n,)),
    }
    uncured = jax.random.bernoulli(keys[2], jax.nn.sigmoid(_predictor(INCIDENCE, x)))
    return x, uncured, jax.random.exponential(keys[3], (n,))


def _predictor(coefficients: dict[str, float], x: dict[str, Array]) -> Array:
    return sum(value * x.get(name, 1.0) for name, value in coefficients.items())


def _visits(key: PRNGKeyArray, onset: Array, follow_up: float) -> dict[str, Array]:
    """Irregular visits, 0.4 apart on average at first and then ever further, until drop-out."""
    gap_key, end_key = jax.random.split(key)
    gaps = jax.random.uniform(gap_key, (len(onset), 24), maxval=0.8) * 1.15 ** jnp.arange(24)
    end = jax.random.uniform(end_key, (len(onset), 1), minval=0.1, maxval=1.0) * follow_up
    visits = jnp.cumsum(gaps, axis=1)
    before, after = (
        (visits < onset[:, None]) & (visits < end),
        (visits >= onset[:, None]) & (visits < end),
    )
    left, right = jnp.where(before, visits, 0).max(1), jnp.where(after, visits, jnp.inf).min(1)
    return {"left": left, "right": right}


def interval_censored(key: PRNGKeyArray, n: int, odds: bool = False) -> dict[str, Array]:
    """The baseline is `t / 2 + t^2` under proportional hazards, and `t / 2 + t^4` for the odds."""
    subject_key, visit_key = jax.random.split(key)
    x, uncured, hazard = _subjects(subject_key, n)
    target = (jnp.expm1(hazard) if odds else hazard) * jnp.exp(-_predictor(LATENCY, x))
    power, onset = 4 if odds else 2, jnp.maximum(target, 1.0) ** 0.5
    for _ in range(40):  # Newton, from above
        onset -= (onset / 2 + onset**power - target) / (0.5 + power * onset ** (power - 1))
    return x | _visits(visit_key, jnp.where(uncured, onset, jnp.inf), 20.0)


def humped(key: PRNGKeyArray, n: int) -> dict[str, Array]:
    """A log-logistic baseline of shape 4, whose hazard rises and then falls."""
    subject_key, visit_key = jax.random.split(key)
    x, uncured, hazard = _subjects(subject_key, n)
    baseline = hazard * jnp.exp(-_predictor(LATENCY, x))
    onset = 2 * jnp.expm1(baseline) ** 0.25 * jnp.exp(-_predictor(SPEED, x))
    return x | _visits(visit_key, jnp.where(uncured, onset, jnp.inf), 60.0)


def switching(key: PRNGKeyArray, n: int) -> dict[str, Array]:
    """Proportional odds with baseline `t^4`, delayed entry, and a treatment that starts later."""
    subject_key, other_key = jax.random.split(key)
    x, uncured, hazard = _subjects(subject_key, n)
    late, switch, end = jax.random.uniform(other_key, (3, n))
    entry, target = 0.5 * late, jnp.expm1(hazard) * jnp.exp(-LATENCY["age"] * x["age"])
    switch, end = entry + 1.5 * switch, entry + 15 * end
    treated = switch**4 + (target - switch**4) * jnp.exp(-LATENCY["arm"])
    onset = jnp.where(uncured, jnp.where(target < switch**4, target, treated) ** 0.25, jnp.inf)
    time = jnp.minimum(onset, end)[:, None]
    start, stop = jnp.c_[entry, switch], jnp.minimum(jnp.c_[switch, end], time)
    # A row that never began is dropped, by a missing event.
    event = jnp.where(start < stop, stop == onset[:, None], jnp.nan)
    treatment = jnp.tile(jnp.arange(2), (n, 1))
    return x | {
        "id": jnp.arange(n),
        "start": start,
        "stop": stop,
        "event": event,
        "treated": treatment,
    }


def scenarios() -> dict[str, jc.Scenario]:
    truth = {"incidence": INCIDENCE, "latency": LATENCY}
    paths = jc.MixtureCure("Surv(start, stop, event) ~ treated + age", "arm + age", transform="po")
    moving = {
        f"Generalised accelerated hazards, {name}": jc.MixtureCure(
            INTERVALS, time_scale="arm + age", baseline=name
        )
        for name in ("loglogistic", "Royston-Parmar", "spline")
    }
    return {
        "Interval-censored PH, spline": jc.Scenario(
            interval_censored, truth=truth, model=jc.MixtureCure(INTERVALS)
        ),
        "Interval-censored PO, spline": jc.Scenario(
            interval_censored, truth=truth, model=jc.MixtureCure(INTERVALS, transform="po")
        ).at(odds=True),
        **{
            name: jc.Scenario(humped, truth={**truth, "time_scale": SPEED}, model=model)
            for name, model in moving.items()
        },
        "Covariate paths and delayed entry, PO": jc.Scenario(
            switching,
            truth={**truth, "latency": {"treated": LATENCY["arm"], "age": LATENCY["age"]}},
            model=(paths, {"id": "id"}),
        ),
    }


def coverage_row(name: str, table: pd.DataFrame) -> dict[str, object]:
    table = table.dropna(subset="truth")
    ratios = table["mean_se"] / table["sd"]
    return {
        "Scenario": name,
        "Coverage over terms": f"{table['coverage'].min():.3f} to {table['coverage'].max():.3f}",
        "Largest bias over SD": f"{(table['bias'] / table['sd']).abs().max():.2f}",
        "Mean SE over SD": f"{ratios.min():.2f} to {ratios.max():.2f}",
        "Failed": table["failed"].max(),
    }


def main() -> None:
    rows = []
    with warnings.catch_warnings(action="ignore", category=jc.ConvergenceWarning):
        for name, scenario in scenarios().items():
            nested = NESTED if name.endswith("hazards, spline") else None
            study = jc.study(scenario, n=ROWS, replicates=REPLICATES, seed=SEED, bootstrap=nested)
            rows.append(coverage_row(name, study.tidy(interval="wald")))
            if nested:
                rows.append(
                    coverage_row("The same, by the bootstrap's SE", study.tidy(interval="normal"))
                )
    print_table(rows)
