"""Fits under the lasso, the elastic net, SCAD and MCP."""

import dataclasses
import json

import jax
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import jaxcure as jc
from jaxcure.cli import main
from tests.support.sparse import partial_loglik, penalty_slope, wide_table

BMT = (
    "Surv(time, event) ~ aml_low + aml_high + age + donor_age + male + donor_male + cmv"
    " + donor_cmv + wait_time + fab + mtx"
)
TERMS = "x0 + x1 + x3 + x5 + x8 + x9"
NAMES = TERMS.split(" + ")
COX = jc.Transformation(f"Surv(time, event) ~ {TERMS}")
MIXTURE = jc.MixtureCure(f"Surv(time, event) ~ {TERMS}")


@pytest.fixture(scope="module")
def table():
    table = wide_table(0, 250, 10)
    generator = np.random.default_rng(1)
    return table.assign(
        x1=50 + 10 * table["x1"],  # so that centring and scaling matter
        site=generator.choice(list("abcd"), len(table)),
        stage=pd.cut(table["x2"], [-np.inf, -0.5, 0.5, np.inf], labels=list("lmh")).astype(str),
        entry=table["time"] * generator.choice([0, 0.5], len(table)),
        left=np.where(table["event"], np.floor(2 * table["time"]) / 2, table["time"]),
        right=np.where(table["event"], np.floor(2 * table["time"]) / 2 + 0.5, np.inf),
    )


def estimates(fit):
    return fit.tidy()["estimate"].to_numpy()


@pytest.mark.parametrize(
    "case",
    [
        "c-lasso-cox-bmt_klein",
        "c-enet-cox-bmt_klein",
        "c-enet-cure-bmt_klein",
        pytest.param("c-enet-cure-e1684", marks=pytest.mark.slow),
    ],
)
def test_estimates_match_glmnet_and_intsurv(case, shared, read):
    peers = json.loads((shared / "reference" / "peers.json").read_text())
    values = next(peer for peer in peers if peer["id"] == case)["values"]
    if "bmt" in case:
        data = read("bmt_klein")
        data = data.assign(**{x: 1 * (data["group"] == x) for x in ("aml_low", "aml_high")})
        formula = BMT
    else:
        data = read("e1684").dropna()
        formula = "Surv(time, event) ~ treatment + age_centred + female"
    model = jc.MixtureCure(formula) if "cure" in case else jc.Transformation(formula)
    for point in values["path"]:
        strength = point["lambda"]
        mix = values["alpha"]
        fit = model.fit(data, penalty=jc.ElasticNet(strength, mix=mix))
        parts = [point.get(part, {}) for part in ("estimate", "incidence", "latency")]
        expected = np.array([x for part in parts for x in part.values()])
        spread = np.array([data[x].std(ddof=0) if x in data else 1 for p in parts for x in p])
        assert np.array_equal(estimates(fit) == 0, expected == 0)
        # The shared README gives glmnet's values five digits.
        tolerance = 1e-8 if "cure" in case else 1e-5
        np.testing.assert_allclose(estimates(fit) * spread, expected * spread, 0, tolerance)
        if "cure" in case:
            slopes = (expected * spread)[1:]
            penalty = len(data) * strength * np.sum(mix * abs(slopes) + (1 - mix) * slopes**2 / 2)
            assert fit.loglik == pytest.approx(point["loglik"] - penalty, abs=1e-6)


