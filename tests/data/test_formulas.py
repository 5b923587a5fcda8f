"""What a formula makes of a table. Few of these tests need a fit."""

import json
import warnings
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from formulaic import Formula
from numpy.testing import assert_allclose, assert_array_equal

import jaxcure as jc
from jaxcure.data.algebra import expand
from jaxcure.data.cohort import Grouping
from jaxcure.extend import Layout, parse_formula
from jaxcure.models.reading import read_cohort
from tests.support.simulate import FORMULA, followed

R = json.loads((Path(__file__).parents[1] / "r/formulas.json").read_text())
ROWS = pd.DataFrame(R["rows"], index=range(1, 37))
NEW = pd.DataFrame(R["new"], index=[1, 14, 27])


def cox(terms, response="Surv(time, event)"):
    return jc.Transformation(f"{response} ~ {terms}")


def assembled(terms, rows=ROWS, response="Surv(time, event)"):
    model = cox(terms, response)
    return read_cohort(model, rows, None, Grouping(), model.layout())


def design(terms, rows=ROWS):
    return cox(terms).arrays(rows).design["latency"]


@pytest.mark.parametrize("case", R["cases"], ids=lambda case: case["terms"])
@pytest.mark.filterwarnings("ignore:The term .* is extrapolated")
def test_a_formula_has_rs_rows_and_columns(case):
    cohort = assembled(case["terms"])
    assert cohort.rows.index.tolist() == case["rows"]
    assert_allclose(cohort.arrays.design["latency"], case["design"], rtol=1e-9, atol=1e-10)
    for row, right in zip(case["new_rows"], case["new_design"], strict=True):
        found = cohort.encoders["latency"].encode(NEW.loc[[row]])
        assert_allclose(found.design, [right], rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize(
    "terms",
    ["", "1", "0", "-1 + a", "a - 1 + 1", "a - 0", "a + 0", "a + -b + b", "a*b*c - a:b:c",
     "b:a + a*b", "(a + b + c)**2", "(a + b + c)^3 - b", "a/(b + c)", "(a + b)/c", "a %in% b",
     "2:a + b", "(a + b):(c + d) + d", "[a + b]:c", "a + (-1)", "`a b`:`c+d` + x.y", "2x + a",
     "{a + b} + f(a, 'b') + z[0]", "C(`a b`) + C( `z` ,contr.sum)"],
)  # fmt: skip
def test_terms_expand_as_in_formulaic(terms):
    assert [str(x) for x in expand(terms).terms] == [str(x) for x in Formula(terms)]


@pytest.mark.parametrize(
    ("terms", "values"),
    [
        ("dose.fillna(0)", lambda d: d["dose"].fillna(0)),
        ("I(dose.fillna(age))", lambda d: d["dose"].fillna(d["age"])),
        ("I(dose.fillna(dose.median()))", lambda d: d["dose"].fillna(d["dose"].median())),
        ("I(dose.isna())", lambda d: d["dose"].isna()),
        ("np.nan_to_num(dose)", lambda d: d["dose"].fillna(0)),
        ("np.fmax(dose, 3)", lambda d: d["dose"].fillna(3).clip(3)),
        ("np.where(np.isnan(dose), 1, dose)", lambda d: d["dose"].fillna(1)),
        ("I(dose.where(male == 1, 0))", lambda d: d["dose"].where(d["male"] == 1, 0)),
        ("I(code.mask(code == 99))", lambda d: d["code"].mask(d["code"] == 99)),
        ("I(code.replace(99, np.nan))", lambda d: d["code"].mask(d["code"] == 99)),
        ("C(arm.fillna('drug'))", lambda d: d["arm"] == "placebo"),
        ("I(flag.fillna(False))", lambda d: d["dose"] > 4),
        ("I((dose > 4).fillna(True))", lambda d: ~(d["dose"] <= 4)),
        ("I(dose.fillna(np.mean(dose)))", lambda d: d["dose"].fillna(d["dose"].mean())),
        ("I((code & 2) + dose)", lambda d: (d["code"] & 2) + d["dose"]),
        (
            "I(dose.fillna(dose.groupby(male).transform('max')))",
            lambda d: d["dose"].fillna(d.groupby("male")["dose"].transform("max")),
        ),
        ("I(~flag)", lambda d: (d["dose"] <= 4).where(d["dose"].notna())),
        ("I(dose.isin([1, 2, 3]))", lambda d: (d["dose"] < 4).where(d["dose"].notna())),
        (
            "np.where(dose.astype(int) > 4, 1, 0)",
            lambda d: (d["dose"] > 4).where(d["dose"].notna()),
        ),
        ("I(dose.apply(lambda x: x > 4))", lambda d: (d["dose"] > 4).where(d["dose"].notna())),
    ],
)
@pytest.mark.parametrize("types", ["plain", "nullable", "categorical"])
def test_a_row_is_dropped_only_if_its_result_is_missing(terms, values, types):
    rows = ROWS.assign(flag=(ROWS["dose"] > 4).astype(object).where(ROWS["dose"].notna()))
    rows = {
        "plain": rows,
        "nullable": rows.convert_dtypes(),
        "categorical": rows.astype({"arm": "category"}),
    }[types]
    right = values(ROWS).astype(float).dropna()
    cohort = assembled(terms, rows)
    assert_array_equal(cohort.rows.index, right.index)
    assert_allclose(cohort.arrays.design["latency"][:, 0], right)


def test_new_rows_may_have_the_blanks_that_a_term_fills_in():
    encoder = assembled("dose.fillna(0) + C(arm.fillna('none'))").encoders["latency"]
    found = encoder.encode(pd.DataFrame({"dose": [None], "arm": [None]}))
    assert found.design.tolist() == [[0, 1, 0]]
    with pytest.raises(jc.DataError, match="Column 'dose' is missing in row 0"):
        assembled("I(dose > 4)").encoders["latency"].encode(pd.DataFrame({"dose": [None]}))
    with pytest.raises(jc.DataError, match="depends on the other rows"):
        assembled("I(dose.fillna(dose.mean()))").encoders["latency"].encode(ROWS)


def test_blanks_in_the_response_and_the_other_parts():
    rows = ROWS.assign(died=ROWS["time"].where(ROWS["event"] == 1))
    rows["seen"] = ROWS["time"].where(ROWS["event"] == 0)
    response = "Surv(dose.fillna(0) / 100, died.fillna(seen), died.notna())"
    model = jc.MixtureCure(
        f"{response} ~ offset(dose.fillna(0))",
        "arm.notna()",
        baseline="weibull",
        time_scale="is.na(dose)",
        background="dose.fillna(1) / 1000",
    )
    arrays = model.arrays(rows)
    assert_array_equal([arrays.time, arrays.event], [ROWS["time"], ROWS["event"]])
    assert_array_equal(arrays.entry * 100 > 0, arrays.design["time_scale"][:, 0] == 0)
    with pytest.raises(jc.DataError, match="time 'died' is missing"):
        cox("age", "Surv(died, died.notna())").arrays(rows)


@pytest.mark.parametrize(
    ("response", "same"),
    [
        ("Surv(event=event, time=time)", "Surv(time, event)"),
        ("Surv(time, time2=event, type='right')", "Surv(time, event)"),
        ("survival::Surv(event=event, time)", "Surv(time, event)"),
        ("Surv(time2=days, event=event, time=time)", "Surv(time, days, event)"),
        ("Surv(days, event, time=time)", "Surv(time, days, event)"),
        ('Surv(time, days, event, type="counting")', "Surv(time, days, event)"),
        ('Surv(time, days, type="interval2")', "Interval(time, days)"),
        ("Interval(right=days, left=time, entry=male)", "Interval(male, time, days)"),
        ("Surv(time, event, type='left')", None),
        ("Surv(time, days, event, type='interval')", None),
        ("Surv(time, event, origin=3)", None),
        ("Surv(time=time, time=event)", None),
        ("Surv(time, status=event)", None),
    ],
)
def test_the_arguments_of_the_response(response, same):
    if same is None:
        with pytest.raises(jc.DataError):
            cox("1", response)
    else:
        assert cox("1", response).layout().response == cox("1", same).layout().response


def test_a_dot_stands_for_the_columns_without_another_role():
    rows = ROWS[["time", "age", "event", "male", "stage", "days"]].assign(**{"a`b c": ROWS["code"]})
    assert_array_equal(design(". - days", rows), ROWS[["age", "male", "stage", "code"]])
    assert_array_equal(
        design(". + strata(male) + cluster(stage)", rows), ROWS[["age", "days", "code"]]
    )
    assert_array_equal(design(".^2", rows.iloc[:, :4]), design("age * male"))
    arrays = jc.MixtureCure("Surv(time, event) ~ 1", ".").arrays(rows.iloc[:, :5], cluster="stage")
    assert_array_equal(arrays.design["incidence"][:, 1:], ROWS[["age", "male"]])
    with pytest.raises(jc.DataError, match="stands for no column"):
        design(".", ROWS[["time", "event"]])


def test_cluster_in_a_formula_is_the_option():
    arrays = jc.MixtureCure("Surv(time, event) ~ age + cluster(factor(stage))").arrays(ROWS)
    assert arrays.cluster.tolist() == [0] * 12 + [1] * 12 + [2] * 12
    assert [x.shape[1] for x in arrays.design.values()] == [2, 1]
    with pytest.raises(jc.DataError, match="takes one cluster"):
        cox("age + cluster(stage)").arrays(ROWS, cluster="male")
    with pytest.raises(ValueError, match="takes no cluster"):
        jc.BayesianCure("Surv(time, event) ~ age + cluster(stage)")
    with pytest.raises(jc.DataError, match="must be columns"):
        jc.follow_up("Surv(time, event) ~ cluster(stage)", ROWS)


@pytest.mark.parametrize(
    "name", ["log", "scale", "C", "I", "np", "factor", "ns", "sqrt", "c", "NA"]
)
def test_a_column_may_have_any_functions_name(name):
    terms = "I(scale({0})) + C(stage) + np.log({0}) + log({0} + 1) + factor(male):sqrt({0})"
    rows = ROWS.rename(columns={"age": name})
    assert_array_equal(design(terms.format(name), rows), design(terms.format("age")))


@pytest.mark.parametrize(
    "names", [("a+", "a-"), ("a b", "a_b"), ("x)", "it's"), ("é (1)", 'é "1"')]
)
def test_quoted_names_are_kept_apart(names):
    terms = "scale(`{0}`) + scale(`{1}`) + ns(`{0}` * `{0}` / `{1}`, 2) + offset(center(`{1}`))"
    rows = ROWS.rename(columns=dict(zip(("age", "days"), names, strict=True)))
    found = assembled(terms.format(*names), rows).encoders["latency"].encode(rows[:3])
    right = assembled(terms.format("age", "days")).arrays
    assert_allclose(found.design, right.design["latency"][:3])
    assert_allclose(found.offset, right.offset["latency"][:3])


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("age*age", r"age\*age is just age"),
        ("male + log(age)^3", r"write I\(log\(age\) \*\* 3\)"),
        ("age + male - Age", "- Age removes nothing"),
        ("age %in% class", "with the main effect of b"),
        ("I(age > 40):days", r"for that write factor\(I\(age > 40\)\)"),
        ("male:age:age", "age:age is just age"),
        ("I(male | ph.ecog == 0)", r"For R's meaning write I\(male \| \(ph.ecog == 0\)\)"),
        ("relevel(factor(stage), ref=2)", "reference level 3, because a number is a position"),
    ],
)
def test_what_may_not_mean_what_it_seems_is_pointed_out(terms, message):
    with pytest.warns(UserWarning, match=message):
        design(terms)


