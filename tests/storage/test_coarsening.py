"""A coarsened file predicts as the full fit does at its times, and gives no subject away."""

import json
import re
import zipfile
from functools import cache
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxcure as jc
from jaxcure.cli import main
from jaxcure.storage import archive
from tests.support import released
from tests.support.simulate import FORMULA, followed, split

LEAST = 5
CAUSES = "Surv(time, cause) ~ arm + age"
ENTRY = "Surv(entry, time, event) ~ arm + age"
STRATA = " + strata(group)"
ROWS = followed(3).assign(family=np.arange(250) // 2, subject=np.arange(250))
ROWS["cause"] = ROWS["event"] * (1 + (ROWS.index % 3 == 0))
ROWS.index = [f"patient-{k}" for k in ROWS.index]
NEW = pd.DataFrame({"arm": [0, 1, 1], "age": [-1.0, 0.2, 1.5], "group": [0, 1, 0]})
CURE = ("survival", "uncured_survival", "cure_given_survival")

# A model, the options of its fit, and the kinds that it predicts at the kept times.
STEPS = {
    "cox": (jc.Transformation(FORMULA), {}, ("survival",)),
    "mixture": (jc.MixtureCure(FORMULA + STRATA, "arm"), {}, CURE),
    "sandwich": (
        jc.PromotionTimeCure(FORMULA),
        {"weights": "count", "variance": "sandwich"},
        CURE,
    ),
    "paths": (
        jc.Transformation(ENTRY + STRATA, transform="po"),
        {"id": "subject", "cluster": "family"},
        ("survival",),
    ),
    "efron": (jc.Transformation(FORMULA, ties="efron"), {}, ("survival",)),
    "periods": (jc.MixtureCure(FORMULA, "arm", varying={"arm": [0.75]}), {"starts": 1}, CURE),
    "frailty": (jc.Transformation(FORMULA, frailty=jc.Frailty("family")), {}, ("survival",)),
    "lu-ying": (jc.MixtureCure(FORMULA, "arm", method="lu-ying"), {}, CURE),
    "fine-gray": (jc.FineGray(CAUSES + STRATA), {}, ("cumulative_incidence",)),
    "copula": (
        jc.CopulaCure(CAUSES, "arm", "age", copula=jc.Frank(0.2)),
        {"starts": 1},
        ("survival", "competing_survival", "event_free"),
    ),
}
OTHERS = {
    "weibull": (jc.MixtureCure(FORMULA, "arm", baseline="weibull"), {"starts": 1}),
    "ranks": (jc.AFTCure(FORMULA + STRATA, "arm"), {}),
    "intervals": (jc.MixtureCure("Interval(left, right) ~ arm + age", "arm", baseline="npmle"), {}),
}
CASES = STEPS | OTHERS


def among(names):
    return [pytest.param(x, marks=() if x == "cox" else pytest.mark.slow) for x in names]


@cache
def fitted(name):
    model, options = CASES[name][:2]
    with released.quietly():
        return model.fit(split(ROWS, 1.0) if "id" in options else ROWS, **options)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "shared.jaxcure"


def coarsened(fit, path, least=LEAST):
    fit.save(path, coarsen=least)
    return jc.load(path)


def kept_times(path):
    return archive.read(path)["curves"]["event_times"]


def numbers_in(value):
    """Every number in a file's contents, with those that its text spells out."""
    if isinstance(value, dict):
        value = list(value.items())
    if isinstance(value, list | tuple):
        return np.concatenate([np.zeros(0), *map(numbers_in, value)])
    if isinstance(value, str):
        return np.array(re.findall(r"-?\d+\.\d+", value), float)
    return np.zeros(0) if value is None else np.ravel(value).astype(float)


def subjects_values_in(path):
    """The subjects' times and ages that a file has: exactly, as logarithms, or in its text."""
    contents = archive.read(path)
    own = ROWS[["time", "entry", "left", "right", "age"]].to_numpy().ravel()
    own = np.unique(own[np.isfinite(own) & (own != 0)])
    found = np.unique(numbers_in(contents))
    found = np.sort(np.r_[found, np.exp(found[np.abs(found) < 10])])
    low, high = (np.searchsorted(found, own + sign * 1e-10 * np.abs(own)) for sign in (-1, 1))
    printed = np.isin([float(f"{x:g}") for x in own], numbers_in(contents["account"]))
    return own[(high > low) | printed]


def reconstructed(path):
    """Guess from a Cox model's file the time, arm and age of whoever left after each jump.

    A jump is `d / S0`, with the variance `d / S0^2` at known coefficients, and the slope
    `-d S1 / S0^2` in them. `S0` sums the risks of those at risk, and `S1` their risks times their
    covariates. So the falls in those sums give the covariates of a subject who left alone.
    """
    curves = archive.read(path)["curves"]
    steps = curves["steps"]
    slots = len(steps["keys"])
    joint = steps["covariance"][:slots]
    slopes = joint @ np.linalg.inv(curves["covariance"])
    variances = np.diff(steps["variance"][:slots] - np.sum(slopes * joint, axis=1))
    s0 = np.diff(steps["baseline"][:slots]) / variances
    s1 = -np.diff(slopes, axis=0) / variances[:, None]
    whitened = np.diff(s1, axis=0) / np.diff(s0)[:, None]
    (basis,) = curves["bases"]
    return np.c_[steps["times"][:-1], (whitened - basis["shift"]) @ np.linalg.inv(basis["matrix"])]


def matches(guesses, columns, tolerance):
    gaps = np.abs(guesses[:, None] - ROWS[columns].to_numpy(float))
    return int(np.sum(np.all(gaps < tolerance, axis=2).any(axis=0)))


def test_a_reconstruction_finds_subjects_in_the_ordinary_file_and_none_in_the_coarsened(path):
    fitted("cox").save(path)
    events = ROWS.sort_values("time")["event"].to_numpy()
    left_alone = np.sum(events[:-1] & events[1:])
    assert left_alone > 100
    assert matches(reconstructed(path), ["time", "arm", "age"], 1e-6) == left_alone
    fitted("cox").save(path, coarsen=LEAST)
    guesses = reconstructed(path)
    assert len(guesses) >= 5
    assert matches(guesses[:, 1:], ["arm", "age"], 1e-3) == 0
    assert matches(guesses[:, :1], ["time"], 1e-6) == 0


@pytest.mark.parametrize("name", among(CASES))
def test_the_tables_are_kept_and_no_number_is_a_subjects(name, path):
    fit = fitted(name)
    fit.save(path)
    assert len(subjects_values_in(path)) >= 2
    shared = coarsened(fit, path)
    assert subjects_values_in(path).tolist() == []
    assert_frame_equal(shared.tidy(), fit.tidy(), check_exact=True)
    assert_frame_equal(shared.wald_test(), fit.wald_test(), check_exact=True)
    assert re.search(rf"Coarsened +to groups of at least {LEAST} ", shared.summary())
    if "incidence" in set(fit.tidy()["part"]) and name != "fine-gray":
        assert_frame_equal(shared.predict(NEW, "cure"), fit.predict(NEW, "cure"), rtol=1e-9)


@pytest.mark.parametrize("name", among(STEPS))
def test_predictions_at_the_kept_times_are_the_full_fits(name, path):
    fit = fitted(name)
    shared = coarsened(fit, path)
    times = kept_times(path)
    assert len(times) >= 2
    kinds = STEPS[name][2]
    for kind in kinds:
        ours = shared.predict(NEW, kind)
        assert_frame_equal(ours, fit.predict(NEW, kind, times=times), rtol=1e-8, atol=1e-12)
    # These need the covariances between times, and between strata.
    request = {"at": {"arm": [0, 1]}, "kind": kinds[0], "over": NEW, "difference": True}
    request |= {"times": times[1:], "given": times[0] if kinds[0] == "survival" else None}
    assert_frame_equal(shared.standardise(**request), fit.standardise(**request), rtol=1e-8)


@pytest.mark.parametrize("name", among(["cox", "mixture", "copula"]))
def test_every_step_has_enough_subjects_of_every_group(name, path):
    fitted(name).save(path, coarsen=LEAST)
    times = kept_times(path)
    assert_allclose(times, times.round(2), rtol=0, atol=0)
    rows = ROWS.assign(
        stratum=ROWS["group"] * (name == "mixture"),
        outcome=ROWS["cause" if name == "copula" else "event"],
    )
    for _, stratum in rows.groupby("stratum"):
        for period in pairwise([-1, *times, np.inf]):
            step = stratum[stratum["time"].between(*period, inclusive="right")]
            assert min(np.sum(step["arm"] == arm) for arm in (0, 1)) >= LEAST
            assert min(np.sum(step["outcome"] == x) for x in set(rows["outcome"]) - {0}) >= LEAST


def test_a_small_group_widens_the_steps(path):
    rows = ROWS.assign(arm=(np.arange(250) % 8 == 0) * 1)
    jc.Transformation(FORMULA).fit(rows).save(path, coarsen=LEAST)
    steps = pd.cut(rows["time"][rows["arm"] == 1], [0, *kept_times(path), np.inf])
    assert steps.value_counts().min() >= LEAST


def test_what_was_not_kept_is_refused_and_never_guessed(path):
    shared = coarsened(fitted("cox"), path)
    first, *_, last = kept_times(path)
    for time in (0, first * 1.01, last + 1, np.inf):
        with pytest.raises(jc.DataError, match=f"no curve at time {time:.12g}. It kept the times"):
            shared.predict(NEW, times=[first, time])
    for ask in (
        lambda: shared.predict(NEW, times=[last], given=first / 2),
        lambda: shared.standardise(over=NEW, times=[first / 2]),
        lambda: shared.draws(2, seed=1).predict(NEW, times=[first / 2]),
        lambda: shared.accuracy(ROWS, times=[last * 0.99]),
        lambda: shared.predict(NEW, "quantile"),
        lambda: shared.predict(NEW, "restricted_mean", times=[last]),
        lambda: shared.simulate(NEW, seed=1),
    ):
        with pytest.raises(ValueError, match="This fit is coarsened"):
            ask()
    ours, theirs = (x.accuracy(ROWS, times=[last]).tidy() for x in (shared, fitted("cox")))
    assert_frame_equal(ours, theirs)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "kind"),
    [("copula", "cumulative_incidence"), ("ranks", "survival"), ("intervals", "survival")],
)
def test_a_curve_that_needs_every_jump_is_refused(name, kind, path):
    with pytest.raises(ValueError, match="This fit is coarsened"):
        coarsened(fitted(name), path).predict(NEW, kind)


