"""An estimator written outside the package, with only the names that the manual gives."""

import dataclasses
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy.optimize import minimize

import jaxcure as jc
from bench import pages, support
from jaxcure import extend
from jaxcure.cli import main
from tests.support.trial import trial

TUTORIAL = (pages.DOCS / "tutorials" / "estimator.md").read_text(encoding="utf-8")
CODE = "\n".join(re.findall(r"```python\n(.*?)```", TUTORIAL[: TUTORIAL.index("## Use it")], re.S))
NAMES = {"__name__": __name__}
exec(CODE, NAMES)
MODEL = NAMES["model"]
NEW = pd.DataFrame({"unfavourable_central": [0, 1], "stage": [1, 4]})


@pytest.fixture(scope="module")
def wilms():
    return jc.datasets.load("nwtco")


@pytest.fixture(scope="module")
def fit(wilms):
    return MODEL.fit(wilms)


def rate_and_decay(theta, rows):
    rate = np.exp(theta[2] + theta[0] * rows["unfavourable_central"])
    return rate, np.exp(theta[3] + theta[1] * rows["stage"])


def test_it_maximises_its_likelihood_and_predicts(wilms, fit):
    def loglik(theta):
        rate, decay = rate_and_decay(theta, wilms)
        time = wilms["time"] / 365
        hazard = rate * np.exp(-decay * time)
        return np.sum(wilms["event"] * np.log(hazard) - (rate - hazard) / decay)

    best = minimize(lambda x: -loglik(x) / len(wilms), np.zeros(4), tol=1e-8, jac="3-point").x
    np.testing.assert_allclose(fit.tidy()["estimate"], best, atol=1e-5)
    assert fit.loglik == pytest.approx(loglik(best), abs=1e-6)
    rate, decay = rate_and_decay(best, NEW)
    np.testing.assert_allclose(fit.predict(NEW)["estimate"], np.exp(-rate / decay), atol=1e-5)


def test_a_file_opens_only_its_tables_without_the_model(fit, tmp_path):
    fit.save(path := tmp_path / "a.jaxcure")
    pd.testing.assert_frame_equal(jc.load(path, model=MODEL).predict(NEW), fit.predict(NEW))
    assert jc.load(path).summary() == fit.summary()
    with pytest.raises(ValueError, match="code of your own"):
        jc.load(path).predict(NEW)
    with pytest.raises(jc.DataError, match="the decay differs"):
        jc.load(path, model=type(MODEL)(MODEL.formula))


def test_what_it_does_not_declare_is_refused(wilms, fit):
    with pytest.raises(ValueError, match="does not support delayed entry"):
        type(MODEL)("Surv(entry, time, event) ~ stage")
    with pytest.raises(ValueError, match="does not support the ridge penalty"):
        MODEL.fit(wilms, penalty="ridge")
    with pytest.raises(ValueError, match="does not support cross-validation"):
        fit.cross_validate()


def test_by_default_an_estimator_supports_nothing(wilms, tmp_path):
    class Bare(type(MODEL)):
        def supports(self):
            return extend.Support()

    model = Bare(MODEL.formula, MODEL.decay)
    fit = model.fit(wilms)
    fit.save(tmp_path / "a.jaxcure")
    assert jc.load(tmp_path / "a.jaxcure", model=model).summary() == fit.summary()
    for request in (
        fit.bootstrap,
        fit.predict,
        fit.profile,
        lambda: model.fit(wilms, weights="stage"),
    ):
        with pytest.raises(ValueError, match=r"does not support|makes no predictions"):
            request()
    with pytest.raises(ValueError, match="A feature must be one of"):
        extend.Support({"clusters"})


@pytest.mark.parametrize("names", [("decay", "rate"), ("rate", "latency")])
def test_parts_that_would_be_mislabelled_are_refused(names):
    class Spec(NAMES["GompertzSpec"]):
        parts = names

    class Muddled(type(MODEL)):
        def spec(self, sandwich=False):
            return Spec()

    with pytest.raises(ValueError, match="the same names in the same order"):
        Muddled(MODEL.formula)


def test_a_text_field_that_is_not_static_is_named():
    class Spec(NAMES["GompertzSpec"]):
        link: str

    class WithLink(type(MODEL)):
        def spec(self, sandwich=False):
            return Spec("log")

    with pytest.raises(ValueError, match=r"Spec\.link is not a number"):
        WithLink(MODEL.formula)


def test_a_kind_that_is_no_probability_is_refused_and_not_clipped(wilms):
    class Curves(extend.ParametricCurves):
        kinds = ("hazard",)

        @staticmethod
        def probability(spec, kind, subject):
            return 8.5 + 0 * subject.time

    class WithHazard(type(MODEL)):
        def supports(self):
            return extend.Support(curves=Curves)

    with pytest.raises(ValueError, match=r"gave 8\.5 for 'hazard'"):
        WithHazard(MODEL.formula, MODEL.decay).fit(wilms).predict(NEW, "hazard", times=[1])


@pytest.mark.slow
def test_it_has_the_bootstrap_clusters_and_checkpoints(wilms, fit, tmp_path):
    first = fit.bootstrap(2, seed=1, checkpoint=tmp_path)
    again = MODEL.fit(wilms, weights=first.weights(1))
    np.testing.assert_allclose(first.estimates[1], again.tidy()["estimate"], atol=1e-6)
    np.testing.assert_array_equal(
        fit.bootstrap(3, checkpoint=tmp_path).estimates[:2], first.estimates
    )
    twice = pd.concat([wilms, wilms]).rename_axis("child").reset_index()
    robust = MODEL.fit(wilms, variance="sandwich").covariance
    np.testing.assert_allclose(MODEL.fit(twice, cluster="child").covariance, robust, rtol=1e-6)


