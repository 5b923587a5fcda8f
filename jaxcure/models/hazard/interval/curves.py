"""The predictions of a step baseline that was fitted to interval-censored times."""

from typing import Any, NoReturn

import numpy as np

from jaxcure.models.hazard.cell_values import CellInputs, CellValues, on_steps
from jaxcure.models.hazard.step.baseline import StepBaseline, packed_steps, slot_keys
from jaxcure.models.hazard.step.curves import StepCurves
from jaxcure.models.hazard.step.tables import VarianceTables
from jaxcure.results.prediction.curves import Cells, Request
from jaxcure.results.state import FitState

NO_CURVE_INTERVALS = (
    "A step baseline for intervals converges at the cube root of n, to a limit that is not normal, "
    "so its curves have no standard errors, intervals, bands or draws. For those, fit with "
    "baseline=Spline()."
)


def _jumps(state: FitState) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the stratum and the time of each jump, in order, and the baseline from there on."""
    sample = state.sample
    fitted = state.solution.diagnostics
    events = np.flatnonzero(sample.event & fitted.jumps[sample.extra.right])
    slots, first = np.unique(sample.extra.right[events], return_index=True)
    rows = events[first]
    stratum = np.zeros(len(rows), int) if sample.stratum is None else sample.stratum[rows]
    return np.asarray(stratum), np.asarray(sample.end[rows]), fitted.baseline[slots]


class IntervalCurves(StepCurves):
    """Curves that fall at the right end of each innermost interval, and have no intervals.

    The probability of cure depends on the coefficients alone, and keeps its interval.
    """

    @staticmethod
    def kept_event_times(state: FitState) -> np.ndarray:
        return np.unique(_jumps(state)[1])

    def _read_fit(self, state: FitState) -> StepBaseline:
        stratum, time, values = _jumps(state)
        times = np.unique(time)
        strata = np.arange(state.sample.strata)
        keys = slot_keys(times, np.r_[strata, stratum], np.r_[np.full(len(strata), -1.0), time])
        order = np.argsort(keys)
        baseline = np.r_[np.zeros(len(strata)), values][order]
        # A file has a place for these, and nothing reads them.
        unused: Any = np.zeros(len(keys)), np.zeros((len(keys), len(self.vector)))
        tables = VarianceTables(*unused)
        return StepBaseline(times, keys[order], baseline, np.arange(len(keys)), tables)

    def saved_state(self) -> dict[str, Any]:
        return {"steps": packed_steps(self._steps, self.spread.tables(self._steps.slots), None)}

    def _kept_times(self, least: int) -> np.ndarray:
        """Keep none, since the curve's height at any time may rest on a few subjects' visits."""
        if not self.spec.has_cure:
            raise ValueError(
                "The fit cannot be coarsened. The height of a step baseline for intervals may rest "
                "on a few subjects. Fit a parametric baseline, or share the table from tidy()."
            )
        return np.zeros(0)

    def _evaluate(self, points: CellInputs, request: Request) -> CellValues:
        # After an infinite jump, a curve is where it would be at an infinite time.
        baseline = self._baseline[self._slot(points)]
        spent = np.isinf(baseline)
        time = np.where(spent, np.inf, points.time)
        points = points._replace(time=time, in_tail=points.in_tail | spent)
        return on_steps(self.shared_spec.structure, points, np.where(spent, 1.0, baseline), request)

    def why_no_intervals(self, kind: str) -> str:
        return "" if kind in self.timeless else NO_CURVE_INTERVALS

    def pointwise_variance(self, cells: Cells) -> np.ndarray:
        return self.variance(cells.gradient)

    def variance(self, gradients: np.ndarray) -> np.ndarray:
        """Compute the variances of functions of the coefficients alone."""
        own = gradients[:, : len(self.vector)]
        return np.maximum(np.sum(own @ self.covariance * own, axis=1), 0.0)

    def covariance_of(self, gradients: np.ndarray) -> NoReturn:
        raise ValueError(NO_CURVE_INTERVALS)

    def random_errors(self, count: int, generator: np.random.Generator) -> NoReturn:
        raise ValueError(NO_CURVE_INTERVALS)
