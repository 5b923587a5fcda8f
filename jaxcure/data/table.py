"""Bring a user's table, and single columns of it, into plain pandas and NumPy types."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.api import types

from jaxcure.data.messages import refuse_rows, unknown_column
from jaxcure.errors import DataError

Table: TypeAlias = pd.DataFrame | Mapping[str, Any] | pd.Series


def as_frame(data: Table) -> pd.DataFrame:
    """A DataFrame as it is; a mapping of columns; or one row, as a Series or mapping of scalars."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return pd.DataFrame([data.to_dict()], index=[0 if data.name is None else data.name])
    if not isinstance(data, Mapping):
        raise DataError(
            f"The data must be a pandas DataFrame or a dict of columns; got {type(data).__name__}."
        )
    one_row = all(np.ndim(column) == 0 for column in data.values())
    try:
        return pd.DataFrame(dict(data), index=[0] if one_row else None)
    except ValueError as error:
        raise DataError(f"The columns do not form a table: {error}.") from error


def select(frame: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    names = list(dict.fromkeys(names))
    for name in names:
        copies = list(frame.columns).count(name)
        if copies == 0:
            raise unknown_column(name, frame.columns)
        if copies > 1:
            raise DataError(f"There are {copies} columns named {name!r}. Rename all but one.")
    return frame[names]


def plain(frame: pd.DataFrame) -> pd.DataFrame:
    """Columns in the types that formulaic reads correctly, with rows numbered from 0."""
    columns = {name: _plain_column(frame[name].reset_index(drop=True)) for name in frame.columns}
    return pd.DataFrame(columns, index=pd.RangeIndex(len(frame)), copy=False)


def _plain_column(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    if types.is_object_dtype(column) and types.infer_dtype(column) == "decimal":
        return column.astype(float)
    column = column.infer_objects()
    if types.is_numeric_dtype(column) and column.hasnans:  # an open end of an interval
        return column.astype(np.float64)
    if types.is_bool_dtype(column):
        return column.astype(bool)
    # Narrow types would overflow or lose digits in a formula's arithmetic.
    if types.is_integer_dtype(column):
        return column.astype(np.int64)
    if types.is_float_dtype(column):
        return column.astype(np.float64)
    return column.astype(object) if types.is_string_dtype(column) else column


def numbers(values: Any, index: pd.Index, subject: str, remedy: str) -> np.ndarray:
    """One float per row, or an error that shows the values which are not numbers."""
    if np.ndim(values) == 0:
        values = [values] * len(index)
    if np.shape(values) != (len(index),):
        raise DataError(f"{subject} must give one value for each row.")
    series = pd.Series(np.asarray(values))
    if series.dtype.kind in "mMc":
        raise DataError(
            f"{subject} holds {series.dtype} values. Convert it to plain numbers, such as days."
        )
    converted = pd.to_numeric(series, errors="coerce")
    refuse_rows(
        converted.isna() & series.notna(), index, f"{subject} is not a number", remedy, series
    )
    return converted.to_numpy(dtype=float)
