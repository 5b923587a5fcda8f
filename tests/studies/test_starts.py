"""Several starts inside a study."""

import pytest
from numpy.testing import assert_allclose

import jaxcure as jc


@pytest.mark.slow
def test_a_study_reaches_the_maximum_that_fit_does():
    """Under proportional odds with no tail, one start often ends at a lower maximum."""
    scenario = jc.scenarios.get("cao-2024-table-3-3", tail="none")
    spline = jc.Spline(degree=1, knots=1)
    model = jc.MixtureCure(
        "Surv(time, event) ~ x + z", transform="po", baseline=spline, tail="none"
    )
    study = jc.study(scenario, (model, {"starts": 4}), n=2000, replicates=4, seed=1)
    gains = []
    for replicate, found in study.estimates.groupby("replicate"):
        rows = scenario.sample(2000, 1, replicate=replicate)
        one, several = (model.fit(rows, starts=count) for count in (1, 4))
        assert_allclose(found["estimate"][:5], several.tidy()["estimate"][:5], atol=1e-6)
        gains.append(several.loglik - one.loglik)
    assert max(gains) > 0.1


def test_equations_have_no_highest_root():
    model = jc.AFTCure("Surv(time, event) ~ arm")
    with pytest.raises(ValueError, match="several starts need a likelihood"):
        jc.study(jc.scenarios.get("two-arm-trial"), (model, {"starts": 2}), n=100, replicates=2)
