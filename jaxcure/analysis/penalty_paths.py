"""Run a sparse fit along a path of strengths: on all rows, without each fold, and on halves."""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
import pandas as pd

from jaxcure.engine import runner
from jaxcure.engine.executor import Placement
from jaxcure.engine.job import Reports
from jaxcure.engine.jobs.folds import assign_folds, units_of
from jaxcure.engine.jobs.paths import FoldPaths, HalfSamplePaths
from jaxcure.errors import DataError
from jaxcure.kernels.loop import RUNNING, Status
from jaxcure.kernels.problem import Problem
from jaxcure.kernels.resampling import seed_key
from jaxcure.results.diagnosis import STATUS_NAMES

# The last step leaves an error near its square, so the coefficients have about four digits.
_PATH_TOLERANCE = 0.02
_OVERWHELMING = 1e9  # a strength that selects nothing
# The weakest strength as a share of the strongest, with fewer columns than events and with more.
_WEAKEST = (1e-3, 0.05)


class FittedPath(NamedTuple):
    """The fits at each strength, and their scores out of fold."""

    problem: Problem  # at a strength of one
    strengths: np.ndarray
    status: np.ndarray
    estimates: np.ndarray  # by strength and term; NaN where the fit failed
    loglik: np.ndarray
    fold: np.ndarray  # of each row of the problem, from 1
    scores: np.ndarray  # by fold and strength: -2 times the left-out log-likelihood per subject
    fold_sizes: np.ndarray
    separated: np.ndarray  # by strength: without some fold, an unpenalised term is infinite

    def mean_scores(self) -> tuple[np.ndarray, np.ndarray]:
        """Average the scores over the folds, and give each mean's standard error as glmnet does."""
        if not len(self.scores):
            return (np.full(len(self.strengths), np.nan),) * 2
        mean = np.average(self.scores, axis=0, weights=self.fold_sizes)
        deviations = self.scores - np.where(np.isfinite(mean), mean, np.nan)
        variance = np.average(deviations**2, axis=0, weights=self.fold_sizes)
        return mean, np.sqrt(variance / (len(self.scores) - 1))


def fit_path(
    problem: Problem,
    strengths: int | np.ndarray,
    weakest: float | None,
    folds: int,
    seed: int,
    placement: Placement,
    progress: bool | None,
) -> FittedPath:
    """Fit the path and its folds as one batch. A number of `strengths` is spaced evenly in logs."""
    spec = eqx.tree_at(lambda x: x.penalty.tolerance, problem.spec, _PATH_TOLERANCE)
    problem = replace(problem, spec=spec)
    weights = np.asarray(problem.weights)
    fold = 1 + assign_folds(problem, folds, seed) if folds else (weights > 0).astype(int)
    if isinstance(strengths, int):
        strongest = _strongest(problem, fold, strengths, placement)
        columns = np.isfinite(spec.penalty.strengths).sum()
        events = weights @ problem.sample.event
        weakest = weakest or _WEAKEST[int(columns >= events)]
        strengths = strongest * np.geomspace(1, weakest, strengths)
    job = FoldPaths(problem, strengths, np.int32(len(strengths)), fold)
    [reports] = runner.run([job], folds + 1, placement, progress=progress)
    usable = _usable(reports)
    subject: Any = problem.sample.subject
    own = weights if subject is None else weights / np.bincount(subject, weights > 0)[subject]
    sizes = np.bincount(fold, own)[1 : folds + 1]
    return FittedPath(
        problem=problem,
        strengths=strengths,
        status=np.where(
            reports["status"][0] == RUNNING, "not reached", STATUS_NAMES[reports["status"][0]]
        ),
        estimates=np.where(usable[0, :, None], reports["estimates"][0], np.nan),
        loglik=np.where(usable[0], reports["loglik"][0], np.nan),
        fold=fold,
        scores=np.where(usable, -2 * reports["left_out"], np.nan)[1:] / sizes[:, None],
        fold_sizes=sizes,
        separated=np.any(reports["status"][1:] == Status.BOUNDARY, axis=0),
    )


def _usable(reports: Reports) -> np.ndarray:
    """Mark the fits that ended at a minimum, though an unpenalised term may be infinite there."""
    return (reports["status"] != RUNNING) & (reports["status"] <= Status.UNIDENTIFIED)


def _strongest(problem: Problem, fold: np.ndarray, count: int, placement: Placement) -> float:
    """Find the least strength that selects nothing, by the program that will fit the path."""
    job = FoldPaths(problem, np.full(count, _OVERWHELMING), np.int32(1), fold)
    [reports] = runner.run([job], 1, placement)
    strongest = _OVERWHELMING * float(reports["entry"][0, 0])
    if not (_usable(reports)[0, 0] and strongest > 0):
        raise DataError(
            "The path has no start: without the penalised terms the model cannot be fitted, or "
            "none of them adds to it. Fit the unpenalised terms alone to see why."
        )
    return strongest * (1 + 1e-3)  # so that rounding selects nothing there


def stability_table(
    path: FittedPath,
    labels: pd.DataFrame,
    count: int,
    replicates: int,
    seed: int,
    placement: Placement,
    progress: bool | None,
) -> tuple[pd.DataFrame, int]:
    """Do stability selection over the first `count` strengths (Meinshausen and Bühlmann 2010).

    Returns:
        The table of `PenaltyPath.stability`, and how many of the half-samples' paths ended early.
    """
    problem = path.problem
    penalty: Any = problem.spec.penalty
    unit = units_of(problem)
    units = int(unit[np.asarray(problem.weights) > 0].max()) + 1
    job = HalfSamplePaths(problem, path.strengths, np.int32(count), unit, units, seed_key(seed))
    [reports] = runner.run([job], replicates, placement, progress=progress)
    usable = _usable(reports)[:, :count]
    width = len(penalty.strengths)
    frequency = np.zeros(width)
    ever = np.zeros((replicates, width), bool)
    for k in range(count):
        selected = np.unpackbits(reports["selected"][:, k], axis=1, count=width).astype(bool)
        selected &= usable[:, k, None]
        frequency = np.maximum(frequency, selected.mean(axis=0))
        ever |= selected

    eligible = np.isfinite(penalty.strengths)
    share = eligible.astype(float)  # of its group, which counts once
    for group in penalty.groups:
        share[group] /= group.shape[1]
    margin = np.where(frequency > 0.5, 2 * frequency - 1, np.nan)
    bound = (ever.mean(axis=0) @ share) ** 2 / (margin * share.sum())
    table = labels.iloc[:width].assign(frequency=frequency, false_selections=bound)[eligible]
    table = table.sort_values("frequency", ascending=False, kind="stable", ignore_index=True)
    return table, int(np.sum(~usable.all(axis=1)))
