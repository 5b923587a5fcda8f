"""A user's starting values, which may be any pytree, and their place in one flat vector."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxcure.data.messages import quoted

# The key in `theta` of a pytree that is not a dict.
WHOLE = "parameters"


@dataclass(frozen=True)
class ParameterTree:
    """A pytree of starting values, in a form that can be hashed.

    It is a function from a flat vector to the tree. So a file takes it for the user's own code,
    which its classes may be, and only names it.
    """

    structure: Any
    leaves: tuple[Any, ...]  # the shape of each array, or a function that is passed on as it is
    starts: tuple[float, ...]

    def __call__(self, flat: Any) -> PyTree:
        leaves = []
        for leaf in self.leaves:
            if callable(leaf):
                leaves.append(leaf)
            else:
                leaves.append(flat[: math.prod(leaf)].reshape(leaf))
                flat = flat[math.prod(leaf) :]
        return self.structure.unflatten(leaves)

    def __repr__(self) -> str:
        return f"<pytree of {len(self.starts)} numbers>"

    def arrays(self) -> Iterator[tuple[str, np.ndarray]]:
        """Yield each array of starting values, with its path in the tree."""
        for path, leaf in jax.tree.leaves_with_path(self(np.array(self.starts))):
            if not callable(leaf):
                yield jax.tree_util.keystr(path, simple=True, separator="."), leaf


Parameters = tuple[tuple[str, float | ParameterTree], ...]
# The same without the plain numbers' values, which may change without compiling again.
Shapes = tuple[tuple[str, ParameterTree | None], ...]


def checked_parameters(given: Any, reserved: tuple[str, ...]) -> Parameters:
    """Give each entry of `theta` that `parameters` makes, with its starting values."""
    if given is None or isinstance(given, Mapping) or _are_pairs(given):
        entries = dict(given or {})
    elif isinstance(given, Real):
        raise _refusal(given)
    else:
        entries = {WHOLE: given}
    if not all(isinstance(name, str) for name in entries):
        raise _refusal(given)
    if taken := [name for name in entries if name in reserved]:
        raise ValueError(f"theta has its own {quoted(taken)}. Rename the parameter.")
    parameters = tuple((name, _checked_entry(name, x)) for name, x in entries.items())
    if twice := [name for name, count in Counter(labels(parameters)).items() if count > 1]:
        raise ValueError(f"Two parameters would be reported as {quoted(twice)}. Rename one.")
    return parameters


def _are_pairs(given: Any) -> bool:
    """Say whether these are a dict's items, as a model keeps them."""
    return type(given) in (tuple, list, zip, type({}.items())) and (
        isinstance(given, zip)
        or all(type(x) in (tuple, list) and len(x) == 2 and isinstance(x[0], str) for x in given)
    )


def _refusal(given: Any) -> ValueError:
    return ValueError(
        "parameters must name starting values, as in {'log_rate': 0.0}, or be a pytree of them, "
        f"and all must be finite numbers; got {given!r}."
    )


def _checked_entry(name: str, value: Any) -> float | ParameterTree:
    if isinstance(value, ParameterTree):
        return value
    if isinstance(value, Real) and math.isfinite(value):
        return float(value)
    leaves, structure = jax.tree.flatten(value)
    arrays = [np.asarray(x) for x in leaves if not callable(x)]
    usable = all(x.dtype.kind in "iuf" and np.isfinite(x).all() for x in arrays)
    if not (usable and any(x.size > 0 for x in arrays)):
        raise _refusal({name: value})
    starts = np.concatenate([x.ravel() for x in arrays]).astype(float)
    shapes = tuple(x if callable(x) else np.shape(x) for x in leaves)
    return ParameterTree(structure, shapes, tuple(starts.tolist()))


def _arrays(parameters: Parameters) -> Iterator[tuple[str, np.ndarray]]:
    for name, value in parameters:
        if isinstance(value, ParameterTree):
            yield from ((f"{name}.{path}" if path else name, x) for path, x in value.arrays())
        else:
            yield name, np.array(value)


def labels(parameters: Parameters) -> tuple[str, ...]:
    """Name each number by its path and its index, as in `net.weight[0,1]`."""
    return tuple(
        f"{path}[{','.join(map(str, index))}]" if index else path
        for path, array in _arrays(parameters)
        for index in np.ndindex(array.shape)
    )


def starts_and_units(parameters: Parameters) -> tuple[np.ndarray, np.ndarray]:
    """Give each number's start and its unit: its array's largest start, or 1 if that is zero."""
    arrays = [x.ravel() for _, x in _arrays(parameters)]
    units = [np.full(len(x), np.abs(x).max(initial=0.0) or 1.0) for x in arrays]
    return np.concatenate([np.zeros(0), *arrays]), np.concatenate([np.zeros(0), *units])


def shapes_of(parameters: Parameters) -> Shapes:
    """Leave out the values of the plain numbers."""
    return tuple((name, x if isinstance(x, ParameterTree) else None) for name, x in parameters)


def unflattened(shapes: Shapes, flat: Float[Array, " size"]) -> dict[str, PyTree]:
    """Cut a flat vector into the entries of `theta`."""
    entries = {}
    first = 0
    for name, tree in shapes:
        size = 1 if tree is None else len(tree.starts)
        entries[name] = flat[first] if tree is None else tree(flat[first : first + size])
        first += size
    return entries


def flattened(entries: list[PyTree]) -> Float[Array, " size"]:
    """Join the arrays of some entries of `theta` into one vector."""
    return jnp.concatenate([jnp.ravel(x) for x in jax.tree.leaves(entries)])
