"""The estimating equations of Lu and Ying (2004), as in section 4.4 of Kor (2010).

With `H_i(L)` a subject's cumulative hazard, cured or not, its martingale is `N_i - H_i(L)`. The
martingales' steps sum to zero at each event time, which gives `L` from its value just before. They
are also orthogonal to the latency terms, and the incidence has the likelihood's own score.

`H_i` is bounded by `-log(1 - p_i)`, so late events may outnumber all the hazard that is left, and
the equation for `L` then has no root. `L` is infinite from there on, and the latency equation
counts only the share of those events that the hazard explains. That keeps the equations
continuous, and free of the covariates' origin.

So each slot has one unknown: `L` while it is finite, and after that the explained share. A point
holds only the coefficients. Every slot takes a pass over the rows, so the cost is their product.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxcure.kernels import newton
from jaxcure.kernels.loop import Proposal
from jaxcure.kernels.newton import Curvature
from jaxcure.kernels.numerics import largest, log_add_exp
from jaxcure.kernels.objective import Linearisation, Objective
from jaxcure.kernels.sample import Predictors
from jaxcure.kernels.sweep import following, previous, recurrence
from jaxcure.models.hazard.step.fixed import FixedCovariates
from jaxcure.models.hazard.step.spec import StepSpec

# Of a jump. Newton's step is then taken, and leaves an error near its square.
_JUMP_TOLERANCE = 1e-6
_MOST_ROOT_STEPS = 200
# Predictions need a finite `L`. In place of infinity it has this hazard, or else this size.
_ENDLESS_HAZARD = 1e12
_LARGEST_BASELINE = 1e100


class SolvedBaseline(NamedTuple):
    """The solution of the equations at the event times."""

    unknown: Float[Array, " slots"]  # `L`, or where that is infinite the explained share of events
    infinite: Bool[Array, " slots"]


class UncuredRisks(NamedTuple):
    """What each row's hazard needs of its predictors, worked out once for all the slots."""

    log_odds: Float[Array, " n"]  # of being uncured
    risk: Float[Array, " n"]


class ProfiledSystem(NamedTuple):
    """The coefficients' equations and the slopes of all the equations, at a solved baseline."""

    baseline: SolvedBaseline
    sums: Float[Array, " p"]
    jacobian: Float[Array, "p p"]  # with the baseline following the coefficients
    response: Float[Array, "slots p"]  # how each slot's unknown follows them
    through: Float[Array, "slots p"]  # the slope of `sums` in each slot's unknown
    own: Float[Array, " slots"]  # the slope of a slot's equation in its own unknown
    carried: Float[Array, " slots"]  # how that unknown follows the one before


