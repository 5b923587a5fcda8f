"""The failures, warnings and cautions that are peculiar to hazard models."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from jaxcure.analysis.starts import best_of_starts, is_degenerate
from jaxcure.kernels.baselines.likelihood import cure_caution
from jaxcure.kernels.loop import Status
from jaxcure.kernels.penalties import Ridge
from jaxcure.kernels.transforms import ProportionalHazards
from jaxcure.models.hazard.smooth.excess import SPIKE, absent_excess
from jaxcure.models.hazard.smooth.time_scale import SHORT_INTERVALS, shared_covariates
from jaxcure.models.hazard.structures import Mixture, NoCure
from jaxcure.results.diagnosis import Diagnosis
from jaxcure.results.follow_up import short_follow_up
from jaxcure.results.nonparametric import risk_table
from jaxcure.results.risk_sets import RiskSet, find_small_risk_sets, risk_set_warning, unseen_start
from jaxcure.results.state import FitState

_MANY_TIED = 10
_HEAVY_TIE = 0.2
# Of a smooth fit's survival, when those events are left out.
_LARGE_CHANGE = 0.1
_MOST_ROWS = 1000


class HazardDiagnosis(Diagnosis):
    """The diagnosis of a hazard model, which adds cure, follow-up and delayed entry."""

    against_flatness = "; a mixture model may need tail='zero'"
    # The model to fit if nobody is cured.
    without_cure = "a Transformation model"
    # Whether the zero tail begins at one time for everybody.
    common_tail = True

    def undetermined(self) -> str:
        state = self.state
        if not state.solution.cure_unseen:
            return super().undetermined()
        everyone_failed = state.cohort.arrays.event.all()
        reason = "There is no censoring" if everyone_failed else "Nobody outlasts the last event"
        return (
            f"{reason}, so the data put the cure fraction at 0: {self.faults()}. "
            f"Fit {self.without_cure}, which has no cure."
        )

    def separation(self) -> str:
        if "incidence" not in self.infinite_parts():
            return super().separation()
        return (
            "This is separation, which puts a cure fraction at 0 or 1. "
            f"{self.against_separation()}; if nobody is cured, fit a Transformation model."
        )

    def likely_cause(self) -> str:
        return self._unseen_start()

    def data_cautions(self) -> Iterator[str]:
        state = self.state
        structure = state.spec.structure
        if not state.spec.has_cure or state.sample.background is not None:
            return
        yield short_follow_up(state.resampled, state.sandwich)
        arrays = state.observed.arrays
        if arrays.time.max() > state.event_times[-1]:
            return
        yield (
            "Nobody was followed past the last event, so the cure fraction rests on the model's "
            "form and not on a plateau in the data."
        )
        tied = int(np.sum(~arrays.event & (arrays.time == state.event_times[-1])))
        if tied and isinstance(structure, Mixture) and structure.zero_tail and self.common_tail:
            yield (
                f"The {tied:,} rows censored at the very time of the last event do not count as "
                "cured. If they should, give them a later time."
            )

    def model_cautions(self) -> Iterator[str]:
        yield self._unseen_start()
        if gaps := _subjects_with_gaps(self.state):
            yield (
                f"{gaps:,} subjects are unobserved before or between their rows. They are not at "
                "risk then, and are taken to have had the covariates of the row that follows."
            )

    def _unseen_start(self) -> str:
        """Warn if nobody was observed from time 0. Only the Cox model can do without that."""
        start = unseen_start(self.state.resampled)
        structure = self.state.spec.structure
        cox = isinstance(structure, NoCure) and isinstance(structure.transform, ProportionalHazards)
        if not start or cox:
            return ""
        return (
            f"Nobody was observed before {start}, so the model's form alone says what happened "
            "until then. If that is long, measure time from there."
        )


class StepDiagnosis(HazardDiagnosis):
    """The diagnosis of a step baseline, which adds heavy ties and gaps in follow-up."""

    def data_cautions(self) -> Iterator[str]:
        yield from super().data_cautions()
        yield from self.tie_cautions()

    def tie_cautions(self) -> Iterator[str]:
        """Yield what there is to say of tied event times."""
        if share := heaviest_tie(self.state, _HEAVY_TIE):
            yield (
                f"{share:.0%} of the events share one time. A step baseline takes ties as Breslow "
                "does, which then biases the estimates. If the times are rounded, give them as an "
                f"Interval{_or_efron(self.state)}."
            )


class SmoothDiagnosis(HazardDiagnosis):
    """The diagnosis of a smooth baseline, which adds its parameters, background and time scale."""

    def unfinished(self) -> str:
        state = self.state
        if is_degenerate(state.problem, state.solution):
            return f"{SPIKE} {absent_excess(state)}".strip()
        return f"{absent_excess(state)} {super().unfinished()}".strip()

    def undetermined(self) -> str:
        state = self.state
        if no_excess := absent_excess(state):
            ending = "has no finite maximum" if state.status == Status.BOUNDARY else "is flat"
            return f"{no_excess} The likelihood {ending}: {self.faults()}."
        if state.status == Status.UNIDENTIFIED and self._time_scale_is_redundant():
            return (
                f"The model is not identified: {self.faults()}. This baseline is a power of time, "
                "so an effect on the time scale is the same as one on the risk. Keep each "
                "covariate in one of the two parts, or choose another baseline."
            )
        return super().undetermined()

    def _time_scale_is_redundant(self) -> bool:
        spec = self.state.spec
        if spec.accelerate is None or not spec.baseline.power_law:
            return False
        constant_hazard = spec.accelerate == "hazard" and spec.baseline.size == 1
        return shared_covariates(self.state) > 0 or constant_hazard

    def likely_cause(self) -> str:
        if (cause := super().likely_cause()) or not shared_covariates(self.state):
            return cause
        return (
            "The effects of a covariate in both latency and time scale may be barely identified: "
            "keep it in one of the two parts."
        )

    def model_cautions(self) -> Iterator[str]:
        state = self.state
        spec = state.spec
        if spec.has_cure:
            own = (state.cohort.labels["part"] == "baseline").to_numpy()
            reported = np.asarray(state.solution.convergence.reached)[own]
            shape = state.sample.strata, len(spec.baseline.names)
            yield cure_caution(spec.baseline, reported.reshape(shape))
        if spec.accelerate and spec.baseline.linear:
            yield SHORT_INTERVALS
        yield from super().model_cautions()


def _or_efron(state: FitState) -> str:
    """Offer Efron's ties, as the end of a sentence, if they would combine with this fit."""
    spec = state.spec
    cox = spec.parts == NoCure.parts and isinstance(spec.structure.transform, ProportionalHazards)
    plain = state.design is None and state.training is None
    combines = cox and plain and isinstance(spec.penalty, Ridge | None)
    return ", or fit with ties='efron'" * combines


