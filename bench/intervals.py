"""The step baseline for intervals: its speed beside icenReg, and its coverage."""

import statistics

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxcure as jc
from bench import real_data
from bench.measure import (
    ROUNDS,
    run_r,
    seconds,
)
from bench.tables import print_table
from jaxcure.fit.fit import state_of
from jaxcure.kernels.estimator import maximise
from jaxcure.kernels.settings import own_settings

SEED = 1
REPLICATES = 1000
_FITS = 20
_FORMULA = "Interval(left, right) ~ arm + age"
_PEER_TERMS = {
    "hdsd": ["age", "male", "tr360", "noadyn"],
    "smoking": ["female", "intervention", "cigarettes_per_day", "years_smoking"],
}
_SLOPES = {"arm": -0.5, "age": 0.4}
_MODELS = {
    "Cox": (jc.Transformation(_FORMULA, baseline="npmle"), {"latency": _SLOPES}),
    "Odds": (jc.Transformation(_FORMULA, transform="po", baseline="npmle"), {"latency": _SLOPES}),
    "Mixture": (
        jc.MixtureCure(_FORMULA, "arm", baseline="npmle"),
        {"incidence": {"Intercept": 0.8, "arm": -0.6}, "latency": _SLOPES},
    ),
    "Promotion time": (
        jc.PromotionTimeCure(_FORMULA, baseline="npmle"),
        {"incidence": {"Intercept": 0.0, **_SLOPES}},
    ),
}
_VISITS = {"Visits": {}, "Visits, 30% exact": {"exact": 0.3}, "Current status": {"gap": 0.0}}


def scenario(name: str) -> jc.Scenario:
    """Subjects are seen about every `gap` until they leave, or only then if it is zero."""
    model, truth = _MODELS[name]

    def generate(key: jax.Array, n: int, gap: float = 0.5, exact: float = 0.0) -> dict:
        keys = jax.random.split(key, 7)
        arm = 1.0 * jax.random.bernoulli(keys[0], 0.5, (n,))
        age = jax.random.normal(keys[1], (n,))
        hazard = jax.random.exponential(keys[2], (n,))
        baseline = (jnp.expm1(hazard) if name == "Odds" else hazard) * jnp.exp(arm / 2 - 0.4 * age)
        if name == "Mixture":
            uncured = jax.random.bernoulli(keys[3], jax.nn.sigmoid(0.8 - 0.6 * arm), (n,))
            baseline = jnp.where(uncured, baseline, jnp.inf)
        if name == "Promotion time":
            baseline = -jnp.log1p(-jnp.minimum(baseline, 1.0))
        onset = jnp.sqrt(baseline)
        span = 8.0 if "incidence" in truth else 2.5
        leaves = span * jax.random.uniform(keys[4], (n,), minval=0.05)
        step = jnp.where(gap > 0, gap * (0.5 + jax.random.uniform(keys[5], (n,))), leaves)
        right = leaves - step * jnp.floor((leaves - onset) / step)
        seen = jax.random.uniform(keys[6], (n,)) < exact
        event = onset <= leaves
        return {
            "left": jnp.where(event, jnp.where(seen, onset, jnp.maximum(right - step, 0)), leaves),
            "right": jnp.where(event, jnp.where(seen, onset, right), jnp.inf),
            "arm": arm,
            "age": age,
        }

    return jc.Scenario(generate, truth=truth, model=model)


def _race(name: str, transform: str, rows: pd.DataFrame) -> dict[str, str]:
    formula = "Interval(left, right) ~ " + " + ".join(_PEER_TERMS[name])
    model = jc.Transformation(formula, transform=transform, baseline="npmle")
    fit = model.fit(rows)
    with own_settings():
        problem = jax.device_put(state_of(fit).problem)

    def point_estimate() -> None:
        with own_settings():
            jax.block_until_ready(maximise(problem, np.zeros(len(_PEER_TERMS[name]) + 1)))

    ours, theirs = [], []
    for _ in range(ROUNDS):  # taking turns spreads any drift of the machine over both
        works = point_estimate, lambda: model.fit(rows).tidy()
        ours.append([statistics.median(seconds(work) for _ in range(_FITS)) for work in works])
        if lines := run_r("intervals.R", "icenReg", rows, _FITS, transform):
            version, *figures = lines[-1].split()
            theirs.append(list(map(float, figures)))
    point, whole = np.median(ours, axis=0)
    row = {
        "Data": f"{name}, {transform}",
        "Steps": str(fit.steps),
        "Point estimate, ms": f"{1e3 * point:.2g}",
        "`fit` with standard errors, ms": f"{1e3 * whole:.3g}",
    }
    if not theirs:
        return row | {"Peer": "icenReg, not installed"}
    peer, loglik = np.median(theirs, axis=0)
    return row | {
        "Peer": f"icenReg {version}",
        "Its point estimate, ms": f"{1e3 * peer:.3g}",
        "Ratio": f"{peer / point:.1f}",
        "Log-likelihood less the peer's": f"{fit.loglik - loglik:.0e}",
    }


def speed() -> None:
    found = []
    for name, terms in _PEER_TERMS.items():
        if (rows := real_data.table(name)) is not None:
            found += [_race(name, x, rows[["left", "right", *terms]]) for x in ("ph", "po")]
    if found:
        print_table(found)


def coverage(replicates: int = REPLICATES, n: int = 400) -> None:
    found = []
    for name in _MODELS:
        simulated = scenario(name)
        for visits, settings in _VISITS.items():
            if "exact" in settings and name != "Cox":
                continue
            study = jc.study(simulated.at(**settings), n=n, replicates=replicates, seed=SEED)
            table = study.tidy()
            intercept = table["coverage"][table["term"] == "Intercept"]
            slopes = table[table["term"] != "Intercept"]
            ratios = slopes["mean_se"] / slopes["sd"]
            found.append(
                {
                    "Model": name,
                    "Data": visits,
                    "Coverage of slopes": "{:.3f} to {:.3f}".format(
                        *slopes["coverage"].agg(["min", "max"])
                    ),
                    "Of the intercept": "".join(f"{x:.3f}" for x in intercept),
                    "Mean SE / SD": f"{ratios.min():.2f} to {ratios.max():.2f}",
                    "Largest bias / SD": f"{(slopes['bias'] / slopes['sd']).abs().max():.2f}",
                    "Failed": int(table["failed"].max()),
                }
            )
    print_table(found)
