"""What every model does: from a table to a `Fit`, and from arrays to an `Estimate`."""

import abc
import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jaxcure.data.cohort import Cohort, assemble
from jaxcure.data.formula import Terms, parse_formula
from jaxcure.data.table import Table
from jaxcure.errors import ConvergenceWarning, DataError
from jaxcure.kernels import estimator
from jaxcure.kernels.estimator import Estimate
from jaxcure.kernels.sample import Arrays, arrange, pad
from jaxcure.kernels.solver import METHODS, Solver
from jaxcure.kernels.structures import Structure
from jaxcure.kernels.transforms import ProportionalHazards, ProportionalOdds, Transform
from jaxcure.models.starts import best_of_starts
from jaxcure.options import one_of, whole_number
from jaxcure.replicates.devices import find_devices
from jaxcure.results.diagnosis import diagnose
from jaxcure.results.fit import Fit
from jaxcure.results.record import Description, Record

_NAMED_TRANSFORMS = {"ph": ProportionalHazards(), "po": ProportionalOdds()}


def resolve_transform(transform: str | Transform) -> Transform:
    if isinstance(transform, Transform):
        return transform
    if isinstance(transform, str) and transform in _NAMED_TRANSFORMS:
        return _NAMED_TRANSFORMS[transform]
    raise ValueError(
        f"transform must be 'ph', 'po', Logarithmic(r) or BoxCox(rho); got {transform!r}."
    )


def resolve_baseline(baseline: str | None) -> str:
    return one_of("baseline", "npmle" if baseline is None else baseline, ["npmle"])


def fit_settings(
    variance: str, solver: str, max_steps: int | None, platform: str
) -> tuple[bool, Solver]:
    """Whether the variance is the sandwich, and the solver."""
    sandwich = one_of("variance", variance, ["model", "sandwich"]) == "sandwich"
    steps = None if max_steps is None else whole_number("max_steps", max_steps, least=1)
    return sandwich, Solver.named(one_of("solver", solver, METHODS), steps, platform)


