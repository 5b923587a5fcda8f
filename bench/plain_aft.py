"""The AFT cure model's EM in NumPy and SciPy, as a careful user would write it.

It is the benchmark's baseline, and shares no code with jaxcure. Risk sets come from one sort. The
rank step minimises Gehan's loss, to jaxcure's precision. For the log-rank equation each event in
that loss is divided by its last risk set (Jin, Lin, Wei and Ying 2003).
"""

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

_TOLERANCE, _MOST_STEPS = 1e-6, 100
_SIMPLEX = {"xatol": 1e-7, "fatol": np.inf}


def _from_the_end(values: np.ndarray) -> np.ndarray:
    return np.cumsum(values[::-1])[::-1]


def _loss(
    latency: np.ndarray, height: np.ndarray, x: np.ndarray, events: np.ndarray, uncured: np.ndarray
) -> float:
    residual = height - x @ latency
    order = np.argsort(residual)
    residual, uncured = residual[order], uncured[order]
    return events[order] @ (_from_the_end(uncured * residual) - residual * _from_the_end(uncured))


def _curve(residual: np.ndarray, event: np.ndarray, uncured: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each row's share of a jump, and its survival. Rows that a root has tied count as tied."""
    order = np.argsort(residual)
    first, last = np.searchsorted(residual[order], residual + np.c_[[-_TOLERANCE, _TOLERANCE]])
    jumps = event / np.maximum(_from_the_end(uncured[order])[first], 1)
    in_tail = residual > residual[event].max() + _TOLERANCE
    return jumps, np.exp(-np.cumsum(jumps[order])[last - 1]) * ~in_tail


def _logistic(z: np.ndarray, uncured: np.ndarray, incidence: np.ndarray) -> np.ndarray:
    while np.abs(incidence).max() < 20:
        chance = expit(z @ incidence)
        step = np.linalg.solve((z.T * chance * (1 - chance)) @ z, z.T @ (uncured - chance))
        incidence = incidence + step
        if np.abs(step).max() < _TOLERANCE:
            break
    return incidence


def fit(
    time: np.ndarray, event: np.ndarray, x: np.ndarray, z: np.ndarray, score: str
) -> np.ndarray:
    """The incidence coefficients, then the latency's."""
    height, event = np.log(time), event.astype(bool)
    incidence, latency = np.zeros(z.shape[1]), np.zeros(x.shape[1])
    uncured, events, seen = np.where(event, 1, 0.5), event * 1.0, [np.r_[incidence, latency]]
    for _ in range(_MOST_STEPS):
        incidence, held = _logistic(z, uncured, incidence), (height, x, events, uncured)
        latency = minimize(_loss, latency, held, "Nelder-Mead", options=_SIMPLEX).x
        chance, (jumps, survival) = (
            expit(z @ incidence),
            _curve(height - x @ latency, event, uncured),
        )
        uncured = np.where(
            event, 1.0, chance * survival / (chance * survival + expit(-z @ incidence))
        )
        events, now = jumps if score == "logrank" else events, np.r_[incidence, latency]
        if np.abs(np.array(seen) - now).max(axis=1).min() < _TOLERANCE:  # settled, or cycling
            break
        seen.append(now)
    return now
