"""A FADS design in a study's compiled code."""

from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxcure.data.expressions.compiled import Columns
from jaxcure.data.traced import TracedFormula, all_present
from jaxcure.designs.cuts import Cuts
from jaxcure.engine.jobs.study import DrawnSample
from jaxcure.kernels.designs.assembly import Expensive, Kernel, filled, with_donors
from jaxcure.kernels.designs.draws import draw_supplemented
from jaxcure.kernels.problem import Problem
from jaxcure.kernels.sample import Arrays
from jaxcure.kernels.solver import Solver
from jaxcure.kernels.spec import ModelSpec
from jaxcure.kernels.validity import prepare


@dataclass(frozen=True)
class TracedPhaseTwo:
    """Draws phase two of a generated data set, or reads it from the columns."""

    expensive: tuple[str, ...]
    cheap: tuple[str, ...]
    indicator_columns: tuple[str, str] | None  # the random sample's and the strata's, if not drawn
    levels: tuple[float, ...]
    cuts: Cuts | None
    sizes: tuple[int, ...]  # of the random sample, then of each stratum's supplement
    room: int  # for the measured rows

    def __call__(
        self, columns: Columns, arrays: Arrays, weights: Array, key: PRNGKeyArray
    ) -> tuple[Array, Array, Array, int, Array]:
        """Return the random sample, the measured, the strata, their number, and if all agree."""
        case = arrays.event == 1
        present = all_present(columns, self.expensive)
        if self.indicator_columns is not None:
            srs = columns[self.indicator_columns[0]] == 1
            labels = columns[self.indicator_columns[1]]
            matches = labels[:, None] == jnp.array(self.levels)
            code = jnp.where(matches.any(axis=1), matches.argmax(axis=1) + 1, -1)
            group = jnp.where(case, code, 0)
            groups = len(self.levels) + 1
            measured = srs | present
        else:
            assert self.cuts is not None
            auxiliary = [columns[self.cheap[0]]] if self.cuts.auxiliary else []
            group = self.cuts._codes(case, arrays.time, *auxiliary)
            groups = self.cuts._count
            srs, measured = draw_supplemented(key, group, self.sizes[0], jnp.array(self.sizes[1:]))
        agree = jnp.all((weights == 0) | (present | ~measured) & (group >= 0))
        agree &= jnp.sum(measured & (weights > 0)) <= self.room
        return srs, measured, group, groups, agree


@dataclass(frozen=True)
class TracedFADS:
    """A `FADS` as a `TracedDesign`."""

    formula: TracedFormula
    phase_one: TracedFormula
    phase_two: TracedPhaseTwo
    expensive_positions: tuple[tuple[int, ...], ...]  # in the design of each part
    discrete: tuple[bool, ...]
    plugin: bool
    bandwidth: float

    def __call__(
        self, spec: ModelSpec, solver: Solver, columns: Columns, key: PRNGKeyArray
    ) -> DrawnSample:
        weights = self.phase_one(columns)[1]
        arrays = self.formula(columns)[0]
        srs, measured, group, groups, agree = self.phase_two(columns, arrays, weights, key)

        factors = {}
        for part, own in zip(spec.parts, self.expensive_positions, strict=True):
            positions = jnp.array(own, int)
            cheap, costly = self.formula.factors(part, columns, self.phase_two.expensive)
            pick = jnp.eye(cheap.shape[1])[positions]
            factors[part] = Expensive(pick, cheap[:, positions], costly[:, positions])
        arrays, fill = filled(jnp, arrays, factors, measured, weights)
        sample, weights, valid, order = prepare(spec, arrays, weights)
        auxiliaries = [columns[name] for name in self.phase_two.cheap]
        place = jnp.array(auxiliaries, float).reshape(-1, len(weights)).T
        discrete = jnp.array(self.discrete, bool)
        in_srs = srs if self.plugin else None
        kernel = Kernel(measured, group, place, in_srs, discrete, self.bandwidth)
        sizes = (groups, self.phase_two.room)
        sample = with_donors(sample, order, weights, factors, fill, kernel, sizes)
        return DrawnSample(Problem.of(spec, solver, sample, weights * agree), valid & agree)
