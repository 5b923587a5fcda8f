"""Rubin's rules, for coefficients and predictions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxcure as jc
from jaxcure.results import rubin
from tests.conftest import compilations
from tests.support.flexible import peer_case

MODEL = jc.MixtureCure("Surv(time, event) ~ unfavourable_central + age_months")
PATIENT = {"unfavourable_central": 1, "age_months": 40}


def imputed(seed):
    rows = jc.datasets.load("nwtco").head(600)
    donors = np.random.default_rng(seed).choice(rows["age_months"], len(rows))
    return rows.assign(age_months=rows["age_months"].mask(rows.index % 3 == 0, donors))


@pytest.fixture(scope="module")
def fits():
    return [MODEL.fit(imputed(seed), starts=1) for seed in range(4)]


def by_the_book(estimates, errors):
    """Rubin's (1987) large-sample interval, as the estimate and its limits."""
    within, between = np.mean(errors**2, axis=0), 1.25 * np.var(estimates, axis=0, ddof=1)
    margin = stats.t.ppf(0.975, 3 * (1 + within / between) ** 2) * np.sqrt(within + between)
    return (np.mean(estimates, axis=0) + np.outer([0, -1, 1], margin)).T


def figures(table):
    return table[["estimate", "conf_low", "conf_high"]].to_numpy()


def stacked(tables):
    return (np.array([x[name] for x in tables]) for name in ("estimate", "std_error"))


def test_against_mice(shared):
    peer = peer_case(shared, "k-rubin")
    given = np.array(peer["estimates"]), np.sqrt(peer["variances"])
    found = rubin.combine(*given, peer["df_complete"], 0.95)
    ours = found.estimate, found.std_error**2, found.df, found.missing_information
    assert_allclose(ours, [peer[x] for x in ("estimate", "total", "df", "fmi")], rtol=1e-11)
    assert_allclose(rubin.combine(*given, np.inf, 0.95).df, peer["df_rubin"], rtol=1e-10)


def test_coefficients(fits):
    expected = by_the_book(*stacked([fit.tidy() for fit in fits]))
    assert_allclose(figures(jc.pool(fits, df=np.inf).tidy()), expected)
    complete = imputed(0)["event"].sum() - 5
    same = jc.pool([fits[0], fits[0]])
    assert_allclose(same.tidy()["df"], complete * (complete + 1) / (complete + 3))
    assert f"{complete} degrees" in str(same)


@pytest.mark.parametrize("times", [None, [300, 900]])
def test_probabilities_are_pooled_on_the_complementary_log_log_scale(fits, times):
    one = pd.DataFrame([PATIENT])
    values, errors = stacked([fit.standardise(over=one, times=times) for fit in fits])
    expected = by_the_book(np.log(-np.log(values)), errors / (values * np.log(values)))
    pooled = jc.pool(fits, df=np.inf)
    for table in (pooled.predict(PATIENT, times=times), pooled.standardise(over=one, times=times)):
        assert_allclose(figures(table), np.exp(-np.exp(expected))[:, [0, 2, 1]])


def test_differences_and_ratios(fits):
    at = {"unfavourable_central": [0, 1]}
    pooled = jc.pool(fits, df=np.inf)
    expected = by_the_book(*stacked([fit.standardise(at, difference=True) for fit in fits]))
    assert_allclose(figures(pooled.standardise(at, difference=True)), expected)
    values, errors = stacked([fit.standardise(at, ratio=True) for fit in fits])
    expected = np.exp(by_the_book(np.log(values), errors / values))
    assert_allclose(figures(pooled.standardise(at, ratio=True)), expected)


def test_survival_at_time_zero_is_certain(fits):
    assert figures(jc.pool(fits).predict(PATIENT, times=[0])).tolist() == [[1, 1, 1]]


def test_saved_fits_pool_without_their_data(fits, tmp_path):
    for k, fit in enumerate(fits):
        fit.save(tmp_path / f"{k}.jaxcure")
    loaded = jc.pool(jc.load(tmp_path / f"{k}.jaxcure") for k in range(4))
    pd.testing.assert_frame_equal(loaded.tidy(), jc.pool(fits).tidy())
    pd.testing.assert_frame_equal(loaded.predict(PATIENT), jc.pool(fits).predict(PATIENT))


