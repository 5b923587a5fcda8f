"""The step-baseline likelihood of covariates that change over time.

A subject's `G` takes the integral of its risk over `dL`, which ties together all the slots on its
path. So no sweep solves the baseline block. Conjugate gradients do, in passes that are linear in
the rows, and in a number of them that hardly grows with the data.
"""

from collections.abc import Callable
from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcure.kernels.compiling import compiled
from jaxcure.kernels.conjugate_gradients import conjugate_gradients
from jaxcure.kernels.numerics import opaque, row_derivatives
from jaxcure.kernels.problem import Problem
from jaxcure.kernels.sweep import previous, recurrence
from jaxcure.models.hazard.step.jumps import Elimination, StepObjective, with_damping

RightSides = Float[Array, "slots m"]
Ends = tuple[Array, ...]  # of each row: at its start, and at its stop

_RESIDUAL = 1e-11  # relative to the right-hand side
_MOST_PASSES = 500


class CovariatePaths(StepObjective):
    """The step-baseline likelihood of counting-process rows, solved by conjugate gradients."""

    def row_loglik(self, vector: Array) -> Array:
        return self.own_log_jump(vector[self.coefficients :]) + self._without_jump(vector)

    def lead(self, vector: Array) -> Float[Array, " n"]:
        """Find what a subject's earlier rows add to `L` during each row.

        With it, the integral along the path can be written with that row's covariates alone. A
        row's covariates also fill any gap before it.
        """
        sample = self.sample
        coefficients, jumps = jnp.split(vector, [self.coefficients])
        assert sample.subject is not None
        predictors = self.safe_arguments(sample.predictors(coefficients))
        risk = jnp.exp(self.structure.log_risk(predictors))
        stop = self.accumulate(jumps)[sample.slot]
        continues = (previous(sample.subject + 1) == sample.subject + 1).astype(float)
        reached = continues * previous(stop)
        integral = recurrence(continues, risk * (stop - reached), parallel=self.parallel)
        return continues * previous(integral) / risk - reached

    def _ends(self, vector: Array) -> Ends:
        """Compute `L` with its lead at each row's start and stop. It is linear in the jumps."""
        sample = self.sample
        lead = self.lead(vector)
        baseline = self.accumulate(vector[self.coefficients :])
        return self.safe_arguments(
            (baseline[sample.entry_slot] + lead, baseline[sample.slot] + lead)
        )

    def _between(self, coefficients: Array, ends: Ends) -> Float[Array, " n"]:
        """Compute each row's log-likelihood, given survival to its start."""
        predictors = self.safe_arguments(self.sample.predictors(coefficients))
        start, stop = ends
        at_stop = self.structure.loglik(predictors, stop, self.outcome())
        return at_stop - self.structure.loglik(predictors, start, self.outcome(self.sample.entry))

    def _without_jump(self, vector: Array) -> Float[Array, " n"]:
        return self._between(vector[: self.coefficients], self._ends(vector))

    def _coupling(self, vector: Array) -> Callable[[RightSides], RightSides]:
        """Build the function that multiplies by the rows' information on the jumps.

        The rows' curvatures are found once, so that a pass only spreads, scales and sums.
        """
        coefficients, jumps = jnp.split(vector, [self.coefficients])
        ends, spread = jax.linearize(lambda x: self._ends(jnp.r_[coefficients, x]), jumps)
        _, collect = jax.vjp(spread, jumps)
        weights = self.weighting.weights
        _, _, curvature = row_derivatives(lambda *x: weights @ self._between(coefficients, x), ends)

        def product(column: Array) -> Array:
            start, stop = spread(column)  # no term holds both
            return collect((curvature[0, 0] * start, curvature[1, 1] * stop))[0]

        return jax.vmap(product, in_axes=1, out_axes=1)

    def eliminate(self, point: Array, expected: bool) -> Elimination:
        if expected:
            raise NotImplementedError("EM needs covariates that are fixed in time.")
        _, jumps, log_jumps = self.unpack(point)
        p = self.coefficients
        weights = self.weighting.weights
        vector = self.vector(point)
        rows = jax.value_and_grad(lambda vector: weights @ self._without_jump(vector))
        (value, gradient), change = jax.linearize(rows, vector)
        curve = jax.vmap(lambda direction: -change(direction)[1], in_axes=1, out_axes=1)
        information, cross = jnp.split(curve(opaque(jnp.eye(len(vector), p))), [p])
        model = self.jump_model(jumps, gradient[p:])
        coupling = self._coupling(vector)

        def solve(right: RightSides, shrinkage: Array | float) -> tuple[RightSides, Array]:
            return self._conjugate_gradients(coupling, model.variance * shrinkage, right)

        right = jnp.column_stack([model.score, cross])
        solved, damped = with_damping(lambda s: solve(right, s), jnp.zeros_like(right))
        own = solved[:, 0]
        response = solved[:, 1:]
        return Elimination(
            value=value + jnp.sum(self.weighting.events * log_jumps),
            model=model,
            damped=damped,
            raw_score=gradient[:p],
            score=gradient[:p] - cross.T @ own,
            information=information - cross.T @ response,
            follow=lambda step: own - response @ step,
            response=lambda: response,
            solve=lambda on_jumps: solve(on_jumps, 1.0)[0],
        )

    def _conjugate_gradients(
        self, coupling: Callable[[RightSides], RightSides], variance: Array, right: RightSides
    ) -> tuple[RightSides, Bool[Array, ""]]:
        """Solve `diag(1 / variance) + coupling`, and say whether it proved positive definite.

        In units of each jump's deviation the block is the identity plus a compact part.
        """
        deviation = jnp.sqrt(variance)[:, None]

        def feasible(columns: RightSides) -> RightSides:
            if not self.structure.normalised:
                return columns
            total = self.stratum_total(deviation**2)
            along = self.stratum_total(deviation * columns) / jnp.where(total > 0, total, 1.0)
            return columns - deviation * along

        solution, solved = conjugate_gradients(
            lambda x: feasible(x + deviation * coupling(deviation * x)),
            feasible,
            feasible(deviation * right),
            _RESIDUAL,
            _MOST_PASSES,
            # What is feasible of a right-hand side may be only its rounding error.
            reference=jnp.sum((deviation * right) ** 2, axis=0),
        )
        return deviation * solution, solved


@partial(compiled, effort=Problem.compiler_effort)
def path_leads(problem: Problem, vector: Array) -> Float[Array, " n"]:
    """Compute each row's `lead` for a fit, under either kind of baseline."""
    return cast(CovariatePaths, problem.objective()).lead(vector)
