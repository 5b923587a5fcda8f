"""`jaxcure study`: a simulation study from a plan file."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import jaxcure as jc
from jaxcure.cache.folder import caching
from jaxcure.cli import outputs, shell
from jaxcure.cli.shell import option

if TYPE_CHECKING:
    from jaxcure.results.tables import Summary

_FILES = {
    "output": outputs.SUFFIXES,
    "estimates": [".csv"],
    "plot": shell.PLOT_SUFFIXES,
    "report": [".html"],
}
_PRINTED = {".md": "to_markdown", ".tex": "to_latex"}


@click.command(cls=shell.Command)
@click.argument("plan", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@shell.section(
    "Study",
    option("--replicates", metavar="N", type=click.IntRange(1), help="Instead of the plan's."),
    option("--seed", type=click.IntRange(0), help="Instead of the plan's."),
    option(
        "--interval",
        type=click.Choice(["wald", "credible", "normal", "percentile"]),
        help="By default wald; credible for a Bayesian model; percentile with a bootstrap.",
    ),
)
@shell.section(
    "Output",
    *outputs.table_options,
    outputs.report_option,
    option("--estimates", type=shell.FILE, help="Save every replicate's estimates as CSV."),
    option(
        "--plot", type=shell.FILE, help="Save a plot of the coverage or power as PNG, PDF or SVG."
    ),
)
@shell.running_options
def study(plan: Path, **options: Any) -> None:
    """Run a simulation study.

    \b
    PLAN is a TOML file, such as:
      scenario = "zeng-2006-table-1"    # or your own: "trial.py:scenario"
      n = [100, 200]
      replicates = 1000
      seed = 1
      [grid]
      gamma = [0, 0.5, 1]

    Exits with 2 for bad input, and with 3 if some model and setting had no fit that converged.
    """
    with shell.plain_messages(), caching(options["cache"]):
        result = _run(plan, options)
        _deliver(result, plan, options)
    from jaxcure.results.study import every_cell_has_a_fit

    if not every_cell_has_a_fit(result):
        shell.exit_not_converged("no fit converged for some model and setting.")


def _run(plan: Path, options: dict[str, Any]) -> "jc.Study":
    from jaxcure.cli.plan import read_plan

    shell.check_outputs(options, _FILES, [plan])
    flags = ("replicates", "seed", "checkpoint", "device", "progress")
    arguments = read_plan(plan) | {k: options[k] for k in flags if options[k] is not None}
    if options["interval"] in ("normal", "percentile") and "bootstrap" not in arguments:
        raise ValueError(f"--interval {options['interval']} needs a plan with a bootstrap.")
    with shell.client_for(options["scheduler"]) as client:
        return jc.study(**arguments, client=client)


def _deliver(result: "jc.Study", plan: Path, options: dict[str, Any]) -> None:
    """Save and print everything that the options ask for."""
    from jaxcure.results.tables import summary_of

    how = {"interval": options["interval"]}
    summary = summary_of(result, **how)
    table = result.tidy(**how)
    document = outputs.described(summary) | {"seed": result.seed, "performance": table}
    printed = [path for path in options["output"] if path.suffix.lower() in _PRINTED]
    others = {"output": [path for path in options["output"] if path not in printed]}
    try:
        for path in printed:
            getattr(result, _PRINTED[path.suffix.lower()])(path, **how)
        _save_extras(result, summary, plan, options)
    finally:  # a file that cannot be saved must not cost the rest
        try:
            outputs.deliver(options | others, table, document)
        finally:
            outputs.say(options, summary.text())
    outputs.say_saved(options, "estimates", "plot", "report")


def _save_extras(
    result: "jc.Study", summary: "Summary", plan: Path, options: dict[str, Any]
) -> None:
    """Save the `--estimates`, the `--plot` and the `--report`."""
    from jaxcure.cli.report import Report
    from jaxcure.results.markup import spreadsheet
    from jaxcure.results.study import printed_table

    how = {"interval": options["interval"]}
    draw = partial(result.plot, **how)
    if options["estimates"]:
        outputs.save_text(options["estimates"], spreadsheet(result.estimates))
    if options["plot"]:
        shell.save_figure(draw, options["plot"])
    if options["report"]:
        report = Report(summary.title, f"From {plan}")
        report.summary(summary)
        table = result.tidy(**how)
        if table["coverage"].notna().any():
            report.figure(draw, "Coverage, with Monte Carlo intervals")
        procedures = table[table["part"].isin(["test", "estimate", "choice"])]
        for rate in procedures.filter(["power", "selected"]).dropna(axis=1, how="all"):
            report.figure(partial(draw, kind="nested-loop", measure=rate), f"{rate} by setting")
        report.heading("With Monte Carlo errors")
        report.table(printed_table(result, **how))
        report.save(options["report"])
