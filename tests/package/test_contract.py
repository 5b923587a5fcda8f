"""What every model promises. A new model joins by adding an entry to `CASES`."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcure as jc
from jaxcure.engine import batches
from jaxcure.engine.jobs.study import NestedBootstrap
from jaxcure.engine.layout import Batching
from jaxcure.kernels.sample import padded_size
from jaxcure.studies.plan import StudyDesign, StudyPlan
from tests.conftest import compilations
from tests.support.simulate import FORMULA, cohort
from tests.support.tiers import exhaustive_except
from tests.support.trial import trial

# On these small data sets a Royston-Parmar hazard may turn negative. The promises hold even so.
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings(r"ignore:The \w+ hazard is negative")]


@dataclass(frozen=True)
class Case:
    """A model, and how it sees subjects that have a `time` and an `event`."""

    model: Any
    follow: Callable = lambda columns, xp: columns  # to arrays of a row, or rows, per subject
    options: dict = field(default_factory=dict)

    def table(self, frame):
        # A repeated row is another subject.
        copy = frame.groupby(level=0).cumcount()
        columns = {name: column.to_numpy() for name, column in frame.items()}
        columns = self.follow({**columns, "id": (1000 * frame.index + copy).to_numpy()}, np)
        several = columns["time"].size // len(frame)
        flat = {k: x.ravel() if x.ndim == 2 else x.repeat(several) for k, x in columns.items()}
        return pd.DataFrame(flat)

    def fit(self, frame, **options):
        return self.model.fit(self.table(frame), **self.options, **options)

    def arrays(self, frame):
        return self.model.arrays(self.table(frame), **self.options)

    @property
    def at_horizons(self):
        return isinstance(self.model, jc.CumulativeIncidence)

    @property
    def only_incidence(self):
        return isinstance(self.model, jc.CumulativeIncidence | jc.FineGray)

    @property
    def by_ranks(self):
        return isinstance(self.model, jc.AFTCure)

    @property
    def has_likelihood(self):
        by_equations = getattr(self.model, "method", None) == "lu-ying"
        return not (self.only_incidence or self.by_ranks or by_equations)

    @property
    def counts_rows(self):
        """Efron's ties are counted in rows, so a weight is not a repeated row."""
        return getattr(self.model, "ties", None) is not None

    def on_clock(self, unit):
        if not self.at_horizons:
            return self
        return replace(self, model=replace(self.model, horizon=np.dot(self.model.horizon, unit)))

    def with_knots_of(self, fit):
        """Or with its bandwidth, which is likewise chosen once and then held."""
        if self.at_horizons and self.model.method.startswith("impute"):
            record = fit._state
            place = record.sample.extra["imputation"].place
            width = np.ptp(record.cohort.rows["age"]) / np.ptp(place)
            return replace(self, model=replace(self.model, bandwidth={"age": width}))
        if isinstance(getattr(self.model, "baseline", None), jc.RoystonParmar):
            low, *knots, high = np.exp(fit._state.sample.mesh[0][0][0])
            baseline = jc.RoystonParmar(knots, boundary=(low, high))
            return replace(self, model=replace(self.model, baseline=baseline))
        if not self.has_likelihood or not isinstance(self.model.baseline, jc.Spline):
            return self
        *knots, boundary = fit._state.sample.mesh.edges[0, 1:]
        baseline = replace(self.model.baseline, knots=knots, boundary=boundary)
        return replace(self, model=replace(self.model, baseline=baseline))


def between_visits(columns, xp):
    time, event, vague = columns["time"], columns["event"] == 1, columns["arm"] == 1
    left = xp.where(event & vague, 0.6 * time, time)
    return columns | {"left": left, "right": xp.where(event, time + vague * 0.3 * time, xp.inf)}


def in_a_registry(columns, xp):
    """This family has no events at time zero."""
    unit = columns.get("clock", 1.0)
    time = columns["time"] + unit / 16
    return columns | {
        "time": time,
        "entry": time * columns["arm"] / 9,
        "rate": 0 * time + 0.002 / unit,
    }


def with_a_change(columns, xp):
    time, never = columns["time"] + columns.get("clock", 1.0) / 16, 0 * columns["event"]
    return columns | {
        "entry": xp.column_stack([0 * time, time / 2]),
        "time": xp.column_stack([time / 2, time]),
        "event": xp.column_stack([never, columns["event"]]),
        "age": xp.column_stack([columns["age"], columns["age"] + 0.01 * columns.get("ruler", 1.0)]),
    }


