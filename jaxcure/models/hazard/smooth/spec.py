"""The specification of a hazard model with a parametric or spline baseline."""

from dataclasses import replace
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcure.kernels.baselines.base import AdjustableBaseline, Baseline
from jaxcure.kernels.baselines.families import CentredLogNormal, FamilyByNumber
from jaxcure.kernels.baselines.royston_parmar import LogSpline
from jaxcure.kernels.compiling import compiled
from jaxcure.kernels.loop import Status
from jaxcure.kernels.objective import Objective, Weighting
from jaxcure.kernels.sample import Arrays, Sample
from jaxcure.kernels.spec import ModelSpec
from jaxcure.models.hazard.smooth.likelihood import ExcessHazard, SmoothObjective
from jaxcure.models.hazard.smooth.paths import SmoothPaths
from jaxcure.models.hazard.spec import HazardSpec
from jaxcure.models.hazard.step.spec import StepSpec

# A spike's death owes at least this share of its hazard to the excess.
_SPIKE_SHARE = 0.9

_MOST_ROWS_IN_LANES = 1536  # with more, it pays as well to skip the rows that were not drawn

_ONE_DISTRIBUTION = (
    "Pieces of different distributions need not add up to one, so it would change the chance of "
    "cure. Give it to the model's formula instead."
)
_ONE_CLOCK = (
    "A clock that changes speed may be read from time 0 or from where it had got to, and those are "
    "different models. Give it to the model's formula instead."
)


