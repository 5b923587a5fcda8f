"""Which cumulative residuals a fit is checked by, and their observed and simulated paths."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcure.engine.checkpoint import choose_seed
from jaxcure.kernels.loop import Status
from jaxcure.kernels.resampling import seed_key, subkey
from jaxcure.kernels.settings import own_settings
from jaxcure.models.hazard.check.sums import (
    NullDistribution,
    ResidualProcess,
    null_distribution,
    null_paths,
)
from jaxcure.models.hazard.structures import Mixture
from jaxcure.options import whole_number
from jaxcure.results.check import PREDICTOR, Check, Paths
from jaxcure.results.state import FitState

BASELINE = "baseline"  # the check whose sum has no covariate

_POINTS = 100
_BLOCK = 1000
_KEPT = 200
# A sum that the fit's own equations hold at zero varies by rounding error alone.
_ROUNDING = 1e-9
# A wrong scale shows most in the tails, so its sums are divided by this share of their own variance
# and the rest of the largest. The other checks would then reject a true model too often.
_OWN_VARIANCE = 0.95


class ProcessDefinition(NamedTuple):
    """One cumulative sum to test: the check that it belongs to, and the term that it uses."""

    check: str
    part: str
    term: str
    values: np.ndarray  # for each row of the cohort


class ResidualCheck:
    """The cumulative sums of one fit's residuals, over time and over each term."""

    # What the first sum, that of the linear predictor over time, tests.
    first_test = "transformation"

    def __init__(self, state: FitState) -> None:
        self.state = state

    @classmethod
    def run(cls, state: FitState, paths: int, seed: int | None) -> Check:
        """Test a fit by its cumulative residuals, for `Fit.check`."""
        if state.spec.penalty or state.design:
            raise ValueError(
                "check() takes a fit without a design or a penalty: its paths are those of "
                "residuals whose scores sum to zero over a whole cohort."
            )
        if not has_variances(state):
            alert = state.diagnosis().alert()
            raise ValueError(f"A check needs a fit that converged, with variances. {alert}")
        paths = whole_number("paths", paths, least=1)
        seed = choose_seed(seed, None)
        check = cls(state)
        if not (found := check.simulate(check.definitions(), paths, seed)):
            raise ValueError(
                "There is nothing to check: no term bears on the time of the event, and none has "
                "more values than the model fits exactly."
            )
        return Check(state, found, paths, seed, check.clock_label())

    def definitions(self) -> Iterator[ProcessDefinition]:
        """Yield the sums to test. The last part is the one that bears on the time of the event."""
        timed = self.state.spec.parts[-1]
        yield ProcessDefinition(self.first_test, timed, PREDICTOR, self.state.predictor(timed))
        yield from self.of_terms([timed], self.state.cohort.encoders)

    def of_terms(self, timed: list[str], parts: Iterable[str]) -> Iterator[ProcessDefinition]:
        """Yield the sums over time of the `timed` parts' terms, and those that test each form."""
        cohort = self.state.cohort
        terms = {
            part: dict(zip(cohort.encoders[part].names, cohort.arrays.design[part].T, strict=True))
            for part in parts
        }
        yield from (ProcessDefinition("time", x, *term) for x in timed for term in terms[x].items())
        for part, columns in terms.items():
            several = (term for term in columns.items() if len(np.unique(term[1])) > 2)
            yield from (ProcessDefinition("form", part, *term) for term in several)

    def clock(self) -> tuple[np.ndarray, float]:
        """Give each row's place on the axis of time, and what the solver's centring adds to it."""
        return self.state.cohort.arrays.time, 0.0

    def clock_label(self) -> str:
        """Name the axis of time."""
        return self.state.description.time_label

    def null_distribution(self, *arguments: Any) -> NullDistribution:
        """Compute one sum, and its covariance if the model is true."""
        return null_distribution(*arguments)

    def simulate(self, wanted: Iterable[ProcessDefinition], count: int, seed: int) -> list[Paths]:
        """Find the observed and simulated paths of each sum that can depart from zero."""
        state = self.state
        found = []
        with own_settings():
            for definition in (x for x in wanted if np.ptp(x.values) > 0 or x.check == BASELINE):
                process, grid = self._process(definition)
                point = state.solution.point
                null = self.null_distribution(state.linearised, point, process, state.sandwich)
                observed, covariance, unadjusted = jax.device_get(null)
                if not covariance.max() <= _ROUNDING * unadjusted:
                    found.append(_paths(definition, grid, observed, covariance, count, seed))
        return found

    def _process(self, definition: ProcessDefinition) -> tuple[ResidualProcess, np.ndarray]:
        """Convert a definition to the arrays that compiled code takes, with its unpadded grid."""
        state = self.state
        weights = state.cohort.weights
        event = state.cohort.arrays.event
        values = definition.values
        if over_time := definition.check != "form":
            clock, centring = self.clock()
            grid = _grid(clock[event], weights[event])
            if definition.check != BASELINE:
                values = (values - np.average(values, weights=weights)) / np.ptp(values)
            waves = int(np.ceil(np.cbrt(event.sum() if state.sandwich else weights @ event)))
        else:
            grid = _grid(values, weights)
            centring = 0.0
            waves = _POINTS
        return ResidualProcess(
            values=np.pad(values[state.source_rows], (0, len(state.weights) - len(values))),
            grid=np.pad(grid + centring, (0, _POINTS - len(grid)), mode="edge"),
            over_time=over_time,
            of_cure=isinstance(state.spec.structure, Mixture) and definition.part == "incidence",
            smoother=_smoother(len(grid), waves),
        ), grid


