"""The Fine-Gray model for the cumulative incidence of one cause."""

from dataclasses import replace
from typing import ClassVar

import equinox as eqx

from jaxcure.analysis.observation import entry_assumption
from jaxcure.data.causes import Causes, Label, checked_censored, checked_label
from jaxcure.data.cohort import Cohort
from jaxcure.data.formula import parse_formula
from jaxcure.data.layout import Layout
from jaxcure.data.outcomes import describe_causes
from jaxcure.kernels.problem import Problem
from jaxcure.models.estimator import Estimator
from jaxcure.models.fine_gray.curves import FineGrayCurves, plot_cause
from jaxcure.models.fine_gray.diagnosis import (
    FineGrayDiagnosis,
    check_risk_sets,
    observation_warnings,
)
from jaxcure.models.fine_gray.spec import FineGraySpec
from jaxcure.models.ratios import RatioNames, named_ratios
from jaxcure.models.support import ONE_INCIDENCE, RESAMPLING, Support
from jaxcure.results.state import Description, FitState
from jaxcure.storage.options import stored


@stored("FineGray", "formula cause censored")
class FineGray(Estimator):
    """Proportional subdistribution hazards for one of several causes (Fine and Gray 1999).

    The cumulative incidence of the cause is `F(t) = 1 - exp(-L(t) exp(z'a))`, with a step baseline
    `L`. Within each stratum, censoring and any delayed entry (Geskus 2011) must be independent of
    the covariates, as well as of the outcome. The coefficients' part is `incidence`.

    Args:
        formula: `"Surv(time, cause) ~ terms"` or `"Surv(entry, time, cause) ~ terms"`. Each
            stratum of `strata()` has its own baseline, and its own curves of censoring and entry.
        cause: The number or label of the cause. All others compete.
        censored: The number or label of censoring; `None` if nobody was censored.

    Raises:
        ValueError: The formula cannot be read or has intervals, or an option is invalid.

    Example:
        >>> model = jc.FineGray("Surv(time, cause) ~ age + mismatch_score", cause=1)
        >>> model.fit(heart).tidy()[["part", "term"]]
                part            term
        0  incidence             age
        1  incidence  mismatch_score
    """

    formula: str = eqx.field(static=True)
    cause: Label = eqx.field(static=True)
    censored: Label | None = eqx.field(static=True)

    term_options: ClassVar[tuple[str, ...]] = ("formula",)

    def __init__(self, formula: str, *, cause: Label = 1, censored: Label | None = 0) -> None:
        self.formula = formula
        self.cause = checked_label("cause", cause)
        self.censored = checked_censored(censored)

    def layout(self) -> Layout:
        response, terms = parse_formula(self.formula)
        response = replace(response, causes=Causes(self.cause, self.censored))
        parts = {"incidence": replace(terms.with_intercept(), has_baseline=True)}
        return Layout(response, parts, terms.strata, stratified=("incidence",))

    def spec(self, sandwich: bool = False) -> FineGraySpec:
        return FineGraySpec(frequencies=not sandwich)

    def supports(self) -> Support:
        return Support(
            RESAMPLING | {"entry", "strata"},
            FineGrayCurves,
            FineGrayDiagnosis,
            plots={"cumulative_incidence": plot_cause},
            refusals=ONE_INCIDENCE,
        )

    def check_data(self, cohort: Cohort) -> None:
        super().check_data(cohort)
        check_risk_sets(cohort)

    def fit_warnings(self, state: FitState) -> str:
        return observation_warnings(state)

    def ratio_names(self, cohort: Cohort) -> RatioNames:
        return named_ratios(cohort, "incidence", "Subdistribution hazard ratio")

    def describe(self, cohort: Cohort, problem: Problem) -> Description:
        layout = self.layout()
        facts = {
            "Response": str(layout.response),
            "Cause": describe_causes(layout.response, cohort.rows, cohort.arrays),
            "Incidence": f"{layout.parts['incidence']} (proportional subdistribution hazards)",
            "Censoring": "one curve in each stratum" if layout.strata else "one curve overall",
        }
        if layout.strata:
            facts["Strata"] = f"{cohort.arrays.strata:,}, by {', '.join(layout.strata)}"
        signs = "A positive coefficient raises the probability of the cause by every time."
        return Description(
            "Fine-Gray model",
            facts,
            signs + entry_assumption(cohort, cohort.stratum),
            layout.response.label,
            variance="sandwich, allowing for the estimated weights",
            no_root="In some group nobody has the cause, or all have it before any of the others; "
            "or a term is constant in every risk set, as within strata. Remove the term, or merge "
            "rare levels.",
        )
