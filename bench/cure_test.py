"""The size and the power of `Fit.test_cure`."""

import warnings

import numpy as np
import pandas as pd

import jaxcure as jc
from bench.tables import print_table

_FORMULA = "Surv(time, event) ~ arm"
_ROWS = 200
_REPLICATES = 19  # the fewest with which the test has a level of exactly 5%
_SETS_FOR_SIZE = 400
_SETS_FOR_POWER = 100
_WEIBULL = jc.MixtureCure(_FORMULA, baseline="weibull")
# The model, the uncured's true law, and the longest follow-up.
_CASES = {
    "Weibull mixture": (_WEIBULL, "weibull", 4.0),
    "The same, with short follow-up": (_WEIBULL, "weibull", 1.5),
    "Weibull promotion time": (jc.PromotionTimeCure(_FORMULA, baseline="weibull"), "weibull", 4.0),
    "Mixture with a step baseline": (jc.MixtureCure(_FORMULA), "weibull", 4.0),
    "Weibull mixture, of log-logistic times": (_WEIBULL, "loglogistic", 4.0),
}


def _trial(rng: np.random.Generator, law: str, follow_up: float, cured: float) -> pd.DataFrame:
    arm = np.arange(_ROWS) % 2
    hazard = rng.exponential(size=_ROWS) * np.exp(-0.5 * arm)
    onset = hazard ** (1 / 1.5) if law == "weibull" else np.sqrt(np.expm1(hazard))
    onset[rng.random(_ROWS) < cured] = np.inf
    censoring = rng.uniform(0, follow_up, _ROWS)
    time = np.minimum(onset, censoring)
    return pd.DataFrame({"time": time, "event": onset <= censoring, "arm": arm})


def main() -> None:
    rng = np.random.default_rng(1)
    rows = []
    for name, (model, law, follow_up) in _CASES.items():
        row = {"Model": name}
        failed = refused = 0
        for cured in (0.0, 0.05, 0.2):
            rejected = []
            for seed in range(_SETS_FOR_POWER if cured else _SETS_FOR_SIZE):
                with warnings.catch_warnings(action="ignore"):
                    fit = model.fit(_trial(rng, law, follow_up, cured))
                    try:
                        test = fit.test_cure(_REPLICATES, seed=seed, progress=False)
                    except ValueError:
                        refused += 1
                        continue
                rejected.append(test["p_value"].item() <= 0.05)
                failed += test["failed"].item()
            row[f"{cured:.0%} cured"] = f"{np.mean(rejected):.3f}"
        rows.append(row | {"Fits that failed": refused, "Replicates that failed": failed})
    print_table(rows)
