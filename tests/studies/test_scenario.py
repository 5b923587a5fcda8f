import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import jaxcure as jc
from jaxcure.models.fit_options import FitOptions
from jaxcure.models.reading import reader_for
from tests.support.simulate import cohort
from tests.support.trial import COX, scenario, trial

ROWS = 200_000


def test_a_sample_is_an_ordinary_table():
    frame = scenario.sample(50, seed=3)
    assert frame.dtypes.astype(str).to_dict() == {
        "time": "float64", "event": "bool", "arm": "bool", "age": "float64"
    }  # fmt: skip
    assert list(frame) == ["time", "event", "arm", "age"]
    pd.testing.assert_frame_equal(frame, scenario.sample(50, seed=3))
    for other in (
        scenario.sample(50, 4),
        scenario.sample(50, 3, replicate=1),
        scenario.sample(51, 3),
    ):
        assert not other["age"].isin(frame["age"]).any()
    frame.loc[0, "time"] = 1.0
    assert not jax.config.jax_enable_x64


def test_parameters():
    changed = scenario.at(effect=np.int64(2))
    assert (changed.parameters, changed.truth["latency"]["arm"]) == (
        {"effect": 2, "follow_up": 4},
        2,
    )
    assert scenario.parameters["effect"] == 0.5
    assert changed.model is COX
    assert changed.sample(50, 3)["age"].equals(scenario.sample(50, 3)["age"])


def exact_censoring(effect, follow_up):
    ages = stats.norm(1).ppf((np.arange(2000) + 0.5) / 2000)
    reach = follow_up * np.exp(np.array([[0], [effect]]) - 0.3 * ages)
    return np.mean(-np.expm1(-reach) / reach)


def test_calibration_follows_the_other_parameters():
    calibrated = scenario.calibrate("follow_up", censoring=0.3)
    for effect, rate in [(0.5, 0.3), (-2, 0.3), (0.5, 0.02), (0.5, 0.95)]:
        follow_up = calibrated.at(effect=effect, censoring=rate).parameters["follow_up"]
        error = np.sqrt(rate * (1 - rate) / 250_000)
        assert exact_censoring(effect, follow_up) == pytest.approx(rate, abs=4 * error)
    effect = scenario.calibrate("effect", censoring=0.6, between=(-9, 9)).parameters["effect"]
    assert exact_censoring(effect, 4) == pytest.approx(0.6, abs=0.004)
    with pytest.raises(ValueError, match="is calibrated"):
        calibrated.at(follow_up=2)
    with pytest.raises(ValueError, match="between 0 and 1"):
        calibrated.at(censoring=30)
    with pytest.raises(ValueError, match=r"between=\(low, high\)"):
        scenario.at(effect=0).calibrate("effect", censoring=0.3)


def test_calibration_follows_n_where_the_censoring_does():
    def slow_accrual(key, n, pace=0.01):
        return trial(key, n, follow_up=n * pace)

    calibrated = jc.Scenario(slow_accrual, truth={}, model=COX).calibrate("pace", censoring=0.4)
    assert calibrated.sample(ROWS, 1)["event"].mean() == pytest.approx(0.6, abs=0.006)


def test_censoring_cannot_fall_below_the_cure_rate():
    with pytest.raises(ValueError, match=r"runs from 0\.19\d to 1\.000. The cured"):
        jc.scenarios.get("kor-2010-table-3", censoring=0.1).sample(10, 1)


ODDS, HAZARDS = (lambda x: 1 / (1 + x)), (lambda x: np.exp(-x))


@pytest.mark.parametrize(
    ("name", "options", "curve"),
    [
        ("1", {"gamma": 0}, HAZARDS),
        ("1", {"gamma": 0.5}, lambda x: (1 + x / 2) ** -2),
        ("2", {"gamma": 0}, ODDS),
        ("2", {"gamma": 1}, HAZARDS),
        ("3", {"family": "boxcox"}, lambda x: np.exp(-2 * (np.sqrt(1 + x) - 1))),
    ],
)
def test_zeng_follows_the_paper(name, options, curve):
    frame = jc.scenarios.get(f"zeng-2006-table-{name}", **options).sample(ROWS, 1)
    risk = np.exp(0.5 + frame["x1"] - 0.5 * frame["x2"])
    for time in (0.3, 1.5, 50):
        followed = curve(risk * -np.expm1(-time)) * (0.6 + 0.4 * np.exp(-time))
        # In each group of x2, and weighted by x1, so that a wrong slope would show.
        residuals = ((frame["time"] > time) - followed) * frame["x1"]
        groups = residuals.groupby(frame["x2"])
        assert (groups.mean().abs() < 4 * groups.sem()).all()
    assert not frame["event"][np.isinf(frame["time"])].any()


