"""How often is follow-up found long enough for cure, when it is and when it is not?"""

import itertools
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bench.tables import print_table
from jaxcure.results.event_rates import LEVEL, rate_fall

SEED = 2  # the rule was chosen on seed 1
SETS_FOR_SIZE = 1000
SETS_FOR_POWER = 100
LATENCIES = {
    "Weibull 0.7": stats.weibull_min(0.7),
    "Exponential": stats.expon(),
    "Weibull 2": stats.weibull_min(2),
    "Log-normal": stats.lognorm(1),
}
CURED = (0.2, 0.5, 0.85)
ROWS = (100, 400, 3000)
# The shortest follow-up, as a share of the longest.
SHORTEST = (0.0, 0.5)
# The share of the uncured who outlast a time, and the longest follow-up as a multiple of that.
TOO_SHORT = {"30%": (0.3, 1), "10%": (0.1, 1)}
LONG_ENOUGH = {"1%": (0.01, 1), "0.1%": (0.001, 1), "0.1% at half way": (0.001, 2)}


def data_sets(
    rng: np.random.Generator, shape: tuple[int, int], latency: Any, cured: float, ends: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Times and events, with a data set in each row. Censoring is uniform between the `ends`."""
    onset = np.where(rng.random(shape) < cured, np.inf, latency.rvs(shape, random_state=rng))
    censoring = rng.uniform(*ends, shape)
    return np.minimum(onset, censoring), onset <= censoring


def with_late_events(
    rng: np.random.Generator, time: np.ndarray, event: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """With further subjects, whose events fall in the last third of the follow-up."""
    late = time.max(axis=1, keepdims=True) * rng.uniform(2 / 3, 1, (len(time), count))
    return np.hstack([time, late]), np.hstack([event, np.ones_like(late, bool)])


def by_rates(time: np.ndarray, event: np.ndarray) -> float:
    """The share of the data sets whose summary gives no caution."""
    ones = np.ones(time.shape[1])
    falls = (rate_fall(*rows, ones, ones) for rows in zip(time, event, strict=True))
    return float(np.mean([fall is not None and fall.is_shown for fall in falls]))


def by_last_event(time: np.ndarray, event: np.ndarray) -> float:
    """The share in which the `p_strict` of `jc.follow_up` is significant."""
    opens = 2 * np.where(event, time, 0).max(axis=1) - time.max(axis=1)
    late = np.sum(event & (time > opens[:, None]), axis=1)
    return float(np.mean(0.75 ** (late - 1.0) < LEVEL))


def _simulate(
    rng: np.random.Generator, lengths: dict[str, tuple[float, int]], sets: int, most_added: int
) -> pd.DataFrame:
    rows = []
    for length, name, cured, n, shortest in itertools.product(
        lengths, LATENCIES, CURED, ROWS, SHORTEST
    ):
        unseen, multiple = lengths[length]
        ends = multiple * LATENCIES[name].isf(unseen) * np.array([shortest, 1])
        drawn = data_sets(rng, (sets, n), LATENCIES[name], cured, ends)
        row = {"length": length, "latency": name, "n": n}
        for added in range(most_added + 1):
            data = with_late_events(rng, *drawn, added)
            row[f"rates {added}"] = by_rates(*data)
            row[f"strict {added}"] = by_last_event(*data)
        rows.append(row)
    return pd.DataFrame(rows)


def size() -> None:
    found = _simulate(np.random.default_rng([SEED, 0]), TOO_SHORT, SETS_FOR_SIZE, 0)
    print_table(
        [
            {
                "Events unseen": length,
                "Subjects": f"{n:,}",
                "Mean": f"{group['rates 0'].mean():.3f}",
                "Worst design": f"{group['rates 0'].max():.3f}",
                "`p_strict`, mean": f"{group['strict 0'].mean():.3f}",
                "`p_strict`, worst design": f"{group['strict 0'].max():.3f}",
            }
            for (length, n), group in found.groupby(["length", "n"], sort=False)
        ]
    )


def power() -> None:
    found = _simulate(np.random.default_rng([SEED, 1]), LONG_ENOUGH, SETS_FOR_POWER, 3)
    columns = {
        "As drawn": "rates 0",
        "1 late event": "rates 1",
        "2 late": "rates 2",
        "3 late": "rates 3",
        "`p_strict`, as drawn": "strict 0",
        "`p_strict`, 1 late": "strict 1",
    }
    print_table(
        [
            {"Events unseen": length, "Subjects": f"{n:,}"}
            | {heading: f"{group[name].mean():.2f}" for heading, name in columns.items()}
            for (length, n), group in found.groupby(["length", "n"], sort=False)
        ]
    )
    print_table(
        [
            {"Events unseen": length}
            | {name: f"{x['rates 0'].mean():.2f}" for name, x in group.groupby("latency")}
            for length, group in found.groupby("length", sort=False)
        ]
    )
