"""Every kind of saved fit and checkpoint, as users of a release have them.

`python -m tests.support.released kinds` and `python -m tests.support.released later` store the
cases that the folders lack, with the answers of whichever jaxcure is imported. Nothing stored is
written again. Only public names are used, so that the cases mean the same to every release.
"""

import json
import sys
import warnings
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxcure as jc
from tests.support import own
from tests.support.simulate import FORMULA, followed, split

STORED = Path(__file__).parents[1] / "stored"
KINDS = STORED / "fit-1-kinds"
LATER = STORED / "fit-1-later"
CHECKPOINTS = STORED / "checkpoint-1-kinds"

KEPT = 2  # replicates in a stored checkpoint
WHOLE = 4  # replicates in its answers
SEED = 7

CAUSES = "Surv(time, cause) ~ arm + age"
ENTRY = "Surv(entry, time, event) ~ arm + age"
INTERVALS = "Interval(left, right) ~ arm + age"
CUTS = jc.Cuts([0.3, 0.7], [0.3, 0.7], quantiles=True)
PRIORS = jc.Priors(
    incidence_variance=8,
    latency_variance=50,
    spline_variance=4,
    sigma_shape=3,
    sigma_scale=0.6,
    tau_shape=1.5,
    tau_rate=2,
    terms={"latency": {"arm": (0.1, 0.3)}},
)


class Case(NamedTuple):
    """A fit to store, and the bootstrap of it to leave half finished."""

    model: Any  # or a partial that makes it, if the first release would refuse
    options: Any = None  # a dict, or likewise a function that makes one
    rows: str = "cohort"  # the stored table
    data: bool = True  # whether the file holds it
    method: str | None = "multinomial"
    kinds: tuple = ("survival",)  # to predict at times
    own: bool = False  # whether loading needs the model
    coarsen: int | None = None


def copula(data=False, method=None, own=False, **options):
    model = jc.CopulaCure(CAUSES, "arm", "age", **options)
    return Case(model, data=data, method=method, kinds=("cumulative_incidence",), own=own)


def competing_mixture(*arguments, **options):
    return jc.CompetingMixture(*arguments, **options)


def fine_gray(formula):
    return jc.FineGray(formula)


def flexible():
    varying = {"arm": "log", "age": jc.RoystonParmar([1.0])}
    return jc.MixtureCure(FORMULA, "arm", baseline=jc.RoystonParmar(1), varying=varying)


def frailty():
    return jc.MixtureCure(FORMULA, "arm", frailty=jc.Frailty("family", "normal"))


def efron():
    return jc.Transformation(FORMULA, ties="efron")


def step_varying():
    return jc.MixtureCure(FORMULA, "arm", varying={"arm": [1.0], "age": "log"})


def lu_ying():
    return jc.MixtureCure(FORMULA, "arm", transform="po", method="lu-ying")


def ranks_in_strata():
    return jc.AFTCure(FORMULA + " + strata(group)", "arm")


def interval_steps():
    return jc.MixtureCure(f"{INTERVALS} + strata(group)", "arm", baseline="npmle")


def neural(baseline):
    network = jc.Network(3, 1, members=3)
    formula = "Surv(time, event) ~ arm + network(age, C(site))"
    return jc.MixtureCure(formula, "network(age, arm)", baseline=baseline, network=network)


def selecting():
    return {"penalty": jc.ElasticNet(0.03, mix=0.8, unpenalised=["arm"], weights={"age": 2})}


def registry():
    rates = {"age": [0, 1, 2] * 2, "group": [0] * 3 + [1] * 3, "rate": np.arange(1, 7) / 200}
    table = jc.LifeTable(rates, age="dose", by="group", smr=1.2)
    options = {"latency": "age", "shape": "arm", "background": table, "link": "uncured-logit"}
    return jc.PromotionTimeCure(INTERVALS, baseline="weibull", **options)


