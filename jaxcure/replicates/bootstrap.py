"""The bootstrap as a job for the runner: the estimator at random weights."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, UInt32

from jaxcure.kernels import resampling
from jaxcure.kernels.form import Form
from jaxcure.kernels.objective import Objective, weigh
from jaxcure.kernels.resampling import Resampler
from jaxcure.kernels.sample import Sample, padded_size
from jaxcure.kernels.solver import Solver, judge, step_bytes
from jaxcure.kernels.variance import influence
from jaxcure.replicates.job import Lane

METHODS = ("multinomial", "exponential")

# Past this many subjects per row, a binomial for each row is cheaper than a draw for each subject.
_SUBJECTS_PER_ROW = 32


class BootstrapJob(eqx.Module):
    """Replicates of one fit. Each begins at that fit's maximum, if it has one."""

    form: Form
    solver: Solver
    sample: Sample
    weights: Float[Array, " n"]
    point: Float[Array, " size"]
    events: Float[Array, " slots"]
    resampler: Resampler
    key: UInt32[ArrayLike, "2"]
    warm: bool = eqx.field(static=True)

    def objective(self, lane: Lane) -> Objective:
        return self.solver.objective(self.form, self.sample, lane.context[0])

    def _weigh(self, weights: Array) -> Objective:
        weighting = weigh(self.sample, weights, len(self.events))
        return self.solver.objective(self.form, self.sample, weighting)

    def draw(self, index: Int[Array, ""]) -> Float[Array, " n"]:
        return self.resampler(resampling.subkey(self.key, index), self.weights)

    def begin(self, index: Int[Array, ""]) -> Lane:
        objective = self._weigh(self.draw(index))
        start = objective.restart(self.point, self.events) if self.warm else objective.start()
        context = (objective.weighting, start[: objective.dense])
        return Lane(context, self.solver.begin(objective, start))

    def climb(self, lane: Lane, pause_after: int | None) -> Lane:
        state = self.solver.climb(self.objective(lane), lane.state, pause_after)
        return lane._replace(state=state)

    def report(self, lane: Lane) -> dict[str, Array]:
        verdict = judge(self.objective(lane), lane.context[1], lane.state)
        return {"estimate": verdict.estimates, "status": verdict.status}

    def bytes_per_replicate(self) -> int:
        sample = self.sample
        paths = sample.subject is not None
        return step_bytes(self.form, len(self.weights), len(sample.reach), sample.strata, paths)

    @jax.jit
    def influence(self) -> Float[Array, "n p"]:
        """The derivative of the fitted parameters in each row's weight."""
        objective = self._weigh(self.weights)
        whitened = influence(objective, self.point, objective.linearise(self.point).leading)
        return whitened @ objective.terms(self.point).slopes.T


def choose_resampler(
    method: str, sample: Sample, weights: np.ndarray, frequencies: bool
) -> Resampler:
    """Frequencies are resampled as repeated rows or subjects would be."""
    if sample.unit is None:
        return _resampler(method, weights[weights > 0], frequencies)
    return resampling.ByUnit(_resampler(method, by_unit(sample, weights), frequencies), sample.unit)


def by_unit(sample: Sample, weights: np.ndarray) -> np.ndarray:
    """The weight of each subject or cluster, as `resampling.unit_weights` has it."""
    assert sample.unit is not None
    own = np.zeros(sample.unit.max() + 1)
    np.maximum.at(own, sample.unit, weights)
    return own


def _resampler(method: str, weights: np.ndarray, frequencies: bool) -> Resampler:
    by_row = not frequencies or bool(np.all(weights == 1))
    if method == "exponential":
        return resampling.PerturbRows() if by_row else resampling.PerturbSubjects()
    if by_row:
        return resampling.DrawRows(len(weights))
    subjects = max(round(float(weights.sum())), 1)
    if subjects > _SUBJECTS_PER_ROW * len(weights):
        return resampling.DrawCounts(float(subjects))
    return resampling.DrawSubjects(subjects, padded_size(subjects))


def canonical_order(sample: Sample, weights: np.ndarray) -> np.ndarray:
    """Break ties in time by content, so that a seed's replicates ignore the table's row order."""
    if sample.unit is not None:  # units are drawn, and they are in the order of their labels
        return np.arange(len(weights))
    content = np.vstack([*sample.columns, *sample.offsets])
    # Single precision hides the rounding by which equal rows may differ.
    signature = (np.cos(np.arange(1, len(content) + 1)) @ content).astype(np.float32)
    ties = (weights, signature, sample.background, sample.entry, sample.right, ~sample.event)
    keys = (*ties, sample.time, sample.stratum, weights == 0)
    return np.lexsort([key for key in keys if key is not None])
