"""Prepare one model at one setting: try it on a pilot table, and build its job."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxcure.data.cohort import Cohort
from jaxcure.data.messages import quoted
from jaxcure.designs.base import Reader
from jaxcure.engine.digest import digest
from jaxcure.engine.job import CheckpointedJob
from jaxcure.engine.jobs.study import NestedBootstrap
from jaxcure.engine.source import Source
from jaxcure.errors import DataError
from jaxcure.kernels.compiling import compiled
from jaxcure.kernels.resampling import seed_key
from jaxcure.kernels.sample import DataShape
from jaxcure.kernels.settings import own_settings
from jaxcure.kernels.targets import Derived, Targets, by_name
from jaxcure.models.reading import reader_for, resolve_formulas
from jaxcure.models.study import StudyInputs
from jaxcure.storage.options import design_identity, model_identity
from jaxcure.studies.entries import Entry
from jaxcure.studies.parameters import is_number
from jaxcure.studies.predictions import Prediction, compiled_predictions, offered_by
from jaxcure.studies.scenario import Setting

# Enough to meet every level of a factor, and to tell two scenarios apart.
_PILOT_ROWS = 10_000
# Whatever the study's seed, so that a checkpoint can say which of the two differs.
_PILOT_SEED = 0


Labels = tuple[tuple[str, str], ...]


class PreparedCell(NamedTuple):
    """One model at one setting: its job, its true values, and what identifies it."""

    job: CheckpointedJob
    targets: pd.DataFrame  # part, term and truth of each entry of an estimate
    specification: dict[str, Any]
    probe: np.ndarray  # the derived quantities at arbitrary coefficients, to tell them apart
    functions: np.ndarray  # the same of a user's own model
    sparse: bool  # whether a penalty selects the terms
    cohort: Cohort  # of the pilot


def pilot_table(source: Source) -> pd.DataFrame:
    """Generate some trial data sets, one below the other."""
    n = source.rows
    table = replace(source, key=seed_key(_PILOT_SEED)).table(0, max(-(-_PILOT_ROWS // n), 2))
    if table.iloc[:n].equals(table.iloc[n : 2 * n].reset_index(drop=True)):
        raise DataError("The scenario's function gives the same data for every key. Use the key.")
    return table


def _resolved(entry: Entry, pilot: pd.DataFrame) -> Entry:
    """Complete a model's formulas from the pilot's columns."""
    model, _, options, _ = resolve_formulas(entry.model, pilot, entry.options)
    return entry._replace(model=model, options=options)


def _reader(source: Source, pilot: pd.DataFrame, entry: Entry) -> Reader:
    name = entry.options.id
    if name is None and entry.options.weights is not None:  # a frailty's group has one weight
        name = entry.model.layout().group
    if name in pilot:  # every data set in the pilot numbers its subjects afresh
        codes = pd.factorize(pilot[name])[0]
        apart = codes + len(pilot) * (pilot.index // source.rows)
        pilot = pilot.assign(**{str(name): np.where(codes < 0, np.nan, apart)})
    # The runner suits the solver to the device that it finds.
    return reader_for(entry.model, pilot, entry.options, "cpu")


def prepare_cell(
    setting: Setting,
    pilot: pd.DataFrame,
    entry: Entry,
    nested: NestedBootstrap | None,
    level: float,
    predictions: Mapping[str, Prediction] | None = None,
    *,
    empty: bool = False,
) -> PreparedCell:
    """Learn a model's terms from the pilot, and build its job. It may be `empty` of estimands."""
    entry = _resolved(entry, pilot)
    model, options, method = entry
    reader = _reader(setting.source, pilot, entry)
    formula, cohort = reader.traced()
    labels = cohort.names
    truth = setting.truth
    values = np.array([truth.get(part, {}).get(term, np.nan) for part, term in labels])
    derived = _applicable(setting.derived, labels, values)
    # With strata each has its own baseline, and none is the scenario's.
    known = {} if cohort.strata.columns else truth
    curves = {
        part: {time: value for time, value in known.get(part, {}).items() if is_number(time)}
        for part in reader.spec.baseline_parts
    }
    rows = [(*label, value) for label, value in zip(labels, values, strict=True)]
    rows += [("derived", k, truth.get("derived", {}).get(k, v)) for k, v in derived.items()]
    rows += [(part, f"time {t:g}", v) for part, curve in curves.items() for t, v in curve.items()]
    wanted = offered_by(model.supports(), predictions or {})
    rows += [("prediction", name, x._true_value(setting)) for name, x in wanted.items()]
    if not (rows or empty):
        raise DataError("The model has no coefficients, so there is nothing to study.")

    functions = tuple(setting.derived[name] for name in derived)
    program = digest(lambda x: [function(by_name(labels, x)) for function in functions], values)
    times = tuple(np.array(list(curve), float) for curve in curves.values())
    predicted = compiled_predictions(wanted, model.supports(), cohort, pilot) if wanted else None
    if wanted and options.design and any(x.learnt.states for x in cohort.encoders.values()):
        raise ValueError("Under a design, predictions need terms that learn no mean or knot.")
    targets = Targets(labels, functions, program, times, predicted)
    inputs = StudyInputs(setting.source, reader, formula, cohort, targets, nested, level, values)
    job, how = method.job(model, inputs)
    specification = {
        **model_identity(model),
        **how,
        "weights": options.weights,
        "id": options.id,
        "cluster": options.cluster,
        "design": options.design and design_identity(options.design),
        "terms": [f"{part} {term}" for part, term in labels],
        "derived quantities": list(derived),
        "predictions": [[k, x.kind, x.time, str(x._subjects())] for k, x in wanted.items()] or None,
        "baseline times": [],
        **{f"{part.replace('_', ' ')} times": list(x) for part, x in curves.items() if x},
    }
    probe = _applicable(setting.derived, labels, 0.5 + np.cos(np.arange(len(labels))) / 4)
    table = pd.DataFrame(rows, columns=["part", "term", "truth"])
    own = model.trial_values(lambda: DataShape.of(cohort.arrays))
    sparse = reader.spec.sparse_penalty is not None
    return PreparedCell(
        job, table, specification, np.array(list(probe.values())), own, sparse, cohort
    )


