"""`Fit`, the result of every model that is fitted by maximising or by solving equations."""

import inspect
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcure.analysis import wald
from jaxcure.analysis.bootstrap import bootstrap
from jaxcure.analysis.cross_validation import cross_validate
from jaxcure.analysis.profiles import profile_coefficients, require_likelihood
from jaxcure.analysis.residuals import residuals
from jaxcure.analysis.wald import Contrasts
from jaxcure.data.table import Table, as_frame
from jaxcure.engine.checkpoint import Folder, choose_seed
from jaxcure.engine.devices import placing_on, staying_on
from jaxcure.engine.executor import Placement
from jaxcure.fit.base import FittedModel, warn_if_not_converged
from jaxcure.fit.contents import SolvedContents
from jaxcure.options import one_of, whole_number
from jaxcure.plots.coefficients import plot_by_horizon, plot_forest
from jaxcure.results.accuracy import Accuracy
from jaxcure.results.bootstrap import Bootstrap
from jaxcure.results.check import Check
from jaxcure.results.coefficients import CoefficientTable
from jaxcure.results.draws import Draws
from jaxcure.results.sensitivity import Sensitivity
from jaxcure.results.simulation import simulate
from jaxcure.results.state import FitState
from jaxcure.results.tables import Summary, exponentiated, warn_if_fits_failed

if TYPE_CHECKING:
    from distributed import Client
    from matplotlib.axes import Axes


