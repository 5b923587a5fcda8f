"""The mixture cure model with a dependent competing risk."""

from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar

import equinox as eqx
import numpy as np

from jaxcure.analysis.comparison import refuse_as_not_nested
from jaxcure.data.causes import Causes, Label, checked_censored, checked_label
from jaxcure.data.cohort import Cohort
from jaxcure.data.formula import Terms, parse_formula
from jaxcure.data.layout import Layout
from jaxcure.data.outcomes import describe_causes
from jaxcure.errors import DataError
from jaxcure.kernels.copulas import Clayton, Copula, Independence, following_tau
from jaxcure.kernels.links import Logit
from jaxcure.kernels.own_parts import checked_part
from jaxcure.kernels.transforms import Transform
from jaxcure.models.baselines import STEP
from jaxcure.models.checks import refuse_infinite_times
from jaxcure.models.copula.curves import CopulaCurves, plot_both_causes
from jaxcure.models.copula.sensitivity import sensitivity
from jaxcure.models.copula.spec import CompetingCause, CopulaSpec
from jaxcure.models.hazard.diagnosis import StepDiagnosis
from jaxcure.models.hazard.mixture import describe_tail, mixture_terms
from jaxcure.models.hazard.model import HazardModel
from jaxcure.models.hazard.nesting import nested_null, same_transform
from jaxcure.models.hazard.profile import profile_transform
from jaxcure.models.hazard.structures import Mixture
from jaxcure.models.options import resolve_transform
from jaxcure.models.ratios import UNCURED_ODDS, RatioNames, named_ratios, transformed_ratio
from jaxcure.models.support import COMPETING_RISKS, RESAMPLING, Support
from jaxcure.options import one_of
from jaxcure.results.state import FitState
from jaxcure.storage.options import stored

_USUAL_COPULA = Clayton(tau=0.3)
_NO_ENTRY = (
    "CopulaCure takes no entry times. Its copula joins the two margins from time zero, and step "
    "baselines know nothing of either before the first entry. Use CompetingMixture or FineGray."
)


