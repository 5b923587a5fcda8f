"""Each row's residuals, from the fitted survival of the whole population."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import xlogy

from jaxcure.analysis.fitted_curves import caption_of, groups_of, plot_survival
from jaxcure.analysis.hazard_plots import HAZARD_PLOTS
from jaxcure.plots.axes import GUIDE
from jaxcure.plots.curves import DrawnCurve, draw_curves
from jaxcure.results.nonparametric import risk_table
from jaxcure.results.prediction.curves import Curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Below this share at risk, the residuals' own cumulative hazard is mostly noise.
_LEAST_SHARE_AT_RISK = 0.01


def residuals(curves: Curves) -> pd.DataFrame:
    """Make the table of `Fit.residuals`."""
    cohort = curves.state.cohort
    arrays = cohort.arrays
    everyone = np.arange(len(cohort.rows))
    curves.state.support.require("residuals")
    rows = curves.fitted_rows()

    def hazard(time: np.ndarray) -> np.ndarray:
        return np.exp(curves.values(rows, everyone, time, "survival", natural=False))

    entered = 0.0 if arrays.entry is None else hazard(arrays.entry)
    cox_snell = np.maximum(hazard(arrays.time) - entered, 0.0)
    if "missed_hazard" in curves.state.support:
        cox_snell -= curves.state.support.routine("missed_hazard")(curves.state)
    event = arrays.event
    table = pd.DataFrame({"row": cohort.rows.index.to_flat_index()})
    if arrays.right is not None:
        # Its mean within the interval (Farrington 2000).
        within = event & (arrays.right > arrays.time)
        at_right = hazard(np.where(within, arrays.right, 0))
        rise = np.where(within, at_right - entered - cox_snell, 0.0)
        with np.errstate(over="ignore", invalid="ignore"):
            cox_snell += np.where(rise > 0, 1 - np.nan_to_num(rise / np.expm1(rise)), 0.0)
    martingale = event - cox_snell
    deviance = np.sqrt(np.maximum(-2 * (martingale + xlogy(event, cox_snell)), 0.0))
    return table.assign(
        cox_snell=cox_snell, martingale=martingale, deviance=np.sign(martingale) * deviance
    )


def plot_residuals(curves: Curves, by: str | None, ax: "Axes | None") -> "Axes":
    """Draw the Cox-Snell residuals, which are censored unit exponentials if the model is true."""
    cohort = curves.state.cohort
    cox_snell = residuals(curves)["cox_snell"].to_numpy()
    if cohort.arrays.right is not None:
        raise ValueError("The plot needs exact times. For intervals, see kind='survival'.")
    codes, names = groups_of(cohort, by)
    lines = []
    for code in range(len(names)):
        rows = (x[codes == code] for x in (cox_snell, cohort.arrays.event, cohort.weights))
        values, events, at_risk = risk_table(*rows)
        shown = at_risk >= _LEAST_SHARE_AT_RISK * at_risk[0]
        hazard = np.cumsum(events / at_risk)
        lines.append(DrawnCurve(code, "", np.r_[0, values[shown]], np.r_[0, hazard[shown]]))
    caption = caption_of(
        curves.state, "Cox-Snell residuals", by, "Cumulative hazard of the residuals"
    )
    caption = caption._replace(x_label="Cox-Snell residual")
    ax = draw_curves(ax, lines, names, {"If the model is true": GUIDE}, caption)
    ax.axline((0, 0), slope=1, **GUIDE)
    top = 1.03 * max(max(line.x[-1], line.y[-1]) for line in lines)
    ax.set(xlim=(0, top), ylim=(0, top))
    return ax


# The plots of a model with one cause.
SURVIVAL_PLOTS: dict[str, Callable[..., "Axes"]] = {
    "survival": plot_survival,
    "residuals": plot_residuals,
    **HAZARD_PLOTS,
}
