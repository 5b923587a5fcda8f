"""Sums over each row's neighbours in the order of time, from which local curves are made.

Neighbours share a *cell* of the discrete covariates, and are weighed by a Gaussian kernel in the
continuous ones. Cells alone cost time linear in the rows. A kernel costs a pass over the rows for
each place where it is evaluated: each row's own, or in large data the nodes of a grid.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxcure.kernels.binning import EXACT_ROWS, interpolated, is_worth_binning
from jaxcure.kernels.sample import Arrays, Coordinates, any_cause
from jaxcure.kernels.sweep import following, previous, running_sums

if TYPE_CHECKING:
    from jaxcure.models.incidence.spec import IncidenceSpec


WIDEST_BLOCK = 32
_PAIRS = 2**18
# Twenty bandwidths out. Smaller weights are dropped, so that their squares cannot underflow.
_LOG_NOTHING = -200.0
_WIDEST_GAP = 0.5  # between the nodes of a grid, in bandwidths
# A grid is made finer until it has about this many nodes, since small data have rougher curves.
_GRID_NODES = 256
# With no more distinct values in the widest gap, a curve is too rough to be interpolated there.
_SPARSE = 8


class NeighbourIndex(NamedTuple):
    """Each row's rank, cell and place among its neighbours. Rows lie along the last axis."""

    rank: Int[Any, " n"]  # by cell, then by time
    cell: Int[Any, " n"] | None
    place: Float[Any, "d n"]  # in bandwidths
    moves: Int[Any, "2 n"] | None = None  # under delayed entry, the ranks of its exit and entry


def _index_neighbours(
    xp: ModuleType,
    coordinates: Coordinates,
    time: Float[Any, " n"],
    leads: Bool[Any, " n"],
    weights: Float[Any, " n"],
    spec: "IncidenceSpec",
) -> tuple[NeighbourIndex, Float[Any, " d"]]:
    """Index the rows and choose the bandwidths. Rows that `leads` marks come first in a tie."""
    present = weights > 0
    exact, smooth, scaled = (xp.where(present[:, None], x, 0.0) for x in coordinates)
    order = xp.lexsort((~leads, time, *exact.T, ~present))
    changes = xp.any(exact[order[1:]] != exact[order[:-1]], axis=1) & present[order[1:]]
    cells = xp.cumsum(xp.append(False, changes), dtype=xp.int32)
    rank = xp.argsort(order)
    subjects = weights.sum() if spec.frequencies else present.sum()
    share = weights / weights.sum()
    dimensions = smooth.shape[1] + scaled.shape[1]
    spread = xp.sqrt(share @ (smooth - share @ smooth) ** 2)
    # Narrower than is best for the curves themselves, since their bias does not average out.
    narrowing = (8 * (cells[-1] + 1) / subjects) ** (1 / (dimensions + 2))
    widths = spec.bandwidth * narrowing * xp.where(spread > 0, spread, 1.0)
    place = xp.concatenate([(smooth - share @ smooth) / widths, scaled - share @ scaled], axis=1).T
    cell = cells[rank] if exact.shape[1] else None
    return NeighbourIndex(rank.astype(xp.int32), cell, place), widths


def index_neighbours(
    xp: ModuleType, spec: "IncidenceSpec", arrays: Arrays, weights: Float[Any, " n"]
) -> dict[str, tuple[NeighbourIndex, Float[Any, " d"]]]:
    """Give the index and the bandwidths for the censoring curve, and for any imputation."""
    failed = any_cause(arrays)
    nowhere = xp.zeros((len(weights), 0))
    # At a tie, those who fail are at risk of censoring, and the censored are at risk of failure.
    leaders = {"censoring": ~failed} | ({"imputation": failed} if spec.imputes else {})
    found = {}
    for purpose, leads in leaders.items():
        coordinates = (arrays.neighbours or {}).get(purpose, Coordinates(*[nowhere] * 3))
        found[purpose] = _index_neighbours(xp, coordinates, arrays.time, leads, weights, spec)
    return found


