"""How the time and memory of a fit grow with rows, and a bootstrap's with replicates."""

import statistics
from typing import Any

import jaxcure as jc
from bench.measure import ROUNDS, in_a_new_process, peak_megabytes, seconds
from bench.simulate import FORMULA, TRUTH, cohort
from bench.tables import print_table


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
        "Peak MB": f"{peak_megabytes():,.0f}",
        "First fit, s": f"{first:.1f}",
    }
    later = [seconds(lambda: model.fit(rows, variance=variance)) for _ in range(ROUNDS)]
    return {**result, "Compiled, s": statistics.median(later)}


def _one_bootstrap(replicates: int) -> dict[str, Any]:
    boot = jc.MixtureCure(FORMULA).fit(cohort(500, seed=1)).bootstrap(replicates, seed=1)
    return {
        "Replicates of 500 rows": f"{replicates:,}",
        "Peak MB": f"{peak_megabytes():,.0f}",
        "Of which results": f"{(boot.estimates.nbytes + boot.status.nbytes) / 1e6:.1f}",
    }


def main() -> None:
    rows = []
    for variance in ("model", "sandwich"):
        pair = [in_a_new_process(_one_fit, n, variance) for n in (100_000, 1_000_000)]
        for row in pair:
            took = row["Compiled, s"]
            ratio = took / pair[0]["Compiled, s"]
            rows.append({**row, "Compiled, s": f"{took:.2f}", "Ratio": f"{ratio:.1f}"})
    print_table(rows)
    print_table([in_a_new_process(_one_bootstrap, count) for count in (2000, 200_000)])
