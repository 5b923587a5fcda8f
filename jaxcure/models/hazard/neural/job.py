"""The members of an ensemble as a job for the runner.

A network's output is an offset of an ordinary fit. So an epoch has three stages, as in local
scoring (Hastie and Tibshirani 1986):

1. The usual solver moves the linear terms and the baseline, with the networks held.
2. The held-out rows score the result.
3. AdamW moves the networks, by minibatches, on each row's quadratic model of the log-likelihood.
"""

from dataclasses import replace
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree, UInt32

from jaxcure.engine.job import Lane
from jaxcure.kernels import loop
from jaxcure.kernels.objective import Likelihood
from jaxcure.kernels.problem import Problem
from jaxcure.kernels.resampling import subkey
from jaxcure.models.hazard.neural.architecture import Architecture

_BATCH = 128
_FEWEST_BATCHES = 16  # in an epoch, so that in small data it still moves the networks
_PATIENCE = 15  # epochs without a better held-out score
_WEIGHT_DECAY = 0.1
# Held-out rows keep this much weight in stage 1. Without it a step baseline would have no jump at
# their events, and they no likelihood.
_TRACE = 0.01
_FIRST_STEPS = 50
_LATER_STEPS = 3

Vectors = tuple[Array, ...]  # one for each network


class Snapshot(NamedTuple):
    """A member at one epoch."""

    epoch: Int[Array, ""]
    weights: Vectors
    point: Float[Array, " size"]  # of the linear terms and the baseline


class TrainingMemory(NamedTuple):
    """What one epoch leaves for the next."""

    latest: Snapshot
    optimiser: PyTree
    best: Snapshot
    score: Float[Array, ""]  # the held-out log-likelihood of `best`