def test_another_imputed_set_compiles_nothing(fits):
    jc.pool(fits).predict(PATIENT)
    with compilations() as heard:
        jc.pool([*fits, MODEL.fit(imputed(9), starts=1)]).predict(PATIENT)
    assert not heard


def test_coefficients_of_different_bases_are_not_averaged():
    model = jc.MixtureCure("Surv(time, event) ~ unfavourable_central + scale(age_months)")
    pooled = jc.pool([model.fit(imputed(seed), starts=1) for seed in range(4)])
    with pytest.raises(ValueError, match=r"scale\(age_months\) found its own"):
        pooled.tidy()
    assert "found its own" in str(pooled)
    plain = jc.pool([MODEL.fit(imputed(seed), starts=1) for seed in range(4)])
    assert_allclose(figures(pooled.predict(PATIENT)), figures(plain.predict(PATIENT)), rtol=1e-6)


def test_what_is_refused(fits):
    rows = imputed(0)
    other = jc.MixtureCure("Surv(time, event) ~ unfavourable_central + stage").fit(rows, starts=1)
    with pytest.warns(jc.ConvergenceWarning):
        failed = MODEL.fit(rows, starts=1, max_steps=1)
    refused = {"two or more": fits[:1], "another model": [*fits, other], r"5 \(": [*fits, failed]}
    for message, given in refused.items():
        with pytest.raises(ValueError, match=message):
            jc.pool(given)
    with pytest.raises(ValueError, match="quantile"):
        jc.pool(fits).predict(PATIENT, "quantile")


WEIBULL = jc.Transformation("Surv(time, event) ~ x", baseline="weibull")


def small(seed):
    generator = np.random.default_rng(seed)
    x = generator.normal(size=60)
    time = generator.weibull(0.6, 60) * np.exp(-x)
    return pd.DataFrame({"time": time, "event": 1, "x": x, "centre": np.arange(60) % 10})


def test_gammas_at_different_knots_are_not_averaged():
    def pooled(baseline):
        model = jc.Transformation("Surv(time, event) ~ x", baseline=baseline)
        return jc.pool([model.fit(small(seed)) for seed in range(2)])

    with pytest.raises(ValueError, match="spline found its own knots"):
        pooled(jc.RoystonParmar(1)).tidy()
    assert len(pooled(jc.RoystonParmar([0.5], boundary=[0.001, 20])).tidy()) == 4


def test_contrasts_with_different_references_are_not_averaged(tmp_path):
    model = jc.Transformation("Surv(time, event) ~ grade", baseline="weibull")
    first, second = (model.fit(small(0).assign(grade=[x, "c"] * 30)) for x in "ab")
    with pytest.raises(ValueError, match="grade has other levels"):
        jc.pool([first, second]).tidy()
    first.save(tmp_path / "first.jaxcure")
    assert jc.pool([first, jc.load(tmp_path / "first.jaxcure")]).tidy()["term"][0] == "grade[T.c]"


@pytest.mark.parametrize("options", [{"penalty": jc.Ridge(5.0)}, {"cluster": "centre"}])
def test_fits_with_different_options_are_refused(options):
    with pytest.raises(ValueError, match="in the same way"):
        jc.pool([WEIBULL.fit(small(0)), WEIBULL.fit(small(0), **options)])


@pytest.mark.filterwarnings("ignore::jaxcure.ConvergenceWarning")
def test_bayesian_fits_are_refused_by_name():
    model = jc.BayesianCure("Surv(time, event) ~ age_months", "1")
    posterior = model.fit(imputed(0).head(100), chains=1, draws=100, warmup=100, seed=1)
    with pytest.raises(ValueError, match="Bayesian"):
        jc.pool([posterior, posterior])


def test_limits_stay_within_what_is_possible():
    pooled = jc.pool([WEIBULL.fit(small(seed)) for seed in range(2)])
    means = pooled.predict({"x": [-9, 6]}, "restricted_mean", times=[1])
    assert (means["conf_high"][0], means["conf_low"][1]) == (1, 0)
    assert np.isposinf(figures(pooled.predict({"x": 0}, "hazard", times=[0]))).all()


def test_relative_survival_above_one_keeps_its_upper_limit():
    found = rubin.combine_on(rubin.SURVIVAL, np.full((2, 1), 1.1), np.full((2, 1), 0.1), 1e9, 0.95)
    assert_allclose(found.conf_high, 1.1 + 0.1 * stats.norm.ppf(0.975))
