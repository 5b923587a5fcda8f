"""Prepare one model at one setting: try it on a pilot table, and build its job."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxcure.data.formula import parse_formula
from jaxcure.data.messages import quoted
from jaxcure.data.traced import TracedFormula
from jaxcure.errors import DataError
from jaxcure.kernels.targets import Derived, Targets, by_name
from jaxcure.models.base import fit_settings
from jaxcure.replicates.identity import fit_options
from jaxcure.replicates.source import Source
from jaxcure.replicates.study import Nested, StudyJob
from jaxcure.studies.entries import Entry
from jaxcure.studies.parameters import is_number
from jaxcure.studies.scenario import Scenario

# Enough to meet every level of a factor, and to tell two scenarios apart.
_PILOT_ROWS = 10_000
# Whatever the study's seed, so that a checkpoint can say which of the two differs.
_PILOT_SEED = 0

Labels = tuple[tuple[str, str], ...]


class Prepared(NamedTuple):
    job: StudyJob
    targets: pd.DataFrame  # part, term and truth of each entry of an estimate
    specification: dict[str, Any]
    probe: np.ndarray  # the derived quantities at arbitrary coefficients, to tell them apart


def pilot_table(scenario: Scenario, n: int) -> pd.DataFrame:
    table = scenario._source(n, _PILOT_SEED).table(0, max(-(-_PILOT_ROWS // n), 2))
    if table.iloc[:n].equals(table.iloc[n : 2 * n].reset_index(drop=True)):
        raise DataError("The scenario's function gives the same data for every key. Use the key.")
    return table


def prepare_cell(
    scenario: Scenario, source: Source, pilot: pd.DataFrame, entry: Entry, nested: Nested | None
) -> Prepared:
    # The runner suits the solver to the device that it finds.
    sandwich, solver = fit_settings(entry.variance, entry.solver, entry.max_steps, "cpu")
    cohort = entry.model._assemble(pilot, entry.weights)
    formula = TracedFormula.learn(parse_formula(entry.model.formula)[0], cohort, entry.weights)
    labels: Labels = tuple(map(tuple, cohort.labels.to_numpy().tolist()))

    truth = scenario.truth
    values = np.array([truth.get(part, {}).get(term, np.nan) for part, term in labels])
    derived = _applicable(scenario._derived, labels, values)
    curve = {time: value for time, value in truth.get("baseline", {}).items() if is_number(time)}
    rows = [(*label, value) for label, value in zip(labels, values, strict=True)]
    rows += [("derived", name, value) for name, value in derived.items()]
    rows += [("baseline", f"time {time:g}", value) for time, value in curve.items()]
    if not rows:
        raise DataError("The model has no coefficients, so there is nothing to study.")

    functions = tuple(scenario._derived[name] for name in derived)
    targets = Targets(labels, functions, np.array(list(curve), dtype=float))
    job = StudyJob(source, formula, entry.model._structure(), solver, targets, sandwich, nested)
    specification = {
        **entry.model._specification(),
        **fit_options(solver, sandwich),
        "weights": entry.weights,
        "terms": [f"{part} {term}" for part, term in labels],
        "derived quantities": list(derived),
        "baseline times": list(curve),
    }
    probe = _applicable(scenario._derived, labels, 0.5 + np.cos(np.arange(len(labels))) / 4)
    table = pd.DataFrame(rows, columns=["part", "term", "truth"])
    return Prepared(job, table, specification, np.array(list(probe.values())))


def _applicable(
    derived: Mapping[str, Derived], labels: Labels, coefficients: np.ndarray
) -> dict[str, float]:
    """The value of each quantity for which the model has the coefficients."""
    values = {}
    for name, function in derived.items():

        def compute(point: jax.Array, function: Derived = function) -> jax.Array:
            return jnp.asarray(function(by_name(labels, point)), float).reshape(())

        try:
            with jax.enable_x64(True):
                jax.eval_shape(compute, coefficients)
                values[name] = float(compute(jnp.asarray(coefficients)))
        except KeyError:
            continue
        except TypeError as error:
            raise DataError(
                f"The derived quantity {name!r} must give one number, using jax.numpy: "
                f"{str(error).splitlines()[0]}"
            ) from error
    return values


def check_names(scenario: Scenario, pilot: pd.DataFrame, entries: list[Entry]) -> None:
    """A true value or quantity that no model can use is a misspelling."""
    known = [
        tuple(map(tuple, entry.model._assemble(pilot, entry.weights).labels.to_numpy().tolist()))
        for entry in entries
    ]
    every = list(dict.fromkeys(label for labels in known for label in labels))
    for part, terms in scenario.truth.items():
        for term in terms:
            if (part, term) not in every and not (part == "baseline" and is_number(term)):
                raise DataError(
                    f"truth names the {part} term {term!r}, which no model has. They have "
                    f"{', '.join(f'{p} {t!r}' for p, t in every)}."
                )
    usable = {
        n for labels in known for n in _applicable(scenario._derived, labels, np.ones(len(labels)))
    }
    if unusable := [name for name in scenario._derived if name not in usable]:
        raise DataError(f"The derived {quoted(unusable)} reads a coefficient that no model has.")
