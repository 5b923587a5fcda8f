"""The specification of a cumulative incidence regression."""

from types import ModuleType
from typing import Any, ClassVar

import equinox as eqx
import jax
from jaxtyping import Float

from jaxcure.errors import DataError
from jaxcure.kernels.binning import is_worth_binning
from jaxcure.kernels.links import ProbabilityLink
from jaxcure.kernels.objective import Objective, Weighting
from jaxcure.kernels.sample import Arrays, Sample
from jaxcure.kernels.spec import ModelSpec
from jaxcure.models.incidence.entry import order_of_moves
from jaxcure.models.incidence.equations import BinomialEquations
from jaxcure.models.incidence.neighbours import WIDEST_BLOCK, NeighbourIndex, index_neighbours

METHODS = ("fine", "ipcw", "impute", "impute-model")
NO_KERNEL_WITH_ENTRY = (
    "Under delayed entry, censoring takes factors and no continuous term: early on, a kernel may "
    "find next to nobody at risk near a row, and the later weights would collapse. Cut the term "
    "into groups."
)


class IncidenceSpec(ModelSpec):
    """The model `P(T <= horizon, cause) = link(a)`, with its own coefficients at each horizon."""

    link: ProbabilityLink
    horizons: Float[Any, " horizons"]
    method: str = eqx.field(static=True)
    bandwidth: float  # a multiple of the usual one
    # Whether weights count subjects, as the usual bandwidth needs to know.
    frequencies: bool = eqx.field(default=True, static=True)

    parts = ("incidence",)
    has_likelihood: ClassVar[bool] = False
    sorts_by_time: ClassVar[bool] = True
    allows_infinite_times: ClassVar[bool] = True

    @property
    def imputes(self) -> bool:
        """Whether censored outcomes are imputed, and not weighted for."""
        return self.method.startswith("impute")

    def objective(self, sample: Sample, weighting: Weighting, parallel: bool) -> Objective:
        return BinomialEquations(self, sample, weighting, parallel)

    def vector_size(self, coefficients: int, strata: int) -> int:
        return coefficients * len(self.horizons)

    def row_data(self, arrays: Arrays, weights: Any, xp: ModuleType) -> dict[str, NeighbourIndex]:
        found = index_neighbours(xp, self, arrays, weights)
        indexed = {purpose: neighbours for purpose, (neighbours, _) in found.items()}
        if arrays.entry is None:
            return indexed
        near = indexed["censoring"]
        if len(near.place):
            raise DataError(NO_KERNEL_WITH_ENTRY)
        cell = xp.zeros_like(near.rank) if near.cell is None else near.cell
        return {"censoring": near._replace(moves=order_of_moves(xp, arrays, cell))}

    def tie_breakers(self, sample: Sample) -> list[Any]:
        return jax.tree.leaves([(near.cell, near.place) for near in sample.extra.values()])

    def is_binned(self, sample: Sample) -> bool:
        return any(is_worth_binning(near.place) for near in sample.extra.values())

    def step_bytes(self, rows: int, coefficients: int, strata: int, paths: bool) -> int:
        """Allow for a kernel, which holds a block of rows against all the others."""
        return 8 * rows * len(self.horizons) * (coefficients + 8) * WIDEST_BLOCK
