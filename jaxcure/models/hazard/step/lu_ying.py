"""A mixture fitted by the equations of Lu and Ying (2004): its specification, limits and words."""

from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar

import numpy as np

from jaxcure.kernels.objective import Objective, Weighting
from jaxcure.kernels.sample import Sample
from jaxcure.models.hazard.diagnosis import StepDiagnosis
from jaxcure.models.hazard.narrowing import Limits
from jaxcure.models.hazard.spec import HazardSpec
from jaxcure.models.hazard.step.martingale import MartingaleEquations
from jaxcure.models.support import RESAMPLING, Support
from jaxcure.results.state import Description

_KEPT = RESAMPLING | {"strata", "residuals", "follow_up", "cure"}
_ONE_ROW = "its equations are for one row of each subject, followed from time 0."
_NO_LIKELIHOOD = "its equations have no likelihood."
_REASONS = {
    "entry": f"entry times: {_ONE_ROW}",
    "intervals": "intervals: its equations need each event's time.",
    "id": f"counting-process rows: {_ONE_ROW}",
    "design": "two-phase design: the designs weight, update or replace a likelihood.",
    "em": "solver='em': its equations are solved by Newton's method.",
    "profile": f"profile intervals: {_NO_LIKELIHOOD}",
    "profile_transform": f"profile of the transformation: {_NO_LIKELIHOOD}",
    "compare": f"AIC, BIC or likelihood-ratio test: {_NO_LIKELIHOOD}",
    "test_cure": f"test_cure(): {_NO_LIKELIHOOD}",
    "check": "check(): its paths allow for the estimates through the likelihood's information.",
    "survival_function": "Scenario.from_fit(): its baseline may be infinite.",
    **dict.fromkeys(("ridge", "firth", "sparse"), f"penalty: {_NO_LIKELIHOOD}"),
}
_LIMITS = Limits("method='lu-ying'", _KEPT, reasons=_REASONS, remedy="Use the default method.")


class MartingaleSpec(HazardSpec):
    """A mixture with a step baseline, whose estimate sets sums of martingale residuals to zero."""

    step_baselines: ClassVar[int] = 1
    has_likelihood: ClassVar[bool] = False
    several_maxima: ClassVar[bool] = False

    def objective(self, sample: Sample, weighting: Weighting, parallel: bool) -> Objective:
        return MartingaleEquations(self, sample, weighting, parallel)

    def step_bytes(self, rows: int, coefficients: int, strata: int, paths: bool) -> int:
        return 8 * rows * (8 * coefficients + 64)


class MartingaleDiagnosis(StepDiagnosis):
    """The diagnosis of Lu and Ying's fit, which may lack a root, or end its baseline early."""

    def unfinished(self) -> str:
        return (
            f"The equations were not solved in {int(self.state.solution.steps):,} steps, and may "
            "have no root even where the likelihood has a maximum. Short follow-up or an extreme "
            "covariate can cause that. Use the default method."
        )

    def undetermined(self) -> str:
        if self.state.spec.structure.zero_tail or "incidence" not in self.infinite_parts():
            return super().undetermined()
        return (
            f"{super().undetermined()} Or the cause is tail='none', under which little separates "
            "the cured from late failures: try tail='zero'."
        )

    def model_cautions(self) -> Iterator[str]:
        yield from super().model_cautions()
        solution = self.state.solution
        if (share := float(solution.diagnostics / np.sum(solution.events))) > 0:
            yield (
                f"The last {100 * share:.2g}% of the events outnumber the uncured whom the model "
                "has left, so the baseline is infinite from there on, and the predicted survival "
                "is the cure fraction. Compare the default method."
            )


def without_likelihood(support: Support) -> Support:
    """Narrow the declaration of a mixture."""
    return _LIMITS.narrow(support, {}, diagnosis=MartingaleDiagnosis)


def with_equations(description: Description) -> Description:
    """Add the method to the words of a summary."""
    return replace(
        description,
        facts={**description.facts, "Equations": "Lu and Ying's martingale equations"},
        variance="sandwich, allowing for the estimated baseline",
        no_root="Some group has no events, or nobody who is followed past the last event. Remove "
        "the term, merge rare levels, or use the default method with a penalty.",
    )
