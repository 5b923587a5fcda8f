"""A model and the options of its fit from text, for flags and plan files alike."""

import ast
import inspect
import re
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import jaxcure as jc
from jaxcure.cli.own_code import defined_in

MODELS = {
    "mixture": "MixtureCure",
    "promotion-time": "PromotionTimeCure",
    "transformation": "Transformation",
    "aft": "AFTCure",
    "copula": "CopulaCure",
    "cumulative-incidence": "CumulativeIncidence",
    "fine-gray": "FineGray",
    "competing-mixture": "CompetingMixture",
    "bayesian": "BayesianCure",
}
_TRANSFORMS = ("a transformation", "'BoxCox(0.5)' or 'Logarithmic(2)'", "BoxCox", "Logarithmic")
# The options that may be written as a call: what each is, examples, and the classes that it takes.
_CALLS = {
    "transform": _TRANSFORMS,
    "competing_transform": _TRANSFORMS,
    "baseline": (
        "a spline",
        "'Spline(degree=2, knots=3)', 'Spline(knots=[1, 2.5], boundary=8)' or 'RoystonParmar(2)'",
        *("Spline", "RoystonParmar"),
    ),
    "varying": ("varying effects", "\"{'arm': 'log', 'age': RoystonParmar(1)}\"", "RoystonParmar"),
    "background": ("a life table", "\"LifeTable('rates.csv', time_unit='days')\"", "LifeTable"),
    "network": ("a network", "'Network(width=32, depth=3)'", "Network"),
    "frailty": ("a frailty", "\"Frailty('site', 'gamma')\"", "Frailty"),
    "copula": ("a copula", "'Clayton(tau=0.3)'", "Clayton", "Frank", "Gumbel", "Independence"),
    "priors": ("priors", "'Priors(incidence_variance=4)'", "Priors"),
    "penalty": (
        "a penalty",
        "firth, ridge, 'Ridge(2)' or \"Lasso(0.05, unpenalised=['arm'])\"",
        *("Ridge", "Lasso", "ElasticNet", "SCAD", "MCP"),
    ),
    "procedure": (
        "a procedure",
        "\"LogRank('arm')\" or \"WaldTest(MixtureCure('Surv(time, event) ~ arm'), 'arm')\"",
        *("LogRank", "SurvivalDifference", "RestrictedMeanDifference"),
        *("WaldTest", "LikelihoodRatioTest", "BestModel", *MODELS.values()),
        *("BoxCox", "Logarithmic", "Spline", "RoystonParmar", "Frailty"),
    ),
    "prediction": ("a prediction", "\"Prediction('cure', {'arm': 1})\"", "Prediction"),
    "design": (
        "a design",
        "\"CaseCohort('in_subcohort', {'expensive': 'cheap'})\", FADS(...) or RandomSample(...)",
        *("CaseCohort", "FADS", "RandomSample", "Cuts"),
    ),
}


def build_model(
    kind: Any,
    formula: str | None,
    options: Mapping[str, Any],
    spell: Callable[[str], str],
    folder: Path,
) -> Any:
    """Make a model from its name in `MODELS`, or take it from `file.py:name` in `folder`.

    `spell` gives an option's name as the user wrote it, for messages.
    """
    given = read_options(options, folder)
    if isinstance(kind, str) and ".py" in kind:
        for name in [*given, *["formula"] * (formula is not None)]:
            raise ValueError(f"A model from a file is whole, and takes no {spell(name)}.")
        return own_model(kind, folder)
    if not isinstance(kind, str) or kind not in MODELS:
        listed = ", ".join(MODELS)
        raise ValueError(
            f"{spell('model')} must be one of {listed}, or file.py:name; got {kind!r}."
        )
    if not isinstance(formula, str):
        raise ValueError("The model needs a formula, such as 'Surv(time, event) ~ arm + age'.")
    model = getattr(jc, MODELS[kind])
    known = dict(list(inspect.signature(model.__init__).parameters.items())[2:])
    for name in given.keys() - known:
        raise ValueError(f"{spell('model')} {kind} takes no {spell(name)}.")
    for name in (k for k, x in known.items() if x.default is x.empty and k not in given):
        raise ValueError(f"{spell('model')} {kind} needs {spell(name)}.")
    return model(formula, **given)


def own_model(text: str, folder: Path) -> Any:
    """Take a model from a user's `file.py:name`."""
    from jaxcure.models.base import Model

    return defined_in(text, folder, Model, "model")


def _is_call(name: str, text: str) -> bool:
    """Say whether an option's text is to be read as an object, and not left as it is."""
    if name == "background":  # which may also be an expression of columns
        return re.match(r"\s*LifeTable\s*\(", text, re.IGNORECASE) is not None
    return "(" in text or name in (
        "design",
        "priors",
        "procedure",
        "prediction",
        "varying",
        "network",
        "frailty",
    )


def read_options(options: Mapping[str, Any], folder: Path = Path()) -> dict[str, Any]:
    """Keep the options that were given, with each call such as `BoxCox(0.5)` made into its object.

    Nothing is evaluated. A life table's files are sought from `folder`.
    """
    given = {name: value for name, value in options.items() if value is not None}
    for name in given.keys() & _CALLS:
        text = given[name]
        if isinstance(text, str) and _is_call(name, text):
            what, examples, *classes = _CALLS[name]
            try:
                given[name] = _value(ast.parse(text.strip(), mode="eval").body, classes, folder)
            except (SyntaxError, _UnreadableError):
                raise ValueError(f"Write {what} as {examples}; got {text!r}.") from None
    if given.get("censored") == "none":
        given["censored"] = None
    return given


class _UnreadableError(Exception):
    """An option is neither a literal nor a valid call of one of its classes."""


def _value(node: Any, classes: list[str], folder: Path) -> Any:
    """Read a literal, or a call of one of the named classes, or a dict, list or tuple of those."""
    read = partial(_value, classes=classes, folder=folder)
    if isinstance(node, ast.Dict) and all(isinstance(key, ast.Constant) for key in node.keys):
        return dict(zip(map(read, node.keys), map(read, node.values), strict=True))
    if isinstance(node, ast.List | ast.Tuple):
        return (list if isinstance(node, ast.List) else tuple)(map(read, node.elts))
    if not isinstance(node, ast.Call):
        try:
            return ast.literal_eval(node)
        except (ValueError, TypeError):
            raise _UnreadableError from None
    named = [x for x in classes if re.fullmatch(x, ast.unparse(node.func), re.IGNORECASE)]
    arguments = list(map(read, node.args))
    keywords = {str(word.arg).lower(): read(word.value) for word in node.keywords}
    try:
        kind = getattr(jc, named[0])
        inspect.signature(kind.__init__).bind(None, *arguments, **keywords)
    except (IndexError, TypeError):
        raise _UnreadableError from None
    if named == ["LifeTable"]:
        files = arguments.pop() if arguments else keywords.pop("rates")
        files = files if isinstance(files, list) else [files]
        arguments = [[folder / Path(x).expanduser() if isinstance(x, str) else x for x in files]]
    return kind(*arguments, **keywords)
