"""A model's formulas as a JAX function of columns, for data made inside compiled code.

Formulaic works out the columns and contrasts once, on a pilot table. This module repeats its
arithmetic on arrays, and is held to formulaic's answer on that table.
"""

import itertools
import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from formulaic.parser.types import Factor
from formulaic.transforms import TRANSFORMS
from formulaic.utils.layered_mapping import LayeredMapping
from formulaic.utils.stateful_transforms import stateful_eval
from jaxtyping import Array, Bool, Float

from jaxcure.data.cohort import Cohort, Grouping
from jaxcure.data.encoder import Encoder
from jaxcure.data.formula import Layout, Response, columns_in
from jaxcure.data.groups import Strata
from jaxcure.data.neighbours import Variables
from jaxcure.data.outcomes import background_expression, close_ends
from jaxcure.errors import DataError
from jaxcure.kernels.compiling import compiled
from jaxcure.kernels.sample import Arrays, Coordinates
from jaxcure.kernels.settings import own_settings

Columns = Mapping[str, Array]

_REMEDY = "Compute it in the scenario's function, and name that column in the formula."


def _scale(x: Array, center: Any = True, scale: Any = True, ddof: int = 1, *, used: Array) -> Array:
    x = x - (jnp.mean(x, where=used) if center is True else center)
    if scale is True:
        return x / jnp.sqrt(jnp.sum(x**2, where=used) / (jnp.sum(used) - ddof))
    return x if scale is False else x / scale


def _names(columns: Columns, used: Bool[Array, " n"]) -> LayeredMapping:
    """What an expression sees: formulaic's names, with JAX in the place of NumPy."""
    stand_ins = {name: getattr(jnp, name) for name in ("log", "log2", "log10", "exp", "exp2")} | {
        "np": jnp,
        "C": lambda x, *_, **__: x,  # the coding is applied afterwards
        "center": partial(_scale, scale=False, used=used),
        "scale": partial(_scale, used=used),
    }
    return LayeredMapping(LayeredMapping(dict(columns), name="data"), stand_ins, TRANSFORMS)


def _evaluate(expression: str, names: LayeredMapping, rows: int) -> Array:
    try:
        value = stateful_eval(expression, names, None, None, None)
        return jnp.broadcast_to(jnp.asarray(value, float), (rows,))
    except Exception as error:
        raise DataError(f"{expression!r} cannot be computed in compiled code. {_REMEDY}") from error


@dataclass(frozen=True)
class _Factor:
    expression: str
    levels: tuple[float, ...] = ()
    coding: tuple[tuple[float, ...], ...] = ()  # for each column, its value at each level

    @classmethod
    def learn(cls, scoped: Any, encoder: Encoder) -> "_Factor":
        factor = scoped.factor.factor
        is_column = factor.eval_method is Factor.EvalMethod.LOOKUP
        expression = f"`{factor.expr}`" if is_column else factor.expr
        contrasts = encoder.spec.encoder_state.get(factor.expr, (None, {}))[1].get("contrasts")
        if contrasts is None:
            return cls(expression)
        if any(isinstance(level, str) for level in contrasts.levels):
            raise DataError(f"{expression!r} has text for levels. {_REMEDY}")
        coding = np.asarray(contrasts.get_coding_matrix(reduced_rank=scoped.reduced), float)
        levels = tuple(map(float, contrasts.levels))
        return cls(expression, levels, tuple(map(tuple, coding.T.tolist())))

    def columns(self, names: LayeredMapping, rows: int) -> list[Array]:
        values = _evaluate(self.expression, names, rows)
        if not self.levels:
            return [values]
        # A level that the pilot lacked makes the data set invalid, and not quietly the reference.
        at_level = [values == level for level in self.levels]
        return [jnp.select(at_level, list(column), jnp.nan) for column in self.coding]


