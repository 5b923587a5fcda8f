"""The information about the rises of `log L`, on the slots where they are free to move.

A row reads `log L` in two slots, so in the levels `u` the information is the quadratic form

    sum_i e_i (u[far_i] - u[near_i])^2 + sum_k c_k u_k^2,    with every e_i >= 0.

Interval-censored data have about `n^(1/3)` jumps, whose matrix is factored in time linear in `n`.
Exact times add a jump each, and the system is then solved by conjugate gradients.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Float, Int

from jaxcure.kernels.conjugate_gradients import conjugate_gradients
from jaxcure.kernels.slot_sums import ScaledColumns, add_by_slot
from jaxcure.kernels.sweep import Sweep, previous
from jaxcure.models.hazard.interval.passes import largest_by_slot, running_count
from jaxcure.models.hazard.interval.slots import SlotChain

Result = TypeVar("Result")

# Relative to the slopes. The error of the profiled information is of the order of its square.
_RESIDUAL = 1e-9
_MOST_PASSES = 1000


def dense_capacity(slots: int) -> int:
    """Give the most free slots for which a matrix is formed."""
    capacity = 8 * max(6, round(0.75 * slots ** (1 / 3)))
    return slots if slots <= 1.5 * capacity else capacity


class RowCurvatures(NamedTuple):
    """Each row's share of the information that involves the baseline."""

    near: Int[Array, " n"]
    far: Int[Array, " n"]
    edge: Float[Array, " n"]
    at_near: Float[Array, " n"]  # its share of `c`
    at_far: Float[Array, " n"]
    crossed_near: tuple[ScaledColumns, ...]  # with each part's coefficients
    crossed_far: tuple[ScaledColumns, ...]


class WorkingSet(eqx.Module):
    """The free slots, and those that open a stratum, moved to the front of arrays of some size."""

    slots: Int[Array, " size"]
    free: Bool[Array, " size"]
    place: Int[Array, " slots"]  # of the last of them up to each slot
    chain: SlotChain
    near: Int[Array, " n"]
    far: Int[Array, " n"]
    edge: Float[Array, " n"]
    own: Float[Array, " size"]  # `c`
    crossed: Float[Array, "size p"]  # the information between rises and coefficients

    @classmethod
    def of(
        cls, free: Array, kept: Array, chain: SlotChain, rows: RowCurvatures, size: int
    ) -> "WorkingSet":
        """Add up the rows' curvatures between one free slot and the next."""
        place = running_count(kept, chain.parallel) - 1
        real = jnp.arange(size) <= place[-1]
        place = jnp.minimum(place, size - 1)
        slots = largest_by_slot(kept * jnp.arange(len(kept)), place, size, chain.parallel)
        continues = None if chain.continues is None else jnp.where(real, chain.continues[slots], 1)
        chain = SlotChain(continues, chain.from_end, chain.parallel)
        near = place[rows.near]
        far = place[rows.far]
        totals = jnp.zeros(size), tuple(jnp.zeros((size, len(x.columns))) for x in rows.crossed_far)
        totals = add_by_slot(totals, near, (rows.at_near, rows.crossed_near), chain.parallel)
        own, crossed = add_by_slot(totals, far, (rows.at_far, rows.crossed_far), chain.parallel)
        crossed = jnp.concatenate(crossed, axis=1)
        crossed = chain.loads(crossed) if crossed.size else crossed
        return cls(slots, free[slots] & real, place, chain, near, far, rows.edge, own, crossed)

    def gather(self, values: Float[Array, "slots ..."]) -> Float[Array, "size ..."]:
        """Take the values of the free slots."""
        return jnp.where(self.free, values[self.slots].T, 0.0).T

    def spread(self, values: Float[Array, "size ..."]) -> Float[Array, "slots ..."]:
        """Put values back in their slots, with zeros in all the others."""
        here = self.free[self.place] & (self.slots[self.place] == jnp.arange(len(self.place)))
        return jnp.where(here, values[self.place].T, 0.0).T

    def damped(self, damping: Array) -> Float[Array, " size"]:
        """Give `c` with its negative entries raised. At a `damping` of one they change sign."""
        return self.own - 2 * damping * jnp.minimum(self.own, 0.0)


class RiseInformation(eqx.Module):
    """The information about the rises of a working set, with `ridge` added to its diagonal."""

    @abc.abstractmethod
    def __init__(self, working: WorkingSet, damping: Array, ridge: Array) -> None: ...

    @abc.abstractmethod
    def times(self, rises: Float[Array, "size m"]) -> Float[Array, "size m"]:
        """Multiply some vectors by the information."""

    @abc.abstractmethod
    def solve(self, free: Bool[Array, " size"], slopes: Float[Array, "size m"]) -> Array:
        """Solve for the `free` rises alone. The result is NaN unless their block is definite."""


