"""BayesianCure as users call it. Few shapes of model, since each takes seconds to compile."""

import re
import sys
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import expit

import jaxcure as jc
from bench import prior_draws
from tests.conftest import optimising

# ArviZ announces its 1.0
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::FutureWarning")]
# 120 rows say little of an index's direction.
pytestmark += [pytest.mark.filterwarnings("ignore:The data hardly fix")]

FULL = prior_draws.MODEL
TERMS = "Surv(time, event) ~ arm + age + offset(dose)", "arm + offset(dose / 2)"
LINEAR = jc.BayesianCure(*TERMS, baseline=jc.Spline(degree=1, knots=2))
SHORT = {"seed": 1, "chains": 2, "warmup": 100, "draws": 50}


@pytest.fixture(scope="module", autouse=True)
def fast_chains():
    with optimising():
        yield


def briefly(model, rows, **options):
    with pytest.warns(jc.ConvergenceWarning, match="mixed poorly"):
        return model.fit(rows, **SHORT | options)


def unsigned(draws):
    """The draws of `FULL`, without the signs of its index, which depend on the whole run."""
    draws = draws.copy()
    draws[:, :, 2:4] *= np.sign(draws[:, :, 2:3])
    return draws


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    table = prior_draws.covariates(rng, 120)
    left, right = prior_draws.draw_outcomes(rng, table, prior_draws.draw_truth(rng, 1))
    return table.assign(left=left[0], right=right[0])


@pytest.fixture(scope="module")
def full(rows):
    return FULL.fit(rows, seed=1)


def trial(key, n):
    u_arm, u_age, u_dose, u_cure, u_onset, u_end = jax.random.uniform(key, (6, n))
    arm, age, dose = 1.0 * (u_arm < 0.5), 40 + 20 * u_age, 1 + u_dose
    onset = -jax.numpy.log(u_onset) * jax.numpy.exp(0.5 * arm - 0.02 * age - dose + 2)
    onset = jax.numpy.where(u_cure < jax.nn.sigmoid(0.2 - arm + dose / 2), onset, np.inf)
    time = jax.numpy.minimum(onset, 20 * u_end)
    return {"time": time, "event": time == onset, "arm": arm, "age": age, "dose": dose}


SCENARIO = jc.Scenario(
    trial,
    truth={"incidence": {"Intercept": 0.2, "arm": -1}, "latency": {"arm": -0.5, "age": 0.02}}
    | {"baseline": {1.0: np.exp(-2)}},
    model=LINEAR,
    derived={"odds ratio": lambda x: jax.numpy.exp(x["incidence"]["arm"])},
)


@pytest.fixture(scope="module")
def large():
    return SCENARIO.sample(1500, 1)


@pytest.fixture(scope="module")
def pair(large):
    top = jc.MixtureCure(*TERMS, baseline=LINEAR.baseline).fit(large, starts=1)
    return LINEAR.fit(large, seed=1, draws=1000, warmup=500), top


@pytest.mark.quick
def test_without_curves_the_posterior_is_near_the_maximum(pair):
    ours, top = (fit.tidy() for fit in pair)
    assert ours[["part", "term"]].equals(top[["part", "term"]])
    assert (abs(ours["estimate"] - top["estimate"]) < 0.25 * top["std_error"]).all()
    assert_allclose(ours["std_error"], top["std_error"], rtol=0.08)
    assert_allclose(np.sqrt(np.diagonal(pair[0].covariance)), ours["std_error"])


@pytest.mark.parametrize(
    ("kind", "grid"),
    [
        ("cure", {}),
        *((kind, {"times": [0.3, 1.5]}) for kind in ("survival", "uncured_survival")),
        *((kind, {"times": [0.3, 1.5]}) for kind in ("hazard", "uncured_hazard")),
        ("cure_given_survival", {"times": [0.3, 1.5]}),
        ("restricted_mean", {"times": [0.3, 15]}),
        ("quantile", {"probabilities": [0.1, 0.25]}),
        ("uncured_quantile", {"probabilities": [0.25, 0.9]}),
    ],
)
def test_and_so_are_its_predictions(pair, kind, grid):
    new = pd.DataFrame({"arm": [0, 1], "age": [45, 58], "dose": [1.2, 1.9]}, index=["a", "b"])
    ours, top = (fit.predict(new, kind, **grid) for fit in pair)
    assert ours.iloc[:, :-3].equals(top.iloc[:, :-3])
    width = top["conf_high"] - top["conf_low"]
    for column in ("estimate", "conf_low", "conf_high"):
        assert (abs(ours[column] - top[column]) < 0.15 * width).all()


