"""A scenario's function written in NumPy, which compiled code calls back for each data set."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

from jaxcure.errors import DataError
from jaxcure.studies.parameters import declared_by


@dataclass(frozen=True)
class NumPyGenerator:
    """Makes `function(generator, n, ...)` a JAX function of a key and n.

    Numbers cross in both directions as pairs of 32-bit words, since the thread that runs a callback
    may not have double precision switched on.
    """

    function: Callable[..., Any]
    # Columns that have fractions or blanks at a setting, whatever they have at the defaults.
    real: frozenset[str] = frozenset()

    def at(self, n: int, parameters: Mapping[str, Any]) -> "NumPyGenerator":
        """Try the function at a setting, and note which of its columns are real there."""
        found = self._columns([0], n, parameters)
        return replace(self, real=frozenset(k for k, x in found.items() if x.dtype.kind == "f"))

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(self.function)

    def __call__(self, key: PRNGKeyArray, n: int, **parameters: Any) -> dict[str, Array]:
        numbers = {k: x for k, x in parameters.items() if isinstance(x, jax.Array | np.ndarray)}
        defaults = declared_by(self.function)
        # Real parameters have no values yet, so the names and shapes are those at their defaults.
        trial = parameters | {name: defaults[name] for name in numbers}
        first, second = (self._columns([0], n, trial) for _ in range(2))
        if any(not np.array_equal(first[name], second[name], equal_nan=True) for name in first):
            raise DataError(
                "The scenario's function draws random numbers that do not come from the generator "
                "that it is given, so a seed would not repeat a study. Use that, and not np.random."
            )

        kinds = {k: {"b": bool, "f": float}.get(x.dtype.kind, int) for k, x in first.items()}
        kinds |= dict.fromkeys(self.real & set(first), float)

        def draw(words: Any, values: Any) -> list[np.ndarray]:
            given = dict(zip(numbers, np.asarray(values).view(float).ravel().tolist(), strict=True))
            found = self._columns(np.asarray(words).tolist(), n, parameters | given)
            if any(np.shape(found.get(name, 0)) != x.shape for name, x in first.items()):
                raise DataError(
                    "The scenario's function must always give the same columns and rows."
                )
            for name in (k for k in first if not _holds(kinds[k], found[k])):
                raise DataError(
                    f"The scenario's column {name!r} changes its type between data sets. Make it "
                    "float in all of them."
                )
            return [found[name].astype(float)[..., None].view(np.uint32) for name in first]

        shapes = [jax.ShapeDtypeStruct((*x.shape, 2), np.uint32) for x in first.values()]
        values = jax.lax.bitcast_convert_type(jnp.array(list(numbers.values()), float), np.uint32)
        words = jax.random.key_data(key)
        found = jax.pure_callback(draw, shapes, words, values, vmap_method="sequential")
        columns = (jax.lax.bitcast_convert_type(x, float) for x in found)
        return {name: x.astype(kinds[name]) for name, x in zip(first, columns, strict=True)}

    def _columns(self, seed: list[int], n: int, parameters: Mapping[str, Any]) -> dict[str, Any]:
        found = self.function(np.random.default_rng(seed), n, **parameters)
        if not isinstance(found, Mapping | pd.DataFrame):
            kind = type(found).__name__
            raise DataError(f"The scenario's function must return a dict or a table; got {kind}.")
        columns = {name: np.asarray(column) for name, column in found.items()}
        for name in (name for name, x in columns.items() if x.dtype.kind not in "biuf"):
            raise DataError(f"The scenario's column {name!r} must be numbers. Code it as 0, 1, 2.")
        return columns


def _holds(kind: type, values: np.ndarray) -> bool:
    """Say whether a column keeps its values when it is converted to a type."""
    with np.errstate(invalid="ignore"):
        return kind is float or np.array_equal(values.astype(kind), values)
