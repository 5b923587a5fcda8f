"""How a model takes part in a simulation study."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxcure.data.cohort import Cohort, Grouping
from jaxcure.data.messages import quoted
from jaxcure.data.traced import TracedFormula
from jaxcure.designs.base import Reader
from jaxcure.engine.job import CheckpointedJob
from jaxcure.engine.jobs.bootstrap import PERTURBATION
from jaxcure.engine.jobs.study import NestedBootstrap, StudyJob
from jaxcure.engine.source import Source
from jaxcure.kernels.spec import ModelSpec
from jaxcure.kernels.targets import Targets
from jaxcure.models.fit_options import FitOptions
from jaxcure.options import whole_number
from jaxcure.storage.options import solver_identity


class StudyInputs(NamedTuple):
    """One model at one setting of a study, after a trial on pilot data."""

    source: Source
    reader: Reader
    formula: TracedFormula
    cohort: Cohort
    targets: Targets
    nested: NestedBootstrap | None
    level: float
    truth: np.ndarray  # of the coefficients, with NaN where the scenario gives none


class SolverStudy:
    """Fits each data set by the solver. A model's routine `"study"` may take its place.

    Args:
        options: Those that the study gives for its fit.
    """

    allowed: tuple[str, ...] = (*FitOptions._fields, "starts")

    def __init__(self, options: Mapping[str, Any]) -> None:
        if unknown := [name for name in options if name not in self.allowed]:
            raise ValueError(
                f"In a study a fit takes the options {', '.join(self.allowed)}; got "
                f"{quoted(unknown)}."
            )
        for name in ("weights", *Grouping._fields):
            if not isinstance(options.get(name), str | None):
                raise ValueError(
                    f"In a study, {name} must be the name of one of the scenario's columns."
                )
        self.options = FitOptions.among(options)
        self.starts = whole_number("starts", options.get("starts", 1), least=1)

    def job(self, model: Any, inputs: StudyInputs) -> tuple[CheckpointedJob, dict[str, Any]]:
        """Give the job for the runner, and its method as a checkpoint knows it."""
        source, reader, formula, cohort, targets, nested, *_ = inputs
        given = self.options.design
        design = None if given is None else given.traced(reader, source.rows)
        perturb = None
        if nested is not None:
            model.supports().require("bootstrap")
            if nested.method == PERTURBATION:
                perturb = model.supports().routine(PERTURBATION)
        fit = reader.spec, reader.solver, targets, reader.sandwich
        if self.starts > 1:
            _require_comparable_maxima(reader.spec, cohort)
        job = StudyJob(source, formula, *fit, nested, design, perturb, self.starts)
        method = solver_identity(reader.solver, reader.sandwich, reader.spec.penalty)
        return job, method | {"starts": self.starts if self.starts > 1 else None}


def _require_comparable_maxima(spec: ModelSpec, cohort: Cohort) -> None:
    """Refuse several starts where the highest log-likelihood may not be the best fit."""
    relative = cohort.arrays.background is not None
    if relative or spec.sparse_penalty is not None or not spec.has_likelihood:
        raise ValueError(
            "In a study, several starts need a likelihood, with no background hazard and no "
            "penalty that selects terms."
        )
