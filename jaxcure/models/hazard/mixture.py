"""The mixture cure model."""

from collections.abc import Mapping

import equinox as eqx

from jaxcure.data.cohort import Cohort
from jaxcure.data.formula import Terms, parse_formula
from jaxcure.data.life_tables.table import LifeTable
from jaxcure.kernels.links import PROBABILITY_LINKS, Link
from jaxcure.kernels.problem import Problem
from jaxcure.kernels.transforms import Transform
from jaxcure.models.baselines import Choice, is_flexible, resolve_baseline
from jaxcure.models.hazard.effects import Varying, VaryingOption, resolve_varying
from jaxcure.models.hazard.frailty.option import Frailty, checked_frailty
from jaxcure.models.hazard.model import HazardModel, resolve_acceleration
from jaxcure.models.hazard.neural.network import Network, resolve_network
from jaxcure.models.hazard.spec import HazardSpec
from jaxcure.models.hazard.step.lu_ying import MartingaleSpec, with_equations, without_likelihood
from jaxcure.models.hazard.structures import Mixture
from jaxcure.models.options import checked_link, link_of, resolve_transform
from jaxcure.models.ratios import UNCURED_ODDS, RatioNames, named_ratios
from jaxcure.models.support import Support
from jaxcure.options import one_of
from jaxcure.results.state import Description
from jaxcure.storage.options import stored

_METHODS = ("likelihood", "lu-ying")
SIGNS = (
    "A positive incidence coefficient raises the probability of being uncured. "
    "A positive latency coefficient raises the hazard among the uncured."
)


def mixture_terms(formula: str, incidence: str | None) -> dict[str, Terms]:
    """Parse a mixture's incidence and latency terms. The incidence defaults to the latency's."""
    latency = parse_formula(formula)[1].with_intercept()
    given = Terms(latency.terms) if incidence is None else Terms.parse(incidence)
    return {"incidence": given, "latency": latency}


def describe_tail(tail: str, cohort: Cohort) -> str:
    """Put the tail constraint in words, with the number of rows that it counts as cured."""
    if tail != "zero":
        return "no tail constraint"
    cured = int((cohort.arrays.time > cohort.last_events[cohort.stratum]).sum())
    followed = "censored after" if cohort.arrays.competing is None else "followed past"
    return f"zero tail ({cured:,} rows {followed} the last event count as cured)"


