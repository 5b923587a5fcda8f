"""Regression for the probability of one cause by a horizon."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, ClassVar, cast

import equinox as eqx
import numpy as np
import pandas as pd

from jaxcure.analysis.observation import entry_assumption
from jaxcure.data.algebra import expand
from jaxcure.data.causes import Causes, Label, checked_censored, checked_label
from jaxcure.data.cohort import Cohort
from jaxcure.data.expressions.syntax import Expression, SavedText
from jaxcure.data.formula import Terms, parse_formula
from jaxcure.data.layout import Layout
from jaxcure.data.messages import quoted
from jaxcure.data.neighbours import Variables, plain_name
from jaxcure.data.outcomes import describe_causes
from jaxcure.designs.base import is_mapping
from jaxcure.errors import DataError
from jaxcure.kernels.links import PROBABILITY_LINKS, Link
from jaxcure.kernels.problem import Problem
from jaxcure.models.estimator import Estimator
from jaxcure.models.incidence import diagnosis
from jaxcure.models.incidence.curves import HorizonCurves, plot_at_horizons, plot_latency
from jaxcure.models.incidence.neighbours import index_neighbours
from jaxcure.models.incidence.spec import METHODS, IncidenceSpec
from jaxcure.models.options import checked_link, is_positive, link_of
from jaxcure.models.ratios import RatioNames, named_ratios
from jaxcure.models.support import ONE_INCIDENCE, RESAMPLING, Support
from jaxcure.options import one_of
from jaxcure.results.state import Description, FitState
from jaxcure.storage.options import stored

_MOST_HORIZONS = 50
_METHOD_NAMES = {
    "fine": "the cause's events weighted for censoring",
    "ipcw": "every known outcome weighted for censoring",
    "impute": "censored outcomes imputed from their neighbours",
    "impute-model": "censored outcomes imputed from the model and their neighbours",
}


@stored("CumulativeIncidence", "formula horizon cause method link censoring bandwidth censored")
class CumulativeIncidence(Estimator):
    """A regression for the probability of one cause by a horizon, under competing risks.

    `P(T <= horizon, cause | z) = link(z'a)`, with no model for the times (Chang and Wang 2006).

    Args:
        formula: `"Surv(time, cause) ~ terms"`. Each stratum of `strata()` has its own intercept and
            its own censoring curve. `"ipcw"` also takes `Surv(entry, time, cause)`, if entry is
            independent of the outcome and the terms, within the strata of the censoring curve.
        horizon: A time within the follow-up. With a list of them each has its own coefficients,
            and tables gain the column `horizon`.
        cause: The number or label of the cause. All others compete.
        method: `"ipcw"` weights every known outcome for censoring, and `"fine"` only the cause's
            events. `"impute"` imputes censored outcomes from their neighbours, and
            `"impute-model"` from the model as well.
        link: `"logit"`, `"cloglog"` or `"probit"`.
        censoring: Terms on which censoring may depend. Its curve is estimated within the levels of
            factors, and by a kernel in continuous terms. The default is one curve for everybody.
        bandwidth: A multiple of the kernels' usual bandwidths; or some of them in their terms' own
            units, as `{"age": 5}`.
        censored: The number or label of censoring; `None` if nobody was censored.

    Raises:
        ValueError: A formula cannot be read, or an option is invalid.

    Example:
        >>> jc.CumulativeIncidence("Surv(time, cause) ~ age", horizon=250).fit(heart).converged
        True
    """

    formula: str = eqx.field(static=True)
    horizon: float | tuple[float, ...] = eqx.field(static=True)
    cause: Label = eqx.field(static=True)
    method: str = eqx.field(static=True)
    link: str | Link = eqx.field(static=True)
    censoring: str | None = eqx.field(static=True)
    bandwidth: float | tuple[tuple[str, float], ...] = eqx.field(static=True)
    censored: Label | None = eqx.field(static=True)

    term_options: ClassVar[tuple[str, ...]] = ("formula", "censoring")

    def __init__(
        self,
        formula: str,
        *,
        horizon: float | Iterable[float],
        cause: Label = 1,
        method: str = "ipcw",
        link: str | Link = "logit",
        censoring: str | None = None,
        bandwidth: float | Mapping[str, float] = 1.0,
        censored: Label | None = 0,
    ) -> None:
        self.formula = formula
        self.horizon = _checked_horizon(horizon)
        self.cause = checked_label("cause", cause)
        self.method = one_of("method", method, METHODS)
        self.link = checked_link(link, PROBABILITY_LINKS)
        self.censoring = censoring
        self.bandwidth = _checked_bandwidth(bandwidth)
        self.censored = checked_censored(censored)

    def spec(self, sandwich: bool = False) -> IncidenceSpec:
        link = link_of(self.link)
        horizons = np.atleast_1d(self.horizon)
        multiple = 1.0 if isinstance(self.bandwidth, tuple) else self.bandwidth
        return IncidenceSpec(link, horizons, self.method, multiple, frequencies=not sandwich)

    def layout(self) -> Layout:
        response, terms = parse_formula(self.formula)
        if not terms.terms:
            raise DataError("The formula has no terms. Write ~ 1 for an intercept alone.")
        given: tuple[Terms, ...] = () if self.censoring is None else (Terms.parse(self.censoring),)
        given += (Terms((), strata=terms.strata),) if terms.strata else ()
        neighbours: dict[str, tuple[Terms, ...]] = {"censoring": given} if given else {}
        if self.spec().imputes:
            # The censored stand for others only given all that censoring depends on.
            neighbours["imputation"] = (terms, *given)
        response = replace(response, causes=Causes(self.cause, self.censored))
        widths = dict(self.bandwidth) if isinstance(self.bandwidth, tuple) else {}
        horizons = tuple(np.atleast_1d(self.horizon).tolist())
        parts = {"incidence": _with_stratum_intercepts(terms)}
        return Layout(response, parts, (), None, (), neighbours, widths, landmarks=horizons)

    def check_data(self, cohort: Cohort) -> None:
        super().check_data(cohort)
        diagnosis.check_horizons(self.spec().horizons, self.cause, cohort)
        found = cohort.neighbours.values()
        given = [name for variables in found for name in variables.given]
        if unused := [name for name in self.layout().bandwidths if name not in given]:
            smoothed = dict.fromkeys(given + [plain_name(x) for v in found for x in v.smooth])
            raise DataError(
                f"bandwidth names {quoted(unused)}, in which there is no kernel. This model "
                f"smooths over {quoted(smoothed) or 'nothing'}."
            )

    def supports(self) -> Support:
        plots = {"cumulative_incidence": plot_at_horizons, "latency": plot_latency}
        refusals = dict(ONE_INCIDENCE)
        if self.method != "ipcw":
            refusals["entry"] = (
                f"Delayed entry needs method='ipcw'. Under {self.method!r} the rows stand for "
                "everybody, and those who had an event too soon to enter are missing from them."
            )
        features = RESAMPLING | {"entry", "strata"}
        return Support(features, HorizonCurves, plots=plots, refusals=refusals)

    def labels(self, cohort: Cohort) -> pd.DataFrame:
        """Add the column `horizon`, if there is a list of them."""
        labels = super().labels(cohort)
        if not isinstance(self.horizon, tuple):
            return labels
        return pd.concat([labels.assign(horizon=x) for x in self.horizon], ignore_index=True)

    def fit_warnings(self, state: FitState) -> str:
        return diagnosis.follow_up_warnings(state)

    def ratio_names(self, cohort: Cohort) -> RatioNames:
        names = {
            "logit": "Odds ratio of the cause by the horizon",
            "cloglog": "Ratio of cumulative subdistribution hazards at the horizon",
        }
        name = names.get(self.link, "") if isinstance(self.link, str) else ""
        return named_ratios(cohort, "incidence", name)

    def describe(self, cohort: Cohort, problem: Problem) -> Description:
        layout = self.layout()
        spec = cast(IncidenceSpec, problem.spec)
        facts = {
            "Response": str(layout.response),
            "Cause": describe_causes(layout.response, cohort.rows, cohort.arrays),
            "Horizon": ", ".join(f"{horizon:g}" for horizon in spec.horizons),
            "Incidence": f"{layout.parts['incidence']} ({self.link} link)",
            "Method": f"{self.method}: {_METHOD_NAMES[self.method]}",
        }
        indexed = index_neighbours(np, spec, cohort.arrays, cohort.weights)
        for purpose, (_, widths) in indexed.items():
            variables = cohort.neighbours.get(purpose, Variables((), (), ()))
            used = dict(zip(variables.smooth, widths, strict=True))
            used |= {name: layout.bandwidths[name] for name in variables.given}
            kernels = [f"{name} (bandwidth {width:.4g})" for name, width in used.items()]
            ways = {"within": variables.exact, "by a kernel in": kernels}
            words = [f"{way} {', '.join(names)}" for way, names in ways.items() if names]
            facts[purpose.capitalize()] = plain_name("; ".join(words)) or "overall"
        signs = "A positive coefficient raises the probability of the cause by the horizon."
        return Description(
            "Cumulative incidence regression",
            facts,
            signs + entry_assumption(cohort, diagnosis.censoring_strata(cohort)),
            layout.response.label,
            variance="sandwich, allowing for the estimated curves",
            no_root="In some group everybody or nobody has had the cause by the horizon, or under "
            "method='fine' its weighted share exceeds 1. Remove the term, merge rare levels, or "
            "change the horizon or method.",
        )


def _with_stratum_intercepts(terms: Terms) -> Terms:
    """Add the factor of any strata. At one horizon, a baseline is no more than an intercept."""
    if not terms.strata:
        return terms
    columns = ", ".join(map(Expression.column, terms.strata))
    factor = expand(SavedText(f"strata({columns})")).terms[-1]
    ordered = sorted([*terms.terms, factor], key=lambda term: term.degree)
    return replace(terms, terms=tuple(ordered))


def _checked_bandwidth(bandwidth: Any) -> float | tuple[tuple[str, float], ...]:
    if is_positive(bandwidth):
        return float(bandwidth)
    given = dict(bandwidth) if is_mapping(bandwidth) else {}
    if not given or not all(isinstance(k, str) and is_positive(v) for k, v in given.items()):
        raise ValueError(
            "bandwidth must be a positive multiple such as 2, or a dict such as {'age': 5}; got "
            f"{bandwidth!r}."
        )
    return tuple(sorted((name, float(width)) for name, width in given.items()))


def _checked_horizon(horizon: Any) -> float | tuple[float, ...]:
    horizon = horizon.tolist() if hasattr(horizon, "tolist") else horizon
    if is_positive(horizon):
        return float(horizon)
    times = list(horizon) if isinstance(horizon, Iterable) else []
    if not times or not all(map(is_positive, times)) or len(set(times)) < len(times):
        raise ValueError(
            f"horizon must be a positive time, or a list of different ones; got {horizon!r}."
        )
    if len(times) > _MOST_HORIZONS:
        raise ValueError(f"A fit takes {_MOST_HORIZONS} horizons at most; got {len(times):,}.")
    return tuple(sorted(map(float, times)))
