"""Tests that compare groups without a model, in a study or on a table."""

import abc
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from jaxcure.data.algebra import outermost_tilde
from jaxcure.data.cohort import Cohort, Grouping, assemble
from jaxcure.data.expressions.compiled import Columns
from jaxcure.data.expressions.syntax import dotted_name, unquoted
from jaxcure.data.formula import parse_formula
from jaxcure.data.layout import Layout
from jaxcure.data.messages import quoted
from jaxcure.data.table import Table
from jaxcure.data.traced import TracedFormula
from jaxcure.engine.jobs.procedure import CompiledProcedure
from jaxcure.engine.source import Source
from jaxcure.errors import DataError
from jaxcure.kernels.compiling import compiled
from jaxcure.kernels.loop import Status
from jaxcure.kernels.sample import Arrays, padded_size
from jaxcure.kernels.settings import own_settings
from jaxcure.kernels.solver import Solver
from jaxcure.kernels.transforms import checked_parameter
from jaxcure.kernels.two_sample import RiskTable, curve_difference, log_rank
from jaxcure.models.options import is_positive
from jaxcure.results.performance import Outputs
from jaxcure.results.tables import critical_value
from jaxcure.studies.procedures.base import PreparedProcedure, Procedure
from jaxcure.studies.scenario import Setting

_MOST_GROUPS = 50


class _Comparison(CompiledProcedure):
    """A comparison of groups, on arrays whose `stratum` numbers each stratum's groups."""

    kind: str = eqx.field(static=True)
    groups: int = eqx.field(static=True)
    cells: int = eqx.field(static=True)
    cell_of: Int[Any, " codes"]  # some strata may lack a group
    numbers: tuple[float, ...]
    solver: Solver  # which the runner tells how scans are to run
    formula: TracedFormula | None = eqx.field(default=None, static=True)

    def on_arrays(self, arrays: Arrays, weights: Float[Array, " n"]) -> dict[str, Any]:
        """Compare the groups. Rows of weight zero may hold anything."""
        used = weights > 0
        code = jnp.asarray(arrays.stratum, float)
        entry = None if arrays.entry is None else jnp.where(used, arrays.entry, 0.0)
        time = jnp.where(used, arrays.time, 0.0)
        valid = (time >= 0) & (code >= 0) & ((arrays.event == 0) | (arrays.event == 1))
        valid &= True if entry is None else (entry >= 0) & (entry < time)
        cell = jnp.asarray(self.cell_of).at[jnp.nan_to_num(code).astype(int)].get(mode="clip")
        membership = weights[:, None] * (cell[:, None] == jnp.arange(self.cells))
        table = RiskTable.of(time, arrays.event == 1, membership, entry, self.solver.parallel)
        if self.kind.endswith("log-rank"):
            rho, gamma = map(jnp.asarray, self.numbers)
            found = log_rank(table, self.groups, rho, gamma, self.kind != "log-rank")
        else:
            found = curve_difference(table, jnp.asarray(self.numbers[0]), self.kind != "survival")
        status = jnp.where(jnp.all(valid | ~used), Status.CONVERGED, Status.INVALID_DATA)
        return found | {"status": status}

    def __call__(self, columns: Columns, source: Source, index: Array) -> dict[str, Any]:
        assert self.formula is not None
        return self.on_arrays(*self.formula(columns))

    def working_bytes(self, rows: int) -> int:
        return 8 * rows * (16 + 8 * self.cells)


_compare = compiled(_Comparison.on_arrays)


