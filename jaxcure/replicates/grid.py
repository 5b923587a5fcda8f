"""One sample under a grid of transformations, knots or copulas, as a job for the runner."""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxcure.kernels.copulas import Copula
from jaxcure.kernels.estimator import conclude, ready
from jaxcure.kernels.form import Form
from jaxcure.kernels.objective import Objective
from jaxcure.kernels.probes import free_parameters, height
from jaxcure.kernels.problem import Problem
from jaxcure.kernels.solver import judge
from jaxcure.kernels.transforms import EitherFamily
from jaxcure.replicates import runner
from jaxcure.replicates.job import Lane, Reports
from jaxcure.replicates.machine import Placement
from jaxcure.replicates.starts import highest, nudges


class Grid(NamedTuple):
    """What changes from cell to cell. The problem's own is kept of whatever is `None`."""

    transforms: Float[ArrayLike, "cells 2"] | None = None  # as `EitherFamily` has them
    knots: Int[ArrayLike, " cells"] | None = None
    copulas: Copula | None = None  # with the cells along its leaves


class GridJob(eqx.Module):
    """Replicate `k` climbs in cell `k // starts` from start `k % starts`."""

    problem: Problem
    grid: Grid
    nudges: Float[ArrayLike, "starts p+1"]
    sandwich: bool | None = eqx.field(static=True)  # the kind of variance, if any is reported

    def _form(self, index: Array) -> Form:
        form, cell = self.problem.form, index // jnp.shape(self.nudges)[0]
        transform, knots, copula = jax.tree.map(lambda x: jnp.asarray(x)[cell], self.grid)
        if transform is not None:
            form = eqx.tree_at(lambda x: x.structure.transform, form, EitherFamily(*transform))
        if knots is not None:
            form = eqx.tree_at(lambda x: x.baseline.count, form, knots)
        return form if copula is None else eqx.tree_at(lambda x: x.rival.copula, form, copula)

    def _objective(self, lane: Lane) -> Objective:
        index, mesh, _ = lane.context
        sample = self.problem.sample._replace(mesh=mesh)
        return replace(self.problem, form=self._form(index), sample=sample).objective()

    def begin(self, index: Int[Array, ""]) -> Lane:
        problem, moves = replace(self.problem, form=self._form(index)), jnp.asarray(self.nudges)
        objective = (problem if self.grid.knots is None else ready(problem)).objective()
        start = objective.nudged(objective.start(), moves[index % len(moves)])
        context = (index, objective.sample.mesh, start[: objective.dense])
        return Lane(context, problem.solver.begin(objective, start))

    def climb(self, lane: Lane, pause_after: int | None) -> Lane:
        state = self.problem.solver.climb(self._objective(lane), lane.state, pause_after)
        return lane._replace(state=state)

    def report(self, lane: Lane) -> dict[str, Array]:
        objective, start, state = self._objective(lane), lane.context[2], lane.state
        status = judge(objective, start, state).status
        size = jnp.asarray(free_parameters(objective.form, objective.sample))
        report = {"loglik": height(objective, state.point), "status": status, "parameters": size}
        if self.sandwich is None:
            return report
        fit = conclude(objective, start, state, objective.linearise(state.point), self.sandwich)
        return report | {
            "verdict": fit.verdict.estimates,
            "reached": fit.verdict.reached,
            "covariance": fit.covariance,
            "whitened_covariance": fit.inference.covariance,
            "flat": fit.flat,
        }

    def bytes_per_replicate(self) -> int:
        return self.problem.step_bytes()


def climb_grid(
    problem: Problem,
    grid: Grid,
    starts: int | None,
    *,
    cells: int,
    device: str | None = None,
    sandwich: bool | None = None,
) -> Reports:
    """The report of the highest climb, in each of the first `cells`."""
    moves, events = nudges(problem, starts), float(problem.weights @ problem.sample.event)
    [found] = runner.run(
        [GridJob(problem, grid, moves, sandwich)],
        cells * len(moves),
        Placement(device),
        client=None,
        checkpoint=None,
        progress=False,
    )
    best = [highest(climbs, events) for climbs in found["loglik"].reshape(cells, -1).tolist()]
    return {name: rows[len(moves) * np.arange(cells) + best] for name, rows in found.items()}
