"""Fine-Gray regression, against R and against its definition."""

import json
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxcure as jc
from jaxcure.cli import main
from tests.models.fine_gray.reference import SCENARIO, DenseFineGray
from tests.support.flexible import peer_case

slow = pytest.mark.slow
R = json.loads((Path(__file__).parents[2] / "r" / "fine_gray.json").read_text())
PLAIN = jc.FineGray("Surv(time, cause) ~ arm + age")
STRATA = jc.FineGray("Surv(time, cause) ~ arm + age + strata(site)")
LATE = jc.FineGray("Surv(entry, time, cause) ~ arm + age")
BOTH = jc.FineGray("Surv(entry, time, cause) ~ arm + age + strata(site)")
SUBJECT = {"arm": 1, "age": 0.5, "site": 1}
TIMES = R["times"]


@pytest.fixture(scope="module")
def rows():
    frame = pd.DataFrame(R["rows"])
    return frame.assign(count=frame.index % 3 + 1.0, family=frame.index // 3)


@pytest.fixture(scope="module")
def fit(rows):
    return PLAIN.fit(rows)


def test_it_matches_crr_under_heavy_ties(fit):
    assert fit.tidy()[["part", "term"]].values.tolist() == [
        ["incidence", x] for x in ("arm", "age")
    ]
    assert_allclose(fit.tidy()["estimate"], R["crr"]["estimate"], rtol=1e-8)
    assert_allclose(fit.covariance, R["crr"]["covariance"], rtol=1e-8)
    assert_allclose(fit.predict(SUBJECT, times=TIMES)["estimate"], R["crr"]["incidence"], 1e-8)


@slow
def test_the_peer_case(shared, read):
    peer = peer_case(shared, "b-fine-gray-bmt_klein")
    rows = read("bmt_klein")
    rows = rows.assign(**{x: 1 * (rows["group"] == x) for x in ("aml_low", "aml_high")})
    fit = jc.FineGray(f"Surv(time, cause) ~ {' + '.join(peer['estimate'])}").fit(rows)
    for column in ("estimate", "std_error"):
        assert_allclose(fit.tidy()[column], list(peer[column].values()), rtol=1e-8)
    wanted = peer["prediction"]
    found = fit.predict(wanted["at"], times=wanted["times"])["estimate"]
    assert_allclose(found, wanted["cumulative_incidence"], rtol=1e-8)
    assert "tied" not in str(fit)

    # The partial likelihood is no likelihood, so the fit does not report it or its curvature.
    assert np.isnan([fit.loglik, fit.aic]).all()
    solution = fit._state.solution
    with jax.enable_x64(True):
        expand = jax.jit(lambda problem, point: problem.objective().expansion(point))
        points = solution.point, 0 * solution.point
        at_root, at_zero = jax.device_get([expand(fit._state.problem, x) for x in points])
    assert_allclose([at_root.value, at_zero.value], [peer["loglik"], peer["loglik_null"]], 1e-9)
    naive = solution.slopes @ np.linalg.solve(at_root.information, solution.slopes.T)
    assert_allclose(np.diagonal(naive) ** 0.5, list(peer["naive_std_error"].values()), 1e-8)


@slow
@pytest.mark.parametrize(("model", "name"), [(LATE, "entry"), (BOTH, "strata")])
def test_delayed_entry_matches_finegray(rows, model, name):
    fit = model.fit(rows)
    assert_allclose(fit.tidy()["estimate"], R[name]["estimate"], rtol=1e-8)
    assert_allclose(fit.predict(SUBJECT, times=TIMES)["estimate"], R[name]["incidence"], 1e-8)
    assert "Entry is taken to be independent" in " ".join(str(fit).split())


@slow
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (PLAIN, {}),
        (STRATA, {"variance": "sandwich"}),
        (PLAIN, {"cluster": "family"}),
        (BOTH, {}),
    ],
    ids=["frequencies", "strata", "clusters", "entry"],
)
def test_variances_equal_those_of_the_dense_estimator(rows, model, options):
    """Those of single curves are tabulated, and those of means take a pass over the rows."""
    stratified = "strata" in model.formula
    dense = DenseFineGray(rows, rows[["arm", "age"]], model is BOTH, "site" if stratified else None)

    def figures(beta, jumps):
        first, second = (
            dense.log_hazards(beta, jumps, np.array([arm, 0.5]), TIMES, stratified)
            for arm in (0, 1)
        )
        return np.r_[beta, second, np.exp(-np.exp(first)) - np.exp(-np.exp(second))]

    weights = rows["count"].to_numpy()
    values, slopes = dense.influences(weights, figures)
    effects = slopes * (weights if options else np.sqrt(weights))[:, None]
    if "cluster" in options:
        effects = pd.DataFrame(effects).groupby(rows["family"]).sum().to_numpy()
    errors = np.linalg.norm(effects, axis=0)

    fit = model.fit(rows, weights="count", **options)
    assert_allclose(fit.tidy()["estimate"], values[:2], rtol=1e-8)
    assert_allclose(fit.covariance, effects[:, :2].T @ effects[:, :2], rtol=1e-7)
    ends = values[2:5, None] + norm.ppf([0.5, 0.025, 0.975]) * errors[2:5, None]
    curve = fit.predict(SUBJECT, times=TIMES)[["estimate", "conf_low", "conf_high"]]
    assert_allclose(curve, -np.expm1(-np.exp(ends)), rtol=1e-7)
    gain = fit.standardise({"arm": [0, 1]}, over=SUBJECT, times=TIMES, difference=True)
    assert_allclose(gain[["estimate", "std_error"]], np.c_[values[5:], errors[5:]], rtol=1e-7)


