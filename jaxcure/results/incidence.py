"""The Aalen-Johansen curve and the latency curve, which assume no model."""

from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcure.data.causes import Causes, Label, checked_censored, checked_label
from jaxcure.data.cohort import Cohort
from jaxcure.data.formula import parse_formula
from jaxcure.data.outcomes import read_causes
from jaxcure.data.response import Response
from jaxcure.data.table import Table
from jaxcure.errors import DataError
from jaxcure.results.grouped import groups, read_groups
from jaxcure.results.influence import RiskPeriods, RowInfluence
from jaxcure.results.nonparametric import risk_table
from jaxcure.results.prediction.averages import limits
from jaxcure.results.risk_sets import warn_of_small_risk_sets
from jaxcure.results.tables import critical_value

_RESULT = ("cause", "time", "at_risk", "estimate", "std_error", "conf_low", "conf_high")
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Incidence:
    """One cause's Aalen-Johansen estimate, from each distinct time on."""

    times: np.ndarray
    at_risk: np.ndarray
    failures: np.ndarray  # of any cause
    events: np.ndarray
    event_free: np.ndarray  # the probability of no failure before each time
    periods: RiskPeriods
    event: np.ndarray  # by row, as are the next two
    failed: np.ndarray
    variance_weights: np.ndarray

    @classmethod
    def of(
        cls,
        time: np.ndarray,
        event: np.ndarray,
        failed: np.ndarray,
        weights: np.ndarray,
        entry: np.ndarray | None = None,
        variance_weights: np.ndarray | None = None,
    ) -> "Incidence":
        """Estimate the curve. `event` marks this cause, and `failed` any cause.

        `variance_weights` multiply the squared influences. By default the weights are frequencies.
        """
        times, failures, at_risk = risk_table(time, failed, weights, entry)
        last = np.searchsorted(times, time)
        first = np.zeros_like(last) if entry is None else np.searchsorted(times, entry, "right")
        event_free = np.r_[1, np.cumprod(1 - failures / at_risk)[:-1]]
        events = np.bincount(last, weights * event)
        squared = weights if variance_weights is None else variance_weights
        periods = RiskPeriods(first, last, len(times))
        return cls(times, at_risk, failures, events, event_free, periods, event, failed, squared)

    @cached_property
    def values(self) -> np.ndarray:
        """The cumulative incidence at each time."""
        return np.minimum(np.cumsum(self.event_free * self.events / self.at_risk), 1.0)

    @cached_property
    def _influences(self) -> tuple[RowInfluence, RowInfluence]:
        """Two sums, `A` and `B`, such that a row's influence on `F(t)` is `A(t) - F(t) B(t)`."""
        at_risk = self.at_risk
        left = at_risk - self.failures
        per_failure = 1 / np.where(left > _ROUNDING * at_risk, left, np.inf)
        per_event = self.event_free / at_risk
        last = self.periods.last
        hazard = per_failure * self.failures / at_risk
        at_exit = self.failed * per_failure[last]
        direct = RowInfluence.of(
            self.periods,
            self.event * per_event[last] + self.values[last] * at_exit,
            per_event * self.events / at_risk + self.values * hazard,
        )
        return direct, RowInfluence.of(self.periods, at_exit, hazard)

    @cached_property
    def variances(self) -> np.ndarray:
        """Each value's variance, by the infinitesimal jackknife."""
        direct, hazard = self._influences
        weights = self.variance_weights
        found = (
            direct.products(direct, weights)
            - 2 * self.values * direct.products(hazard, weights)
            + self.values**2 * hazard.products(hazard, weights)
        )
        return np.where(self.values < 1 - _ROUNDING, np.maximum(found, 0.0), 0.0)

    def influence(self, position: int) -> np.ndarray:
        """Give the derivative of the value at one of the times, in each row's weight."""
        direct, hazard = self._influences
        return direct.at(position) - self.values[position] * hazard.at(position)

    def latency(self, horizon: float) -> tuple[np.ndarray, np.ndarray]:
        """Give `1 - F(t) / F(horizon)` and its variance, at the times up to the horizon."""
        count = int(np.sum(self.times <= horizon))
        whole = self.values[count - 1]
        direct, hazard = self._influences
        on_whole = self.variance_weights * self.influence(count - 1)
        covariances = (direct.total(on_whole) - self.values * hazard.total(on_whole))[:count]
        variances = self.variances[:count]
        shares = self.values[:count] / whole
        variance = (variances - 2 * shares * covariances + shares**2 * variances[-1]) / whole**2
        return 1 - shares, np.where(shares < 1, np.maximum(variance, 0.0), 0.0)

    def ends_before(self, horizon: float) -> bool:
        """Say whether the follow-up ends before the horizon, with some outcome still unknown."""
        return bool(self.times[-1] < horizon and np.all(self.failures < self.at_risk))


def _read(
    formula: str, data: Table, causes: Causes, weights: str | ArrayLike | None, *horizon: float
) -> tuple[Cohort, Response]:
    response = replace(parse_formula(formula)[0], causes=causes)
    if response.right:
        raise ValueError("The curve takes Surv(time, cause) or Surv(entry, time, cause).")
    cohort = read_groups(formula, data, response, weights, _RESULT, horizon)
    by_any_cause = replace(cohort, arrays=replace(cohort.arrays, event=cohort.failed))
    warn_of_small_risk_sets(by_any_cause, stacklevel=4)
    return cohort, response


