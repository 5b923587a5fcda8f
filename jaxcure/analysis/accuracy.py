"""Predict some subjects' risks from a fit, and score them as an `Accuracy`."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcure.data.cohort import Cohort, read_weights
from jaxcure.data.groups import group_codes
from jaxcure.data.layout import Layout
from jaxcure.data.messages import refuse_rows
from jaxcure.data.outcomes import read_outcomes
from jaxcure.data.table import Table, as_frame
from jaxcure.data.ties import snap
from jaxcure.errors import DataError
from jaxcure.kernels.sample import Arrays, any_cause
from jaxcure.options import one_of
from jaxcure.results.accuracy import Accuracy, Scored
from jaxcure.results.accuracy_errors import ScoredSample
from jaxcure.results.accuracy_scores import Outcomes
from jaxcure.results.prediction.curves import Curves
from jaxcure.results.prediction.kept_times import require_kept
from jaxcure.results.prediction.predict import given_grid
from jaxcure.results.state import FitState

NOT_SCORED = (
    "Censoring weights need Surv(time, event) or Surv(time, cause), with no entry times, "
    "intervals or background hazard."
)


def can_score(arrays: Arrays) -> bool:
    """Say whether censoring weights suit these outcomes."""
    return arrays.entry is None and arrays.right is None and arrays.background is None


class ScoredSubjects(NamedTuple):
    """The subjects on whom a fit's risks are scored."""

    new: pd.DataFrame | None  # without it, they are the fitted rows
    index: pd.Index
    outcomes: Outcomes
    sample: ScoredSample

    @classmethod
    def of(cls, cohort: Cohort) -> "ScoredSubjects":
        """Take a cohort's own rows, whose weights are frequencies."""
        if not can_score(arrays := cohort.arrays):
            raise ValueError(NOT_SCORED)
        outcomes = Outcomes(arrays.time, arrays.event, cohort.failed, cohort.weights)
        return cls(None, cohort.rows.index, outcomes, ScoredSample.of(cohort, sandwich=False))

    @classmethod
    def fitted(cls, state: FitState) -> "ScoredSubjects":
        """Take a fit's own rows, unless its design makes them unrepresentative."""
        if state.design is not None and state.phases is None:
            raise ValueError("The measured rows of a FADS design are no sample. Give new rows.")
        return cls.of(state.cohort)._replace(sample=ScoredSample.fitted(state))

    @classmethod
    def read(
        cls,
        new: Table,
        layout: Layout,
        weights: str | ArrayLike | None,
        cluster: str | None,
        variance: str | None,
    ) -> "ScoredSubjects":
        """Read new rows, and drop those of weight zero."""
        usual = "model" if cluster is None else "sandwich"
        variance = one_of(
            "variance", usual if variance is None else variance, ["model", "sandwich"]
        )
        if cluster is not None and variance != usual:
            raise ValueError("A cluster needs variance='sandwich', which is then the default.")
        frame = as_frame(new)
        response = layout.response
        if response.entry or response.right or layout.background:
            raise ValueError(NOT_SCORED)
        name, weight = read_weights(frame, weights)
        refuse_rows(np.isnan(weight), frame.index, f"The weight {name!r} is missing", "Fill it in.")
        if not len(frame := frame[weight > 0]):
            raise DataError("The table has no rows with any weight.")
        arrays = read_outcomes(response, frame, layout.landmarks).arrays
        outcomes = Outcomes(arrays.time, arrays.event, any_cause(arrays), weight[weight > 0])
        codes = group_codes("cluster", cluster, frame)
        if codes is not None and codes.max() == 0:
            raise DataError(f"There is only one cluster in {cluster!r}. Leave it out.")
        sample = ScoredSample(outcomes.weights, variance == "sandwich", codes)
        return cls(frame, frame.index, outcomes, sample)

    def scored(
        self, times: np.ndarray, risks: np.ndarray, fold: np.ndarray | None = None
    ) -> Scored:
        """Set their predicted risks beside them."""
        return Scored(self.index, self.outcomes, self.sample, times, risks, fold)

    def grid(self, times: ArrayLike | None) -> np.ndarray:
        """Check the times at which to score. The default is the quartiles of the events' times."""
        time, event = self.outcomes[:2]
        if not event.any():
            raise DataError("The rows have no events, so there is nothing to score the risks by.")
        grid = given_grid("survival", times, None)
        if grid is None:
            early = time[event & (time < time.max())]
            spread = early if len(early) else time[event]
            grid = np.quantile(spread, [0.25, 0.5, 0.75], method="lower")
        grid = np.unique(snap(grid, time))
        first = time[event].min()
        if not len(grid) or grid[0] < first or grid[-1] > time.max() or np.isinf(grid[-1]):
            raise DataError(
                f"times must lie from the first event, at {first:g}, to a finite time on or "
                f"before the longest follow-up, {time.max():g}; got {grid.tolist()}."
            )
        return grid


def risks(
    curves: Curves, new: pd.DataFrame | None, times: np.ndarray, chosen: np.ndarray | None = None
) -> np.ndarray:
    """Predict the risk of the event by each time, for each subject or each that is `chosen`."""
    kind = curves.offered(curves.usual_kind(at_times=True))
    require_kept(curves, times)
    rows = curves.rows(new, kind)
    chosen = np.arange(len(rows.stratum)) if chosen is None else chosen
    cells = np.tile(snap(times, curves.jump_times()), len(chosen))
    values = curves.values(rows, chosen.repeat(len(times)), cells, kind)
    return (1 - values if kind == "survival" else values).reshape(len(chosen), -1)


def assess(
    subjects: ScoredSubjects,
    times: ArrayLike | None,
    predict: Callable[[pd.DataFrame | None, np.ndarray], np.ndarray],
    title: str,
) -> Accuracy:
    """Score the risks that `predict(new, times)` gives for some subjects."""
    grid = subjects.grid(times)
    found = predict(subjects.new, grid)
    remedy = "Look for an extreme covariate."
    refuse_rows(np.isnan(found).any(axis=1), subjects.index, "The prediction overflows", remedy)
    rows = "the fitted ones, which flatters a model" if subjects.new is None else "new ones"
    facts = {"Rows": f"{len(found):,}, {rows}"}
    return Accuracy(title, facts, subjects.scored(grid, found))
