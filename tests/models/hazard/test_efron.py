"""Efron's ties, against R's survival package and a plain partial likelihood."""

import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2

import jaxcure as jc
from tests.support import efron
from tests.support.flexible import peer_case
from tests.support.simulate import FORMULA, cohort
from tests.support.varying import gradient, information, maximum

pytestmark = pytest.mark.slow

R = json.loads((Path(__file__).parents[2] / "r" / "efron.json").read_text(encoding="utf-8"))
MODEL = jc.Transformation(FORMULA, ties="efron")
NEW = {"arm": 1, "age": 0.5}
Z = 1.959963984540054


@pytest.fixture(scope="module")
def rows():
    """Heavy ties, with events at time zero."""
    rows = cohort(0)
    return rows.assign(time=np.floor(rows["time"]), family=rows.index // 3)


def plain_loglik(rows, weights=None):
    weights = np.ones(len(rows)) if weights is None else np.asarray(weights, float)
    x = rows[["arm", "age"]].to_numpy(float)
    return lambda beta: efron.partial_loglik(beta @ x.T, rows, weights)


def plain_fit(rows, weights=None):
    return maximum(plain_loglik(rows, weights), np.zeros(2))


@pytest.mark.parametrize("name", ["nwtco", "rossi"])
def test_the_peer_cases(shared, read, name):
    peer, rows = peer_case(shared, f"a-efron-{name}"), read(name)
    terms = " + ".join(peer["estimate"])
    if name == "nwtco":
        rows = rows.assign(stop=np.ceil(rows["time"] / 90))
    response, options = ("stop", {}) if name == "nwtco" else ("start, stop", {"id": "id"})
    model = jc.Transformation(f"Surv({response}, event) ~ {terms}", ties="efron")
    fit, robust = (model.fit(rows, variance=x, **options) for x in ("model", "sandwich"))
    assert_allclose(fit.tidy()["estimate"], list(peer["estimate"].values()), rtol=1e-8)
    assert_allclose(fit.tidy()["std_error"], list(peer["std_error"].values()), rtol=1e-8)
    assert_allclose(robust.tidy()["std_error"], list(peer["robust_std_error"].values()), rtol=1e-8)
    constant = efron.full_less_partial(rows, 1, ["stop"])
    assert_allclose(fit.loglik - constant, peer["loglik"], rtol=1e-10)
    curve = fit.predict(peer["prediction"]["at"], times=peer["prediction"]["times"])
    assert_allclose(curve["estimate"], peer["prediction"]["survival"], rtol=1e-9)
    if name == "nwtco":
        null = jc.Transformation("Surv(stop, event) ~ 1", ties="efron").fit(rows)
        statistic = jc.lr_test(null, fit)["statistic"]
        assert_allclose(statistic, 2 * (peer["loglik"] - peer["loglik_null"]), rtol=1e-9)


@pytest.mark.filterwarnings("ignore:973 rows start where")  # R's clusters need no id
def test_weights_strata_offsets_curves_and_residuals_are_those_of_r(read):
    rows = read("rossi").eval("weight = 0.5 + (id % 5) / 2").eval("shift = education / 10")
    terms = "age + employed + strata(financial_aid) + offset(shift)"
    model = jc.Transformation(f"Surv(start, stop, event) ~ {terms}", ties="efron")
    fit = model.fit(rows, weights="weight", id="id")
    assert_allclose(fit.tidy()["estimate"], R["estimate"], rtol=1e-8)
    assert_allclose(fit.tidy()["std_error"], R["model"], rtol=1e-8)
    constant = efron.full_less_partial(rows, rows["weight"], ["stop", "financial_aid"])
    assert_allclose(fit.loglik - constant, R["loglik"], rtol=1e-10)
    assert "a weight is not a repeated row" in " ".join(fit.summary().split())

    new = {"age": 25, "employed": 0, "financial_aid": 1, "shift": 0.3}
    curve = fit.predict(new, times=[13, 26, 52])[["estimate", "conf_low", "conf_high"]]
    assert_allclose(curve.T, [R["survival"], R["low"], R["high"]], rtol=1e-8)
    kept = (rows["event"] == 1) | (rows.index % 50 == 49)
    residuals = fit.residuals()[kept][["martingale", "deviance"]]
    assert_allclose(residuals.T, [R["martingale"], R["deviance"]], atol=1e-8)
    clustered = model.fit(rows, weights="weight", cluster="id")
    assert_allclose(clustered.tidy()["std_error"], R["sandwich"], rtol=1e-8)


@pytest.mark.quick
def test_the_fit_is_the_plain_maximum(rows):
    fit, beta = MODEL.fit(rows, weights="count"), plain_fit(rows, rows["count"])
    assert_allclose(fit.tidy()["estimate"], beta, atol=1e-8)
    expected = np.linalg.inv(information(plain_loglik(rows, rows["count"]), beta))
    assert_allclose(fit.covariance, expected, rtol=1e-7)
    assert "Efron's ties" in " ".join(fit.summary().split())


def test_without_ties_it_is_breslows_fit(rows):
    rows = rows.assign(time=rows["time"] + rows.index / 1000)
    ours, breslow = MODEL.fit(rows), jc.Transformation(FORMULA).fit(rows)
    assert_allclose(ours.loglik, breslow.loglik, rtol=1e-11)
    for answer in (jc.Fit.tidy, jc.Fit.residuals, lambda fit: fit.predict(NEW, times=[0.5, 2])):
        pd.testing.assert_frame_equal(answer(ours), answer(breslow), rtol=1e-6)


@pytest.fixture(scope="module")
def derivatives(rows):
    """Those of the coefficients and of a log cumulative hazard, in each row's log weight."""
    x = rows[["arm", "age"]].to_numpy(float) - list(NEW.values())

    def estimates(weights):
        beta = plain_fit(rows, weights)
        return np.r_[beta, np.log(efron.baseline(x @ beta, rows, weights, 1))]

    weights = rows["count"].to_numpy(float)
    nudges = 1e-4 * np.diag(weights)
    return np.array([estimates(weights + e) - estimates(weights - e) for e in nudges]) / 2e-4


@pytest.mark.parametrize("cluster", [None, "family"])
def test_the_sandwich_of_a_curve_is_its_derivative_in_the_weights(rows, derivatives, cluster):
    fit = MODEL.fit(rows, weights="count", variance="sandwich", cluster=cluster)
    effects = derivatives if cluster is None else derivatives.reshape(-1, 3, 3).sum(axis=1)
    assert_allclose(fit.covariance, effects[:, :2].T @ effects[:, :2], rtol=1e-6)
    ends = np.log(-np.log(fit.predict(NEW, times=[1])[["conf_low", "conf_high"]].to_numpy()[0]))
    assert_allclose((ends[0] - ends[1]) / (2 * Z), np.linalg.norm(effects[:, 2]), rtol=1e-6)


def test_estimate_has_derivatives_and_weight_zero_deletes_a_row(rows, derivatives):
    arrays, weights = MODEL.arrays(rows), rows["count"].to_numpy(float)
    kept = rows.index % 7 != 0
    with jax.enable_x64(True):
        slopes = np.asarray(jax.jacrev(lambda w: MODEL.estimate(arrays, w).coefficients)(weights))
        fewer = np.asarray(MODEL.estimate(arrays, weights * kept).coefficients)
    assert_allclose((slopes * weights).T, derivatives[:, :2], atol=1e-7)
    assert_allclose(fewer, plain_fit(rows[kept], weights[kept]), atol=1e-8)


@pytest.mark.parametrize("cluster", [None, "unequal"])
def test_a_replicate_is_the_fit_of_the_resampled_table(rows, cluster):
    # With one large cluster of events, some replicates have more events than the table has rows.
    rows = rows.assign(event=1, unequal=np.where(rows.index < 70, 0, rows.index))
    fit = MODEL.fit(rows, weights="count", variance="sandwich", cluster=cluster)
    replicates = fit.bootstrap(12, seed=1)
    sizes = []
    for index, estimates in enumerate(replicates.estimates):
        table = rows.loc[rows.index.repeat((replicates.weights(index) / rows["count"]).round())]
        assert_allclose(estimates, plain_fit(table, table["count"]), atol=1e-7)
        sizes.append(len(table))
    assert (max(sizes) > 128) == (cluster is not None)
    assert np.isfinite(replicates.tidy(interval="normal")["std_error"]).all()


@pytest.mark.parametrize("method", ["multinomial", "exponential"])
def test_redrawn_frequencies_and_exponential_weights_are_weights(rows, method):
    replicates = MODEL.fit(rows, weights="count").bootstrap(3, seed=1, method=method)
    for index, estimates in enumerate(replicates.estimates):
        weights = replicates.weights(index)
        assert_allclose(estimates, plain_fit(rows[weights > 0], weights[weights > 0]), atol=1e-7)


def test_the_profile_and_the_ridge_use_efrons_likelihood(rows):
    loglik, beta = plain_loglik(rows), plain_fit(rows)
    limit = MODEL.fit(rows).profile("arm")["conf_high"][0]
    age = maximum(lambda x: loglik(x * [0, 1] + np.array([limit, 0])), np.zeros(1))[0]
    assert_allclose(2 * (loglik(beta) - loglik(np.r_[limit, age])), chi2.ppf(0.95, 1), rtol=1e-4)
    spread = rows[["arm", "age"]].var(ddof=0).to_numpy()
    expected = maximum(lambda x: loglik(x) - 10 * x**2 @ spread, beta)
    assert_allclose(MODEL.fit(rows, penalty=jc.Ridge(20)).tidy()["estimate"], expected, atol=1e-7)
    assert np.abs(gradient(loglik, expected)).max() > 0.1


def test_separation_is_flagged(rows):
    with pytest.warns(jc.ConvergenceWarning, match="separation") as heard:
        fit = MODEL.fit(rows.assign(event=rows["event"] * rows["arm"]))
    assert fit.status == "boundary"
    assert "firth" not in str(heard[0].message)


def test_heavy_ties_in_a_cox_model_suggest_it(rows):
    def suggests(model):
        return "ties='efron'" in model.fit(rows).summary()

    assert suggests(jc.Transformation(FORMULA))
    assert not suggests(jc.Transformation(FORMULA, transform="po"))
    assert "Breslow" not in MODEL.fit(rows).summary()


def test_the_heaviest_ties_get_a_caution_under_efron_too(rows):
    assert "approximation too" in " ".join(MODEL.fit(rows.assign(time=1)).summary().split())
    untied = rows.assign(time=rows["time"] + rows.index / 1000)
    assert "share one time" not in MODEL.fit(untied).summary()


def test_splitting_the_rows_does_not_hide_heavy_ties(rows):
    rows = rows.assign(time=rows["time"] + 1, id=rows.index)
    periods = rows.loc[rows.index.repeat(rows["time"])]
    stop = periods.groupby("id").cumcount() + 1
    periods = periods.assign(start=stop - 1, stop=stop).eval("event = event * (stop == time)")
    fit = jc.Transformation("Surv(start, stop, event) ~ arm + age").fit(periods, id="id")
    assert "ties='efron'" in fit.summary()


def test_a_model_without_terms_is_quiet_and_has_fleming_and_harringtons_curves(rows, capfd):
    model = jc.Transformation("Surv(time, event) ~ 1 + strata(arm)", ties="efron")
    fit = model.fit(rows, variance="sandwich")
    assert fit.converged
    own = rows.query("arm == 1")
    hazard = efron.baseline(np.zeros(len(own)), own, np.ones(len(own)), 2)
    assert_allclose(fit.predict(NEW, times=[2])["estimate"], np.exp(-hazard), rtol=1e-12)
    assert capfd.readouterr().err == ""


def test_a_saved_fit_keeps_its_ties(rows, tmp_path):
    fit = MODEL.fit(rows)
    fit.save(tmp_path / "fit.jaxcure")
    loaded = jc.load(tmp_path / "fit.jaxcure")
    request = NEW, "restricted_mean"
    pd.testing.assert_frame_equal(*(x.predict(*request, times=[3]) for x in (loaded, fit)))
    assert loaded.summary() == fit.summary()


@pytest.mark.quick
@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"ties": "exact"}, "ties must be"),
        ({"transform": "po"}, "Cox model alone"),
        ({"baseline": "weibull"}, "Cox model alone"),
        ({"varying": {"arm": "log"}}, "takes no varying"),
        ({"formula": "Surv(time, event) ~ network(age)"}, "takes no network"),
    ],
)
def test_other_models_are_refused(options, reason):
    with pytest.raises(ValueError, match=reason):
        jc.Transformation(**{"formula": FORMULA, "ties": "efron", **options})


@pytest.mark.parametrize(
    ("ask", "reason"),
    [
        (lambda x: MODEL.fit(x, solver="em"), "no solver='em'"),
        (lambda x: MODEL.fit(x, penalty="firth"), "no Firth"),
        (lambda x: MODEL.fit(x, penalty=jc.Lasso(0.1)), "selects terms"),
        (MODEL.path, "selects terms"),
        (lambda x: MODEL.fit(x, design=jc.RandomSample(50)), "two-phase"),
        (lambda x: MODEL.fit(x).check(), "no check"),
        (lambda x: MODEL.fit(x).profile_transform(), "Cox model alone"),
        (lambda x: jc.select(MODEL, x, transforms=["ph", "po"]), "Cox model alone"),
        (
            lambda x: jc.compare({"a": MODEL.fit(x), "b": jc.Transformation(FORMULA).fit(x)}),
            "tied times in different ways",
        ),
    ],
)
def test_what_does_not_combine_is_refused(rows, ask, reason):
    with pytest.raises(ValueError, match=reason):
        ask(rows)
