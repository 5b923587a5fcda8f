"""Solve a positive definite system that is known only by its products with vectors."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

Columns = Float[Array, "size m"]  # one for each right-hand side


class _ConjugateSearch(NamedTuple):
    """The state of the conjugate gradients."""

    solution: Columns
    residual: Columns
    direction: Columns
    size: Float[Array, " m"]  # of the residual, squared, in the preconditioner's norm
    definite: Bool[Array, ""]
    passes: Int[Array, ""]


def conjugate_gradients(
    times: Callable[[Columns], Columns],
    precondition: Callable[[Columns], Columns],
    right: Columns,
    tolerance: float,
    most_passes: int,
    reference: Float[Array, " m"] | None = None,
) -> tuple[Columns, Bool[Array, ""]]:
    """Solve `times(x) = right` by preconditioned conjugate gradients (Hestenes and Stiefel 1952).

    Args:
        times: Multiplies by the matrix.
        precondition: Multiplies by an approximation to its inverse.
        right: The right-hand sides.
        tolerance: The largest residual to accept, relative to its right-hand side.
        most_passes: When to give up.
        reference: Squared sizes to measure the residuals against, in place of those of `right`.

    Returns:
        The solutions, and whether all were found. They are not if the matrix proves indefinite.
    """
    scaled = precondition(right)
    size = jnp.sum(scaled * right, axis=0)
    goal = tolerance**2 * (size if reference is None else reference)

    def improve(search: _ConjugateSearch) -> _ConjugateSearch:
        going = search.size > goal
        image = times(search.direction)
        curvature = jnp.sum(search.direction * image, axis=0)
        length = jnp.where(going, search.size / curvature, 0.0)
        residual = search.residual - length * image
        scaled = precondition(residual)
        size = jnp.sum(scaled * residual, axis=0)
        return _ConjugateSearch(
            solution=search.solution + length * search.direction,
            residual=residual,
            direction=scaled + jnp.where(going, size / search.size, 0.0) * search.direction,
            size=size,
            definite=jnp.all(~going | (curvature > 0)),
            passes=search.passes + 1,
        )

    last = lax.while_loop(
        lambda x: jnp.any(x.size > goal) & x.definite & (x.passes < most_passes),
        improve,
        _ConjugateSearch(jnp.zeros_like(right), right, scaled, size, jnp.bool(True), jnp.int32(0)),
    )
    return last.solution, last.definite & jnp.all(last.size <= goal)