def test_and_its_standardised_differences(pair):
    ours, top = (x.standardise({"arm": [0, 1]}, times=[1, 3], difference=True) for x in pair)
    assert ours[["arm", "time"]].equals(top[["arm", "time"]])
    assert (abs(ours["estimate"] - top["estimate"]) < 0.25 * top["std_error"]).all()
    assert_allclose(ours["std_error"], top["std_error"], rtol=0.08)


def test_the_ends_of_time(pair):
    subject = {"arm": 1, "age": 50, "dose": 1.5}
    cure = pair[0].predict({"arm": 1, "dose": 1.5})["estimate"][0]
    survival = pair[0].predict(subject, times=[0, 19.9, np.inf])["estimate"]
    assert_allclose(survival, [1, cure, cure])
    assert pair[0].predict(subject, probabilities=0.99)["conf_low"][0] == np.inf
    assert pair[0].predict(subject, "restricted_mean", times=0)["estimate"][0] == 0


def test_the_samplers_agree(rows, full):
    arviz = pytest.importorskip("arviz")
    pytest.importorskip("blackjax")
    nuts = FULL.fit(rows, seed=1, sampler="nuts", draws=1500, target_accept=0.95)
    for term in range(full.draws.shape[2]):
        for power in (1, 2):
            a, b = (unsigned(fit.draws)[:, :, term] ** power for fit in (full, nuts))
            assert abs(a.mean() - b.mean()) < 4 * np.hypot(arviz.mcse(a), arviz.mcse(b))
    with pytest.warns(jc.ConvergenceWarning, match="transitions diverged"):
        rough = FULL.fit(rows, seed=1, sampler="nuts", draws=1500, target_accept=0.05)
    assert (rough.status, rough.converged) == ("divergent", False)


@pytest.mark.quick
def test_the_exported_draws_give_the_likelihood_of_the_paper(rows, full):
    arviz = pytest.importorskip("arviz")
    export = full.to_arviz()
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    for chain, draw in [(0, 0), (1, 77), (3, 2499)]:
        one = {k: v.to_numpy()[chain, draw] for k, v in export.posterior.data_vars.items()}
        intercept, slope, *direction, sigma = one["incidence"]
        index = stats.zscore(rows[["w1", "w2"]].to_numpy() @ direction)
        effect = prior_draws.b_splines([-2.5, 0, 2.5], index) @ one["incidence index(w1, w2)"]
        assert abs(effect.mean()) < 1e-12
        linear = intercept + slope * rows["z"].to_numpy() + effect
        p = expit(linear[:, None] + sigma * nodes) @ weights / weights.sum()
        smooth = prior_draws.smooth_basis(rows) @ one["latency smooth(v)"]
        risk = np.exp(one["latency"] * rows["x"].to_numpy() + smooth)

        def survival(times, p=p, risk=risk, masses=one["baseline"]):
            return 1 - p + p * np.exp(-prior_draws.i_splines(times) @ masses * risk)

        left, right = rows["left"].to_numpy(), rows["right"].to_numpy()
        density = (survival(left - 1e-6) - survival(left + 1e-6)) / 2e-6
        after = np.where(right < np.inf, survival(np.minimum(right, 99)), 0)
        expected = np.log(np.where(left == right, density, survival(left) - after))
        assert_allclose(export.log_likelihood["outcome"][chain, draw], expected, atol=1e-5)

    # A censored row's likelihood is its survival, which ties the predictions to the above.
    censored = np.flatnonzero(np.isinf(rows["right"]))[0]
    draws = np.exp(export.log_likelihood["outcome"].to_numpy()[:, :, censored])
    band = full.predict(rows.iloc[[censored]], times=rows["left"][censored], level=0.8)
    assert_allclose(band.iloc[0, -3:], [draws.mean(), *np.quantile(draws, [0.1, 0.9])])
    total = export.posterior["baseline"].to_numpy().sum(axis=2)
    assert_allclose(full.curve("baseline", prior_draws.BOUNDARY)["estimate"], np.median(total))
    assert abs(full.curve("smooth(v)", rows["v"])["estimate"].mean()) < 1e-12
    table = full.tidy(interval="hpd", level=0.94)
    hpd = [arviz.hdi(full.draws[:, :, k].ravel(), 0.94) for k in range(len(table))]
    assert_allclose(table[["conf_low", "conf_high"]], hpd)


