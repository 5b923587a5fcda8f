"""The coefficient table behind every view, and its rendering as text and HTML."""

import abc
import html
import math
import textwrap
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from jaxcure.errors import ConvergenceWarning
from jaxcure.options import confidence_level
from jaxcure.results.variance_terms import is_variance, variance_limits

_WIDTH = 96
_NIL_ERROR = 1e-50  # of a variance that is held at zero


def critical_value(level: float) -> float:
    """Give the normal quantile of a two-sided interval, such as 1.96 for 0.95."""
    return float(-ndtri((1 - confidence_level(level)) / 2))


def coefficient_table(
    labels: pd.DataFrame,
    estimates: np.ndarray,
    errors: np.ndarray,
    notes: np.ndarray,
    level: float,
) -> pd.DataFrame:
    """Tabulate Wald tests and intervals. A term with a note gets an infinite standard error."""
    faulty = notes != ""
    errors = np.where(faulty, np.inf, errors)
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = estimates / errors
    margin = critical_value(level) * errors
    figures = {
        "estimate": estimates,
        "std_error": errors,
        "statistic": statistic,
        "p_value": 2 * ndtr(-np.abs(statistic)),
        "conf_low": estimates - margin,
        "conf_high": estimates + margin,
    }
    if (own := is_variance(labels)).any():
        limits = variance_limits(estimates[own], errors[own], critical_value(level))
        figures["conf_low"][own], figures["conf_high"][own] = limits
        figures["statistic"][own] = figures["p_value"][own] = np.nan
        figures["std_error"] = np.where(own & (errors < _NIL_ERROR), 0.0, errors)
    table = pd.DataFrame({**dict(labels.items()), **figures})
    return table.assign(note=notes) if faulty.any() else table


def exponentiated(table: pd.DataFrame, wanted: bool) -> pd.DataFrame:
    """Take the exponentials of a table's estimates and limits, if that is `wanted`.

    A variance is no logarithm of anything, so it stays as it is.
    """
    names = [x for x in ("estimate", "median", "conf_low", "conf_high") if wanted and x in table]
    with np.errstate(over="ignore"):
        return table.assign(**{x: table[x].where(is_variance(table), np.exp) for x in names})


def p_value_text(p_value: float, least: float) -> str:
    """Format a p-value from replicates, as a bound if it is the `least` that they can give."""
    if p_value <= least < 1:
        return f"<{math.ceil(least * 1e4) / 1e4:.4f}"
    return _cell("p_value", p_value).rjust(len("<0.0001"))


def _cell(column: str, value: object) -> str:
    """Format a value, with the digits that suit its column."""
    if not isinstance(value, float):
        return str(value)
    if column in ("horizon", "tau", "time", "last_event", "longest"):
        return f"{value:g}"
    if column in ("p_value", "p_strict"):
        return "<0.0001" if value < 1e-4 else f"{value:.4f}"
    if column in ("ess", "ess_tail"):
        return f"{value:,.0f}"
    if column == "r_hat":
        return f"{value:.3f}"
    if column in ("statistic", "efficiency"):
        return f"{value:.2f}"
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e5 else f"{value:.2e}"


def as_text(table: pd.DataFrame) -> str:
    """Write a table as text, with words flush left and numbers flush right.

    `DataFrame.to_string` cannot mix the two.
    """
    columns = []
    for name, values in table.items():
        cells = [str(name), *(_cell(str(name), value) for value in values)]
        align = str.rjust if pd.api.types.is_numeric_dtype(values) else str.ljust
        columns.append([align(cell, max(map(len, cells))) for cell in cells])
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))


def as_cells(table: pd.DataFrame) -> pd.DataFrame:
    """Format every cell of a table as text."""
    return pd.DataFrame({name: [_cell(str(name), x) for x in table[name]] for name in table})


def as_html(table: pd.DataFrame) -> str:
    """Write a table as HTML, with its text escaped."""
    words = [
        "" if pd.api.types.is_numeric_dtype(x) else ' style="text-align:left"' for x in table.dtypes
    ]

    def row(tag: str, cells: Iterable[object]) -> str:
        pairs = zip(words, cells, strict=True)
        inside = "".join(f"<{tag}{how}>{html.escape(str(x))}</{tag}>" for how, x in pairs)
        return f"<tr>{inside}</tr>"

    body = "\n".join(row("td", cells) for cells in as_cells(table).to_numpy())
    return f"<table><thead>{row('th', table.columns)}</thead><tbody>{body}</tbody></table>"


@dataclass(frozen=True)
class Summary:
    """What a result prints: a title, facts, any warning, a table and notes."""

    title: str
    alert: str
    facts: Mapping[str, str]
    table: pd.DataFrame | None
    notes: Sequence[str]

    def text(self) -> str:
        """Lay it out for a terminal."""
        indent = max(map(len, self.facts), default=0) + 2
        table = ""
        if self.table is not None:
            table = as_text(self.table) if len(self.table) else "The model has no coefficients."
        facts = [f"{name:{indent}}{value}" for name, value in self.facts.items()]
        blocks = [
            "\n".join([self.title, *facts]),
            self.alert and textwrap.fill(f"WARNING: {self.alert}", _WIDTH),
            table,
            "\n".join(textwrap.fill(note, _WIDTH) for note in self.notes),
        ]
        return "\n\n".join(block for block in blocks if block)

    def html(self) -> str:
        """Lay it out for a notebook."""
        escape = html.escape
        facts = "<br>".join(f"<b>{escape(k)}</b>: {escape(v)}" for k, v in self.facts.items())
        pieces = [
            f"<h4>{escape(self.title)}</h4><p>{facts}</p>",
            self.alert and f"<p><strong>Warning: {escape(self.alert)}</strong></p>",
            "" if self.table is None else as_html(self.table),
            *(f"<p>{escape(note)}</p>" for note in self.notes),
        ]
        return f"<div>{''.join(pieces)}</div>"


class Summarised(abc.ABC):
    """A result that prints as its summary, in a terminal and in a notebook."""

    @abc.abstractmethod
    def _summary(self) -> Summary:
        """Give the summary in pieces."""

    def _alert(self) -> str:
        """Say which of the result's fits failed, or give an empty string."""
        return ""

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()


Result = TypeVar("Result", bound=Summarised)


def summary_of(result: Summarised, **options: Any) -> Summary:
    """Give a result's summary in pieces, for a report. The options are those of its `summary`."""
    return result._summary(**options)


def warn_if_fits_failed(result: Result, stacklevel: int = 3) -> Result:
    """Warn the caller of a public function that some of a result's fits failed."""
    if alert := result._alert():
        warnings.warn(alert, ConvergenceWarning, stacklevel=stacklevel)
    return result