class NeighbourSums(eqx.Module):
    """Sums over the rows of a cell in order of time, for every row as a target at once."""

    weights: Float[Array, " n"]
    opens: Int[Array, " n"]  # the first of the rows that are tied with each
    closes: Int[Array, " n"]  # the last of them
    continues: Float[Array, " n"] | None  # zero where a cell begins
    parallel: bool = eqx.field(static=True)

    def later(self, values: Array) -> Float[Array, " n"]:
        """Sum the weighted values after each row, for every row."""
        passed = following(self._inside(self.weights * values))
        return running_sums(passed, self.continues, self.parallel, reverse=True)

    def _inside(self, terms: Array) -> Array:
        """Zero the terms where a cell begins, so that nothing passes from one cell to another."""
        return terms if self.continues is None else terms * self.continues

    def spread(self, values: Array) -> Array:
        """Sum the weighted values over the cell, in a shape that broadcasts over the rows."""
        return self.total(self.weights * values)

    def beyond(self, values: Array) -> Array:
        """Sum the weighted values after the target."""
        return self.later(values)

    # The rest take terms that already carry their weights.

    def total(self, terms: Array) -> Array:
        """Sum the terms over the cell."""
        if self.continues is None:
            return jnp.sum(terms)
        cells = jnp.cumsum(1 - self.continues).astype(jnp.int32) - 1
        return jax.ops.segment_sum(terms, cells, len(cells), indices_are_sorted=True)[cells]

    def through(self, terms: Array) -> Array:
        """Sum the terms up to and including the target."""
        return running_sums(terms, self.continues, self.parallel)

    def before(self, terms: Array) -> Array:
        """Sum the terms at times before the target's."""
        return self.through(self._inside(previous(terms)))[self.opens]


class _KernelSums(NeighbourSums):
    """The same sums for one target, whose kernel is in the weights."""

    target: Int[Array, ""]

    def _up_to(self, terms: Array, last: Array) -> Array:
        return jnp.sum(jnp.where(jnp.arange(len(terms)) <= last, terms, 0.0))

    def beyond(self, values: Array) -> Array:
        after = jnp.arange(len(values)) > self.target
        return jnp.sum(jnp.where(after, self.weights * values, 0.0))

    def through(self, terms: Array) -> Array:
        return self._up_to(terms, self.target)

    def before(self, terms: Array) -> Array:
        return self._up_to(terms, self.opens[self.target] - 1)


