"""A model's formulas as a JAX function of columns, for data made inside compiled code.

Formulaic works out the columns and contrasts once, on a pilot table. This module repeats its
arithmetic on arrays, and is held to formulaic's answer on that table.
"""

import itertools
import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float

from jaxcure.data.causes import Label
from jaxcure.data.cohort import Cohort, Grouping
from jaxcure.data.encoder import Encoder
from jaxcure.data.expressions.compiled import REMEDY, Columns, Traced
from jaxcure.data.expressions.names import columns_in
from jaxcure.data.expressions.syntax import Expression
from jaxcure.data.formula import expression_of
from jaxcure.data.groups import Strata
from jaxcure.data.layout import Layout
from jaxcure.data.life_tables.background import traced_background
from jaxcure.data.life_tables.table import LifeTable
from jaxcure.data.neighbours import Variables
from jaxcure.data.outcomes import close_ends
from jaxcure.data.response import Response
from jaxcure.data.table import column_of
from jaxcure.data.ties import CHANCE_SHARE, tie
from jaxcure.errors import DataError
from jaxcure.kernels.compiling import compiled
from jaxcure.kernels.sample import Arrays, Coordinates
from jaxcure.kernels.settings import own_settings


@dataclass(frozen=True)
class _TracedFactor:
    """One factor of a term: an expression, and its contrasts if it is categorical."""

    expression: Expression
    levels: tuple[float, ...] = ()
    coding: tuple[tuple[float, ...], ...] = ()  # for each column, its value at each level

    @classmethod
    def learn(cls, scoped: Any, encoder: Encoder, rows: pd.DataFrame) -> "_TracedFactor":
        """Copy a factor's coding from formulaic's."""
        factor = next(x for x in encoder.terms.factors if x == scoped.factor.factor)
        expression = expression_of(factor)
        contrasts = encoder.spec.encoder_state.get(factor.expr, (None, {}))[1].get("contrasts")
        if contrasts is None:
            return cls(expression)
        levels = list(contrasts.levels)
        for name in columns_in(expression, rows.columns)[:1]:
            levels = _coded(levels, column_of(rows, name))
        if any(isinstance(level, str) for level in levels):
            raise DataError(f"{expression!r} has text for levels. {REMEDY}")
        coding = np.asarray(contrasts.get_coding_matrix(reduced_rank=scoped.reduced), float)
        return cls(expression, tuple(map(float, levels)), tuple(map(tuple, coding.T.tolist())))

    def columns(self, table: Traced) -> list[Array]:
        """Evaluate the factor's columns."""
        if not self.levels:
            return table.basis(self.expression)
        values = table.value(self.expression)
        # A level that the pilot lacked makes the data set invalid, and not quietly the reference.
        at_level = [values == level for level in self.levels]
        return [jnp.select(at_level, list(column), jnp.nan) for column in self.coding]


@dataclass(frozen=True)
class _TracedPart:
    """One part's design, as scaled products of factors, and its offsets."""

    name: str
    products: tuple[tuple[float, tuple[_TracedFactor, ...]], ...]
    offsets: tuple[Expression, ...]

    @classmethod
    def learn(cls, encoder: Encoder, rows: pd.DataFrame) -> "_TracedPart":
        """Copy a part's structure from its encoder."""
        products = tuple(
            (
                float(scoped.scale),
                tuple(_TracedFactor.learn(f, encoder, rows) for f in scoped.factors),
            )
            for term in encoder.structure
            for scoped in term.scoped_terms
        )
        return cls(encoder.part, products, encoder.terms.offsets)

    def design(
        self,
        table: Traced,
        included: Callable[[_TracedFactor], bool] = lambda _: True,
        scaled: bool = True,
    ) -> Float[Array, "n p"]:
        """Evaluate the design matrix, with ones for any factor that is not `included`."""
        rows = table.rows

        def values(factor: _TracedFactor) -> list[Array]:
            found = factor.columns(table)
            return found if included(factor) else [jnp.ones(rows)] * len(found)

        columns = [
            reduce(jnp.multiply, choice, jnp.full(rows, scale if scaled else 1.0))
            for scale, factors in self.products
            # The first factor varies fastest, as in formulaic.
            for choice in itertools.product(*map(values, reversed(factors)))
        ]
        return jnp.array(columns, float).reshape(-1, rows).T

    def offset(self, table: Traced) -> Float[Array, " n"]:
        """Evaluate the sum of the offsets."""
        return sum((table.value(offset) for offset in self.offsets), jnp.zeros(table.rows))


