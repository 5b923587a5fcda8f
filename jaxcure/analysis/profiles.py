"""Profile-likelihood intervals and tests for each coefficient."""

import warnings
from collections.abc import Callable
from typing import cast

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int
from scipy.special import chdtrc

from jaxcure.data.levels import fitted_term_name
from jaxcure.data.messages import quoted
from jaxcure.errors import ConvergenceWarning, DataError
from jaxcure.kernels.compiling import compiled
from jaxcure.kernels.loop import Status
from jaxcure.kernels.objective import Likelihood
from jaxcure.kernels.problem import Problem
from jaxcure.kernels.settings import own_settings
from jaxcure.results.state import FitState
from jaxcure.results.tables import critical_value

# In standard errors. A profile that has not fallen by the last of these never will.
_STRIDES = 1.5 ** np.arange(13)
_RISE = 1e-3  # of the log-likelihood, beyond any rounding


class _MaximisationError(Exception):
    """A maximisation along the profile did not converge."""


def require_likelihood(state: FitState, what: str) -> None:
    """Refuse `what` unless likelihood ratios hold for the fit.

    They need independent subjects whose weights are frequencies.
    """
    cohort = state.cohort
    if not state.spec.has_likelihood:
        raise ValueError(
            f"{what} needs a likelihood, and this model solves estimating equations. Use the Wald "
            "intervals of tidy(), or the bootstrap."
        )
    if state.sparse is not None:
        raise ValueError(f"{what} does not hold after a penalty has selected terms.")
    if state.design is not None:
        kind = "weighted likelihood" if state.design.likelihood else "pseudo-likelihood"
        raise ValueError(
            f"{what} does not hold under a two-phase design, since the ratios of its {kind} are "
            "not chi-square. Use the Wald intervals of tidy(), or the bootstrap."
        )
    sampling_weights = state.sandwich and np.any(cohort.weights != 1)
    if cohort.arrays.cluster is not None or sampling_weights:
        raise ValueError(
            f"{what} does not hold under clusters or sampling weights. Use the Wald intervals of "
            "tidy(), or the bootstrap."
        )


def profile_coefficients(
    state: FitState, terms: str | list[str] | None, level: float
) -> pd.DataFrame:
    """Do the work of `Fit.profile`, which documents the arguments."""
    require_likelihood(state, "A profile interval")
    state.support.require("profile")
    if state.status != Status.CONVERGED:
        raise ValueError(f"A profile needs a fit that converged. {state.diagnosis().failure()}")
    labels = state.cohort.labels.iloc[: len(state.sample.reach)]
    z = critical_value(level)
    if terms is not None:
        known = labels["term"].unique()
        in_full = np.array([name for _, name in state.cohort.names][: len(labels)])
        names = {*known, *in_full}
        wanted = [fitted_term_name(x, names) for x in np.atleast_1d(terms).tolist()]
        if unknown := [term for term in wanted if term not in names]:
            raise DataError(f"The fit has no term {quoted(unknown)}. It has {quoted(known)}.")
        labels = labels[labels["term"].isin(wanted) | np.isin(in_full, wanted)]
    rows = []
    for term in labels.index:
        if own := state.support.routines.get(f"profile_{labels['part'][term]}"):
            rows.append(own(state, z))
            continue
        estimate = float(state.solution.convergence.reached[term])
        profile = _Profile(state, term)
        zero = -estimate / profile.error
        limits = [profile.limit(side, z) for side in (-1, 1)]
        statistic = profile.deviance_if_found(zero)
        # Under a second peak the first crossing may lie on the wrong side of zero.
        side = int(zero > 0)
        followed = not np.isnan([statistic, limits[side]]).any()
        if followed and (abs(limits[side]) < abs(zero)) != (statistic > z**2):
            limits[side] = profile.limit_given(zero, z)
        low, high = (estimate + profile.error * limit for limit in limits)
        rows.append((estimate, statistic, chdtrc(1, statistic), low, high, profile.rose))
    columns = ["estimate", "statistic", "p_value", "conf_low", "conf_high", "rose"]
    table = labels.reset_index(drop=True).join(pd.DataFrame(rows, columns=columns))
    for faulty, message in (
        (table.pop("rose").astype(bool), "rises above the fit. Fit again with more starts"),
        (table.isna().any(axis=1), "could not be followed all the way, so some figures are NaN"),
    ):
        if faulty.any():
            warning = f"The profile of {quoted(table['term'][faulty])} {message}."
            warnings.warn(warning, ConvergenceWarning, stacklevel=3)
    return table