@stored(
    "CopulaCure",
    "formula incidence competing copula transform competing_transform cause censored tail",
)
class CopulaCure(HazardModel):
    """The mixture cure model with a competing risk, whose dependence is an assumed copula.

    `P(T1 > s, T2 > t) = p C(S1(s), S2(t)) + (1 - p) S2(t)` (Kor 2010, chapter 6). `T1` is the time
    to the cause that can be cured, and `T2` that to a competing one. The uncured share is
    `p = logistic(z'a)`, and each margin is `exp(-G(L(t) exp(x'b)))` with its own step baseline.
    The copula `C` is not estimated, so see `Fit.sensitivity`.

    Args:
        formula: `"Surv(time, cause) ~ terms"`, with the latency terms of the curable cause. Each
            stratum of `strata()` has its own baselines for both causes.
        incidence: The terms `z`. The default is the latency terms, without their offsets.
        competing: The terms of the competing cause, with the same default.
        copula: `Clayton(tau)`, `Frank(tau)`, `Gumbel(tau)` or `Independence()`.
        transform: The `G` of the curable cause: `"ph"`, `"po"`, `Logarithmic(r)` or `BoxCox(rho)`.
        competing_transform: The `G` of the competing cause.
        cause: The number or label of the curable cause. All others compete, as one.
        censored: The number or label of censoring; `None` if nobody was censored.
        tail: `"zero"` counts a row followed strictly past the curable cause's last event as cured,
            and `"none"` does not.

    Raises:
        ValueError: A formula cannot be read, or an option is invalid.

    Example:
        >>> model = jc.CopulaCure("Surv(time, cause) ~ age", copula=jc.Clayton(tau=0.2))
        >>> model.fit(heart).tidy()["part"].tolist()
        ['incidence', 'incidence', 'latency', 'competing']
    """

    formula: str = eqx.field(static=True)
    incidence: str | None = eqx.field(static=True)
    competing: str | None = eqx.field(static=True)
    copula: Copula
    transform: Transform
    competing_transform: Transform
    cause: Label = eqx.field(static=True)
    censored: Label | None = eqx.field(static=True)
    tail: str = eqx.field(static=True)

    term_options: ClassVar[tuple[str, ...]] = ("formula", "incidence", "competing")
    baseline = STEP
    background = time_scale = accelerate = varying = network = None

    def __init__(
        self,
        formula: str,
        incidence: str | None = None,
        competing: str | None = None,
        *,
        copula: Copula | str = _USUAL_COPULA,
        transform: str | Transform = "ph",
        competing_transform: str | Transform = "ph",
        cause: Label = 1,
        censored: Label | None = 0,
        tail: str = "zero",
    ) -> None:
        copula = Independence() if isinstance(copula, str) and copula == "independence" else copula
        if not isinstance(copula, Copula):
            raise ValueError(
                "copula must be Clayton(tau), Frank(tau), Gumbel(tau), Independence() or an "
                f"instance of your own Copula; got {copula!r}."
            )
        self.formula = formula
        self.incidence = incidence
        self.competing = competing
        self.copula = checked_part(copula)
        self.transform = resolve_transform(transform)
        self.competing_transform = resolve_transform(competing_transform, "competing_transform")
        self.cause = checked_label("cause", cause)
        self.censored = checked_censored(censored)
        self.tail = one_of("tail", tail, ["zero", "none"])

    def _structure(self) -> Mixture:
        return Mixture(self.transform, Logit(), zero_tail=self.tail == "zero")

    def spec(self, sandwich: bool = False) -> CopulaSpec:
        copula = following_tau(self.copula)
        return CopulaSpec(self._structure(), CompetingCause(self.competing_transform, copula))

    def supports(self) -> Support:
        return Support(
            RESAMPLING | {"strata", "ridge", "firth", "profile", "compare", "follow_up", "cure"},
            CopulaCurves,
            StepDiagnosis,
            plots={"cumulative_incidence": plot_both_causes},
            routines={
                "nesting": _nested_null,
                "profile_transform": profile_transform,
                "sensitivity": sensitivity,
            },
            refusals={**COMPETING_RISKS, "entry": _NO_ENTRY},
        )

    def _terms(self) -> Mapping[str, Terms]:
        terms = mixture_terms(self.formula, self.incidence)
        usual = Terms(terms["latency"].terms)
        competing = usual if self.competing is None else Terms.parse(self.competing)
        return terms | {"competing": competing.with_intercept()}

    def layout(self) -> Layout:
        layout = super().layout()
        response = replace(layout.response, causes=Causes(self.cause, self.censored))
        return replace(layout, response=response)

    def _check_times(self, cohort: Cohort) -> None:
        response = parse_formula(self.formula)[0]
        if not np.any(cohort.arrays.competing):
            raise DataError(
                f"No cause competes with {self.cause!r} in {response.event!r}. Give the column of "
                "causes itself, or fit a MixtureCure model."
            )
        refuse_infinite_times(
            response,
            cohort,
            "Nobody escapes the competing cause for ever: give the time of last follow-up.",
        )

    def ratio_names(self, cohort: Cohort) -> RatioNames:
        latency = transformed_ratio(self.transform, " among the uncured, in the cause's margin")
        competing = transformed_ratio(self.competing_transform, ", in the competing cause's margin")
        return (
            named_ratios(cohort, "incidence", UNCURED_ODDS)
            | named_ratios(cohort, "latency", latency)
            | named_ratios(cohort, "competing", competing)
        )

    def _describe(self, cohort: Cohort, baseline: str) -> tuple[str, dict[str, str], str]:
        terms = self._terms()
        facts = {
            "Cause": describe_causes(self.layout().response, cohort.rows, cohort.arrays),
            "Incidence": f"{terms['incidence']} (logit link)",
            "Latency": f"{terms['latency']} ({self.transform})",
            "Competing": f"{terms['competing']} ({self.competing_transform})",
            "Copula": f"{self.copula}, assumed",
            "Baselines": f"step functions, {describe_tail(self.tail, cohort)}",
        }
        signs = (
            "A positive incidence coefficient raises the probability of being uncured. A positive "
            "latency coefficient raises the marginal hazard among the uncured, and a positive "
            "competing coefficient that of the competing cause. Kendall's tau is assumed, not "
            "estimated, and the intervals take it as known: fit.sensitivity() varies it."
        )
        return "Mixture cure model with a dependent competing risk", facts, signs


def _nested_null(null: FitState, full: FitState) -> FitState:
    """Check that one fit is within another, in the competing cause as well."""
    ours = null.spec.competing_cause
    theirs = full.spec.competing_cause
    independent = all(getattr(x.copula, "tau", None) == 0 for x in (ours, theirs))
    if not (independent or ours.copula == theirs.copula):
        refuse_as_not_nested("their copulas differ")
    if not same_transform(ours.transform, theirs.transform):
        refuse_as_not_nested("their competing transformations differ")
    return nested_null(null, full)
