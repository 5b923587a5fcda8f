"""The rank estimator of the AFT and location-shift cure models."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import nnls
from scipy.special import expit

import jaxcure as jc
from jaxcure.kernels.estimator import solve
from jaxcure.models.aft.search import Search
from tests.support.ranks import Pairs, accelerated, gehan_by_simplex

pytestmark = pytest.mark.slow

FORMULA = "Surv(time, event) ~ x0 + x1"
MODEL = jc.AFTCure(FORMULA, "x0")


def model_for(terms, **options):
    return jc.AFTCure(
        f"Surv(time, event) ~ {' + '.join(f'x{k}' for k in range(terms))}", "x0", **options
    )


def split(fit):
    return [block["estimate"].to_numpy() for _, block in fit.tidy().groupby("part")]


def pairs(rows, latency, weights=None, scale="log"):
    x = rows.filter(regex="^x").to_numpy(float)
    height = np.log(rows["time"].to_numpy()) if scale == "log" else rows["time"].to_numpy()
    z = np.c_[np.ones(len(x)), x[:, 0]]
    return Pairs(height, rows["event"].to_numpy(), x, z, latency, weights)


def searched(function, size):
    with jax.enable_x64(True):
        advance, search, point = jax.jit(Search.advance), Search.begin(size, 0.3), np.zeros(size)
        for step in range(2000):
            search = advance(search, jnp.asarray(function(point)))
            if search.ended(5e-8):
                return point, step, float(search.length)
            point = point + np.asarray(search.stride)
    return None


@pytest.mark.parametrize("terms", [1, 2, 5])
@pytest.mark.parametrize("grain", [None, 0.1])
def test_the_gehan_step_is_the_linear_programmes_solution(terms, grain):
    for seed in range(3):
        rows = accelerated(seed, 40, terms, grain)
        x, height = rows.filter(regex="^x").to_numpy(float), np.log(rows["time"].to_numpy())
        events = rows["event"].to_numpy(float)
        at_risk = np.maximum(events, np.random.default_rng(seed).random(40))

        def slope(latency, x=x, height=height, events=events, at_risk=at_risk):
            residual = height - x @ latency
            later = np.outer(events, at_risk) * (residual > residual[:, None])
            return (later.sum(axis=1) - later.sum(axis=0)) @ x

        exact = gehan_by_simplex(height, x, events, at_risk)
        assert_allclose(searched(slope, terms)[0], exact, atol=2e-6)


def test_a_narrow_cycle_ends_the_search_and_a_wide_one_does_not():
    def whirl(radius):
        """It draws the walk to a circle, and drives it round."""
        return lambda x: (np.hypot(*(x - 1)) / radius - 1) * (x - 1) + [1 - x[1], x[0] - 1]

    point, _, length = searched(whirl(1e-3), 2)
    assert length > 1e-6, "it must have ended as a cycle"
    assert_allclose(point, 1, atol=0.01)
    assert searched(whirl(30.0), 2) is None


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("scale", ["log", "identity"])
@pytest.mark.quick
def test_a_gehan_fit_is_a_fixed_point_of_the_exact_em(seed, scale):
    """Unless the root lies on a jump of the cure weights, where EM would cycle about it."""
    rows = accelerated(seed)
    fit = model_for(2, score="gehan", scale=scale).fit(rows, weights="count")
    (incidence, latency), counts = split(fit), rows["count"].to_numpy(float)
    exact = pairs(rows, latency, counts, scale)
    assert_allclose(incidence, exact.incidence, atol=1e-7)
    height = exact.residual + exact.x @ latency
    step = gehan_by_simplex(height, exact.x, counts * exact.event, counts * exact.uncured)
    tied = exact.later & exact.later.T
    on_a_jump = tied[exact.event][:, ~exact.event].any()
    assert_allclose(latency, step, atol=0.1 * fit.tidy()["std_error"].min() if on_a_jump else 2e-6)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.quick
def test_the_logrank_equation_changes_sign_at_the_estimate(seed):
    rows = accelerated(seed, terms=1)
    incidence, latency = split(model_for(1).fit(rows))
    assert_allclose(incidence, pairs(rows, latency).incidence, atol=1e-7)
    below, above = (pairs(rows, latency + shift).terms().sum() for shift in (-1e-5, 1e-5))
    assert below < 0 < above


def test_many_terms_reach_the_root_from_any_start():
    rows = accelerated(0, 250, 8)
    fit = model_for(8).fit(rows)
    terms = pairs(rows, split(fit)[1]).terms()
    assert np.all(np.abs(terms.sum(axis=0)) < 0.1 * np.linalg.norm(terms, axis=0))
    table = fit.tidy()
    for nudge in np.random.default_rng(0).normal(size=(5, 11)):
        with jax.enable_x64(True):
            found = solve(fit._state.problem, nudge, sandwich=False).convergence.estimates
        assert np.all(np.abs(np.asarray(found) - table["estimate"]) < 0.15 * table["std_error"])


def test_bmt_is_near_smcure(read):
    """smcure stops its simplex early. The exact step settles where the slope lies."""
    rows = read("bmt").rename(columns={"autologous": "x0"})
    incidence, latency = split(model_for(1, score="gehan").fit(rows))
    assert_allclose(incidence, [1.007, 0.427], atol=1e-3)
    assert_allclose(latency, -0.353, atol=0.025)
    exact = pairs(rows, latency)
    step = gehan_by_simplex(
        np.log(rows["time"].to_numpy()), exact.x, exact.event * 1.0, exact.uncured
    )
    assert_allclose(latency, step, atol=1e-6)


def test_the_sandwich_is_that_of_the_equations_with_the_cure_weights_refitted():
    """Both derivatives by differences of the pairwise equations, over the spans that are stated."""
    rows = accelerated(1, terms=1)
    fit = model_for(1).fit(rows)
    latency, ones = split(fit)[1], np.ones(len(rows))

    def state(latency, weights):
        found = pairs(rows, latency, weights)
        return np.r_[found.incidence, found.terms().sum(axis=0) / (weights @ found.event)]

    nudges = 1e-5 * np.eye(len(rows))
    direct = np.array([state(latency, ones + x) - state(latency, ones - x) for x in nudges]) / 2e-5
    noise, heights = np.linalg.norm(direct[:, 2]), np.log(rows["time"][rows["event"] == 1])
    below = np.arange(1, len(heights)) / len(heights)
    spread = 3 * np.maximum(below * (1 - below) - 0.09, 0) @ np.diff(np.sort(heights))
    error = spread * noise / rows["x0"].var(ddof=0)
    for _ in range(2):
        span = np.sqrt(3) * error
        slope = (state(latency + span, ones) - state(latency - span, ones)) / (2 * span)
        error = noise / slope[2]
    on_latency = -direct[:, 2] / slope[2]
    effects = np.c_[direct[:, :2] + np.outer(on_latency, slope[:2]), on_latency]
    assert_allclose(fit.covariance, effects.T @ effects, rtol=0.01, atol=2e-4)


def test_recoding_the_terms_changes_no_variance():
    rows = accelerated(2)
    fit, other = MODEL.fit(rows), MODEL.fit(rows.assign(x1=rows["x1"] - 3 * rows["x0"]))
    change = np.eye(4) + 3 * np.outer(np.arange(4) == 2, np.arange(4) == 3)
    assert_allclose(other.tidy()["estimate"], change @ fit.tidy()["estimate"], atol=1e-8)
    assert_allclose(other.covariance, change @ fit.covariance @ change.T, rtol=1e-6)


def test_a_shift_is_an_acceleration_of_the_exponentials():
    rows = accelerated(3)
    fit = MODEL.fit(rows)
    for unit in (1e-12, 1e9):
        shifted = rows.assign(time=unit * (np.log(rows["time"]) + 20))
        other = replace(MODEL, scale="identity").fit(shifted).tidy()
        for column in ("estimate", "std_error"):
            assert_allclose(other[column] / [1, 1, unit, unit], fit.tidy()[column], rtol=1e-6)


def test_an_outlying_time_counts_by_its_rank_alone():
    rows, shift = accelerated(0), replace(MODEL, scale="identity")
    last = (rows["time"] * rows["event"]).idxmax()
    rows.loc[(rows["event"] == 0) & (rows["time"] > 6), "time"] = np.inf
    fits = (
        shift.fit(rows.assign(time=rows["time"].mask(rows.index == last, x))) for x in (99, 1e9)
    )
    pd.testing.assert_frame_equal(*(fit.tidy() for fit in fits), rtol=1e-6)


def test_an_offset_is_a_known_effect():
    rows = accelerated(0)
    fit = jc.AFTCure(f"{FORMULA} + offset(count / 4)", "x0").fit(rows)
    moved = MODEL.fit(rows.assign(time=rows["time"] * np.exp(-rows["count"] / 4)))
    pd.testing.assert_frame_equal(fit.tidy(), moved.tidy(), rtol=1e-7)


def test_without_latency_terms_it_is_the_mixture_model():
    rows, formula = accelerated(0), "Surv(time, event) ~ 1"
    fit, mixture = jc.AFTCure(formula, "x0"), jc.MixtureCure(formula, "x0")
    fit, mixture = fit.fit(rows), mixture.fit(rows, variance="sandwich")
    pd.testing.assert_frame_equal(fit.tidy(), mixture.tidy(), rtol=1e-6)
    requests = [("survival", [0, 0.5, 2, np.inf]), ("restricted_mean", [1, 20]), ("quantile", None)]
    for kind, times in requests:
        curves = (x.predict({"x0": [0, 1]}, kind, times=times) for x in (fit, mixture))
        pd.testing.assert_frame_equal(*curves, rtol=1e-6)


@pytest.mark.parametrize("scale", ["log", "identity"])
def test_predictions_are_the_residuals_curve_shifted(scale):
    rows, new = accelerated(1), {"x0": 1, "x1": -0.7}
    fit = replace(MODEL, scale=scale, score="gehan").fit(rows)
    incidence, latency = split(fit)
    exact, share = pairs(rows, latency, scale=scale), expit(incidence.sum())
    order = np.argsort(exact.residual)[exact.event[np.argsort(exact.residual)]]
    steps = exact.residual[order] + latency @ [1, -0.7]
    steps = np.exp(steps) if scale == "log" else steps
    curve = np.r_[1, np.exp(-np.cumsum(exact.jumps[order]))[:-1], 0]

    times = np.linspace(0, 9, 40)
    uncured = curve[np.searchsorted(steps, times)]
    assert_allclose(fit.predict(new, "uncured_survival", times=times)["estimate"], uncured, 1e-6)
    assert_allclose(fit.predict(new, times=times)["estimate"], 1 - share + share * uncured, 1e-6)
    area = np.diff(np.clip(np.r_[0, steps, 3], 0, 3)) @ (1 - share + share * curve)
    assert_allclose(fit.predict(new, "restricted_mean", times=3)["estimate"], area, 1e-5)
    median = max(steps[np.argmax(curve[1:] <= 0.5)], 0)
    assert_allclose(fit.predict(new, "uncured_quantile")["estimate"], median, 1e-5)
    assert len(fit.plot("x0").lines) == 4


def test_a_cluster_of_copies_is_one_weighted_row():
    rows = accelerated(0, 30).reset_index(names="family")
    copies = MODEL.fit(rows.loc[rows.index.repeat(rows["count"])], cluster="family")
    weighted = MODEL.fit(rows, weights="count", variance="sandwich")
    pd.testing.assert_frame_equal(copies.tidy(), weighted.tidy(), rtol=1e-6)
    curves = (x.predict(rows.iloc[:3], times=[0.5, 2]) for x in (copies, weighted))
    pd.testing.assert_frame_equal(*curves, rtol=1e-6)


def test_the_perturbation_solves_the_fixed_weight_equation():
    rows = accelerated(0, terms=1)
    fit = model_for(1).fit(rows)
    boot, exact = fit.bootstrap(2000, seed=1, method="perturbation"), pairs(rows, split(fit)[1])
    assert set(boot.status) == {"converged"}
    assert "held fixed" in str(boot)

    def equation(latency):
        residual = np.log(rows["time"].to_numpy()) - exact.x[:, 0] * latency
        at_risk = (residual >= residual[exact.event, None]) * exact.uncured
        return np.sum(exact.x[exact.event, 0] - at_risk @ exact.x[:, 0] / at_risk.sum(axis=1))

    # (3.10e) sets the equation to a normal value, whose variance is (3.10d).
    means = exact.later * exact.uncured @ exact.x[:, 0] / exact.at_risk
    martingale = np.diag(exact.event) - exact.jumps[:, None] * exact.later * exact.uncured
    spread = np.linalg.norm(np.sum((exact.x[:, 0] - means[:, None]) * martingale, axis=0))
    values = np.array([equation(x) for x in boot.estimates[:, 2]]) / spread
    assert abs(values.mean()) < 3 / np.sqrt(2000)
    assert values.std() == pytest.approx(1, abs=3 / np.sqrt(4000))

    lanes = fit.bootstrap(8, seed=1, method="perturbation", strategy="vmap")
    assert_allclose(lanes.estimates, boot.estimates[:8], atol=1e-9)
    for refused in (lambda: boot.weights(0), lambda: boot.tidy(interval="bca")):
        with pytest.raises(ValueError, match=r"refits|no fit"):
            refused()


def test_kors_design_and_its_three_variances():
    scenario = jc.scenarios.get("kor-2010-table-2", slopes="strong")
    assert 1 - scenario.sample(200_000, 1)["event"].mean() == pytest.approx(0.5741, abs=0.004)
    study = jc.study(
        scenario, n=300, replicates=60, seed=1, bootstrap=30, bootstrap_method="perturbation"
    )
    default, held = (study.tidy(interval=x).set_index("term") for x in ("wald", "normal"))
    assert np.all(np.abs(default["bias"]) < 3.5 * default["bias_mcse"])
    assert np.all(np.abs(default["mean_se"] - default["sd"]) < 3.5 * default["sd_mcse"])
    assert held.loc["z2", "mean_se"] < 0.9 * default.loc["z2", "mean_se"]


def test_time_zero_is_refused_on_the_log_scale_alone():
    rows = accelerated(0)
    rows.loc[7, "time"] = 0.0
    with pytest.raises(jc.DataError, match=r"'time' is 0.* row 7.*scale='identity'"):
        MODEL.fit(rows)
    shift = replace(MODEL, scale="identity")
    assert shift.fit(rows).converged
    with jax.enable_x64(True):
        assert MODEL.estimate(shift.arrays(rows)).status == jc.Status.INVALID_DATA


def test_censoring_at_infinity_is_cure():
    rows = accelerated(0)
    late = (rows["event"] == 0) & (rows["time"] > 6)
    fits = (MODEL.fit(rows.assign(time=rows["time"].mask(late, x))) for x in (np.inf, 1e9))
    pd.testing.assert_frame_equal(*(fit.tidy() for fit in fits))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("incidence", ["x0", "x1"])
def test_a_group_without_events_is_named(seed, incidence):
    rows = accelerated(seed)
    rows.loc[rows["x0"] == 1, "event"] = 0
    with pytest.warns(jc.ConvergenceWarning, match="no finite, unique root.*latency term 'x0'"):
        table = jc.AFTCure(FORMULA, incidence).fit(rows).tidy()
    assert table["std_error"].iloc[2] == np.inf
    assert 0 < table["std_error"].iloc[3] < 1


def test_other_failures_do_not_look_like_fits():
    rows = accelerated(0)
    with pytest.warns(jc.ConvergenceWarning, match="no censoring"):
        fit = MODEL.fit(rows.assign(event=1))
    with pytest.raises(ValueError, match="needs a fit that converged"):
        fit.bootstrap(5, method="perturbation")
    with pytest.warns(jc.ConvergenceWarning, match="did not converge in 10 steps"):
        assert MODEL.fit(rows, max_steps=10).status == "max_steps"
    with pytest.warns(jc.ConvergenceWarning, match="too coarse"):
        coarse = model_for(1).fit(accelerated(0, terms=1, grain=2.0))
    assert "share one time" in str(coarse)
    lone = rows.assign(x1=1.0 * (rows.index == rows["event"].idxmax()))
    with pytest.warns(jc.ConvergenceWarning, match="single event decides"):
        MODEL.fit(lone)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda _: jc.AFTCure(FORMULA, scale="sqrt"), "'log', 'identity'"),
        (lambda _: jc.AFTCure(FORMULA, score="peto"), "'logrank', 'gehan'"),
        (lambda _: jc.AFTCure("Interval(a, b) ~ x0"), "residuals have no ranks"),
        (lambda _: jc.AFTCure("Surv(a, b, event) ~ x0"), "no entry times"),
        (lambda _: jc.AFTCure(FORMULA, "strata(x2)"), "belongs in the model"),
        (lambda rows: MODEL.fit(rows, id="count"), "a subject has one residual"),
        (lambda rows: MODEL.fit(rows).profile(), "needs a likelihood"),
        (lambda rows: jc.compare(MODEL.fit(rows)), "no likelihood"),
        (lambda rows: MODEL.fit(rows).predict(kind="hazard"), "no hazard.$"),
        (
            lambda rows: jc.MixtureCure(FORMULA).fit(rows).bootstrap(method="perturbation"),
            "AFTCure",
        ),
    ],
)
def test_what_it_cannot_do_is_refused(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt(accelerated(0))


def test_a_gehan_search_is_not_stopped_by_cure_weights_that_lag():
    """The weights swing with these few ranks, and the equation is near zero along a valley."""
    rows = pd.DataFrame(
        {
            "time": np.repeat([1, 2, 3, 4], [10, 7, 4, 7]),
            "event": np.isin(range(28), [1, 3, 13, 16, 17, 20, 25]) * 1,
            "arm": np.isin(range(28), [14, 25]) * 1,
            "age": [
                *(-1, -1, 0, -1, 1, 0, -1, 0, 0, 1, 1, -1, 0, 0),
                *(-1, 0, -1, 0, 0, 0, 0, 1, 3, 0, 2, 0, -1, 1),
            ],
        }
    )
    with pytest.warns(jc.ConvergenceWarning, match="A single event"):
        latency = split(jc.AFTCure("Surv(time, event) ~ arm + age", "1", score="gehan").fit(rows))[
            1
        ]
    given = np.log(rows["time"].to_numpy()), rows["event"].to_numpy()
    x = rows[["arm", "age"]].to_numpy(float)
    angles = np.arange(24) * np.pi / 12 + 0.1
    around = latency + 1e-4 * np.c_[np.cos(angles), np.sin(angles)]
    values = np.array([Pairs(*given, x, np.ones((28, 1)), b).terms(True).sum(0) for b in around])
    assert nnls(np.vstack([values.T, np.ones(24)]), [0, 0, 1])[1] < 1e-8
