"""From a model, a table and the options of a fit to the checked data that the solver reads."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array
from numpy.typing import ArrayLike

from jaxcure.data.cohort import Cohort, Grouping, assemble, read_weights
from jaxcure.data.dot import expand_dot, expand_matrices, has_dot, other_columns
from jaxcure.data.layout import Layout
from jaxcure.data.levels import with_whole_levels
from jaxcure.data.messages import quoted
from jaxcure.data.table import Table, as_frame, select
from jaxcure.designs.base import Design, PreparedFit, Reader, Weights
from jaxcure.engine.devices import find_devices
from jaxcure.errors import DataError
from jaxcure.kernels.penalties import Penalty
from jaxcure.kernels.sample import Arrays, DataShape
from jaxcure.kernels.settings import own_settings
from jaxcure.kernels.solver import SOLVER_METHODS, Solver
from jaxcure.kernels.spec import ModelSpec
from jaxcure.models.checks import check_arrays, check_grouping
from jaxcure.models.fit_options import FitOptions
from jaxcure.models.penalties import SelectingPenalty
from jaxcure.models.penalty_columns import (
    check_hidden_intercept,
    check_unpenalised,
    columns_of_arrays,
    columns_of_cohort,
    laid_out,
)
from jaxcure.models.support import check_fit
from jaxcure.options import one_of, whole_number
from jaxcure.storage.call import Call

if TYPE_CHECKING:
    from jaxcure.models.base import Model

AnyModel = TypeVar("AnyModel", bound="Model")


class Resolved(NamedTuple, Generic[AnyModel]):
    """A model, a table and the options of a fit, with nothing left open among them."""

    model: AnyModel
    frame: pd.DataFrame
    options: FitOptions
    dot: tuple[str, ...]  # the columns that a dot stood for


def _dotted(model: "Model") -> dict[str, str]:
    """Find the model's formulas that contain a dot, by the name of their option."""
    texts = {name: getattr(model, name, None) for name in model.term_options}
    return {name: x for name, x in texts.items() if isinstance(x, str) and has_dot(x)}


def with_dots_expanded(model: AnyModel, dot: Sequence[str]) -> AnyModel:
    """Put these columns in the place of each dot in the model's formulas."""
    spelt = {name: expand_dot(text, dot) for name, text in _dotted(model).items()}
    return replace(model, **spelt) if spelt else model


def _with_matrices_expanded(model: AnyModel, frame: pd.DataFrame) -> AnyModel:
    """Put a matrix's columns in the place of its name, in the model's formulas."""
    columns = set(map(str, frame.columns.tolist()))
    if not any(name.endswith("[0]") for name in columns):
        return model
    texts = {name: getattr(model, name, None) for name in model.term_options}
    spelt = {k: expand_matrices(x, columns) for k, x in texts.items() if isinstance(x, str)}
    return replace(model, **spelt)


def resolve_formulas(model: AnyModel, data: Table, options: FitOptions) -> Resolved[AnyModel]:
    """Settle what the formulas leave to the table or the options: a dot, a matrix, `cluster()`."""
    frame = as_frame(data)
    model = _with_matrices_expanded(model, frame)
    layout = model.layout()
    clusters = [name for terms in layout.sums for name in terms.clusters]
    if clusters:
        given = [] if options.cluster is None else [options.cluster]
        if len({*clusters, *map(str, given)}) > 1:
            raise DataError(f"A fit takes one cluster; got {quoted([*clusters, *given])}.")
        options = options._replace(cluster=clusters[0])
    dot: tuple[str, ...] = ()
    if _dotted(model):
        dot = other_columns(frame, [*layout.other_columns(frame.columns), *options.columns])
        model = with_dots_expanded(model, dot)
        layout = model.layout()
    for caution in layout.cautions(frame.columns):
        warnings.warn(caution, stacklevel=1)
    return Resolved(model, with_whole_levels(frame, layout), options, dot)


def call_of(
    model: "Model", frame: pd.DataFrame, options: Mapping[str, Any], dot: tuple[str, ...]
) -> Call:
    """Record the call of a fit, with a copy of the columns that it reads."""
    layout = model.layout()
    shared = FitOptions.among(options)
    names = [
        *layout.other_columns(frame.columns),
        *layout.columns(frame.columns),
        *layout.life_table_columns,
        *shared.columns,
    ]
    if not isinstance(weights := shared.weights, str | None):
        options = {**options, "weights": read_weights(frame, weights)[1].copy()}
    return Call(model, options, select(frame, names).copy(), dot)


