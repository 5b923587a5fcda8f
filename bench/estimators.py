"""One of each estimator, with a scenario that suits it, for what is measured of them all."""

from dataclasses import replace
from typing import Any, NamedTuple

import jaxcure as jc
from bench import combinations, follow_up, frailty, intervals, over_time
from tests.models.fine_gray.reference import SCENARIO as TWO_CAUSES
from tests.support import own

SEED = 1
ROWS = 20_000
FEWER_ROWS = 4000
FEWEST_ROWS = 2000


class Estimator(NamedTuple):
    scenario: jc.Scenario
    model: Any
    options: dict[str, Any]
    rows: int = ROWS  # the smaller of the two sizes at which it is timed

    def fitter(self, n: int) -> Any:
        """A function that fits one data set of `n` subjects, from one start."""
        rows, design = self.scenario.sample(n, SEED), self.options.get("design")
        rows = rows if design is None else design.draw(rows, seed=SEED)
        once = {"seed": SEED} if isinstance(self.model, jc.BayesianCure) else {"starts": 1}
        return lambda: self.model.fit(rows, **self.options, **once)


def _of(scenario: jc.Scenario, name: str | None = None, rows: int = ROWS) -> Estimator:
    chosen = scenario.model if name is None else scenario.model[name]
    return Estimator(scenario, *(chosen if isinstance(chosen, tuple) else (chosen, {})), rows)


def estimators() -> dict[str, Estimator]:
    get, followed = jc.scenarios.get, follow_up.scenarios()
    kor, terms = (
        get("kor-2010-table-2", slopes="strong", setting="B"),
        "Surv(time, event) ~ z1 + z2",
    )
    liu, normal = get("liu-2019-table-2-2"), get("chang-wang-2006-table-2")
    log_time, periods = over_time.VARYING.values()
    paths = followed["Covariate paths and delayed entry, PO"]
    smooth_paths = next(combinations.path_scenarios())[1]
    visits = intervals.scenario("Cox")
    one_cause = {
        "`MixtureCure`": jc.MixtureCure(terms),
        "`MixtureCure`, Weibull": jc.MixtureCure(terms, baseline="weibull"),
        "`Transformation`, Cox": jc.Transformation(terms),
        "`AFTCure`": kor.model,
        "`MaximumLikelihood`": jc.MaximumLikelihood(own.weibull_cure, terms, "z1", **own.OPTIONS),
        # Equations have no objective to lead them home, so they need a start near the root.
        "`EstimatingEquations`": jc.EstimatingEquations(
            own.EQUATIONS.function, terms, "z1", parameters={"log_scale": 1.0, "log_shape": 0.0}
        ),
    }
    return {
        **{name: Estimator(kor, model, {}) for name, model in one_cause.items()},
        "`MixtureCure`, spline on intervals": _of(followed["Interval-censored PH, spline"]),
        "`MixtureCure`, covariate paths": _of(paths, rows=FEWER_ROWS),
        "`MixtureCure`, Weibull, covariate paths": _of(smooth_paths, rows=FEWER_ROWS),
        "`Transformation`, Efron's ties": _of(over_time.TIED),
        "`Transformation`, an effect of log time": _of(log_time, rows=FEWER_ROWS),
        "`MixtureCure`, an effect by period": _of(periods, rows=FEWER_ROWS),
        "`Transformation`, gamma frailty": _of(frailty.scenario(10, False, "gamma"), rows=10_000),
        "`MixtureCure`, normal frailty": _of(
            frailty.scenario(10, True, "normal"), rows=FEWEST_ROWS
        ),
        "`Transformation`, steps on intervals": _of(visits, rows=FEWER_ROWS),
        "The same, with 30% exact times": _of(visits.at(exact=0.3), rows=FEWER_ROWS),
        "`MixtureCure`, steps on intervals": _of(intervals.scenario("Mixture"), rows=FEWER_ROWS),
        "`AFTCure`, strata": _of(combinations.stratified("logrank", 3)),
        "`PromotionTimeCure`": _of(get("zeng-2006-table-1", gamma=0.5)),
        "`CopulaCure`": _of(get("kor-2010-table-4")),
        "`CumulativeIncidence`, `ipcw`": _of(normal, "ipcw"),
        "`CumulativeIncidence`, `impute`": _of(get("chang-wang-2006-table-1"), "impute"),
        "`CumulativeIncidence`, `impute-model` by a kernel": _of(
            normal, "impute-model", FEWEST_ROWS
        ),
        "`FineGray`": _of(TWO_CAUSES),
        "`CaseCohort`, update": _of(get("cao-2024-table-3-1"), "update"),
        "`FADS`, joint": _of(get("cao-2024-table-2-1"), "fads joint", FEWEST_ROWS),
        "`FADS`, joint, mixture": _of(combinations.fads_scenarios()["Mixture"], rows=FEWEST_ROWS),
        "`BayesianCure`": Estimator(
            liu, replace(liu.model, sigma=0), {"chains": 2, "warmup": 100, "draws": 100}, FEWER_ROWS
        ),
    }