def fads(estimator):
    design = jc.FADS(
        "srs",
        {"age": "guess"},
        "stratum",
        estimator=estimator,
        bandwidth=1.5,
        cuts=CUTS,
        sizes=(70, 3),
    )
    return {"design": design}


FITS = {
    "em": Case(
        jc.MixtureCure(FORMULA, "arm + site", transform="po", link="probit"),
        {"solver": "em", "weights": "count", "max_steps": 5000, "variance": "sandwich"},
        kinds=("survival", "uncured_survival"),
    ),
    "paths": Case(
        jc.Transformation(ENTRY + " + strata(group)", transform=jc.Logarithmic(0.5)),
        {"id": "subject", "cluster": "family"},
        rows="paths",
        method="exponential",
    ),
    "known-cure": Case(
        jc.PromotionTimeCure(FORMULA + " + offset(dose)", cure_threshold=7.5),
        {"penalty": "firth"},
        rows="cured",
    ),
    "piecewise": Case(
        jc.PromotionTimeCure(FORMULA, baseline="piecewise", link="logit", transform=jc.BoxCox(2)),
        {"starts": 1},
        data=False,
        method=None,
    ),
    "spline": Case(
        jc.MixtureCure(
            INTERVALS, "arm", baseline=jc.Spline(degree=1, knots=[0.8, 1.6], boundary=5)
        ),
        {"penalty": jc.Ridge(2)},
        method="exponential",
        kinds=("survival", "hazard"),
    ),
    "exponential": Case(
        jc.MixtureCure(FORMULA, baseline="exponential", link="cloglog", background="background")
    ),
    "weibull": Case(
        jc.PromotionTimeCure(FORMULA, baseline="weibull", background="background"),
        data=False,
        method=None,
    ),
    "gompertz": Case(
        jc.Transformation(ENTRY + " + strata(group)", baseline="gompertz"), data=False, method=None
    ),
    "loglogistic": Case(
        jc.MixtureCure(FORMULA, baseline="loglogistic", time_scale="dose", accelerate="hazard"),
        {"starts": 1},
    ),
    "lognormal": Case(
        jc.Transformation("Surv(time, event) ~ arm", baseline="lognormal", time_scale="age"),
        {"starts": 1},
        data=False,
        method=None,
    ),
    "gengamma": Case(jc.MixtureCure(FORMULA, baseline="gengamma"), data=False, method=None),
    "own-parts": Case(
        jc.MixtureCure(
            FORMULA, transform=own.Frailty(0.5), baseline=own.Weibull(), link=own.Logistic()
        ),
        own=True,
    ),
    "own-likelihood": Case(
        jc.MaximumLikelihood(own.weibull_cure, *own.TERMS, columns=["dose"], **own.OPTIONS),
        {"penalty": "ridge"},
        own=True,
    ),
    "own-equations": Case(own.EQUATIONS, {"cluster": "family"}, method="exponential", own=True),
    "ranks": Case(
        jc.AFTCure(FORMULA, "arm", scale="identity", score="gehan"), method="perturbation"
    ),
    "logrank": Case(jc.AFTCure(FORMULA), {"weights": "count", "cluster": "family"}),
    "frank": copula(
        copula=jc.Frank(0.2),
        transform="po",
        competing_transform=jc.BoxCox(0.5),
        data=True,
        method="multinomial",
    ),
    "gumbel": copula(copula=jc.Gumbel(0.25), method="multinomial"),
    "independence": copula(copula=jc.Independence(), method="multinomial"),
    "own-copula": copula(copula=own.Stable(1.3), method="exponential", own=True),
    "horizons": Case(
        jc.CumulativeIncidence(
            CAUSES, horizon=[1, 2], link="cloglog", censoring="group + dose", bandwidth={"dose": 1}
        ),
        kinds=(),
    ),
    "ipw": Case(
        jc.Transformation(FORMULA),
        {"design": jc.CaseCohort("sub", q1={0: 0.6, 1: 0.6}, estimator="ipw", strata="group")},
        rows="case-cohort",
    ),
    "update": Case(
        jc.Transformation(FORMULA),
        {"design": jc.CaseCohort("sub", {"age": "guess"}, q1=0.6, q2=1, seed=3)},
        rows="case-cohort",
        method="exponential",
    ),
    "joint": Case(jc.Transformation(FORMULA), fads("joint"), rows="fads"),
    "plugin": Case(jc.Transformation(FORMULA), fads("plugin"), rows="fads", method="exponential"),
    "random-sample": Case(jc.Transformation(FORMULA), {"design": jc.RandomSample(80)}, "sample"),
    "posterior": Case(
        jc.BayesianCure(
            "Interval(left, right) ~ arm + smooth(age)",
            "arm + index(dose, guess)",
            baseline=jc.Spline(knots=1),
            sigma="estimate",
            priors=PRIORS,
        ),
        {"seed": 1, "chains": 2, "draws": 10, "warmup": 20},
        method=None,
    ),
}