def variance_and_solver(model: "Model", options: FitOptions, platform: str) -> tuple[bool, Solver]:
    """Check a fit's options. Give whether the variance is the sandwich, and the solver."""
    design = options.design
    if not isinstance(design, Design | None):
        raise ValueError(f"design must be one such as CaseCohort(...); got {design!r}.")
    needs_sandwich = options.cluster is not None or (design is not None and design.needs_sandwich)
    variance = options.variance or ("sandwich" if needs_sandwich else "model")
    sandwich = one_of("variance", variance, ["model", "sandwich"]) == "sandwich"
    if needs_sandwich and not sandwich:
        raise ValueError(
            "A cluster or design needs variance='sandwich', which is then the default."
        )
    steps = options.max_steps
    steps = None if steps is None else whole_number("max_steps", steps, least=1)
    method = one_of("solver", options.solver, SOLVER_METHODS)
    spec = model.spec()
    layout = model.layout()
    support = model.supports()
    check_fit(support, spec, layout, options)
    if design is not None:
        design.check_model(support, layout, options.grouping, method)
        if (penalty := options.penalised) is not None:
            design.check_penalty(selects=isinstance(penalty, SelectingPenalty))
    return sandwich, Solver.named(spec.only_solver or method, steps, platform)


def read_cohort(
    model: "Model", data: Table, weights: Weights, grouping: Grouping, layout: Layout
) -> Cohort:
    """Read the table's complete rows as arrays, checked and labelled for this model."""
    cohort = assemble(data, layout, weights, grouping)
    model.check_data(cohort)
    check_grouping(cohort)
    return replace(cohort, labels=model.labels(cohort))


def _already_read(cohort: Cohort, *request: Any) -> Cohort:
    return cohort


def layout_under(model: "Model", penalty: Penalty | SelectingPenalty | None) -> Layout:
    """Give a model's layout, with whatever terms a penalty makes it possible to fit."""
    selects = isinstance(penalty, SelectingPenalty)
    ridge = isinstance(penalty, Penalty) and bool(penalty._curvature() > 0)
    return replace(model.layout(), collinear=selects or ridge, selected=selects)


def traced_spec(model: "Model", sandwich: bool, options: FitOptions, arrays: Arrays) -> ModelSpec:
    """Give the specification with which `estimate` fits some arrays."""
    spec = model.spec(sandwich)
    penalty = options.penalised
    if isinstance(penalty, SelectingPenalty):
        penalty = laid_out(penalty, columns_of_arrays(penalty, spec, model.layout(), arrays))
    return model.sized_spec(replace(spec, penalty=penalty), lambda: DataShape.of(arrays))


def _laid_out_for(selecting: SelectingPenalty, spec: ModelSpec, cohort: Cohort) -> Penalty:
    """Lay a penalty out over a cohort's columns, and check those that it leaves alone."""
    columns = columns_of_cohort(spec, cohort)
    penalty = laid_out(selecting, columns)
    check_unpenalised(penalty, columns, cohort)
    check_hidden_intercept(penalty, columns, cohort)
    return penalty


def reader_for(model: "Model", data: Table, options: FitOptions, platform: str) -> Reader:
    """Gather what a design needs in order to read a table for this model."""
    sandwich, solver = variance_and_solver(model, options, platform)
    frame = as_frame(data)
    spec = model.spec(sandwich)
    penalty = options.penalised
    layout = layout_under(model, penalty)
    read: Any = partial(read_cohort, model)
    weights = options.weights
    grouping = options.grouping
    lay_out = None
    if isinstance(penalty, SelectingPenalty):
        cohort = read(frame, weights, grouping, layout)
        if options.design is None:
            read = partial(_already_read, cohort)
        else:
            lay_out = partial(_laid_out_for, penalty, spec)
        penalty = _laid_out_for(penalty, spec, cohort)
    spec = replace(spec, penalty=penalty)
    shape = cache(lambda: DataShape.of(read(frame, weights, grouping, layout).arrays))
    spec = model.sized_spec(spec, shape)
    spec = spec if options.design is None else options.design.adapt(spec)
    return Reader(spec, layout, solver, sandwich, grouping, read, frame, weights, lay_out)


def set_up(model: "Model", data: Table, options: FitOptions, device: str | None) -> PreparedFit:
    """Make a table ready for the solver, through any design."""
    reader = reader_for(model, data, options, find_devices(device)[0].platform)
    return reader.set_up() if options.design is None else options.design.set_up(reader)


def traced_input(model: "Model", arrays: Arrays, weights: ArrayLike | None) -> tuple[Arrays, Array]:
    """Convert the arguments of `estimate` to floats, and check their shapes."""
    if jax.dtypes.canonicalize_dtype(float) != np.float64:
        raise RuntimeError(
            "estimate needs double precision. Call it, and any jit around it, inside "
            "`with jax.enable_x64(True):`."
        )
    with own_settings():
        arrays = jax.tree.map(lambda x: jnp.asarray(x, float), arrays)
        floats = jnp.ones_like(arrays.time) if weights is None else jnp.asarray(weights, float)
        check_arrays(model.layout(), arrays, floats)
    return arrays, floats
