"""A grid of transformations and numbers of knots as a job for the runner."""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxcure.kernels.estimator import ready
from jaxcure.kernels.form import Form
from jaxcure.kernels.objective import Objective
from jaxcure.kernels.probes import free_parameters, height
from jaxcure.kernels.problem import Problem
from jaxcure.kernels.solver import judge, step_bytes
from jaxcure.kernels.transforms import EitherFamily
from jaxcure.replicates import runner
from jaxcure.replicates.job import Lane, Reports
from jaxcure.replicates.machine import Placement
from jaxcure.replicates.starts import highest, nudges


class GridJob(eqx.Module):
    """Replicate `k` climbs in cell `k // starts` from start `k % starts`."""

    problem: Problem
    transforms: Float[ArrayLike, "cells 2"]  # as `EitherFamily` has them
    knots: Int[ArrayLike, " cells"] | None  # without them the sample's mesh is kept
    nudges: Float[ArrayLike, "starts p+1"]

    def _form(self, index: Array) -> Form:
        form, cell = self.problem.form, index // jnp.shape(self.nudges)[0]
        transform = EitherFamily(*jnp.asarray(self.transforms)[cell])
        form = eqx.tree_at(lambda x: x.structure.transform, form, transform)
        if self.knots is None:
            return form
        return eqx.tree_at(lambda x: x.baseline.count, form, jnp.asarray(self.knots)[cell])

    def _objective(self, lane: Lane) -> Objective:
        index, mesh, _ = lane.context
        sample = self.problem.sample._replace(mesh=mesh)
        return replace(self.problem, form=self._form(index), sample=sample).objective()

    def begin(self, index: Int[Array, ""]) -> Lane:
        problem, moves = replace(self.problem, form=self._form(index)), jnp.asarray(self.nudges)
        objective = (problem if self.knots is None else ready(problem)).objective()
        start = objective.nudged(objective.start(), moves[index % len(moves)])
        context = (index, objective.sample.mesh, start[: objective.dense])
        return Lane(context, problem.solver.begin(objective, start))

    def climb(self, lane: Lane, pause_after: int | None) -> Lane:
        state = self.problem.solver.climb(self._objective(lane), lane.state, pause_after)
        return lane._replace(state=state)

    def report(self, lane: Lane) -> dict[str, Array]:
        objective = self._objective(lane)
        status = judge(objective, lane.context[2], lane.state).status
        size = jnp.asarray(free_parameters(objective.form, objective.sample))
        return {"loglik": height(objective, lane.state.point), "status": status, "parameters": size}

    def bytes_per_replicate(self) -> int:
        form, sample = self.problem.form, self.problem.sample
        paths = sample.subject is not None
        return step_bytes(form, len(sample.time), len(sample.reach), sample.strata, paths)


def climb_grid(
    problem: Problem,
    transforms: np.ndarray,
    knots: np.ndarray | None,
    starts: int | None,
    *,
    cells: int,
    device: str | None = None,
) -> Reports:
    """The report of the highest climb, in each of the first `cells`."""
    moves, events = nudges(problem, starts), float(problem.weights @ problem.sample.event)
    [found] = runner.run(
        [GridJob(problem, transforms, knots, moves)],
        cells * len(moves),
        Placement(device),
        client=None,
        checkpoint=None,
        progress=False,
    )
    best = [highest(climbs, events) for climbs in found["loglik"].reshape(cells, -1).tolist()]
    return {name: rows.reshape(cells, -1)[np.arange(cells), best] for name, rows in found.items()}
