"""A case-cohort design in a study's compiled code."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxcure.data.expressions.compiled import Columns
from jaxcure.data.groups import Strata
from jaxcure.data.traced import TracedFormula, all_present, stratum_codes
from jaxcure.designs.base import phase_one_spec
from jaxcure.engine.jobs.study import DrawnSample
from jaxcure.kernels.designs.draws import draw_case_cohort
from jaxcure.kernels.designs.selection import Sampling, SamplingIndicators, SamplingScheme
from jaxcure.kernels.designs.update import Phases
from jaxcure.kernels.estimator import with_knots
from jaxcure.kernels.problem import Problem
from jaxcure.kernels.solver import Solver
from jaxcure.kernels.spec import ModelSpec
from jaxcure.kernels.validity import only_rows, prepare


@dataclass(frozen=True)
class TracedCaseCohort:
    """A `CaseCohort` as a `TracedDesign`. Among its `rates`, `None` is to be estimated."""

    formula: TracedFormula
    working: TracedFormula
    swaps: tuple[tuple[str, str], ...]
    expensive: tuple[str, ...]
    subcohort: str | None  # without it or `probability`, phase two is drawn here
    probability: str | None
    strata: Strata
    rates: tuple[tuple[float | None, ...], ...]
    updates: bool

    def __call__(
        self, spec: ModelSpec, solver: Solver, columns: Columns, key: PRNGKeyArray
    ) -> DrawnSample:
        cheap, weights = self.working({**columns, **{k: columns[v] for k, v in self.swaps}})
        cheap = only_rows(cheap, weights != 0)
        selection, valid = self._selection(columns, cheap.event == 1, weights, key)
        whole = prepare(phase_one_spec(spec), cheap, weights)
        known = only_rows(self.formula(columns)[0], selection.indicators.measured & (weights != 0))
        # With the same outcomes, both samples sort alike.
        arrays = replace(cheap, design=known.design, offset=known.offset)
        sample, inverse, measured_valid, _ = prepare(spec, arrays, selection.inverse(weights))
        valid &= whole.valid & measured_valid & selection.holds(weights)

        indicators = jax.tree.map(lambda x: x[whole.order], selection.indicators)
        place = jnp.arange(len(weights))
        scheme = replace(selection, indicators=indicators)
        sampling = Sampling(scheme, whole.weights, whole.sample.unit, place)
        working = with_knots(Problem.of(spec, solver, *whole[:2])) if self.updates else None
        problem = Problem.of(spec, solver, sample, inverse * valid)
        return DrawnSample(problem, valid, Phases(sampling, working))

    def _selection(
        self, columns: Columns, case: Array, weights: Array, key: PRNGKeyArray
    ) -> tuple[SamplingScheme, Array]:
        """Draw or read who was sampled, and say whether the columns agree with the design."""
        rates = jnp.array([[jnp.nan if x is None else x for x in row] for row in self.rates])
        code = stratum_codes(self.strata, columns) if self.strata.columns else jnp.zeros(len(case))
        stratum = jnp.nan_to_num(code).astype(int)
        present = all_present(columns, self.expensive)
        probability = None if self.probability is None else columns[self.probability].astype(float)
        if probability is not None:
            subcohort = measured = present
        elif self.subcohort is None:
            subcohort, measured = draw_case_cohort(key, case, rates[:, stratum])
        else:
            subcohort = columns[self.subcohort] == 1
            measured = subcohort | case & (present | (rates[1, stratum] == 1))
        agree = jnp.all((weights == 0) | (present | ~measured) & ~jnp.isnan(code))
        indicators = SamplingIndicators(measured, case, subcohort, stratum, probability)
        return SamplingScheme(indicators, rates), agree
