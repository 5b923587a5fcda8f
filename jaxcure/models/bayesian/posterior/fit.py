"""`Posterior`, the fitted model whose inference comes from draws."""

import math
import warnings
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcure.engine.devices import staying_on
from jaxcure.errors import ConvergenceWarning
from jaxcure.fit.base import FittedModel, warn_if_not_converged
from jaxcure.fit.fit import Fit
from jaxcure.kernels.loop import Status
from jaxcure.models.bayesian.posterior import curves, export, plots
from jaxcure.models.bayesian.posterior.contents import PosteriorContents
from jaxcure.models.bayesian.sampling.alignment import direction_terms
from jaxcure.options import one_of
from jaxcure.plots.coefficients import plot_forest
from jaxcure.results.intervals import CREDIBLE
from jaxcure.results.tables import Summary, exponentiated

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _refuse_without_maximum(*arguments: Any, **options: Any) -> NoReturn:
    """Stand in for a method of `Fit` that a posterior lacks, and fail only when it is called."""
    raise ValueError(
        "This needs a fit at a maximum, and a Bayesian fit has draws in its place. Its "
        "intervals are in tidy(), contrasts come from its draws, and to compare models, "
        "give to_arviz() to ArviZ's loo."
    )


@Fit.register  # so that isinstance(posterior, Fit) holds
class Posterior(FittedModel):
    """The draws of a Bayesian model, as returned by `BayesianCure.fit`. Print it for a summary.

    An estimate is a posterior mean, a standard error a posterior standard deviation, and an
    interval a credible one. It lacks the members of `Fit` that need a maximum.

    `predict` and `standardise` average over any individual effect, and give equal-tailed intervals.
    A quantile may be infinite, so its estimate is the median. A difference has no test.

    Example:
        >>> posterior = jc.BayesianCure("Surv(time, event) ~ age", "1").fit(heart, seed=1)
        >>> posterior.steps
        3500
    """

    def __init__(self, contents: PosteriorContents) -> None:
        super().__init__(contents)
        self._posterior = contents
        self._sampled = contents.sampled

    if not TYPE_CHECKING:  # type checkers should still catch a member that is not there

        def __getattr__(self, name: str) -> Any:
            if name == "_state":  # which `compare` and `lr_test` ask for
                _refuse_without_maximum()
            if name.startswith("_") or not hasattr(Fit, name):
                raise AttributeError(f"'Posterior' object has no attribute {name!r}")
            return _refuse_without_maximum

    @property
    def seed(self) -> int:
        """The seed, which was drawn at random if none was given."""
        return self._sampled.seed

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

    def tidy(
        self, *, level: float = 0.95, interval: str = "equal-tailed", exponentiate: bool = False
    ) -> pd.DataFrame:
        """Tabulate the coefficients, with credible intervals and the diagnostics of mixing.

        Args:
            level: The credible level.
            interval: `"equal-tailed"`, or `"hpd"` for the highest posterior density.
            exponentiate: As for `Fit.tidy`.

        Returns:
            A row for each coefficient. The columns are `part`, `term`, `estimate`, `std_error`,
            `median`, `conf_low`, `conf_high`, `r_hat`, and the effective sample sizes `ess` and
            `ess_tail`. There is one more, `note`, if the fit did not converge or the data hardly
            fix the direction of an index.

        Raises:
            ValueError: The level or the kind of interval is invalid.

        Example:
            >>> posterior = jc.BayesianCure("Surv(time, event) ~ age", "1").fit(heart, seed=1)
            >>> posterior.tidy(interval="hpd")["term"].tolist()
            ['Intercept', 'age']
        """
        sampled = self._sampled
        limits = CREDIBLE[one_of("interval", interval, CREDIBLE)]
        draws = np.asarray(sampled.pooled.coefficients).T
        count = len(sampled.names)
        low, high = limits(draws, level)
        table = pd.DataFrame(sampled.names, columns=["part", "term"]).assign(
            estimate=draws.mean(axis=1),
            std_error=draws.std(axis=1, ddof=1),
            median=np.median(draws, axis=1),
            conf_low=low,
            conf_high=high,
            **{name: values[:count] for name, values in sampled.mixing._asdict().items()},
        )
        table = exponentiated(table, exponentiate)
        if self.converged:
            if not sampled.direction_alert():
                return table
            notes = np.full(count, "", object)
            notes[direction_terms(sampled.target.design)] = "direction uncertain"
            return table.assign(note=notes)
        elsewhere = "divergences" if sampled.status == Status.DIVERGENT else "others unmixed"
        return table.assign(note=np.where(sampled.mixing.sound[:count], elsewhere, "unmixed"))

    def curve(self, term: str, at: ArrayLike | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Tabulate a nonlinear term, or the cumulative baseline, with a pointwise band.

        Args:
            term: Such as `"smooth(age)"`, `"index(w1, w2)"` or `"baseline"`. If both parts have
                it, name the part too: `"latency smooth(age)"`.
            at: Values of the variable; of an index, in its standard deviations from its mean; or
                times. The default is 101 across the data.
            level: The credible level of the equal-tailed band.

        Returns:
            The columns `at`, `estimate`, `conf_low` and `conf_high`. The estimate is the posterior
            mean; or the median for the baseline, which is very skew if zero is far from the data.

        Raises:
            ValueError: The model has no such term.
            DataError: `at` is not finite, or holds a negative time.

        Warns:
            ConvergenceWarning: The fit did not converge, or the term is an index whose direction
                the data hardly fix.

        Example:
            >>> posterior = jc.BayesianCure("Surv(time, event) ~ age", "1").fit(heart, seed=1)
            >>> posterior.curve("baseline", at=[30, 365]).shape
            (2, 4)
        """
        sampled = self._sampled
        with staying_on(self._posterior.device):
            curve = curves.find(sampled, term)
            table = curves.band(sampled, curve, at, level)
        warn_if_not_converged(self._posterior)
        if curve == sampled.target.assumptions.shape.index and (vague := sampled.direction_alert()):
            warnings.warn(vague, ConvergenceWarning, stacklevel=2)
        return table

    def plot(
        self,
        by: str | None = None,
        *,
        kind: str | None = None,
        term: str | None = None,
        ax: "Axes | None" = None,
        bands: bool = True,
        at_risk: bool = True,
    ) -> Any:
        """Draw the fit with 95% bands.

        Args:
            by: For survival, a column with a curve for each of its values.
            kind: `"survival"`, the default, over the data's own curve; `"smooth"`; `"index"`;
                `"baseline"`; `"trace"`; or `"coefficients"`, for which `by` names a part.
            term: Which smooth term or trace to draw. The default is all of them.
            ax: Where to draw a single panel.
            bands: Whether to shade the pointwise 95% credible intervals.
            at_risk: As for `Fit.plot`.

        Returns:
            The axes, or an array of them for several panels.

        Raises:
            ValueError: The model has no such kind or term, or an argument does not suit the kind.

        Example:
            >>> posterior = jc.BayesianCure("Surv(time, event) ~ age", "1").fit(heart, seed=1)
            >>> ax = posterior.plot(kind="trace", term="age")
        """
        with staying_on(self._posterior.device):
            if kind == "coefficients" and term is None:
                return plot_forest(self.tidy(), self.converged, by, ax)
            return plots.plot(self._sampled, kind, by, term, ax, bands, at_risk)

    def to_arviz(self, *, log_likelihood: bool = True) -> Any:
        """Convert the draws for ArviZ, which comes with the `bayes` extra.

        Args:
            log_likelihood: Whether to add the pointwise log-likelihood, with the cure status and
                any individual effect summed out. It takes 8 bytes for each subject and draw.

        Returns:
            ArviZ's `InferenceData`, or from ArviZ 1.0 its `DataTree`.

        Raises:
            ImportError: ArviZ is not installed.

        Example:
            >>> posterior = jc.BayesianCure("Surv(time, event) ~ age", "1").fit(heart, seed=1)
            >>> posterior.to_arviz(log_likelihood=False).posterior["latency"].shape
            (4, 2500, 1)
        """
        with staying_on(self._posterior.device):
            return export.to_arviz(self._sampled, log_likelihood)

    def summary(self, *, level: float = 0.95, interval: str = "equal-tailed") -> str:
        """Write the summary that `print` shows, with a choice of interval.

        Args:
            level: The credible level.
            interval: `"equal-tailed"` or `"hpd"`.

        Returns:
            The text.

        Raises:
            ValueError: The level or the kind of interval is invalid.

        Example:
            >>> posterior = jc.BayesianCure("Surv(time, event) ~ age", "1").fit(heart, seed=1)
            >>> "90% HPD" in posterior.summary(level=0.9, interval="hpd")
            True
        """
        return self._summary(level, interval).text()

    def _summary(self, level: float = 0.95, interval: str = "equal-tailed") -> Summary:
        summary_text = self._posterior.text
        table = self.tidy(level=level, interval=interval)
        kind = f"{100 * level:g}% {interval.replace('hpd', 'HPD')} credible"
        facts = {**summary_text.facts, "Intervals": f"{kind}, beside the posterior mean and SD"}
        title = self._sampled.description.title
        return Summary(title, summary_text.alert, facts, table, summary_text.remarks)
