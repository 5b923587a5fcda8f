"""The trial to plan, and the search for its size."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy.stats import ks_2samp, norm

import jaxcure as jc
from jaxcure.cli import main
from jaxcure.results.sample_size import PowerAt, interpolated_size
from jaxcure.studies.sample_size import _Search
from tests.support.trials import numpy_trial, simulated_power

DESIGN = {
    **{"accrual": 2, "follow_up": 3, "treated": 0.6, "cure": 0.3, "odds_ratio": 1.8},
    **{"rate": 0.6, "shape": 1.5, "hazard_ratio": 0.5, "delay": 0.5, "dropout": 0.1},
}
TRIAL = jc.scenarios.get("two-arm-trial", **DESIGN)


def test_the_trial_is_as_described():
    ours = TRIAL.sample(50_000, seed=1)
    theirs = pd.DataFrame(numpy_trial(np.random.default_rng(1), 50_000, DESIGN))
    assert ours["arm"].sum() == 30_000
    for arm in (0, 1):
        pair = (x[x["arm"] == arm].eval("time * (2 * event - 1)") for x in (ours, theirs))
        assert ks_2samp(*pair).pvalue > 0.001


@pytest.mark.slow
def test_an_independent_simulation_has_the_power_at_the_size_found():
    found = jc.sample_size(TRIAL, jc.LogRank("arm"), power=0.85, seed=1)
    assert simulated_power(DESIGN, found.n, 40_000, seed=2) == pytest.approx(0.85, abs=0.01)
    assert 0.97 * found.n < found.interval[0] < found.n < found.interval[1] < 1.03 * found.n
    events = numpy_trial(np.random.default_rng(3), found.n, DESIGN, (2000,))["event"].sum() / 2000
    assert found.events == pytest.approx(events, rel=0.01)
    curve = found.tidy()
    assert curve["power"].min() < 0.7 < 0.93 < curve["power"].max()
    assert f"n = {found.n}" in found.plot().texts[0].get_text()


def test_the_interval_covers_the_size_of_a_known_power_curve():
    generator = np.random.default_rng(0)
    exact = ((1.96 + norm.ppf(0.9)) / 0.2) ** 2
    covered = []
    for _ in range(2000):
        counts = {n: generator.binomial(3000, norm.cdf(0.2 * n**0.5 - 1.96)) for n in (230, 280)}
        _, low, high = interpolated_size(
            *(PowerAt(n, 3000, k, 0, 0) for n, k in counts.items()), 0.9
        )
        covered.append(low < exact < high)
    assert np.mean(covered) == pytest.approx(0.95, abs=0.015)


@pytest.mark.slow
def test_the_command_gives_the_same_size(tmp_path):
    settings = [f"{name}={value}" for name, value in DESIGN.items()]
    flags = ["--power", "0.85", "--seed", "1", "--format", "json", "--plot", tmp_path / "a.png"]
    result = CliRunner().invoke(main, ["sample-size", *settings, *map(str, flags)])
    assert result.exit_code == 0, result.stderr
    expected = jc.sample_size(TRIAL, jc.LogRank("arm"), power=0.85, seed=1)
    assert json.loads(result.stdout)["n"] == expected.n
    assert (tmp_path / "a.png").is_file()


@pytest.mark.slow
def test_a_trial_without_an_effect_has_no_size():
    with pytest.raises(ValueError, match=r"With 200 subjects the power is only 0\.0"):
        jc.sample_size(TRIAL.at(odds_ratio=1, hazard_ratio=1), jc.LogRank("arm"), max_n=200, seed=1)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: TRIAL.at(cure=1), "cure must be at least 0 and below 1"),
        (lambda: TRIAL.at(hazard_ratio=0), "hazard_ratio must be above 0"),
        (lambda: jc.sample_size(TRIAL, jc.LogRank("arm"), power=90), "between 0.05 and 1"),
        (lambda: jc.sample_size(TRIAL, jc.LogRank("arm"), level=0.05), "one minus"),
        (lambda: jc.sample_size(TRIAL, jc.LogRank("arm"), power=0.999999), "cannot resolve"),
        (lambda: jc.sample_size(TRIAL, lambda x: {"estimate": 1.0}), "gives a p_value"),
        (lambda: jc.sample_size("two-arm-trial", jc.LogRank("arm")), "must be a Scenario"),
    ],
)
def test_bad_input_is_refused(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()


@pytest.mark.parametrize(("power", "mc_error"), [(0.999, 0.002), (0.9, 0.05), (0.1, 0.002)])
def test_the_search_finds_the_size_of_a_z_test_at_any_power(power, mc_error, monkeypatch):
    generator = np.random.default_rng(0)

    def z_test(search, n, replicates):
        if n not in search.found or search.found[n].replicates < replicates:
            significant = generator.binomial(replicates, norm.cdf(0.1 * n**0.5 - 1.96))
            search.found[n] = PowerAt(n, replicates, significant, 0, n)
        return search.found[n]

    monkeypatch.setattr(_Search, "at", z_test)
    test = jc.LogRank("arm")
    found = [jc.sample_size(TRIAL, test, power=power, mc_error=mc_error) for _ in range(200)]
    exact = ((1.96 + norm.ppf(power)) / 0.1) ** 2
    np.testing.assert_allclose([x.n for x in found], exact, rtol=0.2)
    assert np.mean([x.interval[0] <= exact <= x.interval[1] for x in found]) > 0.9
