"""Train a fit's ensemble, and fit the linear terms and the baseline beside its mean."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import Array

from jaxcure.analysis.starts import best_of_starts
from jaxcure.engine import runner
from jaxcure.engine.devices import placing_on
from jaxcure.engine.executor import Placement
from jaxcure.engine.job import Reports
from jaxcure.engine.jobs.bootstrap import canonical_order
from jaxcure.engine.jobs.folds import FoldJob
from jaxcure.kernels.arrange import arrange
from jaxcure.kernels.compiling import compiled
from jaxcure.kernels.loop import Status
from jaxcure.kernels.objective import Likelihood
from jaxcure.kernels.penalties import Ridge
from jaxcure.kernels.problem import Problem
from jaxcure.kernels.resampling import seed_key
from jaxcure.kernels.settings import own_settings
from jaxcure.models.hazard.neural.architecture import Architecture, starting_module, weights_of
from jaxcure.models.hazard.neural.ensemble import Ensemble, TrainedNetwork
from jaxcure.models.hazard.neural.job import EnsembleJob
from jaxcure.models.hazard.neural.network import Network
from jaxcure.models.hazard.neural.terms import inputs_part
from jaxcure.results.diagnosis import status_counts
from jaxcure.results.state import FitState, Training

# A rare level may separate within a half. This keeps its member finite, and does little else.
_MEMBER_RIDGE = Ridge(1.0)
_NO_ERRORS = (
    "Coefficients beside a network have no standard errors, intervals or tests: those that hold "
    "the network fixed would be too small. Use standardise() for the effect of a covariate. Its "
    "intervals, like those of predict(), leave out the networks' bias, and tend to be short."
)


class _Prepared(NamedTuple):
    """An ensemble's job, and what is needed to read its reports."""

    job: EnsembleJob
    weights: np.ndarray  # of the cohort's rows
    scales: dict[str, tuple[np.ndarray, np.ndarray]]  # the centre and spread of a part's inputs


def train(
    network: Network, state: FitState, seed: int, starts: int | None, progress: bool | None
) -> FitState:
    """Turn the fit of a model's linear terms into that of the whole model."""
    [trained] = _train(network, state, [state.weights], seed, starts, progress, state.device)
    return trained


def retrain_folds(
    network: Network, state: FitState, job: FoldJob, folds: int, device: str | None
) -> tuple[Reports, Callable[[int], FitState]]:
    """Train a new ensemble without each fold, from the start, and report as `FoldJob` does."""
    weights = [np.asarray(job.without(k).weights) for k in range(folds)]
    seed = cast(Training, state.training).learnt.seed
    fits = _train(network, state, weights, seed, None, None, device)
    status = np.array([fit.status for fit in fits])
    loglik = np.full(folds, np.nan)
    for k in np.flatnonzero((status <= Status.UNIDENTIFIED) & (not state.spec.step_baselines)):
        whole = replace(fits[k].problem, weights=job.problem.weights)
        with own_settings():
            rows = np.asarray(_row_loglik(whole, fits[k].solution.inference.vector))
        loglik[k] = state.weights[job.fold == k] @ rows[job.fold == k]
    return {"status": status, "loglik": loglik}, fits.__getitem__


@compiled
def _row_loglik(problem: Problem, vector: Array) -> Array:
    return cast(Likelihood, problem.objective()).row_loglik(vector)


def _train(
    network: Network,
    state: FitState,
    weightings: Sequence[Any],
    seed: int,
    starts: int | None,
    progress: bool | None,
    device: str | None,
) -> list[FitState]:
    """Fit the model at each set of the sample's weights, with all the members as one batch."""
    prepared = [_prepare(network, state, weights, seed) for weights in weightings]
    jobs = [x.job for x in prepared]
    reports = runner.run(jobs, network.members, Placement(device), progress=progress)
    fits = []
    with placing_on(device):
        for weights, own, found in zip(weightings, prepared, reports, strict=True):
            ensemble = _ensemble(state, own, found, seed)
            problem = replace(_with_mean_network(state, ensemble), weights=weights)
            fits.append(_finished(network, state, problem, ensemble, found, starts))
    return fits


def _cohort_rows(state: FitState) -> np.ndarray:
    """Give the cohort's position of each row of the sample. The padding repeats the last."""
    return state.source_rows.take(np.arange(len(state.weights)), mode="clip")


