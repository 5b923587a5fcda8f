"""How models, designs and their options are written in saved fits and checkpoints.

Each class is listed, by `stored`, with the name and the arguments that files know it by. Those
must never change. An option that is added later must be left out of a file while it is `None`.
"""

import dataclasses
from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any, TypeVar

from jaxcure.data.expressions.syntax import SavedText
from jaxcure.data.life_tables.table import LifeTable
from jaxcure.kernels.copulas import Clayton, Frank, Gumbel, Independence
from jaxcure.kernels.own_parts import is_own, trial_values
from jaxcure.kernels.penalties import Firth, Penalty, Ridge
from jaxcure.kernels.solver import DEFAULT_MAX_STEPS, Solver
from jaxcure.kernels.sparse.penalty import SparsePenalty
from jaxcure.kernels.transforms import BoxCox, Logarithmic, ProportionalHazards, ProportionalOdds

Class = TypeVar("Class", bound=type)
# Marks a user's own code, which a file only names.
OWN = "your own"
_FUNCTION = "a function"


# The name and the arguments by which files know each class, and then any that were added later.
_STORED_CLASSES: dict[type, tuple[str, list[str], list[str]]] = {}


def stored(name: str, arguments: str = "", later: str = "") -> Callable[[Class], Class]:
    """List a class under its name in files, with its arguments separated by spaces.

    It must keep each argument as an attribute of the same name. The `later` ones were added after a
    release, and are written only if they are not `None`.
    """

    def register(kind: Class) -> Class:
        _STORED_CLASSES[kind] = (name, arguments.split(), later.split())
        return kind

    return register


stored("ProportionalHazards")(ProportionalHazards)
stored("ProportionalOdds")(ProportionalOdds)
stored("Logarithmic", "r")(Logarithmic)
stored("BoxCox", "rho")(BoxCox)
stored("Independence")(Independence)
stored("Clayton", "tau")(Clayton)
stored("Frank", "tau")(Frank)
stored("Gumbel", "tau")(Gumbel)
stored("Ridge", "strength")(Ridge)
stored("Firth")(Firth)
stored("LifeTable", "rates age year by time_unit smr")(LifeTable)


def _classes_by_name() -> dict[str, type]:
    return {name: kind for kind, (name, *_) in _STORED_CLASSES.items()}


def _name_and_arguments(value: Any) -> tuple[str, dict[str, Any]]:
    """Return a value's stored name and arguments; for a user's class, its name and fields."""
    if type(value) in _STORED_CLASSES:
        name, arguments, later = _STORED_CLASSES[type(value)]
        arguments = arguments + [x for x in later if getattr(value, x) is not None]
    else:
        name = type(value).__name__
        arguments = [x.name for x in dataclasses.fields(value)]
    return name, {argument: getattr(value, argument) for argument in arguments}


def model_recipe(model: Any) -> dict[str, Any]:
    """Describe a model or another listed class in plain values, for a saved fit."""
    name, arguments = _name_and_arguments(model)
    own = {} if type(model) in _STORED_CLASSES else {OWN: name}
    return {"class": name, "arguments": recipe(arguments), **own}


def recipe(value: Any) -> Any:
    """Describe an option in plain values. A user's own code is only named, to be recognised."""
    if is_own(value):
        return {OWN: type(value).__name__, "values": trial_values(value)}
    if type(value) in _STORED_CLASSES:
        return model_recipe(value)
    if isinstance(value, Mapping):
        return {name: recipe(item) for name, item in value.items()}
    if isinstance(value, tuple):
        return tuple(map(recipe, value))
    return {OWN: "function"} if callable(value) else value


def has_own_code(described: Any) -> bool:
    """Say whether a recipe names code that a file cannot hold."""
    return isinstance(described, Mapping) and (
        OWN in described or any(map(has_own_code, described.values()))
    )


def from_recipe(described: Any) -> Any:
    """Invert `recipe`. Text is marked as a file's, so that no formula in it can reach Python."""
    if isinstance(described, tuple | list):
        return type(described)(map(from_recipe, described))
    if not isinstance(described, Mapping):
        return SavedText(described) if isinstance(described, str) else described
    if not isinstance(described.get("class"), str):  # a table may have a column of that name
        return {name: from_recipe(item) for name, item in described.items()}
    package = import_module("jaxcure")
    if (name := described["class"]) in package.__all__:
        getattr(package, name)  # a class is listed when its module is imported
    return _classes_by_name()[name](**from_recipe(described["arguments"]))


def model_identity(model: Any) -> dict[str, Any]:
    """Describe a model, for a checkpoint's identity."""
    name, arguments = _name_and_arguments(model)
    return {"model": name} | {key: _identity(option) for key, option in arguments.items()}


def is_own_model(identity: Mapping[str, Any]) -> bool:
    """Say whether a model's class or one of its functions is a user's own."""
    return identity["model"] not in _classes_by_name() or _FUNCTION in identity.values()


def solver_identity(solver: Solver, sandwich: bool, penalty: Penalty | None) -> dict[str, Any]:
    """Describe the options of a fit, for a checkpoint's identity."""
    usual = solver.max_steps == DEFAULT_MAX_STEPS[solver.method]
    return {
        "variance": "sandwich" if sandwich else "model",
        "solver": solver.method,
        "max_steps": None if usual else solver.max_steps,
        "penalty": _identity(penalty),
    }


def design_identity(value: Any) -> str:
    """Describe a two-phase design as the text of a call, for a checkpoint's identity."""
    if type(value) not in _STORED_CLASSES:
        return repr(value)
    name, arguments = _name_and_arguments(value)
    return f"{name}({', '.join(f'{k}={design_identity(x)}' for k, x in arguments.items())})"


def _identity(option: Any) -> Any:
    if isinstance(option, SparsePenalty):
        return ["a penalty that selects", option.digest()]
    if is_own(option):
        return [type(option).__name__, *trial_values(option)]
    if type(option) in _STORED_CLASSES:
        name, arguments = _name_and_arguments(option)
        # Independence has no argument, and is known by its tau of zero.
        return [name, *([0.0] if isinstance(option, Independence) else arguments.values())]
    if type(option) is tuple:
        return tuple(map(_identity, option))
    if callable(option):  # the model's trial values tell them apart
        return _FUNCTION
    return "".join(option.split()) if isinstance(option, str) else option
