"""Turn a user's arrays into a sample: sort, number the slots and units, and whiten.

The same code runs in NumPy, for a single fit, and in JAX, inside a compiled simulation.
"""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int

from jaxcure.kernels.sample import Arrays, Basis, Sample, any_cause
from jaxcure.kernels.spec import ModelSpec

# A column this close to the span of those before it carries nothing but rounding error.
_DEPENDENT = 1e-13
# Enough to tell collinear columns apart, and too little to spoil the whitening of the others.
_MOST_RIDGE = 1e-6


def arrange(
    spec: ModelSpec, arrays: Arrays, weights: Float[Any, " n"], xp: ModuleType = jnp
) -> tuple[Sample, Int[Any, " n"]]:
    """Return the sample and, for each of its rows, the row of `arrays` that it came from."""
    rows = len(weights)
    stratum = arrays.stratum if arrays.strata > 1 else None
    subject = _codes(xp, arrays.subject, weights)
    unit = subject if arrays.cluster is None else _codes(xp, arrays.cluster, weights)
    group = _codes(xp, arrays.group, weights)
    unit = group if unit is None else unit
    if not spec.sorts_by_time:
        order = xp.arange(rows)
        if subject is not None and arrays.entry is not None:
            order = xp.lexsort((arrays.time, arrays.entry, subject))
        slot = xp.zeros(rows, dtype=xp.int32)
        entry_slot = None
        openings = xp.zeros(arrays.strata, dtype=xp.int32)
    elif arrays.entry is None:
        order, slot, openings = _slots(xp, arrays.time, any_cause(arrays), stratum, arrays.strata)
        slot = slot * (spec.step_baselines > 0)
        entry_slot = None
    else:
        order, slot, entry_slot, openings = _slots_with_entry(xp, arrays, stratum, subject)
        slot = slot * (spec.step_baselines > 0)

    share = weights[order] / weights.sum()
    ridge = None
    sparse = spec.sparse_penalty
    if spec.penalty is not None and sparse is None:
        ridge = xp.minimum(spec.ridge / weights.sum(), _MOST_RIDGE)
    bases = []
    columns = []
    offsets = []
    reach = []
    candidates = []
    for k, part in enumerate(spec.parts):
        design = arrays.design[part]
        if sparse is not None:
            candidates.append(design.T.take(order, axis=1))
            design = design[:, sparse.unpenalised[k]]
        design = design.take(order, axis=0)
        offset = arrays.offset[part][order] if part in arrays.offset else xp.zeros(rows)
        centred = spec.centres(part) and not spec.anchored
        basis, kept = _basis(xp, design, offset, share, centred, ridge)
        # A dependent column becomes zero, which the solver reports as not identified.
        whitened = xp.where(kept[:, None] & (share > 0), basis.whiten(design), 0.0)
        reach.append(xp.max(xp.abs(whitened), axis=1))
        if spec.is_rate(part):
            span = _longest_time(xp, arrays, weights)
            basis = basis._replace(matrix=basis.matrix / span, shift=basis.shift / span)
            whitened = whitened / span
        bases.append(basis)
        columns.append(whitened)
        offsets.append(offset + basis.offset_shift)
    names = ("time", "event", "entry", "right", "background", "competing", "cause")
    as_given = {name: getattr(arrays, name) for name in names}
    as_given |= {"stratum": stratum, "subject": subject, "unit": unit, "group": group}
    return Sample(
        **jax.tree.map(lambda x: x[order], as_given),
        extra=jax.tree.map(lambda x: x[..., order], spec.row_data(arrays, weights, xp)),
        slot=slot,
        entry_slot=entry_slot,
        openings=openings,
        columns=tuple(columns),
        offsets=tuple(offsets),
        bases=tuple(bases),
        reach=xp.concatenate(reach),
        candidates=tuple(candidates) or None,
    ), order


def _longest_time(xp: ModuleType, arrays: Arrays, weights: Any) -> Any:
    """Find the time by which the last event happened, or 1 if there is none."""
    end = arrays.time if arrays.right is None else arrays.right
    last = xp.max(xp.where(arrays.event & (weights > 0), end, 0.0))
    return xp.where(last > 0, last, 1.0)


def _changes(xp: ModuleType, values: Any) -> Any:
    """Mark the first value, and each that differs from the one before it."""
    return xp.concatenate([xp.ones(1, dtype=bool), values[1:] != values[:-1]])


