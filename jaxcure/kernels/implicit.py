"""Derivatives of an estimate, by the implicit function theorem.

The solver's loop is never differentiated. All that leads up to it is: the centring, the knots and
any pilot fit. At the solution the objective's `solution_tangent` takes the loop's place.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, PyTree

from jaxcure.kernels.objective import Objective
from jaxcure.kernels.problem import Problem
from jaxcure.kernels.sample import Arrays
from jaxcure.kernels.solver import Solver
from jaxcure.kernels.spec import ModelSpec
from jaxcure.kernels.tangents import is_moving, nan_between, tangent_of
from jaxcure.kernels.validity import prepare


class FitInputs(NamedTuple):
    """All that an estimate is a function of."""

    spec: ModelSpec
    solver: Solver
    arrays: Arrays
    weights: Float[Array, " n"]


class SolvedPoints(NamedTuple):
    """Where the solver stopped, in a fit and in any pilot fit that placed its knots."""

    point: Float[Array, " size"]
    pilot: tuple[Array, Array] | None  # as `Objective.place_knots` takes it


class EstimateTangents(NamedTuple):
    """The tangents of the real numbers in an `Estimate`."""

    coefficients: Float[Array, " p"]
    covariance: Float[Array, "p p"]
    loglik: Float[Array, ""]


def estimate_tangents(
    inputs: FitInputs, tangents: FitInputs, points: SolvedPoints, converged: Bool[Array, ""]
) -> EstimateTangents:
    """Carry the tangents of the inputs, of which some are symbolic zeros, to the estimate.

    A derivative that does not exist, or is not worked out, is NaN.
    """
    given, structure = jax.tree.flatten(tangents)
    marks = jax.tree.leaves(_differentiable(inputs))
    # A selection, so that nothing comes back from a fit that failed.
    used = [
        x if not is_moving(x) else _constant(x) if mark is False else jnp.where(converged, x, 0.0)
        for x, mark in zip(given, marks, strict=True)
    ]
    found = tangent_of(partial(_reported, points), inputs, jax.tree.unflatten(structure, used))
    coefficients, loglik = (jnp.where(converged, x, 0.0) for x in found)

    moving = [x for x in given if is_moving(x)]
    everywhere: list[Array | bool] = [True] * len(moving)
    unknown = [~(converged & mark) for x, mark in zip(given, marks, strict=True) if is_moving(x)]
    size = len(coefficients)
    width = size * (inputs.spec.sparse_penalty is None)  # of the covariance
    return EstimateTangents(
        coefficients + nan_between(moving, [*unknown], jnp.ones(size, bool)),
        nan_between(moving, everywhere, jnp.ones((width, width), bool)),
        loglik
        + nan_between(
            moving, [*unknown] if inputs.spec.has_likelihood else everywhere, jnp.bool(True)
        ),
    )


def _constant(tangent: Array) -> SymbolicZero:
    return SymbolicZero(jax.typeof(tangent))


def _differentiable(inputs: FitInputs) -> FitInputs:
    """Mark the inputs in which there are derivatives, by a flag for each array or each entry.

    Times act through their order. A row of weight zero is deleted, so nothing is known of it.
    """

    def marked(tree: PyTree, mark: bool) -> PyTree:
        return jax.tree.map(lambda _: mark, tree)

    arrays = inputs.arrays
    covariates = {"design": marked(arrays.design, True), "offset": marked(arrays.offset, True)}
    return FitInputs(
        marked(inputs.spec, True),
        marked(inputs.solver, False),
        replace(marked(arrays, False), **covariates),
        inputs.weights > 0,
    )


def _reported(points: SolvedPoints, inputs: FitInputs) -> tuple[Array, Array]:
    """Retrace a fit with its solutions known, to its coefficients and its log-likelihood."""
    spec, solver, arrays, weights = inputs
    sample, weights, _, _ = prepare(spec, arrays, weights)
    problem = Problem.of(spec, solver, sample, weights)
    if spec.has_mesh:
        pilot = points.pilot
        if pilot is not None and (simpler := problem.pilot()) is not None:
            pilot = _solution(with_mesh(simpler, None), pilot[0]), pilot[1]
        problem = with_mesh(problem, pilot)
    objective = problem.objective()
    coefficients = objective.terms(_solution(problem, points.point)).values
    # At a maximum the point's own move adds nothing to the value (the envelope theorem).
    loglik = objective.penalised_loglik(points.point) if spec.has_likelihood else jnp.zeros(())
    return coefficients, loglik


def with_mesh(problem: Problem, pilot: tuple[Array, Array] | None) -> Problem:
    """Return the problem with its knots placed, given the result of any pilot fit."""
    mesh, used = problem.objective().place_knots(pilot)
    return replace(problem, sample=problem.sample._replace(mesh=mesh, pilot=used))


@jax.custom_jvp
def _solution(problem: Problem, point: Array) -> Array:
    """Return a problem's known solution, whose reported entries then follow the problem."""
    return point


@partial(_solution.defjvp, symbolic_zeros=True)
def _solution_jvp(
    primals: tuple[Problem, Array], tangents: tuple[Problem, Array]
) -> tuple[Array, Array]:
    problem, point = primals

    def change_in(function: Callable[[Objective], PyTree]) -> PyTree:
        return tangent_of(lambda moved: function(moved.objective()), problem, tangents[0])

    change = problem.objective().solution_tangent(point, change_in)
    return point, jnp.pad(change, (0, len(point) - len(change)))
