"""One analysis from the fits to several imputed data sets."""

import warnings
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcure.data.encoder import Encoder
from jaxcure.data.messages import listing
from jaxcure.data.table import Table, as_frame
from jaxcure.engine.devices import staying_on
from jaxcure.errors import ConvergenceWarning
from jaxcure.fit.base import FittedModel
from jaxcure.fit.contents import SolvedContents
from jaxcure.fit.fit import Fit
from jaxcure.kernels.baselines.royston_parmar import LogSpline
from jaxcure.results import rubin
from jaxcure.results.coefficients import events_in
from jaxcure.results.prediction.caveats import Predicted
from jaxcure.results.prediction.estimands import MEAN_TIMES
from jaxcure.results.prediction.predict import Query, predict_with_errors
from jaxcure.results.prediction.standardise import contrast_of
from jaxcure.results.tables import Summarised, Summary, exponentiated
from jaxcure.results.variance_terms import is_variance, variance_limits

_LIMITS = ("conf_low", "conf_high")


class Pooled(Summarised):
    """Fits to imputed data sets, combined by Rubin's rules, as returned by `pool`.

    Args:
        fits: The fits, which `pool` has checked.
        complete_df: The degrees of freedom if nothing were missing.

    Example:
        >>> model = jc.MixtureCure("Surv(time, event) ~ stage")
        >>> imputed = [data.assign(stage=data["stage"].mask(data.index < 99, x)) for x in (1, 2)]
        >>> pooled = jc.pool([model.fit(x) for x in imputed])
        >>> pooled.tidy()["term"].tolist()
        ['Intercept', 'stage', 'stage']
    """

    def __init__(self, fits: list[Fit], complete_df: float) -> None:
        self._fits = fits
        self._contents = [fit._contents for fit in fits]
        self._complete_df = complete_df

    def tidy(self, *, level: float = 0.95, exponentiate: bool = False) -> pd.DataFrame:
        """Tabulate the pooled coefficients, with t tests and intervals.

        Args:
            level: The confidence level.
            exponentiate: As for `Fit.tidy`.

        Returns:
            The columns of `Fit.tidy`, with Barnard and Rubin's `df` and the fraction of
            `missing_information`.

        Raises:
            ValueError: The coefficients mean different things in different fits, as when each found
                its own knots for a spline. Predictions can still be pooled.

        Example:
            >>> jc.pool([fit, fit]).tidy()["estimate"].equals(fit.tidy()["estimate"])
            True
        """
        if reason := _why_coefficients_differ(self._contents):
            raise ValueError(reason)
        tables = [x.coefficients for x in self._contents]
        estimates = np.array([x.estimates for x in tables])
        errors = np.array([x.table(level)["std_error"] for x in tables])
        found = rubin.combine(estimates, errors, self._complete_df, level)
        table = tables[0].labels.assign(**found._asdict())
        if (own := is_variance(table)).any():
            t = ((table["conf_high"] - table["estimate"]) / table["std_error"]).to_numpy()
            limits = variance_limits(found.estimate[own], found.std_error[own], t[own])
            table.loc[own, list(_LIMITS)] = np.transpose(limits)
            table.loc[own, ["statistic", "p_value"]] = np.nan
        return exponentiated(table, exponentiate)

    def predict(
        self,
        new: Table,
        kind: str | None = None,
        *,
        times: ArrayLike | None = None,
        level: float = 0.95,
        given: float | None = None,
    ) -> pd.DataFrame:
        """Pool the fits' predictions for each row, with a confidence interval.

        Probabilities are pooled on the complementary log-log scale, hazards on the log scale, and
        mean times as they stand.

        Args:
            new: A table, or one row as a dict.
            kind: As for `Fit.predict`, except for the quantiles.
            times: As for `Fit.predict`.
            level: The confidence level.
            given: As for `Fit.predict`.

        Returns:
            The columns of `Fit.predict`.

        Raises:
            ValueError: The kind is a quantile, or the model lacks it.
            DataError: A column is missing, or has a value that a fit cannot encode.

        Example:
            >>> patient = {"unfavourable_central": 1, "stage": 3}
            >>> jc.pool([fit, fit]).predict(patient)["estimate"].round(1).tolist()
            [0.5]
        """
        query = self._fits[0]._query(kind, times, level, given, False)
        if str(query.kind).endswith("quantile"):
            raise ValueError("A quantile has no standard error to pool. Pool the survival curve.")
        frame = as_frame(new)
        found = []
        for contents in self._contents:
            with staying_on(contents.device):
                found.append(predict_with_errors(contents.curves, frame, query))
        return _within_range(self._combined(found, _scale_of(query.kind), query, _LIMITS), query)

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
    ) -> pd.DataFrame:
        """Pool the fits' standardised predictions, or their differences or ratios.

        Args:
            at: As for `Fit.standardise`.
            kind: As for `Fit.standardise`.
            over: The population. The default is each fit's own imputed subjects.
            times: As for `Fit.standardise`.
            difference: Give each later setting minus the first.
            level: The confidence level.
            ratio: Give each later setting over the first, pooled on the log scale.
            given: As for `Fit.standardise`.

        Returns:
            The columns of `Fit.standardise`.

        Raises:
            ValueError: The kind cannot be averaged, or a comparison has only one setting.
            DataError: `at` names a column that the model does not use.

        Example:
            >>> pooled = jc.pool([fit, fit])
            >>> effect = pooled.standardise({"unfavourable_central": [0, 1]}, difference=True)
            >>> effect["estimate"].round(1).tolist()
            [-0.3]
        """
        query = self._fits[0]._query(kind, times, level, given, False)
        contrast = contrast_of(difference, ratio)
        frame = None if over is None else as_frame(over)
        found = []
        for contents in self._contents:
            with staying_on(contents.device):
                found.append(contents.standardise(at or {}, frame, query, contrast))
        if contrast is None:
            table = self._combined(found, _scale_of(query.kind), query, ("std_error", *_LIMITS))
            return _within_range(table, query)
        columns = ("std_error", "statistic", "p_value", *_LIMITS)
        return self._combined(found, rubin.LOG if ratio else rubin.IDENTITY, query, columns)

    def _combined(
        self, found: list[Predicted], scale: rubin.Scale, query: Query, columns: tuple[str, ...]
    ) -> pd.DataFrame:
        """Pool tables that have an `estimate` and a `std_error` after their labels."""
        for contents in self._contents:
            if reason := contents.curves.why_no_intervals(query.kind):
                raise ValueError(f"Pooling needs standard errors. {reason}")
        tables = [x.table for x in found]
        labels = [x.iloc[:, : x.columns.get_loc("estimate")] for x in tables]
        if not all(x.equals(labels[0]) for x in labels):
            raise ValueError("The fits have different times of their own. Pass the times.")
        estimates, errors = (np.array([x[k] for x in tables]) for k in ("estimate", "std_error"))
        pooled = rubin.combine_on(scale, estimates, errors, self._complete_df, query.level)
        doubts = (x.warning(caveat) for x, (_, caveat) in zip(self._contents, found, strict=True))
        if doubt := next(filter(None, doubts), ""):
            warnings.warn(doubt, ConvergenceWarning, stacklevel=3)
        return labels[0].assign(**{name: getattr(pooled, name) for name in ("estimate", *columns)})

    def _summary(self, level: float = 0.95) -> Summary:
        texts = [x.text for x in self._contents]
        facts = {
            "Imputations": f"{len(texts):,}",
            "Rows": " or ".join(dict.fromkeys(x.facts["Rows"] for x in texts)),
            "Variance": f"Rubin's rules, with {100 * level:g}% t intervals; "
            f"{self._complete_df:,.10g} degrees of freedom if nothing were missing",
        }
        alert = next((f"In fit {k}: {x.alert}" for k, x in enumerate(texts, 1) if x.alert), "")
        reason = _why_coefficients_differ(self._contents)
        table = None if reason else self.tidy(level=level).drop(columns="statistic")
        notes = list(filter(None, [reason, *texts[0].remarks]))
        return Summary(f"{self._contents[0].title}, pooled", alert, facts, table, notes)


