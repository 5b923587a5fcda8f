"""The promotion-time cure model."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real

import equinox as eqx

from jaxcure.data.cohort import Cohort
from jaxcure.data.formula import Terms, parse_formula
from jaxcure.data.life_tables.table import LifeTable
from jaxcure.data.messages import refuse_rows
from jaxcure.kernels.links import Exp, Link, Logit, Probit, UncuredShare
from jaxcure.kernels.transforms import Transform
from jaxcure.models.baselines import Choice, RoystonParmar, Spline, is_flexible, resolve_baseline
from jaxcure.models.hazard.effects import Varying, VaryingOption, resolve_varying
from jaxcure.models.hazard.model import HazardModel
from jaxcure.models.hazard.neural.network import Network, resolve_network
from jaxcure.models.hazard.structures import PromotionTime
from jaxcure.models.options import checked_link, link_of, resolve_transform
from jaxcure.models.ratios import (
    OVER_TIME,
    UNCURED_ODDS,
    RatioNames,
    named_ratios,
    transformed_ratio,
)
from jaxcure.storage.options import stored

_LINKS = {
    "exp": Exp(),
    "logit": Logit(),
    "probit": Probit(),
    "uncured-logit": UncuredShare(Logit()),
    "uncured-probit": UncuredShare(Probit()),
}


@stored(
    "PromotionTimeCure",
    "formula transform baseline link cure_threshold background",
    later="latency time_scale shape spread varying network",
)
class PromotionTimeCure(HazardModel):
    """The promotion-time cure model, in which the cumulative hazard is bounded.

    `S(t) = exp(-G(link(x'b) F(t)))`, with `F` a distribution function (Zeng, Yin and Ibrahim 2006).
    The probability of cure is `exp(-G(link(x'b)))`. A censored time may be infinite.

    Args:
        formula: `"Surv(time, event) ~ terms"`.
        transform: `G`: `"ph"`, `"po"`, `Logarithmic(r)` or `BoxCox(rho)`.
        baseline: `"npmle"`, a step function, which is the default for `Surv`; a `Spline`, the
            default for `Interval`; `"piecewise"`; a `RoystonParmar`; or a family such as
            `"weibull"`.
        link: `"exp"`, `"logit"` or `"probit"`. The last two keep the probability of cure above
            `exp(-G(1))`. Under `"ph"`, `"uncured-logit"` and `"uncured-probit"` make the predictor
            the logit or the probit of being uncured, as in a mixture.
        cure_threshold: A row censored at or after this time counts as cured. Every threshold
            past the last event gives the same fit; one before it is an error.
        background: For relative survival, a `LifeTable`; or the column of each subject's expected
            hazard at exit.
        latency: Terms `z` that make the distribution `1 - (1 - F(t))^exp(z'g)`. It needs a family
            or a `RoystonParmar`, and so does `time_scale`.
        time_scale: Terms `v` that make the distribution `F(t exp(v'c))`.
        shape: Terms whose predictor adds to the logarithm of a family's shape; or to the shape
            itself for `"gompertz"`, and to `q` for `"gengamma"`.
        spread: Terms whose predictor adds to `log_sigma` of `"gengamma"`.
        varying: Terms of the formula whose effects change with time, as in `{"arm": "log"}`. The
            step baseline also takes cut points, as in `{"arm": [180, 365]}`, and a `RoystonParmar`
            baseline a spline, as in `{"arm": RoystonParmar(knots=1)}`.
        network: For a term `network(x1, x2)`: a `Network`, or your own equinox module. The
            default is `Network()`.

    Raises:
        ValueError: The formula cannot be read, or the options are invalid or do not go together.

    Example:
        >>> model = jc.PromotionTimeCure("Surv(time, event) ~ stage", transform="po")
        >>> model.fit(data).tidy()["term"].tolist()
        ['Intercept', 'stage']
    """

    formula: str = eqx.field(static=True)
    transform: Transform
    baseline: Choice = eqx.field(static=True)
    link: str | Link = eqx.field(static=True)
    cure_threshold: float | None = eqx.field(static=True)
    background: str | LifeTable | None = eqx.field(static=True)
    latency: str | None = eqx.field(static=True)
    time_scale: str | None = eqx.field(static=True)
    shape: str | None = eqx.field(static=True)
    spread: str | None = eqx.field(static=True)
    varying: Varying | None = eqx.field(static=True)
    network: Network | None

    def __init__(
        self,
        formula: str,
        *,
        transform: str | Transform = "ph",
        baseline: Choice | None = None,
        link: str | Link = "exp",
        cure_threshold: float | None = None,
        background: str | LifeTable | None = None,
        latency: str | None = None,
        time_scale: str | None = None,
        shape: str | None = None,
        spread: str | None = None,
        varying: VaryingOption | None = None,
        network: Network | eqx.Module | None = None,
    ) -> None:
        if cure_threshold is not None and not (
            isinstance(cure_threshold, Real) and cure_threshold >= 0
        ):
            raise ValueError(
                f"cure_threshold must be a time, zero or more; got {cure_threshold!r}."
            )
        self.formula = formula
        self.transform = resolve_transform(transform)
        self.baseline = resolve_baseline(baseline, formula)
        self.link = checked_link(link, _LINKS)
        self.cure_threshold = None if cure_threshold is None else float(cure_threshold)
        self.background = background
        self.latency = latency
        self.time_scale = time_scale
        self.shape = shape
        self.spread = spread
        self.varying = resolve_varying(varying)
        self.network = resolve_network(network, formula, latency)
        if (latency is not None or time_scale is not None) and is_flexible(self.baseline):
            raise ValueError(
                "latency and time_scale need a distribution that fades out smoothly: a family "
                "such as baseline='weibull', or RoystonParmar()."
            )
        if cure_threshold is not None and isinstance(self.baseline, RoystonParmar):
            raise ValueError(
                "RoystonParmar ends at its last knot, so it takes no cure_threshold. Give that "
                "time as its boundary=(low, high)."
            )
        if cure_threshold is not None and not is_flexible(self.baseline):
            raise ValueError(
                f"A {self.baseline} baseline never ends, so it takes no cure_threshold. Give a "
                "subject who is known to be cured an infinite time."
            )
        if cure_threshold is not None and isinstance(self.baseline, Spline):
            if background is not None and self.baseline.boundary is None:
                self.baseline = replace(self.baseline, boundary=cure_threshold)
            if (self.baseline.boundary or 0) > cure_threshold:
                raise ValueError("The spline's boundary cannot be later than cure_threshold.")

    @property  # type: ignore[misc]  # equinox lets a property stand for an abstract field
    def accelerate(self) -> str | None:  # type: ignore[override]
        """What a time scale accelerates, which here can only be `"time"`."""
        return None if self.time_scale is None else "time"

    def _structure(self) -> PromotionTime:
        return PromotionTime(self.transform, link_of(self.link, _LINKS))

    def _terms(self) -> Mapping[str, Terms]:
        terms = {"incidence": parse_formula(self.formula)[1]}
        if self.latency is not None:
            terms["latency"] = Terms.parse(self.latency).with_intercept()
        return terms

    def _cure_threshold(self) -> float | None:
        return self.cure_threshold

    def _check_times(self, cohort: Cohort) -> None:
        if self.cure_threshold is None or self.background is not None:  # the cured die too
            return
        time = cohort.end
        event = cohort.arrays.event
        response = parse_formula(self.formula)[0]
        name = response.right or response.time
        refuse_rows(
            event & (time > self.cure_threshold),
            cohort.rows.index,
            f"The time {name!r} of an event is past cure_threshold={self.cure_threshold:g}",
            f"Choose a threshold after the last event, at {time[event].max():g}.",
        )

    def ratio_names(self, cohort: Cohort) -> RatioNames:
        if self.link == "uncured-logit" and transformed_ratio(self.transform) == "Hazard ratio":
            return named_ratios(cohort, "incidence", UNCURED_ODDS)
        name = transformed_ratio(self.transform, relative=self.background is not None)
        name = name if self.link == "exp" else ""
        return named_ratios(cohort, "incidence", name, ("latency", *OVER_TIME))

    def _describe(self, cohort: Cohort, baseline: str) -> tuple[str, dict[str, str], str]:
        facts = {
            "Incidence": f"{self._terms()['incidence']} ({self.link} link, {self.transform})",
            "Baseline": f"{baseline}, as a distribution",
        }
        if self.cure_threshold is not None:
            cured = ~cohort.arrays.event & (cohort.arrays.time >= self.cure_threshold)
            facts["Cure threshold"] = f"{self.cure_threshold:g} (reached by {cured.sum():,} rows)"
        signs = "A positive coefficient raises the probability of being uncured, and the hazard."
        if self.latency is not None:
            facts["Latency"] = str(self._terms()["latency"])
            signs = (
                "A positive incidence coefficient raises the probability of being uncured. A "
                "positive latency coefficient brings the events earlier."
            )
        return "Promotion-time cure model", facts, signs