class Neighbourhood(NamedTuple):
    """The rows with their neighbours, from which a local curve is computed at each row."""

    neighbours: NeighbourIndex
    time: Float[Array, " n"]
    weights: Float[Array, " n"]
    parallel: bool

    def curves(
        self, function: Callable[..., PyTree], *columns: Array, wanted: Array | None = None
    ) -> PyTree:
        """Compute `function(sums, *columns)` at each row. Rows not `wanted` may get zeros."""
        rank, cell, place, _ = self.neighbours
        positions = jnp.arange(len(rank), dtype=rank.dtype)
        # Padding follows a row with copies of its rank, which must not take its place.
        order = jnp.full_like(rank, len(rank) - 1).at[rank].min(positions)
        weights = jnp.zeros_like(self.weights).at[rank].add(self.weights)
        time, cell, place, columns = jax.tree.map(
            lambda x: jnp.asarray(x)[..., order], (self.time, cell, place, columns)
        )
        begins = positions == 0 if cell is None else (positions == 0) | (cell != previous(cell))
        new = begins | (time != previous(time))
        opens = lax.cummax(jnp.where(new, positions, 0))
        closes = lax.cummin(jnp.where(jnp.roll(new, -1), positions, len(rank)), reverse=True)
        wanted = jnp.ones(len(rank), bool) if wanted is None else wanted
        if len(place) == 0 or is_worth_binning(place):
            continues = None if cell is None else 1.0 - begins
            sums = NeighbourSums(weights, opens, closes, continues, self.parallel)
            if len(place) == 0:
                found = function(sums, *columns)
            else:
                wanted = jnp.zeros_like(wanted).at[rank].max(wanted)
                nodes = _Nodes.of(place[0], weights > 0)
                smoother = partial(_around_node, function)
                found = interpolated(smoother, (sums, nodes, columns), nodes.positions(), wanted)
            return jax.tree.map(lambda x: jnp.broadcast_to(x, rank.shape)[rank], found)

        def around(target: Array) -> PyTree:
            log_kernel = -sum((column - column[target]) ** 2 for column in place) / 2
            near = (log_kernel > _LOG_NOTHING) & (True if cell is None else cell == cell[target])
            local = weights * jnp.where(near, jnp.exp(log_kernel), 0.0)
            return function(
                _KernelSums(local, opens, closes, None, self.parallel, target), *columns
            )

        # A CPU is fastest on blocks that fit its cache. Elsewhere they only bound the memory.
        width = WIDEST_BLOCK if self.parallel else max(min(WIDEST_BLOCK, _PAIRS // len(rank)), 1)
        return _in_blocks(around, rank, wanted, width)


class _Nodes(NamedTuple):
    """The values of one variable at which its kernel is centred.

    They are all the distinct values where those are few, and elsewhere the first in each cell of a
    grid. The choice does not count rows, so a whole-number weight still equals repeated rows.
    """

    place: Float[Array, " n"]
    centres: Float[Array, " n"]  # ascending, and then the last one repeated
    variances: Float[Array, " n"]  # of the kernel at each

    @classmethod
    def of(cls, place: Array, present: Array) -> "_Nodes":
        """Choose the nodes among the rows that are `present`."""
        values = jnp.unique(jnp.where(present, place, jnp.inf), size=len(place), fill_value=jnp.inf)
        real = values < jnp.inf
        wide = jnp.floor(values / _WIDEST_GAP)
        company = jnp.searchsorted(wide, wide, "right") - jnp.searchsorted(wide, wide, "left")
        on_grid = real & (company > _SPARSE) & (jnp.sum(real) > EXACT_ROWS)
        cells = jnp.sum(on_grid & (wide != jnp.roll(wide, 1)))
        gap = _WIDEST_GAP / jnp.maximum(_GRID_NODES // jnp.maximum(cells, 1), 1)
        cell = jnp.floor(values / gap)
        # The value before an empty cell is a node too, so that every row has two near it.
        inner = (cell == jnp.roll(cell, 1)) & (jnp.append(cell[1:], jnp.inf) <= cell + 1)
        chosen = real & ~(on_grid & inner.at[0].set(False))
        last = jnp.maximum(jnp.sum(real) - 1, 0)
        kept = jnp.flatnonzero(chosen, size=len(place), fill_value=last)
        # Interpolation smooths too, so the kernel at a node is narrower by as much variance.
        variances = jnp.where(on_grid, 1 - gap**2 / 6, 1.0)
        return cls(place, jnp.where(real, values, 0.0)[kept], variances[kept])

    def positions(self) -> Float[Array, " n"]:
        """Give each row's position among the nodes, which are at the whole numbers."""
        place = jnp.clip(self.place, self.centres[0], self.centres[-1])
        above = jnp.searchsorted(self.centres, place)
        width = self.centres[above] - self.centres[jnp.maximum(above - 1, 0)]
        return above - (self.centres[above] - place) / jnp.where(width > 0, width, 1.0)

    def log_kernel(self, node: Array) -> Float[Array, " n"]:
        """Compute each row's log weight around a node."""
        number = node.astype(int)
        return -((self.place - self.centres[number]) ** 2) / (2 * self.variances[number])


def _around_node(function: Callable[..., PyTree], node: Array, inputs: PyTree) -> PyTree:
    """Compute a local curve at every row's time, with the kernel centred on one node."""
    sums, nodes, columns = inputs
    log_kernel = nodes.log_kernel(node)
    kernel = jnp.where(log_kernel > _LOG_NOTHING, jnp.exp(log_kernel), 0.0)
    return function(replace(sums, weights=sums.weights * kernel), *columns)


def _in_blocks(
    function: Callable[[Array], PyTree], targets: Array, wanted: Array, width: int
) -> PyTree:
    """Map a function over the targets in blocks, skipping blocks in which none is wanted."""
    rows = len(targets)
    count = jnp.sum(wanted)
    ahead = jnp.cumsum(wanted)
    turn = jnp.where(wanted, ahead - 1, count + jnp.arange(rows) - ahead)
    blocks = jnp.zeros(rows + -rows % width, targets.dtype).at[turn].set(targets).reshape(-1, width)
    work = jax.jit(jax.vmap(function))
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), work.eval_shape(blocks[0]))

    @jax.checkpoint  # keeps nothing for the way back, so that derivatives too take little memory
    def one_block(block: tuple[Array, Array]) -> PyTree:
        return lax.cond(block[1], work, lambda _: blank, block[0])

    found = lax.map(one_block, (blocks, width * jnp.arange(len(blocks)) < count))
    return jax.tree.map(lambda x: x.ravel()[turn], found)