@pytest.mark.parametrize("terms", ["(age + male)^2", "I((male | ph.ecog) == 0)", "ns(age, 3)"])
@pytest.mark.filterwarnings("error")
def test_an_ordinary_formula_is_quiet(terms):
    cohort = assembled(terms)
    assert_array_equal(design(terms), cohort.encoders["latency"].encode(ROWS).design)


@pytest.mark.parametrize(
    "basis",
    [
        "bs(age, df=4)",
        "ns(age, 3)",
        "ns(age, 2, Boundary.knots=c(30, 60))",
        "cr(age, df=3, constraints='center')",
    ],
)
def test_every_spline_warns_when_it_extrapolates(basis):
    encoder = assembled(basis).encoders["latency"]
    with pytest.warns(UserWarning, match="is extrapolated to 90, outside its fitted range"):
        assert np.isfinite(encoder.encode(NEW).design).all()


def test_any_python_that_the_user_types_still_works():
    terms = (
        "I(age.apply(lambda x: x if x > 40 and x < 60 else 0)) + np.tanh(scale(days))"
        " + I(np.array([x**2 for x in stage])) + C(`class`.str.upper()) + exp10(ph.ecog)"
        " + np.select([male == 1], [age], 0) + I(poly(age, 3)[:, 2]) + I(Q('code') / max(1, 2))"
    )
    age = ROWS["age"]
    right = [
        age.where(age.between(40, 60), 0),
        np.tanh((ROWS["days"] - ROWS["days"].mean()) / ROWS["days"].std()),
        ROWS["stage"] ** 2,
        *(ROWS["class"] == level for level in "bc"),
        10 ** ROWS["ph.ecog"],
        age * ROWS["male"],
        design("poly(age, 3)")[:, 2],
        ROWS["code"] / 2,
    ]
    assert_allclose(
        assembled(terms).encoders["latency"].encode(ROWS[:5]).design.T,
        np.array(right, float)[:, :5],
    )


