"""The sums over tied events in Efron's (1977) partial likelihood, in time linear in the rows.

At a time with `m` tied rows, let `R` be the total risk of the risk set and `D` that of those rows.
The `k`th of them, counting from zero, has the denominator `R - f D` with `f = k / m`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int


class Ties(NamedTuple):
    """How many rows have an event in each slot."""

    counts: Int[Array, " slots"]
    # If a bootstrap drew some rows again, the events may outnumber the rows of the sample.
    passes: Int[Array, ""] | None = None


class TieSums(NamedTuple):
    """Sums over each slot's denominators `d`, times the mean weight of its events."""

    log: Float[Array, " slots"]  # of log(d)
    jump: Float[Array, " slots"]  # of 1 / d, which is the baseline's jump
    missed: Float[Array, " slots"]  # of f / d: the part of that jump that the events do not see
    square: Float[Array, " slots"]  # of 1 / d^2
    mixed: Float[Array, " slots"]  # of f / d^2
    tied: Float[Array, " slots"]  # of f^2 / d^2


def tie_sums(
    ties: Ties,
    events: Float[Array, " slots"],
    at_risk: Float[Array, " slots"],
    failing: Float[Array, " slots"],
    rows: int,
) -> TieSums:
    """Sum over the denominators, `rows` of them at a time.

    `events` is the weight of the events in each slot, `at_risk` is `R`, and `failing` is `D`.
    """
    counts = ties.counts
    ends = jnp.cumsum(counts)
    divisor = jnp.maximum(counts, 1).astype(float)

    def add_pass(number: Array | int, sums: Array) -> Array:
        first = number * rows
        place = first + jnp.arange(rows)
        passed = jnp.zeros(rows + 1, int).at[jnp.clip(ends - first, 0, rows)].add(1)
        slot = jnp.minimum(jnp.cumsum(passed)[:rows], len(counts) - 1)
        real = place < ends[-1]
        share = jnp.where(real, place - (ends - counts)[slot], 0) / divisor[slot]
        denominator = jnp.where(real, at_risk[slot] - share * failing[slot], 1.0)
        inverse = jnp.where(real, 1 / denominator, 0.0)
        missed = share * inverse
        terms = [jnp.log(denominator), inverse, missed, inverse**2, missed * inverse, missed**2]
        return sums + jax.ops.segment_sum(jnp.stack(terms, axis=1), slot, len(counts), True)

    sums = jnp.zeros((len(counts), len(TieSums._fields)))
    # A fit has no loop, and so has reverse derivatives.
    sums = (
        add_pass(0, sums) if ties.passes is None else lax.fori_loop(0, ties.passes, add_pass, sums)
    )
    return TieSums(*(sums.T * (events / divisor)))
