"""How the time and memory of a fit grow with rows, and a run's memory with replicates."""

import warnings
from collections.abc import Callable
from typing import Any

import jaxcure as jc
from bench.estimators import SEED, estimators
from bench.measure import (
    ROUNDS,
    added_megabytes,
    in_a_new_process,
    peak_megabytes,
    return_freed_memory,
    seconds,
)
from bench.simulate import FORMULA, TRUTH, cohort
from bench.tables import print_table


def _fitters(name: str) -> tuple[dict[str, str], list[Callable[[], jc.Fit]]]:
    """Compiled fits at two sizes; none, with a word of it, if one does not converge."""
    warnings.simplefilter("ignore")
    estimator = estimators()[name]
    row = {"Estimator": name, "Subjects": f"{estimator.rows:,}"}
    fitters = [estimator.fitter(k * estimator.rows) for k in (1, 10)]
    fits = [fit() for fit in fitters]
    sampled = isinstance(estimator.model, jc.BayesianCure)
    if failed := [fit.status for fit in fits if not (fit.converged or sampled)]:
        return row | {"Ratio": f"ended as {failed[0]}"}, []
    return row, fitters


def _time(name: str) -> dict[str, str]:
    row, fitters = _fitters(name)
    if not fitters:
        return row
    # Taking turns spreads any drift of the machine over both.
    rounds = [[seconds(fit) for fit in fitters] for _ in range(ROUNDS)]
    short, long = map(min, zip(*rounds, strict=True))
    return row | {"Seconds": f"{short:.3g}; {long:.3g}", "Ratio": f"{long / short:.1f}"}


def _memory(name: str) -> dict[str, str]:
    # Before any fit, or the small one would reuse kept blocks. That slows fits, so none is timed.
    return_freed_memory()
    row, fitters = _fitters(name)
    if not fitters:
        return row
    peak = peak_megabytes()
    less, more = map(added_megabytes, fitters)
    added = {"MB added": f"{less:,.1f}; {more:,.1f}", "Ratio": f"{more / less:.1f}"}
    return row | added | {"Peak MB": f"{peak:,.0f}"}


def time() -> None:
    print_table([in_a_new_process(_time, name) for name in estimators()])


def memory() -> None:
    print_table([in_a_new_process(_memory, name) for name in estimators()])


def _million(variance: str) -> dict[str, Any]:
    rows, model, fits = cohort(1_000_000, SEED), jc.MixtureCure(FORMULA), []
    first = seconds(lambda: fits.append(model.fit(rows, variance=variance)))
    table = fits[0].tidy()
    errors = (table["estimate"] - TRUTH) / table["std_error"]
    return {
        "Variance": variance,
        "Status": f"{fits[0].status} in {fits[0].steps} steps",
        "Largest error in SEs": f"{errors.abs().max():.1f}",
        "Peak MB": f"{peak_megabytes():,.0f}",
        "First fit, s": f"{first:.1f}",
        "Compiled, s": f"{seconds(lambda: model.fit(rows, variance=variance)):.1f}",
    }


def million_rows() -> None:
    print_table([in_a_new_process(_million, variance) for variance in ("model", "sandwich")])


def _many(kind: str, replicates: int) -> dict[str, Any]:
    with warnings.catch_warnings(action="ignore", category=jc.ConvergenceWarning):
        if kind.startswith("Bootstrap"):
            run = jc.MixtureCure(FORMULA).fit(cohort(500, SEED)).bootstrap(replicates, seed=SEED)
            results = [run.estimates, run.status]
        else:
            scenario = jc.scenarios.get("zeng-2006-table-1")
            results = (
                jc.study(scenario, n=100, replicates=replicates, seed=SEED)
                ._cells[0]
                .reports.values()
            )
    return {
        "Run": kind,
        "Replicates": f"{replicates:,}",
        "Peak MB": f"{peak_megabytes():,.0f}",
        "Of which results": f"{sum(x.nbytes for x in results) / 1e6:.1f}",
    }


def many_replicates() -> None:
    kinds = ("Bootstrap of 500 rows", "Study of 100 rows")
    print_table(
        [in_a_new_process(_many, kind, count) for kind in kinds for count in (2000, 200_000)]
    )
