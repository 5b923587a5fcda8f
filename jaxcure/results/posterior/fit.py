"""A `Fit` whose inference comes from draws."""

import math
import warnings
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcure.errors import ConvergenceWarning
from jaxcure.kernels.loop import Status
from jaxcure.options import one_of
from jaxcure.results.accuracy.assess import Subjects
from jaxcure.results.findings import Account, row_facts
from jaxcure.results.fit import Fit
from jaxcure.results.follow_up import Plateau, overall
from jaxcure.results.forest import plot_forest
from jaxcure.results.intervals import CREDIBLE
from jaxcure.results.plot import titled
from jaxcure.results.posterior import curves, export, plots, predict
from jaxcure.results.posterior.cautions import cautions
from jaxcure.results.posterior.sampled import Sampled
from jaxcure.results.prediction.caveats import Predicted
from jaxcure.results.prediction.standardise import column_types
from jaxcure.results.record import Record
from jaxcure.results.saving.call import Call
from jaxcure.results.saving.posteriors import packed_posterior
from jaxcure.results.tables import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Posterior(Fit):
    """The draws of a Bayesian model, as returned by `BayesianCure.fit`. Print it for a summary.

    It is a `Fit` in which an estimate is a posterior mean, a standard error a posterior standard
    deviation, and an interval a credible one. What needs a maximum, as `bootstrap` does, raises.

    `predict` and `standardise` average over any individual effect, and give equal-tailed intervals.
    A quantile may be infinite, so its estimate is the median. A difference has no test.
    """

    def __init__(self, sampled: Sampled, call: Call) -> None:
        self._sampled, self._call = sampled, call

    @property
    def _record(self) -> Record:  # type: ignore[override]
        raise ValueError(
            "This needs a fit at a maximum, and a Bayesian fit has draws in its place. Its "
            "intervals are in tidy(), contrasts come from its draws, and to compare models, "
            "give to_arviz() to ArviZ's loo."
        )

    @property
    def seed(self) -> int:
        """The seed, which was drawn at random if none was given."""
        return self._sampled.seed

    @property
    def status(self) -> str:
        """`"converged"`, `"unmixed"` or `"divergent"`."""
        return self._sampled.status.name.lower()

    @property
    def converged(self) -> bool:
        """Whether the chains mixed, in the coefficients and the splines, and never diverged."""
        return self._sampled.status == Status.CONVERGED

    @property
    def steps(self) -> int:
        """The iterations of each chain, with its warm-up."""
        return self._sampled.run.warmup + self._sampled.run.draws

    @property
    def loglik(self) -> float:
        """NaN, as are `aic` and `bic`, since nothing is maximised. See `to_arviz`."""
        return math.nan

    aic = bic = loglik

    @property
    def draws(self) -> np.ndarray:
        """The coefficients by chain, draw and term, with the terms in the order of `tidy()`."""
        return np.array(self._sampled.trace.coefficients)

    @property
    def covariance(self) -> np.ndarray:
        """The posterior covariance of the coefficients, in the order of `tidy()`."""
        return np.atleast_2d(np.cov(self._sampled.pooled.coefficients.T))

    def tidy(self, *, level: float = 0.95, interval: str = "equal-tailed") -> pd.DataFrame:
        """One row per coefficient, with a credible interval: `"equal-tailed"` or `"hpd"`.

        The columns are `part`, `term`, `estimate`, `std_error`, `median`, `conf_low`, `conf_high`,
        `r_hat`, and the effective sample sizes `ess` and `ess_tail`. A fit that did not converge
        has one more, `note`.
        """
        sampled, limits = self._sampled, CREDIBLE[one_of("interval", interval, CREDIBLE)]
        draws, count = np.asarray(sampled.pooled.coefficients).T, len(sampled.names)
        low, high = limits(draws, level)
        table = pd.DataFrame(sampled.names, columns=["part", "term"]).assign(
            estimate=draws.mean(axis=1),
            std_error=draws.std(axis=1, ddof=1),
            median=np.median(draws, axis=1),
            conf_low=low,
            conf_high=high,
            **{name: values[:count] for name, values in sampled.mixing._asdict().items()},
        )
        if self.converged:
            return table
        elsewhere = "divergences" if sampled.status == Status.DIVERGENT else "others unmixed"
        return table.assign(note=np.where(sampled.mixing.sound[:count], elsewhere, "unmixed"))

    def curve(self, term: str, at: ArrayLike | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """A nonlinear term, or the cumulative baseline, with a pointwise equal-tailed band.

        Args:
            term: Such as `"smooth(age)"`, `"index(w1, w2)"` or `"baseline"`. If both parts have
                it, name the part too: `"latency smooth(age)"`.
            at: Values of the variable; of an index, in its standard deviations from its mean; or
                times. The default is 101 across the data.
            level: The credible level.

        Returns:
            The columns `at`, `estimate`, `conf_low` and `conf_high`. The estimate is the posterior
            mean; or the median for the baseline, which is very skew if zero is far from the data.
        """
        table = curves.band(self._sampled, curves.find(self._sampled, term), at, level)
        self._warn_if_unsound()
        return table

    def plot(
        self,
        by: str | None = None,
        *,
        kind: str | None = None,
        term: str | None = None,
        ax: "Axes | None" = None,
    ) -> Any:
        """Draw the fit with 95% bands, and return the axes: an array of them for several panels.

        Args:
            by: For survival, a column with a curve for each of its values.
            kind: `"survival"`, the default, over the data's own curve; `"smooth"`; `"index"`;
                `"baseline"`; `"trace"`; or `"coefficients"`, for which `by` names a part.
            term: Which smooth term or trace to draw. The default is all of them.
            ax: Where to draw a single panel.
        """
        if kind == "coefficients" and term is None:
            return plot_forest(self.tidy(), self._title, by, ax)
        return plots.plot(self._sampled, kind, by, term, ax)

    def to_arviz(self, *, log_likelihood: bool = True) -> Any:
        """The draws as ArviZ's `InferenceData`, or from ArviZ 1.0 its `DataTree`.

        It needs the `bayes` extra. The pointwise log-likelihood, with the cure status and any
        individual effect summed out, takes 8 bytes for each subject and draw.
        """
        return export.to_arviz(self._sampled, log_likelihood)

    def summary(self, *, level: float = 0.95, interval: str = "equal-tailed") -> str:
        """The text that `print` shows, with a choice of interval."""
        return self._summary(level, interval).text()

    def _predict(self, *request: Any) -> Predicted:
        return Predicted(predict.by_row(self._sampled, *request))

    def _standardise(self, *request: Any) -> Predicted:
        return Predicted(predict.averaged(self._sampled, *request))

    def _kind(self, kind: str | None, times: ArrayLike | None) -> str:
        return ("cure" if times is None else "survival") if kind is None else kind

    def _warn_if_unsound(self, caveat: str | None = None) -> None:
        if trouble := self._sampled.alert():
            warnings.warn(f"These figures are in doubt. {trouble}", ConvergenceWarning, 3)

    def _fitted_subjects(self) -> Subjects:
        return Subjects.of(self._sampled.cohort)

    def _usual_times(self, times: ArrayLike | None) -> ArrayLike | None:
        return times

    def _risks(self, new: pd.DataFrame | None, times: np.ndarray) -> np.ndarray:
        return predict.risks(self._sampled, new, times)

    def _follow_up(self) -> Plateau | None:
        return overall(self._sampled.cohort, sampling_weights=False)

    @property
    def _column_types(self) -> dict[str, Any]:
        return column_types(self._sampled.encoders)

    @property
    def _title(self) -> str:
        return titled(self._sampled)

    @cached_property
    def _account(self) -> Account:
        sampled, description, run = self._sampled, self._sampled.description, self._sampled.run
        facts = {
            **description.facts,
            **row_facts(sampled.cohort, sampling_weights=False),
            "Sampler": f"{run.name}, {run.chains} x {run.draws:,} draws after {run.warmup:,} of "
            f"warm-up, seed {self.seed}",
            "Status": self.status,
        }
        return Account(sampled.alert(), facts, [description.signs, *cautions(sampled)])

    def _summary(self, level: float = 0.95, interval: str = "equal-tailed") -> Summary:
        account, table = self._account, self.tidy(level=level, interval=interval)
        kind = f"{100 * level:g}% {interval.replace('hpd', 'HPD')} credible"
        facts = {**account.facts, "Intervals": f"{kind}, beside the posterior mean and SD"}
        title = self._sampled.description.title
        return Summary(title, account.alert, facts, table, account.remarks)

    def _contents(self) -> dict[str, Any]:
        return packed_posterior(self._sampled, self._account)
