"""Read a table for an estimate that assumes no model, by the groups that some columns make."""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxcure.data.cohort import Cohort, Grouping, assemble
from jaxcure.data.dot import expand_dot, has_dot, other_columns
from jaxcure.data.expressions.functions import FACTOR_MAKERS
from jaxcure.data.formula import parse_formula
from jaxcure.data.layout import Layout
from jaxcure.data.leakage import check_for_outcome
from jaxcure.data.levels import with_whole_levels
from jaxcure.data.messages import quoted
from jaxcure.data.response import Response
from jaxcure.data.table import Table, as_frame
from jaxcure.errors import DataError


def read_groups(
    formula: str,
    data: Table,
    response: Response,
    weights: str | ArrayLike | None,
    reserved: Collection[str],
    landmarks: tuple[float, ...] = (),
) -> Cohort:
    """Read a table into a cohort whose strata are the formula's groups.

    No group's column may have a `reserved` name. A time equal to a landmark but for rounding takes
    its value.
    """
    frame = as_frame(data)
    if has_dot(formula):
        used = Layout(response, {}, (), None).other_columns(frame.columns)
        used += [weights] if isinstance(weights, str) else []
        formula = expand_dot(formula, other_columns(frame, used))
    terms = parse_formula(formula)[1]
    columns = tuple(dict.fromkeys((*terms.columns(frame.columns), *terms.strata)))
    names = {pattern.format(x) for x in columns for pattern in ("{}", "`{}`")}
    plain = names | {f"{maker}({x})" for x in names for maker in FACTOR_MAKERS}
    if terms.offsets or terms.clusters or not {factor.expr for factor in terms.factors} <= plain:
        raise DataError("The curve's terms must be columns, whose values make the groups, or 1.")
    if taken := set(columns) & set(reserved):
        raise DataError(f"The result has its own column {quoted(taken)}. Rename yours.")
    layout = Layout(response, {}, columns, None, landmarks=landmarks)
    cohort = assemble(with_whole_levels(frame, layout), layout, weights, Grouping())
    check_for_outcome(response, layout.needed, cohort)
    return cohort


def groups(cohort: Cohort) -> Iterator[tuple[dict[str, Any], np.ndarray]]:
    """Yield each stratum's values by column, and the positions of its rows."""
    order = np.argsort(cohort.stratum, kind="stable")
    members = np.split(order, np.cumsum(np.bincount(cohort.stratum))[:-1])
    for level, rows in zip(cohort.strata.levels, members, strict=True):
        yield dict(zip(cohort.strata.columns, level, strict=True)), rows
