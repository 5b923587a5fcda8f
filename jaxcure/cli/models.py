"""A model from its name and options as text, for flags and plan files alike."""

import ast
import inspect
import re
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jaxcure as jc

if TYPE_CHECKING:
    from jaxcure.models.base import Model

MODELS = {
    "mixture": "MixtureCure",
    "promotion-time": "PromotionTimeCure",
    "transformation": "Transformation",
}


def build_model(
    kind: str, formula: str, options: Mapping[str, Any], spell: Callable[[str], str]
) -> "Model":
    """`spell` gives an option's name as the user wrote it."""
    model = getattr(jc, MODELS[kind])
    given = {name: value for name, value in options.items() if value is not None}
    for name in given.keys() - inspect.signature(model.__init__).parameters:
        raise ValueError(f"{spell('model')} {kind} takes no {spell(name)}.")
    transform = str(given.get("transform")).lower()
    if family := re.fullmatch(r"(logarithmic|boxcox)\((?:\w+=)?([-+.\de]+)\)", transform):
        given["transform"] = (jc.BoxCox if family[1] == "boxcox" else jc.Logarithmic)(
            float(family[2])
        )
    if re.match(r"\s*spline\s*\(", str(given.get("baseline")), re.IGNORECASE):
        given["baseline"] = _spline(given["baseline"])
    return model(formula, **given)


def _spline(text: str) -> "jc.Spline":
    try:
        call = ast.parse(text.strip(), mode="eval").body
        if not isinstance(call, ast.Call) or call.args:
            raise TypeError
        settings = {str(word.arg): ast.literal_eval(word.value) for word in call.keywords}
        inspect.signature(jc.Spline).bind(**settings)
    except (SyntaxError, TypeError, ValueError):
        raise ValueError(
            f"Write a spline as 'Spline(degree=2, knots=3)' or 'Spline(knots=[1, 2.5], "
            f"boundary=8)'; got {text!r}."
        ) from None
    return jc.Spline(**settings)
