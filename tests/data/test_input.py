"""Bad input is refused by column, row and remedy; odd but sound input is accepted."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcure as jc
from tests.support.simulate import FORMULA

MODEL = jc.MixtureCure(FORMULA)


def cox(terms):
    return jc.Transformation(f"Surv(time, event) ~ {terms}")


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("time", -1.0, r"time 'time' is negative in rows p5, p9 .*zero or more"),
        ("time", np.nan, r"time 'time' is missing in rows p5, p9\. Give"),
        ("time", "soon", r"time 'time' is not a number in rows p5, p9 \(found 'soon'\)"),
        ("event", 2, r"event 'event' is not 0 or 1 in rows p5, p9 .*event == 2"),
        ("event", "yes", r"event 'event' is not a number in rows p5, p9"),
        ("age", np.inf, r"'age' is not finite in rows p5, p9 .*drop the rows"),
        ("age", "n/a", r"'age' is not a number in rows p5, p9 .*C\(age\)"),
        ("age", -1e8, r"'age' is over a million typical deviations .* rows p5, p9"),
        ("count", -1, r"weight 'count' is negative in rows p5, p9 .*zero or more"),
        ("count", np.inf, r"weight 'count' is infinite in rows p5, p9"),
    ],
)
def test_bad_values(data, column, value, message):
    data.index = [f"p{i}" for i in data.index]
    data[column] = data[column].astype(object)
    data.loc[["p5", "p9"], column] = value
    with pytest.raises(jc.DataError, match=message):
        MODEL.fit(data, weights="count")


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("Agee", "no column 'Agee'. Did you mean 'age'"),
        ("np.log(agee)", "no column 'agee'"),
        ("log(ph.ecog)", "no column 'ph.ecog'"),
        ("pspline(age)", r"For a spline write ns\(x, 3\)"),
        ("frailty(site)", r"frailty=Frailty\('x'\)"),
        ("tt(age)", "give varying="),
        ("scale", "no column 'scale'"),
        ("arm + offset(exposure)", "no column 'exposure'"),
        ("arm + I(0 * age + 3)", r"'I\(0 \* age \+ 3\)' is constant"),
        ("C(age > 100)", "is constant"),
        ("arm + age + I(1e9 * age - 5)", r"'I\(.*\)' is collinear with 'age' in"),
        ("site + I(site == 'west')", r"collinear with 'site\[T.west\]'"),
        ("np.log(age)", r"'np.log\(age\)' is not finite in rows"),
        ("offset(np.log(arm))", "offset .* is not finite in rows"),
        ("C(site, levels=['north', 'south'])", "found 'west'"),
        ("C(age) + arm", "a level for every row"),
        ("arm + I(arm ^ 2)", r"'I\(arm \*\* 2\)' is collinear"),
        ("arm - offset(age)", r"offset\(-x\)"),
        ("arm + I((arm > 0) + (arm > 0))", "collinear"),
        ("I(arm == 'yes')", "cannot be evaluated"),
        ("np.where(age > 0, 'old', 'young')", r"gives text\. Write C"),
        ("I(age * 1e-170)", "less extreme unit"),
        ("Q(age)", "cannot be evaluated"),
        ("nonesuch(age)", "cannot be evaluated"),
    ],
)
def test_bad_terms(data, terms, message):
    with pytest.raises(jc.DataError, match=message):
        cox(terms).fit(data)


@pytest.mark.parametrize(
    "formula",
    ["time ~ arm", "Surv(time) ~ arm", "arm + age", "Surv(time, event) ~ arm +", 3,
     "Surv(time, event) ~ arm | age", "Surv(time, event) ~ arm:offset(age)"],
)  # fmt: skip
def test_a_bad_formula_fails_when_the_model_is_built(formula):
    with pytest.raises(jc.DataError):
        jc.MixtureCure(formula)


@pytest.mark.parametrize(
    "build",
    [
        lambda: jc.MixtureCure(FORMULA, link="exp"),
        lambda: jc.MixtureCure(FORMULA, tail="long"),
        lambda: jc.PromotionTimeCure(FORMULA, link="cloglog"),
        lambda: jc.PromotionTimeCure(FORMULA, cure_threshold=np.nan),
        lambda: jc.Transformation(FORMULA, transform="aft"),
        lambda: jc.Transformation(FORMULA, baseline="nonesuch"),
        lambda: jc.Logarithmic(-1),
        lambda: jc.BoxCox(np.nan),
        lambda: MODEL.fit({}, variance="robust"),
        lambda: MODEL.fit({}, solver="bfgs"),
        lambda: jc.datasets.load("nonesuch"),
    ],
)
def test_bad_options(build):
    with pytest.raises(ValueError, match="must be"):
        build()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(event=0), "no events: 'event' is 0 in all 120 rows"),
        (lambda d: d.iloc[:0], "no rows"),
        (lambda d: d.assign(age=np.nan), "each one lacks a value in 'age'"),
        (lambda d: d.assign(time=np.inf), "of an event is infinite"),
        (lambda d: d.assign(time=pd.to_timedelta(d["time"], unit="D")), "plain numbers"),
        (lambda d: d.assign(age=pd.to_datetime(d.index, unit="D")), "plain numbers"),
        (lambda d: d.assign(age=d["age"].astype(str)), "numbers stored as text"),
        (lambda d: pd.concat([d, d["age"]], axis=1), "2 columns named 'age'"),
        (lambda d: d.assign(age=[[1]] * len(d)), "not a single value"),
        (lambda d: d.to_numpy(), "must be a pandas or polars DataFrame"),
    ],
)
def test_bad_tables(data, change, message):
    with pytest.raises(jc.DataError, match=message):
        MODEL.fit(change(data))


def test_decimal_commas_do_not_become_a_factor(data):
    data["dose"] = np.where(data["arm"], "0,5", "1,5")
    with pytest.raises(jc.DataError, match=r"found '.,5', '.,5'.*decimal point"):
        cox("dose").fit(data)
    assert cox("C(dose)").fit(data).converged


def test_levels_that_look_alike_get_a_warning(data):
    data["site"] = data["site"].replace({"west": "North."})
    with pytest.warns(UserWarning, match=r"look alike: 'North.', 'north'"):
        cox("site").fit(data)
    with pytest.warns(UserWarning, match=r"look alike: 'North.', 'north'"):
        cox("age + strata(site)").arrays(data)


def test_an_identifier_is_refused_as_a_factor(data):
    many = pd.concat([data] * 10, ignore_index=True).assign(id=lambda d: "p" + d.index.astype(str))
    with pytest.raises(jc.DataError, match="'id' has 1,200 levels"):
        cox("id").fit(many)


def test_weights_must_line_up_with_the_rows(data):
    for weights in (np.ones(3), data["count"][::-1], "counts"):
        with pytest.raises(jc.DataError):
            MODEL.fit(data, weights=weights)


def test_infinite_times_and_the_cure_threshold(data):
    endless = data.assign(time=data["time"].where(data["time"] < 5, np.inf))
    plain = jc.PromotionTimeCure(FORMULA).fit(data).tidy()
    pd.testing.assert_frame_equal(jc.PromotionTimeCure(FORMULA).fit(endless).tidy(), plain)
    threshold = jc.PromotionTimeCure(FORMULA, cure_threshold=5).fit(data)
    pd.testing.assert_frame_equal(threshold.tidy(), plain)
    with pytest.raises(jc.DataError, match="past cure_threshold=1 in rows"):
        jc.PromotionTimeCure(FORMULA, cure_threshold=1).fit(data)
    with pytest.raises(jc.DataError, match="fit a cure model"):
        cox("arm").fit(endless)


def test_only_rows_missing_a_used_column_are_dropped(data):
    expected = MODEL.fit(data.drop(index=[4, 7, 8])).tidy()
    data.loc[[4, 7], "age"], data.loc[8, "event"], data.loc[20:40, "site"] = np.nan, np.nan, None
    fit = jc.MixtureCure("Surv(time, event == 1) ~ arm + age").fit(data)
    pd.testing.assert_frame_equal(fit.tidy(), expected)
    assert "3 with missing values (event: 1, age: 2)" in str(fit)


def test_column_types_and_names(data):
    expected = cox("site + age").fit(data).tidy()["estimate"]
    spare_level = pd.Categorical(data["site"], ["east", "north", "south", "west"])
    for table in (data.convert_dtypes(), data.assign(site=spare_level), data.to_dict("list")):
        assert_allclose(cox("site + age").fit(table).tidy()["estimate"], expected)
    odd = data.rename(columns={"time": "days on", "age": "âge.y", "site": "class"})
    model = jc.Transformation("Surv(`days on`, ~censored) ~ class + `âge.y`")
    assert_allclose(model.fit(odd.assign(censored=odd["event"] == 0)).tidy()["estimate"], expected)
    dotted = jc.Transformation("Surv(os.time, event) ~ site + age")
    assert_allclose(
        dotted.fit(data.rename(columns={"time": "os.time"})).tidy()["estimate"], expected
    )


def test_factors_interactions_and_transforms(data):
    by_hand = data.assign(
        south=(data["site"] == "south") * 1, west=(data["site"] == "west") * 1, sq=data["age"] ** 2
    ).assign(both=data["arm"] * data["age"])
    fit = jc.MixtureCure("Surv(time, event) ~ 0 + site", "arm * age + I(age ** 2)").fit(data)
    plain = jc.MixtureCure("Surv(time, event) ~ south + west", "arm + age + sq + both").fit(by_hand)
    terms = ["Intercept", "arm", "age", "I(age ** 2)", "arm:age", "site[T.south]", "site[T.west]"]
    assert list(fit.tidy()["term"]) == terms
    assert_allclose(fit.tidy()["estimate"], plain.tidy()["estimate"], atol=1e-10)


def test_the_default_incidence_has_the_terms_but_not_the_offset(data):
    data["offset"] = 0.25 * data["age"]
    shifted = jc.MixtureCure(f"{FORMULA} + offset(offset)").fit(data).tidy()["estimate"]
    assert_allclose(shifted, MODEL.fit(data).tidy()["estimate"] - [0, 0, 0, 0, 0.25], atol=1e-8)


def test_bundled_data():
    assert jc.datasets.load("nwtco")["event"].agg(["size", "sum"]).tolist() == [4028, 571]
    assert jc.datasets.load("stanford_heart")["event"].agg(["size", "sum"]).tolist() == [65, 41]
