"""`jaxcure pool`: one analysis from the saved fits to imputed data sets."""

from typing import Any

import click

import jaxcure as jc
from jaxcure.cache.folder import caching
from jaxcure.cli import inputs, outputs, shell
from jaxcure.cli.shell import option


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
    option("--kind", help="As for jaxcure predict."),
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
        from jaxcure.results.tables import as_text

        new = options["predict"]
        level = options["level"]
        shell.check_companions(
            options, dict.fromkeys(("kind", "times", *inputs.READING), ("predict",))
        )
        if new and options["exponentiate"]:
            raise ValueError("--predict takes no --exponentiate.")
        shell.check_outputs(options, {"output": outputs.SUFFIXES}, [*fits, new or fits[0]])
        pooled = jc.pool([jc.load(path) for path in fits], df=options["df"])
        if new:
            rows = inputs.read(new, options)
            table = pooled.predict(rows, options["kind"], times=options["times"], level=level)
        else:
            table = pooled.tidy(level=level, exponentiate=options["exponentiate"])
        if not options["output"]:
            outputs.say(options, as_text(table))
        outputs.deliver(options, table, {"predictions" if new else "coefficients": table})
        outputs.say_saved(options)
