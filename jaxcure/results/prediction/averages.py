"""Predictions that add up many cells: over the subjects of a population, or over time."""

from typing import NamedTuple

import numpy as np

from jaxcure.kernels.curves import Request
from jaxcure.results.prediction.curves import Curves, Rows, SurvivalCurves, blocks


class Averages(NamedTuple):
    values: np.ndarray
    gradients: np.ndarray  # one row for each value


def average(
    curves: Curves,
    rows: Rows,
    members: np.ndarray,
    shares: np.ndarray,
    kind: str,
    times: np.ndarray,
) -> Averages:
    """At each of a few times, the mean over that row of `members`, weighted by `shares`."""
    if kind == "restricted_mean":
        assert isinstance(curves, SurvivalCurves)
        kind, (nodes, widths) = "survival", _quadrature(curves, times)
    else:
        nodes, widths = times[:, None], np.ones((len(times), 1))
    shape = (len(times), len(shares), nodes.shape[1])
    total = Averages(np.zeros(len(times)), np.zeros((len(times), len(curves.vector))))
    for block in blocks(int(np.prod(shape)), curves.block(kind)):
        target, member, node = np.unravel_index(block, shape)
        row, time = members[target, member], nodes[target, node]
        cells = curves.cells(rows, row, time, Request(kind, natural=True))
        weight, dense = shares[member] * widths[target, node], cells.gradient.shape[1]
        some, firsts = np.unique(target, return_index=True)
        total.values[some] += np.add.reduceat(weight * cells.value, firsts)
        total.gradients[some, :dense] += np.add.reduceat(weight[:, None] * cells.gradient, firsts)
        if cells.slot is not None:
            place = target * len(curves.vector) + dense + cells.slot
            np.add.at(total.gradients.reshape(-1), place, weight * cells.slope)
    return total


def _quadrature(curves: SurvivalCurves, horizons: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each horizon, the times and weights that integrate a curve up to it."""
    edges, (places, weights) = curves.edges(), curves.rule
    edges = np.minimum(
        np.r_[0, edges[(edges > 0) & (edges < horizons.max())], np.inf], horizons[:, None]
    )
    lengths = np.diff(edges)[..., None]
    nodes = edges[:, :-1, None] + lengths * places
    return nodes.reshape(len(horizons), -1), (lengths * weights).reshape(len(horizons), -1)


def limits(values: np.ndarray, errors: np.ndarray, most: np.ndarray, z: float) -> np.ndarray:
    """For values between 0 and `most`, by a normal interval on `log(-log(value / most))`."""
    with np.errstate(all="ignore"):
        hazard = -np.log(values / most)
        stretch = np.exp(z * errors / (values * hazard))
        ends = most * np.exp(-hazard * np.array([stretch, 1 / stretch]))
    return np.where((errors > 0) & (values > 0) & (values < most), ends, values)
