"""Seeded data for the tests. Cohorts of one size share compiled code, which keeps tests quick."""

import numpy as np
import pandas as pd

FORMULA = "Surv(time, event) ~ arm + age"


def cohort(seed, n=120):
    """A mixture cure cohort with tied times, an event at time zero and a censored tail."""
    rng = np.random.default_rng(seed)
    arm, age = rng.integers(0, 2, n), rng.normal(size=n)
    uncured = rng.random(n) < 1 / (1 + np.exp(-(0.3 - 0.6 * arm + 0.4 * age)))
    onset = np.minimum(rng.exponential(np.exp(-0.4 * arm + 0.3 * age)), 3.5)
    onset = np.where(uncured, onset, np.inf)
    censoring = rng.uniform(0, 9, n)
    frame = pd.DataFrame(
        {
            "time": np.round(np.minimum(onset, censoring) * 8) / 8,
            "event": (onset <= censoring).astype(int),
            "arm": arm,
            "age": age,
            "site": rng.choice(["north", "south", "west"], n),
            "count": rng.integers(1, 4, n),
        }
    )
    frame.loc[0, ["time", "event"]] = 0.0, 1
    frame.loc[1, ["time", "event"]] = 0.0, 0
    return frame


def designs(frame):
    """The incidence and latency designs of `FORMULA`."""
    x = frame[["arm", "age"]].to_numpy(float)
    return np.column_stack([np.ones(len(x)), x]), x
