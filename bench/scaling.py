"""How the time and memory of a fit grow with rows, and a bootstrap's with replicates."""

import multiprocessing
import resource
import statistics
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jaxcure as jc
from bench.simulate import FORMULA, TRUTH, cohort
from bench.tables import print_table
from bench.throughput import ROUNDS, seconds


def _peak_megabytes() -> str:
    unit = 1 if sys.platform == "darwin" else 1024
    return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6:,.0f}"


def _one_fit(n: int, variance: str) -> dict[str, Any]:
    rows, model, fits = cohort(n, seed=1), jc.MixtureCure(FORMULA), []
    first = seconds(lambda: fits.append(model.fit(rows, variance=variance)))
    table = fits[0].tidy()
    errors = (table["estimate"] - TRUTH) / table["std_error"]
    result = {
        "Rows": f"{n:,}",
        "Variance": variance,
        "Status": f"{fits[0].status} in {fits[0].steps} steps",
        "Largest error in SEs": f"{errors.abs().max():.1f}",
        "Peak MB": _peak_megabytes(),
        "First fit, s": f"{first:.1f}",
    }
    later = [seconds(lambda: model.fit(rows, variance=variance)) for _ in range(ROUNDS)]
    return {**result, "Compiled, s": statistics.median(later)}


def _one_bootstrap(replicates: int) -> dict[str, Any]:
    boot = jc.MixtureCure(FORMULA).fit(cohort(500, seed=1)).bootstrap(replicates, seed=1)
    return {
        "Replicates of 500 rows": f"{replicates:,}",
        "Peak MB": _peak_megabytes(),
        "Of which results": f"{(boot.estimates.nbytes + boot.status.nbytes) / 1e6:.1f}",
    }


def _in_a_new_process(work: Callable[..., dict[str, Any]], *arguments: object) -> dict[str, Any]:
    """Peak memory is that of a whole process: Python, JAX, the data and compilation."""
    # A spawned child would inherit this process's peak; one forked from a fresh server does not.
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(work, *arguments).result()


def main() -> None:
    rows = []
    for variance in ("model", "sandwich"):
        pair = [_in_a_new_process(_one_fit, n, variance) for n in (100_000, 1_000_000)]
        for row in pair:
            took = row["Compiled, s"]
            ratio = took / pair[0]["Compiled, s"]
            rows.append({**row, "Compiled, s": f"{took:.2f}", "Ratio": f"{ratio:.1f}"})
    print_table(rows)
    print_table([_in_a_new_process(_one_bootstrap, count) for count in (2000, 200_000)])
