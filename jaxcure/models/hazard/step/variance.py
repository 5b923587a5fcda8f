"""The variance of any function of the coefficients and a step baseline's `L`."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcure.kernels.compiling import compiled
from jaxcure.kernels.problem import Problem
from jaxcure.kernels.settings import own_settings
from jaxcure.kernels.variance import unit_effects
from jaxcure.models.hazard.step.baseline import StepBaseline
from jaxcure.models.hazard.step.jumps import StepObjective
from jaxcure.models.hazard.step.tables import (
    VarianceTables,
    along_chain,
    chain_loads,
    chain_variance,
)
from jaxcure.results.prediction.blocks import GRADIENTS, blocks, padded
from jaxcure.results.prediction.curves import normal_draws
from jaxcure.results.state import FitState

# The whole matrix then takes 128 MB, and the effects behind it 2 GB.
MOST_SLOTS = 4000
_MOST_EFFECTS = 2**28


class StepCovariances(NamedTuple):
    """The variances and covariances of `m` functions of the coefficients and `L`."""

    variance: Float[Array, " m"]
    joint: Float[Array, "m p"]  # with the coefficients
    whole: Float[Array, "m _"]  # with `L` in every slot; or for a sandwich, each unit's effect


@partial(compiled, static="sandwich")
def step_covariances(
    problem: Problem, point: Array, gradients: Float[Array, "size m"], sandwich: bool
) -> StepCovariances:
    """Compute the covariances of functions of the coefficients and `L`, from their gradients."""
    objective: Any = problem.objective()  # one that has `step_likelihood`
    linear = objective.linearise(point)
    p = objective.coefficients
    chain = objective.step_likelihood(point)
    on_jumps = jax.vmap(partial(chain.accumulate, reverse=True), 1, 1)(gradients[p:])
    gradients = jnp.concatenate([gradients[:p], on_jumps])
    directions = linear.solve(gradients)
    if not sandwich and linear.covariance is not None:
        with_sums = jax.vmap(chain.accumulate, 1)(directions[p:])
        return StepCovariances(jnp.sum(gradients * directions, axis=0), directions[:p].T, with_sums)
    together = jnp.concatenate([linear.leading, directions], axis=1)
    effects = unit_effects(objective, point, together, sandwich)
    of_coefficients, effects = jnp.split(effects, [p], axis=1)
    return StepCovariances(jnp.sum(effects**2, axis=0), effects.T @ of_coefficients, effects.T)


@partial(compiled, effort=Problem.compiler_effort)
def baseline_response(problem: Problem, point: Array) -> Float[Array, "slots p"]:
    """Compute how the best `L` in each slot falls as the coefficients rise."""
    return cast(StepObjective, problem.objective()).baseline_response(point)


class StepVariance:
    """The variances of a step baseline's predictions, by the cheapest means at hand.

    That is the tables and the chain; else the whole matrix; else a pass over the rows.
    """

    def __init__(
        self,
        steps: StepBaseline,
        covariance: np.ndarray,
        source: Callable[[], FitState],
        matrix: np.ndarray | None,
    ) -> None:
        self._steps = steps
        self._covariance = covariance
        self._source = source
        self._matrix = matrix
        self._expected = 0
        slots = len(steps.slots)
        blank: Any = np.full(slots, np.nan), np.zeros((slots, len(covariance)))
        self._tables: Any = steps.tables or VarianceTables(*blank)

    def tables(self, slots: np.ndarray) -> VarianceTables:
        """Give the tables, filled in at these slots. Each slot may cost a pass over the rows."""
        if self._steps.tables is None:
            slots = slots[np.isnan(self._tables.variance[slots])]
            for some, found in self._by_slot(np.unique(slots)):
                self._tables.variance[some], self._tables.covariance[some] = found[:2]
        return self._tables

    def expect(self, functions: int) -> None:
        """Take note of some variances to come, and keep the whole matrix once that is cheaper.

        It costs a pass over the rows for each slot, as each function would.
        """
        before = self._expected
        self._expected += functions
        if before <= len(self._steps.slots) < self._expected:
            self._matrix = self.matrix()

    def variance(self, gradients: np.ndarray) -> np.ndarray:
        """Compute the variances of at most `GRADIENTS` functions, from a gradient in each row."""
        if (chain := self._tables.chain) is not None:
            return chain_variance(chain, self._covariance, gradients.T)
        if self._matrix is None:
            return np.maximum(self._from_rows(gradients).variance, 0.0)
        own, on_sums = np.split(gradients, [len(self._covariance)], axis=1)
        crossed = own @ self._covariance + 2 * on_sums @ self._tables.covariance
        variance = np.sum(crossed * own, axis=1) + np.sum(on_sums @ self._matrix * on_sums, axis=1)
        return np.maximum(variance, 0.0)

    def covariance(self, gradients: np.ndarray) -> np.ndarray:
        """Compute the covariance matrix of any number of functions, from a gradient in each row."""
        if (chain := self._tables.chain) is not None:
            own, loads = chain_loads(chain, gradients.T)
            return own.T @ self._covariance @ own + loads.T * np.asarray(chain.innovation) @ loads
        if self._matrix is not None:
            joint = self._tables.covariance
            whole = np.block([[self._covariance, joint.T], [joint, self._matrix]])
            return gradients @ whole @ gradients.T
        found = [self._from_rows(gradients[some]) for some in blocks(len(gradients), GRADIENTS)]
        _, joint, whole = map(np.concatenate, zip(*found, strict=True))
        if self._by_effects:
            return whole @ whole.T
        return np.c_[joint, whole[:, self._steps.slots]] @ gradients.T

    def random_errors(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """Draw normal errors of the coefficients and of `L` in each slot, one draw to a row."""
        slots = len(self._steps.slots)
        if (chain := self._tables.chain) is not None:
            own = normal_draws(self._covariance, count, generator)
            spread = np.sqrt(np.maximum(chain.innovation, 0.0))
            innovations = spread * generator.standard_normal((count, slots))
            return np.c_[own, along_chain(chain, innovations.T, False).T - own @ chain.response.T]
        if slots > MOST_SLOTS:
            raise ValueError(
                f"With over {MOST_SLOTS:,} steps, draws need the model's own variance and plain "
                "right censoring. Use a smooth baseline, or round the times."
            )
        return normal_draws(
            self.covariance(np.eye(len(self._covariance) + slots)), count, generator
        )

    @property
    def _by_effects(self) -> bool:
        """Whether `StepCovariances.whole` holds each unit's effect."""
        state = self._source()
        return state.sandwich or not state.spec.has_likelihood

    def matrix(self) -> np.ndarray | None:
        """Compute the covariances of `L` in all the slots, unless needless or too many."""
        slots = np.arange(len(self._steps.slots))
        if self._matrix is not None or self._tables.chain is not None or len(slots) > MOST_SLOTS:
            return self._matrix
        by_effects = self._by_effects
        if by_effects and len(self._source().source_rows) * len(slots) > _MOST_EFFECTS:
            return None
        pieces = []
        for some, found in self._by_slot(slots):
            pieces.append(found.whole)
            if self._steps.tables is None:
                self._tables.variance[some], self._tables.covariance[some] = found[:2]
        rows = np.concatenate(pieces)
        return rows @ rows.T if by_effects else rows

    def _by_slot(self, slots: np.ndarray) -> Iterator[tuple[np.ndarray, StepCovariances]]:
        size = len(self._covariance)
        for some in (slots[block] for block in blocks(len(slots), GRADIENTS)):
            units = np.arange(size + len(self._steps.slots)) == (size + some)[:, None]
            yield some, self._from_rows(units.astype(float))

    def _from_rows(self, gradients: np.ndarray) -> Any:
        state = self._source()
        size = len(self._covariance)
        columns = np.zeros((len(state.solution.inference.vector), GRADIENTS))
        columns[np.r_[:size, size + self._steps.slots]] = padded(gradients, GRADIENTS).T
        with own_settings():
            point = state.solution.point
            found = step_covariances(state.linearised, point, columns, state.sandwich)
            return jax.tree.map(lambda x: np.asarray(x)[: len(gradients)], found)
