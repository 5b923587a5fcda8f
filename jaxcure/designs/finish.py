"""Take the weighted fit of a case-cohort sample on to its variance and its update."""

from dataclasses import replace

import jax
import numpy as np

from jaxcure.analysis.starts import with_knots_on_host
from jaxcure.engine import runner
from jaxcure.engine.jobs.bootstrap import replicates_of
from jaxcure.kernels.designs import update
from jaxcure.kernels.loop import Status
from jaxcure.kernels.settings import own_settings
from jaxcure.results.state import FitState

_WORKING_FAILED = (
    "The working model did not converge, so there is no update, and the table shows the weighted "
    "estimates. Use estimator='ipw', or another auxiliary."
)
_FEWEST_CONVERGED = 0.9


def finish_case_cohort(state: FitState, bootstrap: int | None, seed: int) -> FitState:
    """Add the design's variance to a weighted fit, and any update by the working model."""
    design = state.design
    phases = state.phases
    assert design is not None
    assert phases is not None
    if state.sparse is not None:  # no variance holds after selection
        return state
    if state.status != Status.CONVERGED:
        facts = {**design.facts, "Estimator": "ipw, with its probabilities taken as known"}
        design = replace(design, facts=facts, phases=replace(phases, working=None))
        return replace(state, design=design)
    if phases.working is not None:
        phases = replace(phases, working=with_knots_on_host(phases.working))
    with own_settings():
        found = update.finish(state.problem, phases, state.solution.point)
        weighted, solution, phases = jax.device_get(found)
    failed = solution.convergence.status != Status.CONVERGED
    state = replace(
        state,
        problem=replace(state.problem, sampling=phases.sampling),
        solution=solution._replace(steps=state.solution.steps),
        design=replace(
            design,
            phases=phases,
            weighted=None if phases.update is None else weighted,
            trouble=_WORKING_FAILED * bool(failed),
        ),
    )
    return state if bootstrap is None or failed else _by_bootstrap(state, bootstrap, seed)


def _by_bootstrap(state: FitState, replicates: int, seed: int) -> FitState:
    """Redo the update from bootstrap covariances, as in section 3.3.3 of Cao (2024).

    The weighted fit and both fits of the working model are repeated under exponential weights.
    """
    design = state.design
    phases = state.phases
    solution = state.solution
    assert design and design.weighted and phases and phases.update  # noqa: PT018
    job, _ = replicates_of(state.problem, solution, phases, "exponential", False, seed)
    [reports] = runner.run([job], replicates, progress=None)
    draws = np.c_[reports["weighted"], reports["difference"]][reports["status"] == Status.CONVERGED]
    terms = len(solution.covariance)
    difference = phases.update.difference
    if len(draws) < max(_FEWEST_CONVERGED * replicates, 2 * len(difference)):
        raise ValueError(
            f"Only {len(draws):,} of the design's {replicates:,} bootstraps converged, too few for "
            "the update. Leave out bootstrap, to use influence functions."
        )
    covariance = np.atleast_2d(np.cov(draws.T))
    # A difference below the solver's own error is nil, as when everybody was measured.
    values, vectors = np.linalg.eigh(covariance[terms:, terms:])
    scaled = vectors / np.where(values > 1e-12, values, np.inf)
    gain = covariance[:terms, terms:] @ scaled @ vectors.T
    estimates = design.weighted.convergence.reached - gain @ difference
    solution = solution._replace(
        convergence=solution.convergence._replace(reached=estimates, estimates=estimates),
        covariance=covariance[:terms, :terms] - gain @ covariance[terms:, :terms],
    )
    weighted = design.weighted._replace(covariance=covariance[:terms, :terms])
    return replace(state, solution=solution, design=replace(design, weighted=weighted))