class EnsembleJob(eqx.Module):
    """The members of one ensemble. Replicate `k` trains member `k` on its half of the subjects."""

    problem: Problem  # with the networks' inputs among its linear terms
    places: tuple[int, ...] = eqx.field(static=True)  # of each network's part, in `spec.parts`
    architectures: tuple[Architecture, ...]
    # The networks train in single precision, which is faster and far finer than a minibatch.
    inputs: tuple[Float[Any, "n _"], ...]
    starts: tuple[Float[Any, "members _"], ...]
    shares: Float[Any, "members n"]  # of each row's weight, on which a member trains
    key: UInt32[Any, "2"]
    learning_rate: Float[Any, ""]
    max_epochs: int

    sequential_limit = 1  # so that the members spread over the cores, and the bar moves

    def _optimiser(self) -> Any:
        import optax  # slow to import, and only networks need it

        return optax.adamw(self.learning_rate, weight_decay=_WEIGHT_DECAY)

    def _weights(self, index: Array) -> tuple[Array, Array]:
        """Give the weights on which a member trains, and those that it holds out."""
        share = self.shares[index].astype(float)
        return self.problem.weights * share, self.problem.weights * (1 - share)

    def _objective(self, index: Array) -> Likelihood:
        trained, held_out = self._weights(index)
        problem = replace(self.problem, weights=2 * (trained + _TRACE * held_out))
        return cast(Likelihood, problem.objective())

    def _with_networks(self, objective: Likelihood, outputs: Vectors) -> Likelihood:
        """Add the networks' outputs to the offsets, centred over all the rows."""
        share = self.problem.weights / jnp.sum(self.problem.weights)
        offsets = list(objective.sample.offsets)
        for place, output in zip(self.places, outputs, strict=True):
            offsets[place] += output - share @ output
        return replace(objective, sample=objective.sample._replace(offsets=tuple(offsets)))

    def begin(self, index: Int[Array, ""]) -> Lane:
        """Set member `index` at its start."""
        objective = self._objective(index)
        first = Snapshot(jnp.int32(0), tuple(x[index] for x in self.starts), objective.start())
        lowest = jnp.asarray(-jnp.inf, float)
        memory = TrainingMemory(first, self._optimiser().init(first.weights), first, lowest)
        return Lane(index, loop.begin(jnp.zeros(1), 0, objective.opening_status(), memory))

    def maximise(self, lane: Lane, pause_after: int | None) -> Lane:
        """Train until the held-out score stops rising, or for `pause_after` epochs."""
        objective = self._objective(lane.context)

        def propose(point: Array, memory: TrainingMemory) -> loop.Proposal:
            memory, score = self._epoch(lane.context, objective, memory)
            # A score that is not a number stalls the loop, so a broken network cannot pass.
            value = jnp.where(jnp.isfinite(score), memory.score, jnp.nan)
            settled = memory.latest.epoch > memory.best.epoch + _PATIENCE
            return loop.Proposal(value, jnp.zeros_like(point), settled, jnp.zeros((0, 0)), memory)

        return lane._replace(state=loop.maximise(propose, lane.state, self.max_epochs, pause_after))

    def _epoch(
        self, index: Array, objective: Likelihood, memory: TrainingMemory
    ) -> tuple[TrainingMemory, Array]:
        """Run the three stages, and give the held-out score of the second."""
        epoch, weights, point = memory.latest
        trained, held_out = self._weights(index)
        networks = zip(self.architectures, weights, self.inputs, strict=True)
        outputs = tuple(x.outputs(w, inputs).astype(float) for x, w, inputs in networks)

        shifted = self._with_networks(objective, outputs)
        steps: Any = jnp.where(epoch == 0, _FIRST_STEPS, _LATER_STEPS)
        solver = replace(self.problem.solver, max_steps=steps)
        point = solver.maximise(shifted, solver.begin(shifted, point)).point
        vector = objective.vector(point)

        def total(outputs: Vectors) -> tuple[Array, Array]:
            rows = self._with_networks(objective, outputs).row_loglik(vector)
            rows = jnp.where(self.problem.weights > 0, rows, 0.0)
            return trained @ rows, held_out @ rows

        slopes, score = jax.grad(total, has_aux=True)(outputs)
        better = score > memory.score
        here = Snapshot(epoch, weights, point)
        best = jax.tree.map(lambda new, old: jnp.where(better, new, old), here, memory.best)

        key = subkey(self.key, index, epoch)
        weights, optimiser = self._descend(key, memory, trained, outputs, slopes)
        latest = Snapshot(epoch + 1, weights, point)
        return TrainingMemory(latest, optimiser, best, jnp.fmax(score, memory.score)), score

    def _descend(
        self, key: Array, memory: TrainingMemory, trained: Array, outputs: Vectors, slopes: Vectors
    ) -> tuple[Vectors, PyTree]:
        """Take one epoch's minibatch steps."""
        optimiser = self._optimiser()
        used = trained > 0
        count = jnp.sum(used)
        batches = max(len(used) // (2 * _BATCH), _FEWEST_BATCHES)
        drawn = jax.random.uniform(key, (batches, _BATCH), float) * count
        rows = jnp.flatnonzero(used, size=len(used))[drawn.astype(jnp.int32)]
        unit = jnp.sum(trained) / jnp.maximum(count, 1)
        # The squared score stands for the curvature, which in a mixture can be negative.
        curvatures = tuple(x**2 / jnp.where(used, trained, jnp.inf) / unit for x in slopes)
        models = outputs, tuple(x / unit for x in slopes), curvatures
        models = jax.tree.map(lambda x: x[rows].astype(jnp.float32), (self.inputs, *models))

        def loss(weights: Vectors, batch: PyTree) -> Array:
            found = jnp.float32(0)
            networks = zip(self.architectures, weights, *batch, strict=True)
            for architecture, own, inputs, output, slope, curvature in networks:
                change = architecture.outputs(own, inputs) - output
                found += jnp.mean(change * (curvature * change / 2 - slope))
            return found

        def step(carry: tuple[Vectors, PyTree], batch: PyTree) -> tuple[Any, None]:
            weights, state = carry
            updates, state = optimiser.update(jax.grad(loss)(weights, batch), state, weights)
            return (jax.tree.map(jnp.add, weights, updates), state), None

        return lax.scan(step, (memory.latest.weights, memory.optimiser), models)[0]

    def report(self, lane: Lane) -> dict[str, Array]:
        """Return a member as it was at its best epoch."""
        best = lane.state.proposal.memory.best
        return {
            "status": lane.state.status,
            "epoch": best.epoch,
            "vector": self._objective(lane.context).vector(best.point),
            **{f"weights {k}": x for k, x in zip(self.places, best.weights, strict=True)},
        }

    def bytes_per_replicate(self) -> int:
        """Estimate the working memory of one replicate."""
        sizes = [x.size for x in self.architectures]
        # A dense network has about the root of its weights in each layer.
        activations = sum(16 * int(size**0.5) for size in sizes) * len(self.problem.weights)
        return self.problem.step_bytes() + activations + 32 * sum(sizes)
