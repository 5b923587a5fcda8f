"""Bootstrap replicates of the mixture cure model per second, beside the R packages."""

import statistics
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

import jaxcure as jc
from bench.measure import ROUNDS, run_r, seconds
from bench.tables import print_table

E1684 = Path(__file__).resolve().parents[2] / "shared" / "data" / "e1684.csv"


class Timing(NamedTuple):
    version: str
    seconds: float  # per replicate
    coefficients: np.ndarray


def time_peer(peer: str, rows: pd.DataFrame, replicates: int) -> Timing | None:
    if (lines := run_r("peers.R", peer, rows, replicates)) is None:
        return None
    version, each, *coefficients = lines[-1].split()
    return Timing(version, float(each), np.array(coefficients, dtype=float))


def compare(name: str, rows: pd.DataFrame, replicates: int, peers: dict[str, int]) -> None:
    model = jc.MixtureCure("Surv(time, event) ~ " + " + ".join(rows.columns[2:]))
    first_fit, later_fit = (seconds(lambda: model.fit(rows)) for _ in range(2))
    fit = model.fit(rows)
    # On a GPU the width of a batch, and so the program, depends on the number of replicates.
    warm_up = 2 if jax.default_backend() == "cpu" else replicates
    first_run, later_run = (seconds(lambda: fit.bootstrap(warm_up, seed=0)) for _ in range(2))

    # Taking turns spreads any drift of the machine over everyone.
    timings: dict[str, list[Timing]] = {"jaxcure": []}
    for seed in range(ROUNDS):
        began = time.perf_counter()
        boot = fit.bootstrap(replicates, seed=seed, progress=False)
        each = (time.perf_counter() - began) / replicates
        timings["jaxcure"].append(Timing(jc.__version__, each, fit.tidy()["estimate"].to_numpy()))
        for peer, count in peers.items():
            if timing := time_peer(peer, rows, count):
                timings.setdefault(peer, []).append(timing)

    endings = ", ".join(
        f"{n:,} {status}" for status, n in pd.Series(boot.status).value_counts().items()
    )
    print(f"{name}: {len(rows):,} rows, {len(fit.tidy())} coefficients. Last run: {endings}.")
    print(
        f"Compilation, apart from the table: {first_fit - later_fit:.1f} s for the fit and "
        f"{first_run - later_run:.1f} s for the bootstrap."
    )
    for peer in peers.keys() - timings.keys():
        print(f"{peer} is not installed, so it was not timed.")
    print()
    ours = timings["jaxcure"][0].coefficients
    typical = {key: statistics.median(t.seconds for t in runs) for key, runs in timings.items()}
    print_table(
        [
            {
                "Package": f"{key} {runs[0].version}",
                "Replicates": f"{peers.get(key, replicates):,}",
                "ms each": f"{1000 * typical[key]:.4g}",
                "Range": " to ".join(
                    f"{1000 * f(t.seconds for t in runs):.4g}" for f in (min, max)
                ),
                "Time over jaxcure's": f"{typical[key] / typical['jaxcure']:,.0f}",
                "Incidence intercept": f"{runs[0].coefficients[0]:.6f}",
                "Largest difference": f"{abs(runs[0].coefficients - ours).max():.1e}",
            }
            for key, runs in timings.items()
        ]
    )


def main() -> None:
    wilms = jc.datasets.load("nwtco")
    stages = {f"stage{k}": (wilms["stage"] == k).astype(int) for k in (2, 3, 4)}
    years = wilms["age_months"] / 12
    wilms = wilms[["time", "event", "unfavourable_central"]].assign(**stages, age=years)
    with warnings.catch_warnings(action="ignore", category=jc.ConvergenceWarning):
        if E1684.is_file():
            compare("e1684", pd.read_csv(E1684).dropna(), 10_000, {"intsurv": 400, "smcure": 20})
        else:
            print("e1684 is not in ../shared/data, so it was not timed.\n")
        compare("nwtco", wilms, 4000, {"intsurv": 12, "smcure": 2})
