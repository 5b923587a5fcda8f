"""The curves with no model, each with a referee that works from its definition."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import jaxcure as jc
from bench.stress.differences import NotASolutionError

Refereed = tuple[pd.DataFrame, Callable[[pd.DataFrame], None]]


def _require_close(found: pd.Series, expected: object) -> None:
    if not np.allclose(found, expected, rtol=0, atol=1e-9):
        raise NotASolutionError("another curve than its definition gives")


def _steps(rows: pd.DataFrame, weights: np.ndarray, entry: np.ndarray, causes: np.ndarray) -> list:
    """Survival and the incidence of cause 1, at each distinct time."""
    time = rows["time"].to_numpy()
    survival, incidence, found = 1.0, 0.0, []
    for now in np.unique(time):
        at_risk = weights @ ((entry < now) & (now <= time)) or 1.0
        incidence += survival * (weights @ ((time == now) & (causes == 1))) / at_risk
        survival *= 1 - weights @ ((time == now) & (causes > 0)) / at_risk
        found.append((survival, incidence))
    return list(zip(*found, strict=True))


def _with_entry(rows: pd.DataFrame, outcome: str) -> list:
    return _steps(rows, *(rows[name].to_numpy() for name in ("count", "entry", outcome)))


def kaplan_meier(rows: pd.DataFrame) -> Refereed:
    table = jc.kaplan_meier("Surv(entry, time, event) ~ 1", rows, weights="count")
    return table, lambda x: _require_close(x["estimate"], _with_entry(rows, "event")[0])


def aalen_johansen(rows: pd.DataFrame) -> Refereed:
    table = jc.aalen_johansen("Surv(entry, time, cause) ~ 1", rows, weights="count")
    first = np.array(_with_entry(rows, "cause")[1] if (rows["cause"] == 1).any() else [])
    return table, lambda x: _require_close(x.query("cause == 1")["estimate"], first)


def beran(rows: pd.DataFrame) -> Refereed:
    age = rows["age"].to_numpy()
    width = 1.5 * age.std() or 1.0
    table = jc.beran("Surv(time, event) ~ age", rows, bandwidth=width).predict(rows[:3])
    kernels = np.maximum(1 - ((age - age[:3, None]) / width) ** 2, 0)
    cure = [_steps(rows, x, np.zeros(len(age)), rows["event"].to_numpy())[0][-1] for x in kernels]
    return table, lambda x: _require_close(x["estimate"], cure)


def _require_turnbull(table: pd.DataFrame, rows: pd.DataFrame) -> None:
    """No shift of mass to any time may raise the likelihood (Gentleman and Geyer 1994)."""
    left, right = (rows[name].to_numpy()[:, None] for name in ("left", "right"))

    def holds(times: np.ndarray) -> np.ndarray:
        return ((left < times) | (left == right)) & (left <= times) & (times <= right)

    masses = np.r_[table["probability"], 1 - table["probability"].sum()]
    likelihoods = holds(np.r_[table["time"], np.inf]) @ masses
    if np.max((1 / likelihoods) @ holds(np.r_[right[:, 0], np.inf])) > len(rows) * (1 + 1e-6):
        raise NotASolutionError("a mass that is not at the maximum")


def turnbull(rows: pd.DataFrame) -> Refereed:
    return jc.kaplan_meier("Interval(left, right) ~ 1", rows), partial(_require_turnbull, rows=rows)
