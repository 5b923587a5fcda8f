"""Find what a model's formulas use that a saved fit could not evaluate.

This only gives the early and clear error. What keeps a file's text from running is that it is
`SavedText`, which nothing but the interpreter ever sees.
"""

import ast
from collections.abc import Iterable, Mapping

import pandas as pd

from jaxcure.data.expressions.names import first_unsupported_code
from jaxcure.data.layout import Layout


def unknown_code(
    layout: Layout, columns: Mapping[str, Iterable[str]], table: pd.Index | None = None
) -> str | None:
    """Return the first piece of the formulas that only Python itself could evaluate, if any.

    Args:
        layout: The model's response and terms.
        columns: The columns that each part reads.
        table: All the columns of the fit, if they are known.
    """
    checks = []
    for part, terms in layout.parts.items():
        available = pd.Index(list(columns.get(part, ())))
        checks += [(expression, available) for expression in terms.expressions]
    others = [*layout.response.expressions]
    others += [
        x for sums in layout.neighbours.values() for terms in sums for x in terms.expressions
    ]
    if (background := layout.background_in([] if table is None else table)) is not None:
        if isinstance(background.tree, ast.Name) and "`" in background[1:-1]:
            return str(layout.background)  # neither an expression nor a name that one could hold
        others.append(background)
    checks += [(expression, table) for expression in others]
    return next(filter(None, (first_unsupported_code(*check) for check in checks)), None)