# They have the keys and the models that format 1 gained after the first release.
LATER_FITS = {
    "dot": Case(partial(jc.Transformation, "Surv(time, event) ~ ."), rows="narrow", method=None),
    "as-in-r": Case(
        jc.MixtureCure("Surv(time, event) ~ C(count) + scale(age) + strata(group)", "arm"),
        data=False,
        method=None,
    ),
    "drift": Case(jc.MixtureCure(FORMULA, "arm + rare"), data=False, method=None),
    "competing-mixture": Case(
        partial(competing_mixture, CAUSES, "arm", baseline=jc.Spline(degree=0, knots=1)),
        kinds=("cumulative_incidence[2]", "survival"),
    ),
    "fine-gray": Case(
        partial(fine_gray, f"{CAUSES} + strata(group)"), kinds=("cumulative_incidence",)
    ),
    "flexible": Case(partial(flexible), {"cluster": "family"}, kinds=("survival", "hazard")),
    "registry": Case(partial(registry), {"weights": "count"}, kinds=("survival", "years_lost")),
    "own-optimiser": Case(
        jc.MaximumLikelihood(own.weibull_cure, *own.TERMS, optimiser="lbfgs", **own.OPTIONS),
        own=True,
        data=False,
        method=None,
    ),
    "selected": Case(jc.MixtureCure(FORMULA), selecting),
    "lu-ying": Case(partial(lu_ying), {"weights": "count"}, data=False, method=None),
    "smooth-paths": Case(
        jc.Transformation(ENTRY, transform="po", baseline="weibull"),
        {"id": "subject"},
        rows="paths",
        method=None,
    ),
    "ranks-in-strata": Case(partial(ranks_in_strata), data=False, method=None),
    "joint-cure": Case(
        jc.MixtureCure(FORMULA), fads("joint") | {"penalty": "ridge"}, rows="fads", method=None
    ),
    "frailty": Case(partial(frailty), data=False),
    "efron": Case(partial(efron), {"weights": "count"}, data=False, method=None),
    "step-varying": Case(partial(step_varying), {"starts": 1}, data=False, method=None),
    "interval-steps": Case(partial(interval_steps), {"weights": "count"}),
    "coarsened": Case(jc.MixtureCure(FORMULA, "arm"), data=False, method=None, coarsen=3),
    "neural-step": Case(partial(neural, "npmle"), {"seed": 1}, method=None),
    "neural-weibull": Case(partial(neural, "weibull"), {"seed": 1}, data=False, method=None),
}
ALL_FITS = FITS | LATER_FITS


def trial(key, n, effect=0.5, follow_up=6.0, label="plain"):
    """A user's scenario, with a column for every option of a fit."""
    keys = jax.random.split(key, 7)
    arm = jax.random.bernoulli(keys[0], 0.5, (n,))
    age = jax.random.normal(keys[1], (n,))
    uncured = jax.random.bernoulli(keys[2], 0.7, (n,))
    onset = jax.random.exponential(keys[3], (n,)) * jnp.exp(-effect * arm + 0.3 * age)
    onset = jnp.where(uncured, onset, jnp.inf)
    censoring = follow_up * jax.random.uniform(keys[4], (n,))
    time = jnp.minimum(onset, censoring)
    event = onset <= censoring
    rival = ~event & jax.random.bernoulli(keys[5], 0.4, (n,))
    return {
        "time": time,
        "event": event,
        "cause": event + 2 * rival,
        "entry": time / 10,
        "arm": arm,
        "age": age,
        "guess": age + 0.5 * jax.random.normal(keys[6], (n,)),
        "count": 1 + jnp.arange(n) % 2,
        "subject": jnp.arange(n),
        "family": jnp.arange(n) // 2,
    }