def test_the_table_and_summary(full):
    table = full.tidy()
    index = ["index(w1, w2)[w1]", "index(w1, w2)[w2]"]
    assert table["term"].tolist() == ["Intercept", "z", *index, "sigma", "x"]
    assert (full.status, full.converged, full.steps, full.seed) == ("converged", True, 3500, 1)
    assert_allclose(np.linalg.norm(full.draws[:, :, 2:4], axis=2), 1)
    assert table["estimate"][2] > 0
    assert_allclose(table["conf_low"], np.quantile(full.draws, 0.025, axis=(0, 1)))
    assert "almost nothing about sigma" in " ".join(str(full).split())
    assert "tau_shape = 5" in full._repr_html_()
    assert isinstance(full, jc.Fit)
    assert np.isnan([full.loglik, full.aic, full.bic]).all()
    for call in (full.bootstrap, full.profile, full.check, lambda: jc.compare(full, full)):
        with pytest.raises(ValueError, match="Bayesian fit has draws"):
            call()


def test_a_seed_fixes_the_draws_and_longer_runs_extend_them(rows, capsys):
    first = briefly(FULL, rows, progress=True)
    assert "150/150" in capsys.readouterr().err
    longer = briefly(FULL, rows, draws=120, chains=4)
    assert_array_equal(unsigned(first.draws), unsigned(longer.draws[:2, :50]))
    assert not np.any(first.draws == briefly(FULL, rows, seed=2).draws)
    assert not np.any(first.draws[0] == first.draws[1])
    unseeded = briefly(FULL, rows, seed=None)
    assert_array_equal(unseeded.draws, briefly(FULL, rows, seed=unseeded.seed).draws)


def test_short_chains_never_look_sound(rows):
    fit = briefly(FULL, rows)
    assert (fit.status, fit.converged) == ("unmixed", False)
    assert (fit.tidy()["note"] == "unmixed").all()
    assert "WARNING" in str(fit)
    assert "NOT CONVERGED" in fit.plot(kind="index").get_title()
    for call in (fit.predict, fit.standardise, lambda: fit.curve("baseline")):
        with pytest.warns(jc.ConvergenceWarning, match="in doubt"):
            call()


def test_a_fit_warns_of_an_index_with_no_effect(rows):
    rng = np.random.default_rng(0)
    noise = rows.assign(w1=rng.normal(size=len(rows)), w2=rng.normal(size=len(rows)))
    with pytest.warns(jc.ConvergenceWarning, match="hardly fix the direction"):
        FULL.fit(noise, seed=1, chains=2, warmup=300, draws=500)


def test_frequencies_are_repeated_rows_and_missing_rows_are_dropped(rows):
    counts = np.resize([2, 0, 1], len(rows))
    repeated = briefly(FULL, rows.loc[rows.index.repeat(counts)])
    assert_array_equal(briefly(FULL, rows, weights=counts).draws, repeated.draws)
    gaps = briefly(FULL, rows.assign(w2=rows["w2"].where(rows.index > 4)))
    assert_array_equal(gaps.draws, briefly(FULL, rows[5:]).draws)
    assert "5 with missing values (w2: 5)" in str(gaps)


def test_units_and_batching_change_only_the_rounding(large):
    """Without a warm-up, in which rounding errors grow."""
    options = {"warmup": 0, "draws": 8}
    usual = briefly(LINEAR, large, **options).draws
    rescaled = large.assign(age=1e6 * large["age"] + 3e7, time=large["time"] / 1e4)
    assert_allclose(briefly(LINEAR, rescaled, **options).draws * [1, 1, 1, 1e6], usual, rtol=1e-6)
    assert_allclose(briefly(LINEAR, large, strategy="vmap", **options).draws, usual, rtol=1e-6)


def test_a_prior_on_one_slope_combines_with_the_data(large, pair):
    estimate, error = pair[1].tidy().loc[3, ["estimate", "std_error"]]
    priors = jc.Priors(terms={"latency": {"age": (estimate + 2 * error, error)}})
    fit = replace(LINEAR, priors=priors).fit(large, seed=1, draws=1000, warmup=500)
    assert fit.tidy()["estimate"][3] == pytest.approx(estimate + error, abs=0.15 * error)
    assert fit.tidy()["std_error"][3] == pytest.approx(error / np.sqrt(2), rel=0.08)


