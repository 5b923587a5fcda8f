"""From a scenario, its models and its procedures to the jobs of a study."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcure.data.expressions.names import columns_in
from jaxcure.data.messages import quoted
from jaxcure.data.response import Response
from jaxcure.data.traced import as_codes
from jaxcure.engine.identity import Identity, fingerprint
from jaxcure.engine.job import CheckpointedJob
from jaxcure.engine.jobs.procedure import ProcedureJob
from jaxcure.engine.jobs.study import NestedBootstrap
from jaxcure.errors import DataError
from jaxcure.results.performance import Cell, ProcedureCell
from jaxcure.studies.cells import check_names, pilot_table, prepare_cell
from jaxcure.studies.entries import Entry, Models, name_entries
from jaxcure.studies.predictions import Prediction, offered_by
from jaxcure.studies.procedures.base import PreparedProcedure, Procedure, name_procedures
from jaxcure.studies.scenario import Scenario, Setting


class StudyDesign(NamedTuple):
    """What a study runs, as `study` documents it."""

    scenario: Scenario
    models: Models | None
    sizes: list[int]
    axes: dict[str, list[Any]]
    seed: int
    nested: NestedBootstrap | None
    level: float
    procedures: Any = None
    predictions: Mapping[str, Prediction] = {}


class StudyPlan:
    """A study's jobs, the cell that each stands for, and its identity in a checkpoint.

    Checkpoints number the jobs in this order: by grid point, then n, then model or procedure.
    """

    def __init__(self, design: StudyDesign) -> None:
        self._design = design
        scenario = design.scenario
        axes = design.axes
        self.jobs: list[CheckpointedJob] = []
        self.cells: list[Cell | ProcedureCell] = []
        self._fingerprints: dict[str, list[float]] = {}
        self._probes: dict[str, Callable[[], np.ndarray]] = {}  # run only for a checkpoint
        self._settings: dict[str, Any] = {
            "kind": "study",
            "seed": design.seed,
            "n": design.sizes,
            "grid": list(axes.items()),
            **{f"parameter {k!r}": v for k, v in scenario._chosen.items() if k not in axes},
            **dict(
                zip(("bootstrap", "bootstrap_method", "level"), design.nested or (), strict=False)
            ),
        }
        for values in itertools.product(*axes.values()):
            point = dict(zip(axes, values, strict=True))
            for n in design.sizes:
                here = scenario.at(**point)._setting(n, design.seed)
                place = ", ".join(f"{name} = {value}" for name, value in {**point, "n": n}.items())
                pilot = pilot_table(here.source)
                for name, column in as_codes(pilot).items():
                    self._fingerprints[f"column {name!r} at {place}"] = fingerprint(column)
                entries = self._entries(here)
                procedures = name_procedures(design.procedures, here.parameters)
                if shared := entries.keys() & procedures:
                    raise ValueError(f"{quoted(shared)} names both a model and a procedure.")
                self._add_models(entries, here, pilot, {"n": n, **point}, place)
                self._add_procedures(procedures, here, pilot, {"n": n, **point}, place)
            if entries:
                defaults = [] if design.models is None else list(here.entries.values())
                check_names(here, pilot, [*entries.values(), *defaults])
        if not self.jobs:
            raise ValueError("A study needs at least one model or procedure.")
        if design.nested and not any(isinstance(cell, Cell) for cell in self.cells):
            raise ValueError("bootstrap is for a study's models, and this one has only procedures.")

    @property
    def identity(self) -> Identity:
        """What a checkpoint must have been run with."""
        probed = {name: probe() for name, probe in self._probes.items()}
        functions = {name: fingerprint(values) for name, values in probed.items() if len(values)}
        return Identity(self._settings, self._fingerprints | functions)

    def _entries(self, here: Setting) -> dict[str, Entry]:
        """Resolve the models. Beside procedures, the scenario's are fitted only to predict."""
        design = self._design
        if design.models is not None:
            entries = name_entries(design.models, here.parameters)
        else:
            entries = here.entries if design.procedures is None or design.predictions else {}
        made = {
            k for x in entries.values() for k in offered_by(x.model.supports(), design.predictions)
        }
        if unmade := [name for name in design.predictions if name not in made]:
            raise ValueError(
                f"No model of the study can make the prediction {quoted(unmade)}. That needs a "
                "MixtureCure by its default method, a PromotionTimeCure, or for a kind without "
                "cure a Transformation."
            )
        return entries

    def _add_models(
        self,
        entries: Mapping[str, Entry],
        here: Setting,
        pilot: pd.DataFrame,
        setting: dict[str, Any],
        place: str,
    ) -> None:
        design = self._design
        # By name, since a plan runs a user's file once for the scenario and once for a model.
        kinds = {str(type(e.model)) for e in here.entries.values()}
        self._settings[f"the list of models at {place}"] = list(entries)
        for name, entry in entries.items():
            try:
                cell = prepare_cell(
                    here, pilot, entry, design.nested, design.level, design.predictions
                )
            except DataError as error:
                raise DataError(f"In trial data for {name!r} at {place}: {error}") from error
            self.jobs.append(cell.job)
            foreign = str(type(entry.model)) not in kinds
            self.cells.append(Cell(name, setting, cell.targets, {}, foreign, cell.sparse))
            where = f"of {name!r} at {place}"
            self._settings |= {f"{k} {where}": v for k, v in cell.specification.items()}
            self._fingerprints[f"the derived quantities {where}"] = fingerprint(cell.probe)
            if len(cell.functions):
                self._fingerprints[f"the function {where}"] = fingerprint(cell.functions)

    def _add_procedures(
        self,
        procedures: Mapping[str, Procedure],
        here: Setting,
        pilot: pd.DataFrame,
        setting: dict[str, Any],
        place: str,
    ) -> None:
        self._settings[f"the list of procedures at {place}"] = list(procedures) or None
        for name, procedure in procedures.items():
            try:
                job, prepared = procedure_job(procedure, here, pilot)
            except DataError as error:
                raise DataError(f"In trial data for {name!r} at {place}: {error}") from error
            self.jobs.append(job)
            truth = here.truth.get("procedure", {}).get(name, prepared.outputs.truth)
            self.cells.append(
                ProcedureCell(name, setting, prepared.outputs._replace(truth=truth), {})
            )
            self._settings[f"the procedure {name!r} at {place}"] = prepared.identity
            self._probes[f"the function of {name!r} at {place}"] = prepared.probe


def procedure_job(
    procedure: Procedure, setting: Setting, pilot: pd.DataFrame
) -> tuple[ProcedureJob, PreparedProcedure]:
    """Try a procedure on a pilot table, and build its job."""
    prepared = procedure._prepare(setting, pilot)
    response = prepared.response or _usual_response(setting, pilot)
    return ProcedureJob(setting.source, prepared.compiled, response), prepared


def _usual_response(setting: Setting, pilot: pd.DataFrame) -> Response | None:
    """Give the response of the scenario's first model, if the data have its columns."""
    response = next(iter(setting.entries.values())).model.layout().response
    read = (name for x in response.expressions for name in columns_in(x, pilot.columns))
    return response if all(name in pilot for name in read) else None