@pytest.mark.slow
def test_it_goes_into_a_study():
    model = type(MODEL)("Surv(time, event) ~ arm")
    scenario = jc.Scenario(trial, truth={}, model=model)
    found = jc.study(scenario, n=300, replicates=2, seed=1).estimates.query("replicate == 1")
    own = model.fit(scenario.sample(300, seed=1, replicate=1)).tidy()
    np.testing.assert_allclose(found["estimate"], own["estimate"], atol=1e-6)


@pytest.mark.slow
def test_the_command_takes_it_from_a_file(fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text(CODE)
    flags = ["--model", "mine.py:model", "--no-cache"]
    result = CliRunner().invoke(
        main, ["fit", "nwtco", *flags, "--save", "a.jaxcure", "--report", "a.html"]
    )
    assert result.exit_code == 0, result.output
    assert fit.summary() in result.output
    profile = ["--cure-at", "unfavourable_central=0", "--cure-at", "stage=1"]
    result = CliRunner().invoke(main, ["fit", "nwtco", *flags, *profile])
    assert f"{fit.predict(NEW)['estimate'][0]:.4f}" in result.output
    request = ["a.jaxcure", "--at", "unfavourable_central=0", "--at", "stage=1"]
    result = CliRunner().invoke(main, ["predict", *request, *flags])
    assert f"{fit.predict(NEW)['estimate'][0]:.4f}" in result.output


class CausesLikelihood(extend.ParametricLikelihood):
    """Each cause has a constant hazard of its own."""

    def row_loglik(self, vector):
        log_rates = jnp.stack(self.predictors(vector)) + vector[self.coefficients :, None]
        own = jax.nn.one_hot(self.sample.cause - 1, len(log_rates)).T
        return jnp.sum(own * log_rates - self.sample.time * jnp.exp(log_rates), axis=0)


class CausesSpec(extend.ModelSpec):
    causes: int = dataclasses.field(default=2, metadata={"static": True})
    parts = property(lambda self: ("rate",) * self.causes)
    parameter_names = property(lambda self: tuple(f"log_rate{k}" for k in range(self.causes)))

    def objective(self, sample, weighting, parallel):
        return CausesLikelihood(self, sample, weighting, parallel)


class ConstantCauses(extend.Estimator):
    formula: str

    def layout(self):
        response, terms = extend.parse_formula(self.formula)
        causes = extend.Causes("b", "alive", separate=True)
        return extend.Layout(dataclasses.replace(response, causes=causes), {"rate": terms})

    def spec(self, sandwich=False):
        return CausesSpec()

    def sized_spec(self, spec, shape):
        return dataclasses.replace(spec, causes=shape().causes)

    def supports(self):
        return extend.Support({"weights", "bootstrap"})

    def labels(self, cohort):
        rows = [(part, x, k) for part, x in PAIRS for k in cohort.causes]
        return pd.DataFrame(rows, columns=["part", "term", "cause"])

    def describe(self, cohort, problem):
        return extend.Description("Constant hazards", {}, "", "Time")


PAIRS = (("rate", "arm"), ("baseline", "log_rate"))


@pytest.mark.slow
def test_an_outside_estimator_tells_causes_apart(tmp_path):
    draw = np.random.default_rng(1)
    rows = pd.DataFrame({"time": draw.exponential(size=300), "arm": draw.integers(0, 2, 300)})
    rows["cause"] = draw.choice(["alive", "a", "b", "c"], 300)
    model = ConstantCauses("Surv(time, cause) ~ arm")
    fit = model.fit(rows)
    events = pd.crosstab(rows["arm"], rows["cause"])[["b", "a", "c"]]
    log_rates = np.log(events.div(rows.groupby("arm")["time"].sum(), axis=0)).to_numpy()
    expected = np.r_[log_rates[1] - log_rates[0], log_rates[0]]
    np.testing.assert_allclose(fit.tidy()["estimate"], expected, atol=1e-7)
    assert fit.tidy()["cause"].tolist() == ["b", "a", "c"] * 2
    first = fit.bootstrap(1, seed=1)
    again = model.fit(rows, weights=first.weights(0)).tidy()
    np.testing.assert_allclose(first.estimates[0], again["estimate"], atol=1e-6)
    fit.save(tmp_path / "a.jaxcure")
    assert jc.load(tmp_path / "a.jaxcure", model=model).summary() == fit.summary()


@pytest.mark.slow
def test_a_study_warns_of_a_true_baseline_that_no_model_estimates():
    model = type(MODEL)("Surv(time, event) ~ arm")
    scenario = jc.Scenario(trial, truth={"baseline": {1.0: 0.5}}, model=model)
    with pytest.warns(UserWarning, match="No model estimates the baseline at given times"):
        jc.study(scenario, n=300, replicates=2, seed=1)


def test_the_table_of_what_combines_is_the_declarations(capsys):
    support.table()
    assert capsys.readouterr().out.strip() in pages.table_path("models", "support").read_text(
        "utf-8"
    )
    listed = {type(model) for models in support.COLUMNS.values() for model in models}
    public = (getattr(jc, name) for name in jc.__all__)
    assert listed == {x for x in public if isinstance(x, type) and hasattr(x, "supports")}
