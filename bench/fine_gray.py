"""Fine-Gray regression beside cmprsk, and competing risks under delayed entry."""

import statistics
from typing import Any

import numpy as np

import jaxcure as jc
from bench.measure import ROUNDS, run_r, seconds
from bench.tables import print_table
from tests.models.competing_mixture.reference import LATE_SCENARIO
from tests.models.fine_gray.reference import SCENARIO, SLOPES, baseline, two_causes

SEED = 1
ROWS = 600
REPLICATES = 2000
HORIZON = 1.5
_PLAIN = "Surv(time, cause) ~ arm + age"
_LATE = "Surv(entry, time, cause) ~ arm + age"


def _beside_crr(n: int, ours: int, theirs: int) -> dict[str, Any]:
    rows = SCENARIO.sample(n, SEED)[["time", "cause", *SLOPES]]
    fit = jc.FineGray(_PLAIN).fit(rows)

    def each(seed: int) -> float:
        return seconds(lambda: fit.bootstrap(ours, seed=seed, progress=False)) / ours

    each(0)
    # Taking turns spreads any drift of the machine over both.
    rounds = [(each(k), run_r("crr.R", "cmprsk", rows, theirs, k)) for k in range(ROUNDS)]
    own = statistics.median(time for time, _ in rounds)
    row = {"Rows": f"{n:,}", "jaxcure, ms": f"{1000 * own:.3g}"}
    printed = [lines[-1].split() for _, lines in rounds if lines]
    if not printed:
        return row | {"cmprsk": "not installed"}
    peer, *coefficients = np.median([list(map(float, x[1:])) for x in printed], axis=0)
    return row | {
        f"cmprsk {printed[0][0]}, ms": f"{1000 * peer:.3g}",
        "Ratio": f"{peer / own:,.0f}",
        "Largest difference": f"{np.abs(fit.tidy()['estimate'] - coefficients).max():.0e}",
    }


def speed() -> None:
    print_table([_beside_crr(1000, 8192, 60), _beside_crr(4000, 2048, 5)])


def _scenario(truth: dict[str, float]) -> jc.Scenario:
    return jc.Scenario(two_causes, truth={"incidence": truth}, model=SCENARIO.model)


def _studied(scenario: jc.Scenario, model: Any = None) -> Any:
    return jc.study(scenario, model, n=ROWS, replicates=REPLICATES, seed=SEED).tidy()


def _by_term(labels: dict[str, str], table: Any) -> list[dict[str, str]]:
    return [
        labels
        | {
            "Estimand": f"`{x.term}`" if x.part == "incidence" else f"`L` at {x.term}",
            "Truth": f"{x.truth:.3f}",
            "Bias": f"{x.bias:.3f}",
            "SD": f"{x.sd:.3f}",
            "Mean SE": f"{x.mean_se:.3f}",
            "Coverage": f"{x.coverage:.3f}",
            "Failed": str(x.failed),
        }
        for x in table.itertuples()
    ]


def coverage() -> None:
    late = SCENARIO.at(late=0.7)
    by_arm = {"late": 0.1, "late_if_treated": 0.7}
    slopes = _scenario(SLOPES).at(**by_arm)
    age = _scenario({"age": SLOPES["age"]}).at(**by_arm)
    settings = [
        ("None", "", SCENARIO, _PLAIN),
        ("70%", "With entry", late, _LATE),
        ("70%", "Entry ignored", late, _PLAIN),
        ("10% or 80%, by arm", "With entry", slopes, _LATE),
        ("10% or 80%, by arm", "`strata(arm)`", age, _LATE.replace("arm", "strata(arm)")),
    ]
    rows = []
    for share, fit, scenario, formula in settings:
        table = _studied(scenario, jc.FineGray(formula))
        rows += _by_term({"Due to enter late": share, "Fit": fit}, table)
    print_table(rows)


def coverage_at_a_horizon() -> None:
    scenario = _scenario({"Intercept": np.log(baseline(HORIZON)), **SLOPES}).at(late=0.7)
    rows = []
    for fit, formula in {"With entry": _LATE, "Entry ignored": _PLAIN}.items():
        model = jc.CumulativeIncidence(formula, horizon=HORIZON, link="cloglog")
        rows += _by_term({"Fit": fit}, _studied(scenario, model))
    print_table(rows)


def mixture_coverage() -> None:
    table = jc.study(LATE_SCENARIO, n=ROWS, replicates=REPLICATES // 2, seed=SEED).tidy()
    print_table(
        [
            {
                "Part": f"`{part}`",
                "Coverage": f"{own['coverage'].min():.3f} to {own['coverage'].max():.3f}",
                "Largest bias / SD": f"{(own['bias'] / own['sd']).abs().max():.2f}",
                "Failed": int(own["failed"].max()),
            }
            for part, own in table.groupby("part", sort=False)
        ]
    )
