"""The plots of an effect over time: a hazard ratio, or a difference in survival or its mean."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxcure.analysis.fitted_curves import caption_of, groups_of
from jaxcure.data.table import column_of
from jaxcure.plots.curves import draw_contrasts
from jaxcure.results.prediction.predict import Query
from jaxcure.results.prediction.standardise import standardise
from jaxcure.results.prediction.time_curves import TimeCurves

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 60
_LEVEL = 0.95


def plot_contrast(
    kind: str,
    contrast: str,
    measure: str,
    curves: TimeCurves,
    by: str | None,
    ax: "Axes | None",
    bands: bool = True,
) -> "Axes":
    """Draw each later value of `by` against its first, standardised over the fitted subjects."""
    if by is None:
        raise ValueError("This plot compares the values of a column: give that as by.")
    cohort = curves.state.cohort
    names = groups_of(cohort, by)[1]
    levels = list(pd.factorize(column_of(cohort.rows, by), sort=True)[1])
    times = np.linspace(0, cohort.follow_up, _POINTS + 1)
    if contrast == "ratio":  # which needs a hazard in both groups
        events = curves.fitted.event_times
        times = np.linspace(events[0], events[-1], _POINTS + 2)[1:-1]
    table, _ = standardise(curves, {by: levels}, None, Query(kind, times, _LEVEL), contrast)
    figures = table[["estimate", "conf_low", "conf_high"]].to_numpy().reshape(-1, len(times), 3)
    subject = f"{measure} over time"
    if not curves.why_no_intervals(kind):  # then no line is drawn without an interval
        figures = np.where(figures[..., 2:] < np.inf, figures, np.nan)
        measure += (f", with 95% {curves.interval}".rstrip() + " intervals") * bands
    caption = caption_of(curves.state, subject, None, measure)
    labels = [f"{name} against {levels[0]}" for name in names[1:]]
    return draw_contrasts(ax, times, figures, labels, caption, contrast == "ratio", bands)


CONTRAST_PLOTS = {
    "hazard_ratio": partial(plot_contrast, "hazard", "ratio", "Hazard ratio"),
    "survival_difference": partial(
        plot_contrast, "survival", "difference", "Difference in survival"
    ),
    "restricted_mean_difference": partial(
        plot_contrast, "restricted_mean", "difference", "Difference in restricted mean"
    ),
}
