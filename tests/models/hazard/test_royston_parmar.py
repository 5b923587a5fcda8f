"""The Royston-Parmar baseline and its varying effects, against flexsurv and plain likelihoods."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import jaxcure as jc
from tests.support.flexible import (
    assert_is_maximum,
    backward_basis,
    forward_basis,
    loglik_of,
    peer_case,
    right_of,
)
from tests.support.simulate import followed

slow = pytest.mark.slow
FORMULA = "Surv(time, event) ~ arm + age"
KNOTS = [0.1, 0.7, 1.5, 9]
SPLINE = jc.RoystonParmar(KNOTS[1:-1], boundary=KNOTS[::3])


@pytest.fixture(scope="module")
def rows():
    return followed(1, n=400)


def knots_of(fit):
    return np.exp(fit._state.sample.mesh[0][0])


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("d-rp-hazard-bc", {}),
        ("d-rp-odds-bc", {"transform": "po"}),
        pytest.param("d-rp-varying-bc", {"varying": {"medium": "log", "poor": "log"}}, marks=slow),
    ],
)
def test_it_matches_flexsurv(shared, read, name, options):
    peer = peer_case(shared, name)
    bc = read("bc").pipe(lambda x: x.join(pd.get_dummies(x["group"], dtype=int)))
    baseline = jc.RoystonParmar(knots=[1.4, 2.5], boundary=(0.2, 6.7))
    fit = jc.Transformation("Surv(time, event) ~ medium + poor", baseline=baseline, **options).fit(
        bc
    )
    table = (
        fit.tidy()
        .set_index("term")
        .rename(lambda x: x.replace(":log(t)", "").join(["gamma1(", ")"]) if ":" in x else x)
    )
    assert fit.loglik == pytest.approx(peer["loglik"], abs=1e-8)
    for column in ("estimate", "std_error"):
        assert table[column].to_dict() == pytest.approx(peer[column], rel=1e-5)
    wanted = peer["prediction"]
    for kind, key in (("survival",) * 2, ("hazard",) * 2, ("restricted_mean", "rmst")):
        found = fit.predict(wanted["at"], kind, times=wanted["times"])
        assert_allclose(found["estimate"], wanted[key], rtol=1e-5)


def test_the_default_knots_are_quantiles_of_the_log_event_times(rows):
    model = jc.Transformation(FORMULA, baseline=jc.RoystonParmar())
    events = rows[rows["event"] == 1]
    for weights, times in (
        (None, events["time"]),
        ("count", events["time"].repeat(events["count"])),
    ):
        expected = np.exp(np.quantile(np.log(times), [0, 1 / 3, 2 / 3, 1]))
        assert_allclose(knots_of(model.fit(rows, weights=weights))[0], expected)


@slow
def test_sampling_weights_have_no_unit_and_tied_quantiles_are_spread(rows):
    model = jc.Transformation(FORMULA, baseline=jc.RoystonParmar())
    a, b = (model.fit(rows, weights=x * rows["count"], variance="sandwich") for x in (1e-3, 50))
    pd.testing.assert_frame_equal(a.tidy(), b.tidy(), rtol=1e-7)
    tied = rows.assign(time=rows["time"].mask(rows["time"].between(0.4, 2.5), 1.0))
    assert_allclose(np.diff(np.log(knots_of(model.fit(tied))[0]), 2), 0, atol=1e-12)


@slow
def test_without_knots_it_is_the_weibull_model(rows):
    straight, weibull = (
        jc.MixtureCure(FORMULA, baseline=x).fit(rows) for x in (jc.RoystonParmar(0), "weibull")
    )
    assert straight.loglik == pytest.approx(weibull.loglik, abs=1e-8)
    request = {"new": rows.head(2), "kind": "survival", "times": [0, 0.01, 1, 50, np.inf]}
    pd.testing.assert_frame_equal(
        straight.predict(**request), weibull.predict(**request), atol=1e-7
    )


@slow
def test_a_mixture_with_intervals_entry_strata_and_a_transformation(rows):
    formula = "Interval(entry, left, right) ~ age + strata(group)"
    fit = jc.MixtureCure(formula, "arm", baseline=SPLINE, transform=jc.Logarithmic(0.5)).fit(rows)

    def survival(theta, time):
        gammas = theta[3:].reshape(2, 4)[rows["group"]]
        log_hazard = np.sum(forward_basis(time, KNOTS) * gammas, axis=1) + theta[2] * age
        uncured = expit(theta[0] + theta[1] * arm)
        return 1 - uncured + uncured * (1 + 0.5 * np.exp(log_hazard)) ** -2

    arm, age = rows[["arm", "age"]].to_numpy().T
    assert_is_maximum(fit, loglik_of(survival, rows["left"], rows["right"], entry=rows["entry"]))


@slow
def test_a_time_scale_has_its_knots_on_the_clock_of_the_mean_subject(rows):
    formula = "Surv(time, event) ~ arm"
    fit = jc.MixtureCure(formula, "arm", baseline=SPLINE, time_scale="age + dose").fit(rows)
    centred = (rows[["age", "dose"]] - rows[["age", "dose"]].mean()).to_numpy()
    arm = rows["arm"].to_numpy()

    def survival(theta, time):
        clock = time * np.exp(centred @ theta[3:5])
        hazard = np.exp(forward_basis(clock, KNOTS) @ theta[5:] + theta[2] * arm)
        return 1 + expit(theta[0] + theta[1] * arm) * (np.exp(-hazard) - 1)

    assert_is_maximum(fit, loglik_of(survival, rows["time"], right_of(rows)))


@slow
@pytest.mark.parametrize("further", [{}, {"latency": "age", "time_scale": "dose"}])
def test_in_a_promotion_time_model_it_is_level_past_the_last_knot(rows, further):
    baseline = jc.RoystonParmar([1, 3], boundary=(0.1, 20))
    formula = "Surv(time, event) ~ arm"
    fit = jc.PromotionTimeCure(formula, baseline=baseline, background="background", **further).fit(
        rows
    )
    arm, age, dose = rows[["arm", "age", "dose"]].to_numpy().T

    def survival(theta, time):
        risk, speed = theta[2:4] if further else (0, 0)
        clock = time * np.exp(speed * (dose - dose.mean()))
        left = 1 - np.exp(backward_basis(clock, [0.1, 1, 3, 20]) @ theta[-2:])
        return np.exp(-np.exp(theta[0] + theta[1] * arm) * (1 - left ** np.exp(risk * age)))

    background = rows["background"] * rows["event"]
    assert_is_maximum(fit, loglik_of(survival, rows["time"], right_of(rows), background=background))
    late = fit.predict(rows.head(1), times=[100, np.inf])[["estimate", "conf_low"]]
    assert_allclose(late, [*fit.predict(rows.head(1))[["estimate", "conf_low"]].to_numpy()] * 2)


@slow
def test_effects_that_follow_log_time_and_a_spline(rows):
    """The spline's own basis is not reported, so its coefficients are found from its curve."""
    curve = jc.RoystonParmar([1], boundary=(0.1, 9))
    varying = {"arm": curve, "age": "log"}
    with pytest.warns(jc.ConvergenceWarning, match="negative for some rows"):  # on the plateau
        fit = jc.Transformation(FORMULA, baseline=SPLINE, varying=varying).fit(rows)
    table = fit.tidy().set_index("term")
    assert table.index[2:5].tolist() == ["arm:log(t)", "arm:spline(t)[1]", "age:log(t)"]
    times = np.array([0.5, 1, 3])
    with warnings.catch_warnings(action="ignore", category=jc.ConvergenceWarning):
        curves = fit.predict({"arm": [0, 1], "age": 0}, times=times)["estimate"].to_numpy()
    effect = np.diff(np.log(-np.log(curves)).reshape(2, 3), axis=0)[0]
    of_arm = np.linalg.solve(forward_basis(times, [0.1, 1, 9]), effect)
    theta = np.r_[of_arm, table["estimate"][["age", "age:log(t)"]], table["estimate"][-4:]]
    arm, age = rows[["arm", "age"]].to_numpy().T

    def survival(theta, time):
        own = arm * (forward_basis(time, [0.1, 1, 9]) @ theta[:3])
        own += age * (theta[3] + theta[4] * np.log(time))
        return np.exp(-np.exp(forward_basis(time, KNOTS) @ theta[5:] + own))

    loglik = loglik_of(survival, rows["time"], right_of(rows))
    assert fit.loglik == pytest.approx(loglik(theta), abs=1e-8)
    slopes = [(loglik(theta + x) - loglik(theta - x)) / 2e-7 for x in 1e-7 * np.eye(9)]
    assert_allclose(slopes, 0, atol=1e-3)
    assert fit.wald_test(part="varying")[["term", "df"]].to_numpy().tolist() == [
        ["arm", 2],
        ["age", 1],
    ]
    plain = jc.Transformation(FORMULA, baseline=SPLINE).fit(rows)
    with pytest.warns(jc.ConvergenceWarning, match="The test may not hold"):
        assert jc.lr_test(plain, fit)["df"].tolist() == [3]