def pool(fits: Iterable[Fit], *, df: float | None = None) -> Pooled:
    """Combine one model's fits to multiply imputed data sets, by Rubin's (1987) rules.

    Args:
        fits: Two or more, one for each imputed data set.
        df: The degrees of freedom if nothing were missing. The default is the number of events less
            that of the coefficients, or one less than the number of clusters if that is smaller.

    Returns:
        The pooled coefficients and predictions.

    Raises:
        ValueError: A fit did not converge or has no standard errors, or the models differ, or
            their kinds of penalty or variance do.

    Example:
        >>> jc.pool([fit, fit]).tidy().columns[-1]
        'missing_information'
    """
    given = list(fits) if isinstance(fits, Iterable) else []
    if any(
        isinstance(x, FittedModel) and not isinstance(x._contents, SolvedContents) for x in given
    ):
        raise ValueError("Rubin's rules are not for Bayesian fits. Join their draws instead.")
    if len(given) < 2 or not all(isinstance(fit, Fit) for fit in given):
        raise ValueError("pool takes a list of two or more fits, as from model.fit(data).")
    if failed := [f"{k} ({x.status})" for k, x in enumerate(given, 1) if not x.converged]:
        raise ValueError(
            f"These fits did not converge, counting from 1: {listing(failed)}. Leaving them out "
            "would understate the variance, so simplify the model or mend the imputation."
        )
    contents = [fit._contents for fit in given]
    for place, own in enumerate(contents, 1):
        own.coefficients.require_errors()
        if _model_of(own) != _model_of(contents[0]):
            raise ValueError(f"Fit {place} is of another model than the first. Pool one model's.")
        if (method := _method_of(own)) != (first := _method_of(contents[0])):
            raise ValueError(
                f"Fit {place} has {method}, and the first has {first}. Fit all in the same way."
            )
    if df is None:
        df = min(map(_complete_df, contents))
    elif isinstance(df, bool) or not (isinstance(df, Real) and df > 0):
        raise ValueError(f"df must be a positive number, which may be infinite; got {df!r}.")
    return Pooled(given, float(df))