@pytest.mark.parametrize(
    ("kind", "shape", "strength"),
    [("ElasticNet", 1.0, 0.03), ("ElasticNet", 0.3, 0.1), ("SCAD", 3.7, 0.12), ("MCP", 3.0, 0.12)],
)
def test_optimality_conditions_hold_with_more_columns_than_rows(kind, shape, strength):
    data = wide_table(2, 120, 200, cure=False)
    penalty = getattr(jc, kind)(strength, shape)
    fit = jc.Transformation("Surv(time, event) ~ .").fit(data, penalty=penalty)
    columns = data.filter(like="x").to_numpy()
    slopes = estimates(fit)
    by_row = partial_loglik(data["time"].to_numpy(), data["event"].to_numpy(), columns @ slopes)[1]
    score = by_row @ columns / columns.std(axis=0) / len(data)
    pull = penalty_slope(kind, abs(slopes) * columns.std(axis=0), strength, shape)
    kept = slopes != 0
    assert 3 < kept.sum() < 120
    np.testing.assert_allclose(score[kept], (pull * np.sign(slopes))[kept], atol=1e-7)
    assert np.all(abs(score[~kept]) <= pull[~kept])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "response", "more", "options"),
    [
        (jc.MixtureCure, "Surv(time, event)", "", {"transform": "po", "link": "probit"}),
        (jc.MixtureCure, "Surv(time, event)", "", {"baseline": "lognormal"}),
        (jc.MixtureCure, "Interval(left, right)", "", {"baseline": jc.Spline(knots=2)}),
        (jc.PromotionTimeCure, "Surv(time, event)", "", {}),
        (jc.Transformation, "Surv(entry, time, event)", " + strata(site)", {}),
        (jc.Transformation, "Surv(time, event)", "", {"baseline": jc.RoystonParmar(1)}),
    ],
)
def test_optimality_conditions_hold_for_each_kind_of_model(kind, response, more, options, table):
    """The score comes from differences of ordinary fits, with the predictors as offsets."""
    strength = 0.04
    incidence = {"incidence": TERMS} if kind is jc.MixtureCure else {}
    model = kind(f"{response} ~ {TERMS}{more}", **incidence, **options)
    fit = model.fit(table, penalty=jc.Lasso(strength))
    slopes = fit.tidy().query("term in @NAMES")
    last = slopes["part"].iloc[-1]
    incidence = {"incidence": "offset(incidence)"} if kind is jc.MixtureCure else {}
    held = kind(f"{response} ~ offset({last}){more}", **incidence, **options)
    offsets = {p: table[NAMES] @ x["estimate"].to_numpy() for p, x in slopes.groupby("part")}

    def ordinary(part=last, change=0.0):
        return held.fit(table.assign(**offsets | {part: offsets[part] + change}), starts=1)

    assert 0 < np.count_nonzero(slopes["estimate"]) < len(slopes)
    for part, term, slope in slopes[["part", "term", "estimate"]].to_numpy():
        step = 1e-4 * table[term] / table[term].std(ddof=0)
        score = (ordinary(part, step).loglik - ordinary(part, -step).loglik) / 2e-4 / len(table)
        if slope == 0:
            assert abs(score) < strength
        else:
            assert score == pytest.approx(strength * np.sign(slope), abs=1e-6)
    others = fit.tidy().query("term not in @NAMES")["estimate"]
    np.testing.assert_allclose(others, estimates(ordinary()), atol=1e-6)
    ours, theirs = (x.predict(times=[0.5, 2])["estimate"] for x in (fit, ordinary()))
    np.testing.assert_allclose(ours, theirs, atol=1e-6)


def test_no_strength_gives_the_ordinary_fit(table):
    np.testing.assert_allclose(
        estimates(MIXTURE.fit(table, penalty=jc.Lasso(0))), estimates(MIXTURE.fit(table)), atol=1e-6
    )


def cox_score(table, design, slopes):
    time, event = table[["time", "event"]].to_numpy().T
    return partial_loglik(time, event, design @ slopes)[1] @ design / len(table)


def test_unpenalised_terms_and_weights_scale_the_thresholds(table):
    weights = {"x1": 2, "x3": 0.5, "x0": np.inf}
    slopes = estimates(COX.fit(table, penalty=jc.Lasso(0.03, unpenalised="x9", weights=weights)))
    design = table[NAMES].to_numpy()
    score = dict(zip(NAMES, cox_score(table, design, slopes) / design.std(axis=0), strict=True))
    assert slopes[0] == 0
    assert abs(score["x0"]) > 0.03  # so only its weight keeps it out
    assert slopes[-1] != 0
    found = [abs(score[name]) for name in ("x1", "x3", "x9")]
    np.testing.assert_allclose(found, [0.06, 0.015, 0], atol=1e-8)


def test_a_fit_gives_adaptive_weights(table):
    first = COX.fit(table)
    by_hand = dict(zip(NAMES, 1 / abs(estimates(first) * table[NAMES].std(ddof=0)), strict=True))
    ours, expected = (COX.fit(table, penalty=jc.Lasso(0.01, weights=x)) for x in (first, by_hand))
    np.testing.assert_allclose(estimates(ours), estimates(expected), atol=1e-9)
    assert estimates(ours)[0] != 0 == estimates(ours)[-1]


