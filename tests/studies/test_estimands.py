"""Predictions and splines in a study, and scenarios from a fit or from NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxcure as jc
from tests.support.trials import numpy_trial

pytestmark = pytest.mark.slow


def cohort(key, n):
    age, site, cure, onset, end = jax.random.uniform(key, (5, n))
    onset = jnp.where(cure < 0.7, -jnp.log(onset) / jnp.exp(jnp.sin(3 * age)), jnp.inf)
    columns = {"time": jnp.minimum(onset, 6 * end), "event": onset < 6 * end}
    return columns | {"age": 40 + 30 * age, "arm": jnp.arange(n) % 2, "site": (site < 0.5) * 1}


@pytest.mark.parametrize(
    "model",
    [
        jc.MixtureCure("Surv(time, event) ~ arm + ns(age, 3) + strata(site)", "arm + poly(age, 2)"),
        jc.PromotionTimeCure("Surv(time, event) ~ arm + bs(age, df=4)", baseline="weibull"),
    ],
)
def test_splines_and_predictions_are_those_of_the_fit(model):
    scenario = jc.Scenario(cohort, truth={}, model=model)
    at = {"arm": 1, "age": 52, "site": 1}
    predictions = {
        "cure": jc.Prediction("cure", {"arm": 1, "age": 52}, truth=0.3),
        "survival": jc.Prediction("survival", at, time=0.7),
        "restricted_mean": jc.Prediction("restricted_mean", at, time=5.5, minus={"arm": 0}),
    }
    study = jc.study(scenario, n=300, replicates=2, seed=1, predictions=predictions)
    found = study.estimates.query("replicate == 1")[["estimate", "std_error"]].to_numpy()
    fit = model.fit(scenario.sample(300, 1, replicate=1), starts=1)
    subject = pd.DataFrame([at])
    mean = {"over": subject, "times": [5.5], "difference": True}
    expected = [
        fit.tidy(),
        fit.standardise(kind="cure", over=subject),
        fit.standardise(kind="survival", over=subject, times=[0.7]),
        fit.standardise({"arm": [0, 1]}, "restricted_mean", **mean),
    ]
    np.testing.assert_allclose(found, pd.concat(expected)[["estimate", "std_error"]], atol=1e-6)
    assert study.tidy().query("term == 'cure'")["truth"].item() == 0.3


@pytest.mark.quick
@pytest.mark.parametrize(
    ("prediction", "message"),
    [
        (lambda: jc.Prediction("survival", {"arm": 1}), "needs a time"),
        (lambda: jc.Prediction("cure", {"arm": [0, 1]}), "one value for each column"),
        (lambda: jc.Prediction("cure", {"arm": 1}), "No model of the study"),
        (lambda: jc.Prediction("survival", {"arm": 1}, time=1), "'age'"),
        (lambda: jc.Prediction("survival", {"arm": 1, "age": 1, "sex": 1}, time=1), "lacks"),
    ],
)
def test_bad_predictions_are_refused(prediction, message):
    scenario = jc.Scenario(
        cohort, truth={}, model=jc.Transformation("Surv(time, event) ~ arm + age")
    )
    with pytest.raises(ValueError, match=message):
        jc.study(scenario, n=300, replicates=2, predictions={"bad": prediction()})


@pytest.mark.parametrize("baseline", ["npmle", "lognormal"])
def test_a_scenario_from_a_fit_has_the_fit_as_its_truth(baseline):
    wilms = jc.datasets.load("nwtco")
    wilms["histology"] = np.where(wilms["unfavourable_central"], "poor", "good")
    model = jc.MixtureCure("Surv(time / 365, event) ~ histology + stage", baseline=baseline)
    fit = model.fit(wilms)
    scenario = jc.Scenario.from_fit(fit)
    large = scenario.sample(40_000, seed=1)
    again = scenario.model[0].fit(large).tidy()
    assert np.all(abs(again["estimate"] - fit.tidy()["estimate"]) < 3.5 * again["std_error"])
    assert large["event"].mean() == pytest.approx(wilms["event"].mean(), abs=0.007)
    assert large["time"].mean() == pytest.approx(wilms["time"].mean() / 365, rel=0.02)
    assert scenario.at(follow_up=2).sample(40_000, seed=1)["time"].max() == 2

    child = {"histology": "poor", "stage": 3}
    predictions = {"cure": jc.Prediction("cure", child)}
    study = jc.study(scenario, n=1000, replicates=2, seed=1, predictions=predictions)
    truths = [*fit.tidy()["estimate"], fit.predict(child)["estimate"].item()]
    np.testing.assert_allclose(study.tidy()["truth"], truths)
    first = scenario.model[0].fit(scenario.sample(1000, 1), starts=1)
    expected = [*first.tidy()["estimate"], first.predict(child)["estimate"].item()]
    np.testing.assert_allclose(study.estimates.query("replicate == 0")["estimate"], expected, 1e-5)


def test_a_fit_that_cannot_be_simulated_is_refused(data):
    fit = jc.Transformation("Surv(time, event) ~ arm").fit(
        data.assign(k=data.index // 2), cluster="k"
    )
    with pytest.raises(ValueError, match="cluster's rows"):
        jc.Scenario.from_fit(fit)


def in_numpy(generator, n, hazard_ratio=0.5):
    design = {"accrual": 1, "follow_up": 3, "cure": 0.0, "odds_ratio": 1, "rate": 1, "shape": 1}
    return pd.DataFrame(numpy_trial(generator, n, design | {"hazard_ratio": hazard_ratio}))


def test_a_generator_may_be_written_in_numpy():
    model = jc.Transformation("Surv(time, event) ~ arm")
    truth = lambda hazard_ratio: {"latency": {"arm": np.log(hazard_ratio)}}  # noqa: E731
    scenario = jc.Scenario(in_numpy, truth=truth, model=model, numpy=True)
    study = jc.study(scenario, n=200, replicates=300, seed=1, grid={"hazard_ratio": [0.7, 1.5]})
    table = study.tidy()
    assert np.all(abs(table["bias"]) < 3 * table["bias_mcse"])
    sample = scenario.at(hazard_ratio=1.5).sample(200, 1, replicate=5)
    assert np.any(sample["time"] != sample["time"].astype(np.float32))
    found = study.estimates.query("hazard_ratio == 1.5 and replicate == 5")["estimate"].item()
    assert found == pytest.approx(model.fit(sample).tidy()["estimate"].item())

    with pytest.raises(jc.DataError, match="numpy=True"):
        jc.Scenario(in_numpy, truth={}, model=model).sample(10, 1)
    unseeded = lambda _, n: in_numpy(np.random.default_rng(), n)  # noqa: E731
    with pytest.raises(jc.DataError, match="do not come from the generator"):
        jc.Scenario(unseeded, truth={}, model=model, numpy=True).sample(10, 1)


def test_a_scenario_from_a_fit_keeps_a_common_end_of_follow_up():
    onset = np.random.default_rng(1).exponential(size=300)
    table = pd.DataFrame({"time": np.minimum(onset, 1), "event": onset < 1, "arm": [0, 1] * 150})
    scenario = jc.Scenario.from_fit(jc.Transformation("Surv(time, event) ~ arm").fit(table))
    large = scenario.sample(20_000, seed=1)
    assert set(large.query("event == 0")["time"]) == {1.0}
    assert large["event"].mean() == pytest.approx(table["event"].mean(), abs=0.015)
    for follow_up in (0, 2):
        with pytest.raises(ValueError, match=r"at most the data's 1\.0"):
            scenario.at(follow_up=follow_up)


def test_a_numpy_column_may_be_whole_only_at_the_defaults():
    def measured(generator, n, error=0.0):
        dose = np.arange(n) % 2
        dose = dose + error if error else dose
        return {"time": generator.exponential(size=n), "event": np.ones(n, bool), "dose": dose}

    model = jc.Transformation("Surv(time, event) ~ dose")
    scenario = jc.Scenario(measured, truth={}, model=model, numpy=True)
    assert scenario.at(error=0.25).sample(4, seed=1)["dose"].tolist() == [0.25, 1.25] * 2
    assert scenario.sample(4, seed=1)["dose"].dtype.kind == "i"
