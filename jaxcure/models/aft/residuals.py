"""The rows in the order of their residuals, at one value of the latency coefficients.

There the model is a mixture without latency terms. Its likelihood equations are the incidence
score (3.9a) and the weighted survival curve (2.8b) of Kor (2010), so the step baseline's solver
serves for both. Rows are ranked within their strata, each of which has a curve of its own.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcure.kernels.objective import Objective, weigh
from jaxcure.kernels.sample import Sample
from jaxcure.models.hazard.step.fixed import FixedCovariates
from jaxcure.models.hazard.step.spec import StepSpec

# In units of the times' spread. Equal rows differ by rounding alone.
ROUNDING = 1e-12
# At a root some residuals are tied, and the search leaves them this close.
_TIED_AT_A_ROOT = 2e-6
_DEGENERATE = 1e-12


class DataScale(NamedTuple):
    """The spread of the times and covariates, which keeps units out of every decision."""

    response: Float[Array, " n"]  # each row's transformed time less its offset
    centre: Float[Array, ""]
    unit: Float[Array, ""]
    whitening: Float[Array, "p p"]  # of the latency columns, at these weights
    incidence_whitening: Float[Array, "q q"]
    unseen: Float[Array, "p p"]  # projects on the directions in which the events do not differ

    @classmethod
    def of(cls, objective: Objective) -> "DataScale":
        """Measure the objective's sample at its weights."""
        sample = objective.sample
        weights = objective.weighting.weights
        columns = sample.columns[1]
        transformed = objective.spec.latency.transformed(sample.time)
        response = jnp.where(weights > 0, transformed - sample.offsets[1], jnp.inf)
        at_events = weights * sample.event / objective.total_events
        of_events = jnp.where(at_events > 0, response, 0.0)
        centre, spread = _middle_and_spread(of_events, at_events)
        if sample.stratum is not None:
            spread = _spread_within_strata(of_events, at_events, sample)
        size = jnp.abs(centre)
        unit = jnp.where(spread > _DEGENERATE * size, spread, jnp.where(size > 0, size, 1.0))

        shares = weights / jnp.sum(weights)
        incidence = sample.columns[0]
        whitening = _whitening(_covariance(columns, shares, sample))
        of_incidence = _whitening((incidence * shares) @ incidence.T)
        # Such a coefficient can push every other row out of all the risk sets.
        values, vectors = jnp.linalg.eigh(_covariance(columns, at_events, sample))
        unseen = (vectors * (values <= _DEGENERATE)) @ vectors.T
        return cls(response, centre, unit, whitening, of_incidence, unseen)

    @property
    def tie(self) -> Float[Array, ""]:
        """The distance within which a finished fit ties residuals. Ties must not chain far."""
        return self.unit * min(_TIED_AT_A_ROOT, 1 / len(self.response))


def _middle_and_spread(
    values: Float[Array, " n"], shares: Float[Array, " n"]
) -> tuple[Array, Array]:
    """Compute a trimmed mean and Gini difference, which is near a normal's mean deviation.

    They ignore an outlying time, and unlike quantiles they are continuous in the weights.
    """
    order = _order(values)
    values = values[order]
    below = jnp.cumsum(shares[order])
    middle = jnp.diff(jnp.clip(2 * below - 0.5, 0, 1), prepend=0.0) @ values
    return middle, _gini_weights(below)[:-1] @ jnp.diff(values)


def _gini_weights(below: Float[Array, " n"]) -> Float[Array, " n"]:
    """Weight the gap above each value, given the share at or below it. The tails count nothing."""
    return 3 * jnp.maximum(below * (1 - below) - 0.09, 0.0)


def _spread_within_strata(values: Array, shares: Array, sample: Sample) -> Array:
    """Average that Gini difference over the strata, since the gaps between them mean nothing."""
    stratum = jnp.asarray(sample.stratum)
    order = _order(values, stratum)
    totals = jax.ops.segment_sum(shares, stratum, sample.strata)
    own = totals[stratum[order]]
    below = jnp.cumsum(shares[order]) - (jnp.cumsum(totals) - totals)[stratum[order]]
    weights = own * _gini_weights(below / jnp.where(own > 0, own, 1.0))
    return weights[:-1] @ jnp.diff(values[order])


