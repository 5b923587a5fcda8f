"""The Cox model with Efron's ties: its specification, its limits and its residuals."""

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

from jaxcure.kernels.objective import Objective, Weighting
from jaxcure.kernels.sample import Sample
from jaxcure.kernels.settings import own_settings
from jaxcure.kernels.transforms import ProportionalHazards
from jaxcure.models.hazard.diagnosis import StepDiagnosis, heaviest_tie
from jaxcure.models.hazard.efron.likelihood import EfronLikelihood, missed_hazards
from jaxcure.models.hazard.narrowing import Limits
from jaxcure.models.hazard.nesting import same_transform
from jaxcure.models.hazard.step.spec import StepSpec
from jaxcure.models.support import RESAMPLING, Support
from jaxcure.options import one_of
from jaxcure.results.state import FitState

_KEPT = RESAMPLING | {
    *("entry", "strata", "id", "ridge"),
    *("profile", "compare", "residuals", "follow_up"),
}
# With a larger share of a risk set failing at once, coverage in the manual's study falls short.
_TOO_HEAVY_TIE = 1 / 3
_ROUTINES = ("nesting", "predicted", "survival_function")
_BY_ROWS = "a likelihood that is a sum over the rows, and Efron's is none."
_REASONS = {
    "intervals": "intervals: it needs risk sets, and they give none.",
    "design": f"two-phase design: the designs need {_BY_ROWS}",
    "em": "solver='em': its partial likelihood is maximised by Newton's method.",
    "firth": "Firth-type penalty: that is built on Breslow's information. 'ridge' does combine.",
    "sparse": f"penalty that selects terms: its solver needs {_BY_ROWS}",
    "profile_transform": "profile of the transformation: it is defined for the Cox model alone.",
    "check": "check(): its paths are those of Breslow's residuals.",
}
_LIMITS = Limits("ties='efron'", _KEPT, _ROUTINES, _REASONS, remedy="Use the default ties.")


class EfronSpec(StepSpec):
    """The Cox model, fitted by Efron's partial likelihood."""

    tie_method: ClassVar[str] = "efron"

    def objective(self, sample: Sample, weighting: Weighting, parallel: bool) -> Objective:
        return EfronLikelihood(self, sample, weighting, parallel)

    def _by_one_sweep(self, sample: Sample) -> bool:
        return False

    def step_bytes(self, rows: int, coefficients: int, strata: int, paths: bool) -> int:
        return 8 * rows * (8 * coefficients + 40)


class EfronDiagnosis(StepDiagnosis):
    """The diagnosis of Efron's fit, with its cautions on the heaviest ties and on weights."""

    def tie_cautions(self) -> Iterator[str]:
        state = self.state
        cohort = state.cohort
        if share := heaviest_tie(state, _TOO_HEAVY_TIE):
            yield (
                f"{share:.0%} of the events share one time. Efron's method is an approximation "
                "too, and is then biased towards zero. If the times are rounded, give them as an "
                "Interval."
            )
        if not state.sandwich and np.any(cohort.weights[cohort.arrays.event] != 1):
            yield (
                "Efron's method counts the ties in rows, so a weight is not a repeated row. If the "
                "weights count subjects, repeat the rows."
            )


def resolve_ties(ties: str | None) -> str | None:
    """Check the `ties` option. Files and checkpoints know Breslow's method by the lack of one."""
    chosen = one_of("ties", "breslow" if ties is None else ties, ["breslow", "efron"])
    return None if chosen == "breslow" else chosen


def require_cox_model(model: Any) -> None:
    """Refuse Efron's ties for anything but the plain Cox model."""
    if model.baseline != "npmle" or not same_transform(model.transform, ProportionalHazards()):
        raise ValueError(
            "ties='efron' is defined for the Cox model alone: transform='ph', and the step "
            "baseline on exact times."
        )
    if model.varying is not None:
        raise ValueError(
            "ties='efron' takes no varying, whose likelihood has Breslow's ties. For periods, "
            "split the rows as Surv(start, stop, event) and add a term for each."
        )
    if model.network is not None:
        raise ValueError(f"ties='efron' takes no network(): training needs {_BY_ROWS}")


def with_efron_ties(support: Support) -> Support:
    """Narrow the declaration of the Cox model."""
    return _LIMITS.narrow(support, {"missed_hazard": _missed_hazard}, diagnosis=EfronDiagnosis)


def _missed_hazard(state: FitState) -> np.ndarray:
    """Give what its residuals take off each row's cumulative hazard, in the table's order."""
    missed = np.empty(len(state.source_rows))
    with own_settings():
        found = missed_hazards(state.problem, state.solution.point)
        missed[state.source_rows] = np.asarray(found)[: len(missed)]
    return missed
