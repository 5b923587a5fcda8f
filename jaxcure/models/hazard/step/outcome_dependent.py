"""The estimated empirical likelihood of an outcome-dependent sample (Ding et al. 2014).

The random sample gives its ordinary likelihood. A supplement's row gives its density, given that it
is a case of its stratum. In that second part the baseline and the censoring curve are held at the
random sample's own estimates, and the covariates' distribution is profiled out.
"""

from dataclasses import replace
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcure.kernels import newton
from jaxcure.kernels.designs.kernel_law import by_row
from jaxcure.kernels.designs.supplements import (
    StratumIndicators,
    best_log_shares,
    selection_loglik,
    with_unsampled_held,
)
from jaxcure.kernels.objective import Outcome
from jaxcure.models.hazard.step.fixed import FixedCovariates, RowSums
from jaxcure.models.hazard.step.imputed import isolated_maximum


class OutcomeDependentLikelihood(FixedCovariates):
    """The likelihood of phase two alone, in which only the random sample's events have jumps.

    `weighting.derived` is the point of the random sample's own fit. Its vector is called `held`.
    """

    @property
    def _marks(self) -> StratumIndicators:
        return jax.tree.map(jnp.asarray, self.sample.marks)

    @property
    def _srs(self) -> FixedCovariates:
        weights = self.weighting.weights * self._marks.in_srs
        weighting = self.weighting._replace(weights=weights, derived=None)
        return FixedCovariates(self.spec, self.sample, weighting, self.parallel)

    @property
    def _held(self) -> Float[Array, " size"]:
        return self.vector(self.weighting.derived)

    def completed(self) -> Self:
        """Keep only the random sample's events, and fit that sample alone."""
        events = self.by_slot(self._srs.weighting.weights * self.sample.event)
        own = replace(self, weighting=self.weighting._replace(events=events))
        return replace(own, weighting=own.weighting._replace(derived=isolated_maximum(own._srs)))

    def start(self) -> Array:
        return self.weighting.derived

    def restart(self, point: Array, events: Array) -> Array:
        return self.weighting.derived

    def _predictor(self, coefficients: Array, held: Array) -> Float[Array, " n"]:
        """Compute the predictors that go with a baseline held at covariates of zero.

        Only the change from the held coefficients is uncentred, so a far origin cannot overflow.
        """
        [predictor] = self.sample.predictors(coefficients)
        uncentring = self.sample.bases[0].shift @ (coefficients - held[: self.coefficients])
        return self.safe_arguments((predictor - uncentring,))[0]

    def _log_density(self, predictor: Array, baseline: Array) -> Array:
        """Compute the log density of an event, for each unit of the baseline's jump."""
        no = jnp.zeros(baseline.shape, bool)
        predictors = (jnp.broadcast_to(predictor, baseline.shape),)
        return self.structure.loglik(predictors, baseline, Outcome(~no, no, no))

    def _uncensored(self, weights: Array) -> Float[Array, " slots"]:
        """Compute the random sample's Kaplan-Meier chance of being followed to each slot's time."""
        weights = weights * self._marks.in_srs
        censored = self.by_slot(weights * ~self.sample.event)
        later = jnp.append(jax.lax.cumsum(self.by_slot(weights), reverse=True)[1:], 0.0)
        # Past the last row nothing has a jump, so any factor serves.
        falls = jnp.log1p(censored / jnp.where(later > 0, later, 1.0))
        return jnp.exp(falls - jnp.cumsum(falls))

    def _chances(self, predictor: Array, held: Array, weights: Array) -> Float[Array, "n strata"]:
        """Compute each row's chance of being seen to have the event in each stratum."""
        jumps = held[self.coefficients :]
        baseline = jnp.cumsum(jumps)
        seen = self._marks.member & (self.weighting.weights > 0)
        inside = self.by_slot(seen.T.astype(float)) > 0
        masses = inside * (jumps * self._uncensored(weights))[:, None]

        def chances(own: Array) -> Array:
            return jnp.exp(self._log_density(own, baseline)) @ masses

        return by_row(chances, predictor, self.parallel)

    def _added(
        self, predictor: Array, log_shares: Array, chances: Array, held: Array, weights: Array
    ) -> Float[Array, " n"]:
        """Compute what each row adds to the random sample's log-likelihood."""
        baseline = self.by_row(jnp.cumsum(held[self.coefficients :]))
        density = jnp.where(self._marks.in_srs, 0.0, self._log_density(predictor, baseline))
        return density + selection_loglik(log_shares, chances, self._marks, weights)

    def row_loglik(self, vector: Array) -> Array:
        weights = self.weighting.weights
        predictor = self._predictor(vector[: self.coefficients], self._held)
        chances = self._chances(predictor, self._held, weights)
        log_shares = best_log_shares(chances, self._marks, weights)
        added = self._added(predictor, log_shares, chances, self._held, weights)
        return self._srs.row_loglik(vector) * self._marks.in_srs + added

    @jax.jit
    def _profile(self, coefficients: Array) -> tuple[Array, ...]:
        """Expand the added part in the coefficients, with the shares at their best.

        Returns:
            Its value, score and information; the log shares; and their slopes in the coefficients.
        """
        p = self.coefficients
        weights = self.weighting.weights
        held = self._held
        here = self._predictor(coefficients, held)
        ones = jnp.ones_like(here)

        # A row's chances depend on its predictor alone, so two derivatives serve all coefficients.
        def with_slope(predictor: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda x: self._chances(x, held, weights), (predictor,), (ones,))

        (chances, slope), (_, bend) = jax.jvp(with_slope, (here,), (ones,))
        log_shares = best_log_shares(chances, self._marks, weights)

        def total(both: Array) -> Array:
            predictor = self._predictor(both[:p], held)
            gap = (predictor - here)[:, None]
            near = chances + gap * (slope + gap * bend / 2)
            return weights @ self._added(predictor, both[p:], near, held, weights)

        value, score, information = newton.expansion(total, jnp.r_[coefficients, log_shares])
        block = with_unsampled_held(information[p:, p:], self._marks, weights)
        follow = -jnp.linalg.solve(block, information[p:, :p])
        profiled = information[:p, :p] + information[:p, p:] @ follow
        return value, score[:p], profiled, log_shares, follow

    @partial(jax.jit, static_argnames="expected")
    def sum_rows(self, coefficients: Array, baseline: Array, expected: bool) -> RowSums:
        sums = self._srs.sum_rows(coefficients, baseline, expected)
        value, score, information, *_ = self._profile(coefficients)
        return sums._replace(
            value=sums.value + value,
            score=sums.score + score,
            information=sums.information + information,
        )

    def influence(self, point: Array, directions: Array) -> Array:
        """Add a weight's effect on the sampling rates, the censoring curve and the held fit."""
        p = self.coefficients
        *_, log_shares, follow = self._profile(point[:p])

        def total(held: Array, weights: Array, coefficients: Array, log_shares: Array) -> Array:
            predictor = self._predictor(coefficients, held)
            chances = self._chances(predictor, held, weights)
            return weights @ self._added(predictor, log_shares, chances, held, weights)

        # Reverse mode comes last, since inside `by_row` it drops our functions' derivative rules.
        def along(*direction: Array) -> tuple[Array, Array]:
            def score(held: Array, weights: Array) -> Array:
                return jax.jvp(partial(total, held, weights), (point[:p], log_shares), direction)[1]

            return jax.grad(score, (0, 1))(self._held, self.weighting.weights)

        on_held, on_weights = jax.vmap(along, 1, 1)(jnp.eye(p), follow)
        first = self.weighting.derived
        srs = self._srs
        through_held = srs.influence(first, srs.linearise(first).solve(on_held))
        own = srs.influence(point, directions) + through_held @ directions[:p]
        return jnp.where(self._marks.in_srs[:, None], own, 0.0) + on_weights @ directions[:p]
