"""The specifications of hazard models with a shared frailty."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxcure.kernels.objective import Objective, Weighting
from jaxcure.kernels.sample import Sample
from jaxcure.kernels.transforms import ProportionalHazards
from jaxcure.models.hazard.frailty.quadrature import USUAL
from jaxcure.models.hazard.frailty.smooth import SmoothFrailty
from jaxcure.models.hazard.frailty.step import StepFrailty
from jaxcure.models.hazard.smooth.spec import SmoothSpec
from jaxcure.models.hazard.spec import HazardSpec
from jaxcure.models.hazard.step.spec import StepSpec

PART = "frailty"
# How far the weights of a group's rows may differ by rounding.
SAME_WEIGHT = 1e-9
_ARRAYS_BY_NODE = 16  # that a step holds at once


class FrailtySpec(HazardSpec):
    """What a shared frailty adds to the specification of either kind of baseline.

    Attributes:
        distribution: `"gamma"` or `"normal"`.
        groups: A bound on the number of groups, or 0 for as many as there are rows.
    """

    distribution: str = eqx.field(static=True, kw_only=True)
    groups: int = eqx.field(default=0, static=True, kw_only=True)

    @property
    def parts(self) -> tuple[str, ...]:
        return (*self.structure.parts, PART)

    @property
    def is_cox(self) -> bool:
        """Whether the hazards are proportional, and nobody is cured."""
        return isinstance(self.structure.transform, ProportionalHazards) and not self.has_cure

    @abc.abstractmethod
    def without_frailty(self) -> HazardSpec:
        """Give the model that this is at a variance of zero."""

    def centres(self, part: str) -> bool:
        return part != PART and super().centres(part)

    def shared_form(self, sample: Sample) -> None:
        return None

    def suits_lanes(self, sample: Sample) -> bool:
        return False

    def step_bytes(self, rows: int, coefficients: int, strata: int, paths: bool) -> int:
        summed = min(self.groups or rows, rows) if self.is_cox else rows
        by_node = 8 * summed * USUAL.nodes * _ARRAYS_BY_NODE
        return super().step_bytes(rows, coefficients, strata, paths) + by_node

    def is_valid(self, sample: Sample, weights: Array) -> Array:
        """Check that the groups fit their bound, and that each has one weight and one cluster."""
        group: Any = sample.group
        unit: Any = sample.unit
        rows = len(weights)
        real = weights > 0
        member = jnp.zeros(rows, int).at[group].max(jnp.arange(rows))[group]
        alike = jnp.abs(weights - weights[member]) <= SAME_WEIGHT * weights
        sound = alike & (unit == unit[member]) & (group < (self.groups or rows))
        return jnp.all(sound | ~real) & jnp.any(real & (unit > 0))


class StepFrailtySpec(FrailtySpec, StepSpec):
    """A shared frailty under a step baseline."""

    def objective(self, sample: Sample, weighting: Weighting, parallel: bool) -> Objective:
        return StepFrailty(self, sample, weighting, parallel)

    def without_frailty(self) -> StepSpec:
        return StepSpec(self.structure)


class SmoothFrailtySpec(FrailtySpec, SmoothSpec):
    """A shared frailty under a parametric or spline baseline."""

    def objective(self, sample: Sample, weighting: Weighting, parallel: bool) -> Objective:
        return SmoothFrailty(self, sample, weighting, parallel)

    def without_frailty(self) -> SmoothSpec:
        return SmoothSpec(self.structure, self.baseline)