class SmoothSpec(HazardSpec):
    """A hazard model whose baseline has a few parameters, and perhaps a time scale.

    Attributes:
        baseline: The family or spline.
        accelerate: What the time-scale predictor `b` accelerates. `"time"` gives `L(t e^b)`, and
            `"hazard"` gives `L(t e^b) / e^b`.
        has_latency: Whether a promotion-time model's distribution has a relative risk.
    """

    baseline: Baseline
    accelerate: str | None = eqx.field(default=None, static=True)
    has_latency: bool = eqx.field(default=False, static=True)

    has_mesh: ClassVar[bool] = True

    @property
    def parts(self) -> tuple[str, ...]:
        timed = ("latency",) * self.has_latency + ("time_scale",) * (self.accelerate is not None)
        return self.structure.parts + timed + self.effect_parts

    @property
    def effect_parts(self) -> tuple[str, ...]:
        """The last of the parts, whose predictors change the baseline's own form."""
        return self.baseline.effect_parts if isinstance(self.baseline, AdjustableBaseline) else ()

    @property
    def has_knots(self) -> bool:
        """Whether the baseline is a spline of either kind, with more to it than a power of time."""
        curved = isinstance(self.baseline, LogSpline) and not self.baseline.power_law
        return curved or self.baseline.linear

    @property
    def is_level(self) -> bool:
        """Whether the baseline is a Royston-Parmar spline that ends at its last knot."""
        return isinstance(self.baseline, LogSpline) and self.baseline.spline.level

    def timed_columns(self, sample: Sample) -> tuple[Array, Array] | None:
        """Give the columns of the latency and of the time scale, if the model has both."""
        columns = dict(zip(self.parts, sample.columns, strict=True))
        if "latency" not in columns or "time_scale" not in columns:
            return None
        return columns["latency"], columns["time_scale"]

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return self.baseline.names

    @property
    def sums_to_one(self) -> bool:
        return self.structure.normalised and self.baseline.linear

    @property
    def has_pilot(self) -> bool:
        """Whether a first fit finds the time scale to start from."""
        return self.accelerate is not None and self.has_knots

    @property
    def moves_its_knots(self) -> bool:
        """Whether the knots follow that time scale, as they must if the spline ends at them.

        Others stay on the observed times, since moving them adds noise that no variance counts.
        """
        return self.has_pilot and (self.baseline.linear or self.is_level)

    @property
    def several_maxima(self) -> bool:
        """Whether a fit should try several starts by default.

        Knots suit no time scale far from that of a first fit, so none is sought there.
        """
        prone = self.structure.multimodal or self.accelerate is not None
        return prone and not self.has_pilot

    def objective(self, sample: Sample, weighting: Weighting, parallel: bool) -> Objective:
        kind = SmoothObjective if sample.subject is None else SmoothPaths
        return kind(self, sample, weighting, parallel)

    @property
    def fixed_parts(self) -> dict[str, str]:
        """The parts beyond the structure's that cannot change within a subject, and why not."""
        reasons = {}
        if self.structure.normalised:
            reasons = dict.fromkeys(self.parts[1:], _ONE_DISTRIBUTION)
        return reasons | ({"time_scale": _ONE_CLOCK} if self.accelerate else {})

    def is_valid(self, sample: Sample, weights: Array) -> Array | bool:
        """Check each subject's rows as under a step baseline, and for `fixed_parts` too."""
        if sample.subject is None:
            return True
        broken = (sample.event & (sample.end > sample.time))[:-1]
        for part, columns, offset in zip(self.parts, sample.columns, sample.offsets, strict=True):
            if part in self.fixed_parts:
                values = jnp.vstack([columns, offset])
                close = jnp.isclose(values[:, 1:], values[:, :-1], rtol=1e-12, atol=1e-12)
                broken |= ~jnp.all(close, axis=0)
        broken &= (sample.subject[1:] == sample.subject[:-1]) & (weights[1:] > 0)
        return ~jnp.any(broken) & StepSpec(self.structure).is_valid(sample, weights)

    def shared_form(self, sample: Sample) -> "SmoothSpec | None":
        # A time scale reads its coefficients other than through the predictors.
        if self.accelerate is not None or self.effect_parts or sample.subject is not None:
            return None
        return replace(
            self.with_shared_transform(), baseline=FamilyByNumber.in_place_of(self.baseline)
        )

    def suits_lanes(self, sample: Sample) -> bool:
        few_rows = len(sample.time) <= _MOST_ROWS_IN_LANES and sample.subject is None
        return few_rows and self.accelerate is None and not self.baseline.linear

    def vector_size(self, coefficients: int, strata: int) -> int:
        return coefficients + strata * self.baseline.size

    def parameter_count(self, sample: Sample) -> Any:
        used = self.baseline.used(sample.mesh, sample.strata).sum()
        return super().parameter_count(sample) + used

    def centres(self, part: str) -> bool:
        if isinstance(self.baseline, AdjustableBaseline):
            return self.baseline.absorbs(part)
        if part == "latency":
            return self.baseline.absorbs_risk
        return part == "time_scale" and self.baseline.absorbs_speed

    def is_rate(self, part: str) -> bool:
        return isinstance(self.baseline, AdjustableBaseline) and self.baseline.is_rate(part)

    def usable_rows(self, arrays: Arrays) -> Array | bool:
        end = arrays.time if arrays.right is None else arrays.right
        return self.baseline.starts_finite or (arrays.event == 0) | (end > 0)

    def pilot_spec(self) -> ModelSpec | None:
        """Give a log-normal model as the pilot. A spline with misplaced knots has false maxima."""
        return replace(self, baseline=CentredLogNormal()) if self.has_pilot else None

    def on_a_ridge(self, sample: Sample, weighting: Weighting) -> Array:
        """Say whether a covariate is in both latency and time scale under a power-law baseline.

        Its two effects cannot then be told apart.
        """
        if (columns := self.timed_columns(sample)) is None or not self.baseline.power_law:
            return jnp.bool(False)
        return shared_dimensions(*columns, weighting.weights) > 0

    def is_degenerate(self, sample: Sample, status: Any, diagnostics: ExcessHazard | None) -> bool:
        """Say whether an unfinished fit's excess hazard has collapsed onto a few deaths.

        A background hazard can explain every death but one. A family is then free to put an ever
        narrower spike on that one, so its likelihood has no upper bound, as with a mixture of
        normal laws. The sign is a stratum whose excess lies on no more times than it has
        parameters. Knots keep a spline from narrowing.
        """
        if diagnostics is None or status <= Status.UNIDENTIFIED or self.has_knots:
            return False
        share = np.asarray(diagnostics.share)
        stratum = np.zeros(len(share)) if sample.stratum is None else np.asarray(sample.stratum)
        places, place = np.unique(np.c_[stratum, sample.time], axis=0, return_inverse=True)
        by_time = np.zeros(len(places))
        np.fmax.at(by_time, place.ravel(), share)
        spiked = np.unique(places[by_time > _SPIKE_SHARE, 0]).astype(int)
        times = np.bincount(places[:, 0].astype(int), by_time)
        return bool(np.any(times[spiked] <= len(sample.reach) + self.baseline.size))


@compiled
def shared_dimensions(latency: Array, time_scale: Array, weights: Array) -> Array:
    """Count the dimensions that two parts' whitened columns share, constants aside."""
    columns = jnp.concatenate([latency, time_scale])
    columns -= (columns @ weights / jnp.sum(weights))[:, None]
    values = jnp.linalg.eigvalsh((columns * weights) @ columns.T / jnp.sum(weights))
    return jnp.sum(values < 1e-10)