def test_kor_follows_the_thesis():
    kor = jc.scenarios.get("kor-2010-table-3", censoring=0.4)
    frame, end = kor.sample(ROWS, 1), kor.parameters["follow_up"]

    def censored(z2, z1):
        reach = end * np.exp((z2 - z1) / 2)
        share = 1 - special.expit(2 - z1) * (1 - np.arctan(reach) / reach)
        return share * stats.truncnorm.pdf(z2, -2, 2)

    exact = [integrate.quad(censored, -2, 2, args=(z1,))[0] for z1 in (0, 1)]
    assert np.mean(exact) == pytest.approx(0.4, abs=0.004)
    assert_allclose(1 - frame.groupby("z1")["event"].mean(), exact, atol=0.006)
    assert frame["z2"].abs().max() <= 2


@pytest.mark.parametrize(
    ("generate", "message"),
    [
        (lambda key, n: [jnp.ones(n)], "dict of columns"),
        (lambda key, n: {"x": jnp.ones((n, 2))}, "column 'x' must be an array of n"),
        (lambda key, n: {"x": np.repeat("a", n)}, "code a factor"),
        (lambda key, n, a=1.0: {"x": jnp.ones(n) if a else 0}, "jnp.where"),
        (lambda key, n: {"x": np.exp(jax.random.normal(key, (n,)))}, "jax.numpy"),
        (
            lambda key, n: trial(key, n) | {"age": np.random.default_rng().random(n)},
            "not come from",
        ),
        (lambda key, n: trial(key, n, np.random.default_rng().random()), "not come from"),
        (lambda key, n: trial(jax.random.key(0), n), "same data for every key"),
        (lambda key, n, effect: {}, "needs a default"),
        (lambda key: {}, r"function of \(key, n"),
    ],
)
def test_mistakes_in_a_scenario(generate, message):
    with pytest.raises(ValueError, match=message):
        jc.study(jc.Scenario(generate, truth={}, model=COX), n=5000)


def traced(model, frame, weights=None):
    """Learnt on other rows than those that it is applied to."""
    table = numeric(cohort(9, 500))
    table.loc[3, "age"] = np.nan
    formula, _ = reader_for(model, table, FitOptions(weights), "cpu").traced()
    with jax.enable_x64(True):
        return jax.device_get(jax.jit(formula)({k: v.to_numpy() for k, v in frame.items()}))


def numeric(frame):
    return frame.drop(columns="site").assign(**{"dose mg": frame["count"] * 2.5})


@pytest.mark.parametrize(
    "terms",
    [
        "1",
        "arm * age + I(age**2) + np.log(count) + offset(0.5 * age)",
        "C(count) * C(arm) + C(count):age",
        "C(count, contr.sum) + center(age) + scale(`dose mg`):arm + I(age > 0)",
        "C(count, levels=[3, 1, 2]):C(age > 0)",
    ],
)
def test_formulas_in_compiled_code_equal_formulaic(terms):
    model = jc.MixtureCure(f"Surv(2 * time, event == 1) ~ {terms}", incidence="0 + C(count) + age")
    frame = numeric(cohort(0))
    frame.loc[5, "age"] = np.nan
    arrays, weights = traced(model, frame, "count")
    complete = frame.index != 5
    assert_allclose(weights, frame["count"] * complete)
    ours = jax.tree.map(lambda x: x[complete], arrays)
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-12), ours, model.arrays(frame))


def test_a_level_that_the_pilot_lacked_is_not_taken_for_the_reference():
    frame = numeric(cohort(0))
    frame.loc[4, "count"] = 7
    arrays, _ = traced(jc.Transformation("Surv(time, event) ~ C(count)"), frame)
    assert np.flatnonzero(np.isnan(arrays.design["latency"]).any(axis=1)).tolist() == [4]


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("cr(age, df=4, constraints='center')", "cannot be computed"),
        ("I(arm / arm.std())", "comes out differently"),
        ("age + I(arm - np.mean(arm))", "comes out differently"),
    ],
)
def test_terms_that_compiled_code_cannot_match_are_refused(term, message):
    with pytest.raises(jc.DataError, match=message):
        traced(jc.Transformation(f"Surv(time, event) ~ {term}"), numeric(cohort(0)))
