"""Lay a selecting penalty out on a model's columns, as the solver reads it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcure.data.algebra import ONE
from jaxcure.data.cohort import Cohort
from jaxcure.data.conditioning import check_constants, check_rank
from jaxcure.data.dot import has_dot
from jaxcure.data.layout import Layout
from jaxcure.data.levels import fitted_term_name
from jaxcure.data.messages import quoted
from jaxcure.data.table import matrix_name
from jaxcure.errors import DataError
from jaxcure.kernels import newton
from jaxcure.kernels.sample import Arrays
from jaxcure.kernels.sparse.penalty import SparsePenalty
from jaxcure.kernels.spec import ModelSpec
from jaxcure.models.penalties import PENALISED_PARTS, SelectingPenalty


class PartColumns(NamedTuple):
    """The columns of one part's design."""

    part: str
    names: tuple[str, ...]
    terms: tuple[str, ...]  # of the formula, which made each
    has_intercept: bool  # as its first column


def columns_of_cohort(spec: ModelSpec, cohort: Cohort) -> list[PartColumns]:
    """Name the columns of a table that has been read."""
    found = []
    for part in spec.parts:
        encoder = cohort.encoders[part]
        made_by = encoder.made_by
        terms = tuple(made_by.get(name, name) for name in encoder.names)
        intercept = part == "incidence" and encoder.terms.has_intercept
        found.append(PartColumns(part, encoder.names, terms, intercept))
    return found


def columns_of_arrays(
    penalty: SelectingPenalty, spec: ModelSpec, layout: Layout, arrays: Arrays
) -> list[PartColumns]:
    """Name the columns of bare arrays: by the formula if each term has one, or else by number."""
    found = []
    for part in spec.parts:
        terms = layout.parts[part]
        intercept = part == "incidence" and terms.has_intercept
        names = ("Intercept",) * intercept + tuple(str(x) for x in terms.terms if x != ONE)
        width = arrays.design[part].shape[1]
        if len(names) != width:
            if penalty.group is True and part in PENALISED_PARTS and not has_dot(str(terms)):
                raise DataError(
                    f"Arrays do not say which {part} columns belong to one term. Give the penalty "
                    f"group=False, or a label for each column as group={{{part!r}: [...]}}."
                )
            names = tuple(map(str, range(width)))
        found.append(PartColumns(part, names, names, intercept))
    return found


def laid_out(penalty: SelectingPenalty, parts: list[PartColumns]) -> SparsePenalty:
    """Give every column its strength, its group and its start."""
    if penalty.strength is None:
        name = type(penalty).__name__
        raise ValueError(f"A fit needs a strength, as {name}(0.05). model.path(data) chooses one.")
    penalised = [x for x in parts if x.part in PENALISED_PARTS]
    if isinstance(penalty.strength, Mapping):
        wanted = [x.part for x in penalised]
        if set(penalty.strength) != set(wanted):
            raise ValueError(f"strength must be one number, or one for each of {quoted(wanted)}.")
    unpenalised = penalty.unpenalised
    if isinstance(unpenalised, Mapping):
        unpenalised = {part: dict.fromkeys(names, 0.0) for part, names in unpenalised.items()}
    else:
        unpenalised = dict.fromkeys(unpenalised, 0.0)
    kept = _by_column("unpenalised", unpenalised, penalised, 1.0)
    weights = _by_column("weights", penalty.weights, penalised, 1.0)
    starts = _by_column("start", penalty.start, penalised, 0.0)

    factors = []
    strengths = []
    intercepts = []
    groups: dict[tuple[str, str], list[int]] = {}
    first = 0
    for columns in parts:
        part = columns.part
        intercept = (np.arange(len(columns.names)) == 0) & columns.has_intercept
        own = np.zeros(len(intercept))
        if part in weights:
            own = np.where(intercept | (kept[part] == 0), 0.0, weights[part])
            for k, label in enumerate(_group_labels(penalty, columns)):
                if 0 < own[k] < np.inf:
                    groups.setdefault((part, label), []).append(first + k)
        strength = penalty.strength
        strengths.append(strength.get(part, 0.0) if isinstance(strength, Mapping) else strength)
        factors.append(own)
        intercepts.append(intercept)
        first += len(own)
    factor = np.concatenate(factors)
    by_size: dict[int, list[list[int]]] = {}
    for (part, label), members in groups.items():
        if len(members) > 1:
            if np.ptp(factor[members]) > 0:
                raise ValueError(f"The columns of the {part} group {label!r} need one weight.")
            by_size.setdefault(len(members), []).append(members)

    xp: Any = jnp if any(isinstance(x, jax.core.Tracer) for x in strengths) else np
    eligible = (factor > 0) & (factor < np.inf)
    by_part = xp.concatenate([xp.full(len(x), s) for x, s in zip(factors, strengths, strict=True)])
    mix, knee, concavity = penalty._family()
    return SparsePenalty(
        strengths=xp.where(eligible, by_part * np.where(eligible, factor, 0.0), np.inf),
        mix=mix,
        knee=knee,
        concavity=concavity,
        groups=tuple(np.array(by_size[size], np.int32) for size in sorted(by_size)),
        unpenalised=tuple(np.flatnonzero(x == 0) for x in factors),
        intercept=np.concatenate(intercepts),
        start=np.concatenate([starts.get(x.part, np.zeros(len(x.names))) for x in parts]),
        tolerance=newton.TOLERANCE,
    )