def _derived_value(
    point: jax.Array, function: Derived, labels: Labels, code: str = ""
) -> jax.Array:
    """Evaluate a derived quantity. `code` is a digest of it, since it may read a global."""
    return jnp.asarray(function(by_name(labels, point)), float).reshape(())


_compiled_value = compiled(_derived_value, static=("function", "labels", "code"))


def _applicable(
    derived: Mapping[str, Derived], labels: Labels, coefficients: np.ndarray
) -> dict[str, float]:
    """Evaluate each derived quantity for which the model has the coefficients."""
    values = {}
    for name, function in derived.items():
        try:
            current = digest(
                partial(_derived_value, function=function, labels=labels), coefficients
            )
            with own_settings():
                values[name] = float(_compiled_value(coefficients, function, labels, current))
        except KeyError:
            continue
        except TypeError as error:
            raise DataError(
                f"The derived quantity {name!r} must give one number, using jax.numpy: "
                f"{str(error).splitlines()[0]}"
            ) from error
    return values


def check_names(setting: Setting, pilot: pd.DataFrame, entries: list[Entry]) -> None:
    """Refuse a true value or a derived quantity that no model can use, as a misspelling."""
    entries = [_resolved(entry, pilot) for entry in entries]
    readers = [_reader(setting.source, pilot, x) for x in entries]
    known = [reader.cohort().names for reader in readers]
    baselines = {part for reader in readers for part in reader.spec.baseline_parts}
    every = list(dict.fromkeys(label for labels in known for label in labels))
    for part, terms in setting.truth.items():
        for term in terms:
            is_time = part.endswith("baseline") and is_number(term)
            is_derived = part == "derived" and term in setting.derived
            if (part, term) not in every and not (is_time or is_derived or part == "procedure"):
                raise DataError(
                    f"truth names the {part} term {term!r}, which no model has. They have "
                    f"{', '.join(f'{p} {t!r}' for p, t in every)}."
                )
    for part, terms in setting.truth.items():
        if part.endswith("baseline") and part not in baselines and any(map(is_number, terms)):
            warnings.warn(
                f"No model estimates the {part} at given times, so its true values are not used.",
                stacklevel=4,
            )
    usable = {k for x in known for k in _applicable(setting.derived, x, np.ones(len(x)))}
    if unusable := [name for name in setting.derived if name not in usable]:
        raise DataError(f"The derived {quoted(unusable)} reads a coefficient that no model has.")
