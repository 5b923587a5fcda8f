"""Check the options of `model.path`, and fit the model at each strength of the penalty."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcure.analysis.penalty_paths import fit_path
from jaxcure.analysis.starts import with_knots_on_host
from jaxcure.data.table import Table
from jaxcure.engine.checkpoint import choose_seed
from jaxcure.engine.devices import placing_on
from jaxcure.engine.executor import Placement
from jaxcure.fit.fit import Fit
from jaxcure.models.estimator import Estimator
from jaxcure.models.fit_options import FitOptions
from jaxcure.models.hazard.path import PenaltyPath
from jaxcure.models.penalties import NAMED_PENALTIES, PENALISED_PARTS, SelectingPenalty
from jaxcure.models.reading import call_of, resolve_formulas, set_up
from jaxcure.options import one_of, whole_number
from jaxcure.results.coefficients import row_facts
from jaxcure.storage.call import Call


def penalty_path(
    model: Estimator,
    data: Table,
    options: FitOptions,
    strengths: int | ArrayLike,
    weakest: float | None,
    folds: int | None,
    seed: int | None,
    progress: bool | None,
    device: str | None,
) -> PenaltyPath:
    """Do the work of `model.path`, which documents the arguments."""
    penalty = _unit_penalty(options.penalty)
    folds = whole_number("folds", folds, least=2) if folds else 0
    grid = _checked_strengths(strengths, weakest)
    seed = choose_seed(seed, None)
    resolved, frame, options, dot = resolve_formulas(model, data, options._replace(penalty=penalty))
    with placing_on(device):
        cohort, problem, source_rows, sandwich, _ = set_up(resolved, frame, options, device)
        problem = with_knots_on_host(problem)
        path = fit_path(problem, grid, weakest, folds, seed, Placement(device), progress)
    call = call_of(resolved, frame, options._asdict(), dot)
    refit = partial(_refit, resolved, call, penalty, device)

    fold = np.empty(len(source_rows), int)
    fold[source_rows] = path.fold[: len(fold)]
    shown = penalty if isinstance(penalty.strength, dict) else replace(penalty, strength=None)
    facts = {
        "Penalty": str(shown),
        **row_facts(cohort, sandwich),
        "Strengths": "{}, from {:.4g} to {:.4g}".format(
            len(path.strengths), *path.strengths[[0, -1]]
        ),
    }
    if folds:
        unit = cohort.grouping.cluster or cohort.grouping.id
        facts["Folds"] = f"{folds:,}{f' by {unit}' * bool(unit)}, seed {seed}"
    about = resolved.describe(cohort, problem).title, facts
    by_row = pd.Series(fold, cohort.rows.index, name="fold")
    return PenaltyPath(path, cohort.labels, by_row, refit, about, seed, device)


def _refit(
    model: Estimator,
    call: Call,
    penalty: SelectingPenalty,
    device: str | None,
    strength: float,
    start: Any,
) -> Fit:
    """Repeat a path's call as a single fit, at a multiple of its penalty."""
    parts = penalty.strength
    own = {k: x * strength for k, x in parts.items()} if isinstance(parts, dict) else strength
    chosen = {**call.options, "penalty": replace(penalty, strength=own, start=start)}
    return model.fit(call.table, **chosen, device=device)


def _unit_penalty(given: Any) -> SelectingPenalty:
    """Check a path's penalty, and scale it so that its greatest strength is one."""
    if not isinstance(given, SelectingPenalty):
        return NAMED_PENALTIES[one_of("penalty", given, NAMED_PENALTIES)](1.0)
    if not isinstance(given.strength, Mapping):
        return replace(given, strength=1.0)
    if min(given.strength.values(), default=0) <= 0:
        raise ValueError(
            f"On a path, the strengths of {' and '.join(PENALISED_PARTS)} fix their ratio, and "
            "must be above zero. To leave terms free, name them as unpenalised."
        )
    greatest = max(given.strength.values())
    return replace(given, strength={part: x / greatest for part, x in given.strength.items()})


def _checked_strengths(strengths: Any, weakest: float | None) -> int | np.ndarray:
    """Check a number of strengths, or sort those given from the greatest to the least."""
    if weakest is not None and not (isinstance(weakest, Real) and 0 < weakest < 1):
        raise ValueError(f"weakest must lie between 0 and 1, such as 0.01; got {weakest!r}.")
    if isinstance(strengths, Integral):
        return whole_number("strengths", int(strengths), least=2)
    grid = np.ravel(strengths)
    if grid.dtype.kind not in "fiu" or not len(grid) or not np.all((grid > 0) & (grid < np.inf)):
        raise ValueError(f"strengths must be a count, or numbers above zero; got {strengths!r}.")
    if weakest is not None:
        raise ValueError("weakest is for a count of strengths, and these were given in full.")
    return np.unique(grid.astype(float))[::-1].copy()
