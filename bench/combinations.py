"""Do 95% intervals cover when features are combined?"""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

import jaxcure as jc
from bench import follow_up
from bench.tables import print_table

SEED, REPLICATES = 1, 1000
FEWER = 400  # for two-phase designs, whose replicates cost more
INCIDENCE = {"Intercept": 0.3, "x": 0.6, "z": -0.5}
LATENCY = {"x": 0.5, "z": -0.5}
FORMULA = "Surv(time, event) ~ x + z"
PATHS = "Surv(start, stop, event) ~ treated + age"


def _row(name: str, scenario: jc.Scenario, n: int, replicates: int = REPLICATES) -> dict[str, Any]:
    with warnings.catch_warnings(action="ignore", category=jc.ConvergenceWarning):
        study = jc.study(scenario, n=n, replicates=replicates, seed=SEED, progress=False)
        return follow_up.coverage_row(name, study.tidy(interval="wald"))


def switching(key: PRNGKeyArray, n: int, cure: bool = True) -> dict[str, Array]:
    """Proportional odds on a Weibull baseline, or with `cure` on its distribution function."""
    age_key, other_key = jax.random.split(key)
    age = jax.random.normal(age_key, (n,))
    level, switch, end = jax.random.uniform(other_key, (3, n)) * jnp.c_[[1.0, 1.5, 5.0]]
    target = level / (1 - level) * jnp.exp(0.5 * age - 0.3 * cure)
    reached = -jnp.expm1(-(switch**2)) if cure else switch**2
    baseline = jnp.where(target < reached, target, reached + (target - reached) * jnp.exp(-0.5))
    onset = jnp.sqrt(-jnp.log1p(-jnp.minimum(baseline, 1.0)) if cure else baseline)
    start = jnp.c_[0 * switch, switch]
    stop = jnp.minimum(jnp.c_[switch, end], jnp.minimum(onset, end)[:, None])
    # A row that never began is dropped, by a missing event.
    event = jnp.where(start < stop, stop == onset[:, None], jnp.nan)
    rows = {
        "start": start,
        "stop": stop,
        "event": event,
        "treated": jnp.tile(jnp.arange(2), (n, 1)),
    }
    return rows | {"id": jnp.arange(n), "age": age}


def path_scenarios() -> Iterator[tuple[str, jc.Scenario]]:
    effects = {"treated": 0.5, "age": -0.5}
    options: dict[str, Any] = {"transform": "po", "baseline": "weibull"}
    mixture = jc.MixtureCure(PATHS, "arm + age", **options)
    truth = {"incidence": follow_up.INCIDENCE, "latency": effects}
    yield (
        "Mixture, Weibull, with late entry",
        jc.Scenario(follow_up.switching, truth=truth, model=(mixture, {"id": "id"})),
    )
    promotion = jc.PromotionTimeCure(PATHS, **options)
    truth = {"incidence": {"Intercept": 0.3, **effects}}
    yield (
        "Promotion time, Weibull",
        jc.Scenario(switching, truth=truth, model=(promotion, {"id": "id"})),
    )
    plain = jc.Transformation(PATHS, transform="po", baseline=jc.RoystonParmar(1))
    scenario = jc.Scenario(switching, truth={"latency": effects}, model=(plain, {"id": "id"}))
    yield "Transformation, Royston-Parmar", scenario.at(cure=False)


def paths() -> None:
    print_table([_row(name, scenario, 500) for name, scenario in path_scenarios()])


