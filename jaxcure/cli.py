"""The `jaxcure` command. Heavy imports wait until a command runs, so that help is instant."""

import inspect
import itertools
import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import jaxcure as jc

if TYPE_CHECKING:
    import pandas as pd

    from jaxcure.models.base import Model

_MODELS = {
    "mixture": "MixtureCure",
    "promotion-time": "PromotionTimeCure",
    "transformation": "Transformation",
}
_NOT_CONVERGED = 3


class BadInput(click.ClickException):
    exit_code = 2  # as for click's own usage errors


@click.group(context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(jc.__version__, prog_name="jaxcure")
def main() -> None:
    """Survival models with a cured fraction."""


@main.command()
@click.argument("data")
@click.argument("formula")
@click.option(
    "--model", type=click.Choice(list(_MODELS)), default="mixture", help="Cure structure."
)
@click.option("--incidence", metavar="TERMS", help="Mixture incidence terms; FORMULA's by default.")
@click.option("--transform", default="ph", help="ph, po, 'Logarithmic(r)' or 'BoxCox(rho)'.")
@click.option(
    "--link",
    type=click.Choice(["logit", "probit", "cloglog", "exp"]),
    help="By default logit for mixture and exp for promotion-time.",
)
@click.option("--tail", type=click.Choice(["zero", "none"]), help="Mixture tail; zero by default.")
@click.option("--cure-threshold", type=float, help="Promotion-time: cured if censored after this.")
@click.option("--weights", metavar="COLUMN", help="Frequencies; sampling weights under sandwich.")
@click.option(
    "--variance",
    type=click.Choice(["model", "sandwich"]),
    default="model",
    help="Observed information, or the robust sandwich.",
)
@click.option("--solver", type=click.Choice(["newton", "em"]), default="newton", help="Algorithm.")
@click.option("--max-steps", type=click.IntRange(1), help="By default 200, or 10,000 for EM.")
@click.option(
    "--starts", type=click.IntRange(1), help="Starting points; the highest climb is kept."
)
@click.option(
    "--level",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    default=0.95,
    help="Confidence level.",
)
@click.option("--bootstrap", metavar="N", type=click.IntRange(2), help="Run N replicates.")
@click.option(
    "--bootstrap-method",
    type=click.Choice(["multinomial", "exponential"]),
    default="multinomial",
    help="The random weights.",
)
@click.option(
    "--interval",
    type=click.Choice(["normal", "percentile", "bca"]),
    default="percentile",
    help="The bootstrap interval.",
)
@click.option("--seed", type=click.IntRange(0), help="Drawn at random, and shown, by default.")
@click.option("--progress/--no-progress", default=None, help="By default on in a terminal.")
@click.option(
    "--cure-at",
    metavar="COLUMN=V1,V2",
    multiple=True,
    help="Show cure probabilities at every combination. Repeat for each incidence column.",
)
@click.option(
    "--plot",
    type=click.Path(dir_okay=False, writable=True, path_type=Path),
    help="Save fitted and Kaplan-Meier curves as PNG, PDF or SVG.",
)
@click.option("--plot-by", metavar="COLUMN", help="One pair of curves for each value.")
def fit(data: str, formula: str, **options: Any) -> None:
    """Fit FORMULA to DATA: a CSV file, or the bundled nwtco or stanford_heart.

    \b
    Example:
      jaxcure fit nwtco "Surv(time, event) ~ unfavourable_central + C(stage)" \\
        --bootstrap 2000 --seed 1 --plot wilms.png --plot-by stage

    Exits with 2 for bad input, and with 3 if the fit did not converge.
    """
    try:
        # The summaries already show what a ConvergenceWarning would say.
        with warnings.catch_warnings(action="ignore", category=jc.ConvergenceWarning):
            warnings.showwarning = _show_warning
            converged = _analyse(data, formula, options)
    except (ValueError, OSError) as error:
        raise BadInput(str(error)) from error
    if not converged:
        click.echo("Error: the fit did not converge; its summary says why.", err=True)
        raise SystemExit(_NOT_CONVERGED)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    click.echo(f"Warning: {message}", err=True)


def _analyse(data: str, formula: str, options: dict[str, Any]) -> bool:
    import pandas as pd

    from jaxcure.results.tables import as_text

    _check_companions(options)
    model, table, level = _model(formula, options), _read(data), options["level"]
    profiles = _profiles(options["cure_at"], table)
    settings = ("weights", "variance", "solver", "max_steps", "starts")
    result = model.fit(table, **{name: options[name] for name in settings})
    if profiles is not None:
        _check_profiles(profiles, result)
    click.echo(result.summary(level=level))
    # The quick outputs come first, so that a mistake in them does not cost a long bootstrap.
    if profiles is not None:
        cure = result.predict(profiles, "cure", level=level).drop(columns="row")
        click.echo(f"\nProbability of cure, with {100 * level:g}% Wald intervals\n")
        click.echo(as_text(pd.concat([profiles, cure], axis=1)))
    if options["plot"]:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(7, 4.5), layout="constrained")
        result.plot(options["plot_by"], ax=figure.add_subplot())
        figure.savefig(options["plot"], dpi=200)
        click.echo(f"\nPlot saved to {options['plot']}")
    if options["bootstrap"]:
        click.echo()
        replicates = result.bootstrap(
            options["bootstrap"],
            seed=options["seed"],
            method=options["bootstrap_method"],
            progress=options["progress"],
        )
        click.echo(replicates.summary(interval=options["interval"], level=level))
    return result.converged


