"""The likelihood of a step baseline for interval-censored times, and its constrained Newton step.

A point has the coefficients, and then the rise of `log L` in each slot. Most rises are zero, and
none is negative. On that scale the log-likelihood without cure is concave in the whole point, for
proportional hazards, proportional odds and the rest of the logarithmic family.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxcure.kernels import newton
from jaxcure.kernels.loop import Proposal
from jaxcure.kernels.newton import Curvature
from jaxcure.kernels.numerics import largest, log1m_exp, row_derivatives
from jaxcure.kernels.objective import Likelihood, Linearisation
from jaxcure.kernels.slot_sums import ScaledColumns, add_by_slot
from jaxcure.models.hazard.interval.active_set import BoundedModel, BoundedStep, bounded_step
from jaxcure.models.hazard.interval.information import (
    RiseInformation,
    RowCurvatures,
    WorkingSet,
    on_working_set,
)
from jaxcure.models.hazard.interval.passes import largest_by_slot, running_count
from jaxcure.models.hazard.interval.slots import Innermost, SlotChain, innermost_intervals
from jaxcure.models.hazard.interval.start import pooled_start
from jaxcure.models.hazard.spec import HazardSpec
from jaxcure.models.hazard.structures import Mixture

# These three are for each event. At a maximum, no rise of zero has a greater slope than the first,
# and Newton's step gains less than the second. That measure suits a mixture, in which `L` may run
# to infinity before the last jump. The third keeps the information definite when it does.
_KUHN_TUCKER = 1e-8
_LEAST_GAIN = 1e-11
_RIDGE = 1e-12
# The quadratic model does not know that a row's probability must stay positive. So one step leaves
# this much of a rise on which a row depends, and this much of the sum within any row's interval.
_KEPT_OF_RISE = 0.25
_KEPT_OF_WIDTH = 0.1


class _RowPlaces(NamedTuple):
    """Where each row reads `log L`. Both slots are one, unless it is finite at both ends."""

    near: Int[Array, " n"]
    far: Int[Array, " n"]
    two_sided: Bool[Array, " n"]


class _IntervalExpansion(NamedTuple):
    """The log-likelihood to second order."""

    value: Float[Array, ""]
    score: Float[Array, " p"]
    information: Float[Array, "p p"]
    slopes: Float[Array, " slots"]  # in the rises
    rows: RowCurvatures
    widths: Float[Array, " n"]


class IntervalLikelihood(Likelihood):
    """The likelihood of Zeng, Mao and Lin (2016), for any cure structure.

    An exact time contributes its jump and its density, as it does among right-censored times.
    """

    spec: HazardSpec

    def completed(self) -> Self:
        cured = self.spec.structure.known_cured(self.outcome()) & (not self.spec.sums_to_one)
        found = innermost_intervals(
            self.sample.extra,
            self.outcome().event,
            self._exact,
            (self.weighting.weights > 0) & ~cured,
            self.sample.strata,
            self.spec.sums_to_one,
            self.parallel,
        )
        return replace(self, weighting=self.weighting._replace(derived=found))

    @property
    def innermost(self) -> Innermost:
        """The innermost intervals under these weights."""
        return self.weighting.derived

    @property
    def chain(self) -> SlotChain:
        """The map from the rises of `log L` to its levels."""
        return SlotChain(self.innermost.continues, self.spec.sums_to_one, self.parallel)

    @property
    def _exact(self) -> Bool[Array, " n"]:
        return self.outcome().event & (self.sample.time == self.sample.end)

    @property
    def _places(self) -> _RowPlaces:
        innermost = self.innermost
        left = self.sample.extra.left
        far = jnp.where(innermost.bounded, innermost.last, left)
        near = jnp.where(innermost.begun, left, far)
        return _RowPlaces(near, far, innermost.begun & innermost.bounded)

    def _support(self, rises: Array) -> Bool[Array, " slots"]:
        """Mark the rises that are parameters and are off their bounds."""
        return jnp.where(self.innermost.first, not self.spec.sums_to_one, rises > 0)

    def _arguments(self, vector: Array) -> tuple[Array, ...]:
        """Give each row's predictors, its `log L` at the near slot, and its rise to the far one."""
        coefficients, rises = jnp.split(vector, [self.coefficients])
        near, far, two_sided = self._places
        levels = self.chain.levels(rises)
        # Rounding in the running sums must not give a chance to an interval without a jump.
        count = running_count(rises > 0, self.parallel)
        width = jnp.where(count[far] > count[near], levels[far] - levels[near], 0.0)
        predictors = self.safe_arguments(self.sample.predictors(coefficients))
        reads = self.innermost.begun | self.innermost.bounded
        return *predictors, jnp.where(reads, levels[near], 0.0), jnp.where(two_sided, width, 1.0)

    def _rows(self, *arguments: Array) -> Float[Array, " n"]:
        """Compute each row's log-likelihood from its own arguments."""
        *own, level, width = arguments
        predictors = tuple(own)
        structure = self.spec.structure
        innermost = self.innermost
        outcome = self.outcome()
        exact = self._exact
        two_sided = self._places.two_sided
        log_right = level + jnp.where(two_sided, width, 0.0)
        left = jnp.where(innermost.begun, jnp.exp(level), 0.0)
        right = jnp.exp(log_right)

        loglik = structure.loglik(
            predictors, jnp.where(exact, right, left), outcome._replace(event=exact)
        )
        log_jump = log_right + jnp.where(two_sided, log1m_exp(width), 0.0)
        loglik += jnp.where(exact, log_jump, 0.0)
        if isinstance(structure, Mixture):  # an interval that holds all of the uncured who are left
            uncured = structure.log_uncured(predictors[0])
            uncured -= structure.transform(left * jnp.exp(jnp.where(outcome.event, own[1], 0.0)))
            loglik = jnp.where(outcome.event & ~innermost.bounded, uncured, loglik)
        within = innermost.bounded & ~exact
        log_chance = structure.log_interval(
            tuple(jnp.where(within, x, 0.0) for x in predictors),
            jnp.where(within, left, 0.0),
            jnp.where(within, right, 1.0),
        )
        return jnp.where(within, log_chance, loglik)

    def row_loglik(self, vector: Array) -> Array:
        return self._rows(*self._arguments(vector))

    def _expand(self, point: Array) -> _IntervalExpansion:
        weights = self.weighting.weights
        columns = self.sample.columns
        parts = range(len(columns))
        level = len(columns)
        width = level + 1
        arguments = self._arguments(point)
        value, first, second = row_derivatives(
            lambda *x: weights @ jnp.where(weights > 0, self._rows(*x), 0.0), arguments
        )
        score = jnp.concatenate([columns[a] @ first[a] for a in parts])
        information = jnp.block(
            [
                [
                    self.weighted_products(columns[a], columns[b], second[min(a, b), max(a, b)])
                    for b in parts
                ]
                for a in parts
            ]
        )
        if self.spec.penalty is not None:
            more = newton.expansion(self.penalty, point[: self.coefficients])
            value, score, information = map(jnp.add, (value, score, information), more)

        near, far, _ = self._places
        slopes = jnp.zeros(len(self.innermost.finite))
        slopes = add_by_slot(slopes, near, first[level] - first[width], self.parallel)
        slopes = add_by_slot(slopes, far, first[width], self.parallel)
        rows = RowCurvatures(
            near,
            far,
            edge=second[width, width] - second[level, width],
            at_near=second[level, level] - second[level, width],
            at_far=second[level, width],
            crossed_near=tuple(
                ScaledColumns(columns[a], second[a, level] - second[a, width]) for a in parts
            ),
            crossed_far=tuple(ScaledColumns(columns[a], second[a, width]) for a in parts),
        )
        return _IntervalExpansion(
            value, score, information, self.chain.loads(slopes), rows, arguments[-1]
        )

    def start(self) -> Array:
        levels, rises = pooled_start(
            self.spec.structure,
            self.sample.extra,
            self.innermost,
            self.chain,
            self.outcome().event,
            self.weighting.weights,
        )
        return jnp.concatenate([self.at_levels(levels), rises])

    def restart(self, point: Array, events: Array) -> Array:
        # Other weights have other innermost intervals, so only the coefficients carry over.
        return self.start().at[: self.coefficients].set(point[: self.coefficients])

    def _violators(self, support: Array, slopes: Array) -> Bool[Array, " slots"]:
        """Mark the zero rise with the steepest upward slope between each two jumps (Wang 2008)."""
        innermost = self.innermost
        rising = innermost.finite & ~innermost.first & ~support
        rising &= slopes > _KUHN_TUCKER * self.total_events
        gap = running_count(support | innermost.first, self.parallel)
        steepest = largest_by_slot(jnp.where(rising, slopes, 0.0), gap, len(gap), self.parallel)
        return rising & (slopes == steepest[gap])

    def propose(self, point: Array, method: str, held: Array | None) -> Proposal:
        coefficients, rises = jnp.split(point, [self.coefficients])
        innermost = self.innermost
        events = self.total_events
        reach = self.sample.reach
        value, score, information, slopes, rows, widths = self._expand(point)
        support = self._support(rises)
        violators = self._violators(support, slopes)

        lowest = jnp.where(innermost.sole, _KEPT_OF_RISE - 1, -1.0) * rises
        lowest = jnp.where(innermost.first, -jnp.inf, lowest)
        least_gain = _LEAST_GAIN * events
        model = BoundedModel(score, information, slopes, lowest, _RIDGE * events, least_gain)
        free = None if held is None else jnp.eye(len(held)) - jnp.outer(held, held)
        radius = newton.trust_radius(reach, coefficients)
        ascend = partial(newton.ascend, events=events, reach=reach, radius=radius, free=free)

        def search(working: WorkingSet, kind: type[RiseInformation], wanted: Array) -> BoundedStep:
            return bounded_step(model, ascend, working, kind, wanted & jnp.isfinite(value))

        ascent, step, damped = on_working_set(search, support | violators, self.chain, rows)
        shift = self.chain.levels(step)
        narrowing = largest(jnp.maximum(shift[rows.near] - shift[rows.far], 0.0) / widths)
        moves = largest(reach * ascent.step)
        distance = jnp.maximum(moves, largest(shift))
        distance = jnp.maximum(distance, radius * narrowing / (1 - _KEPT_OF_WIDTH))

        score = score if free is None else free @ score
        residuals = jnp.where(innermost.first, support, rises) * slopes
        curved = ascent.at_maximum(jnp.sum(jnp.abs(score)) + jnp.sum(jnp.abs(residuals)))
        gain = jnp.abs(score @ ascent.step + slopes @ step)
        stationary = (moves < newton.TOLERANCE) & (gain < least_gain) & ~jnp.any(violators)
        return Proposal(
            value=value,
            step=newton.shortened(jnp.concatenate([ascent.step, step]), distance, radius),
            settled=stationary & curved & ~damped,
            flat=ascent.flat,
        )

    def linearise(self, point: Array) -> Linearisation:
        """Expand the likelihood with the jumps of zero held there.

        The coefficients' information is then the exact curvature of their profile likelihood.
        """
        expansion = self._expand(point)
        support = self._support(point[self.coefficients :])
        ridge = _RIDGE * self.total_events

        def profile(slopes: Array) -> tuple[Array, Array, Array]:
            """Solve the rises' block for some slopes and for the coefficients, and cross them."""

            def work(working: WorkingSet, kind: type[RiseInformation], wanted: Array) -> tuple:
                both = jnp.concatenate([working.gather(slopes), working.crossed], axis=1)
                block = kind(working, jnp.zeros(()), ridge)
                solved = block.solve(working.free, jnp.where(wanted, both, 0.0))
                return working.spread(solved), working.crossed.T @ solved

            solved, crossed = on_working_set(work, support, self.chain, expansion.rows)
            width = slopes.shape[1]
            return solved[:, :width], solved[:, width:], crossed

        _, response, crossed = profile(expansion.slopes[:, None])
        information = expansion.information - (crossed[:, 1:] + crossed[:, 1:].T) / 2
        score = expansion.score - crossed[:, 0]
        curvature = Curvature.of(information, score, self.total_events, None)
        covariance = curvature.inverse(curvature.values)
        leading = jnp.concatenate([covariance, -response @ covariance])

        def solve(gradients: Array) -> Array:
            on_coefficients, on_rises = jnp.split(gradients, [self.coefficients])
            moved = leading @ (on_coefficients - response.T @ on_rises)
            return moved.at[self.coefficients :].add(profile(on_rises)[0])

        return Linearisation(expansion.value, covariance, solve, leading)

    def diagnostics(self, point: Array) -> "FittedSteps":
        rises = point[self.coefficients :]
        innermost = self.innermost
        baseline = jnp.where(innermost.infinite, jnp.inf, jnp.exp(self.chain.levels(rises)))
        jumps = (rises > 0) | innermost.first | innermost.infinite
        return FittedSteps(jumps, baseline, jnp.sum(innermost.finite | innermost.infinite))


class FittedSteps(NamedTuple):
    """A fitted baseline, for its curves and its summary."""

    jumps: Bool[Array, " slots"]
    baseline: Float[Array, " slots"]  # wherever it jumps
    innermost: Int[Array, ""]  # how many intervals could have had a jump
