"""The path of a penalty's strengths, its cross-validation, and stability selection."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxcure as jc
from tests.support.sparse import LATENCY, partial_loglik, wide_table

COX = jc.Transformation("Surv(time, event) ~ .")


@pytest.fixture(scope="module")
def table():
    table = wide_table(4, 160, 40, cure=False)
    return table.assign(time=table["time"].round(2) + 0.01)  # with ties


@pytest.fixture(scope="module")
def path(table):
    return COX.path(table, folds=4, strengths=12, weakest=0.03, seed=1)


def loglik_of(table, slopes):
    predictor = table.filter(like="x").to_numpy() @ slopes
    return partial_loglik(table["time"].to_numpy(), table["event"].to_numpy(), predictor)


def test_the_path_starts_where_the_first_term_enters(table, path):
    columns = table.filter(like="x").to_numpy()
    score = loglik_of(table, np.zeros(40))[1] @ columns / columns.std(axis=0) / len(table)
    found = path.tidy()
    np.testing.assert_allclose(
        found["strength"], abs(score).max() * np.geomspace(1, 0.03, 12), 2e-3
    )
    assert found["selected"][0] == 0 < found["selected"][1]


def test_each_fit_on_the_path_is_the_fit_at_that_strength(table, path):
    for strength, found in path.coefficients().groupby("strength"):
        alone = COX.fit(table, penalty=jc.Lasso(strength)).tidy().set_index("term")["estimate"]
        ours = found.set_index("term")["estimate"].reindex(alone.index, fill_value=0)
        np.testing.assert_allclose(ours, alone, atol=2e-4)


def test_the_score_is_that_of_verweij_and_van_houwelingen(table, path):
    row = path.tidy().iloc[6]
    scores = []
    for fold in range(1, 5):
        kept = path.folds != fold
        fit = COX.fit(table, weights=1.0 * kept, penalty=jc.Lasso(row["strength"]))
        slopes = fit.tidy()["estimate"].to_numpy()
        scores.append(-2 * (loglik_of(table, slopes)[0] - loglik_of(table[kept], slopes)[0]) / 40)
    assert row["score"] == pytest.approx(np.mean(scores), abs=1e-3)
    assert row["std_error"] == pytest.approx(np.std(scores, ddof=1) / 2, abs=1e-3)


def test_the_two_choices_follow_the_scores(path):
    found = path.tidy()
    best = found.loc[found["score"].idxmin()]
    simplest = found[found["score"] <= best["score"] + best["std_error"]].iloc[0]
    assert found["strength"][found["best"]].tolist() == [best["strength"]]
    assert found["strength"][found["one_se"]].tolist() == [simplest["strength"]]
    for fit, row in ((path.best, best), (path.one_se, simplest)):
        kept = fit.tidy().query("estimate != 0")["term"]
        assert len(kept) == row["selected"]
        assert set(LATENCY) <= set(kept)
    assert f"{best['score']:.4f}" in str(path)


def test_the_folds_ignore_the_order_of_the_rows(table, path):
    again = COX.path(table[::-1], folds=4, strengths=12, weakest=0.03, seed=1)
    pd.testing.assert_series_equal(again.folds.sort_index(), path.folds)


def test_a_path_can_be_pickled(path):
    again = pickle.loads(pickle.dumps(path))
    pd.testing.assert_frame_equal(again.fit(0.1).tidy(), path.fit(0.1).tidy())


def test_the_plots_draw_the_table(path):
    line = path.plot().lines[0]
    np.testing.assert_array_equal(line.get_ydata(), path.tidy()["score"])
    assert len(line.axes.child_axes[0].get_xticks()) <= 8  # more counts would overlap
    named = {text.get_text() for text in path.plot("coefficients").get_legend().get_texts()}
    assert set(LATENCY) <= named


def test_stability_selection_finds_the_support(path):
    found = path.stability(40, strength=0.15, seed=2)
    assert set(found["term"][:5]) == set(LATENCY)
    assert found["frequency"][4] > found["frequency"][5]
    assert 0 < found["frequency"][5] < 1
    stable = found[found["frequency"] > 0.5]
    # The bound is q^2 / ((2 frequency - 1) p), and q is at least the sum of the frequencies.
    q = np.sqrt(stable["false_selections"] * (2 * stable["frequency"] - 1) * 40)
    np.testing.assert_allclose(q, found["frequency"].sum(), rtol=0.05)


def test_stability_selection_ends_at_the_strength_given(path):
    # No standardised score per subject is near 5, and almost none is under 0.0001.
    assert not path.stability(40, strength=5.0)["frequency"].any()
    assert path.stability(40, strength=1e-4)["frequency"].min() > 0.9


@pytest.mark.slow
def test_a_smooth_baseline_is_scored_by_the_left_out_likelihood():
    table = wide_table(5, 200, 8)
    model = jc.MixtureCure("Surv(time, event) ~ .", baseline="weibull")
    path = model.path(
        table, penalty=jc.ElasticNet(mix=0.8), folds=2, strengths=[0.05, 0.02], seed=1
    )
    total = 0.0
    for fold in (1, 2):
        kept = path.folds != fold
        fit = model.fit(table, weights=1.0 * kept, penalty=jc.ElasticNet(0.02, mix=0.8))
        for label, row in table[~kept].iterrows():
            survival, hazard = (
                fit.predict(table.loc[[label]], kind, times=[row["time"]])["estimate"].item()
                for kind in ("survival", "hazard")
            )
            total += np.log(survival) + row["event"] * np.log(hazard)
    assert path.tidy()["score"][1] == pytest.approx(-2 * total / 200, abs=1e-3)


@pytest.mark.slow
def test_a_concave_path_ends_at_separation_and_its_best_fit_is_its_own(tmp_path):
    table = wide_table(6, 150, 100)
    path = jc.MixtureCure("Surv(time, event) ~ .").path(table, penalty="mcp", folds=3, seed=1)
    found = path.tidy()
    assert found["status"].iloc[-1] == "not reached"
    assert found["loglik"].isna().tolist() == (found["status"] != "converged").tolist()
    last = found["strength"][found["status"] == "converged"].iloc[-1]
    fit = path.fit(last)
    expected = path.coefficients().query("strength == @last")["estimate"]
    np.testing.assert_allclose(fit.tidy().query("estimate != 0")["estimate"], expected, atol=5e-3)
    fit.save(tmp_path / "fit.jaxcure", data=True)
    pd.testing.assert_frame_equal(jc.load(tmp_path / "fit.jaxcure").residuals(), fit.residuals())


@pytest.mark.slow
def test_a_study_gives_selection_rates():
    def generate(key, n):
        columns, time = jax.random.split(key)
        x = jax.random.normal(columns, (3, n))
        time = jax.random.exponential(time, (n,)) / jnp.exp(x[0])
        return {"a": x[0], "b": x[1], "c": x[2], "time": time, "event": jnp.ones(n)}

    scenario = jc.Scenario(generate, model=COX, truth={"latency": {"a": 1.0, "b": 0.0, "c": 0.0}})
    # Under no effect a standardised score is near N(0, 1 / n), so this keeps about 5%.
    options = {"penalty": jc.SCAD(1.96 / np.sqrt(200))}
    found = jc.study(scenario, (COX, options), n=200, replicates=400, seed=1).tidy()
    assert found["selected"][0] == 1
    np.testing.assert_allclose(found["selected"][1:], 0.05, atol=3 * np.sqrt(0.05 * 0.95 / 400))
    assert found["coverage"].isna().all()
    assert not found["failed"].any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": "ridge"}, "penalty must be one of 'lasso'"),
        ({"folds": 1}, "folds must be a whole number"),
        ({"strengths": [0.1, 0]}, "above zero"),
        ({"strengths": [0.1], "weakest": 0.1}, "given in full"),
        ({"weakest": 2}, "between 0 and 1"),
        ({"penalty": jc.Lasso({"latency": 0})}, "name them as unpenalised"),
    ],
)
def test_bad_options_are_refused(options, message, table):
    with pytest.raises(ValueError, match=message):
        COX.path(table, **options)


def test_a_path_without_folds_makes_no_choice(table):
    with pytest.raises(ValueError, match="has no folds"):
        _ = COX.path(table, folds=0, strengths=12).best


@pytest.mark.slow
def test_an_infinite_score_makes_no_choice(read):
    # No event is near the last, so without it the spline's last coefficient is zero.
    terms = "age + donor_age + wait_time + donor_cmv + fab + mtx + cmv + male"
    model = jc.Transformation(f"Surv(time, event) ~ {terms}", baseline=jc.Spline(knots=5))
    with pytest.warns(jc.ConvergenceWarning, match="infinite at 8 of 8 strengths"):
        path = model.path(read("bmt_klein"), strengths=8, seed=1)
    assert not path.tidy()[["best", "one_se"]].any(axis=None)
    with pytest.raises(ValueError, match="fewer knots"):
        _ = path.best


@pytest.mark.slow
def test_separation_without_one_fold_is_reported(table):
    # One carrier has an event, so the coefficient is finite only with that row.
    censored = table[table["event"] == 0].nlargest(5, "time").index
    carriers = [*censored, table["time"][table["event"] == 1].idxmin()]
    data = table.assign(x39=1.0 * table.index.isin(carriers))
    with pytest.warns(jc.ConvergenceWarning, match="Without some fold an unpenalised term"):
        path = COX.path(data, penalty=jc.Lasso(unpenalised="x39"), folds=4, strengths=5, seed=1)
    assert (path.tidy()["status"] == "converged").all()
