"""FADS against the pseudo-likelihood of Cao (2024), written out densely."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxcure as jc

pytestmark = pytest.mark.slow

FORMULA = "Surv(time, event) ~ x + y + z + x:z"
MODEL = jc.Transformation(FORMULA, transform="po")
CUTS = jc.Cuts([0.5], [0.5], quantiles=True)


def design(estimator="joint", **options):
    auxiliary = {"x": "w", "y": "v"}
    return jc.FADS(
        "srs", auxiliary, "stratum", estimator=estimator, cuts=CUTS, sizes=(80, 8), **options
    )


def cohort(seed=1, n=256):
    rng = np.random.default_rng(seed)
    x, y, z = rng.normal(size=n), rng.integers(0, 2, n), rng.integers(0, 2, n)
    onset = rng.exponential(size=n) * np.exp(0.5 * z - 0.6 * x - 0.4 * y)
    time = np.minimum(onset, rng.uniform(0, 2, n))
    columns = {
        "time": np.ceil(time * 10) / 10,
        "event": (time == onset) * 1,
        "x": x,
        "y": y,
        "z": z,
    }
    return pd.DataFrame(columns).assign(w=x + rng.normal(0, 0.7, n), v=y ^ (rng.random(n) < 0.15))


ROWS = design().draw(cohort(), seed=1)


def donor_weights(rows, weights):
    measured, group, w = (
        rows["measured"].to_numpy() == 1,
        rows["stratum"].to_numpy(),
        rows["w"].to_numpy(),
    )
    gaps, unlike = w[:, None] - w, rows["v"].to_numpy()[:, None] != rows["v"].to_numpy()
    pieces = []
    for k in np.unique(group):
        inside = group == k
        narrow, wide = (
            w[inside].std() / 2 * n ** (-1 / 3) for n in ((inside & measured).sum(), inside.sum())
        )
        share = norm.pdf(gaps, scale=wide) * ~unlike @ (weights * inside)
        logs = np.where(inside & measured, norm.logpdf(gaps, scale=narrow) - 200 * unlike, -np.inf)
        within = np.exp(logs - logs.max(axis=1, keepdims=True)) * weights
        pieces.append(share[:, None] * within / within.sum(axis=1, keepdims=True))
    total = sum(pieces)
    return jnp.where(measured[:, None], np.eye(len(w)), total / total.sum(axis=1, keepdims=True))


def oracle(rows, plugin):
    """The estimates and their covariance, from the root of the equations and its derivative."""
    time, event, z = (rows[name].to_numpy() for name in ("time", "event", "z"))
    x, y = (rows[name].fillna(0).to_numpy() for name in ("x", "y"))
    srs = rows["srs"].to_numpy()
    times = np.unique(time[(event == 1) & ((srs == 1) | (not plugin))])

    def pairs(b, log_jumps):
        risk = jnp.exp(b[0] * x + b[1] * y + b[2] * z[:, None] + b[3] * x * z[:, None])
        survival = 1 / (1 + ((times <= time[:, None]) @ jnp.exp(log_jumps))[:, None] * risk)
        return survival * jnp.where(event[:, None], risk * survival, 1)

    def own_jump(log_jumps):
        return event * ((times == time[:, None]) @ log_jumps)

    def pseudo(b, log_jumps, weights):
        means = jnp.sum(donor_weights(rows, weights) * pairs(b, log_jumps), axis=1)
        return weights @ (jnp.log(means) + own_jump(log_jumps))

    def random_sample(theta, weights):
        return (weights * srs) @ (
            jnp.log(jnp.diag(pairs(theta[:4], theta[4:]))) + own_jump(theta[4:])
        )

    def equations(theta, weights):
        if not plugin:
            return jax.grad(lambda t: pseudo(t[:4], t[4:], weights))(theta)
        second = jax.grad(pseudo)(theta[:4], theta[8:], weights)
        return jnp.concatenate([second, jax.grad(random_sample)(theta[4:], weights)])

    theta, ones = np.r_[np.zeros(4 + 4 * plugin), np.full(len(times), -2.0)], np.ones(len(rows))
    with jax.enable_x64(True):
        linear = jax.jit(lambda t: (equations(t, ones), jax.jacrev(equations, (0, 1))(t, ones)))
        for _ in range(30):
            value, (slope, by_weight) = jax.device_get(linear(theta))
            step = np.linalg.solve(slope, value)
            theta = theta - step / max(np.abs(step).max(), 1)
    assert np.abs(value).max() < 1e-9
    effects = np.linalg.solve(slope, by_weight)
    return theta, effects @ effects.T, times


@pytest.mark.parametrize("estimator", [pytest.param("joint", marks=pytest.mark.quick), "plugin"])
def test_against_the_dense_pseudo_likelihood(estimator):
    fit = MODEL.fit(ROWS, design=design(estimator))
    theta, covariance, times = oracle(ROWS, estimator == "plugin")
    assert_allclose(fit.tidy()["estimate"], theta[:4], atol=1e-6)
    assert_allclose(fit.covariance, covariance[:4, :4], rtol=1e-5)

    slope = np.r_[np.zeros(len(theta) - len(times)), np.exp(theta[-len(times) :]) * (times <= 0.5)]
    hazard = np.log1p(slope.sum())
    error = np.sqrt(slope @ covariance @ slope) / (1 + slope.sum()) / hazard
    expected = np.exp(-hazard * np.exp(norm.ppf(0.975) * error * np.array([0, 1, -1])))
    assert_allclose(
        fit.predict({"x": 0, "y": 0, "z": 0}, times=0.5).iloc[0, 2:], expected, atol=1e-6
    )


@pytest.mark.parametrize("estimator", ["joint", "plugin"])
def test_with_everybody_measured_it_is_the_ordinary_fit(estimator):
    rows = cohort().assign(srs=1, stratum=ROWS["stratum"])
    ordinary = MODEL.fit(rows, variance="sandwich").tidy()
    pd.testing.assert_frame_equal(
        MODEL.fit(rows, design=design(estimator)).tidy(), ordinary, rtol=1e-6
    )


def test_a_replicate_is_a_refit_and_ignores_the_order_of_the_rows():
    """A discrete auxiliary has no bandwidth to differ between the two."""
    model, plan = (
        jc.Transformation("Surv(time, event) ~ y + z"),
        jc.FADS("srs", {"y": "v"}, "stratum", estimator="plugin"),
    )
    boot = model.fit(ROWS, design=plan).bootstrap(4, seed=1, method="exponential")
    refit = model.fit(ROWS, weights=boot.weights(3), design=plan)
    assert_allclose(boot.estimates[3], refit.tidy()["estimate"], atol=1e-6)
    shuffled = model.fit(ROWS[::-1], design=plan).bootstrap(
        4, seed=1, method="exponential", strategy="vmap"
    )
    assert_allclose(shuffled.estimates, boot.estimates, atol=1e-7)


def test_a_study_equals_a_fit():
    def generate(key, n):
        order = jax.random.permutation(key, n)
        return {name: jnp.asarray(column.to_numpy())[order] for name, column in ROWS.items()}

    scenario = jc.Scenario(generate, truth={}, model=(MODEL, {"design": design()}))
    ours = jc.study(scenario, n=len(ROWS), replicates=1, seed=1).estimates
    columns = ["estimate", "std_error"]
    assert_allclose(ours[columns], MODEL.fit(ROWS, design=design()).tidy()[columns], rtol=1e-6)


def test_drawing_and_cutting():
    rows, cases = cohort(), ROWS["event"] == 1
    late, high = (rows[name] > rows[name][cases].median() for name in ("time", "w"))
    assert ROWS["stratum"].tolist() == (cases * (1 + 2 * late + high)).tolist()
    assert ROWS["srs"].sum() == 80
    assert ROWS.query("srs == 0").groupby("stratum")["measured"].sum().tolist() == [0, 8, 8, 8, 8]
    assert ROWS["x"].equals(rows["x"].where(ROWS["measured"] == 1))
    assert (
        jc.Cuts([0.2, 1]).strata(rows)[cases].tolist()
        == pd.cut(rows["time"][cases], [0, 0.2, 1, 9], labels=[1, 2, 3]).tolist()
    )


@pytest.mark.parametrize(
    ("model", "rows", "message"),
    [
        (MODEL, ROWS.assign(srs=1), "expensive 'x' is missing in phase two"),
        (
            MODEL,
            ROWS.assign(stratum=ROWS["stratum"] + 9 * ROWS["x"].isna()),
            "Nobody was measured in the stratum 10",
        ),
        (MODEL, ROWS.dropna(), "seems to hold phase two alone"),
        (MODEL, ROWS.assign(z=ROWS["z"] + 0 * ROWS["x"]), "If it is expensive, name it"),
        (MODEL, ROWS.assign(stratum=np.nan), "of a case is missing"),
        (
            MODEL,
            ROWS.assign(srs=ROWS["srs"] * ROWS["event"]),
            "censored row outside the random sample",
        ),
        (jc.Transformation("Surv(time, event) ~ y + np.exp(x + x * z)"), ROWS, "can only multiply"),
        (
            jc.Transformation("Surv(time, event) ~ x + z"),
            ROWS,
            "'y' expensive, but it is in no term",
        ),
        (jc.MixtureCure(FORMULA, baseline="weibull"), ROWS, "only the step baseline"),
        (jc.Transformation("Surv(z, time, event) ~ x + y"), ROWS, "survival to entry"),
    ],
)
def test_refusals(model, rows, message):
    with pytest.raises(ValueError, match=message):
        model.fit(rows, design=design())