def _complete_df(contents: SolvedContents) -> int:
    table = contents.coefficients
    df = events_in(contents.text.facts) - len(table.terms)
    return max(min(df, table.clusters - 1) if table.clusters else df, 1)


def _model_of(contents: SolvedContents) -> str:
    return "".join(repr(contents.call.described()).split())  # spaces in a formula do not count


def _method_of(contents: SolvedContents) -> str:
    """Word the options that change what is estimated. A file keeps them only in its summary."""
    facts = contents.text.facts
    penalty = facts.get("Penalty", "no").partition("(")[0]
    clusters = "clusters" if contents.coefficients.clusters else "no clusters"
    return f"{penalty} penalty, {clusters} and the variance {facts['Variance']!r}"


def _knots_in_time(contents: SolvedContents) -> list[np.ndarray]:
    """Give the knots of the splines in log time, whose coefficients are reported."""
    fitted = contents.curves.fitted
    if not isinstance(getattr(fitted.spec, "baseline", None), LogSpline):
        return []
    baseline, varying = fitted.mesh
    # With only its outer knots a spline is a line in log time, wherever they are.
    return [knots for knots, _ in (baseline, *varying) if np.shape(knots)[1] > 2]


def _levels(encoder: Encoder) -> dict[str, Any]:
    """Give each factor's levels, with the reference that no label names."""
    return {name: x.get("categories") for name, (_, x) in encoder.spec.encoder_state.items()}


def _why_coefficients_differ(contents: list[SolvedContents]) -> str:
    """Say why the fits' coefficients cannot be averaged, or give an empty string."""
    remedy = "Predictions can be pooled as they are."
    first, *others = contents
    if not all(x.coefficients.labels.equals(first.coefficients.labels) for x in others):
        return f"The fits have different terms, as when a level is absent from some. {remedy}"
    for part, encoder in first.curves.fitted.encoders.items():
        for call, learnt in encoder.learnt.states.items():
            theirs = (x.curves.fitted.encoders[part].learnt.states.get(call) for x in others)
            if not all(_equal(learnt, x) for x in theirs):
                return (
                    f"{call} found its own knots, centre or levels in each data set, so its "
                    f"coefficients differ in meaning. State them in the formula. {remedy}"
                )
        levels = [_levels(x.curves.fitted.encoders[part]) for x in others]
        for factor, own in _levels(encoder).items():
            if not all(_equal(own, x.get(factor)) for x in levels):
                return (
                    f"{factor} has other levels in some data sets, so its coefficients differ in "
                    f"meaning. Merge its rare levels. {remedy}"
                )
    for other in others:
        pairs = zip(_knots_in_time(first), _knots_in_time(other), strict=True)
        if not all(np.shape(a) == np.shape(b) and np.allclose(a, b, 0, 1e-9) for a, b in pairs):
            return (
                "A Royston-Parmar spline found its own knots in each data set, so its coefficients "
                f"differ in meaning. Give it the times of its knots and boundary. {remedy}"
            )
    return ""


def _equal(one: Any, other: Any) -> bool:
    if isinstance(one, Mapping) and isinstance(other, Mapping):
        return one.keys() == other.keys() and all(_equal(one[k], other[k]) for k in one)
    return np.array_equal(np.array(one, object), np.array(other, object))


def _scale_of(kind: str) -> rubin.Scale:
    if kind in MEAN_TIMES:
        return rubin.IDENTITY
    if "hazard" in kind:
        return rubin.LOG
    return rubin.INCIDENCE if "incidence" in kind else rubin.SURVIVAL


def _within_range(table: pd.DataFrame, query: Query) -> pd.DataFrame:
    """Keep the limits of a mean lifetime above zero, and within its time of restriction."""
    if query.kind not in ("restricted_mean", "life_expectancy"):
        return table
    most = np.maximum(table["time"] - (query.given or 0.0), table["estimate"])
    return table.assign(**{name: table[name].clip(0.0, most) for name in _LIMITS})