def _codes(xp: ModuleType, labels: Any, weights: Any) -> Any:
    """Number the labels from zero. Rows without weight come last, all under one number."""
    if labels is None:
        return None
    labels = xp.where(weights > 0, labels, xp.inf)
    ranked = xp.sort(labels)
    codes = xp.cumsum(_changes(xp, ranked), dtype=xp.int32) - 1
    return codes[xp.searchsorted(ranked, labels)]


def order_by_time(time: Float[Any, " n"], event: Any) -> Int[Any, " n"]:
    """Give the order of `lexsort((~event, time))`, from two sorts of whole numbers.

    XLA sorts one array of those several times as fast as it sorts by keys.
    """
    rows = len(time)
    bits = lax.bitcast_convert_type(jnp.where(time == 0, 0.0, time).astype(float), jnp.int64)
    keys = jnp.where(bits < 0, bits ^ jnp.iinfo(jnp.int64).max, bits)  # ordered as the times are
    ranks = jnp.searchsorted(lax.sort(keys, is_stable=False), keys).astype(jnp.int64)
    return lax.sort((2 * ranks + ~event) * rows + jnp.arange(rows), is_stable=False) % rows


def _slots(xp: ModuleType, time: Any, event: Any, stratum: Any, strata: int) -> tuple[Any, ...]:
    """Return the sorting order, the slots in that order, and the first slot of each stratum."""
    if xp is jnp and stratum is None:
        order = order_by_time(time, event)
    else:
        order = xp.lexsort((~event, time) if stratum is None else (~event, time, stratum))
    new_time = _changes(xp, time[order])
    if stratum is None:
        jumps = xp.cumsum(event[order] & new_time, dtype=xp.int32)
        return order, jumps, xp.zeros(1, dtype=xp.int32)
    stratum = stratum[order]
    codes = xp.arange(strata)
    jumps = xp.cumsum(event[order] & (new_time | _changes(xp, stratum)))
    earlier = xp.concatenate([xp.zeros(1, dtype=jumps.dtype), jumps])
    openings = earlier[xp.searchsorted(stratum, codes)] + codes
    return order, (jumps + stratum).astype(xp.int32), openings.astype(xp.int32)


def _slots_with_entry(
    xp: ModuleType, arrays: Arrays, stratum: Any, subject: Any
) -> tuple[Any, ...]:
    """Do as `_slots`, and find each entry's slot: that of a row censored at that time."""
    order, slots, openings = _slots(
        xp,
        xp.concatenate([arrays.time, arrays.entry]),
        xp.concatenate([any_cause(arrays), xp.zeros_like(arrays.event)]),
        None if stratum is None else xp.tile(stratum, 2),
        arrays.strata,
    )
    place, entry_place = xp.split(xp.argsort(order), 2)
    rows = xp.argsort(place) if subject is None else xp.lexsort((place, subject))
    return rows, slots[place[rows]], slots[entry_place[rows]], openings


def _basis(
    xp: ModuleType, design: Any, offset: Any, share: Any, centred: bool, ridge: Any
) -> tuple[Basis, Any]:
    """Find the whitening basis by QR, and mark the columns independent of those before them.

    With a `ridge`, in units of the columns' variances, only a constant one is dependent.
    """
    rows, width = design.shape
    centre = share @ design if centred else xp.zeros(width)
    scaled = xp.sqrt(share)[:, None] * design
    size = xp.sqrt(xp.sum(scaled**2, axis=0))
    scaled = scaled - xp.sqrt(share)[:, None] * centre
    if ridge is not None:
        variances = share @ (design - share @ design) ** 2
        scaled = xp.concatenate([scaled, xp.diag(xp.sqrt(ridge * variances))])
    elif rows < width:
        scaled = xp.pad(scaled, ((0, width - rows), (0, 0)))
    if xp is jnp:  # no estimate depends on the whitening, though some do on the centre
        scaled, size = lax.stop_gradient((scaled, size))
    triangle = xp.linalg.qr(scaled, mode="r")
    pivots = xp.diagonal(triangle)
    kept = xp.abs(pivots) > _DEPENDENT * size
    stand_in = xp.diag(xp.where(size > 0, size, 1.0))
    matrix = xp.linalg.inv(xp.where(kept[:, None], xp.sign(pivots)[:, None] * triangle, stand_in))
    return Basis(matrix, -centre @ matrix, -(share @ offset) * centred), kept
