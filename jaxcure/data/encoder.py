"""Turn one part's terms into a design matrix, the same way for fitted rows and for new ones.

Formulaic codes the factors and multiplies them out. It is handed their values, and no code.
"""

import warnings
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.parser.types import Factor, Term
from pandas.api import types

from jaxcure.data.algebra import ONE, is_literal
from jaxcure.data.expressions.categorical import as_series
from jaxcure.data.expressions.evaluate import blank_rows, evaluate
from jaxcure.data.expressions.learnt import Learnt
from jaxcure.data.expressions.names import columns_in, works_row_by_row
from jaxcure.data.factors import (
    check_factor,
    check_size,
    factor_values,
    refuse_unseen,
    warn_of_logical_products,
)
from jaxcure.data.formula import Terms, expression_of
from jaxcure.data.messages import FIX_OR_DROP, quoted, refuse_rows
from jaxcure.data.table import finite_numbers, numbers, plain, select
from jaxcure.errors import DataError

_TRIAL_ROWS = 16
_MAX_CROSSED_STRATA = 8


class Encoded(NamedTuple):
    """One part's design matrix and offset, for some rows."""

    design: np.ndarray
    offset: np.ndarray


class _Coded(NamedTuple):
    """Some terms' checked factors and formulaic's matrix of them, which equal parts share."""

    frame: pd.DataFrame
    learnt: Learnt
    values: Mapping[Factor, Any]
    matrix: Any