class Model(eqx.Module):
    """An immutable specification. It holds no data, and fitting does not change it."""

    formula: eqx.AbstractVar[str]
    transform: eqx.AbstractVar[Transform]

    def __check_init__(self) -> None:
        self._terms()  # a formula that cannot be read fails here, before there are data

    @abc.abstractmethod
    def _structure(self) -> Structure: ...

    @abc.abstractmethod
    def _terms(self) -> Mapping[str, Terms]: ...

    @abc.abstractmethod
    def _describe(self, cohort: Cohort) -> tuple[str, dict[str, str], str]:
        """The title, the facts of the specification, and what the signs mean."""

    def _check(self, cohort: Cohort) -> None:
        """Refuse data that this model in particular cannot take."""

    def _specification(self) -> dict[str, Any]:
        """The class and its options as plain values. Checkpoints store them, so they must last."""
        names = (field.name for field in dataclasses.fields(self))
        return {"model": type(self).__name__} | {n: _stored(getattr(self, n)) for n in names}

    def _assemble(self, data: Table, weights: str | ArrayLike | None) -> Cohort:
        cohort = assemble(data, parse_formula(self.formula)[0], self._terms(), weights)
        self._check(cohort)
        return cohort

    def fit(
        self,
        data: Table,
        *,
        weights: str | ArrayLike | None = None,
        variance: str = "model",
        solver: str = "newton",
        max_steps: int | None = None,
        starts: int | None = None,
        device: str | None = None,
    ) -> Fit:
        """Fit by maximum likelihood.

        Args:
            data: A DataFrame or a dict of columns. Rows that lack a covariate, event or weight
                are dropped, and counted in the summary.
            weights: A column name, or one weight per row. They count as frequencies under
                `variance="model"` and as sampling weights under `"sandwich"`.
            variance: `"model"` for the observed information, or `"sandwich"`.
            solver: `"newton"` or `"em"`. Both reach the same maximum.
            max_steps: The default is 200 for Newton and 10,000 for EM.
            starts: How many starting points to climb from, keeping the highest. The default is
                10 for a model with a probability link, unless the data are large, and otherwise 1.
            device: `"cpu"`, `"gpu"`, or one of several as in `"gpu:1"`. The default is JAX's.

        Raises:
            DataError: The data cannot be used; the message names the column, rows and remedy.

        Warns:
            ConvergenceWarning: There is no finite, isolated maximum, or it was not reached.
        """
        place = find_devices(device)[0]
        sandwich, method = fit_settings(variance, solver, max_steps, place.platform)
        cohort, structure = self._assemble(data, weights), self._structure()
        sample, order = arrange(cohort.arrays, cohort.weights, structure.parts, xp=np)
        sample, row_weights = pad(sample, cohort.weights[order])
        with jax.default_device(place):
            solution = best_of_starts(structure, method, sample, row_weights, sandwich, starts)
        response = parse_formula(self.formula)[0]
        title, facts, signs = self._describe(cohort)
        record = Record(
            description=Description(
                title, {"Response": str(response), **facts}, signs, response.time
            ),
            specification=self._specification(),
            structure=structure,
            solver=method,
            cohort=cohort,
            sample=sample,
            weights=row_weights,
            source_rows=order,
            sandwich=sandwich,
            solution=solution,
        )
        if problem := diagnose(record):
            # Level 3 is the caller, past equinox's method wrapper.
            warnings.warn(problem, ConvergenceWarning, stacklevel=3)
        return Fit(record)

    def arrays(self, data: Table) -> Arrays:
        """The checked arrays that `estimate` takes: the table's complete rows, in their order."""
        return self._assemble(data, None).arrays

    def estimate(
        self,
        arrays: Arrays,
        weights: Float[Array, " n"] | ArrayLike | None = None,
        *,
        variance: str = "model",
        solver: str = "newton",
        max_steps: int | None = None,
    ) -> Estimate:
        """The estimator as a pure function, to place under your own `jit` and `vmap`.

        Call it inside `with jax.enable_x64(True):`, entered outside any `jit`. It neither warns
        nor raises about values: read `status`. A row of weight zero is a deleted row. It climbs
        from one start, as `fit(starts=1)` does.
        """
        if jax.dtypes.canonicalize_dtype(float) != np.float64:
            raise RuntimeError(
                "estimate needs double precision. Call it, and any jit around it, inside "
                "`with jax.enable_x64(True):`."
            )
        sandwich, method = fit_settings(variance, solver, max_steps, jax.default_backend())
        structure = self._structure()
        arrays = jax.tree.map(lambda x: jnp.asarray(x, float), arrays)
        weights = jnp.ones_like(arrays.time) if weights is None else jnp.asarray(weights, float)
        _check_shapes(arrays, weights, structure.parts)
        return estimator.estimate(structure, method, arrays, weights, sandwich=sandwich)


def _stored(option: Any) -> Any:
    if isinstance(option, eqx.Module):
        return [type(option).__name__, *map(float, jax.tree.leaves(option))]
    return "".join(option.split()) if isinstance(option, str) else option


def _check_shapes(arrays: Arrays, weights: Array, parts: tuple[str, ...]) -> None:
    if set(arrays.design) != set(parts) or not set(arrays.offset) <= set(parts):
        raise DataError(f"design needs exactly the keys {parts}, and offset takes no others.")
    rows = jnp.shape(arrays.time)
    vectors = [arrays.time, arrays.event, weights, *arrays.offset.values()]
    shapes = [x.shape for x in vectors] + [x.shape[:-1] for x in arrays.design.values()]
    if len(rows) != 1 or rows == (0,) or any(shape != rows for shape in shapes):
        raise DataError(
            "time, event, weights and offsets must have shape (n,) and each design (n, p), with "
            f"n at least 1; time has shape {rows}. Use jax.vmap for a batch."
        )
