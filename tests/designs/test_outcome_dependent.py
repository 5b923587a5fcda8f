"""The estimator of Ding et al. (2014), against its likelihood with a free mass at every row."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxcure as jc
from jaxcure.cli import main
from tests.designs.test_fads import cohort

pytestmark = pytest.mark.slow

FORMULA = "Surv(time, event) ~ x + z"
# Not Cox, whose density has no logarithm in it and so hides faults in higher derivatives.
MODEL = jc.Transformation(FORMULA, transform="po")
ODS = jc.FADS(
    "srs", {"x": None}, "stratum", estimator="ods", cuts=jc.Cuts([0.15, 0.55]), sizes=(60, 9)
)
ROWS = ODS.draw(cohort(), seed=1)
MEASURED = ROWS.query("measured == 1")
COLUMNS = ["estimate", "std_error"]


def oracle(rows):
    """Both fits' parameters and their covariance, from the stacked equations' root and derivative.

    Nothing is profiled out: the parameters are the coefficients and log jumps, the rows' log
    masses, and then the random sample's own coefficients and log jumps.
    """
    time, event, srs, stratum = (rows[k].to_numpy() for k in ("time", "event", "srs", "stratum"))
    x = rows[["x", "z"]].to_numpy()
    times = np.unique(time[(event == 1) & (srs == 1)])
    ends = np.unique(time[event == 0])
    size = 2 + len(times)
    ranges = {1: times <= 0.15, 3: times > 0.55}

    def survival_and_density(risk, baseline):
        survival = 1 / (1 + risk * baseline)
        return survival, risk * survival**2

    def random_sample(theta, weights):
        baseline = (times <= time[:, None]) @ jnp.exp(theta[2:])
        survival, density = survival_and_density(jnp.exp(x @ theta[:2]), baseline)
        own = event * ((times == time[:, None]) @ theta[2:])
        return (weights * srs) @ (jnp.log(jnp.where(event, density, survival)) + own)

    def whole(theta, held, weights):
        risk, jumps = jnp.exp(x @ theta[:2]), jnp.exp(held[2:])
        log_masses = jax.nn.log_softmax(jnp.r_[0.0, theta[size:]])
        censored = (time == ends[:, None]) & (event == 0)
        leaving = censored @ (weights * srs)
        at_risk = ((time > ends[:, None]) | censored) @ (weights * srs)
        followed = jnp.prod(jnp.where(ends < times[:, None], 1 - leaving / at_risk, 1), axis=1)
        chances = survival_and_density(risk[:, None], jnp.cumsum(jumps))[1] * jumps * followed
        density = survival_and_density(risk, (times <= time[:, None]) @ jumps)[1]
        total = random_sample(theta[:size], weights) + weights @ log_masses
        for k, inside in ranges.items():
            share = jnp.exp(log_masses) @ chances @ inside
            total += (weights * (1 - srs) * (stratum == k)) @ jnp.log(density / share)
        return total

    def equations(both, weights):
        theta, held = both[:-size], both[-size:]
        return jnp.r_[jax.grad(whole)(theta, held, weights), jax.grad(random_sample)(held, weights)]

    start = np.r_[0, 0, np.full(len(times), -2.5)]
    both, ones = np.r_[start, np.zeros(len(rows) - 1), start], np.ones(len(rows))
    with jax.enable_x64(True):
        linear = jax.jit(lambda t: (equations(t, ones), jax.jacfwd(equations, (0, 1))(t, ones)))
        for _ in range(30):
            value, (slope, by_weight) = jax.device_get(linear(both))
            step = np.linalg.solve(slope, value)
            both = both - step / max(np.abs(step).max(), 1)
    assert np.abs(value).max() < 1e-9
    effects = np.linalg.solve(slope, by_weight)[:size]
    return both[:size], effects @ effects.T, times


def test_against_the_likelihood_with_free_masses():
    fit = MODEL.fit(ROWS, design=ODS)
    theta, covariance, times = oracle(MEASURED)
    assert_allclose(fit.tidy()["estimate"], theta[:2], atol=1e-6)
    assert_allclose(fit.covariance, covariance[:2, :2], rtol=1e-5)

    slope = np.r_[0, 0, np.exp(theta[2:]) * (times <= 0.5)]
    hazard = np.log1p(slope.sum())
    error = np.sqrt(slope @ covariance @ slope) / (1 + slope.sum()) / hazard
    expected = np.exp(-hazard * np.exp(norm.ppf(0.975) * error * np.array([0, 1, -1])))
    assert_allclose(fit.predict({"x": 0, "z": 0}, times=0.5).iloc[0, 2:], expected, atol=1e-6)


def test_the_unmeasured_rows_and_the_auxiliaries_are_not_needed():
    named = jc.FADS("srs", {"x": "absent"}, "stratum", estimator="ods")
    fits = MODEL.fit(ROWS, design=ODS), MODEL.fit(MEASURED[::-1], design=named)
    pd.testing.assert_frame_equal(fits[0].tidy(), fits[1].tidy())


def test_without_supplements_it_is_the_fit_of_the_random_sample():
    rows = MEASURED.assign(srs=1)
    expected = MODEL.fit(rows, variance="sandwich").tidy()
    pd.testing.assert_frame_equal(MODEL.fit(rows, design=ODS).tidy(), expected, rtol=1e-6)


def test_averages_weigh_each_stratum_as_the_random_sample_does():
    fit = MODEL.fit(ROWS, design=ODS)
    weights = MEASURED.groupby("stratum")["srs"].transform("mean")
    each = fit.predict(MEASURED.assign(z=1), times=0.5)["estimate"]
    found = fit.standardise({"z": [1]}, times=0.5)["estimate"]
    assert_allclose(found, np.average(each, weights=weights))


def test_a_replicate_is_a_refit():
    boot = MODEL.fit(MEASURED, design=ODS).bootstrap(4, seed=1)
    refit = MODEL.fit(MEASURED, weights=boot.weights(3), design=ODS)
    assert refit.converged
    assert_allclose(boot.estimates[3], refit.tidy()["estimate"], atol=1e-6)


def test_a_study_equals_a_fit_and_marks_strata_that_overlap():
    def generate(key, n, mixed=0.0):
        order = jax.random.permutation(key, n)
        columns = {name: jnp.asarray(column.to_numpy())[order] for name, column in ROWS.items()}
        swapped = jnp.where(columns["z"] * mixed > 0, 4 - columns["stratum"], columns["stratum"])
        return columns | {"stratum": swapped}

    scenario = jc.Scenario(generate, truth={}, model=(MODEL, {"design": ODS}))
    with pytest.warns(jc.ConvergenceWarning):
        study = jc.study(scenario, n=len(ROWS), grid={"mixed": [0.0, 1.0]}, replicates=1, seed=1)
    right, wrong = (rows for _, rows in study.estimates.groupby("mixed"))
    assert_allclose(right[COLUMNS], MODEL.fit(ROWS, design=ODS).tidy()[COLUMNS], rtol=1e-6)
    assert set(wrong["status"]) == {"invalid_data"}


def test_the_command_fits_and_saves_it(tmp_path):
    table, saved = tmp_path / "rows.csv", tmp_path / "ods.fit"
    ROWS.to_csv(table, index=False)
    design = "FADS('srs', {'x': None}, 'stratum', estimator='ods')"
    options = ["--model", "transformation", "--design", design, "--save", str(saved)]
    options += ["--transform", "po"]
    result = CliRunner().invoke(main, ["fit", str(table), FORMULA, *options])
    assert result.exit_code == 0, result.output
    assert "phase two alone" in result.output
    loaded, fit, new = jc.load(saved), MODEL.fit(ROWS, design=ODS), {"x": 1, "z": 0}
    pd.testing.assert_frame_equal(loaded.tidy(), fit.tidy())
    pd.testing.assert_frame_equal(loaded.predict(new, times=0.5), fit.predict(new, times=0.5))


def test_a_random_sample_without_a_finite_fit_is_flagged():
    rows = ROWS.assign(z=ROWS["z"].mask((ROWS["srs"] == 1) & (ROWS["event"] == 1), 0))
    with pytest.warns(jc.ConvergenceWarning, match="the ods estimator has no baseline"):
        fit = MODEL.fit(rows, design=ODS)
    assert not fit.converged


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (ROWS.assign(stratum=ROWS["stratum"] + 3 * ROWS["z"]), "strata .* overlap"),
        (ROWS.assign(srs=ROWS["srs"] * (ROWS["stratum"] != 3)), "no event in the stratum 3"),
        (ROWS.assign(x=cohort()["x"]), "censored row outside the random sample"),
        (ROWS.assign(srs=1), "expensive 'x' is missing in phase two"),
        (ROWS.assign(srs=ROWS["srs"].mask(ROWS["measured"] == 0, 2)), "is not 0 or 1"),
        (ROWS.assign(stratum=np.nan), "of a case is missing"),
    ],
)
def test_refusals(rows, message):
    with pytest.raises(jc.DataError, match=message):
        MODEL.fit(rows, design=ODS)


def test_cuts_of_an_auxiliary_are_refused():
    with pytest.raises(ValueError, match="strata of time alone"):
        jc.FADS("srs", {"x": "w"}, "k", estimator="ods", cuts=jc.Cuts([1], [0]), sizes=(9, 1))


def test_too_few_weights_are_a_data_error():
    with pytest.raises(jc.DataError, match="weight"):
        MODEL.fit(ROWS, weights=np.ones(len(MEASURED)), design=ODS)
