"""How coefficients change with the horizon: a test and a plot."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from jaxcure.kernels.loop import Status
from jaxcure.results.diagnosis import diagnose, term_notes
from jaxcure.results.plot import as_written, axes_or_new, titled
from jaxcure.results.prediction.curves import Curves
from jaxcure.results.record import Record
from jaxcure.results.tables import coefficient_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A difference with this little of the estimates' variance is nil, as between horizons with no row
# ending between them.
_NIL = 1e-9


def _slopes(record: Record, what: str) -> list[str]:
    if len(record.cohort.horizons) < 2:
        raise ValueError(f"{what} needs a CumulativeIncidence fit with two or more horizons.")
    return [term for term in record.cohort.encoders["incidence"].names if term != "Intercept"]


def equal_slopes(record: Record) -> pd.DataFrame:
    """Section 4 of Chang and Wang (2006)."""
    slopes, encoder = _slopes(record, "equal_slopes"), record.cohort.encoders["incidence"]
    if not slopes or not encoder.terms.has_intercept:
        raise ValueError("equal_slopes needs a model with an intercept and at least one slope.")
    if record.status != Status.CONVERGED:
        raise ValueError(f"equal_slopes needs a fit that converged. {diagnose(record)}")
    solution, count = record.solution, len(record.cohort.horizons)
    cluster, differences = record.cohort.arrays.cluster, len(slopes) * (count - 1)
    if cluster is not None and cluster.max() <= differences:
        raise ValueError(
            f"{cluster.max() + 1} clusters are too few to give the covariance of {differences} "
            "differences between horizons. Fit fewer horizons or terms."
        )
    covariance, rows = np.asarray(solution.covariance), []
    for name, terms in [*((term, [term]) for term in slopes), ("all", slopes)]:
        chosen = np.eye(len(encoder.names))[np.isin(encoder.names, terms)]
        contrast = np.kron(np.diff(np.eye(count), axis=0), chosen)
        # In units of the estimates' own errors, so that no unit of a covariate hides a direction.
        picks = np.kron(np.eye(count)[1:], chosen)
        contrast = np.linalg.solve(
            np.linalg.cholesky(_blocks(picks @ covariance @ picks.T, len(terms))), contrast
        )
        values, vectors = np.linalg.eigh(contrast @ covariance @ contrast.T)
        kept = values > _NIL
        if not kept.any():
            raise ValueError("The horizons give the same fit, since no event lies between them.")
        changes = (contrast @ np.asarray(solution.verdict.reached) @ vectors)[kept]
        statistic, df = float(np.sum(changes**2 / values[kept])), int(kept.sum())
        rows.append(
            {"term": name, "statistic": statistic, "df": df, "p_value": chdtrc(df, statistic)}
        )
    return pd.DataFrame(rows)


def _blocks(matrix: np.ndarray, size: int) -> np.ndarray:
    """With zeros outside the diagonal blocks."""
    return matrix * np.kron(np.eye(len(matrix) // size), np.ones((size, size)))


def plot_coefficients(curves: Curves, by: str | None, ax: "Axes | None") -> "Axes":
    record, ax = curves.record, axes_or_new(ax)
    terms = _slopes(record, "kind='coefficients'") or ["Intercept"]
    if by is not None and by not in record.cohort.encoders["incidence"].names:
        raise ValueError(f"With kind='coefficients', by names one term of {terms}; got {by!r}.")
    estimates, errors = (
        record.solution.verdict.reached,
        np.sqrt(np.diagonal(record.solution.covariance)),
    )
    table = coefficient_table(
        record.cohort.labels, np.asarray(estimates), errors, term_notes(record), 0.95
    )
    table, terms = table[np.isfinite(table["std_error"])], terms if by is None else [by]
    horizons = np.array(record.cohort.horizons)
    # Side by side, so that the terms' intervals do not hide each other.
    gap = min(np.ptp(horizons) / 80, np.diff(horizons).min() / (len(terms) + 1))
    for position, term in enumerate(terms):
        rows = table[table["term"] == term]
        places = rows["horizon"] + gap * (position - (len(terms) - 1) / 2)
        margins = rows["conf_high"] - rows["estimate"]
        ax.errorbar(
            places,
            rows["estimate"],
            margins,
            fmt="o-",
            markersize=4,
            linewidth=1.2,
            label=as_written(term),
        )
    ax.axhline(0, color="0.6", linewidth=0.8, zorder=0)
    ax.margins(y=0.15)
    ax.legend(frameon=False, loc="upper left", ncols=min(len(terms), 3))
    ax.set(title=titled(record), ylabel="Coefficient, with 95% interval")
    ax.set_xlabel(f"Horizon ({as_written(record.description.time_label)})")
    ax.spines[["top", "right"]].set_visible(False)
    return ax
