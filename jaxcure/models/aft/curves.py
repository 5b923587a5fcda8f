"""The curves of a linear model for the time: step functions, shifted for each subject."""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcure.kernels.compiling import compiled
from jaxcure.kernels.problem import Problem
from jaxcure.kernels.settings import own_settings
from jaxcure.kernels.variance import unit_effects
from jaxcure.models.aft.equations import RankEquations
from jaxcure.models.hazard.cell_values import CellInputs
from jaxcure.models.hazard.step.baseline import StepBaseline, check_slots, slot_keys, unpacked_steps
from jaxcure.models.hazard.step.curves import StepCurves
from jaxcure.models.hazard.step.tables import VarianceTables, tabulate_variance
from jaxcure.results.prediction.curves import Cells, Request, Rows, beyond_rounding
from jaxcure.results.prediction.predictor import require_agreement
from jaxcure.results.prediction.time_curves import MOST_STEPS
from jaxcure.results.state import FitState
from jaxcure.storage.fields import packed


class Staircase(NamedTuple):
    """A cumulative hazard by slot. The first slot of each stratum begins at minus infinity."""

    residual: Float[Array, "... slots"]  # where each begins
    hazard: Float[Array, "... slots"]

    @property
    def opens(self) -> np.ndarray:
        """Which slots open a stratum."""
        return np.asarray(self.residual) == -np.inf

    def at(self, stratum: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """Read each stratum's cumulative hazard at some residuals."""
        bounds = np.r_[np.flatnonzero(self.opens), len(self.residual)]
        found = np.empty(len(residual))
        for k in np.unique(stratum):
            own = slice(bounds[k], bounds[k + 1])
            step = np.searchsorted(self.residual[own], residual[stratum == k], side="right") - 1
            found[stratum == k] = self.hazard[own][step]
        return found


class ResidualCurve(NamedTuple):
    """The residuals' cumulative hazard at the fit and at the ends of each secant."""

    fitted: Staircase
    sides: Staircase  # for each span, ahead and behind
    spans: Float[Array, "p p"]
    tie: Float[Array, ""]
    tables: VarianceTables | None  # at fixed ranks


def _staircase(objective: RankEquations, point: Array) -> Staircase:
    ranked = objective.ranked(point)
    mixture = ranked.mixture
    begins = jax.ops.segment_min(ranked.residual, mixture.sample.slot, mixture.slots)
    jumps = mixture.unpack(objective.of_mixture(point))[1]
    return Staircase(begins.at[mixture.sample.openings].set(-jnp.inf), mixture.accumulate(jumps))


@partial(compiled, static="sandwich")
def residual_curve(problem: Problem, point: Array, sandwich: bool) -> ResidualCurve:
    """Compute what predictions need of a rank fit."""
    objective = cast(RankEquations, problem.objective())
    linear = objective.linearise(point)
    ranked = objective.ranked(point)
    secants = linear.kept
    inner = linear.block
    here = objective.of_mixture(point)
    tables = None
    if objective.sample.unit is None:
        own = unit_effects(ranked.mixture, here, inner.leading, sandwich)
        whole = unit_effects(objective, point, linear.leading, sandwich)
        effects = jnp.c_[own, whole[ranked.order]]
        tables = tabulate_variance(
            ranked.mixture, here, inner.block, effects.T @ effects, effects, sandwich
        )
        tables = tables._replace(covariance=tables.covariance[:, own.shape[1] :])
    sides = jax.vmap(jax.vmap(partial(_staircase, objective)))(secants.sides)
    fitted = _staircase(objective, point)
    return ResidualCurve(fitted, sides, secants.spans, objective.data_scale.tie, tables)


class CurveSecants(NamedTuple):
    """How a rank fit's curve moves with the latency coefficients."""

    sides: list[tuple[Staircase, Staircase]]  # for each span, ahead and behind
    spans: np.ndarray
    tie: float


class RankCurves(StepCurves):
    """The predictions of a rank fit, as step functions of the residual.

    A gradient is in the coefficients, and then in `L` at fixed ranks.
    """

    hazard_remedy = ""
    _ranks: CurveSecants

    def _read_fit(self, state: FitState) -> StepBaseline:
        with own_settings():
            found = residual_curve(state.linearised, state.solution.point, state.sandwich)
            fitted, sides, spans, tie, tables = jax.device_get(found)

        def rises(side: tuple[int, int]) -> Staircase:
            kept = np.r_[True, np.diff(sides.hazard[side]) > 0] | sides.opens[side]
            return Staircase(sides.residual[side][kept], sides.hazard[side][kept])

        both_sides = [(rises((k, 0)), rises((k, 1))) for k in range(len(spans))]
        self._ranks = CurveSecants(both_sides, spans, float(tie))
        drift = None
        # Each stratum's curve would drift in its own way, so with strata none is given.
        if self.fitted.settled and not self.fitted.converged and state.sample.strata == 1:
            incidence, latency = state.sample.columns
            at_events = np.average(latency, axis=1, weights=state.weights * state.sample.event)
            drift = np.r_[np.zeros(len(incidence)), at_events][None] @ self.fitted.flat
        # The other slots begin at the residuals of censored subjects.
        jumps = state.solution.inference.vector[len(self.covariance) :]
        slots = np.flatnonzero(fitted.opens | (jumps > 0))
        tables = jax.tree.map(lambda x: x[slots], tables)
        opens = fitted.opens[slots]
        begins = fitted.residual[slots]
        times = np.unique(begins[~opens])
        keys = slot_keys(times, np.cumsum(opens) - 1, begins)
        return StepBaseline(times, keys, fitted.hazard[slots], slots, tables, drift)

    def _read_file(self, saved: Mapping[str, Any]) -> StepBaseline:
        steps = unpacked_steps(saved, self.fitted.flat)
        ranks = saved["ranks"]
        require_agreement(ranks is not None and steps.slots[0] == 0, "its steps")
        require_agreement(len(ranks["spans"]) == len(self.fitted.bases[-1].shift), "its steps")
        if self.fitted.converged:  # a prediction solves with the spans, and a singular one raises
            np.linalg.inv(ranks["spans"].T)
        sides = [(Staircase(*ahead), Staircase(*behind)) for ahead, behind in ranks["sides"]]
        strata = len(self.fitted.strata.levels)
        check_slots(steps._replace(slots=np.arange(len(steps.slots))), strata, 1)
        openings = [side.opens.sum() for pair in sides for side in pair]
        require_agreement(all(count == strata for count in openings), "its steps")
        self._ranks = CurveSecants(sides, ranks["spans"], ranks["tie"])
        return steps

    def saved_state(self) -> dict[str, Any]:
        ranks = packed(self._ranks, ("sides", "spans", "tie"))
        return {"steps": super().saved_state()["steps"] | {"ranks": ranks}}

    def _kept_times(self, least: int) -> np.ndarray:
        """Keep none: each subject reads the curve and its secants at residuals of their own."""
        return np.zeros(0)

    def _saved_at(self, times: np.ndarray) -> dict[str, Any]:
        strata = len(self.fitted.strata.levels)
        level = np.full(strata, -np.inf), np.zeros(strata)
        count = len(self._ranks.spans)
        ranks = {"sides": [(level, level)] * count, "spans": np.eye(count), "tie": 0.0}
        return super()._saved_at(times) | {"ranks": ranks}

    def plot_times(self) -> np.ndarray:
        """Add an even grid, since each subject's curve has steps of its own."""
        return np.union1d(super().plot_times(), np.linspace(0, self.fitted.follow_up, MOST_STEPS))

    @cached_property
    def _slot_starts(self) -> tuple[np.ndarray, np.ndarray]:
        """The stratum of each slot, and the residual at which it begins."""
        stratum, place = np.divmod(self._steps.keys, len(self._times) + 1)
        return stratum, self.edges()[place]

    @cached_property
    def _last_residuals(self) -> np.ndarray:
        """The residual of each stratum's last event."""
        stratum, begins = self._slot_starts
        return begins[np.r_[np.diff(stratum) > 0, True]]

    def _slot(self, points: CellInputs) -> np.ndarray:
        """Find the step on which each residual lies. One tied with an event has reached it."""
        return super()._slot(points._replace(time=points.time + self._ranks.tie))

    def _points(self, rows: Rows, row: np.ndarray, time: np.ndarray) -> CellInputs:
        incidence, shift = (predictor[row] for predictor in rows.predictors)
        residual = self.spec.latency.residuals(time, shift)
        in_tail = residual > self._last_residuals[rows.stratum[row]] + self._ranks.tie
        return CellInputs((incidence, np.zeros_like(shift)), rows.stratum[row], residual, in_tail)

    def cells(self, rows: Rows, row: np.ndarray, time: np.ndarray, request: Request) -> Cells:
        """Predict, with the gradient in the latency taken from the secants.

        The latency moves both the curve and the subject on it, and the secants see the two
        together.
        """
        cells = super().cells(rows, row, time, request)
        incidence, latency = rows.loadings
        if cells.slope is None:
            return cells
        residual = self.spec.latency.residuals(time, rows.predictors[1][row])
        slopes = self._secants(rows.stratum[row], residual, latency[row])
        cells.gradient[:, incidence.shape[1] :] = (cells.slope * slopes).T
        return cells

    def _secants(
        self, stratum: np.ndarray, residual: np.ndarray, loadings: np.ndarray
    ) -> np.ndarray:
        """Give the slopes of `L` in the latency coefficients, for subjects at these residuals."""
        spans = self._ranks.spans
        rises = np.zeros((len(spans), len(residual)))
        for k, shift in enumerate((loadings @ spans).T):
            for side, sign in enumerate((1, -1)):
                reached = residual - sign * shift + self._ranks.tie
                rises[k] += sign * self._ranks.sides[k][side].at(stratum, reached) / 2
        return np.linalg.solve(spans.T, rises)

    def displaced(self, error: np.ndarray) -> Self:
        """Copy the curves with other parameters. The residuals' curve follows the latency too."""
        count = len(self._ranks.spans)
        own, on_sums = np.split(error, [len(self.vector)])
        slopes = self._secants(*self._slot_starts, np.zeros((len(on_sums), count)))
        return super().displaced(np.r_[own, on_sums + own[len(own) - count :] @ slopes])

    def _ingredient_moves(
        self, rows: Rows, row: np.ndarray, time: np.ndarray, kind: str
    ) -> np.ndarray:
        """Test the predictors themselves, since secants say nothing along a flat direction."""
        incidence, latency = (loadings[row] for loadings in rows.loadings)
        if kind == "cure":
            gradient = np.c_[incidence, np.zeros_like(latency)]
            return beyond_rounding(gradient @ self.fitted.flat, gradient)
        if self._steps.drift is None:  # a file may lack it, and a fit with strata does
            return np.ones(len(row), bool)
        # The curve moves with the events, so only a move against them counts.
        gradient = np.c_[np.zeros_like(incidence), latency]
        change = gradient @ self.fitted.flat - self._steps.drift
        return beyond_rounding(change, np.c_[gradient, np.ones(len(row))])

    def last_event_times(self, rows: Rows, row: np.ndarray) -> np.ndarray:
        return self.times_of(rows, row, self._last_residuals[rows.stratum[row]])

    def edges(self) -> np.ndarray:
        return np.r_[-np.inf, self._times]

    def panels(self, horizon: float) -> np.ndarray:
        return np.r_[self.edges(), np.inf]

    def drops(self) -> np.ndarray:
        return self._last_residuals + 2 * self._ranks.tie

    def times_of(self, rows: Rows, row: np.ndarray, clock: np.ndarray) -> np.ndarray:
        """Say when some subjects' residuals reach edges of their own strata, at or before `clock`.

        The limits of a curve vary between its steps, and must not be read at another stratum's.
        """
        if len(self._last_residuals) > 1:
            stratum = rows.stratum[row]
            keys = slot_keys(self._times, stratum, clock)
            own = self._slot_starts[1][np.searchsorted(self._steps.keys, keys, side="right") - 1]
            drop = self.drops()[stratum]
            clock = np.select([clock == np.inf, clock >= drop], [clock, drop], own)
        with np.errstate(over="ignore"):
            return self.spec.latency.time(clock + rows.predictors[1][row])

    def jump_times(self) -> np.ndarray:
        """Give none: they differ by subject, and the residuals have a tolerance of their own."""
        return np.zeros(0)
