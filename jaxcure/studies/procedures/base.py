"""What a study asks of a procedure, and a user's function as one."""

import abc
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxcure.data.expressions.compiled import Columns
from jaxcure.data.messages import quoted
from jaxcure.data.response import Response
from jaxcure.engine.digest import digest
from jaxcure.engine.jobs.procedure import OUTPUTS, CompiledProcedure
from jaxcure.engine.source import Source
from jaxcure.errors import DataError
from jaxcure.kernels.compiling import compiled
from jaxcure.kernels.settings import own_settings
from jaxcure.results.performance import Outputs
from jaxcure.studies.parameters import resolve
from jaxcure.studies.scenario import Setting

_TRIALS = 4  # data sets in one call
# Two functions that give few distinct values, as choices do, agree on most data sets.
_DISCRETE_TRIALS = 1000


class PreparedProcedure(NamedTuple):
    """A procedure at one setting, after a trial on pilot data."""

    compiled: CompiledProcedure
    outputs: Outputs
    identity: Any  # in plain values, as a checkpoint knows it
    response: Response | None = None
    # Gives what a user's function does on trial, by which a checkpoint tells it from others.
    probe: Callable[[], np.ndarray] = lambda: np.zeros(0)


class Procedure(abc.ABC):
    """A test, an estimate or a choice that a study can make of each data set."""

    @abc.abstractmethod
    def _prepare(self, setting: Setting, pilot: pd.DataFrame) -> PreparedProcedure:
        """Check the procedure on a scenario's trial rows, and make it ready to compile."""


def name_procedures(given: Any, parameters: Mapping[str, Any]) -> dict[str, Procedure]:
    """Check a study's procedures. The whole may be a function of the scenario's parameters."""
    given = {} if given is None else resolve(given, parameters)
    if not isinstance(given, Mapping):
        raise ValueError(
            f"procedures must be a dict such as {{'logrank': LogRank('arm')}}; got {given!r}."
        )
    return {str(name): as_procedure(item) for name, item in given.items()}


def as_procedure(item: Any) -> Procedure:
    """Take one of the package's procedures as it is, and a function as the user's own."""
    if isinstance(item, Procedure):
        return item
    if not callable(item) or isinstance(item, type):
        raise ValueError(
            "A procedure is one such as LogRank('arm') or WaldTest(model, 'arm'), or a function of "
            f"a data set's columns; got {item!r}."
        )
    return _OwnProcedure(item)


class _OwnFunction(CompiledProcedure):
    """A user's function of the columns, and of a random key if it has an argument `key`."""

    function: Callable[..., Any] = eqx.field(static=True)
    digest: str = eqx.field(default="", static=True)  # of what it computes, which may read a global

    def __call__(self, columns: Columns, source: Source, index: Array) -> dict[str, Any]:
        wants_key = "key" in inspect.signature(self.function).parameters
        extra = {"key": source.resampling_key(index)} if wants_key else {}
        try:
            found = self.function(dict(columns), **extra)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise DataError(
                "A procedure is compiled, so it must use jax.numpy, and jnp.where for a mask or an "
                f"`if`. JAX said: {str(error).splitlines()[0]}"
            ) from error
        valid = isinstance(found, Mapping) and found and set(found) <= set(OUTPUTS)
        if not (valid and all(jnp.shape(x) == () for x in found.values())):
            raise DataError(
                "A procedure must return a dict of single numbers, as {'p_value': p}. Its keys may "
                f"be {quoted(OUTPUTS)}."
            )
        if "std_error" in found and "estimate" not in found:
            raise DataError("A procedure that gives a std_error must give its estimate.")
        return dict(found)


@compiled
def _on_data_sets(procedure: _OwnFunction, source: Source, first: Array) -> dict[str, Array]:
    indices = first + jnp.arange(_TRIALS, dtype=jnp.int32)
    return jax.lax.map(lambda k: procedure(source(k), source, k), indices)


def _trial(procedure: _OwnFunction, source: Source, first: int) -> dict[str, np.ndarray]:
    """Run a user's function on a few data sets, from the index `first`."""
    with own_settings():
        found = jax.device_get(_on_data_sets(procedure, source, np.int32(first)))
    return {name: np.asarray(found[name], float) for name in OUTPUTS if name in found}


def _probe(procedure: _OwnFunction, source: Source) -> np.ndarray:
    """Give a function's values on enough data sets to tell it from a similar one."""
    trials = [_trial(procedure, source, 0)]
    if any(len(np.unique(x)) < _TRIALS or np.all(x == x.round()) for x in trials[0].values()):
        trials += [_trial(procedure, source, k) for k in range(_TRIALS, _DISCRETE_TRIALS, _TRIALS)]
    return np.concatenate([x for found in trials for x in found.values()])


@dataclass(frozen=True)
class _OwnProcedure(Procedure):
    """A function that the user wrote."""

    function: Callable[..., Any]

    def _prepare(self, setting: Setting, pilot: pd.DataFrame) -> PreparedProcedure:
        draft = _OwnFunction(self.function)
        program = digest(lambda source: draft(source(0), source, jnp.int32(0)), setting.source)
        procedure = _OwnFunction(self.function, program)
        found = _trial(procedure, setting.source, 0)
        if np.any(np.abs(found.get("p_value", 0.5) - 0.5) > 0.5):
            raise DataError(f"A procedure gave the p-values {found['p_value']}, outside 0 to 1.")
        if np.any(np.abs(found.get("choice", 0) - np.round(found.get("choice", 0))) > 0):
            raise DataError(f"A procedure's choice must be a whole number; got {found['choice']}.")
        probe = partial(_probe, procedure, setting.source)
        outputs = Outputs(tuple(found))
        return PreparedProcedure(procedure, outputs, ["a function", *outputs.names], probe=probe)
