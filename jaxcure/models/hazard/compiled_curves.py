"""A hazard model's curves inside compiled code: for a study's predictions, and to simulate from."""

from collections.abc import Callable, Mapping
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcure.kernels.baselines.base import Hazard
from jaxcure.kernels.objective import Likelihood
from jaxcure.kernels.sample import Predictors, Sample
from jaxcure.kernels.sparse.objective import SparseLikelihood
from jaxcure.kernels.targets import EncodedRow
from jaxcure.models.hazard.cell_values import CellInputs, cell_value
from jaxcure.models.hazard.curves import HazardCurves
from jaxcure.models.hazard.smooth.spec import SmoothSpec
from jaxcure.models.hazard.smooth.subjects import Subjects
from jaxcure.models.hazard.spec import HazardSpec
from jaxcure.models.hazard.step.baseline import steps_of
from jaxcure.models.hazard.step.jumps import StepObjective
from jaxcure.results.prediction.curves import Request

_ROOTS, _WEIGHTS = np.polynomial.legendre.leggauss(48)
# Times are a power of the nodes, which suits a curve that is steep at zero.
_POWER = 3
_NODES = ((_ROOTS + 1) / 2) ** _POWER
_AREAS = _WEIGHTS / 2 * _POWER * ((_ROOTS + 1) / 2) ** (_POWER - 1)


def _on_steps(spec: HazardSpec, kind: str, cells: CellInputs, baseline: Array) -> Array:
    flat = Hazard(baseline, jnp.zeros(()), jnp.array(-jnp.inf))
    return cell_value(spec.structure, Request(kind, natural=True), cells.predictors, flat, cells)


def _on_smooth(
    spec: SmoothSpec, kind: str, cells: CellInputs, sample: Sample, vector: Array
) -> Array:
    stratum = None if sample.stratum is None else cells.stratum
    subjects = Subjects.of(spec, sample, vector, cells.predictors, stratum)
    at = subjects.at(cells.time)
    return cell_value(spec.structure, Request(kind, natural=True), subjects.predictors, at, cells)


def predicted(
    objective: Likelihood, vector: Array, row: EncodedRow, kind: str, time: Array
) -> Float[Array, ""]:
    """Predict a probability or a restricted mean for one subject, at the parameters `vector`."""
    if isinstance(objective, SparseLikelihood):
        vector, selected = objective.split(vector)
        objective = objective.held(selected)
    spec = objective.spec
    sample = objective.sample
    pieces = zip(spec.parts, sample.bases, sample.split(vector), strict=True)
    predictors = tuple(
        own @ basis.whiten(row.design[part]) + basis.offset(row.design[part]) + row.offset[part]
        for part, basis, own in pieces
    )
    last_event = objective.weighting.last_event[row.stratum[0]]

    def cells(times: Array, in_tail: Array) -> CellInputs:
        repeated = jax.tree.map(lambda x: jnp.repeat(x, len(times)), (predictors, row.stratum))
        return CellInputs(repeated[0], repeated[1], times, in_tail)

    is_mean = kind == "restricted_mean"
    curve = "survival" if is_mean else kind
    if isinstance(objective, StepObjective):
        starts, ends = _slot_times(objective, row.stratum[0])
        baseline = objective.accumulate(vector[objective.coefficients :])
        if is_mean:
            widths = jnp.minimum(ends, time) - jnp.minimum(starts, time)
            within = cells(jnp.zeros_like(starts), starts >= last_event)
            return widths @ _on_steps(spec, curve, within, baseline)
        here = baseline @ ((starts <= time) & (time < ends))
        return _on_steps(spec, curve, cells(time[None], time[None] > last_event), here[None])[0]
    times = time[None]
    weights = jnp.ones(1)
    if is_mean:  # in two stretches, since a curve may drop after the last event
        turn = jnp.minimum(last_event, time)
        times = jnp.concatenate([turn * _NODES, turn + (time - turn) * _NODES])
        weights = jnp.concatenate([turn * _AREAS, (time - turn) * _AREAS])
    return weights @ _on_smooth(spec, curve, cells(times, times > last_event), sample, vector)


