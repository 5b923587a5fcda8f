"""A mixture cure population with known coefficients."""

import numpy as np
import pandas as pd

INCIDENCE = np.array([0.5, -0.6, 0.4, 0.3, -0.2, 0.0])
LATENCY = np.array([0.5, -0.3, 0.2, 0.0, -0.1])
TRUTH = np.concatenate([INCIDENCE, LATENCY])
COVARIATES = [f"x{k}" for k in range(1, 6)]
FORMULA = "Surv(time, event) ~ " + " + ".join(COVARIATES)


def cohort(n: int, seed: int) -> pd.DataFrame:
    """Uncured times are Weibull with cumulative hazard `t^2 exp(x'b)`. No two times are tied."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, len(COVARIATES)))
    x[:, 0] = x[:, 0] > 0
    uncured = rng.logistic(size=n) < INCIDENCE[0] + x @ INCIDENCE[1:]
    onset = np.where(uncured, np.sqrt(rng.exponential(size=n) * np.exp(-x @ LATENCY)), np.inf)
    censoring = rng.uniform(0, 8, n)
    frame = pd.DataFrame(x, columns=COVARIATES)
    return frame.assign(time=np.minimum(onset, censoring), event=onset <= censoring)
