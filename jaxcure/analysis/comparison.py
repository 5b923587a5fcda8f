"""Compare fits by their likelihoods: information criteria, and the likelihood-ratio test."""

import warnings
from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from jaxcure.analysis.profiles import require_likelihood
from jaxcure.data.cohort import Cohort
from jaxcure.errors import ConvergenceWarning
from jaxcure.kernels.loop import Status
from jaxcure.kernels.spec import ModelSpec
from jaxcure.results.diagnosis import STATUS_NAMES
from jaxcure.results.state import FitState


def compare_states(states: Mapping[Any, FitState]) -> pd.DataFrame:
    """Do the work of `compare`, for fits by name."""
    for name in (name for name, state in states.items() if not state.spec.has_likelihood):
        raise ValueError(
            f"Fit {name!r} solves estimating equations, and has no likelihood to rank."
        )
    (first, reference), *others = states.items()
    for state in states.values():
        state.support.require("compare")
        require_rankable(state.spec, state.resampled, state.sandwich)
    for name, state in others:
        if reason := _why_incomparable(reference, state):
            raise ValueError(f"Fits {first!r} and {name!r} cannot be compared: {reason}.")
    status, size, loglik = (
        np.array([getattr(state, name) for state in states.values()])
        for name in ("status", "parameters", "loglik")
    )
    subjects = reference.resampled.subjects(reference.sandwich)
    return criteria(pd.DataFrame({"model": list(states)}), status, size, loglik, subjects)


def require_rankable(spec: ModelSpec, cohort: Cohort, sandwich: bool) -> None:
    """Refuse a penalty or sampling weights, under which AIC and BIC do not hold."""
    if spec.penalty is not None:
        raise ValueError(
            "A penalised likelihood does not rank models. Use cross_validate(), or profile() for "
            "a test."
        )
    cohort.require_unit_weights(sandwich, "AIC and BIC")


def criteria(
    labels: pd.DataFrame, status: np.ndarray, size: np.ndarray, loglik: np.ndarray, subjects: float
) -> pd.DataFrame:
    """Add AIC and BIC to some fits' labels. `size` counts each one's parameters."""
    loglik = np.where(status <= Status.UNIDENTIFIED, loglik, np.nan)
    table = labels.assign(status=STATUS_NAMES[status], parameters=size, loglik=loglik)
    table = table.assign(aic=2 * size - 2 * loglik, bic=np.log(subjects) * size - 2 * loglik)
    return table.assign(**{f"delta_{x}": table[x] - table[x].min() for x in ("aic", "bic")})


def _why_incomparable(a: FitState, b: FitState) -> str:
    if any(x.design and not x.design.likelihood for x in (a, b)):
        return "the pseudo-likelihood of a FADS design does not rank models"
    if bool(a.spec.step_baselines) != bool(b.spec.step_baselines):
        return (
            "one has a step baseline and the other a smooth one, whose likelihoods differ in kind"
        )
    if a.spec.tie_method != b.spec.tie_method:
        return "they take tied times in different ways"
    if (a.sample.background is None) != (b.sample.background is None):
        return "only one has a background hazard, whose own survival its likelihood leaves out"
    if (a.sample.competing is None) != (b.sample.competing is None):
        return "only one has the competing cause in its likelihood"
    if set(a.cohort.causes) != set(b.cohort.causes):
        return "they tell different causes apart"
    ours = _outcomes(a)
    theirs = _outcomes(b)
    if ours.shape != theirs.shape or not np.allclose(ours, theirs, rtol=1e-9, atol=0):
        return (
            "their rows, times or weights differ. If a column has missing values, drop those rows "
            "before both fits"
        )
    if a.spec.step_baselines and not np.array_equal(_jumps(a), _jumps(b)):
        return "their strata differ, and so their step baselines have different numbers of jumps"
    return ""


def _outcomes(state: FitState) -> np.ndarray:
    """Total the weight of each distinct outcome.

    An entry cancels a censoring, so split rows do not show.
    """
    arrays = state.cohort.arrays
    weights = state.cohort.weights
    right = np.where(state.cohort.failed, state.cohort.end, np.inf)
    blank = np.zeros(len(weights))
    # By label, since the codes depend on which cause is of interest.
    ranks = np.r_[0, 1 + np.argsort(np.argsort([str(x) for x in state.cohort.causes]))]
    cause = None if arrays.cause is None else ranks[np.asarray(arrays.cause)]
    optional = arrays.background, cause, arrays.competing
    marks = next((x for x in optional if x is not None), blank)
    rows = np.c_[arrays.time, right, marks]
    if arrays.entry is not None:
        rows = np.r_[rows, np.c_[arrays.entry, blank + np.inf, blank]]
        weights = np.r_[weights, -weights]
    distinct, position = np.unique(rows, axis=0, return_inverse=True)
    totals = np.bincount(position.ravel(), weights)
    informative = (distinct[:, 0] > 0) | (distinct[:, 1] < np.inf)
    return np.c_[distinct, totals][informative & (np.abs(totals) > 1e-9 * weights.max())]


def _jumps(state: FitState) -> np.ndarray:
    """Give the number of strata, and then the time of each jump of a step baseline."""
    cohort = state.cohort
    event = cohort.arrays.event
    times = np.unique(np.c_[cohort.end[event], cohort.stratum[event]], axis=0)[:, 0]
    return np.r_[state.sample.strata, times]


def likelihood_ratio_test(null: FitState, full: FitState) -> pd.DataFrame:
    """Do the work of `lr_test`."""
    for name, state in (("smaller", null), ("larger", full)):
        require_likelihood(state, "A likelihood-ratio test")
        if state.status != Status.CONVERGED:
            raise ValueError(
                f"The {name} model has no maximum to test. {state.diagnosis().failure()}"
            )
    compare_states({"smaller": null, "larger": full})
    if null.parameters >= full.parameters:
        refuse_as_not_nested("it does not have fewer parameters")
    # Where a model declares no way to tell, as for a user's own function, only its author knows.
    if all("nesting" in state.support for state in (null, full)):
        null = full.support.routine("nesting")(null, full)
    statistic = 2 * (full.loglik - null.loglik)
    df = full.parameters - null.parameters
    if statistic < -1e-6 * max(1.0, abs(full.loglik) / 1000):
        raise ValueError("The larger model stopped at a lower maximum. Fit it with more starts.")
    if full.warning:
        warnings.warn(f"The test may not hold. {full.warning}", ConvergenceWarning, stacklevel=3)
    statistic = max(statistic, 0.0)
    own = full.support.routines.get("lr_p_value")
    p_value = chdtrc(df, statistic) if own is None else own(null, full, statistic, df)
    return pd.DataFrame([{"statistic": statistic, "df": df, "p_value": p_value}])


def refuse_as_not_nested(reason: str) -> NoReturn:
    """Refuse a likelihood-ratio test, and say why."""
    raise ValueError(f"The first model is not within the second: {reason}. Use compare().")


def require_within_span(inner: np.ndarray, outer: np.ndarray) -> None:
    """Refuse the test unless each column of `inner` is a combination of those of `outer`."""
    residuals = inner - outer @ np.linalg.lstsq(outer, inner)[0]
    if np.any(np.abs(residuals).max(axis=0) > 1e-7 * np.maximum(np.abs(inner).max(axis=0), 1)):
        refuse_as_not_nested("it has a term that the other lacks")