@stored(
    "MixtureCure",
    "formula incidence transform baseline link tail time_scale accelerate background",
    later="shape spread varying network method frailty",
)
class MixtureCure(HazardModel):
    """The mixture cure model, in which a share of the subjects never has the event.

    `S(t) = 1 - p + p exp(-G(L(t) exp(x'b)))`, where `p = link(z'a)` is the probability of being
    uncured (the incidence), and the rest is the survival of the uncured (the latency).

    Args:
        formula: `"Surv(time, event) ~ terms"`, with the latency terms `x`.
        incidence: The terms `z`. The default is the latency terms, without their offsets.
        transform: `G`: `"ph"`, `"po"`, `Logarithmic(r)` or `BoxCox(rho)`.
        baseline: `"npmle"`, a step function, which is the default for `Surv`; a `Spline`, the
            default for `Interval`; `"piecewise"`; a `RoystonParmar`; or a family such as
            `"weibull"`.
        link: `"logit"`, `"probit"` or `"cloglog"`.
        tail: `"zero"` counts a row censored strictly after the last event as cured, and `"none"`
            does not. The default is `"zero"` for a step or `Spline` baseline, which would otherwise
            leave the cure fraction barely identified. It is `"none"` for a family, a
            `RoystonParmar`, a time scale or a background.
        time_scale: Terms `v` that make the baseline `L(t exp(v'c))`. It must be smooth.
        accelerate: `"time"`, the default; or `"hazard"`, which makes that
            `L(t exp(v'c)) / exp(v'c)`, as in the accelerated hazards model.
        background: For relative survival, a `LifeTable`; or the column of each subject's expected
            hazard at exit.
        shape: Terms whose predictor adds to the logarithm of a family's shape; or to the shape
            itself for `"gompertz"`, and to `q` for `"gengamma"`.
        spread: Terms whose predictor adds to `log_sigma` of `"gengamma"`.
        varying: Terms of the formula whose effects change with time, as in `{"arm": "log"}`. The
            step baseline also takes cut points, as in `{"arm": [180, 365]}`, and a `RoystonParmar`
            baseline a spline, as in `{"arm": RoystonParmar(knots=1)}`.
        network: For a term `network(x1, x2)`: a `Network`, or your own equinox module. The
            default is `Network()`.
        method: `"likelihood"`, the default; or `"lu-ying"`, for the estimating equations of Lu and
            Ying (2004), which need the step baseline.
        frailty: A `Frailty`, which multiplies `L(t)` by a random factor that a group's rows share.

    Raises:
        ValueError: A formula cannot be read, or the options are invalid or do not go together.

    Example:
        >>> model = jc.MixtureCure("Surv(time, event) ~ unfavourable_central + stage")
        >>> model.fit(data).tidy()["part"].tolist()
        ['incidence', 'incidence', 'incidence', 'latency', 'latency']
    """

    formula: str = eqx.field(static=True)
    incidence: str | None = eqx.field(static=True)
    transform: Transform
    baseline: Choice = eqx.field(static=True)
    link: str | Link = eqx.field(static=True)
    tail: str = eqx.field(static=True)
    time_scale: str | None = eqx.field(static=True)
    accelerate: str | None = eqx.field(static=True)
    background: str | LifeTable | None = eqx.field(static=True)
    shape: str | None = eqx.field(static=True)
    spread: str | None = eqx.field(static=True)
    varying: Varying | None = eqx.field(static=True)
    network: Network | None
    method: str | None = eqx.field(static=True)
    frailty: Frailty | None = eqx.field(static=True)

    def __init__(
        self,
        formula: str,
        incidence: str | None = None,
        *,
        transform: str | Transform = "ph",
        baseline: Choice | None = None,
        link: str | Link = "logit",
        tail: str | None = None,
        time_scale: str | None = None,
        accelerate: str | None = None,
        background: str | LifeTable | None = None,
        shape: str | None = None,
        spread: str | None = None,
        varying: VaryingOption | None = None,
        network: Network | eqx.Module | None = None,
        method: str | None = None,
        frailty: Frailty | None = None,
    ) -> None:
        self.formula = formula
        self.incidence = incidence
        self.transform = resolve_transform(transform)
        self.baseline = resolve_baseline(baseline, formula)
        self.link = checked_link(link, PROBABILITY_LINKS)
        # Past the last event a slow clock may still be running, and the cured still die.
        ends = is_flexible(self.baseline) and background is None and time_scale is None
        usual = "zero" if ends else "none"
        self.tail = one_of("tail", usual if tail is None else tail, ["zero", "none"])
        self.time_scale = time_scale
        self.accelerate = resolve_acceleration(time_scale, accelerate)
        self.background = background
        self.shape = shape
        self.spread = spread
        self.varying = resolve_varying(varying)
        self.network = resolve_network(network, formula, incidence)
        self.frailty = checked_frailty(frailty)
        # Files and checkpoints know the likelihood by the lack of a method.
        chosen = one_of("method", "likelihood" if method is None else method, _METHODS)
        self.method = None if chosen == "likelihood" else chosen
        if self.method is not None and (self.baseline != "npmle" or self.network is not None):
            raise ValueError(
                "method='lu-ying' solves an equation at each event time, so it needs "
                "Surv(time, event), the step baseline and no network()."
            )
        if self.method is not None and self.varying is not None:
            raise ValueError(
                "method='lu-ying' takes no varying: its equations are for effects that are "
                "constant in time. Use the default method."
            )

    def spec(self, sandwich: bool = False) -> HazardSpec:
        spec = super().spec(sandwich)
        return spec if self.method is None else MartingaleSpec(spec.structure)

    def supports(self) -> Support:
        support = super().supports()
        return support if self.method is None else without_likelihood(support)

    def describe(self, cohort: Cohort, problem: Problem) -> Description:
        description = super().describe(cohort, problem)
        return description if self.method is None else with_equations(description)

    def _structure(self) -> Mixture:
        return Mixture(self.transform, link_of(self.link), zero_tail=self.tail == "zero")

    def _frailty(self) -> Frailty | None:
        return self.frailty

    def _terms(self) -> Mapping[str, Terms]:
        return mixture_terms(self.formula, self.incidence)

    def ratio_names(self, cohort: Cohort) -> RatioNames:
        odds = named_ratios(cohort, "incidence", UNCURED_ODDS if self.link == "logit" else "")
        return odds | self._latency_ratios(cohort, " among the uncured")

    def _describe(self, cohort: Cohort, baseline: str) -> tuple[str, dict[str, str], str]:
        terms = self._terms()
        facts = {
            "Incidence": f"{terms['incidence']} ({self.link} link)",
            "Latency": f"{terms['latency']} ({self.transform})",
            "Baseline": f"{baseline}, {describe_tail(self.tail, cohort)}",
        }
        return "Mixture cure model", facts, SIGNS
