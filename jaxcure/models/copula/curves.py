"""The curves of a cure model with a dependent competing cause."""

from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxcure.analysis.fitted_curves import plot_incidence
from jaxcure.kernels.compiling import compiled
from jaxcure.kernels.objective import Outcome
from jaxcure.kernels.settings import own_settings
from jaxcure.models.copula.spec import CopulaSpec
from jaxcure.models.hazard.cell_values import CellInputs, CellValues, on_steps
from jaxcure.models.hazard.step.baseline import slot_keys
from jaxcure.models.hazard.step.curves import StepCurves
from jaxcure.models.hazard.structures import Mixture, NoCure
from jaxcure.plots.axes import FITTED
from jaxcure.results.prediction.blocks import GRADIENTS, blocks, padded
from jaxcure.results.prediction.curves import Cells, Request, Rows
from jaxcure.results.prediction.kept_times import step_times

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# These depend on both baselines, at every time up to their own.
_JOINT = ("cumulative_incidence", "competing_incidence", "event_free", "cure_given_survival")
_COMPETING = "competing_survival"


Sums = Float[Array, "2 slots"]  # each cause's `L`


class Place(NamedTuple):
    """Where a subject's stratum and times lie among the slots."""

    first: Int[Array, ""]  # the slot that opens its stratum
    last: Int[Array, ""]  # that of the curable cause's last event there
    slot: Int[Array, "..."]  # of each time
    cured: Bool[Array, "..."]  # whether survival to it shows cure


def _subject(
    spec: CopulaSpec, predictors: Float[Array, " 3"], sums: Sums, place: Place
) -> dict[str, Array]:
    """Compute one subject's joint predictions at some times."""
    mixture = cast(Mixture, spec.structure)
    competing_cause = spec.competing_cause
    opening, last, slot, cured = place
    uncured = jnp.exp(mixture.log_uncured(predictors[0]))
    cure = jnp.exp(mixture.log_cure(predictors[0]))
    first = mixture.transform(sums[0] * jnp.exp(predictors[1]))
    second = competing_cause.transform(sums[1] * jnp.exp(predictors[2]))

    def both(a: Array, b: Array) -> Array:
        return jnp.exp(-competing_cause.copula.joint(a, b)[0])

    hazard = competing_cause.copula.joint(first, second)[0]
    free = jnp.exp(-hazard)
    # Where both causes jump at once, either is as likely to come first.
    tilt = both(first[:-1], second[1:]) - both(first[1:], second[:-1])
    falls = jnp.stack([tilt - jnp.diff(free), -tilt - jnp.diff(free)]) / 2
    rises = (jnp.diff(sums) > 0) & (jnp.arange(falls.shape[1]) >= opening)
    falls = jnp.pad(jnp.where(rises, falls, 0.0), ((0, 0), (1, 0)))
    own, other = jnp.cumsum(falls, axis=1)[:, jnp.where(cured, last, slot)]
    anyone = jnp.sum(sums[:, slot], axis=0) > 0
    log_odds = mixture.log_cure(predictors[0]) - mixture.log_uncured(predictors[0])
    event_free = uncured * jnp.where(cured, 0.0, free[slot]) + cure * jnp.exp(-second[slot])
    return {
        # Under the zero tail, the uncured who are left fail just after the last event.
        "cumulative_incidence": uncured * (own + jnp.where(cured, free[last], 0.0)),
        "competing_incidence": uncured * other - cure * jnp.expm1(-second[slot]),
        "event_free": jnp.where(anyone | cured, event_free, 1.0),
        "cure_given_survival": jnp.where(cured, jnp.inf, log_odds + (hazard - second)[slot]),
    }


@partial(compiled, static="request")
def joint_cells(
    spec: CopulaSpec,
    predictors: Float[Array, "cells 3"],
    sums: Sums,
    places: Place,
    request: Request,
) -> tuple[Array, tuple[Array, Array]]:
    """Compute joint predictions, and their slopes in the predictors and in the baselines."""

    def value(predictors: Array, sums: Array, place: Place) -> Array:
        found = _subject(spec, predictors, sums, place)
        if request.kind == "cure_given_survival":
            return found[request.kind]
        share = jnp.clip(found[request.kind], 0.0, 1.0)
        return share if request.natural else jnp.log(-jnp.log(share))

    cells = jax.vmap(jax.value_and_grad(value, (0, 1)), in_axes=(0, None, 0))
    return cells(predictors, sums, places)


@compiled
def incidences(
    spec: CopulaSpec,
    predictors: Float[Array, "subjects 3"],
    sums: Sums,
    places: Place,
) -> Float[Array, "2 subjects times"]:
    """Compute the cumulative incidence of each cause, for every subject at every time."""
    found = jax.vmap(lambda one, place: _subject(spec, one, sums, place))(predictors, places)
    return jnp.stack([found["cumulative_incidence"], found["competing_incidence"]])


