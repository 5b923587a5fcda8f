"""Say in words why a fit cannot be trusted, and which terms are at fault."""

import numpy as np

from jaxcure.data.messages import listing
from jaxcure.kernels.loop import Status
from jaxcure.kernels.penalties import Ridge
from jaxcure.kernels.spikes import is_spike
from jaxcure.kernels.structures import CureStructure, Mixture, NoCure
from jaxcure.kernels.transforms import ProportionalHazards
from jaxcure.results.excess import SPIKE, absent_excess
from jaxcure.results.follow_up import short_follow_up
from jaxcure.results.nonparametric import risk_table
from jaxcure.results.rank_doubts import rounding_caution
from jaxcure.results.record import Record

STATUS_NAMES = np.array([status.name.lower() for status in Status], dtype=object)
_FEW_CLUSTERS = 30
_MANY_TIED, _HEAVY_TIE = 10, 0.2
_NO_CURE = "no sign of cure"


def status_counts(codes: np.ndarray) -> str:
    """How many replicates ended in each way, in words."""
    counts = zip(STATUS_NAMES, np.bincount(codes), strict=False)
    return ", ".join(f"{n:,} {name}" for name, n in counts if n or name == "converged")


def notes_on(estimates: np.ndarray, status: int) -> np.ndarray:
    """For each of a verdict's estimates, what is wrong with it; an empty string if nothing is."""
    if status > Status.UNIDENTIFIED:
        return np.full(len(estimates), "not converged", dtype=object)
    return np.select(
        [estimates == np.inf, estimates == -np.inf, np.isnan(estimates)],
        ["runs to +infinity", "runs to -infinity", "not identified"],
        "",
    ).astype(object)


def term_notes(record: Record) -> np.ndarray:
    labels = record.cohort.labels
    notes = notes_on(np.asarray(record.solution.verdict.estimates), record.status)
    if record.solution.cure_unseen:
        incidence = (labels["part"] == "incidence").to_numpy()
        intercept = incidence & (labels["term"] == "Intercept").to_numpy()
        notes[(intercept if intercept.any() else incidence) & (notes == "")] = _NO_CURE
    return notes


def alert(record: Record) -> str:
    """What a fit warns of; an empty string if nothing."""
    return f"{diagnose(record)} {record.doubt}".strip()


def diagnose(record: Record) -> str:
    """The cause and the remedy; an empty string for a fit that converged."""
    status, labels = record.status, record.cohort.labels
    if status == Status.CONVERGED:
        return ""
    if record.design is not None and record.design.trouble:
        return record.design.trouble
    names = np.array([f"{part} term {term!r}" for part, term in record.cohort.names], dtype=object)
    no_excess = absent_excess(record)
    if is_spike(record.problem, record.solution):
        return f"{SPIKE} {no_excess}".strip()
    if status > Status.UNIDENTIFIED:
        return f"{no_excess} {_unfinished(record, names)}".strip()

    notes = term_notes(record)
    order = sorted(np.flatnonzero(notes != ""), key=lambda i: "infinity" not in notes[i])
    faults = listing([f"{names[i]} ({notes[i]})" for i in order])
    if no_excess:
        ending = "has no finite maximum" if status == Status.BOUNDARY else "is flat"
        return f"{no_excess} The likelihood {ending}: {faults}."
    if record.solution.cure_unseen:
        everyone_failed = record.cohort.arrays.event.all()
        reason = "There is no censoring" if everyone_failed else "Nobody outlasts the last event"
        how = " with time_scale" * (record.form.latency is not None)
        return (
            f"{reason}, so the data put the cure fraction at 0: {faults}. "
            f"Fit a Transformation model{how}, which has no cure."
        )
    if not record.form.has_likelihood:
        return f"The equations have no finite, unique root: {faults}. {record.description.no_root}"
    if status == Status.UNIDENTIFIED and _time_scale_is_redundant(record):
        return (
            f"The model is not identified: {faults}. This baseline is a power of time, so an "
            "effect on the time scale is the same as one on the risk. Keep each covariate in "
            "one of the two parts, or choose another baseline."
        )
    if status == Status.UNIDENTIFIED:
        return (
            f"The likelihood is flat, so the data do not determine {faults}. Remove the term, or "
            "check it for an extreme value; a mixture model may need tail='zero'."
        )
    opening = f"The likelihood has no finite maximum: {faults}. This is separation"
    runaways = set(labels["part"][np.isinf(record.solution.verdict.estimates)])
    if runaways == {"baseline"}:
        return f"The likelihood has no finite maximum: {faults}. Choose a simpler baseline."
    if "incidence" not in runaways or record.form.is_stated:
        return f"{opening}. {_against_separation(record)}."
    return (
        f"{opening}, which puts a cure fraction at 0 or 1. {_against_separation(record)}; if "
        "nobody is cured, fit a Transformation model."
    )


def _against_separation(record: Record) -> str:
    form, remedy = record.form, "Remove the term or merge rare levels"
    if record.design is not None or not form.has_likelihood:
        return remedy
    if form.penalty is not None:
        return remedy + ", or use a stronger Ridge, or penalty='firth'" * isinstance(
            form.penalty, Ridge
        )
    return f"{remedy}, or fit with penalty=" + "'firth' or " * (not form.is_stated) + "'ridge'"


def _time_scale_is_redundant(record: Record) -> bool:
    baseline, accelerate = record.form.baseline, record.form.accelerate
    if accelerate is None or baseline is None or not baseline.power_law:
        return False
    return record.shared_covariates > 0 or (accelerate == "hazard" and baseline.size == 1)