def _check_companions(options: dict[str, Any]) -> None:
    """Refuse an option that would be ignored, and a plot that could not be saved."""
    source = click.get_current_context().get_parameter_source
    needs = {"plot_by": "plot"} | dict.fromkeys(
        ("seed", "interval", "bootstrap_method"), "bootstrap"
    )
    for name, companion in needs.items():
        if source(name) is click.core.ParameterSource.COMMANDLINE and not options[companion]:
            raise ValueError(f"--{name.replace('_', '-')} needs --{companion}.")
    if plot := options["plot"]:
        if plot.suffix.lower() not in (".png", ".pdf", ".svg"):
            raise ValueError(f"--plot must end in .png, .pdf or .svg; got {str(plot)!r}.")
        if not plot.parent.is_dir():
            raise ValueError(f"--plot names the folder {str(plot.parent)!r}, which does not exist.")


def _model(formula: str, options: dict[str, Any]) -> "Model":
    model = getattr(jc, _MODELS[options["model"]])
    names = ("incidence", "link", "tail", "cure_threshold")
    given = {name: options[name] for name in names if options[name] is not None}
    for name in given.keys() - inspect.signature(model.__init__).parameters:
        raise ValueError(f"--model {options['model']} takes no --{name.replace('_', '-')}.")
    transform = options["transform"]
    if family := re.fullmatch(r"(logarithmic|boxcox)\((?:\w+=)?([-+.\de]+)\)", transform.lower()):
        transform = (jc.BoxCox if family[1] == "boxcox" else jc.Logarithmic)(float(family[2]))
    return model(formula, transform=transform, **given)


def _read(data: str) -> "pd.DataFrame":
    from jaxcure.data.files import read_table

    if data in jc.datasets.NAMES and not Path(data).is_file():
        return jc.datasets.load(data)
    return read_table(Path(data))


def _profiles(settings: tuple[str, ...], table: "pd.DataFrame") -> "pd.DataFrame | None":
    """Every combination of the values given to --cure-at."""
    import pandas as pd

    from jaxcure.data.files import LOGICAL
    from jaxcure.data.table import select

    values: dict[str, list[Any]] = {}
    for setting in settings:
        name, equals, listed = (piece.strip() for piece in setting.partition("="))
        if not equals:
            raise ValueError(f"--cure-at takes COLUMN=VALUE,VALUE; got {setting!r}.")
        words = pd.Series([word.strip() for word in listed.split(",")])
        if pd.api.types.is_numeric_dtype(select(table, [name])[name]):
            words = pd.to_numeric(words.str.lower().replace(LOGICAL), errors="coerce")
            if words.isna().any():
                raise ValueError(f"--cure-at needs numbers for {name!r}; got {listed!r}.")
        values.setdefault(name, []).extend(words)
    return (
        pd.DataFrame(itertools.product(*values.values()), columns=list(values)) if values else None
    )


def _check_profiles(profiles: "pd.DataFrame", result: "jc.Fit") -> None:
    encoder = result._record.cohort.encoders.get("incidence")
    if encoder is None:
        raise ValueError("--cure-at needs a model with cure.")
    for name in encoder.dtypes:
        if name not in profiles:
            raise ValueError(f"The cure probability depends on {name!r}: add --cure-at {name}=...")
    for name in profiles:
        if name not in encoder.dtypes:
            raise ValueError(f"--cure-at names {name!r}, which is in no incidence term.")
