"""`jaxcure predict`: a saved fit on new rows."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import jaxcure as jc
from jaxcure.cache.folder import caching
from jaxcure.cli import inputs, outputs, shell
from jaxcure.cli.models import own_model
from jaxcure.cli.shell import option

if TYPE_CHECKING:
    import pandas as pd

_CLASHES = {
    "frailty": ("average", "draws", "simulate"),
    "draws": ("difference", "ratio", "band", "probabilities"),
    "simulate": ("draws", "kind", "times", "probabilities", "average", "given", "band", "keep"),
}


@click.command(cls=shell.Command)
@click.argument("fit")
@click.argument("data", required=False)
@shell.section(
    "Prediction",
    shell.kind_option(
        "cure, survival, hazard, restricted_mean, quantile, cure_given_survival, "
        "cumulative_incidence, life_expectancy and others. By default cure, or with --times "
        "the model's curve.",
    ),
    option("--times", type=shell.NUMBERS, help="Where to evaluate a curve, or restrict a mean."),
    option("--probabilities", type=shell.NUMBERS, metavar="P1,P2", help="For quantiles."),
    option(
        "--at",
        metavar="COLUMN=V1,V2",
        multiple=True,
        help="In place of DATA, every combination of these values. Repeat for each column.",
    ),
    option("--average", is_flag=True, help="Average over DATA, with any --at columns set."),
    option("--difference", is_flag=True, help="With --average: each setting less the first."),
    option("--ratio", is_flag=True, help="With --average: each setting over the first."),
    option("--given", type=float, metavar="TIME", help="For those free of the event until then."),
    option("--band", is_flag=True, help="Give limits that hold the whole curve."),
    option("--frailty", type=shell.LITERAL, help="Predict at this one, or at each row's 'group'."),
    option("--keep", metavar="COLUMN", multiple=True, help="Copy it from DATA. Repeatable."),
    shell.level_option,
    option("--model", metavar="FILE.py:NAME", help="The model, if it has code of your own."),
)
@shell.section(
    "For a decision model",
    option("--draws", metavar="N", type=click.IntRange(1), help="Predict under N parameter draws."),
    option("--simulate", is_flag=True, help="Draw a new outcome for each row."),
    option("--censor", type=float, metavar="TIME", help="With --simulate: when follow-up ends."),
    option("--seed", type=click.IntRange(0), help="Drawn at random by default."),
)
@inputs.reading_options
@shell.section("Output", *outputs.table_options)
@shell.section("Running", shell.cache_option)
def predict(fit: str, data: str | None, **options: Any) -> None:
    """Predict from a saved fit.

    FIT is a file from `jaxcure fit --save`. DATA is a table of new rows, in any format that
    `jaxcure fit` reads.

    \b
    Examples:
      jaxcure predict wilms.jaxcure patients.xlsx --keep id --times 365,730 --output risks.csv
      jaxcure predict wilms.jaxcure --at unfavourable_central=0,1 --at stage=1,4

    Exits with 2 for bad input, and with 3 if the saved fit had not converged.
    """
    with shell.plain_messages(), caching(options["cache"]):
        from jaxcure.fit.base import contents_of
        from jaxcure.results.tables import as_text

        _check_options(fit, data, options)
        model = options["model"] and own_model(options["model"], Path())
        result = jc.load(fit, model=model)
        if result.converged:  # or else the last message says why not
            shell.show_convergence_warnings()
        table = _predictions(result, None if data is None else inputs.read(data, options), options)
        contents: Any = contents_of(result)
        if not options["output"]:
            outputs.say(options, as_text(table))
        if "conf_low" in table and len(table) and table["conf_low"].isna().all():
            outputs.say(options, contents.curves.why_no_intervals(options["kind"] or "survival"))
        document = {"title": contents.title, "status": result.status, "predictions": table}
        outputs.deliver(options, table, document)
        outputs.say_saved(options)
    if not result.converged:
        shell.exit_not_converged(f"the saved fit did not converge. {contents.text.alert}")


def _check_options(fit: str, data: str | None, options: dict[str, Any]) -> None:
    companions = {"censor": ("simulate",), "seed": ("draws", "simulate")}
    shell.check_companions(
        options, companions | dict.fromkeys(("difference", "ratio"), ("average",))
    )
    for mode, others in _CLASHES.items():
        for name in others:
            if shell.is_given(mode) and shell.is_given(name):
                raise ValueError(f"{shell.flag(mode)} takes no {shell.flag(name)}.")
    shell.check_outputs(options, {"output": outputs.SUFFIXES}, [fit, data or fit])
    if options["average"] and (options["keep"] or options["probabilities"]):
        raise ValueError("--average takes no --keep and no --probabilities.")
    if data is not None and options["at"] and not options["average"]:
        raise ValueError("Give DATA or --at; or both with --average.")
    for name in ("keep", *inputs.READING):
        if data is None and options[name]:
            raise ValueError(f"{shell.flag(name)} needs DATA.")


def _predictions(
    fit: "jc.Fit", new: "pd.DataFrame | None", options: dict[str, Any]
) -> "pd.DataFrame":
    """Predict or standardise as the options ask, with the given columns beside the result."""
    import pandas as pd

    from jaxcure.data.table import select
    from jaxcure.fit.base import contents_of

    request = {name: options[name] for name in ("kind", "times", "given")}
    types = contents_of(fit).column_types()
    if options["frailty"] == "group" and (group := contents_of(fit).call.layout().group):
        types[group] = pd.CategoricalDtype(fit.frailties()["group"].tolist())
    at = inputs.listed_values("--at", options["at"], types)
    source: Any = fit
    if options["draws"]:
        if not callable(fit.draws):
            raise ValueError("--draws is not for a Bayesian fit, which has draws of its own.")
        source = fit.draws(options["draws"], seed=options["seed"])
    else:
        names = ("difference", "ratio") if options["average"] else ("probabilities",)
        request |= {name: options[name] for name in ("level", "band", *names)}
    request |= {} if options["frailty"] is None else {"frailty": options["frailty"]}
    if options["average"]:
        return source.standardise(at, over=new, **request)
    if at:
        new = inputs.combinations(at)
    elif new is None and (options["draws"] or contents_of(fit).call.table is None):
        reason = "" if options["draws"] else ", since the fit was saved without its own rows"
        raise ValueError(f"Give DATA or --at{reason}.")
    if options["simulate"]:
        return fit.simulate(new, censor=options["censor"], seed=options["seed"])
    table = source.predict(new, **request)
    if new is None:
        return table
    if at:
        return outputs.beside_rows(table, new)
    return table[["row"]].join(outputs.beside_rows(table, select(new, options["keep"])))
