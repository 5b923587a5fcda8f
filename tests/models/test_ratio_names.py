"""Which coefficients are odds, hazard or time ratios. Naming them fits nothing."""

import pytest
from numpy.testing import assert_allclose

import jaxcure as jc
from jaxcure.data.cohort import Grouping, assemble
from tests.support import own, saved
from tests.support.simulate import FORMULA

ARM = "Surv(time, event) ~ arm"
CAUSE = "Surv(time, cause) ~ arm"
UNCURED = "Odds ratio of being uncured"
HAZARD = "Hazard ratio among the uncured"
ODDS = "Odds ratio of the event by any time"


def names_of(model):
    return model.ratio_names(assemble(saved.table(), model.layout(), None, Grouping()))


@pytest.mark.parametrize(
    ("model", "right"),
    [
        (jc.MixtureCure(ARM), {"incidence": UNCURED, "latency": HAZARD}),
        (
            jc.MixtureCure(ARM, link="probit", transform="po"),
            {"latency": f"{ODDS} among the uncured"},
        ),
        (jc.MixtureCure(ARM, link="cloglog", transform=jc.BoxCox(0.5)), {}),
        (jc.MixtureCure(ARM, baseline="weibull", shape="arm"), {"incidence": UNCURED}),
        (jc.Transformation(ARM, transform=jc.BoxCox(1)), {"latency": "Hazard ratio"}),
        (jc.Transformation(ARM, transform=jc.BoxCox(0)), {"latency": ODDS}),
        (jc.Transformation(ARM, transform=jc.Logarithmic(0)), {"latency": "Hazard ratio"}),
        (jc.Transformation(ARM, transform=jc.Logarithmic(2)), {}),
        (
            jc.Transformation(ARM, baseline="weibull", background="background"),
            {"latency": "Excess hazard ratio"},
        ),
        (
            jc.Transformation(ARM, frailty=jc.Frailty("family")),
            {"latency": "Hazard ratio, at the same frailty"},
        ),
        (jc.Transformation(ARM, baseline="lognormal", time_scale="arm"), {}),
        (
            jc.Transformation("Surv(time, event) ~ 1", baseline="lognormal", time_scale="arm"),
            {"time_scale": "Acceleration factor"},
        ),
        (jc.PromotionTimeCure(ARM), {"incidence": "Hazard ratio"}),
        (jc.PromotionTimeCure(ARM, transform="po"), {"incidence": ODDS}),
        (jc.PromotionTimeCure(ARM, link="logit"), {}),
        (jc.PromotionTimeCure(ARM, link="uncured-logit"), {"incidence": UNCURED}),
        (jc.PromotionTimeCure(ARM, baseline="weibull", latency="arm"), {}),
        (jc.AFTCure(ARM), {"incidence": UNCURED, "latency": "Time ratio among the uncured"}),
        (jc.AFTCure(ARM, scale="identity"), {"incidence": UNCURED}),
        (jc.FineGray(CAUSE), {"incidence": "Subdistribution hazard ratio"}),
        (
            jc.CumulativeIncidence(CAUSE, horizon=1),
            {"incidence": "Odds ratio of the cause by the horizon"},
        ),
        (jc.CumulativeIncidence(CAUSE, horizon=1, link="probit"), {}),
        (
            jc.CompetingMixture(CAUSE),
            {
                "incidence": "Odds ratio of having the cause in the end, against cause 2",
                "latency": "Hazard ratio among those who will have the cause",
            },
        ),
        (
            jc.CopulaCure(CAUSE, competing_transform=jc.Logarithmic(2)),
            {"incidence": UNCURED, "latency": f"{HAZARD}, in the cause's margin"},
        ),
        (jc.BayesianCure(ARM, sigma=0), {"incidence": UNCURED, "latency": HAZARD}),
        (own.LIKELIHOOD, {}),
    ],
    ids=lambda x: type(x).__name__,
)
def test_each_link_and_transformation(model, right):
    assert names_of(model) == {(part, "arm"): name for part, name in right.items()}


@pytest.mark.parametrize(
    ("terms", "options", "right"),
    [
        ("site + bs(age, df=4) + arm", {}, ["site[T.north]", "site[T.west]", "arm"]),
        ("arm * age + dose", {"varying": {"arm": "log"}}, ["age", "dose"]),
        ("arm + age + network(age, dose)", {}, ["arm"]),
    ],
)
def test_a_slope_that_is_only_part_of_an_effect_is_no_ratio(terms, options, right):
    model = jc.Transformation(f"Surv(time, event) ~ {terms}", **options)
    assert [term for _, term in names_of(model)] == right


@pytest.mark.slow
@pytest.mark.parametrize("kind", [jc.MixtureCure, jc.PromotionTimeCure])
def test_odds_ratios_are_those_of_the_predictions(kind):
    model = kind(FORMULA, transform="po")
    fit = model.fit(saved.table())
    ratios = fit.tidy(exponentiate=True).set_index(["part", "term"])["estimate"]
    pair = saved.table().head(2).assign(arm=[0, 1], age=0.3)
    curves = {UNCURED: "cure", ODDS: "survival", f"{ODDS} among the uncured": "uncured_survival"}
    named = {key: name for key, name in names_of(model).items() if key[1] == "arm"}
    assert len(named) == ratios.index.get_level_values("part").nunique()
    for key, name in named.items():
        times = None if name == UNCURED else [0.5, 2]
        free = fit.predict(pair, curves[name], times=times)["estimate"].to_numpy().reshape(2, -1)
        odds = (1 - free) / free
        assert_allclose(odds[1] / odds[0], ratios[key])
