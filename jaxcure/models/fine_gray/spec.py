"""The specification of a Fine-Gray model."""

from typing import ClassVar

import equinox as eqx

from jaxcure.kernels.objective import Objective, Weighting
from jaxcure.kernels.sample import Sample
from jaxcure.kernels.spec import ModelSpec
from jaxcure.models.fine_gray.equations import FineGrayEquations

_MOST_COEFFICIENTS_IN_LANES = 32  # with more, one replicate fills the vectors as well


class FineGraySpec(ModelSpec):
    """The model `F(t) = 1 - exp(-L(t) exp(a))`, with a step baseline `L` in each stratum."""

    # Whether weights count subjects, as the variance of the baseline needs to know.
    frequencies: bool = eqx.field(default=True, static=True)

    parts = ("incidence",)
    has_likelihood: ClassVar[bool] = False
    step_baselines: ClassVar[int] = 1
    baseline_parts: ClassVar[tuple[str, ...]] = ("baseline",)
    allows_infinite_times: ClassVar[bool] = True
    sums_to_one: ClassVar[bool] = False

    def objective(self, sample: Sample, weighting: Weighting, parallel: bool) -> Objective:
        return FineGrayEquations(self, sample, weighting, parallel)

    def centres(self, part: str) -> bool:
        return True

    def suits_lanes(self, sample: Sample) -> bool:
        return len(sample.reach) <= _MOST_COEFFICIENTS_IN_LANES

    def step_bytes(self, rows: int, coefficients: int, strata: int, paths: bool) -> int:
        return 8 * rows * (6 * coefficients + 24)
