"""The specification of a hazard model with a step baseline."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxcure.kernels.designs.supplements import StratumIndicators
from jaxcure.kernels.objective import Objective, Weighting
from jaxcure.kernels.sample import Sample
from jaxcure.models.hazard.spec import HazardSpec
from jaxcure.models.hazard.step.fixed import FixedCovariates
from jaxcure.models.hazard.step.imputed import JointPseudoLikelihood, PlugInPseudoLikelihood
from jaxcure.models.hazard.step.outcome_dependent import OutcomeDependentLikelihood
from jaxcure.models.hazard.step.padded import PaddedCovariates
from jaxcure.models.hazard.step.paths import CovariatePaths
from jaxcure.models.hazard.structures import Mixture

_MOST_COEFFICIENTS_IN_LANES = 32  # with more, one replicate fills the vectors as well


class StepSpec(HazardSpec):
    """A hazard model whose baseline has a free jump at each event time."""

    step_baselines: ClassVar[int] = 1

    def objective(self, sample: Sample, weighting: Weighting, parallel: bool) -> Objective:
        kind: type[Objective] = FixedCovariates if sample.subject is None else CovariatePaths
        if sample.extent is not None and not parallel:
            kind = PaddedCovariates
        if isinstance(sample.marks, StratumIndicators):
            kind = OutcomeDependentLikelihood
        elif sample.marks is not None:
            kind = JointPseudoLikelihood if sample.marks.in_srs is None else PlugInPseudoLikelihood
        return kind(self, sample, weighting, parallel)

    def shared_form(self, sample: Sample) -> "StepSpec | None":
        return self.with_shared_transform() if self._by_one_sweep(sample) else None

    def suits_lanes(self, sample: Sample) -> bool:
        return self._by_one_sweep(sample) and len(sample.reach) <= _MOST_COEFFICIENTS_IN_LANES

    def _by_one_sweep(self, sample: Sample) -> bool:
        return self.step_baselines == 1 and sample.subject is None and sample.marks is None

    def step_bytes(self, rows: int, coefficients: int, strata: int, paths: bool) -> int:
        return 8 * rows * self.step_baselines * ((24 if paths else 4) * coefficients + 32)

    def is_valid(self, sample: Sample, weights: Array) -> Array | bool:
        """Check that each subject's rows follow one another, and agree in what cannot change."""
        if sample.subject is None:
            return True
        assert sample.entry is not None
        broken = sample.entry[1:] < sample.time[:-1]
        constant = [weights, sample.unit, sample.stratum]
        if self.has_cure:
            broken |= sample.event[:-1]
        if isinstance(self.structure, Mixture):
            constant += [sample.columns[0], sample.offsets[0]]
        for values in jax.tree.leaves(constant):
            close = jnp.isclose(values[..., 1:], values[..., :-1], rtol=1e-12, atol=1e-12)
            broken |= ~jnp.all(jnp.atleast_2d(close), axis=0)
        return ~jnp.any(broken & (sample.subject[1:] == sample.subject[:-1]) & (weights[1:] > 0))