def test_each_part_may_have_its_own_strength(table):
    fit = MIXTURE.fit(table, penalty=jc.Lasso({"incidence": 10, "latency": 0}))
    expected = jc.MixtureCure(MIXTURE.formula, incidence="1").fit(table)
    np.testing.assert_allclose(estimates(fit)[estimates(fit) != 0], estimates(expected), atol=1e-6)


def test_a_factor_is_one_group_whichever_level_is_the_reference(table):
    model = jc.Transformation("Surv(time, event) ~ stage + site + x0")
    fit = model.fit(table, penalty=jc.Lasso(0.07))
    slopes = estimates(fit)
    assert (slopes != 0).tolist() == [True] * 2 + [False] * 3 + [True]
    design = pd.get_dummies(table[["stage", "site"]], drop_first=True).assign(x0=table["x0"])
    design = design.to_numpy(float)
    score = cox_score(table, design, slopes)
    # Yuan and Lin's conditions, in the metric of each group's covariance.
    stage, site = (np.cov(design[:, x].T, ddof=0) for x in (slice(2), slice(2, 5)))
    pull = 0.07 * np.sqrt(2) * stage @ slopes[:2] / np.sqrt(slopes[:2] @ stage @ slopes[:2])
    np.testing.assert_allclose(score[:2], pull, atol=1e-8)
    assert score[2:5] @ np.linalg.solve(site, score[2:5]) < 3 * 0.07**2

    renamed = model.fit(table.replace({"stage": {"h": "z"}}), penalty=jc.Lasso(0.07))
    ours, theirs = (x.predict(times=[1])["estimate"] for x in (fit, renamed))
    np.testing.assert_allclose(ours, theirs, atol=1e-8)


@pytest.mark.parametrize("term", ["stage", "one"])
def test_a_term_in_the_place_of_the_intercept_is_not_penalised(term, table):
    model = jc.MixtureCure("Surv(time, event) ~ x0", incidence=f"0 + x5 + {term}")
    with pytest.raises(jc.DataError, match=f"no intercept, and '{term}' takes its place"):
        model.fit(table.assign(one=1.0), penalty=jc.Lasso(0.01))


@pytest.mark.slow
def test_no_strength_gives_the_ordinary_fit_without_an_intercept(table):
    model = jc.MixtureCure("Surv(time, event) ~ x0", incidence="0 + stage + site + x5")
    fit = model.fit(table, penalty=jc.Lasso(0, unpenalised=["stage"]))
    np.testing.assert_allclose(estimates(fit), estimates(model.fit(table)), atol=1e-6)


def test_a_weight_is_a_repeated_row(table):
    counts = np.random.default_rng(3).integers(0, 3, len(table))
    repeated = table.loc[table.index.repeat(counts)]
    weighted = COX.fit(table, weights=counts, penalty=jc.SCAD(0.05))
    expected = estimates(COX.fit(repeated, penalty=jc.SCAD(0.05)))
    np.testing.assert_allclose(estimates(weighted), expected, atol=1e-7)


@pytest.mark.slow
def test_splitting_a_subject_into_rows_changes_nothing(table):
    whole = table.assign(start=0.0, id=table.index)
    cut = whole[whole["time"] > 1]
    rows = [whole[whole["time"] <= 1], cut.assign(time=1.0, event=0), cut.assign(start=1.0)]
    model = jc.MixtureCure(f"Surv(start, time, event) ~ {TERMS}")
    split = model.fit(pd.concat(rows, ignore_index=True), id="id", penalty=jc.Lasso(0.03))
    expected = estimates(MIXTURE.fit(table, penalty=jc.Lasso(0.03)))
    np.testing.assert_allclose(estimates(split), expected, atol=1e-7)


@pytest.mark.slow
def test_replicates_folds_and_estimate_are_fits_at_other_weights(table):
    model = jc.Transformation("Surv(time, event) ~ stage + x0 + x9")
    penalty = jc.Lasso(0.03, group={"latency": ["s", "s", "a", "b"]})
    fit = model.fit(table, penalty=penalty)
    replicates = fit.bootstrap(8, seed=1)
    weights = replicates.weights(3).to_numpy()
    with jax.enable_x64(True):
        found = model.estimate(model.arrays(table), weights, penalty=penalty)
    np.testing.assert_allclose(replicates.estimates[3], found.coefficients, atol=1e-7)
    np.testing.assert_allclose(replicates.tidy()["selected"], np.mean(replicates.estimates != 0, 0))
    assert found.covariance.shape == (0, 0)
    assert "no confidence intervals" in " ".join(str(replicates).split())
    in_lanes = fit.bootstrap(8, seed=1, strategy="vmap")
    np.testing.assert_allclose(in_lanes.estimates, replicates.estimates, atol=1e-7)

    risks = fit.cross_validate(3, times=[1], seed=1).risks
    left_out = (risks["fold"] == risks["fold"].iloc[0]).to_numpy()
    rest = model.fit(table[~left_out], penalty=penalty)
    expected = 1 - rest.predict(table[left_out], times=[1])["estimate"]
    np.testing.assert_allclose(risks["risk"][left_out], expected, atol=1e-6)


