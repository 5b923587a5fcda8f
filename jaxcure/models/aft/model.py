"""The semiparametric accelerated failure time and location-shift cure models."""

import equinox as eqx

from jaxcure.analysis.residuals import SURVIVAL_PLOTS
from jaxcure.data.cohort import Cohort
from jaxcure.data.formula import parse_formula
from jaxcure.data.layout import Layout
from jaxcure.data.messages import refuse_rows
from jaxcure.errors import DataError
from jaxcure.kernels.links import Logit
from jaxcure.kernels.problem import Problem
from jaxcure.kernels.transforms import ProportionalHazards
from jaxcure.models.aft.check import RankCheck, choose_scale
from jaxcure.models.aft.curves import RankCurves
from jaxcure.models.aft.diagnosis import RankDiagnosis, rank_warning
from jaxcure.models.aft.perturbation import PerturbationJob
from jaxcure.models.aft.spec import SCALES, SCORES, LinearTime, RankSpec
from jaxcure.models.estimator import Estimator
from jaxcure.models.hazard.checks import check_steps
from jaxcure.models.hazard.mixture import mixture_terms
from jaxcure.models.hazard.structures import Mixture
from jaxcure.models.ratios import UNCURED_ODDS, RatioNames, named_ratios
from jaxcure.models.support import NO_LIKELIHOOD, RESAMPLING, Support
from jaxcure.options import one_of
from jaxcure.results.state import Description, FitState
from jaxcure.storage.options import stored

_SMOOTH = "Use MixtureCure with time_scale and a smooth baseline."
_REFUSALS = {
    **NO_LIKELIHOOD,
    "background": "AFTCure takes no background: its ranks need to know which deaths are the "
    f"disease's. {_SMOOTH}",
    "entry": "AFTCure takes no entry times: its cure weights and risk sets are for subjects "
    f"followed from time 0. {_SMOOTH}",
    "intervals": f"AFTCure takes no intervals: their residuals have no ranks. {_SMOOTH}",
    "id": "AFTCure takes no id: a subject has one residual, and so one row. For correlated rows, "
    "use cluster.",
    "design": "AFTCure takes no design: the designs weight, update or replace a likelihood, and it "
    "has none. It does take weights, such as inverse probabilities under variance='sandwich'.",
}


@stored("AFTCure", "formula incidence scale score")
class AFTCure(Estimator):
    """The semiparametric accelerated failure time cure model, or its location-shift version.

    Among the uncured, whose share is `logistic(z'a)`, `h(T) = x'b + e` with any distribution of
    `e`. It is fitted by EM with a rank equation (Zhang and Peng 2007; Kor 2010). A row censored
    past the last event, on the scale of the residuals, counts as cured.

    Args:
        formula: `"Surv(time, event) ~ terms"`, with the latency terms `x`. With
            `strata(site)`, each site has a distribution of `e` of its own.
        incidence: The terms `z`. The default is the latency terms, without their offsets.
        scale: `h`. Under `"log"` covariates multiply the time; under `"identity"` they add to it.
        score: The latency's equation. `"logrank"` and `"gehan"`, which favours early residuals, are
            rank equations. `"li-taylor"` is the least squares of Li and Taylor (2002), and
            `"li-taylor-huber"` bounds each residual at three standard deviations.

    Raises:
        ValueError: A formula cannot be read or has entry times or intervals, or an option is
            invalid.

    Example:
        >>> jc.AFTCure("Surv(time, event) ~ stage").fit(data).converged
        True
    """

    formula: str = eqx.field(static=True)
    incidence: str | None = eqx.field(static=True)
    scale: str = eqx.field(static=True)
    score: str = eqx.field(static=True)

    def __init__(
        self,
        formula: str,
        incidence: str | None = None,
        *,
        scale: str = "log",
        score: str = "logrank",
    ) -> None:
        self.formula = formula
        self.incidence = incidence
        self.scale = one_of("scale", scale, SCALES)
        self.score = one_of("score", score, SCORES)

    def spec(self, sandwich: bool = False) -> RankSpec:
        huber = {"li-taylor": False, "li-taylor-huber": True}.get(self.score)
        latency = LinearTime(self.scale == "log", self.score == "gehan", not sandwich, huber)
        return RankSpec(Mixture(ProportionalHazards(), Logit(), zero_tail=True), latency)

    def supports(self) -> Support:
        refusals = dict(_REFUSALS)
        if self.spec().latency.huber is not None:
            refusals["perturbation"] = (
                "'perturbation' resamples the martingales of a rank equation, and Li and Taylor's "
                "has none. Use 'exponential', which perturbs the subjects' weights."
            )
        return Support(
            RESAMPLING | {"strata", "em", "residuals", "follow_up", "cure"},
            RankCurves,
            RankDiagnosis,
            SURVIVAL_PLOTS,
            routines={
                "check": RankCheck.run,
                "choose_scale": choose_scale,
                "perturbation": PerturbationJob.of,
            },
            refusals=refusals,
        )

    def layout(self) -> Layout:
        parts = mixture_terms(self.formula, self.incidence)
        response, terms = parse_formula(self.formula)
        return Layout(response, parts, terms.strata, None, stratified=("latency",))

    def _check_options(self) -> None:
        layout = self.layout()
        if layout.parts["incidence"].strata not in ((), layout.strata):
            raise DataError(
                "strata() belongs in the model's formula, since it splits the distribution of the "
                "residuals."
            )

    def check_data(self, cohort: Cohort) -> None:
        super().check_data(cohort)
        check_steps(self.spec(), cohort)
        refuse_rows(
            (cohort.arrays.time == 0) & (self.scale == "log"),
            cohort.rows.index,
            f"The time {self.layout().response.time!r} is 0, which has no logarithm,",
            "Give a small positive time, such as half the unit of measurement, or use "
            "scale='identity'.",
        )

    def fit_warnings(self, state: FitState) -> str:
        return rank_warning(state)

    def ratio_names(self, cohort: Cohort) -> RatioNames:
        times = "Time ratio among the uncured" if self.scale == "log" else ""
        odds = named_ratios(cohort, "incidence", UNCURED_ODDS)
        return odds | named_ratios(cohort, "latency", times)

    def describe(self, cohort: Cohort, problem: Problem) -> Description:
        layout = self.layout()
        on_logs = self.scale == "log"
        facts = {
            "Response": str(layout.response),
            "Incidence": f"{layout.parts['incidence']} (logit link)",
            "Latency": f"{layout.parts['latency']} ({self.scale} scale)",
            "Equation": f"{SCORES[self.score]}, with a zero tail",
        }
        if layout.strata:
            facts["Strata"] = f"{cohort.arrays.strata:,}, by {', '.join(layout.strata)}"
        effect = "multiplies it by exp(b)" if on_logs else "adds b to it, in the time's own unit"
        signs = (
            "A positive incidence coefficient raises the probability of being uncured. A positive "
            f"latency coefficient b lengthens the time among the uncured: one unit {effect}."
        )
        title = "Accelerated failure time" if on_logs else "Location-shift"
        return Description(
            f"{title} cure model",
            facts,
            signs,
            layout.response.label,
            variance="sandwich, allowing for the estimated cure weights",
            no_root="Some group has no events, or nobody who is followed past the last event on "
            "the scale of the residuals. Remove the term or merge rare levels."
            + " A latency term must also vary within the strata."
            * bool(layout.strata),
        )
