"""What every model does: from a table to a `Fit`, and from arrays to an `Estimate`."""

import abc
import dataclasses
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jaxcure.data.cohort import Cohort, Grouping, assemble
from jaxcure.data.formula import Layout
from jaxcure.data.table import Table, as_frame
from jaxcure.designs.base import Design, Reader, SetUp, Weights
from jaxcure.errors import ConvergenceWarning
from jaxcure.kernels import estimator
from jaxcure.kernels.copulas import Copula
from jaxcure.kernels.estimator import Estimate
from jaxcure.kernels.form import Form
from jaxcure.kernels.problem import Problem
from jaxcure.kernels.sample import Arrays
from jaxcure.kernels.solver import METHODS, Solver
from jaxcure.models import checks, support
from jaxcure.models.baselines import Spline
from jaxcure.models.fit_options import FitOptions
from jaxcure.options import one_of, whole_number
from jaxcure.replicates.devices import find_devices
from jaxcure.replicates.starts import best_of_starts, with_mesh
from jaxcure.results.diagnosis import alert
from jaxcure.results.fit import Fit
from jaxcure.results.record import Description, Record


class Model(eqx.Module):
    """An immutable specification. It holds no data, and fitting does not change it."""

    formula: eqx.AbstractVar[str]

    def __check_init__(self) -> None:
        # A formula that cannot be read fails here, before there are data.
        support.check_model(self._form(), self._layout())

    @abc.abstractmethod
    def _form(self, sandwich: bool = False) -> Form:
        """Under the sandwich, weights do not count subjects."""

    @abc.abstractmethod
    def _layout(self) -> Layout: ...

    @abc.abstractmethod
    def _labelled(self, cohort: Cohort) -> Cohort:
        """With the names of what is reported beside one coefficient for each term."""

    @abc.abstractmethod
    def _description(self, cohort: Cohort, problem: Problem) -> Description: ...

    @abc.abstractmethod
    def _doubt(self, record: Record) -> str:
        """A warning about a fit, even if it converged; an empty string if there is none."""

    def _check(self, cohort: Cohort) -> None:
        """Refuse data that this model in particular cannot take."""

    def _specification(self) -> dict[str, Any]:
        """The class and its options as plain values. Checkpoints store them, so they must last."""
        names = (field.name for field in dataclasses.fields(self))
        return {"model": type(self).__name__} | {n: _stored(getattr(self, n)) for n in names}

    def _settings(self, options: FitOptions, platform: str) -> tuple[bool, Solver]:
        """Whether the variance is the sandwich, and the solver."""
        form, layout, design = self._form(), self._layout(), options.design
        if not isinstance(design, Design | None):
            raise ValueError(f"design must be one such as CaseCohort(...); got {design!r}.")
        needs_sandwich = options.cluster is not None or (
            design is not None and design._needs_sandwich
        )
        variance = options.variance or ("sandwich" if needs_sandwich else "model")
        sandwich = one_of("variance", variance, ["model", "sandwich"]) == "sandwich"
        if needs_sandwich and not sandwich:
            raise ValueError(
                "A cluster or design needs variance='sandwich', which is then the default."
            )
        steps = (
            None
            if options.max_steps is None
            else whole_number("max_steps", options.max_steps, least=1)
        )
        named = one_of("solver", options.solver, METHODS)
        method = Solver.named(named if form.latency is None else "em", steps, platform)
        support.check_fit(form, layout, options.grouping, options.solver, design is not None)
        if design is not None:
            design._check(form, layout, options.grouping, options.solver)
        return sandwich, method

    def _assemble(
        self, data: Table, weights: Weights, grouping: Grouping, layout: Layout
    ) -> Cohort:
        form, cohort = self._form(), assemble(data, layout, weights, grouping)
        self._check(cohort)
        checks.check_cohort(form, layout, cohort)
        return self._labelled(cohort)

    def _reader(self, data: Table, options: FitOptions, platform: str) -> Reader:
        sandwich, solver = self._settings(options, platform)
        form = self._form(sandwich)
        form = form if options.design is None else options.design._suit(form)
        model = form, self._layout(), solver, sandwich, options.grouping
        return Reader(*model, self._assemble, as_frame(data), options.weights)

    def _set_up(self, data: Table, options: FitOptions, device: str | None) -> SetUp:
        reader = self._reader(data, options, find_devices(device)[0].platform)
        return reader.set_up() if options.design is None else options.design._set_up(reader)

    def fit(
        self,
        data: Table,
        *,
        weights: str | ArrayLike | None = None,
        id: str | None = None,
        cluster: str | None = None,
        design: Design | None = None,
        variance: str | None = None,
        solver: str = "newton",
        max_steps: int | None = None,
        starts: int | None = None,
        device: str | None = None,
    ) -> Fit:
        """Fit by maximum likelihood, or by the model's estimating equations.

        Args:
            data: A DataFrame or a dict of columns. Rows that lack a covariate, event or weight
                are dropped, and counted in the summary.
            weights: A column name, or one weight per row. They count as frequencies under
                `variance="model"` and as sampling weights under `"sandwich"`.
            id: The column that names the subject of each counting-process row.
            cluster: The column that names groups of correlated rows, for the sandwich variance
                and the bootstrap.
            design: A `CaseCohort` or `FADS`, if some covariates were measured on only some rows.
            variance: `"model"` for the observed information, or `"sandwich"`. The default is
                `"model"`, unless there are clusters or a design.
            solver: `"newton"` or `"em"`. Both reach the same maximum. `AFTCure` has only its EM.
            max_steps: The default is 200 for Newton and 10,000 for EM.
            starts: How many starting points to climb from, keeping the highest. The default is
                10 for a model with a probability link or a time scale, and otherwise 1. It is also
                1 for large data, and for a spline on a time scale.
            device: `"cpu"`, `"gpu"`, or one of several as in `"gpu:1"`. The default is JAX's.

        Raises:
            DataError: The data cannot be used; the message names the column, rows and remedy.

        Warns:
            ConvergenceWarning: There is no finite, isolated maximum, or it was not reached.
        """
        options = FitOptions(weights, id, cluster, design, variance, solver, max_steps)
        cohort, problem, source_rows, sandwich, two_phase = self._set_up(data, options, device)
        with jax.default_device(find_devices(device)[0]):
            problem = with_mesh(problem)
            record = Record(
                description=self._description(cohort, problem),
                specification=self._specification(),
                problem=problem,
                cohort=cohort,
                source_rows=source_rows,
                sandwich=sandwich,
                solution=best_of_starts(problem, sandwich, starts),
                design=two_phase,
            )
            record = record if design is None else design._finish(record)
            record = dataclasses.replace(record, doubt=self._doubt(record))
        if trouble := alert(record):
            # Level 3 is the caller, past equinox's method wrapper.
            warnings.warn(trouble, ConvergenceWarning, stacklevel=3)
        return Fit(record)

    def arrays(self, data: Table, *, id: str | None = None, cluster: str | None = None) -> Arrays:
        """The checked arrays that `estimate` takes: the table's complete rows, in their order."""
        return self._assemble(data, None, Grouping(id, cluster), self._layout()).arrays

    def estimate(
        self,
        arrays: Arrays,
        weights: Float[Array, " n"] | ArrayLike | None = None,
        *,
        variance: str | None = None,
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
        subject, cluster = (
            None if x is None else "given" for x in (arrays.subject, arrays.cluster)
        )
        options = FitOptions(None, subject, cluster, None, variance, solver, max_steps)
        sandwich, method = self._settings(options, jax.default_backend())
        form = self._form(sandwich)
        arrays = jax.tree.map(lambda x: jnp.asarray(x, float), arrays)
        weights = jnp.ones_like(arrays.time) if weights is None else jnp.asarray(weights, float)
        checks.check_arrays(form, self._layout(), arrays, weights)
        return estimator.estimate(form, method, arrays, weights, sandwich=sandwich)


def _stored(option: Any) -> Any:
    if isinstance(option, Spline):
        return ["Spline", *dataclasses.astuple(option)]
    if isinstance(option, Copula):
        return [type(option).__name__, float(option.tau)]
    if isinstance(option, eqx.Module):
        return [type(option).__name__, *map(float, jax.tree.leaves(option))]
    return "".join(option.split()) if isinstance(option, str) else option
