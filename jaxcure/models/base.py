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

from jaxcure.data.cohort import Cohort, Grouping, assemble
from jaxcure.data.formula import Layout, Terms, parse_formula
from jaxcure.data.table import Table, as_frame
from jaxcure.designs.base import Design, Reader, SetUp, Weights
from jaxcure.errors import ConvergenceWarning, DataError
from jaxcure.kernels import estimator
from jaxcure.kernels.estimator import Estimate
from jaxcure.kernels.form import Form
from jaxcure.kernels.sample import Arrays
from jaxcure.kernels.solver import METHODS, Solver
from jaxcure.kernels.structures import Structure
from jaxcure.kernels.transforms import ProportionalHazards, ProportionalOdds, Transform
from jaxcure.models import checks, support
from jaxcure.models.baselines import Spline, describe_baseline, smooth_baseline
from jaxcure.models.fit_options import FitOptions
from jaxcure.models.identification import weak_time_scale
from jaxcure.options import one_of, whole_number
from jaxcure.replicates.devices import find_devices
from jaxcure.replicates.starts import best_of_starts, with_mesh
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


def resolve_acceleration(time_scale: str | None, accelerate: str | None) -> str | None:
    chosen = one_of("accelerate", "time" if accelerate is None else accelerate, ["time", "hazard"])
    if accelerate is not None and time_scale is None:
        raise ValueError("accelerate needs the terms that do so, as time_scale='arm'.")
    return None if time_scale is None else chosen


class Model(eqx.Module):
    """An immutable specification. It holds no data, and fitting does not change it."""

    formula: eqx.AbstractVar[str]
    transform: eqx.AbstractVar[Transform]
    baseline: eqx.AbstractVar[str | Spline]
    background: eqx.AbstractVar[str | None]

    def __check_init__(self) -> None:
        # A formula that cannot be read fails here, before there are data.
        support.check_model(self._form(), self._layout())

    @abc.abstractmethod
    def _structure(self) -> Structure: ...

    @abc.abstractmethod
    def _terms(self) -> Mapping[str, Terms]:
        """Those of the structure's parts."""

    @abc.abstractmethod
    def _describe(self, cohort: Cohort, baseline: str) -> tuple[str, dict[str, str], str]:
        """The title, the facts of the specification, and what the signs mean."""

    def _check(self, cohort: Cohort) -> None:
        """Refuse data that this model in particular cannot take."""

    def _form(self) -> Form:
        accelerate = getattr(self, "accelerate", None)
        baseline = smooth_baseline(self.baseline, bool(accelerate), self.background is not None)
        return Form(self._structure(), baseline, accelerate)

    def _layout(self) -> Layout:
        (response, terms), parts = parse_formula(self.formula), dict(self._terms())
        if (time_scale := getattr(self, "time_scale", None)) is not None:
            parts["time_scale"] = Terms.parse(time_scale).with_intercept()
        if any(part.strata not in ((), terms.strata) for part in parts.values()):
            raise DataError(
                "strata() belongs in the model's formula, since it splits the baseline."
            )
        return Layout(response, parts, terms.strata, self.background)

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
        method = Solver.named(one_of("solver", options.solver, METHODS), steps, platform)
        support.check_fit(form, layout, options.grouping, options.solver)
        if design is not None:
            design._check(form, layout, options.grouping, options.solver)
        return sandwich, method

    def _assemble(
        self, data: Table, weights: Weights, grouping: Grouping, layout: Layout
    ) -> Cohort:
        form, cohort = self._form(), assemble(data, layout, weights, grouping)
        self._check(cohort)
        checks.check_cohort(form, layout, cohort)
        return dataclasses.replace(cohort, baseline_names=getattr(form.baseline, "names", ()))

    def _reader(self, data: Table, options: FitOptions, platform: str) -> Reader:
        sandwich, solver = self._settings(options, platform)
        form = self._form() if options.design is None else options.design._suit(self._form())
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
        """Fit by maximum likelihood.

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
            solver: `"newton"` or `"em"`. Both reach the same maximum.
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
                description=self._description(cohort, problem.sample.mesh),
                specification=self._specification(),
                problem=problem,
                cohort=cohort,
                source_rows=source_rows,
                sandwich=sandwich,
                solution=best_of_starts(problem, sandwich, starts),
                design=two_phase,
            )
            record = record if design is None else design._finish(record)
            record = dataclasses.replace(record, doubt=weak_time_scale(record))
        if trouble := diagnose(record) or record.doubt:
            # Level 3 is the caller, past equinox's method wrapper.
            warnings.warn(trouble, ConvergenceWarning, stacklevel=3)
        return Fit(record)

    def _description(self, cohort: Cohort, mesh: Any) -> Description:
        layout = self._layout()
        title, facts, signs = self._describe(cohort, describe_baseline(self.baseline, mesh))
        facts = {"Response": str(layout.response), **facts}
        if accelerate := self._form().accelerate:
            facts["Time scale"] = f"{layout.parts['time_scale']} (accelerates the {accelerate})"
            signs += f" A positive time-scale coefficient makes the {accelerate} run faster."
        if layout.strata:
            facts["Strata"] = f"{cohort.arrays.strata:,}, by {', '.join(layout.strata)}"
        if self.background is not None:
            facts["Background"] = f"{self.background} (survival is relative, and hazard is excess)"
        return Description(title, facts, signs, layout.response.label)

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
        form, (sandwich, method) = self._form(), self._settings(options, jax.default_backend())
        arrays = jax.tree.map(lambda x: jnp.asarray(x, float), arrays)
        weights = jnp.ones_like(arrays.time) if weights is None else jnp.asarray(weights, float)
        checks.check_arrays(form, self._layout(), arrays, weights)
        return estimator.estimate(form, method, arrays, weights, sandwich=sandwich)


def _stored(option: Any) -> Any:
    if isinstance(option, Spline):
        return ["Spline", *dataclasses.astuple(option)]
    if isinstance(option, eqx.Module):
        return [type(option).__name__, *map(float, jax.tree.leaves(option))]
    return "".join(option.split()) if isinstance(option, str) else option
