"""How an estimator did over many data sets, and the Monte Carlo error of each figure.

The errors are those of means of independent terms, through the delta method where a figure is
not itself a mean. So none assumes that the estimates are normal.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcure.engine.job import Reports
from jaxcure.kernels.loop import Status
from jaxcure.results.tables import critical_value

MEASURES = ("bias", "sd", "mean_se", "coverage", "rmse", "power", "efficiency")
_UNKNOWN = (np.nan, np.nan)
_ERRORS = dict.fromkeys(("wald", "credible"), "std_error")
_ERRORS |= dict.fromkeys(("normal", "percentile"), "boot_std_error")


class Cell(NamedTuple):
    """The replicates of one model at one setting of a study."""

    model: str
    setting: dict[str, Any]  # n, and the grid's parameters
    targets: pd.DataFrame  # part, term and truth of each column of the reports
    reports: Reports
    foreign: bool = False  # of another kind than the model to which the true values belong
    sparse: bool = False  # a penalty selects the terms, so they have no standard errors

    @property
    def is_bayesian(self) -> bool:
        """Whether the reports have credible intervals."""
        return "conf_low" in self.reports


def usable(cell: Cell, target: int, interval: str) -> np.ndarray:
    """Mark the replicates that converged, with an estimate and a standard error for a target."""
    reports = cell.reports
    errors = reports[_ERRORS[interval]][:, target]
    finite = np.isfinite(reports["estimate"][:, target]) & (np.isfinite(errors) | cell.sparse)
    return finite & (reports["status"] == Status.CONVERGED)


def measure(
    cell: Cell, reference: Cell, target: int, interval: str, level: float
) -> dict[str, Any]:
    """Compute one row of a study's table. `reference` is the first model at the same setting."""
    part, term, truth = cell.targets.iloc[target]
    used = usable(cell, target, interval)

    def column(name: str) -> np.ndarray:
        return cell.reports[name][used, target]

    estimates = column("estimate")
    errors = column(_ERRORS[interval])
    if interval == "percentile":
        low = column("boot_low")
        high = column("boot_high")
    elif interval == "credible" and cell.is_bayesian:
        low = column("conf_low")
        high = column("conf_high")
    else:
        margin = critical_value(level) * errors
        low = estimates - margin
        high = estimates + margin
    figures = {
        "bias": _mean(estimates - truth),
        "sd": _root(*_variance(estimates)),
        "mean_se": _mean(errors),
        "coverage": _UNKNOWN if np.isnan(truth) else _mean((low <= truth) & (truth <= high)),
        "rmse": _root(*_mean((estimates - truth) ** 2)),
        "power": _UNKNOWN if part.endswith("baseline") else _mean((low > 0) | (high < 0)),
        "efficiency": _UNKNOWN,
    }
    if cell.sparse:
        figures["coverage"] = figures["power"] = _UNKNOWN
    shared = (reference.targets["part"] == part) & (reference.targets["term"] == term)
    for theirs in np.flatnonzero(shared).tolist():
        both = used & usable(reference, theirs, interval)
        pair = reference.reports["estimate"][both, theirs], cell.reports["estimate"][both, target]
        figures["efficiency"] = _variance_ratio(*pair)
    selected = _mean(estimates != 0) if part in ("incidence", "latency") else _UNKNOWN
    return {
        "model": cell.model,
        **cell.setting,
        "part": part,
        "term": term,
        "truth": truth,
        **{name: figures[name][0] for name in MEASURES[:5]},
        "failed": int(np.sum(~used)),
        **{name: figures[name][0] for name in MEASURES[5:]},
        "censored": float(cell.reports["censored"].mean()),
        **{f"{name}_mcse": figures[name][1] for name in MEASURES},
        **(dict(zip(("selected", "selected_mcse"), selected, strict=True)) if cell.sparse else {}),
    }


def _mean(values: np.ndarray) -> tuple[float, float]:
    """Give a mean and its standard error."""
    if len(values) < 2:
        return (float(values[0]) if len(values) else np.nan), np.nan
    return float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values)))


def _squares(values: np.ndarray) -> np.ndarray:
    """Give the terms whose mean is the sample variance."""
    return (values - values.mean()) ** 2 * (len(values) / (len(values) - 1))


def _variance(values: np.ndarray) -> tuple[float, float]:
    return _mean(_squares(values)) if len(values) >= 2 else _UNKNOWN


def _root(square: float, error: float) -> tuple[float, float]:
    """Give a square root and its standard error, by the delta method."""
    return np.sqrt(square), (error / (2 * np.sqrt(square)) if square != 0 else 0.0)


def _variance_ratio(above: np.ndarray, below: np.ndarray) -> tuple[float, float]:
    """Give the ratio of two variances, and its standard error.

    The two come from the same data sets, which makes the ratio far more precise than either.
    """
    if len(below) < 2 or np.ptp(below) == 0:
        return _UNKNOWN
    above = _squares(above)
    below = _squares(below)
    ratio = float(above.mean() / below.mean())
    return ratio, _mean((above - ratio * below) / below.mean())[1]