def _prepare(network: Network, state: FitState, sample_weights: np.ndarray, seed: int) -> _Prepared:
    """Build the job of one ensemble. It reads nothing of the rows without weight."""
    arrays = state.cohort.arrays
    real = len(state.source_rows)
    weights = np.empty(real)
    weights[state.source_rows] = sample_weights[:real]
    if state.sandwich:  # the unit of sampling weights must not set the strength of the ridge
        weights /= weights[weights > 0].mean()
    scales = {}
    inputs = {}
    for part in state.spec.parts:
        if (design := arrays.design.get(inputs_part(part))) is not None:
            centre = np.average(design, 0, weights)
            spread = np.sqrt(np.average((design - centre) ** 2, 0, weights))
            constant = np.ptp(design[weights > 0], axis=0) == 0
            scales[part] = centre, np.where(constant, np.inf, spread)
            inputs[part] = (design - centre) / scales[part][1] * (weights > 0)[:, None]
    designs = {**arrays.design, **{k: np.c_[arrays.design[k], x] for k, x in inputs.items()}}
    spec = replace(state.spec, penalty=_MEMBER_RIDGE)
    sample, order = arrange(spec, replace(arrays, design=designs), weights, xp=np)
    # Rows without weight keep their places, since a step baseline needs its slots in order.
    canonical = canonical_order(spec, sample, np.ones(real))
    canonical = canonical.take(np.arange(len(sample_weights)), mode="clip")
    sample = sample.take(canonical)._replace(mesh=state.sample.mesh)
    rows = np.asarray(order)[canonical]
    padded: Any = weights[rows] * (np.arange(len(rows)) < real)

    generators = [np.random.default_rng([seed, k]) for k in range(network.members)]
    shares = [_half(x, padded, sample.unit, state.sandwich) for x in generators]
    starts = tuple(
        np.array([weights_of(starting_module(network, x.shape[1], g)) for g in generators], "f4")
        for x in inputs.values()
    )
    job = EnsembleJob(
        problem=replace(state.problem, spec=spec, sample=sample, weights=padded),
        places=tuple(map(spec.parts.index, inputs)),
        architectures=tuple(Architecture.of(network, k, x.shape[1]) for k, x in inputs.items()),
        inputs=tuple(x[rows].astype(np.float32) for x in inputs.values()),
        starts=starts,
        shares=np.array(shares, np.float32),
        key=seed_key(seed),
        learning_rate=np.float32(network.learning_rate),
        max_epochs=network.max_epochs,
    )
    return _Prepared(job, weights, scales)


def _half(
    generator: np.random.Generator, weights: np.ndarray, unit: Any, sampling_weights: bool
) -> np.ndarray:
    """Draw a random half of the subjects or clusters, as a share of each row's weight.

    Estimates from such halves vary about the whole fit as a bootstrap's do.
    """
    if unit is not None:
        return generator.permutation(unit.max() + 1)[unit] % 2
    subjects = np.ones(len(weights)) if sampling_weights else np.maximum(np.ceil(weights), 1)
    return generator.binomial(subjects.astype(np.int64), 0.5) / subjects


def _ensemble(state: FitState, prepared: _Prepared, reports: Reports, seed: int) -> Ensemble:
    """Convert the members' reports to the user's scale, and centre each network."""
    job, weights, scales = prepared
    sample = job.problem.sample
    vectors: Any = reports["vector"]
    networks = {}
    linear = {}
    pieces = zip(state.spec.parts, sample.bases, sample.split(vectors.T), strict=True)
    for place, (part, basis, piece) in enumerate(pieces):
        width = len(state.cohort.encoders[part].names)
        slopes = np.asarray(basis.matrix @ piece).T
        linear[part] = np.c_[basis.at_origin(piece), slopes[:, :width]]
        if part in scales:
            found = TrainedNetwork(
                job.architectures[job.places.index(place)],
                *scales[part],
                weights=reports[f"weights {place}"].astype(float),
                linear=np.c_[np.zeros(len(slopes)), slopes[:, width:]],
            )
            outputs = found.outputs(state.cohort.arrays.design[inputs_part(part)][weights > 0])
            found.linear[:, 0] = -np.average(outputs, 0, weights[weights > 0])
            networks[part] = found
    baseline = vectors[:, len(sample.reach) :]
    if state.spec.step_baselines:
        by_stratum = np.split(baseline, sample.openings[1:], axis=1)
        baseline = np.hstack([np.cumsum(jumps, axis=1) for jumps in by_stratum])
    return Ensemble(networks, linear, baseline, seed)


def _with_mean_network(state: FitState, ensemble: Ensemble) -> Problem:
    """Give a fit's problem with this ensemble's mean in its offsets, in place of any other's."""
    arrays = state.cohort.arrays
    offsets = []
    for part, basis in zip(state.spec.parts, state.sample.bases, strict=True):
        offset = arrays.offset[part] + basis.offset_shift
        if part in ensemble.networks:
            offset += ensemble.networks[part].outputs(arrays.design[inputs_part(part)]).mean(axis=1)
        offsets.append(offset[_cohort_rows(state)])
    return replace(state.problem, sample=state.sample._replace(offsets=tuple(offsets)))


def _finished(
    network: Network,
    state: FitState,
    problem: Problem,
    ensemble: Ensemble,
    reports: Reports,
    starts: int | None,
) -> FitState:
    """Fit the linear terms and the baseline. The fit fails if any member did."""
    solution = best_of_starts(problem, state.sandwich, starts)
    solution = solution._replace(covariance=np.full_like(solution.covariance, np.nan))
    worst = reports["status"].max()
    failure = ""
    if worst != Status.CONVERGED:
        solution = solution._replace(convergence=solution.convergence._replace(status=worst))
        remedy = "Some were still improving: raise max_epochs in Network."
        if worst != Status.MAX_STEPS:
            remedy = (
                "The likelihood of some was not finite: lower learning_rate in Network, or look "
                "for an extreme input, or a fault in your own module."
            )
        failure = f"Not every network finished ({status_counts(reports['status'])}). {remedy}"
    epochs = reports["epoch"]
    facts = {
        **state.description.facts,
        "Ensemble": f"{network}, seed {ensemble.seed}",
        "Early stopping": f"best held-out score after {epochs.min()} to {epochs.max()} epochs",
    }
    variance = "the ensemble's spread for predictions, and none for coefficients"
    return replace(
        state,
        description=replace(state.description, facts=facts, variance=variance),
        problem=problem,
        solution=solution,
        training=Training(ensemble, _NO_ERRORS, failure),
    )