@dataclass(frozen=True)
class TracedFormula:
    """A model's formulas, as a function from columns to arrays and weights.

    It compares by value, so that equal formulas share compiled code.
    """

    response: Response
    parts: tuple[_TracedPart, ...]
    strata: Strata
    background: Expression | LifeTable | None
    grouping: Grouping
    weights: str | None
    needed: tuple[Expression, ...]  # a row in which one is missing is dropped, as by `fit`
    neighbours: tuple[tuple[str, Variables], ...] = ()
    # Tying times costs a sort, so it is compiled in only if the pilot's times need it.
    ties: bool = False
    landmarks: tuple[float, ...] = ()
    causes: tuple[Label, ...] = ()  # if the model tells them apart
    group: str | None = None

    @classmethod
    def learn(
        cls, layout: Layout, table: pd.DataFrame, pilot: Cohort, weights: str | None
    ) -> "TracedFormula":
        """Learn the formulas from a pilot table, and check that they reproduce its arrays.

        `pilot` is what the model made of `table`, whose rows are numbered from 0.
        """
        needed = [*filter(None, [layout.response.event]), *layout.needed]
        needed += [] if weights is None else [Expression.column(weights)]
        formula = cls(
            response=layout.response,
            parts=tuple(_TracedPart.learn(x, pilot.rows) for x in pilot.encoders.values()),
            strata=_coded_strata(pilot.strata, pilot.rows),
            background=layout.life_table or layout.background_in(table.columns),
            grouping=pilot.grouping,
            weights=weights,
            needed=tuple(dict.fromkeys(needed)),
            neighbours=tuple(pilot.neighbours.items()),
            causes=pilot.causes,
            group=layout.group,
        )
        found = formula._on_pilot(table, pilot)
        tied = _tied(found, layout.landmarks, np)
        formula._check_against(tied, pilot)
        if _rounding_matters(found, tied):
            return replace(formula, ties=True, landmarks=layout.landmarks)
        return formula

    def __call__(self, columns: Columns) -> tuple[Arrays, Float[Array, " n"]]:
        """Return the arrays and the weights, which are zero in incomplete rows."""
        weights = self._weights(columns)
        rows = len(weights)
        table = Traced(columns, weights != 0)
        outcomes, known = _outcomes(self.response, table)
        if self.causes:
            matches = table.value(self.response.indicator)[:, None] == jnp.array(self.causes)
            # A cause that the pilot lacked has code 0, which makes the data set invalid.
            code = jnp.where(matches.any(axis=1), matches.argmax(axis=1) + 1, 0)
            outcomes = replace(outcomes, cause=code, causes=len(self.causes))
        if self.ties:
            outcomes = _tied(outcomes, self.landmarks, jnp)

        def column(name: str | None) -> Array | None:
            return None if name is None else columns[name].astype(float)

        def matrix(expressions: tuple[Expression, ...]) -> Array:
            return jnp.array([table.value(x) for x in expressions]).reshape(-1, rows).T

        if isinstance(self.background, LifeTable):
            background = traced_background(self.background, columns, outcomes)
        else:
            background = None if self.background is None else table.value(self.background)
        arrays = replace(
            outcomes,
            design={part.name: part.design(table) for part in self.parts},
            offset={part.name: part.offset(table) for part in self.parts},
            background=background,
            stratum=stratum_codes(self.strata, columns) if self.strata.columns else None,
            strata=len(self.strata.levels),
            subject=column(self.grouping.id),
            cluster=column(self.grouping.cluster),
            group=column(self.group),
            neighbours={k: Coordinates(*map(matrix, v)) for k, v in self.neighbours} or None,
        )
        return arrays, jnp.where(known, weights, 0.0)

    def _weights(self, columns: Columns) -> Float[Array, " n"]:
        table = Traced(columns)
        weights = 1.0 if self.weights is None else columns[self.weights].astype(float)
        return jnp.where(table.known(self.needed), weights, 0.0)

    def encode(self, new: Columns, fitted: Columns) -> tuple[Any, Any, Array]:
        """Give new rows' designs, offsets and strata, with the means and knots of the `fitted`."""
        count = len(next(iter(new.values())))
        both = {name: jnp.concatenate([x, new[name].astype(float)]) for name, x in fitted.items()}
        table = Traced(both, jnp.pad(self._weights(fitted) != 0, (0, count)))
        stratum = stratum_codes(self.strata, new) if self.strata.columns else jnp.zeros(count)
        return (
            {part.name: part.design(table)[-count:] for part in self.parts},
            {part.name: part.offset(table)[-count:] for part in self.parts},
            stratum.astype(jnp.int32),
        )

    def factors(
        self, name: str, columns: Columns, expensive: Collection[str]
    ) -> tuple[Array, Array]:
        """Split a part's design into a factor that reads no `expensive` column, and the rest."""
        available = pd.Index(columns)
        table = Traced(columns)
        [part] = (x for x in self.parts if x.name == name)

        def is_expensive(factor: _TracedFactor) -> bool:
            return bool(set(columns_in(factor.expression, available)) & set(expensive))

        cheap = part.design(table, lambda factor: not is_expensive(factor))
        return cheap, part.design(table, is_expensive, scaled=False)

    def _on_pilot(self, table: pd.DataFrame, pilot: Cohort) -> Arrays:
        """Evaluate the formulas in compiled code, and keep the pilot's complete rows."""
        with own_settings():
            ours, _ = jax.device_get(_apply(self, as_codes(table)))
        # Dropped rows went in, so a term that they would disturb, as by a mean, fails the check.
        return jax.tree.map(lambda x: x[pilot.rows.index], ours)

    def _check_against(self, ours: Arrays, pilot: Cohort) -> None:
        """Refuse formulas whose compiled arrays differ from those that the host made."""
        theirs = pilot.arrays
        pairs = {
            f"The {role} of {self.response}": (getattr(ours, role), getattr(theirs, role))
            for role in ("time", "event", "entry", "right", "competing")
            if getattr(theirs, role) is not None
        }
        if ours.background is not None and theirs.background is not None:
            pairs["The background"] = np.where(theirs.event, ours.background, 0), theirs.background
        for part, encoder in pilot.encoders.items():
            pairs[f"The {part} offset"] = ours.offset[part], theirs.offset[part]
            for k, name in enumerate(encoder.names):
                pairs[f"The term {name!r}"] = ours.design[part][:, k], theirs.design[part][:, k]
        for purpose, variables in self.neighbours:
            for k, name in enumerate(variables.smooth + variables.scaled):
                a, b = (np.hstack((x.neighbours or {})[purpose][1:]) for x in (ours, theirs))
                pairs[f"The {purpose} term {name!r}"] = a[:, k], b[:, k]
        for subject, (mine, right) in pairs.items():
            size = np.abs(right[np.abs(right) < math.inf].astype(float)).max(initial=0.0)
            if not np.allclose(mine, right, rtol=0, atol=1e-9 * size):
                raise DataError(f"{subject} comes out differently in compiled code. {REMEDY}")


