"""The Bayesian model in Liu's Tables 2.1 to 2.4, beside the published figures."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import jaxcure as jc
from bench.published import verdict
from bench.tables import print_table, with_error

SCENARIO, REPLICATES, SEED = "liu-2019-table-2-2", 200, 1
_RUN = {"warmup": 500, "draws": 1500}
_TABLES = ((2.2, "zero"), (2.2, "none"), (2.1, "zero"), (2.3, "zero"), (2.4, "zero"))
# The direction's tables take minutes at this size, where the slopes' take hours.
_SHORT_REPLICATES, _SHORT_RUN = 80, {"chains": 2, "warmup": 300, "draws": 500}
_ENTRY = 0.5**0.5


def printed(name: str) -> pd.DataFrame:
    """The thesis's figures. It gives no SD of its estimates, so their mean SE stands in."""
    table = pd.read_csv(Path(__file__).with_name("published") / f"{name}.csv", comment="#")
    names = {x: f"{x}_published" for x in ("bias", "mean_se", "coverage")}
    return table.assign(sd_published=table["mean_se"]).rename(columns=names)


def cell(row: pd.Series, measure: str) -> str:
    """No table is known to be of the same estimator and design, so no figure is better."""
    found = "matched" if measure == "mean_se" else verdict(measure, row, REPLICATES, same=False)
    figures = f"{with_error(row, measure)} ({row[f'{measure}_published']:z.3f})"
    return f"{figures} {found}".removesuffix(" matched")


def _study(published: pd.DataFrame, tail: str, run: dict[str, int], replicates: int) -> jc.Study:
    scenario = jc.scenarios.get(SCENARIO, sigma=published["sigma"].iloc[0])
    with warnings.catch_warnings(action="ignore", category=jc.ConvergenceWarning):
        return jc.study(
            scenario,
            (replace(scenario.model, tail=tail), run),
            n=published["n"].unique(),
            grid={"intercept": published["intercept"].unique()},
            replicates=replicates,
            seed=SEED,
        )


def _of_every_replicate(estimates: pd.DataFrame) -> pd.DataFrame:
    """Unlike `Study.tidy`, keep the fits whose chains were too short to pass as mixed."""
    figures = estimates.assign(
        bias=estimates["estimate"] - estimates["truth"],
        mean_se=estimates["std_error"],
        coverage=1.0 * estimates["truth"].between(estimates["conf_low"], estimates["conf_high"]),
    ).groupby(["intercept", "term"], observed=True)[["bias", "mean_se", "coverage"]]
    table = figures.mean().join(figures.sem().add_suffix("_mcse"))
    return table.assign(sd=figures.std()["bias"])


def _cells(row: pd.Series) -> dict[str, object]:
    return {
        "Intercept": row["intercept"],
        "Term": row["term"].removeprefix("index(w1, w2)[").removesuffix("]"),
        "Bias": cell(row, "bias"),
        "SD": f"{row['sd']:.3f}",
        "Mean posterior SD": cell(row, "mean_se"),
        "Coverage": cell(row, "coverage"),
    }


def main() -> None:
    """The slopes."""
    keys = ["intercept", "term"]
    for table, tail in _TABLES:
        published = printed(SCENARIO).query(f"table == {table} and term in ('z', 'x')")
        study = _study(published, tail, _RUN, REPLICATES)
        of_all = _of_every_replicate(study.estimates)["coverage"]
        rows = []
        for _, row in published.merge(study.tidy(), "left", keys, validate="1:1").iterrows():
            coverage = f"{of_all[row['intercept'], row['term']]:.3f}"
            rows.append(_cells(row) | {"Unmixed": row["failed"], "Coverage with those": coverage})
        print(f"Table {table}, with `tail={tail!r}`:\n")
        print_table(rows)


def index() -> None:
    """The entries of the direction."""
    rows = []
    for table, published in printed(SCENARIO).query("term not in ('z', 'x')").groupby("table"):
        ours = _of_every_replicate(
            _study(published, "zero", _SHORT_RUN, _SHORT_REPLICATES).estimates
        )
        both = published.join(ours, ["intercept", "term"], validate="1:1")
        rows += [{"Table": table} | _cells(row) for _, row in both.iterrows()]
    print_table(rows)


def _direction(n: int, count: int, shuffled: bool = False) -> dict[str, str]:
    """Where the bias of the index's second entry comes from. No sigma bears on a direction."""
    scenario, means, warned = jc.scenarios.get(SCENARIO), [], 0
    model = replace(scenario.model, sigma=0)
    for k in range(count):
        rows = scenario.sample(n, SEED, replicate=k)
        if shuffled:
            rows[["w1", "w2"]] = rows[["w1", "w2"]].to_numpy()[::-1]
        with warnings.catch_warnings(record=True, action="always") as heard:
            fit = model.fit(rows, seed=k, **_SHORT_RUN)
        warned += any("hardly fix" in str(x.message) for x in heard)
        direction = np.concatenate(fit.draws[:, :, 2:4])
        spread = rows[["w1", "w2"]].std().to_numpy()
        # These weights make the prior uniform in the variables' own units.
        raw = np.sum((direction * spread) ** 2, axis=1)
        side = np.sign(raw**-0.5 @ direction @ spread**2)  # that of the truth, as in a study
        second = side * direction[:, 1]
        folded = direction[:, 1] * np.sign(direction[:, 0])
        means.append([folded.mean(), second.mean(), np.average(second, weights=raw)])
    biases, errors = np.mean(means, axis=0) - _ENTRY, np.std(means, axis=0, ddof=1) / count**0.5
    names = ["Each first entry positive", "Aligned", "Aligned, with the prior on the raw scale"]
    cells = {name: f"{b:z.2f} ± {e:.2f}" for name, b, e in zip(names, biases, errors, strict=True)}
    label = f"{n:,}" + ", with no effect of the index" * shuffled
    return {"Rows": label, "Warned": f"{warned} of {count}", **({} if shuffled else cells)}


def direction() -> None:
    print_table([_direction(500, 50), _direction(5000, 8), _direction(500, 20, shuffled=True)])