@pytest.mark.slow
def test_a_fold_keeps_no_term_that_its_left_out_rows_chose():
    data = wide_table(7, 160, 40, cure=False)
    model = jc.Transformation("Surv(time, event) ~ .")
    penalty = jc.MCP(0.08, gamma=1.5)
    chosen = model.fit(data, penalty=penalty).tidy().set_index("term")["estimate"]
    fit = model.fit(data, penalty=dataclasses.replace(penalty, start=chosen))  # as `path.best` is
    risks = fit.cross_validate(4, times=[1], seed=1).risks
    for _, fold in risks.groupby("fold"):
        left_out = data.index.isin(fold["row"])
        rest = model.fit(data[~left_out], penalty=penalty)
        expected = 1 - rest.predict(data[left_out], times=[1])["estimate"]
        np.testing.assert_allclose(fold["risk"], expected, atol=1e-6)


def test_a_selected_fit_has_no_intervals(table):
    fit = MIXTURE.fit(table, penalty=jc.Lasso(0.05))
    tables = fit.tidy(), fit.predict(), fit.standardise({"x0": [0, 1]}, times=[1], difference=True)
    for found in tables:
        assert found["estimate"].notna().all()
        assert found.filter(regex="std_error|p_value|conf_").isna().all(axis=None)
    assert np.isnan([fit.aic, *fit.covariance.ravel()]).all()
    for refused in (fit.wald_test, fit.profile, fit.draws, lambda: fit.contrast(np.ones(13))):
        with pytest.raises(ValueError, match="after a penalty has selected terms"):
            refused()
    kept = fit.tidy().query("estimate != 0 and term != 'Intercept'")["term"].unique()
    assert [x.get_text() for x in fit.plot(kind="coefficients").get_yticklabels()] == list(kept)
    assert "incidence  x9" not in str(fit)


@pytest.mark.slow
def test_the_command_promises_no_intervals_and_writes_no_covariance(table, tmp_path):
    table.to_csv(tmp_path / "rows.csv", index=False)
    arguments = ["fit", str(tmp_path / "rows.csv"), MIXTURE.formula, "--penalty", "Lasso(0.05)"]
    arguments += ["--exponentiate", *(f"--cure-at={name}=0" for name in NAMES)]
    arguments += ["--bootstrap", "4", "--seed", "1", "--format", "json"]
    arguments += ["--output", str(tmp_path / "table.csv")]
    found = json.loads(CliRunner().invoke(main, arguments, catch_exceptions=False).stdout)
    assert found["covariance"] is None
    for section in (found["ratios"], found["cure"]):
        assert "intervals" not in section["title"]
        assert "conf_low" not in section["table"][0]
    slopes = estimates(MIXTURE.fit(table, penalty=jc.Lasso(0.05)))
    ratios = [row["estimate"] for row in found["ratios"]["table"]]
    np.testing.assert_allclose(ratios, np.exp(slopes[slopes != 0]))
    assert pd.read_csv(tmp_path / "table.csv")["boot_selected"][0] == 1  # the intercept


def test_separation_is_a_failure_and_no_estimate(table):
    data = table.assign(x9=1.0 * ((table["event"] == 0) & (table.index % 2 == 0)))
    with pytest.warns(jc.ConvergenceWarning, match="do not hold back a large coefficient"):
        assert COX.fit(data, penalty=jc.MCP(0.02)).status == "stalled"
    assert COX.fit(data, penalty=jc.Lasso(0.02)).converged
    with pytest.warns(jc.ConvergenceWarning, match="'x9' .runs to -infinity.*penalise it"):
        fit = COX.fit(data, penalty=jc.Lasso(0.02, unpenalised="x9"))
    assert fit.status == "boundary"
    with pytest.warns(jc.ConvergenceWarning, match="^These predictions have no intervals"):
        fit.predict(data[data["x9"] == 0], times=[1])


