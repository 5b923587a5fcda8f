"""Formulas as R users type them."""

import re
from pathlib import Path

import numpy as np
import pytest

import jaxcure as jc
from tests.cases.support import AGE, assert_close, cox, estimates, outcome


@pytest.mark.parametrize(
    ("terms", "expected"),
    [  # coxph(y ~ <the same terms>)
        pytest.param("factor(hospital)", [0.751716, -0.091763, -0.864824], id="factor"),
        pytest.param('relevel(factor(group), ref="aml_low")', [0.574182, 0.956805], id="relevel"),
        pytest.param("sqrt(age)", [0.094763], id="sqrt"),
    ],
)
def test_r_terms(bmt, terms, expected):
    """The everyday terms of an R formula give R's coefficients."""
    assert_close(estimates(cox(terms, bmt)), expected)


def test_r_dot(bmt):
    """`~ .` stands for every column outside the response."""
    data = bmt[["time", "event", "age", "fab"]]
    assert_close(estimates(cox(".", data)), [0.010231, 0.630042])  # coxph(y ~ .)


def test_r_cluster(bmt):
    """`cluster(id)` in the formula gives the robust standard error."""
    fit = cox("age + cluster(family)", bmt.assign(family=bmt.index // 2))
    assert_close(fit.tidy()["std_error"], [0.012405])  # coxph(y ~ age + cluster(family))


def test_r_named_arguments_of_surv(bmt):
    """`Surv` takes its arguments by name."""
    assert_close(estimates(cox("age", bmt, "Surv(time=time, event=event)")), [AGE])


def assert_is_r_natural_spline(terms, bmt):
    predicted = cox(terms, bmt).predict({"age": [10, 30, 50]}, times=[365])
    # survfit(coxph(y ~ ns(age, df = 3)), data.frame(age = c(10, 30, 50))), at 365
    assert_close(predicted["estimate"], [0.200444, 0.604800, 0.544812])


def test_r_natural_spline(bmt):
    """`ns()` is R's natural spline, with R's knots."""
    assert_is_r_natural_spline("ns(age, df=3)", bmt)


def test_the_manual_offers_no_other_model_for_ns(bmt):
    """A `cr()` that the manual offers in place of `ns(x, 3)` fits R's model."""
    page = Path(jc.__file__).parents[1] / "docs" / "reference" / "migrating.md"
    if not page.exists():
        pytest.skip("the manual is not beside the package")
    for row in re.findall(r"^\|.*`ns\(x, 3\)`.*", page.read_text(encoding="utf-8"), re.MULTILINE):
        for arguments in re.findall(r"`cr\(x(.*?)\)`", row):
            assert_is_r_natural_spline(f"cr(age{arguments})", bmt)


def test_an_event_of_dead_and_alive(bmt):
    """Either Dead is the event, or a DataError shows the comparison with the column's own label."""
    bmt["status"] = np.where(bmt["event"], "Dead", "Alive")
    fit, said = outcome(lambda: cox("age", bmt, "Surv(time, status)"))
    if fit is None:
        assert re.search(r"status == ['\"]Dead['\"]", said), said
    else:
        assert_close(estimates(fit), [AGE])


@pytest.mark.parametrize("terms", ["age + age**2", "age + age^2"])
def test_a_square_is_not_dropped_in_silence(bmt, terms):
    """Either the square is fitted, or a warning or DataError says that it is not."""
    fit, said = outcome(lambda: cox(terms, bmt))
    if not said:
        assert_close(estimates(fit), [-0.060376, 0.001144])  # coxph(y ~ age + I(age^2))


@pytest.mark.parametrize("terms", ["group * strata(male)", "group:C(male) + strata(male)"])
def test_a_factor_has_an_effect_in_each_stratum(bmt, terms):
    """A factor crossed with the strata converges, to the curves of a fit in each stratum."""
    fit = cox(terms, bmt)
    assert fit.status == "converged"
    new = {"group": ["all", "aml_high", "aml_low"] * 2, "male": [0, 0, 0, 1, 1, 1]}
    # survfit(coxph(y ~ group, subset = male == 0)) at 365, and the same for male == 1
    expected = [0.433188, 0.286959, 0.715678, 0.632543, 0.548938, 0.738474]
    assert_close(fit.predict(new, times=[365])["estimate"], expected)


def test_a_column_may_share_its_name_with_a_function(bmt):
    """A column named `center` can stand beside a call of `center()`."""
    fit = cox("center(age) + C(center)", bmt.rename(columns={"hospital": "center"}))
    # coxph(y ~ age + factor(hospital))
    assert_close(estimates(fit), [0.019449, 0.720377, -0.202992, -0.978478])


def test_names_that_differ_in_a_sign_are_scaled_apart(bmt):
    """`CD4+` and `CD4-` each have their own mean and standard deviation."""
    data = bmt.rename(columns={"age": "CD4+", "wait_time": "CD4-"})
    fit = cox("scale(`CD4+`) + scale(`CD4-`)", data)
    assert_close(estimates(fit), [0.104940, -0.012678])  # coxph(y ~ scale(age) + scale(wait_time))


def test_one_quoted_name_may_begin_with_another(bmt):
    """`dose mg kg` and `dose mg` can stand in one expression."""
    data = bmt.rename(columns={"age": "dose mg kg", "donor_age": "dose mg"})
    fit = cox("I(`dose mg kg` / `dose mg`)", data)
    assert_close(estimates(fit), [0.380207])  # coxph(y ~ I(age / donor_age))


def test_a_spline_predicts_beyond_the_fitted_range(bmt):
    """`bs()` extrapolates to an age of 55, with a warning, when the oldest subject was 52."""
    fit = cox("bs(age, df=4)", bmt)
    predicted, said = outcome(lambda: fit.predict({"age": [30, 55]}, times=[365]))
    assert predicted is not None, said
    # survfit(coxph(y ~ bs(age, df = 4)), data.frame(age = c(30, 55))), at 365
    assert_close(predicted["estimate"], [0.603322, 0.773398])
    assert said, "no warning"
