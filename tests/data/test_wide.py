"""Tables with many plain columns, and matrices."""

import numpy as np
import pandas as pd
import pytest

import jaxcure as jc
from tests.support.sparse import wide_table

DOT = jc.Transformation("Surv(time, event) ~ .")
LASSO = jc.Lasso(0.1)


@pytest.fixture(scope="module")
def table():
    return wide_table(0, 120, 200, cure=False)


def test_a_block_of_columns_is_coded_as_each_would_be(table):
    data = table.assign(group=np.tile(list("abc"), 40), x7=table["x7"].round().astype(np.int8))
    data.loc[3, "x150"] = np.nan
    model = jc.MixtureCure("Surv(time, event) ~ x199 + group + . + x1:group + I(x2 ** 2)")
    kept = data.drop(index=3)
    b, c = (1.0 * (kept["group"] == level) for level in "bc")
    plain = kept[[f"x{k}" for k in range(199)]]
    expected = np.c_[kept["x199"], b, c, plain, kept["x2"] ** 2, kept["x1"] * b, kept["x1"] * c]
    design = model.arrays(data, penalty=LASSO).design
    np.testing.assert_array_equal(design["latency"], expected)
    np.testing.assert_array_equal(design["incidence"], np.c_[np.ones(119), expected])


def test_a_matrix_stands_for_its_columns(table, tmp_path):
    matrix = table.filter(like="x").to_numpy()
    data = {"time": table["time"], "event": table["event"], "genes": matrix}
    fit = jc.Transformation("Surv(time, event) ~ genes").fit(data, penalty=LASSO)
    expected = DOT.fit(table, penalty=LASSO)
    assert fit.tidy()["term"].tolist() == [f"genes[{k}]" for k in range(200)]
    np.testing.assert_array_equal(fit.tidy()["estimate"], expected.tidy()["estimate"])
    fit.save(tmp_path / "fit.jaxcure")
    found = jc.load(tmp_path / "fit.jaxcure").predict({"genes": matrix[:3]}, times=[1])
    pd.testing.assert_frame_equal(found, expected.predict(times=[1]).head(3))
    with pytest.raises(jc.DataError, match="has 119 rows, and not 120"):
        DOT.fit(data | {"genes": matrix[1:]}, penalty=LASSO)


def test_a_penalty_may_name_a_matrix(table):
    matrix = table.filter(like="x").to_numpy()
    data = {**table[["time", "event"]], "clinical": matrix[:, :2], "genes": matrix[:, 2:]}
    by_matrix = jc.Lasso(0.1, unpenalised=["clinical"], weights={"genes": 2, "genes[0]": 1})
    by_column = jc.Lasso(0.2, unpenalised=["x0", "x1"], weights={"x2": 0.5})
    found = DOT.fit(data, penalty=by_matrix).tidy()["estimate"]
    expected = DOT.fit(table, penalty=by_column).tidy()["estimate"]
    np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize(
    ("value", "message"),
    [(np.nan, "'x90' is missing"), (np.inf, "'x90' is not finite"), ("high", "not a number")],
)
def test_new_rows_are_checked(value, message, table):
    new = table.head(2).assign(x90=[0.0, value])
    with pytest.raises(jc.DataError, match=message):
        DOT.fit(table, penalty=LASSO).predict(new, times=[1])


def test_a_code_for_missing_is_found_among_many_columns(table):
    data = table.assign(x90=np.r_[1e9, table["x90"][1:]])
    with pytest.raises(jc.DataError, match="'x90' is over a million typical deviations"):
        DOT.arrays(data, penalty=LASSO)


def test_only_a_penalty_that_selects_takes_thousands_of_columns():
    data = wide_table(0, 30, 5000)
    assert DOT.arrays(data, penalty=LASSO).design["latency"].shape == (30, 5000)
    with pytest.raises(jc.DataError, match=r"limit is 2,000 columns.*model\.path"):
        DOT.fit(data, penalty="ridge")
