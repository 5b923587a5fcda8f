"""The mixture model for competing causes under delayed entry, and with strata."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcure as jc
from tests.models.competing_mixture import reference
from tests.models.competing_mixture.reference import INCIDENCE, LATE_SCENARIO
from tests.support.flexible import assert_is_maximum

pytestmark = pytest.mark.slow
BOTH = "Surv(entry, time, cause) ~ arm + strata(site)"


@pytest.fixture(scope="module")
def rows():
    frame = LATE_SCENARIO.sample(600, seed=1)
    return frame.assign(site=frame.index % 2, time=frame["time"] * (1 + frame.index % 2))


@pytest.fixture(scope="module")
def fit(rows):
    return jc.CompetingMixture(BOTH, INCIDENCE, baseline="weibull").fit(rows, starts=1)


def of_site(theta, site):
    return np.r_[theta[:9], theta[9:].reshape(3, 2, 2)[:, site].ravel()]


def test_it_maximises_the_likelihood_given_no_event_by_entry(rows, fit):
    def loglik(theta):
        total = 0
        for site, own in rows.groupby("site"):
            given = of_site(theta, site), own
            entry = np.maximum(own["entry"].to_numpy(), 1e-300)
            shares, survivals, _ = reference.pieces(*given, entry, reference.weibull)
            entered = np.log((shares * survivals).sum(axis=0))
            total += np.sum(reference.row_logliks(*given, reference.weibull) - entered)
        return total

    assert_is_maximum(fit, loglik)
    assert fit.aic == pytest.approx(2 * 21 - 2 * fit.loglik)
    assert fit.tidy().loc[11, ["term", "cause"]].tolist() == ["log_scale[site=1]", 1]


def test_each_stratum_has_its_own_curves(fit, tmp_path):
    fit.save(tmp_path / "fit.jaxcure")
    for site in (0, 1):
        new = pd.DataFrame({"arm": [1.0], "age": [0.3], "site": [site]})
        theta = of_site(fit.tidy()["estimate"].to_numpy(), site)
        shares, survivals, _ = reference.pieces(theta, new, np.array([1.5]), reference.weibull)
        for own in (fit, jc.load(tmp_path / "fit.jaxcure")):
            found = own.predict(new, "cumulative_incidence[2]", times=[1.5])["estimate"]
            assert_allclose(found, shares[1] * (1 - survivals[1]), rtol=1e-9)
    assert_allclose(fit.predict(new.drop(columns="site"), "share[2]")["estimate"], shares[1])


def test_the_plot_follows_aalen_johansen(fit):
    lines = fit.plot().lines
    for observed, fitted in zip(lines[:3], lines[3:6], strict=True):
        at = np.interp(1.5, *fitted.get_data())
        assert at == pytest.approx(np.interp(1.5, *observed.get_data()), abs=0.03)


def test_strata_can_be_tested(rows, fit):
    pooled = jc.CompetingMixture(
        BOTH.removesuffix(" + strata(site)"), INCIDENCE, baseline="weibull"
    )
    assert jc.lr_test(pooled.fit(rows, starts=1), fit)["df"].item() == 6


def test_piecewise_baselines_have_the_knots_of_their_own_stratum(rows, tmp_path):
    crossed = jc.CompetingMixture("Surv(entry, time, cause) ~ strata(site)", "C(site)").fit(rows)
    alone = jc.CompetingMixture("Surv(entry, time, cause) ~ 1")
    separate = sum(alone.fit(own).loglik for _, own in rows.groupby("site"))
    assert crossed.loglik == pytest.approx(separate, abs=1e-7)
    crossed.save(tmp_path / "fit.jaxcure")
    assert str(jc.load(tmp_path / "fit.jaxcure")) == str(crossed)


def test_every_stratum_needs_every_cause(rows):
    with pytest.raises(jc.DataError, match=r"For the cause 2: .* none in the stratum site=1"):
        jc.CompetingMixture(BOTH).fit(rows.query("cause != 2 or site == 0"))
    with pytest.raises(jc.DataError, match="belongs in the model's formula"):
        jc.CompetingMixture("Surv(time, cause) ~ arm", "strata(site)")


def test_a_stratum_that_nobody_enters_at_the_start_is_noted(rows, fit):
    assert "Nobody is observed" not in str(fit)
    rows = rows.assign(**{x: rows[x] + 0.05 * rows["site"] for x in ("entry", "time")})
    late = jc.CompetingMixture(BOTH, INCIDENCE, baseline="weibull").fit(rows, starts=1)
    assert "Nobody is observed before time 0.05 where site=1." in str(late)
    cure = jc.MixtureCure(BOTH.replace("cause", "cause == 1"), "1").fit(rows, starts=1)
    assert "Nobody was observed before time 0.05 where site=1," in str(cure)


def test_the_limit_on_strata_counts_every_cause(rows):
    model = jc.CompetingMixture(BOTH, baseline="weibull")
    with pytest.raises(jc.DataError, match=r"360 parameters.*use FineGray"):
        model.fit(rows.assign(site=rows.index % 60))