def with_a_rival(columns, xp):
    """Some of the censored have another cause, and the rest leave just after any tied events."""
    unit, time = columns.get("clock", 1.0), columns["time"]
    cause = xp.where(columns["event"] == 1, 1, 2 * (xp.round(8 * time / unit) % 5 == 1))
    return columns | {"time": time + (cause == 0) * unit / 64, "cause": cause}


def entering_late(columns, xp):
    columns = with_a_rival(columns, xp)
    unit = columns.get("clock", 1.0)
    ticks = xp.floor(8.1 * columns["time"] / unit + 0.01)
    late = (ticks % 3 == 1) & (ticks < 40)
    time = columns["time"] + unit / 16
    return columns | {"time": time, "entry": late * time / 3}


def after_time_zero(columns, xp):
    return columns | {"time": columns["time"] + columns.get("clock", 1.0) / 16}


def in_pairs(columns, xp):
    """Each subject gains a relative, whose time is a multiple of its own."""
    time = columns["time"]
    turn = xp.round(8 * time / columns.get("clock", 1.0) + columns["arm"]) % 5
    factor = xp.asarray([0.125, 4, 0.5, 8, 0.25])[turn.astype(int)]
    return columns | {"time": xp.column_stack([time, time * factor])}


CAUSES = "Surv(time, cause) ~ arm + age"
CASES = {
    "mixture": Case(jc.MixtureCure(FORMULA)),
    "promotion-time": Case(jc.PromotionTimeCure(FORMULA, transform=jc.BoxCox(0.5))),
    "transformation": Case(jc.Transformation(FORMULA, transform="po")),
    "spline": Case(
        jc.MixtureCure("Interval(left, right) ~ arm + age", baseline=jc.Spline(degree=1, knots=1)),
        between_visits,
    ),
    "interval-steps": Case(
        jc.Transformation("Interval(left, right) ~ arm + age", transform="po", baseline="npmle"),
        between_visits,
    ),
    "family": Case(
        jc.MixtureCure(
            "Surv(entry, time, event) ~ arm",
            time_scale="age",
            baseline="weibull",
            background="rate",
        ),
        in_a_registry,
    ),
    "flexible": Case(
        jc.Transformation(
            "Surv(entry, time, event) ~ arm + age",
            baseline=jc.RoystonParmar(1),
            varying={"arm": "log"},
        ),
        in_a_registry,
    ),
    "paths": Case(
        jc.Transformation("Surv(entry, time, event) ~ age + strata(arm)", transform="po"),
        with_a_change,
        {"id": "id"},
    ),
    "smooth-paths": Case(
        jc.MixtureCure("Surv(entry, time, event) ~ age", "arm", transform="po", baseline="weibull"),
        with_a_change,
        {"id": "id"},
    ),
    "ranks-in-strata": Case(jc.AFTCure("Surv(time, event) ~ age + strata(arm)"), after_time_zero),
    "frailty": Case(jc.Transformation(FORMULA, frailty=jc.Frailty("id")), in_pairs),
    "efron": Case(jc.Transformation(FORMULA, ties="efron")),
    "varying": Case(
        jc.Transformation(FORMULA, varying={"arm": [0.75], "age": "log"}), after_time_zero
    ),
    "ranks": Case(jc.AFTCure(FORMULA), after_time_zero),
    "li-taylor": Case(jc.AFTCure(FORMULA, score="li-taylor-huber"), after_time_zero),
    "lu-ying": Case(jc.MixtureCure(FORMULA, transform="po", method="lu-ying")),
    "copula": Case(jc.CopulaCure(CAUSES, competing="age", copula=jc.Clayton(0.4)), with_a_rival),
    "horizons": Case(jc.CumulativeIncidence(CAUSES, horizon=[1.1, 2.3]), with_a_rival),
    "imputed": Case(
        jc.CumulativeIncidence(
            CAUSES, horizon=2.3, method="impute-model", link="cloglog", censoring="arm"
        ),
        with_a_rival,
    ),
    "fine-gray": Case(jc.FineGray("Surv(entry, time, cause) ~ age + strata(arm)"), entering_late),
}
COLUMNS = ["part", "term", "estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]
# The slow tier has the cases in FAMILIES, and only the USUAL ones where a test compiles a program
# of its own. The exhaustive tests have the rest.
USUAL = ("mixture", "family", "horizons")
FAMILIES = (*USUAL, "promotion-time", "ranks", "copula", "fine-gray")
NAMES = exhaustive_except(USUAL, CASES)
costly = pytest.mark.parametrize("case", NAMES, indirect=True, scope="module")
seeds = pytest.mark.parametrize("seed", range(4))
variances = pytest.mark.parametrize("variance", ["model", "sandwich"])


# The scope makes pytest finish one case before the next, while its programs are still compiled.
@pytest.fixture(params=exhaustive_except(FAMILIES, CASES), scope="module")
def case(request):
    return CASES[request.param]


def assert_same_fit(a, b):
    pd.testing.assert_frame_equal(a.tidy(), b.tidy(), rtol=1e-7, atol=1e-8)
    assert a.loglik == pytest.approx(b.loglik, abs=1e-8, nan_ok=True)
    new = cohort(99).iloc[:4]
    request = (
        {}
        if isinstance(a._contents.call.model, jc.CumulativeIncidence)
        else {"times": [0, 1, 3, 8]}
    )
    curves = [fit.predict(new, **request) for fit in (a, b)]
    pd.testing.assert_frame_equal(*curves, rtol=1e-7, atol=1e-8)


def test_the_result(case, data):
    rows = case.table(data)
    fit = case.model.fit(rows, **case.options)
    pd.testing.assert_frame_equal(rows, case.table(data))
    table = fit.tidy()
    if np.ndim(getattr(case.model, "horizon", 0)):
        assert list(table.pop("horizon").unique()) == list(case.model.horizon)
    assert (fit.converged, fit.status, list(table)) == (True, "converged", COLUMNS)
    assert np.isnan(fit.loglik) != case.has_likelihood
    assert type(fit.covariance) is np.ndarray
    table = table[table["part"] != "frailty"]  # a variance's interval is on a log scale
    assert_allclose(table["conf_high"] - table["estimate"], 1.959963985 * table["std_error"])
    assert "A positive" in str(fit)
    assert "<table" in fit._repr_html_()
    with pytest.raises(AttributeError):
        case.model.formula = "Surv(time, event) ~ 1"


@seeds
@pytest.mark.filterwarnings("ignore:The times are too coarse")  # as they are, for ranks in strata
def test_weights_equal_repeated_rows(case, seed):
    if case.counts_rows:
        pytest.skip("it follows R's convention for weights")
    frame = cohort(seed)
    frame["count"] = np.random.default_rng(seed).permutation(np.arange(len(frame)) % 3 + 1)
    weighted = case.fit(frame, weights="count")
    assert_same_fit(weighted, case.fit(frame.loc[frame.index.repeat(frame["count"])]))


@costly
# Chance does that, once it is repeated.
@pytest.mark.filterwarnings("ignore:(Censoring|Entry) depends strongly")
def test_weights_equal_repeated_rows_beyond_one_block_of_rows(case, data):
    if case.counts_rows:
        pytest.skip("it follows R's convention for weights")
    weighted = case.fit(data.assign(count=110), weights="count")
    assert_same_fit(weighted, case.fit(data.loc[data.index.repeat(110)]))


@seeds
@variances
def test_weight_zero_equals_a_deleted_row(case, seed, variance):
    """The last event is among the deleted, and one of them holds rubbish."""
    frame = cohort(seed)
    last = frame["time"][frame["event"] == 1].max()
    kept = ~((frame["time"] == last) & (frame["event"] == 1)) & (frame.index % 17 != 3)
    deleted = case.fit(frame[kept], variance=variance)
    frame["kept"] = kept
    assert_same_fit(case.fit(frame, weights="kept", variance=variance), deleted)

    arrays, weights = case.arrays(frame), case.table(frame)["kept"].to_numpy()
    rubbish = {part: design.copy() for part, design in arrays.design.items()}
    for design in rubbish.values():
        design[np.flatnonzero(~weights)[:2], -1] = 1e300, np.nan
    with jax.enable_x64(True):
        result = case.model.estimate(replace(arrays, design=rubbish), weights, variance=variance)
    assert_allclose(result.coefficients, deleted.tidy()["estimate"], atol=1e-8)
    assert_allclose(result.covariance, deleted.covariance, rtol=1e-7)
    assert float(result.loglik) == pytest.approx(deleted.loglik, abs=1e-8, nan_ok=True)


@seeds
def test_row_order_does_not_matter(case, seed):
    frame = cohort(seed)
    fits = case.fit(frame), case.fit(frame.sample(frac=1, random_state=seed))
    assert_same_fit(*fits)
    assert_allclose(*(f.bootstrap(5, seed=1, method="exponential").estimates for f in fits), 1e-7)


@seeds
def test_units_do_not_matter(case, seed):
    if getattr(case.model, "varying", None):
        # Its coefficients are effects at time 1. test_royston_parmar.py checks how they change.
        case = replace(case, model=replace(case.model, varying=None))
    frame = cohort(seed)
    clock, ruler = 10.0 ** np.random.default_rng(seed).uniform(-12, 12, 2)
    rescaled = frame.assign(time=frame["time"] * clock, age=(frame["age"] + 2000) * ruler)
    fit, other = (
        case.fit(frame),
        case.on_clock(clock).fit(rescaled.assign(clock=clock, ruler=ruler)),
    )
    table = fit.tidy()
    slopes = ~table["term"].isin(["Intercept", "log_scale", "gamma0"])
    factor = np.where(table["term"] == "age", ruler, 1)
    for column in ("estimate", "std_error"):
        assert_allclose((other.tidy()[column] * factor)[slopes], table[column][slopes], rtol=1e-7)
    arrays = case.arrays(frame)
    exact = arrays.event & (arrays.time == (arrays.time if arrays.right is None else arrays.right))
    if case.has_likelihood:
        densities = 0 if case.model.baseline == "npmle" else exact.sum()
        assert other.loglik + densities * np.log(clock) == pytest.approx(fit.loglik, abs=1e-8)
    time = np.max(getattr(case.model, "horizon", 1.1))
    curves = fit.predict(times=[time]), other.predict(times=[time * clock])
    pd.testing.assert_frame_equal(*(curve.drop(columns="time") for curve in curves), rtol=1e-7)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_unit_of_sampling_weights_does_not_matter(case, data, unit):
    frames = [data.assign(count=data["count"] * factor) for factor in (1, unit)]
    fits = [case.fit(frame, weights="count", variance="sandwich") for frame in frames]
    pd.testing.assert_frame_equal(fits[0].tidy(), fits[1].tidy(), rtol=1e-7)


@seeds
@pytest.mark.parametrize("case", list(CASES.values())[:3], ids=list(CASES)[:3])
def test_em_reaches_the_same_maximum(case, seed):
    newton, em = case.fit(cohort(seed)), case.fit(cohort(seed), solver="em")
    assert_allclose(em.tidy()["estimate"], newton.tidy()["estimate"], atol=1e-7)
    assert em.steps > newton.steps


@pytest.mark.parametrize("name", [x for x in NAMES if not CASES[x.values[0]].by_ranks])
def test_the_sandwich_is_the_derivative_in_the_weights(name, data):
    """A rank estimate is a step function of the weights, so its equations are tested apart."""
    case = CASES[name]
    fit, rows = case.fit(data, weights="count", variance="sandwich"), case.table(data)
    case, weights = case.with_knots_of(fit), rows["count"].to_numpy(float)
    arrays, nudges = (
        case.arrays(data),
        1e-3 * weights * (np.c_[rows["id"].unique()] == rows["id"].values),
    )
    with jax.enable_x64(True):
        refit = jax.jit(jax.vmap(lambda w: case.model.estimate(arrays, w).coefficients))
        effects = (np.asarray(refit(weights + nudges)) - np.asarray(refit(weights - nudges))) / 2e-3
    assert_allclose(fit.covariance, effects.T @ effects, rtol=1e-4, atol=1e-6)


@costly
def test_batched_data_sets_equal_looped_fits(case):
    frames = [cohort(seed) for seed in range(4)]
    batch = jax.tree.map(lambda *x: np.stack(x), *map(case.arrays, frames))
    with jax.enable_x64(True):
        results = jax.device_get(jax.jit(jax.vmap(case.model.estimate))(batch))
    assert (results.status == jc.Status.CONVERGED).all()
    for index, frame in enumerate(frames):
        fit = case.fit(frame)
        assert_allclose(results.coefficients[index], fit.tidy()["estimate"], atol=1e-8)
        assert_allclose(results.covariance[index], fit.covariance, rtol=1e-7)


@costly
@pytest.mark.filterwarnings("ignore::jaxcure.ConvergenceWarning")
def test_both_strategies_equal_looped_fits(case, data):
    fit = case.fit(data)
    threads = fit.bootstrap(20, seed=3, strategy="threads")
    lanes = fit.bootstrap(20, seed=3, strategy="vmap", batch_size=8)
    assert_allclose(lanes.estimates, threads.estimates, atol=1e-9)
    assert list(lanes.status) == list(threads.status)
    model, rows = case.with_knots_of(fit).model, case.table(data)
    for index in range(0, 20, 4):
        table, weights = rows, threads.weights(index)
        if case.counts_rows:
            table, weights = rows.loc[rows.index.repeat(weights)], None
        looped = model.fit(table, weights=weights, starts=1, **case.options)
        assert looped.status == threads.status[index]
        assert_allclose(threads.estimates[index], looped.tidy()["estimate"], atol=1e-6)


def test_a_second_call_traces_nothing(case):
    def analyse(seed, n, replicates):
        """Other data, seeds and counts, but arrays of the same padded shapes."""
        frame = cohort(seed, n)
        fit = case.fit(frame)
        fit.predict(
            frame.iloc[:replicates], "cumulative_incidence" if case.only_incidence else "survival"
        )
        fit.bootstrap(replicates, seed=seed, method="exponential").tidy(interval="bca")

    def room_for_event_times(seed, n):
        rows = case.table(cohort(seed, n))
        return padded_size(rows["time"][rows["event"] == 1].nunique() + 1)

    room = room_for_event_times(0, 120)
    other = next(seed for seed in range(1, 20) if room_for_event_times(seed, 116) == room)
    analyse(0, 120, 30)
    with compilations() as heard:
        analyse(other, 116, 40)
        assert heard == []
        jax.jit(lambda x: x + 1)(1.0)
        assert heard, "the listener must be able to hear a compilation"


def with_cure(key, n):
    cure_key, other_key = jax.random.split(key)
    columns = trial(other_key, n, follow_up=9.0)
    cured = jax.random.bernoulli(cure_key, 0.4, (n,))
    time = jax.numpy.where(cured, 9.0, columns["time"])
    return columns | {"time": time, "event": columns["event"] & ~cured}


def scenario_for(case):
    def generate(key, n):
        return case.follow(with_cure(key, n) | {"id": jax.numpy.arange(n)}, jax.numpy)

    truth = {"baseline": {0.5: np.nan}} if case.model.spec().baseline_parts else {}
    return jc.Scenario(generate, truth=truth, model=(case.model, case.options))


@costly
def test_a_study_on_the_gpu_strategy_equals_looped_fits(case):
    scenario = scenario_for(case)
    rows = jc.study(scenario, n=120, replicates=4, seed=1, strategy="vmap").estimates
    for replicate, ours in rows.query("term != 'time 0.5'").groupby("replicate"):
        sample = scenario.sample(120, 1, replicate=replicate)
        looped = case.model.fit(sample, starts=1, **case.options).tidy()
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


def host_calls_of_a_batch(job):
    job, _, layout = Batching.of(job, "auto", None, 8, 2**33, on_cpu=False)
    batch = partial(batches.lane_reports, layout=layout)
    return host_calls_on_cuda(batch, job, np.int32(0), np.int32(8))


@costly
def test_batched_estimators_lower_for_cuda_without_the_host(case, data):
    nested = NestedBootstrap(5, "multinomial", 0.95)
    [study] = StudyPlan(StudyDesign(scenario_for(case), None, [120], {}, 1, nested, 0.95)).jobs
    for job in (case.fit(data).bootstrap(2, seed=1, method="exponential")._job, study):
        assert host_calls_of_a_batch(job) == []
    arrays = case.arrays(data)
    robust = jax.vmap(lambda w: case.model.estimate(arrays, w, variance="sandwich"))
    assert host_calls_on_cuda(robust, np.ones((8, len(arrays.time)))) == []


@pytest.mark.parametrize("name", ["update", "fads joint", "fads plugin"])
def test_two_phase_estimators_lower_for_cuda_without_the_host(name):
    scenario = jc.scenarios.get("cao-2024-table-3-1" if name == "update" else "cao-2024-table-2-1")
    nested = NestedBootstrap(5, "multinomial", 0.95)
    design = StudyDesign(scenario, scenario.model[name], [600], {}, 1, nested, 0.95)
    [study] = StudyPlan(design).jobs
    assert host_calls_of_a_batch(study) == []


def test_a_host_callback_would_be_caught():
    def leaky(x):
        return jax.numpy.linalg.inv(
            jax.pure_callback(np.sin, jax.ShapeDtypeStruct(x.shape, x.dtype), x)
        )

    assert host_calls_on_cuda(jax.numpy.linalg.inv, np.eye(3)) == []
    with pytest.raises((ValueError, NotImplementedError), match=r"callback|lowering platform"):
        host_calls_on_cuda(leaky, np.eye(3))
