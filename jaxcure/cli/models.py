"""A model from its name and options as text, for flags and plan files alike."""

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
    return model(formula, **given)
