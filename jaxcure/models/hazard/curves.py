"""The predictions that all hazard models share, and those under a smooth baseline."""

import abc
from collections.abc import Callable, Collection, Mapping
from functools import cached_property
from typing import Any, Self

import jax
import numpy as np

from jaxcure.kernels.baselines.families import ParametricBaseline
from jaxcure.kernels.settings import own_settings
from jaxcure.models.hazard.cell_values import CellInputs, CellValues, from_interval_scale, on_smooth
from jaxcure.models.hazard.smooth.excess import nobody_has_excess
from jaxcure.models.hazard.smooth.monotone import FittedSpline
from jaxcure.models.hazard.step.paths import path_leads
from jaxcure.results.prediction.blocks import padded
from jaxcure.results.prediction.curves import Cells, Curves, Request, Rows
from jaxcure.results.prediction.kept_times import event_landmarks, round_follow_up
from jaxcure.results.prediction.parametric import ParametricCurves
from jaxcure.results.prediction.predictor import Predictor
from jaxcure.results.prediction.time_curves import TimeCurves
from jaxcure.results.state import FitState
from jaxcure.storage.solutions import check_mesh


class HazardCurves(TimeCurves):
    """The curves of a cure structure, whatever its baseline."""

    kinds: tuple[str, ...] = (
        *("cure", "survival", "hazard", "restricted_mean", "quantile"),
        *("uncured_survival", "uncured_hazard", "uncured_quantile", "cure_given_survival"),
    )
    averaged: tuple[str, ...] = ("cure", "survival", "restricted_mean", "hazard")

    @cached_property
    def shared_spec(self) -> Any:
        """The specification in a form whose programs serve any built-in transformation."""
        return self.spec.with_shared_transform()

    def usual_kind(self, at_times: bool) -> str:
        return "cure" if self.spec.has_cure and not at_times else "survival"

    def check_kind(self, kind: str) -> None:
        if "cure" in kind and not self.spec.has_cure:
            raise ValueError(f"A model without cure has no {kind!r}; it predicts kind='survival'.")

    def parts_read(self, kind: str) -> Collection[str]:
        return ["incidence"] if kind == "cure" else super().parts_read(kind)

    def from_interval_scale(self, values: np.ndarray, kind: str) -> Any:
        return from_interval_scale(self.shared_spec.structure, values, kind)

    def fitted_rows(self) -> Rows:
        """Give the fitted rows, with what any counting-process row carries over from earlier."""
        state = self.state
        rows = super().fitted_rows()
        if state.cohort.arrays.subject is None:
            return rows
        lead = np.empty(len(rows.stratum))
        with own_settings():
            found = path_leads(state.problem, state.solution.inference.vector)
            lead[state.source_rows] = np.asarray(found)[: len(lead)]
        return rows._replace(lead=lead)

    def _points(self, rows: Rows, row: np.ndarray, time: np.ndarray) -> CellInputs:
        """Pair these rows with these times."""
        stratum = rows.stratum[row]
        predictors = tuple(predictor[row] for predictor in rows.predictors)
        points = CellInputs(predictors, stratum, time, time > self.last_events[stratum])
        return points if rows.lead is None else points._replace(lead=rows.lead[row])

    def cells(self, rows: Rows, row: np.ndarray, time: np.ndarray, request: Request) -> Cells:
        points = self._points(rows, row, time)
        with own_settings():
            found = self._evaluate(jax.tree.map(padded, points), request)
            found = jax.tree.map(lambda x: np.asarray(x)[: len(row)], found)
        if found.by_predictor is None:
            return Cells(found.value, np.zeros((len(row), 0)))
        # The model fixes a probability of exactly 0 or 1, whatever its slopes come out as.
        fixed = found.value == 0 if request.natural else np.isinf(found.value)
        pairs = zip(found.by_predictor, rows.loadings, strict=True)
        gradient = np.hstack([np.where(fixed, 0.0, slope)[:, None] * x[row] for slope, x in pairs])
        return self._join(found.value, gradient, np.where(fixed, 0.0, found.direct.T).T, points)

    def depend_on_faults(
        self, rows: Rows, row: np.ndarray, time: np.ndarray, kind: str
    ) -> np.ndarray:
        """Mark the cells that depend on an infinite or unidentified coefficient.

        A curve has no slope left in a probability that has run to 0 or 1, and would seem free of
        it. So the test is of its ingredients: the incidence, and a log cumulative hazard.
        """
        found = np.zeros(len(row), bool)
        if "hazard" in kind:
            found |= self.moves_when_flat(self.cells(rows, row, time, Request(kind)))
        for ingredient in self.spec.structure.ingredients(kind):
            found |= self._ingredient_moves(rows, row, time, ingredient)
        return found

    def _ingredient_moves(
        self, rows: Rows, row: np.ndarray, time: np.ndarray, kind: str
    ) -> np.ndarray:
        """Mark the cells in which one ingredient changes along a flat direction.

        A cumulative hazard of zero has no slopes, so its value at the last event is tested.
        """
        here = self.cells(rows, row, time, Request(kind))
        moves = self.moves_when_flat(here)
        if np.isfinite(here.value).all():
            return moves
        last = self.cells(rows, row, self.last_event_times(rows, row), Request(kind))
        return moves | np.isinf(last.value) | (here.value == -np.inf) & self.moves_when_flat(last)

    @abc.abstractmethod
    def _evaluate(self, points: CellInputs, request: Request) -> CellValues:
        """Run the compiled prediction on padded cells."""

    @abc.abstractmethod
    def _join(
        self, value: np.ndarray, gradient: np.ndarray, direct: np.ndarray, points: CellInputs
    ) -> Cells:
        """Combine the gradient through the predictors with the `direct` one in the baseline."""


