"""The predictions of a model with a shared frailty: marginal, or conditional on the frailty."""

import copy
import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import Any, NoReturn, Self

import numpy as np
import pandas as pd

from jaxcure.data.messages import refuse_rows
from jaxcure.data.table import column_of
from jaxcure.models.hazard.cell_values import CellInputs, CellValues
from jaxcure.models.hazard.curves import HazardCurves, SmoothCurves
from jaxcure.models.hazard.frailty.effects import predicted_frailties
from jaxcure.models.hazard.frailty.marginal import frailty_on_smooth, frailty_on_steps
from jaxcure.models.hazard.step.curves import StepCurves
from jaxcure.results.prediction.curves import Request, Rows

_OWN_GROUP = "group"


class FrailtyCurves(HazardCurves):
    """Curves that average over the frailty, unless they are `given` one."""

    given: float | str | None = None

    @cached_property
    def shared_spec(self) -> Any:
        """The specification without its bound on the groups, which no curve depends on."""
        return replace(self.spec, groups=0)

    def at_frailty(self, frailty: Any) -> Self:
        """Copy the curves, conditional on a frailty or on that predicted for each row's group."""
        own = isinstance(frailty, str) and frailty == _OWN_GROUP
        is_number = isinstance(frailty, Real) and not isinstance(frailty, bool)
        if not (own or (is_number and 0 < frailty < math.inf)):
            raise ValueError(
                f"frailty must be a positive factor on the hazard, such as 1, or {_OWN_GROUP!r} "
                f"for that of each row's own group; got {frailty!r}."
            )
        found = copy.copy(self)
        found.given = frailty
        # A group's frailty and the baseline err together, and the delta method knows only one.
        found.has_intervals = not own
        return found

    def rows(self, new: pd.DataFrame | None, kind: str) -> Rows:
        rows = super().rows(new, kind)
        if self.given is None:
            return rows
        frailty = self._own_frailties(new) if isinstance(self.given, str) else self.given
        *others, latency, scale = rows.predictors
        return rows._replace(predictors=[*others, latency + np.log(frailty), scale])

    def _own_frailties(self, new: pd.DataFrame | None) -> np.ndarray:
        """Look up the predicted frailty of each row's group."""
        cohort = self.state.cohort
        frame = cohort.rows if new is None else new
        table = predicted_frailties(self.state, 0.95)
        labels = column_of(frame, str(cohort.group_column))
        place = pd.Index(table["group"]).get_indexer(pd.Index(labels))
        problem = f"The group {cohort.group_column!r} is one that the fit does not know"
        refuse_rows(place < 0, frame.index, problem, "For a new group, leave out frailty.")
        return table["estimate"].to_numpy()[place]

    def random_errors(self, count: int, generator: np.random.Generator) -> NoReturn:
        raise ValueError(
            "A model with a frailty takes no draws(): the estimate of its variance is too far from "
            "normal. Use bootstrap()."
        )

    def outcome_kinds(self) -> Mapping[Any, str]:
        raise ValueError(
            "A model with a frailty takes no simulate(), which draws each row on its own and so "
            "would lose what a group shares. Write a Scenario."
        )


class StepFrailtyCurves(FrailtyCurves, StepCurves):
    """The curves of a shared frailty under a step baseline."""

    def _evaluate(self, points: CellInputs, request: Request) -> CellValues:
        baseline = self._baseline[self._slot(points)]
        return frailty_on_steps(self.shared_spec, points, baseline, request, self.given is None)


class SmoothFrailtyCurves(FrailtyCurves, SmoothCurves):
    """The curves of a shared frailty under a parametric or spline baseline."""

    def _evaluate(self, points: CellInputs, request: Request) -> CellValues:
        frame = self.fitted.frame
        frame = frame._replace(columns=(), bases=(), reach=frame.reach[:0])
        own = self.vector[self.coefficient_count :]
        return frailty_on_smooth(self.shared_spec, frame, own, points, request, self.given is None)