class _Profile:
    """One coefficient's profile, by its distance from the estimate in standard errors."""

    def __init__(self, state: FitState, term: int) -> None:
        solution = state.solution
        p = len(state.sample.reach)
        slopes = solution.slopes[term, :p]
        self.error = float(np.sqrt(solution.covariance[term, term]))
        self.rose = False
        self._state = state
        self._held = slopes / np.linalg.norm(slopes)
        # The other coefficients begin where the quadratic model would put them.
        along = solution.inference.covariance[:p, :p] @ slopes / self.error
        self._along = np.pad(along, (0, len(solution.point) - p))
        self._found = {0.0: (0.0, solution.point)}

    def deviance(self, distance: float) -> float:
        """Give twice the fall in the log-likelihood at a distance."""
        # Each maximisation begins at the nearest maximum on the way, to stay on one ridge.
        while distance not in self._found:
            near = max((x for x in self._found if 0 <= x / distance < 1), key=abs)
            stride = max(2.0, abs(near))
            self._maximise(near, float(np.clip(distance, near - stride, near + stride)))
        return self._found[distance][0]

    def _maximise(self, near: float, distance: float) -> None:
        start = self._found[near][1] + (distance - near) * self._along
        with own_settings():
            found = maximise_holding(self._state.problem, start, self._held)
            loglik, point, status = jax.device_get(found)
        if status != Status.CONVERGED:
            raise _MaximisationError
        self.rose |= loglik > self._state.loglik + _RISE
        self._found[distance] = (max(2 * (self._state.loglik - loglik), 0.0), point)

    def deviance_if_found(self, distance: float) -> float:
        """Give the deviance, or NaN if a maximisation on the way failed."""
        try:
            return self.deviance(distance)
        except _MaximisationError:
            return np.nan

    def limit(self, side: int, z: float) -> float:
        """Find the distance of the lower (`side` -1) or upper (+1) confidence limit."""
        return self._crossing(side, z, np.r_[0, z * _STRIDES])

    def limit_given(self, distance: float, z: float) -> float:
        """Find the limit on the side of `distance`, and beyond it just if the test accepts it."""
        places = np.r_[0, z * _STRIDES]
        if self.deviance(distance) > z**2:
            places = np.r_[places[places < abs(distance)], abs(distance)]
        else:
            places = np.r_[abs(distance), places[places > abs(distance)]]
        return self._crossing(int(np.sign(distance)), z, places)

    def _crossing(self, side: int, z: float, places: np.ndarray) -> float:
        def excess(distance: float) -> float:
            return float(np.sqrt(self.deviance(side * distance)) - z)

        try:
            return side * first_root(excess, places)
        except _MaximisationError:
            return np.nan


def first_root(excess: Callable[[float], float], places: np.ndarray) -> float:
    """Find the first root of `excess` along `places`, or give infinity if there is none.

    `excess` must be negative at the first place.
    """
    from scipy.optimize import brentq  # slow to import

    for inside, outside in zip(places[:-1].tolist(), places[1:].tolist(), strict=True):
        if excess(outside) > 0:
            return float(brentq(excess, inside, outside, xtol=1e-7))
    return np.inf


@compiled
def maximise_holding(
    problem: Problem, start: Array, held: Float[Array, " p"]
) -> tuple[Float[Array, ""], Array, Int[Array, ""]]:
    """Maximise with no move along `held`. Give the log-likelihood, the point and the status."""
    objective = problem.objective()
    solver = problem.solver
    state = solver.maximise(objective, solver.begin(objective, start), held=held)
    return cast(Likelihood, objective).penalised_loglik(state.point), state.point, state.status
