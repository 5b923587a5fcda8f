"""Whole processes, from the start of Python to the printed table."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd

from bench import real_data
from bench.measure import ROUNDS, on_one_core, run_r, seconds
from bench.tables import print_table
from bench.throughput import time_peer

REPLICATES = 2000
# On nwtco intsurv would take a quarter of an hour a round, so fewer replicates are scaled up.
_PEER_REPLICATES = {"e1684": REPLICATES, "nwtco": 100}
_FIT = """
import sys, pandas, jaxcure as jc
fit = jc.MixtureCure(sys.argv[2]).fit(pandas.read_csv(sys.argv[1]))
print(fit)
"""
_BOOTSTRAP = f"{_FIT}print(fit.bootstrap({REPLICATES}, seed=1))"


def output_of(*arguments: object, cache: Path | None = None) -> bytes:
    """With Python's own bytecode kept, as it is after an installation."""
    settings = {"JAXCURE_CACHE": str(cache or "off")}
    ignored = ("PYTHONDONTWRITEBYTECODE", "JAX_COMPILATION_CACHE_DIR")
    environment = {k: v for k, v in os.environ.items() if k not in ignored} | settings
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, check=True, capture_output=True, env=environment).stdout


def python(*arguments: object, cache: Path | None = None) -> float:
    return seconds(lambda: output_of(*arguments, cache=cache))


def _whole_peer(name: str, rows: pd.DataFrame, seed: int) -> float:
    count = _PEER_REPLICATES[name]
    if count == REPLICATES:
        ran = []
        took = seconds(lambda: ran.append(run_r("peers.R", "intsurv", rows, count, seed, "once")))
        return took if ran[0] else np.nan
    timing = time_peer("intsurv", rows, count, seed)
    return timing.seconds * REPLICATES if timing else np.nan


def _files(*names: str) -> Iterator[tuple[str, pd.DataFrame, Path]]:
    """Each of these data sets that is here, and its CSV file in a passing folder."""
    for name in names:
        if (rows := real_data.table(name)) is not None:
            with tempfile.TemporaryDirectory() as folder:
                rows.to_csv(path := Path(folder) / "rows.csv", index=False)
                yield name, rows, path


def _bootstraps(name: str, rows: pd.DataFrame, path: Path) -> list[dict[str, str]]:
    given = (path, real_data.formula(rows))
    command = ("-m", "jaxcure", "fit", *given, "--bootstrap", REPLICATES, "--seed", 1)
    times: dict[str, list[list[float]]] = {}
    theirs = []
    for turn in range(ROUNDS):  # taking turns spreads any drift of the machine over everyone
        for alone in (False, True):
            cache = path.parent / f"{turn}-{alone}"
            with on_one_core() if alone else nullcontext():
                found = {
                    "Script, empty cache": python("-c", _BOOTSTRAP, *given, cache=cache),
                    "Script, full cache": python("-c", _BOOTSTRAP, *given, cache=cache),
                    "Command, full cache": python(*command, cache=cache),
                }
            for run, took in found.items():
                times.setdefault(run, [[], []])[alone].append(took)
        theirs.append(_whole_peer(name, rows, turn))
    peer = statistics.median(theirs)
    label = " (extrapolated)" * (_PEER_REPLICATES[name] < REPLICATES)
    return [
        {"Data": name, "Run": run, "Seconds": f"{statistics.median(both):.1f}"}
        | (
            {"intsurv, s": "not installed"}
            if np.isnan(peer)
            else {
                "intsurv, s": f"{peer:,.0f}{label}",
                "Ratio": f"{np.median(np.divide(theirs, both)):.1f}",
                "Core for core": f"{np.median(np.divide(theirs, one)):.1f}",
            }
        )
        for run, (both, one) in times.items()
    ]


def bootstraps() -> None:
    print_table([row for file in _files(*_PEER_REPLICATES) for row in _bootstraps(*file)])


def profile() -> None:
    found = []
    for name, rows, path in _files(*_PEER_REPLICATES):
        run = ("-m", "bench.stages", path, real_data.formula(rows), REPLICATES)
        stages = pd.DataFrame([json.loads(output_of(*run)) for _ in range(ROUNDS)])
        found.append({"Data": name} | {k: f"{x:.2f}" for k, x in stages.median().items()})
    print_table(found)


def first_fit() -> None:
    for name, rows, path in _files("e1684"):
        fit = ("-c", _FIT, path, real_data.formula(rows))
        runs = {
            "`import jax, pandas`": ("-c", "import jax, pandas"),
            "`jaxcure --help`": ("-m", "jaxcure", "--help"),
            f"`MixtureCure` on {name}, printed, with no cache": fit,
            "The same with a full cache": fit,
        }
        caches = [None, None, None, path.parent / "cache"]
        pairs = list(zip(runs.values(), caches, strict=True))
        # The first round only fills the caches.
        times = np.array([[python(*run, cache=x) for run, x in pairs] for _ in range(6)])[1:]
        columns = zip(runs, np.median(times, 0), np.median(times / times[:, :1], 0), strict=True)
        print_table(
            [{"Process": x, "Seconds": f"{t:.2f}", "Ratio": f"{r:.1f}"} for x, t, r in columns]
        )
