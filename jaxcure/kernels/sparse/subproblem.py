"""The step of a proximal Newton method: the minimum of a quadratic plus a sparse penalty.

It is found by soft thresholding with spectral step lengths and a non-monotone test (Wright, Nowak
and Figueiredo 2009). The lengths alternate as in Frassoldati, Zanni and Zanghirati (2008). Each
turn needs one product with the information, and takes matrix products where coordinate descent
would take one column after another.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcure.kernels.numerics import largest
from jaxcure.kernels.sparse.penalty import Shrinkage

_MOST_TRIES = 6
_MOST_TURNS = 1000
_LAST_RESIDUAL = 5e-3
_REMEMBERED_VALUES = 10
_REMEMBERED_LENGTHS = 4
_SHORT_LENGTH_RATIO = 0.8
_FIRST_LENGTH = 0.3
_ROUNDING = 1e-15
# A residual that is all rounding error.
_NOTHING = 1e-14


class Subproblem(NamedTuple):
    """The quadratic model of minus the log-likelihood per subject, and the penalty."""

    coefficients: Float[Array, " p"]
    score: Float[Array, " p"]  # zero outside the working set
    # Given a change of the coefficients: the information times it, and the change of predictors.
    times: Callable[[Array], tuple[Float[Array, " p"], Float[Array, "parts n"]]]
    curvatures: Float[Array, " p"]  # rough ones, equal within a group
    shrinkage: Shrinkage
    shape: tuple[int, int]  # of the predictors

    def thresholded(self, coefficients: Array, score: Array, length: float | Array) -> Array:
        """Take one step up a score, and shrink the result."""
        lengths = length / self.curvatures
        slope = score - self.shrinkage.smooth_slopes(coefficients)
        return self.shrinkage.soft_threshold(coefficients + lengths * slope, lengths)

    def residual(self, step: Array, length: float | Array) -> Float[Array, ""]:
        """Measure, from a thresholded step, how far the conditions for a minimum are from met."""
        return jnp.sqrt(jnp.sum((self.curvatures * step) ** 2)) / length


class Descent(NamedTuple):
    """How far the search for the subproblem's minimum has come."""

    coefficients: Float[Array, " p"]
    score: Float[Array, " p"]  # of the quadratic model there
    predictors: Float[Array, "parts n"]  # their change
    values: Float[Array, " remembered"]  # the last few, with the latest first
    length: Float[Array, ""]
    short_lengths: Float[Array, " remembered"]
    solved: Bool[Array, ""]  # well enough for this step
    exact: Bool[Array, ""]  # and for the last
    turns: Int[Array, ""]


class Trial(NamedTuple):
    """A step that has been tried on the objective itself."""

    descent: Descent
    own: Float[Array, " size"]  # the point of the model's own likelihood after it
    radius: Float[Array, ""]  # for the next
    ended: Bool[Array, ""]
    tries: Int[Array, ""]


def trusted_step(
    problem: Subproblem,
    follow: Callable[[Descent], tuple[Array, Array]],
    own: Array,
    value: Array,
    radius: Array,
    tolerance: Array,
    wanted: Array,
) -> Trial:
    """Descend within ever smaller radii, until the objective is no lower than `value`.

    Under a concave penalty the subproblem's minimum may lie past a ridge, so a shorter step in the
    same direction would not do. `follow` gives the model's own point and the objective after one.
    """

    def attempt(old: Trial) -> Trial:
        descent = _descend(problem, old.radius, tolerance, wanted)
        moved, reached = follow(descent)
        higher = reached >= value - 1e-13 * jnp.abs(value)
        distance = largest(descent.predictors)
        smaller = jnp.maximum(distance / 3, tolerance)
        radius = jnp.where(higher | ~wanted, 2 * old.radius, smaller)
        ended = higher | ~wanted | (distance < tolerance) | (old.tries == _MOST_TRIES)
        return Trial(descent, moved, radius, ended, old.tries + 1)

    first = Trial(_undescended(problem), own, radius, jnp.bool(False), jnp.int32(1))
    return lax.while_loop(lambda trial: ~trial.ended, attempt, first)


