"""Build the solver's inputs from a cohort's arrays and its second-phase sample.

The same code runs in NumPy, for a single fit, and in JAX, inside a compiled simulation.
"""

from collections.abc import Mapping
from dataclasses import replace
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from jaxcure.kernels.designs.kernel_law import (
    DonorColumns,
    Donors,
    MeasurementIndicators,
    bandwidths,
)
from jaxcure.kernels.sample import Arrays, Sample


class Expensive(NamedTuple):
    """One part's design columns that need phase two, each a cheap factor times an expensive one."""

    pick: Float[Any, "e p"]  # selects those columns among all
    cheap: Float[Any, "N e"]
    expensive: Float[Any, "N e"]  # anything in unmeasured rows


class Kernel(NamedTuple):
    """The variables and the bandwidth by which an unmeasured row's donors are weighted."""

    measured: Bool[Any, " N"]
    group: Int[Any, " N"]  # the sampling stratum
    place: Float[Any, "N d"]  # the auxiliaries
    in_srs: Bool[Any, " N"] | None  # who is in the simple random sample
    discrete: Bool[Any, " d"]
    bandwidth: Any  # a multiple of the usual one


def filled(
    xp: ModuleType, arrays: Arrays, columns: Mapping[str, Expensive], measured: Any, weights: Any
) -> tuple[Arrays, dict[str, Any]]:
    """Fill the unmeasured rows' expensive columns with the measured rows' means.

    The designs can then be whitened. Returns the new arrays, and each part's means.
    """
    known = (measured & (weights > 0))[:, None]
    designs = {}
    fill = {}
    for part, (pick, cheap, expensive) in columns.items():
        values = xp.where(known, cheap * expensive, 0.0)
        fill[part] = weights @ values / (weights @ known)
        own = xp.where(known, values, fill[part]) @ pick
        designs[part] = xp.where(pick.any(axis=0), own, arrays.design[part])
    return replace(arrays, design=designs), fill


def with_donors(
    sample: Sample,
    order: Any,
    weights: Any,
    columns: Mapping[str, Expensive],
    fill: Mapping[str, Any],
    kernel: Kernel,
    sizes: tuple[int, int],
    xp: ModuleType = jnp,
) -> Sample:
    """Attach to a sample who was measured, and the donors that stand in for the rest.

    `weights` are in the sample's `order`, and `sizes` are the room for groups and for donors.
    `columns` must be in the order of the model's parts.
    """
    groups, room = sizes
    present = weights > 0
    measured = kernel.measured[order] & present
    place = xp.where(present[:, None], kernel.place[order], 0.0)
    marks = MeasurementIndicators(
        measured=measured,
        group=xp.where(present, kernel.group[order], 0).astype(xp.int32),
        rank=xp.where(measured, xp.cumsum(measured) - 1, room).astype(xp.int32),
        place=place.T,
        cheap=tuple(xp.where(present, x.cheap[order].T, 0.0) for x in columns.values()),
        in_srs=jax.tree.map(lambda x: x[order], kernel.in_srs),
    )
    chosen = xp.resize(xp.argsort(~measured, stable=True), room)
    widths = bandwidths(xp, marks, weights, kernel.discrete, groups, kernel.bandwidth)
    parts = tuple(
        DonorColumns(xp.where(measured[:, None], expensive[order], 0.0)[chosen], pick, fill[part])
        for part, (pick, _, expensive) in columns.items()
    )
    donors = Donors(parts, place[chosen].T, marks.group[chosen], kernel.discrete, *widths)
    return sample._replace(marks=marks, donors=donors)
