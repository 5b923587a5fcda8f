"""The specification of a rank-based AFT cure model, and its latency."""

from types import ModuleType
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcure.kernels.objective import Objective, Weighting
from jaxcure.kernels.sample import Arrays, Sample
from jaxcure.models.aft.equations import RankEquations
from jaxcure.models.hazard.spec import HazardSpec

SCALES = ("log", "identity")
# Each equation by its option, with its name in a summary.
SCORES = {
    "logrank": "log-rank",
    "gehan": "Gehan",
    "li-taylor": "Li and Taylor's least squares",
    "li-taylor-huber": "Li and Taylor's, with Huber's score",
}


class LinearTime(eqx.Module):
    """The latency model `h(T) = x'b + e`, and which equation estimates it.

    The scale and the equation's weight are data, so that the rank equations share compiled code.
    Li and Taylor's two share another program.
    """

    on_logs: bool
    gehan: bool
    # Whether weights count subjects, as the span of the equation's secants needs to know.
    frequencies: bool = eqx.field(default=True, static=True)
    huber: bool | None = None  # whether Li and Taylor's score is bounded; `None` for ranks

    def transformed(self, time: Any, xp: ModuleType = jnp) -> Any:
        """Apply `h` to times."""
        return xp.where(self.on_logs, xp.log(time), time)

    def residuals(self, time: Any, predictor: Any) -> Any:
        """Compute `h(time) - predictor` in NumPy."""
        with np.errstate(divide="ignore"):
            return self.transformed(time, np) - predictor

    def time(self, transformed: Any) -> Any:
        """Invert `h` in NumPy, stopping at time zero, past which a shift could reach back."""
        return np.exp(transformed) if self.on_logs else np.maximum(transformed, 0.0)


class RankSpec(HazardSpec):
    """A mixture whose `latency` predictor shifts the time. `structure` is that of the residuals."""

    latency: LinearTime

    has_likelihood: ClassVar[bool] = False
    sorts_by_time: ClassVar[bool] = True
    baseline_parts: ClassVar[tuple[str, ...]] = ()
    only_solver: ClassVar[str] = "em"
    several_maxima: ClassVar[bool] = False

    def objective(self, sample: Sample, weighting: Weighting, parallel: bool) -> Objective:
        return RankEquations(self, sample, weighting, parallel)

    def usable_rows(self, arrays: Arrays) -> Array:
        return (arrays.time > 0) | jnp.logical_not(self.latency.on_logs)

    def step_bytes(self, rows: int, coefficients: int, strata: int, paths: bool) -> int:
        return 8 * rows * (12 * coefficients + 64)  # the variance keeps two points for each
