"""The curves of a linear model for the time: one step function, shifted for each subject."""

import jax
import numpy as np

from jaxcure.kernels.curves import Points, Request
from jaxcure.kernels.ranks.curve import residual_curve
from jaxcure.results.prediction.curves import Cells, Rows, StepCurves
from jaxcure.results.record import Record


class RankedCurves(StepCurves):
    """The clock is the residual. A gradient is in the coefficients, then in `L` at fixed ranks."""

    def _read_baseline(self, record: Record) -> None:
        with jax.enable_x64(True):
            found = residual_curve(record.linearised, record.solution.point, record.sandwich)
        self._curve, self._model = jax.device_get(found), record.form.linear
        begins, self._baseline = self._curve.fitted
        self._times = begins[self.vector[len(self.covariance) :] > 0]
        self._tabulated = self._curve.tables

    def _place(self, begins: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """A time that is tied with an event has reached it."""
        return np.searchsorted(begins, residual + self._curve.tie, side="right") - 1

    def _slot(self, points: Points) -> np.ndarray:
        return self._place(self._curve.fitted.residual, np.asarray(points.time))

    def _points(self, rows: Rows, row: np.ndarray, time: np.ndarray) -> Points:
        incidence, shift = (predictor[row] for predictor in rows.predictors)
        residual = self._model.residuals(time, shift)
        in_tail = residual > self._times[-1] + self._curve.tie
        return Points((incidence, np.zeros_like(shift)), rows.stratum[row], residual, in_tail)

    def cells(self, rows: Rows, row: np.ndarray, time: np.ndarray, request: Request) -> Cells:
        """The latency moves both the curve and the subject on it, as the secants see together."""
        cells, (incidence, latency) = super().cells(rows, row, time, request), rows.loadings
        if cells.slope is None:
            return cells
        residual, spans = self._model.residuals(time, rows.predictors[1][row]), self._curve.spans
        rises = np.zeros((len(spans), len(row)))
        for k, shift in enumerate((latency[row] @ spans).T):
            for side, sign in enumerate((1, -1)):
                begins, hazard = (x[k, side] for x in self._curve.sides)
                rises[k] += sign * hazard[self._place(begins, residual - sign * shift)] / 2
        cells.gradient[:, incidence.shape[1] :] = (cells.slope * np.linalg.solve(spans.T, rises)).T
        return cells

    def edges(self) -> np.ndarray:
        return np.r_[-np.inf, self._times]

    def panels(self, horizon: float) -> np.ndarray:
        return np.r_[self.edges(), np.inf]

    def drops(self) -> np.ndarray:
        return self._times[-1:] + 2 * self._curve.tie

    def times_of(self, rows: Rows, row: np.ndarray, clock: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return self._model.time(clock + rows.predictors[1][row])