@slow
@pytest.mark.filterwarnings("ignore:Late entry leaves")
def test_a_saturated_model_gives_the_jumps_of_aalen_johansen(shared, read):
    peer = peer_case(shared, "m-entry-pregnancy")
    fit = jc.FineGray("Surv(entry, time, cause) ~ strata(coumarin)", cause=2).fit(read("pregnancy"))
    weeks = np.arange(45)
    for group, causes in peer["groups"].items():
        curve = fit.predict({"coumarin": int(group)}, times=weeks)["estimate"]
        jumps = np.diff(-np.log1p(-curve), prepend=0)
        found = 1 - np.cumprod(1 - jumps)[peer["times"]]
        assert_allclose(found, causes["cause_2"]["estimate"], rtol=1e-10)


@slow
def test_without_competing_events_it_is_the_cox_model(rows):
    alone = rows.assign(cause=1 * (rows["cause"] == 1))
    ours = BOTH.fit(alone)
    theirs = jc.Transformation(BOTH.formula).fit(alone, variance="sandwich")
    assert_allclose(ours.tidy()["estimate"], theirs.tidy()["estimate"], rtol=1e-7)
    assert_allclose(ours.covariance, theirs.covariance, rtol=1e-7)


@slow
def test_the_derivative_of_an_estimate_is_exact(rows):
    arrays = STRATA.arrays(rows)
    weights = rows["count"].to_numpy()
    direction = np.random.default_rng(0).normal(size=len(rows))
    dense = DenseFineGray(rows, rows[["arm", "age"]], strata="site")
    above, below = (dense.solve(weights + x * direction)[0][0] for x in (1e-4, -1e-4))
    with jax.enable_x64(True):
        slopes = np.asarray(jax.grad(lambda x: STRATA.estimate(arrays, x).coefficients[0])(weights))
    assert slopes @ direction == pytest.approx((above - below) / 2e-4, rel=1e-6)


