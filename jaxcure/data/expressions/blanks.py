"""In which rows an expression's result is missing.

Its value cannot say: to NumPy `age > 50` is false where the age is blank, and R has it missing. So
a blank passes to the result, unless a function that deals with blanks stands in its way. A value
that arithmetic spoils, as the logarithm of a negative number, is not missing but wrong.
"""

import ast
import operator
from collections.abc import Iterable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from jaxcure.data.expressions.interpreter import Interpreter
from jaxcure.data.expressions.names import function_name, inputs
from jaxcure.data.expressions.syntax import dotted_name

# These test for blanks, fill them in or make them, so their own result says what is missing.
_DECIDE = {
    *(".isna", ".notna", ".isnull", ".notnull", "is.na", "np.isnan", "np.isfinite"),
    *(".fillna", ".combine_first", ".ffill", ".bfill", ".interpolate", "np.nan_to_num"),
    *("np.fmin", "np.fmax", "addNA", ".replace", "cut"),
}
_CHOOSE = {"np.where", "ifelse", ".where", ".mask"}
_AND_OR = {"np.logical_and", "np.logical_or"}
# One number for the whole column, which pandas finds from the values that are known.
_SUMMARIES = {
    *(".mean", ".median", ".min", ".max", ".std", ".var", ".sum", ".quantile", ".mode"),
    *("np.nanmean", "np.nanmedian", "np.nanmin", "np.nanmax", "np.nanstd"),
}


def deals_with_blanks(tree: ast.AST) -> bool:
    """Whether a result may be missing where no column is, or be known where one is blank."""
    calls = (node for node in ast.walk(tree) if isinstance(node, ast.Call))
    return any(_decides(call) or function_name(call) in _CHOOSE for call in calls)


def missing_result(node: ast.expr, interpreter: Interpreter) -> Any:
    """True or false for each row, or one of them for all."""
    xp = interpreter.xp

    def is_blank(values: Any) -> Any:
        if xp is np:
            return np.asarray(pd.isna(getattr(values, "__wrapped__", values)))
        return xp.isnan(values)

    def anywhere(masks: Iterable[Any]) -> Any:
        return reduce(operator.or_, masks, np.False_)

    def missing(node: ast.AST) -> Any:
        if node in interpreter.columns:
            return is_blank(interpreter.columns[node])
        name = function_name(node) if isinstance(node, ast.Call) else ""
        match node:
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr()):
                return of_logic([node.left, node.right], isinstance(node.op, ast.BitOr))
            case ast.BoolOp():
                return of_logic(node.values, isinstance(node.op, ast.Or))
            case ast.Call() if name in _AND_OR:
                return of_logic(node.args, name == "np.logical_or")
            case ast.Compare(ops=[ast.In() | ast.NotIn()]):
                return hidden(node.left)  # as in R, a blank is in no set
            case ast.Call() if name in _SUMMARIES and len(inputs(node)) <= 1 + (
                name == ".quantile"
            ):
                return np.False_
            case ast.Call() if name in _CHOOSE and len(inputs(node)) > 1:
                return of_choice(node, name)
            case ast.Call() if _decides(node):
                given = [*inputs(node), *(word.value for word in node.keywords)]
                return anywhere(map(hidden, given)) | is_blank(interpreter.value(node))
        return anywhere(map(missing, ast.iter_child_nodes(node)))

    def hidden(node: ast.expr) -> Any:
        """Where it is missing, and yet has a value that would pass for a real one."""
        mask = missing(node)
        return mask & ~is_blank(interpreter.value(node)) if np.ndim(mask) else np.False_

    def truth(node: ast.expr) -> Any:
        """`None` if it cannot be computed until the blanks are gone, as after `astype(int)`."""
        try:
            return xp.asarray(interpreter.truth(interpreter.value(node)))
        except (TypeError, ValueError):
            return None

    def of_logic(sides: list[ast.expr], decisive: bool) -> Any:
        """False and a blank is false, and true or a blank is true."""
        masks = list(map(missing, sides))
        truths = list(map(truth, sides))
        if any(x is None for x in truths):
            return anywhere(masks)
        settled = anywhere(~mask & (x == decisive) for mask, x in zip(masks, truths, strict=True))
        return anywhere(masks) & ~settled

    def of_choice(call: ast.Call, name: str) -> Any:
        given = [*inputs(call), *(word.value for word in call.keywords)]
        first, second, *rest = given
        test, chosen = (second, first) if name.startswith(".") else (first, second)
        yes, no = (of_branch(x) for x in (chosen, rest[0] if rest else ast.Constant(None)))
        if (holds := truth(test)) is None:
            return anywhere(map(missing, given))
        return missing(test) | xp.where(holds != (name == ".mask"), yes, no)

    def of_branch(node: ast.expr) -> Any:
        blank = dotted_name(node) in ("NA", "np.nan") or getattr(node, "value", 0) is None
        return np.True_ if blank and node not in interpreter.columns else missing(node)

    return missing(node)


def _decides(call: ast.Call) -> bool:
    name = function_name(call)
    if name in ("factor", "ordered"):  # only with levels to keep or to exclude
        return len(call.args) > 1 or any(x.arg in ("levels", "exclude") for x in call.keywords)
    return name in _DECIDE