def two_phase(key: PRNGKeyArray, n: int, kind: str = "mixture") -> dict[str, Array]:
    """An expensive `x` with the auxiliary `w`. The uncured fail by time 2."""
    keys = jax.random.split(key, 3)
    x, noise = jax.random.normal(keys[0], (2, n))
    cure, level, end = jax.random.uniform(keys[1], (3, n))
    z = 1.0 * jax.random.bernoulli(keys[2], 0.5, (n,))
    incidence = INCIDENCE["Intercept"] + INCIDENCE["x"] * x + INCIDENCE["z"] * z
    hazard = -jnp.log(level) * jnp.exp(-LATENCY["x"] * x - LATENCY["z"] * z)
    onset = {
        "mixture": jnp.where(cure < jax.nn.sigmoid(incidence), -2 * jnp.expm1(-hazard), jnp.inf),
        "promotion": 2 * (share := -jnp.log(level) * jnp.exp(-incidence)) / (share < 1),
        "cox": 20 * hazard,
    }[kind]
    time = jnp.minimum(onset, 6 * end)
    return {"time": time, "event": time == onset, "x": x, "z": z, "w": x + 0.6 * noise}


_CUTS = jc.Cuts([0.3, 0.7], [0.3, 0.7], quantiles=True)
FADS = jc.FADS("srs", {"x": "w"}, "stratum", cuts=_CUTS, sizes=(200, 10))
_MIXTURE = {"incidence": INCIDENCE, "latency": LATENCY}


def _under(model: Any, kind: str, truth: dict[str, Any], **options: Any) -> jc.Scenario:
    return jc.Scenario(two_phase, truth=truth, model=(model, options)).at(kind=kind)


def fads_scenarios() -> dict[str, jc.Scenario]:
    cases = {
        "Mixture": (jc.MixtureCure(FORMULA), "mixture", _MIXTURE),
        "Promotion time": (jc.PromotionTimeCure(FORMULA), "promotion", {"incidence": INCIDENCE}),
    }
    return {name: _under(*case, design=FADS) for name, case in cases.items()}


def fads() -> None:
    print_table([_row(name, x, 600, FEWER) for name, x in fads_scenarios().items()])


def penalties() -> None:
    cox = jc.Transformation(FORMULA), "cox", {"latency": LATENCY}
    update = jc.CaseCohort("subcohort", {"x": "w"}, q1=0.25, q2=1.0)
    ipw = replace(update, estimator="ipw")
    mixture = jc.MixtureCure(FORMULA), "mixture", _MIXTURE
    cases = {
        "Cox, ipw, Firth": (_under(*cox, design=ipw, penalty="firth"), 1000),
        "Mixture, update, ridge": (_under(*mixture, design=update, penalty="ridge"), 1000),
        "Cox, FADS, Firth": (_under(*cox, design=FADS, penalty="firth"), 400),
    }
    print_table([_row(name, *case, FEWER) for name, case in cases.items()])


def in_sites(key: PRNGKeyArray, n: int, sites: int = 3) -> dict[str, Array]:
    """The residuals are uniform, with a place and a spread for each site. `x` differs by site."""
    keys = jax.random.split(key, 3)
    site = jnp.arange(n) % sites
    place = site / (sites - 1)
    x = jax.random.normal(keys[0], (n,)) + place - 0.5
    z = 1.0 * jax.random.bernoulli(keys[1], 0.5, (n,))
    cure, level, end = jax.random.uniform(keys[2], (3, n))
    incidence = INCIDENCE["Intercept"] + INCIDENCE["x"] * x + INCIDENCE["z"] * z
    onset = jnp.exp(LATENCY["x"] * x + LATENCY["z"] * z + place - (1 + place) * level)
    onset = jnp.where(cure < jax.nn.sigmoid(incidence), onset, jnp.inf)
    time = jnp.minimum(onset, 12 * end)
    return {"time": time, "event": time == onset, "x": x, "z": z, "site": site}


def stratified(score: str, sites: int) -> jc.Scenario:
    model = jc.AFTCure(f"{FORMULA} + strata(site)", score=score)
    return jc.Scenario(in_sites, truth=_MIXTURE, model=model).at(sites=sites)


def aft_strata() -> None:
    cases = [("logrank", 3), ("gehan", 3), ("li-taylor", 3), ("logrank", 20)]
    print_table([_row(f"`{x}`, {k} strata", stratified(x, k), 500) for x, k in cases])