class Fit(FittedModel):
    """A fitted model, as returned by `model.fit` and `load`. Print it for a summary.

    Args:
        contents: What the fit holds. `model.fit` supplies it.

    Example:
        >>> fit = jc.MixtureCure("Surv(time, event) ~ unfavourable_central + stage").fit(data)
        >>> fit.status
        'converged'
    """

    _contents: SolvedContents

    @property
    def _state(self) -> FitState:
        return self._contents.state

    @property
    def _coefficients(self) -> CoefficientTable:
        return self._contents.coefficients

    @property
    def steps(self) -> int:
        """How many times the solver evaluated the likelihood or the equations."""
        return self._coefficients.steps

    @property
    def loglik(self) -> float:
        """The full log-likelihood, including the log jumps of a step baseline.

        It is NaN for `AFTCure`, `CumulativeIncidence` and `FineGray`, as are `aic` and `bic`.
        Under a penalty it includes the penalty, and those two are NaN. All three are NaN if a fit
        with a `background` found only a spike of hazard on a few deaths, whose height has no bound.
        """
        return self._coefficients.loglik

    @property
    def aic(self) -> float:
        """Akaike's criterion, `-2 loglik + 2 k`. Use `compare`, which knows which fits it can rank.

        `k` counts the coefficients and a smooth baseline's parameters. It leaves out a step
        baseline's jumps, which all such fits share, and is less by one in each stratum where the
        baseline must sum to one.
        """
        return self._coefficients.aic

    @property
    def bic(self) -> float:
        """The Bayesian criterion, `-2 loglik + k log n`, with `n` the number of subjects."""
        return self._coefficients.bic

    @property
    def covariance(self) -> np.ndarray:
        """The covariance matrix of the coefficients, in the order of `tidy()`.

        It is all NaN if a penalty selected the terms.
        """
        if self._coefficients.is_sparse:
            return np.broadcast_to(np.nan, (len(self._coefficients.terms),) * 2)
        return np.array(self._coefficients.covariance)

    def tidy(self, *, level: float = 0.95, exponentiate: bool = False) -> pd.DataFrame:
        """Tabulate the coefficients, with their Wald tests and intervals.

        Args:
            level: The confidence level.
            exponentiate: Give the exponentials of every estimate and its limits, which for
                coefficients are odds, hazard or time ratios. `std_error` stays on the log scale,
                and a frailty's variance stays as it is.

        Returns:
            A row for each coefficient: `part`, `term`, `estimate`, `std_error`, `statistic`,
            `p_value`, `conf_low` and `conf_high`. A fit that did not converge has one more column,
            `note`, and an infinite standard error for each term at fault. With `network()` or a
            penalty that selects terms, all but the estimates are NaN.

        Raises:
            ValueError: `level` is not between 0 and 1.

        Example:
            >>> fit.tidy(level=0.9)["term"].tolist()
            ['Intercept', 'unfavourable_central', 'stage', 'unfavourable_central', 'stage']
        """
        return exponentiated(self._coefficients.table(level), exponentiate)

    def wald_test(
        self, contrasts: Contrasts | None = None, *, part: str | None = None
    ) -> pd.DataFrame:
        """Test that each term of the formula has no effect, a factor or spline as a whole.

        Args:
            contrasts: In place of that, test that these are all zero. They are as in `contrast`.
            part: The only part to test, or the one whose terms the contrasts name.

        Returns:
            `statistic`, `df` and `p_value`, by `part` and `term`. A term in several parts is also
            tested in `"all"` of them. They are NaN for a term that did not converge.

        Raises:
            ValueError: The fit has no such part or term, or a contrast is malformed.

        Example:
            >>> fit.wald_test(part="incidence")["term"].tolist()
            ['unfavourable_central', 'stage']
        """
        if contrasts is None:
            return wald.wald_by_term(self._coefficients, part)
        return wald.wald_of_contrasts(self._coefficients, contrasts, part)

    def contrast(
        self, contrasts: Contrasts, *, part: str | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Estimate weighted sums of the coefficients, with Wald tests and intervals.

        Args:
            contrasts: Weights by term, as `{"C(stage)[T.4]": 1, "C(stage)[T.3]": -1}`; a list of
                such; or a matrix with a column for each row of `tidy()`. A key may be a pair of a
                part and a term.
            part: That of the terms which are named without one.
            level: The confidence level.

        Returns:
            A row for each contrast: `contrast`, in words, then the numeric columns of `tidy()`.

        Raises:
            ValueError: A term is unknown, or is in several parts and none is named; or a contrast
                is all zero, is of the wrong length or has a frailty's variance.

        Example:
            >>> fit.contrast({"stage": 3}, part="incidence")["contrast"].tolist()
            ['3 incidence stage']
        """
        return wald.estimate_contrasts(self._coefficients, contrasts, part, level)

    def residuals(self) -> pd.DataFrame:
        """Compute each fitted row's residuals, from the survival of the whole population.

        Returns:
            The columns `row`, `cox_snell`, `martingale` and `deviance`.

        Raises:
            ValueError: The model has competing causes or a background hazard.

        Warns:
            ConvergenceWarning: The fit did not converge.

        Example:
            >>> fit.residuals().shape
            (4028, 4)
        """
        with staying_on(self._contents.device):
            table = residuals(self._contents.curves)
            warn_if_not_converged(self._contents)
            return table

    def frailties(self, *, level: float = 0.95) -> pd.DataFrame:
        """Predict each group's frailty from its own rows, taking the estimates as known.

        Args:
            level: The probability that a frailty lies between its limits.

        Returns:
            A row for each group: `group`, `rows` and `events`; then the mean of its factor on the
            hazard as `estimate`, the SD as `std_error`, and `conf_low` and `conf_high`.

        Raises:
            ValueError: The model has no `Frailty`, or the fit was saved without its data.

        Warns:
            ConvergenceWarning: The fit did not converge.

        Example:
            >>> by_age = jc.Frailty("age_months")
            >>> shared = jc.Transformation("Surv(time, event) ~ stage", frailty=by_age).fit(data)
            >>> shared.frailties().columns.tolist()[:4]
            ['group', 'rows', 'events', 'estimate']
        """
        with staying_on(self._contents.device):
            table = self._state.support.routine("frailties")(self._state, level)
            warn_if_not_converged(self._contents)
            return table

    def cross_validate(
        self,
        folds: int = 10,
        *,
        times: ArrayLike | None = None,
        seed: int | None = None,
        device: str | None = None,
    ) -> Accuracy:
        """Score each row's risk from a fit without its fold. All folds run as one batch.

        Args:
            folds: How many. They share the events evenly, and keep a cluster or subject together.
            times: As for `accuracy`.
            seed: The seed of the folds. By default it is drawn at random.
            device: As for `bootstrap`.

        Returns:
            The scores of `accuracy`, out of fold.

        Raises:
            ValueError: The fit did not converge, has a two-phase design, or cannot be scored.

        Warns:
            ConvergenceWarning: The fit without some fold did not converge.

        Example:
            >>> scores = fit.cross_validate(3, times=[730], seed=1)
            >>> scores.tidy()["concordance"].round(1).tolist()
            [0.7]
        """
        with placing_on(device):
            return warn_if_fits_failed(
                cross_validate(self._contents.curves, folds, times, seed, device)
            )

    def profile(self, terms: str | list[str] | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Give profile-likelihood intervals for coefficients, and likelihood-ratio tests of zero.

        Args:
            terms: The terms to profile, in whichever parts have them. The default is all.
            level: The confidence level.

        Returns:
            `part`, `term`, `estimate`, `statistic`, `p_value`, `conf_low` and `conf_high`. A limit
            is infinite if the likelihood never falls far enough.

        Raises:
            ValueError: The fit did not converge, has no likelihood, or has clusters or sampling
                weights.
            DataError: The fit has no such term.

        Warns:
            ConvergenceWarning: A profile rises above the fit, or could not be followed all the way.

        Example:
            >>> fit.profile("stage")["part"].tolist()
            ['incidence', 'latency']
        """
        with staying_on(self._contents.device):
            return profile_coefficients(self._state, terms, level)

    def profile_transform(self, family: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Estimate the transformation's parameter, with a profile-likelihood interval.

        Args:
            family: `"logarithmic"` or `"boxcox"`. The default is the fit's own, or the first.
            level: The confidence level.

        Returns:
            One row: `family`, `parameter`, `estimate`, `conf_low`, `conf_high` and `loglik`.

        Raises:
            ValueError: The model has no transformation or no likelihood, or the fit has clusters or
                sampling weights.

        Warns:
            ConvergenceWarning: The profile is too flat to bound the parameter.

        Example:
            >>> model = jc.Transformation("Surv(time, event) ~ unfavourable_central + stage")
            >>> table = model.fit(data).profile_transform("logarithmic")
        """
        with staying_on(self._contents.device):
            require_likelihood(self._state, "A profile interval")
            return self._state.support.routine("profile_transform")(self._state, family, level)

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
            tau: The values to assume. The default is from 0 to 0.8 in steps of 0.1.
            family: `"clayton"`, `"frank"` or `"gumbel"`. By default the fit's own, or the first.
            at: Settings at which to give the cure fraction, as for `standardise`.
            starts: As for `model.fit`.
            device: As for `model.fit`.

        Returns:
            The coefficients and the cure fraction at each tau.

        Raises:
            ValueError: The model is not `CopulaCure`, or the family cannot have such a tau.

        Warns:
            ConvergenceWarning: Some of the fits did not converge.

        Example:
            >>> copula = jc.CopulaCure("Surv(time, cause) ~ age").fit(heart, starts=1)
            >>> copula.sensitivity([0, 0.3], starts=1).cure()["tau"].tolist()
            [0.0, 0.3]
        """
        with placing_on(device):
            vary = self._state.support.routine("sensitivity")
            return warn_if_fits_failed(vary(self._state, tau, family, at or {}, starts, device))

    def equal_slopes(self) -> pd.DataFrame:
        """Test that a `CumulativeIncidence` fit has the same slopes at all its horizons, by Wald.

        Returns:
            `term`, `statistic`, `df` and `p_value`, for each slope and last for `"all"` together.

        Raises:
            ValueError: The fit did not converge, or lacks two horizons, an intercept or a slope.

        Example:
            >>> model = jc.CumulativeIncidence("Surv(time, cause) ~ age", horizon=[250, 500])
            >>> model.fit(heart).equal_slopes()["term"].tolist()
            ['age', 'all']
        """
        return wald.equal_slopes(self._coefficients)

    def check(self, paths: int = 2000, *, seed: int | None = None) -> Check:
        """Test the model by cumulative sums of its residuals, against simulated paths.

        They test the scale or transformation, whether each term's effect lasts over time, and
        whether it is linear; and the shape of a smooth baseline. This is for models of one cause.

        Args:
            paths: How many paths to simulate for each sum.
            seed: The seed of the paths. By default it is drawn at random.

        Returns:
            Each sum with its simulated paths and its p-value.

        Raises:
            ValueError: The model has no such check, or the fit has a design or a penalty.

        Example:
            >>> fit.check(50, seed=1).tidy().columns.tolist()
            ['check', 'part', 'term', 'statistic', 'p_value']
        """
        with staying_on(self._contents.device):
            return self._state.support.routine("check")(self._state, paths, seed)

    def test_cure(
        self,
        replicates: int = 2000,
        *,
        seed: int | None = None,
        progress: bool | None = None,
        device: str | None = None,
    ) -> pd.DataFrame:
        """Test that nobody is cured, by the likelihood ratio against the same model without cure.

        The ratio is referred to data sets simulated from that model. The answer rests on the form
        of the baseline, so use a family or `RoystonParmar`. That model has no incidence terms, so
        give a mixture's to its latency too, or their effect on the hazard may be taken for cure.

        Args:
            replicates: How many data sets. Each is fitted from as many starts as this fit was.
            seed: By default it is drawn at random.
            progress: As for `bootstrap`.
            device: As for `bootstrap`.

        Returns:
            One row: the `statistic`, the `p_value` with its Monte Carlo error `p_value_mcse`, the
            numbers of `replicates` that were used and that `failed`, and the `seed`.

        Raises:
            ValueError: The model is no mixture or promotion-time model, or its data cannot be
                simulated, or it is the same without cure.

        Warns:
            ConvergenceWarning: The fits of some replicates failed.
            UserWarning: The baseline can level off without cure.

        Example:
            >>> model = jc.MixtureCure("Surv(time, event) ~ 1", baseline="weibull")
            >>> float(model.fit(data.head(500), starts=1).test_cure(19, seed=1)["p_value"].item())
            0.05
        """
        test = self._state.support.routine("test_cure")
        replicates = whole_number("replicates", replicates, least=1)
        starts = self._contents.call.options.get("starts")
        with placing_on(device):
            placement = Placement(device)
            return test(
                self._state, replicates, choose_seed(seed, None), starts, placement, progress
            )

    def choose_scale(self, paths: int = 2000, *, seed: int | None = None) -> pd.DataFrame:
        """Fit an `AFTCure` model on both scales, and give the test of the scale on each.

        Args:
            paths: As for `check`.
            seed: As for `check`.

        Returns:
            `scale`, `status`, `statistic`, `p_value` and `chosen`, which is true for the larger
            p-value.

        Raises:
            ValueError: The model is not `AFTCure`.

        Warns:
            ConvergenceWarning: A fit failed or is in doubt, and then neither is chosen; or the
                times are heavily tied.

        Example:
            >>> aft = jc.AFTCure("Surv(time, event) ~ stage").fit(data.head(500))
            >>> aft.choose_scale(50, seed=1)["scale"].tolist()
            ['log', 'identity']
        """
        with staying_on(self._contents.device):
            return self._state.support.routine("choose_scale")(self._state, paths, seed)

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
            strategy: `"threads"` fits one replicate at a time on each CPU core. `"vmap"` fits many
                at once, by a GPU's program. `"auto"` chooses by the device and the model.
            batch_size: The most replicates in one compiled call. The default suits the device.
            progress: Whether to show a progress bar. By default a terminal or notebook gets one.
            checkpoint: A directory that keeps finished replicates. The same call goes on from it.
            device: `"cpu"` or `"gpu"` for every local device of that kind, or one as in `"gpu:1"`.
            client: A Dask client, whose workers then fit the replicates.

        Returns:
            The replicates, with their standard errors and intervals.

        Raises:
            ValueError: The model lacks the bootstrap or this method, or an option is not valid.
            CheckpointError: The checkpoint is that of another run.

        Warns:
            ConvergenceWarning: Some replicates did not reach a finite maximum.

        Example:
            >>> fit.bootstrap(20, seed=1).estimates.shape
            (20, 5)
        """
        placement = Placement(device, strategy, batch_size, client)
        result = bootstrap(self._state, replicates, seed, method, placement, checkpoint, progress)
        return warn_if_fits_failed(result)

    def draws(self, count: int = 1000, *, seed: int | None = None) -> Draws:
        """Draw parameters from the normal approximation, as a decision model's inputs.

        Args:
            count: How many draws.
            seed: By default it is drawn at random.

        Returns:
            The draws, which give the predictions under each.

        Raises:
            ValueError: The fit did not converge.

        Example:
            >>> patient = {"unfavourable_central": 1, "stage": 3}
            >>> len(fit.draws(100, seed=1).predict(patient, "cure"))
            100
        """
        count = whole_number("count", count, least=1)
        self._require_convergence("Draws need")
        self._coefficients.require_errors()
        with staying_on(self._contents.device):
            return Draws(self._contents.curves, self._coefficients, count, choose_seed(seed, None))

    def simulate(
        self,
        new: Table | None = None,
        *,
        censor: str | ArrayLike | None = None,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Draw a new outcome for each row, from the fitted model at its estimates.

        Args:
            new: A table of covariates. The default is the rows that were fitted.
            censor: When follow-up ends: one time, a column, or a time for each row. Without it, a
                cured subject is censored at infinity.
            seed: By default it is drawn at random.

        Returns:
            The table, with the outcomes in the columns that the response names. If it computes
            them, as in `time / 365`, they are `time` and `event`, or else `simulated_time` and
            `simulated_event`. Under a `LifeTable` they are deaths from any cause.

        Raises:
            ValueError: The fit did not converge, or the model predicts only at some horizons.
            DataError: A column is missing, or has a value that the fit cannot encode.

        Warns:
            ConvergenceWarning: A Royston-Parmar hazard is negative for some of the rows.

        Example:
            >>> float(fit.simulate(censor=3650, seed=1)["time"].max())
            3650.0
        """
        self._require_convergence("A simulation needs")
        contents = self._contents
        frame = None if new is None else as_frame(new)
        response = contents.call.layout().response
        with staying_on(contents.device):
            table, caveat = simulate(
                contents.curves, response, frame, censor, choose_seed(seed, None)
            )
        warn_if_not_converged(contents, caveat)
        return table

    def _require_convergence(self, what: str) -> None:
        if not self.converged:
            raise ValueError(f"{what} a fit that converged. {self._coefficients.diagnosis}")

    def plot(
        self,
        by: str | None = None,
        *,
        kind: str | None = None,
        ax: "Axes | None" = None,
        bands: bool = True,
        at_risk: bool = True,
    ) -> "Axes":
        """Draw the mean of the fitted curves over the data's own, or another plot of the fit.

        Args:
            by: A column, with a pair of curves for each of its values. With `"coefficients"` it
                names a part, or among horizons a term.
            kind: The default is `"survival"`, or under competing risks `"cumulative_incidence"`.
                The others are `"coefficients"`; `"hazard"`, `"uncured_hazard"` and `"residuals"`,
                for one cause; and `"latency"`, for a `CumulativeIncidence` fit.
                `"hazard_ratio"`, `"survival_difference"` and
                `"restricted_mean_difference"` compare each value of `by` with its first, over time.
            ax: The matplotlib axes to draw on. By default a new figure is made.
            bands: Whether to shade pointwise 95% confidence intervals, where there are any. They
                are those of the Kaplan-Meier or Aalen-Johansen curve. With interval-censored
                times, a background hazard or a two-phase design they are the fitted curve's.
            at_risk: Whether to give the numbers at risk under the ticks of a survival or incidence
                plot. Interval-censored times have none.

        Returns:
            The axes.

        Raises:
            ValueError: The model has no plot of this kind.
            DataError: `by` is not a column, or has more than 10 values.

        Example:
            >>> fit.plot("stage").get_ylabel()
            'Survival probability'
        """
        with staying_on(self._contents.device):
            if kind != "coefficients":
                plots = self._state.support.plots
                if kind is not None or plots:
                    kind = next(iter(plots)) if kind is None else kind
                    draw = plots[one_of("kind", kind, [*plots, "coefficients"])]
                    taken = inspect.signature(draw).parameters
                    extras = {"bands": bands, "at_risk": at_risk}
                    extras = {name: bool(x) for name, x in extras.items() if name in taken}
                    return draw(self._contents.curves, by, ax, **extras)
            if len(set(self._coefficients.further.get("horizon", ()))) > 1:
                label = self._coefficients.time_label
                return plot_by_horizon(self.tidy(), self.converged, label, by, ax)
            return plot_forest(self.tidy(), self.converged, by, ax)

    def summary(self, *, level: float = 0.95) -> str:
        """Give the text that `print` shows.

        Args:
            level: The confidence level.

        Returns:
            The model, the data, any warning, the coefficients and the notes on them.

        Raises:
            ValueError: `level` is not between 0 and 1.

        Example:
            >>> "90% Wald intervals" in fit.summary(level=0.9)
            True
        """
        return self._summary(level).text()

    def _summary(self, level: float = 0.95) -> Summary:
        return self._contents.text.summary(self._coefficients, level)


def state_of(fit: Fit) -> FitState:
    """Give all that a fit found. A loaded fit needs its data for this, and a posterior has none."""
    return fit._state
