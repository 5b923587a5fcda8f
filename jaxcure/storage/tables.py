"""Convert encoders and tables to plain values and arrays, and back."""

import ast
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor

from jaxcure.data.encoder import Encoder, absorbed_terms, specify
from jaxcure.data.expressions.categorical import MAX_LEVELS
from jaxcure.data.expressions.functions import STATEFUL
from jaxcure.data.expressions.learnt import Learnt
from jaxcure.data.expressions.names import function_name
from jaxcure.data.expressions.r_syntax import QUOTED
from jaxcure.data.expressions.syntax import Expression
from jaxcure.data.formula import Terms, expression_of
from jaxcure.data.layout import Layout
from jaxcure.data.table import plain
from jaxcure.data.wide import WideEncoder, block_terms, without_block


def packed_encoders(encoders: Mapping[str, Encoder]) -> dict[str, Any]:
    """Pack the encoders without their terms, which come from the model's checked formulas alone."""
    return {
        part: {
            "names": list(encoder.names),
            "columns": {name: _packed_type(dtype) for name, dtype in encoder.dtypes.items()},
            "levels": encoder.levels,
            "transforms": _states_of(encoder, map(expression_of, _computed(encoder.terms))),
            "offset transforms": _states_of(encoder, encoder.terms.offsets),
            "table-bound": list(encoder.depends_on_other_rows),
            "as in R": encoder.learnt.as_in_r,
        }
        for part, encoder in encoders.items()
    }


def encoder_columns(packed: Mapping[str, Any]) -> dict[str, list[str]]:
    """List the columns that each packed encoder reads."""
    return {part: list(own["columns"]) for part, own in packed.items()}


def unpacked_encoders(packed: Mapping[str, Any], layout: Layout) -> dict[str, Encoder]:
    """Rebuild the encoders, with their terms taken from `layout`."""
    encoders = {}
    for part, terms in layout.parts.items():
        own = packed[part]
        columns = pd.Index(list(own["columns"]))
        if set(terms.columns(columns)) != set(columns):
            raise ValueError(f"the {part} terms read other columns than those that were fitted")
        if any(len(levels) > MAX_LEVELS for levels in own["levels"].values()):
            raise ValueError(f"a factor has over {MAX_LEVELS:,} levels")
        as_in_r = bool(own.get("as in R"))  # a file from the first release keeps its meaning
        absorbing = as_in_r and part in layout.stratified
        absorbed = absorbed_terms(part, terms, layout.strata if absorbing else (), columns)
        states = _unpacked_states(own["transforms"], map(expression_of, _computed(terms)))
        states |= _unpacked_states(own["offset transforms"], terms.offsets)
        dtypes = {name: _unpacked_type(kind) for name, kind in own["columns"].items()}
        block = block_terms(terms.terms, dtypes)
        others = without_block(terms, block)
        read = set(others.columns(columns))
        in_block = set(block.values())
        encoders[part] = Encoder(
            part=part,
            terms=others,
            absorbed=absorbed,
            spec=specify(others, absorbed, own["levels"]),
            dtypes={name: kind for name, kind in dtypes.items() if name in read},
            learnt=Learnt(states, fixed=True, as_in_r=as_in_r),
            names=tuple(name for name in own["names"] if name not in in_block),
            depends_on_other_rows=tuple(own["table-bound"]),
        )
        if block:
            names = tuple(own["names"])
            encoders[part] = WideEncoder.of(terms, block, encoders[part], dtypes, names)
    return encoders


def _computed(terms: Terms) -> list[Factor]:
    """List the factors that are more than a column."""
    return [factor for factor in terms.factors if isinstance(factor.expr, Expression)]


def stateful_calls(expressions: Iterable[Expression]) -> dict[str, ast.Call]:
    """Find the calls that learn from the data, such as `scale(age)`, by their text."""
    nodes = (node for expression in expressions for node in ast.walk(expression.tree))
    calls = (node for node in nodes if isinstance(node, ast.Call))
    return {ast.unparse(call): call for call in calls if function_name(call) in STATEFUL}


def _states_of(encoder: Encoder, expressions: Iterable[Expression]) -> dict[str, Any]:
    states = encoder.learnt.states
    return {call: states[call] for call in stateful_calls(expressions) if call in states}


def _unpacked_states(
    packed: Mapping[str, Any], expressions: Iterable[Expression]
) -> dict[str, Any]:
    """Find the saved state of each stateful call in these expressions.

    The first release kept the state of scale(`CD4+`) under the name scale(CD4_).
    """

    def underscored(match: re.Match[str]) -> str:
        name = re.sub(r"\W", "_", match[0][1:-1])
        return "_" * name[:1].isdigit() + name if match[0][0] == "`" else match[0]

    found = {
        call: packed.get(call, packed.get(re.sub(QUOTED, underscored, call)))
        for call in stateful_calls(expressions)
    }
    return {call: dict(state) for call, state in found.items() if state is not None}


def _packed_type(dtype: Any) -> Any:
    if isinstance(dtype, pd.CategoricalDtype):
        return {"levels": dtype.categories.tolist(), "ordered": bool(dtype.ordered)}
    return str(dtype)


def _unpacked_type(kind: Any) -> Any:
    if kind == "float64":  # of which there may be tens of thousands
        return np.dtype(np.float64)
    if isinstance(kind, str):
        dtype = pd.api.types.pandas_dtype(kind)
        if dtype == "category" or (dtype.kind in "biufc" and not isinstance(dtype, np.dtype)):
            raise ValueError(f"no fit has a column of type {kind!r}")
        return dtype
    return pd.CategoricalDtype(kind["levels"], kind["ordered"])


def packed_table(table: pd.DataFrame) -> dict[str, Any]:
    """Pack a table's columns and row labels, with text as codes."""
    columns = {name: _packed_column(column) for name, column in plain(table).items()}
    labels = plain(pd.DataFrame({"row": table.index.to_flat_index()}))["row"]
    return {"rows": _packed_column(labels), "columns": columns}


def unpacked_table(packed: Mapping[str, Any]) -> pd.DataFrame:
    """Invert `packed_table`."""
    table = pd.DataFrame({name: _unpacked_column(x) for name, x in packed["columns"].items()})
    return table.set_axis(pd.Index(_unpacked_column(packed["rows"]), tupleize_cols=False))


def _packed_column(column: pd.Series) -> Any:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return {"codes": column.cat.codes.to_numpy(), "type": _packed_type(column.dtype)}
    if not column.to_numpy().dtype.hasobject:
        return column.to_numpy()
    codes, values = pd.factorize(column)
    return {"codes": codes, "values": values.tolist()}


def _unpacked_column(packed: Any) -> Any:
    if isinstance(packed, np.ndarray):
        return packed
    if "type" in packed:
        return pd.Categorical.from_codes(packed["codes"], dtype=_unpacked_type(packed["type"]))
    return pd.Series([*packed["values"], np.nan], dtype=object).to_numpy()[packed["codes"]]
