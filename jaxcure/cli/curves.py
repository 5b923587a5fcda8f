"""`jaxcure curves`: estimates that assume no model."""

from typing import TYPE_CHECKING, Any

import click

import jaxcure as jc
from jaxcure.cli import inputs, outputs, shell
from jaxcure.cli.shell import FILE, LITERAL, option

if TYPE_CHECKING:
    import pandas as pd

_OWN_OPTIONS = {
    "kaplan-meier": ("times",),
    "aalen-johansen": ("censored",),
    "beran": ("times", "at", "kind", "bandwidth", "seed", "plot"),
}


@click.command(cls=shell.Command)
@click.argument("data")
@click.argument("formula")
@shell.section(
    "Estimate",
    option(
        "--estimator",
        type=click.Choice(list(_OWN_OPTIONS)),
        default="kaplan-meier",
        help="For Interval(left, right), the first gives Turnbull's.",
    ),
    option("--times", type=shell.NUMBERS, help="Where to read the curves; by default everywhere."),
    option("--censored", type=LITERAL, help="Among causes, the code of censoring; 0 by default."),
    option("--weights", metavar="COLUMN", help="Frequencies."),
    shell.level_option,
)
@shell.section(
    "For beran",
    option("--at", metavar="COLUMN=V1,V2", multiple=True, help="The covariate's values."),
    option(
        "--kind",
        type=click.Choice(["cure", "survival", "uncured_survival"]),
        help="By default cure, or with --times survival.",
    ),
    option("--bandwidth", type=float, help="By default the bootstrap chooses it."),
    option("--seed", type=click.IntRange(0), help="Of that bootstrap."),
    option("--plot", type=FILE, help="Save the cure rate's curve as PNG, PDF or SVG."),
)
@inputs.reading_options
@shell.section("Output", *outputs.table_options)
def curves(data: str, formula: str, **options: Any) -> None:
    """Estimate survival, incidence or cure with no model.

    DATA is as for `jaxcure fit`. The terms of FORMULA are the columns that make groups, or for
    beran one numeric covariate.

    \b
    Examples:
      jaxcure curves nwtco "Surv(time, event) ~ stage" --times 365,730
      jaxcure curves nwtco "Surv(time, event) ~ age_months" --estimator beran --at age_months=12,48

    Exits with 2 for bad input.
    """
    with shell.plain_messages():
        from jaxcure.results.tables import as_text

        _check_options(data, options)
        table, facts = _estimate(formula, inputs.read(data, options), options)
        for name, value in facts.items():
            outputs.say(options, f"{name.capitalize()}: {value:.4g}\n")
        if not options["output"]:
            outputs.say(options, as_text(table))
        outputs.deliver(
            options, table, {"estimator": options["estimator"], **facts, "curves": table}
        )
        outputs.say_saved(options, "plot")


def _check_options(data: str, options: dict[str, Any]) -> None:
    estimator = options["estimator"]
    for names in _OWN_OPTIONS.values():
        for name in names:
            if name not in _OWN_OPTIONS[estimator] and options[name] not in (None, ()):
                raise ValueError(f"--estimator {estimator} takes no {shell.flag(name)}.")
    if estimator == "beran" and not options["at"]:
        raise ValueError("--estimator beran needs the covariate's values, as --at age=40,60.")
    shell.check_outputs(options, {"plot": shell.PLOT_SUFFIXES, "output": outputs.SUFFIXES}, [data])


def _estimate(
    formula: str, rows: "pd.DataFrame", options: dict[str, Any]
) -> tuple["pd.DataFrame", dict[str, float]]:
    """Give the table, and any figure that was chosen on the way."""
    from jaxcure.cli.models import read_options

    weights = options["weights"]
    level = options["level"]
    times = options["times"]
    if options["estimator"] == "kaplan-meier":
        return jc.kaplan_meier(formula, rows, times=times, weights=weights, level=level), {}
    if options["estimator"] == "aalen-johansen":
        given = read_options({"censored": options["censored"]})
        return jc.aalen_johansen(formula, rows, weights=weights, level=level, **given), {}
    new = inputs.combinations(inputs.listed_values("--at", options["at"], dict(rows.dtypes)))
    choice = {name: options[name] for name in ("bandwidth", "seed")}
    smooth = jc.beran(formula, rows, weights=weights, **choice)
    table = smooth.predict(new, options["kind"], times=times, level=level)
    if options["plot"]:
        shell.save_figure(lambda: smooth.plot(level=level), options["plot"])
    settings = new.loc[table.pop("row")].reset_index(drop=True)
    return settings.join(table, lsuffix="_given"), {"bandwidth": smooth.bandwidth}
