"""The cumulative incidence that a Fine-Gray model predicts."""

from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from jaxcure.analysis.fitted_curves import plot_one_incidence
from jaxcure.models.hazard.step.curves import StepCurves
from jaxcure.plots.axes import FITTED
from jaxcure.results.prediction.curves import Cells, Request, Rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_KIND = "cumulative_incidence"


class FineGrayCurves(StepCurves):
    """The cause's incidence, with intervals that are normal in its log cumulative hazard."""

    kinds = averaged = (_KIND,)

    def usual_kind(self, at_times: bool) -> str:
        return _KIND

    def outcome_kinds(self) -> NoReturn:
        raise ValueError(
            "A Fine-Gray model says nothing of when the competing causes occur, so it cannot "
            "simulate. CompetingMixture models every cause."
        )

    def cells(self, rows: Rows, row: np.ndarray, time: np.ndarray, request: Request) -> Cells:
        points = self._points(rows, row, time)
        slot = self._slot(points)
        baseline = self._baseline[slot]
        with np.errstate(all="ignore"):
            value = np.log(baseline) + rows.predictors[0][row]
            slope = np.where(baseline > 0, 1.0, 0.0)
            if request.natural:
                hazard = np.exp(value)
                slope = np.exp(value - hazard)
                value = -np.expm1(-hazard)
            in_baseline = np.where(baseline > 0, slope / baseline, 0.0)
        return Cells(value, slope[:, None] * rows.loadings[0][row], slot, in_baseline)

    def from_interval_scale(self, values: np.ndarray, kind: str) -> Any:
        with np.errstate(over="ignore"):
            return -np.expm1(-np.exp(values))

    def depend_on_faults(
        self, rows: Rows, row: np.ndarray, time: np.ndarray, kind: str
    ) -> np.ndarray:
        return self._ingredient_moves(rows, row, time, kind)


def plot_cause(
    curves: FineGrayCurves,
    by: str | None,
    ax: "Axes | None",
    bands: bool = True,
    at_risk: bool = True,
) -> "Axes":
    """Draw the mean fitted incidence over its Aalen-Johansen estimate."""
    return plot_one_incidence(curves, curves.plot_times(), FITTED, by, ax, bands, at_risk)
