"""The bootstrap as a job for the runner: the estimator at random weights."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxcure.kernels import resampling
from jaxcure.kernels.likelihood import Likelihood, weigh
from jaxcure.kernels.resampling import Resampler
from jaxcure.kernels.sample import Sample, padded_size
from jaxcure.kernels.solver import Solver, judge, term_matrix
from jaxcure.kernels.structures import Structure
from jaxcure.kernels.variance import influence
from jaxcure.replicates.runner import Lane

METHODS = ("multinomial", "exponential")

# Past this many subjects per row, a binomial for each row is cheaper than a draw for each subject.
_SUBJECTS_PER_ROW = 32


class Replicate(NamedTuple):
    estimates: Float[Array, " p"]
    status: Int[Array, ""]


class BootstrapJob(eqx.Module):
    """Replicates of one fit. Each begins at that fit's maximum, if it has one."""

    structure: Structure
    solver: Solver
    sample: Sample
    weights: Float[Array, " n"]
    point: Float[Array, " size"]
    events: Float[Array, " slots"]
    resampler: Resampler
    key: PRNGKeyArray
    warm: bool = eqx.field(static=True)

    def _likelihood(self, weights: Array) -> Likelihood:
        weighting = weigh(self.sample, weights, len(self.events))
        return Likelihood(self.structure, self.sample, weighting)

    def draw(self, index: Int[Array, ""]) -> Float[Array, " n"]:
        return self.resampler(jax.random.fold_in(self.key, index), self.weights)

    def begin(self, index: Int[Array, ""]) -> Lane:
        likelihood = self._likelihood(self.draw(index))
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
        likelihood = Likelihood(self.structure, self.sample, lane.context[0])
        return lane._replace(state=self.solver.climb(likelihood, lane.state, pause_after))

    def report(self, lane: Lane) -> Replicate:
        weighting, start = lane.context
        verdict = judge(Likelihood(self.structure, self.sample, weighting), start, lane.state)
        return Replicate(verdict.estimates, verdict.status)

    def bytes_per_replicate(self) -> int:
        # The row-sized intermediates of one step: a few per column, a few dozen besides.
        return 8 * len(self.weights) * (4 * len(self.sample.reach) + 32)

    @jax.jit
    def influence(self) -> Float[Array, "n p"]:
        """The derivative of the fitted coefficients in each row's weight."""
        whitened = influence(self._likelihood(self.weights), self.point, self.solver.parallel)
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
