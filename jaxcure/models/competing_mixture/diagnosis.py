"""What the mixture model for competing causes says of its limits, and of nested fits."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxcure.analysis.comparison import refuse_as_not_nested, require_within_span
from jaxcure.data.messages import quoted
from jaxcure.models.baselines import is_special_case
from jaxcure.results.diagnosis import Diagnosis
from jaxcure.results.nonparametric import kaplan_meier
from jaxcure.results.risk_sets import unseen_start
from jaxcure.results.state import FitState

# The share still free of any event when follow-up ends, above which the summary says so.
_MANY_UNRESOLVED = 0.1


class CompetingMixtureDiagnosis(Diagnosis):
    """Names a cause that is too rare, and says where the shares rest on extrapolation."""

    def likely_cause(self) -> str:
        cohort = self.state.cohort
        events = np.bincount(np.asarray(cohort.arrays.cause))[1:]
        rarest = int(events.argmin())
        parameters = cohort.arrays.design["latency"].shape[1]
        parameters += cohort.arrays.strata * self.state.spec.baseline.size
        if events[rarest] > parameters:
            return ""
        count = "one event" if events[rarest] == 1 else f"{events[rarest]} events"
        return (
            f"The cause {cohort.causes[rarest]!r} has {count} for {parameters} parameters of its "
            "latency: merge it with another cause."
        )

    def model_cautions(self) -> Iterator[str]:
        state = self.state
        if not state.spec.baseline.linear:
            return
        spans = np.asarray(state.sample.mesh.spans)
        masses = state.solution.point[len(state.sample.reach) :].reshape(spans.shape)
        # Past the boundary, the hazard is that of the last function in use.
        final = masses[np.arange(len(spans)), (spans > 0).sum(axis=1) - 1]
        final = final.reshape(len(state.cohort.causes), -1).min(axis=1)
        if ended := [x for x, mass in zip(state.cohort.causes, final, strict=True) if mass <= 0]:
            yield (
                f"The hazard of the cause {quoted(ended)} ends at zero, so its share includes "
                "subjects who never have it. Use fewer knots, or an earlier boundary."
            )

    def data_cautions(self) -> Iterator[str]:
        cohort = self.state.cohort
        arrays = cohort.arrays
        if start := unseen_start(cohort):
            yield (
                f"Nobody is observed before {start}. The shares include the events before then, "
                "which the model infers from the form of its baselines."
            )
        unresolved = kaplan_meier(arrays.time, cohort.failed, cohort.weights, arrays.entry)[1][-1]
        if unresolved > _MANY_UNRESOLVED:
            yield (
                f"When follow-up ends, {unresolved:.0%} of the subjects are still free of any "
                "event. The model gives them an eventual cause from the form of its baselines, so "
                "the shares and the incidence coefficients are extrapolations. The cumulative "
                "incidences within the follow-up depend far less on that form."
            )


def _meshes_of(state: FitState, strata: np.ndarray) -> Any:
    """Select every cause's knots in some strata."""
    copies = np.add.outer(np.arange(state.spec.causes) * state.sample.strata, strata).ravel()
    return jax.tree.map(lambda x: x[copies], state.sample.mesh)


def _absorbed(state: FitState, part: str) -> np.ndarray:
    """Give a part a constant in each stratum, if the baselines absorb one."""
    strata = np.arange(state.sample.strata * state.spec.centres(part))
    return 1.0 * (state.cohort.stratum[:, None] == strata)


def nested_causes(null: FitState, full: FitState) -> FitState:
    """Check that one fit lies within another, as a likelihood-ratio test needs."""
    if not null.cohort.rows.index.equals(full.cohort.rows.index):
        refuse_as_not_nested("their tables have different rows, or a different order")
    pairs = np.unique(np.c_[null.cohort.stratum, full.cohort.stratum], axis=0)
    meshes = _meshes_of(null, pairs[:, 0]), _meshes_of(full, pairs[:, 1])
    splits = len(pairs) == full.sample.strata
    if not (splits and is_special_case(null.spec.baseline, full.spec.baseline, meshes)):
        refuse_as_not_nested("its baseline is not a special case of the other's")
    inner = null.cohort.arrays
    outer = full.cohort.arrays
    for part in ("incidence", "latency"):
        ours, theirs = (_absorbed(x, part) for x in (null, full))
        offset = inner.offset[part] - outer.offset[part]
        terms = np.c_[ours, inner.design[part], offset]
        require_within_span(terms, np.c_[theirs, outer.design[part]])
    return null
