"""The simple random sample, against which other designs are measured."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

from jaxcure.data.expressions.compiled import Columns
from jaxcure.data.table import Table, as_frame
from jaxcure.data.traced import TracedFormula
from jaxcure.designs import base
from jaxcure.designs.base import Design, PreparedFit, Reader
from jaxcure.engine.jobs.study import DrawnSample
from jaxcure.kernels.designs.draws import draw_within
from jaxcure.kernels.problem import Problem
from jaxcure.kernels.settings import own_settings
from jaxcure.kernels.solver import Solver
from jaxcure.kernels.spec import ModelSpec
from jaxcure.kernels.validity import prepare
from jaxcure.options import whole_number
from jaxcure.storage.options import stored


@stored("RandomSample", "size sampled")
@dataclass(frozen=True)
class RandomSample(Design):
    """A simple random sample, drawn without replacement and fitted as if there were no others.

    Args:
        size: How many subjects to draw.
        sampled: The column that marks them.

    Raises:
        ValueError: `size` is not a positive whole number, or `sampled` is not a name.

    Example:
        >>> design = jc.RandomSample(1000)
        >>> model = jc.Transformation("Surv(time, event) ~ stage")
        >>> model.fit(design.draw(data, seed=1), design=design).status
        'converged'
    """

    size: int
    sampled: str = "sampled"

    needs_sandwich: ClassVar[bool] = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", whole_number("size", self.size, least=1))
        base.column_name("sampled", self.sampled, optional=False)

    def draw(self, data: Table, *, seed: int) -> pd.DataFrame:
        """Draw the sample.

        Args:
            data: The whole cohort.
            seed: The seed of the draw.

        Returns:
            The table with the column `sampled`.

        Raises:
            DataError: The table is too small, or already has that column.

        Example:
            >>> int(jc.RandomSample(500).draw(data, seed=1)["sampled"].sum())
            500
        """
        frame = as_frame(data)
        with own_settings():
            chosen = self._draw(base.key_from_seed(seed), len(frame))
            return base.with_phase_two(frame, {self.sampled: chosen}, (), chosen)

    def _draw(self, key: PRNGKeyArray, rows: int) -> Array:
        base.check_sample_size(self.size, rows)
        return draw_within(key, jnp.zeros(rows, int), jnp.array([self.size]))

    def columns_read(self) -> list[str]:
        return [self.sampled]

    def set_up(self, reader: Reader) -> PreparedFit:
        chosen = base.indicator(reader.frame, self.sampled, "sample")
        return base.reader_of_rows(reader, chosen).set_up()

    def traced(self, reader: Reader, n: int) -> "_TracedRandomSample":
        base.check_sample_size(self.size, n)
        return _TracedRandomSample(self, reader.traced()[0])


@dataclass(frozen=True)
class _TracedRandomSample:
    """The design as a `TracedDesign`. It draws the sample, unless a column marks one."""

    design: RandomSample
    formula: TracedFormula

    def __call__(
        self, spec: ModelSpec, solver: Solver, columns: Columns, key: PRNGKeyArray
    ) -> DrawnSample:
        arrays, weights = self.formula(columns)
        given = columns.get(self.design.sampled)
        chosen = self.design._draw(key, len(weights)) if given is None else given == 1
        rows = jnp.nonzero(chosen, size=self.design.size)[0]
        arrays, weights = jax.tree.map(lambda x: x[rows], (arrays, weights))
        complete = jnp.sum(chosen) == self.design.size
        sample, weights, valid, _ = prepare(spec, arrays, weights * complete)
        return DrawnSample(Problem.of(spec, solver, sample, weights), valid & complete)
