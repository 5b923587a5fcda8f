"""The public methods that every fitted model has."""

import os
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from jaxcure.analysis.accuracy import ScoredSubjects, assess
from jaxcure.data.table import Table, as_frame
from jaxcure.engine.devices import staying_on
from jaxcure.errors import ConvergenceWarning
from jaxcure.fit.contents import FitContents
from jaxcure.options import whole_number
from jaxcure.results.accuracy import Accuracy
from jaxcure.results.prediction.predict import Query
from jaxcure.results.prediction.standardise import contrast_of
from jaxcure.results.tables import Summarised
from jaxcure.storage.call import write_fit


class FittedModel(Summarised):
    """What `Fit` and `Posterior` share: a status, predictions, accuracy and saving."""

    def __init__(self, contents: FitContents) -> None:
        self._contents = contents

    @property
    def status(self) -> str:
        """How the fit ended.

        That is `"converged"`, `"boundary"`, `"unidentified"`, `"max_steps"` or `"stalled"`; or for
        Markov chains, `"converged"`, `"unmixed"` or `"divergent"`.
        """
        return self._contents.status

    @property
    def converged(self) -> bool:
        """Whether the fit reached a finite, isolated maximum, or its chains mixed well."""
        return self.status == "converged"

    def predict(
        self,
        new: Table | None = None,
        kind: str | None = None,
        *,
        times: ArrayLike | None = None,
        probabilities: ArrayLike | None = None,
        level: float = 0.95,
        given: float | None = None,
        band: bool = False,
        frailty: float | str | None = None,
    ) -> pd.DataFrame:
        """Predict for each row, with a confidence interval.

        Args:
            new: A table, or one row as a dict. The default is the rows that were fitted.
            kind: `"cure"`; `"survival"`, `"hazard"`, `"restricted_mean"` or `"quantile"`, of the
                whole population; `"uncured_survival"`, `"uncured_hazard"` or `"uncured_quantile"`;
                or `"cure_given_survival"`, for someone free of the event at each time. The default
                is `"cure"`, or `"survival"` if there are `times` or the model has no cure.
                `CopulaCure` adds `"cumulative_incidence"`, `"competing_incidence"`,
                `"competing_survival"` and `"event_free"`. `CumulativeIncidence` has only the first
                of those, at its horizons, and `FineGray` has it at any time. A `LifeTable` adds
                `"all_cause_survival"`, `"life_expectancy"` and `"years_lost"`; the last two are in
                the fit's unit of time.
            times: Where to evaluate a curve, or to restrict a mean. A curve's default is every
                event time, or for a smooth baseline 100 times across the follow-up. Life
                expectancy and years lost are for a whole life by default.
            probabilities: For a quantile, the share who have had the event. The default is 0.5.
            level: The confidence level.
            given: Predict for someone who is known to be free of the event at this time. Times and
                quantiles still count from time zero, and a mean is of the time still to come.
            band: Whether the limits are to hold each row's whole curve, from the first of the
                times to the last. The default times then span the central 90% of the events.
            frailty: For a model with a `Frailty`, predict at this factor on the hazard, such as 1;
                or with `"group"`, at the one predicted for each row's group, without limits. The
                default is the average over all groups.

        Returns:
            The columns `row` (the label in `new`), `time` or `probability` where they apply,
            `estimate`, `conf_low` and `conf_high`. With `network()` the limits are an ensemble's,
            as a further column `interval` says. A step baseline for intervals has NaN limits for
            all but `"cure"`.

        Raises:
            ValueError: The model lacks this kind, or the kind takes no `times`,
                `probabilities`, `given` or `band`.
            DataError: A column is missing, or has a value that the fit cannot encode.

        Warns:
            ConvergenceWarning: The fit did not converge. The warning says which predictions depend
                on a term at fault: their limits are the whole range, such as 0 and 1.

        Example:
            >>> patient = {"unfavourable_central": 1, "stage": 3}
            >>> fit.predict(patient, "survival", times=[365, 730]).columns.tolist()
            ['row', 'time', 'estimate', 'conf_low', 'conf_high']
        """
        kind = kind if probabilities is None else kind or "quantile"
        query = self._query(kind, times, level, given, band)
        frame = None if new is None else as_frame(new)
        with staying_on(self._contents.device):
            table, caveat = self._contents.at_frailty(frailty).predict(frame, query, probabilities)
        warn_if_not_converged(self._contents, caveat)
        return table

    def standardise(
        self,
        at: Mapping[str, Any] | None = None,
        kind: str | None = None,
        *,
        over: Table | None = None,
        times: ArrayLike | None = None,
        difference: bool = False,
        level: float = 0.95,
        ratio: bool = False,
        given: float | None = None,
        band: bool = False,
    ) -> pd.DataFrame:
        """Average a prediction over a population, with some of its columns set.

        Args:
            at: Values for columns, as in `{"arm": [0, 1]}`. Every combination is a setting.
            kind: `"cure"`, `"survival"`, `"restricted_mean"` or `"hazard"`, with the default of
                `predict`. Under competing risks or a life table, also the further kinds of
                `predict`. The hazard is that of the mean survival curve.
            over: The population, which counts as fixed. The default is the fitted subjects, with
                their weights.
            times: As for `predict`.
            difference: Give each later setting minus the first, with a standard error and test.
            level: The confidence level.
            ratio: Give each later setting over the first. Its test and its interval are on the log
                scale.
            given: As for `predict`, among those of the population who survive to that time.
            band: As for `predict`. Any p-value is still that of its own time.

        Returns:
            A row for each setting and time: the columns of `at`, `time` where it applies,
            `estimate`, `std_error`, `conf_low` and `conf_high`. A difference or a ratio also has
            `statistic` and `p_value`.

        Raises:
            ValueError: The kind cannot be averaged, or a comparison has only one setting.
            DataError: `at` names a column that the model does not use, or `over` has no rows.

        Warns:
            ConvergenceWarning: The fit did not converge, as for `predict`.

        Example:
            >>> effect = fit.standardise({"unfavourable_central": [0, 1]}, difference=True)
            >>> effect["estimate"].round(1).tolist()
            [-0.3]
        """
        frame = None if over is None else as_frame(over)
        query = self._query(kind, times, level, given, band)
        contrast = contrast_of(difference, ratio)
        with staying_on(self._contents.device):
            table, caveat = self._contents.standardise(at or {}, frame, query, contrast)
        warn_if_not_converged(self._contents, caveat)
        return table

    def accuracy(
        self,
        new: Table | None = None,
        *,
        times: ArrayLike | None = None,
        weights: str | ArrayLike | None = None,
        cluster: str | None = None,
        variance: str | None = None,
    ) -> Accuracy:
        """Score the predicted risks by concordance, Brier score and calibration.

        The scores are weighted by the inverse probability of censoring, and their standard errors
        allow for that. The fitted rows keep the fit's weights, clusters and design.

        Args:
            new: A table with the outcomes. The default is the fitted rows, which flatters a model.
            times: When to score. By default the quartiles of the events' times, or the model's
                horizons.
            weights: For the rows of `new`, as a column name or one for each row.
            cluster: The column of `new` whose rows belong together, for the standard errors.
            variance: What the weights of `new` are, as for `fit`: frequencies under `"model"`, the
                default without a cluster, and sampling weights under `"sandwich"`.

        Returns:
            The scores at each time, with the risks behind them.

        Raises:
            ValueError: The data have entry times, intervals or a background hazard; or there are
                `weights`, a `cluster` or a `variance` without `new`.
            DataError: The rows have no events, or a time is before the first or after the
                follow-up, or there is only one cluster.

        Warns:
            ConvergenceWarning: The fit did not converge.

        Example:
            >>> fit.accuracy(times=[730]).tidy()["concordance"].round(1).tolist()
            [0.7]
        """
        contents = self._contents
        if new is not None:
            subjects = ScoredSubjects.read(new, contents.call.layout(), weights, cluster, variance)
        elif any(x is not None for x in (weights, cluster, variance)):
            raise ValueError(
                "weights are for new rows, as are cluster and variance. The fitted rows keep their "
                "own."
            )
        else:
            subjects = contents.fitted_subjects()
        times = contents.accuracy_times() if times is None else times
        with staying_on(contents.device):
            result = assess(subjects, times, contents.risks, contents.title)
        warn_if_not_converged(self._contents)
        return result

    def save(
        self, path: str | os.PathLike[str], *, data: bool = False, coarsen: int | None = None
    ) -> None:
        """Save the fit to a file, for `load`.

        The file holds no code. It replaces an older one only once it is complete.

        Args:
            path: Where to write. By custom it ends in `.jaxcure`.
            data: Whether to keep the columns that the fit read. Without them a loaded fit has its
                tables and tests, and predicts for new rows; with them it does everything. Even
                without them, a step baseline may reveal some subjects' times and covariates.
            coarsen: For a file to share, the fewest subjects behind any step or group, such as 10.
                The coefficients and tests are unchanged. A step baseline is kept only at round
                times, where its predictions and intervals are the full fit's. This is aggregation,
                and not differential privacy: release only one such file for a data set.

        Raises:
            ValueError: The model cannot be coarsened, or `coarsen` is given with `data`.
            DataError: The data have too few subjects in some group to be coarsened.
            OSError: The file could not be written.

        Example:
            >>> fit.save("wilms.jaxcure")
            >>> jc.load("wilms.jaxcure").status
            'converged'
        """
        contents: Callable[[], dict[str, Any]] = self._contents.saved
        if coarsen is not None:
            contents = partial(self._contents.coarsened, whole_number("coarsen", coarsen, least=2))
            if data is True:
                raise ValueError("coarsen hides the subjects, and data=True keeps them. Give one.")
        with staying_on(self._contents.device):
            write_fit(path, self._contents.call, contents, data)

    def _query(
        self, kind: str | None, times: ArrayLike | None, level: float, given: Any, band: bool
    ) -> Query:
        if kind is None:
            kind = self._contents.usual_kind(times is not None or given is not None or bool(band))
        return Query(kind, times, level, given, band)


def contents_of(fit: FittedModel) -> FitContents:
    """Give what a fit holds, for the command's reports."""
    return fit._contents


def warn_if_not_converged(contents: FitContents, caveat: str | None = None) -> None:
    """Warn the caller of a public method, if the figures that it returns are in doubt."""
    if message := contents.warning(caveat):
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
