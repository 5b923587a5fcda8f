"""What a fitted model holds, behind the public methods of `Fit` and `Posterior`."""

import abc
import copy
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcure.analysis.accuracy import ScoredSubjects, risks
from jaxcure.engine.devices import staying_on
from jaxcure.plots.axes import flagged
from jaxcure.results.coefficients import CoefficientTable, SummaryText
from jaxcure.results.follow_up import Plateau, overall
from jaxcure.results.prediction.caveats import (
    INTERVALS_HOLD,
    NO_INTERVALS,
    Predicted,
    without_uncertainty,
)
from jaxcure.results.prediction.curves import Curves
from jaxcure.results.prediction.predict import predict
from jaxcure.results.prediction.standardise import column_types, standardise
from jaxcure.results.state import FitState
from jaxcure.storage.call import Call
from jaxcure.storage.coarsening import coarsened_solution
from jaxcure.storage.solutions import packed_solution


class FitContents(abc.ABC):
    """What every kind of fit can answer, whether it has a maximum or draws."""

    call: Call
    device: str | None = None  # as the user chose it. Later work on the fit stays there.

    @property
    @abc.abstractmethod
    def status(self) -> str:
        """How the fit ended, as `Fit.status` gives it."""

    @property
    @abc.abstractmethod
    def title(self) -> str:
        """The model's name, marked if the fit did not converge."""

    @property
    @abc.abstractmethod
    def text(self) -> SummaryText:
        """What the summary says around its table."""

    @abc.abstractmethod
    def column_types(self) -> dict[str, Any]:
        """Give the types of the columns that a prediction reads."""

    @abc.abstractmethod
    def usual_kind(self, at_times: bool) -> str:
        """Give the default kind of prediction, for a request with times or without."""

    @abc.abstractmethod
    def predict(self, *request: Any) -> Predicted:
        """Answer `predict`, given its table, `Query` and probabilities."""

    @abc.abstractmethod
    def standardise(self, *request: Any) -> Predicted:
        """Answer `standardise`, given its settings, table, `Query` and contrast."""

    @abc.abstractmethod
    def warning(self, caveat: str | None) -> str:
        """Word the warning to give beside a table, or give an empty string.

        `caveat` is that of the table's intervals, or `None` if it has no intervals.
        """

    @abc.abstractmethod
    def fitted_subjects(self) -> ScoredSubjects:
        """Give the fitted rows, for scoring."""

    def at_frailty(self, frailty: float | str | None) -> "FitContents":
        """Give the contents whose predictions are conditional on a frailty, if one is given."""
        if frailty is None:
            return self
        condition = self.call.described().supports().routine("at_frailty")
        found: Any = copy.copy(self)
        found.curves = condition(found.curves, frailty)
        return found

    @abc.abstractmethod
    def ratio_names(self) -> dict[tuple[str, str], str]:
        """Name the ratios that are the exponentials of coefficients, by part and term."""

    def accuracy_times(self) -> ArrayLike | None:
        """Give the times at which to score the risks, if only some will do."""
        return None

    @abc.abstractmethod
    def risks(self, new: pd.DataFrame | None, times: np.ndarray) -> np.ndarray:
        """Predict the probability of the event, by row and time."""

    @abc.abstractmethod
    def follow_up(self) -> Plateau | None:
        """Give the Kaplan-Meier plateau of the fitted rows, where it says something of cure."""

    @abc.abstractmethod
    def saved(self) -> dict[str, Any]:
        """Give all that a file keeps, except the model and the data."""

    def coarsened(self, least: int) -> dict[str, Any]:
        """Give what a coarsened file keeps in place of `saved`. By default it is refused."""
        raise ValueError(
            "The fit cannot be coarsened. Its draws and knots may reveal subjects. Share its "
            "table, from tidy()."
        )


class SolvedContents(FitContents):
    """The contents of a fit by the solver. Each view of it is made when it is first needed."""

    def __init__(self, state: FitState, call: Call) -> None:
        self.state = state
        self.call = call
        self.device = state.device

    @cached_property
    def coefficients(self) -> CoefficientTable:
        """The estimates, with their labels and covariance."""
        with staying_on(self.device):
            return CoefficientTable.of(self.state)

    @cached_property
    def text(self) -> SummaryText:
        with staying_on(self.device):
            return SummaryText.of(self.state)

    @cached_property
    def curves(self) -> Curves:
        """The fit's predictions."""
        return self.state.curves()

    @property
    def status(self) -> str:
        return self.coefficients.status

    @property
    def title(self) -> str:
        return flagged(self.coefficients.title, self.coefficients.converged)

    def column_types(self) -> dict[str, Any]:
        fitted = self.curves.fitted
        return column_types(fitted.encoders, fitted.strata, fitted.life_table)

    def usual_kind(self, at_times: bool) -> str:
        return self.curves.usual_kind(at_times)

    def predict(self, *request: Any) -> Predicted:
        return self._labelled(predict(self.curves, *request))

    def standardise(self, *request: Any) -> Predicted:
        return self._labelled(standardise(self.curves, *request))

    def _labelled(self, found: Predicted) -> Predicted:
        if not self.curves.has_intervals:
            return found._replace(table=without_uncertainty(found.table))
        if not (interval := self.curves.interval):
            return found
        return found._replace(table=found.table.assign(interval=interval))

    def warning(self, caveat: str | None) -> str:
        if self.coefficients.converged:
            return f"{caveat} {self.text.alert}".strip() if caveat else ""
        if self.coefficients.is_sparse:  # so no prediction keeps an interval
            caveat = None
        opening = NO_INTERVALS if caveat is None else caveat or INTERVALS_HOLD
        return f"{opening} {self.coefficients.diagnosis}"

    def fitted_subjects(self) -> ScoredSubjects:
        return ScoredSubjects.fitted(self.state)

    def ratio_names(self) -> dict[tuple[str, str], str]:
        return self.call.described().ratio_names(self.state.cohort)

    def accuracy_times(self) -> ArrayLike | None:
        return self.curves.accuracy_times()

    def risks(self, new: pd.DataFrame | None, times: np.ndarray) -> np.ndarray:
        return risks(self.curves, new, times)

    def follow_up(self) -> Plateau | None:
        state = self.state
        return overall(state.resampled, state.sandwich) if "follow_up" in state.support else None

    def saved(self) -> dict[str, Any]:
        return packed_solution(self.coefficients, self.text, self.curves)

    def coarsened(self, least: int) -> dict[str, Any]:
        return coarsened_solution(self.state, self.coefficients, self.text, self.curves, least)
