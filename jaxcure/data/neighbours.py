"""Which variables of some terms make rows neighbours, and whether by equal or by near values."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcure.data.factors import as_series, check_factor, is_declared
from jaxcure.data.formula import Terms, evaluate, factor_values, inputs_of
from jaxcure.data.messages import FIX_OR_DROP, refuse_rows
from jaxcure.data.table import numbers, plain, select
from jaxcure.kernels.sample import Coordinates


class Variables(NamedTuple):
    """Expressions, with the names of columns in backticks."""

    exact: tuple[str, ...]
    smooth: tuple[str, ...]
    scaled: tuple[str, ...]  # each as `(expression) / bandwidth`

    @property
    def given(self) -> list[str]:
        """The names of those whose bandwidth was given."""
        return [plain_name(x.rpartition(" / ")[0][1:-1]) for x in self.scaled]


def plain_name(expression: str) -> str:
    return expression.replace("`", "")


def _variables(sums: Sequence[Terms], frame: pd.DataFrame, index: pd.Index) -> dict[str, Any]:
    """The values of each factor, offset and stratum. A basis gives way to what it is made of."""
    found: dict[str, Any] = {}

    def add(expression: str) -> None:
        name = plain_name(expression)
        found.update(
            {f"`{name}`": frame[name]}
            if name in frame
            else {expression: evaluate(expression, frame)}
        )

    for terms in sums:
        for factor in terms.factors:
            check_factor(factor, values := factor_values(factor, frame), index)
            basis = isinstance(values, Mapping) or np.ndim(values) != 1
            for expression in inputs_of(factor.expr, frame.columns) if basis else [factor.expr]:
                add(expression)
        for offset in terms.offsets:
            add(offset)
    return found | {f"`{x}`": frame[x].astype("category") for terms in sums for x in terms.strata}


def locate(
    sums: Sequence[Terms], rows: pd.DataFrame, bandwidths: Mapping[str, float]
) -> tuple[Variables, Coordinates]:
    """Factors, and whatever has two values, must be equal. Other numbers are smoothed over."""
    read = [name for terms in sums for name in (*terms.columns(rows.columns), *terms.strata)]
    frame, exact, smooth, scaled = plain(select(rows, read)), {}, {}, {}
    for expression, values in _variables(sums, frame, rows.index).items():
        series, subject = as_series(values), f"The term {expression!r}"
        if not is_declared(values) and series.dtype.kind in "iuf":
            found = numbers(series, rows.index, subject, FIX_OR_DROP)
            refuse_rows(~np.isfinite(found), rows.index, f"{subject} is not finite", FIX_OR_DROP)
            if series.nunique() > 2:
                if width := bandwidths.get(plain_name(expression)):
                    scaled[f"({expression}) / {width!r}"] = found / width
                else:
                    smooth[expression] = found
                continue
        exact[expression] = pd.factorize(series, sort=True)[0]
    kinds = (exact, smooth, scaled)
    matrices = (np.array([*x.values()], float).reshape(-1, len(rows)).T for x in kinds)
    return Variables(*map(tuple, kinds)), Coordinates(*matrices)
