"""The pseudo-likelihood (2.3) of Cao (2024): an unmeasured row's is its mean over the donors."""

from dataclasses import replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from jaxcure.kernels import loop
from jaxcure.kernels.designs.kernel_law import (
    Donors,
    DonorWeights,
    by_row,
    donor_weights_at,
    log_weights,
)
from jaxcure.kernels.fusion import computed_once
from jaxcure.kernels.newton import Curvature
from jaxcure.kernels.numerics import opaque, row_derivatives
from jaxcure.kernels.objective import Linearisation
from jaxcure.models.hazard.step.fixed import FixedCovariates, RowSums
from jaxcure.models.hazard.step.jumps import Elimination, JumpModel

_MOST_SRS_STEPS = 200


def isolated_maximum(srs: FixedCovariates) -> Array:
    """Fit the simple random sample alone. The result is NaN without an isolated maximum."""
    state = loop.begin(srs.start(), srs.coefficients, jnp.int32(loop.RUNNING))
    state = loop.maximise(lambda x, _: srs.propose(x, "newton", None), state, _MOST_SRS_STEPS)
    found = (state.status == loop.Status.CONVERGED) & ~jnp.any(state.proposal.flat)
    return jnp.where(found, state.point, jnp.nan)


class JointPseudoLikelihood(FixedCovariates):
    """The pseudo-likelihood, maximised over the coefficients and the baseline together.

    The predictor of a row with a donor is `slopes @ (1, donor's factors)`, with the row's slopes.
    """

    @property
    def _donors(self) -> Donors:
        return jax.tree.map(jnp.asarray, self.sample.donors)

    def completed(self) -> Self:
        """Add the donors' weights, and keep only the events that estimate the baseline."""
        marks = self.sample.marks
        weights = self.weighting.weights
        counted = jnp.where(self.sample.event, weights, 0.0)
        events = self.by_slot(counted if marks.in_srs is None else counted * marks.in_srs)
        law = donor_weights_at(marks, self.sample.donors, weights, self.parallel)
        return replace(self, weighting=self.weighting._replace(events=events, derived=law))

    @property
    def _unmeasured(self) -> Float[Array, " n"]:
        return self.weighting.weights * ~self.sample.marks.measured

    def _only(self, weights: Array) -> FixedCovariates:
        """Give the ordinary likelihood of the rows that have these weights."""
        weighting = self.weighting._replace(weights=weights)
        return FixedCovariates(self.spec, self.sample, weighting, self.parallel)

    def _loadings(self) -> Float[Array, "n 1+e p"]:
        """Differentiate each row's slopes in the coefficients."""
        expensive = self._donors.pick @ self.sample.bases[0].matrix
        own = self.sample.columns[0].T - self._donors.fill @ expensive
        return jnp.concatenate([own[:, None], self.sample.marks.cheap.T[..., None] * expensive], 1)

    def _rows(self, coefficients: Array, baseline: Array, law: DonorWeights) -> tuple[Any, ...]:
        slopes = (self._loadings() @ coefficients).at[:, 0].add(self.sample.offsets[0])
        slopes = jnp.where(self._unmeasured[:, None] > 0, slopes, 0.0)
        place = self.sample.marks.place.T
        return slopes, self.by_row(baseline), self.outcome(), place, law.log_scale

    @property
    def _features(self) -> Float[Array, "m 1+e"]:
        return jnp.pad(self._donors.expensive, ((0, 0), (1, 0)), constant_values=1.0)

    def _imputed(self, vector: Array, law: DonorWeights) -> Float[Array, " n"]:
        """Compute the logarithm of each row's mean likelihood over the donors."""
        coefficients, jumps = jnp.split(vector, [self.coefficients])

        def mean(row: tuple[Any, ...]) -> Array:
            slopes, baseline, outcome, *where = row
            logliks = self.structure.loglik((self._features @ slopes,), baseline, outcome)
            return logsumexp(computed_once(logliks + log_weights(self._donors, law, *where)))

        return by_row(mean, self._rows(coefficients, self.accumulate(jumps), law), self.parallel)

    def row_loglik(self, vector: Array) -> Array:
        coefficients, jumps = jnp.split(vector, [self.coefficients])
        *predictors, baseline = self.row_arguments(coefficients, self.accumulate(jumps))
        plain = self.structure.loglik(tuple(predictors), baseline, self.outcome())
        imputed = self._imputed(vector, self.weighting.derived)
        return self.own_log_jump(jumps) + jnp.where(self.sample.marks.measured, plain, imputed)

    def influence(self, point: Array, directions: Array) -> Array:
        """Add a weight's effect on the expensive covariates' distribution, and so on all scores."""
        vector = self.vector(point)

        def scores(weights: Array) -> Array:
            law = donor_weights_at(self.sample.marks, self._donors, weights, self.parallel)

            def along(direction: Array) -> Array:
                change = jax.jvp(lambda x: self._imputed(x, law), (vector,), (direction,))[1]
                return self._unmeasured @ change

            return jax.vmap(along, 1)(directions)

        return super().influence(point, directions) + jax.jacrev(scores)(self.weighting.weights).T

    @partial(jax.jit, static_argnames="expected")
    def sum_rows(self, coefficients: Array, baseline: Array, expected: bool) -> RowSums:
        """Add the unmeasured rows, whose derivatives are posterior moments over the donors."""
        law = self.weighting.derived
        features = self._features
        weights = self._unmeasured
        squares = (features[:, :, None] * features[:, None]).reshape(len(features), -1)

        def moments(row: tuple[Any, ...]) -> tuple[Array, ...]:
            slopes, level, outcome, *where = row
            arguments = (features @ slopes, jnp.full(len(features), level))

            def pairs(predictor: Array, level: Array) -> Array:
                return self.row_function(expected)((predictor,), level, outcome)

            _, (on_x, on_l), bend = row_derivatives(lambda *x: jnp.sum(pairs(*x)), arguments)
            # Fused with the exponential below, this sum is not vectorised.
            logs = computed_once(pairs(*arguments) + log_weights(self._donors, law, *where))
            top = jnp.max(logs)
            odds = jnp.exp(logs - top)
            total = jnp.sum(odds)
            score = (odds * on_x) @ features / total
            slope = odds @ on_l / total
            information = ((odds * (bend[0, 0] - on_x**2)) @ squares).reshape(len(slopes), -1)
            return (
                top + jnp.log(total),
                score,
                information / total + jnp.outer(score, score),
                slope,
                (odds * (bend[0, 1] - on_x * on_l)) @ features / total + score * slope,
                odds @ (bend[1, 1] - on_l**2) / total + slope**2,
            )

        found = by_row(moments, self._rows(coefficients, baseline, law), self.parallel)
        value, score, information, slope, cross, curvature = (
            jnp.where(weights > 0, weights * x.T, 0.0).T for x in found
        )
        loadings = self._loadings()
        imputed = RowSums(
            value=jnp.sum(value),
            score=jnp.einsum("na,nap->p", score, loadings),
            information=jnp.einsum("nab,nap,nbq->pq", information, loadings, loadings),
            slope=self.by_slot(slope),
            cross=[self.by_slot(jnp.einsum("na,nap->np", cross, loadings))],
            curvature=[self.by_slot(curvature)],
        )
        measured = self._only(self.weighting.weights - weights)
        return jax.tree.map(jnp.add, measured.sum_rows(coefficients, baseline, expected), imputed)


