"""The whole estimator as a pure function of arrays and one weight per row."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxcure.kernels.compiling import compiled
from jaxcure.kernels.implicit import FitInputs, SolvedPoints, estimate_tangents, with_mesh
from jaxcure.kernels.loop import SolverState, Status
from jaxcure.kernels.objective import Linearisation, Objective
from jaxcure.kernels.problem import Problem
from jaxcure.kernels.sample import Arrays
from jaxcure.kernels.settings import own_settings
from jaxcure.kernels.solver import ConvergenceReport, Solver, assess_convergence
from jaxcure.kernels.spec import ModelSpec
from jaxcure.kernels.tangents import refusing_derivatives
from jaxcure.kernels.validity import prepare
from jaxcure.kernels.variance import Inference, infer

_FIRST_ONLY = "estimate has only first derivatives. For a second, take finite differences of them."


class Estimate(NamedTuple):
    """The result of `model.estimate`, with coefficients in the order of `Fit.tidy`.

    A coefficient is infinite if it runs to a boundary, and NaN if it is not identified or the fit
    failed. Its variance is then infinite and its covariances are NaN.

    `coefficients` and `loglik` have first derivatives in the weights, covariates and offsets, and
    in the parameter of a penalty, transformation or copula. Any other derivative is NaN, and so
    are all those of a fit that did not converge.

    Attributes:
        coefficients: The estimates.
        covariance: Their covariance matrix. Under a sparse penalty it is empty, of shape (0, 0).
        loglik: The log-likelihood at the maximum, or NaN if the fit failed.
        status: The number of a `Status`.
        steps: How many steps the solver took.

    Example:
        >>> model = jc.Transformation("Surv(time, event) ~ stage")
        >>> with jax.enable_x64(True):
        ...     estimate = model.estimate(model.arrays(data))
        >>> jc.Status(int(estimate.status)).name
        'CONVERGED'
    """

    coefficients: Float[Array, " p"]
    covariance: Float[Array, "p p"]
    loglik: Float[Array, ""]
    status: Int[Array, ""]
    steps: Int[Array, ""]


class Solution(NamedTuple):
    """A finished fit, with all that predictions and resampling need of it."""

    point: Float[Array, " size"]
    events: Float[Array, " slots"]
    steps: Int[Array, ""]
    convergence: ConvergenceReport
    cure_unseen: Bool[Array, ""]
    inference: Inference
    covariance: Float[Any, "p p"]  # on the user's scale
    slopes: Float[Array, "p dense"]  # of the reported parameters in the point
    flat: Float[Array, "dense dense"]  # the projection on flat directions, in units of `scale`
    scale: Float[Array, " dense"]
    diagnostics: PyTree = None  # from `Objective.diagnostics`


class Maximisation(NamedTuple):
    """Where a maximisation started, and how it ended."""

    start: Float[Array, " size"]
    state: SolverState


@partial(compiled, effort=Problem.compiler_effort)
def maximise(
    problem: Problem, perturbation: Float[Array, " p+1"], known: Float[Array, " size"] | None = None
) -> Maximisation:
    """Maximise from the usual start, moved by `perturbation`.

    A run that heads for a `known` maximum is left with the status `RUNNING`.
    """
    objective = problem.objective()
    solver = problem.solver
    start = objective.perturbed_start(objective.start(), perturbation)
    return Maximisation(
        start, solver.maximise(objective, solver.begin(objective, start), known=known)
    )


@partial(compiled, static="sandwich", effort=Problem.compiler_effort)
def summarise(problem: Problem, run: Maximisation, *, sandwich: bool) -> Solution:
    """Judge a run's convergence and find its variances, which only the best of several needs."""
    objective = problem.objective()
    return summarise_solution(objective, *run, objective.linearise(run.state.point), sandwich)


def solve(problem: Problem, perturbation: Float[Array, " p+1"], *, sandwich: bool) -> Solution:
    """Maximise from one start, and summarise the result."""
    return summarise(problem, maximise(problem, perturbation), sandwich=sandwich)


