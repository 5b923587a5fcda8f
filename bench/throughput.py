"""The time of one compiled bootstrap replicate, beside the R packages."""

import statistics
import warnings
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxcure as jc
from bench import real_data
from bench.measure import process_on_one_core, run_r, seconds
from bench.tables import print_table

ROUNDS = 5
MODELS = {
    "Mixture": jc.MixtureCure,
    "Cox": jc.Transformation,
    "Odds": partial(jc.Transformation, transform="po"),
}


class Race(NamedTuple):
    model: str
    data: str
    replicates: int
    peers: dict[str, int]  # with their replicates in a round, each of which draws new ones


RACES = (
    Race("Mixture", "e1684", 20_000, {"intsurv": 600, "smcure": 20}),
    Race("Mixture", "nwtco", 3000, {"intsurv": 60, "smcure": 10}),
    Race("Cox", "nwtco", 6000, {"survival": 1500}),
    Race("Odds", "nwtco", 6000, {"nltm": 20}),
)


class Timing(NamedTuple):
    version: str
    seconds: float  # per replicate
    coefficients: np.ndarray


def time_peer(peer: str, rows: pd.DataFrame, replicates: int, seed: int) -> Timing | None:
    if (lines := run_r("peers.R", peer, rows, replicates, seed)) is None:
        return None
    version, each, *coefficients = lines[-1].split()
    return Timing(version, float(each), np.array(coefficients, dtype=float))


@cache
def _compiled_fit(index: int) -> jc.Fit:
    race = RACES[index]
    rows = real_data.table(race.data)
    fit = MODELS[race.model](real_data.formula(rows)).fit(rows)
    # On a GPU the width of a batch, and so the program, depends on the number of replicates.
    fit.bootstrap(race.replicates, seed=ROUNDS, progress=False)
    return fit


def _each(index: int, seed: int) -> float:
    with warnings.catch_warnings(action="ignore", category=jc.ConvergenceWarning):
        fit, count = _compiled_fit(index), RACES[index].replicates
        return seconds(lambda: fit.bootstrap(count, seed=seed, progress=False)) / count


def _rounded(ratio: float) -> str:
    return f"{ratio:,.{int(ratio < 10)}f}"


def _race(index: int, rows: pd.DataFrame) -> list[dict[str, str]]:
    race, ours, alone = RACES[index], [], []
    theirs: dict[str, list[Timing | None]] = {peer: [] for peer in race.peers}
    with process_on_one_core() as pinned:
        for seed in range(ROUNDS):  # taking turns spreads any drift of the machine over everyone
            ours.append(_each(index, seed))
            alone.append(pinned.submit(_each, index, seed).result())
            for peer, count in race.peers.items():
                theirs[peer].append(time_peer(peer, rows, count, seed))
    estimates, found = _compiled_fit(index).tidy()["estimate"].to_numpy(), []
    for peer, runs in theirs.items():
        row = {
            "Model": race.model,
            "Data": race.data,
            "ms": f"{1000 * statistics.median(ours):.3g}",
        }
        if None in runs:
            found.append(row | {"Peer": f"{peer}, not installed"})
            continue
        each = np.array([run.seconds for run in runs])
        ratios = each / ours
        row |= {
            "Peer": f"{peer} {runs[0].version}",
            "Its replicates": f"{ROUNDS * race.peers[peer]:,}",
            "Its ms": f"{1000 * np.median(each):,.1f}",
            "Ratio": _rounded(np.median(ratios)),
            "Range": f"{_rounded(ratios.min())} to {_rounded(ratios.max())}",
            "Core for core": _rounded(np.median(each / alone)),
            "Largest difference": f"{abs(runs[0].coefficients - estimates).max():.0e}",
        }
        found.append(row)
    return found


def main() -> None:
    tables = {index: real_data.table(race.data) for index, race in enumerate(RACES)}
    print_table([x for k, rows in tables.items() if rows is not None for x in _race(k, rows)])