def ratio(coefficients):
    return jnp.exp(coefficients["latency"]["arm"])


COX = jc.Transformation(FORMULA)
TRUTH = {"latency": {"arm": 0.5, "age": -0.3}, "baseline": {0.5: 0.5}}
TRIAL = jc.Scenario(trial, truth=TRUTH, model=COX, derived={"ratio": ratio})


def built_in(name, pick=None, at=None, **options):
    scenario = jc.scenarios.get(name, **at or {})
    return jc.study(scenario, None if pick is None else scenario.model[pick], **options)


def of_trial(models, **options):
    return partial(jc.study, TRIAL, models, **{"n": 100, **options})


def of_calibrated(**options):
    scenario = TRIAL.calibrate("follow_up", censoring=0.5)
    return jc.study(scenario, n=[80, 81], grid={"effect": [0, 0.5]}, level=0.9, **options)


STUDIES = {
    "grid": of_calibrated,
    "options": of_trial(
        (
            jc.Transformation(ENTRY),
            {"id": "subject", "cluster": "family", "weights": "count", "penalty": jc.Ridge(0.5)},
        ),
        bootstrap=3,
        bootstrap_method="exponential",
    ),
    "designs": of_trial(
        {
            "update": (COX, {"design": jc.CaseCohort("sub", {"age": "guess"}, q1=0.6, q2=0.8)}),
            "plugin": (COX, fads("plugin")),
            "sample": (COX, {"design": jc.RandomSample(80, "drawn")}),
        }
    ),
    "own-likelihood": of_trial(own.LIKELIHOOD),
    "chains": of_trial(
        (
            jc.BayesianCure(FORMULA, baseline=jc.Spline(degree=1, knots=1), priors=PRIORS),
            {"chains": 2, "draws": 10, "warmup": 15},
        )
    ),
    "promotion": partial(built_in, "zeng-2006-table-1", n=100),
    "clayton": partial(built_in, "kor-2010-table-4", at={"end": None}, n=150),
    "incidence": partial(built_in, "chang-wang-2006-table-1", "ipcw", n=100),
}
BOOTSTRAPS = [name for name, case in ALL_FITS.items() if case.method]
JOBS = [*(f"bootstrap-{name}" for name in BOOTSTRAPS), *(f"study-{name}" for name in STUDIES)]


def simulated():
    """The tables, which are stored since a random stream may change with its library."""
    rows = followed(0, 120)
    times = ["time", "left", "right"]
    rows[times] = np.ceil(rows[times] * 16) / 16
    rows = rows.assign(
        entry=np.floor(rows["entry"] * 16) / 16,
        cause=rows["event"] + 2 * (rows["event"] == 0) * (rows.index % 3 == 0),
        site=np.array(["north", "Süd", "west"])[rows.index % 3],
        guess=rows["age"] + rows["dose"],
        subject=rows.index,
        family=rows.index // 2,
        rare=rows.index.isin(rows.index[rows["event"] == 1][:4]) * 1,
    ).round(4)
    paths = split(rows, 1.0)
    cured = (rows["event"] == 0) & (rows["time"] > 8)
    return {
        "cohort": rows,
        "narrow": rows[["time", "event", "arm", "age", "site"]],
        "paths": paths.assign(age=paths["age"] + 0.5 * paths["arm"] * (paths["entry"] >= 1)),
        "cured": rows.assign(time=rows["time"].mask(cured, np.inf)),
        "case-cohort": FITS["update"].options["design"].draw(rows, seed=1),
        "fads": FITS["joint"].options["design"].draw(rows, seed=1),
        "sample": FITS["random-sample"].options["design"].draw(rows, seed=1),
    }


