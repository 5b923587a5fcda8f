"""Fitted survival beside the Kaplan-Meier estimate."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcure.data.table import select
from jaxcure.errors import DataError
from jaxcure.kernels.loop import Status
from jaxcure.results.predict import evaluate, fitted_rows
from jaxcure.results.record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_GROUPS = 10
_MOST_STEPS = 500
_OBSERVED: dict[str, Any] = {"linewidth": 3.0, "alpha": 0.35}
_FITTED: dict[str, Any] = {"linewidth": 1.3}


def kaplan_meier(
    time: np.ndarray, event: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The distinct times, and the weighted estimate from each of them on."""
    distinct, position = np.unique(time, return_inverse=True)
    at_risk = np.cumsum(np.bincount(position, weights)[::-1])[::-1]
    return distinct, np.cumprod(1 - np.bincount(position, weights * event) / at_risk)


def _groups(record: Record, by: str | None) -> tuple[np.ndarray, list[str]]:
    rows = record.cohort.rows
    if by is None:
        return np.zeros(len(rows), dtype=int), [""]
    codes, levels = pd.factorize(select(rows, [by])[by], sort=True, use_na_sentinel=False)
    if len(levels) > _MOST_GROUPS:
        raise DataError(
            f"Column {by!r} has {len(levels):,} distinct values, and a plot takes "
            f"{_MOST_GROUPS}. Group it first, for instance with pandas.qcut."
        )
    return codes, [f"{by} = {level}" for level in levels]


def _mean_survival(record: Record, codes: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """For each group, the weighted mean of its rows' fitted curves."""
    weights = record.cohort.weights
    totals = np.zeros((codes.max() + 1, len(grid)))
    encoded = {part: fitted_rows(record, part) for part in record.structure.parts}
    for rows, columns, block in evaluate(record, encoded, "survival", grid, None):
        np.add.at(totals, (codes[rows], columns), weights[rows] * block[0])
    return totals / np.bincount(codes, weights)[:, None]


def plot_survival(record: Record, by: str | None, ax: "Axes | None") -> "Axes":
    from matplotlib import pyplot as plt
    from matplotlib.lines import Line2D

    codes, names = _groups(record, by)
    time, event = record.cohort.arrays.time, record.cohort.arrays.event
    end, steps = time[np.isfinite(time)].max(), record.event_times
    if len(steps) > _MOST_STEPS:
        steps = np.quantile(steps, np.linspace(0, 1, _MOST_STEPS), method="nearest")
    # The point just past the last event shows the drop that a zero tail makes there.
    grid = np.unique(np.minimum([0, *steps, np.nextafter(steps[-1], np.inf), end], end))
    fitted = _mean_survival(record, codes, grid)

    if ax is None:
        _, ax = plt.subplots(figsize=(7, 4.5), layout="constrained")
    keys = []
    for code, name in enumerate(names):
        inside = codes == code
        times, curve = kaplan_meier(time[inside], event[inside], record.cohort.weights[inside])
        for x, y, label, style in (
            (np.minimum(times, end), curve, "Kaplan-Meier", _OBSERVED),
            (grid, fitted[code], "Fitted", _FITTED),
        ):
            label = f"{label}, {name}" if name else label
            ax.step(np.r_[0, x], np.r_[1, y], where="post", color=f"C{code}", label=label, **style)
        if name:
            keys.append(Line2D([], [], color=f"C{code}", label=name.replace("$", r"\$")))
    colour = "0.2" if by else "C0"
    keys.append(Line2D([], [], color=colour, label="Kaplan-Meier", **_OBSERVED))
    keys.append(Line2D([], [], color=colour, label="Fitted", **_FITTED))
    ax.legend(handles=keys, frameon=False, loc="best" if len(time) < 10_000 else "lower left")
    failure = "" if record.status == Status.CONVERGED else " (NOT CONVERGED)"
    ax.set_title(record.description.title + failure)
    ax.set(xlabel=record.description.time_label, ylabel="Survival probability", ylim=(0, 1.02))
    ax.set_xlim(left=0)
    ax.spines[["top", "right"]].set_visible(False)
    return ax
