"""The linear-time solve of `kernels/sweep.py`, for the two baselines of a copula model.

Their running sums form one Markov chain in the plane. Vectors have the first cause's slots and then
the second's. Inside, each slot has a 2 x 2 matrix.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxcure.kernels.sweep import following, previous, recurrence

Squares = Float[Array, "slots 2 2"]
Stacked = Float[Array, "2*slots m"]


def _matmul(a: Array, b: Array) -> Array:
    """Multiply stacks of 2 x 2 matrices by hand, since XLA would call a routine for each slot."""
    return a[..., :1] * b[..., :1, :] + a[..., 1:] * b[..., 1:, :]


def _determinant(a: Array) -> Array:
    return a[..., 0, 0] * a[..., 1, 1] - a[..., 0, 1] * a[..., 1, 0]


def _inverse(a: Array) -> Array:
    adjugate = a[..., ::-1, ::-1].mT * (2 * jnp.eye(2) - 1)
    return adjugate / _determinant(a)[..., None, None]


def _paired(x: Stacked) -> Float[Array, "slots 2 m"]:
    """Rearrange a stacked vector so that each slot has its two causes together."""
    return jnp.stack(jnp.split(x, 2), axis=1)


def _stacked(x: Float[Array, "slots 2 m"]) -> Stacked:
    """Undo `_paired`."""
    return jnp.concatenate([x[:, 0], x[:, 1]])


class _Riccati(NamedTuple):
    """The map `P -> curvature + carry' P (1 + variance P)^-1 carry`."""

    carry: Array
    variance: Array
    curvature: Array


def _compose(first: _Riccati, then: _Riccati) -> _Riccati:
    middle = _inverse(jnp.eye(2) + _matmul(then.variance, first.curvature))
    reach = _matmul(first.carry, middle)
    passed = _matmul(first.curvature, middle)
    return _Riccati(
        _matmul(reach, then.carry),
        first.variance + _matmul(_matmul(reach, then.variance), first.carry.mT),
        then.curvature + _matmul(then.carry.mT, _matmul(passed, then.carry)),
    )


def _precision(
    variance: Float[Array, "slots 2 1"],
    curvature: Squares,
    kept: Float[Array, "slots 1 1"] | None,
    parallel: bool,
) -> Squares:
    """Compute the curvature in each slot's pair of running sums, from that slot on."""
    if parallel:
        identity = jnp.broadcast_to(jnp.eye(2), curvature.shape)
        carry = identity if kept is None else following(kept) * identity
        maps = _Riccati(carry, following(variance) * identity, curvature)
        return lax.associative_scan(_compose, maps, reverse=True).curvature

    def step(passed: Array, row: tuple[Array, Array, Array | None]) -> tuple[Array, Array]:
        own_variance, own_curvature, own_kept = row
        precision = passed + own_curvature
        passed = _matmul(precision, _inverse(jnp.eye(2) + own_variance * precision))
        return passed if own_kept is None else own_kept * passed, precision

    return lax.scan(step, jnp.zeros((2, 2)), (variance, curvature, kept), reverse=True)[1]


class PairSweep(eqx.Module):
    """The factored block of two baselines. It is `Sweep`, with a 2 x 2 matrix for each number."""

    carried: Squares
    absorbed: Squares
    innovation: Squares
    positive_definite: Bool[Array, ""]
    parallel: bool = eqx.field(static=True)

    @classmethod
    def factor(
        cls,
        variance: Float[Array, " 2*slots"],
        curvature: Float[Array, "2*slots 2"],
        parallel: bool,
        continues: Float[Array, " slots"] | None = None,
    ) -> "PairSweep":
        """Factor the block. `curvature` is that of each running sum with both sums of its slot.

        `continues` is zero in the slot that opens a stratum, which has no jump.
        """
        kept = None if continues is None else continues[:, None, None]
        variance = _paired(variance[:, None])
        weighted = variance * _precision(variance, _paired(curvature), kept, parallel)
        pivot = jnp.eye(2) + weighted
        carried = _inverse(pivot)
        carried = carried if kept is None else kept * carried
        size = _determinant(pivot)
        definite = jnp.all((pivot[:, 0, 0] > 0) & (size > 0) & (size < jnp.inf))
        return cls(carried, _matmul(carried, weighted), carried * variance.mT, definite, parallel)

    def backward(self, on_jumps: Stacked, on_sums: Stacked) -> Stacked:
        """Reduce right-hand sides to loads: `b' A^-1 b` is `loads' shift(loads)`."""
        inflow = _paired(on_sums) - following(_matmul(self.absorbed.mT, _paired(on_jumps)))
        decay = following(self.carried.mT)
        passed = recurrence(decay, inflow, parallel=self.parallel, reverse=True, times=_matmul)
        return on_jumps + _stacked(passed)

    def shift(self, loads: Stacked) -> Stacked:
        """Return what the loads add to each jump, before the earlier jumps are allowed for."""
        return _stacked(_matmul(self.innovation, _paired(loads)))

    def forward(self, loads: Stacked) -> tuple[Stacked, Stacked]:
        """Finish the solve, and return the change of each jump and of each running sum."""
        shift = _matmul(self.innovation, _paired(loads))
        sums = recurrence(self.carried, shift, parallel=self.parallel, times=_matmul)
        return _stacked(shift - _matmul(self.absorbed, previous(sums))), _stacked(sums)
