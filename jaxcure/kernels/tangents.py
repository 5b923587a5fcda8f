"""Tools for derivative rules: tangents that may be absent, and derivatives that do not exist."""

from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Bool, Float, PyTree


def is_moving(tangent: Any) -> bool:
    """Tell whether a rule was given a real tangent, and not the mark of a constant."""
    return not isinstance(tangent, SymbolicZero) and jnp.issubdtype(tangent.dtype, jnp.floating)


def _in_moving_leaves(
    function: Callable[[PyTree], PyTree], primals: PyTree, tangents: PyTree
) -> tuple[Callable[[list[Array]], PyTree], list[Array], list[Array]]:
    """Restrict a function to the leaves that move, and list those and their tangents.

    A tangent of zeros would not do for the others: their slopes may be infinite, as at time zero.
    """
    leaves, structure = jax.tree.flatten(primals)
    moving = {k: x for k, x in enumerate(jax.tree.leaves(tangents)) if is_moving(x)}

    def restricted(values: list[Array]) -> PyTree:
        given = dict(zip(moving, values, strict=True))
        return function(
            jax.tree.unflatten(structure, [given.get(k, x) for k, x in enumerate(leaves)])
        )

    return restricted, [leaves[k] for k in moving], list(moving.values())


def tangent_of(function: Callable[[PyTree], PyTree], primals: PyTree, tangents: PyTree) -> PyTree:
    """Give the tangent of `function(primals)`, where some of the `tangents` are symbolic zeros."""
    restricted, values, changes = _in_moving_leaves(function, primals, tangents)
    return jax.jvp(restricted, (values,), (changes,))[1]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def by_reverse_mode(function: Callable[[PyTree], Array], argument: PyTree) -> Float[Array, " m"]:
    """Call a function with few results and only a reverse derivative, so that it has both modes."""
    return function(argument)


@partial(by_reverse_mode.defjvp, symbolic_zeros=True)
def _by_reverse_mode_jvp(
    function: Callable[[PyTree], Array], primals: tuple[PyTree], tangents: tuple[PyTree]
) -> tuple[Array, Array]:
    restricted, values, changes = _in_moving_leaves(function, primals[0], tangents[0])
    found, pull_back = jax.vjp(restricted, values)
    [slopes] = jax.vmap(pull_back)(jnp.eye(len(found)))
    terms = (jnp.tensordot(a, b, b.ndim) for a, b in zip(slopes, changes, strict=True))
    return found, sum(terms, jnp.zeros_like(found))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def refusing_derivatives(reason: str, values: PyTree) -> PyTree:
    """Pass on some values. Differentiating them raises a `ValueError` that gives the `reason`."""
    return values


@refusing_derivatives.defjvp
def _refuse(reason: str, primals: PyTree, tangents: PyTree) -> NoReturn:
    raise ValueError(reason)


def nan_between(
    tangents: list[Array], inputs: list[Bool[Array, "..."] | bool], outputs: Bool[Array, "..."]
) -> Array:
    """Give the tangent of a Jacobian that is NaN between the marked entries, and otherwise zero.

    A product with NaN would not do, since it also spoils a direction or a cotangent that is zero
    there, such as those of the other lanes of a `vmap`.

    Args:
        tangents: Those of the inputs.
        inputs: For each, the entries that are marked.
        outputs: The marked entries of the result.
    """
    marked = [jnp.where(mark, x, 0.0) for x, mark in zip(tangents, inputs, strict=True)]
    # On both sides of the sum, so that in neither mode can two terms cancel.
    total = sum((jnp.sum(_nan_unless_zero.bind(x)) for x in marked), jnp.zeros(()))
    return _nan_unless_zero.bind(jnp.where(outputs, total, 0.0))


def _zero_or_nan(x: Array) -> Array:
    return lax.select(
        lax.eq(x, lax.full_like(x, 0)), lax.full_like(x, 0), lax.full_like(x, jnp.nan)
    )


# A primitive, because JAX transposes only what it knows to be linear.
_nan_unless_zero = Primitive("nan_unless_zero")
_nan_unless_zero.def_impl(_zero_or_nan)
_nan_unless_zero.def_abstract_eval(lambda x: x)
ad.deflinear2(_nan_unless_zero, lambda cotangent, _: [_nan_unless_zero.bind(cotangent)])
batching.defvectorized(_nan_unless_zero)
mlir.register_lowering(_nan_unless_zero, mlir.lower_fun(_zero_or_nan, multiple_results=False))
