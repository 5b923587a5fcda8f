"""Predictions that add up many cells: over the subjects of a population, or over time."""

from typing import NamedTuple, cast

import numpy as np

from jaxcure.results.prediction.blocks import blocks
from jaxcure.results.prediction.curves import Cells, Curves, Request, Rows
from jaxcure.results.prediction.time_curves import TimeCurves

_ROUNDING = 1e-9


class Averages(NamedTuple):
    """A mean prediction at each of some times, with its gradient."""

    values: np.ndarray
    gradients: np.ndarray  # one row for each value
    undetermined: np.ndarray  # whether any of its cells is

    @classmethod
    def zeros(cls, count: int, size: int) -> "Averages":
        """Make `count` empty sums, with gradients of length `size`."""
        return cls(np.zeros(count), np.zeros((count, size)), np.zeros(count, bool))

    def minus(self, other: "Averages") -> "Averages":
        """Subtract other values."""
        undetermined = self.undetermined | other.undetermined
        return Averages(self.values - other.values, self.gradients - other.gradients, undetermined)

    def over(self, other: "Averages") -> "Averages":
        """Divide by other values."""
        with np.errstate(all="ignore"):
            ratio = self.values / other.values
            gradients = (self.gradients - ratio[:, None] * other.gradients) / other.values[:, None]
        return Averages(ratio, gradients, self.undetermined | other.undetermined)


def average(
    curves: Curves,
    rows: Rows,
    members: np.ndarray,
    shares: np.ndarray,
    kind: str,
    times: np.ndarray,
    slopes: bool = True,
) -> Averages:
    """Average a prediction over some subjects, at each of a few times.

    `members` has a row of subjects for each time, whom `shares` weight. A restricted mean also
    integrates each subject's survival.
    """
    shape = (*members.shape, 1)
    shares = np.broadcast_to(shares, members.shape)
    edges = None
    if kind == "restricted_mean":
        assert isinstance(curves, TimeCurves)
        kind = "survival"
        edges = curves.panels(times.max())
        shape = (*shape[:2], (len(edges) - 1) * len(curves.rule[0]))
    total = Averages.zeros(len(times), curves.size)
    for block in blocks(int(np.prod(shape)), curves.block(kind)):
        target, member, node = np.unravel_index(block, shape)
        row = members[target, member]
        time = times[target]
        weight = shares[target, member]
        if edges is not None:
            time, width = _quadrature(cast(TimeCurves, curves), rows, row, edges, node, time)
            weight = weight * width
        add_cells(total, target, curves, rows, row, time, weight, kind, slopes)
    return total


def add_cells(
    total: Averages,
    target: np.ndarray,
    curves: Curves,
    rows: Rows,
    row: np.ndarray,
    time: np.ndarray,
    weight: np.ndarray,
    kind: str,
    slopes: bool = True,
    natural: bool = True,
) -> None:
    """Add one block of weighted cells to the totals that `target` numbers, in ascending order.

    Beside the curves' own kinds there is `"density"`, which is survival times the hazard.
    """
    if kind == "density":
        cells = _density(curves, rows, row, time, slopes)
        kind = "hazard"
    else:
        cells = curves.cells(rows, row, time, Request(kind, natural, slopes))
    dense = cells.gradient.shape[1]
    some, firsts = np.unique(target, return_index=True)
    total.values[some] += np.add.reduceat(weight * cells.value, firsts)
    total.gradients[some, :dense] += np.add.reduceat(weight[:, None] * cells.gradient, firsts)
    total.undetermined[target[curves.undetermined(rows, row, time, kind) & (weight > 0)]] = True
    if cells.slot is not None:
        place = target * curves.size + dense + cells.slot
        np.add.at(total.gradients.reshape(-1), place, weight * cells.slope)
    if cells.across_slots is not None:
        cells.across_slots.add_to(total.gradients[:, dense:], target, weight)


def _density(curves: Curves, rows: Rows, row: np.ndarray, time: np.ndarray, slopes: bool) -> Cells:
    alive = curves.cells(rows, row, time, Request("survival", True, slopes))
    log_hazard = curves.cells(rows, row, time, Request("hazard", False, slopes))
    hazard = np.exp(log_hazard.value)
    # An infinite hazard, as at time zero, has no slopes.
    factor = np.where(hazard < np.inf, hazard, 0.0)[:, None]
    gradient = factor * (alive.gradient + alive.value[:, None] * log_hazard.gradient)
    return Cells(alive.value * np.where(alive.value > 0, hazard, 0.0), gradient)


def _quadrature(
    curves: TimeCurves,
    rows: Rows,
    row: np.ndarray,
    edges: np.ndarray,
    node: np.ndarray,
    horizon: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Give the times and weights of these nodes, in the integrals of these subjects' curves."""
    places, weights = curves.rule
    panel, place = np.divmod(node, len(places))
    left, right = (
        np.minimum(curves.times_of(rows, row, edges[panel + k]), horizon) for k in (0, 1)
    )
    return left + (right - left) * places[place], (right - left) * weights[place]


def limits(
    values: np.ndarray, errors: np.ndarray, most: np.ndarray | float, z: np.ndarray | float
) -> np.ndarray:
    """Give confidence limits for values between 0 and `most`, as two rows.

    The interval is normal on the scale of `log(-log(value / most))`.
    """
    with np.errstate(all="ignore"):
        hazard = -np.log(values / most)
        stretch = np.exp(z * errors / (values * hazard))
        ends = most * np.exp(-hazard * np.array([stretch, 1 / stretch]))
        # A negative excess hazard can pass the bound.
        plain = values + np.array([-z * errors, z * errors])
    ends = np.where((errors > 0) & (values > 0) & (values < most), ends, values)
    return np.where(values > most * (1 + _ROUNDING), plain, ends)


def mean_curve_of(curves: Curves, members: np.ndarray, kind: str, times: np.ndarray) -> np.ndarray:
    """Give the weighted mean of a prediction over some fitted rows, at each time."""
    weights = curves.state.cohort.weights[members]
    everyone = np.broadcast_to(members, (len(times), len(members)))
    rows = curves.rows(None, kind)
    return average(curves, rows, everyone, weights / weights.sum(), kind, times).values
