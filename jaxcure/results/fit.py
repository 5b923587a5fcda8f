"""The one result type of every model."""

import math
import warnings
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcure.data.cohort import Cohort
from jaxcure.data.table import Table, as_frame
from jaxcure.errors import ConvergenceWarning
from jaxcure.kernels.loop import Status
from jaxcure.options import one_of
from jaxcure.replicates.checkpoint import Folder
from jaxcure.replicates.machine import Placement
from jaxcure.results.bootstrap import Bootstrap
from jaxcure.results.check import Check, choose_scale
from jaxcure.results.diagnosis import alert, cautions, diagnose, term_notes
from jaxcure.results.horizons import equal_slopes, plot_coefficients
from jaxcure.results.incidence_plot import plot_incidence, plot_latency
from jaxcure.results.plot import plot_survival
from jaxcure.results.prediction.copula import CopulaCurves
from jaxcure.results.prediction.curves import Curves, SmoothCurves, StepCurves
from jaxcure.results.prediction.horizons import HorizonCurves
from jaxcure.results.prediction.predict import predict
from jaxcure.results.prediction.ranked import RankedCurves
from jaxcure.results.prediction.standardise import standardise
from jaxcure.results.profiles import profile_coefficients, profile_transform
from jaxcure.results.record import Record
from jaxcure.results.sensitivity import Sensitivity
from jaxcure.results.tables import Summarised, Summary, coefficient_table

if TYPE_CHECKING:
    from distributed import Client
    from matplotlib.axes import Axes


