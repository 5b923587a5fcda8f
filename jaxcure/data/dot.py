"""The dot of `Surv(time, event) ~ .`, which stands for a table's other columns."""

from collections.abc import Iterable, Sequence

import pandas as pd

from jaxcure.data.algebra import outermost_tilde, tokens
from jaxcure.data.expressions.r_syntax import is_plain_name
from jaxcure.data.expressions.syntax import made_from
from jaxcure.data.table import positions_of
from jaxcure.errors import DataError


def has_dot(text: str) -> bool:
    """`text` is a whole formula, or its terms alone."""
    return bool(_dots(text))


def other_columns(frame: pd.DataFrame, taken: Iterable[str]) -> tuple[str, ...]:
    """What a dot stands for: the columns that have no other role, in the table's order."""
    positions = {k for name in taken for k in positions_of(name, frame.columns)}
    return tuple(str(name) for k, name in enumerate(frame.columns) if k not in positions)


def spell_out(text: str, columns: Sequence[str]) -> str:
    """With the sum of these columns in the place of each dot."""
    if not columns:
        raise DataError(f"In {text!r}, the dot stands for no column: the table has no others.")
    names = " + ".join(map(_term_for, columns))
    spelt = text
    for position in reversed(_dots(text)):
        spelt = f"{spelt[:position]}({names}){spelt[position + 1 :]}"
    return made_from(spelt, text, *columns)


def _dots(text: str) -> list[int]:
    tilde = outermost_tilde(text)
    start = 0 if tilde is None else tilde + 1
    return [start + token.start for token in tokens(text[start:]) if token.text == "."]


def _term_for(column: str) -> str:
    if is_plain_name(column):
        return column
    return f"Q({column!r})" if "`" in column or not column else f"`{column}`"
