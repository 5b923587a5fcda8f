"""Fitted curves that are known at any time, and not only at chosen horizons."""

import abc

import numpy as np

from jaxcure.data.ties import just_after
from jaxcure.results.prediction.curves import Curves, Rows

MOST_STEPS = 500  # of a drawn curve


class TimeCurves(Curves):
    """Curves that are known at any time, and so have restricted means and quantiles.

    A subject's *clock* is the time at which the baseline is read. It is time itself, unless
    covariates accelerate it.

    Attributes:
        rule: Where in a panel of time to take the curve, and with what weights, to integrate it.
        continuous: Whether the curves have no steps.
    """

    rule: tuple[np.ndarray, np.ndarray]
    continuous: bool

    def last_event_times(self, rows: Rows, row: np.ndarray) -> np.ndarray:
        """Say when some subjects' clocks reach the last event of their stratum.

        Args:
            rows: The encoded subjects.
            row: Positions in `rows`.

        Returns:
            A time for each position.
        """
        return np.maximum(self.last_events[rows.stratum[row]], 0.0)

    @abc.abstractmethod
    def edges(self) -> np.ndarray:
        """Cut the baseline's clock into stretches on which a curve is simple to integrate.

        Returns:
            Ascending readings from the clock's start. After the last, the curve is flat.
        """

    def panels(self, horizon: float) -> np.ndarray:
        """Cut time into panels, to integrate a curve.

        Args:
            horizon: The upper limit of the integral.

        Returns:
            The panels' edges, from 0 to infinity.
        """
        edges = self.edges()
        return np.r_[0, edges[(edges > 0) & (edges < horizon)], np.inf]

    def drops(self) -> np.ndarray:
        """Say by when a zero tail has dropped.

        Returns:
            The clock's reading just after each stratum's last event.
        """
        return np.nextafter(self.last_events[self.last_events >= 0], np.inf)

    def times_of(self, rows: Rows, row: np.ndarray, clock: np.ndarray) -> np.ndarray:
        """Say when some subjects' clocks have given readings.

        Args:
            rows: The encoded subjects.
            row: Positions in `rows`.
            clock: A reading for each position.

        Returns:
            The times. Most models' clock is time itself.
        """
        return clock

    def plot_times(self) -> np.ndarray:
        """Choose the times at which to draw the curves.

        Returns:
            Ascending times, from 0 to the end of follow-up.
        """
        cohort = self.state.observed
        end = cohort.follow_up
        last = cohort.last_events
        times = np.unique(cohort.end[cohort.failed])
        most = MOST_STEPS // 10 if self.continuous else MOST_STEPS
        if len(times) > most:
            times = np.quantile(times, np.linspace(0, 1, most), method="nearest")
        if self.continuous:
            times = np.r_[times, np.linspace(0, end, 100)]
        # The point just past the last event shows the drop that a zero tail makes there.
        return np.unique(np.clip([0, *times, *last, *just_after(last), end], 0, end))
