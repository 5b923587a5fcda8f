"""The EM iteration of a linear model for the uncured, as steps for the solver.

Each step ranks the rows, takes an M-step and if need be a Newton step in the mixture, and moves the
search for the rank equation's root. So there is no inner loop.
"""

import enum
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, Int

from jaxcure.kernels.loop import Proposal
from jaxcure.kernels.numerics import largest, opaque
from jaxcure.kernels.objective import Linearisation
from jaxcure.kernels.variance import effects_of
from jaxcure.models.aft.objective import (
    FIRST_STRIDE,
    NEAR_STRIDE,
    SEARCHING,
    TOLERANCE,
    RankObjective,
    shortened_step,
)
from jaxcure.models.aft.residuals import ROUNDING, RankedRows
from jaxcure.models.aft.search import Search
from jaxcure.models.aft.secants import Secants, secants

_NEAR_GEHAN = 0.02
# The incidence score per event that is let pass during the search, for each unit of its strides.
# The floor also keeps a term short of a boundary, from which other ranks could not bring it back.
_LAG = 0.1
_LEAST_LAG = 1e-5
_LONGEST_WITHOUT_LAG = 1e-4


class Stage(enum.IntEnum):
    """The stages of the iteration, in order."""

    TO_GEHAN = 0  # roughly: the log-rank equation is not monotone, so it begins there
    TO_ROOT = 1
    # Gehan's search cycles only if the cure weights lag behind it, so it is run again without lag.
    WITHOUT_LAG = 2
    TIED = 3  # the latency is found, and its ties call for one more M-step
    MAXIMISE = 4


class RankMemory(NamedTuple):
    """What one iteration passes on to the next."""

    stage: Int[Array, ""]
    search: Search
    uncured: Float[Array, " n"]  # the last E-step, which holds in any order of the rows


