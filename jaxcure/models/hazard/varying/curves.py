"""The predictions of a step baseline with effects that vary with time."""

from functools import cached_property
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.linalg import block_diag

from jaxcure.kernels.settings import own_settings
from jaxcure.kernels.targets import EncodedRow
from jaxcure.models.hazard.cell_values import CellInputs, on_steps
from jaxcure.models.hazard.compiled_curves import predicted
from jaxcure.models.hazard.step.curves import StepCurves
from jaxcure.models.hazard.varying.cell_sums import CellSums, Timeline
from jaxcure.models.hazard.varying.functions import functions_at
from jaxcure.models.hazard.varying.likelihood import VaryingLikelihood
from jaxcure.results.prediction.blocks import GRADIENTS, blocks, padded
from jaxcure.results.prediction.curves import Cells, Request, Rows, beyond_rounding
from jaxcure.results.prediction.kept_times import step_times


class JumpSlopes(NamedTuple):
    """The cells' gradients in a baseline's jumps, as a total of some sums."""

    sums: tuple[CellSums, ...]

    def in_baseline(self, cells: np.ndarray) -> np.ndarray:
        """Give some cells' gradients in each slot's `L`."""
        return self.sums[0].timeline.on_sums(np.sum([x.gradients(cells) for x in self.sums], 0))

    def add_to(self, gradients: np.ndarray, target: np.ndarray, weight: np.ndarray) -> None:
        """Add the weighted cells' gradients in `L` to the rows that `target` numbers, in order."""
        some, firsts = np.unique(target, return_index=True)
        spans = map(slice, firsts, [*firsts[1:], None])
        on_jumps = [sum(x.total_gradient(own, weight[own]) for x in self.sums) for own in spans]
        gradients[some] += self.sums[0].timeline.on_sums(np.array(on_jumps))


class VaryingCurves(StepCurves):
    """The curves of subjects who each scale the jumps by their own varying effects."""

    hazard_remedy = " Fit with baseline=RoystonParmar(), and let the effects vary with 'log'."

    @cached_property
    def _timeline(self) -> Timeline:
        place = self._steps.keys % (len(self._times) + 1)
        times = np.pad(np.r_[0.0, self._times][place], (0, len(self._baseline) - len(place)))
        return Timeline(self.spec.groups, times, np.r_[np.flatnonzero(place == 0), len(place)])

    def _kept_times(self, least: int) -> np.ndarray:
        """Keep the cut points too, so that no step spans a change of an effect."""
        groups = self.spec.groups
        if not all(groups) or self.spec.sums_to_one:
            raise ValueError(
                "The fit cannot be coarsened. With an effect in log time, or with varying effects "
                "in a promotion-time model, a curve needs every jump. Use cut points, in "
                "MixtureCure or Transformation."
            )
        cohort = self.state.cohort
        return step_times(cohort, [cohort.arrays.event], least, sum(groups, ()))

    def cells(self, rows: Rows, row: np.ndarray, time: np.ndarray, request: Request) -> Cells:
        points = self._points(rows, row, time)
        with np.errstate(all="ignore"):  # the caller reports a prediction that overflows
            return self._cells(points, [x[row] for x in rows.loadings], request)

    def _cells(self, points: CellInputs, loadings: list[np.ndarray], request: Request) -> Cells:
        structure = self.shared_spec.structure
        timeline = self._timeline
        constant = len(structure.parts)
        effects = np.array(points.predictors[constant:])
        jumps = timeline.jumps(self._baseline)
        own = CellSums.of(timeline, effects, np.asarray(points.stratum), self._slot(points))
        baseline = own(jumps)
        sums = [own]
        if structure.normalised:
            total = own.to_the_end()(jumps)
            baseline = np.minimum(baseline / total, 1.0)
            sums = [own.times(1 / total), own.to_the_end().times(-baseline / total)]
        reached = baseline if points.lead is None else baseline + points.lead
        points = points._replace(predictors=points.predictors[:constant])
        with own_settings():
            found = on_steps(structure, *jax.tree.map(padded, (points, reached)), request)
            found = jax.tree.map(lambda x: np.asarray(x)[: len(baseline)], found)
        if found.by_predictor is None:
            return Cells(found.value, np.zeros((len(baseline), 0)))
        # The model fixes a probability of exactly 0 or 1, whatever its slopes come out as.
        fixed = found.value == 0 if request.natural else np.isinf(found.value)
        *slopes, slope = np.where(fixed, 0.0, [*found.by_predictor, found.direct])
        sums = [x.times(slope) for x in sums]
        functions = functions_at(timeline.groups, timeline.times, np)
        slopes += [sum(x(jumps * function) for x in sums) for function in functions]
        gradient = np.hstack([x[:, None] * y for x, y in zip(slopes, loadings, strict=True)])
        return Cells(found.value, gradient, across_slots=JumpSlopes(tuple(sums)))

    def moves_when_flat(self, cells: Cells) -> np.ndarray:
        sums = cells.across_slots.sums
        timeline = self._timeline
        with np.errstate(all="ignore"):
            drifts = timeline.jumps(cast(np.ndarray, self._steps.drift)).T
            follows = np.array([sum(x(drift) for x in sums) for drift in drifts]).T
            size = np.c_[cells.gradient, sums[0](timeline.jumps(self._baseline))]
            return beyond_rounding(cells.gradient @ self.fitted.flat + follows, size)

    def pointwise_variance(self, cells: Cells) -> np.ndarray:
        """Compute the cells' variances. Many in one slot share those of a few functions."""
        slopes: JumpSlopes = cells.across_slots
        loads = np.hstack([x.loads for x in slopes.sums])
        whole = np.c_[cells.gradient, loads]
        # A cell that the baseline does not move, such as a probability of cure, needs no more.
        moving = np.flatnonzero(loads.any(axis=1))
        variance = np.sum(cells.gradient @ self.covariance * cells.gradient, axis=1)
        slot = slopes.sums[0].slot[moving]
        slots, place, counts = np.unique(slot, return_inverse=True, return_counts=True)
        shared = counts > whole.shape[1]
        for members in (moving[slot == x] for x in slots[shared]):
            span = self._timeline.on_sums(np.vstack([x.span(members[0]) for x in slopes.sums]))
            covariance = self.covariance_of(block_diag(np.eye(len(self.vector)), span))
            variance[members] = np.sum(whole[members] @ covariance * whole[members], axis=1)
        alone = moving[~shared[place]]
        self.spread.expect(len(alone))
        for some in (alone[block] for block in blocks(len(alone), GRADIENTS)):
            variance[some] = self.variance(np.c_[cells.gradient[some], slopes.in_baseline(some)])
        return variance

    def errors(self, gradients: np.ndarray) -> np.ndarray:
        self.spread.expect(len(gradients))
        return super().errors(gradients)

    def covariance_of(self, gradients: np.ndarray) -> np.ndarray:
        self.spread.expect(len(gradients))
        return super().covariance_of(gradients)


def predicted_with_effects(
    objective: VaryingLikelihood, vector: Array, row: EncodedRow, kind: str, time: Array
) -> Float[Array, ""]:
    """Predict for one subject in compiled code, as `compiled_curves.predicted` does."""
    spec: Any = objective.spec
    sample = objective.sample
    pieces = list(zip(spec.parts, sample.bases, sample.split(vector), strict=True))
    effects = [own @ basis.whiten(row.design[part]) for part, basis, own in pieces]
    own = objective.for_subject(vector, jnp.concatenate(effects[len(spec.structure.parts) :]))
    return predicted(*own, row, kind, time)
