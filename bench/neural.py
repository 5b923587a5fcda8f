"""Do networks predict well, and do the ensemble's 95% intervals hold the truth?

The defaults of `Network` were chosen on `TUNING`, at other seeds. The tables use `TRUTHS` alone.
"""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxcure as jc
from bench.tables import print_table

SEED, NEW_ROWS, TIME = 2024, 500, 1.0
INPUTS = ["x1", "x2", "x3", "x4"]
LINEAR, NETWORK = f"arm + {' + '.join(INPUTS)}", f"arm + network({', '.join(INPUTS)})"


class Truth(NamedTuple):
    """The inputs' part in the log odds of being uncured, and in the uncured's log hazard."""

    incidence: Callable[[pd.DataFrame], pd.Series]
    latency: Callable[[pd.DataFrame], pd.Series] | None = None

    def uncured(self, x: pd.DataFrame) -> np.ndarray:
        return expit(self.incidence(x) - 0.6 * x.arm).to_numpy()

    def risk(self, x: pd.DataFrame) -> np.ndarray:
        return np.exp(
            (0.4 * x.x1 if self.latency is None else self.latency(x)) - 0.4 * x.arm
        ).values

    def survival(self, x: pd.DataFrame) -> np.ndarray:
        return 1 + self.uncured(x) * np.expm1(-(TIME**1.5) * self.risk(x))

    def model(self, neural: bool, **options: object) -> jc.MixtureCure:
        latency = NETWORK if neural and self.latency is not None else LINEAR
        incidence = NETWORK if neural else LINEAR
        return jc.MixtureCure(f"Surv(time, event) ~ {latency}", incidence, **options)


TUNING = {
    "product": Truth(lambda x: 0.5 + 1.2 * x.x1 * x.x2 + np.sin(2 * x.x3)),
    "bowl": Truth(lambda x: 1.5 - 0.8 * x.x1**2 + 0.6 * x.x2),
    "plane": Truth(lambda x: 0.5 + 0.8 * x.x1 - 0.5 * x.x2),
}
TRUTHS = {
    "Ring": Truth(lambda x: 1.6 - 2.5 * np.abs(np.hypot(x.x1, x.x2) - 1.2) + 0.5 * x.x3),
    "Wave and threshold": Truth(
        lambda x: 1.5 * np.cos(1.5 * x.x1 + x.x2) + 1.2 * (x.x3 > 0.5) - 0.4 * x.x4
    ),
    "Both parts": Truth(
        lambda x: 0.6 + 2 * np.tanh(x.x1 * x.x3) + 0.5 * x.x2, lambda x: 0.8 * np.abs(x.x2) - 0.6
    ),
    "Gentle curve": Truth(lambda x: 0.9 - 0.6 * x.x1 - 0.2 * x.x2**2 + 0.5 * x.x3),
    "Linear": Truth(lambda x: 0.7 - 0.6 * x.x1 + 0.4 * x.x2 + 0.9 * x.x3 - 0.3 * x.x4),
}
# The truth, the baseline, the rows and the number of data sets.
SETTINGS = [
    ("Ring", "npmle", 4000, 20),
    ("Wave and threshold", "weibull", 4000, 20),
    ("Both parts", "npmle", 4000, 20),
    ("Gentle curve", "npmle", 4000, 20),
    ("Linear", "npmle", 4000, 30),
    ("Wave and threshold", "npmle", 1000, 30),
    ("Gentle curve", "npmle", 1000, 30),
    ("Linear", "npmle", 1000, 30),
]


def covariates(rng: np.random.Generator, rows: int) -> pd.DataFrame:
    """Draw normal inputs, and a treatment that depends on the first."""
    x = pd.DataFrame(rng.normal(size=(rows, len(INPUTS))), columns=INPUTS)
    return x.assign(arm=1 * (rng.random(rows) < expit(0.5 * x.x1)))


def simulated(truth: Truth, rng: np.random.Generator, rows: int) -> pd.DataFrame:
    x = covariates(rng, rows)
    onset = (rng.exponential(size=rows) / truth.risk(x)) ** (1 / 1.5)
    onset = np.where(rng.random(rows) < truth.uncured(x), onset, np.inf)
    censoring = rng.uniform(0, 10, rows)
    return x.assign(time=np.minimum(onset, censoring), event=onset <= censoring)


def _held(table: pd.DataFrame, true: np.ndarray) -> float:
    return float(np.mean((table["conf_low"] <= true) & (true <= table["conf_high"])))


def replicate(truth: Truth, baseline: str, rows: int, seed: list[int]) -> dict[str, float]:
    rng = np.random.default_rng(seed)
    data, new = simulated(truth, rng, rows), covariates(rng, NEW_ROWS)
    linear = truth.model(False, baseline=baseline).fit(data)
    began = time.perf_counter()
    fit = truth.model(True, baseline=baseline).fit(data, seed=seed[-1], progress=False)
    seconds = time.perf_counter() - began
    cure, true = fit.predict(new), 1 - truth.uncured(new)
    effect = np.mean(truth.uncured(new.assign(arm=0)) - truth.uncured(new.assign(arm=1)))
    return {
        "converged": fit.converged,
        "network": np.mean((cure["estimate"] - true) ** 2),
        "linear": np.mean((linear.predict(new)["estimate"] - true) ** 2),
        "cure": _held(cure, true),
        "survival": _held(fit.predict(new, times=[TIME]), truth.survival(new)),
        "effect": _held(fit.standardise({"arm": [0, 1]}, over=new, difference=True), effect),
        "seconds": seconds,
    }


def _mean(values: pd.Series) -> str:
    return f"{values.mean():.3f} ± {values.sem():.3f}"


def _ratio(top: pd.Series, bottom: pd.Series) -> str:
    """The ratio of two root means, with its Monte Carlo error by the delta method."""
    ratio = np.sqrt(top.mean() / bottom.mean())
    return f"{ratio:.3f} ± {ratio / 2 * (top / top.mean() - bottom / bottom.mean()).sem():.3f}"


def main() -> None:
    errors, coverage, every = [], [], []
    for k, (name, baseline, rows, count) in enumerate(SETTINGS):
        found = pd.DataFrame(
            [replicate(TRUTHS[name], baseline, rows, [SEED, k, x]) for x in range(count)]
        )
        every.append(found)
        label = {"Truth": name, "Baseline": baseline, "Rows": f"{rows:,}"}
        errors.append(
            label
            | {
                "Converged": f"{found['converged'].sum()} of {count}",
                "RMSE, linear": f"{np.sqrt(found['linear'].mean()):.4f}",
                "RMSE, network": f"{np.sqrt(found['network'].mean()):.4f}",
                "Ratio": _ratio(found["network"], found["linear"]),
                "Seconds": f"{found['seconds'].median():.1f}",
            }
        )
        coverage.append(label | _coverages(found))
    print_table(errors)
    print_table([*coverage, {"Truth": "All", **_coverages(pd.concat(every))}])


def _coverages(found: pd.DataFrame) -> dict[str, str]:
    return {
        "Cure": _mean(found["cure"]),
        "Survival": _mean(found["survival"]),
        "Effect of treatment": f"{found['effect'].sum():.0f} of {len(found)}",
    }
