"""What every model promises. A new model joins by adding a line to `MODELS`."""

import re

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcure as jc
from jaxcure.replicates import batches
from jaxcure.replicates.machine import with_scans
from jaxcure.replicates.study import Nested
from jaxcure.studies.run import plan_study
from tests.conftest import compilations
from tests.simulate import FORMULA, cohort
from tests.trial import trial

MODELS = {
    "mixture": jc.MixtureCure(FORMULA),
    "promotion-time": jc.PromotionTimeCure(FORMULA, transform=jc.BoxCox(0.5)),
    "transformation": jc.Transformation(FORMULA, transform="po"),
}
COLUMNS = ["part", "term", "estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]
seeds = pytest.mark.parametrize("seed", range(4))
variances = pytest.mark.parametrize("variance", ["model", "sandwich"])


@pytest.fixture(params=MODELS)
def model(request):
    return MODELS[request.param]


def assert_same_fit(a, b):
    pd.testing.assert_frame_equal(a.tidy(), b.tidy(), rtol=1e-7, atol=1e-8)
    assert a.loglik == pytest.approx(b.loglik, abs=1e-8)
    new = cohort(99).iloc[:4]
    curves = [fit.predict(new, "survival", times=[0, 1, 3, 8]) for fit in (a, b)]
    pd.testing.assert_frame_equal(*curves, rtol=1e-7, atol=1e-8)


def test_the_result(model, data):
    untouched = data.copy()
    fit = model.fit(data)
    pd.testing.assert_frame_equal(data, untouched)
    table = fit.tidy()
    assert (fit.converged, fit.status, list(table)) == (True, "converged", COLUMNS)
    assert type(fit.covariance) is np.ndarray
    assert_allclose(table["conf_high"] - table["estimate"], 1.959963985 * table["std_error"])
    assert "A positive" in str(fit)
    assert "<table" in fit._repr_html_()
    with pytest.raises(AttributeError):
        model.formula = "Surv(time, event) ~ 1"


@seeds
def test_weights_equal_repeated_rows(model, seed):
    frame = cohort(seed)
    frame["count"] = np.random.default_rng(seed).permutation(np.arange(len(frame)) % 3 + 1)
    weighted = model.fit(frame, weights="count")
    assert_same_fit(weighted, model.fit(frame.loc[frame.index.repeat(frame["count"])]))


def test_weights_equal_repeated_rows_beyond_one_block_of_rows(model, data):
    weighted = model.fit(data, weights=np.full(len(data), 110))
    assert_same_fit(weighted, model.fit(data.loc[data.index.repeat(110)]))


@seeds
@variances
def test_weight_zero_equals_a_deleted_row(model, seed, variance):
    """The last event is among the deleted, and one of them holds rubbish."""
    frame = cohort(seed)
    last = frame["time"][frame["event"] == 1].max()
    kept = ~((frame["time"] == last) & (frame["event"] == 1)) & (frame.index % 17 != 3)
    deleted = model.fit(frame[kept], variance=variance)
    assert_same_fit(model.fit(frame, weights=kept, variance=variance), deleted)

    arrays = model.arrays(frame)
    rubbish = {part: design.copy() for part, design in arrays.design.items()}
    for design in rubbish.values():
        design[3, -1], design[20, -1] = 1e300, np.nan
    with jax.enable_x64(True):
        padded = jc.Arrays(arrays.time, arrays.event, rubbish)
        result = model.estimate(padded, kept.to_numpy(), variance=variance)
    assert_allclose(result.coefficients, deleted.tidy()["estimate"], atol=1e-8)
    assert_allclose(result.covariance, deleted.covariance, rtol=1e-7)
    assert float(result.loglik) == pytest.approx(deleted.loglik, abs=1e-8)


@seeds
def test_row_order_does_not_matter(model, seed):
    frame = cohort(seed)
    fits = model.fit(frame), model.fit(frame.sample(frac=1, random_state=seed))
    assert_same_fit(*fits)
    assert_allclose(*(f.bootstrap(5, seed=1, method="exponential").estimates for f in fits), 1e-7)


@seeds
def test_units_do_not_matter(model, seed):
    frame = cohort(seed)
    clock, ruler = 10.0 ** np.random.default_rng(seed).uniform(-12, 12, 2)
    rescaled = frame.assign(time=frame["time"] * clock, age=(frame["age"] + 2000) * ruler)
    fit, other = model.fit(frame), model.fit(rescaled)
    table = fit.tidy()
    slopes, factor = table["term"] != "Intercept", np.where(table["term"] == "age", ruler, 1)
    for column in ("estimate", "std_error"):
        assert_allclose((other.tidy()[column] * factor)[slopes], table[column][slopes], rtol=1e-7)
    assert other.loglik == pytest.approx(fit.loglik, abs=1e-8)
    curves = fit.predict(times=[1.1]), other.predict(times=[1.1 * clock])
    pd.testing.assert_frame_equal(*(curve.drop(columns="time") for curve in curves), rtol=1e-7)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_unit_of_sampling_weights_does_not_matter(model, data, unit):
    fits = [model.fit(data, weights=data["count"] * u, variance="sandwich") for u in (1, unit)]
    pd.testing.assert_frame_equal(fits[0].tidy(), fits[1].tidy(), rtol=1e-7)


@seeds
def test_em_reaches_the_same_maximum(model, seed):
    newton, em = model.fit(cohort(seed)), model.fit(cohort(seed), solver="em")
    assert_allclose(em.tidy()["estimate"], newton.tidy()["estimate"], atol=1e-7)
    assert em.steps > newton.steps


def test_the_sandwich_is_the_derivative_in_the_weights(model, data):
    arrays, weights = model.arrays(data), data["count"].to_numpy(float)
    nudges = 1e-3 * np.diag(weights)
    with jax.enable_x64(True):
        refit = jax.jit(jax.vmap(lambda w: model.estimate(arrays, w).coefficients))
        effects = (np.asarray(refit(weights + nudges)) - np.asarray(refit(weights - nudges))) / 2e-3
    fit = model.fit(data, weights="count", variance="sandwich")
    assert_allclose(fit.covariance, effects.T @ effects, rtol=1e-4, atol=1e-6)


def test_batched_data_sets_equal_looped_fits(model):
    frames = [cohort(seed) for seed in range(4)]
    batch = jax.tree.map(lambda *x: np.stack(x), *map(model.arrays, frames))
    with jax.enable_x64(True):
        results = jax.device_get(jax.jit(jax.vmap(model.estimate))(batch))
    assert (results.status == jc.Status.CONVERGED).all()
    for index, frame in enumerate(frames):
        fit = model.fit(frame)
        assert_allclose(results.coefficients[index], fit.tidy()["estimate"], atol=1e-8)
        assert_allclose(results.covariance[index], fit.covariance, rtol=1e-7)


@pytest.mark.filterwarnings("ignore::jaxcure.ConvergenceWarning")
def test_both_strategies_equal_looped_fits(model, data):
    fit = model.fit(data)
    threads = fit.bootstrap(20, seed=3, strategy="threads")
    lanes = fit.bootstrap(20, seed=3, strategy="vmap", batch_size=8)
    assert_allclose(lanes.estimates, threads.estimates, atol=1e-9)
    assert list(lanes.status) == list(threads.status)
    for index in range(0, 20, 4):
        looped = model.fit(data, weights=threads.weights(index), starts=1)
        assert looped.status == threads.status[index]
        assert_allclose(threads.estimates[index], looped.tidy()["estimate"], atol=1e-6)


def test_a_second_call_traces_nothing(model):
    def analyse(seed, n, replicates):
        """Other data, seeds and counts, but arrays of the same padded shapes."""
        frame = cohort(seed, n)
        fit = model.fit(frame)
        fit.predict(frame.iloc[:replicates], "survival")
        fit.bootstrap(replicates, seed=seed, method="exponential").tidy(interval="bca")

    analyse(0, 120, 30)
    with compilations() as heard:
        analyse(1, 115, 40)
        assert heard == []
        jax.jit(lambda x: x + 1)(1.0)
        assert heard, "the listener must be able to hear a compilation"


def with_cure(key, n):
    cure_key, other_key = jax.random.split(key)
    columns = trial(other_key, n, follow_up=9.0)
    cured = jax.random.bernoulli(cure_key, 0.4, (n,))
    time = jax.numpy.where(cured, 9.0, columns["time"])
    return columns | {"time": time, "event": columns["event"] & ~cured}


def scenario_for(model):
    return jc.Scenario(with_cure, truth={"baseline": {0.5: np.nan}}, model=model)


def test_a_study_on_the_gpu_strategy_equals_looped_fits(model):
    scenario = scenario_for(model)
    rows = jc.study(scenario, n=120, replicates=4, seed=1, strategy="vmap").estimates
    for replicate, ours in rows.query("part != 'baseline'").groupby("replicate"):
        looped = model.fit(scenario.sample(120, 1, replicate=replicate), starts=1).tidy()
        columns = ["estimate", "std_error"]
        assert_allclose(ours[columns], looped[columns], rtol=1e-7, atol=1e-8)


def host_calls_on_cuda(function, *arguments):
    """Lowering needs no GPU. Export itself refuses a callback, in case one went by another name."""
    with jax.enable_x64(True):
        text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    targets = set(re.findall(r"custom_call @([\w.$]+)", text))
    assert any(target.startswith("cusolver") for target in targets)
    on_host = re.findall(r"stablehlo\.(?:send|recv|infeed|outfeed)\b", text)
    return on_host + [target for target in targets if re.search("callback|python|lapack", target)]


def test_batched_estimators_lower_for_cuda_without_the_host(model, data):
    def batch(job, indices):
        lanes = batches.begin_lanes(job, indices)
        return batches.report_lanes(job, lanes._replace(state=batches.climb_lanes(job, lanes)))

    nested = Nested(5, "multinomial", 0.95)
    [study], _, _ = plan_study(scenario_for(model), None, [120], {}, 1, nested)
    for job in (model.fit(data).bootstrap(2, seed=1, method="exponential")._job, study):
        job = with_scans(job, parallel=True)
        assert host_calls_on_cuda(batch, job, np.arange(8, dtype=np.int32)) == []
    arrays = model.arrays(data)
    robust = jax.vmap(lambda w: model.estimate(arrays, w, variance="sandwich"))
    assert host_calls_on_cuda(robust, np.ones((8, len(data)))) == []


def test_a_host_callback_would_be_caught():
    def leaky(x):
        return jax.numpy.linalg.inv(
            jax.pure_callback(np.sin, jax.ShapeDtypeStruct(x.shape, x.dtype), x)
        )

    assert host_calls_on_cuda(jax.numpy.linalg.inv, np.eye(3)) == []
    with pytest.raises((ValueError, NotImplementedError), match=r"callback|lowering platform"):
        host_calls_on_cuda(leaky, np.eye(3))
