"""The copula cure model with baselines in each stratum."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcure as jc
from tests.support.competing import causes

pytestmark = pytest.mark.slow
KINDS = ("cumulative_incidence", "competing_incidence", "event_free", "competing_survival")


@pytest.fixture(scope="module")
def rows():
    return causes(1, n=300, ticks=6).assign(site=np.arange(300) % 2)


@pytest.fixture(scope="module")
def fit(rows):
    formula = "Surv(time, cause) ~ C(site):age + strata(site)"
    return jc.CopulaCure(formula, "0 + C(site)", copula=jc.Clayton(0.4)).fit(rows, starts=1)


def test_strata_that_share_no_coefficient_equal_separate_fits(rows, fit, tmp_path):
    fit.save(tmp_path / "fit.jaxcure")
    loaded = jc.load(tmp_path / "fit.jaxcure")
    model = jc.CopulaCure("Surv(time, cause) ~ age", "1", copula=jc.Clayton(0.4))
    total = 0
    for site, own in rows.groupby("site"):
        alone = model.fit(own, starts=1)
        total += alone.loglik
        columns = ["estimate", "std_error"]
        assert_allclose(fit.tidy()[columns][site::2], alone.tidy()[columns], rtol=1e-6)
        for kind in KINDS:
            wanted = alone.predict(own[:2], kind, times=[0, 1, 2.9, 7])
            for ours in (fit, loaded):
                found = ours.predict(own[:2], kind, times=[0, 1, 2.9, 7])
                pd.testing.assert_frame_equal(found, wanted, rtol=1e-6)
        ends = [line.get_ydata()[-1] for line in fit.plot("site").lines[4 * site : 4 * site + 4]]
        assert_allclose(ends, [line.get_ydata()[-1] for line in alone.plot().lines[:4]], 1e-6)
    assert fit.loglik == pytest.approx(total, abs=1e-7)


def test_parallel_scans_restart_in_each_stratum(fit):
    threads, lanes = (fit.bootstrap(3, seed=1, strategy=x) for x in ("threads", "vmap"))
    assert np.isfinite(threads.estimates).all()
    assert_allclose(lanes.estimates, threads.estimates, atol=1e-9)
