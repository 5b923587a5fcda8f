"""Fit the usual families and splines, with and without cure, and compare where they lead."""

import math
import warnings
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcure.analysis.comparison import compare_states
from jaxcure.analysis.fitted_curves import observed_name, observed_survival
from jaxcure.data.algebra import outermost_tilde
from jaxcure.data.expressions.syntax import Expression
from jaxcure.data.formula import parse_formula
from jaxcure.data.life_tables.table import LifeTable
from jaxcure.data.table import Table, column_of
from jaxcure.errors import ConvergenceWarning, DataError
from jaxcure.fit.fit import Fit, state_of
from jaxcure.models.baselines import FAMILIES, RoystonParmar, resolve_baseline
from jaxcure.models.fit_options import FitOptions
from jaxcure.models.hazard.mixture import MixtureCure
from jaxcure.models.hazard.model import HazardModel
from jaxcure.models.hazard.promotion_time import PromotionTimeCure
from jaxcure.models.hazard.transformation import Transformation
from jaxcure.models.reading import resolve_formulas
from jaxcure.options import one_of
from jaxcure.plots.extrapolation import Candidate, plot_extrapolations
from jaxcure.results.prediction.estimands import Estimand
from jaxcure.results.tables import Summarised, Summary, warn_if_fits_failed

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NO_CURE = "none"
_CURES = (NO_CURE, "mixture", "promotion-time")
_USUAL: tuple[Any, ...] = (*FAMILIES, *(RoystonParmar(knots) for knots in (1, 2, 3)))
# In these families it is the custom for covariates to act on time, and not on the hazard.
_ACCELERATED = ("loglogistic", "lognormal", "gamma", "gengamma")
_FOLLOW_UPS = 3  # in the default horizon
_POINTS = 100


