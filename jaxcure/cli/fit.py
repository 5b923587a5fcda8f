"""`jaxcure fit`: one model on one table."""

import inspect
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import jaxcure as jc
from jaxcure.cache.folder import caching
from jaxcure.cli import fit_flags, inputs, outputs, shell
from jaxcure.cli.models import build_model, read_options
from jaxcure.cli.shell import flag

if TYPE_CHECKING:
    import pandas as pd

_CREDIBLE = ("equal-tailed", "hpd")
# An option, and those of which it needs one.
_COMPANIONS = {
    "plot_by": ("plot", "report"),
    **dict.fromkeys(("save_data", "coarsen"), ("save",)),
    "times": ("diagnostics", "cross_validate", "report"),
    **dict.fromkeys(("bootstrap_method", "checkpoint", "scheduler"), ("bootstrap",)),
}


@click.command(cls=shell.Command)
@click.argument("data")
@click.argument("formula", required=False)
@fit_flags.every_option
def fit(data: str, formula: str | None, **options: Any) -> None:
    """Fit a model to a table.

    DATA is a text, Excel, Parquet, Stata, SAS, SPSS or R file, or the bundled nwtco or
    stanford_heart. FORMULA is run as Python code, so use only one that you trust.

    \b
    Examples:
      jaxcure fit nwtco "Surv(time, event) ~ unfavourable_central + C(stage)" \\
        --bootstrap 2000 --seed 1 --report wilms.html --save wilms.jaxcure
      jaxcure fit stanford_heart "Surv(time, cause) ~ age" \\
        --model cumulative-incidence --horizon 250 --format json

    Exits with 2 for bad input, and with 3 if the fit did not converge.
    """
    with shell.plain_messages(), caching(options["cache"]):
        chosen = {name: options[name] for name in fit_flags.MODEL_OPTIONS}
        model = build_model(options["model"], formula, chosen, flag, Path())
        _check_options(model, data, options)
        with shell.client_for(options["scheduler"]) as client:
            result = _analyse(model, data, options, client)
    if not result.converged:
        from jaxcure.fit.base import contents_of

        alert = contents_of(result).text.alert
        cause = "its summary says why." if options["format"] == "text" else alert
        shell.exit_not_converged(f"the fit did not converge; {cause}")


def _analyse(model: Any, data: str, options: dict[str, Any], client: Any) -> "jc.Fit":
    """Read the data, fit the model, and produce every output that was asked for."""
    from jaxcure.cli.analysis import Analysis

    settings = read_options({name: options[name] for name in fit_flags.FIT_OPTIONS})
    for name in settings.keys() - inspect.signature(type(model).fit).parameters:
        raise ValueError(f"--model {options['model']} takes no {flag(name)}.")
    has_draws = "draws" in model.supports()
    if has_draws or "train" in model.supports():
        settings |= {"seed": options["seed"], "progress": options["progress"]}
    table = inputs.read(data, options)
    profiles = inputs.listed_values("--cure-at", options["cure_at"], dict(table.dtypes))
    _check_profiles(list(profiles), model, table, settings)
    # With a cluster, --device is the workers': this machine need not have one.
    result = model.fit(table, device=options["device"] if client is None else None, **settings)
    # The quick outputs come first, so that a mistake in them does not cost a long bootstrap.
    try:
        if options["save"]:
            result.save(options["save"], data=options["save_data"], coarsen=options["coarsen"])
    finally:  # the summary is printed even so
        analysis = Analysis(result, has_draws, data, options)
    if options["exponentiate"]:
        analysis.ratios()
    if profiles:
        analysis.cure(inputs.combinations(profiles))
    analysis.plots()
    analysis.diagnostics()
    if options["test_cure"]:
        analysis.test_cure()
    if options["bootstrap"]:
        analysis.bootstrap(client)
    analysis.deliver()
    return result


def _check_options(model: Any, data: str, options: dict[str, Any]) -> None:
    """Refuse an option that would be ignored, and a file that could not be saved."""
    bayesian = "draws" in model.supports()
    companions = dict(_COMPANIONS)
    if not bayesian:
        companions["interval"] = ("bootstrap",)
    if not bayesian and "train" not in model.supports():
        companions["seed"] = ("bootstrap", "cross_validate", "test_cure")
    if options["bootstrap"] and "train" in model.supports():  # before a long training
        model.supports().require("bootstrap")
    if options["test_cure"]:
        model.supports().require("test_cure")
    shell.check_companions(options, companions)
    if options["coarsen"] and options["save_data"]:
        raise ValueError("--coarsen hides the subjects, and --save-data keeps them. Give one.")
    for name in ("bootstrap", "cross_validate"):
        if bayesian and options[name]:
            raise ValueError(f"A Bayesian model takes no {flag(name)}.")
    if (interval := options["interval"]) and bayesian != (interval in _CREDIBLE):
        raise ValueError(f"--interval {interval} is {'not ' * bayesian}for a Bayesian model.")
    files = {"plot": shell.PLOT_SUFFIXES, "output": outputs.SUFFIXES, "report": [".html"]}
    shell.check_outputs(options, files | {"save": []}, [data])


def _check_profiles(
    given: list[str], model: Any, table: "pd.DataFrame", settings: dict[str, Any]
) -> None:
    """Refuse `--cure-at` unless it gives just the columns on which cure depends."""
    from jaxcure.models.fit_options import FitOptions
    from jaxcure.models.reading import resolve_formulas

    if not given:
        return
    if "cure" not in model.supports():
        raise ValueError("--cure-at needs a model with cure.")
    model = resolve_formulas(model, table, FitOptions.among(settings)).model
    every = model.layout().parts
    # Without a part for it alone, cure may depend on them all.
    parts = [x for part, x in every.items() if part.startswith("incidence")] or every.values()
    needed = {name.casefold(): name for terms in parts for name in terms.columns(table.columns)}
    for key, name in needed.items():
        if key not in map(str.casefold, given):
            raise ValueError(f"The cure probability depends on {name!r}: add --cure-at {name}=...")
    for name in given:
        if name.casefold() not in needed:
            raise ValueError(
                f"--cure-at names {name!r}, which is in no incidence term, nor any that cure needs."
            )
