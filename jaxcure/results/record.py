"""Everything that a fit found, before it is labelled."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxcure.data.cohort import Cohort
from jaxcure.kernels.estimator import Solution
from jaxcure.kernels.loop import Status
from jaxcure.kernels.sample import Sample
from jaxcure.kernels.solver import Solver
from jaxcure.kernels.structures import Structure


@dataclass(frozen=True)
class Description:
    """A model in words."""

    title: str
    facts: Mapping[str, str]
    signs: str
    time_label: str


@dataclass(frozen=True)
class Record:
    """The arrays are NumPy's. `sample` and `weights` are in time order and padded."""

    description: Description
    specification: Mapping[str, Any]
    structure: Structure
    solver: Solver
    cohort: Cohort
    sample: Sample
    weights: np.ndarray
    source_rows: np.ndarray  # the cohort's position of each real row of the sample
    sandwich: bool
    solution: Solution

    @property
    def status(self) -> Status:
        return Status(int(self.solution.verdict.status))

    @property
    def event_times(self) -> np.ndarray:
        return np.unique(self.cohort.arrays.time[self.cohort.arrays.event])
