"""The distribution of the expensive covariates given the auxiliaries (Cao 2024, section 2.2.2).

Each unmeasured row gives weights to the measured ones, its *donors*: first to the sampling strata
by their kernel shares near its auxiliaries, then within each stratum by a kernel. The table of
all pairs is never stored. One row's weights are computed when they are needed.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxcure.kernels.binning import interpolated, is_worth_binning
from jaxcure.kernels.fusion import computed_once
from jaxcure.kernels.numerics import LOG_ZERO, safe_log

# What a discrete mismatch costs, so that other donors count only where none matches.
_MISMATCH = 200.0
_BLOCK = 32
_MOST_PARALLEL_BLOCKS = 32
_NODE_SPACING = 0.125  # in the narrowest bandwidth
_NO_SHARE = 1e-200


class MeasurementIndicators(NamedTuple):
    """Who was measured, and what is known of every row. Rows lie along the last axis."""

    measured: Bool[Any, " n"]
    group: Int[Any, " n"]  # the sampling stratum
    rank: Int[Any, " n"]  # among the donors; past their end for the unmeasured
    place: Float[Any, "d n"]  # the auxiliaries
    cheap: tuple[Float[Any, "_ n"], ...]  # by part, the row's own factor in each expensive column
    in_srs: Bool[Any, " n"] | None  # if the baseline is to come from the random sample alone


class DonorColumns(NamedTuple):
    """The columns of one part's design that are expensive."""

    factors: Float[Any, "m e"]  # each donor's
    pick: Float[Any, "e p"]  # those columns among all
    fill: Float[Any, " e"]  # what an unmeasured row holds in them


class Donors(NamedTuple):
    """The measured rows, which stand in for the unmeasured, with the kernels' bandwidths."""

    parts: tuple[DonorColumns, ...]
    place: Float[Any, "d m"]
    group: Int[Any, " m"]
    discrete: Bool[Any, " d"]
    donor_widths: Float[Any, "d groups"]
    share_widths: Float[Any, "d groups"]


class DonorWeights(NamedTuple):
    """The parts of each pair's log weight that depend on the rows' weights."""

    log_scale: Float[Array, "n groups"]
    log_weights: Float[Array, " m"]
    inverse_widths: Float[Array, "d m"]  # kept here, since looking them up is not vectorised


