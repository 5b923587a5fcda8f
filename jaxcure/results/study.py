"""The result of a simulation study, and its tables."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcure.atomic import write_atomically
from jaxcure.data.messages import quoted
from jaxcure.engine.jobs.study import NestedBootstrap
from jaxcure.kernels.loop import Status
from jaxcure.options import one_of
from jaxcure.plots.coverage import plot_coverage
from jaxcure.results import markup
from jaxcure.results.diagnosis import STATUS_NAMES, status_counts
from jaxcure.results.performance import (
    MEASURES,
    Cell,
    ProcedureCell,
    measure,
    measure_procedure,
)
from jaxcure.results.study_plots import matching, nested_loop_plot, setting_text, zip_plot
from jaxcure.results.tables import Summarised, Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

INTERVALS = ("wald", "credible", "normal", "percentile")
_BY_TARGET = (
    *("estimate", "std_error", "conf_low", "conf_high"),
    *("boot_std_error", "boot_low", "boot_high", "boot_failed"),
)
RESERVED = frozenset(
    {"model", "n", "part", "term", "truth", "failed", "censored", "replicate", "status"}
    | {*_BY_TARGET, *MEASURES, *(f"{name}_mcse" for name in MEASURES)}
)

File = str | os.PathLike[str]


class Study(Summarised):
    """A finished simulation study. Print it for a summary.

    `study` makes it, and supplies the arguments.

    Args:
        scenario: The scenario's name.
        parameters: Its parameters, apart from the grid's.
        cells: The replicates of each model and procedure at each setting.
        seed: The seed that was used.
        level: The confidence level.
        nested: The size and method of the bootstrap within each replicate, if there was one.

    Attributes:
        seed: The seed, which was drawn at random if none was given.

    Example:
        >>> scenario = jc.scenarios.get("zeng-2006-table-1")
        >>> result = jc.study(scenario, n=100, replicates=4, seed=1)
        >>> result.estimates["replicate"].unique().tolist()
        [0, 1, 2, 3]
    """

    seed: int

    def __init__(
        self,
        scenario: str,
        parameters: Mapping[str, Any],
        cells: Sequence[Cell | ProcedureCell],
        seed: int,
        level: float,
        nested: NestedBootstrap | None,
    ) -> None:
        self._scenario = scenario
        self._parameters = parameters
        self._cells = cells
        self._fits = [cell for cell in cells if isinstance(cell, Cell)]
        self.seed = seed
        self._level = level
        self._nested = nested

    @property
    def replicates(self) -> int:
        """How many data sets were simulated at each setting."""
        return len(self._cells[0].reports["status"])

    @property
    def estimates(self) -> pd.DataFrame:
        """One row for each model, setting, replicate and term, the failed replicates included.

        A procedure has a row for each replicate, with any `p_value` and `choice`.
        """
        table = pd.concat(map(_long_table, self._cells), ignore_index=True)
        return table.astype(dict.fromkeys(["model", "part", "term", "status"], "category"))

    def tidy(self, *, interval: str | None = None) -> pd.DataFrame:
        """Tabulate each model's performance, over the replicates that converged.

        Args:
            interval: `"wald"`, from each fit's own standard errors; `"credible"`, which is Wald for
                a model that is not Bayesian; or after a nested bootstrap, `"normal"` or
                `"percentile"` from that. The default is the last that is available.

        Returns:
            A row for each model, setting and term: `model`, `n`, the grid's parameters, `part`,
            `term`, `truth`, `bias`, `sd`, `mean_se`, `coverage`, `rmse`, `failed`, `power`,
            `efficiency` and `censored`; then the Monte Carlo standard errors, as `bias_mcse` and so
            on. If a model's penalty selects terms, `selected` is the share of its fits that kept
            each, and it has no coverage or power. A procedure's name stands under `model`. A
            test's rejection rate is its `power`, and a choice's rate is `selected`.

        Raises:
            ValueError: The study has no such interval.

        Example:
            >>> scenario = jc.scenarios.get("zeng-2006-table-1")
            >>> result = jc.study(scenario, n=100, replicates=4, seed=1)
            >>> table = result.tidy()[["term", "bias", "bias_mcse", "coverage"]]
        """
        interval = self._interval(interval)
        rows = []
        reference = None
        for cell in self._cells:
            if isinstance(cell, ProcedureCell):
                rows += measure_procedure(cell, self._level)
                continue
            if reference is None or cell.setting != reference.setting:
                reference = cell
            for target in range(len(cell.targets)):
                rows.append(measure(cell, reference, target, interval, self._level))
        return pd.DataFrame(rows, columns=max(map(list, rows), key=lambda x: len(x)))

    def to_csv(self, path: File | None = None, *, interval: str | None = None) -> str | None:
        """Write all of `tidy()` as CSV, at full precision.

        Args:
            path: The file to write. Without one, the text is returned.
            interval: As for `tidy`.

        Returns:
            The text, or `None` if it was written to `path`.

        Raises:
            ValueError: The study has no such interval.
            OSError: The file could not be written.

        Example:
            >>> scenario = jc.scenarios.get("zeng-2006-table-1")
            >>> result = jc.study(scenario, n=100, replicates=4, seed=1)
            >>> result.to_csv("study.csv")
        """
        return _write_or_return(markup.spreadsheet(self.tidy(interval=interval)), path)

    def to_markdown(self, path: File | None = None, *, interval: str | None = None) -> str | None:
        """Write a Markdown table for reading, with Monte Carlo errors in brackets.

        Args:
            path: The file to write. Without one, the text is returned.
            interval: As for `tidy`.

        Returns:
            The text, or `None` if it was written to `path`.

        Raises:
            ValueError: The study has no such interval.
            OSError: The file could not be written.

        Example:
            >>> scenario = jc.scenarios.get("zeng-2006-table-1")
            >>> result = jc.study(scenario, n=100, replicates=4, seed=1)
            >>> result.to_markdown().startswith("| n | Part | Term |")
            True
        """
        return _write_or_return(markup.markdown(self._printed_table(interval)), path)

    def to_latex(self, path: File | None = None, *, interval: str | None = None) -> str | None:
        """Write the table of `to_markdown` as a `tabular`, which needs the booktabs package.

        Args:
            path: The file to write. Without one, the text is returned.
            interval: As for `tidy`.

        Returns:
            The text, or `None` if it was written to `path`.

        Raises:
            ValueError: The study has no such interval.
            OSError: The file could not be written.

        Example:
            >>> scenario = jc.scenarios.get("zeng-2006-table-1")
            >>> result = jc.study(scenario, n=100, replicates=4, seed=1)
            >>> result.to_latex("study.tex")
        """
        return _write_or_return(markup.latex(self._printed_table(interval)), path)

    def plot(
        self,
        *,
        interval: str | None = None,
        ax: "Axes | None" = None,
        kind: str | None = None,
        measure: str | None = None,
        where: Mapping[str, Any] | None = None,
    ) -> "Axes":
        """Draw the study's results.

        Args:
            interval: As for `tidy`.
            kind: `"coverage"` draws each coverage with its Monte Carlo interval. `"zip"` draws
                every interval of one row of `tidy()`. `"nested-loop"` draws a measure across all
                the settings. The default is the first, or without any coverage the last.
            measure: For a nested-loop plot, a column of `tidy()`. The default is whichever of
                `bias`, `power` and `selected` the most rows have.
            where: The rows of `tidy()` to draw, as `{"term": "arm", "part": "latency"}`.
            ax: The matplotlib axes to draw on. By default a new figure is made.

        Returns:
            The axes.

        Raises:
            ValueError: The study has no such interval, or `where` does not suit the plot.
            DataError: No term has both a true value and a fit.

        Example:
            >>> scenario = jc.scenarios.get("zeng-2006-table-1")
            >>> result = jc.study(scenario, n=100, replicates=4, seed=1)
            >>> ax = result.plot()
        """
        table = self.tidy(interval=interval)
        chosen = matching(table, where or {})
        if kind is None:
            has_rates = table[chosen].filter(["power", "selected"]).notna().any(axis=None)
            has_rates &= len(self._fits) < len(self._cells)
            only_rates = has_rates and table["coverage"][chosen].isna().all()
            kind = "nested-loop" if only_rates else "coverage"
        if one_of("kind", kind, ("coverage", "zip", "nested-loop")) == "coverage":
            shown = self._display_table(interval, whole=True)[chosen]
            return plot_coverage(shown, self._level, self._describe(interval), ax)
        if kind == "zip":
            how = self._interval(interval), self._describe(interval), self._level
            return zip_plot(table[chosen], self._cells, *how, ax)
        factors = [*list(self._cells[0].setting)[1:], "n"]
        return nested_loop_plot(table[chosen], factors, measure, self._scenario, ax)

    def summary(self, *, interval: str | None = None) -> str:
        """Give the text that `print` shows.

        Args:
            interval: As for `tidy`.

        Returns:
            The study's settings, the main columns of `tidy` and the notes on them.

        Raises:
            ValueError: The study has no such interval.

        Example:
            >>> scenario = jc.scenarios.get("zeng-2006-table-1")
            >>> result = jc.study(scenario, n=100, replicates=4, seed=1)
            >>> "95% Wald" in result.summary()
            True
        """
        return self._summary(interval).text()

    def _interval(self, interval: str | None) -> str:
        """Check the choice of interval, or give the default."""
        bayesian = any(cell.is_bayesian for cell in self._fits)
        if interval is None:
            return "percentile" if self._nested else "credible" if bayesian else "wald"
        if one_of("interval", interval, INTERVALS) == "credible" and not bayesian:
            raise ValueError("interval='credible' needs a study of a Bayesian model.")
        if interval in ("normal", "percentile") and not self._nested:
            raise ValueError(f"interval={interval!r} needs a study run with a bootstrap.")
        return interval

    def _describe(self, interval: str | None) -> str:
        """Name the interval in words, with its level."""
        kind = self._interval(interval)
        # A procedure's interval is always Wald's.
        mixed = any("std_error" in x.outputs.names for x in self._cells if not isinstance(x, Cell))
        mixed |= kind == "credible" and not all(cell.is_bayesian for cell in self._fits)
        name = {"wald": "Wald", "credible": "credible"}.get(kind, f"bootstrap {kind}")
        return f"{100 * self._level:g}% {name}" + " or Wald" * (mixed and kind != "wald")

    def _display_table(self, interval: str | None, whole: bool = False) -> pd.DataFrame:
        """Give `tidy` with settings as text. A single model has no `model` or `efficiency`.

        Beside procedures, and unless it is to be `whole`, a measure that no row has is left out.
        """
        table = self.tidy(interval=interval)
        alone = ["model", "efficiency", "efficiency_mcse"] * (table["model"].nunique() == 1)
        if len(self._fits) < len(self._cells):
            blank = [x for x in ("truth", *MEASURES) if not whole and table[x].isna().all()]
            alone = [x for x in table if x.removesuffix("_mcse") in blank]
        settings = {key: table[key].map(setting_text) for key in self._cells[0].setting}
        return table.drop(columns=alone).assign(**settings)

    def _printed_table(self, interval: str | None) -> pd.DataFrame:
        cells = markup.with_errors(self._display_table(interval).drop(columns="censored"))
        return cells.rename(columns={"Coverage": f"Coverage, {self._describe(interval)}"})

    def _codes(self) -> np.ndarray:
        return np.concatenate([cell.reports["status"] for cell in self._cells])

    def _alert(self) -> str:
        codes = self._codes()
        failed = int(np.sum(codes != Status.CONVERGED))
        if not failed:
            return ""
        goal = "converge" if any(x.is_bayesian for x in self._fits) else "reach a finite maximum"
        what = "fits"
        if len(self._fits) < len(self._cells):
            what = "fits and procedures" if self._fits else "procedures"
            goal = "give a result"
        return (
            f"{failed:,} of {len(codes):,} {what} did not {goal} "
            f"({status_counts(codes)}). They are counted as failed and left out of the other "
            "figures, and none was redrawn."
        )

    def _summary(self, interval: str | None = None) -> Summary:
        table = self._display_table(interval)
        first = self._cells[0]
        censored = dict.fromkeys(f"{100 * x:.1f}%" for x in table["censored"].agg(["min", "max"]))
        facts = {
            "Parameters": ", ".join(f"{k} = {v}" for k, v in self._parameters.items()),
            "Model": "" if "model" in table else first.model,
            "Replicates": f"{self.replicates:,} at each setting, seed {self.seed}",
            "Censored": " to ".join(censored) * bool(table["censored"].notna().any()),
            "Intervals": self._describe(interval) * ("coverage" in table),
        }
        if self._nested:
            facts["Bootstrap"] = "{:,} replicates with {} weights".format(*self._nested)
        errors = table.filter(regex="_mcse$")
        largest = [f"{name[:-5]} {x:.2g}" for name, x in errors.max().dropna().items()]
        notes = ["Power is the share of intervals that exclude zero."] * bool(self._fits)
        if len(self._fits) < len(self._cells) and "power" in table:
            notes.append(f"A test's power is its share of p-values below {1 - self._level:.3g}.")
        if "efficiency" in table:
            notes.append(f"Efficiency is the variance under {first.model!r} over the row's.")
        if foreign := dict.fromkeys(cell.model for cell in self._fits if cell.foreign):
            notes.append(
                f"The true values belong to another kind of model than {quoted(foreign)}, in "
                "which a term of the same name may mean something else."
            )
        if largest:
            notes.append(f"The largest Monte Carlo standard errors: {', '.join(largest)}.")
        table = table.drop(columns=["censored", *errors])
        facts = {name: fact for name, fact in facts.items() if fact}
        return Summary(f"Simulation study: {self._scenario}", self._alert(), facts, table, notes)


def _long_table(cell: Cell | ProcedureCell) -> pd.DataFrame:
    """Give a cell's rows of `Study.estimates`."""
    if isinstance(cell, ProcedureCell):
        names, term, truth, _ = cell.outputs
        status = cell.reports["status"]
        found: dict[str, Any] = {name: cell.reports[name] for name in names}
        if "choice" in names:
            found["choice"] = cell.choice_names(
                np.where(status == Status.CONVERGED, found["choice"], np.nan)
            )
        labels = pd.DataFrame([{"model": cell.model, **cell.setting}] * len(status))
        part = "choice" if names == ("choice",) else cell.part
        table = labels.assign(replicate=labels.index, part=part, term=term, truth=truth, **found)
        return table.assign(status=pd.Categorical.from_codes(status, STATUS_NAMES))
    count, width = cell.reports["estimate"].shape
    labels = pd.DataFrame([{"model": cell.model, **cell.setting}] * width)
    labels = pd.concat([labels, cell.targets], axis=1).take(np.tile(np.arange(width), count))
    labels.insert(1 + len(cell.setting), "replicate", np.repeat(np.arange(count), width))
    return labels.assign(
        **{name: cell.reports[name].ravel() for name in _BY_TARGET if name in cell.reports},
        status=pd.Categorical.from_codes(np.repeat(cell.reports["status"], width), STATUS_NAMES),
    )


def _write_or_return(text: str, path: File | None) -> str | None:
    if path is None:
        return text
    write_atomically(Path(path), text.encode())
    return None


def printed_table(study: Study, interval: str | None) -> pd.DataFrame:
    """Give the cells of `Study.to_markdown`, for a report."""
    return study._printed_table(interval)


def every_cell_has_a_fit(study: Study) -> bool:
    """Say whether some replicate converged for each model and setting."""
    return all((cell.reports["status"] == Status.CONVERGED).any() for cell in study._cells)