class PlugInPseudoLikelihood(JointPseudoLikelihood):
    """The pseudo-likelihood with the baseline held at that of the simple random sample's own fit.

    Only that sample's events have jumps. A solved direction holds the coefficients' part, and then
    a vector of that first fit.
    """

    @property
    def _srs(self) -> FixedCovariates:
        return self._only(self.weighting.weights * self.sample.marks.in_srs)

    def _fit_srs(self) -> Array:
        return isolated_maximum(self._srs)

    def start(self) -> Array:
        return self._fit_srs()

    def restart(self, point: Array, events: Array) -> Array:
        return self._fit_srs()

    def own_log_jump(self, jumps: Array) -> Array:
        return jnp.zeros_like(self.weighting.weights)

    def _sums(self, point: Array) -> RowSums:
        coefficients, jumps, _ = self.unpack(point)
        return self.sum_rows(coefficients, self.accumulate(jumps), False)

    def eliminate(self, point: Array, expected: bool) -> Elimination:
        sums = self._sums(point)
        still = jnp.zeros(self.slots)
        return Elimination(
            value=sums.value,
            model=JumpModel(still, still, still, jnp.zeros(())),
            damped=jnp.bool(False),
            raw_score=sums.score,
            score=sums.score,
            information=sums.information,
            follow=lambda _: still,
            response=lambda: jnp.zeros_like(sums.cross[0]),
            solve=jnp.zeros_like,
        )

    def linearise(self, point: Array) -> Linearisation:
        sums = self._sums(point)
        first = self._srs.linearise(self._fit_srs())
        p = self.coefficients
        curvature = Curvature.of(sums.information, sums.score, self.total_events, None)
        inverse = curvature.inverse(curvature.values)
        cross = jax.lax.cumsum(sums.cross[0], reverse=True)

        def solve(gradients: Array) -> Array:
            moved = inverse @ gradients[:p]
            through_baseline = jnp.pad(gradients[p:] - cross @ moved, ((p, 0), (0, 0)))
            return jnp.concatenate([moved, first.solve(through_baseline)])

        return Linearisation(sums.value, inverse, solve, solve(opaque(jnp.eye(len(point), p))))

    def influence(self, point: Array, directions: Array) -> Array:
        own, first = jnp.split(directions, [self.coefficients])
        direct = super().influence(point, opaque(jnp.pad(own, ((0, self.slots), (0, 0)))))
        through_baseline = self._srs.influence(self._fit_srs(), first)
        return direct + jnp.where(self.sample.marks.in_srs[:, None], through_baseline, 0.0)
