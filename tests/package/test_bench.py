"""The instruments of `bench/`: each must be able to give a bad reading."""

import dataclasses
import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcure as jc
from bench import gpu, pages
from bench.__main__ import GROUPS
from bench.estimators import estimators
from bench.lowered import work_of
from bench.stress import data_set, differences, ending, referees
from bench.stress.cases import CASES
from jaxcure.kernels.resampling import DrawCounts
from tests.support.simulate import FORMULA


def test_every_table_has_a_command_and_stands_once_in_the_manual():
    made = sorted(f"{group}/{name}.md" for group in GROUPS for name in GROUPS[group])
    kept = {x.relative_to(pages.TABLES).as_posix(): x for x in pages.TABLES.rglob("*.md")}
    manual = "".join(x.read_text(encoding="utf-8") for x in pages.DOCS.rglob("*.md"))
    assert sorted(kept) == made
    assert sorted(re.findall(r'^--8<-- "(.*)"$', manual, re.MULTILINE)) == made
    assert [name for name, path in kept.items() if "|" not in path.read_text("utf-8")] == [
        "benchmarks/machine.md"
    ]


def test_a_measurement_that_fails_leaves_its_table_as_it_was(tmp_path, monkeypatch):
    monkeypatch.setattr(pages, "TABLES", tmp_path)
    pages.regenerate("x", "a", lambda: print("| kept |"))
    with pytest.raises(ZeroDivisionError):
        pages.regenerate("x", "a", lambda: print("| lost |") or 1 / 0)
    assert (tmp_path / "x" / "a.md").read_text() == "| kept |\n"


def test_work_is_counted_as_by_hand():
    product = work_of(lambda a, b: jnp.exp(a @ b), np.ones((3, 5)), np.ones((5, 4)))
    assert product[:3] == (2, 2 * 3 * 5 * 4 + 12, 8 * (15 + 20 + 12 + 12 + 12))
    looped = work_of(lambda x: jax.lax.scan(lambda a, b: (a * b, a), 1.0, x), np.ones(700))
    assert looped.longest_loop == 700
    assert looped.depth >= 700


@pytest.mark.parametrize(
    "name", ["`MixtureCure`", "`MixtureCure`, Weibull", "`Transformation`, steps on intervals"]
)
@pytest.mark.slow
def test_no_loop_runs_over_the_rows_on_a_gpu(name):
    for work in gpu.stages(gpu.study_job(estimators()[name], 1_000_000)):
        assert work.longest_loop <= 32
        assert work.depth < 10_000


def test_the_multinomial_draw_has_no_loop_over_the_rows_on_a_gpu():
    assert work_of(DrawCounts(1e6), jax.random.key(0), np.ones(5000)).longest_loop <= 32


def test_the_referee_rejects_a_fit_that_stopped_short(data):
    fit = jc.MixtureCure(FORMULA).fit(data)
    referees.step_baseline(fit, data)
    findings = fit._coefficients
    fit._contents.coefficients = dataclasses.replace(findings, estimates=findings.estimates + 2e-4)
    with pytest.raises(referees.NotASolutionError, match="Newton step"):
        referees.step_baseline(fit, data)


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", ["Mixture, Firth", "Case-cohort, update", "FADS, joint", "FADS, plugin", "FADS, ods"]
)
def test_a_referee_accepts_the_answer_and_rejects_a_move_of_any_term(case):
    rng = np.random.default_rng(1)
    rows = data_set("Mixture", 3).assign(event=lambda x: (x.index % 4 > 0) * 1)
    rows = rows.assign(time=rng.exponential(size=len(rows)) + 2 * (rows.index == 0))
    with warnings.catch_warnings(action="ignore", category=jc.ConvergenceWarning):
        fit, referee = CASES[case].fit(rows)
    assert fit.converged
    referee(fit)
    findings = fit._coefficients
    # Without a log-likelihood to compare, the referee has to find the fault by itself.
    for move in 1e-3 * np.eye(len(findings.estimates)):
        moved = dataclasses.replace(findings, estimates=findings.estimates + move, loglik=np.nan)
        fit._contents.coefficients = moved
        with pytest.raises(referees.NotASolutionError, match=r"Newton step|an update that is"):
            referee(fit)
    if case == "Case-cohort, update":
        wider = dataclasses.replace(findings, covariance=1.01 * findings.covariance)
        fit._contents.coefficients = wider
        with pytest.raises(referees.NotASolutionError, match="standard errors"):
            referee(fit)


@pytest.mark.slow
@pytest.mark.parametrize("index", [4, 28])
def test_the_ods_referee_can_judge_data_that_lie_far_from_zero(index):
    assert ending("FADS, ods", index) == "Confirmed"


@pytest.mark.slow
def test_the_referee_can_judge_a_peak_narrower_than_its_usual_spacing():
    """Two events nearly coincide, so the shape is 4,500."""
    assert ending("Promotion time, log-logistic", 720) == "Confirmed"


EXTENDED = pytest.mark.skipif(
    np.finfo(np.longdouble).eps > 1e-18, reason="needs extended precision"
)


@EXTENDED
def test_the_referee_can_judge_a_maximum_too_shallow_for_double_precision():
    """One coefficient is 18, with a curvature of 7e-9. Each move meets other rounding errors."""
    case = "Mixture, delayed entry"
    with warnings.catch_warnings(action="ignore", category=jc.ConvergenceWarning):
        fit, referee = CASES[case].fit(data_set(case, 164, seed=20261224))
    assert fit.converged
    referee(fit)
    findings = fit._coefficients
    for move in (0.01, -0.01, 0.003, 0.001):
        estimates = findings.estimates + np.array([0, move, 0])
        fit._contents.coefficients = dataclasses.replace(findings, estimates=estimates)
        with pytest.raises(referees.NotASolutionError, match="Newton step"):
            referee(fit)


@EXTENDED
@pytest.mark.parametrize("curvature", [1, 1e-4, 1e-7, 1e-10, 1e-13])
def test_rounding_never_passes_a_point_that_is_no_maximum(curvature):
    """A quadratic, whose height decides the rounding errors, with one shallow direction."""

    def verdict(height, sign, distance):
        def loglik(x):
            return height - (x[..., 0] + x[..., 1]) ** 2 - sign * curvature * x[..., 1] ** 2

        try:
            differences.require_stationary(loglik, np.array([distance, -distance]), True, None)
        except (referees.NotASolutionError, referees.UndecidedError) as error:
            return type(error)
        return None

    heights = np.linspace(-90, -10, 25)
    allowed = {referees.NotASolutionError, *[referees.UndecidedError] * (curvature < 1e-7)}
    assert {verdict(x, 1, 0.01) for x in heights} <= allowed
    assert {verdict(x, -1, 0.0) for x in heights} <= allowed
    if curvature >= 1e-7:
        assert {verdict(x, 1, 1e-6) for x in heights} == {None}
