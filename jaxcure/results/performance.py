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
from jaxcure.results.variance_terms import is_variance, variance_limits

MEASURES = ("bias", "sd", "mean_se", "coverage", "rmse", "power", "efficiency")
_UNKNOWN = (np.nan, np.nan)
_SELECTABLE = ("incidence", "latency")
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


class Outputs(NamedTuple):
    """What a procedure gives for each data set."""

    names: tuple[str, ...]  # among estimate, std_error, p_value and choice
    term: str = ""  # what it is about
    truth: float = np.nan  # of its estimate
    choices: tuple[str, ...] = ()  # by number, if they have names


class ProcedureCell(NamedTuple):
    """The replicates of one procedure at one setting of a study."""

    model: str  # its name
    setting: dict[str, Any]
    outputs: Outputs
    reports: Reports

    @property
    def part(self) -> str:
        """What a study's table calls the row of its estimate or its test."""
        return "estimate" if "estimate" in self.outputs.names else "test"

    def choice_names(self, codes: np.ndarray) -> list[str]:
        """Name some of its choices."""
        choices = self.outputs.choices
        return ["" if np.isnan(x) else choices[int(x)] if choices else f"{x:.16g}" for x in codes]


def limits_of(cell: Cell, target: int, interval: str, level: float) -> tuple[Any, Any]:
    """Give every replicate's confidence limits for a target."""
    reports = cell.reports
    if interval == "percentile":
        return reports["boot_low"][:, target], reports["boot_high"][:, target]
    if interval == "credible" and cell.is_bayesian:
        return reports["conf_low"][:, target], reports["conf_high"][:, target]
    if is_variance(cell.targets)[target]:
        estimates, errors = (reports[x][:, target] for x in ("estimate", _ERRORS[interval]))
        low, high = variance_limits(estimates, errors, critical_value(level))
        return low, high
    margin = critical_value(level) * reports[_ERRORS[interval]][:, target]
    with np.errstate(invalid="ignore"):
        return reports["estimate"][:, target] - margin, reports["estimate"][:, target] + margin


def intervals_of(
    cell: Cell | ProcedureCell, part: str, term: str, interval: str, level: float
) -> pd.DataFrame:
    """Give the `estimate`, `low` and `high` of each replicate behind one row's coverage."""
    if isinstance(cell, ProcedureCell):
        columns = {name: x[:, None] for name, x in cell.reports.items() if name != "status"}
        targets = pd.DataFrame({"part": [part], "term": [term]})
        cell = Cell(cell.model, cell.setting, targets, cell.reports | columns)
        interval = "wald"
    target = int(np.argmax((cell.targets["part"] == part) & (cell.targets["term"] == term)))
    low, high = limits_of(cell, target, interval, level)
    table = pd.DataFrame(
        {"estimate": cell.reports["estimate"][:, target], "low": low, "high": high}
    )
    return table[usable(cell, target, interval)]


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
    low, high = (x[used] for x in limits_of(cell, target, interval, level))
    figures = _of_estimates(estimates, errors, low, high, truth)
    if part.endswith("baseline") or is_variance(cell.targets)[target]:
        del figures["power"]
    if cell.sparse:
        del figures["coverage"]
        figures.pop("power", None)
        figures["selected"] = _mean(estimates != 0) if part in _SELECTABLE else _UNKNOWN
    shared = (reference.targets["part"] == part) & (reference.targets["term"] == term)
    for theirs in np.flatnonzero(shared).tolist():
        both = used & usable(reference, theirs, interval)
        pair = reference.reports["estimate"][both, theirs], cell.reports["estimate"][both, target]
        figures["efficiency"] = _variance_ratio(*pair)
    return _row(cell, part, term, truth, figures, used)


def measure_procedure(cell: ProcedureCell, level: float) -> list[dict[str, Any]]:
    """Compute a procedure's rows of a study's table: its estimate or test, and each choice."""
    names, term, truth, choices = cell.outputs
    used = cell.reports["status"] == Status.CONVERGED
    estimates, errors, p_values, chosen = (
        cell.reports[name][used] for name in ("estimate", "std_error", "p_value", "choice")
    )
    rows = []
    if names != ("choice",):
        margin = critical_value(level) * errors
        figures = _of_estimates(estimates, errors, estimates - margin, estimates + margin, truth)
        if "p_value" in names:
            figures["power"] = _mean(p_values < 1 - level)
        rows.append(_row(cell, cell.part, term, truth, figures, used))
    if "choice" in names:
        codes = np.arange(len(choices)) if choices else np.unique(chosen if used.any() else np.nan)
        for code, name in zip(codes, cell.choice_names(codes), strict=True):
            rows.append(
                _row(cell, "choice", name, np.nan, {"selected": _mean(chosen == code)}, used)
            )
    return rows


def _of_estimates(
    estimates: np.ndarray, errors: np.ndarray, low: np.ndarray, high: np.ndarray, truth: float
) -> dict[str, tuple[float, float]]:
    """Measure some estimates and their intervals, which may be NaN throughout."""
    no_limits = np.isnan(low).all()
    covered = (low <= truth) & (truth <= high)
    return {
        "bias": _mean(estimates - truth),
        "sd": _root(*_variance(estimates)),
        "mean_se": _mean(errors),
        "coverage": _UNKNOWN if no_limits or np.isnan(truth) else _mean(covered),
        "rmse": _root(*_mean((estimates - truth) ** 2)),
        "power": _UNKNOWN if no_limits else _mean((low > 0) | (high < 0)),
    }


def _row(
    cell: Cell | ProcedureCell,
    part: str,
    term: str,
    truth: float,
    found: dict[str, tuple[float, float]],
    used: np.ndarray,
) -> dict[str, Any]:
    figures = dict.fromkeys(MEASURES, _UNKNOWN) | found
    names = list(figures)
    return {
        "model": cell.model,
        **cell.setting,
        "part": part,
        "term": term,
        "truth": truth,
        **{name: figures[name][0] for name in names[:5]},
        "failed": int(np.sum(~used)),
        **{name: figures[name][0] for name in names[5:]},
        "censored": float(cell.reports["censored"].mean()),
        **{f"{name}_mcse": figures[name][1] for name in names},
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
