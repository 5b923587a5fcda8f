"""An everyday analysis: a script of ten ordinary steps, and one small fit beside intsurv's."""

import re
import statistics
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxcure as jc
from bench import real_data, simulate
from bench.measure import ROUNDS, run_r, seconds
from bench.startup import output_of
from bench.tables import print_table

SCRIPT = Path(__file__).resolve().parents[2] / "shared" / "speed" / "everyday.py"
_ROWS = 900
_FITS = 20


class ScriptRun(NamedTuple):
    """One run of the script."""

    steps: dict[str, tuple[float, int]]  # the processor seconds, and the programs compiled
    ratio: float  # of the whole to importing JAX and pandas


def run_script(cache: Path) -> ScriptRun:
    text = output_of(SCRIPT, cache=cache).decode()
    steps = re.findall(r"(.+?) +([\d.]+) s +(\d+) compiled", text)
    [ratio] = re.findall(r"([\d.]+) times the imports", text)
    return ScriptRun({name: (float(took), int(count)) for name, took, count in steps}, float(ratio))


def script() -> None:
    if not SCRIPT.is_file():
        print("The script is not in ../shared/speed, so it was not timed.")
        return
    runs: dict[str, list[ScriptRun]] = {"Empty": [], "Full": []}
    for _ in range(2 * ROUNDS - 1):
        with tempfile.TemporaryDirectory() as folder:
            for found in runs.values():
                found.append(run_script(Path(folder)))
    rows = [{"Step": name} for name in runs["Empty"][0].steps]
    whole = {"Step": "The whole, as a multiple of importing JAX and pandas"}
    for state, found in runs.items():
        for row in rows:
            took, count = np.median([run.steps[row["Step"]] for run in found], axis=0)
            row |= {f"{state} cache, s": f"{took:.2f}", f"{state}: compiled": f"{count:.0f}"}
        ratio = statistics.median(run.ratio for run in found)
        whole |= {f"{state} cache, s": f"{ratio:.1f}", f"{state}: compiled": ""}
    print_table([*rows, whole])


def _race(rows: pd.DataFrame) -> dict[str, str]:
    def fit() -> str:
        return str(jc.MixtureCure(real_data.formula(rows)).fit(rows))

    fit()
    ours = []
    theirs = []
    for _ in range(2 * ROUNDS - 1):  # taking turns spreads any drift of the machine over both
        ours.append(statistics.median(seconds(fit) for _ in range(_FITS)))
        lines = run_r("peers.R", "intsurv", rows, _FITS, 1, "fits")
        theirs.append(float(lines[-1]) if lines else np.nan)
    found = {"jaxcure, ms": f"{1e3 * np.median(ours):.0f}"}
    if np.isnan(theirs).any():
        return found | {"intsurv, ms": "not installed"}
    ratio = np.median(np.divide(theirs, ours))
    return found | {"intsurv, ms": f"{1e3 * np.median(theirs):.0f}", "Ratio": f"{ratio:.1f}"}


def small_fit() -> None:
    simulated = simulate.cohort(_ROWS, 1).astype({"event": int})
    tables = {
        "nwtco, a random sample": real_data.table("nwtco").sample(_ROWS, random_state=1),
        "Simulated, with long follow-up": simulated[["time", "event", *simulate.COVARIATES]],
    }
    print_table([{"Data": name} | _race(rows) for name, rows in tables.items()])
