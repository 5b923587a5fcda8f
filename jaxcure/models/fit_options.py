"""The options that a fit, a grid and a study's models share."""

from typing import NamedTuple

from jaxcure.data.cohort import Grouping
from jaxcure.designs.base import Design, Weights


class FitOptions(NamedTuple):
    weights: Weights = None
    id: str | None = None
    cluster: str | None = None
    design: Design | None = None
    variance: str | None = None
    solver: str = "newton"
    max_steps: int | None = None

    @property
    def grouping(self) -> Grouping:
        return Grouping(self.id, self.cluster)