@pytest.mark.slow
def test_a_family_keeps_its_whole_curve(path):
    fit = fitted("weibull")
    shared = coarsened(fit, path)
    for kind in ("survival", "hazard", "restricted_mean", "uncured_quantile"):
        times = None if "quantile" in kind else [0.123, 2.5, 40]
        ours, theirs = (x.predict(NEW, kind, times=times) for x in (shared, fit))
        assert_frame_equal(ours, theirs, rtol=1e-6)


def test_only_a_coarsened_file_is_beyond_a_reader_of_version_1(path, monkeypatch):
    def version():
        with zipfile.ZipFile(path) as file:
            return json.loads(file.read("manifest.json"))["version"]

    fitted("cox").save(path, data=True)
    assert version() == 1
    coarsened(jc.load(path), path).save(path)  # saved again, it stays what it is
    assert version() == 2
    assert "Coarsened" in jc.load(path).summary()
    monkeypatch.setattr(archive, "VERSION", 1)
    with pytest.raises(jc.DataError, match=r"format version 2.* Upgrade"):
        jc.load(path)


def test_wrong_options_leave_the_file_alone(path):
    fit = fitted("cox")
    fit.save(path)
    before = path.read_bytes()
    for value in (True, 1, 0, 2.5, "10"):
        with pytest.raises(ValueError, match="coarsen must be a whole number from 2"):
            fit.save(path, coarsen=value)
    with pytest.raises(ValueError, match="data=True keeps them"):
        fit.save(path, data=True, coarsen=LEAST)
    with pytest.raises(ValueError, match="needs the fitted rows"):
        jc.load(path).save(path, coarsen=LEAST)
    with pytest.raises(jc.DataError, match="No round time has 50 of every group"):
        fit.save(path, coarsen=50)
    assert path.read_bytes() == before


