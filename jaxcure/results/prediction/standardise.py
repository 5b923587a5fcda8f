"""Predictions averaged over a population at set values of some columns, and their differences."""

import itertools
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from jaxcure.data.cohort import Cohort
from jaxcure.data.encoder import Encoder
from jaxcure.data.groups import Strata
from jaxcure.data.life_tables.table import LifeTable, columns_read, grid_of
from jaxcure.data.messages import quoted
from jaxcure.data.ties import snap
from jaxcure.errors import DataError
from jaxcure.results.prediction.averages import Averages
from jaxcure.results.prediction.bands import band_grid, simultaneous_value
from jaxcure.results.prediction.caveats import Predicted, caveat, without_uncertainty
from jaxcure.results.prediction.curves import Curves
from jaxcure.results.prediction.estimands import Estimand, Estimates, confidence_limits
from jaxcure.results.prediction.expected import LIFE_TABLE_KINDS
from jaxcure.results.prediction.predict import Query, snapped_given, time_grid, with_improper
from jaxcure.results.tables import critical_value

_RESULT = ("time", "estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high")
OVERFLOW = "The prediction overflows. Look for an extreme covariate."
NO_RATIO = "The ratio is undefined where both values are zero or infinite. Choose other times."


def contrast_of(difference: bool, ratio: bool) -> str | None:
    """Name how the later settings are compared with the first, if they are."""
    if difference and ratio:
        raise ValueError("Ask for a difference or for a ratio, and not for both.")
    return "difference" if difference else "ratio" if ratio else None


def standardise(
    curves: Curves,
    at: Mapping[str, Any],
    over: pd.DataFrame | None,
    query: Query,
    contrast: str | None,
) -> Predicted:
    """Do the work of `Fit.standardise`, which documents the arguments."""
    kind = curves.offered(query.kind, averaged=True)
    query = query.checked(kind in curves.timeless)
    settings, estimands, size = setting_estimands(curves, at, over, query, contrast)
    grid = time_grid(curves, query, size)
    snapped = snap(grid, curves.jump_times())
    shown = settings[bool(contrast) :]
    values, errors, most = np.empty((3, len(shown), len(grid)))
    undetermined = np.empty(values.shape, bool)
    for some in estimands[0].blocks(len(grid)):
        for k, (found, bound) in enumerate(compared(estimands, snapped[some], contrast)):
            most[k, some] = bound
            values[k, some] = found.values
            errors[k, some] = curves.errors(found.gradients)
            undetermined[k, some] = found.undetermined
    if np.isnan(values[~undetermined]).any():
        raise DataError(NO_RATIO if contrast == "ratio" else OVERFLOW)
    z = np.full(len(shown), critical_value(query.level))
    if query.band and len(grid):
        along = compared(estimands, band_grid(curves, snapped), contrast)
        z = np.array([simultaneous_value(curves, x.gradients, query.level) for x, _ in along])

    labels = setting_labels(shown, grid, kind in curves.timeless)
    remark = caveat(undetermined, lambda k: _in_words(shown[k]))
    remark = with_improper(remark, estimands, grid)
    errors = np.where(undetermined, np.inf, errors)
    estimates = Estimates(*(x.ravel() for x in (values, errors, undetermined, most)))
    z = z.repeat(len(grid))
    if contrast:
        table = _contrast_table(labels, estimates, contrast, z)
    else:
        low, high = confidence_limits(estimates, kind, z)
        figures = {"estimate": estimates.values, "std_error": estimates.errors}
        table = labels.assign(**figures, conf_low=low, conf_high=high)
    return Predicted(without_uncertainty(table) if curves.why_no_intervals(kind) else table, remark)


def setting_estimands(
    curves: Curves,
    at: Mapping[str, Any],
    over: pd.DataFrame | None,
    query: Query,
    contrast: str | None,
) -> tuple[list[dict[str, Any]], list[Estimand], int]:
    """List the settings and the population's estimand under each, and give its size."""
    fitted = curves.fitted
    table = fitted.life_table if query.kind in LIFE_TABLE_KINDS else None
    settings = settings_of(column_types(fitted.encoders, fitted.strata, table), at)
    over, weights = population(lambda: curves.state.cohort, over, settings, contrast)
    given = snapped_given(curves, query)
    populations = [curves.rows(over.assign(**setting), query.kind) for setting in settings]
    estimands = [Estimand(curves, rows, query.kind, given) for rows in populations]
    return settings, [x.over_population(weights) for x in estimands], len(over)


