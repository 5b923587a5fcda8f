"""Read thousands of plain numeric columns as one block, and not one at a time."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.base import EncodedTermStructure
from formulaic.materializers.types import EvaluatedFactor, FactorValues, ScopedTerm
from formulaic.parser.types import Factor, Term

from jaxcure.data.encoder import Encoded, Encoder
from jaxcure.data.formula import Terms
from jaxcure.data.messages import FIX_OR_DROP, refuse_rows
from jaxcure.data.table import numbers, select
from jaxcure.errors import DataError

# Fewer columns than this take no time one by one.
_MANY = 64


@dataclass(frozen=True, kw_only=True)
class WideEncoder(Encoder):
    """The encoder of a part with many plain numeric columns, which formulaic never sees."""

    block: Mapping[Term, str]  # their terms and names
    others: Encoder  # of the remaining terms

    @classmethod
    def of(
        cls,
        terms: Terms,
        block: Mapping[Term, str],
        others: Encoder,
        dtypes: Mapping[str, Any],
        names: tuple[str, ...],
    ) -> "WideEncoder":
        """Join a block of columns to the encoder of the other terms."""
        shared: dict[str, Any] = {x.name: getattr(others, x.name) for x in fields(Encoder)}
        whole: dict[str, Any] = {"terms": terms, "dtypes": dtypes, "names": names}
        return cls(**shared | whole, block=block, others=others)

    @property
    def structure(self) -> list[Any]:
        others = {x.term: x for x in self.others.structure}

        def record(term: Term) -> Any:
            factor = EvaluatedFactor(term.factors[0], FactorValues(0.0, kind="numerical"))
            return EncodedTermStructure(term, [ScopedTerm([factor])], [self.block[term]])

        kept = (x for x in self.terms.terms if x in others or x in self.block)
        return [others[term] if term in others else record(term) for term in kept]

    @property
    def made_by(self) -> dict[str, str]:
        return {name: str(term) for term, name in self.block.items()} | self.others.made_by

    def encode(self, new: pd.DataFrame) -> Encoded:
        return self.joined(new, self.others.encode(new))

    def joined(self, rows: pd.DataFrame, others: Encoded) -> Encoded:
        """Read the block from some rows, and put the other terms' columns in their places."""
        names = list(self.block.values())
        in_block = pd.Index(self.names).isin(names)
        if (in_block.sum(), len(self.names)) != (len(names), len(names) + len(self.others.names)):
            raise DataError(f"Two {self.part} columns have the same name. Rename one.")
        block = read_block(rows, names, self.part)
        if in_block.all():
            return Encoded(block, others.offset)
        design = np.empty((len(rows), len(in_block)), order="F")
        design[:, in_block] = block
        design[:, ~in_block] = others.design
        return Encoded(design, others.offset)


def learn_encoder(
    part: str,
    terms: Terms,
    rows: pd.DataFrame,
    strata: Collection[str],
    earlier: dict[Any, Any],
) -> tuple[Encoder, Encoded]:
    """Do as `Encoder.learn`, with any great number of plain numeric columns read as a block."""
    dtypes = numeric_types(rows, terms.columns(rows.columns))
    if not (block := block_terms(terms.terms, dtypes)):
        return Encoder.learn(part, terms, rows, strata, earlier)
    others, encoded = Encoder.learn(part, without_block(terms, block), rows, strata, earlier)
    made = {x.term: x.columns for x in others.structure} | {x: [y] for x, y in block.items()}
    names = tuple(name for term in terms.terms for name in made.get(term, ()))
    dtypes = {name: dtypes[name] for name in block.values()} | dict(others.dtypes)
    encoder = WideEncoder.of(terms, block, others, dtypes, names)
    return encoder, encoder.joined(rows, encoded)


def without_block(terms: Terms, block: Collection[Term]) -> Terms:
    """Leave some terms out."""
    return replace(terms, terms=tuple(term for term in terms.terms if term not in block))


def numeric_types(frame: pd.DataFrame, names: Iterable[str]) -> dict[str, np.dtype]:
    """Find those of some columns that hold NumPy's numbers, with the types that `plain` gives."""
    names = list(names)
    if len(names) < _MANY or not frame.columns.is_unique:
        return {}
    types = dict(zip(frame.columns, frame.dtypes, strict=True))
    wide = {"f": np.dtype(np.float64), "i": np.dtype(np.int64), "u": np.dtype(np.int64)}
    found = ((name, types.get(name)) for name in names)
    return {name: wide[x.kind] for name, x in found if isinstance(x, np.dtype) and x.kind in wide}


def block_terms(terms: Sequence[Term], types: Mapping[str, Any]) -> dict[Term, str]:
    """Find the terms that are each a numeric column and in no interaction, if there are many.

    Leaving them out changes the coding of no other term.
    """
    uses = Counter(factor.expr for term in terms for factor in term.factors)
    found = {}
    for term in terms:
        name = term.factors[0].expr
        alone = len(term.factors) == 1 and uses[name] == 1 and name != "Intercept"
        if alone and term.factors[0].eval_method is Factor.EvalMethod.LOOKUP:
            kind = types.get(name)
            if isinstance(kind, np.dtype) and kind.kind in "fi":
                found[term] = str(name)
    return found if len(found) >= _MANY else {}


def read_block(frame: pd.DataFrame, names: Sequence[str], part: str) -> np.ndarray:
    """Give some columns as a matrix of floats, and refuse any value that is not a finite number."""
    columns = select(frame, names)
    if all(isinstance(x, np.dtype) and x.kind in "biuf" for x in set(columns.dtypes)):
        block = columns.to_numpy(float)
    else:
        remedy = "It was numeric in the fit."
        read = (numbers(x, frame.index, f"Column {name!r}", remedy) for name, x in columns.items())
        block = np.column_stack(list(read))
    for k in np.flatnonzero(~np.isfinite(block).all(axis=0)).tolist():
        missing = f"Column {names[k]!r} is missing"
        refuse_rows(np.isnan(block[:, k]), frame.index, missing, "Fill it in or drop the rows.")
        infinite = f"The {part} term {names[k]!r} is not finite"
        refuse_rows(np.isinf(block[:, k]), frame.index, infinite, FIX_OR_DROP, block[:, k])
    return block
