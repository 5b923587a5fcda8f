"""What each row counts for at a horizon, by the four methods of Chang and Wang (2006).

A row is *resolved* if it is known whether the cause occurred by the horizon. Every method's
equation is the score of a binomial log-likelihood in which the rows have fractional outcomes.
Equation numbers are those of the paper.
"""

from typing import TYPE_CHECKING, NamedTuple, cast

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxcure.kernels.numerics import LOG_ZERO, log_add_exp, safe_log
from jaxcure.kernels.sample import Sample, any_cause
from jaxcure.models.incidence.entry import EntryWeights, entry_weights
from jaxcure.models.incidence.neighbours import Neighbourhood, NeighbourSums

if TYPE_CHECKING:
    from jaxcure.models.incidence.spec import IncidenceSpec

# A product of kernel weights below this counts as zero: its square would underflow in a slope.
_TINY = 1e-120
# Weights that split exactly in half must do so whatever their unit.
_HALF = (0.5 - 1e-12, 0.5 + 1e-12)


class Masses(NamedTuple):
    """The fractional outcomes of each row at a horizon.

    With `p` the probability of the cause, a row's quasi-log-likelihood is

    `cause log p + none log(1 - p) + unknown log(lean p + (1 - lean) (1 - p))`.
    """

    cause: Float[Array, " n"]
    none: Float[Array, " n"]
    unknown: Float[Array, " n"] | None = None
    lean: Float[Array, " n"] | None = None

    def quasi_loglik(self, log_p: Array, log_complement: Array) -> Float[Array, " n"]:
        """Return each row's quasi-log-likelihood, given `log p` and `log(1 - p)`."""
        value = self.cause * log_p + self.none * log_complement
        if self.unknown is None or self.lean is None:
            return value
        either = log_add_exp(safe_log(self.lean) + log_p, safe_log(1 - self.lean) + log_complement)
        return value + self.unknown * either


def _safe_ratio(above: Array, below: Array, otherwise: Array | float = 0.0) -> Array:
    return jnp.where(below > _TINY, above / jnp.where(below > _TINY, below, 1.0), otherwise)


def _log_factors(sums: NeighbourSums, leaves: Array, at_risk: Array) -> Array:
    """Compute each row's log factor in a product-limit estimate.

    The factors of tied rows multiply to that of their time.
    """
    own = sums.weights * leaves
    rest = sums.later(at_risk)
    return jnp.where((rest > _TINY) | (own == 0), -jnp.log1p(_safe_ratio(own, rest)), LOG_ZERO)


def _log_censoring_survival(sums: NeighbourSums, lost: Array) -> Array:
    """Compute the log of the censoring curve (8), just before the target row's time."""
    return sums.before(_log_factors(sums, lost, jnp.ones_like(lost)))


def _median_weight(sums: NeighbourSums, censored: Array) -> Array:
    """Compute the paper's `M`: one over the censoring curve at the median of the times."""
    ones = jnp.ones_like(censored)
    factors = _log_factors(sums, censored, ones)
    outlast = _safe_ratio(sums.later(ones)[sums.closes], sums.spread(ones))
    lower, upper = (jnp.exp(-sums.total(jnp.where(outlast > x, factors, 0.0))) for x in _HALF)
    return (lower + upper) / 2


class FollowUp(NamedTuple):
    """A weighted sample's follow-up, as seen from one horizon."""

    sample: Sample
    weights: Float[Array, " n"]
    horizon: Float[Array, ""]
    parallel: bool
    holds_divisor: bool = True  # whether derivatives leave out the paper's `M`, as variances do

    @property
    def censored(self) -> Bool[Array, " n"]:
        """Which rows had no event of any cause."""
        return ~any_cause(self.sample)

    @property
    def lost(self) -> Bool[Array, " n"]:
        """Which rows are unresolved. One censored at the horizon itself had no event by then."""
        return self.censored & (self.sample.time < self.horizon)

    def by_horizon(self, marked: Array) -> Bool[Array, " n"]:
        """Keep the `marked` rows whose time is at or before the horizon."""
        return marked & (self.sample.time <= self.horizon)

    def near(self, purpose: str, kernel: bool = True) -> Neighbourhood:
        """Return the rows' neighbourhoods for `"censoring"` or for `"imputation"`.

        Without `kernel`, a row's neighbours are its whole stratum.
        """
        neighbours = self.sample.extra[purpose]
        neighbours = neighbours if kernel else neighbours._replace(place=neighbours.place[:0])
        return Neighbourhood(neighbours, self.sample.time, self.weights, self.parallel)

    def entry_weights(self) -> EntryWeights:
        """Weight the resolved rows for delayed entry, as well as for censoring."""
        return entry_weights(self.sample, self.weights, self.horizon, self.parallel)

    def stranded(self) -> Bool[Array, " n"]:
        """Mark rows censored before the horizon with nobody in their stratum followed longer."""

        def outlasted(sums: NeighbourSums) -> Array:
            return sums.later(jnp.ones_like(sums.weights))[sums.closes] > 0

        return self.lost & (self.weights > 0) & ~self.near("censoring", False).curves(outlasted)

    def follow_up_probability(self) -> Float[Array, " n"]:
        """Estimate each row's probability of staying uncensored until the horizon."""

        def curve(sums: NeighbourSums, lost: Array) -> Array:
            return sums.total(_log_factors(sums, lost, jnp.ones_like(lost)))

        return jnp.exp(self.near("censoring").curves(curve, self.lost * 1.0))

    def borrows(self) -> Bool[Array, " n"]:
        """Mark the unresolved rows without a neighbour who was resolved later."""
        near = self.near("imputation")
        seen = near.curves(lambda sums, x: sums.beyond(x), 1.0 - self.lost, wanted=self.lost)
        return self.lost & (seen == 0)

    def lost_to_ties(self) -> Float[Array, ""]:
        """Return the share of the total weight that the resolved rows' inverse weights lack.

        Only ties can make it other than zero.
        """
        near = self.near("censoring", kernel=False)
        log_chance = jnp.where(
            self.weights > 0, near.curves(_log_censoring_survival, self.lost * 1.0), 0.0
        )
        return 1 - jnp.average(~self.lost * jnp.exp(-log_chance), weights=self.weights)

    def inverse_weights(self, needed: Array, among: Array | None) -> Float[Array, " n"]:
        """Return one over the chance of being resolved in the `needed` rows, and zero elsewhere.

        The needed rows lie `among` some that are the same at every horizon.
        """
        needed &= self.weights > 0
        log_chance = self.near("censoring").curves(
            _log_censoring_survival, self.lost * 1.0, wanted=among
        )
        return jnp.exp(-jnp.where(needed, log_chance, 0.0)) * needed