class DenseInformation(RiseInformation):
    """The information as a matrix, solved by Cholesky's factors."""

    matrix: Float[Array, "size size"]

    def __init__(self, working: WorkingSet, damping: Array, ridge: Array) -> None:
        size = len(working.free)
        pairs = working.near * size + working.far
        edges = add_by_slot(jnp.zeros(size**2), pairs, working.edge, working.chain.parallel)
        edges = edges.reshape(size, size)
        edges += edges.T
        in_levels = jnp.diag(working.damped(damping) + edges.sum(axis=1)) - edges
        loads = working.chain.loads
        self.matrix = loads(loads(in_levels).T) + ridge * jnp.eye(size)

    def times(self, rises: Array) -> Array:
        return self.matrix @ rises

    def solve(self, free: Array, slopes: Array) -> Array:
        block = jnp.where(free & free[:, None], self.matrix, jnp.eye(len(free)))
        factor = lax.linalg.cholesky(block, symmetrize_input=False)
        return cho_solve((factor, True), jnp.where(free[:, None], slopes, 0.0))


class ImplicitInformation(RiseInformation):
    """The information as a sum over the rows, solved by preconditioned conjugate gradients."""

    working: WorkingSet
    own: Float[Array, " size"]
    ridge: Float[Array, ""]

    def __init__(self, working: WorkingSet, damping: Array, ridge: Array) -> None:
        self.working = working
        self.own = working.damped(damping)
        self.ridge = ridge

    def _at_ends(self, values: Float[Array, "n m"], sign: float) -> Float[Array, "size m"]:
        """Add the rows' values at their far slots, and `sign` times them at their near ones."""
        working = self.working
        totals = jnp.zeros((len(self.own), values.shape[1]))
        totals = add_by_slot(totals, working.far, values, working.chain.parallel)
        return add_by_slot(totals, working.near, sign * values, working.chain.parallel)

    def times(self, rises: Array) -> Array:
        working = self.working
        levels = working.chain.levels(rises)
        pulls = working.edge[:, None] * (levels[working.far] - levels[working.near])
        in_levels = self._at_ends(pulls, -1.0) + self.own[:, None] * levels
        return working.chain.loads(in_levels) + self.ridge * rises

    def _preconditioner(self, free: Array) -> Callable[[Array], Array]:
        """Give the sum of the inverses of two approximations that a sweep can solve.

        Both are exact for a row that spans one free slot. A longer row's curvature goes to its two
        ends in one, as in the convex minorant algorithm, and to each rise within it in the other,
        as in EM. They fail in opposite ways, which is why Wellner and Zhan (1997) alternate them.
        """
        working = self.working
        chain = working.chain
        count = running_count(free, chain.parallel)
        spans = count[working.far] - count[working.near]
        within = working.edge[:, None] * jnp.stack([spans == 1, spans], axis=1)
        on_rises = jnp.maximum(chain.loads(self._at_ends(within, -1.0)), 0.0) + self.ridge
        variances = jnp.where(free[:, None], 1 / on_rises, 0.0)
        at_ends = self._at_ends((working.edge * (spans > 1))[:, None], 1.0)[:, 0]
        on_levels = jnp.abs(self.own) + at_ends, jnp.abs(self.own)

        def turned(x: Array) -> Array:
            return x[::-1] if chain.from_end else x

        # Counted from the end, a rise first moves the level of the slot before it.
        sweeps = [
            Sweep.factor(
                turned(variance),
                turned(previous(curvature) if chain.from_end else curvature),
                chain.parallel,
                None if chain.continues is None else turned(chain.continues),
            )
            for variance, curvature in zip(variances.T, on_levels, strict=True)
        ]

        def apply(slopes: Array) -> Array:
            loads = (x.backward(turned(slopes), jnp.zeros_like(slopes)) for x in sweeps)
            first, second = (x.forward(y)[0] for x, y in zip(sweeps, loads, strict=True))
            return turned(first + second)

        return apply

    def solve(self, free: Array, slopes: Array) -> Array:
        solution, solved = conjugate_gradients(
            lambda rises: jnp.where(free[:, None], self.times(rises), 0.0),
            self._preconditioner(free),
            jnp.where(free[:, None], slopes, 0.0),
            _RESIDUAL,
            _MOST_PASSES,
        )
        return jnp.where(solved, solution, jnp.nan)


def on_working_set(
    work: Callable[[WorkingSet, type[RiseInformation], Bool[Array, ""]], Result],
    free: Bool[Array, " slots"],
    chain: SlotChain,
    rows: RowCurvatures,
) -> Result:
    """Call `work(working, kind, wanted)` with the kind of information that suits the free slots.

    A batch runs both kinds, so `work` should do nothing costly where it is not `wanted`.
    """
    slots = len(free)
    capacity = dense_capacity(slots)
    opens = jnp.arange(slots) == 0 if chain.continues is None else chain.continues == 0
    kept = free | opens
    few = jnp.sum(kept) <= capacity

    def densely() -> Result:
        return work(WorkingSet.of(free, kept, chain, rows, capacity), DenseInformation, few)

    def implicitly() -> Result:
        return work(WorkingSet.of(free, kept, chain, rows, slots), ImplicitInformation, ~few)

    return densely() if capacity == slots else lax.cond(few, densely, implicitly)