def incidence_among(cohort: Cohort, rows: np.ndarray, event: np.ndarray) -> Incidence:
    """Estimate the incidence among some of a cohort's rows. `event` marks the cause in all rows."""
    time = cohort.arrays.time[rows]
    entry = None if cohort.arrays.entry is None else cohort.arrays.entry[rows]
    return Incidence.of(time, event[rows], cohort.failed[rows], cohort.weights[rows], entry)


def _table(
    labels: dict[str, Any], curve: Incidence, values: np.ndarray, variances: np.ndarray, z: float
) -> pd.DataFrame:
    count = len(values)
    errors = np.sqrt(variances)
    low, high = limits(values, errors, 1.0, z)
    columns = (curve.times[:count], curve.at_risk[:count], values, errors, low, high)
    return pd.DataFrame(labels | dict(zip(_RESULT[1:], columns, strict=True)))


def aalen_johansen(
    formula: str,
    data: Table,
    *,
    censored: Label | None = 0,
    weights: str | ArrayLike | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Estimate the cumulative incidence of every cause, with no model (Aalen and Johansen 1978).

    Args:
        formula: `"Surv(time, cause) ~ 1"`, or with columns whose values make groups. For delayed
            entry, the response is `Surv(entry, time, cause)`.
        data: The table. Incomplete rows are dropped.
        censored: The number or label of censoring; `None` if nobody was censored.
        weights: Frequencies, as a column name or one for each row.
        level: The confidence level.

    Returns:
        For each group, cause and distinct time: the groups' columns, `cause`, `time`, `at_risk`,
        `estimate`, `std_error`, `conf_low` and `conf_high`.

    Raises:
        ValueError: The times are interval-censored.
        DataError: A term is not a plain column, or has the name of a column of the result.

    Warns:
        ConvergenceWarning: Under late entry, an event among very few at risk decides a curve.

    Example:
        >>> curves = jc.aalen_johansen("Surv(time, cause) ~ 1", heart)
        >>> curves.groupby("cause")["estimate"].last().round(1).tolist()
        [0.6, 0.2]
    """
    censored = checked_censored(censored)
    z = critical_value(level)
    cohort, response = _read(formula, data, Causes(None, censored), weights)
    labels = read_causes(response, cohort.rows)
    tables = []
    codes, causes = pd.factorize(labels.where(cohort.failed), sort=True)
    for group, rows in groups(cohort):
        for code, cause in enumerate(causes):
            curve = incidence_among(cohort, rows, codes == code)
            tables.append(_table(group | {"cause": cause}, curve, curve.values, curve.variances, z))
    return pd.concat(tables, ignore_index=True)


def latency_curve(
    formula: str,
    data: Table,
    *,
    horizon: float,
    cause: Label = 1,
    censored: Label | None = 0,
    weights: str | ArrayLike | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Estimate `P(T > t)` among those who have the cause by the horizon, with no model.

    See Chang and Wang (2006), appendix C.

    Args:
        formula: `"Surv(time, cause) ~ 1"`, or with columns whose values make groups. For delayed
            entry, the response is `Surv(entry, time, cause)`.
        data: The table. Incomplete rows are dropped.
        horizon: The time by which the cause must occur.
        cause: The number or label of the cause.
        censored: The number or label of censoring; `None` if nobody was censored.
        weights: Frequencies, as a column name or one for each row.
        level: The confidence level.

    Returns:
        The columns of `aalen_johansen`, at the times up to the horizon.

    Raises:
        ValueError: The horizon is not a positive time, or the times are interval-censored.
        DataError: In some group the horizon is past the follow-up, or the cause never occurs by it.

    Warns:
        ConvergenceWarning: As for `aalen_johansen`.

    Example:
        >>> curve = jc.latency_curve("Surv(time, cause) ~ 1", heart, horizon=250)
        >>> float(curve["estimate"].iloc[-1])
        0.0
    """
    if not isinstance(horizon, Real) or not 0 < horizon < np.inf:
        raise ValueError(f"horizon must be one positive time; got {horizon!r}.")
    censored = checked_censored(censored)
    causes = Causes(checked_label("cause", cause), censored)
    z = critical_value(level)
    cohort, _ = _read(formula, data, causes, weights, float(horizon))
    tables = []
    for name, (group, rows) in zip(cohort.strata.names, groups(cohort), strict=True):
        curve = incidence_among(cohort, rows, cohort.arrays.event)
        require_latency(curve, float(horizon), name)
        tables.append(_table(group | {"cause": cause}, curve, *curve.latency(float(horizon)), z))
    return pd.concat(tables, ignore_index=True)


def require_latency(curve: Incidence, horizon: float, group: str) -> None:
    """Refuse a horizon at which a group has no latency curve."""
    where = f" where {group}" if group else ""
    if curve.ends_before(horizon):
        raise DataError(
            f"The horizon {horizon:g} is past the longest follow-up{where}, {curve.times[-1]:g}. "
            "Choose an earlier one, or merge groups."
        )
    if not curve.events[curve.times <= horizon].any():
        raise DataError(
            f"The cause never occurs by the horizon {horizon:g}{where}, so it has no latency. "
            "Choose a later one, or merge groups."
        )
    if not curve.values[curve.times <= horizon].any():
        emptied = curve.times[np.argmax(curve.failures >= curve.at_risk)]
        raise DataError(
            f"All who are at risk at time {emptied:g}{where} fail of other causes, so the cause "
            "has no incidence and no latency. Start from a later time, by which more have entered."
        )