def test_several_smooth_terms_each_find_their_own_curve():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.uniform(-1, 1, (1500, 3)), columns=["a", "b", "c"])
    truth = {"a": lambda x: 1.5 * x**2, "b": lambda x: -x, "c": lambda x: -2 * x**2}
    a, b, c = (truth[name](rows[name]) for name in rows)
    onset = rng.exponential(size=1500) * np.exp(-a - b)
    onset = np.where(rng.random(1500) < expit(1.5 + c), onset, np.inf)
    rows = rows.assign(time=np.minimum(onset, 30), event=onset < 30)
    model = jc.BayesianCure("Surv(time, event) ~ smooth(a) + smooth(b, df=4)", "smooth(c)")
    fit, at = model.fit(rows, seed=1, draws=1000, warmup=500), np.linspace(-0.9, 0.9, 5)
    for name, function in truth.items():
        curve = fit.curve(f"smooth({name})", at)
        width = curve["conf_high"] - curve["conf_low"]  # about four standard deviations
        assert (abs(curve["estimate"] - function(at) + function(rows[name]).mean()) < width).all()
        assert (width < 0.8).all()
    assert len(fit.plot(kind="smooth")) == 3


def test_separation_is_noted(large):
    everyone = large[(large["arm"] == 0) | large["event"]]
    rows = pd.concat([everyone, everyone])[: len(large)]
    note = " ".join(str(LINEAR.fit(rows, seed=1, draws=1000, warmup=500)).split())
    assert "incidence term 'arm' that the prior shapes" in note


def test_a_drop_at_the_end_of_short_follow_up_is_noted(large, pair):
    assert not re.search("prior shapes|drops survival", " ".join(str(pair[0]).split()))
    cut = (large["arm"] == 1) & (large["time"] > 0.3)
    rows = large.assign(time=large["time"].mask(cut, 0.3), event=large["event"] & ~cut)
    slow = jc.Priors(terms={"latency": {"arm": (-4, 0.01)}})
    fit = briefly(replace(LINEAR, priors=slow), rows, chains=4)
    assert "zero tail drops survival" in " ".join(str(fit).split())


def test_plots(full):
    ax = full.plot(by="x")
    assert [line.get_label() for line in ax.lines][:2] == ["Turnbull, x = 0", "Fitted, x = 0"]
    for kind, term in [("smooth", "smooth(v)"), ("index", "index(w1,w2)"), ("baseline",) * 2]:
        ax = full.plot(kind=kind)
        assert_allclose(ax.lines[0].get_xydata(), full.curve(term)[["at", "estimate"]])
        assert len(ax.collections) == 1
    assert len(full.plot(kind="trace")) == 6
    assert_array_equal(full.plot(kind="trace", term="x").lines[2].get_ydata(), full.draws[2, :, 5])
    with pytest.raises(ValueError, match="cannot hold 6 panels"):
        full.plot(kind="trace", ax=ax)
    with pytest.raises(ValueError, match="one of 'latency smooth"):
        full.curve("smooth(z)")


def test_a_study_reports_the_posterior_of_each_data_set(tmp_path):
    run = {"chains": 2, "draws": 1500, "warmup": 400}
    options = {"n": 300, "replicates": 4, "seed": 1, "level": 0.9, "checkpoint": tmp_path}
    study = jc.study(SCENARIO, (LINEAR, run), **options)
    ours = study.estimates.query("replicate == 2").set_index("term")
    fit = LINEAR.fit(SCENARIO.sample(300, 1, replicate=2), seed=5, **run)
    expected = fit.tidy(level=0.9)
    odds, curve = np.exp(fit.draws[:, :, 1]), fit.curve("baseline", 1, level=0.9)
    for column in ("estimate", "conf_low", "conf_high"):
        gaps = ours[column].to_numpy()[[0, 1, 2, 3, 5]] - [*expected[column], *curve[column]]
        assert (abs(gaps) < 0.35 * ours["std_error"].to_numpy()[[0, 1, 2, 3, 5]]).all()
    assert ours["estimate"]["odds ratio"] == pytest.approx(odds.mean(), abs=0.15 * odds.std())
    every = study.estimates
    covered = every["truth"].between(every["conf_low"], every["conf_high"])
    assert_allclose(study.tidy()["coverage"], covered.to_numpy().reshape(4, -1).mean(axis=0))
    assert "90% credible" in str(study)
    assert jc.study(SCENARIO, (LINEAR, run), **options).estimates.equals(every)
    with pytest.raises(jc.CheckpointError, match="sampler"):
        jc.study(SCENARIO, (LINEAR, run | {"draws": 10}), **options)
    with pytest.raises(ValueError, match="takes no bootstrap"):
        jc.study(SCENARIO, n=300, bootstrap=10)
    with pytest.raises(ValueError, match="options chains, draws"):
        jc.study(SCENARIO, (LINEAR, {"variance": "sandwich"}), n=300)


