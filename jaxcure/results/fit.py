"""The one result type of every model."""

import warnings
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcure.data.table import Table, as_frame
from jaxcure.errors import ConvergenceWarning
from jaxcure.kernels.loop import Status
from jaxcure.kernels.structures import CureStructure
from jaxcure.replicates.checkpoint import Folder
from jaxcure.replicates.machine import Placement
from jaxcure.results.bootstrap import Bootstrap
from jaxcure.results.diagnosis import cautions, diagnose, term_notes
from jaxcure.results.plot import plot_survival
from jaxcure.results.predict import predict
from jaxcure.results.record import Record
from jaxcure.results.tables import Summarised, Summary, coefficient_table

if TYPE_CHECKING:
    from distributed import Client
    from matplotlib.axes import Axes


class Fit(Summarised):
    """A fitted model, as returned by `model.fit`. Print it for a summary."""

    def __init__(self, record: Record) -> None:
        self._record = record

    @property
    def status(self) -> str:
        """`"converged"`, `"boundary"`, `"unidentified"`, `"max_steps"` or `"stalled"`."""
        return self._record.status.name.lower()

    @property
    def converged(self) -> bool:
        """Whether the fit reached a finite, isolated maximum."""
        return self._record.status == Status.CONVERGED

    @property
    def steps(self) -> int:
        """How many times the solver evaluated the likelihood."""
        return int(self._record.solution.steps)

    @property
    def loglik(self) -> float:
        """The full log-likelihood, including the log jumps of the baseline."""
        return float(self._record.solution.inference.loglik)

    @property
    def aic(self) -> float:
        """`-2 loglik + 2 k`, comparable between step-baseline fits to the same rows.

        `k` counts the coefficients and not the jumps, which all such fits share. It is one less
        for a promotion-time model, whose jumps must sum to one.
        """
        free = len(self._record.cohort.labels) - self._record.structure.normalised
        return -2 * self.loglik + 2 * free

    @property
    def covariance(self) -> np.ndarray:
        """The covariance matrix of the coefficients, in the order of `tidy()`."""
        return np.array(self._record.solution.covariance)

    def tidy(self, *, level: float = 0.95) -> pd.DataFrame:
        """One row per coefficient, with its Wald test and interval.

        The columns are `part`, `term`, `estimate`, `std_error`, `statistic`, `p_value`,
        `conf_low` and `conf_high`. A fit that did not converge has one more, `note`, and an
        infinite standard error for each term at fault.
        """
        record = self._record
        estimates = np.array(record.solution.verdict.reached)
        errors = np.sqrt(np.diagonal(self.covariance))
        return coefficient_table(record.cohort.labels, estimates, errors, term_notes(record), level)

    def predict(
        self,
        new: Table | None = None,
        kind: str | None = None,
        *,
        times: ArrayLike | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Predict a probability, with a pointwise confidence interval.

        Args:
            new: A table, or one row as a dict. The default is the rows that were fitted.
            kind: `"cure"`; `"survival"`, of the whole population; `"uncured_survival"`; or
                `"cure_given_survival"`, for someone free of the event at each time. The default
                is `"cure"`, or `"survival"` if there are `times` or the model has no cure.
            times: Where to evaluate a curve. The default is every event time.
            level: The confidence level.

        Returns:
            The columns `row` (the label in `new`), `time` for curves, `estimate`, `conf_low`
            and `conf_high`.
        """
        if kind is None:
            has_cure = isinstance(self._record.structure, CureStructure)
            kind = "cure" if has_cure and times is None else "survival"
        table = predict(self._record, None if new is None else as_frame(new), kind, times, level)
        if not self.converged:
            message = f"These predictions have no intervals. {diagnose(self._record)}"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return table

    def bootstrap(
        self,
        replicates: int = 2000,
        *,
        seed: int | None = None,
        method: str = "multinomial",
        strategy: str = "auto",
        batch_size: int | None = None,
        progress: bool | None = None,
        checkpoint: Folder | None = None,
        device: str | None = None,
        client: "Client | None" = None,
    ) -> Bootstrap:
        """Refit the model at random weights.

        Args:
            replicates: How many refits.
            seed: A replicate depends on the seed and its own index alone.
            method: `"multinomial"` draws subjects with replacement. `"exponential"` gives each a
                random positive weight, so that rare levels and events stay in every replicate.
            strategy: `"threads"` fits one replicate at a time on each CPU core. `"vmap"` fits wide
                batches, as a GPU needs. `"auto"` chooses by device.
            batch_size: The most replicates in one compiled call. The default suits the device.
            progress: Whether to show a progress bar. By default a terminal or notebook gets one.
            checkpoint: A directory that keeps finished replicates. The same call goes on from it.
            device: `"cpu"` or `"gpu"` for every local device of that kind, or one as in `"gpu:1"`.
            client: A Dask client, whose workers then fit the replicates.
        """
        result = Bootstrap(
            self._record,
            replicates,
            seed=seed,
            method=method,
            placement=Placement(device, strategy, batch_size),
            client=client,
            checkpoint=checkpoint,
            progress=progress,
        )
        if alert := result._alert():
            warnings.warn(alert, ConvergenceWarning, stacklevel=2)
        return result

    def plot(self, by: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw mean fitted survival over the Kaplan-Meier curve, for each value of column `by`."""
        return plot_survival(self._record, by, ax)

    def summary(self, *, level: float = 0.95) -> str:
        """The text that `print` shows, with a choice of confidence level."""
        return self._summary(level).text()

    def _summary(self, level: float = 0.95) -> Summary:
        record = self._record
        method = {"newton": "Newton", "em": "EM"}[record.solver.method]
        variance = "sandwich" if record.sandwich else "observed information"
        facts = {
            **record.description.facts,
            **_row_facts(record),
            "Log-likelihood": f"{self.loglik:.3f} (AIC {self.aic:.3f})",
            "Status": f"{self.status} after {self.steps:,} {method} steps",
            "Variance": f"{variance}, with {100 * level:g}% Wald intervals",
        }
        notes = [record.description.signs, *cautions(record)]
        table = self.tidy(level=level)
        return Summary(record.description.title, diagnose(record), facts, table, notes)


def _row_facts(record: Record) -> dict[str, str]:
    cohort = record.cohort
    events = int(cohort.arrays.event.sum())
    facts = {"Rows": f"{len(cohort.rows):,} ({events:,} events)"}
    dropped = []
    if cohort.incomplete:
        columns = ", ".join(f"{name}: {n:,}" for name, n in cohort.missing_by_column.items())
        dropped.append(f"{cohort.incomplete:,} with missing values ({columns})")
    if cohort.weightless:
        dropped.append(f"{cohort.weightless:,} with weight zero")
    if dropped:
        facts["Rows dropped"] = "; ".join(dropped)
    if np.any(cohort.weights != 1):
        meaning = "sampling weights" if record.sandwich else "frequencies"
        facts["Weights"] = f"{meaning}, summing to {cohort.weights.sum():,.6g}"
    return facts
