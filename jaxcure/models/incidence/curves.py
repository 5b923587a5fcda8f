"""A cause's fitted probability, which is known at the model's horizons alone."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcure.analysis.fitted_curves import caption_of, groups_of, plot_one_incidence
from jaxcure.data.messages import listing
from jaxcure.errors import DataError
from jaxcure.kernels.compiling import compiled
from jaxcure.kernels.links import ProbabilityLink
from jaxcure.kernels.settings import own_settings
from jaxcure.plots.axes import POINTS
from jaxcure.plots.curves import DrawnCurve, draw_curves
from jaxcure.results.incidence import incidence_among, require_latency
from jaxcure.results.prediction.blocks import padded
from jaxcure.results.prediction.curves import Cells, Curves, Request, Rows
from jaxcure.results.state import FitState

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class HorizonCurves(Curves):
    """The predictions at a model's horizons, with gradients in each horizon's coefficients."""

    kinds = averaged = ("cumulative_incidence",)

    @staticmethod
    def kept_event_times(state: FitState) -> np.ndarray:
        return np.ones(1)  # no prediction reads them

    def accuracy_times(self) -> np.ndarray:
        return self.default_times()

    def default_times(self) -> np.ndarray:
        return np.asarray(self.spec.horizons)

    def jump_times(self) -> np.ndarray:
        return self.default_times()

    def cells(self, rows: Rows, row: np.ndarray, time: np.ndarray, request: Request) -> Cells:
        horizons = self.default_times()
        loadings = rows.loadings[0][row]
        chosen = time[:, None] == horizons
        if len(others := np.unique(time[~chosen.any(axis=1)])):
            raise DataError(
                f"The model was fitted at the horizon {listing(horizons)}, and says nothing of "
                f"time {listing(others)}. Add it to the model's horizon."
            )
        coefficients = np.reshape(self.vector, (len(horizons), -1))
        # The rows' own predictors are those of the first horizon.
        change = np.sum(chosen @ (coefficients - coefficients[0]) * loadings, axis=1)
        value = rows.predictors[0][row] + change
        gradient = (chosen[:, :, None] * loadings[:, None]).reshape(len(row), -1)
        if not request.natural:
            return Cells(value, gradient)
        with own_settings():
            found = probabilities(self.spec.link, padded(value))
            value, slope = (np.asarray(x)[: len(row)] for x in found)
        return Cells(value, slope[:, None] * gradient)

    def from_interval_scale(self, values: np.ndarray, kind: str) -> Any:
        return probabilities(self.spec.link, values)[0]


@compiled
def probabilities(link: ProbabilityLink, predictors: Array) -> tuple[Array, Array]:
    """Compute the probabilities at some predictors, and their slopes."""
    return jax.jvp(lambda x: jnp.exp(link.log_mean(x)), (predictors,), (jnp.ones_like(predictors),))


def plot_at_horizons(
    curves: Curves, by: str | None, ax: "Axes | None", bands: bool = True, at_risk: bool = True
) -> "Axes":
    """Draw the mean fitted probability at each horizon over the Aalen-Johansen estimate."""
    return plot_one_incidence(curves, curves.default_times(), POINTS, by, ax, bands, at_risk)


def plot_latency(curves: Curves, by: str | None, ax: "Axes | None") -> "Axes":
    """Draw figure 1 of Chang and Wang (2006), whose lines proportional hazards make parallel."""
    cohort = curves.state.cohort
    codes, names = groups_of(cohort, by)
    horizon = float(curves.default_times()[-1])
    lines = []
    for code, name in enumerate(names):
        curve = incidence_among(cohort, np.flatnonzero(codes == code), cohort.arrays.event)
        require_latency(curve, horizon, name)
        values = curve.latency(horizon)[0]
        inside = values[(values < 1) & (values > 0)]
        # Each line runs on to the last event, at which it would rise to infinity.
        heights = np.log(-np.log(np.r_[inside, inside[-1:]]))
        times = curve.times[np.flatnonzero(values < 1)[: len(heights)]]
        lines.append(DrawnCurve(code, "", times, heights))
    measure = f"log(-log latency), given the cause by {horizon:g}"
    caption = caption_of(curves.state, "Nonparametric latency", by, measure)
    return draw_curves(ax, lines, names, {}, caption)
