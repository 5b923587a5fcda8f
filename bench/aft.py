"""The AFT cure model: its bootstrap beside a plain EM, and its three variances."""

import statistics
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxcure as jc
from bench import plain_aft, real_data
from bench.measure import ROUNDS, seconds
from bench.tables import print_table

SEED = 1
_KOR = jc.scenarios.get("kor-2010-table-2", slopes="strong")
_KORS = {
    ("A", "latency", "z1"): "0.165, 0.955",
    ("A", "latency", "z2"): "0.159, 0.895",
    ("B", "latency", "z1"): "0.147, 0.935",
    ("B", "latency", "z2"): "0.254, 0.905",
}
_OURS, _PLAIN = 10_000, 200


def _beside_plain(rows: pd.DataFrame, score: str) -> dict[str, Any]:
    fit = jc.AFTCure("Surv(time, event) ~ autologous", score=score).fit(rows)
    boot, x = fit.bootstrap(_PLAIN, seed=SEED), rows[["autologous"]].to_numpy(float)
    columns = rows["time"].to_numpy(float), rows["event"].to_numpy(), x, np.c_[np.ones(len(x)), x]
    counts = [boot.weights(k).to_numpy(int) for k in range(_PLAIN)]
    samples, found = [[c.repeat(count, axis=0) for c in columns] for count in counts], []

    def plain() -> None:
        found[:] = [plain_aft.fit(*sample, score) for sample in samples]

    # Taking turns spreads any drift of the machine over both.
    ours = partial(fit.bootstrap, _OURS, seed=SEED, progress=False)
    rounds = [(seconds(ours) / _OURS, seconds(plain) / _PLAIN) for _ in range(ROUNDS)]
    own, other = map(statistics.median, zip(*rounds, strict=True))
    gaps = np.abs(np.array(found) - boot.estimates).max(axis=1)
    return {
        "Equation": f"`{score}`",
        "jaxcure, ms": f"{1000 * own:.3g}",
        "NumPy and SciPy, ms": f"{1000 * other:.3g}",
        "Ratio": f"{other / own:.0f}",
        "Median difference": f"{np.median(gaps):.0e}",
    }


def _variances(setting: str) -> list[dict[str, Any]]:
    """In the rows of Table 2A with heavy censoring, at n = 500."""
    options = {"n": 500, "replicates": 400, "seed": SEED, "bootstrap": 50, "progress": False}
    studies = {
        method: jc.study(_KOR.at(setting=setting), bootstrap_method=method, **options)
        for method in ("multinomial", "perturbation")
    }
    tables = {"Sandwich": studies["multinomial"].tidy(interval="wald")}
    tables |= {name.capitalize(): x.tidy(interval="normal") for name, x in studies.items()}
    return [
        {"Setting": setting, "Term": f"{row['part']} {row['term']}", "SD": f"{row['sd']:.3f}"}
        | {k: "{mean_se:.3f}, {coverage:.3f}".format(**x.loc[index]) for k, x in tables.items()}
        | {"Kor's perturbation": _KORS.get((setting, row["part"], row["term"]), "")}
        for index, row in tables["Sandwich"].query("part != 'derived'").iterrows()
    ]


def _predictions(n: int, count: int = 1000) -> dict[str, Any]:
    """For a subject with z1 = 1 and z2 = 0.2, whose uncured time is exponential."""
    scenario, subject = _KOR.at(setting="B"), {"z1": 1, "z2": 0.2}
    share, mean, time = expit(0.5), np.exp(0.8 + 0.6), 4.0
    left = np.exp(-time / mean)
    truth = {
        "survival": 1 - share + share * left,
        "uncured_survival": left,
        "restricted_mean": (1 - share) * time + share * mean * (1 - left),
        "uncured_quantile": mean * np.log(2),
    }
    table, hits = scenario._setting(n, SEED).source.table(0, count), []
    for fit in (scenario.model.fit(table.iloc[k * n : (k + 1) * n]) for k in range(count)):
        if fit.converged:
            bands = [fit.predict(subject, k, times=None if "quant" in k else time) for k in truth]
            low, high = pd.concat(bands)[["conf_low", "conf_high"]].to_numpy().T
            hits.append((low <= list(truth.values())) & (list(truth.values()) <= high))
    return {"Rows": n} | {k: f"{x:.3f}" for k, x in zip(truth, np.mean(hits, axis=0), strict=True)}


def speed() -> None:
    if (rows := real_data.table("bmt")) is not None:
        print_table([_beside_plain(rows, score) for score in ("logrank", "gehan")])


def variances() -> None:
    print_table([row for setting in "AB" for row in _variances(setting)])


def predictions() -> None:
    print_table([_predictions(n) for n in (200, 500)])
