"""The replicates of a bootstrap, and their tables."""

from functools import cached_property

import numpy as np
import pandas as pd

from jaxcure.engine.devices import staying_on
from jaxcure.engine.job import Reports
from jaxcure.engine.jobs.bootstrap import PERTURBATION, BootstrapJob, by_unit
from jaxcure.kernels.compiling import compiled
from jaxcure.kernels.settings import own_settings
from jaxcure.options import one_of, whole_number
from jaxcure.results import intervals
from jaxcure.results.diagnosis import STATUS_NAMES, status_counts
from jaxcure.results.state import FitState
from jaxcure.results.tables import (
    Summarised,
    Summary,
    coefficient_table,
    critical_value,
    exponentiated,
    p_value_text,
)
from jaxcure.results.variance_terms import is_variance

INTERVALS = ("normal", "percentile", "bca")
_FEWEST_IN_A_TAIL = 10


class Bootstrap(Summarised):
    """The replicates of a fit. Print it for a summary.

    `Fit.bootstrap` makes it, and supplies the arguments.

    Args:
        state: The fit.
        job: What drew the weights and refitted the model.
        source_rows: The cohort's position of each of the job's rows.
        reports: Each replicate's estimates and status.
        seed: The seed that was used.
        method: The kind of random weights.

    Attributes:
        estimates: One row per replicate, with columns in the order of `tidy()`. A coefficient is
            infinite where it ran to a boundary, and NaN where the replicate did not determine it.
        status: How each replicate ended, in the words of `Fit.status`.
        seed: The seed, which was drawn at random if none was given.
        method: `"multinomial"`, `"exponential"` or `"perturbation"`.

    Example:
        >>> replicates = fit.bootstrap(20, seed=1)
        >>> odds_ratios = np.exp(replicates.estimates[:, 1])
    """

    estimates: np.ndarray
    status: np.ndarray
    seed: int
    method: str

    def __init__(
        self,
        state: FitState,
        job: BootstrapJob,
        source_rows: np.ndarray,
        reports: Reports,
        seed: int,
        method: str,
    ) -> None:
        self._state = state
        self._job = job
        self._source_rows = source_rows  # the cohort's position of each of the job's rows
        self._codes = reports["status"]
        self.estimates = reports["estimate"]
        self.status = STATUS_NAMES[self._codes]
        self.seed = seed
        self.method = method

    def weights(self, replicate: int) -> pd.Series:
        """Give the weight of each fitted row in one replicate, to refit or examine it.

        Args:
            replicate: Its number, from 0.

        Returns:
            The weights, with the index of the fitted rows.

        Raises:
            IndexError: There is no such replicate.
            ValueError: The method is `"perturbation"`, which is no fit at other weights.

        Example:
            >>> float(fit.bootstrap(20, seed=1).weights(0).sum())
            4028.0
        """
        if self.method == PERTURBATION:
            raise ValueError("A perturbation moves the equations, and is no fit at other weights.")
        if whole_number("replicate", replicate, least=0) >= len(self.status):
            raise IndexError(f"There is no replicate {replicate} among {len(self.status):,}.")
        with staying_on(self._state.device), own_settings():
            drawn = np.asarray(compiled(BootstrapJob.draw)(self._job, replicate))
        weights = np.empty(len(self._source_rows))
        weights[self._source_rows] = drawn[: len(weights)]
        return pd.Series(weights, self._state.resampled.rows.index, name="weight")

    def tidy(
        self, *, interval: str = "percentile", level: float = 0.95, exponentiate: bool = False
    ) -> pd.DataFrame:
        """Tabulate the coefficients, with bootstrap standard errors and intervals.

        `p_value` inverts the chosen interval, so it is below `1 - level` just where that excludes
        zero. For percentile and BCa intervals it is at least `1 / (replicates + 1)`. `statistic` is
        always the estimate over its standard error.

        Args:
            interval: `"normal"`, `"percentile"` or `"bca"`.
            level: The confidence level.
            exponentiate: As for `Fit.tidy`.

        Returns:
            The table of `Fit.tidy`. Two more columns count the replicates in which a term was
            infinite (`boundary`) or had no estimate (`failed`). The standard error leaves out both;
            percentile and BCa intervals rank the infinite ones with the rest. If a penalty selects
            terms, there are no tests, and `selected` is the share of replicates that kept each.

        Raises:
            ValueError: The interval is unknown, or is `"bca"` after a perturbation.

        Example:
            >>> fit.bootstrap(20, seed=1).tidy(interval="normal")["failed"].tolist()
            [0, 0, 0, 0, 0]
        """
        one_of("interval", interval, INTERVALS)
        if interval == "bca" and self.method == PERTURBATION:
            raise ValueError("BCa needs refits: use method='multinomial', or another interval.")
        sparse = self._state.sparse is not None
        if interval == "bca" and sparse:
            raise ValueError("BCa needs smooth estimates, and a penalty that selects gives none.")
        finite = np.isfinite(self.estimates)
        notes = self._state.diagnosis().term_notes()
        notes[(finite.sum(axis=0) < 2) & (notes == "")] = "too few finite replicates"
        errors = np.zeros(len(notes))
        limits = np.tile([-np.inf, np.inf], (len(notes), 1))
        p_values = np.ones(len(notes))
        reached = np.asarray(self._state.solution.convergence.reached)
        z = critical_value(level)
        for term in np.flatnonzero(notes == "").tolist():
            draws = self.estimates[:, term]
            errors[term] = draws[finite[:, term]].std(ddof=1)
            draws = draws[~np.isnan(draws)]
            probabilities = np.array([1 - level, 1 + level]) / 2
            levels = intervals.levels_of_zero(draws)
            if interval == "bca":
                bca = (draws, float(reached[term]), self._acceleration[term])
                exponential = self.method == "exponential"
                probabilities = intervals.bca_probabilities(*bca, z, exponential)
            if np.isnan(probabilities).any():
                notes[term] = "BCa undefined: use more replicates or the percentile interval"
                continue
            if interval == "bca":
                levels = intervals.bca_nominal_levels(*bca, levels, exponential)
            limits[term] = intervals.quantiles(draws, probabilities)
            p_values[term] = intervals.p_value(levels, len(draws))

        table = coefficient_table(self._state.cohort.labels, reached, errors, notes, level)
        if interval != "normal":
            table[["conf_low", "conf_high"]] = limits
            table["p_value"] = np.where(notes == "", p_values, table["p_value"])
            table.loc[is_variance(table), "p_value"] = np.nan  # no test of a boundary holds here
        position = table.columns.get_loc("conf_high") + 1
        table.insert(position, "boundary", np.isinf(self.estimates).sum(axis=0))
        table.insert(position + 1, "failed", np.isnan(self.estimates).sum(axis=0))
        if sparse:
            table[["statistic", "p_value"]] = np.nan
            selected = np.sum(finite & (self.estimates != 0), axis=0)
            table.insert(position, "selected", selected / np.maximum(finite.sum(axis=0), 1))
        return exponentiated(table, exponentiate)

    @cached_property
    def _acceleration(self) -> np.ndarray:
        """BCa's acceleration for each coefficient."""
        job = self._job
        unit = job.sample.unit if job.phases is None else job.phases.sampling.unit
        weights = by_unit(unit, job.weights)
        with staying_on(self._state.device), own_settings():
            influence = np.asarray(job.effects())[: len(weights)] / weights[:, None]
        return intervals.acceleration(influence, weights, not self._state.sandwich)

    def _alert(self) -> str:
        failed = int(np.sum(self.status != "converged"))
        if not failed:
            return ""
        return (
            f"{failed:,} of {len(self.status):,} replicates did not reach a finite maximum "
            f"({status_counts(self._codes)}). None was redrawn. The standard error of a term "
            "uses its finite replicates; percentile and BCa intervals also count the infinite ones."
        )

    def summary(self, *, interval: str = "percentile", level: float = 0.95) -> str:
        """Give the text that `print` shows.

        Args:
            interval: As for `tidy`.
            level: The confidence level.

        Returns:
            The replicates' statuses, the table of `tidy` and the notes on it.

        Raises:
            ValueError: As for `tidy`.

        Example:
            >>> "95% normal" in fit.bootstrap(20, seed=1).summary(interval="normal")
            True
        """
        return self._summary(interval, level).text()

    def _summary(self, interval: str = "percentile", level: float = 0.95) -> Summary:
        description = self._state.description
        table = self.tidy(interval=interval, level=level)
        sparse = self._state.sparse is not None
        if sparse:
            table = table[table["estimate"] != 0].drop(columns=["statistic", "p_value"])
        elif interval != "normal":
            least = [intervals.least_p_value(len(self.status) - k) for k in table["failed"]]
            table["p_value"] = list(map(p_value_text, table["p_value"], least))
            del table["statistic"]  # Wald's, which these p-values do not use
        for column in ("boundary", "failed"):
            if not table[column].any():
                del table[column]
        how = "by perturbation" if self.method == PERTURBATION else f"with {self.method} weights"
        facts = {
            "Replicates": f"{len(self.status):,} {how}, seed {self.seed}",
            "Status": status_counts(self._codes),
            "Intervals": f"{100 * level:g}% {interval.replace('bca', 'BCa')}",
        }
        if unit := self._state.cohort.unit_column:
            facts["Resampled"] = f"by {unit}"
        warning = f"{self._state.diagnosis().alert()} {self._alert()}".strip()
        notes = [description.signs, *self._state.diagnosis().cautions()]
        if self.method == PERTURBATION:
            notes.append(
                "The cure weights are held fixed, so these intervals are too short where censoring "
                "is heavy, above all for the incidence."
            )
        if sparse:
            notes.append(
                "These limits show how the shrunken estimates vary. They are no confidence "
                "intervals for the true coefficients. Terms that the fit set to zero are not shown."
            )
        elif interval != "normal":
            notes.append("Each p-value is found by inverting the interval beside it.")
        if interval != "normal" and len(self.status) * (1 - level) / 2 < _FEWEST_IN_A_TAIL:
            notes.append("Too few replicates lie beyond the limits to place them well: run more.")
        return Summary(f"{description.title}: bootstrap", warning, facts, table, notes)
