"""The dot of `Surv(time, event) ~ .`, which stands for a table's other columns, and matrices."""

from collections.abc import Collection, Iterable, Sequence
from functools import lru_cache
from itertools import count, takewhile

import pandas as pd

from jaxcure.data.algebra import outermost_tilde, tokens
from jaxcure.data.expressions.r_syntax import is_plain_name
from jaxcure.data.expressions.syntax import made_from
from jaxcure.data.table import matrix_column, positions_of
from jaxcure.errors import DataError


def has_dot(text: str) -> bool:
    """Return whether a formula, or its right-hand side alone, has a dot among its terms."""
    return bool(_dots(text))


def other_columns(frame: pd.DataFrame, taken: Iterable[str]) -> tuple[str, ...]:
    """Return the columns that a dot stands for: those not `taken`, in the table's order."""
    positions = {k for name in taken for k in positions_of(name, frame.columns)}
    return tuple(str(name) for k, name in enumerate(frame.columns) if k not in positions)


def expand_dot(text: str, columns: Sequence[str]) -> str:
    """Replace each dot in a formula with the sum of `columns`."""
    if not columns:
        raise DataError(f"In {text!r}, the dot stands for no column: the table has no others.")
    names = " + ".join(map(_term_for, columns))
    spelt = text
    for position in reversed(_dots(text)):
        spelt = f"{spelt[:position]}({names}){spelt[position + 1 :]}"
    return made_from(spelt, text, *columns)


def expand_matrices(text: str, columns: Collection[str]) -> str:
    """Replace each term that names a matrix with the sum of its columns, which the table has."""
    start = _start_of_terms(text)
    spelt = text
    for token in reversed(list(tokens(text[start:]))):
        name = "" if token.factor is None else token.factor.expr
        if name not in columns and matrix_column(name, 0) in columns:
            own = takewhile(columns.__contains__, (matrix_column(name, k) for k in count()))
            before = spelt[: start + token.start]
            after = spelt[len(before) + len(token.text) :]
            spelt = f"{before}({' + '.join(map(_term_for, own))}){after}"
    return made_from(spelt, text)


def _start_of_terms(text: str) -> int:
    tilde = outermost_tilde(text)
    return 0 if tilde is None else tilde + 1


@lru_cache(maxsize=64)  # a model asks many times, and its formula may be very long
def _dots(text: str) -> list[int]:
    """Return the positions in `text` of the dots that are terms."""
    start = _start_of_terms(text)
    return [start + token.start for token in tokens(text[start:]) if token.text == "."]


def _term_for(column: str) -> str:
    """Quote a column's name as far as a formula needs."""
    if is_plain_name(column):
        return column
    return f"Q({column!r})" if "`" in column or not column else f"`{column}`"
