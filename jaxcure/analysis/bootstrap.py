"""Refit a model at random weights."""

from dataclasses import replace

import jax
import numpy as np

from jaxcure.data.ties import CHANCE_SHARE
from jaxcure.engine import runner
from jaxcure.engine.checkpoint import Checkpoint, Folder, choose_seed
from jaxcure.engine.devices import staying_on
from jaxcure.engine.executor import Placement
from jaxcure.engine.identity import Identity, fingerprint
from jaxcure.engine.jobs.bootstrap import METHODS, PERTURBATION, replicates_of
from jaxcure.kernels.loop import Status
from jaxcure.kernels.settings import own_settings
from jaxcure.options import one_of, whole_number
from jaxcure.results.bootstrap import Bootstrap
from jaxcure.results.state import FitState
from jaxcure.storage.options import is_own_model, solver_identity

# The first release tied no times. A few near ones change no replicate that matters, so its
# checkpoints go on, though the ties move the log-likelihood by the logarithm of their jumps.
_ACROSS_TIES = {
    **dict.fromkeys(("time", "entry", "right"), 1e-6),
    **dict.fromkeys(("the fit's log-likelihood", "the fit's estimates", "the second phase"), 1e-3),
}
# It also evaluated every kernel smoother exactly, which gave slightly other estimates.
_ACROSS_BINNING = dict.fromkeys(("the fit's log-likelihood", "the second phase"), 1e-3)
_OPTIONAL = ("entry", "right", "background", "stratum", "subject", "cluster", "competing", "cause")


def bootstrap(
    state: FitState,
    replicates: int,
    seed: int | None,
    method: str,
    placement: Placement,
    checkpoint: Folder | None,
    progress: bool | None,
) -> Bootstrap:
    """Run the replicates of `Fit.bootstrap`, which documents the arguments."""
    state.support.require("bootstrap")
    if placement.device is not None and placement.client is None:
        state = replace(state, device=placement.device)
    replicates = whole_number("replicates", replicates, least=1)
    seed = choose_seed(seed, checkpoint)
    one_of("method", method, METHODS)
    perturb = state.support.routine(PERTURBATION) if method == PERTURBATION else None
    frequencies = not state.sandwich
    job, order = replicates_of(*state.refitted, state.phases, method, frequencies, seed)
    if perturb is not None:
        if not job.warm:
            alert = state.diagnosis().alert()
            raise ValueError(f"A perturbation needs a fit that converged. {alert}")
        with staying_on(state.device), own_settings():
            job = jax.device_get(perturb(job))
    rows = state.source_rows[order[: len(state.source_rows)]]
    saved = None
    if checkpoint is not None:
        shapes = [job.report_shapes(len(state.solution.convergence.estimates))]
        saved = Checkpoint(checkpoint, _identity(state, rows, seed, method), shapes)
    [reports] = runner.run([job], replicates, placement, checkpoint=saved, progress=progress)
    return Bootstrap(state, job, rows, reports, seed, method)


def _identity(state: FitState, rows: np.ndarray, seed: int, method: str) -> Identity:
    """Describe what a checkpoint must have been run with. The keys are part of its format."""
    cohort = state.resampled
    converged = state.status == Status.CONVERGED
    arrays = cohort.arrays
    settings = {
        "kind": "bootstrap",
        "seed": seed,
        "method": method,
        **state.specification,
        **solver_identity(state.solver, state.sandwich, state.spec.penalty),
        "the number of rows": len(rows),
        "the fit's convergence": converged,
    }
    columns = {"time": arrays.time, "event": arrays.event, "weights": cohort.weights}
    columns |= {k: column for k in _OPTIONAL if (column := getattr(arrays, k)) is not None}
    columns |= {} if arrays.group is None else {"group": arrays.group}
    for part, encoder in cohort.encoders.items():
        columns[f"{part} offset"] = arrays.offset[part]
        names = [f"{part} term {name!r}" for name in encoder.names]
        columns |= dict(zip(names, arrays.design[part].T, strict=True))
    for purpose, coordinates in (arrays.neighbours or {}).items():
        names = [f"{purpose} term {x!r}" for group in cohort.neighbours[purpose] for x in group]
        columns |= dict(zip(names, np.hstack(coordinates).T, strict=True))
    prints = {name: fingerprint(column[rows]) for name, column in columns.items()}
    if state.design is not None:
        settings["the design"] = state.design.specification
        prints["the second phase"] = fingerprint(state.solution.convergence.reached)
    if is_own_model(state.specification):  # whose code no option describes
        prints["the fit's estimates"] = fingerprint(state.solution.convergence.reached)
    if converged:  # replicates start from the fit's maximum, and there may be several
        prints["the fit's log-likelihood"] = fingerprint(state.solution.inference.loglik)
    by_chance = 0 < cohort.tied_times <= max(1, CHANCE_SHARE * len(arrays.time))
    tolerances = _ACROSS_TIES if by_chance else {}
    if state.spec.is_binned(state.sample):
        tolerances = tolerances | _ACROSS_BINNING
    return Identity(settings, prints, tolerances)
