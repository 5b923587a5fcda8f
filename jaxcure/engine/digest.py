"""Hash what a Python function computes, to notice when that changes.

JAX knows a function by its identity. One that reads a global would keep the value with which it was
first compiled, unless a digest of a fresh trace is part of the key.
"""

import hashlib
import re
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcure.kernels.settings import own_settings


def digest(function: Callable[..., Any], *arguments: Any) -> str:
    """Hash a fresh trace of `function` at these arguments, with the constants that it uses."""
    return digest_and_shapes(function, *arguments)[0]


def digest_and_shapes(function: Callable[..., Any], *arguments: Any) -> tuple[str, Any]:
    """Give the `digest`, and from the same trace the shapes of the function's result."""
    with own_settings():
        # A new wrapper, so that no earlier trace is reused.
        traced, shapes = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*arguments)
        text = re.sub(r"0x[0-9a-f]+", "", f"{traced}{jax.tree.structure(shapes)}")
        return hashlib.sha256(b"".join([text.encode(), *_constants(traced)])).hexdigest(), shapes


def _constants(program: Any) -> Iterator[bytes]:
    """Yield the constants of a jaxpr and of those inside it, which its text omits or rounds."""
    values = list(getattr(program, "consts", ()))
    for equation in program.eqns:
        values += [atom.val for atom in equation.invars if hasattr(atom, "val")]
        for parameter in equation.params.values():
            for inner in parameter if isinstance(parameter, tuple | list) else [parameter]:
                if hasattr(inner, "eqns"):
                    yield from _constants(inner)
    for value in values:
        is_key = isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
        yield np.asarray(jax.random.key_data(value) if is_key else value).tobytes()
