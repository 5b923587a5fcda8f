"""Predictions and warnings where the data leave something undetermined."""

import re

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxcure as jc
from tests.cases.support import assert_close, cox, estimates, outcome


@pytest.mark.filterwarnings("ignore::jaxcure.ConvergenceWarning")
def test_a_level_without_events_leaves_the_other_intervals(bmt):
    """Rows of the other levels keep their intervals when one rare level has no events."""
    bmt.loc[bmt.index[bmt["event"] == 0][:3], "group"] = "rare"
    predicted = cox("group", bmt).predict({"group": ["all", "aml_low"]}, times=[365])
    # survfit(coxph(y ~ group), data.frame(group = c("all", "aml_low"))), at 365
    expected = [[0.364087, 0.649130], [0.608005, 0.811169]]
    assert_allclose(predicted[["conf_low", "conf_high"]], expected, atol=1e-4)


def test_brier_score_at_the_end_of_the_study(bmt):
    """When everybody is followed to day 730, the score on that day is a plain mean square."""
    data = bmt.query("event == 1 or time > 730")
    data = data.assign(event=data["event"] * (data["time"] <= 730), time=data["time"].clip(0, 730))
    fit = cox("fab", data)
    risk = 1 - fit.predict(data, times=[730])["estimate"].to_numpy()
    assert_close(fit.accuracy(times=[730]).tidy()["brier"], [np.mean((data["event"] - risk) ** 2)])


def test_no_excess_mortality_is_named():
    """With fewer deaths than the life table expects, a warning or DataError says just that."""
    rng, n = np.random.default_rng(2), 284
    death = rng.exponential(1 / 0.10, n)
    data = {"time": death.clip(0, 10), "event": death <= 10, "x": rng.integers(0, 2, n)}
    model = jc.MixtureCure("Surv(time, event) ~ x", baseline="weibull", background="rate")
    _, said = outcome(lambda: model.fit(pd.DataFrame(data).assign(rate=0.13)))
    assert re.search("excess|expected", said, re.IGNORECASE), said


def test_a_family_of_your_own_is_not_called_gompertz(e1684):
    """A negative parameter that happens to be named `shape` brings no remark about Gompertz."""

    class PowerHazard(jc.Family):
        names = ("log_rate", "shape")

        def cumulative_hazard(self, time, log_rate, shape):
            return (time * jnp.exp(log_rate)) ** jnp.exp(shape)

        def start(self, rate):
            return jnp.log(rate), 0.0

    fit = jc.MixtureCure("Surv(time, event) ~ treatment", baseline=PowerHazard()).fit(e1684)
    assert estimates(fit)[-1] < 0
    assert "Gompertz" not in fit.summary()


def test_an_event_in_a_risk_set_of_one_is_pointed_out():
    """One early entrant who fails while alone at risk can halve the cure fraction: say so."""
    rng, n = np.random.default_rng(1), 284
    onset = np.where(rng.random(n) < 0.4, np.inf, 1 + rng.exponential(2, n))
    entry, end = rng.uniform(0.5, 1, n), rng.uniform(8, 15, n)
    data = pd.DataFrame({"entry": entry, "time": np.minimum(onset, end), "event": onset <= end})
    model = jc.MixtureCure("Surv(entry, time, event) ~ 1")
    assert not outcome(lambda: model.fit(data))[1]
    data.loc[0] = [0, 0.2, True]
    assert outcome(lambda: model.fit(data))[1], "no warning and no DataError"


def test_scores_on_the_last_day_with_earlier_censoring_and_tied_events(bmt):
    """Events on that day count, and those censored on it are survivors."""
    data = bmt.assign(event=bmt["event"] * (bmt["time"] <= 730), time=bmt["time"].clip(0, 730))
    data.loc[data.index[data["time"] == 730][:4], "event"] = 1
    data.loc[data.index[data["time"] < 730][::5], "event"] = 0
    fit = cox("fab", data)
    found = fit.accuracy(times=[730])
    # Half a day more for those censored on the last day makes it an ordinary day.
    later = data.assign(time=data["time"] + 0.5 * data.eval("time == 730 and event == 0"))
    ordinary = fit.accuracy(later, times=[730])
    assert_close(found.tidy(), ordinary.tidy())
    assert_close(found.calibration(), ordinary.calibration())
    survival = stats.ecdf(stats.CensoredData.right_censored(data["time"], data["event"] == 0)).sf
    assert_close(found.tidy()["observed"], 1 - survival.evaluate([730]))
    with pytest.raises(jc.DataError, match="longest follow-up, 730"):
        fit.accuracy(times=[731])


@pytest.mark.slow
def test_cross_validation_on_the_last_day(bmt):
    data = bmt.query("event == 1 or time > 730")
    data = data.assign(event=data["event"] * (data["time"] <= 730), time=data["time"].clip(0, 730))
    found = cox("fab", data).cross_validate(5, times=[730], seed=1)
    errors = data["event"].to_numpy() - found.risks["risk"]
    assert_close(found.tidy()["brier"], [np.mean(errors**2)])


def test_the_gompertz_family_has_its_remark():
    """A hazard that falls with time gives a negative shape, and one that rises does not."""
    rng, n = np.random.default_rng(0), 284
    model = jc.MixtureCure("Surv(time, event) ~ 1", baseline="gompertz")
    for shape in (-0.3, 0.3):
        rise = 1 + shape * rng.exponential(1, n)
        onset = np.where(rise > 0, np.log(np.abs(rise)) / shape, np.inf)
        onset[rng.random(n) < 0.3] = np.inf
        fit, _ = outcome(lambda x=onset: model.fit({"time": x.clip(0, 20), "event": x <= 20}))
        assert (estimates(fit)[-1] < 0) == (shape < 0)
        assert ("Gompertz shape is negative" in fit.summary()) == (shape < 0)
