"""A scenario's function at one size and set of parameters: the data set of any index."""

from collections import OrderedDict
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, PRNGKeyArray, UInt32

from jaxcure.errors import DataError
from jaxcure.kernels.resampling import seed_key, subkey

_DATA, _RESAMPLING = range(2)


class Source(eqx.Module):
    """Real parameters are data, so that a grid over them is compiled once."""

    function: Callable[..., Mapping[str, Any]] = eqx.field(static=True)
    n: int = eqx.field(static=True)
    fixed: tuple[tuple[str, Any], ...] = eqx.field(static=True)
    numbers: dict[str, np.ndarray]
    key: UInt32[ArrayLike, "2"]

    def __init__(
        self, function: Callable[..., Any], n: int, parameters: Mapping[str, Any], seed: int
    ) -> None:
        self.function, self.n, self.key = function, n, seed_key(seed)
        self.numbers = {k: np.array(v) for k, v in parameters.items() if isinstance(v, float)}
        self.fixed = tuple((k, v) for k, v in parameters.items() if k not in self.numbers)

    def __call__(self, index: ArrayLike) -> dict[str, Array]:
        key = subkey(self.key, self.n, index, _DATA)
        try:
            columns = self.function(key, self.n, **dict(self.fixed), **self.numbers)
        except jax.errors.JAXTypeError as error:
            raise DataError(
                "The scenario's function cannot be compiled. Use jax.numpy for NumPy, and "
                f"jnp.where for an `if` on data or on a real parameter. JAX said: "
                f"{str(error).splitlines()[0]}"
            ) from error
        if not isinstance(columns, Mapping) or not columns:
            raise DataError(
                f"The scenario's function must return a dict of columns; got {type(columns)}."
            )
        # A plain dict would come out of `jit` in alphabetical order.
        return OrderedDict((name, self._column(name, value)) for name, value in columns.items())

    def resampling_key(self, index: ArrayLike) -> PRNGKeyArray:
        return subkey(self.key, self.n, index, _RESAMPLING)

    def _column(self, name: str, values: Any) -> Array:
        kind = values.dtype.kind if isinstance(values, jax.Array | np.ndarray) else None
        if not isinstance(name, str) or kind not in tuple("biuf") or values.shape != (self.n,):
            found = f"{values.dtype} of shape {values.shape}" if kind else type(values).__name__
            raise DataError(
                f"The scenario's column {name!r} must be an array of n = {self.n} numbers; got "
                f"{found}. Give each covariate its own column, and code a factor as 0, 1, 2."
            )
        return jnp.asarray(values, {"b": bool, "f": float}.get(str(kind), int))

    def table(self, first: int, count: int) -> pd.DataFrame:
        """Consecutive data sets, one below the other."""
        with jax.enable_x64(True):
            columns = _data_sets(self, np.int32(first), count)
        return pd.DataFrame({name: np.array(rows).ravel() for name, rows in columns.items()})

    def check_pure(self) -> None:
        """Draws from NumPy would be frozen at compilation, the same in every data set."""

        def trace() -> tuple[str, list[bytes]]:
            with jax.enable_x64(True):
                traced = jax.make_jaxpr(lambda source: source(0))(self)
            literals = [atom.val for e in traced.eqns for atom in e.invars if hasattr(atom, "val")]
            arrays = [x for x in (*traced.consts, *literals) if not _is_key(x)]
            return str(len(traced.eqns)), [np.asarray(x).tobytes() for x in arrays]

        if trace() != trace():
            raise DataError(
                "The scenario's function draws random numbers that do not come from its key, so "
                "every data set would share them. Use jax.random with the key."
            )


def _is_key(array: Any) -> bool:
    return isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key)


@partial(jax.jit, static_argnames="count")
def _data_sets(source: Source, first: Array, count: int) -> dict[str, Array]:
    return jax.lax.map(lambda k: source(first + k), jnp.arange(count, dtype=first.dtype))