@dataclass(frozen=True)
class _Part:
    name: str
    products: tuple[tuple[float, tuple[_Factor, ...]], ...]
    offsets: tuple[str, ...]
    width: int

    @classmethod
    def learn(cls, encoder: Encoder) -> "_Part":
        products = tuple(
            (float(scoped.scale), tuple(_Factor.learn(f, encoder) for f in scoped.factors))
            for term in encoder.spec.structure
            for scoped in term.scoped_terms
        )
        return cls(encoder.part, products, encoder.terms.offsets, len(encoder.names))

    def design(
        self,
        names: LayeredMapping,
        rows: int,
        counts: Callable[[_Factor], bool] = lambda _: True,
        scaled: bool = True,
    ) -> Float[Array, "n p"]:
        def values(factor: _Factor) -> list[Array]:
            found = factor.columns(names, rows)
            return found if counts(factor) else [jnp.ones(rows)] * len(found)

        columns = [
            reduce(jnp.multiply, choice, jnp.full(rows, scale if scaled else 1.0))
            for scale, factors in self.products
            # The first factor varies fastest, as in formulaic.
            for choice in itertools.product(*map(values, reversed(factors)))
        ]
        # Outside incidence, a part drops its leading intercept.
        return jnp.array(columns, float).reshape(-1, rows)[len(columns) - self.width :].T

    def offset(self, names: LayeredMapping, rows: int) -> Float[Array, " n"]:
        return sum((_evaluate(offset, names, rows) for offset in self.offsets), jnp.zeros(rows))


@dataclass(frozen=True)
class TracedFormula:
    """Compares by value, so that equal formulas share compiled code."""

    response: Response
    parts: tuple[_Part, ...]
    strata: Strata
    background: str | None
    grouping: Grouping
    weights: str | None
    needed: tuple[str, ...]  # a row that lacks one of these columns is dropped, as by `fit`
    neighbours: tuple[tuple[str, Variables], ...] = ()

    @classmethod
    def learn(
        cls, layout: Layout, table: pd.DataFrame, pilot: Cohort, weights: str | None
    ) -> "TracedFormula":
        """`pilot` is what the model made of `table`, whose rows are numbered from 0."""
        response = layout.response
        needed = columns_in(response.event or "0", pilot.rows.columns)
        needed += [*layout.strata, *layout.required]
        needed += layout.columns(pilot.rows.columns)
        needed += [] if weights is None else [weights]
        formula = cls(
            response=response,
            parts=tuple(map(_Part.learn, pilot.encoders.values())),
            strata=pilot.strata,
            background=layout.background,
            grouping=pilot.grouping,
            weights=weights,
            needed=tuple(dict.fromkeys(needed)),
            neighbours=tuple(pilot.neighbours.items()),
        )
        formula._check_against(table, pilot)
        return formula

    def __call__(self, columns: Columns) -> tuple[Arrays, Float[Array, " n"]]:
        rows = len(next(iter(columns.values())))
        weights = jnp.ones(rows) if self.weights is None else columns[self.weights].astype(float)
        weights = jnp.where(all_present(columns, self.needed), weights, 0.0)
        names = _names(columns, weights != 0)
        outcomes, known = _outcomes(self.response, names, rows)

        def column(name: str | None) -> Array | None:
            return None if name is None else columns[name].astype(float)

        def matrix(expressions: tuple[str, ...]) -> Array:
            return jnp.array([_evaluate(x, names, rows) for x in expressions]).reshape(-1, rows).T

        arrays = replace(
            outcomes,
            design={part.name: part.design(names, rows) for part in self.parts},
            offset={part.name: part.offset(names, rows) for part in self.parts},
            background=None
            if self.background is None
            else _evaluate(background_expression(self.background, columns), names, rows),
            stratum=stratum_codes(self.strata, columns) if self.strata.columns else None,
            strata=len(self.strata.levels),
            subject=column(self.grouping.id),
            cluster=column(self.grouping.cluster),
            neighbours={k: Coordinates(*map(matrix, v)) for k, v in self.neighbours} or None,
        )
        return arrays, jnp.where(known, weights, 0.0)

    def factors(self, columns: Columns, expensive: Collection[str]) -> tuple[Array, Array]:
        """The latency design's two factors: what reads no `expensive` column, and what does."""
        rows, available = len(next(iter(columns.values()))), pd.Index(columns)
        names, [part] = _names(columns, jnp.ones(rows, bool)), self.parts

        def dear(factor: _Factor) -> bool:
            return bool(set(columns_in(factor.expression, available)) & set(expensive))

        cheap = part.design(names, rows, lambda factor: not dear(factor))
        return cheap, part.design(names, rows, dear, scaled=False)

    def _check_against(self, table: pd.DataFrame, pilot: Cohort) -> None:
        columns = {name: column.to_numpy() for name, column in table.items()}
        with own_settings():
            ours, _ = jax.device_get(_apply(self, columns))
        # Dropped rows went in, so a term that they would disturb, as by a mean, fails here.
        ours, theirs = jax.tree.map(lambda x: x[pilot.rows.index], ours), pilot.arrays
        pairs = {
            f"The {role} of {self.response}": (getattr(ours, role), getattr(theirs, role))
            for role in ("time", "event", "entry", "right", "competing")
            if getattr(theirs, role) is not None
        }
        if theirs.background is not None:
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
                raise DataError(f"{subject} comes out differently in compiled code. {_REMEDY}")


