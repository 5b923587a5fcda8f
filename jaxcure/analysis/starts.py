"""Maximise from several starting points, in case the first leads to a lower maximum."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxcure.engine import runner
from jaxcure.engine.cores import cores
from jaxcure.engine.executor import Placement
from jaxcure.engine.job import Reports
from jaxcure.engine.jobs.grid import GridJob
from jaxcure.kernels.estimator import Maximisation, Solution, maximise, place_knots, summarise
from jaxcure.kernels.loop import RUNNING, Status
from jaxcure.kernels.padding import narrowed, widened, widened_vector
from jaxcure.kernels.problem import Problem
from jaxcure.kernels.settings import own_settings
from jaxcure.kernels.spec import ModelSpec
from jaxcure.kernels.starts import highest, start_offsets
from jaxcure.options import whole_number

_DEFAULT_STARTS = 10
# Other maxima come from thin information, and in large data each start is costly.
_LARGEST_DESIGN = 250_000


def start_perturbations(problem: Problem, starts: int | None) -> np.ndarray:
    """Give each start's offset from the usual one. The model and its size set the default."""
    size = len(problem.sample.reach)
    if starts is None:
        small = np.count_nonzero(problem.weights) * size <= _LARGEST_DESIGN
        small &= problem.sample.candidates is None  # a sparse fit follows its path from zero
        starts = _DEFAULT_STARTS if problem.spec.several_maxima and small else 1
    return start_offsets(problem, whole_number("starts", starts, 1))


def best_of_starts(problem: Problem, sandwich: bool, starts: int | None) -> Solution:
    """Solve from each start, and give the highest solution that is not degenerate, in NumPy arrays.

    If all are degenerate it gives the first, with no log-likelihood.
    """
    wide = widened(problem)
    moves = [widened_vector(x, wide) for x in start_perturbations(problem, starts)]
    # Equations have no likelihood by which to prefer one root to another.
    moves = moves if problem.spec.has_likelihood else moves[:1]
    events = float(problem.weights @ problem.sample.event)
    degenerate = {}
    with own_settings():
        placed = jax.device_put(wide)
        runs = _distinct_runs(placed, moves)
        while runs:
            best = list(runs)[highest(list(map(_loglik, runs.values())), events)]
            found = jax.device_get(summarise(placed, runs.pop(best), sandwich=sandwich))
            solution = narrowed(found, wide, problem)
            if not is_degenerate(problem, solution):
                return solution
            degenerate[best] = solution
    unknown: Any = np.float64("nan")
    return degenerate[0]._replace(inference=degenerate[0].inference._replace(loglik=unknown))


def _distinct_runs(problem: Problem, moves: Sequence[np.ndarray]) -> dict[int, Maximisation]:
    """Maximise from each start, leaving out those that only lead to the first one's maximum."""
    if problem.sample.extent is None:
        return {start: maximise(problem, move) for start, move in enumerate(moves)}
    size = problem.spec.vector_size(len(problem.sample.reach), problem.sample.strata)
    # An array, and not `None`, so that every start runs the same program.
    none_known = np.full(size + problem.slots * problem.spec.step_baselines, np.nan)
    first = maximise(problem, moves[0], none_known)
    known = first.state.point if int(first.state.status) == Status.CONVERGED else none_known
    device = jax.default_device.value

    def finish(move: np.ndarray) -> Maximisation:
        with own_settings(), jax.default_device(device):  # both hold for one thread only
            return jax.block_until_ready(maximise(problem, move, known))

    with ThreadPoolExecutor(cores(), thread_name_prefix="jaxcure") as threads:
        later = list(threads.map(finish, moves[1:]))
    runs = {0: first}
    for start, run in enumerate(later, 1):
        if int(run.state.status) != RUNNING:
            runs[start] = run
        elif _loglik(run) > _loglik(first):  # so it cannot end there, wherever it was heading
            runs[start] = maximise(problem, moves[start], none_known)
    return runs


def _loglik(run: Maximisation) -> float:
    return float(run.state.proposal.value)


def with_knots_on_host(problem: Problem) -> Problem:
    """Place the knots as `estimator.with_knots` does, and keep them in NumPy arrays."""
    if not problem.spec.has_mesh:
        return problem
    with own_settings():
        mesh, pilot = jax.device_get(place_knots(widened(problem)))
    return replace(problem, sample=problem.sample._replace(mesh=mesh, pilot=pilot))


def is_degenerate(problem: Problem, solution: Solution) -> bool:
    """Say whether a solution lies where the likelihood has no upper bound."""
    status = solution.convergence.status
    return problem.spec.is_degenerate(problem.sample, status, solution.diagnostics)


def maximise_over_grid(
    problem: Problem,
    specs: Sequence[ModelSpec],
    starts: int | None,
    *,
    cells: int | None = None,
    places_knots: bool = False,
    device: str | None = None,
    sandwich: bool | None = None,
) -> Reports:
    """Fit several models to one sample as a batch, and report the highest start of each.

    Args:
        problem: The sample, its weights and the solver.
        specs: Models that differ only in their numbers, such as a copula's parameter.
        starts: As for `model.fit`, and so is `device`.
        cells: How many of the models to fit; by default all.
        places_knots: Whether each model needs knots of its own.
        sandwich: The kind of variance, if the estimates are to be reported.
    """
    cells = cells or len(specs)
    moves = start_perturbations(problem, starts)
    stacked = jax.tree.map(lambda *leaves: np.array(leaves), *specs)
    job = GridJob(problem, stacked, moves, places_knots, sandwich)
    [found] = runner.run([job], cells * len(moves), Placement(device))
    events = float(problem.weights @ problem.sample.event)
    best = highest(found["loglik"].reshape(cells, -1).T, events)
    return {name: rows[len(moves) * np.arange(cells) + best] for name, rows in found.items()}
