"""`MaximumLikelihood` with optax and with pytrees, on likelihoods with known maxima."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcure as jc
from tests.support.simulate import followed

pytestmark = pytest.mark.slow

ROWS = followed(0, 120)
FORMULA = "Surv(time, event) ~ age"
DESIGN = np.c_[ROWS[["age", "arm", "dose"]], np.ones(len(ROWS))]
# The normal likelihood of log time, with a variance of one, is maximised by least squares.
INVERSE = np.linalg.inv(DESIGN.T @ DESIGN)
LEAST_SQUARES = INVERSE @ DESIGN.T @ np.log(ROWS["time"].to_numpy())


def normal(theta, subject):
    layer, activation = theta["parameters"]
    mean = activation(layer(jnp.array([subject["arm"], subject["dose"]])))[0]
    return -((jnp.log(subject["time"]) - subject["latency"] @ theta["latency"] - mean) ** 2) / 2


def survival(theta, subject):
    return jnp.exp(-subject["time"] * jnp.exp(theta["parameters"][0].bias[0]))


TREE = [eqx.nn.Linear(2, 1, key=jax.random.key(0)), jnp.positive]
NORMAL = jc.MaximumLikelihood(
    normal, FORMULA, parameters=TREE, columns=["arm", "dose"], survival=survival
)


def assert_least_squares(fit):
    assert fit.converged
    assert_allclose(fit.tidy()["estimate"], LEAST_SQUARES, atol=1e-8)
    assert_allclose(fit.covariance, INVERSE, rtol=1e-8)


def test_a_pytree_is_fitted_labelled_and_saved(tmp_path):
    model = replace(NORMAL, optimiser=optax.adam(0.05))
    fit = model.fit(ROWS)
    assert_least_squares(fit)
    terms = ["parameters.0.weight[0,0]", "parameters.0.weight[0,1]", "parameters.0.bias[0]"]
    assert list(fit.tidy()["term"]) == ["age", *terms]
    fit.bootstrap(2, seed=1, checkpoint=tmp_path / "run")
    fit.save(tmp_path / "fit.jaxcure")
    found = jc.load(tmp_path / "fit.jaxcure", model=model).predict(ROWS[:1], times=[2])
    assert_allclose(found["estimate"], np.exp(-2 * np.exp(LEAST_SQUARES[-1])), rtol=1e-7)


def test_lbfgs_serves_profiles_and_derivatives():
    model = replace(NORMAL, optimiser="lbfgs")
    fit = model.fit(ROWS)
    assert_least_squares(fit)
    limits = LEAST_SQUARES[0] + 1.959964 * np.sqrt(INVERSE[0, 0]) * np.array([-1, 1])
    assert_allclose(fit.profile("age")[["conf_low", "conf_high"]].iloc[0], limits, atol=1e-5)
    arrays = model.arrays(ROWS)
    with jax.enable_x64(True):
        slopes = jax.jacrev(lambda w: model.estimate(arrays, w).coefficients)(np.ones(len(ROWS)))
    residuals = np.log(ROWS["time"].to_numpy()) - DESIGN @ LEAST_SQUARES
    assert_allclose(slopes, INVERSE @ DESIGN.T * residuals, atol=1e-8)


def rates(theta, subject):
    log_rate = theta["log_rate"][subject["site"].astype(int)]
    return subject["event"] * log_rate - subject["time"] * jnp.exp(log_rate)


def by_site(sites, **options):
    start = {"log_rate": np.zeros(sites)}
    return jc.MaximumLikelihood(
        rates, "Surv(time, event) ~ 1", parameters=start, columns=["site"], **options
    )


def test_many_parameters_go_to_lbfgs_by_default(monkeypatch):
    # As in large data, the Hessian comes in batches, here seven of 86 columns.
    monkeypatch.setattr("jaxcure.models.custom.optimiser._MOST_ENTRIES", 170_000)
    times = np.random.default_rng(0).exponential(size=(600, 3))
    rows = pd.DataFrame({"time": times.ravel(), "event": 1, "site": np.repeat(np.arange(600), 3)})
    fit = by_site(600).fit(rows)
    assert "L-BFGS" in str(fit)
    assert "Newton steps" not in str(fit)
    assert_allclose(fit.tidy()["estimate"], -np.log(times.mean(axis=1)), atol=1e-7)
    assert_allclose(fit.tidy()["std_error"], 3**-0.5, rtol=1e-6)


@pytest.mark.parametrize(
    ("optimiser", "status", "message"),
    [
        ("lbfgs", "boundary", r"log_rate\[1\]' .runs to -infinity"),
        (optax.sgd(1e-6), "max_steps", "another learning rate"),
        (optax.sgd(1e6), "stalled", "another learning rate"),
    ],
    ids=["no maximum", "too slow", "diverges"],
)
def test_failure_is_reported(optimiser, status, message):
    rows = ROWS.assign(site=ROWS["arm"], event=ROWS["event"] * (1 - ROWS["arm"]))
    with pytest.warns(jc.ConvergenceWarning, match=message):
        fit = by_site(2, optimiser=optimiser).fit(rows.assign(time=rows["time"] / 100))
    assert fit.status == status


@pytest.mark.quick
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"optimiser": optax.adam}, "optimiser must be"),
        ({"optimiser": "adam"}, "optimiser must be"),
        ({"parameters": {"a": np.array([0.0, np.nan])}}, "finite numbers"),
        ({"parameters": {"a": {"b": "text"}}}, "finite numbers"),
        ({"parameters": {"a": None}}, "finite numbers"),
        ({"parameters": {"a": {"b": 0.0}, "a.b": 0.0}}, "would be reported as 'a.b'"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        replace(NORMAL, **options)
