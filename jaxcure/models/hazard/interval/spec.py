"""The specification of a hazard model with a step baseline for interval-censored times."""

from types import ModuleType
from typing import Any, ClassVar

from jaxcure.kernels.objective import Objective, Weighting
from jaxcure.kernels.sample import Arrays, Sample
from jaxcure.models.hazard.interval.information import dense_capacity
from jaxcure.models.hazard.interval.likelihood import IntervalLikelihood
from jaxcure.models.hazard.interval.slots import RowSlots, row_slots
from jaxcure.models.hazard.spec import HazardSpec


class IntervalSpec(HazardSpec):
    """A hazard model whose baseline may jump in each of Turnbull's innermost intervals."""

    step_baselines: ClassVar[int] = 1
    sorts_by_time: ClassVar[bool] = False
    baseline_parts: ClassVar[tuple[str, ...]] = ()  # since its values have no standard errors

    def objective(self, sample: Sample, weighting: Weighting, parallel: bool) -> Objective:
        return IntervalLikelihood(self, sample, weighting, parallel)

    def row_data(self, arrays: Arrays, weights: Any, xp: ModuleType) -> RowSlots:
        return row_slots(arrays, xp)

    def tie_breakers(self, sample: Sample) -> list[Any]:
        return []  # the slots follow from the times

    def step_bytes(self, rows: int, coefficients: int, strata: int, paths: bool) -> int:
        return 8 * (rows * (16 * coefficients + 96) + 6 * dense_capacity(rows + strata) ** 2)
