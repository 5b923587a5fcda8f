"""`jaxcure pool`: one analysis from the saved fits to imputed data sets."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click

import jaxcure as jc
from jaxcure.cache.folder import caching
from jaxcure.cli import inputs, outputs, shell
from jaxcure.cli.shell import option

_EXPONENTIALS = (
    "The coefficients and their limits are exponentiated. Their standard errors are not."
)


@click.command(cls=shell.Command)
@click.argument("fits", nargs=-1, required=True)
@shell.section(
    "Pooling",
    option("--df", type=float, help="The degrees of freedom if nothing were missing."),
    option("--exponentiate", is_flag=True, help="Give odds, hazard or time ratios."),
    shell.level_option,
)
@shell.section(
    "Predictions, in place of the coefficients",
    option("--predict", metavar="DATA", help="A table of new rows."),
    shell.kind_option("As for jaxcure predict."),
    option("--times", type=shell.NUMBERS, help="As for jaxcure predict."),
)
@inputs.reading_options
@shell.section("Output", *outputs.table_options)
@shell.section("Running", shell.cache_option)
def pool(fits: tuple[str, ...], **options: Any) -> None:
    """Pool the fits to imputed data sets by Rubin's rules.

    FITS are files from `jaxcure fit --save`, one for each imputed data set.

    \b
    Example:
      jaxcure pool imputed-*.jaxcure --exponentiate --output ratios.csv

    Exits with 2 for bad input.
    """
    with shell.plain_messages(), caching(options["cache"]):
        from jaxcure.results.tables import summary_of

        shell.show_convergence_warnings()
        _check_options(fits, options)
        level = options["level"]
        pooled = jc.pool([jc.load(path) for path in fits], df=options["df"])
        summary = summary_of(pooled, level=level)
        if options["predict"]:
            rows = inputs.read(options["predict"], options)
            table = pooled.predict(rows, options["kind"], times=options["times"], level=level)
            summary = replace(summary, notes=[])  # they are about the coefficients
            document = {"predictions": table}
        else:
            table = pooled.tidy(level=level, exponentiate=options["exponentiate"])
            if options["exponentiate"]:
                summary = replace(summary, notes=[_EXPONENTIALS, *summary.notes])
            document = {"coefficients": table}
        outputs.deliver_summary(options, summary, table, document)
        outputs.say_saved(options)


def _check_options(fits: tuple[str, ...], options: dict[str, Any]) -> None:
    new = options["predict"]
    shell.check_companions(options, dict.fromkeys(("kind", "times", *inputs.READING), ("predict",)))
    if new and options["exponentiate"]:
        raise ValueError("--predict takes no --exponentiate.")
    if len(fits) < 2:
        raise ValueError("Give two or more saved fits, one for each imputed data set.")
    if len({Path(path).resolve() for path in fits}) < len(fits):
        raise ValueError("A fit is named twice, which would understate the variance. Give it once.")
    shell.check_outputs(options, {"output": outputs.SUFFIXES}, [*fits, new or fits[0]])
