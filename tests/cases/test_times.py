"""Times that differ by rounding alone, and the outcome among the covariates."""

import numpy as np
import pandas as pd
import pytest

import jaxcure as jc
from tests.cases.support import FAB, assert_close, cox, estimates


def test_times_equal_but_for_rounding_are_tied(bmt):
    """Durations from subtracting decimal ages give the fit of the same durations typed in."""
    bmt["age_in"] = bmt["age"] + bmt["donor_age"] % 10 / 10
    bmt["age_out"] = (bmt["age_in"] + np.ceil(bmt["time"] / 36.5) / 10).round(1)
    # coxph(Surv(age_out - age_in, event) ~ fab)
    assert_close(estimates(cox("fab", bmt, "Surv(age_out - age_in, event)")), [0.618616])


def test_rows_that_meet_but_for_rounding_do_not_overlap(bmt):
    """Splitting changes nothing, though one row ends at 0.1 + 0.2 and the next starts at 0.3."""
    bmt["id"] = bmt.index
    rows = pd.concat([bmt.assign(start=0, time=0.1 + 0.2, event=0), bmt.assign(start=0.3)])
    assert_close(estimates(cox("fab", rows, "Surv(start, time, event)", id="id")), [FAB])


def test_the_outcome_time_is_refused_as_a_covariate(bmt):
    """`x:log(time)` reads the subject's own outcome, and is no effect that changes with time."""
    # What is meant, coxph(y ~ male + tt(male), tt = \(x, t, ...) x * log(t)), is -0.314 and 0.016.
    with pytest.raises(jc.DataError, match="time"):
        cox("male + male:log(time)", bmt)
