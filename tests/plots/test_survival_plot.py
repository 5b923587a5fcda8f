"""The bands and the numbers at risk, and their place in a user's own figure."""

import io
import itertools
import pickle
import warnings
from types import SimpleNamespace

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose
from scipy import stats

import jaxcure as jc
from jaxcure.analysis.observed_curves import numbers_at_risk, observed_limits
from tests.conftest import compilations
from tests.support import saved
from tests.support.figures import band_at, faults, read_table, table_of
from tests.support.simulate import FORMULA, cohort, split

TIMES = np.array([0.3, 0.7, 1.1, 2.3, 4.1])


@pytest.fixture(scope="module")
def fit():
    return jc.MixtureCure(FORMULA).fit(cohort(0), weights="count")


def bare(rows, weights=None, **more):
    """All that the limits and the counts read of a cohort, so that no model need be compiled."""
    arrays = dict.fromkeys(("entry", "right", "cluster", "group", "subject"))
    arrays |= {name: rows[column].to_numpy() for name, column in {"time": "time", **more}.items()}
    return SimpleNamespace(
        arrays=SimpleNamespace(**arrays),
        weights=np.ones(len(rows)) if weights is None else np.asarray(weights, float),
        failed=rows["event"].to_numpy() > 0,
        follow_up=rows["time"].max(),
    )


def test_the_band_and_the_table_are_those_of_the_repeated_rows(fit, data):
    ax = fit.plot("site")
    heading, counts = read_table(ax)
    assert heading == "Number at risk"
    repeated = data.loc[data.index.repeat(data["count"])]
    for (_, rows), band, row in zip(repeated.groupby("site"), ax.collections, counts, strict=True):
        assert row == {t: (rows["time"] >= t).sum() for t in (0, 2, 4, 6, 8)}
        times = stats.CensoredData.right_censored(rows["time"], rows["event"] == 0)
        with warnings.catch_warnings(action="ignore"):  # of the limits at a height of 1
            ends = stats.ecdf(times).sf.confidence_interval(method="log-log")
        right = np.c_[ends.low.evaluate(TIMES), ends.high.evaluate(TIMES)]
        assert_allclose(band_at(band, TIMES), right)


def test_the_table_follows_the_ticks(fit, data):
    ax = fit.plot()
    ax.set(xticks=[0, 1, 2.5, 3, 7], xlim=(0.5, 5))
    right = {t: data["count"][data["time"] >= t].sum() for t in (1, 2.5, 3)}
    assert read_table(ax)[1] == [right]
    assert read_table(pickle.loads(pickle.dumps(ax.figure)).axes[0])[1] == [right]
    ax.set_xticks(np.arange(0.5, 5, 0.05))
    boxes = [x.get_window_extent() for x in table_of(ax).pieces()[1:]]
    assert len(boxes) > 8
    assert all(a.x1 < b.x0 for a, b in itertools.pairwise(boxes))


def test_each_can_be_turned_off_and_neither_compiles(fit):
    plain = fit.plot("arm", bands=False, at_risk=False)
    assert (len(plain.lines), len(plain.collections), table_of(plain)) == (4, 0, None)
    assert not any("CI" in text.get_text() for text in plain.get_legend().texts)
    with compilations() as heard:
        assert table_of(fit.plot("arm", bands=False))
        assert len(fit.plot("arm", at_risk=False).collections) == 2
    assert heard == []
    assert not fit.plot("arm", kind="survival_difference", bands=False).collections
    assert table_of(fit.plot(kind="residuals")) is None


@pytest.mark.parametrize("layout", [None, "constrained", "tight afterwards"])
def test_a_grid_of_the_users_own(fit, layout):
    settings = dict(matplotlib.rcParams)
    engine = "constrained" if layout == "constrained" else None
    figure, axes = plt.subplots(2, 2, figsize=(10, 8), layout=engine)
    assert fit.plot("site", ax=axes[0, 0]) is axes[0, 0]
    fit.plot(ax=axes[0, 1]).set_title("A title set afterwards")
    fit.plot(kind="coefficients", ax=axes[1, 1])
    for _ in range(2):  # the second table takes the place of the first
        fit.plot("arm", ax=axes[1, 0])
    if layout == "tight afterwards":
        figure.tight_layout()
    assert figure.axes == list(axes.flat)
    assert faults(figure) == []
    assert all(ax.bbox.height > 1.5 * figure.dpi for ax in axes.flat)
    assert dict(matplotlib.rcParams) == settings


def test_odd_names_stay_text_and_fit(data):
    name = "the $ite at which the subject was first seen"
    rows = data.assign(**{name: data["site"].replace({"west": "$\\frac{a$ " + "long " * 20})})
    ax = jc.MixtureCure(FORMULA).fit(rows).plot(name)
    assert faults(ax.figure) == []
    for kind in ("pdf", "svg"):
        ax.figure.savefig(io.BytesIO(), format=kind)