def as_codes(table: pd.DataFrame) -> dict[str, np.ndarray]:
    """Give a table's columns as compiled code has them, with numbers in place of labels."""
    labelled = table.select_dtypes("category")
    return {
        k: np.asarray(x.cat.codes, int) if k in labelled else x.to_numpy() for k, x in table.items()
    }


def _coded(levels: Sequence[Any], column: pd.Series) -> list[Any]:
    """Give some of a column's values as `as_codes` does."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return list(levels)
    return column.cat.categories.get_indexer(levels).tolist()


def _coded_strata(strata: Strata, rows: pd.DataFrame) -> Strata:
    if not strata.columns:
        return strata
    by_column = zip(zip(*strata.levels, strict=True), strata.columns, strict=True)
    coded = (_coded(levels, column_of(rows, name)) for levels, name in by_column)
    return replace(strata, levels=tuple(zip(*coded, strict=True)))


def _tied(arrays: Arrays, landmarks: tuple[float, ...], xp: ModuleType) -> Arrays:
    """Make equal the times that differ only by rounding."""
    names = [x for x in ("entry", "time", "right") if getattr(arrays, x) is not None]
    times = tie([getattr(arrays, x) for x in names], landmarks, xp)
    return replace(arrays, **dict(zip(names, times, strict=True)))


def _rounding_matters(given: Arrays, tied: Arrays) -> bool:
    """Say whether more of the times were tied than would be by chance."""
    before, after = (np.hstack(jax.tree.leaves([x.entry, x.time, x.right])) for x in (given, tied))
    moved = before != after
    last_digits = np.isclose(before[moved], after[moved], rtol=1e-13, atol=0)
    return last_digits.any() or moved.sum() > CHANCE_SHARE * len(np.unique(before))


def all_present(columns: Columns, names: Collection[str]) -> Bool[Array, " n"]:
    """Mark the rows that have a value in all of these columns."""
    present = jnp.ones(len(next(iter(columns.values()))), bool)
    return reduce(jnp.logical_and, (~jnp.isnan(columns[name]) for name in names), present)


def stratum_codes(strata: Strata, columns: Columns) -> Array:
    """Find each row's stratum; NaN, which makes the data set invalid, if the pilot lacked it."""
    values = jnp.column_stack([columns[name] for name in strata.columns])
    matches = jnp.all(values[:, None] == jnp.array(strata.levels, float), axis=2)
    return jnp.where(matches.any(axis=1), matches.argmax(axis=1), jnp.nan)


