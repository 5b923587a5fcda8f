"""What a step baseline still supports once effects vary, and the data that it cannot take."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxcure.analysis.comparison import require_within_span
from jaxcure.data.cohort import Cohort
from jaxcure.data.layout import Layout
from jaxcure.data.messages import refuse_rows
from jaxcure.errors import DataError
from jaxcure.models.hazard.diagnosis import StepDiagnosis
from jaxcure.models.hazard.narrowing import Limits
from jaxcure.models.hazard.nesting import nested_null
from jaxcure.models.hazard.step.spec import StepSpec
from jaxcure.models.hazard.varying.curves import VaryingCurves, predicted_with_effects
from jaxcure.models.hazard.varying.functions import Groups, functions_at, log_position
from jaxcure.models.hazard.varying.likelihood import without_effects
from jaxcure.models.hazard.varying.panels import LARGEST_CHANGE
from jaxcure.models.hazard.varying.spec import VaryingSpec
from jaxcure.models.support import RESAMPLING, Support
from jaxcure.results.state import FitState

_KEPT = RESAMPLING | {
    *("entry", "strata", "id", "ridge", "cure"),
    *("profile", "compare", "residuals", "follow_up"),
}
_CONSTANT = "effects that are constant in time."
_REASONS = {
    "intervals": "intervals: they do not say when the hazard acted. Use baseline=RoystonParmar().",
    "design": f"two-phase design: the designs need {_CONSTANT}",
    "em": f"solver='em': its steps need {_CONSTANT}",
    "firth": f"Firth-type penalty: that is built on the information of {_CONSTANT} Use 'ridge'.",
    "sparse": f"penalty that selects terms: its solver needs {_CONSTANT}",
    "check": f"check(): its sums are those of {_CONSTANT} Check the model without varying.",
    "survival_function": f"Scenario.from_fit(): that needs {_CONSTANT} Use fit.simulate().",
    "test_cure": f"test_cure(): it simulates {_CONSTANT} Use baseline=RoystonParmar().",
}
_LIMITS = Limits("Under a step baseline, varying", _KEPT, ["profile_transform"], _REASONS)
_NO_PATHS = (
    "In PromotionTimeCure, varying scales a subject's whole distribution of times to sum to one, "
    "so it takes no counting-process rows: they do not give the covariates after the last of them."
)


class VaryingDiagnosis(StepDiagnosis):
    """The diagnosis of varying effects, of which those of log time have a bound."""

    def likely_cause(self) -> str:
        if not self.state.solution.diagnostics > 0.99 * LARGEST_CHANGE:
            return super().likely_cause()
        return (
            f"The effects of log(t) change a hazard ratio by a factor of exp({LARGEST_CHANGE:g}) "
            "between the first event and the last, which is the most that is computed. That is "
            "separation, or comes of an extreme covariate or a time near zero. Use cut points."
        )


def with_varying_effects(constant: Support, spec: VaryingSpec) -> Support:
    """Narrow the declaration of a step baseline."""
    routines: dict[str, Any] = {"nesting": nested_effects, "predicted": predicted_with_effects}
    support = _LIMITS.narrow(constant, routines, curves=VaryingCurves, diagnosis=VaryingDiagnosis)
    if spec.sums_to_one:
        return replace(support, refusals={**support.refusals, "id": _NO_PATHS})
    return support


def check_event_times(spec: VaryingSpec, layout: Layout, cohort: Cohort) -> None:
    """Refuse an event at time zero under log time, and a period without events."""
    arrays = cohort.arrays
    if spec.has_log_time:
        refuse_rows(
            arrays.event & (arrays.time == 0),
            cohort.rows.index,
            f"The time {layout.response.time!r} of an event is 0",
            "An effect of log(t) has no value there. Give a positive time, or use cut points.",
        )
    times = arrays.time[arrays.event]
    for cuts in filter(None, spec.groups):
        counts = np.bincount(np.searchsorted(cuts, times), minlength=len(cuts) + 1)
        for period in np.flatnonzero(counts == 0):
            start, end = np.r_[0, cuts, np.inf][period : period + 2]
            raise DataError(
                f"No event lies in the period from {start:g} to {end:g}, so no effect can be "
                f"estimated there. The events run from {times.min():g} to {times.max():g}: give "
                "cut points in that unit, with events between them."
            )


def nested_effects(null: FitState, full: FitState) -> FitState:
    """Check that `null` is within `full`: in its constant effects, and then in those that vary."""
    nested_null(_constant_part(null), _constant_part(full))
    if isinstance(null.spec, VaryingSpec):
        cuts = [cut for state in (null, full) for own in state.spec.groups for cut in own]
        later = np.nextafter(np.unique(cuts), np.inf)  # a time in each period but the first
        require_within_span(*(_varying_effects(state, later) for state in (null, full)))
    return null


def _constant_part(state: FitState) -> FitState:
    """Leave out a fit's varying effects, for a comparison of its other terms."""
    if not isinstance(state.spec, VaryingSpec):  # any further part, such as a frailty, must stay
        return state
    structure = state.spec.structure
    sample = without_effects(state.sample, len(structure.parts))
    return replace(state, problem=replace(state.problem, spec=StepSpec(structure), sample=sample))


def _varying_effects(state: FitState, times: np.ndarray) -> np.ndarray:
    """Stack each varying coefficient's effect on every row: at these times, and on log time."""
    groups: Groups = state.spec.groups
    loads = np.pad(functions_at(groups, times, np), ((0, 0), (0, 1)))
    if (place := log_position(groups)) is not None:
        loads[place] = np.arange(len(times) + 1) == len(times)
    rows = np.argsort(state.source_rows)
    designs = state.sample.columns[-len(loads) :]
    return np.hstack(
        [np.kron(x[:, None], y[:, rows].T) for x, y in zip(loads, designs, strict=True)]
    )