@slow
def test_a_saved_fit_gives_the_same_answers(fit, rows, tmp_path):
    for original in (fit, BOTH.fit(rows)):
        original.save(tmp_path / "fit.jaxcure")
        loaded = jc.load(tmp_path / "fit.jaxcure")
        assert str(loaded) == str(original)
        for ask in (
            lambda x: x.predict(SUBJECT, band=True),
            lambda x: x.standardise({"arm": [0, 1]}, over=rows[:9], times=TIMES, ratio=True),
        ):
            pd.testing.assert_frame_equal(ask(loaded), ask(original), rtol=1e-7)


@slow
def test_what_it_gets_from_the_protocol(fit, rows):
    start = fit.predict(SUBJECT, times=[0])[["estimate", "conf_low", "conf_high"]]
    assert not start.to_numpy().any()
    assert fit.wald_test()["term"].tolist() == ["arm", "age"]
    assert_allclose(fit.tidy(exponentiate=True)["estimate"], np.exp(R["crr"]["estimate"]))
    scores = (x.tidy()["brier"] for x in (fit.accuracy(), fit.cross_validate(5, seed=1)))
    assert np.all(np.less(*scores))
    drawn = fit.draws(2000, seed=1).predict(SUBJECT, times=[7])["estimate"]
    limits = fit.predict(SUBJECT, times=[7])[["conf_low", "conf_high"]].iloc[0]
    assert_allclose(drawn.quantile([0.025, 0.975]), limits, atol=0.02)
    pooled = jc.pool([fit, fit]).predict(SUBJECT, times=TIMES)
    assert_allclose(pooled["estimate"], R["crr"]["incidence"], rtol=1e-8)
    moved = jc.FineGray(PLAIN.formula + " + offset(age)").fit(rows)
    assert_allclose(moved.tidy()["estimate"] + [0, 1], R["crr"]["estimate"], rtol=1e-7)
    assert_allclose(moved.predict(SUBJECT, times=TIMES)["estimate"], R["crr"]["incidence"], 1e-7)


@slow
def test_the_plot_under_delayed_entry_follows_aalen_johansen(rows):
    observed, fitted = (x.get_ydata() for x in LATE.fit(rows).plot().lines[:2])
    assert fitted[-1] == pytest.approx(observed[-1], abs=0.03)


@slow
def test_the_command_fits_it(fit, rows, tmp_path):
    rows.to_csv(tmp_path / "rows.csv", index=False)
    arguments = ["fit", str(tmp_path / "rows.csv"), PLAIN.formula, "--model", "fine-gray"]
    result = CliRunner().invoke(main, [*arguments, "--cause", "1"])
    assert result.exit_code == 0, result.output
    assert f"{R['crr']['estimate'][0]:.4f}" in result.output


def test_what_it_lacks_is_refused(fit, rows):
    for request, message in (
        (lambda: jc.FineGray("Interval(entry, time) ~ arm"), "no place for the cause"),
        (lambda: LATE.fit(rows, id="family"), "whole path"),
        (lambda: PLAIN.fit(rows, solver="em"), "no EM"),
        (lambda: PLAIN.fit(rows, design=jc.RandomSample(50)), "no design"),
        (lambda: PLAIN.fit(rows, penalty="ridge"), "needs a model with a likelihood"),
        (lambda: fit.predict(SUBJECT, "survival"), "kind must be"),
        (lambda: fit.predict(SUBJECT, times=[5], given=2), "free of every cause"),
        (lambda: jc.compare({"a": fit, "b": fit}), "no likelihood"),
        (lambda: jc.lr_test(fit, fit), "likelihood"),
        (lambda: jc.Scenario.from_fit(fit), "A scenario can be made from"),
        (fit.simulate, "cannot simulate"),
        (fit.profile, "needs a likelihood"),
        (fit.residuals, "one cause"),
        (fit.check, "one kind of event"),
        (fit.sensitivity, "CopulaCure"),
        (fit.equal_slopes, "two or more horizons"),
    ):
        with pytest.raises(ValueError, match=message):
            request()


