"""Competing risks: Fine's bootstrap beside mets, and a copula beside a mixture."""

import statistics
from typing import Any

import numpy as np
import pandas as pd

import jaxcure as jc
from bench.measure import ROUNDS, run_r, seconds
from bench.tables import print_table

SEED, HORIZON = 1, 500
_KOR = jc.scenarios.get("kor-2010-table-4")
_NORMAL = jc.scenarios.get("chang-wang-2006-table-2")


def _each(fit: jc.Fit, replicates: int, seed: int) -> float:
    return seconds(lambda: fit.bootstrap(replicates, seed=seed, progress=False)) / replicates


def _beside_mets(name: str, rows: pd.DataFrame, horizon: float, ours: int) -> dict[str, Any]:
    formula = f"Surv(time, cause) ~ {' + '.join(rows.columns.drop(['time', 'cause']))}"
    fit = jc.CumulativeIncidence(formula, horizon=horizon, method="fine").fit(rows)
    _each(fit, ours, 0)
    # Taking turns spreads any drift of the machine over both.
    rounds = [
        (_each(fit, ours, seed), run_r("mets.R", "mets", rows, 400, horizon, seed))
        for seed in range(ROUNDS)
    ]
    own = statistics.median(time for time, _ in rounds)
    row = {"Data": name, "jaxcure, ms": f"{1000 * own:.3g}"}
    printed = [lines[-1].split() for _, lines in rounds if lines]
    if not printed:
        return row | {"mets": "not installed"}
    whole, bare, *coefficients = np.median([list(map(float, x[1:])) for x in printed], axis=0)
    return row | {
        f"mets {printed[0][0]}, ms": f"{1000 * whole:.3g}",
        "Ratio": f"{whole / own:,.0f}",
        "Without its forced collection, ms": f"{1000 * bare:.3g}",
        "That ratio": f"{bare / own:,.0f}",
        "Largest difference": f"{np.abs(fit.tidy()['estimate'] - coefficients).max():.0e}",
    }


def _beside_a_mixture(n: int, replicates: int) -> dict[str, Any]:
    rows, terms = _KOR.at(setting="B").sample(n, SEED), "z1 + z2"
    models: dict[str, Any] = {"Mixture": jc.MixtureCure(f"Surv(time, cause == 1) ~ {terms}")}
    for family in (jc.Clayton, jc.Gumbel, jc.Frank):
        models[family.__name__] = jc.CopulaCure(f"Surv(time, cause) ~ {terms}", copula=family(0.3))
    fits = [model.fit(rows) for model in models.values()]
    rounds = [[_each(fit, replicates, seed) for fit in fits] for seed in range(ROUNDS + 1)]
    mixture, *others = np.median(rounds[1:], axis=0)
    ratios = {name: f"{x / mixture:.1f}" for name, x in zip(list(models)[1:], others, strict=True)}
    return {"Rows": f"{n:,}", "Mixture, ms": f"{1000 * mixture:.3g}", **ratios}


def beside_mets() -> None:
    heart = jc.datasets.load("stanford_heart")[["time", "cause", "age", "mismatch_score"]]
    cases = [
        ("Heart transplants, 65 rows", heart, HORIZON, 40_000),
        ("Simulated, 1,000 rows", _NORMAL.sample(1000, SEED), 2.5, 8000),
    ]
    print_table([_beside_mets(*case) for case in cases])


def copulas() -> None:
    print_table([_beside_a_mixture(300, 2000), _beside_a_mixture(3000, 300)])
