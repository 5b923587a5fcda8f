"""The mixture cure model."""

from collections.abc import Mapping

import equinox as eqx

from jaxcure.data.cohort import Cohort
from jaxcure.data.formula import Terms, parse_formula
from jaxcure.kernels.links import CLogLog, Logit, Probit
from jaxcure.kernels.structures import Mixture
from jaxcure.kernels.transforms import Transform
from jaxcure.models.base import Model, resolve_baseline, resolve_transform
from jaxcure.options import one_of

_LINKS = {"logit": Logit(), "probit": Probit(), "cloglog": CLogLog()}


class MixtureCure(Model):
    """`S(t) = 1 - p + p exp(-G(L(t) exp(x'b)))`, where `p = link(z'a)` is the uncured share.

    Args:
        formula: `"Surv(time, event) ~ terms"`, with the latency terms `x`.
        incidence: The terms `z`. The default is the latency terms, without their offsets.
        transform: `G`: `"ph"`, `"po"`, `Logarithmic(r)` or `BoxCox(rho)`.
        baseline: `"npmle"`, the default: `L` jumps once at each distinct event time.
        link: `"logit"`, `"probit"` or `"cloglog"`.
        tail: `"zero"`, the default, counts a row censored strictly after the last event as cured.
            `"none"` does not, and often leaves the cure fraction barely identified.
    """

    formula: str = eqx.field(static=True)
    incidence: str | None = eqx.field(static=True)
    transform: Transform
    baseline: str = eqx.field(static=True)
    link: str = eqx.field(static=True)
    tail: str = eqx.field(static=True)

    def __init__(
        self,
        formula: str,
        incidence: str | None = None,
        *,
        transform: str | Transform = "ph",
        baseline: str | None = None,
        link: str = "logit",
        tail: str | None = None,
    ) -> None:
        self.formula = formula
        self.incidence = incidence
        self.transform = resolve_transform(transform)
        self.baseline = resolve_baseline(baseline)
        self.link = one_of("link", link, _LINKS)
        self.tail = one_of("tail", "zero" if tail is None else tail, ["zero", "none"])

    def _structure(self) -> Mixture:
        return Mixture(self.transform, _LINKS[self.link], zero_tail=self.tail == "zero")

    def _terms(self) -> Mapping[str, Terms]:
        latency = parse_formula(self.formula)[1].with_intercept()
        incidence = Terms(latency.terms) if self.incidence is None else Terms.parse(self.incidence)
        return {"incidence": incidence, "latency": latency}

    def _describe(self, cohort: Cohort) -> tuple[str, dict[str, str], str]:
        terms, (time, event) = self._terms(), (cohort.arrays.time, cohort.arrays.event)
        cured = int((time > time[event].max()).sum())
        tail = f"zero tail ({cured:,} rows censored after the last event count as cured)"
        facts = {
            "Incidence": f"{terms['incidence']} ({self.link} link)",
            "Latency": f"{terms['latency']} ({self.transform})",
            "Baseline": f"step function, {tail if self.tail == 'zero' else 'no tail constraint'}",
        }
        signs = (
            "A positive incidence coefficient raises the probability of being uncured. "
            "A positive latency coefficient raises the hazard among the uncured."
        )
        return "Mixture cure model", facts, signs
