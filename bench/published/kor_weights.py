"""Kor's Table 2D: how far estimated cure weights move the rank equation, at the true slopes.

No fit reports this, so it is computed here in NumPy, on the scenario's data.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxcure as jc
from bench.published import SEED
from bench.published.kor_tables import printed
from bench.tables import print_table

DATA_SETS = 500
_TOLERANCE = 1e-8


def _from_end(values: np.ndarray) -> np.ndarray:
    return np.cumsum(values[::-1], axis=0)[::-1]


def _uncured(event: np.ndarray, chance: np.ndarray, survival: np.ndarray) -> np.ndarray:
    """(2.5) and (2.6). A group whose chance has reached 1 is uncured up to the tail."""
    return np.where(event, 1.0, chance * survival / np.maximum(1 - chance * (1 - survival), 1e-300))


def _estimated(event: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Iterate (2.8b) and (3.9a) on rows in the order of their residuals, with a zero tail."""
    within = _from_end(event) > 0
    uncured = np.where(event, 1.0, 0.5)
    while True:
        chance = (np.bincount(group, uncured) / np.bincount(group))[group]
        hazard = np.cumsum(event / np.where(event, _from_end(uncured), 1.0))
        before = uncured
        uncured = _uncured(event, chance, np.exp(-hazard) * within)
        if np.abs(uncured - before).max() < _TOLERANCE:
            return uncured


def _remainder(rows: pd.DataFrame, truth: dict[str, dict[Any, float]]) -> np.ndarray:
    """His `r_n`: (3.9b) at the estimated weights less that at the true ones, over `sqrt(n)`."""
    x = rows[["z1", "z2"]].to_numpy(float)
    scaled = rows["time"].to_numpy() * np.exp(-x @ list(truth["latency"].values()))
    order = np.argsort(scaled)
    x = x[order]
    event = rows["event"].to_numpy()[order] == 1
    chance = expit(truth["incidence"]["Intercept"] + truth["incidence"]["z1"] * x[:, 0])

    def equation(uncured: np.ndarray) -> np.ndarray:
        means = _from_end(uncured[:, None] * x)[event] / _from_end(uncured)[event, None]
        return np.sum(x[event] - means, axis=0)

    true = _uncured(event, chance, np.exp(-scaled[order]))
    return (equation(_estimated(event, x[:, 0].astype(int))) - equation(true)) / len(x) ** 0.5


def _with_error(values: np.ndarray, published: float) -> str:
    error = values.std(ddof=1) / len(values) ** 0.5
    return f"{values.mean():z.4f} ± {error:.4f} ({published:z.4f})"


def remainders() -> None:
    rows = []
    for (incidence, slopes, n), block in printed("2d").groupby(
        ["incidence", "slopes", "n"], sort=False
    ):
        design = {"incidence": incidence, "slopes": slopes}
        scenario = jc.scenarios.get("kor-2010-table-2", setting="B", **design)
        data = scenario._setting(int(n), SEED).source.table(0, DATA_SETS)
        sets = (data[k * n : (k + 1) * n] for k in range(DATA_SETS))
        found = np.array([_remainder(one, scenario.truth) for one in sets])
        cells = design | {"n": n}
        for values, his in zip(found.T, block.itertuples(), strict=True):
            cells[f"Mean, {his.term}"] = _with_error(values, his.mean)
            cells[f"Mean size, {his.term}"] = _with_error(np.abs(values), his.absolute)
        rows.append(cells)
    print_table(rows)
