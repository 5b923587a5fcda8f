"""What a model supports, and the one place that refuses anything else."""

import copy
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, NoReturn

from jaxcure.data.layout import Layout
from jaxcure.kernels.penalties import Firth
from jaxcure.kernels.spec import ModelSpec
from jaxcure.models.fit_options import FitOptions
from jaxcure.models.penalties import SelectingPenalty
from jaxcure.options import one_of
from jaxcure.results.diagnosis import Diagnosis
from jaxcure.results.prediction.curves import Curves, NoCurves

# Everything that a model can declare, with its words in messages and in the manual's table.
FEATURES = {
    "entry": "delayed entry",
    "intervals": "interval-censored times",
    "strata": "strata()",
    "background": "a background hazard",
    "id": "counting-process rows",
    "weights": "weights",
    "cluster": "clusters",
    "design": "two-phase designs",
    "fads": "the FADS design",
    "em": "solver='em'",
    "ridge": "the ridge penalty",
    "firth": "the Firth-type penalty",
    "sparse": "penalties that select terms",
    "bootstrap": "the bootstrap",
    "cross_validate": "cross-validation",
    "profile": "profile intervals",
    "compare": "comparison by AIC and BIC",
    "residuals": "residuals",
    "follow_up": "the test of follow-up",
    "cure": "a probability of cure",
    "draws": "posterior draws",
}
# What every estimator gets from being a function of one weight for each row.
RESAMPLING = frozenset({"weights", "cluster", "bootstrap", "cross_validate"})
# For what few models have, where else to look.
_ELSEWHERE = {
    "draws": "Only BayesianCure has priors, and so posterior draws. Fit.draws() samples the normal "
    "approximation of any other fit.",
    "fads": "FADS averages each row's likelihood over donors, and only the step baseline of "
    "MixtureCure, PromotionTimeCure and Transformation has those sums. For other models, give "
    "CaseCohort each row's probability.",
    "perturbation": "'perturbation' holds the cure weights of an AFTCure model. For other models, "
    "'exponential' perturbs the subjects' weights.",
    "check": "check() sums the martingale residuals of one kind of event, so it takes AFTCure, "
    "MixtureCure, PromotionTimeCure or Transformation.",
    "test_cure": "test_cure() sets the likelihood of a MixtureCure or PromotionTimeCure against "
    "that of the same model without cure, and simulates independent subjects from the latter. This "
    "model has no such counterpart.",
    "choose_scale": "choose_scale() is for AFTCure. For a transformation, use select().",
    "sensitivity": "sensitivity varies the copula of a CopulaCure fit, and this is none.",
    "profile_transform": "This model has no transformation to profile.",
    "survival_function": "A scenario can be made from a MixtureCure, PromotionTimeCure or "
    "Transformation without network(). For other fits, use fit.simulate() in a loop.",
    **dict.fromkeys(
        ("frailties", "at_frailty"),
        "This model has no frailty. MixtureCure and Transformation take frailty=Frailty('site').",
    ),
    "predict": "This model makes no predictions.",
}
ID_NEEDS_ENTRY = (
    "id is for counting-process rows, as Surv(start, stop, event). For correlated rows, use "
    "cluster."
)
EM_NEEDS_STEPS = (
    "solver='em' needs the step baseline, and no entry times: its M-step is Breslow's formula for "
    "subjects who are followed from time 0. Use 'newton'."
)
_PENALTY_NEEDS_LIKELIHOOD = (
    "A penalty needs a model with a likelihood, and this one solves estimating equations."
)
# The refusals of every model that solves estimating equations.
NO_LIKELIHOOD = {
    **dict.fromkeys(("ridge", "firth", "sparse"), _PENALTY_NEEDS_LIKELIHOOD),
    "profile": "A profile interval needs a likelihood, and this model solves estimating equations. "
    "Use the Wald intervals of tidy(), or the bootstrap.",
    "compare": "This model solves estimating equations, and has no likelihood for AIC or BIC. Use "
    "cross_validate().",
}
# The refusals of every model of competing causes.
COMPETING_RISKS = {
    "intervals": "Competing risks take no intervals: Interval(left, right) has no place for the "
    "cause. Give Surv(time, cause).",
    "design": "Competing risks take no design, since the designs sample on one kind of event. Give "
    "inverse sampling probabilities as weights, with variance='sandwich'.",
    "id": "Competing risks take no id. A cause's probability would depend on the covariates' whole "
    "path, which a competing event cuts short. For correlated rows, use cluster.",
    "em": "Competing risks have no EM algorithm here: its steps fill in cure under one cause. Use "
    "solver='newton'.",
    "background": "Competing risks take no background: that stands in for the other deaths where "
    "no cause is recorded, and here they are a cause of their own.",
    "sparse": "Competing risks take no penalty that selects terms: its solver is written for the "
    "likelihood of one cause.",
    "residuals": "Residuals need one cause: they compare each row's event with its cumulative "
    "hazard, and under competing risks a row has several.",
}
# Those of the regressions on one cause's probability, which leave the rest unmodelled.
ONE_INCIDENCE = {
    **COMPETING_RISKS,
    **NO_LIKELIHOOD,
    **dict.fromkeys(
        ("cure", "follow_up"),
        "This model does not tell the cured from those who have a competing event, so it has no "
        "probability of cure and no plateau to test. Use CopulaCure.",
    ),
}


