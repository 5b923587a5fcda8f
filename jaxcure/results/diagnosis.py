"""Say in words why a fit cannot be trusted, and which terms are at fault."""

import numpy as np

from jaxcure.data.messages import listing
from jaxcure.kernels.loop import Status
from jaxcure.results.record import Record

_NO_CURE = "cure fraction at 0"


def term_notes(record: Record) -> np.ndarray:
    """For each coefficient, what is wrong with it; an empty string if nothing is."""
    verdict, labels = record.solution.verdict, record.cohort.labels
    if record.status > Status.UNIDENTIFIED:
        return np.full(len(labels), "not converged", dtype=object)
    estimates = np.asarray(verdict.estimates)
    notes = np.select(
        [estimates == np.inf, estimates == -np.inf, np.isnan(estimates)],
        ["runs to +infinity", "runs to -infinity", "not identified"],
        "",
    ).astype(object)
    if verdict.cure_unseen:
        incidence = (labels["part"] == "incidence").to_numpy()
        intercept = incidence & (labels["term"] == "Intercept").to_numpy()
        notes[(intercept if intercept.any() else incidence) & (notes == "")] = _NO_CURE
    return notes


def diagnose(record: Record) -> str:
    """The cause and the remedy; an empty string for a fit that converged."""
    status, labels = record.status, record.cohort.labels
    if status == Status.CONVERGED:
        return ""
    names = np.array([f"{part} term {term!r}" for part, term in labels.to_numpy()], dtype=object)
    if status > Status.UNIDENTIFIED:
        return _unfinished(record, names)

    notes = term_notes(record)
    order = sorted(np.flatnonzero(notes != ""), key=lambda i: "infinity" not in notes[i])
    faults = listing([f"{names[i]} ({notes[i]})" for i in order])
    if record.solution.verdict.cure_unseen:
        everyone_failed = record.cohort.arrays.event.all()
        reason = "There is no censoring" if everyone_failed else "Nobody outlasts the last event"
        return (
            f"{reason}, so the cure fraction is at 0: {faults}. "
            "Fit a Transformation model, which has no cure."
        )
    if status == Status.UNIDENTIFIED:
        return (
            f"The likelihood is flat, so the data do not determine {faults}. Remove the term, or "
            "check it for an extreme value; a mixture model may need tail='zero'."
        )
    runaway = np.isinf(record.solution.verdict.estimates)
    cure = ", which puts a cure fraction at 0 or 1" * bool(
        (labels["part"][runaway] == "incidence").any()
    )
    return (
        f"The likelihood has no finite maximum: {faults}. This is separation{cure}. "
        "Remove the term or merge rare levels; if nobody is cured, fit a Transformation model."
    )


def _unfinished(record: Record, names: np.ndarray) -> str:
    steps, drift = int(record.solution.steps), np.asarray(record.solution.verdict.drift)
    if record.status == Status.MAX_STEPS:
        remedy = "raise max_steps" + " or use solver='newton'" * (record.solver.method == "em")
        ending = f"The fit did not converge in {steps:,} steps"
    else:
        remedy = "look for an extreme covariate, offset, weight or transformation parameter"
        ending = f"The fit did not converge: after {steps:,} steps none raises the likelihood"
    moving = [names[i] for i in np.argsort(-drift) if drift[i] > 0.1 * drift.max()]
    if not moving:
        return f"{ending}. To go on, {remedy}."
    return (
        f"{ending}. Still moving, and perhaps infinite through separation: {listing(moving)}. "
        f"Remove the term or merge rare levels; otherwise {remedy}."
    )
