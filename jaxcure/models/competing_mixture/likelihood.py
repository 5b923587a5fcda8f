"""The likelihood of the mixture model for competing causes.

With `p_k` the probability that cause `k` is the eventual one, and `S_k` and `h_k` the survival and
the hazard given that cause, a subject with an event of cause `k` contributes `p_k h_k S_k`. A
censored one contributes the sum over the causes of `p_k S_k`. Under delayed entry, each is
divided by that sum at the time of entry.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxcure.kernels.baselines.base import Baseline, Events, Hazard
from jaxcure.kernels.baselines.likelihood import BaselineLikelihood
from jaxcure.kernels.loop import RUNNING, Status
from jaxcure.kernels.objective import Objective, Weighting
from jaxcure.kernels.sample import Arrays, Predictors, Sample
from jaxcure.kernels.spec import ModelSpec


class CompetingMixtureSpec(ModelSpec):
    """A multinomial logit for the eventual cause, and proportional hazards given each cause.

    The predictors are each cause's log odds against the last, and then each cause's log relative
    risk. The parameters of the baselines follow the coefficients, by cause and then by stratum.
    """

    baseline: Baseline
    causes: int = eqx.field(default=2, static=True)

    @property
    def parts(self) -> tuple[str, ...]:
        return ("incidence",) * (self.causes - 1) + ("latency",) * self.causes

    @property
    def has_mesh(self) -> bool:
        return True

    @property
    def several_maxima(self) -> bool:
        """The censored can be explained by a long latency of any one cause."""
        return True

    @property
    def needs_two_times(self) -> bool:
        """Whether the baseline can narrow to a spike, as it would on a cause's only time."""
        return not self.baseline.linear and self.baseline.size > 1

    def objective(self, sample: Sample, weighting: Weighting, parallel: bool) -> Objective:
        return CompetingMixtureLikelihood(self, sample, weighting, parallel)

    def vector_size(self, coefficients: int, strata: int) -> int:
        return coefficients + self.causes * strata * self.baseline.size

    def parameter_count(self, sample: Sample) -> Any:
        return (
            len(sample.reach) + self.baseline.used(sample.mesh, self.causes * sample.strata).sum()
        )

    def centres(self, part: str) -> bool:
        return part == "latency" and self.baseline.absorbs_risk

    def usable_rows(self, arrays: Arrays) -> Array | bool:
        return self.baseline.starts_finite or (arrays.cause == 0) | (arrays.time > 0)

    def log_shares(self, predictors: Predictors) -> Float[Array, "causes ..."]:
        """Compute the log probability that each cause is the eventual one."""
        odds = predictors[: self.causes - 1]
        return jax.nn.log_softmax(jnp.stack([*odds, jnp.zeros_like(odds[0])]), axis=0)

    def log_risks(self, predictors: Predictors) -> Float[Array, "causes ..."]:
        """Pick out the log relative risk given each cause."""
        return jnp.stack(predictors[self.causes - 1 :])

    def baselines_at(
        self,
        parameters: Array,
        mesh: PyTree,
        time: Float[Array, " n"],
        stratum: Int[Array, " n"] | None,
    ) -> Hazard:
        """Evaluate every cause's baseline, with the causes along the first axis."""
        copies = parameters.reshape(-1, self.baseline.size)
        strata = len(copies) // self.causes
        each = jax.tree.map(lambda x: x.reshape(self.causes, strata, *x.shape[1:]), (copies, mesh))
        stratum = stratum if strata > 1 else None
        return jax.vmap(lambda own: self.baseline.at(own[0], own[1], time, stratum))(each)