def centred_in_strata(
    columns: Float[Array, "p n"], shares: Float[Array, " n"], sample: Sample
) -> Float[Array, "p n"]:
    """Take from each column its mean in each row's stratum, under `shares` that add up to one."""
    if sample.stratum is None:
        return columns - (columns @ shares)[:, None]
    totals = jax.ops.segment_sum(shares, sample.stratum, sample.strata)
    sums = jax.ops.segment_sum((columns * shares).T, sample.stratum, sample.strata)
    return columns - (sums.T / jnp.where(totals > 0, totals, 1.0))[:, sample.stratum]


def _covariance(
    columns: Float[Array, "p n"], shares: Float[Array, " n"], sample: Sample
) -> Float[Array, "p p"]:
    centred = centred_in_strata(columns, shares, sample)
    return (centred * shares) @ centred.T


def _whitening(moments: Float[Array, "p p"]) -> Float[Array, "p p"]:
    values, vectors = jnp.linalg.eigh(moments)
    return vectors / jnp.sqrt(jnp.where(values > _DEGENERATE, values, 1.0))


def _order(values: Float[Array, " n"], stratum: Int[Array, " n"] | None = None) -> Int[Array, " n"]:
    """Sort indices by any stratum, and then by value.

    XLA sorts one array four times as fast as two, so each index rides in the last bits.
    """
    bits = lax.bitcast_convert_type(values, jnp.int64)
    spare = len(values).bit_length()
    keys = jnp.where(bits < 0, bits ^ (2**63 - 1), bits) >> spare << spare

    def by_key(keys: Array) -> Array:
        ordered = lax.sort(keys | jnp.arange(len(values)), is_stable=False)
        return (ordered % 2**spare).astype(jnp.int32)

    order = by_key(keys)
    return order if stratum is None else order[by_key(stratum[order].astype(jnp.int64) << spare)]


def _slots(
    residual: Float[Array, " n"], tie: Array, stratum: Array | None, strata: int
) -> tuple[Int[Array, " n"], Int[Array, " strata"]]:
    """Number the distinct residuals of ranked rows, and the empty slot that opens each stratum."""
    apart = jnp.diff(residual) > tie
    if stratum is None:
        return jnp.cumsum(jnp.r_[True, apart], dtype=jnp.int32), jnp.zeros(1, jnp.int32)
    distinct = jnp.cumsum(jnp.r_[True, apart | (jnp.diff(stratum) > 0)])
    codes = jnp.arange(strata)
    openings = jnp.pad(distinct, (1, 0))[jnp.searchsorted(stratum, codes)] + codes
    return (distinct + stratum).astype(jnp.int32), openings.astype(jnp.int32)


