"""Standard errors of scores, from their derivatives in the rows' weights."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxcure.data.cohort import Cohort
from jaxcure.kernels.compiling import compiled
from jaxcure.kernels.designs.selection import Sampling
from jaxcure.kernels.settings import own_settings
from jaxcure.results.state import FitState

_cohort_effects = compiled(Sampling.effects)


class ScoredSample(NamedTuple):
    """How the scored rows were sampled, which says what is independent of what."""

    weights: np.ndarray
    sandwich: bool  # whether those are sampling weights, and not frequencies
    cluster: np.ndarray | None = None
    # A case-cohort design, and the scored row at each of its places.
    design: tuple[Sampling, np.ndarray] | None = None

    @classmethod
    def of(cls, cohort: Cohort, sandwich: bool) -> "ScoredSample":
        """Describe a cohort's own rows."""
        cluster = cohort.arrays.cluster
        return cls(cohort.weights, sandwich, cohort.arrays.group if cluster is None else cluster)

    @classmethod
    def fitted(cls, state: FitState) -> "ScoredSample":
        """Describe a fit's own rows, with any design that chose them."""
        sample = cls.of(state.cohort, state.sandwich)
        if state.phases is None:
            return sample
        # An update improves the coefficients, but the scores are plain weighted ones.
        sampling = replace(state.phases.sampling, explained=None)
        places = np.asarray(sampling.place)[: len(sample.weights)]
        positions = state.resampled.positions[state.source_rows[places]]
        return sample._replace(
            design=(sampling, np.searchsorted(state.cohort.positions, positions))
        )

    def error(self, influence: np.ndarray) -> float:
        """Give the standard error of a score that has these derivatives in the rows' weights."""
        if self.design is not None:
            sampling, rows = self.design
            padded = np.pad(influence[rows], (0, len(sampling.place) - len(rows)))
            with own_settings():
                effects = np.asarray(_cohort_effects(sampling, padded[:, None]))
        else:
            effects = influence * (self.weights if self.sandwich else np.sqrt(self.weights))
            effects = effects if self.cluster is None else np.bincount(self.cluster, effects)
        return float(np.linalg.norm(effects))

    def __str__(self) -> str:
        units = "independent rows"
        if self.cluster is not None:
            units = f"{len(np.unique(self.cluster)):,} clusters"
        if self.design is not None:
            return f"for {units}, in a case-cohort design"
        meaning = "sampling weights" if self.sandwich else "frequencies"
        return f"for {units}" + f", with {meaning}" * bool(np.any(self.weights != 1))
