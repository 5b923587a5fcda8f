"""Networks in the hazard models, against known truths, linear fits and a NumPy forward pass."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.special import expit, logit

import jaxcure as jc
from jaxcure.cli import main
from jaxcure.engine import runner
from jaxcure.engine.executor import Placement
from jaxcure.models.hazard.neural import training
from jaxcure.storage import archive
from tests.conftest import compilations, optimising
from tests.support.released import trial

pytestmark = pytest.mark.slow

RESPONSE = "Surv(time, event)"
NEURAL = "arm + network(x1, x2)"
FEW = jc.Network(members=4)


@pytest.fixture(scope="module", autouse=True)
def fast_training():
    with optimising():
        yield


def saddle(x):
    return 0.4 + 1.5 * (x.x1**2 - x.x2**2) / (1 + 0.25 * (x.x1**2 + x.x2**2)) - 0.5 * x.arm


def plane(x):
    return 0.4 + 0.7 * x.x1 - 0.5 * x.x2 - 0.5 * x.arm


def simulated(rows, log_odds, seed, log_risk=lambda x: -0.4 * x.arm):
    rng = np.random.default_rng(seed)
    x = pd.DataFrame(rng.normal(size=(rows, 2)), columns=["x1", "x2"])
    x["arm"] = rng.integers(0, 2, rows)
    onset = rng.exponential(size=rows) / np.exp(log_risk(x))
    onset = np.where(rng.random(rows) < expit(log_odds(x)), onset, np.inf)
    censoring = rng.uniform(0, 15, rows)
    return x.assign(time=np.minimum(onset, censoring), event=onset <= censoring)


def mixture(incidence=NEURAL, **options):
    return jc.MixtureCure(f"{RESPONSE} ~ arm", incidence, **options)


def cure_error(fit, log_odds):
    new = simulated(2000, log_odds, 99)
    return np.sqrt(np.mean((fit.predict(new)["estimate"] - expit(-log_odds(new))) ** 2))


def widths(table):
    return (table["conf_high"] - table["conf_low"]).to_numpy()


@pytest.fixture(scope="module")
def rows():
    return simulated(4000, saddle, 1)


@pytest.fixture(scope="module")
def fit(rows):
    return mixture().fit(rows, seed=1)


def test_a_curved_cure_rate_has_under_two_fifths_of_the_linear_error(fit, rows):
    assert fit.converged
    assert cure_error(fit, saddle) < 0.4 * cure_error(mixture("arm + x1 + x2").fit(rows), saddle)


def test_on_a_linear_truth_it_is_little_worse_and_has_about_the_wald_intervals():
    rows = simulated(4000, plane, 2)
    neural = mixture().fit(rows, seed=1)
    linear = mixture("arm + x1 + x2").fit(rows)
    assert cure_error(neural, plane) < cure_error(linear, plane) + 0.01
    # The uncured's survival reads no network, so its spread is the baseline's and the arm's.
    ours, wald = (
        x.predict(rows[:20], "uncured_survival", times=[0.5, 2]) for x in (neural, linear)
    )
    assert_allclose(widths(ours), widths(wald), rtol=0.45)  # three errors of an SD of 20
    ours, wald = (x.standardise({"arm": [0, 1]}, difference=True) for x in (neural, linear))
    assert_allclose(ours["std_error"], wald["std_error"], rtol=0.45)


def test_the_rest_is_the_maximum_beside_a_centred_network(fit, rows):
    intercept, arm, _ = fit.tidy()["estimate"]
    network = -logit(fit.predict()["estimate"]) - intercept - arm * rows["arm"]
    assert abs(network.mean()) < 1e-9
    held = mixture("arm + offset(network)").fit(rows.assign(network=network))
    assert_allclose(fit.tidy()["estimate"], held.tidy()["estimate"], atol=1e-6)
    for kind in ("survival", "restricted_mean", "cure_given_survival"):
        theirs = held.predict(rows.assign(network=network)[:5], kind, times=[1, 3])
        assert_allclose(
            fit.predict(rows[:5], kind, times=[1, 3])["estimate"], theirs["estimate"], 1e-6
        )
    assert_allclose(fit.residuals()["martingale"], held.residuals()["martingale"], atol=1e-5)


def test_intervals_are_the_spread_of_the_members_in_the_file(fit, rows, tmp_path):
    fit.save(tmp_path / "fit")
    saved = archive.read(tmp_path / "fit")["curves"]["ensemble"]
    network = saved["networks"]["incidence"]
    new = rows[:6]
    z = (new[["x1", "x2"]].to_numpy() - network["centre"]) / network["spread"]
    members = []
    for k in range(20):
        w1, b1, w2, b2, last = np.split(network["weights"][k], np.cumsum([32, 16, 256, 16]))
        hidden = z @ w1.reshape(2, 16) + b1
        hidden = (hidden * expit(hidden)) @ w2.reshape(16, 16) + b2
        output = (hidden * expit(hidden)) @ last + np.c_[np.ones(6), z] @ network["linear"][k]
        members.append(
            output + np.c_[np.ones((6, 2)), new["arm"]] @ saved["linear"]["incidence"][k]
        )
    table = fit.predict(new)
    half = (logit(table["conf_high"]) - logit(table["conf_low"])) / 2
    assert_allclose(half, 1.959964 * np.std(members, axis=0, ddof=1) * np.sqrt(1.05), 1e-6)
    assert set(table["interval"]) == set(fit.standardise()["interval"]) == {"ensemble"}


def test_coefficients_have_no_intervals_and_the_fit_no_criteria(fit):
    assert fit.tidy().loc[:, "std_error":].isna().all(axis=None)
    assert np.isnan([fit.aic, fit.bic]).all()
    assert "Wald" not in fit.summary()
    assert "AIC" not in fit.summary()
    for kind in ("survival", "coefficients", "survival_difference"):
        assert fit.plot("arm" if "survival" in kind else None, kind=kind).lines


def test_a_seed_fixes_the_fit_in_any_order_of_rows_and_compiles_nothing(fit, rows, capsys):
    first = fit.predict(rows[:5])
    with compilations() as heard:
        again = mixture().fit(rows, seed=1, progress=True)
    assert not [name for name in heard if "reports" in name]
    assert "20/20" in capsys.readouterr().err
    assert_frame_equal(again.predict(rows[:5]), first, check_exact=True)
    assert_frame_equal(mixture().fit(rows[::-1], seed=1).predict(rows[:5]), first, atol=1e-3)
    assert not np.allclose(
        mixture().fit(rows, seed=2).predict(rows[:5])["estimate"], first["estimate"]
    )


def test_a_saved_or_pickled_fit_predicts_the_same(fit, rows, tmp_path):
    fit.save(tmp_path / "fit", data=True)
    for other in (jc.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert other.summary() == fit.summary()
        assert_frame_equal(other.predict(rows[:5], times=[1]), fit.predict(rows[:5], times=[1]))
        assert_frame_equal(other.accuracy().tidy(), fit.accuracy().tidy())
        with pytest.raises(ValueError, match="no standard errors"):
            other.wald_test()


@pytest.mark.parametrize("key", ["weights", "baseline", "linear"])
def test_a_file_whose_members_do_not_suit_its_model_is_refused(fit, tmp_path, key):
    fit.save(tmp_path / "fit")
    contents = archive.read(tmp_path / "fit")
    saved = contents["curves"]["ensemble"]
    home, name = {
        "weights": (saved["networks"]["incidence"], key),
        "baseline": (saved, key),
        "linear": (saved["linear"], "latency"),
    }[key]
    home[name] = home[name][:, :-1]
    archive.write(tmp_path / "cut", contents)
    with pytest.raises(jc.DataError, match="disagree"):
        jc.load(tmp_path / "cut")


def test_members_that_do_not_finish_fail_the_fit(rows):
    with pytest.warns(jc.ConvergenceWarning, match="raise max_epochs"):
        fit = mixture(network=jc.Network(max_epochs=3)).fit(rows, seed=1)
    assert fit.status == "max_steps"
    with pytest.warns(jc.ConvergenceWarning, match="no intervals"):
        assert widths(fit.predict(rows[:1])) == 1
    with pytest.warns(jc.ConvergenceWarning, match="not finite"):
        fit = mixture(network=jc.Network(learning_rate=1e20)).fit(rows, seed=1)
    assert fit.status == "stalled"


def test_cross_validation_finds_nothing_in_noise_that_the_fit_has_learnt():
    """With the networks held fixed, the folds would score as the fitted rows do."""
    noise = pd.DataFrame(np.random.default_rng(3).normal(size=(300, 80))).add_prefix("z")
    rows = simulated(300, lambda x: 2 + 0 * x.arm, 3, lambda x: 0 * x.arm).join(noise)
    formula = f"{RESPONSE} ~ network({', '.join(noise)})"
    fit = jc.Transformation(formula, baseline="weibull", network=FEW).fit(rows, seed=1)
    found = fit.cross_validate(4, times=[2], seed=1)
    assert fit.accuracy(times=[2]).tidy()["concordance"].item() > 0.6
    assert found.tidy()["concordance"].item() < 0.56
    assert found.loglik < jc.Transformation(f"{RESPONSE} ~ 1", baseline="weibull").fit(rows).loglik


def test_cross_validation_prefers_the_network_where_it_is_right(fit, rows):
    ours = fit.cross_validate(2, times=[3], seed=1).tidy()
    new = fit.accuracy(simulated(4000, saddle, 4), times=[3]).tidy()
    linear = mixture("arm + x1 + x2").fit(rows).cross_validate(2, times=[3], seed=1).tidy()
    assert ours["concordance"].item() > linear["concordance"].item() + 0.08
    assert_allclose(ours["concordance"], new["concordance"], atol=0.025)


def test_both_parts_under_a_smooth_baseline_with_late_entry_strata_and_clusters():
    rows = simulated(3000, saddle, 5, lambda x: np.abs(x.x1) - 0.4 * x.arm)
    rows = rows.assign(entry=np.random.default_rng(5).uniform(0, 0.1, 3000), site=rows.index % 2)
    rows = rows[rows["time"] > rows["entry"]].assign(family=lambda x: x.index // 3)
    formula = f"Surv(entry, time, event) ~ {NEURAL} + strata(site)"
    fit = jc.MixtureCure(formula, baseline="weibull", network=FEW).fit(
        rows, cluster="family", seed=1
    )
    new = pd.DataFrame({"x1": [-1.5, 0.5, 1.5], "x2": 0, "arm": 0, "site": 1})
    hazard = fit.predict(new, "uncured_hazard", times=[0.3])["estimate"]
    assert_allclose(np.log(hazard), np.abs(new["x1"]), atol=0.3)
    assert cure_error(fit, saddle) < 0.1


def test_frequencies_count_as_subjects_in_a_promotion_time_model():
    """On a few distinct rows, whole rows held out would give intervals far too wide."""
    rows = simulated(6000, plane, 6)
    rows = rows.assign(x1=np.sign(rows["x1"]), time=np.ceil(rows["time"] * 2) / 2)
    counts = rows.value_counts(["time", "event", "arm", "x1"]).reset_index()
    neural = jc.PromotionTimeCure(f"{RESPONSE} ~ arm + network(C(x1))")
    ours = neural.fit(counts, weights="count", seed=1).predict(rows[:8], times=[2])
    wald = jc.PromotionTimeCure(f"{RESPONSE} ~ arm + x1").fit(rows).predict(rows[:8], times=[2])
    assert_allclose(ours["estimate"], wald["estimate"], atol=0.01)
    assert_allclose(widths(ours), widths(wald), rtol=0.45)


def test_an_offset_is_kept_and_sampling_weights_have_no_unit(rows):
    model = mixture("offset(-0.5 * arm) + network(x1, x2)")
    weights = 1.0 + rows.index.to_numpy() % 2
    one, other = (
        model.fit(rows, weights=unit * weights, variance="sandwich", seed=1) for unit in (1, 1024)
    )
    assert_frame_equal(one.predict(rows[:5]), other.predict(rows[:5]), atol=1e-6)
    assert cure_error(one, saddle) < 0.06
    cure = one.predict({"arm": [0, 1], "x1": [1, 1], "x2": [0, 0]})["estimate"]
    assert_allclose(np.diff(logit(cure)), 0.5)


def own_module(seed, activation=jnp.tanh):
    return eqx.nn.MLP(2, 1, 12, 1, activation, key=jax.random.key(seed))


def test_your_own_module_is_trained_and_is_given_again_on_loading(rows, tmp_path):
    fit = mixture(network=own_module(0)).fit(rows, seed=1)
    assert cure_error(fit, saddle) < 0.08
    fit.save(path := tmp_path / "own")
    assert jc.load(path).summary() == fit.summary()
    with pytest.raises(ValueError, match="code of your own"):
        jc.load(path).predict(rows[:2])
    loaded = jc.load(path, model=mixture(network=own_module(1)))
    assert_frame_equal(loaded.predict(rows[:5]), fit.predict(rows[:5]))
    with pytest.raises(jc.DataError, match="outputs of its network"):
        jc.load(path, model=mixture(network=own_module(0, jax.nn.relu)))
    with pytest.raises(ValueError, match="vector of the 1 incidence inputs"):
        mixture("network(x1)", network=own_module(0)).fit(rows)


def test_members_train_alike_in_lanes():
    model = jc.Transformation(f"{RESPONSE} ~ network(x1, x2)", baseline="exponential", network=FEW)
    state = model.fit(simulated(300, saddle, 7), seed=1)._state
    job = training._prepare(FEW, state, state.weights, 1).job
    [one], [many] = (runner.run([job], 4, Placement(strategy=x)) for x in ("threads", "vmap"))
    assert one["epoch"].tolist() == many["epoch"].tolist()
    assert_allclose(one["vector"], many["vector"], atol=1e-3)


def test_a_plot_names_its_intervals():
    fit = mixture(network=FEW).fit(simulated(300, plane, 1), seed=1)
    assert "95% ensemble intervals" in fit.plot("arm", kind="survival_difference").get_ylabel()


def test_the_command_fits_saves_and_predicts(fit, rows, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows.to_csv("rows.csv", index=False)
    model = ["rows.csv", f"{RESPONSE} ~ arm", "--incidence", NEURAL, "--network", "Network(16, 2)"]
    at = ["arm=1", "x1=1", "x2=0"]
    cure_at = [f"--cure-at={x}" for x in at]
    options = ["--seed", "1", "--save", "fit", "--diagnostics", "--report", "fit.html", *cure_at]
    fitted = CliRunner().invoke(main, ["fit", *model, *options], catch_exceptions=False)
    assert fitted.exit_code == 0, fitted.output
    assert "95% ensemble intervals" in fitted.output
    predicted = CliRunner().invoke(main, ["predict", "fit", *(f"--at={x}" for x in at)])
    cure = fit.predict({"arm": 1, "x1": 1, "x2": 0})["estimate"].item()
    assert f"{cure:.3f}"[:-1] in predicted.output
    refused = CliRunner().invoke(main, ["fit", *model, "--bootstrap", "10"])
    assert (refused.exit_code, "already resamples" in refused.output) == (2, True)


REFUSED = {
    "no count of free": lambda fit, rows: jc.compare(fit, fit),
    "likelihood-ratio": lambda fit, rows: jc.lr_test(fit, fit),
    "Compare models": lambda fit, rows: jc.select(mixture(), rows, transforms=["ph", "po"]),
    "AIC": lambda fit, rows: jc.extrapolate(f"{RESPONSE} ~ {NEURAL}", rows),
    "profile intervals": lambda fit, rows: fit.profile(),
    "profile of the": lambda fit, rows: fit.profile_transform(),
    "influence": lambda fit, rows: fit.check(),
    "already resamples": lambda fit, rows: fit.bootstrap(),
    "would be too small": lambda fit, rows: fit.draws(),
    "no simultaneous": lambda fit, rows: fit.predict(rows[:1], times=[1, 2], band=True),
    "no standard errors": lambda fit, rows: fit.wald_test(),
    "intervals or tests": lambda fit, rows: fit.contrast({"arm": 1}, part="latency"),
    "no penalty": lambda fit, rows: mixture().fit(rows, penalty="firth"),
    "would not reach": lambda fit, rows: mixture().fit(rows, penalty="ridge"),
    "solver='em'": lambda fit, rows: mixture().fit(rows, solver="em"),
    "counting-process": lambda fit, rows: mixture().fit(rows, id="arm"),
    "two-phase": lambda fit, rows: mixture().fit(rows, design=jc.CaseCohort("arm", {"x1": None})),
    "no pure function": lambda fit, rows: mixture().estimate(mixture().arrays(rows)),
    "at least 20 events": lambda fit, rows: mixture().fit(rows[:25]),
    "at least 10 clusters": lambda fit, rows: mixture().fit(rows, cluster="arm"),
    "not identified": lambda fit, rows: mixture("I(x1**2) + network(x1, x2)").fit(rows),
    "reads the outcome": lambda fit, rows: mixture("network(x1, log(time))").fit(rows),
    "'x2' is missing": lambda fit, rows: fit.predict(rows.assign(x2=np.nan)),
    "This has none": lambda fit, rows: mixture("arm").fit(rows, seed=1),
}


@pytest.mark.parametrize("reason", REFUSED)
def test_what_does_not_combine_is_refused_with_its_reason(fit, rows, reason):
    with pytest.raises(ValueError, match=reason):
        REFUSED[reason](fit, rows)


FORMULA = f"{RESPONSE} ~ {NEURAL}"
SCENARIO = jc.Scenario(trial, truth={}, model=mixture("arm"))
INVALID = [
    ("only their likelihoods", lambda: jc.AFTCure(FORMULA)),
    ("only their likelihoods", lambda: jc.BayesianCure(FORMULA)),
    ("only their likelihoods", lambda: jc.CompetingMixture(FORMULA)),
    ("only their likelihoods", lambda: jc.CopulaCure(FORMULA)),
    ("only their likelihoods", lambda: jc.CumulativeIncidence(FORMULA, horizon=1)),
    ("only their likelihoods", lambda: mixture("1", baseline="gamma", shape="network(x1)")),
    ("with time_scale terms", lambda: mixture(baseline="lognormal", time_scale="arm")),
    ("with shape terms", lambda: mixture(baseline="weibull", shape="arm")),
    ("with varying", lambda: mixture(baseline=jc.RoystonParmar(), varying={"arm": "log"})),
    ("ensemble of its own", lambda: jc.study(SCENARIO, mixture(), n=50)),
    ("cannot interact", lambda: mixture("arm:network(x1)")),
    ("one network", lambda: mixture("network(x1) + network(x2)")),
    ("only its inputs", lambda: mixture("network(x1, width=3)")),
    ("only its inputs", lambda: mixture("network()")),
    ("only its inputs", lambda: mixture("network(x1, 3)")),
    ("are no inputs", lambda: mixture("network(x1, offset(x2))")),
    ("needs a term", lambda: mixture("arm", network=FEW)),
    ("equinox module", lambda: mixture(network=jnp.sum)),
    ("nothing to train", lambda: mixture(network=eqx.nn.Identity())),
    ("no width or depth", lambda: jc.Network(4, module=own_module(0))),
    ("members", lambda: jc.Network(members=1)),
    ("at most", lambda: jc.Network(width=10**6)),
    ("learning_rate", lambda: jc.Network(learning_rate=0)),
]


@pytest.mark.quick
@pytest.mark.parametrize(("reason", "make"), INVALID)
def test_a_model_that_cannot_be_trained_is_refused(reason, make):
    with pytest.raises(ValueError, match=reason):
        make()