@slow
def test_a_varying_effect_of_a_promotion_time_model_leaves_its_cure_to_the_incidence(rows):
    options = {"baseline": jc.RoystonParmar(2), "varying": {"age": jc.RoystonParmar(1)}}
    fit = jc.PromotionTimeCure(FORMULA, **options).fit(rows)
    knots, (own,) = knots_of(fit)[0], (np.exp(x[0][0]) for x in fit._state.sample.mesh[1])
    events = rows["time"][rows["event"] == 1]
    assert_allclose(
        knots, [events.min(), *np.exp(np.log(events).quantile([0.5, 0.95])), 1.25 * events.max()]
    )
    grid = np.r_[own, (own[1:] * own[:-1]) ** 0.5]
    unit = np.sqrt(np.mean(backward_basis(grid, own) ** 2))
    arm, age = rows[["arm", "age"]].to_numpy().T

    def survival(theta, time):
        varying = theta[3] * age * backward_basis(time, own)[:, 0] / unit
        log_hazard = theta[0] + theta[1] * arm + theta[2] * age + varying
        return np.exp(-np.exp(log_hazard + backward_basis(time, knots) @ theta[4:]))

    assert_is_maximum(fit, loglik_of(survival, rows["time"], right_of(rows)))


@slow
def test_a_negative_hazard_is_reported():
    """Two clumps of events, with none between them."""
    time = np.r_[np.linspace(0.9, 1.1, 60), np.linspace(9, 11, 60)]
    clumps = pd.DataFrame({"time": time, "event": 1})
    model = jc.Transformation("Surv(time, event) ~ 1", baseline=jc.RoystonParmar([1.05, 9.5]))
    with pytest.warns(jc.ConvergenceWarning, match="hazard is negative between time"):
        fit = model.fit(clumps)
    one, times = clumps.head(1), np.linspace(1, 10, 200)
    fit.predict(one, times=[0.95])  # which is before it, and gives no warning
    with pytest.warns(jc.ConvergenceWarning, match="predicted hazard is negative"):
        curve = fit.predict(one, times=times)["estimate"].to_numpy()
    steepest = times[np.diff(curve).argmax()]
    assert np.diff(curve).max() > 0
    with pytest.warns(jc.ConvergenceWarning, match="given as 0, with no interval"):
        assert fit.predict(one, "hazard", times=[steepest]).iloc[0, 2:].tolist() == [0, 0, np.inf]
    with pytest.warns(jc.ConvergenceWarning, match="of the 20 draws a hazard is negative"):
        fit.draws(20, seed=1).predict(one, times=[8])


