"""Is anybody cured? A likelihood-ratio test, referred to a parametric bootstrap.

No cure is a boundary of the model, and there the incidence slopes are not identified. So the ratio
is no chi-square, nor a fixed mixture of them (Peng, Dear and Carriere 2001).
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, cast

import jax
import numpy as np
import pandas as pd

from jaxcure.analysis.starts import best_of_starts, start_perturbations, with_knots_on_host
from jaxcure.designs.base import canonical_row_order
from jaxcure.engine import runner
from jaxcure.engine.executor import Placement
from jaxcure.errors import ConvergenceWarning
from jaxcure.kernels.arrange import arrange
from jaxcure.kernels.loop import Status
from jaxcure.kernels.problem import Problem
from jaxcure.kernels.resampling import seed_key
from jaxcure.kernels.sample import Arrays, padded_size
from jaxcure.models.hazard.cure_test_job import FollowUpCurve, NoCureJob
from jaxcure.models.hazard.spec import HazardSpec
from jaxcure.models.hazard.structures import Mixture
from jaxcure.results.nonparametric import risk_table
from jaxcure.results.state import FitState

# A ratio below this is what the solver leaves on its way to the boundary of no cure.
_ROUNDING = 1e-4
_MOST_SUBJECTS = 5_000_000
# Stands for a share of zero. A risk set can empty before others enter, and their curve must go on.
_NOBODY = 1e-20
_FAMILY = "Use a family such as baseline='weibull', or RoystonParmar()."
_LEVELS_OFF = (
    "This baseline can level off without cure. So the test is only of whether a cure model fits "
    f"better than one such curve, and a large p-value is no evidence against cure. {_FAMILY}"
)


def cure_test(
    without_cure: Callable[[bool], HazardSpec],
    levels_off: bool,
    state: FitState,
    replicates: int,
    seed: int,
    starts: int | None,
    placement: Placement,
    progress: bool | None,
) -> pd.DataFrame:
    """Do the work of `Fit.test_cure`, which documents the last arguments.

    Args:
        without_cure: Builds the null model's specification.
        levels_off: Whether the baseline can make a plateau by itself.
    """
    _check_fit(state)
    spec = without_cure(state.sandwich)
    if levels_off:
        _check_distinct(state, spec)
        warnings.warn(_LEVELS_OFF, stacklevel=3)
    job, statistic = no_cure_job(state, spec, seed, starts)
    [reports] = runner.run([job], replicates, placement, progress=progress)
    ratios = reports["statistic"][reports["status"] == Status.CONVERGED]
    if failed := replicates - len(ratios):
        warnings.warn(
            f"In {failed:,} of {replicates:,} replicates a fit did not reach its maximum. They are "
            "left out of the p-value.",
            ConvergenceWarning,
            stacklevel=3,
        )
    statistic = statistic if statistic > _ROUNDING else 0.0
    extreme = np.sum(np.maximum(ratios, 0.0) >= statistic)
    p_value = (1 + extreme) / (1 + len(ratios)) if len(ratios) else np.nan
    error = np.sqrt(p_value * (1 - p_value) / max(len(ratios), 1))
    found = {"statistic": statistic, "p_value": p_value, "p_value_mcse": error}
    return pd.DataFrame([found | {"replicates": len(ratios), "failed": failed, "seed": seed}])


def _check_fit(state: FitState) -> None:
    """Refuse a fit whose data cannot be simulated, or that has no likelihood ratio."""
    arrays = state.cohort.arrays
    weights = state.cohort.weights
    reasons = {
        "a fit without a penalty": state.spec.penalty is not None or state.sparse is not None,
        "a whole cohort, since it does not simulate a two-phase design": state.design is not None,
        "a fit without clusters, since it simulates each subject on its own": (
            arrays.cluster is not None
        ),
        "frequencies, since no likelihood ratio holds under sampling weights": (
            state.sandwich and np.any(weights != 1)
        ),
        "exact times, since a fit does not say when visits take place": arrays.right is not None,
        "a fit without a background, since it would have to simulate the other deaths": (
            arrays.background is not None
        ),
        "a row for each subject, since covariates are unknown past an event": (
            arrays.subject is not None
        ),
        "finite times: a subject with an infinite one is known to be cured": (
            np.isinf(arrays.time).any()
        ),
        f"weights that are whole numbers of subjects, {_MOST_SUBJECTS:,} at most": (
            np.any(weights % 1 != 0) or weights.sum() > _MOST_SUBJECTS
        ),
    }
    for need in filter(reasons.get, reasons):
        raise ValueError(f"The test of cure needs {need}.")
    if state.status > Status.UNIDENTIFIED:  # a boundary is what a fit without cure reaches
        raise ValueError(f"The test of cure needs a maximum. {state.diagnosis().failure()}")


def _check_distinct(state: FitState, null: HazardSpec) -> None:
    """Refuse a baseline of any shape where it makes the two models one."""
    if not (null.step_baselines or cast(Any, null).baseline.linear):
        return
    has_covariates = any(np.ptp(x, axis=0).any() for x in state.cohort.arrays.design.values())
    if not (has_covariates and isinstance(state.spec.structure, Mixture)):
        raise ValueError(
            "A step or Spline baseline can level off by itself, so the model without cure has this "
            f"plateau too, and there is nothing to test. {_FAMILY}"
        )


def no_cure_job(
    state: FitState, null: HazardSpec, seed: int, starts: int | None
) -> tuple[NoCureJob, float]:
    """Fit the null model, and give the job that simulates from it and the observed ratio."""
    arrays, weights = _subjects(state)
    null_arrays = _with_one_predictor(arrays, state.spec)
    sample, order = arrange(null, null_arrays, weights, xp=np)
    problem = with_knots_on_host(Problem.of(null, state.solver, sample, weights[order]))
    solution = best_of_starts(problem, False, None)
    if solution.convergence.status > Status.UNIDENTIFIED:
        raise ValueError("The model without cure did not reach a maximum, so there is no test.")
    in_order = partial(jax.tree.map, lambda x: x[order])
    job = NoCureJob(
        cure=state.spec,
        null=problem,
        vector=solution.inference.vector,
        arrays=in_order(arrays),
        null_arrays=in_order(null_arrays),
        censoring=_censoring_curve(arrays, weights),
        key=seed_key(seed),
        cure_starts=len(start_perturbations(state.problem, starts)),
        null_starts=len(start_perturbations(problem, None)),
    )
    return job, 2 * (state.loglik - float(solution.inference.loglik))


def _subjects(state: FitState) -> tuple[Arrays, np.ndarray]:
    """Give each subject a row, in an order that is not the table's, and pad with weights of 0."""
    cohort = state.cohort
    order = canonical_row_order(cohort.arrays)
    rows = np.repeat(order, cohort.weights[order].astype(int))
    padding = (0, padded_size(len(rows)) - len(rows))
    padded = np.pad(rows, padding, mode="edge")
    return jax.tree.map(lambda x: x[padded], cohort.arrays), np.pad(np.ones(len(rows)), padding)


def _with_one_predictor(arrays: Arrays, spec: HazardSpec) -> Arrays:
    """Drop a mixture's incidence terms. Those of a promotion-time model join its latency terms."""
    design = dict(arrays.design)
    offset = dict(arrays.offset)
    incidence = design.pop("incidence")
    shift = offset.pop("incidence")
    if not isinstance(spec.structure, Mixture):
        slopes = incidence[:, np.ptp(incidence, axis=0) > 0]
        design["latency"] = np.c_[slopes, design.get("latency", slopes[:, :0])]
        offset["latency"] = shift + offset.get("latency", 0.0)
    return replace(arrays, design=design, offset=offset)


def _censoring_curve(arrays: Arrays, weights: np.ndarray) -> FollowUpCurve:
    """Estimate the distribution of censoring, with what is left of it at the longest time."""
    times, censored, at_risk = risk_table(arrays.time, ~arrays.event, weights, arrays.entry)
    kept = 1 - censored / np.where(censored > 0, at_risk, 1.0)
    hazard = np.cumsum(-np.log(np.maximum(kept, _NOBODY)))
    padding = (0, len(weights) - len(times))
    return FollowUpCurve(*(np.pad(x, padding, mode="edge") for x in (times, hazard)))
