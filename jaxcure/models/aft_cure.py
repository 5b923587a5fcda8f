"""The semiparametric accelerated failure time and location-shift cure models."""

import equinox as eqx
import numpy as np
import pandas as pd

from jaxcure.data.cohort import Cohort
from jaxcure.data.formula import Layout, parse_formula
from jaxcure.data.messages import refuse_rows
from jaxcure.kernels.form import Form
from jaxcure.kernels.links import Logit
from jaxcure.kernels.loop import Status
from jaxcure.kernels.problem import Problem
from jaxcure.kernels.ranks.linear_time import SCALES, SCORES, LinearTime
from jaxcure.kernels.structures import Mixture
from jaxcure.kernels.transforms import ProportionalHazards
from jaxcure.models.base import Model
from jaxcure.models.mixture import mixture_terms
from jaxcure.options import one_of
from jaxcure.results.record import Description, Record

# Past this, the jump is as large as the noise in the equation, and the secants see little else.
_COARSE = 0.4


class AFTCure(Model):
    """`h(T) = x'b + e` among the uncured, whose share is `logistic(z'a)`; `e` has any law.

    It is fitted by EM with a rank equation (Zhang and Peng 2007; Kor 2010). A row censored past
    the last event, on the scale of the residuals, counts as cured.

    Args:
        formula: `"Surv(time, event) ~ terms"`, with the latency terms `x`.
        incidence: The terms `z`. The default is the latency terms, without their offsets.
        scale: `h`. Under `"log"` covariates multiply the time; under `"identity"` they add to it.
        score: The weight in the rank equation: `"logrank"`, or `"gehan"`, which favours early
            residuals.
    """

    formula: str = eqx.field(static=True)
    incidence: str | None = eqx.field(static=True)
    scale: str = eqx.field(static=True)
    score: str = eqx.field(static=True)

    def __init__(
        self,
        formula: str,
        incidence: str | None = None,
        *,
        scale: str = "log",
        score: str = "logrank",
    ) -> None:
        self.formula = formula
        self.incidence = incidence
        self.scale = one_of("scale", scale, SCALES)
        self.score = one_of("score", score, SCORES)

    def _form(self, sandwich: bool = False) -> Form:
        latency = LinearTime(self.scale == "log", self.score == "gehan", frequencies=not sandwich)
        return Form(Mixture(ProportionalHazards(), Logit(), zero_tail=True), latency=latency)

    def _layout(self) -> Layout:
        parts = mixture_terms(self.formula, self.incidence)
        strata = parts["latency"].strata or parts["incidence"].strata
        return Layout(parse_formula(self.formula)[0], parts, strata, None)

    def _check(self, cohort: Cohort) -> None:
        refuse_rows(
            (cohort.arrays.time == 0) & (self.scale == "log"),
            cohort.rows.index,
            f"The time {self._layout().response.time!r} is 0, which has no logarithm,",
            "Give a small positive time, such as half the unit of measurement, or use "
            "scale='identity'.",
        )

    def _labelled(self, cohort: Cohort) -> Cohort:
        return cohort

    def _doubt(self, record: Record) -> str:
        if record.status != Status.CONVERGED:
            return ""
        if _jump_at_the_root(record) > _COARSE:
            return (
                "The times are too coarse for a rank estimate: it has come to rest on a value that "
                "ties many events, so it is biased and its standard errors are too small. Use "
                "finer times, or MixtureCure with Interval(left, right) and time_scale."
            )
        if not np.isfinite(record.solution.covariance).all():
            return "The rank equation is flat about its root, so it gives no standard errors."
        return ""

    def _description(self, cohort: Cohort, problem: Problem) -> Description:
        layout, on_logs = self._layout(), self.scale == "log"
        facts = {
            "Response": str(layout.response),
            "Incidence": f"{layout.parts['incidence']} (logit link)",
            "Latency": f"{layout.parts['latency']} ({self.scale} scale)",
            "Equation": {"logrank": "log-rank", "gehan": "Gehan"}[self.score]
            + ", with a zero tail",
        }
        effect = "multiplies it by exp(b)" if on_logs else "adds b to it, in the time's own unit"
        signs = (
            "A positive incidence coefficient raises the probability of being uncured. A positive "
            f"latency coefficient b lengthens the time among the uncured: one unit {effect}."
        )
        title = "Accelerated failure time" if on_logs else "Location-shift"
        return Description(
            f"{title} cure model",
            facts,
            signs,
            layout.response.label,
            variance="sandwich, allowing for the estimated cure weights",
            no_root="Some group has no events, or nobody who is followed past the last event on "
            "the scale of the residuals. Remove the term or merge rare levels.",
        )


def _jump_at_the_root(record: Record) -> float:
    """The share of pairs of events that the root has tied, times the root of their number."""
    arrays, shift = record.cohort.arrays, record.predictor("latency")
    weights, shift = record.cohort.weights[arrays.event], shift[arrays.event]
    residuals = record.form.linear.residuals(arrays.time[arrays.event], shift)
    order = np.argsort(residuals)
    ties = np.cumsum(np.r_[True, np.diff(residuals[order]) > 1e-6 * np.ptp(residuals)])
    shares, design = pd.Series(weights[order] / weights.sum()), arrays.design["latency"]
    # Rows with the same covariates are tied at any value.
    for_ever = shares.groupby([ties, *design[arrays.event][order].T]).sum()
    pairs = np.sum(shares.groupby(ties).sum() ** 2) - np.sum(for_ever**2)
    return float(pairs * np.sqrt(1 / np.sum(shares**2) if record.sandwich else weights.sum()))
