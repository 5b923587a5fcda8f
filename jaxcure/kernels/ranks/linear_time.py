"""The latency model `h(T) = x'b + e`, and which rank equation estimates it."""

from types import ModuleType
from typing import Any

import equinox as eqx
import jax.numpy as jnp

SCALES = ("log", "identity")
SCORES = ("logrank", "gehan")


class LinearTime(eqx.Module):
    scale: str = eqx.field(static=True)
    gehan: bool
    # Whether weights count subjects, as the span of the equation's secants needs to know.
    frequencies: bool = eqx.field(default=True, static=True)

    def transformed(self, time: Any, xp: ModuleType = jnp) -> Any:
        return xp.log(time) if self.scale == "log" else time

    def time(self, transformed: Any, xp: ModuleType = jnp) -> Any:
        """A shift can reach back past time zero, where follow-up begins."""
        return xp.exp(transformed) if self.scale == "log" else xp.maximum(transformed, 0.0)