@pytest.mark.parametrize(
    ("response", "terms"),
    [
        ("Surv(time, event)", "TIME"),
        ("Surv(time / 365, event == 1)", "age + event"),
        ("Surv(time, event)", "age + offset(log(time))"),
        ("Surv(time, event)", "age + strata(event)"),
        ("Surv(time, (event == 1) & (time < 90))", "event"),
        ("Surv(days - age, event)", "male:days"),
        ("Surv(age, days, event)", "I(days - age)"),
        ("Surv(age, age + time, event)", "time"),
        ("Interval(time, days)", "log(days)"),
    ],
)
def test_the_outcome_is_no_covariate(response, terms):
    with pytest.raises(jc.DataError, match="reads the outcome"):
        cox(terms, response).arrays(ROWS)


@pytest.mark.parametrize(
    "model",
    [
        jc.MixtureCure("Surv(time, event) ~ age", "time"),
        jc.MixtureCure("Surv(time, event) ~ age", baseline="weibull", time_scale="time"),
        jc.PromotionTimeCure("Surv(time, event) ~ event"),
        jc.AFTCure("Surv(time, event) ~ time"),
        jc.CopulaCure(
            "Surv(time, ph.ecog) ~ age", competing="C(ph.ecog)", copula=jc.Independence()
        ),
        jc.CumulativeIncidence("Surv(time, ph.ecog) ~ age", horizon=50, censoring="time"),
        jc.BayesianCure("Surv(time, event) ~ smooth(time)"),
    ],
    ids=lambda model: type(model).__name__,
)
def test_the_outcome_is_no_covariate_in_any_part_of_any_model(model):
    with pytest.raises(jc.DataError, match="reads the outcome"):
        model.arrays(ROWS)


