"""The plots of hazards, against the hazards that generated the data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcure as jc

pytestmark = pytest.mark.slow

SCALES = (1.0, 1.5)
CURED = 0.3


def true_hazard(kind, arm, time):
    alive = (1 - CURED) * np.exp(-((time / SCALES[arm]) ** 2))
    return 2 * time / SCALES[arm] ** 2 * (alive / (alive + CURED) if kind == "hazard" else 1)


@pytest.fixture(scope="module")
def rows():
    """The onsets are evenly spaced quantiles, so that any gap is the smoother's and not noise."""
    onset = np.r_[np.sqrt(-np.log((np.arange(700) + 0.5) / 700)), np.full(300, np.inf)]
    onset = np.concatenate([scale * onset for scale in SCALES])
    visit = np.ceil(onset * 10) / 10
    return pd.DataFrame(
        {
            "arm": np.repeat([0, 1], 1000),
            "time": np.minimum(onset, 8),
            "event": onset < 8,
            "left": np.minimum(np.round(visit - 0.1, 1), 8),
            "right": visit,
        }
    )


@pytest.mark.parametrize(
    ("response", "baseline", "labels"),
    [
        ("Interval(left, right)", {"baseline": "weibull"}, ["Turnbull, smoothed", "Fitted"]),
        ("Surv(time, event)", {}, ["Kaplan-Meier, smoothed", "Fitted, smoothed"]),
    ],
)
def test_both_lines_follow_the_true_hazard(rows, response, baseline, labels):
    fit = jc.MixtureCure(f"{response} ~ arm", **baseline).fit(rows, starts=1)
    for kind in ("hazard", "uncured_hazard"):
        lines = fit.plot("arm", kind=kind).lines
        assert [x.get_label() for x in lines] == [f"{x}, arm = {k}" for k in (0, 1) for x in labels]
        for position, line in enumerate(lines):
            arm = position // 2
            times, drawn = line.get_data()
            truth = true_hazard(kind, arm, times)
            assert_allclose(drawn, truth, atol=0.05 * truth.max())
            assert times[-1] == pytest.approx(SCALES[arm] * np.sqrt(-np.log(0.05)), abs=0.1)
            if line.get_label().startswith("Fitted, arm"):
                predicted = fit.predict({"arm": arm}, kind, times=times)["estimate"]
                assert_allclose(drawn, predicted, rtol=1e-3)


def test_a_group_without_events_and_a_model_without_cure(rows):
    fit = jc.Transformation("Surv(time, event) ~ arm").fit(rows)
    labels = [line.get_label() for line in fit.plot("event", kind="hazard").lines]
    assert [label.split(", ")[-1] for label in labels] == ["event = True"] * 2
    with pytest.raises(ValueError, match="without cure"):
        fit.plot(kind="uncured_hazard")
