"""Bring a user's table, and single columns of it, into plain pandas and NumPy types."""

import os
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.api import types

from jaxcure.data.messages import FIX_OR_DROP, refuse_rows, unknown_column
from jaxcure.errors import DataError

Table: TypeAlias = pd.DataFrame | Mapping[str, Any] | pd.Series | Any  # the last is polars'

# The last pairs are how Excel writes FALSE and TRUE in other languages.
_NO_AND_YES = (
    *(("no", "yes"), ("n", "y"), ("false", "true"), ("f", "t")),
    *(("nein", "ja"), ("non", "oui"), ("no", "sí"), ("no", "sì"), ("no", "si")),
    *(("falsch", "wahr"), ("faux", "vrai"), ("falso", "verdadero"), ("falso", "vero")),
)
_NUMERIC = ("boolean", "integer", "floating", "mixed-integer-float")


def as_frame(data: Table) -> pd.DataFrame:
    """Convert a table to a pandas DataFrame. One that already is one is not copied.

    A table may also be a polars frame, a mapping of columns, or one row as a Series or a mapping of
    scalars. A matrix `X` in a mapping becomes the columns `X[0]`, `X[1]` and so on.
    """
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return pd.DataFrame([data.to_dict()], index=[0 if data.name is None else data.name])
    if _is_polars(data) and hasattr(data, "lazy"):
        data = data.lazy().collect().to_dict()
    if not isinstance(data, Mapping):
        hint = " To read a file, use jaxcure.read." * isinstance(data, str | os.PathLike)
        raise DataError(
            "The data must be a pandas or polars DataFrame, or a dict of columns; got "
            f"{type(data).__name__}.{hint}"
        )
    data = {name: _from_polars(x) if _is_polars(x) else x for name, x in data.items()}
    matrices = {k: x for k, x in data.items() if getattr(x, "ndim", 0) == 2}
    if matrices:
        return _with_matrices(data, matrices)
    one_row = all(np.ndim(column) == 0 for column in data.values())
    try:
        return pd.DataFrame(dict(data), index=[0] if one_row else None)
    except ValueError as error:
        raise DataError(f"The columns do not form a table: {error}.") from error


def matrix_column(name: str, position: int) -> str:
    """Name one column of a matrix that was given under `name`."""
    return f"{name}[{position}]"


def matrix_name(column: str) -> str:
    """Invert `matrix_column`. Any other name is returned."""
    name, _, position = column.rpartition("[")
    return name if name and position.endswith("]") and position[:-1].isdigit() else column


def _with_matrices(data: Mapping[str, Any], matrices: Mapping[str, Any]) -> pd.DataFrame:
    """Make a table in which each matrix's columns stand beside the others."""
    others = {name: x for name, x in data.items() if name not in matrices}
    pieces = [as_frame(others)] if others else []
    for name, matrix in matrices.items():
        values = matrix.toarray() if hasattr(matrix, "toarray") else np.asarray(matrix)
        index = pieces[0].index if pieces else pd.RangeIndex(len(values))
        if len(values) != len(index):
            raise DataError(
                f"The matrix {name!r} has {len(values):,} rows, and not {len(index):,}."
            )
        if isinstance(matrix, pd.DataFrame):
            raise DataError(f"{name!r} is a table. Give its values as an array, or join it.")
        names = [matrix_column(name, k) for k in range(values.shape[1])]
        pieces.append(pd.DataFrame(values, index, names, copy=False))
    return pd.concat(pieces, axis=1)


def _is_polars(data: Any) -> bool:
    return type(data).__module__.startswith("polars.")


def _from_polars(column: Any) -> Any:
    """Convert a polars column without its own `to_pandas`, which would need pyarrow."""
    levels: Any = getattr(column.dtype, "categories", None)
    if hasattr(levels, "to_list"):
        return pd.Categorical(column.to_list(), levels.to_list())  # an Enum, which has an order
    return column.to_list() if column.dtype.is_nested() else column.to_numpy()


def _normalised(name: Any) -> str:
    """Normalise a name so that letter case, outer spaces and Unicode form do not matter."""
    return unicodedata.normalize("NFKC", str(name)).strip().casefold()


