"""Running totals and maxima over the slots. On a CPU each is one loop, and so one kernel."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxcure.kernels.fusion import as_one_kernel, entry, in_own_cpu_program, with_entry
from jaxcure.kernels.sweep import running_sums


def running(combine: Callable[..., Array], *values: Array, reverse: bool = False) -> Array:
    """Give the totals of `total = combine(total, *values[k])` along the first axis, from zero."""

    def step(total: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        total = combine(total, *row)
        return total, total

    def scan(*values: Array) -> Array:
        # The zero is made in here. XLA would fold it in if it were given, and might then abort.
        return lax.scan(step, jnp.zeros_like(values[0][0]), values, reverse=reverse)[1]

    return as_one_kernel(scan, *values)


def running_total(
    values: Array, parallel: bool, reverse: bool = False, continues: Array | None = None
) -> Array:
    """Take `running_sums`, which without strata would be several kernels on a CPU."""
    if parallel or continues is not None or not in_own_cpu_program():
        return running_sums(values, continues, parallel, reverse)
    return running(jnp.add, values, reverse=reverse)


def running_count(marks: Bool[Array, " slots"], parallel: bool) -> Int[Array, " slots"]:
    """Count the marks up to each slot, its own included."""
    return running_total(marks.astype(jnp.int32), parallel)


def running_largest(values: Array, parallel: bool) -> Array:
    """Take cumulative maxima of values that are not negative."""
    if parallel or not in_own_cpu_program():
        return lax.cummax(values)
    return running(jnp.maximum, values)


def largest_by_slot(values: Array, slot: Int[Array, " n"], size: int, parallel: bool) -> Array:
    """Find the largest of the values in each slot, or -1 if that is larger."""
    if parallel or not in_own_cpu_program():
        return jnp.maximum(jax.ops.segment_max(values, slot, size), -1)

    def row_by_row(found: Array, slot: Array, values: Array) -> Array:
        def keep(row: Array, found: Array) -> Array:
            own = entry(slot, row)
            return with_entry(found, own, jnp.maximum(entry(found, own), entry(values, row)))

        return lax.fori_loop(0, len(slot), keep, found)

    return as_one_kernel(row_by_row, jnp.full(size, -1, values.dtype), slot, values)
