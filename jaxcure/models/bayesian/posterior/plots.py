"""Plots of a posterior: survival, the fitted functions, and traces."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcure.analysis.fitted_curves import (
    caption_of,
    groups_of,
    observed_name,
    observed_survival,
)
from jaxcure.analysis.observed_curves import numbers_at_risk
from jaxcure.data.ties import just_after
from jaxcure.kernels.loop import Status
from jaxcure.models.bayesian.posterior import curves
from jaxcure.models.bayesian.posterior.predict import mean_curve
from jaxcure.models.bayesian.posterior.predictive import Predictive
from jaxcure.models.bayesian.posterior.state import PosteriorState
from jaxcure.models.bayesian.sampling.design import Curve
from jaxcure.options import one_of
from jaxcure.plots.axes import BAND, FITTED, OBSERVED, axes_or_new, colour, escape_mathtext, flagged
from jaxcure.plots.curves import DrawnBand, DrawnCurve, draw_curves
from jaxcure.results.intervals import equal_tailed

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEVEL = 0.95
# More would not show.
_MOST_DRAWS = 1000
_MOST_TICKS = 500
_MEASURES = {"incidence": "Log odds of being uncured", "latency": "Log hazard ratio"}


def plot(
    sampled: PosteriorState,
    kind: str | None,
    by: str | None,
    term: str | None,
    ax: "Axes | None",
    bands: bool,
    at_risk: bool,
) -> Any:
    """Draw one kind of plot, for `Posterior.plot`."""
    shape = sampled.target.assumptions.shape
    functions = {"smooth": shape.smooths, "index": (shape.index,), "baseline": (curves.BASELINE,)}
    present = [name for name, found in functions.items() if any(found)]
    kinds = ["survival", *present, "trace", "coefficients"]
    kind = one_of("kind", "survival" if kind is None else kind, kinds)
    if by is not None and kind != "survival":
        raise ValueError("by is for kind='survival'.")
    if term is not None and kind not in ("smooth", "trace"):
        raise ValueError("term is for kind='smooth' or kind='trace'.")
    if kind == "survival":
        return _survival(sampled, by, ax, bands, at_risk)
    draw: Callable[..., None] = _trace if kind == "trace" else partial(_function, bands=bands)
    panels: Sequence[Any] = range(len(sampled.names)) if kind == "trace" else functions[kind]
    if term is not None:
        names = sampled.names if kind == "trace" else [(x.part, x.name) for x in panels]
        panels = [panels[curves.match(term, list(names))]]
    axes = _panels(len(panels), ax, 2.0 if kind == "trace" else 3.5)
    for panel, own in zip(panels, axes, strict=True):
        draw(sampled, panel, own)
        title = flagged(own.get_title(), sampled.status == Status.CONVERGED)
        own.set_title(title.replace(" (", "\n(", 1), fontsize="medium")
        own.spines[["top", "right"]].set_visible(False)
    return axes[0] if len(axes) == 1 else np.array(axes)


def _panels(count: int, ax: "Axes | None", height: float) -> list["Axes"]:
    from matplotlib import pyplot as plt

    if count == 1:
        return [axes_or_new(ax)]
    if ax is not None:
        raise ValueError(f"One ax cannot hold {count} panels. Name a term.")
    rows = -(-count // 2)
    figure = plt.figure(figsize=(10, height * rows), layout="constrained")
    return [figure.add_subplot(rows, 2, k + 1) for k in range(count)]


def _survival(
    sampled: PosteriorState, by: str | None, ax: "Axes | None", bands: bool, at_risk: bool
) -> "Axes":
    """Draw the mean fitted survival of each group over the data's own curve."""
    cohort = sampled.cohort
    predictive = Predictive(sampled, _MOST_DRAWS)
    last = sampled.target.last_event
    codes, names = groups_of(cohort, by)
    # The point just past the last event shows the drop that a zero tail makes there.
    grid = np.r_[np.linspace(0, last, 80), np.linspace(just_after(last), cohort.follow_up, 20)]
    grid = np.sort(grid)
    observed = observed_name(cohort)
    lines = []
    shaded = []
    for code in range(len(names)):
        inside = codes == code
        own = observed_survival(cohort, inside)
        lines.append(DrawnCurve(code, observed, *own, cohort.arrays.right is None))
        draws = mean_curve(
            predictive, cohort.rows[inside], cohort.weights[inside], "survival", grid
        )
        lines.append(DrawnCurve(code, "Fitted", grid, draws.mean(axis=1), stepped=False))
        if bands:
            low, high = equal_tailed(draws, _LEVEL)
            shaded.append(DrawnBand(code, grid, low, high, stepped=False))
    styles = {observed: OBSERVED, "Fitted": FITTED}
    subject = "Fitted and observed survival"
    caption = caption_of(sampled, subject, by, "Survival probability")
    caption = caption._replace(band=("Fitted", "95% credible interval"))
    table = numbers_at_risk(cohort, codes, names, sampling_weights=False) if at_risk else None
    return draw_curves(ax, lines, names, styles, caption, shaded, table, ylim=(0, 1.02))


def _function(sampled: PosteriorState, curve: Curve, ax: "Axes", bands: bool) -> None:
    """Draw a nonlinear term or the baseline, with its band."""
    table = curves.band(sampled, curve, None, _LEVEL)
    if bands:
        ax.fill_between(table["at"], table["conf_low"], table["conf_high"], color=colour(0), **BAND)
    ax.plot(table["at"], table["estimate"], color=colour(0))
    ax.margins(x=0)
    if curve == curves.BASELINE:
        ax.set_ylim(bottom=0)
        title = "Baseline of the uncured: median" + " and 95% band" * bands
        ax.set(title=title, ylabel="Cumulative hazard")
        ax.set_xlabel(escape_mathtext(sampled.description.time_label))
        return
    seen = np.unique(curves.observed(sampled, curve))
    seen = seen[:: -(-len(seen) // _MOST_TICKS)]
    if sampled.seen is not None:
        ax.plot(
            seen, 0 * seen + 0.015, "|", color="0.3", mew=0.5, transform=ax.get_xaxis_transform()
        )
    ax.axhline(0, color="0.6", linewidth=0.6, zorder=0)
    names = sampled.encoders[curve.key].names
    axis = names[0]
    if len(names) > 1:
        terms = (f"{x:+.2f} {name}" for x, name in zip(sampled.direction, names, strict=True))
        axis = f"Index, in SDs (standardised: {' '.join(terms).removeprefix('+')})"
    title = f"{curve.part.capitalize()} {curve.name}" + ", with 95% band" * bands
    if len(names) > 1 and sampled.direction_alert():
        title += " (DIRECTION UNCERTAIN)"
    ax.set(title=escape_mathtext(title), xlabel=escape_mathtext(axis), ylabel=_MEASURES[curve.part])


def _trace(sampled: PosteriorState, position: int, ax: "Axes") -> None:
    """Draw one coefficient's draws in each chain."""
    for chain, draws in enumerate(sampled.trace.coefficients[:, :, position]):
        ax.plot(draws, linewidth=0.6, alpha=0.7, color=colour(chain), label=f"Chain {chain}")
    part, term = sampled.names[position]
    r_hat = sampled.mixing.r_hat[position]
    title = escape_mathtext(f"Trace of {part} {term}")
    ax.set(
        title=title, xlabel=f"Draw, in a colour for each chain (R-hat {r_hat:.3f})", ylabel="Value"
    )
    ax.margins(x=0)
