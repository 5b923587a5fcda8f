"""The pseudo-likelihood (2.3) of Cao (2024): an unmeasured row's is its mean over the donors."""

from dataclasses import replace
from functools import partial
from itertools import combinations_with_replacement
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
from jaxcure.kernels.objective import Linearisation, weigh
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

    Each predictor of a row with a donor is `slopes @ (1, donor's factors)`, with the row's slopes.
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

    def penalty(self, point: Array) -> Array:
        """Evaluate the penalty on the measured rows, weighted to stand for their sampling strata.

        The others hold only means in the expensive columns, which would understate their spread.
        """
        marks = self.sample.marks
        weights = self.weighting.weights
        groups = self._donors.donor_widths.shape[1]
        total, counted = (
            jax.ops.segment_sum(x, marks.group, groups) for x in (weights, weights * marks.measured)
        )
        inverse = (
            marks.measured * weights * (total / jnp.where(counted > 0, counted, 1.0))[marks.group]
        )
        weighting = weigh(self.sample, inverse, self.slots)
        return FixedCovariates(self.spec, self.sample, weighting, self.parallel).penalty(point)

    def _loadings(self) -> list[Float[Array, "n _ _"]]:
        """Differentiate each row's slopes in the coefficients, for each part."""
        sample = self.sample
        loadings = []
        for k, (_, pick, fill) in enumerate(self._donors.parts):
            expensive = pick @ sample.bases[k].matrix
            own = sample.columns[k].T - fill @ expensive
            by_factor = sample.marks.cheap[k].T[..., None] * expensive
            loadings.append(jnp.concatenate([own[:, None], by_factor], 1))
        return loadings

    def _rows(self, coefficients: Array, baseline: Array, law: DonorWeights) -> tuple[Any, ...]:
        sample = self.sample
        parts = zip(self._loadings(), sample.split(coefficients), sample.offsets, strict=True)
        slopes = [(loadings @ own).at[:, 0].add(offset) for loadings, own, offset in parts]
        slopes = [jnp.where(self._unmeasured[:, None] > 0, x, 0.0) for x in slopes]
        return slopes, self.by_row(baseline), self.outcome(), sample.marks.place.T, law.log_scale

    @property
    def _features(self) -> list[Float[Array, "m _"]]:
        """For each part, a one and then each donor's factors."""
        parts = self._donors.parts
        return [jnp.pad(x.factors, ((0, 0), (1, 0)), constant_values=1.0) for x in parts]

    def _imputed(self, vector: Array, law: DonorWeights) -> Float[Array, " n"]:
        """Compute the logarithm of each row's mean likelihood over the donors."""
        coefficients, jumps = jnp.split(vector, [self.coefficients])

        def mean(row: tuple[Any, ...]) -> Array:
            slopes, baseline, outcome, *where = row
            predictors = tuple(map(jnp.matmul, self._features, slopes))
            logliks = self.structure.loglik(predictors, baseline, outcome)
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
        weights = self._unmeasured
        # `L` is one more argument, the last, which all the donors share.
        features = [*self._features, jnp.ones((len(self._donors.group), 1))]
        last = len(features) - 1
        parts = range(last)
        squares = {
            (a, b): (features[a][:, :, None] * features[b][:, None]).reshape(len(features[a]), -1)
            for a, b in combinations_with_replacement(range(len(features)), 2)
        }

        def moments(row: tuple[Any, ...]) -> tuple[Any, ...]:
            slopes, level, outcome, *where = row
            arguments = (*map(jnp.matmul, features, slopes), jnp.full(len(features[0]), level))

            def pairs(*arguments: Array) -> Array:
                return self.row_function(expected)(arguments[:last], arguments[last], outcome)

            _, first, bend = row_derivatives(lambda *x: jnp.sum(pairs(*x)), arguments)
            # Fused with the exponential below, this sum is not vectorised.
            logs = computed_once(pairs(*arguments) + log_weights(self._donors, law, *where))
            top = jnp.max(logs)
            odds = jnp.exp(logs - top)
            total = jnp.sum(odds)
            scores = [(odds * on_x) @ x / total for on_x, x in zip(first, features, strict=True)]
            information = {}
            for (a, b), square in squares.items():
                mean = (odds * (bend[a, b] - first[a] * first[b])) @ square / total
                information[a, b] = mean.reshape(len(scores[a]), -1) + jnp.outer(
                    scores[a], scores[b]
                )
            return top + jnp.log(total), scores, information

        found = by_row(moments, self._rows(coefficients, baseline, law), self.parallel)
        value, scores, information = jax.tree.map(
            lambda x: jnp.where(weights > 0, weights * x.T, 0.0).T, found
        )
        loadings = self._loadings()

        def block(a: int, b: int) -> Array:
            if a > b:
                return block(b, a).T
            return jnp.einsum("nab,nap,nbq->pq", information[a, b], loadings[a], loadings[b])

        cross = (jnp.einsum("na,nap->np", information[a, last][..., 0], loadings[a]) for a in parts)
        imputed = RowSums(
            value=jnp.sum(value),
            score=jnp.concatenate([jnp.einsum("na,nap->p", scores[a], loadings[a]) for a in parts]),
            information=jnp.block([[block(a, b) for b in parts] for a in parts]),
            slope=self.by_slot(scores[last][:, 0]),
            cross=list(map(self.by_slot, cross)),
            curvature=[self.by_slot(information[last, last][:, 0, 0])],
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