@pytest.mark.parametrize(
    "response",
    [
        "Surv(days - age, event)",
        "Surv(age, days, event)",
        "Surv(age, age + time, event)",
        "Surv(time / age, event)",
    ],
)
@pytest.mark.filterwarnings("error")
def test_what_is_known_at_entry_is_a_covariate(response):
    assert_array_equal(cox("age", response).arrays(ROWS).design["latency"][:, 0], ROWS["age"])


@pytest.mark.filterwarnings("ignore:.*rows start where")
def test_time_is_a_covariate_of_rows_that_are_split_where_it_matters():
    def split(cuts):
        pieces = [
            ROWS.assign(
                start=start,
                time=ROWS["time"].clip(upper=stop),
                event=ROWS["event"] * (ROWS["time"] <= stop),
            )
            for start, stop in zip([0, *cuts], [*cuts, 100], strict=True)
        ]
        return pd.concat(pieces).query("start < time")

    response = "Surv(start, time, event)"
    assert (
        cox("male:log(time)", response).arrays(split(range(1, 100))).time.max()
        == ROWS["time"].max()
    )
    assert cox("male + I(male * (time > 50))", response).arrays(split([50])).entry.max() == 50
    years = cox("male + male:I(time > 50)", "Surv(start / 365, time / 365, event)")
    assert years.arrays(split([50])).entry.max() == 50 / 365
    with pytest.raises(jc.DataError, match="reads the outcome's time"):
        cox("male:log(time)", response).arrays(split([50]))


