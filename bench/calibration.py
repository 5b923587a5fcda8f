"""Do 95% intervals cover the truth? Coefficients and predictions, on simulated cohorts."""

from collections import defaultdict

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxcure as jc
from bench.simulate import COVARIATES, FORMULA, INCIDENCE, LATENCY, TRUTH, cohort
from bench.tables import print_table

COHORTS = 1000
ROWS = 500
REPLICATES = 400
SUBJECT = np.array([1, 0.5, -0.5, 0, 1])
TIME = 0.8


def _true_probabilities() -> dict[str, float]:
    cure = expit(-INCIDENCE[0] - SUBJECT @ INCIDENCE[1:])
    latency = np.exp(-(TIME**2) * np.exp(SUBJECT @ LATENCY))
    survival = cure + (1 - cure) * latency
    return {
        "cure": cure,
        "survival": survival,
        "uncured_survival": latency,
        "cure_given_survival": cure / survival,
    }


def main() -> None:
    model, subject = jc.MixtureCure(FORMULA), dict(zip(COVARIATES, SUBJECT, strict=True))
    covered: dict[str, list[np.ndarray]] = defaultdict(list)

    def note(name: str, table: pd.DataFrame, truth: np.ndarray | float) -> None:
        covered[name].append(((table["conf_low"] <= truth) & (truth <= table["conf_high"])).values)

    converged = 0
    for seed in range(COHORTS):
        rows = cohort(ROWS, seed)
        for variance in ("model", "sandwich"):
            fit = model.fit(rows, variance=variance)
            note(f"Coefficients, {variance}", fit.tidy(), TRUTH)
            for kind, truth in _true_probabilities().items():
                times = None if kind == "cure" else [TIME]
                note(f"`{kind}`, {variance}", fit.predict(subject, kind, times=times), truth)
        converged += fit.converged
        for method in ("multinomial", "exponential"):
            boot = fit.bootstrap(REPLICATES, seed=seed, method=method, progress=False)
            for interval in ("normal", "percentile", "bca"):
                note(f"Coefficients, {method}, {interval}", boot.tidy(interval=interval), TRUTH)

    error = np.sqrt(0.95 * 0.05 / COHORTS)
    print(
        f"{COHORTS:,} cohorts of {ROWS} rows, of which {converged:,} converged; {REPLICATES} "
        f"replicates each. One coverage has a Monte Carlo error of {error:.3f}.\n"
    )
    shares = {name: np.mean(hits, axis=0) for name, hits in sorted(covered.items())}
    print_table(
        [
            {
                "Interval": name,
                "Mean coverage": f"{share.mean():.3f}",
                "Range over terms": f"{share.min():.3f} to {share.max():.3f}" * (len(share) > 1),
            }
            for name, share in shares.items()
        ]
    )