@dataclass(frozen=True)
class Encoder:
    """One part's terms, with the levels, means and knots learnt from the fitted rows."""

    part: str
    terms: Terms
    # Factors are coded against these terms, which have no columns: the baseline stands for them.
    absorbed: tuple[Term, ...]
    spec: ModelSpec
    dtypes: Mapping[str, Any]
    learnt: Learnt
    names: tuple[str, ...]  # of its columns
    # Terms such as `x - x.mean()`, whose value in a row depends on the rows around it.
    depends_on_other_rows: tuple[str, ...] = ()

    @classmethod
    def learn(
        cls,
        part: str,
        terms: Terms,
        rows: pd.DataFrame,
        strata: Collection[str],
        earlier: dict[tuple[str, ...], _Coded],
    ) -> tuple["Encoder", Encoded]:
        """Learn levels, means and knots from some rows, and encode those rows.

        No term may be missing in `rows`. `strata` are the columns for whose values this part has a
        baseline each. `earlier` keeps the work done for other parts of the same rows.
        """
        read = terms.columns(rows.columns)
        absorbed = absorbed_terms(part, terms, strata, pd.Index(read))
        key = (str(terms), *map(str, dict.fromkeys([*absorbed, *terms.terms])))
        if key not in earlier:
            earlier[key] = _code(part, terms, absorbed, plain(select(rows, read)), rows.index)
        frame, learnt, values, matrix = earlier[key]
        names = tuple(name for name, kept in _columns(matrix.model_spec, absorbed) if kept)
        encoder = cls(part, terms, absorbed, matrix.model_spec, dict(frame.dtypes), learnt, names)
        encoder._check_levels(values, rows.index)
        encoded = Encoded(encoder._design(matrix, rows.index), encoder._offset(frame, rows.index))
        encoder = replace(encoder, learnt=replace(learnt, fixed=True))
        return replace(
            encoder, depends_on_other_rows=encoder._find_table_bound(frame, encoded)
        ), encoded

    @property
    def structure(self) -> list[Any]:
        """Formulaic's record of each term that has columns, holding the term as it was parsed."""
        parsed = {term: term for term in self.terms.terms if term not in self.absorbed}
        return [x._replace(term=parsed[x.term]) for x in self.spec.structure if x.term in parsed]

    @property
    def made_by(self) -> dict[str, str]:
        """The term of the formula behind each column."""
        return {name: str(x.term) for x in self.structure for name in x.columns if x.term != ONE}

    def encode(self, new: pd.DataFrame) -> Encoded:
        """Encode new rows as the fitted ones were, refusing missing values and unknown levels."""
        if self.depends_on_other_rows:
            raise DataError(
                f"{quoted(self.depends_on_other_rows)} depends on the other rows of the table, "
                "so it has no fixed meaning for new rows. Use center() or scale(), or make it a "
                "column."
            )
        frame = plain(select(new, self.dtypes))
        if len(new) == 0:
            return Encoded(np.zeros((0, len(self.names))), np.zeros(0))
        conformed = {name: self._with_fitted_type(frame[name], new.index) for name in frame}
        frame = pd.DataFrame(conformed, index=frame.index)
        for expression in self.terms.expressions:
            for name, rows in blank_rows(expression, frame, self.learnt).items():
                problem = f"{'Column' if name in frame else 'The term'} {name!r} is missing"
                refuse_rows(rows, new.index, problem, "Fill it in or drop the rows.")
        return self._encode(frame, new.index, warn=True)

    def _encode(self, frame: pd.DataFrame, index: pd.Index, warn: bool) -> Encoded:
        values = {x: factor_values(x, frame, self.learnt, warn) for x in self.terms.factors}
        self._check_levels(values, index)
        if self.spec.structure is None:  # then it is from a file, which may claim any size
            check_size(self.part, self.terms, values, len(frame), self.levels)
        matrix = _model_matrix(self.spec, values, len(frame))
        return Encoded(self._design(matrix, index), self._offset(frame, index))

    @property
    def levels(self) -> dict[str, list[Any]]:
        """The levels of each categorical factor, by the factor's text."""
        states = self.spec.encoder_state.items()
        return {name: list(x["categories"]) for name, (_, x) in states if "categories" in x}

    def _with_fitted_type(self, column: pd.Series, index: pd.Index) -> Any:
        """Give a new column the type that it had in the fit."""
        dtype = self.dtypes[str(column.name)]
        subject = f"Column {column.name!r}"
        if isinstance(dtype, pd.CategoricalDtype):
            known = column.notna().to_numpy()
            refuse_unseen(subject, column[known], dtype.categories, index[known])
            return pd.Categorical(column.astype(object), dtype=dtype)
        if types.is_object_dtype(dtype):
            return column.astype(object)
        if not types.is_numeric_dtype(dtype):
            return pd.Series(None, column.index, dtype) if column.isna().all() else column
        values = numbers(column, index, subject, "It was numeric in the fit.")
        with np.errstate(invalid="ignore"):
            narrowed = values.astype(dtype)
        return narrowed if np.array_equal(narrowed, values) else values

    def _check_levels(self, values: Mapping[Factor, Any], index: pd.Index) -> None:
        """Refuse a value outside a factor's levels, which formulaic would code as all zeros."""
        for name, levels in self.levels.items():
            if (found := values.get(Factor(name))) is not None:
                if np.shape(found) != index.shape:
                    raise DataError(f"Factor {name!r} must give one value for each row.")
                refuse_unseen(f"Factor {name!r}", as_series(found), levels, index)

    def _design(self, matrix: Any, index: pd.Index) -> np.ndarray:
        """Drop the absorbed columns of formulaic's matrix, and check the others."""
        columns = list(_columns(matrix.model_spec, self.absorbed))
        if (names := tuple(name for name, kept in columns if kept)) != self.names:
            raise DataError(
                f"The {self.part} terms come out as {quoted(names)}, and not as fitted."
            )
        try:
            design = np.asarray(matrix, dtype=float).reshape(len(index), len(columns))
        except (TypeError, ValueError) as error:
            raise DataError(f"The {self.part} terms must give a number for each row.") from error
        design = design.compress([kept for _, kept in columns], axis=1)
        finite = np.isfinite(design)
        for column in np.flatnonzero(~finite.all(axis=0)):
            problem = f"The {self.part} term {self.names[column]!r} is not finite"
            refuse_rows(~finite[:, column], index, problem, FIX_OR_DROP, design[:, column])
        return design

    def _offset(self, frame: pd.DataFrame, index: pd.Index) -> np.ndarray:
        """Add up the offsets, which must be finite."""
        offset = np.zeros(len(frame))
        for expression in self.terms.offsets:
            subject = f"The {self.part} offset {expression!r}"
            offset += finite_numbers(evaluate(expression, frame, self.learnt), index, subject)
        return offset

    def _find_table_bound(self, frame: pd.DataFrame, encoded: Encoded) -> tuple[str, ...]:
        """Name the columns of the design whose value in one row depends on the other rows.

        Rows in which a term is extreme or fills in a blank are encoded alone, and compared.
        """
        if all(works_row_by_row(x.tree) for x in self.terms.expressions):
            return ()
        whole = np.column_stack(encoded)
        names = np.array([*self.names, "The offset"])
        filled = [blank.argmax() for blank in frame.isna().to_numpy().T if blank.any()]
        trials = dict.fromkeys([*filled, *whole.argmax(axis=0), *whole.argmin(axis=0)])
        for row in list(trials)[:_TRIAL_ROWS]:
            alone = frame.iloc[[row]].reset_index(drop=True)
            try:
                again = self._encode(alone, alone.index, warn=False)
            except DataError:
                return (str(self.terms),)
            slack = 1e-9 * np.abs(whole[row]) + 1e-9 * np.abs(whole[:100]).max(axis=0)
            changed = np.abs(np.column_stack(again)[0] - whole[row]) > slack
            if changed.any():
                return tuple(names[changed].tolist())
        return ()


