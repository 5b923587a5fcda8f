"""The mixture model for competing causes."""

from dataclasses import replace
from operator import itemgetter

import equinox as eqx
import jax
import numpy as np
import pandas as pd

from jaxcure.data.causes import Causes, Label, checked_censored, checked_label
from jaxcure.data.cohort import Cohort
from jaxcure.data.formula import parse_formula
from jaxcure.data.layout import Layout
from jaxcure.errors import DataError
from jaxcure.kernels.baselines.families import Gompertz
from jaxcure.kernels.problem import Problem
from jaxcure.kernels.spec import ModelSpec
from jaxcure.kernels.transforms import ProportionalHazards
from jaxcure.models.base import LazyShape
from jaxcure.models.baselines import (
    Choice,
    RoystonParmar,
    describe_baseline,
    landmarks_of,
    resolve_baseline,
    smooth_baseline,
)
from jaxcure.models.checks import refuse_infinite_times
from jaxcure.models.competing_mixture.curves import CompetingMixtureCurves, plot_every_cause
from jaxcure.models.competing_mixture.diagnosis import CompetingMixtureDiagnosis, nested_causes
from jaxcure.models.competing_mixture.likelihood import CompetingMixtureSpec
from jaxcure.models.estimator import Estimator
from jaxcure.models.hazard.checks import MOST_BASELINE_PARAMETERS, check_smooth
from jaxcure.models.hazard.mixture import mixture_terms
from jaxcure.models.hazard.smooth.spec import SmoothSpec
from jaxcure.models.hazard.structures import NoCure
from jaxcure.models.ratios import RatioNames, named_ratios
from jaxcure.models.support import COMPETING_RISKS, RESAMPLING, Support
from jaxcure.results.state import Description
from jaxcure.storage.options import stored

# More than this is usually a column that is no cause, such as a diagnosis code or a count.
_MOST_CAUSES = 10
_REFUSALS = {
    **COMPETING_RISKS,
    "firth": "CompetingMixture takes no Firth-type penalty: that is built on the information of a "
    "binary incidence, and here there may be many causes. Use penalty='ridge'.",
    "follow_up": "CompetingMixture has no test of follow-up: that looks for a plateau in survival, "
    "and here everybody has some cause in the end.",
}