def masses_at(model: "IncidenceSpec", rows: FollowUp, ever_lost: Bool[Array, " n"]) -> Masses:
    """Compute the rows' fractional outcomes at one horizon, by the model's method.

    `ever_lost` marks the rows that are unresolved at any of the model's horizons.
    """
    had_cause = rows.by_horizon(rows.sample.event)
    if rows.sample.entry is not None:
        inverse = rows.entry_weights().inverse
        return Masses(inverse * had_cause, inverse * ~had_cause)
    if model.method == "fine":
        inverse = rows.inverse_weights(had_cause, rows.sample.event)
        return Masses(inverse, 1 - inverse)
    inverse = rows.inverse_weights(~rows.lost, None)
    if model.method == "ipcw":
        inverse = inverse / _spread_of_weights(rows)
        return Masses(inverse * had_cause, inverse * ~had_cause)
    lost = rows.lost
    wanted = ever_lost & (rows.weights > 0)
    had_other = rows.by_horizon(cast(Array, rows.sample.competing))
    chances = _outcome_probabilities(rows, inverse, (had_cause, had_other), wanted)
    if model.method == "impute":
        imputed = jnp.where(lost, chances[0], had_cause)
        return Masses(imputed, 1 - imputed)

    # Equation (20) is `Q1 p / (Q1 p + Q2 (1 - p) + rest)`, and (23) the score of these masses.
    first_risk = jnp.where(lost, chances[0], had_cause)
    second_risk = jnp.where(lost, chances[1], had_other)
    logs = rows.near("imputation").curves(
        _log_latency_curves,
        had_cause * 1.0,
        had_other * 1.0,
        first_risk,
        second_risk,
        wanted=wanted,
    )
    first, second, free = map(jnp.exp, logs)
    rest = free * (1 - second)
    unknown = lost * _safe_ratio(first, first + rest)
    lean = _safe_ratio(first + rest, first + second + 2 * rest, 0.5)
    return Masses(had_cause * 1.0, 1 - had_cause - unknown, unknown, lean)


def _spread_of_weights(rows: FollowUp) -> Array | float:
    """Return the divisor `M` of each row's inverse weight, by default with no derivative.

    It sets how strata are traded off, and so its own error does not reach the estimate's.
    """
    near = rows.near("censoring")
    if near.neighbours.cell is None and len(near.neighbours.place) == 0:
        return 1.0  # it is the same in every row
    if rows.holds_divisor:
        near = near._replace(weights=lax.stop_gradient(rows.weights))
    return jnp.where(rows.weights > 0, near.curves(_median_weight, rows.censored * 1.0), 1.0)


def _outcome_probabilities(
    rows: FollowUp, inverse: Array, outcomes: tuple[Array, Array], wanted: Array
) -> list[Array]:
    """Estimate (17): each outcome's share among the neighbours who were resolved later."""
    columns = [inverse, *(inverse * had for had in outcomes)]
    sums = rows.near("imputation").curves(
        lambda sums, *values: [sums.beyond(x) for x in values], *columns, wanted=wanted
    )
    # A row that has no such neighbour borrows from everybody.
    pooled = [lax.cumsum(rows.weights * x, reverse=True) for x in columns]
    return [_safe_ratio(sums[k], sums[0], _safe_ratio(pooled[k], pooled[0])) for k in (1, 2)]


def _log_latency_curves(
    sums: NeighbourSums, first: Array, second: Array, first_risk: Array, second_risk: Array
) -> tuple[Array, Array, Array]:
    """Compute the logs of (22) for each cause at the target's time, and of (21) at the horizon."""
    return (
        sums.through(_log_factors(sums, first, first_risk)),
        sums.through(_log_factors(sums, second, second_risk)),
        sums.total(_log_factors(sums, first + second, jnp.ones_like(first))),
    )