@slow
def test_a_hazard_that_stays_negative_gives_no_ratio_and_loses_no_simulated_event():
    model = jc.Transformation(
        "Surv(time, event) ~ unfavourable_central",
        baseline=jc.RoystonParmar(),
        varying={"unfavourable_central": "log"},
    )
    with warnings.catch_warnings(action="ignore", category=jc.ConvergenceWarning):
        fit = model.fit(jc.datasets.load("nwtco"))
        ratio = fit.standardise(
            {"unfavourable_central": [0, 1]}, "hazard", times=[4000], ratio=True
        )
        lowest = fit.predict({"unfavourable_central": 1})["estimate"].min()
    assert ratio[["p_value", "conf_low", "conf_high"]].iloc[0].tolist() == [1, 0, np.inf]
    with pytest.warns(jc.ConvergenceWarning, match="Nobody has an event until"):
        events = fit.simulate({"unfavourable_central": np.ones(4000)}, seed=1)["event"]
    assert events.mean() == pytest.approx(1 - lowest, abs=3.3 * 0.5 / np.sqrt(4000))


@slow
def test_nested_knots_are_tested_and_their_number_is_selected(rows):
    def fit(baseline):
        return jc.Transformation(FORMULA, baseline=baseline).fit(rows)

    weibull, fewer, more = map(fit, ("weibull", jc.RoystonParmar([0.7], boundary=(0.1, 9)), SPLINE))
    assert [jc.lr_test(x, more)["df"][0] for x in (weibull, fewer)] == [2, 1]
    with pytest.raises(ValueError, match="not a special case"):
        jc.lr_test(fit(jc.RoystonParmar(1)), more)
    model = jc.Transformation(FORMULA, baseline="royston-parmar")
    table = jc.select(model, rows, knots=[0, 2], transforms=["ph", "po"]).tidy()
    assert_allclose(table["aic"][:2], [weibull.aic, model.fit(rows).aic])
    assert table["knots"].tolist() == [0, 2, 0, 2]


