"""`jaxcure study`: a simulation study from a plan file."""

from pathlib import Path
from typing import Any

import click

import jaxcure as jc
from jaxcure.cli import shell

_TABLES = {".csv": "to_csv", ".md": "to_markdown", ".tex": "to_latex"}


@click.command()
@click.argument("plan", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--replicates", metavar="N", type=click.IntRange(1), help="Instead of the plan's.")
@click.option("--seed", type=click.IntRange(0), help="Instead of the plan's.")
@click.option(
    "--interval",
    type=click.Choice(["wald", "normal", "percentile"]),
    help="By default wald, or percentile if the plan has a bootstrap.",
)
@click.option(
    "--output",
    type=shell.FILE,
    multiple=True,
    help="Save the table as .csv, .md or .tex. Repeatable.",
)
@click.option("--estimates", type=shell.FILE, help="Save every replicate's estimates as CSV.")
@click.option("--plot", type=shell.FILE, help="Save the coverage plot as PNG, PDF or SVG.")
@shell.running_options
def study(plan: Path, **options: Any) -> None:
    """Run the simulation study that the TOML file PLAN describes.

    \b
    A plan:
      scenario = "zeng-2006-table-1"    # or your own: "trial.py:scenario"
      n = [100, 200]
      replicates = 1000
      seed = 1
      [grid]
      gamma = [0, 0.5, 1]

    Exits with 2 for bad input, and with 3 if some model and setting had no fit that converged.
    """
    with shell.plain_messages():
        from jaxcure.cli.plan import blaming_the_scenario

        with blaming_the_scenario():
            result = _run(plan, options)
        click.echo(result.summary(interval=options["interval"]))
        _save(result, options)
    if not all((cell.reports["status"] == jc.Status.CONVERGED).any() for cell in result._cells):
        shell.exit_not_converged("no fit converged for some model and setting.")


def _run(plan: Path, options: dict[str, Any]) -> "jc.Study":
    from jaxcure.cli.plan import read_plan

    for path in options["output"]:
        shell.check_output("--output", path, _TABLES)
    shell.check_output("--estimates", options["estimates"], [".csv"])
    shell.check_output("--plot", options["plot"], shell.PLOT_SUFFIXES)
    if options["estimates"] in options["output"]:
        raise ValueError("--output and --estimates name the same file.")
    flags = ("replicates", "seed", "checkpoint", "device", "progress")
    arguments = read_plan(plan) | {k: options[k] for k in flags if options[k] is not None}
    if options["interval"] not in (None, "wald") and "bootstrap" not in arguments:
        raise ValueError(f"--interval {options['interval']} needs a plan with a bootstrap.")
    with shell.client_for(options["scheduler"]) as client:
        return jc.study(**arguments, client=client)


def _save(result: "jc.Study", options: dict[str, Any]) -> None:
    for path in options["output"]:
        getattr(result, _TABLES[path.suffix.lower()])(path, interval=options["interval"])
    if options["estimates"]:
        result.estimates.to_csv(options["estimates"], index=False)
    if options["plot"]:
        import matplotlib

        matplotlib.use("agg")
        axes: Any = result.plot(interval=options["interval"])
        axes.figure.savefig(options["plot"], dpi=200)
    if saved := list(filter(None, [*options["output"], options["estimates"], options["plot"]])):
        click.echo(f"\nSaved {', '.join(map(str, saved))}")
