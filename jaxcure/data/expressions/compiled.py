"""Evaluate expressions on JAX arrays, for data made inside compiled code."""

from collections.abc import Iterable, Mapping
from functools import partial, reduce
from typing import Any

import jax.numpy as jnp
import pandas as pd
from jaxtyping import Array, Bool, Float

from jaxcure.data.expressions import compiled_splines
from jaxcure.data.expressions.evaluate import interpreter_for
from jaxcure.data.expressions.functions import FACTOR_MAKERS, FUNCTIONS, elementary
from jaxcure.data.expressions.interpreter import Interpreter, Library
from jaxcure.data.expressions.learnt import Learnt
from jaxcure.data.expressions.names import columns_in
from jaxcure.data.expressions.syntax import Expression
from jaxcure.data.table import positions_of
from jaxcure.errors import DataError

Columns = Mapping[str, Array]

REMEDY = "Compute it in the scenario's function, and name that column in the formula."

_FUNCTIONS: dict[str, Any] = {
    **FUNCTIONS,
    **elementary(jnp),
    **dict.fromkeys(FACTOR_MAKERS, lambda x, *_, **__: x),  # the coding is applied afterwards
    **dict.fromkeys((".isna", ".isnull", "is.na"), jnp.isnan),
    **dict.fromkeys((".notna", ".notnull"), lambda x: ~jnp.isnan(x)),
    **dict.fromkeys((".isin", "np.isin"), lambda x, values: jnp.isin(x, jnp.asarray(values))),
    ".fillna": lambda x, value: jnp.where(jnp.isnan(x), value, x),
    ".where": lambda x, cond, other=jnp.nan: jnp.where(cond, x, other),
    ".mask": lambda x, cond, other=jnp.nan: jnp.where(cond, other, x),
    ".between": lambda x, left, right: (left <= x) & (x <= right),
    ".abs": jnp.abs,
    "as.numeric": lambda x: x,
    "as.integer": jnp.trunc,
}


class Traced:
    """One data set's columns as JAX arrays, on which expressions can be evaluated.

    Args:
        columns: The arrays, by name.
        used: The rows from which `center`, `scale` and splines learn. The default is all.
    """

    def __init__(self, columns: Columns, used: Bool[Array, " n"] | None = None) -> None:
        self.rows = len(next(iter(columns.values())))
        self._columns = columns
        used = jnp.ones(self.rows, bool) if used is None else used
        learning = {name: partial(function, used=used) for name, function in _LEARNING.items()}
        self._library = Library(jnp, _FUNCTIONS | learning)

    def value(self, expression: Expression) -> Float[Array, " n"]:
        """Evaluate an expression, to one float for each row."""
        return self._compute(expression, lambda tree, x: x.value(tree), float)

    def basis(self, expression: Expression) -> list[Float[Array, " n"]]:
        """Evaluate an expression to its columns: a spline's several, or else its one."""
        if not expression.call_of(*_BASES):
            return [self.value(expression)]
        return list(self._compute(expression, lambda tree, x: [*x.value(tree).values()], float))

    def known(self, expressions: Iterable[Expression]) -> Bool[Array, " n"]:
        """Return the mask of the rows in which none of the expressions is missing."""
        missing = (
            self._compute(x, lambda tree, x: x.blanks.missing(tree), bool) for x in expressions
        )
        return ~reduce(jnp.logical_or, missing, jnp.zeros(self.rows, bool))

    def _compute(self, expression: Expression, function: Any, dtype: type) -> Array:
        """Apply `function(tree, interpreter)`, and broadcast the result to all rows."""
        try:
            found = function(expression.tree, self._interpreter(expression))
            shape = (len(found), self.rows) if isinstance(found, list) else (self.rows,)
            return jnp.broadcast_to(jnp.asarray(found, dtype), shape)
        except Exception as error:
            message = f"{expression!r} cannot be computed in compiled code. {REMEDY}"
            raise DataError(message) from error

    def _interpreter(self, expression: Expression) -> Interpreter:
        available = pd.Index(list(self._columns))
        columns = {
            name: self._columns[available[positions_of(name, available)[0]]]
            for name in columns_in(expression, available)
        }
        return interpreter_for(expression, columns, self._library, Learnt())


def _scale(
    x: Array, center: Any = True, scale: Any = True, ddof: int = 1, *, used: Array, _state: Any
) -> Array:
    """Centre and scale a column by its known values in the `used` rows."""
    used = used & ~jnp.isnan(x)
    x = x - (jnp.mean(x, where=used) if center is True else center)
    if scale is True:
        return x / jnp.sqrt(jnp.sum(x**2, where=used) / (jnp.sum(used) - ddof))
    return x if scale is False else x / scale


_BASES: dict[str, Any] = {name: getattr(compiled_splines, name) for name in ("ns", "bs", "poly")}
_LEARNING: dict[str, Any] = _BASES | {"center": partial(_scale, scale=False), "scale": _scale}
