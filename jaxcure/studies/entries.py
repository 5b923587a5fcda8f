"""The models of a study, each with its name and the options of its fit."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from jaxcure.models.base import Model
from jaxcure.models.fit_options import FitOptions
from jaxcure.models.study import SolverStudy
from jaxcure.studies.parameters import resolve

_Choice: TypeAlias = Model | tuple[Model, Mapping[str, Any]]
# Any level may be a function of the scenario's parameters.
Models: TypeAlias = (
    _Choice
    | Sequence[_Choice | Callable[..., _Choice]]
    | Mapping[str, _Choice | Callable[..., _Choice]]
    | Callable[..., Any]
)


class Entry(NamedTuple):
    """A model in a study."""

    model: Model
    options: FitOptions
    method: SolverStudy


def name_entries(models: Models, parameters: Mapping[str, Any]) -> dict[str, Entry]:
    """Resolve a study's models, by name. One without takes its class's, numbered if it repeats."""
    given = resolve(models, parameters)
    if isinstance(given, Mapping):
        entries = {str(name): entry_of(resolve(item, parameters)) for name, item in given.items()}
    else:
        several = isinstance(given, list | tuple) and not _has_options(given)
        listed = [entry_of(resolve(item, parameters)) for item in (given if several else [given])]
        kinds = [type(entry.model).__name__ for entry in listed]
        repeats = Counter(kinds)
        names = [f"{kind} {k}" if repeats[kind] > 1 else kind for k, kind in enumerate(kinds, 1)]
        entries = dict(zip(names, listed, strict=True))
    if not entries:
        raise ValueError("A study needs at least one model.")
    return entries


def _has_options(item: Any) -> bool:
    return isinstance(item, tuple) and len(item) == 2 and isinstance(item[1], Mapping)


def entry_of(item: Any) -> Entry:
    """Check a model, or a pair of one and the options of its fit."""
    model, options = item if _has_options(item) else (item, dict[str, Any]())
    if not isinstance(model, Model):
        raise ValueError(
            "A model must be one such as MixtureCure(formula), or a pair of one and a dict of "
            f"options for its fit; got {model!r}."
        )
    method = model.supports().routines.get("study", SolverStudy)(options)
    return Entry(model, method.options, method)
