"""Each row's influence on a curve that adds up terms over the risk sets, in linear memory.

Such an influence is zero until the row enters. While the row is at risk it follows a curve that all
rows share, and once the row has left it is constant. So sums over the rows are running sums.
"""

from typing import NamedTuple

import numpy as np


class RiskPeriods(NamedTuple):
    """When each row is at risk, as positions among `size` distinct times: `first` to `last`."""

    first: np.ndarray
    last: np.ndarray
    size: int

    def left(self, values: np.ndarray) -> np.ndarray:
        """Sum the rows' values at each time, over those who have left by then."""
        return np.cumsum(np.bincount(self.last, values, self.size))

    def staying(self, values: np.ndarray) -> np.ndarray:
        """Sum the rows' values at each time, over those who are at risk then and stay on."""
        return np.cumsum(np.bincount(self.first, values, self.size)) - self.left(values)


class RowInfluence(NamedTuple):
    """The derivative of a sum over times, in each row's weight."""

    periods: RiskPeriods
    shared: np.ndarray  # by time: the running sum of what being at risk takes off
    at_entry: np.ndarray  # by row: the part of that sum that it missed
    final: np.ndarray  # by row

    @classmethod
    def of(cls, periods: RiskPeriods, at_exit: np.ndarray, at_risk: np.ndarray) -> "RowInfluence":
        """Make it from what each row adds on leaving, and each time takes from those at risk."""
        shared = np.cumsum(at_risk)
        at_entry = np.r_[0, shared][periods.first]
        return cls(periods, shared, at_entry, at_exit + at_entry - shared[periods.last])

    def at(self, position: int) -> np.ndarray:
        """Give each row's influence at one of the times."""
        meanwhile = (self.at_entry - self.shared[position]) * (self.periods.first <= position)
        return np.where(self.periods.last <= position, self.final, meanwhile)

    def total(self, weights: np.ndarray) -> np.ndarray:
        """Give the weighted sum of the rows' influences, at each time."""
        return self._staying(weights) + self.periods.left(weights * self.final)

    def products(self, other: "RowInfluence", weights: np.ndarray) -> np.ndarray:
        """Give the weighted sum of the products of two influences, at each time."""
        staying = self._staying(weights * other.at_entry) - other.shared * self._staying(weights)
        return staying + self.periods.left(weights * self.final * other.final)

    def _staying(self, weights: np.ndarray) -> np.ndarray:
        staying = self.periods.staying
        return staying(weights * self.at_entry) - self.shared * staying(weights)
