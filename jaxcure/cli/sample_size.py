"""`jaxcure sample-size`: the number of subjects that gives a test its power."""

import ast
from pathlib import Path
from typing import Any

import click

import jaxcure as jc
from jaxcure.cache.folder import caching
from jaxcure.cli import outputs, shell
from jaxcure.cli.shell import option

_FILES = {"output": outputs.SUFFIXES, "plot": shell.PLOT_SUFFIXES}


@click.command("sample-size", cls=shell.Command)
@click.argument("parameters", nargs=-1, metavar="[NAME=VALUE]...")
@shell.section(
    "Trial",
    option("--scenario", default="two-arm-trial", help="Or your own: trial.py:scenario."),
    option(
        "--procedure",
        default="LogRank('arm')",
        help="Such as \"RestrictedMeanDifference('arm', 5)\", or your own: file.py:name.",
    ),
    option("--power", default=0.9, help="The share of trials that are to be significant."),
    option("--level", default=0.95, help="One minus the two-sided significance level."),
)
@shell.section(
    "Output",
    *outputs.table_options,
    option("--plot", type=shell.FILE, help="Save the power curve as PNG, PDF or SVG."),
)
@shell.section(
    "Running",
    option("--seed", type=click.IntRange(0), help="By default it is drawn at random."),
    option("--mc-error", default=0.002, help="The Monte Carlo standard error of the power."),
    option("--max-n", default=100_000, help="The most subjects to try."),
    option("--device", help="cpu, gpu, or one of several as in gpu:1."),
    option("--progress/--no-progress", default=None, help="By default on in a terminal."),
    shell.cache_option,
)
def sample_size(parameters: tuple[str, ...], **options: Any) -> None:
    """Find a trial's size by simulation.

    \b
    Each NAME=VALUE sets a parameter of the scenario, as in:
      jaxcure sample-size accrual=2 follow_up=3 cure=0.3 odds_ratio=1.5 hazard_ratio=0.75

    Those of two-arm-trial are accrual, follow_up, treated, cure, odds_ratio, rate, shape,
    hazard_ratio, delay and dropout.
    """
    with shell.plain_messages(), caching(options["cache"]):
        from jaxcure.cli.plan import read_procedure, read_scenario
        from jaxcure.results.tables import summary_of

        shell.check_outputs(options, _FILES, [])
        scenario = read_scenario(options["scenario"], Path()).at(**dict(map(_setting, parameters)))
        procedure = read_procedure(options["procedure"], Path())
        names = ("power", "level", "seed", "mc_error", "max_n", "device", "progress")
        found = jc.sample_size(scenario, procedure, **{name: options[name] for name in names})
        summary = summary_of(found)
        figures = {name: getattr(found, name) for name in ("n", "events", "power", "seed")}
        figures |= {"interval": list(found.interval), "curve": found.tidy()}
        try:
            if options["plot"]:
                shell.save_figure(found.plot, options["plot"])
            outputs.deliver(options, found.tidy(), outputs.described(summary) | figures)
        finally:  # a file that cannot be saved must not cost the result
            outputs.say(options, summary.text())
        outputs.say_saved(options, "plot")


def _setting(text: str) -> tuple[str, Any]:
    name, sign, value = text.partition("=")
    if not sign:
        raise ValueError(f"Write a parameter as NAME=VALUE, such as cure=0.3; got {text!r}.")
    try:
        return name.replace("-", "_"), ast.literal_eval(value)
    except (ValueError, SyntaxError):
        return name.replace("-", "_"), value
