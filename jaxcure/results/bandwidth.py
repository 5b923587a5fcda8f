"""Kernel weights along one covariate, and the bootstrap choice of their bandwidth."""

import numpy as np

REPLICATES = 100
_CANDIDATES = np.geomspace(0.1, 4, 17)  # in interquartile ranges
_QUANTILES = np.linspace(0.05, 0.95, 10)  # where the error is measured
_NORMAL_IQR = 1.349


def epanechnikov(x: np.ndarray, centre: np.ndarray | float, bandwidth: float) -> np.ndarray:
    """Give the weight of each value, which is 1 at the centre and 0 a bandwidth away."""
    return np.maximum(1 - ((x - centre) / bandwidth) ** 2, 0.0)


def choose_bandwidth(time: np.ndarray, event: np.ndarray, x: np.ndarray, seed: int) -> float:
    """Find the bandwidth whose cure rate has the least squared error, by the bootstrap.

    After Lopez-Cheda et al. (2017), with one bandwidth for all values of the covariate. Each
    subject keeps its covariate, and takes the outcome of a neighbour under a pilot bandwidth.
    """
    # Sorted on everything, so that the order of the table's rows does not matter.
    order = np.lexsort((x, ~event, time))
    event = event[order]
    x = x[order]
    spread = np.subtract(*np.quantile(x, [0.75, 0.25])) or _NORMAL_IQR * x.std()
    pilot = spread / 2 * (100 / len(x)) ** (1 / 9)
    centres = np.quantile(x, _QUANTILES, method="nearest")[:, None]
    truth = _plateaus(event, epanechnikov(x, centres, pilot))
    generator = np.random.default_rng(seed)
    candidates = spread * _CANDIDATES
    errors = np.zeros(len(candidates))
    for _ in range(REPLICATES):
        donors = _neighbours(x, pilot, generator)
        by_time = np.argsort(donors)
        for k, bandwidth in enumerate(candidates):
            found = _plateaus(event[donors[by_time]], epanechnikov(x[by_time], centres, bandwidth))
            errors[k] += np.sum((found - truth) ** 2)
    return float(candidates[np.argmin(errors)])


def _plateaus(event: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Give the end of the Kaplan-Meier curve under each row of weights.

    The subjects are in order of time, with events first at a tie. Tied events may then be taken one
    at a time.
    """
    at_risk = np.cumsum(weights[:, ::-1], axis=1)[:, ::-1][:, event]
    return np.prod(1 - weights[:, event] / np.where(at_risk > 0, at_risk, 1.0), axis=1)


def _neighbours(x: np.ndarray, bandwidth: float, generator: np.random.Generator) -> np.ndarray:
    """Draw a neighbour of each subject, with a chance in proportion to its kernel weight.

    Rejection sampling needs no matrix of all pairs.
    """
    order = np.argsort(x, kind="stable")
    ranked = x[order]
    first = np.searchsorted(ranked, ranked - bandwidth, side="left")
    stop = np.searchsorted(ranked, ranked + bandwidth, side="right")
    drawn = np.empty(len(x), int)
    waiting = np.arange(len(x))
    while len(waiting):
        proposed = generator.integers(first[waiting], stop[waiting])
        drawn[order[waiting]] = order[proposed]
        chances = epanechnikov(ranked[proposed], ranked[waiting], bandwidth)
        waiting = waiting[generator.random(len(waiting)) >= chances]
    return drawn