@stored("CompetingMixture", "formula incidence baseline cause censored")
class CompetingMixture(Estimator):
    """Competing causes as a mixture over the eventual cause (Larson and Dinse 1985).

    Everybody is taken to have one of the causes in the end, and which one follows a multinomial
    logit: `p_k` is proportional to `exp(z'a_k)`, with `a_k = 0` for the last cause. Given cause
    `k`, survival is `S_k(t) = exp(-L_k(t) exp(x'b_k))`. So the cumulative incidence of cause `k`
    is `p_k (1 - S_k(t))`.

    Tables gain the column `cause`. Besides the kinds for the cause of interest, `predict` takes
    `"share[2]"`, `"cumulative_incidence[2]"` and `"conditional_survival[2]"`, with any cause's
    label in the brackets.

    Args:
        formula: `"Surv(time, cause) ~ terms"` or `"Surv(entry, time, cause) ~ terms"`, with the
            latency terms `x`. Each stratum of `strata()` has its own baseline for every cause.
        incidence: The terms `z`. The default is the latency terms, without their offsets.
        baseline: The form of each cause's own `L_k`: `"piecewise"`, a constant hazard between the
            quartiles of that cause's times; a `Spline`; or a family such as `"weibull"`, but not
            `"gompertz"`.
        cause: The number or label of the cause of interest, which comes first. The others follow
            in sorted order, and the last is the reference of the logit.
        censored: The number or label of censoring; `None` if nobody was censored.

    Raises:
        ValueError: An option is unknown, or the formula has intervals.

    Example:
        >>> model = jc.CompetingMixture("Surv(time, cause) ~ 1", incidence="age")
        >>> model.fit(heart).tidy()[["part", "term", "cause"]].head(2)
                part       term  cause
        0  incidence  Intercept      1
        1  incidence        age      1
    """

    formula: str = eqx.field(static=True)
    incidence: str | None = eqx.field(static=True)
    baseline: Choice = eqx.field(static=True)
    cause: Label = eqx.field(static=True)
    censored: Label | None = eqx.field(static=True)

    def __init__(
        self,
        formula: str,
        incidence: str | None = None,
        *,
        baseline: Choice = "piecewise",
        cause: Label = 1,
        censored: Label | None = 0,
    ) -> None:
        self.formula = formula
        self.incidence = incidence
        self.baseline = resolve_baseline(baseline, formula)
        self.cause = checked_label("cause", cause)
        self.censored = checked_censored(censored)

    def layout(self) -> Layout:
        causes = Causes(self.cause, self.censored, separate=True)
        response, terms = parse_formula(self.formula)
        return Layout(
            replace(response, causes=causes),
            mixture_terms(self.formula, self.incidence),
            terms.strata,
            stratified=("latency",),
            landmarks=landmarks_of(self.baseline),
        )

    def _check_options(self) -> None:
        layout = self.layout()
        if layout.parts["incidence"].strata not in ((), layout.strata):
            raise DataError(
                "strata() belongs in the model's formula, since it splits the baselines."
            )

    def spec(self, sandwich: bool = False) -> CompetingMixtureSpec:
        baseline = smooth_baseline(self.baseline, moving=False, background=False)
        if baseline is None:
            raise ValueError(
                "CompetingMixture has no step baseline. Give baseline='piecewise', a Spline(...), "
                "or a family such as 'weibull'."
            )
        if isinstance(self.baseline, RoystonParmar):
            raise ValueError(
                "CompetingMixture has no RoystonParmar baseline, whose survival need not fall to "
                "zero. Give a Spline(...), or a family."
            )
        if isinstance(baseline, Gompertz):
            raise ValueError(
                "CompetingMixture has no Gompertz baseline, since under a negative shape some "
                "subjects would never have their eventual cause. Give 'weibull' or 'piecewise'."
            )
        return CompetingMixtureSpec(baseline)

    def sized_spec(self, spec: ModelSpec, shape: LazyShape) -> ModelSpec:
        if (causes := shape().causes) < 2:
            raise DataError(f"The arrays need two causes or more; got causes={causes}.")
        return replace(self.spec(), causes=causes, penalty=spec.penalty)

    def supports(self) -> Support:
        return Support(
            RESAMPLING | {"entry", "strata", "ridge", "profile", "compare", "cure"},
            CompetingMixtureCurves,
            CompetingMixtureDiagnosis,
            plots={"cumulative_incidence": plot_every_cause},
            routines={"nesting": nested_causes},
            refusals=_REFUSALS,
        )

    def check_data(self, cohort: Cohort) -> None:
        super().check_data(cohort)
        layout = self.layout()
        column = layout.response.event
        if len(cohort.causes) == 1:
            raise DataError(
                f"No cause competes with {self.cause!r} in {column!r}. Give the column of causes "
                "itself, or fit a MixtureCure model."
            )
        if len(cohort.causes) > _MOST_CAUSES:
            raise DataError(
                f"{column!r} has {len(cohort.causes):,} causes, and the limit is {_MOST_CAUSES}. "
                "Merge the rare ones."
            )
        remedy = "Everybody has some cause in the end: give the time of last follow-up."
        refuse_infinite_times(layout.response, cohort, remedy)
        strata = cohort.arrays.strata
        size = len(cohort.causes) * strata * self.spec().baseline.size
        if strata > 1 and size > MOST_BASELINE_PARAMETERS:
            raise DataError(
                f"{strata:,} strata give the causes' baselines {size:,} parameters, and the limit "
                f"is {MOST_BASELINE_PARAMETERS}. Merge strata, or use FineGray, which takes any "
                "number."
            )
        one_cause = SmoothSpec(NoCure(ProportionalHazards()), self.spec().baseline)
        for code, label in enumerate(cohort.causes, 1):
            arrays = replace(cohort.arrays, event=cohort.arrays.cause == code)
            try:
                check_smooth(one_cause, layout, replace(cohort, arrays=arrays))
            except DataError as error:
                problem = str(error).replace(" or an Interval", "")
                problem = problem.replace(", or give a later boundary", "")
                raise DataError(f"For the cause {label!r}: {problem}") from error
            for stratum, name in enumerate(cohort.strata.names):
                own = arrays.time[arrays.event & (cohort.stratum == stratum)]
                self._check_events(own, f"The cause {label!r}{f' where {name}' * bool(name)}")

    def _check_events(self, times: np.ndarray, subject: str) -> None:
        """Refuse a baseline that the times of its own events cannot support."""
        knots = getattr(self.baseline, "knots", None)
        if isinstance(knots, tuple) and knots and times.max() <= knots[-1]:
            raise DataError(
                f"{subject} has no event after the knot at {knots[-1]:g}, so some who are bound "
                "to have it never would. Remove that knot."
            )
        if self.spec().needs_two_times and np.ptp(times) == 0:
            raise DataError(
                f"{subject} occurs at only one time, so its baseline's shape has no finite "
                "estimate. Merge it with another cause, or give baseline='piecewise'."
            )

    def labels(self, cohort: Cohort) -> pd.DataFrame:
        incidence, latency = (cohort.encoders[part].names for part in ("incidence", "latency"))
        suffixes = [f"[{name}]" if name else "" for name in cohort.strata.names]
        baseline = [x + end for end in suffixes for x in self.spec().baseline.names]
        blocks = (
            ("incidence", incidence, cohort.causes[:-1]),
            ("latency", latency, cohort.causes),
            ("baseline", baseline, cohort.causes),
        )
        rows = [(part, term, k) for part, terms, causes in blocks for k in causes for term in terms]
        return pd.DataFrame(rows, columns=["part", "term", "cause"])

    def ratio_names(self, cohort: Cohort) -> RatioNames:
        odds = f"Odds ratio of having the cause in the end, against cause {cohort.causes[-1]!r}"
        hazards = "Hazard ratio among those who will have the cause"
        return named_ratios(cohort, "incidence", odds) | named_ratios(cohort, "latency", hazards)

    def describe(self, cohort: Cohort, problem: Problem) -> Description:
        layout = self.layout()
        censored, *counts = np.bincount(np.asarray(cohort.arrays.cause))
        causes = (f"{label!r} in {n:,}" for label, n in zip(cohort.causes, counts, strict=True))
        reference = f"cause {cohort.causes[-1]!r}"
        copies = np.arange(len(counts) * cohort.arrays.strata).reshape(len(counts), -1)
        meshes = (jax.tree.map(itemgetter(own), problem.sample.mesh) for own in copies)
        baselines = (
            f"for {label!r}, {describe_baseline(self.baseline, mesh)}"
            for label, mesh in zip(cohort.causes, meshes, strict=True)
        )
        facts = {
            "Response": str(layout.response),
            "Causes": f"{', '.join(causes)} rows; censored: {censored:,}",
            "Incidence": f"{layout.parts['incidence']} (multinomial logit, against {reference})",
            "Latency": f"{layout.parts['latency']} (proportional hazards, given each cause)",
            "Baselines": "; ".join(baselines),
        }
        if layout.strata:
            facts["Strata"] = f"{cohort.arrays.strata:,}, by {', '.join(layout.strata)}"
        signs = (
            "A positive incidence coefficient raises the odds that its cause is the eventual one, "
            f"against {reference}. A positive latency coefficient raises the hazard among those "
            "who will have its cause."
        )
        return Description(
            "Mixture model for competing causes", facts, signs, layout.response.label
        )
