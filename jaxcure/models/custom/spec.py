"""A user's functions of one subject, and the names under which they see their arguments."""

from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxcure.kernels.objective import Objective, Weighting
from jaxcure.kernels.sample import Arrays, Basis, Sample
from jaxcure.kernels.spec import ModelSpec
from jaxcure.models.custom.objectives import UserEquations, UserLikelihood
from jaxcure.models.custom.optimiser import MOST_FOR_NEWTON, OptaxLikelihood, OwnOptimiser
from jaxcure.models.custom.parameters import Shapes, unflattened

Function = Callable[[Mapping[str, PyTree], Mapping[str, Array]], Any]
OUTCOMES = ("time", "event", "entry", "right")


def column_part(name: str) -> str:
    """Name the part without terms whose offset carries one of the user's further columns."""
    return f"column {name}"


class UserSpec(ModelSpec):
    """A user's log-likelihood or estimating equations for one subject.

    A point has the whitened coefficients, and then the named parameters in their `units`.
    """

    function: Function = eqx.field(static=True)
    survival: Function | None = eqx.field(static=True)
    equations: bool = eqx.field(static=True)
    part_names: tuple[str, ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    columns: tuple[str, ...] = eqx.field(static=True)
    shapes: Shapes = eqx.field(static=True)
    start: Float[Any, " names"]
    units: Float[Any, " names"]
    optimiser: str | OwnOptimiser | None = eqx.field(default=None, static=True)
    # Of what the functions compute now, since they may read a global.
    digest: str = eqx.field(default="", static=True)

    allows_infinite_times: ClassVar[bool] = True

    @property
    def parts(self) -> tuple[str, ...]:
        return self.part_names

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return self.names

    @property
    def has_likelihood(self) -> bool:
        return not self.equations

    def objective(self, sample: Sample, weighting: Weighting, parallel: bool) -> Objective:
        if self.equations:
            return UserEquations(self, sample, weighting, parallel)
        kind = UserLikelihood if self.uses_newton(len(sample.reach)) else OptaxLikelihood
        return kind(self, sample, weighting, parallel)

    def uses_newton(self, coefficients: int) -> bool:
        """Say whether Newton's method takes every step."""
        if self.optimiser is None:
            return self.equations or coefficients + len(self.names) <= MOST_FOR_NEWTON
        return self.optimiser == "newton"

    def method_name(self, sample: Sample) -> str | None:
        return None if self.uses_newton(len(sample.reach)) else "solver"

    def tie_breakers(self, sample: Sample) -> list[Any]:
        own = {name: x for name, x in sample.extra.items() if x.ndim == 1 and name not in OUTCOMES}
        return jax.tree.leaves(own)

    def entries(self, flat: Float[Array, " names"]) -> dict[str, PyTree]:
        """Give the named parameters the shapes that the user gave them."""
        return unflattened(self.shapes, flat)

    def covariates(self, design: Mapping[str, Any], offset: Mapping[str, Any]) -> dict[str, Any]:
        """Collect the covariates as the user gave them, with the rows along the last axis."""
        further = {name: offset[column_part(name)] for name in self.columns}
        return {part: design[part].T for part in self.parts} | further

    def row_data(self, arrays: Arrays, weights: Any, xp: ModuleType) -> dict[str, Any]:
        """Collect what the function sees of each subject."""
        seen = {name: x for name in OUTCOMES if (x := getattr(arrays, name)) is not None}
        return seen | self.covariates(arrays.design, arrays.offset)

    def named(self, bases: tuple[Basis, ...], point: Array) -> dict[str, PyTree]:
        """Convert a point to the dict `theta` that the user's function takes."""
        theta = {}
        for part, basis in zip(self.parts, bases, strict=True):
            own, point = jnp.split(point, [len(basis.matrix)])
            theta[part] = basis.matrix @ own
        return theta | self.entries(point * self.units)

    def subject_value(self, theta: Mapping[str, Array], subject: Mapping[str, Array]) -> Array:
        """Compute one subject's log-likelihood, or its equations as one vector in any order."""
        found = self.function(theta, subject)
        if not self.equations:
            return jnp.asarray(found, float)
        return jnp.concatenate([jnp.ravel(jnp.asarray(x, float)) for x in jax.tree.leaves(found)])

    def row_values(self, theta: Mapping[str, Array], given: Mapping[str, Array]) -> Array:
        """Compute `subject_value` for every row."""
        return jax.vmap(lambda subject: self.subject_value(theta, subject), in_axes=-1)(given)
