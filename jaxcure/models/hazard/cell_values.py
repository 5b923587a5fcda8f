"""Compiled predictions and their gradients, on scales where a normal interval works.

A cell is one subject at one time.
"""

from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxcure.kernels.baselines.base import Hazard
from jaxcure.kernels.compiling import compiled
from jaxcure.kernels.objective import Outcome
from jaxcure.kernels.sample import Predictors, Sample
from jaxcure.models.hazard.smooth.spec import SmoothSpec
from jaxcure.models.hazard.smooth.subjects import Subjects
from jaxcure.models.hazard.structures import CureStructure, Mixture, Structure
from jaxcure.results.prediction.curves import Request


class CellInputs(NamedTuple):
    """The subject and the time of each cell."""

    predictors: Predictors  # centred, one for each part
    stratum: Int[Any, " cells"]
    time: Float[Any, " cells"]
    in_tail: Bool[Any, " cells"]
    lead: Float[Any, " cells"] | None = None  # as `CovariatePaths.lead` gives it


class CellValues(NamedTuple):
    """The prediction in each cell, and its derivatives if they were requested."""

    value: Float[Array, " cells"]
    by_predictor: Predictors | None = None
    direct: Array | None = None  # the slope in a step baseline's `L`, or in a smooth one's vector


def cell_value(
    structure: Structure, request: Request, predictors: Predictors, at: Hazard, points: CellInputs
) -> Array:
    """Compute the requested kind of prediction, given the baseline `at` each cell's time."""
    with_cure = cast(CureStructure, structure)  # `check_kind` refuses the kinds that need it
    kind = request.kind
    baseline = at.cumulative
    alive = Outcome(jnp.zeros_like(points.in_tail), points.in_tail, points.time == jnp.inf)
    if kind == "cure":
        return jnp.exp(with_cure.log_cure(predictors[0])) if request.natural else predictors[0]
    if kind == "cure_given_survival":
        return with_cure.log_odds_of_cure(predictors, baseline, alive)
    uncured = kind.startswith("uncured")
    if kind.endswith("hazard"):
        log_risk = structure.log_risk(predictors)
        log_hazard = (
            log_risk + structure.transform.log_slope(baseline * jnp.exp(log_risk)) + at.log_rate
        )
        # That is the hazard of a mixture's uncured, and of the whole population in other models.
        if uncured == isinstance(structure, Mixture):
            return jnp.where(uncured & structure.known_cured(alive), jnp.inf, log_hazard)
        log_share = jax.nn.log_sigmoid(-with_cure.log_odds_of_cure(predictors, baseline, alive))
        if uncured:
            return jnp.where(log_share == -jnp.inf, jnp.inf, log_hazard - log_share)
        return log_hazard + log_share
    log_curve = with_cure.log_uncured_survival if uncured else structure.log_survival
    begun = (baseline > 0) | structure.known_cured(alive)
    hazard = jnp.where(begun, jnp.maximum(-log_curve(predictors, baseline, alive), 0.0), 0.0)
    return jnp.exp(-hazard) if request.natural else jnp.log(hazard)


@partial(compiled, static="kind")
def from_interval_scale(structure: Structure, values: Array, kind: str) -> Array:
    """Transform values from the scale of their intervals to that on which they are reported."""
    if kind == "cure":
        return jnp.exp(cast(CureStructure, structure).log_cure(values))
    if kind == "cure_given_survival":
        return jax.nn.sigmoid(values)
    return jnp.exp(values) if kind.endswith("hazard") else jnp.exp(-jnp.exp(values))


@partial(compiled, static="request")
def on_steps(
    structure: Structure, points: CellInputs, baseline: Array, request: Request
) -> CellValues:
    """Predict under a step baseline, given its cumulative value in each cell."""

    def value(predictors: Predictors, baseline: Array) -> Array:
        flat = Hazard(baseline, jnp.zeros(()), jnp.array(-jnp.inf))
        return cell_value(structure, request, predictors, flat, points)

    values, pull = jax.vjp(value, points.predictors, baseline)
    return (
        CellValues(values, *pull(jnp.ones_like(values))) if request.slopes else CellValues(values)
    )


@partial(compiled, static="request")
def on_smooth(
    spec: SmoothSpec, sample: Sample, vector: Array, points: CellInputs, request: Request
) -> CellValues:
    """Predict under a smooth baseline. `sample` supplies the bases and knots, and needs no rows."""

    def value(predictors: Predictors, vector: Array, cell: CellInputs) -> Array:
        predictors, cell = jax.tree.map(lambda x: x[None], (predictors, cell))
        stratum = None if sample.stratum is None else cell.stratum
        subjects = Subjects.of(spec, sample, vector, predictors, stratum)
        at = subjects.at(cell.time)
        if cell.lead is not None:
            at = at._replace(cumulative=at.cumulative + cell.lead)
        return cell_value(spec.structure, request, subjects.predictors, at, cell)[0]

    cells = partial(jax.vmap, in_axes=(0, None, 0))
    if not request.slopes:
        return CellValues(cells(value)(points.predictors, vector, points))
    values, slopes = cells(jax.value_and_grad(value, (0, 1)))(points.predictors, vector, points)
    return CellValues(values, *slopes)