class MartingaleEquations(Objective):
    """Lu and Ying's equations, solved by Newton steps with the baseline profiled out."""

    @property
    def _likelihood(self) -> FixedCovariates:
        """The same model's likelihood, which lends its start and its sums over slots."""
        spec = StepSpec(self.spec.structure)
        return FixedCovariates(spec, self.sample, self.weighting, self.parallel)

    def step_likelihood(self, point: Array) -> FixedCovariates:
        """Give the likelihood whose slots the curves read."""
        return self._likelihood

    def start(self) -> Array:
        return self._likelihood.start()[: self.coefficients]

    def _predictors(self, point: Array) -> Predictors:
        return self.safe_arguments(self.sample.predictors(point))

    def _risks(self, predictors: Predictors) -> UncuredRisks:
        structure = self.spec.structure
        incidence, latency = predictors
        log_odds = structure.log_uncured(incidence) - structure.log_cure(incidence)
        return UncuredRisks(log_odds, jnp.exp(latency))

    def _remaining(self, risks: UncuredRisks, level: Array, infinite: Array) -> Array:
        """Compute the hazard that each row has yet to meet at `L = level`: `H(inf) - H(L)`."""
        hazard = self.spec.structure.transform(jnp.where(infinite, 0.0, level) * risks.risk)
        return jnp.where(infinite, 0.0, log_add_exp(risks.log_odds - hazard, jnp.zeros(())))

    def _at_risk(self, slot: Int[Array, ""], stratum: Int[Array, ""]) -> Bool[Array, " n"]:
        sample = self.sample
        reaches = sample.slot >= slot
        return reaches if sample.stratum is None else reaches & (sample.stratum == stratum)

    def _over_slots(
        self, with_events: Callable[..., PyTree], first: PyTree, *columns: PyTree
    ) -> tuple[PyTree, PyTree]:
        """Scan the slots. One without events costs nothing, keeps the carry and gives zeros.

        `with_events(carry, at_risk, events, *columns)` returns the next carry and an output.
        """
        likelihood = self._likelihood
        slots = jnp.arange(likelihood.slots), likelihood.slot_stratum, self.weighting.events

        def step(carry: PyTree, row: tuple[Array, ...]) -> tuple[PyTree, PyTree]:
            slot, stratum, events, *rest = row

            def work() -> tuple[PyTree, PyTree]:
                return with_events(carry, self._at_risk(slot, stratum), events, *rest)

            blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(work)[1])
            return lax.cond(events > 0, work, lambda: (carry, blank))

        return lax.scan(jax.checkpoint(step), first, (*slots, *columns))

    def _solve_baseline(self, point: Array) -> SolvedBaseline:
        """Solve the equation at each event time in turn."""
        risks = self._risks(self._predictors(point))
        likelihood = self._likelihood
        seen = self.weighting.events > 0

        def solve(
            level: Array, at_risk: Array, events: Array, is_first: Array
        ) -> tuple[Array, tuple[Array, Array]]:
            weights = self.weighting.weights * at_risk
            level = jnp.where(is_first, 0.0, level)
            spent = jnp.isinf(level)
            reached, left = _next_level(
                lambda x: weights @ self._remaining(risks, x, spent), level, events
            )
            return reached, (reached, left / events)

        is_first = likelihood.accumulate(seen.astype(float)) == 1
        _, (levels, shares) = self._over_slots(solve, jnp.zeros(()), is_first)
        infinite = likelihood.accumulate(jnp.isinf(levels).astype(float)) > 0
        finite = jnp.where(infinite, 0.0, levels)
        held = recurrence(self._passes_on(), finite, parallel=self.parallel)
        return SolvedBaseline(jnp.where(infinite, shares, held), infinite)

    def _passes_on(self) -> Float[Array, " slots"]:
        """Give 1 in a slot that keeps the `L` before it: it has no events, and opens no stratum."""
        return (self.weighting.events <= 0).astype(float).at[self.sample.openings].set(0.0)

    def _slot_terms(
        self, risks: UncuredRisks, at_risk: Array, now: SolvedBaseline, before: SolvedBaseline
    ) -> Float[Array, " n"]:
        """Compute each row's hazard over one event time."""
        return at_risk * (self._remaining(risks, *before) - self._remaining(risks, *now))

    def _row_terms(
        self, predictors: Predictors, unknown: Float[Array, " n"], infinite: Bool[Array, " n"]
    ) -> tuple[Array, Array]:
        """Compute what multiplies each row's incidence columns, and its latency columns."""
        structure = self.spec.structure
        incidence, latency = predictors
        outcome = self.outcome()
        level = jnp.where(infinite, 0.0, unknown)
        cured = infinite & ~outcome.event
        outcome = outcome._replace(in_tail=outcome.in_tail | cured, endless=outcome.endless | cured)
        score = jax.grad(lambda x: jnp.sum(structure.loglik((x, latency), level, outcome)))
        remaining = self._remaining(self._risks(predictors), level, infinite)
        hazard = -structure.log_cure(incidence) - remaining
        return score(incidence), outcome.event * jnp.where(infinite, unknown, 1.0) - hazard

    def _by_columns(self, terms: tuple[Array, Array]) -> Float[Array, "p n"]:
        pairs = zip(self.sample.columns, terms, strict=True)
        return jnp.concatenate([columns * term for columns, term in pairs])

    def _rows(self, point: Array, baseline: SolvedBaseline) -> Float[Array, "p n"]:
        """Compute each row's terms in the coefficients' equations."""
        by_row = map(self._likelihood.by_row, baseline)
        return self._by_columns(self._row_terms(self._predictors(point), *by_row))

    def _system(self, point: Array) -> ProfiledSystem:
        """Solve for the baseline, and differentiate by the implicit function theorem."""
        likelihood = self._likelihood
        weights, events, *_ = self.weighting
        columns = self.sample.columns
        predictors = self._predictors(point)
        baseline = self._solve_baseline(point)
        risks, rates = jax.jvp(self._risks, (predictors,), ((jnp.ones_like(weights),) * 2,))
        scaled = [own * rate for own, rate in zip(columns, rates, strict=True)]

        def slopes(
            _: None, at_risk: Array, __: Array, now: SolvedBaseline, before: SolvedBaseline
        ) -> PyTree:
            def hazard(risks: UncuredRisks, here: Array, earlier: Array) -> Array:
                ends = now._replace(unknown=here), before._replace(unknown=earlier)
                return weights @ self._slot_terms(risks, at_risk, *ends)

            on_rows, *on_ends = jax.grad(hazard, (0, 1, 2))(risks, now.unknown, before.unknown)
            return None, (jnp.r_[scaled[0] @ on_rows[0], scaled[1] @ on_rows[1]], *on_ends)

        earlier = jax.tree.map(previous, baseline)
        _, (on_point, on_own, on_earlier) = self._over_slots(slopes, None, baseline, earlier)
        own = jnp.where(events > 0, jnp.where(baseline.infinite, events, -on_own), 1.0)
        carried = on_earlier / own + self._passes_on() * ~baseline.infinite
        response = recurrence(carried, on_point / own[:, None], parallel=self.parallel)

        unknown, infinite = map(likelihood.by_row, baseline)
        terms, tangent = jax.linearize(
            lambda *x: self._row_terms(x[:2], x[2], infinite), *predictors, unknown
        )
        by_incidence, by_latency, by_unknown = (
            self._by_columns(tangent(*jnp.outer(axis, weights))) for axis in jnp.eye(3)
        )
        through = likelihood.by_slot(by_unknown.T)
        direct = jnp.c_[by_incidence @ columns[0].T, by_latency @ columns[1].T]
        sums = self._by_columns(terms) @ weights
        jacobian = direct + through.T @ response
        return ProfiledSystem(baseline, sums, jacobian, response, through, own, carried)

    def _decomposed(self, system: ProfiledSystem) -> tuple[Array, Curvature]:
        """Give the left singular vectors of the Jacobian, and the rest of its decomposition."""
        # LAPACK's decomposition may never return from a matrix that is not finite.
        finite = jnp.all(jnp.isfinite(system.jacobian))
        left, values, right = jnp.linalg.svd(jnp.where(finite, -system.jacobian, 0.0))
        values = jnp.where(finite, values, jnp.nan)
        return left, Curvature(values, right.T, system.sums @ left, newton.FLAT * self.total_events)

    def propose(self, point: Array, method: str, held: Array | None) -> Proposal:
        system = self._system(point)
        _, curvature = self._decomposed(system)
        reach = self.sample.reach
        radius = newton.trust_radius(reach, point)
        ascent = curvature.ascent(reach, radius)
        distance = largest(reach * ascent.step)
        return Proposal(
            # The one keeps the loop's slack above the rounding of a norm that is nearly zero.
            value=-1 - jnp.sum((system.sums / self.total_events) ** 2),
            step=newton.shortened(ascent.step, distance, radius),
            settled=(distance < newton.TOLERANCE) & ascent.at_maximum(largest(curvature.slopes)),
            flat=ascent.flat,
        )

    def _endless(self) -> Float[Array, ""]:
        """Give the `L` that stands for infinity."""
        level = self.spec.structure.transform.inverse(jnp.asarray(_ENDLESS_HAZARD, float))
        return lax.stop_gradient(jnp.fmin(level, _LARGEST_BASELINE))

    def vector(self, point: Array) -> Array:
        unknown, infinite = self._solve_baseline(point)
        levels = jnp.where(infinite, self._endless(), unknown)
        return jnp.r_[point, jnp.where(self.weighting.events > 0, levels - previous(levels), 0.0)]

    def baseline_at(self, vector: Array, times: Array, part: str) -> Array:
        """Give the cumulative baseline at covariates of zero, which may be infinite."""
        likelihood = self._likelihood
        jumps = vector[self.coefficients :]
        ends = jnp.r_[jnp.zeros(self.coefficients), jumps > self._endless() / 2]
        infinite = likelihood.baseline_at(ends, times, part) > 0
        return jnp.where(infinite, jnp.inf, likelihood.baseline_at(vector, times, part))

    def diagnostics(self, point: Array) -> Float[Array, ""]:
        """Sum the events at which the baseline is infinite."""
        return jnp.sum(self.weighting.events * self._solve_baseline(point).infinite)

    def baseline_response(self, point: Array) -> Float[Array, "slots p"]:
        """Compute how `L` in each slot falls as the coefficients rise."""
        system = self._system(point)
        return jnp.where(system.baseline.infinite[:, None], 0.0, -system.response)

    def linearise(self, point: Array) -> Linearisation:
        """Invert the slopes of all the equations. A solved gradient has an entry for each."""
        system = self._system(point)
        left, curvature = self._decomposed(system)
        bread = (left / jnp.where(curvature.flat, jnp.inf, curvature.values)) @ curvature.vectors.T
        seen = (self.weighting.events > 0)[:, None]
        finite = ~system.baseline.infinite[:, None]

        def solve(gradients: Array) -> Array:
            on_point, on_jumps = jnp.split(gradients, [self.coefficients])
            on_levels = finite * (seen * on_jumps - following(seen * on_jumps))
            on_sums = bread @ (on_point + system.response.T @ on_levels)
            loads = on_levels + system.through @ on_sums
            decay = following(system.carried)
            passed = recurrence(decay, loads, parallel=self.parallel, reverse=True)
            return jnp.concatenate([on_sums, -passed / system.own[:, None] * seen])

        leading = solve(jnp.eye(len(point) + len(seen), len(point)))
        return Linearisation(jnp.asarray(jnp.nan, float), None, solve, leading)

    def influence(self, point: Array, directions: Array) -> Array:
        return self._influence(point, self._solve_baseline(point), directions)

    def _influence(self, point: Array, baseline: SolvedBaseline, directions: Array) -> Array:
        """Sum each row's terms in all the equations, with `directions` as their multipliers."""
        on_sums, on_slots = jnp.split(directions, [self.coefficients])
        risks = self._risks(self._predictors(point))

        def add(
            total: Array, at_risk: Array, _: Array, load: Array, *ends: SolvedBaseline
        ) -> PyTree:
            return total - jnp.outer(self._slot_terms(risks, at_risk, *ends), load), None

        shares = jnp.where(baseline.infinite, baseline.unknown, 1.0)
        counted = self.outcome().event[:, None] * self._likelihood.by_row(
            shares[:, None] * on_slots
        )
        total = self._rows(point, baseline).T @ on_sums + counted
        return self._over_slots(add, total, on_slots, baseline, jax.tree.map(previous, baseline))[0]

    def solution_tangent(
        self, point: Array, change_in: Callable[[Callable[[Objective], PyTree]], PyTree]
    ) -> Array:
        baseline = self._solve_baseline(point)
        directions = self.linearise(point).leading

        def equations(moved: Objective) -> Array:
            assert isinstance(moved, MartingaleEquations)
            return moved.weighting.weights @ moved._influence(point, baseline, directions)

        return change_in(equations)