PLACE = np.arange(250)
EVENTS = np.flatnonzero(ROWS["event"])
ODD = ROWS.assign(
    rare=np.where(PLACE < 3, "a", "b"),
    early=PLACE < 100,
    late=(PLACE >= 98) & (PLACE < 200),
    extra=np.where(PLACE < 4, ROWS["dose"], 0),
    extreme=np.where(PLACE == 7, 40, ROWS["dose"]),
    site=pd.Categorical(np.where(PLACE == 0, "home", np.where(PLACE % 2, "north", "south"))),
    centre=np.isin(PLACE, EVENTS[:4]),
    hospital=PLACE % 4,
)


@pytest.mark.parametrize(
    ("terms", "options", "reason"),
    [
        ("rare", {}, "with rare = a number 3, which is under 5"),
        ("early + late", {}, "both early = True and late = True number 2"),
        ("scale(extra)", {}, r"scale\(extra\) other than .* number 4"),
        ("age + offset(extra)", {}, "latency offset other than 0 number 4"),
        ("extreme", {}, "single out row patient-7"),
        ("I(site == 'north')", {}, "site = home number 1"),
        ("I(age - median(age))", {}, r"median\(age\) keeps values of single subjects"),
        ("I(age / max(age))", {}, r"max\(age\) keeps"),
        ("as.numeric(factor(age))", {}, r"factor\(age\) keeps"),
        ("ns(age, df=2)", {}, r"ns\(age, df=2\) keeps"),
        ("ns(age, knots=[0])", {}, "keeps values of single subjects"),
        ("cut(dose, 2)", {}, "keeps values of single subjects"),
        pytest.param(
            "age + strata(centre)", {}, "event where centre=True number 4", marks=pytest.mark.slow
        ),
        pytest.param(
            "age", {"cluster": "hospital"}, "values of 'hospital' .* 4", marks=pytest.mark.slow
        ),
    ],
)
def test_data_that_set_a_few_subjects_apart_are_refused(terms, options, reason, path):
    fit = jc.Transformation(f"Surv(time, event) ~ {terms}").fit(ODD, **options)
    with pytest.raises(jc.DataError, match=f"cannot be coarsened. .*{reason}"):
        fit.save(path, coarsen=LEAST)
    assert not path.exists()


