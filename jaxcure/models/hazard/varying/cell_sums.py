"""Each cell's own cumulative baseline under varying effects, and its slopes, on the host.

The factors `exp(v . g(t))` of all the cells are written as combinations of a few functions of
time. With few distinct slopes in log time, those are the factors themselves. Otherwise they are
Taylor series about as many points as the slopes need, so that no covariate is out of range.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import factorial

from jaxcure.models.hazard.varying.functions import Groups, functions_at, log_position, period_of

_POWERS = np.arange(24)
# With an argument up to this, the series leaves out under 1e-15 of its sum.
_WIDEST_ARGUMENT = 2.0


class Timeline(NamedTuple):
    """The slots of a fitted baseline."""

    groups: Groups
    times: np.ndarray  # of each jump, and zero in a slot that opens a stratum or only pads
    bounds: np.ndarray  # the first slot of each stratum, and then the end of the last

    def jumps(self, sums: np.ndarray) -> np.ndarray:
        """Undo running sums along the first axis."""
        jumps = np.diff(sums, axis=0, prepend=sums[:1])
        jumps[self.bounds[:-1]] = 0.0
        return jumps

    def on_sums(self, on_jumps: np.ndarray) -> np.ndarray:
        """Convert rows of gradients in the jumps to gradients in their running sums."""
        on_jumps = on_jumps.copy()
        on_jumps[:, self.bounds[:-1]] = 0.0
        on_sums = -np.diff(on_jumps, axis=1, append=0.0)
        on_sums[:, self.bounds[:-1]] = 0.0
        return on_sums


def _log_factors(slopes: np.ndarray, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Factor `exp(outer(slopes, logs))` into two narrow matrices."""
    distinct, place = np.unique(slopes, return_inverse=True)
    centre = (logs.max() + logs.min()) / 2
    half = logs.max() - centre
    spacing = 2 * _WIDEST_ARGUMENT / (half or 1.0)
    nodes, node = np.unique(np.round(slopes / spacing) * spacing, return_inverse=True)
    if len(distinct) <= len(nodes) * len(_POWERS):
        return 1.0 * (place[:, None] == np.arange(len(distinct))), np.exp(np.outer(distinct, logs))
    gap = (slopes - nodes[node])[:, None]
    loads = np.zeros((len(slopes), len(nodes), len(_POWERS)))
    series = np.vander(gap[:, 0] * half, len(_POWERS), increasing=True) / factorial(_POWERS)
    loads[np.arange(len(slopes)), node] = np.exp(gap * centre) * series
    powers = np.vander((logs - centre) / (half or 1.0), len(_POWERS), increasing=True).T
    basis = np.exp(np.outer(nodes, logs))[:, None] * powers
    return loads.reshape(len(slopes), -1), basis.reshape(-1, len(logs))


@dataclass(frozen=True)
class CellSums:
    """A linear function of the jumps for each cell: `loads @ basis`, from one slot to another."""

    timeline: Timeline
    loads: np.ndarray  # by cell and function
    basis: np.ndarray  # by function and slot
    stratum: np.ndarray
    slot: np.ndarray  # the last that counts

    @classmethod
    def of(
        cls, timeline: Timeline, effects: np.ndarray, stratum: np.ndarray, slot: np.ndarray
    ) -> "CellSums":
        """Make the cells' own cumulative baselines. `effects` has a row for each function."""
        groups, times, _ = timeline
        functions = functions_at(groups, times, np)
        loads = np.ones((len(slot), 1))
        basis = np.ones((1, len(times)))
        if (place := log_position(groups)) is not None:
            # Slots without a jump must not widen the range.
            logs = np.where(times > 0, functions[place], functions[place, times.argmax()])
            loads, basis = _log_factors(effects[place], logs)
            functions[place] = 0.0
        period = period_of(groups, times, np)
        periods, firsts = np.unique(period, return_index=True)
        levels = np.exp(effects.T @ functions[:, firsts])
        loads = (levels[:, :, None] * loads[:, None]).reshape(len(slot), -1)
        basis = ((period == periods[:, None])[:, None] * basis).reshape(-1, len(times))
        return cls(timeline, loads, basis, stratum, slot)

    def to_the_end(self) -> "CellSums":
        """Carry each sum on to the end of its stratum."""
        return replace(self, slot=self.timeline.bounds[self.stratum + 1] - 1)

    def times(self, factors: np.ndarray) -> "CellSums":
        """Multiply each cell's sum by a number."""
        return replace(self, loads=self.loads * factors[:, None])

    def __call__(self, jumps: np.ndarray) -> np.ndarray:
        """Evaluate the sums at these jumps."""
        running = self.basis * jumps
        bounds = self.timeline.bounds
        for stratum in np.unique(self.stratum):
            own = running[:, bounds[stratum] : bounds[stratum + 1]]
            np.cumsum(own, axis=1, out=own)
        return np.einsum("cf,fc->c", self.loads, running[:, self.slot])

    def _counted(self, cells: np.ndarray) -> np.ndarray:
        """Mark the slots that count in some cells' sums."""
        slots = np.arange(self.basis.shape[1])
        first = self.timeline.bounds[self.stratum[cells]]
        return (slots >= first[:, None]) & (slots <= self.slot[cells, None])

    def gradients(self, cells: np.ndarray) -> np.ndarray:
        """Give some cells' gradients in the jumps."""
        return np.where(self._counted(cells), self.loads[cells] @ self.basis, 0.0)

    def span(self, cell: int) -> np.ndarray:
        """Give the gradients that `loads` combines, for every cell in the slot of this one."""
        return np.where(self._counted(np.array([cell])), self.basis, 0.0)

    def total_gradient(self, cells: slice, weights: np.ndarray) -> np.ndarray:
        """Give the gradient in the jumps of a weighted total of some cells."""
        slots, place = np.unique(self.slot[cells], return_inverse=True)
        ending = np.zeros((len(slots), len(self.basis)))
        np.add.at(ending, place, weights[:, None] * self.loads[cells])
        bounds = self.timeline.bounds
        gradient = np.zeros(self.basis.shape[1])
        for stratum in np.unique(self.stratum[cells]):
            low, high = np.searchsorted(slots, bounds[stratum : stratum + 2])
            later = np.cumsum(ending[low:high][::-1], axis=0)[::-1]
            own = np.arange(bounds[stratum], slots[high - 1] + 1)
            loads = later[np.searchsorted(slots[low:high], own)]
            gradient[own] = np.einsum("sf,fs->s", loads, self.basis[:, own])
        return gradient
