"""The predictions and the plot of the mixture model for competing causes."""

from collections.abc import Callable, Collection, Mapping
from typing import TYPE_CHECKING, Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcure.analysis.fitted_curves import plot_incidence
from jaxcure.models.competing_mixture.likelihood import CompetingMixtureSpec
from jaxcure.plots.axes import FITTED
from jaxcure.results.prediction.averages import average, mean_curve_of
from jaxcure.results.prediction.parametric import ParametricCurves, SubjectAtTime
from jaxcure.results.prediction.predictor import Predictor, require_agreement
from jaxcure.results.state import FitState
from jaxcure.storage.solutions import check_mesh

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The kinds that concern one cause, whose label follows in brackets: `share[2]`.
_OF_A_CAUSE = ("share", "cumulative_incidence", "conditional_survival")


class CompetingMixtureCurves(ParametricCurves):
    """Each cause's share, incidence and latency, and survival free of them all."""

    def __init__(self, fitted: Predictor, source: Callable[[], FitState]) -> None:
        super().__init__(fitted, source)
        self._numbered = {
            f"{kind}[{label}]": f"{kind}[{position}]"
            for kind in _OF_A_CAUSE
            for position, label in enumerate(fitted.causes)
        }
        self.kinds = (
            *("cure", "cumulative_incidence", "competing_incidence", "event_free"),
            *("survival", "restricted_mean", "quantile", *self._numbered),
        )
        self.timeless = ("cure", *(kind for kind in self._numbered if kind.startswith("share")))

    @classmethod
    def restored(
        cls, fitted: Predictor, source: Callable[[], FitState], saved: Mapping[str, Any]
    ) -> Self:
        require_agreement(len(set(fitted.causes)) == len(fitted.causes) > 1, "its causes")
        check_mesh(
            fitted.mesh, fitted.spec.baseline, len(fitted.causes) * len(fitted.strata.levels)
        )
        return super().restored(fitted, source, saved)

    def parts_read(self, kind: str) -> Collection[str]:
        return ["incidence"] if kind in self.timeless else super().parts_read(kind)

    def outcome_kinds(self) -> dict[Any, str]:
        return {label: f"cumulative_incidence[{label}]" for label in self.fitted.causes}

    def traced_kind(self, kind: str) -> str:
        return self._numbered.get(kind, kind)

    @staticmethod
    def probability(spec: CompetingMixtureSpec, kind: str, subject: SubjectAtTime) -> Array:
        endless = subject.time == jnp.inf
        time = jnp.where(endless, 0.0, subject.time)
        baselines = spec.baselines_at(
            subject.parameters, subject.mesh, time[None], subject.stratum[None]
        )
        hazards = baselines.cumulative[:, 0] * jnp.exp(spec.log_risks(subject.predictors))
        hazards = jnp.where(endless, jnp.inf, hazards)
        shares = jnp.exp(spec.log_shares(subject.predictors))
        incidences = -shares * jnp.expm1(-hazards)
        if kind == "cure":
            return shares[1:].sum()
        if kind == "competing_incidence":
            return incidences[1:].sum()
        if kind in ("event_free", "survival"):
            # Exactly 1 at the start, whatever the rounding of the shares.
            return jnp.where(hazards.any(), shares @ jnp.exp(-hazards), 1.0)
        name, _, position = kind.removesuffix("]").partition("[")
        by_cause = dict(zip(_OF_A_CAUSE, (shares, incidences, jnp.exp(-hazards)), strict=True))
        return by_cause[name][int(position or 0)]


def _mean_incidence(
    curves: CompetingMixtureCurves, members: np.ndarray, kind: str, times: np.ndarray
) -> np.ndarray:
    """Average a cause's incidence as the Aalen-Johansen estimate of some fitted rows would see it.

    A late entrant also stands for those like it who had an event too soon to enter, and the curve
    is conditional on no event by the first entry.
    """
    cohort = curves.state.cohort
    if cohort.arrays.entry is None:
        return mean_curve_of(curves, members, kind, times)
    entry = cohort.arrays.entry[members]
    rows = curves.rows(None, kind)
    weights = cohort.weights[members] / curves.values(rows, members, entry, "event_free")
    times = np.maximum(np.r_[0, times], entry.min())
    everyone = np.broadcast_to(members, (len(times), len(members)))
    totals = average(curves, rows, everyone, weights, kind, times).values
    free = curves.values(rows, members, np.full(len(members), times[0]), "event_free")
    return (totals[1:] - totals[0]) / (weights @ free)


def plot_every_cause(
    curves: CompetingMixtureCurves,
    by: str | None,
    ax: "Axes | None",
    bands: bool = True,
    at_risk: bool = True,
) -> "Axes":
    """Draw each cause's mean fitted incidence over its Aalen-Johansen estimate."""
    cohort = curves.state.cohort
    times = np.linspace(0, cohort.follow_up, 101)
    codes = np.asarray(cohort.arrays.cause)
    causes = {f", cause {x}": codes == k for k, x in enumerate(cohort.causes, 1)}

    def fitted(members: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        kinds = (f"cumulative_incidence[{label}]" for label in cohort.causes)
        return [(times, _mean_incidence(curves, members, kind, times)) for kind in kinds]

    return plot_incidence(
        curves.state, causes, fitted, FITTED, by, ax, bands, at_risk, stepped=False
    )
