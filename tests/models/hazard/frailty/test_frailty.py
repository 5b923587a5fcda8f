"""Shared frailty against R's survival package, and against a plain likelihood in NumPy."""

import json
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import minimize
from scipy.special import expit, logsumexp, softmax

import jaxcure as jc
from jaxcure.analysis.profiles import maximise_holding
from jaxcure.cli import main
from jaxcure.cli.models import read_options
from jaxcure.kernels.settings import own_settings
from jaxcure.models.hazard.frailty.effects import predicted_frailties
from tests.models.hazard.frailty import reference
from tests.models.hazard.frailty.reference import Steps, grouped, jacobian
from tests.support.flexible import assert_is_maximum, peer_case

pytestmark = pytest.mark.slow

FORMULA = "Surv(time, event) ~ arm + age"
SIZES = [1, 2, 3, 4, 6, 14] * 4
GAMMA = jc.Frailty("site")
COX = jc.Transformation(FORMULA, frailty=GAMMA)
VARYING = jc.Transformation(FORMULA, varying={"arm": [1], "age": [1]})
NEW = pd.DataFrame({"arm": [0, 1], "age": [-1.0, 0.5], "site": [5, 2]})
Z = stats.norm.ppf(0.975)


@pytest.fixture(scope="module")
def rows():
    return grouped(0, SIZES, 0.8, cure=False)


@pytest.fixture(scope="module")
def cox(rows):
    return COX.fit(rows)


def with_terms(terms):
    return jc.Transformation(f"{FORMULA} + {terms}", frailty=GAMMA)


def at_variance(fit, variance):
    """The state of the fit that holds the variance fixed."""
    state = fit._state
    held = np.eye(len(state.sample.reach))[-1]
    start = state.solution.point.copy()
    start[len(held) - 1] = np.sqrt(variance)
    with own_settings():
        loglik, point, status = jax.device_get(maximise_holding(state.problem, start, held))
    assert status == jc.Status.CONVERGED
    return loglik, replace(state, solution=state.solution._replace(point=point))


