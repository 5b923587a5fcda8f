"""Beran's kernel estimate of the cure rate and the latency along one covariate."""

from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcure.data.cohort import Cohort, Grouping, assemble
from jaxcure.data.formula import parse_formula
from jaxcure.data.layout import Layout
from jaxcure.data.leakage import check_for_outcome
from jaxcure.data.messages import listing
from jaxcure.data.table import Table, as_frame
from jaxcure.data.ties import snap
from jaxcure.engine.checkpoint import choose_seed
from jaxcure.errors import DataError
from jaxcure.options import one_of
from jaxcure.plots.axes import FITTED, OBSERVED
from jaxcure.plots.curves import Caption, DrawnBand, DrawnCurve, draw_curves
from jaxcure.results.bandwidth import REPLICATES, choose_bandwidth, epanechnikov
from jaxcure.results.coefficients import row_facts
from jaxcure.results.follow_up import short_follow_up
from jaxcure.results.incidence import Incidence
from jaxcure.results.prediction.averages import limits
from jaxcure.results.prediction.predict import given_grid, tabulate
from jaxcure.results.tables import Summarised, Summary, critical_value

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_KINDS = ("cure", "survival", "uncured_survival")
_FEWEST_VALUES = 5
_PLOTTED_POINTS = 100


class Beran(Summarised):
    """Kaplan-Meier curves with kernel weights along a covariate, as returned by `beran`.

    Args:
        cohort: The rows, with the covariate as their only column. `beran` supplies it.
        bandwidth: The half-width of the kernel.
        origin: Where the bandwidth came from, in words.

    Attributes:
        bandwidth: The half-width of the kernel, in the covariate's unit.

    Example:
        >>> jc.beran("Surv(time, event) ~ age_months", data, bandwidth=24).bandwidth
        24.0
    """

    def __init__(self, cohort: Cohort, bandwidth: float, origin: str) -> None:
        self.bandwidth = bandwidth
        self._cohort = cohort
        self._origin = origin
        self._encoder = cohort.encoders["latency"]
        self._name = self._encoder.names[0]
        self._x = cohort.arrays.design["latency"][:, 0]
        self._event_times = np.unique(cohort.arrays.time[cohort.arrays.event])

    def predict(
        self,
        new: Table | None = None,
        kind: str | None = None,
        *,
        times: ArrayLike | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Estimate the cure rate or a curve for each row, with a confidence interval.

        Args:
            new: A table, or a dict, with the covariate. The default is the rows of the data.
            kind: `"cure"`, `"survival"` or `"uncured_survival"`. The default is the first, or the
                second if there are `times`.
            times: Where to evaluate a curve. The default is every event time.
            level: The confidence level. The intervals do not allow for the bias of smoothing.

        Returns:
            The columns of `Fit.predict`.

        Raises:
            ValueError: The kind is unknown, or takes no times.
            DataError: No subject lies within a bandwidth of some row; or none who does has the
                event, and the survival of the uncured is asked for.

        Example:
            >>> smooth = jc.beran("Surv(time, event) ~ age_months", data, bandwidth=24)
            >>> smooth.predict({"age_months": [24, 96]})["estimate"].round(1).tolist()
            [0.9, 0.8]
        """
        kind = one_of("kind", kind or _KINDS[times is not None], _KINDS)
        z = critical_value(level)
        grid = given_grid(kind, times, None, kind == "cure")
        grid = self._event_times if grid is None else grid
        frame = self._cohort.rows if new is None else as_frame(new)
        centres, place = np.unique(self._encoder.encode(frame).design[:, 0], return_inverse=True)
        values = self._estimates(centres, kind, grid, z)[:, place].reshape(3, -1)
        return tabulate(frame.index.to_flat_index(), kind, grid, values, kind == "cure")

    def plot(
        self,
        fit: Any = None,
        *,
        kind: str = "cure",
        level: float = 0.95,
        ax: "Axes | None" = None,
        bands: bool = True,
    ) -> "Axes":
        """Draw the estimate, and over it a model's, as a check of the model.

        The model's predictions for the rows of the data are averaged with the same kernel weights.
        So the two lines share the bias of smoothing, and the mix of the other covariates.

        Args:
            fit: A fitted cure model, whose covariates the data must have.
            kind: `"cure"`, along the covariate; or `"uncured_survival"`, over time, at the
                covariate's three quartiles.
            level: The confidence level of the shaded pointwise intervals.
            ax: The matplotlib axes to draw on. By default a new figure is made.
            bands: Whether to shade those intervals.

        Returns:
            The axes.

        Raises:
            ValueError: The kind is unknown, or `fit` is not a fitted cure model.
            DataError: The data lack a covariate of the model, or a value of one.

        Example:
            >>> smooth = jc.beran("Surv(time, event) ~ age_months", data, bandwidth=24)
            >>> smooth.plot(fit).get_ylabel()
            'Cure rate'
        """
        kind = one_of("kind", kind, ["cure", "uncured_survival"])
        if fit is not None and not hasattr(fit, "standardise"):
            raise ValueError("plot takes a fitted cure model, as from model.fit(data), or none.")
        cured = None if fit is None else self._fitted(fit, "cure", None)[:, 0]
        styles = {"Beran": OBSERVED} | ({} if fit is None else {"Fitted": FITTED})
        z = critical_value(level)
        band = f"{100 * level:g}% CI" * bands
        if kind == "cure":
            return self._plot_cure(cured, styles, z, band, ax)
        centres = np.unique(self._quantiles([0.25, 0.5, 0.75]))
        times = np.r_[0, self._event_times]
        curves, low, high = self._estimates(centres, kind, times, z)
        shaded = [DrawnBand(k, times, low[k], high[k]) for k in range(len(centres)) if bands]
        lines = [DrawnCurve(k, "Beran", times, curve) for k, curve in enumerate(curves)]
        if cured is not None:
            times = np.unique(np.quantile(times, np.linspace(0, 1, _PLOTTED_POINTS)))
            uncured = self._smoothed(self._fitted(fit, "survival", times) - cured[:, None], centres)
            curves = uncured / self._smoothed(1 - cured, centres)[:, None]
            lines += [DrawnCurve(k, "Fitted", times, x, False) for k, x in enumerate(curves)]
        names = [f"{self._name} = {x:.4g}" for x in centres]
        caption = Caption(
            f"Latency by {self._name}", "Time", "Survival of the uncured", ("Beran", band)
        )
        return draw_curves(ax, lines, names, styles, caption, shaded, ylim=(0, 1.02))

    def _plot_cure(
        self,
        cured: np.ndarray | None,
        styles: dict[str, Any],
        z: float,
        band: str,
        ax: "Axes | None",
    ) -> "Axes":
        centres = np.unique(self._quantiles(np.linspace(0.01, 0.99, _PLOTTED_POINTS)))
        estimate, low, high = self._estimates(centres, "cure", np.zeros(1), z)[..., 0]
        lines = [DrawnCurve(0, "Beran", centres, estimate, False)]
        if cured is not None:
            lines.append(DrawnCurve(0, "Fitted", centres, self._smoothed(cured, centres), False))
        caption = Caption(f"Cure rate by {self._name}", self._name, "Cure rate", ("Beran", band))
        shaded = [DrawnBand(0, centres, low, high, stepped=False)] if band else []
        span = centres[[0, -1]]
        return draw_curves(ax, lines, [""], styles, caption, shaded, xlim=span, ylim=(0, 1.02))

    def _quantiles(self, shares: ArrayLike) -> np.ndarray:
        """Give values of the covariate that the data have, so that each has neighbours."""
        order = np.argsort(self._x)
        below = np.cumsum(self._cohort.weights[order])
        return self._x[order][np.searchsorted(below, np.asarray(shares) * below[-1])]

    def _fitted(self, fit: Any, kind: str, times: np.ndarray | None) -> np.ndarray:
        """Give a model's predictions by row of the data, and by time."""
        table = fit.predict(self._cohort.rows, kind, times=times)
        return table["estimate"].to_numpy().reshape(len(self._x), -1)

    def _smoothed(self, values: np.ndarray, centres: np.ndarray) -> np.ndarray:
        kernels = (self._cohort.weights * epanechnikov(self._x, x, self.bandwidth) for x in centres)
        return np.array([weights @ values / weights.sum() for weights in kernels])

    def _estimates(self, centres: np.ndarray, kind: str, times: np.ndarray, z: float) -> np.ndarray:
        """Give the estimates and their two limits, by centre and by time."""
        times = np.array([np.inf]) if kind == "cure" else snap(times, self._event_times)
        values, variances = np.empty((2, len(centres), len(times)))
        for k, centre in enumerate(centres):
            curve = self._curve(centre)
            if kind != "uncured_survival":
                heights = 1 - curve.values
                spread = curve.variances
            elif curve.events.any():
                heights, spread = curve.latency(np.inf)
            else:
                raise DataError(self._too_narrow("who has the event", centre))
            passed = np.searchsorted(curve.times, times, side="right")
            values[k] = np.r_[1, heights][passed]
            variances[k] = np.r_[0, spread][passed]
        ends = limits(values, np.sqrt(variances), 1.0, z)
        if kind == "cure":  # at 0 or 1 the variance is zero, however few the neighbours
            ends = np.where((values > 0) & (values < 1), ends, np.array([0.0, 1.0])[:, None, None])
        return np.array([values, *ends])

    def _curve(self, centre: float) -> Incidence:
        kernel = epanechnikov(self._x, centre, self.bandwidth)
        near = kernel > 0
        if not near.any():
            raise DataError(self._too_narrow("at all", centre))
        arrays = self._cohort.arrays
        event = arrays.event[near]
        weights = (self._cohort.weights * kernel)[near]
        return Incidence.of(arrays.time[near], event, event, weights, None, weights * kernel[near])

    def _too_narrow(self, who: str, centre: float) -> str:
        return (
            f"No subject {who} lies within the bandwidth, {self.bandwidth:.4g}, of {self._name} = "
            f"{centre:g}. Choose a value nearer the data, or a larger bandwidth."
        )

    def _summary(self) -> Summary:
        centres = np.unique(self._quantiles([0.1, 0.25, 0.5, 0.75, 0.9]))
        found = self._estimates(centres, "cure", np.zeros(1), critical_value(0.95))[..., 0]
        table = pd.DataFrame(
            np.c_[centres, found.T], columns=["at", "cure", "conf_low", "conf_high"]
        )
        facts = row_facts(self._cohort, sampling_weights=False)
        facts["Bandwidth"] = f"{self.bandwidth:.4g}, {self._origin}"
        notes = [
            "The cure rate is the survival at the last event time. The intervals do not allow "
            "for the bias of smoothing.",
            short_follow_up(self._cohort, sampling_weights=False),
        ]
        title = f"Beran's estimate along {self._name}"
        return Summary(title, "", facts, table, list(filter(None, notes)))


def beran(
    formula: str,
    data: Table,
    *,
    bandwidth: float | None = None,
    weights: str | ArrayLike | None = None,
    seed: int | None = None,
) -> Beran:
    """Estimate the cure rate and the latency along one covariate, with no model.

    Survival at a value is the Kaplan-Meier curve in which subjects count less the further they lie
    from it (Beran 1981). The cure rate is the end of that curve (Xu and Peng 2014).

    Args:
        formula: Such as `"Surv(time, event) ~ age"`, with one numeric term.
        data: The table. Incomplete rows are dropped.
        bandwidth: The half-width of the Epanechnikov kernel, in the term's unit. By default the
            bootstrap chooses it (Lopez-Cheda et al. 2017).
        weights: Frequencies, as a column name or one for each row.
        seed: The seed of that bootstrap. By default it is drawn at random.

    Returns:
        The estimate, which predicts and plots.

    Raises:
        ValueError: The formula is of another form, or the bandwidth is not positive.
        DataError: The term has under five values, or there are no events.

    Example:
        >>> smooth = jc.beran("Surv(time, event) ~ age_months", data.head(500), seed=1)
        >>> smooth.predict({"age_months": 24}).columns.tolist()
        ['row', 'estimate', 'conf_low', 'conf_high']
    """
    valid = isinstance(bandwidth, Real) and 0 < bandwidth < np.inf and bandwidth is not True
    if not (valid or bandwidth is None):
        raise ValueError(f"bandwidth must be one positive number, or None; got {bandwidth!r}.")
    seed = choose_seed(seed, None)
    cohort = _read(formula, data, weights)
    if bandwidth is not None:
        return Beran(cohort, float(bandwidth), "as given")
    if (cohort.weights % 1).any():
        raise DataError("The bootstrap needs whole frequencies. With these, give the bandwidth.")
    arrays = cohort.arrays
    columns = (arrays.time, arrays.event, arrays.design["latency"][:, 0])
    time, event, x = (column.repeat(cohort.weights.astype(int)) for column in columns)
    origin = f"chosen from {REPLICATES} bootstrap replicates with seed {seed}"
    return Beran(cohort, choose_bandwidth(time, event, x, seed), origin)


def _read(formula: str, data: Table, weights: str | ArrayLike | None) -> Cohort:
    response, terms = parse_formula(formula)
    if response.entry or response.right or terms.strata or terms.offsets or terms.clusters:
        raise ValueError("Beran's estimate takes a formula such as Surv(time, event) ~ age.")
    layout = Layout(response, {"latency": terms}, (), None)
    cohort = assemble(data, layout, weights, Grouping())
    check_for_outcome(response, layout.needed, cohort)
    names = cohort.encoders["latency"].names
    if len(names) != 1:
        raise ValueError(
            f"Beran's estimate takes one numeric term; got {listing(names) or 'none'}."
        )
    if len(np.unique(cohort.arrays.design["latency"])) < _FEWEST_VALUES:
        raise DataError(
            f"{names[0]} has too few values to smooth along. Use kaplan_meier or follow_up, which "
            "take each value as a group."
        )
    if not cohort.arrays.event.any():
        raise DataError("The data have no events, so there is no cure rate to estimate.")
    return cohort