def _group_labels(penalty: SelectingPenalty, columns: PartColumns) -> tuple[str, ...]:
    if not isinstance(penalty.group, Mapping):
        return columns.terms if penalty.group else columns.names
    labels = penalty.group.get(columns.part, columns.terms)
    _require_length("group", labels, columns)
    return labels


def _require_length(name: str, values: tuple[Any, ...], columns: PartColumns) -> None:
    if len(values) != len(columns.names):
        raise ValueError(
            f"{name} has {len(values):,} entries for the {columns.part}, which has "
            f"{len(columns.names):,} columns{', the intercept first' * columns.has_intercept}."
        )


def _by_column(
    name: str, given: Mapping[str, Any] | None, parts: list[PartColumns], default: float
) -> dict[str, np.ndarray]:
    """Spread numbers over each part's columns. They are by term, or by part and then by either."""
    given = given or {}
    by_part = any(not isinstance(value, float) for value in given.values())
    unknown = dict.fromkeys(given)
    found = {}
    for columns in parts:
        own = given.get(columns.part, {}) if by_part else given
        if not isinstance(own, Mapping):
            _require_length(name, own, columns)
            found[columns.part] = np.array(own, float)
            unknown.pop(columns.part)
            continue
        matrices = list(map(matrix_name, columns.terms))
        known = {*columns.names, *columns.terms, *matrices}
        spelt = {term: fitted_term_name(term, known) for term in own}
        values = {spelt[term]: value for term, value in own.items()}
        aliases = zip(columns.names, columns.terms, matrices, strict=True)
        found[columns.part] = np.array(
            [next((values[x] for x in names if x in values), default) for names in aliases]
        )
        if by_part and (absent := [term for term in own if spelt[term] not in known]):
            terms = quoted(dict.fromkeys(columns.terms))
            raise DataError(f"{name} names {quoted(absent)}, and the {columns.part} has {terms}.")
        for term in [columns.part] if by_part else (x for x in own if spelt[x] in known):
            unknown.pop(term, None)
    if unknown:
        every = dict.fromkeys(x for c in parts for x in ([c.part] if by_part else c.terms))
        raise DataError(f"{name} names {quoted(unknown)}, and the model has {quoted(every)}.")
    return found


def check_unpenalised(penalty: SparsePenalty, parts: list[PartColumns], cohort: Cohort) -> None:
    """Refuse constant or collinear columns among those that the penalty does not determine."""
    if not np.isfinite(penalty.strengths).any():
        raise DataError("The penalty has no term to select. Fit without it.")
    for columns, unpenalised in zip(parts, penalty.unpenalised, strict=True):
        positions = unpenalised[int(columns.has_intercept) :]
        names = [columns.names[k] for k in positions]
        design = cohort.arrays.design[columns.part][:, positions]
        has_level = cohort.encoders[columns.part].terms.has_intercept
        check_constants(columns.part, names, design, has_level)
        check_rank(columns.part, names, design, has_level)


def check_hidden_intercept(
    penalty: SparsePenalty, parts: list[PartColumns], cohort: Cohort
) -> None:
    """Refuse a penalised column or group that holds a constant, in a part with no intercept.

    A constant has no standard deviation, so the solver would leave it out of the model.
    """
    first = 0
    for columns in parts:
        design = cohort.arrays.design[columns.part]
        eligible = np.isfinite(penalty.strengths[first : first + design.shape[1]])
        if not cohort.encoders[columns.part].terms.has_intercept:
            constant = eligible & (np.ptp(design, axis=0) == 0) & (design[0] != 0)
            found = np.flatnonzero(constant).tolist()
            for members in (x - first for groups in penalty.groups for x in groups):
                if 0 <= members[0] < len(eligible) and _spans_constant(design[:, members]):
                    found.append(members[0])
            if found:
                raise DataError(
                    f"The {columns.part} has no intercept, and {columns.terms[found[0]]!r} takes "
                    "its place, so it cannot be standardised for the penalty. Keep the intercept, "
                    "or name that term as unpenalised."
                )
        first += design.shape[1]


def _spans_constant(design: np.ndarray) -> bool:
    ones = np.ones(len(design))
    return bool(np.allclose(design @ np.linalg.lstsq(design, ones, rcond=None)[0], ones))