class RankedRows(NamedTuple):
    """The rows sorted by stratum and residual, as a mixture with a slot for each distinct value.

    Arrays of rows are in `order`.
    """

    order: Int[Array, " n"]
    residual: Float[Array, " n"]
    columns: Float[Array, "p n"]  # of the latency
    mixture: FixedCovariates

    @classmethod
    def at(cls, objective: Objective, latency: Float[Array, " p"], tie: Array) -> "RankedRows":
        """Rank the rows at these latency coefficients, tying residuals that are within `tie`."""
        sample = jax.tree.map(jnp.asarray, objective.sample)
        weights, _, _, data_scale = objective.weighting
        residual = data_scale.response - latency @ sample.columns[1]
        rows = len(weights)
        order = _order(residual - data_scale.centre, sample.stratum)

        def ranked(values: Array) -> Array:
            return values.at[..., order].get(mode="promise_in_bounds")

        residual = ranked(residual)
        stratum = jax.tree.map(ranked, sample.stratum)
        slot, openings = _slots(residual, tie, stratum, sample.strata)
        by_rank = Sample(
            time=slot.astype(float),
            event=ranked(sample.event),
            slot=slot,
            columns=(ranked(sample.columns[0]), jnp.zeros((0, rows))),
            offsets=(ranked(sample.offsets[0]), jnp.zeros(rows)),
            bases=sample.bases,
            reach=sample.split(sample.reach)[0],
            openings=openings,
            stratum=stratum,
        )
        spec = StepSpec(objective.spec.structure)
        weighting = weigh(by_rank, ranked(weights), rows + sample.strata)
        mixture = FixedCovariates(spec, by_rank, weighting, objective.parallel)
        return cls(order, residual, ranked(sample.columns[1]), mixture)

    def unranked(self, values: Float[Array, "n ..."]) -> Array:
        """Put values back in the sample's order."""
        return jnp.zeros_like(values).at[self.order].set(values, unique_indices=True)

    def reweighted(self, weights: Float[Array, " n"]) -> "RankedRows":
        """Keep the ranks, and change the weights."""
        weighting = weigh(self.mixture.sample, weights, self.mixture.slots)
        return self._replace(mixture=replace(self.mixture, weighting=weighting))

    def uncured(self, vector: Array) -> Float[Array, " n"]:
        """Take the E-step (2.6): each row's chance of being uncured, at a vector of the mixture."""
        mixture = self.mixture
        outcome = mixture.outcome()
        coefficients, jumps = jnp.split(vector, [mixture.coefficients])
        incidence, _, hazard = mixture.row_arguments(coefficients, mixture.accumulate(jumps))
        censored = jnp.where(outcome.in_tail, 0.0, jax.nn.sigmoid(incidence - hazard))
        return jnp.where(outcome.event, 1.0, censored)

    def incidence_score(self, point: Array, uncured: Float[Array, " n"]) -> Float[Array, " q"]:
        """Compute the score (3.9a) per unit of the events' weight, at a point of the mixture."""
        mixture = self.mixture
        chance = jax.nn.sigmoid(mixture.safe_arguments(mixture.sample.predictors(point))[0])
        residuals = mixture.weighting.weights * (uncured - chance)
        return mixture.sample.columns[0] @ residuals / mixture.total_events

    def at_risk(self, uncured: Float[Array, " n"]) -> Float[Array, " slots"]:
        """Sum the expected uncured at risk in each slot, or give 1 where there is no event."""
        mixture = self.mixture
        weights, events, *_ = mixture.weighting
        total = mixture.accumulate(mixture.by_slot(weights * uncured), reverse=True)
        return jnp.where(events > 0, total, 1.0)

    def log_jumps(self, uncured: Float[Array, " n"]) -> Float[Array, " slots"]:
        """Take the M-step (2.8b) for the log jumps."""
        events = self.mixture.weighting.events
        return jnp.log(jnp.where(events > 0, events, 1.0) / self.at_risk(uncured))

    def _rank_weights(self, at_risk: Array, gehan: Array | bool) -> Float[Array, " slots"]:
        """Give Gehan's weights in units of a typical stratum's events, or else ones."""
        mixture = self.mixture
        unit = mixture.total_events
        if mixture.sample.stratum is not None:
            events = mixture.weighting.events
            unit = events @ mixture.stratum_total(events) / unit
        return jnp.where(gehan, at_risk / unit, 1.0)

    def equation(self, uncured: Float[Array, " n"], gehan: Array | bool) -> Float[Array, " p"]:
        """Compute the rank equation (3.9b) per unit of the events' weight. It rises in latency."""
        mixture = self.mixture
        weights, events, *_ = mixture.weighting
        at_risk = self.at_risk(uncured)
        rank_weights = self._rank_weights(at_risk, gehan)
        expected = uncured * mixture.by_row(mixture.accumulate(rank_weights * events / at_risk))
        observed = mixture.sample.event * mixture.by_row(rank_weights)
        return self.columns @ (weights * (observed - expected)) / mixture.total_events

    def contributions(
        self, uncured: Float[Array, " n"], gehan: Bool[Array, ""] | bool
    ) -> Float[Array, "p n"]:
        """Compute each row's term of `equation` as a martingale integral (3.10a), per weight."""
        mixture = self.mixture
        weights, events, *_ = mixture.weighting
        at_risk = self.at_risk(uncured)
        rank_weights = self._rank_weights(at_risk, gehan)

        def of_column(column: Array) -> Array:
            total = mixture.accumulate(mixture.by_slot(weights * uncured * column), reverse=True)
            mean = total / at_risk
            jumps = rank_weights * events / at_risk
            own = mixture.by_row(rank_weights) * (column - mixture.by_row(mean))
            exposed = mixture.by_row(mixture.accumulate(jumps))
            typical = mixture.by_row(mixture.accumulate(jumps * mean))
            return mixture.sample.event * own - uncured * (column * exposed - typical)

        return jax.vmap(of_column)(self.columns) / mixture.total_events
