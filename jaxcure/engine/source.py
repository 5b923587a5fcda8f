"""Simulate a scenario's data sets, each from its index, at one size and set of parameters."""

from collections import OrderedDict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, PRNGKeyArray, UInt32

from jaxcure.engine.digest import digest, digest_and_shapes
from jaxcure.errors import DataError
from jaxcure.kernels.compiling import compiled
from jaxcure.kernels.resampling import seed_key, subkey
from jaxcure.kernels.settings import own_settings

ID = "id"

_DATA, _RESAMPLING, _SAMPLING = range(3)


@dataclass(frozen=True)
class Program:
    """The static part of a `Source`: everything that decides what is compiled."""

    function: Callable[..., Mapping[str, Any]]
    n: int
    fixed: tuple[tuple[str, Any], ...]
    digest: str = ""
    rows: int = 0  # of each data set: more than n where a subject has several
    labels: tuple[tuple[str, tuple[Any, ...]], ...] = ()  # of the columns that are codes


class Source(eqx.Module):
    """A scenario's function with its size, parameters and seed. Call it for a data set.

    Real-valued parameters are data, so that a grid over them is compiled once.
    """

    program: Program = eqx.field(static=True)
    numbers: dict[str, np.ndarray]
    key: UInt32[ArrayLike, "2"]

    @classmethod
    def of(
        cls,
        function: Callable[..., Any],
        n: int,
        parameters: Mapping[str, Any],
        seed: int,
        labels: Mapping[str, tuple[Any, ...]] | None = None,
    ) -> "Source":
        """Build a source, and refuse a function whose randomness does not come from its key."""
        numbers = {k: np.array(v) for k, v in parameters.items() if isinstance(v, float)}
        fixed = tuple((k, v) for k, v in parameters.items() if k not in numbers)
        draft = cls(
            Program(function, n, fixed, labels=tuple((labels or {}).items())),
            numbers,
            seed_key(seed),
        )
        first, shapes = digest_and_shapes(lambda source: source(0), draft)
        second = digest(lambda source: source(0), draft)
        if first != second:
            raise DataError(
                "The scenario's function draws random numbers that do not come from its key, so "
                "every data set would share them. Use jax.random with the key."
            )
        rows = len(next(iter(shapes.values())))
        return replace(draft, program=replace(draft.program, digest=first, rows=rows))

    @property
    def n(self) -> int:
        """The number of subjects in each data set."""
        return self.program.n

    @property
    def rows(self) -> int:
        """The number of rows in each data set."""
        return self.program.rows

    def __call__(self, index: ArrayLike) -> dict[str, Array]:
        """Simulate the columns of data set `index`."""
        key = subkey(self.key, self.n, index, _DATA)
        program = self.program
        try:
            columns = program.function(key, self.n, **dict(program.fixed), **self.numbers)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise DataError(
                "The scenario's function cannot be compiled. Use jax.numpy for NumPy, and "
                "jnp.where for a mask, or an `if` on data or on a real parameter; or give the "
                f"Scenario numpy=True. JAX said: {str(error).splitlines()[0]}"
            ) from error
        except AttributeError as error:
            if error.obj is not key and not hasattr(np.random.Generator, str(error.name)):
                raise
            raise DataError(
                "The scenario's function is given a JAX key. If it wants a NumPy generator, give "
                "the Scenario numpy=True."
            ) from error
        if not isinstance(columns, Mapping) or not columns:
            raise DataError(
                f"The scenario's function must return a dict of columns; got {type(columns)}."
            )
        # A column of each subject's several rows has the shape (n, rows), and needs an id.
        shapes = [jnp.shape(v) for v in columns.values() if isinstance(v, jax.Array | np.ndarray)]
        several = ID in columns and next((s[1:] for s in shapes if len(s) == 2), ())
        shape = (self.n, *(several or ()))
        # A plain dict would come out of `jit` in alphabetical order.
        return OrderedDict((name, self._column(name, v, shape)) for name, v in columns.items())

    def resampling_key(self, index: ArrayLike) -> PRNGKeyArray:
        """Return the key for the bootstrap of data set `index`."""
        return subkey(self.key, self.n, index, _RESAMPLING)

    def sampling_key(self, index: ArrayLike) -> PRNGKeyArray:
        """Return the key for the second phase of data set `index`.

        It is the same for every model, so equal designs draw the same sample.
        """
        return subkey(self.key, self.n, index, _SAMPLING)

    def _column(self, name: str, values: Any, shape: tuple[int, ...]) -> Array:
        """Check one simulated column, and flatten it to one value for each row."""
        kind = values.dtype.kind if isinstance(values, jax.Array | np.ndarray) else None
        fits = kind in tuple("biuf") and values.shape in (shape, shape[:1])
        if not isinstance(name, str) or not fits:
            found = f"{values.dtype} of shape {values.shape}" if kind else type(values).__name__
            raise DataError(
                f"The scenario's column {name!r} must be an array of n = {self.n} numbers; got "
                f"{found}. Give each covariate its own column, and code a factor as 0, 1, 2. Only "
                f"beside a column named {ID!r} may it have several rows for each subject."
            )
        column = jnp.asarray(values, {"b": bool, "f": float}.get(str(kind), int))
        return jnp.broadcast_to(column.T, shape[::-1]).T.ravel()

    def table(self, first: int, count: int) -> pd.DataFrame:
        """Return `count` data sets from index `first`, one below the other."""
        with own_settings():
            columns = _data_sets(self, np.int32(first), count)
            found: dict[str, Any] = {name: np.array(x).ravel() for name, x in columns.items()}
        for name, labels in self.program.labels:
            found[name] = pd.Categorical.from_codes(found[name], labels)
        return pd.DataFrame(found)


@partial(compiled, static="count")
def _data_sets(source: Source, first: Array, count: int) -> dict[str, Array]:
    return jax.lax.map(lambda k: source(first + k), jnp.arange(count, dtype=first.dtype))