class Fit(Summarised):
    """A fitted model, as returned by `model.fit`. Print it for a summary."""

    def __init__(self, record: Record) -> None:
        self._record = record

    @property
    def status(self) -> str:
        """`"converged"`, `"boundary"`, `"unidentified"`, `"max_steps"` or `"stalled"`."""
        return self._record.status.name.lower()

    @property
    def converged(self) -> bool:
        """Whether the fit reached a finite, isolated maximum."""
        return self._record.status == Status.CONVERGED

    @property
    def steps(self) -> int:
        """How many times the solver evaluated the likelihood or the equations."""
        return int(self._record.solution.steps)

    @property
    def loglik(self) -> float:
        """The full log-likelihood, including the log jumps of a step baseline.

        It is NaN for `AFTCure` and `CumulativeIncidence`, which have none, as are `aic` and `bic`.
        """
        return self._record.loglik

    @property
    def aic(self) -> float:
        """`-2 loglik + 2 k`. Use `compare`, which knows which fits it can rank.

        `k` counts the coefficients and a smooth baseline's parameters. It leaves out a step
        baseline's jumps, which all such fits share, and is less by one in each stratum where the
        baseline must sum to one.
        """
        return -2 * self.loglik + 2 * self._record.parameters

    @property
    def bic(self) -> float:
        """`-2 loglik + k log n`, with `n` the number of subjects."""
        subjects = self._record.resampled.subjects(self._record.sandwich)
        return -2 * self.loglik + self._record.parameters * math.log(subjects)

    @property
    def covariance(self) -> np.ndarray:
        """The covariance matrix of the coefficients, in the order of `tidy()`."""
        return np.array(self._record.solution.covariance)

    def tidy(self, *, level: float = 0.95) -> pd.DataFrame:
        """One row per coefficient, with its Wald test and interval.

        The columns are `part`, `term`, `estimate`, `std_error`, `statistic`, `p_value`,
        `conf_low` and `conf_high`. A fit that did not converge has one more, `note`, and an
        infinite standard error for each term at fault.
        """
        record = self._record
        estimates = np.array(record.solution.verdict.reached)
        errors = np.sqrt(np.diagonal(self.covariance))
        return coefficient_table(record.cohort.labels, estimates, errors, term_notes(record), level)

    def predict(
        self,
        new: Table | None = None,
        kind: str | None = None,
        *,
        times: ArrayLike | None = None,
        probabilities: ArrayLike | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Predict for each row, with a pointwise confidence interval.

        Args:
            new: A table, or one row as a dict. The default is the rows that were fitted.
            kind: `"cure"`; `"survival"`, `"hazard"`, `"restricted_mean"` or `"quantile"`, of the
                whole population; `"uncured_survival"`, `"uncured_hazard"` or `"uncured_quantile"`;
                or `"cure_given_survival"`, for someone free of the event at each time. The default
                is `"cure"`, or `"survival"` if there are `times` or the model has no cure.
                `CopulaCure` adds `"cumulative_incidence"`, `"competing_incidence"`,
                `"competing_survival"` and `"event_free"`. `CumulativeIncidence` has only the
                first of those, at its horizons.
            times: Where to evaluate a curve, or to restrict a mean. A curve's default is every
                event time, or for a smooth baseline 100 times across the follow-up.
            probabilities: For a quantile, the share who have had the event. The default is 0.5.
            level: The confidence level.

        Returns:
            The columns `row` (the label in `new`), `time` or `probability` where they apply,
            `estimate`, `conf_low` and `conf_high`.
        """
        kind = self._kind(kind, times) if probabilities is None else kind or "quantile"
        frame = None if new is None else as_frame(new)
        table = self._predict(frame, kind, times, probabilities, level)
        self._warn_if_unsound()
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
    ) -> pd.DataFrame:
        """Average a prediction over a population, with some of its columns set.

        Args:
            at: Values for columns, as in `{"arm": [0, 1]}`. Every combination is a setting.
            kind: `"cure"`, `"survival"` or `"restricted_mean"`, with the default of `predict`.
                Under competing risks, also the further kinds of `predict`.
            over: The population, which counts as fixed. The default is the fitted subjects, with
                their weights.
            times: As for `predict`.
            difference: Give each later setting minus the first, with a standard error and test.
            level: The confidence level.
        """
        frame = None if over is None else as_frame(over)
        kind = self._kind(kind, times)
        table = self._standardise(at or {}, kind, frame, times, difference, level)
        self._warn_if_unsound()
        return table

    def profile(self, terms: str | list[str] | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Profile-likelihood intervals, and likelihood-ratio tests of zero, for coefficients.

        `terms` names some, in whichever parts have them; the default is all. A limit is infinite
        if the likelihood never falls far enough.
        """
        return profile_coefficients(self._record, terms, level)

    def profile_transform(self, family: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Estimate the transformation's parameter, with a profile-likelihood interval.

        `family` is `"logarithmic"` or `"boxcox"`. The default is the fit's own, or the first.

        Warns:
            ConvergenceWarning: The profile is too flat to bound the parameter.
        """
        return profile_transform(self._record, family, level)

    def sensitivity(
        self,
        tau: ArrayLike | None = None,
        *,
        family: str | None = None,
        at: Mapping[str, Any] | None = None,
        starts: int | None = None,
        device: str | None = None,
    ) -> Sensitivity:
        """Fit a `CopulaCure` model again at each of some values of Kendall's tau, as one batch.

        Args:
            tau: The default is from 0 to 0.8 in steps of 0.1.
            family: `"clayton"`, `"frank"` or `"gumbel"`. By default the fit's own, or the first.
            at: Settings at which to give the cure fraction, as for `standardise`.
            starts: As for `model.fit`, and so is `device`.

        Warns:
            ConvergenceWarning: Some of the fits did not converge.
        """
        result = Sensitivity(self._record, tau, family, at or {}, starts, device)
        if trouble := result._alert():
            warnings.warn(trouble, ConvergenceWarning, stacklevel=2)
        return result

    def equal_slopes(self) -> pd.DataFrame:
        """Wald tests that a `CumulativeIncidence` fit has the same slopes at all its horizons.

        Returns:
            `term`, `statistic`, `df` and `p_value`, for each slope and last for `"all"` together.
        """
        return equal_slopes(self._record)

    def check(self, paths: int = 2000, *, seed: int | None = None) -> Check:
        """Test the model by cumulative sums of its residuals, against simulated paths.

        They test the scale or transformation, whether each term's effect lasts over time, and
        whether it is linear. This is for `AFTCure`, and for a step baseline with one cause.
        """
        return Check(self._record, paths, seed)

    def choose_scale(self, paths: int = 2000, *, seed: int | None = None) -> pd.DataFrame:
        """Fit an `AFTCure` model on both scales, and give the test of the scale on each.

        Returns:
            `scale`, `status`, `statistic`, `p_value` and `chosen`, which is true for the larger
            p-value.

        Warns:
            ConvergenceWarning: A fit failed or is in doubt, and then neither is chosen; or the
                times are heavily tied.
        """
        return choose_scale(self._record, paths, seed)

    @cached_property
    def _curves(self) -> Curves:
        form = self._record.form
        if form.latency is not None:
            return RankedCurves(self._record)
        if form.at_horizons:
            return HorizonCurves(self._record)
        if form.rival is not None:
            return CopulaCurves(self._record)
        return StepCurves(self._record) if form.has_steps else SmoothCurves(self._record)

    def _predict(self, *request: Any) -> pd.DataFrame:
        return predict(self._curves, *request)

    def _standardise(self, *request: Any) -> pd.DataFrame:
        return standardise(self._curves, *request)

    def _kind(self, kind: str | None, times: ArrayLike | None) -> str:
        return self._curves.usual_kind(times is not None) if kind is None else kind

    def _warn_if_unsound(self) -> None:
        if not self.converged:
            message = f"These predictions have no intervals. {diagnose(self._record)}"
            warnings.warn(message, ConvergenceWarning, stacklevel=3)

    def bootstrap(
        self,
        replicates: int = 2000,
        *,
        seed: int | None = None,
        method: str = "multinomial",
        strategy: str = "auto",
        batch_size: int | None = None,
        progress: bool | None = None,
        checkpoint: Folder | None = None,
        device: str | None = None,
        client: "Client | None" = None,
    ) -> Bootstrap:
        """Refit the model at random weights.

        Args:
            replicates: How many refits.
            seed: A replicate depends on the seed and its own index alone.
            method: `"multinomial"` draws subjects with replacement. `"exponential"` gives each a
                random positive weight, so that rare levels and events stay in every replicate.
                `AFTCure` also has `"perturbation"`, which holds the cure weights (Kor 2010).
            strategy: `"threads"` fits one replicate at a time on each CPU core. `"vmap"` fits wide
                batches, as a GPU needs. `"auto"` chooses by device.
            batch_size: The most replicates in one compiled call. The default suits the device.
            progress: Whether to show a progress bar. By default a terminal or notebook gets one.
            checkpoint: A directory that keeps finished replicates. The same call goes on from it.
            device: `"cpu"` or `"gpu"` for every local device of that kind, or one as in `"gpu:1"`.
            client: A Dask client, whose workers then fit the replicates.
        """
        result = Bootstrap(
            self._record,
            replicates,
            seed=seed,
            method=method,
            placement=Placement(device, strategy, batch_size),
            client=client,
            checkpoint=checkpoint,
            progress=progress,
        )
        if trouble := result._alert():
            warnings.warn(trouble, ConvergenceWarning, stacklevel=2)
        return result

    def plot(
        self, by: str | None = None, *, kind: str | None = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw the mean of the fitted curves over the data's own, for each value of `by`.

        That is `kind="survival"`, or under competing risks `"cumulative_incidence"`. A
        `CumulativeIncidence` fit also has `"latency"`, and `"coefficients"` against the horizon.
        """
        plots = {"survival": plot_survival}
        if self._record.sample.competing is not None:
            plots = {"cumulative_incidence": plot_incidence}
        if self._record.form.at_horizons:
            plots |= {"latency": plot_latency, "coefficients": plot_coefficients}
        chosen = next(iter(plots)) if kind is None else one_of("kind", kind, plots)
        return plots[chosen](self._curves, by, ax)

    def summary(self, *, level: float = 0.95) -> str:
        """The text that `print` shows, with a choice of confidence level."""
        return self._summary(level).text()

    def _summary(self, level: float = 0.95) -> Summary:
        record = self._record
        method = {"newton": "Newton", "em": "EM"}[record.solver.method]
        usual = "sandwich" if record.sandwich else "observed information"
        variance = record.description.variance or usual
        facts = {
            **record.description.facts,
            **row_facts(record.resampled, record.sandwich),
            **(record.design.facts if record.design else {}),
            "Log-likelihood": f"{self.loglik:.3f} (AIC {self.aic:.3f})",
            "Status": f"{self.status} after {self.steps:,} {method} steps",
            "Variance": f"{variance}, with {100 * level:g}% Wald intervals",
        }
        if not record.form.has_likelihood:
            del facts["Log-likelihood"]
        notes = [record.description.signs, *cautions(record)]
        table = self.tidy(level=level)
        if record.design and (weighted := record.design.weighted) and self.converged:
            errors = np.sqrt(np.diagonal(weighted.covariance))
            table = table.drop(columns="statistic").assign(
                ipw=weighted.verdict.reached,
                ipw_std_error=errors,
                efficiency=(errors / table["std_error"]) ** 2,
            )
            notes.append("Efficiency is the variance of the ipw estimate over that of the update.")
        return Summary(record.description.title, alert(record), facts, table, notes)


def row_facts(cohort: Cohort, sampling_weights: bool) -> dict[str, str]:
    events = int(cohort.arrays.event.sum())
    facts = {"Rows": f"{len(cohort.rows):,} ({events:,} events)"}
    arrays, (id_column, cluster_column) = cohort.arrays, cohort.grouping
    if arrays.right is not None:
        exact = int(np.sum(arrays.event & (arrays.time == arrays.right)))
        left = int(np.sum(arrays.event & (arrays.time == 0) & (arrays.right > 0)))
        kinds = f"{exact:,} exact, {left:,} left- and {events - exact - left:,} interval-censored"
        facts["Rows"] = f"{len(cohort.rows):,} ({events:,} events: {kinds})"
    if id_column is not None:
        facts["Subjects"] = f"{len(cohort.first_rows):,}, by {id_column}"
    elif arrays.entry is not None:
        facts["Subjects"] = f"one in each row; {np.count_nonzero(arrays.entry):,} enter late"
    if arrays.cluster is not None:
        facts["Clusters"] = f"{arrays.cluster.max() + 1:,}, by {cluster_column}"
    dropped = []
    if cohort.incomplete:
        columns = ", ".join(f"{name}: {n:,}" for name, n in cohort.missing_by_column.items())
        dropped.append(f"{cohort.incomplete:,} with missing values ({columns})")
    if cohort.weightless:
        dropped.append(f"{cohort.weightless:,} with weight zero")
    if dropped:
        facts["Rows dropped"] = "; ".join(dropped)
    if np.any(cohort.weights != 1):
        meaning = "sampling weights" if sampling_weights else "frequencies"
        facts["Weights"] = f"{meaning}, summing to {cohort.weights.sum():,.6g}"
    return facts
