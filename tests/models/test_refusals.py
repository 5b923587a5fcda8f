"""Every built-in model gives its own reason for each feature that it lacks."""

from functools import partial
from itertools import combinations

import pytest

import jaxcure as jc
from jaxcure.models.support import FEATURES, Support
from tests.support import own

FORMULA = "Surv(time, event) ~ arm + age"
CAUSES = "Surv(time, cause) ~ arm"
# What changes a hazard model's declaration, as far as each model has the option.
OPTIONS = {
    "entry": {"formula": "Surv(entry, time, event) ~ arm + age"},
    "intervals": {"formula": "Interval(left, right) ~ arm + age"},
    "network": {"formula": "Surv(time, event) ~ arm + network(age)"},
    "steps": {"baseline": "npmle"},
    "weibull": {"baseline": "weibull"},
    "royston-parmar": {"baseline": jc.RoystonParmar(1)},
    "time scale": {"baseline": "lognormal", "time_scale": "arm"},
    "background": {"baseline": "weibull", "background": "rate"},
    "varying": {"varying": {"arm": [1.0]}},
    "frailty": {"frailty": jc.Frailty("site")},
    "efron": {"ties": "efron"},
    "lu-ying": {"method": "lu-ying"},
}
OTHERS = [
    jc.AFTCure(FORMULA),
    jc.AFTCure(FORMULA, score="li-taylor"),
    jc.BayesianCure(FORMULA),
    jc.CompetingMixture(CAUSES),
    jc.CopulaCure(CAUSES),
    jc.CumulativeIncidence(CAUSES, horizon=1),
    jc.CumulativeIncidence(CAUSES, horizon=1, method="fine"),
    jc.FineGray(CAUSES),
    own.LIKELIHOOD,
    own.EQUATIONS,
]
HAZARD_MODELS = [jc.MixtureCure, jc.PromotionTimeCure, jc.Transformation]


def refusal(support, name):
    with pytest.raises(ValueError, match=r"\.$") as raised:
        support.require(name)
    return str(raised.value)


def without_a_reason(model):
    support = model.supports()
    lacking = (x for x in FEATURES if x not in support)
    return [x for x in lacking if "does not support" in refusal(support, x)]


def test_the_general_message_is_recognised():
    assert "does not support" in refusal(Support(), "entry")


def test_every_public_model_is_listed():
    public = (getattr(jc, name) for name in jc.__all__)
    models = {x for x in public if isinstance(x, type) and hasattr(x, "supports")}
    assert models == {*HAZARD_MODELS, *map(type, OTHERS)}


@pytest.mark.parametrize("model", OTHERS, ids=lambda x: type(x).__name__)
def test_a_model_gives_its_reasons(model):
    assert without_a_reason(model) == []


@pytest.mark.parametrize("kind", HAZARD_MODELS)
def test_each_pair_of_options_gives_its_reasons(kind):
    """A pair is refused at once, or else makes a model that has a reason for all that it lacks."""
    choices = [{}, *(x for x in OPTIONS.values() if x.keys() <= kind.__dataclass_fields__.keys())]
    outcomes = []
    for first, second in combinations(choices, 2):
        options = {"formula": FORMULA, **first, **second}
        try:
            outcomes.append((options, without_a_reason(kind(**options))))
        except ValueError as error:
            outcomes.append((options, ["itself"] * ("does not support" in str(error))))
    assert [x for x in outcomes if x[1]] == []


@pytest.mark.parametrize("option", ["varying", "frailty", "efron", "network", "intervals"])
def test_a_model_without_cure_says_that_before_any_other_reason(option):
    build = partial(jc.Transformation, formula=FORMULA, baseline="npmle")
    assert "no cure to test" in refusal(build(**OPTIONS[option]).supports(), "test_cure")


def test_fads_is_refused_as_any_design_is():
    support = jc.MixtureCure(FORMULA, frailty=jc.Frailty("site")).supports()
    assert "a sum over groups" in refusal(support, "fads")