def test_the_monotone_spline_under_a_time_scale_points_to_this_one(rows):
    with pytest.warns(UserWarning, match="Use baseline=RoystonParmar"):
        jc.MixtureCure(FORMULA, baseline="spline", time_scale="dose").arrays(rows)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jc.RoystonParmar([2, 1]), "increasing times"),
        (lambda: jc.RoystonParmar([1], boundary=(2, 3)), "after 2 and before"),
        (lambda: jc.RoystonParmar(boundary=(-1.6, 1.9)), "not their logarithms"),
        (lambda: jc.RoystonParmar(boundary=5), "two increasing"),
        (lambda: jc.RoystonParmar(21), "20 knots at most"),
        (
            lambda: jc.Transformation(FORMULA, baseline="gamma", varying={"arm": "log"}),
            "needs baseline=Royston",
        ),
        (lambda: jc.Transformation(FORMULA, baseline=SPLINE, varying="arm"), "must be a dict"),
        (lambda: jc.Transformation(FORMULA, baseline=SPLINE, varying={"arm": 1}), "'log' or a"),
        (lambda: jc.MixtureCure(FORMULA, baseline=SPLINE, varying={"x": "log"}), "not a term"),
        (
            lambda: jc.MixtureCure(
                FORMULA, baseline=SPLINE, varying={"arm": "log"}, time_scale="age"
            ),
            "Choose one",
        ),
        (
            lambda: jc.MixtureCure(
                FORMULA, baseline=SPLINE, varying={"arm": "log", "age + arm": SPLINE}
            ),
            "twice",
        ),
        (
            lambda: jc.PromotionTimeCure(FORMULA, baseline=SPLINE, varying={"arm": "log"}),
            "level off",
        ),
        (lambda: jc.PromotionTimeCure(FORMULA, baseline=jc.RoystonParmar(0)), "one knot or more"),
        (lambda: jc.PromotionTimeCure(FORMULA, baseline=SPLINE, cure_threshold=5), "its boundary"),
        (lambda: jc.CompetingMixture(FORMULA, baseline=SPLINE), "no RoystonParmar"),
    ],
)
def test_an_impossible_model_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    ("kind", "baseline", "change", "message"),
    [
        (jc.Transformation, jc.RoystonParmar([50]), {}, "knot at 50 is not between"),
        (jc.Transformation, jc.RoystonParmar(), {"time": 1.0}, "the 1 distinct event times"),
        (jc.Transformation, jc.RoystonParmar(), {"time": np.arange(400) % 9}, "of an event is 0"),
        (jc.PromotionTimeCure, jc.RoystonParmar(1, boundary=(0.1, 2)), {}, "an event is later"),
    ],
)
def test_data_that_cannot_hold_the_knots_are_refused(rows, kind, baseline, change, message):
    with pytest.raises(jc.DataError, match=message):
        kind(FORMULA, baseline=baseline).fit(rows.assign(**change))


@slow
@pytest.mark.parametrize("clock", [1e-9, 365.25, 1e9])
def test_a_new_unit_of_time_only_moves_the_time_at_which_a_varying_effect_is_given(rows, clock):
    model = jc.Transformation(FORMULA, baseline=jc.RoystonParmar(1), varying={"arm": "log"})
    with warnings.catch_warnings(action="ignore", category=jc.ConvergenceWarning):
        fits = [model.fit(rows.assign(time=rows["time"] * x)) for x in (1, clock)]
    first, second = (fit.tidy().set_index("term") for fit in fits)
    expected = first["estimate"].drop("gamma0")
    expected["arm"] -= np.log(clock) * expected["arm:log(t)"]
    errors = ((second["estimate"] - expected) / second["std_error"])[expected.index]
    assert_allclose(errors, 0, atol=1e-6)
