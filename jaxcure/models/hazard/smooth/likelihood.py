"""The likelihood of a smooth baseline, for exact and interval-censored times."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxcure.kernels.baselines.base import Events
from jaxcure.kernels.baselines.likelihood import BaselineLikelihood
from jaxcure.kernels.baselines.royston_parmar import LogSpline
from jaxcure.kernels.fusion import computed_once
from jaxcure.kernels.numerics import log1m_exp
from jaxcure.models.hazard.smooth.subjects import RowBaselines, Subjects
from jaxcure.models.hazard.structures import CureStructure

if TYPE_CHECKING:
    from jaxcure.models.hazard.smooth.spec import SmoothSpec


class ExcessHazard(NamedTuple):
    """What a fit adds to a background hazard, in each row."""

    gain: Float[Array, " n"]  # in log-likelihood over the background alone, per unit of weight
    share: Float[Array, " n"]  # of the hazard at a death; zero for the censored


class SmoothObjective(BaselineLikelihood):
    """The likelihood of a hazard model with a parametric or spline baseline in each stratum."""

    spec: "SmoothSpec"

    @property
    def _membership(self) -> Float[Array, "strata n"]:
        """Each row's weight in each stratum."""
        stratum = self.sample.stratum
        weights = self.weighting.weights
        if stratum is None:
            return weights[None]
        return weights * (stratum == jnp.arange(self.sample.strata)[:, None])

    @property
    def final_rows(self) -> Array | bool:
        """Which rows end their subject's follow-up."""
        return True

    def subjects(self, vector: Array) -> Subjects:
        """Evaluate the predictors and the baseline's parameters for the sample's rows."""
        predictors = self.predictors(vector)
        return Subjects.of(self.spec, self.sample, vector, predictors, self.sample.stratum)

    def _at_origin(self, vector: Array, rows: int) -> Subjects:
        """Evaluate them for `rows` subjects of the first stratum whose covariates are all zero."""
        pieces = zip(self.sample.bases, self.sample.split(vector), strict=True)
        predictors = tuple(jnp.full(rows, basis.at_origin(piece)) for basis, piece in pieces)
        return Subjects.of(self.spec, self.sample, vector, predictors, None)

    def _origin_log_risk(self, origin: Subjects) -> Array:
        return jnp.zeros(()) if self.spec.structure.normalised else origin.predictors[-1][0]

    def baseline_at(self, vector: Array, times: Array, part: str) -> Array:
        origin = self._at_origin(vector, len(times))
        return origin.at(times).cumulative * jnp.exp(self._origin_log_risk(origin))

    def reported(self, point: Array) -> Array:
        origin = self._at_origin(point, 1)
        log_speed = jnp.zeros(()) if origin.log_speed is None else origin.log_speed[0]
        log_risk = self._origin_log_risk(origin) if origin.log_risk is None else origin.log_risk[0]
        return self.baseline.report(origin.own_parameters(), origin.mesh, log_risk, log_speed)

    def constraints(self, scale: Array, pinned: Array) -> list[Array]:
        if not self.spec.sums_to_one:
            return []
        strata = jnp.arange(self.sample.strata)
        owner = self.join(-1, jnp.repeat(strata, self.baseline.size))
        sums = (owner == strata[:, None]) * scale * ~pinned
        return [sums / jnp.linalg.norm(sums, axis=1, keepdims=True)]

    def row_loglik(self, vector: Array) -> Array:
        return self.rows_of(self.subjects(vector))[0]

    def expansion(self, point: Array) -> tuple[Array, Array, Array]:
        if self.spec.accelerate is not None:  # it reads coefficients as well as predictors
            return super().expansion(point)
        return self.expansion_by_predictors(point)

    def diagnostics(self, point: Array) -> ExcessHazard | None:
        if (background := self.sample.background) is None:
            return None
        loglik, hazard = self.rows_of(self.subjects(point))
        assert hazard is not None
        died = self.outcome().event
        exact = died & (self.sample.end == self.sample.time)
        gain = loglik - jnp.log(jnp.where(exact, background, 1.0))
        if self.sample.right is not None:
            gain -= jnp.where(died & ~exact, log1m_exp(background), 0.0)
        share = jnp.where(exact, 1 - background / hazard, 0.0)
        return ExcessHazard(*self.safe_arguments((gain, share)))

    def rows_of(self, subjects: RowBaselines) -> tuple[Array, Array | None]:
        """Compute each row's log-likelihood, and under a background its hazard of any death."""
        sample = self.sample
        structure = self.spec.structure
        predictors = subjects.predictors
        outcome = self.outcome()
        exact = outcome.event & (sample.end == sample.time)
        censored = outcome._replace(event=jnp.zeros_like(exact))
        here = subjects.at(self.safe_arguments((sample.time,))[0])
        here = here._replace(cumulative=computed_once(here.cumulative))
        loglik = structure.loglik(predictors, here.cumulative, outcome._replace(event=exact))
        hazard = None
        if sample.background is None:
            loglik += jnp.where(exact, here.log_rate, 0.0)
        else:
            surviving = structure.loglik(predictors, here.cumulative, censored)
            excess = jnp.exp(loglik - surviving) * jnp.where(exact, here.rate, 0.0)
            hazard = jnp.where(exact, sample.background + excess, 1.0)
            loglik = surviving + jnp.log(hazard)
        if sample.right is not None:
            within = outcome.event & ~exact
            left = jnp.where(within, here.cumulative, 0.0)
            right = jnp.where(within, subjects.at(jnp.where(within, sample.right, 0)).cumulative, 1)
            chosen = tuple(jnp.where(within, predictor, 0.0) for predictor in predictors)
            if sample.background is None:
                log_chance = structure.log_interval(chosen, left, right)
            else:
                # The background is then the expected hazard summed over the interval.
                alive = jax.tree.map(jnp.zeros_like, censored)
                before, after = (structure.loglik(chosen, x, alive) for x in (left, right))
                fall = jnp.where(within, before - after + sample.background, 1.0)
                log_chance = before + log1m_exp(fall)
            loglik = jnp.where(within, log_chance, loglik)
        if sample.entry is not None:
            entered = subjects.at(self.safe_arguments((sample.entry,))[0]).cumulative
            loglik -= structure.loglik(predictors, entered, self.outcome(sample.entry))
        return loglik, hazard

    def place_knots(self, pilot: tuple[Array, Array] | None) -> tuple[PyTree, Array | None]:
        """Place the knots, using the pilot's latency and time-scale coefficients if finite."""
        if pilot is None:
            return self._mesh(None), None
        point, estimates = map(self.sample.split, pilot)
        timed = [
            x for part, x in zip(self.spec.parts, estimates, strict=True) if part != "incidence"
        ]
        wanted = jnp.all(jnp.isfinite(jnp.concatenate(timed)))
        pieces = zip(self.spec.parts, point, strict=True)
        used = jnp.concatenate(
            [jnp.where(wanted & (part != "incidence"), x, 0.0) for part, x in pieces]
        )
        return self._mesh(used if self.spec.moves_its_knots else None), used

    def _mesh(self, pilot: Array | None) -> PyTree:
        """Place knots that suit the events, on the time scale of a `pilot` point if given."""
        sample = self.sample
        event = self.outcome().event
        times = jnp.where(event, sample.end, 0.0)
        weights = self._membership * event
        if sample.right is not None:
            times = jnp.concatenate([times, jnp.where(event, sample.time, 0.0)])
            weights = jnp.tile(weights, 2)
        if pilot is not None:
            times *= jnp.resize(self._speed(pilot), times.shape)
        pooled = weights.sum(axis=0)
        return jax.vmap(lambda weights: self.baseline.mesh(Events(times, weights, pooled)))(weights)

    def _speed(self, coefficients: Array) -> Float[Array, " n"]:
        return jnp.exp(self.predictors(coefficients)[self.spec.parts.index("time_scale")])

    def start(self) -> Array:
        """Start from a constant hazard, with each event in the middle of its interval."""
        sample = self.sample
        event = self.outcome().event
        members = self._membership
        time = jnp.where(event, (sample.time + sample.end) / 2, sample.time)
        entry = jnp.zeros_like(time) if sample.entry is None else sample.entry
        pilot = jnp.zeros(self.coefficients) if sample.pilot is None else sample.pilot
        if sample.pilot is not None:
            time = time * self._speed(pilot)
            entry = entry * self._speed(pilot)
        # A stratum without events borrows a trace of the others'.
        members = members + 1e-3 * self.weighting.weights * (members @ event == 0)[:, None]
        events = members @ event
        uncured = jnp.ones(())
        susceptible = jnp.ones_like(time)
        if isinstance(self.spec.structure, CureStructure):
            typical = sample.from_stratum(members @ jnp.where(event, time, 0.0) / events)
            seen_by = -jnp.expm1(-time / typical)
            informative = self.weighting.weights @ jnp.where(event, 1.0, seen_by * self.final_rows)
            uncured = jnp.clip(self.total_events / informative, 1e-6, 0.9)
            still = uncured * (1 - seen_by)
            susceptible = jnp.where(event, 1.0, still / (still + 1 - uncured))
        time = jnp.where(time < jnp.inf, time, entry)
        rate = events / (members @ (susceptible * (time - entry)))
        parameters = self.baseline.constant(rate, sample.mesh)
        if self.baseline.linear:
            parameters = self._refined(parameters, time, entry, susceptible)
        elif (
            isinstance(self.baseline, LogSpline) and self.spec.has_pilot and not self.spec.is_level
        ):
            parameters = self.baseline.humped(parameters, sample.mesh, time, members * event)
        levels = [*self.spec.structure.level(uncured)]
        levels += [jnp.zeros(())] * (len(sample.columns) - len(levels))
        return jnp.concatenate([self.at_levels(levels) + pilot, parameters.ravel()])

    def _refined(self, parameters: Array, time: Array, entry: Array, susceptible: Array) -> Array:
        """Improve a spline's start by each function's events over its time at risk."""
        sample = self.sample
        weights = self.weighting.weights
        event = self.outcome().event

        def totals(parameters: Array) -> tuple[Array, Array]:
            here = self.baseline.at(parameters, sample.mesh, time, sample.stratum)
            entered = self.baseline.at(parameters, sample.mesh, entry, sample.stratum)
            exposure = susceptible * (here.cumulative - entered.cumulative)
            if self.spec.structure.normalised:
                exposure = jnp.zeros_like(exposure)
            log_rate = jnp.where(event & (here.rate > 0), here.log_rate, 0)
            return weights @ log_rate, weights @ exposure

        events, exposure = (parameters * slope for slope in jax.jacrev(totals)(parameters))
        prior = 0.01 * self.total_events / parameters.size
        if self.spec.structure.normalised:
            masses = (events + prior) * (parameters > 0)
            return masses / masses.sum(axis=1, keepdims=True)
        return parameters * (events + prior) / (exposure + prior)

    def perturbed_start(self, point: Array, perturbation: Array) -> Array:
        if effects := len(self.spec.effect_parts):  # a large one can turn the hazard negative
            moved = sum(map(len, self.sample.columns[:-effects]))
            perturbation = perturbation.at[moved:-1].set(0.0)
        point = super().perturbed_start(point, perturbation)
        if not self.baseline.linear or self.spec.sums_to_one:
            return point
        used = self.baseline.used(self.sample.mesh, self.sample.strata)
        last = jnp.arange(1, self.baseline.size + 1) == used.sum(axis=1, keepdims=True)
        return point * jnp.exp(self.join(0.0, last * perturbation[-1]))
