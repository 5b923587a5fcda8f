"""Are the standard errors of `accuracy` and `cross_validate` the spread of their scores?"""

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxcure as jc
from bench.tables import print_table

ROWS, FAMILY, HORIZON, SEED = 400, 4, 2.0, 1
MODEL = jc.MixtureCure("Surv(time, event) ~ arm + age", baseline="weibull")
SCORES = {
    "concordance": "Concordance",
    "brier": "Brier",
    "brier_gain": "Its gain",
    "observed": "Observed",
}


def subjects(rng: np.random.Generator, n: int, censored: bool = True) -> pd.DataFrame:
    """Independent subjects. Censoring would take a third of them by the horizon."""
    arm, age = rng.integers(0, 2, n), rng.normal(size=n)
    onset = rng.exponential(np.exp(0.4 * arm - 0.5 * age))
    onset = np.where(rng.random(n) < expit(0.7 - 0.7 * arm + 0.6 * age), onset, np.inf)
    end = rng.uniform(0, 6, n) if censored else 6.0
    rows = {"time": np.minimum(onset, end), "event": onset <= end, "arm": arm, "age": age}
    return pd.DataFrame(rows)


def families(rng: np.random.Generator) -> pd.DataFrame:
    """Each member is a copy of the family's first with probability a half."""
    rows = subjects(rng, ROWS).assign(family=np.arange(ROWS) // FAMILY)
    return rows.iloc[np.where(rng.random(ROWS) < 0.5, rows["family"] * FAMILY, rows.index)]


def oversampled(rng: np.random.Generator) -> pd.DataFrame:
    """Every event, and a third of the rest."""
    rows = subjects(rng, 2 * ROWS).eval("weight = 3 - 2 * event")
    return rows[rng.random(len(rows)) < 1 / rows["weight"]]


def _scores(found: jc.Accuracy) -> pd.Series:
    return found.tidy().eval("brier_gain = brier_null - brier").iloc[0]


def main() -> None:
    """The truth is the score of a fit to 20,000 subjects, on 400,000 who are not censored."""
    rng = np.random.default_rng(SEED)
    fit = MODEL.fit(subjects(rng, 20_000), starts=1)
    truth = _scores(fit.accuracy(subjects(rng, 400_000, censored=False), times=HORIZON))

    def new(rows: pd.DataFrame, **options: str) -> jc.Accuracy:
        return fit.accuracy(rows, times=HORIZON, **options)

    def refit() -> jc.Fit:
        return MODEL.fit(subjects(rng, ROWS), starts=1)

    cases = {
        "New rows": (500, lambda: new(subjects(rng, ROWS))),
        "New rows in clusters": (500, lambda: new(families(rng), cluster="family")),
        "New rows with sampling weights": (
            500,
            lambda: new(oversampled(rng), weights="weight", variance="sandwich"),
        ),
        "The fitted rows": (300, lambda: refit().accuracy(times=HORIZON)),
        "Five folds": (300, lambda: refit().cross_validate(5, times=HORIZON, seed=SEED)),
    }
    rows = []
    for name, (count, score) in cases.items():
        table = pd.DataFrame([_scores(score()) for _ in range(count)])
        cells = {"Scored": name, "Data sets": count}
        for column, heading in SCORES.items():
            errors = table[f"{column}_se"]
            covered = np.mean(abs(table[column] - truth[column]) < 1.96 * errors)
            cells[heading] = f"{errors.mean() / table[column].std():.2f}, {covered:.3f}"
        rows.append(cells)
    print_table(rows)
