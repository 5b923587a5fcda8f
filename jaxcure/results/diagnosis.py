"""Say in words why a fit cannot be trusted, and which terms are at fault."""

from collections.abc import Iterator

import numpy as np

from jaxcure.data.messages import listing
from jaxcure.kernels.loop import Status
from jaxcure.kernels.penalties import Ridge
from jaxcure.results.state import FitState

STATUS_NAMES = np.array([status.name.lower() for status in Status], dtype=object)

_FEW_CLUSTERS = 30
_NO_CURE = "no sign of cure"


def status_counts(codes: np.ndarray) -> str:
    """Say in words how many replicates ended in each way."""
    counts = zip(STATUS_NAMES, np.bincount(codes), strict=False)
    return ", ".join(f"{n:,} {name}" for name, n in counts if n or name == "converged")


def notes_on(estimates: np.ndarray, status: int) -> np.ndarray:
    """Say what is wrong with each of a fit's estimates, with an empty string where nothing is."""
    if status > Status.UNIDENTIFIED:
        return np.full(len(estimates), "not converged", dtype=object)
    return np.select(
        [estimates == np.inf, estimates == -np.inf, np.isnan(estimates)],
        ["runs to +infinity", "runs to -infinity", "not identified"],
        "",
    ).astype(object)


class Diagnosis:
    """What a summary says of a fit's faults and limits. It runs no fit.

    A model subclasses it to add causes and cautions of its own.

    Args:
        state: All that the fit found.
    """

    # A further remedy for a flat likelihood, as the end of a sentence.
    against_flatness = ""

    def __init__(self, state: FitState) -> None:
        self.state = state

    def alert(self) -> str:
        """Give all that the fit warns of, or an empty string."""
        return f"{self.failure()} {self.state.warning}".strip()

    def failure(self) -> str:
        """Give the cause and the remedy of a failed fit, or an empty string if it converged."""
        state = self.state
        if state.status == Status.CONVERGED:
            return ""
        if state.design is not None and state.design.trouble:
            return state.design.trouble
        if state.training is not None and state.training.failure:
            return state.training.failure
        return self.unfinished() if state.status > Status.UNIDENTIFIED else self.undetermined()

    def term_notes(self) -> np.ndarray:
        """Say what is wrong with each term, with an empty string where nothing is."""
        state = self.state
        labels = state.cohort.labels
        notes = notes_on(np.asarray(state.solution.convergence.estimates), state.status)
        if state.solution.cure_unseen:
            incidence = (labels["part"] == "incidence").to_numpy()
            intercept = incidence & (labels["term"] == "Intercept").to_numpy()
            notes[(intercept if intercept.any() else incidence) & (notes == "")] = _NO_CURE
        return notes

    def faults(self) -> str:
        """List the terms at fault in words, with the infinite ones first."""
        notes = self.term_notes()
        names = self._names()
        order = sorted(np.flatnonzero(notes != ""), key=lambda k: "infinity" not in notes[k])
        return listing([f"{names[k]} ({notes[k]})" for k in order])

    def _names(self) -> list[str]:
        return [f"{part} term {term!r}" for part, term in self.state.cohort.names]

    def infinite_parts(self) -> set[str]:
        """Name the parts that have an infinite estimate."""
        infinite = np.isinf(self.state.solution.convergence.estimates)
        return set(self.state.cohort.labels["part"][infinite])

    def undetermined(self) -> str:
        """Explain a fit that ended with an infinite or unidentified term."""
        state = self.state
        faults = self.faults()
        if not state.spec.has_likelihood:
            no_root = state.description.no_root
            return f"The equations have no finite, unique root: {faults}. {no_root}"
        if state.status == Status.UNIDENTIFIED:
            return (
                f"The likelihood is flat, so the data do not determine {faults}. Remove the term, "
                f"or check it for an extreme value{self.against_flatness}."
            )
        opening = f"The likelihood has no finite maximum: {faults}."
        if self.infinite_parts() == {"baseline"}:
            return f"{opening} Choose a simpler baseline."
        return f"{opening} {self.separation()}"

    def separation(self) -> str:
        """Name separation as the cause, and give its remedy."""
        return f"This is separation. {self.against_separation()}."

    def against_separation(self) -> str:
        """Give the remedies for separation that this fit has not yet tried."""
        state = self.state
        remedy = "Remove the term or merge rare levels"
        if (state.design and not state.design.takes_penalty) or "ridge" not in state.support:
            return remedy
        firth = "firth" in state.support
        if state.sparse is not None:
            return f"{remedy}, or penalise it"
        if state.spec.penalty is None:
            return f"{remedy}, or fit with penalty=" + "'firth' or " * firth + "'ridge'"
        if isinstance(state.spec.penalty, Ridge):
            return f"{remedy}, or use a stronger Ridge" + ", or penalty='firth'" * firth
        return remedy

    def unfinished(self) -> str:
        """Explain a fit that ran out of steps, or stalled."""
        state = self.state
        steps = int(state.solution.steps)
        if state.status == Status.MAX_STEPS:
            slow = state.solver.method == "em" and state.spec.has_likelihood
            remedy = "raise max_steps" + " or use solver='newton'" * slow
            ending = f"The fit did not converge in {steps:,} steps"
        else:
            remedy = "look for an extreme covariate, offset, weight or transformation parameter"
            ending = f"The fit did not converge: after {steps:,} steps none raises the likelihood"
        if cause := self.likely_cause() or self._unbounded_selection():
            return f"{ending}. {cause} Otherwise {remedy}."
        drift = np.asarray(state.solution.convergence.drift)
        names = self._names()
        moving = [names[k] for k in np.argsort(-drift) if drift[k] > 0.1 * drift.max()]
        if not moving:
            return f"{ending}. To go on, {remedy}."
        return (
            f"{ending}. Still moving, and perhaps infinite through separation: {listing(moving)}. "
            f"{self.against_separation()}; otherwise {remedy}."
        )

    def _unbounded_selection(self) -> str:
        """Name the usual reason why a sparse fit has no minimum, or give an empty string."""
        if (penalty := self.state.spec.sparse_penalty) is None:
            return ""
        concave = " SCAD and MCP do not hold back a large coefficient." * bool(penalty.concavity)
        return f"The selected terms may separate the outcomes.{concave} Raise the strength."

    def likely_cause(self) -> str:
        """Give the model's own reason why a fit may not finish, or an empty string."""
        return ""

    def data_cautions(self) -> Iterator[str]:
        """Yield what the model has to say of the data, such as short follow-up."""
        yield from ()

    def model_cautions(self) -> Iterator[str]:
        """Yield what the model has to say of its own specification and estimates."""
        yield from ()

    def cautions(self) -> list[str]:
        """List what a reader of the estimates should know, even if the fit converged."""
        state = self.state
        notes = [*self.data_cautions()]
        if state.spec.penalty is not None and state.sparse is None and state.design:
            notes.append(
                "Where only the penalty keeps a coefficient finite, its Wald interval is rough, "
                "and that of the bootstrap is too short."
            )
        elif state.spec.penalty is not None and state.sparse is None:
            notes.append(
                "Where only the penalty keeps a coefficient finite, its Wald interval is rough, "
                "and those of the sandwich and the bootstrap are too short. Use profile()."
            )
        if state.training is not None:
            notes.append(state.training.no_errors)
        notes += self.model_cautions()
        cluster = state.cohort.arrays.cluster
        if state.sparse is not None:  # the other notes are about standard errors
            return [note for note in notes if note]
        if cluster is not None and cluster.max() + 1 < _FEW_CLUSTERS:
            notes.append(
                f"With {cluster.max() + 1} clusters, the standard errors tend to be too small."
            )
        if not state.sandwich and np.any(state.cohort.weights % 1):
            notes.append(
                "The weights count as frequencies, though they are not whole numbers. If they are "
                "sampling weights, use variance='sandwich'."
            )
        return [note for note in notes if note]