def compared(
    estimands: list[Estimand], times: np.ndarray, contrast: str | None
) -> list[tuple[Averages, np.ndarray]]:
    """Evaluate each setting over its whole population, or each later one against the first."""
    found = [x.at(x.everyone(times), times) for x in estimands]
    if contrast is None:
        return found
    compare = Averages.over if contrast == "ratio" else Averages.minus
    return [(compare(own, found[0][0]), most) for own, most in found[1:]]


def _contrast_table(
    labels: pd.DataFrame, found: Estimates, contrast: str, z: np.ndarray
) -> pd.DataFrame:
    """Tabulate differences or ratios. A ratio is tested, and has its interval, on the log scale."""
    values, errors = found[:2]
    with np.errstate(all="ignore"):
        if is_ratio := contrast == "ratio":
            errors = np.where(errors > 0, errors / values, 0.0)
            values = np.log(values)
        statistic = values / errors
        ends = np.array([values - z * errors, values + z * errors])
        if is_ratio:
            statistic[found.undetermined] = 0.0
            ends = np.where(found.undetermined, [[0.0], [np.inf]], np.exp(ends))
    low, high = ends
    return labels.assign(
        estimate=found.values,
        std_error=found.errors,
        statistic=statistic,
        p_value=2 * ndtr(-np.abs(statistic)),
        conf_low=low,
        conf_high=high,
    )


def _in_words(setting: Mapping[str, Any]) -> str:
    return " and ".join(f"{name} = {value}" for name, value in setting.items()) or "the population"


def population(
    fitted: Callable[[], Cohort],
    over: pd.DataFrame | None,
    settings: list[dict[str, Any]],
    contrast: str | None,
) -> tuple[pd.DataFrame, np.ndarray]:
    """Give the rows to average over, and their weights."""
    if contrast and len(settings) < 2:
        raise ValueError(f"A {contrast} needs two settings, as in at={{'arm': [0, 1]}}.")
    if over is None:
        cohort = fitted()
        return cohort.rows.iloc[cohort.first_rows], cohort.weights[cohort.first_rows]
    if len(over) == 0:
        raise DataError("The population has no rows.")
    return over, np.ones(len(over))


def setting_labels(
    settings: list[dict[str, Any]], grid: np.ndarray, timeless: bool
) -> pd.DataFrame:
    """Label a table that has a row for each setting and time."""
    labels = pd.DataFrame([{**setting, "time": time} for setting in settings for time in grid])
    return labels.drop(columns="time") if timeless else labels


def column_types(
    encoders: Mapping[str, Encoder], strata: Strata | None = None, table: LifeTable | None = None
) -> dict[str, Any]:
    """Give the types of the columns that a prediction reads."""
    types = {name: kind for encoder in encoders.values() for name, kind in encoder.dtypes.items()}
    columns = zip(strata.columns, zip(*strata.levels, strict=True), strict=True) if strata else ()
    if table is not None:
        groups = zip(table.by, zip(*grid_of(table).groups, strict=True), strict=True)
        levels = {name: pd.CategoricalDtype(list(dict.fromkeys(x))) for name, x in groups}
        dates = {table.year: np.dtype(object)} if table.year else {}  # or numbers
        types = dict.fromkeys(columns_read(table), np.dtype(float)) | dates | levels | types
    return types | {name: pd.CategoricalDtype(list(dict.fromkeys(x))) for name, x in columns}


def settings_of(read: Collection[str], at: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Check `at` against the columns that are `read`, and list every combination of its values."""
    if not isinstance(at, Mapping):
        raise ValueError(f"at must be a dict such as {{'arm': [0, 1]}}; got {at!r}.")
    choices = {name: list(values) if np.ndim(values) else [values] for name, values in at.items()}
    for name, values in choices.items():
        if name not in read:
            raise DataError(
                f"at names {name!r}, which the model does not use. It uses {quoted(read)}."
            )
        if name in _RESULT or not values:
            raise ValueError(
                f"at needs a value for {name!r}, and a name other than {quoted(_RESULT)}."
            )
    return [dict(zip(choices, row, strict=True)) for row in itertools.product(*choices.values())]
