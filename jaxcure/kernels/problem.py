"""One model on one weighted sample, with the solver that is to fit it."""

from dataclasses import replace

import equinox as eqx
from jaxtyping import Array, Float, PyTree

from jaxcure.kernels.compiler_options import Effort
from jaxcure.kernels.designs.selection import Sampling
from jaxcure.kernels.objective import Objective
from jaxcure.kernels.sample import Sample
from jaxcure.kernels.solver import Solver
from jaxcure.kernels.spec import ModelSpec

# A step this small takes milliseconds even in a program that is not optimised.
_LIGHT_BYTES = 300_000


class Problem(eqx.Module):
    """All that a fit needs, as one pytree that can enter compiled code."""

    spec: ModelSpec
    solver: Solver
    sample: Sample
    weights: Float[Array, " n"]
    slots: int = eqx.field(static=True)
    sampling: Sampling | None = None
    memory: PyTree = None

    @classmethod
    def of(
        cls,
        spec: ModelSpec,
        solver: Solver,
        sample: Sample,
        weights: Array,
        slots: int | None = None,
    ) -> "Problem":
        """Make a problem with `slots` for each step baseline; by default enough for any data."""
        slots = (slots or len(weights) + sample.strata) * spec.step_baselines
        return cls(spec, solver, sample, weights, max(slots, 1))

    def step_bytes(self) -> int:
        """Estimate the memory that one solver step takes."""
        return step_bytes(self.spec, self.sample)

    def compiler_effort(self) -> Effort:
        """Say how much optimisation a program that solves this problem once is worth."""
        if self.sample.extent is not None or self.sample.candidates is not None:
            return Effort.SOME  # more only unrolls the loops over the columns
        return Effort.NONE if self.step_bytes() <= _LIGHT_BYTES else Effort.FULL

    def pilot(self) -> "Problem | None":
        """Give any simpler problem that places the knots. It has no penalised columns."""
        if (spec := self.spec.pilot_spec()) is None:
            return None
        return replace(self, spec=spec, sample=self.sample._replace(candidates=None))

    def objective(self) -> Objective:
        """Build the model's objective at these weights."""
        objective = self.solver.at_weights(self.spec, self.sample, self.weights, self.slots)
        return replace(objective, sampling=self.sampling, memory=self.memory)


def step_bytes(spec: ModelSpec, sample: Sample) -> int:
    """Estimate the memory that one solver step takes on this sample."""
    paths = sample.subject is not None
    rows = sample.time.shape[-1]
    # A sparse fit holds a few dozen vectors over the columns, and shares the columns themselves.
    vectors = 8 * 40 * sum(x.shape[-2] + rows for x in sample.candidates or ())
    return spec.step_bytes(rows, sample.reach.shape[-1], sample.strata, paths) + vectors