def test_heavy_ties_with_censoring_are_noted(fit, rows):
    assert "tied with events" in " ".join(str(fit).split())
    later = PLAIN.fit(rows.assign(time=rows["time"] + 0.01 * (rows["cause"] == 0)))
    assert "tied" not in str(later)


@slow
def test_a_group_without_the_cause_is_flagged(rows):
    spared = rows.assign(cause=rows["cause"].mask(rows.eval("arm == 1 and cause == 1"), 2))
    with pytest.warns(jc.ConvergenceWarning, match="runs to -infinity"):
        fit = PLAIN.fit(spared)
    with pytest.warns(jc.ConvergenceWarning, match="for row 1 depend on a term at fault"):
        curves = fit.predict({"arm": [0, 1], "age": [0, 0]}, times=[7])
    assert 0 < curves["conf_low"][0] < curves["conf_high"][0] < 1
    assert curves.loc[1, ["conf_low", "conf_high"]].tolist() == [0, 1]


@slow
def test_a_risk_set_that_dies_out_is_refused(rows):
    rows = rows.assign(entry=rows["entry"] + 1.0, time=rows["time"] + 1.0)
    arrays = LATE.arrays(rows)
    rows.loc[0, ["entry", "time", "cause"]] = 0.0, 0.5, 2
    with pytest.raises(jc.DataError, match=r"Everybody at risk at time 0\.5"):
        LATE.fit(rows)
    outcomes = {x: rows[x].to_numpy() for x in ("entry", "time")}
    outcomes |= {"event": rows["cause"].to_numpy() == 1, "competing": rows["cause"].to_numpy() == 2}
    with jax.enable_x64(True):
        assert LATE.estimate(replace(arrays, **outcomes)).status == jc.Status.INVALID_DATA


@slow
def test_entry_or_censoring_that_depends_on_a_term_gets_a_warning():
    rows = SCENARIO.at(late=0.1, late_if_treated=0.7).sample(600, seed=1)
    with pytest.warns(jc.ConvergenceWarning, match="Entry depends strongly on 'arm'"):
        LATE.fit(rows)
    assert jc.FineGray("Surv(entry, time, cause) ~ age + strata(arm)").fit(rows).converged
    cut = rows.eval("arm == 1 and time > 0.7")
    rows.loc[cut, ["time", "cause"]] = 0.7, 0
    with pytest.warns(jc.ConvergenceWarning, match="Censoring depends strongly on 'arm'"):
        PLAIN.fit(rows)


def test_competing_events_that_were_coded_as_censored_are_noted(fit, rows):
    assert "No other cause competes" in str(PLAIN.fit(rows.assign(cause=rows["cause"] == 1)))
    assert "No other cause competes" not in str(fit)


@slow
def test_the_summary_says_which_stratum_starts_late_or_lacks_the_cause(rows):
    assert "no event by" not in " ".join(str(BOTH.fit(rows)).split())
    second = rows["site"] == 1
    rows = rows.assign(
        entry=rows["entry"] + 3 * second,
        time=rows["time"] + 3 * second,
        cause=rows["cause"].mask(second & (rows["cause"] == 1), 2),
    )
    text = " ".join(str(BOTH.fit(rows)).split())
    assert "no event by the first entry in their stratum, from time 0 to 3." in text
    assert "Nobody has the cause in the stratum site=1." in text


@slow
def test_without_terms_it_is_aalen_johansen_and_prints_nothing(rows, capfd):
    rows = rows.assign(time=rows["time"] + 0.01 * (rows["cause"] == 0))
    formula = "Surv(time, cause) ~ 1"
    wanted = jc.aalen_johansen(formula, rows).query("cause == 1")
    curve = jc.FineGray(formula).fit(rows).predict(SUBJECT, times=wanted["time"])["estimate"]
    jumps = np.diff(-np.log1p(-curve), prepend=0)
    assert_allclose(1 - np.cumprod(1 - jumps), wanted["estimate"], rtol=1e-10)
    assert not capfd.readouterr().err