def has_variances(state: FitState) -> bool:
    """Say whether a fit converged and has finite variances."""
    return state.status == Status.CONVERGED and bool(np.isfinite(state.solution.covariance).all())


def _grid(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Choose every distinct value, or as many quantiles as there is room for."""
    distinct, codes = np.unique(values, return_inverse=True)
    if len(distinct) <= _POINTS:
        return distinct
    shares = np.cumsum(np.bincount(codes, weights)) / weights.sum()
    return np.unique(distinct[np.searchsorted(shares, np.arange(1, _POINTS + 1) / _POINTS - 1e-9)])


def _smoother(points: int, waves: int) -> np.ndarray:
    """Build the matrix that keeps a path's line to its last value, and a few sine waves about it.

    A secant's noise from one time to the next would widen the simulated paths.
    """
    matrix = np.eye(points)
    if waves < points - 1:
        shares = np.arange(1, points + 1) / points
        basis = np.sin(np.pi * np.outer(shares, np.arange(1, waves + 1)))
        line = np.outer(shares, matrix[-1])
        matrix = line + basis @ np.linalg.pinv(basis) @ (matrix - line)
    return np.pad(matrix, (0, _POINTS - points))


def _paths(
    definition: ProcessDefinition,
    grid: np.ndarray,
    observed: np.ndarray,
    covariance: np.ndarray,
    count: int,
    seed: int,
) -> Paths:
    """Standardise one sum, and find its p-value from `count` simulated paths."""
    real = np.arange(_POINTS) < len(grid)
    variance = np.diagonal(covariance) * real
    own = _OWN_VARIANCE * (definition.check == "scale")
    scale = real / np.sqrt(own * variance + (1 - own) * variance.max())
    observed = (scale * observed)[real]
    covariance = scale[:, None] * covariance * scale
    reached = 0
    for first in reversed(range(0, count, _BLOCK)):
        drawn = null_paths(subkey(seed_key(seed), first), covariance, _BLOCK)
        simulated = np.asarray(drawn)[: count - first, real]
        reached += int(np.sum(np.abs(simulated).max(axis=1) >= np.abs(observed).max()))
    p_value = reached / count if np.isfinite(covariance).all() else np.nan
    return Paths(*definition[:3], grid, observed, simulated[:_KEPT].copy(), p_value)