def _slot_times(objective: StepObjective, stratum: Array) -> tuple[Array, Array]:
    """Find when each slot of one stratum starts and ends. Any other slot does both at infinity."""
    sample = objective.sample
    times = jnp.where(sample.event, sample.time, jnp.inf)
    starts = jax.ops.segment_min(times, sample.slot, objective.slots).at[sample.openings].set(0.0)
    starts = jnp.where(objective.slot_stratum == stratum, starts, jnp.inf)
    return starts, jnp.where(starts < jnp.inf, jnp.append(starts[1:], jnp.inf), jnp.inf)


def survival_of_rows(objective: Likelihood, vector: Array) -> Callable[[Array], Array]:
    """Give the survival of each of the sample's rows as a function of its own time.

    A step baseline is made continuous by joining its jumps. No tail is cut off.
    """
    spec = objective.spec
    sample = objective.sample
    rows = jnp.arange(len(sample.time))
    stratum = jnp.zeros_like(rows) if sample.stratum is None else sample.stratum
    predictors = sample.predictors(vector[: objective.coefficients])

    def cells(time: Array) -> CellInputs:
        return CellInputs(predictors, stratum, time, jnp.zeros(len(time), bool))

    if not isinstance(objective, StepObjective):
        return lambda time: _on_smooth(spec, "survival", cells(time), sample, vector)
    reached = objective.accumulate(vector[objective.coefficients :])[sample.slot]
    corner = sample.event & (objective.weighting.weights > 0)
    corner &= stratum == jnp.arange(sample.strata)[:, None]
    # The rows are in order of time, so a running maximum repeats the last corner.
    times, heights = (
        jax.lax.cummax(jnp.pad(jnp.where(corner, x, 0.0), ((0, 0), (1, 0))), axis=1)
        for x in (sample.time, reached)
    )

    def survival(time: Array) -> Array:
        every = jax.vmap(jnp.interp, (None, 0, 0))(time, times, heights)
        return _on_steps(spec, "survival", cells(time), every[stratum, rows])

    return survival


class FittedSurvival(eqx.Module):
    """A fit's survival function, with a step baseline made continuous by joining its jumps."""

    spec: HazardSpec
    last_events: Float[Any, " strata"]
    frame: Sample
    vector: Float[Any, " size"]
    times: Float[Any, " m"] | None
    baselines: Float[Any, "strata m"] | None  # at those times

    @classmethod
    def of(cls, curves: HazardCurves) -> "FittedSurvival":
        """Take the function from a fit's curves."""
        shared = curves.spec, curves.last_events, curves.fitted.frame, curves.vector
        if not curves.spec.step_baselines:
            return cls(*shared, None, None)
        steps = steps_of(curves.state)
        times = np.r_[0.0, steps.times]
        stratum, place = np.divmod(steps.keys, len(times))
        values = steps.baseline[: len(place)]
        own = (stratum == k for k in range(len(curves.last_events)))
        return cls(
            *shared, times, np.array([np.interp(times, times[place[x]], values[x]) for x in own])
        )

    def __call__(self, predictors: Predictors, stratum: Int[Array, " n"], time: Array) -> Array:
        """Give each subject's probability of surviving to its own time."""
        cells = CellInputs(predictors, stratum, time, time > jnp.asarray(self.last_events)[stratum])
        if self.times is None or self.baselines is None:
            frame, vector = jax.tree.map(jnp.asarray, (self.frame, self.vector))
            return _on_smooth(cast(SmoothSpec, self.spec), "survival", cells, frame, vector)
        times = self.times
        within = jnp.minimum(time, times[-1])
        every = jax.vmap(lambda x: jnp.interp(within, times, x))(jnp.asarray(self.baselines))
        return _on_steps(self.spec, "survival", cells, every[stratum, jnp.arange(len(time))])


COMPILED_CURVES: Mapping[str, Any] = {
    "predicted": predicted,
    "survival_function": FittedSurvival.of,
}