class SmoothCurves(HazardCurves, ParametricCurves):
    """The curves under a parametric or spline baseline."""

    @staticmethod
    def wholly_at_fault(state: FitState) -> bool:
        return Curves.wholly_at_fault(state) or nobody_has_excess(state)

    @classmethod
    def restored(
        cls, fitted: Predictor, source: Callable[[], FitState], saved: Mapping[str, Any]
    ) -> Self:
        check_mesh(fitted.mesh, fitted.spec.baseline, len(fitted.strata.levels))
        return super().restored(fitted, source, saved)

    def coarsened(self, least: int) -> Self:
        """Keep a family's whole curve, if its unit of time is the mean of the events' logs."""
        zero_tail = getattr(self.spec.structure, "zero_tail", False)
        if type(self.spec.baseline).mesh is not ParametricBaseline.mesh or zero_tail:
            raise ValueError(
                "The fit cannot be coarsened. A spline's knots, the Gompertz unit of time and the "
                "start of a zero tail are subjects' event times, and a baseline of your own may "
                "hold any. Use the step baseline, or another built-in family without a zero tail."
            )
        cohort = self.state.cohort
        times = event_landmarks(cohort, least)
        follow_up = max(round_follow_up(cohort, least), float(times[-1]))
        return type(self)(self.fitted.with_round_times(least, times, follow_up), self.source)

    def _evaluate(self, points: CellInputs, request: Request) -> CellValues:
        frame = self.fitted.frame
        vector = self.vector
        if self.spec.accelerate is None:  # then a program need not know how many terms there are
            frame = frame._replace(columns=(), bases=(), reach=frame.reach[:0])
            vector = vector[self.coefficient_count :]
        return on_smooth(self.shared_spec, frame, vector, points, request)

    def _join(
        self, value: np.ndarray, gradient: np.ndarray, direct: np.ndarray, points: CellInputs
    ) -> Cells:
        direct = np.pad(direct, ((0, 0), (len(self.vector) - direct.shape[1], 0)))
        direct[:, : gradient.shape[1]] += gradient
        return Cells(value, direct)

    def _spline(self, rows: Rows) -> FittedSpline | None:
        parameters = self.vector[self.coefficient_count :]
        return FittedSpline.of(
            self.spec, parameters, self.fitted.mesh, rows.predictors, rows.stratum
        )

    def improper(self, rows: Rows, until: float) -> str:
        spline = self._spline(rows)
        span = spline and spline.negative_span(np.arange(len(rows.stratum)), until)
        return f"The predicted hazard is negative {span}, so survival rises there." if span else ""

    def undetermined(self, rows: Rows, row: np.ndarray, time: np.ndarray, kind: str) -> np.ndarray:
        """Mark a negative hazard too, since it is given as zero."""
        found = super().undetermined(rows, row, time, kind)
        spline = self._spline(rows) if "hazard" in kind else None
        return found if spline is None else found | spline.is_negative(row, time)

    @property
    def has_faults(self) -> bool:
        """Whether some estimate is unsound, or a spline has no hazard at all.

        A spline can converge to that in a stratum without excess mortality.
        """
        baseline = self.spec.baseline
        if not baseline.linear:
            return super().has_faults
        masses = self.vector[self.coefficient_count :].reshape(-1, baseline.size)
        return super().has_faults or not masses.any(axis=1).all()
