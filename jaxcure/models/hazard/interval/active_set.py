"""Newton's step for the coefficients and the rises together, with no rise below its bound.

This is support reduction (Groeneboom, Jongbloed and Wellner 2008) on the quadratic model. All the
rises that would cross their bounds are held there at once, which is the pooling of adjacent
violators. If that gains nothing, they are held one at a time, as by Lawson and Hanson (1974).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxcure.kernels.newton import Ascent
from jaxcure.models.hazard.interval.information import RiseInformation, WorkingSet

_MOST_ROUNDS = 100
_FIRST_DAMPING = 1 / 64


class BoundedModel(NamedTuple):
    """The quadratic model, apart from what a working set holds."""

    score: Float[Array, " p"]
    information: Float[Array, "p p"]
    slopes: Float[Array, " slots"]  # in the rises
    lowest: Float[Array, " slots"]  # the bound on each rise's step
    ridge: Float[Array, ""]
    least_gain: Float[Array, ""]  # that counts as progress


class BoundedStep(NamedTuple):
    """A step that keeps to the bounds. It is NaN if none was found."""

    ascent: Ascent  # of the coefficients
    rises: Float[Array, " slots"]
    damped: Bool[Array, ""]


class _Round(NamedTuple):
    """The state of the search for the rises to hold."""

    ascent: Ascent
    rises: Array
    free: Array
    careful: Array
    done: Array
    rounds: Array


def bounded_step(
    model: BoundedModel,
    ascend: Callable[[Array, Array], Ascent],
    working: WorkingSet,
    kind: type[RiseInformation],
    wanted: Bool[Array, ""],
) -> BoundedStep:
    """Find the step, with as little damping as makes the model concave in the rises.

    `ascend(information, score)` gives the coefficients' step once the rises are profiled out.
    """
    model = model._replace(slopes=working.gather(model.slopes), lowest=working.gather(model.lowest))

    def attempt(carry: tuple[Ascent, Array, Array]) -> tuple[Ascent, Array, Array]:
        damping = jnp.where(carry[2] < 0, 0.0, jnp.maximum(4 * carry[2], _FIRST_DAMPING))
        found = _search(model, ascend, working, kind(working, damping, model.ridge))
        return found.ascent, found.rises, damping

    ascent, rises, damping = lax.while_loop(
        lambda carry: wanted & jnp.any(jnp.isnan(carry[1])) & (carry[2] < 1),
        attempt,
        (_no_ascent(model), jnp.full(len(working.free), jnp.nan, float), jnp.asarray(-1.0, float)),
    )
    return BoundedStep(ascent, working.spread(rises), damping > 0)


def _no_ascent(model: BoundedModel) -> Ascent:
    return Ascent(jnp.zeros_like(model.score), jnp.zeros_like(model.information), jnp.zeros(()))


def _search(
    model: BoundedModel,
    ascend: Callable[[Array, Array], Ascent],
    working: WorkingSet,
    information: RiseInformation,
) -> _Round:
    """Hold more and more rises at their bounds, until Newton's step for the rest is feasible."""
    crossed = working.crossed
    zeros = jnp.zeros_like(model.slopes)
    no = jnp.bool(False)
    start = _Round(_no_ascent(model), zeros, working.free, no, no, jnp.int32(0))

    def newton(free: Array) -> tuple[Ascent, Array, Array]:
        """Give the step of the coefficients, that of the rises, and the model's gain from both."""
        held = jnp.where(free, 0.0, model.lowest)
        slopes = model.slopes - information.times(held[:, None])[:, 0]
        solved = information.solve(free, jnp.column_stack([slopes, crossed]))
        alone = held + solved[:, 0]
        response = solved[:, 1:]
        score = model.score - alone @ crossed
        profiled = model.information - crossed.T @ response
        ascent = ascend((profiled + profiled.T) / 2, score)
        gain = (held @ model.slopes + alone @ slopes) / 2
        gain += ascent.step @ (score - profiled @ ascent.step / 2)
        return ascent, alone - response @ ascent.step, gain

    def hold_more(state: _Round) -> _Round:
        ascent, rises, gain = newton(state.free)
        crossing = state.free & (rises < model.lowest)
        feasible = ~jnp.any(crossing)
        # How far each crossing rise may go from the last feasible step towards this one.
        shares = (state.rises - model.lowest) / (state.rises - rises)
        shares = jnp.where(crossing, jnp.maximum(shares, 0.0), 1.0)
        share = jnp.where(state.careful | feasible, jnp.min(shares), 0.0)
        blocked = crossing & (~state.careful | (shares <= share))
        moved = state.rises + share * (rises - state.rises)
        moved = jnp.where(state.careful & blocked, model.lowest, moved)
        step = state.ascent.step + share * (ascent.step - state.ascent.step)
        found = _Round(
            ascent._replace(step=step),
            jnp.maximum(jnp.where(feasible, rises, moved), model.lowest),
            state.free & ~blocked,
            state.careful,
            feasible,
            state.rounds + 1,
        )
        in_vain = feasible & ~state.careful & (state.rounds > 0) & (gain <= model.least_gain)
        again = start._replace(careful=jnp.bool(True), rounds=found.rounds)
        return jax.tree.map(lambda x, y: jnp.where(in_vain, x, y), again, found)

    return lax.while_loop(lambda x: ~x.done & (x.rounds < _MOST_ROUNDS), hold_more, start)
