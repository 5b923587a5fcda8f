"""Notice a covariate that is the outcome itself, as `time` is in `male:log(time)`."""

import ast
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxcure.data.cohort import Cohort
from jaxcure.data.expressions.evaluate import evaluate
from jaxcure.data.expressions.names import column_nodes, columns_in
from jaxcure.data.expressions.syntax import Expression
from jaxcure.data.formula import Layout
from jaxcure.data.messages import quoted
from jaxcure.data.table import positions_of

_CHANGING_EFFECT = (
    " For an effect that changes with time, split each subject's follow-up into rows "
    "Surv(start, stop, event) wherever the term changes, and fit with id."
)


def outcome_among_terms(layout: Layout, covariates: list[Expression], cohort: Cohort) -> str:
    """A complaint in words; an empty string if there is no cause for one.

    Args:
        layout: The model's.
        covariates: The expressions to look at.
        cohort: The rows of the fit.
    """
    available, response = cohort.rows.columns, layout.response

    def read(expression: Expression | None) -> set[int]:
        """By position, since a name may be written in any letter case."""
        names = [] if expression is None else columns_in(expression, available)
        return {position for name in names for position in positions_of(name, available)}

    reading = {expression: read(expression) for expression in covariates}
    known = read(response.entry)
    outcomes = [
        ("time", x, _ending(x, available) - known) for x in (response.time, response.right) if x
    ]
    if response.event is not None:
        outcomes.append(
            (
                "event",
                response.event,
                read(response.event) - read(response.time) or read(response.event) - known,
            )
        )
    for role, outcome, columns in outcomes:
        # Of several columns, as in time / size, some may be covariates, but not all.
        culprits = [expression for expression, used in reading.items() if used & columns]
        if not columns or not columns <= {x for culprit in culprits for x in reading[culprit]}:
            continue
        if role == "time" and _is_split_for(culprits, outcome, cohort):
            continue
        return (
            f"The term {quoted(culprits)} reads the outcome's {role} {outcome!r}, which is not "
            "known beforehand, so its effect would mean nothing. Remove it."
        ) + _CHANGING_EFFECT * (role == "time")
    return ""


def _ending(time: Expression, available: pd.Index) -> set[int]:
    """The columns of a time, but for its origin: in `exit - entry`, only the exit."""
    columns = column_nodes(time, available)

    def added(node: ast.AST) -> Iterator[str]:
        if node in columns:
            yield columns[node]
        elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.Sub):
            yield from list(added(node.left)) or added(node.right)
        else:
            for child in ast.iter_child_nodes(node):
                yield from added(child)

    return {position for name in added(time.tree) for position in positions_of(name, available)}


def _is_split_for(terms: list[Expression], time: Expression, cohort: Cohort) -> bool:
    """Whether the rows are so short that the terms hold at every event time within each.

    Then `x:log(stop)` is a covariate that changes with time, as after R's `survSplit`.
    """
    arrays, rows = cohort.arrays, cohort.rows
    names = columns_in(time, rows.columns)
    if (
        arrays.entry is None
        or arrays.right is not None
        or not isinstance(time.tree, ast.Name | ast.Attribute)
    ):
        return False
    earliest = arrays.time.copy()
    for stratum in range(arrays.strata):
        inside = cohort.stratum == stratum
        events = np.append(np.unique(arrays.time[inside & arrays.event]), np.inf)
        following = events[np.searchsorted(events, arrays.entry[inside], side="right")]
        earliest[inside] = np.minimum(following, arrays.time[inside])
    moved = earliest < arrays.time
    if not moved.any():
        return True
    column = rows.columns[positions_of(names[0], rows.columns)[0]]
    # Both in one table, so that a centre or a knot is the same for the two.
    both = pd.concat([rows[moved], rows[moved]])
    both[column] = np.r_[arrays.time[moved], earliest[moved]]
    for term in terms:
        values = evaluate(term, both)
        values = getattr(values, "__wrapped__", values)
        at_stop, at_event = np.split(pd.DataFrame(values).to_numpy(), 2)
        if not np.array_equal(at_stop, at_event):
            return False
    return True
