"""The baseline block of the information matrix, factored and solved in linear time.

In the jumps `u`, with running sums `x = cumsum(u)`, the block is the quadratic form

    sum_k u_k^2 / v_k + sum_k c_k x_k^2,

the log density of a Markov chain in `x`. A jump with `v_k = 0` is held at zero. The chain
begins afresh in each stratum.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxcure.kernels.fusion import as_one_kernel


def _scan(
    step: Callable[[Array, PyTree], tuple[Array, Array]],
    rows: PyTree,
    count: Array | None,
    reverse: bool = False,
) -> Float[Array, " slots"]:
    """Scan vectors from a state of zero. Given a `count`, later slots are skipped and get zeros."""
    if count is None:
        return as_one_kernel(partial(lax.scan, step, reverse=reverse), jnp.zeros(()), rows)[1]

    def turn(done: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        k = (count - 1 - done if reverse else done).astype(jnp.uint32)  # so it is never wrapped
        row = jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, k, keepdims=False), rows)
        state, value = step(carry[0], row)
        return state, lax.dynamic_update_index_in_dim(carry[1], value, k, 0)

    blank = jnp.zeros(()), jnp.zeros(len(rows[0]))
    return lax.fori_loop(jnp.zeros_like(count), count, turn, blank)[1]


def recurrence(
    decay: Float[Array, "slots ..."],
    inflow: Float[Array, "slots ..."],
    *,
    parallel: bool,
    reverse: bool = False,
    times: Callable[[Array, Array], Array] = jnp.multiply,
) -> Float[Array, "slots ..."]:
    """Solve `y_k = decay_k y_{k-1} + inflow_k` from `y = 0`, or with `reverse` from the far end.

    `parallel` chooses an associative scan over a sequential one, and `times` is the product.
    """
    decay = decay.reshape(decay.shape + (1,) * (inflow.ndim - decay.ndim))
    if parallel:
        return lax.associative_scan(
            lambda a, b: (times(b[0], a[0]), times(b[0], a[1]) + b[1]),
            (decay, inflow),
            reverse=reverse,
        )[1]

    def step(y: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        y = times(row[0], y) + row[1]
        return y, y

    def scan(decay: Array, inflow: Array) -> Array:
        # Made inside, since XLA folds in a start of one element, and aborts on the unused argument.
        start = jnp.zeros(inflow.shape[1:], inflow.dtype)
        return lax.scan(step, start, (decay, inflow), reverse=reverse)[1]

    return as_one_kernel(scan, decay, inflow)


def running_sums(
    values: Array,
    continues: Array | None,
    parallel: bool,
    reverse: bool = False,
    count: Array | None = None,
) -> Array:
    """Compute cumulative sums that restart at each zero of `continues`.

    With `reverse` they run from the far end, and restart just before each zero. Given a
    `count`, only that many leading sums are wanted.
    """
    keep = jnp.roll(continues, -1) if reverse and continues is not None else continues
    if count is not None and values.ndim == 1:

        def add(total: Array, row: tuple[Array, Array | None]) -> tuple[Array, Array]:
            total = row[0] + (total if row[1] is None else row[1] * total)
            return total, total

        return _scan(add, (values, keep), count, reverse)
    if keep is None:
        return lax.cumsum(values, reverse=reverse)
    return recurrence(keep, values, parallel=parallel, reverse=reverse)


def previous(x: Array) -> Array:
    """Return `x_{k-1}` along the first axis, with zero before the start."""
    return jnp.concatenate([jnp.zeros_like(x[:1]), x[:-1]])


def following(x: Array) -> Array:
    """Return `x_{k+1}` along the first axis, with zero after the end."""
    return jnp.concatenate([x[1:], jnp.zeros_like(x[:1])])


class _Moebius(NamedTuple):
    """The map `P -> (a P + b) / (c P + d)`."""

    a: Array
    b: Array
    c: Array
    d: Array


def _compose(first: _Moebius, then: _Moebius) -> _Moebius:
    entries = (
        then.a * first.a + then.b * first.c,
        then.a * first.b + then.b * first.d,
        then.c * first.a + then.d * first.c,
        then.c * first.b + then.d * first.d,
    )
    # Any multiple is the same map; rescaling keeps long products in range.
    size = sum(jnp.abs(entry) for entry in entries)
    return _Moebius(*(entry / size for entry in entries))


def _precision(
    variance: Array, curvature: Array, continues: Array | None, parallel: bool, count: Array | None
) -> Array:
    """Compute `P_k = c_k + P_{k+1} / (1 + v_{k+1} P_{k+1})`, the curvature in `x_k` from `k` on."""
    if parallel:
        kept = jnp.ones_like(variance) if continues is None else continues
        maps = _Moebius(kept, kept * curvature, variance, 1 + variance * curvature)
        composed = lax.associative_scan(_compose, maps, reverse=True)
        return curvature + following(composed.b / composed.d)

    def step(passed: Array, row: tuple[Array, Array, Array | None]) -> tuple[Array, Array]:
        own_variance, own_curvature, kept = row
        precision = passed + own_curvature
        passed = precision / (1 + own_variance * precision)
        return passed if kept is None else kept * passed, precision

    return _scan(step, (variance, curvature, continues), count, reverse=True)


class Solved(NamedTuple):
    """The baseline block solved for one right-hand side."""

    changes: Float[Array, " slots"]  # of the jumps
    sums: Float[Array, " slots"]  # the change of each running sum


class Sweep(eqx.Module):
    """The factored baseline block `A`, which `backward` and then `forward` solve with.

    Right-hand sides are matrices with one row for each slot, that is, each place for a jump.
    """

    carried: Float[Array, " slots"]  # share of x_{k-1} that reaches x_k
    absorbed: Float[Array, " slots"]  # one minus that, free of cancellation
    innovation: Float[Array, " slots"]  # variance of x_k given x_{k-1}
    positive_definite: Bool[Array, ""]
    parallel: bool = eqx.field(static=True)

    @classmethod
    def factor(
        cls,
        variance: Float[Array, " slots"],
        curvature: Float[Array, " slots"],
        parallel: bool,
        continues: Float[Array, " slots"] | None = None,
        count: Array | None = None,
    ) -> "Sweep":
        """Factor the block whose `v_k` are `variance` and whose `c_k` are `curvature`.

        `continues` is zero in the slot that opens a stratum, which has no jump. Any slots after
        the first `count` must have no variance or curvature.
        """
        weighted = variance * _precision(variance, curvature, continues, parallel, count)
        carried = 1 / (1 + weighted)
        definite = jnp.all((carried > 0) & (carried < jnp.inf))
        carried = carried if continues is None else continues * carried
        return cls(carried, weighted * carried, variance * carried, definite, parallel)

    def backward(
        self, on_jumps: Float[Array, "slots m"], on_sums: Float[Array, "slots m"]
    ) -> Float[Array, "slots m"]:
        """Reduce right-hand sides to loads: `b' A^-1 b` is `loads' shift(loads)`."""
        inflow = on_sums - following(self.absorbed[:, None] * on_jumps)
        decay = following(self.carried)
        return on_jumps + recurrence(decay, inflow, parallel=self.parallel, reverse=True)

    def solve_first(
        self, on_jumps: Float[Array, " slots"], on_sums: Float[Array, " slots"], count: Array
    ) -> Solved:
        """Do `backward` and `forward` for one right-hand side, in the first `count` slots alone."""

        def reduce(passed: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
            on_jump, on_sum, carried, absorbed = row
            return carried * passed + (
                carried * on_sum - absorbed * on_jump
            ), on_jump + on_sum + passed

        def finish(earlier: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
            load, carried, innovation = row
            reached = carried * earlier + innovation * load
            return reached, reached

        rows = on_jumps, on_sums, self.carried, self.absorbed
        loads = _scan(reduce, rows, count, reverse=True)
        sums = _scan(finish, (loads, self.carried, self.innovation), count)
        return Solved(self.innovation * loads - self.absorbed * previous(sums), sums)

    def shift(self, loads: Float[Array, "slots m"]) -> Float[Array, "slots m"]:
        """Return what the loads add to each jump, before the earlier jumps are allowed for."""
        return self.innovation[:, None] * loads

    def forward(
        self, loads: Float[Array, "slots m"]
    ) -> tuple[Float[Array, "slots m"], Float[Array, "slots m"]]:
        """Finish the solve, and return the change of each jump and of each running sum."""
        shift = self.shift(loads)
        sums = recurrence(self.carried, shift, parallel=self.parallel)
        return shift - self.absorbed[:, None] * previous(sums), sums

    def sum_variance(self) -> Float[Array, " slots"]:
        """Return the variance of each running sum when the block is a precision matrix."""
        return recurrence(self.carried**2, self.innovation, parallel=self.parallel)
