"""What a step baseline for intervals supports, why it refuses the rest, and its cautions."""

from collections.abc import Iterator

import numpy as np

from jaxcure.models.hazard.diagnosis import HazardDiagnosis
from jaxcure.models.hazard.interval.curves import NO_CURVE_INTERVALS, IntervalCurves
from jaxcure.models.hazard.narrowing import Limits
from jaxcure.models.support import Support

_FEATURES = frozenset(
    {"intervals", "strata", "weights", "cluster", "bootstrap", "ridge"}
    | {"profile", "compare", "residuals", "follow_up", "cure"}
)
_SPLINE = "Use baseline=Spline()."
_NO_RISK_SETS = "it needs risk sets, and intervals give none."
_REASONS = {
    "entry": "entry times: a jump can then be infinite before some subjects have entered, so the "
    f"likelihood often has no maximum. {_SPLINE}",
    "id": f"counting-process rows: each has an entry time, and it takes none. {_SPLINE}",
    "background": f"background: an excess hazard needs a smooth baseline. {_SPLINE}",
    "design": f"two-phase design: the designs' variances assume a regular baseline. {_SPLINE}",
    "em": "solver='em': EM never brings a jump to zero. Use 'newton'.",
    "firth": f"Firth-type penalty: {_NO_RISK_SETS} Use penalty='ridge'.",
    "sparse": f"penalty that selects terms: its solver cannot hold jumps at zero. {_SPLINE}",
    "cross_validate": "cross-validation: an interval that is left out may hold no jump, and so "
    f"have a probability of zero. {_SPLINE}",
    "check": f"check(): its paths need a baseline with normal errors. {_SPLINE}",
    "survival_function": "Scenario.from_fit(): a scenario needs right-censored times.",
    "test_cure": "test_cure(): a fit does not say when visits take place, so cannot simulate them.",
}
# The options of a model that this baseline does not go with, and why.
_OTHER_OPTIONS = {
    "varying": "varying: the data do not say when in an interval the hazard acted. Use "
    "baseline=RoystonParmar().",
    "ties": f"ties='efron': {_NO_RISK_SETS}",
    "method": f"method='lu-ying': {_NO_RISK_SETS}",
    "network": f"network(): its training cannot hold jumps at zero. {_SPLINE}",
    "frailty": f"frailty: its solver takes the rows for independent. {_SPLINE}",
}
INTERVAL_LIMITS = Limits(
    "A step baseline for intervals",
    _FEATURES,
    ["nesting", "profile_transform"],
    _REASONS,
    _OTHER_OPTIONS,
)
# With fewer subjects seen after the last jump, a late interval can move the cure fraction far.
_FEW_AFTER_LAST_JUMP = 20


class IntervalDiagnosis(HazardDiagnosis):
    """The diagnosis of a step baseline for intervals, which says what its curves mean."""

    def alert(self) -> str:
        arrays = self.state.cohort.arrays
        if not self.state.spec.has_cure or np.any(arrays.time[arrays.event] > 0):
            return super().alert()
        return (
            f"{super().alert()} These are current-status data, in which a step baseline cannot "
            "tell cure from a late event, so the estimates and their intervals may mislead. Use a "
            "family such as baseline='weibull', or a Transformation model."
        ).strip()

    def data_cautions(self) -> Iterator[str]:
        yield from super().data_cautions()
        state = self.state
        if not state.spec.has_cure:
            return
        cohort = state.cohort
        later = cohort.arrays.time > cohort.last_events[cohort.stratum]
        count = np.sum(later) if state.sandwich else cohort.weights @ later
        if 0 < count < _FEW_AFTER_LAST_JUMP:
            yield (
                f"Only {count:,.10g} of the subjects were seen after the last interval with an "
                "event. The cure fraction rests on them, so its interval and that of the intercept "
                "may be too short. Compare baseline=Spline()."
            )

    def model_cautions(self) -> Iterator[str]:
        yield from super().model_cautions()
        fitted = self.state.solution.diagnostics
        yield (
            f"The baseline jumps in {np.sum(fitted.jumps):,} of the {int(fitted.innermost):,} "
            "innermost intervals. The data do not say where in each, and predictions put the jump "
            f"at its right end. {NO_CURVE_INTERVALS}"
        )


def with_intervals(exact: Support) -> Support:
    """Declare what a step baseline supports for intervals, given what it does for exact times."""
    return INTERVAL_LIMITS.narrow(exact, {}, curves=IntervalCurves, diagnosis=IntervalDiagnosis)