@dataclass(frozen=True)
class _GroupTest(Procedure):
    """What the tests of groups share: their formula, and their use on a table."""

    groups: str

    outputs: ClassVar[tuple[str, ...]]

    def __post_init__(self) -> None:
        self._layout()

    @abc.abstractmethod
    def _method(self) -> tuple[str, tuple[float, ...]]:
        """Give the kind of comparison, and its numbers."""

    def _layout(self) -> tuple[Layout, int]:
        """Read the formula as strata and then groups, and count the columns that name strata."""
        text = self.groups
        if isinstance(text, str) and outermost_tilde(text) is None:
            text = f"Surv(time, event) ~ {text}"
        response, terms = parse_formula(text)
        calls = [x.call_of("C", "factor", "as.factor") for x in terms.expressions]
        pairs = zip(calls, terms.expressions, strict=True)
        names = [dotted_name(call.args[0] if call and call.args else x.tree) for call, x in pairs]
        # The options of a factor, such as its order of levels, would be passed over.
        has_options = any(call and len(call.args) + len(call.keywords) > 1 for call in calls)
        if not names or None in names or has_options or terms.offsets or terms.clusters:
            raise DataError(
                f"The groups must be columns, as 'arm' or 'arm + strata(site)'; got {text!r}."
            )
        if response.right is not None:
            raise DataError("This test needs exact or right-censored times, as Surv(time, event).")
        columns = (*terms.strata, *(unquoted(str(name)) for name in names))
        if len(set(columns)) < len(columns):
            raise DataError(f"In {text!r}, a column names both the groups and the strata.")
        return Layout(response, {}, columns, None), len(terms.strata)

    def _comparison(self, cohort: Cohort) -> tuple[_Comparison, list[tuple[Any, ...]]]:
        """Number the cells of some rows, and list the groups in order."""
        layout, depth = self._layout()
        levels = cohort.strata.levels
        groups = list(type(cohort.strata).learn(layout.strata[depth:], cohort.rows).levels)
        strata = list(dict.fromkeys(level[:depth] for level in levels))
        kind, numbers = self._method()
        most = _MOST_GROUPS if kind.endswith("log-rank") else 2
        if not 2 <= len(groups) <= most:
            wanted = "two groups" if most == 2 else f"from 2 to {most} groups"
            columns = quoted(layout.strata[depth:])
            raise DataError(f"This test needs {wanted}, and {columns} has {len(groups):,}.")
        cells = [strata.index(x[:depth]) * len(groups) + groups.index(x[depth:]) for x in levels]
        solver = Solver.named("newton", None, "cpu")
        size = len(strata) * len(groups)
        return _Comparison(kind, len(groups), size, np.array(cells), numbers, solver), groups

    def _on_table(self, data: Table, weights: str | ArrayLike | None) -> dict[str, float]:
        cohort = assemble(data, self._layout()[0], weights, Grouping())
        if np.any(cohort.weights != np.round(cohort.weights)):
            raise DataError(
                "The weights of this test are frequencies, so they must be whole numbers. For "
                "sampling weights, use a model's Wald test with variance='sandwich'."
            )
        comparison, _ = self._comparison(cohort)
        rows = len(cohort.weights)
        padding = (0, padded_size(rows) - rows)
        padded = jax.tree.map(lambda x: np.pad(x, padding), (cohort.arrays, cohort.weights))
        with own_settings():
            found = jax.device_get(_compare(comparison, *padded))
        return {name: float(value) for name, value in found.items()}

    def _true_value(self, setting: Setting, columns: tuple[str, ...], groups: list[Any]) -> float:
        return math.nan

    def _prepare(self, setting: Setting, pilot: pd.DataFrame) -> PreparedProcedure:
        layout, depth = self._layout()
        cohort = assemble(pilot, layout, None, Grouping())
        comparison, groups = self._comparison(cohort)
        formula = TracedFormula.learn(layout, pilot, cohort, None)
        columns = layout.strata[depth:]
        truth = self._true_value(setting, columns, groups)
        outputs = Outputs(self.outputs, ", ".join(columns), truth)
        identity = [
            comparison.kind,
            str(layout.response),
            *layout.strata,
            depth,
            *comparison.numbers,
        ]
        compiled = replace(comparison, formula=formula)
        return PreparedProcedure(compiled, outputs, identity, layout.response)


@dataclass(frozen=True)
class LogRank(_GroupTest):
    """The log-rank test that some groups have the same survival, with optional weights.

    Each event time has the weight `S^rho (1 - S)^gamma`, where `S` is the pooled Kaplan-Meier curve
    just before it (Fleming and Harrington 1991). With `gamma=0` this is R's `survdiff`.

    Args:
        groups: Their column, as `"arm"` or `"arm + strata(site)"`. That takes the response to be
            `Surv(time, event)`; for another, give the whole formula.
        rho: Above zero, it stresses early differences.
        gamma: Above zero, it stresses late ones.

    Raises:
        ValueError: The formula cannot be read, or a power is negative.

    Example:
        >>> jc.LogRank("stage").run(data)["df"].tolist()
        [3]
    """

    rho: float = 0.0
    gamma: float = 0.0

    outputs: ClassVar[tuple[str, ...]] = ("p_value",)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._method()

    def _method(self) -> tuple[str, tuple[float, ...]]:
        powers = tuple(float(checked_parameter(x, getattr(self, x))) for x in ("rho", "gamma"))
        return "weighted " * any(powers) + "log-rank", powers

    def run(self, data: Table, *, weights: str | ArrayLike | None = None) -> pd.DataFrame:
        """Do the test on a table.

        Args:
            data: A table, as for `model.fit`. Incomplete rows are dropped.
            weights: Frequencies, as a column's name or one for each row.

        Returns:
            One row: the chi-square `statistic`, `df` and `p_value`.

        Raises:
            DataError: The data cannot be used, or no event has two groups at risk.

        Example:
            >>> jc.LogRank("Surv(time, event) ~ study", rho=1).run(data).columns.tolist()
            ['statistic', 'df', 'p_value']
        """
        found = self._on_table(data, weights)
        if math.isnan(found["statistic"]):
            raise DataError(
                "There is nothing to test: no event with weight has two groups at risk."
            )
        return _one_row(found, "statistic", "df", "p_value").astype({"df": int})


