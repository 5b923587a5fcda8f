"""Which variables of some terms make rows neighbours, and whether by equal or by near values."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor

from jaxcure.data.factors import as_series, check_factor, is_declared
from jaxcure.data.formula import Terms, columns_in, evaluate, factor_values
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


def _expressions(sums: Sequence[Terms], frame: pd.DataFrame, index: pd.Index) -> list[str]:
    """A function of columns that are there already adds nothing, and a basis gives way to them."""
    factors = [factor for terms in sums for factor in terms.factors]
    columns = [f.expr for f in factors if f.eval_method is Factor.EvalMethod.LOOKUP]
    computed = [offset for terms in sums for offset in terms.offsets]
    for factor in factors:
        check_factor(factor, values := factor_values(factor, frame), index)
        if factor.eval_method is Factor.EvalMethod.LOOKUP:
            continue
        if isinstance(values, dict) or np.ndim(values) != 1:
            columns += columns_in(factor.expr, frame.columns)
        else:
            computed.append(factor.expr)
    columns += [x for x in computed if x in frame]
    computed = [
        x
        for x in computed
        if is_declared(evaluate(x, frame)) or not set(columns_in(x, frame.columns)) <= set(columns)
    ]
    strata = [f"C(`{name}`)" for terms in sums for name in terms.strata]
    return list(dict.fromkeys([*(f"`{name}`" for name in columns), *computed, *strata]))


def locate(
    sums: Sequence[Terms], rows: pd.DataFrame, bandwidths: Mapping[str, float]
) -> tuple[Variables, Coordinates]:
    """Factors, and whatever has two values, must be equal. Other numbers are smoothed over."""
    read = [name for terms in sums for name in (*terms.columns(rows.columns), *terms.strata)]
    frame, exact, smooth, scaled = plain(select(rows, read)), {}, {}, {}
    for expression in _expressions(sums, frame, rows.index):
        values = evaluate(expression, frame)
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