def test_constant_and_repeated_columns_are_harmless(table):
    data = table.assign(x8=3.3, x9=table["x0"])
    slopes = estimates(COX.fit(data, penalty=jc.ElasticNet(0.05)))
    assert slopes[4] == 0
    assert slopes[5] == pytest.approx(slopes[0])
    with pytest.raises(jc.DataError, match="'x9' is collinear with 'x0'"):
        COX.fit(data, penalty=jc.Lasso(0.05, unpenalised=["x0", "x9"]))


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda d: COX.fit(d, penalty="lasso"), "needs a strength"),
        (lambda d: jc.Lasso(-1), "zero or more"),
        (lambda d: jc.ElasticNet(1, mix=0), "use Ridge"),
        (lambda d: jc.SCAD(1, gamma=2), "above 2"),
        (lambda d: jc.Lasso(1, weights={"x0": np.nan}), "zero or more"),
        (lambda d: jc.Lasso(1, weights=[1, 2]), "dict by term or by part"),
        (lambda d: jc.Lasso({"cure": 1}), "A part in strength"),
        (lambda d: MIXTURE.fit(d, penalty=jc.Lasso({"latency": 1})), "one for each of"),
        (lambda d: COX.fit(d, penalty=jc.Lasso(1, unpenalised=["x2"])), "names 'x2'"),
        (lambda d: COX.fit(d, penalty=jc.Lasso(1, unpenalised={"incidence": "x0"})), "'latency'"),
        (lambda d: COX.fit(d, penalty=jc.Lasso(1, weights={"latency": [1]})), "has 6 columns"),
        (lambda d: COX.fit(d, penalty=jc.Lasso(1, unpenalised=NAMES)), "no term to select"),
        (lambda d: COX.fit(d, penalty=jc.Lasso(1), solver="em"), "solver='newton'"),
        (lambda d: jc.AFTCure(COX.formula).fit(d, penalty=jc.Lasso(1)), "needs a model with a"),
        (lambda d: jc.CopulaCure(COX.formula).path(d), "likelihood of one cause"),
    ],
)
def test_bad_options_are_refused(attempt, message, table):
    with pytest.raises(ValueError, match=message):
        attempt(table)


def test_a_saved_fit_keeps_its_selection(table, tmp_path):
    penalty = jc.MCP(
        {"incidence": 0.08, "latency": 0.1}, unpenalised=["x8"], weights={"x9": np.inf}
    )
    fit = MIXTURE.fit(table, penalty=penalty)
    fit.save(tmp_path / "fit.jaxcure", data=True)
    loaded = jc.load(tmp_path / "fit.jaxcure")
    assert str(loaded) == str(fit)
    pd.testing.assert_frame_equal(loaded.predict(table, times=[1]), fit.predict(table, times=[1]))
    pd.testing.assert_frame_equal(loaded.residuals(), fit.residuals())


@pytest.mark.slow
def test_derivatives_agree_with_differences(table):
    model = jc.MixtureCure("Surv(time, event) ~ stage + x1 + x3 + x9", incidence="x3 + x5 + x9")
    arrays = model.arrays(table)
    generator = np.random.default_rng(2)
    in_weights = generator.normal(size=len(table))
    in_design = generator.normal(size=arrays.design["latency"].shape)

    @jax.jit
    def estimated(changes):
        design = arrays.design | {"latency": arrays.design["latency"] + changes[2] * in_design}
        options = {"group": {"latency": list("aabcd")}, "unpenalised": {"incidence": ["x5"]}}
        penalty = jc.SCAD(0.07 + changes[0], gamma=8, **options)
        moved = dataclasses.replace(arrays, design=design)
        found = model.estimate(moved, 1 + changes[1] * in_weights, penalty=penalty)
        return jax.numpy.append(found.coefficients, found.loglik / len(table))

    with jax.enable_x64(True):
        assert 0 < np.sum(estimated(np.zeros(3)) == 0) < 5
        differences = [  # of the fourth order, since the curve in the strength is steep
            (8 * (estimated(x) - estimated(-x)) - estimated(2 * x) + estimated(-2 * x)) / 12e-4
            for x in 1e-4 * np.eye(3)
        ]
        found = jax.jit(jax.jacrev(estimated))(np.zeros(3))
    np.testing.assert_allclose(np.transpose(found), differences, atol=1e-5)
