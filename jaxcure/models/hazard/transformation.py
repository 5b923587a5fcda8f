"""The transformation model without cure."""

from collections.abc import Mapping
from dataclasses import replace

import equinox as eqx

from jaxcure.data.cohort import Cohort
from jaxcure.data.formula import Terms, parse_formula
from jaxcure.data.life_tables.table import LifeTable
from jaxcure.kernels.transforms import Transform
from jaxcure.models.baselines import Choice, resolve_baseline
from jaxcure.models.checks import refuse_infinite_times
from jaxcure.models.hazard.effects import Varying, VaryingOption, resolve_varying
from jaxcure.models.hazard.efron.spec import (
    EfronSpec,
    require_cox_model,
    resolve_ties,
    with_efron_ties,
)
from jaxcure.models.hazard.frailty.option import Frailty, checked_frailty
from jaxcure.models.hazard.model import HazardModel, resolve_acceleration
from jaxcure.models.hazard.neural.network import Network, resolve_network
from jaxcure.models.hazard.spec import HazardSpec
from jaxcure.models.hazard.structures import NoCure
from jaxcure.models.options import resolve_transform
from jaxcure.models.ratios import RatioNames
from jaxcure.models.support import Support
from jaxcure.storage.options import stored

_NO_CURE = {
    "cure": "A Transformation has no probability of cure: everybody has the event in the end. Use "
    "MixtureCure or PromotionTimeCure.",
    "test_cure": "A Transformation has no cure to test. Call test_cure() on a MixtureCure or "
    "PromotionTimeCure, which it compares with this model.",
}


@stored(
    "Transformation",
    "formula transform baseline time_scale accelerate background",
    later="shape spread varying network frailty ties",
)
class Transformation(HazardModel):
    """The transformation model without cure: the Cox model, proportional odds and their relatives.

    `S(t) = exp(-G(L(t) exp(x'b)))`, where `L` is the cumulative baseline.

    Args:
        formula: `"Surv(time, event) ~ terms"`.
        transform: `G`: `"ph"`, `"po"`, `Logarithmic(r)` or `BoxCox(rho)`.
        baseline: `"npmle"`, a step function, which is the default for `Surv`; a `Spline`, the
            default for `Interval`; `"piecewise"`; a `RoystonParmar`; or a family such as
            `"weibull"`.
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
        frailty: A `Frailty`, which multiplies `L(t)` by a random factor that a group's rows share.
        ties: `"breslow"`, the default; or for the Cox model `"efron"`, which is less biased where
            many events share a time. It counts those in rows, so a weight is not a repeated row.

    Raises:
        ValueError: A formula cannot be read, or the options are invalid or do not go together.

    Example:
        >>> jc.Transformation("Surv(time, event) ~ age").fit(heart).converged
        True
    """

    formula: str = eqx.field(static=True)
    transform: Transform
    baseline: Choice = eqx.field(static=True)
    time_scale: str | None = eqx.field(static=True)
    accelerate: str | None = eqx.field(static=True)
    background: str | LifeTable | None = eqx.field(static=True)
    shape: str | None = eqx.field(static=True)
    spread: str | None = eqx.field(static=True)
    varying: Varying | None = eqx.field(static=True)
    network: Network | None
    frailty: Frailty | None = eqx.field(static=True)
    ties: str | None = eqx.field(static=True)

    def __init__(
        self,
        formula: str,
        *,
        transform: str | Transform = "ph",
        baseline: Choice | None = None,
        time_scale: str | None = None,
        accelerate: str | None = None,
        background: str | LifeTable | None = None,
        shape: str | None = None,
        spread: str | None = None,
        varying: VaryingOption | None = None,
        network: Network | eqx.Module | None = None,
        frailty: Frailty | None = None,
        ties: str | None = None,
    ) -> None:
        self.formula = formula
        self.transform = resolve_transform(transform)
        self.baseline = resolve_baseline(baseline, formula)
        self.time_scale = time_scale
        self.accelerate = resolve_acceleration(time_scale, accelerate)
        self.background = background
        self.shape = shape
        self.spread = spread
        self.varying = resolve_varying(varying)
        self.network = resolve_network(network, formula)
        self.frailty = checked_frailty(frailty)
        self.ties = resolve_ties(ties)
        if self.ties is not None:
            require_cox_model(self)

    def spec(self, sandwich: bool = False) -> HazardSpec:
        spec = super().spec(sandwich)
        return spec if self.ties is None else EfronSpec(spec.structure)

    def supports(self) -> Support:
        support = super().supports()
        support = replace(support, refusals={**support.refusals, **_NO_CURE})
        return support if self.ties is None else with_efron_ties(support)

    def _structure(self) -> NoCure:
        return NoCure(self.transform)

    def _frailty(self) -> Frailty | None:
        return self.frailty

    def _terms(self) -> Mapping[str, Terms]:
        return {"latency": parse_formula(self.formula)[1].with_intercept()}

    def _check_times(self, cohort: Cohort) -> None:
        refuse_infinite_times(
            parse_formula(self.formula)[0],
            cohort,
            "That means cure: fit a cure model, or give the time of last follow-up.",
        )

    def ratio_names(self, cohort: Cohort) -> RatioNames:
        return self._latency_ratios(cohort, "")

    def _describe(self, cohort: Cohort, baseline: str) -> tuple[str, dict[str, str], str]:
        facts = {
            "Latency": f"{self._terms()['latency']} ({self.transform})",
            "Baseline": baseline if self.ties is None else f"{baseline}, with Efron's ties",
        }
        return "Transformation model", facts, "A positive coefficient raises the hazard."
