"""Turn a sparse fit into an ordinary one, in which the selected terms are offsets.

Predictions, residuals and warnings then need to know nothing of the penalty.
"""

from dataclasses import replace
from typing import Any, cast

import jax

from jaxcure.kernels.compiler_options import Effort
from jaxcure.kernels.compiling import compiled
from jaxcure.kernels.problem import Problem
from jaxcure.kernels.settings import own_settings
from jaxcure.kernels.sparse.objective import SparseLikelihood
from jaxcure.results.state import FitState, SparseSolution

_MOST_TERMS = 12  # in a line of the summary


def with_selection_held(state: FitState) -> FitState:
    """Hold a sparse fit's penalised coefficients at their estimates. Any other fit is returned."""
    problem = state.problem
    solution = state.solution
    if problem.sample.candidates is None:
        return state
    with own_settings():
        offsets, bases = jax.device_get(_offsets_and_bases(problem, solution.point))
    sample = problem.sample._replace(offsets=offsets, bases=bases, candidates=None)
    own = len(solution.point) - sum(map(len, problem.sample.candidates))
    inference = solution.inference._replace(vector=solution.inference.vector[:own])
    return replace(
        state,
        problem=replace(problem, sample=sample),
        solution=solution._replace(point=solution.point[:own], inference=inference),
        sparse=SparseSolution(problem, solution),
    )


def with_penalty_named(state: FitState, penalty: str) -> FitState:
    """Add a sparse penalty to a fit's description, as the user stated it."""
    facts = {**state.description.facts, "Penalty": penalty}
    facts = {name: _abridged(fact) for name, fact in facts.items()}
    return replace(state, description=replace(state.description, facts=facts))


def _abridged(fact: str) -> str:
    """Leave out the middle of a long sum of terms."""
    terms = fact.split(" + ")
    return fact if len(terms) <= _MOST_TERMS else " + ".join([*terms[:5], "...", terms[-1]])


def _held(problem: Problem, point: jax.Array) -> tuple[Any, Any]:
    objective = cast(SparseLikelihood, problem.objective())
    sample = objective.held(objective.split(point)[1]).sample
    return sample.offsets, sample.bases


_offsets_and_bases = compiled(_held, effort=lambda _: Effort.NONE)
