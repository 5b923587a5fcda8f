"""What `jaxcure fit` does once it has a fit, section by section."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import pandas as pd

import jaxcure as jc
from jaxcure.cli import outputs, shell
from jaxcure.cli.ratios import add_ratios
from jaxcure.cli.report import Report
from jaxcure.fit.base import contents_of
from jaxcure.results import follow_up
from jaxcure.results.tables import Summary, summary_of
from jaxcure.results.variance_terms import is_variance

_FOLLOW_UP = (
    "The plateau is the final height of the Kaplan-Meier curve. A small p-value says that "
    "follow-up is long enough to show cure (Maller and Zhou 1994). The published one often "
    "says so wrongly, and p_strict does not. One late event can turn either, so a cure model's "
    "summary judges follow-up by how far the event rate has fallen."
)


class Analysis:
    """The sections of the output of `jaxcure fit`, beginning with the summary.

    Each is printed at once, and kept for the JSON document and the report.
    """

    def __init__(self, fit: jc.Fit, has_draws: bool, data: str, options: Mapping[str, Any]) -> None:
        self._fit = fit
        self._options = options
        self._level = options["level"]
        self._has_draws = has_draws
        contents: Any = contents_of(fit)
        self._has_errors = has_draws or not contents.coefficients.no_errors
        self._is_sparse = not has_draws and contents.coefficients.is_sparse
        how = {"level": self._level}
        if self._has_draws and options["interval"]:
            how["interval"] = options["interval"]
        self._how = how
        summary = summary_of(fit, **how)
        self._table = fit.tidy(**how)
        names = ("status", "converged", "loglik", "aic", "bic")
        self._document = {
            **outputs.described(summary),
            **{name: getattr(fit, name) for name in names},
            "coefficients": self._table,
            "covariance": None if self._is_sparse else fit.covariance,  # there may be thousands
        }
        outputs.say(options, summary.text())
        self._report = Report(summary.title, f"Fitted to {data}")
        self._report.summary(summary)
        description = "The coefficients" + " and their intervals" * self._has_errors
        self._draw(partial(fit.plot, kind="coefficients"), description)
        if options["report"]:
            table = fit.tidy(exponentiate=True, **how)
            table = table[self._table["estimate"] != 0] if self._is_sparse else table
            interval = f"{100 * self._level:g}% {'credible interval' if has_draws else 'CI'}"
            add_ratios(self._report, table, contents.ratio_names(), interval * self._has_errors)

    def _add(self, key: str, heading: str, summary: Summary, shown: bool = True) -> None:
        """Add a section to the report, and if it is `shown` to the printed text and the JSON."""
        if shown:
            outputs.say(self._options, f"\n{summary.text()}")
            self._document[key] = outputs.described(summary) | {"table": summary.table}
        self._report.heading(heading)
        self._report.summary(summary)

    def _draw(self, draw: Callable[[], Any], description: str) -> None:
        if self._options["report"]:
            with suppress(ValueError):  # not every model has every plot
                self._report.figure(draw, description)

    def plots(self) -> None:
        """Save the `--plot`, and add the fit's plots to the report."""
        fit = self._fit
        by = self._options["plot_by"]
        path = self._options["plot"]
        if path:
            shell.save_figure(partial(fit.plot, by), path)
            outputs.say(self._options, f"\nPlot saved to {path}")
        if self._options["report"]:
            self._report.heading("Fitted and observed")
            try:
                self._report.figure(partial(fit.plot, by), "Fitted curves over the data's own")
            except ValueError as error:
                if by is not None:
                    raise
                self._report.notes([str(error)])
        for kind in ("smooth", "index", "trace") if self._has_draws else ("residuals",):
            self._draw(partial(fit.plot, kind=kind), f"Plot of kind {kind}")

    def ratios(self) -> None:
        """Add the exponentials of the coefficients."""
        table = self._fit.tidy(exponentiate=True, **self._how)
        if self._is_sparse:
            table = table[self._table["estimate"] != 0]
        table = table[(table["part"] != "baseline") & ~is_variance(table)]
        table = table.drop(columns=["std_error", "statistic"], errors="ignore")
        title = "Exponentials of the coefficients"
        if self._has_errors:
            title += f", with {100 * self._level:g}% intervals"
        else:
            table = table.drop(columns=["p_value", "conf_low", "conf_high"])
        self._add("ratios", title, Summary(title, "", {}, table, []))

    def cure(self, profiles: pd.DataFrame) -> None:
        """Add the probability of cure at each row of `profiles`."""
        cure = self._fit.predict(profiles, "cure", level=self._level).drop(columns="row")
        kind = "credible" if self._has_draws else "Wald"
        kind = cure.pop("interval").iloc[0] if "interval" in cure else kind
        title = "Probability of cure"
        if self._is_sparse:
            cure = cure.drop(columns=["conf_low", "conf_high"])
        else:
            title += f", with {100 * self._level:g}% {kind} intervals"
        self._add("cure", title, Summary(title, "", {}, pd.concat([profiles, cure], axis=1), []))

    def diagnostics(self) -> None:
        """Add the test of follow-up, the Wald tests and the accuracy, as far as they are wanted."""
        fit = self._fit
        options = self._options
        shown = options["diagnostics"]
        if shown or options["report"]:
            if (found := contents_of(fit).follow_up()) is not None:
                table = follow_up.tabulate([found._asdict()], self._level)
                summary = Summary("Follow-up", "", {}, table, [_FOLLOW_UP])
                self._add("follow_up", "Follow-up", summary, shown)
            if self._has_errors and not self._has_draws and len(tests := fit.wald_test()):
                title = "Wald tests of whole terms"
                self._add("wald_tests", title, Summary(title, "", {}, tests, []), shown)
        times = options["times"]
        if folds := options["cross_validate"]:
            if fit.converged:
                settings = {"times": times, "seed": options["seed"]}
                self._accuracy("cross_validation", fit.cross_validate(folds, **settings), True)
            else:
                warnings.warn("A fit that did not converge is not cross-validated.", stacklevel=1)
        elif shown or options["report"]:
            try:
                self._accuracy("accuracy", fit.accuracy(times=times), shown)
            except ValueError:  # not every kind of data has censoring weights
                if times is not None:
                    raise

    def _accuracy(self, key: str, found: jc.Accuracy, shown: bool) -> None:
        self._add(key, key.replace("_", "-").capitalize(), summary_of(found), shown)
        self._draw(found.plot, "Observed against predicted risks")

    def test_cure(self) -> None:
        """Add the test that nobody is cured."""
        options = self._options
        if self._fit.status in ("max_steps", "stalled"):
            warnings.warn("A fit that reached no maximum is not tested for cure.", stacklevel=1)
            return
        settings = {name: options[name] for name in ("seed", "progress")}
        settings["device"] = None if options["scheduler"] else options["device"]
        table = self._fit.test_cure(options["test_cure"], **settings)
        title = "Test that nobody is cured"
        self._add("test_cure", title, Summary(title, "", {}, table, []))

    def bootstrap(self, client: Any) -> None:
        """Run the bootstrap, and add its columns to the table of coefficients."""
        options = self._options
        settings = {name: options[name] for name in ("seed", "progress", "checkpoint", "device")}
        replicates = self._fit.bootstrap(
            options["bootstrap"], method=options["bootstrap_method"], client=client, **settings
        )
        how = {"interval": options["interval"] or "percentile", "level": self._level}
        self._add("bootstrap", "Bootstrap", summary_of(replicates, **how))
        self._document["bootstrap"]["table"] = table = replicates.tidy(**how)
        names = {"std_error": "boot_std_error", "conf_low": "boot_low", "conf_high": "boot_high"}
        names |= {"boundary": "boot_boundary", "failed": "boot_failed", "p_value": "boot_p_value"}
        names |= {"selected": "boot_selected"} if self._is_sparse else {}
        self._table = self._table.join(table[list(names)].rename(columns=names))

    def deliver(self) -> None:
        """Save the report and every `--output`, and print any CSV or JSON."""
        try:
            if self._options["report"]:
                self._report.save(self._options["report"])
        finally:
            outputs.deliver(self._options, self._table, self._document)
        outputs.say_saved(self._options, "save", "report")
