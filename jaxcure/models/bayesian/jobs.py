"""The options of a run of Markov chains, and the chains as jobs for the runner.

A fit's chains run a stretch at a time, and a study's run whole.
"""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, UInt32

from jaxcure.data.traced import TracedFormula, censored_share
from jaxcure.engine import runner
from jaxcure.engine.executor import Placement
from jaxcure.engine.identity import Correction
from jaxcure.engine.job import CheckpointedJob, Lane, ReportShapes, WholeRunJob
from jaxcure.engine.progress import ProgressBar
from jaxcure.engine.source import Source
from jaxcure.kernels.compiling import compiled
from jaxcure.kernels.resampling import seed_key, subkey
from jaxcure.kernels.settings import own_settings
from jaxcure.kernels.targets import Targets
from jaxcure.models.bayesian.posterior.saving import RUN_KEYS
from jaxcure.models.bayesian.sampling import estimator, nuts
from jaxcure.models.bayesian.sampling.alignment import aligned
from jaxcure.models.bayesian.sampling.chain import (
    STRETCH,
    SWEEPS,
    Chain,
    Run,
    Sampler,
    Trace,
    begin,
)
from jaxcure.models.bayesian.sampling.density import BayesianSpec, PosteriorDensity
from jaxcure.models.study import SolverStudy, StudyInputs
from jaxcure.options import one_of, whole_number
from jaxcure.storage.fields import packed

# Of doubles in a sweep's working memory, for each row and parameter.
_COPIES = 8
CHAINS = 4
DRAWS = 2500
WARMUP = 1000
_ACCEPTANCE = {"gibbs": 0.8, "nuts": 0.9}
_NOT_ALIGNED = (
    "averaged an index's draws of opposite sign, and keeps no draws to align. Its other figures "
    "hold, but for the index's direction you must run the study again in a new directory."
)


def plan_run(
    chains: int = CHAINS,
    draws: int = DRAWS,
    warmup: int = WARMUP,
    sampler: str = "gibbs",
    target_accept: float | None = None,
) -> Run:
    """Check the options of a Bayesian fit, and fill in the default acceptance rate."""
    if one_of("sampler", sampler, SWEEPS) == "nuts":
        nuts.library()
    rate = _ACCEPTANCE[sampler] if target_accept is None else target_accept
    if not isinstance(rate, Real) or not 0 < rate < 1:
        raise ValueError(f"target_accept must lie between 0 and 1, such as 0.95; got {rate!r}.")
    return Run(
        sampler,
        whole_number("chains", chains, least=1),
        whole_number("draws", draws, least=8, bits=30),
        whole_number("warmup", warmup, least=0, bits=30),
        float(rate),
    )


class StretchJob(WholeRunJob):
    """A job that runs the next stretch of each chain of one fit."""

    target: PosteriorDensity
    sampler: Sampler
    key: UInt32[ArrayLike, "2"]
    chains: Chain  # along the first axis

    def advance(self, index: ArrayLike) -> tuple[Chain, Trace]:
        """Run one chain for a stretch, and return its new state and its trace."""
        chain = jax.tree.map(lambda x: jnp.asarray(x)[index], self.chains)
        return self.sampler.advance(self.target, subkey(self.key, index), chain)

    def report(self, lane: Lane) -> dict[str, Array]:
        return {str(k): x for k, x in enumerate(jax.tree.leaves(self.advance(lane.context)))}

    def bytes_per_replicate(self) -> int:
        """Estimate the memory of one chain's stretch."""
        return 8 * sum(self.target.sizes) * (_COPIES * len(self.target.weights) + 4 * STRETCH)


@compiled
def _begin(target: PosteriorDensity, key: Array, numbers: Array) -> Chain:
    return jax.vmap(lambda number: begin(target, subkey(key, number)))(numbers)