class RankEquations(RankObjective):
    """The incidence score, survival curve and rank equation of Kor (2010), solved together."""

    def _first_uncured(self) -> Float[Array, " n"]:
        return jnp.where(self.sample.event, 1.0, 0.5)

    def start(self) -> Array:
        share = jnp.average(self._first_uncured(), weights=self.weighting.weights)
        incidence, latency, _ = self.pieces(self.at_levels(self.spec.structure.level(share)))
        # The columns are orthonormal at the fit's weights, and not at a replicate's.
        whitening = self.data_scale.incidence_whitening
        incidence = whitening @ (incidence @ whitening)
        slots = len(self.weighting.weights) + self.sample.strata
        return jnp.r_[incidence, jnp.zeros(len(latency) + slots)]

    def first_memory(self) -> RankMemory:
        search = Search.begin(len(self.sample.columns[1]), FIRST_STRIDE)
        return RankMemory(jnp.int32(Stage.TO_GEHAN), search, self._first_uncured())

    def restart(self, point: Array, events: Array) -> Array:
        """Start afresh, since nearby steps may hold several roots and a replicate must match."""
        return self.start()

    def perturbed_start(self, point: Array, perturbation: Array) -> Array:
        incidence, latency = self.sample.split(perturbation)
        return point.at[: self.coefficients].add(jnp.r_[incidence, self.data_scale.unit * latency])

    def vector(self, point: Array) -> Array:
        vector = self.ranked(point).mixture.vector(self.of_mixture(point))
        return self.joined(vector, self.pieces(point)[1])

    def _refit(self, ranked: RankedRows, here: Array, needed: Array) -> tuple[Proposal, Array]:
        """Take the mixture's step if its score exceeds `needed`, and then the E-step.

        The Newton step is most of an iteration's cost.
        """
        mixture = ranked.mixture
        maximising = self.memory.stage == Stage.MAXIMISE

        def by_newton() -> tuple[Proposal, Array]:
            inner = mixture.propose(here, "newton", None)
            step = jnp.where(maximising, inner.step, shortened_step(ranked, inner.step))
            inner = inner._replace(value=jnp.where(maximising, inner.value, SEARCHING), step=step)
            return inner, ranked.uncured(mixture.vector(here + step))

        uncured = ranked.uncured(mixture.vector(here))
        flat = jnp.zeros((mixture.coefficients,) * 2)
        stay = Proposal(jnp.asarray(SEARCHING, float), jnp.zeros_like(here), jnp.bool(False), flat)
        score = ranked.incidence_score(here, uncured) @ self.data_scale.incidence_whitening
        return lax.cond(jnp.linalg.norm(score) > needed, by_newton, lambda: (stay, uncured))

    def propose(self, point: Array, method: str, held: Array | None) -> Proposal:
        stage, search, earlier = self.memory
        data_scale = self.data_scale
        incidence, latency, log_jumps = self.pieces(point)
        found = stage >= Stage.TIED
        tie = jnp.where(found, data_scale.tie, ROUNDING * data_scale.unit)
        ranked = RankedRows.at(self, latency, tie)
        earlier = earlier[ranked.order]
        renewed = ranked.log_jumps(earlier)
        here = jnp.r_[incidence, jnp.where(stage == Stage.MAXIMISE, log_jumps, renewed)]
        # The incidence need be no nearer its root than the latency is.
        strict = stage == Stage.WITHOUT_LAG
        lag = jnp.where(strict, 0.0, _LAG * search.length)
        needed = jnp.where(found, -1.0, jnp.maximum(lag, _LEAST_LAG))
        inner, uncured = self._refit(ranked, here, needed)

        first = stage == Stage.TO_GEHAN
        value = self.equation(ranked, uncured, first)
        advanced, stride = self.advance_search(search, value, everywhere=first)
        [change] = ranked.mixture.safe_arguments((uncured - earlier,))
        waits = strict & (largest(change) > _LEAST_LAG)
        ended = found | (~waits & advanced.ended(jnp.where(first, _NEAR_GEHAN, TOLERANCE)))
        lagged = self.spec.latency.gehan & (advanced.length >= TOLERANCE)
        skips = (stage == Stage.TO_ROOT) & ~lagged
        # Without lag, long strides mean a walk along a flat valley, which may have left the roots.
        again = strict & (advanced.length > _LONGEST_WITHOUT_LAG)
        following = jnp.minimum(stage + 1 + skips, jnp.int32(Stage.MAXIMISE))
        stage = jnp.where(ended & ~again, following, stage)
        afresh = Search.begin(len(latency), NEAR_STRIDE)
        search = jax.tree.map(partial(jnp.where, waits), search, advanced)
        search = jax.tree.map(partial(jnp.where, ended), afresh, search)
        step = here - self.of_mixture(point) + inner.step
        return Proposal(
            value=inner.value,
            step=self.joined(step, jnp.where(ended | waits, 0.0, stride)),
            settled=found & inner.settled,
            flat=block_diag(inner.flat, data_scale.unseen),
            memory=RankMemory(stage, search, ranked.unranked(uncured)),
        )

    def _equation(self, ranked: RankedRows, vector: Array) -> Float[Array, " p"]:
        return self.equation(ranked, ranked.uncured(vector))

    def influence(self, point: Array, directions: Array) -> Array:
        """Differentiate in the weights, through both the rank equation and the mixture's score.

        The latency part of a direction multiplies the rank equation, and the rest the score.
        """
        ranked = self.ranked(point)
        here = self.of_mixture(point)
        mixture = ranked.mixture
        _, on_equation, _ = self.pieces(directions)
        direct = jax.jacrev(lambda w: self._equation(ranked.reweighted(w), mixture.vector(here)))(
            mixture.weighting.weights
        )
        through_mixture = mixture.influence(here, self.of_mixture(directions))
        return ranked.unranked(through_mixture + direct.T @ on_equation)

    def _secants(self, point: Array, ranked: RankedRows, through: Array) -> Secants:
        influence = self.influence(point, self.joined(through, jnp.eye(through.shape[1])))
        noise = effects_of(self, influence, sampled=not self.spec.latency.frequencies)
        uncured = ranked.uncured(ranked.mixture.vector(self.of_mixture(point)))
        return secants(self, point, ranked.unranked(uncured), noise.T @ noise)

    def linearise(self, point: Array) -> Linearisation:
        """Linearise with the jumps at fixed ranks. A curve's slopes come from the secants."""
        ranked = self.ranked(point)
        here = self.of_mixture(point)
        vector = ranked.mixture.vector(here)
        inner = ranked.mixture.linearise(here)
        # How the equation feels each row through the estimated cure weights.
        through = inner.solve(jax.jacrev(self._equation, 1)(ranked, vector).T)
        found = self.memory or self._secants(point, ranked, through)
        response = found.slope(found.sides[..., : ranked.mixture.coefficients])

        def solve(gradients: Array) -> Array:
            on_incidence, on_latency, _ = self.pieces(gradients)
            at_fixed_ranks = inner.solve(self.of_mixture(gradients))
            on_equation = -found.inverse.T @ (on_latency + response @ on_incidence)
            return self.joined(at_fixed_ranks + through @ on_equation, on_equation)

        leading = solve(opaque(jnp.eye(len(point), self.coefficients)))
        return Linearisation(
            jnp.asarray(jnp.nan, float), None, solve, leading, block=inner, kept=found
        )