@dataclass(frozen=True)
class Support:
    """A model's declaration of what it supports. Whatever it leaves out is refused.

    Args:
        features: Names from the manual's table of what combines, such as `"weights"`.
        curves: The class that makes its predictions. By default it has none.
        diagnosis: The class that words its failures and cautions.
        plots: By kind, the functions `(curves, by, ax)` behind `Fit.plot`. The first is the
            default. One that has the parameters `bands` or `at_risk` is given them too.
        routines: Its own functions by name, such as the one behind `Fit.check`.
        refusals: What to say of a feature that it lacks, in place of the general message. A
            feature named here is refused, even if it is among `features`.

    Raises:
        ValueError: A feature has no such name.

    Example:
        >>> from jaxcure.extend import Support
        >>> "cluster" in Support({"weights", "bootstrap"})
        False
    """

    features: Collection[str] = ()
    curves: type[Curves] = NoCurves
    diagnosis: type[Diagnosis] = Diagnosis
    plots: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    routines: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    refusals: Mapping[str, str | ValueError] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for feature in self.features:
            one_of("A feature", feature, FEATURES)

    def __contains__(self, name: str) -> bool:
        predicts = name == "predict" and self.curves is not NoCurves
        declared = predicts or name in self.features or name in self.routines
        return declared and name not in self.refusals

    def require(self, name: str) -> None:
        """Refuse a feature or a routine, unless the model has it.

        Args:
            name: The name of the feature or routine.

        Raises:
            ValueError: The model lacks it.
        """
        if name not in self:
            self.refuse(name)

    def refuse(self, name: str) -> NoReturn:
        """Raise the error that says why a feature or a routine is not available.

        Args:
            name: The name of the feature or routine.

        Raises:
            ValueError: Always.
        """
        if name == "fads" and "design" in self.refusals:
            self.refuse("design")
        general = f"This model does not support {FEATURES.get(name, name)}."
        refusal = self.refusals.get(name, _ELSEWHERE.get(name, general))
        raise ValueError(refusal) if isinstance(refusal, str) else copy.copy(refusal)

    def routine(self, name: str) -> Callable[..., Any]:
        """Look up one of the model's own functions.

        Args:
            name: Its key in `routines`.

        Returns:
            The function.

        Raises:
            ValueError: The model lacks it.
        """
        self.require(name)
        return self.routines[name]


def check_layout(support: Support, layout: Layout) -> None:
    """Refuse formulas that ask for what the model lacks."""
    if not isinstance(layout.background, str | None) and layout.life_table is None:
        raise ValueError("background must be the name of a column, or a LifeTable.")
    if any(terms.networks for terms in layout.sums):  # a model that trains them sets them apart
        raise ValueError(
            "network() is for the incidence and latency of MixtureCure, PromotionTimeCure and "
            "Transformation, since only their likelihoods can train one."
        )
    used = {
        "entry": layout.response.entry,
        "intervals": layout.response.right,
        "strata": layout.strata or any(terms.strata for terms in layout.parts.values()),
        "background": layout.background is not None,
        "cluster": any(terms.clusters for terms in layout.parts.values()),
    }
    for feature in filter(used.get, used):
        support.require(feature)


def check_fit(support: Support, spec: ModelSpec, layout: Layout, options: FitOptions) -> None:
    """Refuse the options of a fit that the model lacks, or that do not go together."""
    used = {
        "design": options.design is not None,
        "id": options.id is not None,
        "em": options.solver == "em",
        "weights": options.weights is not None,
        "cluster": options.cluster is not None,
    }
    for feature in filter(used.get, used):
        support.require(feature)
    if used["id"] and layout.response.entry is None:
        raise ValueError(ID_NEEDS_ENTRY)
    if used["em"] and layout.response.entry is not None:
        raise ValueError(EM_NEEDS_STEPS)
    if (penalty := options.penalised) is not None:
        if not spec.has_likelihood:
            raise ValueError(_PENALTY_NEEDS_LIKELIHOOD)
        if not isinstance(penalty, SelectingPenalty):
            support.require("firth" if isinstance(penalty, Firth) else "ridge")
            return
        support.require("sparse")
        if used["em"]:
            raise ValueError("A penalty that selects terms needs solver='newton'.")
