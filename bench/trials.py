"""Planning a trial: sample sizes beside a formula, and the speed of simulated tests."""

import statistics
from functools import partial

import numpy as np
import pandas as pd

import jaxcure as jc
from bench.measure import ROUNDS, run_r, seconds
from bench.tables import print_table
from tests.support.trials import numpy_trial, simulated_power

_NAMES = ("accrual", "follow_up", "cure", "odds_ratio", "rate", "shape", "hazard_ratio")
# Each design with its power, and the size that NPHMC 2.4.2 gives for it.
DESIGNS = {
    "Exponential": (dict(zip(_NAMES, (3, 4, 0.1, 2.25, 0.5, 1, 0.8), strict=True)), 0.9, 429),
    "Weibull": (dict(zip(_NAMES, (2, 3, 0.3, 1.5, 0.6, 1.5, 0.75), strict=True)), 0.8, 443),
}
_TRIALS = 10_000
_CHECKS = 100_000
_LOG_RANK = jc.LogRank("arm")


def sizes() -> None:
    rows = []
    for name, (design, power, by_formula) in DESIGNS.items():
        trial = jc.scenarios.get("two-arm-trial", **design)
        found = jc.sample_size(trial, _LOG_RANK, power=power, seed=1, progress=False)
        ours, theirs = (simulated_power(design, n, _CHECKS, 2) for n in (found.n, by_formula))
        rows.append(
            {
                "Design": name,
                "Target": power,
                "Subjects": "{} ({} to {})".format(found.n, *found.interval),
                "Events": f"{found.events:.0f}",
                "Power there": f"{ours:.3f}",
                "The formula's subjects": by_formula,
                "Power at those": f"{theirs:.3f}",
            }
        )
    print_table(rows)


def _in_numpy(generator: np.random.Generator, n: int) -> dict[str, np.ndarray]:
    return numpy_trial(generator, n, DESIGNS["Exponential"][0])


def speed() -> None:
    design, _, n = DESIGNS["Exponential"]
    trial = jc.scenarios.get("two-arm-trial", **design)
    slow = jc.Scenario(_in_numpy, truth={}, model=trial.model, numpy=True)
    rows = []
    runs = {}
    for name, scenario in (("`two-arm-trial`", trial), ("The same in NumPy", slow)):
        options = {"replicates": _TRIALS, "seed": 1, "progress": False}
        runs[name] = partial(jc.study, scenario, n=n, procedures={"test": _LOG_RANK}, **options)
    first = {name: seconds(run) for name, run in runs.items()}
    ours: dict[str, list[float]] = {name: [] for name in runs}
    theirs = []
    for _ in range(ROUNDS):  # taking turns spreads any drift of the machine over both
        for name, run in runs.items():
            ours[name].append(seconds(run))
        lines = run_r("logrank.R", "survival", pd.DataFrame([trial.parameters]), n, _TRIALS)
        theirs.append(float(lines[-1].split()[1]) if lines else np.nan)
    for name, run in runs.items():
        rows.append(
            {
                "Scenario": name,
                "First run, seconds": f"{first[name]:.1f}",
                "Seconds": f"{statistics.median(ours[name]):.2f}",
                "Power": f"{run().tidy()['power'].item():.3f}",
                "Times as fast as R": f"{np.median(np.divide(theirs, ours[name])):.0f}",
            }
        )
    version, _, power = lines[-1].split() if lines else ("is not installed", "", "nan")
    peer = {"Seconds": f"{statistics.median(theirs):.1f}", "Power": f"{float(power):.3f}"}
    print_table([*rows, {"Scenario": f"A loop over `survdiff`, survival {version}"} | peer])
    search = partial(jc.sample_size, trial, _LOG_RANK, seed=1, progress=False)
    print(
        f"`sample_size` for that trial took {seconds(search):.1f} seconds with its compilation, "
        f"and then {seconds(search):.1f}."
    )