class CompetingMixtureLikelihood(BaselineLikelihood):
    """The log-likelihood of exact and right-censored times, with a baseline for each cause."""

    spec: CompetingMixtureSpec

    @property
    def _had_cause(self) -> Bool[Array, "causes n"]:
        codes = jnp.arange(1, self.spec.causes + 1)[:, None]
        return (self.sample.cause == codes) & (self.weighting.weights > 0)

    @property
    def _membership(self) -> Bool[Array, "strata n"]:
        stratum = self.sample.stratum
        if stratum is None:
            return jnp.ones((1, len(self.sample.time)), bool)
        return stratum == jnp.arange(self.sample.strata)[:, None]

    @property
    def _own_events(self) -> Bool[Array, "copies n"]:
        """The events of each baseline: those of its cause, in its stratum."""
        return (self._had_cause[:, None] & self._membership).reshape(-1, len(self.sample.time))

    def _baselines_at(self, vector: Array, time: Array) -> Hazard:
        sample = self.sample
        [time] = self.safe_arguments((time,))
        return self.spec.baselines_at(self.parameters(vector), sample.mesh, time, sample.stratum)

    def row_loglik(self, vector: Array) -> Array:
        predictors = self.predictors(vector)
        had_cause = self._had_cause
        possible = had_cause | ~had_cause.any(axis=0)
        baselines = self._baselines_at(vector, self.sample.time)
        # A cause that the subject did not have must not be able to overflow.
        log_risks = jnp.where(possible, self.spec.log_risks(predictors), 0.0)
        log_hazards = jnp.where(had_cause, baselines.log_rate + log_risks, 0.0)
        log_survivals = -baselines.cumulative * jnp.exp(log_risks)
        log_shares = self.spec.log_shares(predictors)
        joint = log_shares + log_hazards + log_survivals
        loglik = logsumexp(jnp.where(possible, joint, -jnp.inf), axis=0)
        if (entry := self.sample.entry) is None:
            return loglik
        log_risks = jnp.where(entry > 0, self.spec.log_risks(predictors), 0.0)
        hazards = self._baselines_at(vector, entry).cumulative * jnp.exp(log_risks)
        return loglik - logsumexp(log_shares - hazards, axis=0)

    def opening_status(self) -> Array:
        """A resample with too few events of any one cause has nothing to fit for it."""
        first = jnp.min(jnp.where(self._own_events, self.sample.time, jnp.inf), axis=1)
        last = jnp.max(jnp.where(self._own_events, self.sample.time, -jnp.inf), axis=1)
        enough = first < last if self.spec.needs_two_times else first <= last
        return jnp.where(enough.all(), RUNNING, Status.NO_EVENTS)

    def place_knots(self, pilot: tuple[Array, Array] | None) -> tuple[PyTree, None]:
        """Each baseline's knots suit the times of its own events."""
        [time] = self.safe_arguments((self.sample.time,))
        weights = self._own_events * self.weighting.weights
        return jax.vmap(lambda own: self.baseline.mesh(Events(time, own)))(weights), None

    def start(self) -> Array:
        """Start from constant hazards, with the censored shared out as the events are."""
        weights = self.weighting.weights
        had_cause = self._had_cause
        [time] = self.safe_arguments((self.sample.time,))
        events = had_cause @ weights
        shares = events / events.sum()
        membership = jnp.where(had_cause.any(axis=0), had_cause, shares[:, None])
        if self.sample.entry is not None:
            time -= self.safe_arguments((self.sample.entry,))[0]
        exposure = membership @ (self._membership * weights * time).T
        rates = self._own_events @ weights / exposure.ravel()
        levels = [*jnp.log(shares[:-1] / shares[-1]), *jnp.zeros_like(shares)]
        parameters = self.baseline.constant(rates, self.sample.mesh)
        return jnp.concatenate([self.at_levels(levels), parameters.ravel()])

    def reported(self, point: Array) -> Array:
        pieces = zip(self.sample.bases, self.sample.split(point), strict=True)
        log_risks = self.spec.log_risks(tuple(basis.at_origin(own) for basis, own in pieces))
        log_risks = jnp.repeat(log_risks, self.sample.strata)
        parameters = self.parameters(point)
        return self.baseline.report(parameters, self.sample.mesh, log_risks, jnp.zeros(()))
