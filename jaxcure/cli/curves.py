"""`jaxcure curves`: estimates that assume no model."""

from typing import TYPE_CHECKING, Any

import click

import jaxcure as jc
from jaxcure.cli import inputs, outputs, shell
from jaxcure.cli.shell import FILE, LITERAL, option

if TYPE_CHECKING:
    import pandas as pd

# The options that only some estimators take.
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
        shell.show_convergence_warnings()
        _check_options(data, options)
        rows = inputs.read(data, options)
        if options["estimator"] == "beran":
            _show_beran(formula, rows, options)
        else:
            _show_groups(formula, rows, options)
        outputs.say_saved(options, "plot")


def _check_options(data: str, options: dict[str, Any]) -> None:
    estimator = options["estimator"]
    for names in _OWN_OPTIONS.values():
        for name in names:
            if name not in _OWN_OPTIONS[estimator] and shell.is_given(name):
                raise ValueError(f"--estimator {estimator} takes no {shell.flag(name)}.")
    if shell.is_given("seed") and shell.is_given("bandwidth"):
        raise ValueError("--bandwidth takes no --seed, which is for the bootstrap that chooses it.")
    if estimator == "beran" and not options["at"]:
        raise ValueError("--estimator beran needs the covariate's values, as --at age=40,60.")
    shell.check_outputs(options, {"plot": shell.PLOT_SUFFIXES, "output": outputs.SUFFIXES}, [data])


def _show_groups(formula: str, rows: "pd.DataFrame", options: dict[str, Any]) -> None:
    """Give Kaplan and Meier's curves, or Aalen and Johansen's."""
    from jaxcure.cli.models import read_options
    from jaxcure.results.tables import as_text

    estimator = options["estimator"]
    estimate: Any = jc.kaplan_meier if estimator == "kaplan-meier" else jc.aalen_johansen
    names = ("weights", "level", *_OWN_OPTIONS[estimator])
    table = estimate(formula, rows, **read_options({name: options[name] for name in names}))
    if not options["output"]:
        outputs.say(options, as_text(table))
    outputs.deliver(options, table, {"estimator": estimator, "curves": table})


def _show_beran(formula: str, rows: "pd.DataFrame", options: dict[str, Any]) -> None:
    """Give Beran's estimate at the values of `--at`, under its bandwidth and its cautions."""
    from jaxcure.data.formula import parse_formula
    from jaxcure.results.tables import summary_of

    level = options["level"]
    new = inputs.combinations(inputs.listed_values("--at", options["at"], dict(rows.dtypes)))
    read = [name.casefold() for name in parse_formula(formula)[1].columns(rows.columns)]
    settings = {name: options[name] for name in ("bandwidth", "weights", "seed")}
    smooth = jc.beran(formula, rows, **settings)
    for name in new.columns:
        if name.casefold() not in read:
            raise ValueError(f"--at names {name!r}, which is not in the formula's term.")
    table = smooth.predict(new, options["kind"], times=options["times"], level=level)
    table = outputs.beside_rows(table, new)
    if options["plot"]:
        shell.save_figure(lambda: smooth.plot(level=level), options["plot"])
    document = {"estimator": "beran", "bandwidth": smooth.bandwidth, "curves": table}
    outputs.deliver_summary(options, summary_of(smooth), table, document)