def test_the_estimator_maps_over_data_sets_and_reports_bad_ones(large):
    rows, run = large[:96], {"chains": 2, "warmup": 0, "draws": 8}
    arrays, kept = LINEAR.arrays(rows), np.arange(96) < 80
    weights = np.array([kept, kept / 2, ~rows["event"]], float)
    with jax.enable_x64(True):
        found = jax.vmap(lambda w: LINEAR.estimate(arrays, w, key=jax.random.key(1), **run))(
            weights
        )
    statuses = [jc.Status.UNMIXED, jc.Status.INVALID_DATA, jc.Status.NO_EVENTS]
    assert found.status.tolist() == statuses
    assert np.isnan(found.coefficients[1:]).all()
    assert_allclose(found.coefficients[0], briefly(LINEAR, rows[kept], **run).tidy()["estimate"])


def test_the_scenario_of_table_2_2():
    scenario = jc.scenarios.get("liu-2019-table-2-2")
    rows = scenario.sample(100_000, 1)
    bump = np.exp(-4 * ((rows["w1"] + rows["w2"]) / np.sqrt(2) - 1) ** 2)
    assert scenario.truth["incidence"]["Intercept"] == pytest.approx(0.5 + bump.mean(), abs=0.004)
    # The thesis gives these shares of the cured, and the uncured all have their events in time.
    assert np.isinf(rows["right"]).mean() == pytest.approx(0.33, abs=0.01)
    lower = scenario.at(intercept=-0.5).sample(100_000, 1)
    assert np.isinf(lower["right"]).mean() == pytest.approx(0.54, abs=0.01)


@pytest.mark.parametrize(
    ("latency", "incidence", "message"),
    [
        ("index(w1, w2)", "z", "belongs in incidence="),
        ("smooth(v):x", "z", "cannot interact"),
        ("smooth(v, z)", "z", "for one variable"),
        ("smooth(v, df=2)", "z", "only option is df"),
        ("smooth(v, degree=3)", "z", "only option is df"),
        ("smooth(v) + smooth(v, df=6)", "z", "twice"),
        ("smooth(x)", "z", "2 distinct values"),
        ("smooth(bs(v, df=4))", "z", "one numeric variable"),
        ("v + smooth(2 * v)", "z", "collinear"),
        ("smooth(vv)", "z", "Did you mean 'v'"),
        ("x", "index(w1, offset(w2))", "no offset"),
        ("x", "index(w1, w1)", "variable twice"),
        ("x", "index(w1, w2) + index(z, v)", "takes one index"),
        ("x", "w1 + index(w1, w2)", "collinear"),
        ("x + strata(x)", "z", "no strata"),
    ],
)
@pytest.mark.quick
def test_bad_terms(rows, latency, incidence, message):
    with pytest.raises(ValueError, match=message):
        jc.BayesianCure(f"Interval(left, right) ~ {latency}", incidence).fit(rows)


@pytest.mark.quick
def test_bad_options(rows, monkeypatch):
    formula, unknown = FULL.formula, jc.Priors(terms={"latency": {"z": (0, 1)}})
    for call, message in [
        (lambda: jc.BayesianCure("Surv(entry, time, event) ~ x"), "no entry times"),
        (lambda: jc.BayesianCure(formula, sigma=-1), "sigma must be"),
        (lambda: jc.BayesianCure(formula, baseline="weibull"), "must be a Spline"),
        (lambda: jc.Priors(tau_rate=0), "positive number"),
        (lambda: jc.Priors(terms={"latency": {"x": 1}}), "a mean and a positive"),
        (lambda: replace(FULL, priors=unknown).fit(rows), "Its slopes are 'x'"),
        (lambda: FULL.fit(rows, sampler="hmc"), "sampler must be one of"),
        (lambda: FULL.fit(rows, draws=0), "draws must be"),
        (lambda: FULL.fit(rows, target_accept=1), "target_accept must"),
        (lambda: FULL.fit(rows, weights=rows["z"]), "not whole"),
        (lambda: FULL.fit(rows, weights=np.full(len(rows), 1e9)), "the limit is"),
        (lambda: jc.MixtureCure(formula).fit(rows), "is for BayesianCure"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    for name in ("blackjax", "blackjax.mcmc", "arviz"):
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ImportError, match="bayes extra"):
        FULL.fit(rows, sampler="nuts")
    with pytest.raises(ImportError, match="bayes extra"):
        briefly(FULL, rows).to_arviz()


def test_a_smooth_term_warns_when_it_extrapolates():
    fit = jc.load(Path(__file__).parents[2] / "stored/fit-1/posterior.jaxcure")
    new = {"age": 30, "arm": 0, "dose": 1, "guess": 1}
    with pytest.warns(UserWarning, match="extrapolated|in doubt") as heard:
        fit.predict(new, times=1)
    assert any("'smooth(age)' is extrapolated to 30" in str(x.message) for x in heard)
