"""Compare groups without a model: log-rank tests, and differences of Kaplan-Meier curves."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import erfc, gammaincc
from jaxtyping import Array, Bool, Float, Int

from jaxcure.kernels.sweep import previous, recurrence

# Of the largest eigenvalue of the scores' covariance, one that is only rounding error.
_NO_VARIANCE = 1e-10


class RiskTable(NamedTuple):
    """Those at risk and the events in each cell, in order of time.

    A time that several rows share has its events in the first of them, and zeros in the others.
    """

    time: Float[Array, " n"]
    at_risk: Float[Array, "n cells"]
    events: Float[Array, "n cells"]

    @classmethod
    def of(
        cls,
        time: Float[Array, " n"],
        event: Bool[Array, " n"],
        membership: Float[Array, "n cells"],
        entry: Float[Array, " n"] | None,
        parallel: bool,
    ) -> "RiskTable":
        """Tabulate rows whose times are zero or more, given each one's weight in each cell."""
        if entry is not None:  # an entry takes its row out of the risk sets up to then
            time = jnp.concatenate([time, entry])
            event = jnp.concatenate([event, jnp.zeros_like(event)])
            membership = jnp.concatenate([membership, -membership])
        order, keys = _order(time)
        membership = membership[order]
        tied = keys[1:] == keys[:-1]
        counts = jnp.stack([membership, membership * event[order, None]], axis=1)
        goes_on = jnp.stack([jnp.ones(len(time)), jnp.append(tied, False)], axis=1)
        sums = recurrence(goes_on, counts, parallel=parallel, reverse=True)
        return cls(time[order], sums[:, 0], sums[:, 1] * jnp.append(True, ~tied)[:, None])


def _order(time: Float[Array, " n"]) -> tuple[Int[Array, " n"], Int[Array, " n"]]:
    """Sort times that are zero or more, and give keys that are equal for tied ones.

    A row's number takes the place of its time's last bits, which hold only rounding error. XLA
    sorts one array of whole numbers several times as fast as it sorts by keys.
    """
    bits = max(len(time) - 1, 1).bit_length()
    whole = lax.bitcast_convert_type(jnp.abs(time), jnp.int64) + (1 << bits - 1)
    ranked = lax.sort(whole >> bits << bits | jnp.arange(len(time)), is_stable=False)
    return ranked & (1 << bits) - 1, ranked >> bits


def _share(part: Array, whole: Array) -> Array:
    return jnp.where(whole > 0, part / jnp.where(whole > 0, whole, 1.0), 0.0)


def chi_square_tail(statistic: Array, df: int | Array) -> Float[Array, ""]:
    """Give the probability that a chi-square variable exceeds a statistic."""
    if isinstance(df, int) and df == 1:
        return erfc(jnp.sqrt(statistic / 2))
    return gammaincc(df / 2, statistic / 2)


def log_rank(
    table: RiskTable, groups: int, rho: Array, gamma: Array, weighted: bool
) -> dict[str, Any]:
    """Do the log-rank test, with the weights `S^rho (1 - S)^gamma` if it is `weighted`.

    `S` is the pooled Kaplan-Meier curve just before each time (Fleming and Harrington 1991). The
    cells are by stratum and then by group, and each stratum has its own risk sets and curve.
    """
    at_risk, events = (x.reshape(len(x), -1, groups) for x in table[1:])
    everyone = at_risk.sum(axis=2)
    failing = events.sum(axis=2)
    weights = jnp.ones(())
    if weighted:
        before = 1 - previous(1 - jnp.cumprod(1 - _share(failing, everyone), axis=0))
        weights = before**rho * (1 - before) ** gamma
    shares = _share(at_risk, everyone[..., None])[..., 1:]
    excess = events[..., 1:] - failing[..., None] * shares
    score = jnp.sum(weights[..., None] * excess, axis=(0, 1))
    spread = (weights**2 * failing * _share(everyone - failing, everyone - 1))[..., None] * shares
    products = jnp.sum(spread[..., None] * shares[..., None, :], axis=(0, 1))
    covariance = jnp.diag(spread.sum(axis=(0, 1))) - products
    if groups == 2:
        statistic = jnp.where(
            covariance[0, 0] > _NO_VARIANCE, score[0] ** 2 / covariance[0, 0], jnp.nan
        )
        return {"statistic": statistic, "df": 1.0, "p_value": chi_square_tail(statistic, 1)}
    # A group that is never at risk at an event adds no degree of freedom.
    values, vectors = jnp.linalg.eigh(covariance)
    kept = values > _NO_VARIANCE * jnp.maximum(values[-1], 1.0)
    statistic = jnp.sum((score @ vectors) ** 2 / values, where=kept)
    statistic = jnp.where(kept.any(), statistic, jnp.nan)
    df = jnp.sum(kept, dtype=float)
    return {"statistic": statistic, "df": df, "p_value": chi_square_tail(statistic, df)}


def curve_difference(table: RiskTable, time: Array, restricted_mean: bool) -> dict[str, Any]:
    """Give the second group's survival or restricted mean at a time, less the first group's.

    The variance is Greenwood's. The result is NaN if a curve is not known as far as that time.
    """
    within = (table.time <= time)[:, None]
    events = table.events * within
    survival = jnp.cumprod(1 - _share(events, table.at_risk), axis=0)
    reached = jnp.any((table.time >= time)[:, None] & (table.at_risk > 1e-9), axis=0)
    value = survival[-1]
    # The value falls by this much for a unit of hazard at each time.
    slope = value
    if restricted_mean:
        edges = jnp.minimum(table.time, time)
        areas = survival * jnp.diff(edges, append=time)[:, None]
        slope = lax.cumsum(areas, reverse=True)
        value = edges[0] + slope[0]
    greenwood = _share(events, table.at_risk * (table.at_risk - events))
    error = jnp.sqrt(jnp.sum(slope**2 * greenwood))
    known = jnp.all(reached | (survival[-1] <= 0))
    estimate = jnp.where(known, value[1] - value[0], jnp.nan)
    statistic = jnp.where(error > 0, estimate / error, jnp.nan)
    return {
        "estimate": estimate,
        "std_error": jnp.where(known, error, jnp.nan),
        "statistic": statistic,
        "p_value": chi_square_tail(statistic**2, 1),
    }
