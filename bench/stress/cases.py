"""The models of the stress run: how each is fitted, and who referees it."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxcure as jc
from bench.stress import combinations, no_model, over_time, referees, two_phase
from bench.stress.fine_gray import fine_gray
from bench.stress.frailty import shared_frailty
from bench.stress.intervals import kuhn_tucker
from bench.stress.referees import PO, box_cox, logarithmic, step_baseline
from tests.support import own
from tests.support.competing import frank_theta

TERMS = "Surv(time, event) ~ arm + age"
CAUSES = "Surv(time, cause) ~ arm + age"

Referee = Callable[[Any], None]


class Case(NamedTuple):
    fit: Callable[[pd.DataFrame], tuple[jc.Fit | pd.DataFrame, Referee | None]]
    share: float = 1.0  # of the usual number of data sets


def _plain(
    model: Any, referee: Callable[..., None] | None, share: float = 1.0, **options: Any
) -> Case:
    def fit(rows: pd.DataFrame) -> tuple[jc.Fit, Referee | None]:
        return model.fit(rows, **options), referee and partial(referee, rows=rows)

    return Case(fit, share)


def _weighted(rows: pd.DataFrame) -> tuple[jc.Fit, Referee]:
    fit = jc.Transformation(TERMS, transform="po").fit(rows, weights="count", variance="sandwich")
    return fit, partial(step_baseline, rows=rows, G=PO, weights=rows["count"])


def _paths(rows: pd.DataFrame) -> tuple[jc.Fit, Referee]:
    rows, half = rows[:16].assign(id=rows.index[:16]), rows["time"] / 2
    halves = [
        rows.assign(entry=0.0, time=half, event=0, age=rows["proxy"]),
        rows.assign(entry=half),
    ]
    rows = pd.concat(halves).sort_index(kind="stable").reset_index(drop=True)
    fit = jc.Transformation("Surv(entry, time, event) ~ arm + age", transform="po").fit(
        rows, id="id"
    )
    return fit, partial(referees.covariate_paths, rows=rows)


def _at_horizon(method: str, rows: pd.DataFrame) -> tuple[jc.Fit, Referee]:
    width = {"age": rows["age"].std() or 1.0} if method.startswith("impute") else 1.0
    horizon = float(rows["time"].quantile(0.6, interpolation="lower"))
    model = jc.CumulativeIncidence(CAUSES, horizon=horizon, method=method, bandwidth=width)
    return model.fit(rows), partial(referees.at_horizon, rows=rows, model=model)


def _case_cohort(estimator: str, rows: pd.DataFrame) -> tuple[jc.Fit, Referee]:
    measured = rows.eval("chosen == 1 or event == 1")
    design = jc.CaseCohort("chosen", {"age": "proxy"}, q1=0.6, q2=1.0, estimator=estimator)
    rows = rows.assign(age=rows["age"].where(measured))
    fit = jc.Transformation(TERMS).fit(rows, design=design)
    weights = np.where(rows["event"], 1, 1 / 0.6) * measured.to_numpy()
    if estimator == "update":
        return fit, partial(two_phase.update, rows=rows, weights=weights)
    return fit, partial(step_baseline, rows=rows[measured], weights=weights[measured])


def _fads(estimator: str, rows: pd.DataFrame) -> tuple[jc.Fit, Referee]:
    late = rows["time"] > rows["time"][rows["event"] == 1].median()
    stratum = rows["event"] * (1 + late)
    measured = (rows["chosen"] == 1) | ((stratum > 0) & (rows.index % 2 == 0))
    rows = rows.assign(age=rows["age"].where(measured), stratum=stratum)
    design = jc.FADS("chosen", {"age": "proxy"}, "stratum", estimator=estimator)
    fit = jc.Transformation(TERMS).fit(rows, design=design)
    if estimator == "ods":
        return fit, partial(two_phase.outcome_dependent, rows=rows)
    return fit, partial(two_phase.fads, rows=rows, plugin=estimator == "plugin")


_WEIBULL = partial(referees.family, name="weibull", link="logit")
# A case's position seeds its data, which the tests replay. So add new ones at the end.
CASES = {
    "Mixture": _plain(jc.MixtureCure(TERMS), step_baseline),
    "Mixture, a factor": _plain(jc.MixtureCure("Surv(time, event) ~ C(site)"), step_baseline),
    "Mixture, odds, probit, no tail": _plain(
        jc.MixtureCure(TERMS, "arm", transform="po", link="probit", tail="none"),
        partial(step_baseline, G=PO, link="probit", zero_tail=False),
    ),
    "Mixture, delayed entry": _plain(
        jc.MixtureCure("Surv(entry, time, event) ~ age", "arm"), partial(step_baseline, entry=True)
    ),
    "Mixture, EM": _plain(
        jc.MixtureCure(TERMS, "1"), step_baseline, 0.5, solver="em", starts=1, max_steps=1000
    ),
    "Mixture, Firth": _plain(
        jc.MixtureCure(TERMS), partial(step_baseline, firth=True), 0.5, penalty="firth"
    ),
    "Mixture, Weibull": _plain(jc.MixtureCure(TERMS, baseline="weibull"), _WEIBULL),
    "Mixture, generalised gamma": _plain(
        jc.MixtureCure("Surv(time, event) ~ 1", "arm", baseline="gengamma"),
        partial(referees.family, name="gengamma", link="logit"),
        0.5,
        starts=2,  # most of its climbs run to the step limit
    ),
    "Mixture, spline on intervals": _plain(
        jc.MixtureCure("Interval(left, right) ~ age", "arm", baseline=jc.Spline(degree=1, knots=2)),
        partial(referees.spline, degree=1),
    ),
    "Promotion time, Box-Cox": _plain(
        jc.PromotionTimeCure(TERMS, transform=jc.BoxCox(0.5)),
        partial(step_baseline, G=box_cox(0.5), link="exp"),
    ),
    "Promotion time, logit": _plain(jc.PromotionTimeCure(TERMS, link="logit"), step_baseline),
    "Promotion time, log-logistic": _plain(
        jc.PromotionTimeCure(TERMS, baseline="loglogistic"),
        partial(referees.family, name="loglogistic", link="exp"),
    ),
    "Cox, a factor": _plain(jc.Transformation(f"{TERMS} + C(site)"), step_baseline),
    "Logarithmic(5)": _plain(
        jc.Transformation(TERMS, transform=jc.Logarithmic(5)),
        partial(step_baseline, G=logarithmic(5)),
    ),
    "Odds, sampling weights": Case(_weighted),
    "Odds, covariate paths": Case(_paths),
    "AFT, log-rank": _plain(
        jc.AFTCure("Surv(time, event) ~ age", "arm"), partial(referees.ranks, gehan=False)
    ),
    "AFT, Gehan": _plain(
        jc.AFTCure(TERMS, "1", score="gehan"), partial(referees.ranks, gehan=True)
    ),
    "Copula, Clayton": _plain(
        jc.CopulaCure("Surv(time, cause) ~ age", "arm", competing="age", copula=jc.Clayton(0.5)),
        partial(referees.copula, joint=referees.clayton(2.0)),
    ),
    "Copula, Frank": _plain(
        jc.CopulaCure("Surv(time, cause) ~ arm", "1", competing="age", copula=jc.Frank(-0.3)),
        partial(referees.copula, joint=referees.frank(frank_theta(-0.3))),
    ),
    **{
        f"Cumulative incidence, {method}": Case(partial(_at_horizon, method))
        for method in ("fine", "ipcw", "impute", "impute-model")
    },
    "Own likelihood": _plain(own.LIKELIHOOD, _WEIBULL, 0.5),
    "Own equations": _plain(own.EQUATIONS, partial(_WEIBULL, maximum=False), 0.5),
    **{f"Case-cohort, {x}": Case(partial(_case_cohort, x), 0.5) for x in ("ipw", "update")},
    **{f"FADS, {x}": Case(partial(_fads, x), 0.5) for x in ("joint", "plugin")},
    "Bayesian": _plain(
        jc.BayesianCure("Interval(left, right) ~ age", "arm"),
        None,
        0.15,
        seed=1,
        chains=2,
        warmup=200,
        draws=800,
        progress=False,
    ),
    "FADS, ods": Case(partial(_fads, "ods"), 0.5),
    "Kaplan-Meier, delayed entry": Case(no_model.kaplan_meier),
    "Turnbull": Case(no_model.turnbull),
    "Aalen-Johansen, delayed entry": Case(no_model.aalen_johansen),
    "Beran": Case(no_model.beran),
    "Mixture, Weibull, covariate paths": Case(combinations.smooth_paths, 0.5),
    "Case-cohort, ridge": Case(combinations.case_cohort_ridge, 0.5),
    "FADS, mixture": Case(combinations.fads_mixture, 0.5),
    "AFT, strata": Case(combinations.aft_strata, 0.5),
    "Fine-Gray": _plain(jc.FineGray(CAUSES), fine_gray),
    "Fine-Gray, entry and strata": _plain(
        jc.FineGray("Surv(entry, time, cause) ~ age + strata(arm)"),
        partial(fine_gray, late=True, strata="arm"),
    ),
    "Cox, gamma frailty": _plain(
        jc.Transformation(TERMS, frailty=jc.Frailty("site")), shared_frailty, 0.5
    ),
    "Mixture, normal frailty": _plain(
        jc.MixtureCure(TERMS, "1", frailty=jc.Frailty("site", "normal")), shared_frailty, 0.25
    ),
    "Cox, Efron's ties": Case(over_time.efron_ties),
    "Cox, an effect of log time": Case(over_time.log_time, 0.5),
    "Mixture, an effect by period": Case(over_time.periods, 0.5),
    "Odds, steps on intervals": _plain(
        jc.Transformation("Interval(left, right) ~ arm + age", transform="po", baseline="npmle"),
        partial(kuhn_tucker, r=1.0),
    ),
    "Mixture, steps on intervals": _plain(
        jc.MixtureCure("Interval(left, right) ~ age", "arm", baseline="npmle"), kuhn_tucker
    ),
    "Promotion time, steps on intervals": _plain(
        jc.PromotionTimeCure("Interval(left, right) ~ arm + age", baseline="npmle"),
        partial(kuhn_tucker, link=np.exp),
    ),
}
