"""The specification of a step baseline with effects that vary with time."""

from jaxtyping import Array

from jaxcure.kernels.baselines.royston_parmar import varying_part
from jaxcure.kernels.objective import Objective, Weighting
from jaxcure.kernels.sample import Arrays, Sample
from jaxcure.models.hazard.step.spec import StepSpec
from jaxcure.models.hazard.varying.functions import Groups, function_count, log_position
from jaxcure.models.hazard.varying.likelihood import VaryingLikelihood


class VaryingSpec(StepSpec):
    """A hazard model in which some terms, times functions of time, add to the log jumps.

    Attributes:
        groups: The cut points of each group of terms. Other values of them compile nothing anew.
    """

    groups: Groups

    @property
    def parts(self) -> tuple[str, ...]:
        return self.structure.parts + self.effect_parts

    @property
    def effect_parts(self) -> tuple[str, ...]:
        """The last of the parts: each group's design, once for each of its functions."""
        counts = enumerate(map(function_count, self.groups))
        return tuple(varying_part(number) for number, count in counts for _ in range(count))

    @property
    def has_log_time(self) -> bool:
        """Whether some effect follows the logarithm of time."""
        return log_position(self.groups) is not None

    def objective(self, sample: Sample, weighting: Weighting, parallel: bool) -> Objective:
        return VaryingLikelihood(self, sample, weighting, parallel)

    def usable_rows(self, arrays: Arrays) -> Array | bool:
        return (arrays.time > 0) | (arrays.event == 0) if self.has_log_time else True

    def _by_one_sweep(self, sample: Sample) -> bool:
        return False

    def step_bytes(self, rows: int, coefficients: int, strata: int, paths: bool) -> int:
        series = (300 if strata == 1 else 1000) if self.has_log_time else 20
        return 8 * rows * (series + 24) * (coefficients + 1)