def _undescended(problem: Subproblem) -> Descent:
    return Descent(
        coefficients=problem.coefficients,
        score=problem.score,
        predictors=jnp.zeros(problem.shape),
        values=jnp.zeros(_REMEMBERED_VALUES),
        length=jnp.asarray(_FIRST_LENGTH, float),
        short_lengths=jnp.full(_REMEMBERED_LENGTHS, jnp.inf, float),
        solved=jnp.bool(False),
        exact=jnp.bool(False),
        turns=jnp.int32(0),
    )


def _descend(problem: Subproblem, radius: Array, tolerance: Array, wanted: Array) -> Descent:
    """Minimise the subproblem if that is `wanted`, moving no predictor by more than `radius`.

    The nearer the fit is to its end, the more exact is the minimum, so convergence is superlinear.
    """
    shrinkage = problem.shrinkage
    opening = problem.thresholded(problem.coefficients, problem.score, _FIRST_LENGTH)
    first = problem.residual(opening - problem.coefficients, _FIRST_LENGTH)
    # A last step of the tolerance's length leaves an error near its square.
    least = _LAST_RESIDUAL * tolerance**2
    enough = jnp.maximum(jnp.minimum(jnp.maximum(10 * first**2, least), first / 10), _NOTHING)
    penalty = shrinkage.values(problem.coefficients)

    def turn(old: Descent) -> Descent:
        coefficients = problem.thresholded(old.coefficients, old.score, old.length)
        step = coefficients - old.coefficients
        fall, moved = problem.times(step)
        score = old.score - fall
        gain = (coefficients - problem.coefficients) * (score + problem.score) / 2
        value = jnp.sum(shrinkage.values(coefficients) - penalty - gain)
        length, short_lengths = _next_length(problem, old, coefficients, fall)
        residual = problem.residual(step, jnp.minimum(old.length, 1.0))
        new = Descent(
            coefficients=coefficients,
            score=score,
            predictors=old.predictors + moved,
            values=jnp.append(value, old.values[:-1]),
            length=length,
            short_lengths=short_lengths,
            solved=residual <= enough,
            exact=residual <= jnp.minimum(enough, least),
            turns=old.turns + 1,
        )
        refused = old._replace(length=jnp.minimum(old.length / 4, length), turns=new.turns)
        accepted = (value <= jnp.max(old.values) + _ROUNDING) & (largest(new.predictors) <= radius)
        return jax.tree.map(lambda x, y: jnp.where(accepted, x, y), new, refused)

    def goes_on(now: Descent) -> Array:
        has_room = largest(now.predictors) < radius / 2
        return wanted & ~now.solved & (now.turns < _MOST_TURNS) & has_room

    start = _undescended(problem)._replace(solved=first <= _NOTHING, exact=first <= _NOTHING)
    return lax.while_loop(goes_on, turn, start)


def _next_length(
    problem: Subproblem, old: Descent, coefficients: Array, fall: Array
) -> tuple[Array, Array]:
    """Choose between the two lengths of Barzilai and Borwein (1988), and remember the short one."""
    slopes = problem.shrinkage.smooth_slopes
    step = coefficients - old.coefficients
    change = jnp.where(step != 0, fall + slopes(coefficients) - slopes(old.coefficients), 0.0)
    curvature = step @ change
    convex = curvature > 0
    long = jnp.sum(problem.curvatures * step**2) / curvature
    short = jnp.where(convex, curvature / jnp.sum(change**2 / problem.curvatures), jnp.inf)
    short_lengths = jnp.append(short, old.short_lengths[:-1])
    length = jnp.where(short < _SHORT_LENGTH_RATIO * long, jnp.min(short_lengths), long)
    return jnp.where(convex, length, 2 * old.length), short_lengths
