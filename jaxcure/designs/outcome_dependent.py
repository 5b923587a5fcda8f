"""Phase two of a `FADS` design, read for the estimator of Ding et al. (2014) that uses it alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxcure.data.cohort import Cohort
from jaxcure.data.expressions.compiled import Columns
from jaxcure.data.messages import quoted, refuse_rows
from jaxcure.data.traced import TracedFormula
from jaxcure.designs.base import Reader, canonical_row_order
from jaxcure.designs.traced_fads import TracedPhaseTwo
from jaxcure.engine.jobs.study import DrawnSample
from jaxcure.errors import DataError
from jaxcure.kernels.arrange import arrange
from jaxcure.kernels.designs.supplements import StratumIndicators
from jaxcure.kernels.problem import Problem
from jaxcure.kernels.solver import Solver
from jaxcure.kernels.spec import ModelSpec
from jaxcure.kernels.validity import prepare


def check_supplements(
    whole: Cohort, srs: np.ndarray, member: np.ndarray, names: Sequence[object]
) -> None:
    """Refuse a phase two that is not a random sample with cases from ranges of time."""
    refuse_rows(
        ~whole.arrays.event & ~srs,
        whole.rows.index,
        "A censored row outside the random sample was measured",
        "Supplements come from the cases. Blank those values.",
    )
    labels = np.array(names, dtype=object)
    if (shared := _overlapping(np, member, whole.arrays.time)).any():
        raise DataError(
            f"The times of the strata {quoted(labels[shared])} overlap. The ods estimator needs "
            "each stratum to be one range of time. Use estimator='joint'."
        )
    if (unseen := ~(member & srs).any(axis=1)).any():
        raise DataError(
            f"The random sample has no event in the stratum {quoted(labels[unseen])}, so the ods "
            "estimator has no baseline there. Use estimator='joint'."
        )


def _overlapping(xp: ModuleType, member: Any, time: Any) -> Any:
    """Mark the strata whose range of times meets another's."""
    first = xp.where(member, time, xp.inf).min(axis=1)
    last = xp.where(member, time, -xp.inf).max(axis=1)
    return ((first[:, None] <= last) & (first <= last[:, None])).sum(axis=1) > 1


def problem_of(
    reader: Reader, cohort: Cohort, weights: np.ndarray, marks: StratumIndicators
) -> tuple[Problem, np.ndarray]:
    """Make the solver's problem, and give the row of `cohort` behind each of its rows."""
    arrays = cohort.arrays
    first = canonical_row_order(arrays, weights, marks.in_srs)
    arrays = jax.tree.map(lambda x: x[first], arrays)
    sample, second = arrange(reader.spec, arrays, weights[first], xp=np)
    order = first[second]
    sample = sample._replace(marks=jax.tree.map(lambda x: x[..., order], marks))
    return reader.problem(sample, weights[order]), order


@dataclass(frozen=True)
class TracedOutcomeDependent:
    """The design as a `TracedDesign`, which gathers the measured rows and drops the rest."""

    formula: TracedFormula
    phase_one: TracedFormula
    phase_two: TracedPhaseTwo

    def __call__(
        self, spec: ModelSpec, solver: Solver, columns: Columns, key: PRNGKeyArray
    ) -> DrawnSample:
        weights = self.phase_one(columns)[1]
        arrays = self.formula(columns)[0]
        srs, measured, group, groups, agree = self.phase_two(columns, arrays, weights, key)
        measured &= weights != 0
        member = measured & (group == jnp.arange(1, groups)[:, None])
        agree &= jnp.all(~measured | srs | (arrays.event == 1))
        agree &= ~jnp.any(_overlapping(jnp, member, arrays.time))

        rows = jnp.nonzero(measured, size=self.phase_two.room)[0]
        real = jnp.arange(len(rows)) < jnp.sum(measured)
        arrays = jax.tree.map(lambda x: x[rows], arrays)
        sample, weights, valid, order = prepare(spec, arrays, jnp.where(real, weights[rows], 0.0))
        sample = sample._replace(marks=StratumIndicators(srs[rows[order]], member[:, rows[order]]))
        return DrawnSample(Problem.of(spec, solver, sample, weights * agree), valid & agree)