class Extrapolation(Summarised):
    """Many models of one data set, as `extrapolate` returns them. Print it for their table.

    Attributes:
        fits: Each fit, by its `cure` and `baseline` in the table, as `("mixture", "weibull")`.
        best: The fit with the lowest AIC, among those that converged if any did.
        horizon: The time to which the curves are drawn, and their means taken.

    Example:
        >>> found = jc.extrapolate("Surv(time, event) ~ 1", data, baselines=["weibull"])
        >>> found.best is found.fits["mixture", "weibull"]
        True
    """

    fits: Mapping[tuple[str, str], Fit]
    best: Fit
    horizon: float

    def __init__(
        self, fits: dict[tuple[str, str], Fit], table: pd.DataFrame, horizon: float
    ) -> None:
        self.fits = fits
        self.best = fits[table["cure"][0], table["baseline"][0]]
        self.horizon = horizon
        self._table = table

    def tidy(self) -> pd.DataFrame:
        """Tabulate the models, from the lowest AIC to the highest, with any that failed last.

        Returns:
            The columns `cure` and `baseline`, those of `compare`, and three means over the
            subjects: `cured`, `survival` at the horizon, and the `restricted_mean` up to it. Under
            a life table the last two are of all-cause survival.

        Example:
            >>> found = jc.extrapolate("Surv(time, event) ~ 1", data, baselines=["weibull"])
            >>> found.tidy()["cure"].tolist()
            ['mixture', 'none']
        """
        return self._table.copy()

    def plot(
        self, subgroup: Mapping[str, Any] | None = None, *, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw every converged model's mean survival to the horizon, over the Kaplan-Meier curve.

        Args:
            subgroup: Draw only the subjects who have these values, as in `{"arm": 1}`.
            ax: The matplotlib axes to draw on. By default a new figure is made.

        Returns:
            The axes.

        Raises:
            DataError: No subject is in the subgroup.

        Example:
            >>> found = jc.extrapolate("Surv(time, event) ~ 1", data, baselines=["weibull"])
            >>> ax = found.plot()
        """
        state = state_of(self.best)
        cohort = state.cohort
        inside = np.ones(len(cohort.rows), bool)
        for name, value in (subgroup or {}).items():
            inside &= column_of(cohort.rows, name).isin([value]).to_numpy()
        words = ", ".join(f"{name} = {value}" for name, value in (subgroup or {}).items())
        if not inside.any():
            raise DataError(f"No fitted subject has {words}.")
        times = self.horizon * np.linspace(0, 1, _POINTS + 1) ** 1.5  # closest where it is steep
        lines = [
            Candidate(cure, baseline, _mean(fit, "survival", times, inside), fit is self.best)
            for (cure, baseline), fit in self.fits.items()
            if fit.converged
        ]
        # The data's own curve counts all deaths, so it is no check of relative survival.
        relative = cohort.arrays.background is not None and cohort.life_table is None
        observed = None if relative else (observed_name(cohort), *observed_survival(cohort, inside))
        measure = "Relative survival" if relative else "Survival probability"
        labels = (
            f"Extrapolated survival{f', {words}' * bool(words)}",
            state.description.time_label,
            measure,
        )
        return plot_extrapolations(ax, times, lines, observed, labels)

    def _alert(self) -> str:
        failed = int((self._table["status"] != "converged").sum())
        doubtful = sum(fit.converged and bool(state_of(fit).warning) for fit in self.fits.values())
        words = [f"{failed} of the fits did not converge, and are listed last."] * bool(failed)
        words += [f"{doubtful} converged with a warning."] * bool(doubtful)
        return " ".join([*words, "Print each from fits to see why."]) * bool(words)

    def _summary(self) -> Summary:
        facts = {"Lowest AIC": "{baseline}, cure: {cure}".format(**self._table.iloc[0])}
        facts["Horizon"] = f"{self.horizon:g}"
        note = (
            "AIC judges the fit within the follow-up, and says nothing of what comes after. Where "
            "models that fit alike have different means, the data cannot choose among them."
        )
        table = self._table.drop(columns=["delta_bic"])
        return Summary("Extrapolation of survival", self._alert(), facts, table, [note])


def extrapolate(
    formula: str,
    data: Table,
    *,
    horizon: float | None = None,
    baselines: Iterable[str | RoystonParmar] | None = None,
    cure: Iterable[str] = (NO_CURE, "mixture"),
    background: str | LifeTable | None = None,
    **options: Any,
) -> Extrapolation:
    """Fit the usual families and splines, with and without cure, and compare their extrapolations.

    The terms act on the cure fraction, and on the hazard of the uncured. In the log-logistic,
    log-normal and gamma families they act on the time scale in place of the hazard.

    Args:
        formula: `"Surv(time, event) ~ terms"`, or any other response of these models.
        data: A table, as for `model.fit`.
        horizon: How far to extrapolate. The default is three times the follow-up.
        baselines: Families and `RoystonParmar` splines. The default is all seven families, and
            splines with one, two and three knots.
        cure: Any of `"none"`, `"mixture"` and `"promotion-time"`.
        background: A `LifeTable`, or the column of expected hazards, for relative survival.
        **options: Those of `model.fit`.

    Returns:
        The fits, with their table and their plot.

    Raises:
        DataError: The data cannot be used.
        ValueError: An option is invalid, or the fits cannot be ranked by AIC.

    Warns:
        ConvergenceWarning: Some of the fits did not converge, or have a warning.

    Example:
        >>> found = jc.extrapolate("Surv(time, event) ~ 1", data, baselines=["weibull"])
        >>> found.tidy()["status"].tolist()
        ['converged', 'converged']
    """
    if horizon is not None and not (isinstance(horizon, Real) and 0 < horizon < math.inf):
        raise ValueError(f"horizon must be a positive, finite time; got {horizon!r}.")
    cures = [one_of("cure", x, _CURES) for x in ([cure] if isinstance(cure, str) else cure)]
    listed = [baselines] if isinstance(baselines, str | RoystonParmar) else baselines
    choices = [resolve_baseline(x, formula) for x in (_USUAL if listed is None else listed)]
    if not (
        cures and choices and all(isinstance(x, RoystonParmar) or x in _USUAL for x in choices)
    ):
        raise ValueError("Give some cure, and some baselines that are families or RoystonParmar.")
    plain = Transformation(formula, baseline="weibull", background=background)
    plain.supports().require("compare")
    formula = resolve_formulas(plain, data, FitOptions.among(options)).model.formula
    models = {(x, _name(y)): _model(formula, x, y, background) for x in cures for y in choices}
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        fits = {name: model.fit(data, **options) for name, model in models.items()}
    states = {name: state_of(fit) for name, fit in fits.items()}
    horizon = float(horizon or _FOLLOW_UPS * next(iter(states.values())).cohort.follow_up)
    table = pd.DataFrame(list(fits), columns=["cure", "baseline"])
    table = table.join(compare_states(states).drop(columns="model"))
    means = [_means(fit, cure != NO_CURE, horizon) for (cure, _), fit in fits.items()]
    table[["cured", "survival", "restricted_mean"]] = means
    table = table.iloc[np.lexsort((table["aic"], table["status"] != "converged"))]
    return warn_if_fits_failed(Extrapolation(fits, table.reset_index(drop=True), horizon))


def _name(baseline: Any) -> str:
    return f"RoystonParmar({baseline.knots})" if isinstance(baseline, RoystonParmar) else baseline


def _model(formula: str, cure: str, baseline: Any, background: Any) -> HazardModel:
    """Make one of the models, with the formula's terms in each of its parts."""
    terms = parse_formula(formula)[1]
    if terms.offsets:
        raise ValueError("extrapolate takes no offset(), whose meaning would differ by model.")
    tilde = outermost_tilde(formula) or 0
    text = formula[tilde + 1 :]
    options = {"baseline": baseline, "background": background}
    accelerated = baseline in _ACCELERATED and bool(terms.factors)
    if accelerated:
        options["time_scale"] = text
    if cure == "promotion-time":
        latency = None if accelerated or not terms.factors else text
        return PromotionTimeCure(formula, latency=latency, **options)
    if accelerated:
        strata = "".join(f" + strata({Expression.column(name)})" for name in terms.strata)
        formula = f"{formula[:tilde]}~ 1{strata}"
    return (
        Transformation(formula, **options)
        if cure == NO_CURE
        else MixtureCure(formula, text, **options)
    )


def _means(fit: Fit, has_cure: bool, horizon: float) -> list[float]:
    """Give the subjects' mean cure fraction, survival at the horizon, and restricted mean."""
    if not fit.converged:
        return [math.nan] * 3
    times = np.array([horizon])
    cured = _mean(fit, "cure", np.zeros(1))[0] if has_cure else 0.0
    return [cured, *(_mean(fit, kind, times)[0] for kind in ("survival", "restricted_mean"))]


def _mean(fit: Fit, kind: str, times: np.ndarray, inside: np.ndarray | bool = True) -> np.ndarray:
    """Average a prediction over some fitted subjects. Under a life table it is of all causes."""
    curves = state_of(fit).curves()
    cohort = curves.state.cohort
    if cohort.life_table is not None:
        kind = {"survival": "all_cause_survival", "restricted_mean": "life_expectancy"}.get(
            kind, kind
        )
    estimand = Estimand(curves, curves.rows(None, kind), kind, slopes=False)
    estimand = estimand.over_population(cohort.weights * inside)
    return estimand.estimates(estimand.everyone(times), times).values