@partial(compiled, static="formula")
def _apply(formula: TracedFormula, columns: Columns) -> tuple[Arrays, Array]:
    return formula(columns)


def _outcomes(response: Response, table: Traced) -> tuple[Arrays, Array]:
    """Return arrays without covariates, and which rows say anything of the outcome."""
    time = table.value(response.time)
    entry = None if response.entry is None else table.value(response.entry)
    if response.right is None:
        event = table.value(response.indicator)
        known = ~jnp.isnan(event)
        competing = None
        if (causes := response.causes) is not None:
            failed = known if causes.censored is None else known & (event != causes.censored)
            competing = failed & (event != causes.cause)
            event = jnp.asarray(event == causes.cause, float)
        return Arrays(time, event, {}, entry=entry, competing=competing), known
    right = table.value(response.right)
    return close_ends(time, right, entry, jnp), ~(jnp.isnan(time) & jnp.isnan(right))


def censored_share(response: Response, columns: Columns, id: str | None = None) -> Array:
    """Return the share of the subjects that have no event, of any cause."""
    outcomes, known = _outcomes(response, Traced(columns))
    if id is None:
        lost = False if outcomes.competing is None else outcomes.competing
        return jnp.mean((outcomes.event == 0) & (lost == 0), where=known, dtype=float)

    def subjects(chosen: Array) -> Array:
        labels = jnp.sort(jnp.where(chosen, columns[id], jnp.inf))
        return jnp.sum((labels < jnp.inf) & (labels != jnp.append(labels[1:], jnp.inf)))

    return 1 - subjects(outcomes.event == 1) / subjects(known).astype(float)
