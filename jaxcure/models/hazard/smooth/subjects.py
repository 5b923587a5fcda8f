"""Some subjects under a smooth baseline: their predictors, and the baseline as each meets it."""

from typing import TYPE_CHECKING, NamedTuple, Protocol, cast

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxcure.kernels.baselines.base import AdjustableBaseline, Hazard, by_stratum
from jaxcure.kernels.sample import Predictors, Sample

if TYPE_CHECKING:
    from jaxcure.models.hazard.smooth.spec import SmoothSpec

# With less of a distribution left than this, what is left is rounding error.
_SPENT = 1e-14


class RowBaselines(Protocol):
    """What a likelihood reads of its rows: the structure's predictors, and each one's baseline."""

    @property
    def predictors(self) -> Predictors:
        """The structure's predictors."""

    def at(self, time: Float[Array, " n"]) -> Hazard:
        """Evaluate each row's baseline at its own time."""


class Subjects(NamedTuple):
    """Some subjects' predictors under a smooth model, and the baseline on their time scales."""

    spec: "SmoothSpec"
    parameters: Float[Array, "strata size"]
    mesh: PyTree
    stratum: Int[Array, " n"] | None
    predictors: Predictors  # the structure's
    log_risk: Float[Array, " n"] | None  # the latency of a promotion-time model
    log_speed: Float[Array, " n"] | None
    effects: Predictors  # on the baseline's own form

    @classmethod
    def of(
        cls,
        spec: "SmoothSpec",
        sample: Sample,
        vector: Array,
        predictors: Predictors,
        stratum: Array | None,
    ) -> "Subjects":
        """Build them from a centred predictor for each part. No row of `sample` is read."""
        parameters = vector[len(sample.reach) :].reshape(sample.strata, spec.baseline.size)
        named = dict(zip(spec.parts, predictors, strict=True))
        log_speed = named.get("time_scale")
        if spec.accelerate == "hazard":
            named["latency"] -= named["time_scale"]
            if not spec.centres("latency"):  # so the baseline cannot make up for the centring
                k = spec.parts.index("time_scale")
                named["latency"] += sample.bases[k].at_origin(sample.split(vector)[k])
        own = tuple(named.pop(part) for part in spec.structure.parts)
        effects = predictors[len(predictors) - len(spec.effect_parts) :]
        log_risk = named.get("latency")
        return cls(spec, parameters, sample.mesh, stratum, own, log_risk, log_speed, effects)

    def own_parameters(self) -> Float[Array, "strata size"]:
        """Give the baseline's parameters under the effects of the first subject."""
        if not self.effects:
            return self.parameters
        baseline = cast(AdjustableBaseline, self.spec.baseline)
        return baseline.absorbing(self.parameters, self.mesh, tuple(x[0] for x in self.effects))

    def _on_clock(self, time: Float[Array, " n"]) -> Hazard:
        arguments = self.parameters, self.mesh, time, self.stratum
        if not self.effects:
            return self.spec.baseline.at(*arguments)
        return cast(AdjustableBaseline, self.spec.baseline).adjusted(*arguments, self.effects)

    def hazard(self, time: Float[Array, " n"]) -> Hazard:
        """Evaluate the baseline hazard at finite times, on each subject's time scale."""
        if self.log_speed is None:
            return self._on_clock(time)
        speed = jnp.exp(self.log_speed)
        own = self._on_clock(time * speed)
        return Hazard(own.cumulative, own.rate * speed, own.log_rate + self.log_speed)

    def at(self, time: Float[Array, " n"]) -> Hazard:
        """Evaluate what the structure takes: `L`, or a distribution function, with its slope."""
        endless = time == jnp.inf
        hazard = self.hazard(jnp.where(endless, 0.0, time))
        if not self.spec.structure.normalised:
            return hazard
        if self.spec.sums_to_one:
            return self._share_of_total(hazard, time)
        found = self._from_level(hazard) if self.spec.is_level else self._from_family(hazard)
        # Exactly 1 at infinity, where the hazard is that of time zero and may be infinite.
        return found._replace(cumulative=jnp.where(endless, 1.0, found.cumulative))

    def _share_of_total(self, hazard: Hazard, time: Array) -> Hazard:
        """Make a distribution of a monotone spline, which ends at its boundary."""
        cumulative, rate, log_rate = hazard
        total = by_stratum(self.parameters.sum(axis=1), self.stratum)
        boundary = by_stratum(self.mesh.edges[:, -1], self.stratum)
        return Hazard(
            jnp.where(time >= boundary, 1.0, cumulative / total),
            jnp.where(time > boundary, 0.0, rate / total),
            jnp.where(time > boundary, -jnp.inf, log_rate - jnp.log(total)),
        )

    def _from_family(self, hazard: Hazard) -> Hazard:
        """Give the distribution whose hazard is the baseline's, times any relative risk."""
        cumulative, _, log_rate = hazard
        if self.log_risk is not None:
            cumulative = cumulative * jnp.exp(self.log_risk)
            log_rate = log_rate + self.log_risk
        log_density = log_rate - cumulative
        return Hazard(-jnp.expm1(-cumulative), jnp.exp(log_density), log_density)

    def _from_level(self, spent: Hazard) -> Hazard:
        """Raise what is left of a level spline's distribution to the power of any relative risk."""
        if self.log_risk is None:
            return spent
        ended = spent.cumulative > 1 - _SPENT
        log_left = jnp.log1p(-jnp.where(ended, 0.0, spent.cumulative))
        risk = jnp.exp(self.log_risk)
        log_factor = self.log_risk + (risk - 1) * log_left
        return Hazard(
            jnp.where(ended, 1.0, -jnp.expm1(risk * log_left)),
            jnp.where(ended, 0.0, spent.rate * jnp.exp(log_factor)),
            jnp.where(ended, -jnp.inf, spent.log_rate + log_factor),
        )
