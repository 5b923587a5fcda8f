"""From a user's arrays to the sorted, whitened sample that the solver reads.

The same code runs in NumPy, for a single fit, and in JAX, inside a compiled simulation.
"""

from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

# A column this close to the span of those before it carries nothing but rounding error.
_DEPENDENT = 1e-13


class Arrays(eqx.Module):
    """Right-censored data as arrays, with rows in any order.

    `design` and `offset` are keyed by part. An incidence design includes its column of ones;
    a latency design has none, because the baseline takes its place.
    """

    time: Float[Any, " n"]
    event: Bool[Any, " n"]
    design: Mapping[str, Float[Any, "n _"]]
    offset: Mapping[str, Float[Any, " n"]] = eqx.field(default_factory=dict)


class Basis(NamedTuple):
    """Coordinates in which one part's columns are orthonormal and its predictor is centred.

    They make the solver blind to the units, origin and correlation of the covariates.
    """

    matrix: Float[Array, "p p"]  # coefficients = matrix @ whitened coefficients
    shift: Float[Array, " p"]
    offset_shift: Float[Array, ""]

    def whiten(self, design: Float[Any, "n p"]) -> Float[Any, "p n"]:
        return self.matrix.T @ design.T + self.shift[:, None]


class Sample(NamedTuple):
    """Rows in time order. Slot `k` runs from the `k`-th distinct event time to the next."""

    time: Float[Array, " n"]
    event: Bool[Array, " n"]
    slot: Int[Array, " n"]
    columns: tuple[Float[Array, "_ n"], ...]  # whitened; one matrix per part
    offsets: tuple[Float[Array, " n"], ...]
    bases: tuple[Basis, ...]
    reach: Float[Array, " p"]  # the most a unit of each coefficient moves any predictor

    def map_rows(self, select: Callable[[Any], Any]) -> "Sample":
        """Apply `select` to every array that has the rows along its last axis."""
        return self._replace(
            time=select(self.time),
            event=select(self.event),
            slot=select(self.slot),
            columns=tuple(map(select, self.columns)),
            offsets=tuple(map(select, self.offsets)),
        )

    def take(self, rows: Int[Any, " m"]) -> "Sample":
        return self.map_rows(lambda x: x.take(rows, axis=-1))

    def split(self, coefficients: Float[Array, "p ..."]) -> list[Array]:
        """Cut a vector over all coefficients into one per part."""
        pieces, start = [], 0
        for columns in self.columns:
            pieces.append(coefficients[start : start + len(columns)])
            start += len(columns)
        return pieces


def _basis(
    xp: ModuleType, design: Any, offset: Any, share: Any, centred: bool
) -> tuple[Basis, Any]:
    """The basis, and which of its columns are not dependent on those before them."""
    rows, width = design.shape
    centre = share @ design if centred else xp.zeros(width)
    scaled = xp.sqrt(share)[:, None] * design
    size = xp.sqrt(xp.sum(scaled**2, axis=0))
    scaled = scaled - xp.sqrt(share)[:, None] * centre
    if rows < width:
        scaled = xp.pad(scaled, ((0, width - rows), (0, 0)))
    triangle = xp.linalg.qr(scaled, mode="r")
    pivots = xp.diagonal(triangle)
    kept = xp.abs(pivots) > _DEPENDENT * size
    stand_in = xp.diag(xp.where(size > 0, size, 1.0))
    matrix = xp.linalg.inv(xp.where(kept[:, None], xp.sign(pivots)[:, None] * triangle, stand_in))
    return Basis(matrix, -centre @ matrix, -(share @ offset) * centred), kept


def arrange(
    arrays: Arrays, weights: Float[Any, " n"], parts: tuple[str, ...], xp: ModuleType = jnp
) -> tuple[Sample, Int[Any, " n"]]:
    """Sort and whiten. Returns the sample and, for each of its rows, the row it came from."""
    order = xp.lexsort((~arrays.event, arrays.time))
    time, event, share = arrays.time[order], arrays.event[order], weights[order] / weights.sum()
    new_time = xp.concatenate([xp.ones(1, dtype=bool), time[1:] != time[:-1]])
    slot = xp.cumsum(event & new_time, dtype=xp.int32)

    bases, columns, offsets = [], [], []
    for part in parts:
        design = arrays.design[part].take(order, axis=0)
        offset = arrays.offset[part][order] if part in arrays.offset else xp.zeros(len(order))
        basis, kept = _basis(xp, design, offset, share, centred=part == "latency")
        bases.append(basis)
        # A dependent column becomes zero, which the solver reports as not identified.
        columns.append(xp.where(kept[:, None] & (share > 0), basis.whiten(design), 0.0))
        offsets.append(offset + basis.offset_shift)
    reach = xp.concatenate([xp.max(xp.abs(block), axis=1) for block in columns])
    return Sample(time, event, slot, tuple(columns), tuple(offsets), tuple(bases), reach), order


def padded_size(size: int) -> int:
    """Round up by 32 or an eighth at most, so that data of similar size share compiled code."""
    granule = max(32, 1 << max(size.bit_length() - 4, 0))
    return -(-size // granule) * granule


def pad(sample: Sample, weights: Float[Any, " n"]) -> tuple[Sample, Float[Any, " m"]]:
    """On the host, repeat the last row with weight zero up to a padded size."""
    rows = np.arange(padded_size(len(weights)))
    padded = sample.take(np.minimum(rows, len(weights) - 1))
    return padded, np.pad(weights, (0, len(rows) - len(weights)))
