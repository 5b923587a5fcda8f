"""The failures and cautions that are peculiar to a shared frailty."""

from collections.abc import Iterator

import numpy as np

from jaxcure.kernels.loop import Status
from jaxcure.models.hazard.diagnosis import HazardDiagnosis, SmoothDiagnosis, StepDiagnosis
from jaxcure.models.hazard.frailty.spec import PART

_FEW_GROUPS = 30
# One group's hazard is then a thousand times another's.
_HUGE_VARIANCE = 10.0
_REMEDY = "Use more groups, or strata() in place of the frailty."


class FrailtyDiagnosis(HazardDiagnosis):
    """The diagnosis of a shared frailty, which adds its variance and its groups."""

    @property
    def _variance(self) -> float:
        return float(self.state.solution.convergence.reached[len(self.state.sample.reach) - 1])

    def separation(self) -> str:
        if self.infinite_parts() == {PART}:
            return f"The groups' events do not overlap in time. {_REMEDY}"
        return super().separation()

    def likely_cause(self) -> str:
        if self._variance > _HUGE_VARIANCE:
            return f"The frailty's variance has grown to {self._variance:.3g}. {_REMEDY}"
        return super().likely_cause()

    def model_cautions(self) -> Iterator[str]:
        yield from super().model_cautions()
        state = self.state
        if self._variance == 0 and state.status <= Status.UNIDENTIFIED:
            yield (
                "The frailty's variance is at its boundary of 0: the groups differ no more than by "
                "chance, and the fit is that without frailty. For an upper limit, use profile()."
            )
        sizes = np.bincount(np.asarray(state.cohort.arrays.group))
        if len(sizes) < _FEW_GROUPS:
            yield (
                f"With {len(sizes)} groups, the frailty's variance tends to be too small, and so "
                "do the standard errors of terms that are constant within a group."
            )
        if sizes.max() == 1:
            yield (
                "Every group has one row, so the frailty's variance rests on the model's form "
                "alone, and not on what any subjects share."
            )


class StepFrailtyDiagnosis(FrailtyDiagnosis, StepDiagnosis):
    """The diagnosis of a shared frailty under a step baseline."""


class SmoothFrailtyDiagnosis(FrailtyDiagnosis, SmoothDiagnosis):
    """The diagnosis of a shared frailty under a parametric or spline baseline."""