def _next_level(
    remaining: Callable[[Array], Array], level: Float[Array, ""], events: Float[Array, ""]
) -> tuple[Array, Array]:
    """Find the `L` by which the risk set's `remaining` hazard has fallen by `events`.

    Newton's method works on its logarithm, which is nearly straight, and bisects if it leaves the
    bracket.

    Returns:
        That `L`, which is infinite if too little remains; and what remained at `level`.
    """

    def with_slope(x: Array) -> tuple[Array, Array]:
        return jax.jvp(remaining, (x,), (jnp.ones(()),))

    left, slope = with_slope(level)
    target = left - events

    def newton_step(x: Array, value: Array, slope: Array, low: Array, high: Array) -> Array:
        trial = x - jnp.log(value / target) * value / slope
        middle = jnp.where(jnp.isinf(high), 2 * low + 1, (low + high) / 2)
        return jnp.where((trial >= low) & (trial <= high) & jnp.isfinite(trial), trial, middle)

    def improve(state: PyTree) -> PyTree:
        x, _, low, high, steps = state
        value, slope = with_slope(x)
        low = jnp.where(value > target, x, low)
        high = jnp.where(value > target, high, x)
        return newton_step(x, value, slope, low, high), x, low, high, steps + 1

    def moving(state: PyTree) -> Array:
        x, before, *_, steps = state
        far = jnp.abs(x - before) > _JUMP_TOLERANCE * (x - level)
        return (target > 0) & far & (steps < _MOST_ROOT_STEPS)

    endless = jnp.asarray(jnp.inf, float)
    first = newton_step(level, left, slope, level, endless)
    reached, *_, steps = lax.while_loop(
        moving, improve, (first, level, level, endless, jnp.int32(0))
    )
    # A NaN makes the solver refuse the step that led here.
    reached = jnp.where((steps < _MOST_ROOT_STEPS) & jnp.isfinite(left), reached, jnp.nan)
    return jnp.where(target <= 0, jnp.inf, reached), left