@pytest.mark.parametrize("name", ["bmt_klein", "nwtco"])
def test_the_gamma_cox_model_matches_survival(shared, read, name):
    peer, table = peer_case(shared, f"f-frailty-{name}"), read(name)
    if name == "nwtco":
        table["site"] = 100 * table["stage"] + np.minimum(table["age_months"] // 12, 7)
    else:
        levels = {x: 1 * (table["group"] == x) for x in ("aml_low", "aml_high")}
        table = table.assign(site=table["hospital"], **levels)
    best, terms = peer["best"], list(peer["best"]["estimate"])
    fit = jc.Transformation(f"Surv(time, event) ~ {' + '.join(terms)}", frailty=GAMMA).fit(table)
    ties = table.query("event == 1")["time"].value_counts()
    constant = (ties - ties * np.log(ties)).sum()

    def frailties(case):
        return [case["log_frailty"][str(x)] for x in np.unique(table["site"])]

    assert_allclose(fit.tidy()["estimate"], [*best["estimate"].values(), best["theta"]], 1e-5)
    assert fit.loglik + constant == pytest.approx(best["loglik"], abs=1e-8)
    assert_allclose(np.log(fit.frailties()["estimate"]), frailties(best), atol=1e-5)
    # The peer takes the variance as known, which is conditioning on it.
    known = np.linalg.inv(np.linalg.inv(fit.covariance)[:-1, :-1])
    assert_allclose(np.sqrt(np.diagonal(known)), list(best["std_error"].values()), 1e-5)
    assert f"likelihood ratio {2 * (best['loglik'] - peer['loglik_no_frailty']):.2f}" in str(fit)
    if name == "bmt_klein":
        fixed = peer["fixed"]
        loglik, state = at_variance(fit, fixed["theta"])
        estimates = state.sample.bases[0].matrix @ state.solution.point[: len(terms)]
        assert_allclose(estimates, list(fixed["estimate"].values()), atol=1e-8)
        assert loglik + constant == pytest.approx(fixed["loglik"], abs=1e-8)
        found = np.log(predicted_frailties(state, 0.95)["estimate"])
        assert_allclose(found, frailties(fixed), atol=1e-8)


def test_a_mixture_with_a_normal_frailty_is_the_plain_likelihoods_maximum(tmp_path):
    rows = grouped(0, SIZES, 1.5, "normal")
    model = jc.MixtureCure(FORMULA, "arm", transform="po", frailty=jc.Frailty("site", "normal"))
    fit = model.fit(rows, starts=1)
    plain = Steps(rows, ["arm"], ["arm", "age"], "normal", reference.odds, 121)
    point = plain.point_of(fit)
    assert fit.tidy()["estimate"].iloc[-1] > 0  # or the curvature in it would not be tested
    assert fit.loglik == pytest.approx(plain.by_group(point).sum(), abs=1e-8)

    def score(point):
        return jacobian(plain.by_group, point).sum(axis=0)

    covariance = np.linalg.inv(-jacobian(score, point, 1e-3))
    assert_allclose(covariance @ score(point), 0, atol=1e-6)
    assert_allclose(fit.covariance, covariance[:5, :5], rtol=1e-4, atol=1e-6)

    u, joint = plain.joint(point)
    assert_allclose(fit.frailties()["estimate"], softmax(joint, axis=1) @ np.exp(u), rtol=1e-7)
    fit.save(tmp_path / "fit.jaxcure")
    loaded = jc.load(tmp_path / "fit.jaxcure")
    assert str(loaded) == str(fit)
    for frailty in (None, 2.0):

        def log_hazard(point, frailty=frailty):
            return np.log(-np.log(plain.survival(point, NEW, 1.1, frailty)))

        slopes = jacobian(log_hazard, point)
        margin = Z * np.sqrt(np.sum(slopes @ covariance * slopes, axis=1))
        expected = np.exp(-np.exp(log_hazard(point) + np.array([0 * margin, margin, -margin])))
        for source in (fit, loaded):
            found = source.predict(NEW, times=[1.1], frailty=frailty)
            assert_allclose(found[["estimate", "conf_low", "conf_high"]].T, expected, rtol=1e-5)
    with pytest.raises(ValueError, match="saved without them"):
        loaded.frailties()


def test_a_weibull_mixture_on_intervals_is_the_plain_likelihoods_maximum():
    rows = grouped(1, SIZES, 0.8)
    model = jc.MixtureCure("Interval(left, right) ~ age", "arm", baseline="weibull", frailty=GAMMA)
    fit = model.fit(rows, starts=1)
    assert fit.tidy()["term"].tolist()[3:] == ["variance", "log_scale", "log_shape"]

    def curves(theta, table, time):
        u, log_prior = reference.grid("gamma", theta[3])
        uncured = expit(theta[0] + theta[1] * table["arm"].to_numpy())
        baseline = (time / np.exp(theta[4])) ** np.exp(theta[5])
        risk = np.exp(theta[2] * table["age"].to_numpy())
        alive, fall = reference.chances(uncured, risk, baseline, u, reference.hazards)
        density = fall * (np.exp(theta[5]) * baseline / time)[:, None]
        return (1 - uncured)[:, None] + alive, density, log_prior

    def loglik(theta):
        left, right = rows["left"].to_numpy(), rows["right"].to_numpy()
        before, density, log_prior = curves(theta, rows, left)
        after = curves(theta, rows, np.minimum(right, 99))[0] * (right < np.inf)[:, None]
        likelihoods = np.where((left == right)[:, None], density, before - after)
        return logsumexp(reference.joint(rows["site"], likelihoods, log_prior), axis=1).sum()

    assert_is_maximum(fit, loglik)
    survival, density, log_prior = curves(fit.tidy()["estimate"].to_numpy(), NEW, np.full(2, 0.7))
    hazard = density @ np.exp(log_prior) / (survival @ np.exp(log_prior))
    assert_allclose(fit.predict(NEW, "hazard", times=[0.7])["estimate"], hazard, rtol=1e-8)


def test_the_gamma_cox_model_has_its_closed_forms(cox, rows):
    plain = Steps(rows, None, ["arm", "age"], "gamma")
    _, risk, variance, jumps = plain.unpack(plain.point_of(cox), plain.own)
    hazard = np.bincount(rows["site"], risk * ((plain.time[:, None] >= plain.times) @ jumps))
    events = np.bincount(rows["site"], rows["event"])
    posterior = stats.gamma(1 / variance + events, scale=1 / (1 / variance + hazard))
    table = cox.frailties(level=0.9)
    assert (table["rows"].tolist(), table["events"].tolist()) == (SIZES, events.tolist())
    assert_allclose(table[["estimate", "std_error"]].T, [posterior.mean(), posterior.std()], 1e-9)
    assert_allclose(table[["conf_low", "conf_high"]].T, posterior.interval(0.9), rtol=2e-3)

    # From a hazard of almost nothing to a huge one.
    new = pd.DataFrame({"arm": 0, "age": [60.0, 0.0, -60.0], "site": [5, 2, 2]})
    hazard = plain.unpack(plain.point_of(cox), plain.designs(new))[1] * jumps[0]
    marginal = cox.predict(new, times=plain.times[:1])["estimate"]
    assert_allclose(-np.log(marginal), np.log1p(variance * hazard) / variance, 1e-8, 1e-15)
    own = cox.predict(new, times=plain.times[:1], frailty="group")
    assert_allclose(own["estimate"], np.exp(-posterior.mean()[new["site"]] * hazard), 1e-9)
    assert own["conf_low"].isna().all()


def test_the_profile_and_the_likelihood_ratio(cox, rows):
    none = jc.Transformation(FORMULA).fit(rows)
    statistic = 2 * (cox.loglik - none.loglik)
    [test] = jc.lr_test(none, cox).to_dict("records")
    assert test == pytest.approx(
        {"statistic": statistic, "df": 1, "p_value": stats.chi2.sf(statistic, 1) / 2}
    )
    [test] = jc.lr_test(jc.Transformation("Surv(time, event) ~ age").fit(rows), cox).to_numpy()
    assert test[2] == pytest.approx(stats.chi2.sf(test[0], [1, 2]).mean())

    [row] = cox.profile("variance").to_dict("records")
    assert row["statistic"] == pytest.approx(statistic)
    plain = Steps(rows, None, ["arm", "age"], "gamma", nodes=121)
    others = np.delete(plain.point_of(cox), 2)
    for limit in (row["conf_low"], row["conf_high"]):
        best = minimize(lambda x, v=limit: -plain.by_group(np.insert(x, 2, v)).sum(), others)
        assert 2 * (cox.loglik + best.fun) == pytest.approx(Z**2, abs=1e-4)
    assert cox.wald_test()["term"].tolist() == ["arm", "age"]
    pooled = jc.pool([cox, cox]).tidy().iloc[-1]
    assert np.isnan(pooled["p_value"])
    assert 0 < pooled["conf_low"] <= cox.tidy()["conf_low"].iloc[-1]


def test_a_p_value_that_underflows_is_still_a_bound(rows):
    assert "p-value <0.0001 " in str(COX.fit(rows, weights=np.full(len(rows), 1e5)))


def test_a_variance_is_not_exponentiated(cox):
    figures = ["estimate", "conf_low", "conf_high"]
    plain, ratios = (cox.tidy(exponentiate=x)[figures].to_numpy() for x in (False, True))
    assert_allclose(ratios, np.r_[np.exp(plain[:2]), plain[2:]])


def test_the_command_predicts_for_a_named_group(cox, tmp_path):
    cox.save(path := tmp_path / "fit.jaxcure", data=True)
    at = ["--at", "arm=0", "--at", "age=-1", "--at", "site=5"]
    command = ["predict", str(path), *at, "--times", "1.1", "--format", "json", "--frailty"]
    [found] = json.loads(CliRunner().invoke(main, [*command, "group"]).stdout)["predictions"]
    expected = cox.predict(NEW, times=[1.1], frailty="group")["estimate"][0]
    assert (found["site"], found["estimate"]) == (5, pytest.approx(expected))
    assert "takes no --average" in CliRunner().invoke(main, [*command, "0", "--average"]).stderr


def test_a_variance_of_zero_is_an_answer(rows):
    """Each group has a spread of the times, so the groups differ less than by chance."""
    even = rows.sort_values(["event", "time"]).assign(site=np.arange(len(rows)) % 12)
    fit, none = COX.fit(even), jc.Transformation(FORMULA).fit(even)
    assert fit.converged
    assert "at its boundary of 0" in str(fit)
    assert "p-value 1.0000" in str(fit)
    table = fit.tidy()
    pd.testing.assert_frame_equal(table[:2], none.tidy(), rtol=1e-7)
    figures = table.loc[2, ["estimate", "std_error", "conf_low", "conf_high"]]
    assert figures.tolist() == [0, 0, 0, np.inf]
    assert jc.pool([fit, fit]).tidy().loc[2, figures.index].tolist() == [0, 0, 0, np.inf]
    assert jc.lr_test(none, fit)["p_value"].item() == 1
    assert (fit.frailties()[["estimate", "conf_low", "conf_high"]] == 1).all(axis=None)
    curves = (x.predict(NEW, times=[1.1]) for x in (fit, none))
    pd.testing.assert_frame_equal(*curves, rtol=1e-7)
    [row] = fit.profile("variance").to_dict("records")
    assert row["conf_low"] == 0 < row["conf_high"] < np.inf


def test_a_group_drawn_twice_is_two_groups(cox, rows):
    replicates = cox.bootstrap(3, seed=1)
    assert "by site" in str(replicates)
    assert replicates.tidy()["p_value"].isna().tolist() == [False, False, True]
    counts = np.round(replicates.weights(0)).astype(int)
    assert counts.max() > 1
    copies = rows.loc[rows.index.repeat(counts)]
    copies = copies.assign(site=copies["site"] + 100 * copies.groupby(level=0).cumcount())
    plain = Steps(copies, None, ["arm", "age"], "gamma", nodes=121)
    start = np.r_[0, 0, 0.5, np.full(len(plain.times), -1.0)]
    bounds = [(1e-3 if k == 2 else None, None) for k in range(len(start))]
    best = minimize(lambda x: -plain.by_group(x).sum(), start, bounds=bounds, tol=1e-14)
    assert_allclose(replicates.estimates[0], best.x[:3], atol=1e-4)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Surv(entry, time, event) ~ arm", {}, "no entry times"),
        ("Interval(left, right) ~ arm", {"baseline": "npmle"}, "no frailty.*Spline"),
        ("Surv(time, event) ~ network(age)", {}, "no network"),
        (FORMULA, {"method": "lu-ying"}, "no method"),
        (FORMULA, {"baseline": "weibull", "shape": "arm"}, "no shape"),
        (FORMULA, {"baseline": "weibull", "time_scale": "arm"}, "no time_scale"),
        (FORMULA, {"baseline": "weibull", "background": "rate"}, "no background"),
        (FORMULA, {"baseline": jc.RoystonParmar(1), "varying": {"arm": "log"}}, "no varying"),
        (FORMULA, {"frailty": "site"}, "such as Frailty"),
    ],
)
def test_what_does_not_combine_is_refused(formula, options, message):
    with pytest.raises(ValueError, match=message):
        jc.MixtureCure(formula, **{"frailty": GAMMA, **options})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit, rows: jc.Frailty("site", "stable"), "distribution must be"),
        (lambda fit, rows: jc.Frailty(3), "name of a column"),
        (lambda fit, rows: COX.fit(rows.drop(columns="site")), "site"),
        (lambda fit, rows: COX.fit(rows.assign(site=1)), "only one group"),
        (lambda fit, rows: COX.fit(rows.assign(site=rows["arm"])), "a hazard of its own"),
        (lambda fit, rows: with_terms("strata(site)").fit(rows), "a hazard of its own"),
        (lambda fit, rows: with_terms("C(site)").fit(rows), "a hazard of its own"),
        (lambda fit, rows: with_terms("frailty(site)").fit(rows), "frailty=Frailty"),
        (lambda fit, rows: jc.Transformation(FORMULA, frailty=GAMMA, ties="efron"), "no ties"),
        (lambda fit, rows: fit.contrast({"variance": 1}), "likelihood ratio"),
        (lambda fit, rows: fit.wald_test([0, 1, 1]), "likelihood ratio"),
        (lambda fit, rows: jc.lr_test(fit, VARYING.fit(rows)), "not within the second"),
        (lambda fit, rows: COX.fit(rows.assign(site=rows["site"][1:])), "is missing"),
        (lambda fit, rows: COX.fit(rows, weights=1 + rows["arm"]), "counts whole groups"),
        (lambda fit, rows: COX.fit(rows, cluster="arm"), "within one cluster"),
        (lambda fit, rows: COX.fit(rows, penalty="ridge"), "no penalty"),
        (lambda fit, rows: COX.path(rows), "no penalty"),
        (lambda fit, rows: COX.fit(rows, solver="em"), "no solver='em'"),
        (lambda fit, rows: jc.WaldTest(COX, "variance").run(rows), "likelihood ratio"),
        (lambda fit, rows: fit.check(), "no check"),
        (lambda fit, rows: fit.draws(), "no draws"),
        (lambda fit, rows: fit.simulate(), "no simulate"),
        (lambda fit, rows: jc.Scenario.from_fit(fit), "no Scenario"),
        (lambda fit, rows: fit.predict(NEW, frailty=0), "positive factor"),
        (lambda fit, rows: fit.predict(NEW.assign(site=99), frailty="group"), "does not know"),
        (lambda fit, rows: jc.Transformation(FORMULA).fit(rows).frailties(), "no frailty"),
        (lambda fit, rows: jc.Transformation(FORMULA).fit(rows).predict(frailty=1), "no frailty"),
    ],
)
def test_bad_requests_are_refused(cox, rows, call, message):
    with pytest.raises(ValueError, match=message):
        call(cox, rows)


@pytest.mark.quick
def test_the_command_reads_a_frailty():
    found = read_options({"frailty": "Frailty('site', 'normal')"})
    assert found == {"frailty": jc.Frailty("site", "normal")}
