"""Fits that select terms: their speed beside glmnet and intsurv, memory, and selection rates."""

import statistics
from functools import partial

import numpy as np
import pandas as pd

import jaxcure as jc
from bench.measure import ROUNDS, in_a_new_process, peak_megabytes, run_r, seconds
from bench.tables import print_table
from tests.support.sparse import INCIDENCE, LATENCY, wide_table

FORMULA = "Surv(time, event) ~ ."
_DATA_SETS = 40


def _race(peer: str, name: str, model: jc.MixtureCure, mix: float) -> dict[str, str]:
    rows = wide_table(1, 500, 1000, cure=peer == "intsurv")
    run = partial(model.path, rows, penalty=jc.ElasticNet(mix=mix), folds=5, seed=1, progress=False)
    first = seconds(run)
    path = run()
    table = path.tidy()
    strengths = table["strength"][table["best"]] if peer == "intsurv" else table["strength"]
    ours = []
    theirs = []
    for _ in range(ROUNDS):  # taking turns spreads any drift of the machine over both
        ours.append(seconds(run))
        lines = run_r("sparse.R", peer, rows.assign(fold=path.folds), mix, *strengths)
        if lines is None:
            return {"Model": name, "Seconds": f"{ours[0]:.2f}", "Peer": f"{peer}, not installed"}
        version, *figures = lines[-1].split()
        theirs.append(float(figures[0]))
    gap = np.abs(np.array(figures[1:], float) - path.best.tidy()["estimate"]).max()
    return {
        "Model": name,
        "First run, seconds": f"{first:.1f}",
        "Seconds": f"{statistics.median(ours):.2f}",
        "Peer": f"{peer} {version}, " + ("one fit" if peer == "intsurv" else "the same path"),
        "Its seconds": f"{statistics.median(theirs):.2f}",
        "Ratio": f"{np.median(np.divide(theirs, ours)):.1f}",
        "Largest difference at the best strength": f"{gap:.0e}",
    }


def speed() -> None:
    print_table(
        [
            _race("glmnet", "Cox, lasso", jc.Transformation(FORMULA), 1.0),
            _race("glmnet", "Cox, elastic net", jc.Transformation(FORMULA), 0.5),
            _race("intsurv", "Mixture cure, elastic net", jc.MixtureCure(FORMULA), 0.5),
        ]
    )


def _wide(kind: str) -> dict[str, str]:
    rows = wide_table(1, 500, 20_000, cure=kind == "MixtureCure")
    model = getattr(jc, kind)(FORMULA)
    reading = seconds(lambda: model.arrays(rows, penalty=jc.Lasso()))
    fit = partial(model.fit, rows, penalty=jc.Lasso(0.08))
    fit()
    path = partial(model.path, rows, folds=5, seed=1, progress=False)
    return {
        "Model": f"`{kind}`",
        "Reading `~ .`, seconds": f"{reading:.1f}",
        "One fit, compiled": f"{seconds(fit):.1f}",
        "The path, with its compilation": f"{seconds(path):.0f}",
        "Peak memory, MB": f"{peak_megabytes():,.0f}",
    }


def wide() -> None:
    print_table([in_a_new_process(_wide, kind) for kind in ("Transformation", "MixtureCure")])


def _kept(table: pd.DataFrame) -> set[tuple[str, str]]:
    return {
        (part, term) for part, term in table[["part", "term"]].to_numpy() if term != "Intercept"
    }


def _selections(seed: int) -> dict[str, set[tuple[str, str]]]:
    rows = wide_table(seed, 500, 100)
    model = jc.MixtureCure(FORMULA)
    run = partial(model.path, rows, folds=5, seed=seed, strengths=20, weakest=0.1, progress=False)
    found = {}

    def add(name: str, path: jc.PenaltyPath, choice: str) -> None:
        strength = path.tidy().query(choice)["strength"].item()
        coefficients = path.coefficients()
        found[name] = _kept(coefficients[coefficients["strength"] == strength])

    lasso = run()
    add("Lasso, best", lasso, "best")
    add("Lasso, one standard error", lasso, "one_se")
    add("Adaptive lasso, best", run(penalty=jc.Lasso(weights=lasso.best), weakest=0.01), "best")
    add("SCAD, best", run(penalty="scad"), "best")
    add("MCP, best", run(penalty="mcp"), "best")
    stable = lasso.stability(20, progress=False).query("frequency >= 0.8")
    found["Stability, frequency 0.8"] = _kept(stable)
    return found


def selection_rates() -> None:
    runs = [_selections(seed) for seed in range(100, 100 + _DATA_SETS)]
    truth = {"incidence": INCIDENCE, "latency": LATENCY}
    support = {(part, term) for part, terms in truth.items() for term in terms}

    def mean(values: list[float]) -> str:
        return f"{np.mean(values):.2f} ± {np.std(values, ddof=1) / np.sqrt(len(values)):.2f}"

    def row(name: str) -> dict[str, str]:
        kept = [run[name] for run in runs]
        found = {
            f"True {part} terms kept": mean(
                [np.mean([(part, x) in k for x in terms]) for k in kept]
            )
            for part, terms in truth.items()
        }
        return {
            "Method": name,
            **found,
            "False terms kept, of 190": mean([len(k - support) for k in kept]),
            "Exactly the true terms": mean([k == support for k in kept]),
        }

    print_table([row(name) for name in runs[0]])