@pytest.mark.parametrize("terms", ["class:C(male)", "class * C(male)", "class * male"])
def test_the_strata_absorb_their_own_main_effect(terms):
    found = design(f"{terms} + strata(male)")
    both = np.c_[found, design("class * strata(male)")]
    assert found.shape[1] == np.linalg.matrix_rank(np.c_[both, ROWS["male"], 1 - ROWS["male"]]) - 2


def test_a_blank_renames_no_level():
    rows = ROWS.assign(site=ROWS["stage"].where(ROWS["dose"].notna()))
    assert jc.follow_up("Surv(time, event) ~ factor(site)", rows)["site"].astype(str).tolist() == [
        "2",
        "3",
        "5",
    ]
    assert assembled("C(site.fillna(0))", rows).encoders["latency"].names[0].endswith("[T.2]")


def test_a_dot_and_a_cluster_reach_the_fit_and_its_file(tmp_path):
    rows = followed(1)[["time", "event", "arm", "age", "count"]].assign(
        family=lambda d: d.index // 2
    )
    right = jc.Transformation(FORMULA).fit(rows, weights="count", cluster="family")
    model = cox(". + cluster(family)")
    model.fit(rows, weights="count").save(tmp_path / "a.jaxcure", data=True)
    for given in (None, model):
        loaded = jc.load(tmp_path / "a.jaxcure", model=given)
        pd.testing.assert_frame_equal(loaded.tidy(), right.tidy())
        pd.testing.assert_frame_equal(loaded.predict(times=1), right.predict(times=1))


@pytest.mark.slow
def test_a_study_reads_blanks_and_rounded_times_as_a_fit_does():
    def generate(key, n):
        a, b, c, d = jax.random.uniform(key, (4, n))
        start = jnp.round(50 * d, 1)
        return {
            "start": start,
            "end": jnp.round(start + jnp.ceil(-10 * jnp.log(a)) / 10, 1),
            "died": jnp.where(b < 0.8, 1.0, jnp.nan),
            "dose": jnp.where(c < 0.3, jnp.nan, c),
            "site": jnp.floor(3 * d),
        }

    model = cox(
        "dose.fillna(0) + factor(site) + I(site > 0 & dose > 0.6)",
        "Surv(end - start, died.notna())",
    )
    scenario = jc.Scenario(generate, model=model, truth={})
    with warnings.catch_warnings(action="ignore"):
        study = jc.study(scenario, n=150, replicates=1, seed=1)
    fit = model.fit(scenario.sample(150, seed=1))
    assert_allclose(study.estimates["estimate"], fit.tidy()["estimate"], atol=1e-7)


@pytest.mark.parametrize(
    ("response", "terms"),
    [
        ("Surv(pmin(time, age), event * (time <= age))", "male:log(time)"),
        ("Surv(time, event == 1 & ph.ecog > 0)", "ph.ecog"),
        ("Surv(ifelse(event == 1, time, days), event)", "time"),
    ],
)
def test_a_term_that_reads_part_of_the_outcome_is_pointed_out(response, terms):
    with pytest.warns(UserWarning, match="reads a column of the outcome"):
        cox(terms, response).arrays(ROWS)


def test_a_function_of_your_own_may_read_the_time_with_a_warning():
    model = jc.MaximumLikelihood(lambda theta, subject: 0.0, "Surv(time, event) ~ log(time)")
    with pytest.warns(UserWarning, match="reads the outcome's time"):
        assert_allclose(model.arrays(ROWS).design["latency"][:, 0], np.log(ROWS["time"]))


def test_a_layout_without_a_column_keeps_its_baseline():
    response, terms = parse_formula("Surv(time, event) ~ arm + age")
    layout = Layout(response, {"incidence": replace(terms, has_baseline=True)})
    smaller = layout.without(["age"], pd.Index(["time", "event", "arm", "age"])).parts["incidence"]
    assert (str(smaller), smaller.has_baseline) == ("arm", True)
