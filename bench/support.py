"""The manual's table of what combines, from the models' own declarations."""

import jaxcure as jc
from bench.tables import print_table
from jaxcure.models.support import FEATURES

ONE_CAUSE = "Surv(entry, time, event) ~ x"
CAUSES = "Surv(time, cause) ~ x"


def _function(theta, subject):  # noqa: ANN001, ANN202
    """Stands for a user's own, and is never called."""


# A column has a feature if any of its models does.
COLUMNS = {
    "Mixture, promotion time": [
        kind(ONE_CAUSE, baseline=baseline)
        for kind in (jc.MixtureCure, jc.PromotionTimeCure)
        for baseline in ("npmle", "weibull")
    ],
    "Transformation": [jc.Transformation(ONE_CAUSE, baseline=x) for x in ("npmle", "weibull")],
    "AFT": [jc.AFTCure("Surv(time, event) ~ x")],
    "Copula": [jc.CopulaCure(CAUSES)],
    "Cumulative incidence": [jc.CumulativeIncidence(CAUSES, horizon=1)],
    "Fine-Gray": [jc.FineGray(CAUSES)],
    "Competing mixture": [jc.CompetingMixture(CAUSES)],
    "Bayesian": [jc.BayesianCure("Surv(time, event) ~ x")],
    "Your likelihood": [jc.MaximumLikelihood(_function, ONE_CAUSE)],
    "Your equations": [jc.EstimatingEquations(_function, ONE_CAUSE)],
}


def _cell(feature: str, models: list) -> str:
    """Where only one kind of baseline has the feature, the cell says which."""
    having = [model for model in models if feature in model.supports()]
    if len(having) in (0, len(models)):
        return "Yes" * bool(having)
    return "Step" if having[0].baseline == "npmle" else "Smooth"


def table() -> None:
    print_table(
        [
            {"Feature": words[0].upper() + words[1:] if words[-1].isalpha() else f"`{words}`"}
            | {"Name": f"`{feature}`"}
            | {heading: _cell(feature, models) for heading, models in COLUMNS.items()}
            for feature, words in FEATURES.items()
        ]
    )
