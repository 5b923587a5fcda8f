"""The bootstrap as a job for the runner: the estimator at random weights."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, UInt32

from jaxcure.kernels import resampling
from jaxcure.kernels.likelihood import Likelihood, step_bytes, weigh
from jaxcure.kernels.resampling import Resampler
from jaxcure.kernels.sample import Sample, padded_size
from jaxcure.kernels.solver import Solver, judge, term_matrix
from jaxcure.kernels.structures import Structure
from jaxcure.kernels.variance import influence
from jaxcure.replicates.job import Lane

METHODS = ("multinomial", "exponential")

# Past this many subjects per row, a binomial for each row is cheaper than a draw for each subject.
_SUBJECTS_PER_ROW = 32


class BootstrapJob(eqx.Module):
    """Replicates of one fit. Each begins at that fit's maximum, if it has one."""

    structure: Structure
    solver: Solver
    sample: Sample
    weights: Float[Array, " n"]
    point: Float[Array, " size"]
    events: Float[Array, " slots"]
    resampler: Resampler
    key: UInt32[ArrayLike, "2"]
    warm: bool = eqx.field(static=True)

    def likelihood(self, lane: Lane) -> Likelihood:
        return Likelihood(self.structure, self.sample, lane.context[0])

    def _weigh(self, weights: Array) -> Likelihood:
        weighting = weigh(self.sample, weights, len(self.events))
        return Likelihood(self.structure, self.sample, weighting)

    def draw(self, index: Int[Array, ""]) -> Float[Array, " n"]:
        return self.resampler(resampling.subkey(self.key, index), self.weights)

    def begin(self, index: Int[Array, ""]) -> Lane:
        likelihood = self._weigh(self.draw(index))
        if self.warm:
            # To first order a jump is proportional to its events.
            events = likelihood.weighting.events
            ratio = jnp.where(events > 0, events / self.events, 1.0)
            start = self.point.at[likelihood.coefficients :].add(jnp.log(ratio))
        else:
            start = likelihood.start()
        context = (likelihood.weighting, start[: likelihood.coefficients])
        return Lane(context, self.solver.begin(likelihood, start))

    def climb(self, lane: Lane, pause_after: int | None) -> Lane:
        state = self.solver.climb(self.likelihood(lane), lane.state, pause_after)
        return lane._replace(state=state)

    def report(self, lane: Lane) -> dict[str, Array]:
        verdict = judge(self.likelihood(lane), lane.context[1], lane.state)
        return {"estimate": verdict.estimates, "status": verdict.status}

    def bytes_per_replicate(self) -> int:
        return step_bytes(len(self.weights), len(self.sample.reach))

    @jax.jit
    def influence(self) -> Float[Array, "n p"]:
        """The derivative of the fitted coefficients in each row's weight."""
        whitened = influence(self._weigh(self.weights), self.point, self.solver.parallel)
        return whitened @ term_matrix(self.sample).T


def choose_resampler(method: str, weights: np.ndarray, frequencies: bool) -> Resampler:
    """`weights` are those of the real rows. Frequencies are resampled as repeated rows would be."""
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
    content = np.vstack([*sample.columns, *sample.offsets])
    # Single precision hides the rounding by which equal rows may differ.
    signature = (np.cos(np.arange(1, len(content) + 1)) @ content).astype(np.float32)
    return np.lexsort((weights, signature, ~sample.event, sample.time, weights == 0))