def table(name):
    return pd.read_csv(KINDS / "tables" / f"{name}.csv")


def quietly():
    """Short chains and small resamples warn, and their statuses are among the answers."""
    return warnings.catch_warnings(action="ignore", category=jc.ConvergenceWarning)


@cache
def fitted(name):
    case = ALL_FITS[name]
    model = case.model() if isinstance(case.model, partial) else case.model
    with quietly():
        options = case.options() if callable(case.options) else case.options
        return model.fit(table(case.rows), **options or {})


def file_of(name):
    return (KINDS if name in FITS else LATER) / f"{name}.jaxcure"


def save(name, fit, path):
    case = ALL_FITS[name]
    fit.save(path, data=case.data, **{"coarsen": case.coarsen} if case.coarsen else {})


def loaded(name, path=None):
    case = ALL_FITS[name]
    return jc.load(path or file_of(name), model=case.model if case.own else None)


def columns(frame):
    return {name: column.tolist() for name, column in frame.items()}


def answers(name, fit):
    """What a fit tells without its rows."""
    new = table("cohort").iloc[[40, 70]]
    cureless = isinstance(ALL_FITS[name].model, jc.Transformation | partial)
    found = {
        "summary": {
            "status": [fit.status],
            "figures": [float(x) for x in (fit.steps, fit.loglik, fit.aic, fit.bic)],
            "covariance": np.ravel(fit.covariance).tolist(),
        }
    }
    with quietly():
        found["tidy"] = columns(fit.tidy())
        found["default"] = columns(fit.predict(new, times=[1] if cureless else None))
        for kind in ALL_FITS[name].kinds:
            found[kind] = columns(fit.predict(new, kind, times=[1, 2]))
    return found


def bootstrapped(name, fit, count, folder=None):
    method = ALL_FITS[name].method
    with quietly():
        result = fit.bootstrap(count, seed=SEED, method=method, checkpoint=folder)
    estimates = pd.DataFrame(result.estimates).rename(columns=str)
    return estimates.assign(replicate=range(count), status=result.status)


def replicates(job, count, folder):
    """A table of a job's first replicates, with the column `replicate`."""
    kind, name = job.split("-", 1)
    if kind == "bootstrap":
        return bootstrapped(name, fitted(name), count, folder)
    with quietly():
        return STUDIES[name](replicates=count, seed=SEED, checkpoint=folder).estimates


def released(folder, name):
    return json.loads((folder / f"{name}.json").read_text())


def store_tables():
    if not (KINDS / "tables").exists():
        tables = simulated()
        (KINDS / "tables").mkdir(parents=True)
        for name, rows in tables.items():
            rows.to_csv(KINDS / "tables" / f"{name}.csv", index=False, lineterminator="\n")


def store_fit(name):
    path = file_of(name)
    if not path.exists():
        found = answers(name, fitted(name))
        path.parent.mkdir(exist_ok=True)
        save(name, fitted(name), path)
        path.with_suffix(".json").write_text(json.dumps(found) + "\n")


def store_checkpoint(job):
    folder = CHECKPOINTS / job
    if not folder.exists():
        found = columns(replicates(job, WHOLE, None))
        CHECKPOINTS.mkdir(exist_ok=True)
        replicates(job, KEPT, folder)
        folder.with_suffix(".json").write_text(json.dumps(found) + "\n")


if __name__ == "__main__":
    later = [f"bootstrap-{name}" for name in BOOTSTRAPS if name in LATER_FITS]
    first = [job for job in JOBS if job not in later]
    fits, jobs = {"kinds": (FITS, first), "later": (LATER_FITS, later)}[sys.argv[1]]
    store_tables()
    for name in fits:
        store_fit(name)
    for job in jobs:
        store_checkpoint(job)