def heaviest_tie(state: FitState, least: float) -> float:
    """Find the largest tie's share of the events: 0 if that, or its share at risk, is too small."""
    cohort = state.cohort
    event = cohort.arrays.event
    entry = cohort.arrays.entry
    times, events, at_risk = risk_table(cohort.arrays.time, event, cohort.weights, entry)
    heaviest = events.argmax()
    share = events[heaviest] / events.sum()
    rows = np.sum(event & (cohort.end == times[heaviest]))
    # A mixture's latency has the uncured alone at risk.
    mixture = isinstance(state.spec.structure, Mixture)
    among = share if mixture else events[heaviest] / at_risk[heaviest]
    return float(share) if rows >= _MANY_TIED and min(among, share) > least else 0.0


def _subjects_with_gaps(state: FitState) -> int:
    """Count the subjects who are unobserved before or between their rows."""
    sample = state.sample
    real = state.weights > 0
    if sample.subject is None or sample.entry is None:
        return 0
    reached = np.r_[0, np.where(np.diff(sample.subject) == 0, sample.time[:-1], 0)]
    return len(np.unique(sample.subject[real & (sample.entry > reached)]))


def small_risk_sets(state: FitState) -> str:
    """Warn if late entry lets an event in a small risk set decide the fit, or return `""`."""
    cohort = state.cohort
    found = find_small_risk_sets(cohort, state.sandwich)
    if not found or not (state.spec.step_baselines or _change_smooth_fit(state, found)):
        return ""
    return risk_set_warning(found, cohort)


def _change_smooth_fit(state: FitState, found: list[RiskSet]) -> bool:
    """Say whether the fit changes much without those events. A stiff baseline may not."""
    if state.status != Status.CONVERGED:
        return True
    sample = state.sample
    stratum = 0 if sample.stratum is None else np.asarray(sample.stratum)
    culprits = np.any([(sample.end == x.time) & (stratum == x.stratum) for x in found], axis=0)
    weights: Any = np.where(culprits & sample.event, 0.0, state.weights)
    problem = replace(state.problem, weights=weights)
    solution = best_of_starts(problem, state.sandwich, None)
    if solution.convergence.status != Status.CONVERGED:
        return True
    without = replace(state, problem=problem, solution=solution)
    pairs = zip(_mean_survival(state, found), _mean_survival(without, found), strict=True)
    return any(abs(ours - theirs) > _LARGE_CHANGE * theirs for ours, theirs in pairs)


def _mean_survival(state: FitState, found: list[RiskSet]) -> list[float]:
    """Average the fitted curves at the median event time, in each stratum concerned."""
    cohort = state.cohort
    curves = state.curves()
    rows = curves.rows(None, "survival")
    means = []
    for stratum in sorted({x.stratum for x in found}):
        members = np.flatnonzero(cohort.stratum == stratum)
        time = np.median(cohort.end[members][cohort.arrays.event[members]])
        members = members[:: -(-len(members) // _MOST_ROWS)]
        values = curves.values(rows, members, np.full(len(members), time), "survival")
        means.append(float(np.average(values, weights=cohort.weights[members])))
    return means
