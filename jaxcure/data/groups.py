"""Columns that put rows in groups: strata, subjects and clusters."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxcure.data.factors import warn_of_alike_levels
from jaxcure.data.messages import listing, refuse_rows
from jaxcure.data.table import plain, select
from jaxcure.errors import DataError


@dataclass(frozen=True)
class Strata:
    """The strata of a fit: the combinations of some columns' values that its rows have.

    Without columns there is a single stratum.
    """

    columns: tuple[str, ...]
    levels: tuple[tuple[Any, ...], ...]

    @classmethod
    def learn(cls, columns: tuple[str, ...], rows: pd.DataFrame) -> "Strata":
        """Find the strata that occur in `rows`, in sorted order."""
        if not columns:
            return cls((), ((),))
        seen = plain(select(rows, columns)).drop_duplicates()
        for name in seen.select_dtypes(object):
            words = {level for level in seen[name] if isinstance(level, str)}
            warn_of_alike_levels(words, f"Column {name!r}", "make it categorical")
        order = np.lexsort([pd.factorize(seen[name], sort=True)[0] for name in reversed(columns)])
        return cls(columns, tuple(seen.iloc[order].itertuples(index=False, name=None)))

    @property
    def names(self) -> list[str]:
        """A label for each stratum, such as `sex=F, site=2`."""
        pairs = (zip(self.columns, level, strict=True) for level in self.levels)
        return [", ".join(f"{name}={value}" for name, value in pair) for pair in pairs]

    def encode(self, rows: pd.DataFrame) -> np.ndarray:
        """Return the number of each row's stratum, refusing a stratum that was not fitted."""
        if not self.columns:
            return np.zeros(len(rows), dtype=np.int32)
        code_of = {level: code for code, level in enumerate(self.levels)}
        found = select(rows, self.columns).itertuples(index=False, name=None)
        codes = np.array([code_of.get(level, -1) for level in found], dtype=np.int32)
        problem = "The stratum is one that the fit does not know"
        refuse_rows(codes < 0, rows.index, problem, f"Use one of {listing(self.names)}.")
        return codes


def rows_by_group(groups: np.ndarray) -> list[np.ndarray]:
    """List the positions of each group's rows, in the order of the groups' codes."""
    order = np.argsort(groups, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(groups[order])) + 1)


def group_codes(option: str, column: str | None, rows: pd.DataFrame) -> np.ndarray | None:
    """Number the groups that `column` defines. `option` names the argument in messages.

    Groups are numbered in the order of their labels, so that the order of the rows does not matter.
    """
    if column is None:
        return None
    if not isinstance(column, str):
        raise DataError(f"{option} must be the name of a column; got {type(column).__name__}.")
    codes = pd.factorize(select(rows, [column])[column], sort=True)[0]
    refuse_rows(codes < 0, rows.index, f"The {option} {column!r} is missing", "Fill it in.")
    return codes.astype(np.int32)
