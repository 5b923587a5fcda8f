"""From the weighted fit of a case-cohort sample to its variance and its update."""

from dataclasses import replace

import jax
import numpy as np

from jaxcure.kernels.designs import update
from jaxcure.kernels.loop import Status
from jaxcure.kernels.settings import own_settings
from jaxcure.replicates import runner
from jaxcure.replicates.bootstrap import replicates_of
from jaxcure.replicates.machine import Placement
from jaxcure.replicates.starts import with_mesh
from jaxcure.results.record import Record

_WORKING_FAILED = (
    "The working model did not converge, so there is no update, and the table shows the weighted "
    "estimates. Use estimator='ipw', or another auxiliary."
)
_FEWEST_CONVERGED = 0.9


def finish_case_cohort(record: Record, bootstrap: int | None, seed: int) -> Record:
    design, phases = record.design, record.phases
    assert design is not None
    assert phases is not None
    if record.status != Status.CONVERGED:
        facts = {**design.facts, "Estimator": "ipw, with its probabilities taken as known"}
        return replace(
            record, design=replace(design, facts=facts, phases=replace(phases, working=None))
        )
    if phases.working is not None:
        phases = replace(phases, working=with_mesh(phases.working))
    with own_settings():
        found = update.finish(record.problem, phases, record.solution.point)
        weighted, solution, phases = jax.device_get(found)
    failed = solution.verdict.status != Status.CONVERGED
    record = replace(
        record,
        problem=replace(record.problem, sampling=phases.sampling),
        solution=solution._replace(steps=record.solution.steps),
        design=replace(
            design,
            phases=phases,
            weighted=None if phases.update is None else weighted,
            trouble=_WORKING_FAILED * bool(failed),
        ),
    )
    return record if bootstrap is None or failed else _by_bootstrap(record, bootstrap, seed)


def _by_bootstrap(record: Record, replicates: int, seed: int) -> Record:
    """Section 3.3.3 of Cao (2024): the covariances of all three fits under exponential weights."""
    design, phases, solution = record.design, record.phases, record.solution
    assert design and design.weighted and phases and phases.update  # noqa: PT018
    job, _ = replicates_of(record.problem, solution, phases, "exponential", False, seed)
    [reports] = runner.run(
        [job], replicates, Placement(), client=None, checkpoint=None, progress=None
    )
    draws = np.c_[reports["weighted"], reports["difference"]][reports["status"] == Status.CONVERGED]
    terms, difference = len(solution.covariance), phases.update.difference
    if len(draws) < max(_FEWEST_CONVERGED * replicates, 2 * len(difference)):
        raise ValueError(
            f"Only {len(draws):,} of the design's {replicates:,} bootstraps converged, too few for "
            "the update. Leave out bootstrap, to use influence functions."
        )
    covariance = np.atleast_2d(np.cov(draws.T))
    # A difference below the solver's own error is nil, as when everybody was measured.
    values, vectors = np.linalg.eigh(covariance[terms:, terms:])
    gain = (
        covariance[:terms, terms:]
        @ (vectors / np.where(values > 1e-12, values, np.inf))
        @ vectors.T
    )
    estimates = design.weighted.verdict.reached - gain @ difference
    solution = solution._replace(
        verdict=solution.verdict._replace(reached=estimates, estimates=estimates),
        covariance=covariance[:terms, :terms] - gain @ covariance[terms:, :terms],
    )
    weighted = design.weighted._replace(covariance=covariance[:terms, :terms])
    return replace(record, solution=solution, design=replace(design, weighted=weighted))