class CopulaCurves(StepCurves):
    """The predictions of a copula model. Kinds that other models have are the curable margin's."""

    kinds = tuple(dict.fromkeys((*StepCurves.kinds, *_JOINT, _COMPETING)))
    averaged = (*StepCurves.averaged, *_JOINT[:3], _COMPETING)

    hazard_remedy = ""
    read_every_jump = (*StepCurves.read_every_jump, "incidence")

    def _kept_times(self, least: int) -> np.ndarray:
        cohort = self.state.cohort
        event = cohort.arrays.event
        return step_times(cohort, [event, cohort.failed & ~event], least)

    def usual_kind(self, at_times: bool) -> str:
        return "cumulative_incidence" if at_times else "cure"

    def outcome_kinds(self) -> dict[int, str]:
        return {1: "cumulative_incidence", 2: "competing_incidence"}

    @property
    def _competing_slot(self) -> int:
        return len(self._baseline) // 2

    def block(self, kind: str) -> int:
        return GRADIENTS if kind in _JOINT else super().block(kind)

    def default_times(self) -> np.ndarray:
        return self._times

    def _place(self, stratum: np.ndarray, time: np.ndarray) -> Place:
        """Locate some subjects' times among the slots. `time` may have a further axis."""

        def slot(stratum: np.ndarray, time: np.ndarray) -> Any:
            key = slot_keys(self._times, stratum, time)
            return np.searchsorted(self._steps.keys, key, side="right") - 1

        last = self.last_events[stratum]
        own = stratum.reshape(-1, *[1] * (time.ndim - 1))
        in_tail = time > self.last_events[own]
        alive = Outcome(np.zeros_like(in_tail), in_tail, time == np.inf)  # type: ignore[arg-type]
        cured: Any = np.asarray(self.spec.structure.known_cured(alive))
        first = slot(stratum, np.full(len(stratum), -1.0))
        return Place(first, slot(stratum, last), slot(own, time), cured)

    def cells(self, rows: Rows, row: np.ndarray, time: np.ndarray, request: Request) -> Cells:
        if request.kind not in _JOINT:
            found = super().cells(rows, row, time, request)
            if request.kind == _COMPETING and found.slot is not None:
                return found._replace(slot=found.slot + self._competing_slot)
            return found
        predictors = padded(np.column_stack([x[row] for x in rows.predictors]), GRADIENTS)
        with own_settings():
            places = self._place(padded(rows.stratum[row], GRADIENTS), padded(time, GRADIENTS))
            sums = self._baseline.reshape(2, -1)
            slopes = joint_cells(self.spec, predictors, sums, places, request._replace(slopes=True))
            slopes = jax.device_get(slopes)
        value, (by_predictor, by_sum) = jax.tree.map(lambda x: np.asarray(x)[: len(row)], slopes)
        through = (by_predictor[:, [k]] * x[row] for k, x in enumerate(rows.loadings))
        gradient = np.hstack([*through, by_sum.reshape(len(row), -1)])
        return Cells(value, np.where(np.isinf(value)[:, None], 0.0, gradient))

    def depend_on_faults(
        self, rows: Rows, row: np.ndarray, time: np.ndarray, kind: str
    ) -> np.ndarray:
        if kind not in (*_JOINT, _COMPETING):
            return super().depend_on_faults(rows, row, time, kind)
        found = self._ingredient_moves(rows, row, time, _COMPETING)
        if kind == _COMPETING:
            return found
        # Unlike the margin, these still depend on the latency in the zero tail.
        before_tail = np.minimum(time, self.last_event_times(rows, row))
        return found | super().depend_on_faults(rows, row, before_tail, "survival")

    def _evaluate(self, points: CellInputs, request: Request) -> CellValues:
        unmoved = (jnp.zeros(len(points.time)),)
        if request.kind != _COMPETING:
            found = super()._evaluate(points._replace(predictors=points.predictors[:2]), request)
            return found._replace(by_predictor=found.by_predictor and found.by_predictor + unmoved)
        own = points._replace(predictors=points.predictors[2:])
        baseline = self._baseline[self._slot(points) + self._competing_slot]
        margin = NoCure(self.spec.competing_cause.transform)
        found = on_steps(margin, own, baseline, request._replace(kind="survival"))
        return found._replace(by_predictor=found.by_predictor and 2 * unmoved + found.by_predictor)

    def mean_incidences(self, members: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Average each cause's cumulative incidence over some fitted rows, with their weights."""
        predictors = np.column_stack(self.rows(None, "survival").predictors)[members]
        weights = self.state.cohort.weights[members]
        stratum = self.state.cohort.stratum[members]
        sums = self._baseline.reshape(2, -1)
        totals = np.zeros((2, len(times)))
        for block in blocks(len(members), GRADIENTS):
            with own_settings():
                some = padded(predictors[block], GRADIENTS)
                grid = np.broadcast_to(times, (len(some), len(times)))
                places = self._place(padded(stratum[block], GRADIENTS), grid)
                found = incidences(self.spec, some, sums, places)
                totals += weights[block] @ np.asarray(found)[:, : len(block)]
        return totals / weights.sum()


def plot_both_causes(
    curves: CopulaCurves,
    by: str | None,
    ax: "Axes | None",
    bands: bool = True,
    at_risk: bool = True,
) -> "Axes":
    """Draw each cause's mean fitted incidence over its Aalen-Johansen estimate."""
    cohort = curves.state.cohort
    causes = {"": cohort.arrays.event, ", competing cause": cohort.failed & ~cohort.arrays.event}
    times = curves.plot_times()

    def fitted(members: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        return [(np.r_[0, times], np.r_[0, y]) for y in curves.mean_incidences(members, times)]

    return plot_incidence(curves.state, causes, fitted, FITTED, by, ax, bands, at_risk)
