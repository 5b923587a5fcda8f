"""Run a cross-validation, and predict each fold from the fit without it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxcure.analysis.accuracy import ScoredSubjects, can_score, risks
from jaxcure.analysis.selected_terms import with_selection_held
from jaxcure.engine import runner
from jaxcure.engine.checkpoint import choose_seed
from jaxcure.engine.executor import Placement
from jaxcure.engine.job import Reports
from jaxcure.engine.jobs.folds import FoldJob
from jaxcure.kernels.loop import Status
from jaxcure.options import whole_number
from jaxcure.results.accuracy import Accuracy
from jaxcure.results.diagnosis import status_counts
from jaxcure.results.prediction.curves import Curves
from jaxcure.results.state import FitState


def cross_validate(
    curves: Curves, folds: int, times: ArrayLike | None, seed: int | None, device: str | None
) -> Accuracy:
    """Do the work of `Fit.cross_validate`, which documents the arguments."""
    state = curves.state
    spec = curves.spec
    state.support.require("cross_validate")
    if state.design is not None:
        raise ValueError(
            "cross_validate takes no two-phase design: it predicts for every row, and most lack "
            "the expensive covariates."
        )
    if state.status != Status.CONVERGED:
        failure = state.diagnosis().failure()
        raise ValueError(f"cross_validate needs a fit that converged. {failure}")
    scored = "predict" in state.support and can_score(state.cohort.arrays)
    subjects = None
    if scored or times is not None or spec.step_baselines or not spec.has_likelihood:
        curves.rows(None, curves.usual_kind(at_times=True))  # for its refusal
        subjects = ScoredSubjects.fitted(state)
        grid = subjects.grid(curves.accuracy_times() if times is None else times)

    folds = whole_number("folds", folds, least=2)
    seed = choose_seed(seed, None)
    job = FoldJob.of(*state.refitted, folds, seed)
    reports, without = state.support.routines.get("folds", _refit)(state, job, folds, device)
    fold = np.empty(len(state.source_rows), int)
    fold[state.source_rows] = job.fold[: len(fold)]
    found = None
    if subjects is not None:
        predicted = np.full((len(fold), len(grid)), np.nan)
        for k in np.flatnonzero(reports["status"] <= Status.UNIDENTIFIED).tolist():
            rest = without(k).curves()
            predicted[fold == k] = risks(rest, None, grid, np.flatnonzero(fold == k))
        found = subjects.scored(grid, predicted, fold)
    unit = state.cohort.unit_column
    facts = {"Folds": f"{folds:,}{f' by {unit}' * bool(unit)}, seed {seed}"}
    loglik = float(reports["loglik"].sum())
    alert = _alert(reports["status"])
    return Accuracy(state.description.title, facts, found, alert, loglik, seed)


def _refit(
    state: FitState, job: FoldJob, folds: int, device: str | None
) -> tuple[Reports, Callable[[int], FitState]]:
    """Run the folds, and give their reports and the fit without any one."""
    [reports] = runner.run([job], folds, Placement(device))
    return reports, partial(_without_fold, state, job, reports)


def _without_fold(state: FitState, job: FoldJob, reports: Reports, fold: int) -> FitState:
    """Give the fit without one fold. Its variances are still the whole fit's, and are not read."""
    inference = state.solution.inference._replace(vector=reports["vector"][fold])
    solution = state.solution._replace(point=reports["point"][fold], inference=inference)
    problem = jax.device_get(job.without(fold))
    return with_selection_held(replace(state, problem=problem, solution=solution))


def _alert(status: np.ndarray) -> str:
    if np.all(status == Status.CONVERGED):
        return ""
    ending = "Its predictions are those of the point that it reached; a penalty would steady them."
    if np.any(status > Status.UNIDENTIFIED):
        ending = "So there are no scores."
    return f"Without some fold the fit has no finite maximum ({status_counts(status)}). {ending}"