def test_who_is_counted():
    rows = pd.DataFrame({"entry": [0, 0, 1, 2], "time": [1, 0.3, 3, np.inf], "event": [0, 1, 1, 0]})
    times = np.array([0, 0.1 * 3, 1, 2, 2.5, 9])

    def counted(*how, weights=None, **columns):
        found = numbers_at_risk(bare(rows, weights, **columns), np.zeros(4), [""], *how)
        return found and (found.heading, found.counts[0](times).tolist())

    assert counted(False) == ("Number at risk", [4, 4, 3, 2, 2, 1])
    late = [2, 2, 1, 1, 2, 1]
    assert counted(False, entry="entry") == counted(True, entry="entry") == ("Number at risk", late)
    assert counted(False, weights=[1, 2, 3, 4])[1] == [10, 10, 8, 7, 7, 4]
    unweighted = counted(True, weights=[1, 2, 3, 4], entry="entry")
    assert unweighted == ("Number at risk, unweighted", late)
    assert counted(False, right="time") is None


def test_splitting_rows_changes_neither():
    rows = saved.table().assign(entry=0.0, id=range(250))
    pieces = split(rows, 1, 2)
    found = []
    for frame in (rows, pieces):
        own = bare(frame, frame["count"], entry="entry", subject="id")
        counts = numbers_at_risk(own, np.zeros(len(frame)), [""], True).counts[0](np.arange(4.0))
        limits = (observed_limits(own, np.arange(len(frame)), x) for x in (False, True))
        found.append(np.r_[counts, *(x.ravel() for x in limits)])
    assert_allclose(*found)


@pytest.mark.parametrize("units", [{}, {"cluster": "family"}])
def test_sampling_weights_and_clusters_get_the_jackknifes_limits(units):
    rows = saved.table().head(40)
    weights = rows["dose"].to_numpy() + 0.5

    def survival(weights, until):
        times = rows["time"][(rows["event"] == 1) & (rows["time"] <= until)].to_numpy()[:, None]
        at_risk = (rows["entry"].to_numpy() < times) & (times <= rows["time"].to_numpy())
        return np.prod(1 - (rows["time"].to_numpy() == times) @ weights / (at_risk @ weights))

    own = bare(rows, weights, entry="entry", **units)
    time, low, high = observed_limits(own, np.arange(40), True)[:, 10]
    codes = rows["family"].to_numpy() if units else np.arange(40)
    steps = (weights * (1 + 1e-20j * (codes == k)) for k in np.unique(codes))
    error = np.linalg.norm([survival(x, time).imag / 1e-20 for x in steps])
    value = survival(weights, time)
    stretch = np.exp(stats.norm.ppf(0.975) * error / (value * -np.log(value)))
    assert_allclose([low, high], [value**stretch, value ** (1 / stretch)])
    if units:  # one cluster says nothing of the variance
        assert np.isnan(observed_limits(own, np.arange(2), True)[1:]).all()


@pytest.mark.slow
def test_without_a_kaplan_meier_band_the_fit_has_its_own():
    fit = saved.fitted("spline")
    ax = fit.plot("arm")
    assert table_of(ax) is None
    assert "Fitted (95% CI)" in [text.get_text() for text in ax.get_legend().texts]
    times = ax.lines[3].get_xdata()[5:-5:20]
    right = fit.standardise(over=saved.table().query("arm == 1"), times=times)
    assert_allclose(ax.lines[3].get_ydata()[5:-5:20], right["estimate"])
    found = band_at(ax.collections[1], times + 1e-9)
    assert_allclose(found, right[["conf_low", "conf_high"]], atol=1e-7)

    fit = saved.fitted("design")
    ax = fit.plot()
    heading, (row,) = read_table(ax)
    measured = saved.DESIGN.draw(saved.table(), seed=1).query("measured == 1")
    assert (heading, row[2]) == ("Number at risk, in phase two", (measured["time"] >= 2).sum())
    right = fit.standardise(times=TIMES)[["conf_low", "conf_high"]]
    assert_allclose(band_at(ax.collections[0], TIMES), right)


@pytest.mark.slow
def test_cumulative_incidence_has_aalen_and_johansens_limits():
    rows = saved.table()
    ax = saved.fitted("copula").plot()
    right = jc.aalen_johansen("Surv(time, cause) ~ 1", rows)
    for (_, own), band in zip(right.groupby("cause"), ax.collections, strict=True):
        own = own.iloc[np.searchsorted(own["time"], TIMES[1:]) - 1]
        assert_allclose(band_at(band, TIMES[1:]), own[["conf_low", "conf_high"]])
    assert read_table(ax)[1][0][2] == (rows["time"] >= 2).sum()
