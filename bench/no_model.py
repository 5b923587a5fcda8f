"""Coverage and cost of the estimates that assume no model, and of pooled fits."""

import time
import tracemalloc
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxcure as jc
from bench.tables import print_table

ROWS, DATA_SETS, SEED = 400, 1000, 1
POINTS = np.array([-0.5, 0.0, 0.5])


def _cure(x: np.ndarray) -> np.ndarray:
    return expit(2 * x - 0.5)


def _cured(rng: np.random.Generator, size: int) -> pd.DataFrame:
    x = rng.uniform(-1, 1, size)
    onset = np.where(rng.random(size) < _cure(x), np.inf, rng.uniform(0, 2, size))
    censoring = rng.uniform(0, 8, size)
    return pd.DataFrame({"time": np.minimum(onset, censoring), "event": onset <= censoring, "x": x})


def _entering_late(rng: np.random.Generator, size: int) -> pd.DataFrame:
    """Two causes at rates 0.6 and 0.4. Seven in ten enter late, if they are still free by then."""
    entry = rng.uniform(0, 1, size) * (rng.random(size) < 0.7)
    onset = rng.exponential(size=size)
    end = entry + rng.uniform(0, 4, size)
    cause = np.where(onset <= end, 1 + (rng.random(size) < 0.4), 0)
    rows = {"entry": entry, "time": np.minimum(onset, end), "cause": cause, "event": cause > 0}
    return pd.DataFrame(rows)[onset > entry]


def _holds(table: pd.DataFrame, truth: np.ndarray | float) -> np.ndarray:
    return ((table["conf_low"] <= truth) & (truth <= table["conf_high"])).to_numpy()


def _without_model(rng: np.random.Generator) -> dict[str, bool]:
    late = _entering_late(rng, ROWS)
    survival = jc.kaplan_meier("Surv(entry, time, event) ~ 1", late, times=[1])
    first = jc.aalen_johansen("Surv(entry, time, cause) ~ 1", late).query("cause == 1 & time <= 1")
    smooth = jc.beran("Surv(time, event) ~ x", _cured(rng, ROWS), seed=SEED)
    held = _holds(smooth.predict({"x": POINTS}), _cure(POINTS))
    return {
        "Kaplan-Meier, delayed entry": _holds(survival, np.exp(-1))[0],
        "Aalen-Johansen, delayed entry": _holds(first, -0.6 * np.expm1(-1))[-1],
        **{f"Beran's cure rate at {x:g}": y for x, y in zip(POINTS, held, strict=True)},
    }


def _pooled(rng: np.random.Generator) -> dict[str, bool]:
    """An arm is missing for 30%. It is imputed from its law given the outcome, under the model
    fitted to a resample of the complete rows, so that the imputation is proper."""
    model = jc.Transformation("Surv(time, event) ~ arm", baseline="exponential")
    arm = rng.integers(0, 2, ROWS)
    onset, censoring = rng.exponential(np.exp(0.5 * arm)), rng.uniform(0, 4, ROWS)
    length, event = np.minimum(onset, censoring), onset <= censoring
    missing = rng.random(ROWS) < 0.3
    fits = []
    for _ in range(5):
        kept = rng.choice(np.flatnonzero(~missing), np.sum(~missing))
        rates = np.bincount(arm[kept], event[kept]) / np.bincount(arm[kept], length[kept])
        odds = np.log(arm[kept].mean() / (1 - arm[kept].mean()))
        odds += event * np.log(rates[1] / rates[0]) - length * (rates[1] - rates[0])
        imputed = np.where(missing, rng.random(ROWS) < expit(odds), arm)
        fits.append(model.fit({"time": length, "event": event, "arm": imputed}, starts=1))
    pooled = jc.pool(fits)
    survival = pooled.predict({"arm": 1}, times=[1])
    return {
        "Pooled log hazard ratio": _holds(pooled.tidy().query("term == 'arm'"), -0.5)[0],
        "Pooled survival": _holds(survival, np.exp(-np.exp(-0.5)))[0],
    }


def _print_coverage(trial: Callable[[np.random.Generator], dict[str, bool]]) -> None:
    held = pd.DataFrame(trial(np.random.default_rng([SEED, k])) for k in range(DATA_SETS))
    print_table([{"Estimate": k, "Coverage": f"{x:.3f}"} for k, x in held.mean().items()])


coverage = partial(_print_coverage, _without_model)
pooled_coverage = partial(_print_coverage, _pooled)


def _cost(estimate: Callable[[], object]) -> np.ndarray:
    """The least processor time of three calls, and the peak of memory in a fourth."""
    seconds = []
    for _ in range(3):
        start = time.process_time()
        estimate()
        seconds.append(time.process_time() - start)
    tracemalloc.start()
    estimate()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([min(seconds), peak])


def scaling() -> None:
    cases = {
        "`kaplan_meier`": (jc.kaplan_meier, "Surv(entry, time, event) ~ 1", _entering_late, 20_000),
        "`aalen_johansen`": (
            jc.aalen_johansen,
            "Surv(entry, time, cause) ~ 1",
            _entering_late,
            20_000,
        ),
        "`beran`": (partial(jc.beran, seed=SEED), "Surv(time, event) ~ x", _cured, 1000),
    }
    rows = []
    for name, (estimate, formula, draw, size) in cases.items():
        tables = (draw(np.random.default_rng(SEED), n) for n in (size, 10 * size))
        small, large = (_cost(partial(estimate, formula, x)) for x in tables)
        growth = (f"{x:.1f}x" for x in large / small)
        figures = (name, f"{size:,}", f"{small[0]:.3f}", *growth)
        columns = ("Estimate", "Rows", "Seconds", "Time at 10x", "Memory at 10x")
        rows.append(dict(zip(columns, figures, strict=True)))
    print_table(rows)