def run_chains(
    target: PosteriorDensity, run: Run, seed: int, placement: Placement, progress: bool | None
) -> Trace:
    """Run a fit's chains, and return the kept draws by chain as NumPy arrays.

    A chain depends only on the seed and its number, but for the signs of an index.
    """
    key = seed_key(seed)
    traces = []
    with own_settings():
        chains = jax.device_get(_begin(target, key, np.arange(run.chains)))
    job = StretchJob(target, run.sampler(), key, chains)
    total = run.warmup + run.draws
    layout = jax.tree.structure((chains, Trace.outline(target)))
    with ProgressBar(total, " iterations", progress) as bar:
        for done in range(0, total, STRETCH):
            bar.set_description("Warming up" if done < run.warmup else "Sampling")
            [reports] = runner.run([job], run.chains, placement)
            leaves = (reports[str(k)] for k in range(len(reports)))
            chains, trace = jax.tree.unflatten(layout, leaves)
            job = replace(job, chains=chains)
            traces.append(trace)
            bar.advance(min(STRETCH, total - done), compiling=done == 0)
    kept = jax.tree.map(lambda *x: np.concatenate(x, axis=1)[:, run.kept], *traces)
    return aligned(target.design, kept, np)


class PosteriorJob(WholeRunJob):
    """A job that generates each data set of a scenario, samples its posterior and summarises it."""

    source: Source
    formula: TracedFormula = eqx.field(static=True)
    assumptions: BayesianSpec
    run: Run = eqx.field(static=True)
    targets: Targets
    level: float
    # The true coefficients, so that every replicate's index takes the same sign.
    truth: Float[Any, " p"] | None = None

    def report(self, lane: Lane) -> dict[str, Array]:
        columns = self.source(lane.context)
        key = self.source.resampling_key(lane.context)
        target, trace, status = estimator.sample(
            self.assumptions, self.run, *self.formula(columns), key, self.truth
        )
        trace = estimator.pooled(trace)
        times = jnp.asarray(self.targets.times[0])
        splines, _ = self.assumptions.spline.functions(target.mesh, times)
        derived = jax.vmap(self.targets.derive)(trace.coefficients)
        baseline = jax.vmap(target.baseline)(trace.draws) @ splines
        draws = jnp.concatenate([trace.coefficients, derived, baseline], axis=1)
        draws = jnp.where(estimator.has_draws(status), draws, jnp.nan)
        low, high = jnp.quantile(draws, jnp.array([1 - self.level, 1 + self.level]) / 2, axis=0)
        # As in `Posterior.curve`, since a baseline far from the data is very skew.
        means, medians = jnp.split(draws, [draws.shape[1] - baseline.shape[1]], axis=1)
        return {
            "estimate": jnp.r_[means.mean(axis=0), jnp.median(medians, axis=0)],
            "std_error": draws.std(axis=0, ddof=1),
            "conf_low": low,
            "conf_high": high,
            "status": status,
            "censored": censored_share(self.formula.response, columns),
        }

    def report_shapes(self) -> ReportShapes:
        """List the shapes of what `report` gives, without the cost of tracing it."""
        by_target = ("estimate", "std_error", "conf_low", "conf_high")
        shapes: ReportShapes = dict.fromkeys(by_target, (self.targets.size,))
        return shapes | {"status": (), "censored": ()}

    def bytes_per_replicate(self) -> int:
        """Estimate the memory of all the chains of one data set."""
        shape = self.assumptions.shape
        run = self.run
        size = len(self.targets.labels) + self.assumptions.spline.size
        size += sum(curve.size for curve in shape.curves)
        return 8 * _COPIES * size * run.chains * (self.source.rows + 2 * (run.warmup + run.draws))


class PosteriorStudy(SolverStudy):
    """Samples the posterior of each data set of a study."""

    allowed = ("chains", "draws", "warmup", "sampler", "target_accept")

    def __init__(self, options: Mapping[str, Any]) -> None:
        super().__init__(options)
        self.run = plan_run(**options)

    def job(self, model: Any, inputs: StudyInputs) -> tuple[CheckpointedJob, dict[str, Any]]:
        source, _, formula, cohort, targets, nested, level, truth = inputs
        if nested is not None:
            raise ValueError("A Bayesian model takes no bootstrap. Give it a study of its own.")
        assumptions = model._assumptions_for(cohort)
        job = PosteriorJob(source, formula, assumptions, self.run, targets, level, truth)
        method: dict[str, Any] = {
            "the sampler": list(packed(self.run, RUN_KEYS).values()),
            "level": level,
        }
        if assumptions.shape.index is not None:
            method["the sign of the index"] = Correction.of("aligned", _NOT_ALIGNED)
        return job, method