def cautions(record: Record) -> list[str]:
    """What a reader of the estimates should know, even if the fit converged."""
    time, event = record.cohort.arrays.time, record.cohort.arrays.event
    notes, structure = [], record.form.structure
    by_plateau = isinstance(structure, CureStructure) and record.sample.background is None
    ranks = record.form.latency is not None
    if ranks and (rounding := rounding_caution(record)):
        notes.append(rounding)
    if by_plateau and (short := short_follow_up(record.resampled, record.sandwich)):
        notes.append(short)
    if by_plateau and time.max() <= record.event_times[-1]:
        notes.append(
            "Nobody was followed past the last event, so the cure fraction rests on the model's "
            "form and not on a plateau in the data."
        )
        tied = int(np.sum(~event & (time == record.event_times[-1])))
        if tied and isinstance(structure, Mixture) and structure.zero_tail and not ranks:
            notes.append(
                f"The {tied:,} rows censored at the very time of the last event do not count as "
                "cured. If they should, give them a later time."
            )
    if tied_share := _heaviest_tie(record):
        notes.append(
            f"{tied_share:.0%} of the events share one time. A step baseline takes ties as Breslow "
            "does, which then biases the estimates. If the times are rounded, give them as an "
            "Interval."
        )
    if record.form.penalty is not None:
        notes.append(
            "Where only the penalty keeps a coefficient finite, its Wald interval is rough, and "
            "those of the sandwich and the bootstrap are too short. Use profile()."
        )
    if isinstance(structure, CureStructure) and (of_baseline := _baseline_caution(record)):
        notes.append(of_baseline)
    if record.form.moves_its_knots and record.shared_covariates:
        notes.append(
            "With a spline, a covariate in both latency and time scale can have biased estimates "
            "and short Wald intervals. Use the bootstrap, or better, a parametric baseline."
        )
    if unseen := _unseen_start(record):
        notes.append(unseen)
    if gaps := _subjects_with_gaps(record):
        notes.append(
            f"{gaps:,} subjects are unobserved before or between their rows. They are not at risk "
            "then, and are taken to have had the covariates of the row that follows."
        )
    cluster = record.cohort.arrays.cluster
    if cluster is not None and cluster.max() + 1 < _FEW_CLUSTERS:
        notes.append(
            f"With {cluster.max() + 1} clusters, the standard errors tend to be too small."
        )
    if not record.sandwich and np.any(record.cohort.weights % 1):
        notes.append(
            "The weights count as frequencies, though they are not whole numbers. If they are "
            "sampling weights, use variance='sandwich'."
        )
    return notes


def _baseline_caution(record: Record) -> str:
    baseline, sample = record.form.baseline, record.sample
    if baseline is None:
        return ""
    reported = np.asarray(record.solution.verdict.reached)[len(sample.reach) :]
    return baseline._cure_caution(reported.reshape(sample.strata, len(baseline.names)))


def _heaviest_tie(record: Record) -> float:
    """Its share of the events, if that is large among those still to have the event."""
    cohort, event = record.cohort, record.cohort.arrays.event
    if not record.form.has_steps:
        return 0.0
    times, events, at_risk = risk_table(cohort.arrays.time, event, cohort.weights)
    heaviest = events.argmax()
    share, rows = events[heaviest] / events.sum(), np.sum(event & (cohort.end == times[heaviest]))
    # A mixture's latency has the uncured alone at risk.
    among = (
        share
        if isinstance(record.form.structure, Mixture)
        else events[heaviest] / at_risk[heaviest]
    )
    return float(share) if rows >= _MANY_TIED and min(among, share) > _HEAVY_TIE else 0.0


def _unseen_start(record: Record) -> str:
    """Only the Cox model can do without the baseline before the first entry."""
    entry, structure = record.resampled.arrays.entry, record.form.structure
    cox = isinstance(structure, NoCure) and isinstance(structure.transform, ProportionalHazards)
    if entry is None or entry.min() == 0 or cox or record.form.is_stated:
        return ""
    return (
        f"Nobody was observed before time {entry.min():g}, so the model's form alone says what "
        "happened until then. If that is long, measure time from there."
    )


def _subjects_with_gaps(record: Record) -> int:
    sample, real = record.sample, record.weights > 0
    if sample.subject is None or sample.entry is None:
        return 0
    reached = np.r_[0, np.where(np.diff(sample.subject) == 0, sample.time[:-1], 0)]
    return len(np.unique(sample.subject[real & (sample.entry > reached)]))


def _unfinished(record: Record, names: np.ndarray) -> str:
    steps, drift = int(record.solution.steps), np.asarray(record.solution.verdict.drift)
    if record.status == Status.MAX_STEPS:
        slow = record.solver.method == "em" and record.form.has_likelihood
        remedy = "raise max_steps" + " or use solver='newton'" * slow
        ending = f"The fit did not converge in {steps:,} steps"
    else:
        remedy = "look for an extreme covariate, offset, weight or transformation parameter"
        ending = f"The fit did not converge: after {steps:,} steps none raises the likelihood"
    moving = [names[i] for i in np.argsort(-drift) if drift[i] > 0.1 * drift.max()]
    if unseen := _unseen_start(record):
        return f"{ending}. {unseen} Otherwise {remedy}."
    if record.shared_covariates:
        return (
            f"{ending}. The effects of a covariate in both latency and time scale may be barely "
            f"identified: keep it in one of the two parts. Otherwise {remedy}."
        )
    if not moving:
        return f"{ending}. To go on, {remedy}."
    return (
        f"{ending}. Still moving, and perhaps infinite through separation: {listing(moving)}. "
        f"{_against_separation(record)}; otherwise {remedy}."
    )