def summarise_solution(
    objective: Objective,
    start: Array,
    state: SolverState,
    linear: Linearisation,
    sandwich: bool,
    maximum: Array | None = None,
) -> Solution:
    """Assess the convergence of a finished maximisation, and find its variances.

    If the point has been moved since, as by a two-phase update, the variances are found at
    `maximum`.
    """
    maximum = state.point if maximum is None else maximum
    convergence = assess_convergence(objective, start, state)
    unseen = objective.spec.cure_unseen(objective.sample, objective.weighting)
    if linear.covariance is not None:
        # The last step is not evaluated. Far out towards a boundary it can spoil the curvature.
        spoilt = (convergence.status == Status.CONVERGED) & ~jnp.all(
            jnp.diagonal(linear.covariance) >= 0
        )
        convergence = convergence._replace(
            status=jnp.where(spoilt, jnp.int32(Status.STALLED), convergence.status),
            estimates=jnp.where(spoilt, jnp.nan, convergence.estimates),
        )
    at_zero = unseen & (convergence.status <= Status.UNIDENTIFIED)
    convergence = convergence._replace(
        status=jnp.where(at_zero, jnp.int32(Status.BOUNDARY), convergence.status)
    )
    inference = infer(objective, maximum, linear, sandwich)
    inference = inference._replace(vector=objective.vector(state.point))

    slopes = objective.terms(state.point).slopes
    covariance = jnp.zeros((0, 0))  # none holds after selection, and it could fill the memory
    if objective.sample.candidates is None:
        known = jnp.isfinite(convergence.estimates)
        unknown = jnp.where(jnp.eye(len(known), dtype=bool), jnp.inf, jnp.nan)
        covariance = jnp.where(
            known & known[:, None], slopes @ inference.covariance @ slopes.T, unknown
        )
    return Solution(
        point=maximum,
        events=objective.weighting.events,
        steps=state.steps,
        convergence=convergence,
        cure_unseen=unseen,
        inference=inference,
        covariance=covariance,
        slopes=slopes,
        flat=state.proposal.flat,
        scale=objective.scale(state.point),
        diagnostics=objective.diagnostics(state.point),
    )


def _pilot_fit(problem: Problem) -> tuple[Array, Array] | None:
    """Give the point and the estimates of the simpler model, if the knots need one."""
    if (simpler := problem.pilot()) is None:
        return None
    objective = with_knots(simpler).objective()
    start = objective.start()
    state = problem.solver.maximise(objective, problem.solver.begin(objective, start))
    return state.point, assess_convergence(objective, start, state).estimates


@partial(compiled, effort=Problem.compiler_effort)
def place_knots(problem: Problem) -> tuple[PyTree, Array | None]:
    """Return a smooth baseline's knots, and the pilot coefficients on whose time scale they lie."""
    return problem.objective().place_knots(_pilot_fit(problem))


def with_knots(problem: Problem) -> Problem:
    """Return the problem with its baseline's knots placed, if it needs any."""
    if not problem.spec.has_mesh:
        return problem
    mesh, pilot = place_knots(problem)
    return replace(problem, sample=problem.sample._replace(mesh=mesh, pilot=pilot))


@partial(jax.jit, static_argnames="sandwich")
def estimate(
    spec: ModelSpec, solver: Solver, arrays: Arrays, weights: Float[Array, " n"], *, sandwich: bool
) -> Estimate:
    """Check, sort, whiten and fit. No shape depends on the values, such as the number of events."""
    return _estimate(sandwich, FitInputs(spec, solver, arrays, weights))


@partial(jax.jit, static_argnames="sandwich")  # traced once for the value and the derivative
def _fit(inputs: FitInputs, sandwich: bool) -> tuple[Estimate, SolvedPoints]:
    spec, solver, arrays, weights = inputs
    sample, weights, valid, _ = prepare(spec, arrays, weights)
    problem = Problem.of(spec, solver, sample, weights)
    pilot = None
    if spec.has_mesh:
        pilot = _pilot_fit(problem)
        problem = with_mesh(problem, pilot)
    solution = solve(problem, jnp.zeros(len(sample.reach) + 1), sandwich=sandwich)
    status = jnp.where(valid, solution.convergence.status, jnp.int32(Status.INVALID_DATA))
    found = Estimate(
        coefficients=solution.convergence.estimates,
        covariance=solution.covariance,
        loglik=jnp.where(status <= Status.UNIDENTIFIED, solution.inference.loglik, jnp.nan),
        status=status,
        steps=solution.steps,
    )
    return found, SolvedPoints(solution.point, pilot)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _estimate(sandwich: bool, inputs: FitInputs) -> Estimate:
    return _fit(inputs, sandwich)[0]


@partial(_estimate.defjvp, symbolic_zeros=True)
def _estimate_jvp(
    sandwich: bool, primals: tuple[FitInputs], tangents: tuple[FitInputs]
) -> tuple[Estimate, Estimate]:
    with own_settings():  # under a caller's `jit`, JAX comes here after `estimate` has returned
        inputs = refusing_derivatives(_FIRST_ONLY, primals[0])
        found, points = _fit(inputs, sandwich)
        changes = estimate_tangents(inputs, tangents[0], points, found.status == Status.CONVERGED)
    whole: Any = np.zeros((), jax.dtypes.float0)
    return found, Estimate(*changes, status=whole, steps=whole)
