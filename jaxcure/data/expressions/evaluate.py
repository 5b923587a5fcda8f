"""Evaluate an expression on a table, and find the rows in which it is missing."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from jaxcure.data.expressions.blanks import deals_with_blanks
from jaxcure.data.expressions.categorical import LevelWarning
from jaxcure.data.expressions.interpreter import NUMPY_LIBRARY, Interpreter, Library
from jaxcure.data.expressions.learnt import Learnt
from jaxcure.data.expressions.names import column_nodes, columns_in, first_unsupported_code
from jaxcure.data.expressions.python import PythonInterpreter
from jaxcure.data.expressions.splines import ExtrapolationWarning
from jaxcure.data.expressions.syntax import Expression
from jaxcure.data.table import column_of, plain_column
from jaxcure.errors import DataError

_UNKNOWN_NAME_HINT = " A formula sees the table's columns, and not your own variables or functions."
_ALTERNATIVES = {
    "tt": " For an effect that changes with time, give varying={'x': 'log'}. For a covariate that "
    "does, split the follow-up into rows Surv(start, stop, event), and fit with id.",
    "pspline": " For a spline write ns(x, 3) or bs(x, df=4).",
    "frailty": " Transformation and MixtureCure take frailty=Frailty('x'). For robust standard "
    "errors alone, write cluster(x).",
    "ridge": " List the terms, and fit with penalty=Ridge(strength).",
    "interaction": " Write C(a):C(b).",
}


def interpreter_for(
    expression: Expression, columns: Mapping[str, Any], library: Library, learnt: Learnt
) -> Interpreter:
    """Choose an interpreter. Only an expression that the user typed may use general Python.

    `columns` has the columns that the expression reads, under the names that it gives them.
    """
    available = pd.Index(list(columns))
    values = {node: columns[name] for node, name in column_nodes(expression, available).items()}
    if (code := first_unsupported_code(expression, available)) is None:
        return Interpreter(values, library, learnt)
    if not expression.trusted:
        raise DataError(f"The saved fit would run {code!r}, which is not known to be harmless.")
    return PythonInterpreter(values, library, learnt)


def evaluate(
    expression: Expression, frame: pd.DataFrame, learnt: Learnt | None = None, warn: bool = False
) -> Any:
    """Evaluate an expression on a table, with the rows of the result numbered from 0.

    Args:
        expression: What to compute.
        frame: A table that has its columns.
        learnt: Where functions such as `center` keep, or find, what they have learnt.
        warn: Whether to pass on its functions' warnings, such as of extrapolation.
    """
    columns = _read(expression, frame)
    with _naming_errors(expression, warn):
        interpreter = interpreter_for(expression, columns, NUMPY_LIBRARY, learnt or Learnt())
        return interpreter.value(expression.tree)


def blank_rows(
    expression: Expression, frame: pd.DataFrame, learnt: Learnt | None = None
) -> dict[str, np.ndarray]:
    """Find the rows in which the result is missing, by the column or expression at fault."""
    names = columns_in(expression, frame.columns)
    blanks = {name: np.asarray(pd.isna(column_of(frame, name).array)) for name in names}
    if not deals_with_blanks(expression.tree) and not any(map(np.any, blanks.values())):
        return {}
    columns = _read(expression, frame)
    with _naming_errors(expression):
        interpreter = interpreter_for(expression, columns, NUMPY_LIBRARY, learnt or Learnt())
        missing = np.broadcast_to(interpreter.blanks.missing(expression.tree), len(frame))
    blamed = {name: blank & missing for name, blank in blanks.items()}
    blamed.setdefault(str(expression), missing & ~np.any(list(blanks.values()), axis=0))
    return {name: rows for name, rows in blamed.items() if rows.any()}


def _read(expression: Expression, frame: pd.DataFrame) -> dict[str, pd.Series]:
    """Return the columns that an expression reads, in plain types."""
    names = columns_in(expression, frame.columns)
    columns = {name: plain_column(column_of(frame, name)) for name in names}
    return {name: x if x.name == name else x.rename(name) for name, x in columns.items()}


@contextmanager
def _naming_errors(expression: Expression, warn: bool = False) -> Iterator[None]:
    """Turn any failure into a `DataError` that names the expression.

    NumPy's warnings are silenced, since such a value is refused afterwards, with its rows.
    """
    try:
        with (
            warnings.catch_warnings(record=True, action="always") as caught,
            np.errstate(all="ignore"),
        ):
            yield
    except DataError:
        raise
    except Exception as error:
        hint = ""
        if isinstance(error, NameError):
            hint = _ALTERNATIVES.get(str(error.name), _UNKNOWN_NAME_HINT)
        raise DataError(
            f"{expression!r} cannot be evaluated ({type(error).__name__}: {error}).{hint}"
        ) from error
    for warning in caught if warn else ():
        if warning.category in (ExtrapolationWarning, LevelWarning):
            warnings.warn(f"The term {expression!r} {warning.message}", stacklevel=1)
