"""The step baseline for intervals, against icenReg, Turnbull's estimate and plain NumPy."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose
from scipy.optimize import isotonic_regression

import jaxcure as jc
from bench.stress.differences import NotASolutionError
from bench.stress.intervals import kuhn_tucker
from jaxcure.cli import main
from jaxcure.models.hazard.interval.information import dense_capacity
from jaxcure.models.hazard.interval.start import greedy_slots
from tests.support.flexible import peer_case
from tests.support.intervals import StepLikelihood, logistic
from tests.support.simulate import followed

pytestmark = pytest.mark.slow

TERMS = "Interval(left, right) ~ arm + age"
STRATA = f"{TERMS} + strata(group)"
ALONE = jc.Transformation("Interval(left, right) ~ 1", baseline="npmle")
ODDS = jc.Transformation(STRATA, transform="po", baseline="npmle")
MIXTURE = jc.MixtureCure(TERMS, "arm", baseline="npmle")
SUBJECT = {"arm": 1, "age": 0.3, "group": 1}


def mixed(seed=1, exact=False):
    """With `exact`, the jumps are too many for a matrix, and conjugate gradients take over."""
    rows = followed(seed, 160)
    chosen = (rows["event"] == 1) & (rows.index % 4 > 0) & exact
    return rows.assign(**{x: rows[x].mask(chosen, rows["time"]) for x in ("left", "right")})


def designs(model, rows):
    return {part: np.asarray(model.arrays(rows).design[part]) for part in model.spec().parts}


def survival(fit, times, new=SUBJECT):
    return fit.predict(new, "survival", times=times)["estimate"].to_numpy()


@pytest.fixture(scope="module")
def mixture():
    return MIXTURE.fit(mixed())


@pytest.mark.parametrize("table", ["hdsd", "smoking"])
@pytest.mark.parametrize(("name", "r", "sign"), [("ph", 0, 1), ("po", 1, -1)])
def test_it_matches_icenreg(shared, read, table, name, r, sign):
    peer = peer_case(shared, f"h-{name}-{table}")
    rows = read(table)
    # Rows that say nothing give both tables one shape.
    rows = rows.reindex(range(240), method="ffill")
    rows.loc[len(read(table)) :, ["left", "right"]] = 0.0, np.inf
    formula = "Interval(left, right) ~ " + " + ".join(peer["estimate"])
    fit = jc.Transformation(formula, transform=jc.Logarithmic(r), baseline="npmle").fit(rows)
    assert fit.converged
    assert fit.loglik == pytest.approx(peer["loglik"], abs=1e-7)
    assert_allclose(sign * fit.tidy()["estimate"], list(peer["estimate"].values()), atol=1e-4)
    at, times, expected = peer["prediction"].values()
    assert_allclose(survival(fit, times, at), expected, atol=1e-4)


@pytest.mark.quick
def test_a_case_worked_by_hand():
    """The innermost intervals are (1, 2] and (3, 4], and the likelihood is p^2 (1 - p)."""
    rows = pd.DataFrame({"left": [0, 1, 3, 1], "right": [2, 2.5, 4, 5]})
    fit = ALONE.fit(rows)
    assert fit.converged
    assert fit.loglik == pytest.approx(np.log(4 / 27))
    times = [0, 1.5, 2, 3.9, 4, 9, np.inf]
    assert_allclose(survival(fit, times, rows[:1]), [1, 1, 1 / 3, 1 / 3, 0, 0, 0], atol=1e-9)
    assert fit.predict(rows[:1], "quantile", probabilities=[0.5, 0.9])["estimate"].tolist() == [
        2,
        4,
    ]
    assert fit.predict(rows[:1], "restricted_mean", times=9)["estimate"][0] == pytest.approx(8 / 3)
    assert "jumps in 2 of the 2 innermost" in str(fit)


@pytest.mark.parametrize("seed", range(5))
def test_without_covariates_it_is_turnbulls_estimate(seed):
    rows = followed(seed, 60, cure=False).query("left < right")[:32]
    expected = jc.kaplan_meier("Interval(left, right) ~ 1", rows)
    found = survival(ALONE.fit(rows), expected["time"], rows[:1])
    assert_allclose(found, expected["estimate"], atol=1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_current_status_data_give_the_isotonic_regression(seed):
    rng = np.random.default_rng(seed)
    seen = np.sort(rng.uniform(0, 3, 32))
    failed = rng.exponential(size=32) < seen
    rows = pd.DataFrame({"left": seen * ~failed, "right": np.where(failed, seen, np.inf)})
    found = survival(ALONE.fit(rows), seen, rows[:1])
    assert_allclose(1 - found, isotonic_regression(failed * 1.0).x, atol=1e-8)


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (ODDS, {"r": 1, "strata": "group"}),
        (MIXTURE, {}),
        (
            jc.PromotionTimeCure(STRATA, transform="po", baseline="npmle"),
            {"r": 1, "link": np.exp, "strata": "group"},
        ),
    ],
    ids=["odds", "mixture", "promotion-time"],
)
def test_it_matches_a_general_maximiser_and_the_curvature_of_its_profile(model, options, exact):
    rows = mixed(exact=exact)
    fit = model.fit(rows, starts=1)
    assert fit.converged
    jumps = fit._state.solution.diagnostics.jumps
    assert (jumps.sum() > dense_capacity(len(jumps))) == exact

    reference = StepLikelihood(rows, **options)
    coefficients, loglik = reference.maximise(designs(model, rows))
    table = fit.tidy()
    assert fit.loglik == pytest.approx(loglik, abs=1e-6)
    assert_allclose(table["estimate"], coefficients, atol=1e-4)
    step = 0.05 * table["std_error"][0]
    sides = ({0: coefficients[0] + x} for x in (-step, step))
    fall = 2 * loglik - sum(reference.maximise(designs(model, rows), x)[1] for x in sides)
    assert step / np.sqrt(fall) == pytest.approx(table["std_error"][0], rel=2e-3)


@pytest.mark.parametrize("parallel", [False, True])
@pytest.mark.parametrize("size", [2, 33, 64])
def test_the_start_puts_a_jump_at_the_end_of_each_interval_that_has_none(size, parallel):
    generator = np.random.default_rng(size)
    choose = jax.jit(greedy_slots, static_argnums=1)
    for widest in np.repeat([0, 1, 3, size], 10):  # the narrowest choose every slot
        latest = np.maximum(np.arange(size) - generator.integers(0, widest + 1, size), -1)
        expected = [0]
        for end, left in enumerate(latest):
            if end > 0 and not any(left < slot < end for slot in expected):
                expected.append(end)
        assert np.flatnonzero(choose(latest, parallel)).tolist() == expected[1:]


def test_exact_times_give_the_fit_of_right_censored_data():
    rows = mixed().assign(time=lambda x: np.ceil(50 * x["time"]) / 50)  # with ties
    rows = rows.assign(left=rows["time"], right=rows["time"].where(rows["event"] == 1, np.inf))
    ours = MIXTURE.fit(rows, starts=1)
    theirs = jc.MixtureCure("Surv(time, event) ~ arm + age", "arm").fit(rows, starts=1)
    pd.testing.assert_frame_equal(ours.tidy(), theirs.tidy(), rtol=1e-6)
    assert ours.loglik == pytest.approx(theirs.loglik, abs=1e-8)
    assert_allclose(*(survival(x, [0.3, 1, 3, 20]) for x in (ours, theirs)), rtol=1e-7)


def test_a_profile_limit_is_where_the_likelihood_has_fallen_enough(mixture):
    rows = mixed()
    limit = mixture.profile("age")["conf_high"][0]
    loglik = StepLikelihood(rows).maximise(designs(MIXTURE, rows), {3: limit})[1]
    assert 2 * (mixture.loglik - loglik) == pytest.approx(3.841459, abs=1e-4)


def test_derivatives_match_finite_differences():
    rows = mixed()[:32]
    model = jc.Transformation(TERMS, transform="po", baseline="npmle")
    arrays = model.arrays(rows)
    tilt = np.cos(np.arange(32))

    def slope(x):
        design = {"latency": arrays.design["latency"] + x * tilt[:, None]}
        return model.estimate(replace(arrays, design=design), 1 + x * tilt).coefficients[1]

    with jax.enable_x64(True):
        both = jax.jit(jax.value_and_grad(slope))
        expected = (both(1e-4)[0] - both(-1e-4)[0]) / 2e-4
        assert float(both(0.0)[1]) == pytest.approx(float(expected), rel=1e-5)


def test_only_the_probability_of_cure_has_an_interval(mixture):
    table = mixture.contrast([[1, 1, 0, 0]])
    cure = mixture.predict(SUBJECT, "cure")
    assert_allclose(cure[["conf_low", "conf_high"]], logistic(-table[["conf_high", "conf_low"]]))
    assert mixture.standardise({"arm": [0, 1]}, difference=True)["std_error"][0] > 0
    for found in (
        *(mixture.predict(SUBJECT, x, times=1) for x in ("survival", "cure_given_survival")),
        mixture.predict(SUBJECT, "uncured_quantile"),
        mixture.predict(SUBJECT, "restricted_mean", times=9, given=0.5),
        mixture.standardise({"arm": [0, 1]}, "survival", times=[1, 9], difference=True),
    ):
        assert np.isfinite(found["estimate"]).all()
        assert found.filter(regex="conf_|std_error|p_value").isna().all(axis=None)
    for refused in (
        mixture.draws,
        lambda: mixture.predict(SUBJECT, "survival", band=True),
        lambda: jc.pool([mixture, mixture]).predict(SUBJECT, "survival", times=1),
    ):
        with pytest.raises(ValueError, match="cube root"):
            refused()
    assert "interval" not in mixture.plot("arm", kind="survival_difference").get_ylabel()


def test_a_saved_fit_predicts_and_simulates_alike(mixture, tmp_path):
    mixture.save(tmp_path / "fit.jaxcure")
    loaded = jc.load(tmp_path / "fit.jaxcure")
    assert str(loaded) == str(mixture)
    times = [0.5, 1, 2, 50]
    curve = survival(loaded, times)
    assert_allclose(curve, survival(mixture, times), rtol=0)
    assert curve[-1] == pytest.approx(loaded.predict(SUBJECT, "cure")["estimate"][0])
    drawn = loaded.simulate(pd.DataFrame([SUBJECT] * 4000), seed=1)
    assert_allclose([(drawn["left"] > x).mean() for x in times], curve, atol=0.03)


def test_the_command_says_why_a_curve_has_no_limits(mixture, tmp_path):
    mixture.save(path := tmp_path / "fit.jaxcure")
    asked = ["predict", str(path), "--at", "arm=1", "--at", "age=0"]
    assert "cube root" in CliRunner().invoke(main, [*asked, "--times", "1"]).output
    cure = CliRunner().invoke(main, asked)
    assert cure.exit_code == 0
    assert "cube root" not in cure.output


def test_residuals_sum_to_zero_under_proportional_hazards():
    """They are the score for a factor on the baseline, here with an infinite last jump."""
    rows = followed(0, 60, cure=False).query("left < right < 99")[:32]
    assert ALONE.fit(rows).residuals()["martingale"].sum() == pytest.approx(0, abs=1e-8)


def test_separation_is_reported():
    rows = mixed()
    rows.loc[rows["arm"] == 1, "right"] = np.inf
    with pytest.warns(jc.ConvergenceWarning, match="separation"):
        fit = ODDS.fit(rows)
    assert fit.tidy()["note"].tolist() == ["runs to -infinity", ""]


def test_a_cure_model_of_current_status_data_warns():
    rows = mixed()
    with pytest.warns(jc.ConvergenceWarning, match="current-status"):
        MIXTURE.fit(rows.assign(left=rows["left"] * (1 - rows["event"])), starts=1)


def test_the_referee_notices_a_jump_that_is_missing():
    rows = followed(0, 60, cure=False).query("left < right")[:32].assign(site="a")
    fit = jc.Transformation(TERMS, baseline="npmle").fit(rows)
    kuhn_tucker(fit, rows)
    curves = fit._contents.curves
    steps = curves._steps
    for k in range(len(steps.times)):
        curves._steps = steps._replace(
            times=np.delete(steps.times, k), baseline=np.delete(steps.baseline, k + 1)
        )
        with pytest.raises(NotASolutionError):
            kuhn_tucker(fit, rows)


@pytest.mark.parametrize(
    ("ask", "reason"),
    [
        (lambda _: jc.MixtureCure("Interval(a, b, c) ~ arm", baseline="npmle"), "no entry times"),
        (lambda _: jc.MixtureCure(TERMS, baseline="npmle", background="x"), "no background"),
        (lambda _: jc.MixtureCure(TERMS, baseline="npmle", time_scale="x"), "needs a smooth"),
        (lambda _: jc.MixtureCure(TERMS, baseline="npmle", method="lu-ying"), "no method"),
        (lambda _: jc.MixtureCure(f"{TERMS} + network(x)", baseline="npmle"), "no network"),
        (lambda _: jc.MixtureCure(TERMS, baseline="npmle", varying={"arm": [1]}), "no varying"),
        (lambda _: jc.MixtureCure(TERMS, baseline="npmle", frailty=jc.Frailty("x")), "no frailty"),
        (lambda _: jc.Transformation(TERMS, baseline="npmle", ties="efron"), "no ties"),
        (lambda fit: fit.test_cure(), "when visits take place"),
        (lambda _: MIXTURE.fit(mixed(), id="group"), "each has an entry time.*Spline"),
        (lambda _: MIXTURE.fit(mixed(), solver="em"), "never brings a jump to zero"),
        (lambda _: MIXTURE.fit(mixed(), penalty="firth"), "needs risk sets"),
        (lambda _: MIXTURE.fit(mixed(), design=jc.RandomSample(80)), "no two-phase design"),
        (lambda _: MIXTURE.path(mixed()), "no penalty that selects"),
        (lambda fit: fit.check(), "no check"),
        (lambda fit: fit.cross_validate(), "no cross-validation"),
        (lambda fit: fit.predict(SUBJECT, "hazard", times=1), "no hazard"),
        (jc.Scenario.from_fit, "needs right-censored times"),
    ],
)
def test_the_rest_is_refused(mixture, ask, reason):
    with pytest.raises(ValueError, match=reason):
        ask(mixture)
