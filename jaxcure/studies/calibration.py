"""Find the value of a parameter that gives a wanted censoring rate."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.optimize import brentq

from jaxcure.data.formula import Response
from jaxcure.data.traced import censored_share
from jaxcure.replicates.source import Source

# 250,000 subjects put the Monte Carlo error of a rate at 0.001 or less.
_DATA_SETS, _ROWS = 250, 1000
_SEED = 2**63 - 1  # any fixed one, unlikely to be a study's
_STRIDE, _STRIDES = 4.0, 10
_LARGEST_MISS = 0.002


@dataclass(frozen=True)
class Calibration:
    parameter: str
    between: tuple[float, float] | None

    def solve(
        self,
        function: Callable[..., Any],
        parameters: Mapping[str, Any],
        response: Response,
        censoring: float,
    ) -> float:
        """Every trial value sees the same random numbers, so the rate is a plain function of it."""
        # Without limits the search is on the log scale, to keep a rate or a time positive.
        to_value: Callable[[float], float] = math.exp if self.between is None else float
        rates: dict[float, float] = {}

        @cache
        def excess(x: float) -> float:
            source = Source(function, _ROWS, {**parameters, self.parameter: to_value(x)}, _SEED)
            with jax.enable_x64(True):
                rates[x] = float(_censoring(source, response))
            return rates[x] - censoring

        for low, high in self._brackets(parameters[self.parameter]):
            if excess(low) * excess(high) <= 0:
                root = brentq(excess, low, high, xtol=1e-5 * abs(high - low))
                if abs(excess(root)) <= _LARGEST_MISS:
                    # Rounded, so that it can be quoted and is the same on every machine.
                    return float(f"{to_value(root):.6g}")
                raise ValueError(
                    f"The censoring rate jumps past {censoring:g} at {self.parameter} = "
                    f"{to_value(root):.4g}. Calibrate a parameter that changes it gradually."
                )
        raise ValueError(
            f"No value of {self.parameter!r} from {to_value(min(rates)):.3g} to "
            f"{to_value(max(rates)):.3g} censors {censoring:g} of the subjects: the rate runs from "
            f"{min(rates.values()):.3f} to {max(rates.values()):.3f}. The cured count as censored."
        )

    def _brackets(self, start: float) -> list[tuple[float, float]]:
        if self.between is not None:
            return [self.between]
        edges = math.log(_STRIDE) * np.arange(_STRIDES + 1)
        return [
            (math.log(start) + sign * near, math.log(start) + sign * far)
            for near, far in zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True)
            for sign in (1, -1)
        ]


@partial(jax.jit, static_argnames="response")
def _censoring(source: Source, response: Response) -> Array:
    shares = jax.lax.map(lambda k: censored_share(response, source(k)), jnp.arange(_DATA_SETS))
    return jnp.mean(shares)
