"""The Kaplan-Meier and Turnbull tables."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcure as jc
from tests.support.flexible import peer_case

# At risk, events, censored, then the estimate, its standard error and its limits.
SURVFIT = [
    [3255, 217, 98, 0.9382348391, 0.0040619481, 0.9297579889, 0.9457187473],
    [1220, 159, 1878, 0.887718681, 0.0055103726, 0.8764201747, 0.8980451055],
    [311, 138, 10, 0.6955367273, 0.0216322653, 0.6508699312, 0.7356829233],
    [89, 56, 166, 0.5642686138, 0.0236668088, 0.5165265383, 0.6091741354],
]
ROWS = pd.DataFrame(
    {
        "entry": [0, 0, 0, 1, 2, 0, 3.5],
        "time": [1, 2, 2, 3, 4, 5, 6],
        "event": [1, 1, 0, 1, 0, 1, 0],
        "count": [1, 2, 1, 3, 1, 1, 2],
    }
)


def test_a_small_table_worked_on_paper():
    table = jc.kaplan_meier("Surv(entry, time, event) ~ 1", ROWS)
    assert table["at_risk"].tolist() == [4, 4, 3, 3, 2, 1]
    assert table["events"].tolist() == [1, 1, 1, 0, 1, 0]
    assert table["censored"].tolist() == [0, 1, 0, 1, 0, 1]
    survival = np.cumprod([3 / 4, 3 / 4, 2 / 3, 1, 1 / 2, 1])
    assert_allclose(table["estimate"], survival)
    greenwood = np.cumsum([1 / 12, 1 / 12, 1 / 6, 0, 1 / 2, 0])
    assert_allclose(table["std_error"], survival * np.sqrt(greenwood))


def test_against_survfit():
    """From `summary(survfit(..., conf.type = "log-log"), times)` in R's survival."""
    wilms = jc.datasets.load("nwtco")
    table = jc.kaplan_meier("Surv(time, event) ~ unfavourable_central", wilms, times=[365, 3000])
    assert_allclose(table.iloc[:, 2:], SURVFIT, atol=1e-9)


def test_chosen_times():
    table = jc.kaplan_meier(
        "Surv(entry, time, event) ~ 1", ROWS, times=[7, 0.5, 3.2, 0.1 * 3 / 0.3]
    )
    assert table["at_risk"].tolist() == [4, 4, 2, 0]
    assert table["events"].tolist() == [0, 1, 2, 1]
    assert_allclose(table["estimate"], [1, 3 / 4, 3 / 8, np.nan])
    all_died = jc.kaplan_meier("Surv(time, event) ~ 1", ROWS.assign(event=1), times=[7])
    assert all_died["estimate"].tolist() == [0]


def test_a_frequency_is_a_repeated_row():
    formula = "Surv(entry, time, event) ~ 1"
    repeated = ROWS.loc[ROWS.index.repeat(ROWS["count"])]
    weighted = jc.kaplan_meier(formula, ROWS, weights="count")
    pd.testing.assert_frame_equal(weighted, jc.kaplan_meier(formula, repeated))


@pytest.mark.parametrize("name", ["hdsd", "smoking"])
def test_turnbull_against_icenreg(name, shared, read):
    peer = peer_case(shared, f"h-turnbull-{name}")
    table = jc.kaplan_meier("Interval(left, right) ~ 1", read(name))
    assert_allclose(table["time"], peer["times"])
    assert_allclose(table["estimate"], peer["survival"], atol=1e-6)
    assert_allclose(1 - table["probability"].cumsum(), table["estimate"], atol=1e-8)


def test_turnbull_is_unknown_inside_an_interval():
    rows = {"left": [1, 3, 4, 6], "right": [2, 3, 5, np.inf]}
    table = jc.kaplan_meier("Interval(left, right) ~ 1", rows, times=[1, 1.5, 2, 3, 4.5, 6, 7])
    assert_allclose(table["estimate"], [1, np.nan, 0.75, 0.5, np.nan, 0.25, np.nan], atol=1e-7)


def test_a_group_without_events():
    rows = {"left": [1, 3, 4, 6], "right": [2, 4, np.inf, np.inf], "arm": [0, 0, 1, 1]}
    table = jc.kaplan_meier("Interval(left, right) ~ arm", rows, times=[5])
    assert_allclose(table["estimate"], [0, 1])
    assert jc.kaplan_meier("Interval(left, right) ~ arm", rows)["arm"].tolist() == [0, 0]


def test_a_risk_set_of_fractional_weights_empties_exactly():
    rows = {"entry": [0, 2, 2], "time": [1, 3, 4], "event": [1, 1, 0], "w": [0.1, 0.7, 0.7]}
    table = jc.kaplan_meier("Surv(entry, time, event) ~ 1", rows, weights="w", times=[1, 9])
    assert not table[["estimate", "std_error", "conf_high"]].to_numpy().any()