@pytest.mark.parametrize(
    "terms",
    [
        "ns(age, knots=c(0), Boundary.knots=c(-2, 2))",
        "bs(age, knots=[0], degree=1, boundary_knots=[-4, 4])",
        "poly(age, 2) + factor(arm)",
        "scale(age) * C(arm)",
    ],
)
def test_moments_and_typed_knots_are_kept(terms, path):
    fit = jc.Transformation(f"Surv(time, event) ~ {terms}").fit(ROWS)
    ours = coarsened(fit, path).predict(NEW)
    assert_frame_equal(ours, fit.predict(NEW, times=kept_times(path)), rtol=1e-8)
    assert subjects_values_in(path).tolist() == []


@pytest.mark.slow
def test_a_summary_keeps_its_cautions_without_their_figures(path):
    # Follow-up that stops early, and begins late, brings notes that name subjects' times.
    end = 1 + ROWS["dose"] / 3
    short = ROWS.assign(
        time=ROWS["time"].clip(upper=end), event=ROWS["event"] * (ROWS["time"] < end)
    )
    short = short[short["entry"].between(0, short["time"], inclusive="neither")]
    fit = jc.PromotionTimeCure(ENTRY).fit(short)
    figures = [f"{x:g}" for x in (short["entry"].min(), short["time"].max())]
    assert all(x in fit.summary() for x in figures)
    summary = " ".join(coarsened(fit, path).summary().split())
    assert not any(x in summary for x in figures)
    assert "Nobody was observed before time *, so" in summary
    assert "Follow-up is not shown to be long enough" in summary


@pytest.mark.slow
def test_late_entry_needs_enough_at_risk_and_a_warning_is_not_lost(path):
    # Only three are at risk at first, and the earliest two of them have events.
    rank = ROWS["time"].rank()
    entry = np.where(rank <= 3, 0, ROWS["time"][rank == 2].item() + 1e-6)
    with pytest.warns(jc.ConvergenceWarning, match="at risk at time"):
        fit = jc.Transformation(ENTRY).fit(ROWS.assign(entry=entry))
    with pytest.raises(jc.DataError, match="Fewer than 5 are at risk"):
        fit.save(path, coarsen=LEAST)
    summary = " ".join(coarsened(fit, path, 2).summary().split())
    assert "The full fit gave a warning" in summary
    assert "at risk at time" not in summary


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("drift", "did not converge"),
        ("ipw", "two-phase design"),
        ("selected", "selected its terms"),
        ("neural-step", "network"),
        ("posterior", "draws"),
        ("horizons", "no form that is known"),
        ("competing-mixture", "no form that is known"),
        ("spline", "spline's knots"),
        ("gompertz", "Gompertz"),
        ("step-varying", "log time"),
    ],
)
def test_other_fits_are_refused_with_the_reason(name, reason, path):
    with pytest.raises(ValueError, match=f"cannot be coarsened. .*{reason}"):
        (released.loaded if name == "posterior" else released.fitted)(name).save(path, coarsen=2)


def test_the_command_saves_a_coarsened_fit(path, tmp_path):
    ROWS.to_csv(table := tmp_path / "trial.csv", index=False)
    command = ["fit", str(table), FORMULA, "--model", "transformation", "--coarsen", str(LEAST)]
    saving = [*command, "--save", str(path)]
    for wrong, reason in ((command, "needs --save"), ([*saving, "--save-data"], "Give one")):
        result = CliRunner().invoke(main, wrong)
        assert (result.exit_code, reason in result.output) == (2, True)
    assert CliRunner().invoke(main, saving).exit_code == 0
    assert "Coarsened" in jc.load(path).summary()
    assert subjects_values_in(path).tolist() == []