def all_present(columns: Columns, names: Collection[str]) -> Bool[Array, " n"]:
    present = jnp.ones(len(next(iter(columns.values()))), bool)
    return reduce(jnp.logical_and, (~jnp.isnan(columns[name]) for name in names), present)


def stratum_codes(strata: Strata, columns: Columns) -> Array:
    """NaN for a stratum that the pilot lacked, which makes the data set invalid."""
    values = jnp.column_stack([columns[name] for name in strata.columns])
    matches = jnp.all(values[:, None] == jnp.array(strata.levels, float), axis=2)
    return jnp.where(matches.any(axis=1), matches.argmax(axis=1), jnp.nan)


@partial(compiled, static="formula")
def _apply(formula: TracedFormula, columns: Columns) -> tuple[Arrays, Array]:
    return formula(columns)


def _outcomes(response: Response, names: LayeredMapping, rows: int) -> tuple[Arrays, Array]:
    """Arrays without covariates, and which rows say anything."""
    time = _evaluate(response.time, names, rows)
    entry = None if response.entry is None else _evaluate(response.entry, names, rows)
    if response.right is None:
        event = _evaluate(str(response.event), names, rows)
        known, competing = ~jnp.isnan(event), None
        if (causes := response.causes) is not None:
            failed = known if causes.censored is None else known & (event != causes.censored)
            event, competing = (
                jnp.asarray(event == causes.cause, float),
                failed & (event != causes.cause),
            )
        return Arrays(time, event, {}, entry=entry, competing=competing), known
    right = _evaluate(response.right, names, rows)
    return close_ends(time, right, entry, jnp), ~(jnp.isnan(time) & jnp.isnan(right))


def censored_share(response: Response, columns: Columns, id: str | None = None) -> Array:
    """Of the subjects, the share without an event."""
    rows = len(next(iter(columns.values())))
    outcomes, known = _outcomes(response, _names(columns, jnp.ones(rows, bool)), rows)
    if id is None:
        lost = False if outcomes.competing is None else outcomes.competing
        return jnp.mean((outcomes.event == 0) & (lost == 0), where=known, dtype=float)

    def subjects(chosen: Array) -> Array:
        labels = jnp.sort(jnp.where(chosen, columns[id], jnp.inf))
        return jnp.sum((labels < jnp.inf) & (labels != jnp.append(labels[1:], jnp.inf)))

    return 1 - subjects(outcomes.event == 1) / subjects(known).astype(float)