@dataclass(frozen=True)
class _Difference(_GroupTest):
    """The difference between two groups in some measure of their Kaplan-Meier curves."""

    time: float

    kind: ClassVar[str]
    outputs: ClassVar[tuple[str, ...]] = ("estimate", "std_error", "p_value")

    def __post_init__(self) -> None:
        if self._layout()[1]:
            raise DataError("A difference of Kaplan-Meier curves takes no strata().")
        if not is_positive(self.time):
            raise ValueError(f"time must be a finite number above zero; got {self.time!r}.")

    def _method(self) -> tuple[str, tuple[float, ...]]:
        return self.kind, (float(self.time),)

    def _true_value(self, setting: Setting, columns: tuple[str, ...], groups: list[Any]) -> float:
        ours = self._layout()[0].response
        theirs = next(iter(setting.entries.values())).model.layout().response
        if (ours.time, ours.event, ours.causes) != (theirs.time, theirs.event, theirs.causes):
            return math.nan  # the scenario's curves are of another outcome, or in other units
        first, second = (dict(zip(columns, group, strict=True)) for group in groups)
        values = [setting.true_prediction(self.kind, at, self.time) for at in (first, second)]
        return values[1] - values[0]

    def run(
        self, data: Table, *, weights: str | ArrayLike | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Estimate the difference on a table, and test that it is zero.

        Args:
            data: A table, as for `model.fit`. Incomplete rows are dropped.
            weights: Frequencies, as a column's name or one for each row.
            level: The confidence level.

        Returns:
            One row: `estimate`, `std_error`, `statistic`, `p_value`, `conf_low` and `conf_high`.

        Raises:
            DataError: The data cannot be used, or a group's follow-up ends before the time.

        Example:
            >>> jc.SurvivalDifference("study", time=730).run(data).shape
            (1, 6)
        """
        z = critical_value(level)
        found = self._on_table(data, weights)
        if math.isnan(found["estimate"]):
            raise DataError(f"A group's follow-up ends before {self.time:g}. Give an earlier time.")
        table = _one_row(found, "estimate", "std_error", "statistic", "p_value")
        margin = z * table["std_error"]
        return table.assign(
            conf_low=table["estimate"] - margin, conf_high=table["estimate"] + margin
        )


@dataclass(frozen=True)
class SurvivalDifference(_Difference):
    """The difference between two groups' Kaplan-Meier curves at a time, with Greenwood's variance.

    It is the second group's less the first's, in the order of their labels.

    Args:
        groups: As for `LogRank`, without strata.
        time: When to compare them.

    Raises:
        ValueError: The formula cannot be read, or the time is not above zero.

    Example:
        >>> test = jc.SurvivalDifference("unfavourable_central", time=730)
        >>> test.run(data)["estimate"].round(1).tolist()
        [-0.3]
    """

    kind: ClassVar[str] = "survival"


@dataclass(frozen=True)
class RestrictedMeanDifference(_Difference):
    """The difference between the areas under two groups' Kaplan-Meier curves, up to a time.

    It is the second group's less the first's, in the order of their labels.

    Args:
        groups: As for `LogRank`, without strata.
        time: Where the means are restricted.

    Raises:
        ValueError: The formula cannot be read, or the time is not above zero.

    Example:
        >>> test = jc.RestrictedMeanDifference("unfavourable_central", time=730)
        >>> bool(test.run(data)["estimate"].item() < 0)
        True
    """

    kind: ClassVar[str] = "restricted_mean"


def _one_row(found: Mapping[str, float], *names: str) -> pd.DataFrame:
    return pd.DataFrame([{name: found[name] for name in names}])
