"""The predictions of a hazard model with a step baseline."""

from collections.abc import Callable, Mapping
from typing import Any, Self, cast

import jax
import numpy as np
from scipy.linalg import block_diag

from jaxcure.data.ties import snap
from jaxcure.kernels.settings import own_settings
from jaxcure.models.hazard.cell_values import CellInputs, CellValues, on_steps
from jaxcure.models.hazard.curves import HazardCurves
from jaxcure.models.hazard.step.baseline import (
    StepBaseline,
    check_slots,
    packed_steps,
    slot_keys,
    steps_of,
    unpacked_steps,
)
from jaxcure.models.hazard.step.tables import VarianceTables
from jaxcure.models.hazard.step.variance import StepVariance, baseline_response
from jaxcure.results.prediction.curves import Cells, Request, beyond_rounding
from jaxcure.results.prediction.kept_times import step_times
from jaxcure.results.prediction.predictor import Predictor, require_agreement
from jaxcure.results.state import FitState


class StepCurves(HazardCurves):
    """The curves of a step baseline. A gradient is in the coefficients, then in each slot's `L`."""

    rule = (np.array([0.5]), np.array([1.0]))

    continuous = False
    # For one who asks for a hazard.
    hazard_remedy = " Fit with baseline=Spline()."
    # The endings of the kinds that a coarsened baseline cannot give.
    read_every_jump: tuple[str, ...] = ("quantile", "restricted_mean")

    def __init__(
        self,
        fitted: Predictor,
        source: Callable[[], FitState],
        saved: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(fitted, source)
        self._steps = self._read_fit(source()) if saved is None else self._read_file(saved)
        self._times = self._steps.times
        self._baseline = self._steps.baseline
        matrix = None if saved is None else saved["matrix"]
        self.spread = StepVariance(self._steps, fitted.covariance, source, matrix)

    @staticmethod
    def kept_event_times(state: FitState) -> np.ndarray:
        return state.event_times

    def _read_fit(self, state: FitState) -> StepBaseline:
        """Read the baseline from a fit, with its drift along any flat directions."""
        steps = steps_of(state)
        if self.fitted.converged or not self.fitted.settled:
            return steps
        if steps.tables is not None and steps.tables.chain is not None:
            response = steps.tables.chain.response
        else:
            with own_settings():
                response = jax.device_get(baseline_response(state.problem, state.solution.point))
        return steps._replace(drift=-np.asarray(response) @ self.fitted.flat)

    def _read_file(self, saved: Mapping[str, Any]) -> StepBaseline:
        """Read the baseline from a saved fit."""
        steps = unpacked_steps(saved, self.fitted.flat)
        require_agreement(saved["ranks"] is None, "its steps")
        check_slots(steps, len(self.fitted.strata.levels), self.spec.step_baselines)
        return steps

    def saved_state(self) -> dict[str, Any]:
        matrix = self.spread.matrix()  # first, since it fills in the tables on the way
        tables = self.spread.tables(np.arange(len(self._steps.slots)))
        return {"steps": packed_steps(self._steps, tables, matrix)}

    def coarsened(self, least: int) -> Self:
        times = self._kept_times(least)
        fitted = self.fitted.with_round_times(least, times, float(times.max(initial=0.0)))
        return type(self)(fitted, self.source, self._saved_at(times))

    def _kept_times(self, least: int) -> np.ndarray:
        """Choose the times of a coarsened baseline. With none, only cure can be predicted."""
        cohort = self.state.cohort
        return step_times(cohort, [cohort.arrays.event], least)

    def _saved_at(self, times: np.ndarray) -> dict[str, Any]:
        """Build a file's `steps` from `L` at these times alone, with its exact covariances."""
        strata = len(self.fitted.strata.levels)
        stratum = np.arange(strata).repeat(len(times) + 1)
        time = np.tile(np.r_[-np.inf, times], strata)
        keys = slot_keys(self._times, stratum, snap(time, self._times))
        slots = np.searchsorted(self._steps.keys, keys, side="right") - 1
        pieces = np.split(np.arange(len(self._baseline)), self.spec.step_baselines or 1)
        slots = np.concatenate([piece[slots] for piece in pieces])
        size = len(self.vector)
        whole = np.zeros((size + len(slots),) * 2)
        if len(times):
            units = np.arange(self.size) == np.r_[:size, size + slots][:, None]
            whole = self.covariance_of(units.astype(float))
        matrix = whole[size:, size:]
        tables = VarianceTables(cast(Any, matrix.diagonal()), cast(Any, whole[size:, :size]))
        keys = slot_keys(times, stratum, time)
        steps = StepBaseline(times, keys, self._baseline[slots], np.arange(len(slots)), tables)
        return packed_steps(steps, tables, matrix)

    @classmethod
    def restored(
        cls, fitted: Predictor, source: Callable[[], FitState], saved: Mapping[str, Any]
    ) -> Self:
        require_agreement(saved["steps"] is not None, "its baseline")
        return cls(fitted, source, saved["steps"])

    def check_kind(self, kind: str) -> None:
        super().check_kind(kind)
        if "hazard" in kind:
            raise ValueError(f"A step baseline has jumps and no hazard.{self.hazard_remedy}")
        if self.fitted.coarsened and kind not in self.timeless and not len(self._times):
            raise ValueError("This fit is coarsened, and has no curves. It predicts kind='cure'.")
        if self.fitted.coarsened and kind.endswith(self.read_every_jump):
            raise ValueError(
                f"This fit is coarsened, and kind={kind!r} needs the curve at every time. Those "
                "kinds that need it at only one time still hold, at the times that were kept."
            )

    def outcome_kinds(self) -> Mapping[Any, str]:
        if self.fitted.coarsened:
            raise ValueError("This fit is coarsened, and to simulate needs the whole curve.")
        return super().outcome_kinds()

    def accuracy_times(self) -> np.ndarray | None:
        return self._times if self.fitted.coarsened and len(self._times) else None

    @property
    def size(self) -> int:
        return len(self.vector) + len(self._baseline)

    def _slot(self, points: CellInputs) -> np.ndarray:
        """Find the slot in which each cell's time lies."""
        key = slot_keys(self._times, np.asarray(points.stratum), np.asarray(points.time))
        return np.searchsorted(self._steps.keys, key, side="right") - 1

    def _evaluate(self, points: CellInputs, request: Request) -> CellValues:
        lead = 0.0 if points.lead is None else points.lead
        baseline = self._baseline[self._slot(points)] + lead
        return on_steps(self.shared_spec.structure, points, baseline, request)

    def _join(
        self, value: np.ndarray, gradient: np.ndarray, direct: np.ndarray, points: CellInputs
    ) -> Cells:
        return Cells(value, gradient, self._slot(points), direct)

    def moves_when_flat(self, cells: Cells) -> np.ndarray:
        """Mark the cells that change along a flat direction, allowing for the baseline.

        The baseline follows the coefficients, and makes up for a reference level at fault.
        """
        slot = cast(np.ndarray, cells.slot)
        slope = cast(np.ndarray, cells.slope)
        if (drift := self._steps.drift) is None:  # a file may lack it
            return super().moves_when_flat(cells) | (slope != 0)
        change = cells.gradient @ self.fitted.flat + slope[:, None] * drift[slot]
        return beyond_rounding(change, np.c_[cells.gradient, slope * self._baseline[slot]])

    def pointwise_variance(self, cells: Cells) -> np.ndarray:
        slot = cells.slot
        slope = cells.slope
        if slot is None or slope is None:
            return self.variance(cells.gradient)
        variance, joint, _ = self.spread.tables(slot[slope != 0])
        crossed = cells.gradient @ self.covariance + 2 * slope[:, None] * joint[slot]
        own = np.where(slope != 0, slope**2 * variance[slot], 0.0)
        return np.sum(crossed * cells.gradient, axis=1) + own

    def variance(self, gradients: np.ndarray) -> np.ndarray:
        return self.spread.variance(gradients)

    def covariance_of(self, gradients: np.ndarray) -> np.ndarray:
        return self.spread.covariance(gradients)

    def random_errors(self, count: int, generator: np.random.Generator) -> np.ndarray:
        return self.spread.random_errors(count, generator)

    def reported(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        matrix = block_diag(*(basis.matrix for basis in self.fitted.bases))
        return vectors @ matrix.T, np.broadcast_to(matrix, (len(vectors), *matrix.shape))

    def displaced(self, error: np.ndarray) -> Self:
        """Copy the curves with other parameters, and with `L` moved on the log scale.

        Each stratum's values are then sorted, which makes them a baseline again and changes them
        little (Chernozhukov, Fernandez-Val and Galichon 2009).
        """
        moved = super().displaced(error)
        rising = self._baseline > 0
        change = np.where(rising, error[len(self.vector) :], 0.0)
        baseline = self._baseline * np.exp(change / np.where(rising, self._baseline, 1.0))
        # Each stratum and each cause opens with a slot at zero.
        curve = np.cumsum(~rising)
        baseline = baseline[np.lexsort((baseline, curve))]
        moved._baseline = np.minimum(baseline, 1.0) if self.spec.sums_to_one else baseline
        return moved

    def edges(self) -> np.ndarray:
        return np.union1d(0.0, self._times)

    def default_times(self) -> np.ndarray:
        return self.fitted.event_times

    def jump_times(self) -> np.ndarray:
        return self._times
