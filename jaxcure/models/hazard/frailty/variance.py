"""Inference about the frailty's variance, whose value of zero lies on a boundary.

The likelihood ratio for that value follows an even mixture of two chi-squares (Self and Liang
1987).
"""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from scipy.special import chdtrc

from jaxcure.analysis.comparison import refuse_as_not_nested
from jaxcure.analysis.profiles import first_root, maximise_holding
from jaxcure.analysis.starts import best_of_starts
from jaxcure.kernels.loop import Status
from jaxcure.kernels.settings import own_settings
from jaxcure.models.hazard.frailty.effects import frailty_posterior
from jaxcure.models.hazard.frailty.spec import FrailtySpec
from jaxcure.models.hazard.nesting import nested_null
from jaxcure.results.state import FitState
from jaxcure.results.tables import p_value_text

# Of the log-likelihood: a change that would show in a summary.
_VISIBLE = 1e-3
# Per event, a likelihood ratio that is only rounding.
_ROUNDING = 1e-9
# From the estimate, in the root of the variance. A profile that has not fallen by then never will.
_STRIDES = np.r_[0.0, 0.05 * 1.6 ** np.arange(11)]


def mixture_p_value(statistic: float, df: int) -> float:
    """Give the p-value of a likelihood ratio for `df` parameters, one of them a variance at 0."""
    if statistic <= 0:
        return 1.0
    return float(chdtrc(df, statistic) + (chdtrc(df - 1, statistic) if df > 1 else 0.0)) / 2


def lr_p_value(null: FitState, full: FitState, statistic: float, df: int) -> float:
    """Give the p-value of `lr_test`, where the larger model has a frailty."""
    if isinstance(null.spec, FrailtySpec):
        return float(chdtrc(df, statistic))
    return mixture_p_value(_beyond_rounding(full, statistic), df)


def nested_frailty(null: FitState, full: FitState) -> FitState:
    """Check that `null` is within `full`, which has a frailty."""
    null = nested_null(null, full)
    if isinstance(null.spec, FrailtySpec):
        if null.spec.distribution != full.spec.distribution:
            refuse_as_not_nested("their frailties have different distributions")
        ours, theirs = (np.asarray(x.cohort.arrays.group) for x in (null, full))
        if len(np.unique(np.c_[ours, theirs], axis=0)) > min(ours.max(), theirs.max()) + 1:
            refuse_as_not_nested("their frailties have different groups")
    return null


def _beyond_rounding(state: FitState, statistic: float) -> float:
    """Set a likelihood ratio to zero if it is only rounding. Its p-value is then 1, not a half."""
    return statistic if statistic > _ROUNDING * (state.weights @ state.sample.event) else 0.0


def _ratio_against_none(state: FitState) -> float:
    """Fit the model without its frailty, and give twice the fall in the log-likelihood, or NaN."""
    sample = state.sample
    without = {
        name: getattr(sample, name)[:-1] for name in ("columns", "offsets", "bases", "reach")
    }
    sample = sample._replace(**without, group=None, unit=None)
    problem = replace(state.problem, spec=state.spec.without_frailty(), sample=sample)
    null = best_of_starts(problem, False, None)
    if null.convergence.status > Status.UNIDENTIFIED:
        return np.nan
    return 2 * (state.loglik - float(null.inference.loglik))


def with_frailty_tested(state: FitState) -> FitState:
    """Finish a fit: check its quadrature, and add the test of no frailty to its summary."""
    if state.status > Status.UNIDENTIFIED:
        return state
    warnings = [state.warning]
    if not (error := np.abs(frailty_posterior(state).error).sum()) < _VISIBLE:
        warnings.append(
            f"The quadrature is in doubt: a finer one moves the log-likelihood by {error:.2g}. The "
            "frailty's variance may be too large for these groups to determine."
        )
    cohort = state.cohort
    if cohort.arrays.cluster is not None or (state.sandwich and np.any(cohort.weights != 1)):
        test = "no likelihood ratio holds under clusters or sampling weights"
    elif np.isnan(statistic := _ratio_against_none(state)):
        test = "no test, since that model could not be fitted"
    elif statistic < -2 * _VISIBLE:
        test = "no test, since that model has the higher likelihood"
        warnings.append(
            "The model without frailty fits better, so this is not the highest maximum."
        )
    else:
        statistic = _beyond_rounding(state, statistic)
        p_value = p_value_text(mixture_p_value(statistic, 1), least=1e-4).strip()
        test = f"likelihood ratio {statistic:.2f}, p-value {p_value} (50:50 chi-square mixture)"
    description = replace(state.description, facts={**state.description.facts, "No frailty": test})
    return replace(state, description=description, warning=" ".join(filter(None, warnings)))


class _UnfollowedError(Exception):
    """A maximisation at a fixed variance did not converge."""


class VarianceProfile:
    """The likelihood's maximum at each root of the variance."""

    def __init__(self, state: FitState) -> None:
        self._state = state
        self._place = len(state.sample.reach) - 1
        self.estimate = float(np.sqrt(state.solution.convergence.reached[self._place]))
        self.found: dict[float, tuple[float, Any]] = {
            self.estimate: (state.loglik, state.solution.point)
        }

    def deviance(self, scale: float) -> float:
        """Give twice the fall in the log-likelihood, starting from the nearest maximum known."""
        if scale not in self.found:
            start = np.array(self.found[min(self.found, key=lambda x: abs(x - scale))][1])
            start[self._place] = scale
            held = np.eye(self._place + 1)[-1]
            with own_settings():
                found = maximise_holding(self._state.problem, start, held)
                loglik, point, status = jax.device_get(found)
            if status != Status.CONVERGED:
                raise _UnfollowedError
            self.found[scale] = float(loglik), point
        return max(2 * (self._state.loglik - self.found[scale][0]), 0.0)

    def limit(self, side: int, z: float) -> float:
        """Find the variance's lower (`side` -1) or upper (+1) limit, or NaN on a failure."""
        places = np.array(list(dict.fromkeys(np.maximum(self.estimate + side * _STRIDES, 0.0))))
        try:
            root = first_root(lambda x: np.sqrt(self.deviance(x)) - z, places)
        except _UnfollowedError:
            return np.nan
        return 0.0 if side < 0 and root == np.inf else root**2


def profile_variance(state: FitState, z: float) -> tuple[Any, ...]:
    """Make the variance's row of `Fit.profile`, and last say if the profile rose above the fit."""
    profile = VarianceProfile(state)
    limits = [profile.limit(side, z) for side in (-1, 1)]
    try:
        statistic = _beyond_rounding(state, profile.deviance(0.0))
    except _UnfollowedError:
        statistic = np.nan
    rose = max(loglik for loglik, _ in profile.found.values()) > state.loglik + _VISIBLE
    return profile.estimate**2, statistic, mixture_p_value(statistic, 1), *limits, rose