def _code(
    part: str, terms: Terms, absorbed: tuple[Term, ...], frame: pd.DataFrame, index: pd.Index
) -> _Coded:
    """Evaluate and check the factors of some terms, and have formulaic multiply them out."""
    learnt = Learnt()
    values = {x: factor_values(x, frame, learnt, warn=True) for x in terms.factors}
    for factor, found in values.items():
        check_factor(factor, found, index)
    check_size(part, terms, values, len(frame))
    warn_of_logical_products(terms, values)
    return _Coded(
        frame, learnt, values, _model_matrix(specify(terms, absorbed), values, len(frame))
    )


def keeps_intercept(part: str, terms: Terms) -> bool:
    """Tell whether a part has no baseline to take the place of its intercept."""
    return part in ("incidence", "frailty") and not terms.has_baseline


def absorbed_terms(
    part: str, terms: Terms, strata: Collection[str], available: pd.Index
) -> tuple[Term, ...]:
    """Return the terms that get no columns, because the baseline stands for them.

    They are the intercept, and the main effects of the strata where another term is crossed with
    them.
    """
    if keeps_intercept(part, terms):
        return ()

    def is_stratum(factor: Factor) -> bool:
        expression = expression_of(factor)
        read = set(columns_in(expression, available))
        return bool(expression.call_of("strata") or (read and read <= set(strata)))

    absorbed = [ONE]
    for term in terms.terms if strata or terms.strata else ():
        factors = [factor for factor in term.factors if not is_literal(factor)]
        crossed = list(filter(is_stratum, factors))
        if len(crossed) < len(factors) and len(crossed) <= _MAX_CROSSED_STRATA:
            sizes = range(1, len(crossed) + 1)
            absorbed += [Term(some) for size in sizes for some in combinations(crossed, size)]
    return tuple(dict.fromkeys(absorbed))


def specify(
    terms: Terms, absorbed: Collection[Term], levels: Mapping[str, list[Any]] | None = None
) -> ModelSpec:
    """Build formulaic's specification of some terms, with any `levels` already learnt.

    Every factor becomes a name to look up, so formulaic evaluates nothing.
    """
    looked_up = [
        Term(
            x if is_literal(x) else Factor(str(x.expr), eval_method="lookup") for x in term.factors
        )
        for term in dict.fromkeys([*absorbed, *terms.terms])
    ]
    states = {k: (Factor.Kind.CATEGORICAL, {"categories": x}) for k, x in (levels or {}).items()}
    return ModelSpec(
        SimpleFormula(looked_up), na_action="ignore", output="numpy", encoder_state=states
    )


def _columns(spec: ModelSpec, absorbed: Collection[Term]) -> Iterator[tuple[str, bool]]:
    """Yield the name of each column that formulaic makes, and whether the design keeps it."""
    for term, _, names in spec.structure:
        yield from ((name, term not in absorbed) for name in names)


def _model_matrix(spec: ModelSpec, values: Mapping[Factor, Any], rows: int) -> Any:
    """Have formulaic build the model matrix from the factors' values."""
    context = {str(factor.expr): found for factor, found in values.items()}
    try:
        # What formulaic and NumPy only warn about is refused here by name and row.
        with warnings.catch_warnings(action="ignore"):
            return spec.get_model_matrix(pd.DataFrame(index=range(rows)), context=context)
    except Exception as error:  # a coding takes any arguments, and may fail in any way
        raise DataError(f"The terms '{spec.formula}' cannot be built: {error}") from error