def by_row(function: Callable[[PyTree], PyTree], rows: PyTree, parallel: bool) -> PyTree:
    """Map a function over rows in blocks, with little memory even for reverse derivatives.

    Nothing is stored for the backward pass, which recomputes each block. A `parallel` device gets
    few blocks, since each must wait for the last.
    """
    count = len(jax.tree.leaves(rows)[0])
    size = max(_BLOCK, -(-count // _MOST_PARALLEL_BLOCKS)) if parallel else _BLOCK
    return lax.map(jax.checkpoint(function), rows, batch_size=size)


def bandwidths(
    xp: ModuleType,
    marks: MeasurementIndicators,
    weights: Any,
    discrete: Any,
    groups: int,
    factor: Any,
) -> tuple[Any, Any]:
    """Compute each stratum's bandwidths: those among its donors, and those among all its rows.

    Each is `factor` times half the stratum's standard deviation times `count^(-1 / (d + 2))`, for
    `d` continuous auxiliaries.
    """
    inside = (marks.group == xp.arange(groups)[:, None]) & (weights > 0)

    def deviation(members: Any) -> Any:
        shares = members / xp.maximum(members.sum(axis=1, keepdims=True), 1)
        centred = marks.place[:, None] - (marks.place @ shares.T)[..., None]
        return xp.sqrt(xp.sum(shares * centred**2, axis=2))

    own = deviation(inside)
    overall = deviation(inside.any(axis=0)[None])
    spread = xp.where(own > 1e-9 * overall, own, xp.where(overall > 0, overall, 1.0))
    power = -1 / (xp.sum(~discrete) + 2)

    def widths(members: Any) -> Any:
        count = xp.maximum(members.sum(axis=1), 1)
        return xp.where(discrete[:, None], 1.0, factor * spread / 2 * count**power)

    return widths(inside & marks.measured), widths(inside)


def _log_kernel(here: Array, there: Array, inverse_widths: Array, discrete: Array) -> Array:
    """Compute the log of a Gaussian product kernel. Discrete auxiliaries must match instead."""
    total = jnp.zeros(there.shape[1])
    for mine, theirs, inverse, exact in zip(here, there, inverse_widths, discrete, strict=True):
        gap = theirs - mine
        total -= jnp.where(exact, _MISMATCH * (gap != 0), (gap * inverse) ** 2 / 2)
    return total


def donor_weights_at(
    marks: MeasurementIndicators, donors: Donors, weights: Float[Array, " n"], parallel: bool
) -> DonorWeights:
    """Compute the normalising terms of every row's donor weights, under these row `weights`."""
    marks, donors = jax.tree.map(jnp.asarray, (marks, donors))
    groups = jnp.arange(donors.donor_widths.shape[1])
    own = jnp.zeros(len(donors.group)).at[marks.rank].add(weights, mode="drop")
    present = (donors.group == groups[:, None]) & (own > 0)
    widths = donors.share_widths[:, marks.group]
    inverse_widths = computed_once(1 / donors.donor_widths[:, donors.group])
    membership = (donors.group == groups[:, None]).astype(float)
    densities = (weights / jnp.prod(widths, axis=0))[:, None] * (marks.group[:, None] == groups)

    inputs = marks.place, widths, donors.discrete, densities

    def log_scale(row: tuple[Array, Array]) -> Array:
        place, shares = row
        # A stratum without donors gives its share to the others.
        shares = jnp.where(present.any(axis=1), shares + _NO_SHARE, 0.0)
        logs = computed_once(_log_kernel(place, donors.place, inverse_widths, donors.discrete))
        # Far from a stratum all its kernels underflow, so they are taken from the nearest.
        nearest = jnp.max(jnp.where(present, logs, -jnp.inf), axis=1)
        nearest = jnp.where(present.any(axis=1), nearest, 0.0)
        # A product, since XLA would put the search for the nearest inside a look-up by stratum.
        totals = (present * own) @ jnp.exp(jnp.minimum(logs - nearest @ membership, 0.0))
        scale = safe_log(shares) - jnp.log(shares.sum()) - nearest - safe_log(totals)
        return jnp.where(present.any(axis=1), scale, LOG_ZERO)

    log_scales = by_row(log_scale, (marks.place.T, _kernel_shares(inputs)), parallel)
    return DonorWeights(log_scales, jnp.where(own > 0, safe_log(own), -jnp.inf), inverse_widths)


def _kernel_shares(inputs: tuple[Array, ...]) -> Float[Array, "n groups"]:
    """Sum each stratum's kernel densities at every row's auxiliaries."""
    places, widths, discrete, _ = inputs
    if not is_worth_binning(places):
        # Longer blocks would hold a fixed share of all the pairs of rows.
        return by_row(lambda place: _shares_at(place, inputs), places.T, parallel=False)
    # The values of a discrete auxiliary are whole numbers, so each is a node.
    spacing = jnp.where(discrete[0], 1.0, _NODE_SPACING * jnp.min(widths))
    everywhere = jnp.ones(places.shape[1], bool)
    logs = interpolated(_log_shares_at_node, (spacing, inputs), places[0] / spacing, everywhere)
    return jnp.exp(logs).T


def _shares_at(place: Array, inputs: tuple[Array, ...]) -> Float[Array, " groups"]:
    places, widths, discrete, densities = inputs
    return jnp.exp(_log_kernel(place, places, 1 / widths, discrete)) @ densities


def _log_shares_at_node(node: Array, inputs: PyTree) -> Float[Array, "groups 1"]:
    """Give logarithms, which interpolate well even in a stratum's far tail."""
    spacing, rest = inputs
    return jnp.log(_shares_at(spacing * node[None], rest) + _NO_SHARE)[:, None]


def log_weights(
    donors: Donors, law: DonorWeights, place: Array, log_scale: Array
) -> Float[Array, " m"]:
    """Compute the log weights that one row, with auxiliaries `place`, gives to the donors."""
    logs = _log_kernel(place, donors.place, law.inverse_widths, donors.discrete)
    membership = donors.group == jnp.arange(len(log_scale))[:, None]
    return computed_once(logs + log_scale @ membership.astype(float) + law.log_weights)
