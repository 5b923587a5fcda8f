"""What the rank estimator and its perturbation share.

A point holds the incidence coefficients, the latency ones, and the log jumps of the residuals'
cumulative hazard.
"""

from dataclasses import replace
from typing import Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcure.kernels import newton
from jaxcure.kernels.numerics import largest
from jaxcure.kernels.objective import Objective, ReportedTerms
from jaxcure.models.aft.li_taylor import m_equation
from jaxcure.models.aft.residuals import DataScale, RankedRows
from jaxcure.models.aft.search import Search
from jaxcure.models.hazard.step.jumps import StepObjective

# Lengths of the search, in units of the times' spread.
FIRST_STRIDE = 0.3
NEAR_STRIDE = 0.1
TOLERANCE = 5e-8
# Below any log-likelihood, and the same at every step, so that the loop refuses none.
SEARCHING = -1e300
_UNCHECKED_STEP = 1.5


class RankObjective(Objective):
    """The base class of the rank estimator and its perturbation."""

    @property
    def data_scale(self) -> DataScale:
        """The spread of the times and covariates at these weights."""
        return self.weighting.derived

    def completed(self) -> Self:
        return replace(self, weighting=self.weighting._replace(derived=DataScale.of(self)))

    def score(self, point: Array) -> Array:
        raise ValueError(
            "AFTCure has no derivatives, because its equations jump with the ranks. Use "
            "MixtureCure with a smooth baseline and accelerate='time'."
        )

    def pieces(self, point: Array) -> list[Array]:
        """Split a point into its incidence, its latency and the rest."""
        return [*self.sample.split(point), point[self.coefficients :]]

    def of_mixture(self, point: Array) -> Array:
        """Drop the latency from a point, which leaves a point of the mixture."""
        incidence, _, jumps = self.pieces(point)
        return jnp.concatenate([incidence, jumps])

    def joined(self, mixture: Array, latency: Array) -> Array:
        """Put the latency back into a point of the mixture."""
        incidence, jumps = jnp.split(mixture, [len(self.sample.columns[0])])
        return jnp.concatenate([incidence, latency, jumps])

    def ranked(self, point: Array) -> RankedRows:
        """Rank the rows at a point, with the tolerance for ties of a finished fit."""
        return RankedRows.at(self, self.pieces(point)[1], self.data_scale.tie)

    def step_likelihood(self, point: Array) -> StepObjective:
        """Give the mixture on the ranked residuals, whose baseline the curves read."""
        return self.ranked(point).mixture

    def equation(
        self, ranked: RankedRows, uncured: Float[Array, " n"], as_gehan: Array | bool = False
    ) -> Float[Array, " p"]:
        """Compute the model's equation for the latency, or else Gehan's."""
        latency = self.spec.latency
        if latency.huber is None:
            return ranked.equation(uncured, latency.gehan | as_gehan)
        own = m_equation(ranked, uncured, self.data_scale.unit, latency.huber)
        return (
            own if as_gehan is False else jnp.where(as_gehan, ranked.equation(uncured, True), own)
        )

    def advance_search(
        self, search: Search, value: Float[Array, " p"], everywhere: Array | bool = False
    ) -> tuple[Search, Float[Array, " p"]]:
        """Tell the search the equation's value. Return it, and its next step in the latency.

        Where the events do not differ there is no root to close in on, so only a rough search
        may go `everywhere`.
        """
        scale = self.data_scale
        axes = scale.whitening - jnp.where(everywhere, 0.0, scale.unseen @ scale.whitening)
        search = search.advance(value @ axes)
        return search, scale.unit * axes @ search.stride

    def terms(self, point: Array) -> ReportedTerms:
        terms = super().terms(point)
        incidence, latency = self.sample.split(terms.spread)
        return terms._replace(spread=jnp.concatenate([incidence, latency / self.data_scale.unit]))


def shortened_step(ranked: RankedRows, step: Array) -> Array:
    """Shorten a step of the mixture, whose ascent cannot be checked while the ranks move."""
    incidence, jumps = jnp.split(step, [ranked.mixture.coefficients])
    [moves] = ranked.mixture.safe_arguments((incidence @ ranked.mixture.sample.columns[0],))
    distance = jnp.maximum(largest(moves), largest(jumps))
    return newton.shortened(step, distance, jnp.asarray(_UNCHECKED_STEP))
