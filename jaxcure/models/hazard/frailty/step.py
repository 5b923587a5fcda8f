"""A shared frailty under a step baseline, at a cost linear in the rows.

By Louis's (1982) identity, the jumps' block of the information is what it would be if the frailties
were known, less the variance of the score given the data. The first is a chain, which the sweep
solves. The second ties together all the times of a group, but is cheap to multiply by. So the block
is solved by conjugate gradients (Hestenes and Stiefel 1952), with the sweep as preconditioner.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxcure.kernels.sweep import Sweep
from jaxcure.models.hazard.frailty.distributions import log_frailty
from jaxcure.models.hazard.frailty.likelihood import FrailtyLikelihood, GivenFrailty
from jaxcure.models.hazard.step.jumps import Elimination, StepObjective, with_damping

# Of the squared residual. The Schur complement must show a flat direction to ten digits.
_SOLVED = 1e-22
_MOST_ITERATIONS = 300

# A gradient in the jumps and one in their running sums, which add up; or a change of both.
JumpsAndSums = Float[Array, "2 slots"]


class StepFrailty(FrailtyLikelihood, StepObjective):
    """The marginal likelihood of a shared frailty, with a free jump at each event time."""

    def parameters_of(self, vector: Array) -> Array:
        """Replace the jumps by their running sums."""
        coefficients, jumps = jnp.split(vector, [self.coefficients])
        return jnp.concatenate([coefficients, self.accumulate(jumps)])

    def _row_arguments(self, parameters: Array) -> tuple[Array, ...]:
        """Give each row's predictors, without the frailty's, and then its `L`."""
        reached = parameters[self.coefficients :][self.sample.slot]
        return self.safe_arguments((*self.sample.predictors(parameters)[:-1], reached))

    def _at_nodes(self, predictors: list[Array], baseline: Array, shift: Array) -> Array:
        *others, latency = (x[:, None] for x in predictors)
        outcome = jax.tree.map(lambda x: x[:, None], self.outcome())
        return self.structure.loglik((*others, latency + shift), baseline, outcome)

    def given_frailty(self, parameters: Array) -> GivenFrailty:
        *predictors, baseline = self._row_arguments(parameters)
        loglik = partial(self._at_nodes, predictors, baseline[:, None])
        return GivenFrailty(loglik, baseline * jnp.exp(predictors[-1]))

    def row_loglik(self, vector: Array) -> Array:
        return super().row_loglik(vector) + self.own_log_jump(vector[self.coefficients :])

    def _by_slot(self, values: Float[Array, " n"]) -> Array:
        weights = self.weighting.weights
        weighted = jnp.where(weights > 0, weights * values, 0.0)
        return jax.ops.segment_sum(weighted, self.sample.slot, self.slots, mode="promise_in_bounds")

    def _louis_terms(
        self, parameters: Array, shift: Array, posterior: Array
    ) -> tuple[Float[Array, " slots"], Float[Array, "n k"]]:
        """Find both terms of Louis's identity, for the running sums of the jumps.

        Returns:
            The diagonal of the first. And for the second, each row's centred slope in `L` at each
            node, times the root of that node's probability.
        """
        *predictors, baseline = self._row_arguments(parameters)
        if self.is_cox:  # a row's slope is its risk times the frailty, so one column holds it all
            frailty = jnp.exp(shift)
            excess = frailty - jnp.sum(posterior * frailty, axis=1, keepdims=True)
            spread = jnp.sqrt(jnp.sum(posterior * excess**2, axis=1))
            loadings = (self.from_group(spread) * jnp.exp(predictors[-1]))[:, None]
            complete = jnp.zeros(self.slots)
        else:
            shift = self.from_group(shift)
            posterior = self.from_group(posterior)
            ones = jnp.ones((len(baseline), 1))

            def slope_at(baseline: Array) -> Array:
                rows = partial(self._at_nodes, predictors, shift=shift)
                return jax.jvp(rows, (baseline,), (ones,))[1]

            slope, bend = jax.jvp(slope_at, (baseline[:, None],), (ones,))
            mean = jnp.sum(posterior * slope, axis=1, keepdims=True)
            loadings = jnp.sqrt(posterior) * (slope - mean)
            complete = -self._by_slot(jnp.sum(posterior * bend, axis=1))
        return complete, loadings

    @jax.jit  # traced once for the maximisation and the variances
    def _expansion(self, point: Array) -> tuple[Array, Array, Array, Array, Array]:
        """Give what `derivatives` and `_louis_terms` do, from one placing of the nodes."""
        parameters = self.parameters_of(self.vector(point))
        rule = self.rule(parameters)
        value, score, information, posterior = self.derivatives(parameters, rule)
        shift = log_frailty(rule.nodes, self.frailty_scale(parameters))
        return value, score, information, *self._louis_terms(parameters, shift, posterior)

    def _missing(self, loadings: Float[Array, "n k"], change: Float[Array, " slots"]) -> Array:
        """Multiply a change of the running sums by the information that the frailties hide."""
        scores = self.by_group(loadings * change[self.sample.slot][:, None])
        return self._by_slot(jnp.sum(loadings * self.from_group(scores), axis=1))

    def eliminate(self, point: Array, expected: bool) -> Elimination:
        p = self.coefficients
        _, jumps, log_jumps = self.unpack(point)
        value, score, information, complete, loadings = self._expansion(point)
        missing = partial(self._missing, loadings)
        model = self.jump_model(jumps, self.accumulate(score[p:], reverse=True))
        cross = information[:, p:]
        # The jumps' score, and then each coefficient's cross terms.
        sides = jnp.zeros((p + 1, 2, self.slots)).at[0, 0].set(model.score).at[1:, 1].set(cross)
        continues = self.continues

        def attempt(shrinkage: Array) -> tuple[tuple[Sweep, Array], Array]:
            variance = model.variance * shrinkage
            sweep = Sweep.factor(variance, complete, self.parallel, continues)
            found, solved = lax.map(partial(_solve_jumps, sweep, missing), sides)
            return (sweep, found), sweep.positive_definite & jnp.all(solved)

        blank = jnp.zeros(self.slots)
        unfactored = Sweep(blank, blank, blank, jnp.bool(False), self.parallel)
        (sweep, found), damped = with_damping(attempt, (unfactored, jnp.zeros_like(sides)))
        explained = cross @ found[:, 1].T
        left = information[:, :p] - explained[:, 1:]

        def solve(on_jumps: Array) -> Array:
            side = jnp.stack([on_jumps, blank])
            change, solved = _solve_jumps(sweep, missing, side)
            return jnp.where(solved, change[0], jnp.nan)

        return Elimination(
            value=value + jnp.sum(self.weighting.events * log_jumps),
            model=model,
            damped=damped,
            raw_score=score[:p],
            score=score[:p] - explained[:, 0],
            information=(left + left.T) / 2,
            follow=lambda step: found[0, 0] - step @ found[1:, 0],
            response=lambda: found[1:, 0].T,
            solve=lambda right: lax.map(solve, right.T).T,
        )


class _ConjugateState(NamedTuple):
    """The state of the conjugate gradients."""

    solution: JumpsAndSums
    residual: JumpsAndSums
    direction: JumpsAndSums
    image: JumpsAndSums  # of the direction under the sweep's block
    size: Float[Array, ""]  # of the last residual, squared
    first_size: Float[Array, ""]
    definite: Bool[Array, ""]
    steps: Array


def _solve_jumps(
    sweep: Sweep, missing: Callable[[Array], Array], side: JumpsAndSums
) -> tuple[JumpsAndSums, Bool[Array, ""]]:
    """Solve with the sweep's block less the `missing` information, and say if that succeeded.

    It fails if the difference is not positive definite. This is not `kernels.conjugate_gradients`,
    which multiplies by the whole matrix: a jump without events has infinite information in the
    sweep's block, so here a recurrence carries that product.
    """

    def iterate(old: _ConjugateState) -> _ConjugateState:
        loads = sweep.backward(*old.residual[..., None])
        swept = jnp.stack(sweep.forward(loads))[..., 0]
        size = jnp.sum(loads * sweep.shift(loads))
        kept = size / old.size
        direction = swept + kept * old.direction
        image = old.residual + kept * old.image
        product = image.at[1].add(-missing(direction[1]))
        curvature = jnp.sum(direction * product)
        first_size = jnp.where(old.steps == 0, size, old.first_size)
        needed = size > _SOLVED * first_size
        length = jnp.where(needed & (curvature > 0), size / curvature, 0.0)
        return _ConjugateState(
            solution=old.solution + length * direction,
            residual=old.residual - length * product,
            direction=direction,
            image=image,
            size=size,
            first_size=first_size,
            definite=~needed | (curvature > 0),
            steps=old.steps + 1,
        )

    def goes_on(state: _ConjugateState) -> Array:
        unsolved = state.size > _SOLVED * state.first_size
        return unsolved & state.definite & (state.steps < _MOST_ITERATIONS)

    zeros = jnp.zeros_like(side)
    one = jnp.ones(())
    first = _ConjugateState(zeros, side, zeros, zeros, one, one, jnp.bool(True), jnp.int32(0))
    last = lax.while_loop(goes_on, iterate, first)
    return last.solution, last.definite & (last.size <= _SOLVED * last.first_size)