def positions_of(name: str, columns: pd.Index) -> list[int]:
    """Find the columns of this name, or failing that those that differ only in letter case."""
    if name in columns and isinstance(position := columns.get_loc(name), int):
        return [position]
    exact = [k for k, column in enumerate(columns) if column == name]
    return exact or [
        k for k, column in enumerate(columns) if _normalised(column) == _normalised(name)
    ]


def select(frame: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """Select columns, spelt as in `names`, refusing any that is absent or repeated."""
    names = list(dict.fromkeys(names))
    columns = frame.columns
    exact = {name: k for k, name in enumerate(columns.tolist())} if columns.is_unique else {}
    places = [exact[name] if name in exact else _position_of(name, columns) for name in names]
    return frame.iloc[:, places].set_axis(names, axis=1)


def column_of(frame: pd.DataFrame, name: str) -> pd.Series:
    """Select one column as `select` does, without the cost of making a table."""
    return frame.iloc[:, _position_of(name, frame.columns)]


def _position_of(name: str, columns: pd.Index) -> int:
    places = positions_of(name, columns)
    if not places:
        raise unknown_column(name, columns)
    if len(places) > 1:
        raise DataError(f"There are {len(places)} columns named {name!r}. Rename all but one.")
    return places[0]


def plain(frame: pd.DataFrame) -> pd.DataFrame:
    """Convert columns to the types that formulaic reads correctly, and number the rows from 0."""
    columns = {name: plain_column(frame[name]) for name in frame.columns}
    return pd.DataFrame(columns, index=pd.RangeIndex(len(frame)), copy=False)


def plain_column(column: pd.Series) -> pd.Series:
    """Convert one column as `plain` does."""
    column = column.reset_index(drop=True)
    if isinstance(column.dtype, np.dtype) and column.dtype in (np.float64, np.int64, np.bool_):
        return column
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    if types.is_object_dtype(column) and types.infer_dtype(column) == "decimal":
        return column.astype(float)
    if isinstance(column.dtype, pd.ArrowDtype):
        return plain_column(column.array.__arrow_array__().to_pandas())
    column = column.infer_objects()
    if column.hasnans and (types.is_numeric_dtype(column) or types.infer_dtype(column) in _NUMERIC):
        return pd.Series(column.to_numpy(np.float64, na_value=np.nan))
    if types.is_bool_dtype(column):
        return column.astype(bool)
    # Narrow types would overflow or lose digits in a formula's arithmetic.
    if types.is_integer_dtype(column):
        return column.astype(np.int64)
    if types.is_float_dtype(column):
        return column.astype(np.float64)
    return column.astype(object) if types.is_string_dtype(column) else column


def from_yes_or_no(values: Any) -> Any:
    """Convert text that says yes or no to 1 and 0. Anything else stays as it is."""
    if np.ndim(values) != 1 or np.asarray(values).dtype.kind not in "OU":
        return values
    series = pd.Series(np.asarray(values, object))
    words = series.map(_normalised, na_action="ignore")
    seen = set(words.dropna())
    if seen & {"0", "1"}:  # then a word is a slip
        return values
    pair = max(_NO_AND_YES, key=lambda pair: len(seen & set(pair)))
    return series.mask(words == pair[0], 0).mask(words == pair[1], 1)


def numbers(values: Any, index: pd.Index, subject: str, remedy: str) -> np.ndarray:
    """Convert values to one float per row, or raise an error that shows the non-numbers."""
    if np.ndim(values) == 0:
        values = [values] * len(index)
    if np.shape(values) != (len(index),):
        raise DataError(f"{subject} must give one value for each row.")
    if (array := np.asarray(values)).dtype.kind in "biuf":
        return array.astype(float)
    series = pd.Series(array)
    if series.dtype.kind in "mMc":
        raise DataError(
            f"{subject} holds {series.dtype} values. Convert it to plain numbers, such as days."
        )
    converted = pd.to_numeric(series, errors="coerce")
    refuse_rows(
        converted.isna() & series.notna(), index, f"{subject} is not a number", remedy, series
    )
    return converted.to_numpy(dtype=float)


def finite_numbers(values: Any, index: pd.Index, subject: str) -> np.ndarray:
    """Convert values to one float per row, refusing the rows in which it is not finite."""
    converted = numbers(values, index, subject, FIX_OR_DROP)
    refuse_rows(~np.isfinite(converted), index, f"{subject} is not finite", FIX_OR_DROP)
    return converted
