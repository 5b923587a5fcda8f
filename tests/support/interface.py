"""The public interface as plain values.

`python -m tests.support.interface` stores what is new in it. An entry that is stored is never
written again, so a signature that has gained parameters is stored once more, under "grown".
"""

import dataclasses
import enum
import inspect
import json
import pkgutil
import tomllib
from pathlib import Path

import click

import jaxcure as jc
from tests.support import released

SNAPSHOT = released.STORED / "interface-1.json"
PROJECT = Path(__file__).resolve().parents[2] / "pyproject.toml"

# Only the library makes these, so their constructors are private.
RESULTS = (
    *("Accuracy", "Bootstrap", "Check", "Draws", "Extrapolation", "Fit"),
    *("Posterior", "Selection", "Sensitivity", "Study"),
    *("extend.ModelSpec", "extend.ParametricCurves", "extend.ParametricLikelihood", "extend.Terms"),
)
# Of the classes in `jaxcure.extend`, only the members that the manual names are public.
PROTOCOL = {
    "Causes": (),
    "Description": (),
    "Estimator": (
        *("layout", "spec", "supports", "describe", "check_data", "labels", "fit_warnings"),
        *("term_options", "fit", "estimate", "arrays", "sized_spec"),
    ),
    "Layout": (),
    "ModelSpec": ("parts", "objective", "parameter_names", "usable_rows"),
    "ParametricCurves": ("kinds", "probability", "timeless", "parts_read"),
    "ParametricLikelihood": ("row_loglik", "start", "predictors", "coefficients", "sample", "spec"),
    "Support": (),
    "Terms": ("parse",),
}
# Hooks that the library calls on its own models and designs.
HOOKS = (
    *("layout", "spec", "supports", "describe", "check_data", "labels", "fit_warnings"),
    *("term_options", "sized_spec", "trial_values", "ratio_names"),
    *("set_up", "finish", "traced", "adapt", "check_model", "columns_read", "needs_sandwich"),
    "check_penalty",
)
# The members of `Fit` that only raise on a `Posterior`, with arguments to call them by.
REFUSED = {
    "bootstrap": (),
    "check": (),
    "choose_scale": (),
    "contrast": ({"arm": 1},),
    "cross_validate": (),
    "equal_slopes": (),
    "profile": (),
    "profile_transform": (),
    "residuals": (),
    "sensitivity": (),
    "wald_test": (),
}


def parameters(function):
    """The name, kind and default of each. One that is required has the default `None`."""
    return [
        [x.name, x.kind.name, None if x.default is x.empty else repr(x.default)]
        for x in inspect.signature(function).parameters.values()
        if x.name != "self"
    ]


def is_foreign(base):
    return base.__module__ in ("builtins", "enum")


def public_members(kind):
    if kind.__name__ in PROTOCOL:
        return sorted(PROTOCOL[kind.__name__])
    own = [base for base in kind.__mro__ if not is_foreign(base)]
    names = {name for base in own for name in (*vars(base), *inspect.get_annotations(base))}
    names -= set(HOOKS)
    return sorted(name for name in names if name == "__call__" or not name.startswith("_"))


def is_a_base(candidate, kind):
    """As `isinstance` sees it, which is all that a program can rely on."""
    return isinstance(candidate, type) and candidate is not kind and issubclass(kind, candidate)


def of_class(name, kind):
    public = {base: base.__name__ for base in kind.__mro__[1:] if is_foreign(base)}
    public |= {getattr(jc, x): x for x in jc.__all__ if is_a_base(getattr(jc, x), kind)}
    found = {name: {"is": "class", "bases": sorted(public.values())}}
    if issubclass(kind, enum.Enum):
        members = kind.__members__.items()
        return found | {f"{name}.{key}": {"value": x.value} for key, x in members}
    if name not in RESULTS and not issubclass(kind, BaseException):
        found[name]["parameters"] = parameters(kind)
    if dataclasses.is_dataclass(kind) and name not in RESULTS:
        fields = [x.name for x in dataclasses.fields(kind) if not x.name.startswith("_")]
        found[name]["dataclass fields"] = fields
    if issubclass(kind, tuple):
        found[name]["tuple fields"] = kind._fields
    for member in public_members(kind):
        value = getattr(kind, member, None)
        if inspect.isroutine(value) and not hasattr(value, "attrname"):  # not a cached property
            entry = {"is": "method", "parameters": parameters(value)}
        else:
            entry = {"is": "attribute"}
        if not (name == "Posterior" and member in REFUSED):
            found[f"{name}.{member}"] = entry
    return found


def of_module(module, prefix=""):
    found = {}
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.isclass(value):
            found |= of_class(prefix + name, value)
        elif inspect.ismodule(value):
            found |= {name: {"is": "module"}} | of_module(value, f"{name}.")
        elif callable(value):
            found[prefix + name] = {"is": "function", "parameters": parameters(value)}
        else:
            found[prefix + name] = {"items": list(value)}
    return found


def of_command(name, command):
    found = {name: {"is": "command"}}
    context = click.Context(command, **command.context_settings)
    place = 0
    for parameter in command.get_params(context):
        info = parameter.to_info_dict()
        entry = {key: info.get(key) for key in ("required", "nargs", "multiple", "is_flag")}
        default = info["default"]
        entry["default"] = default if isinstance(default, str | int | float | tuple) else None
        entry["envvar"] = info["envvar"]
        entry["type"] = info["type"]["name"]
        entry["choices"] = list(info["type"].get("choices", ()))
        if isinstance(parameter, click.Argument):
            place += 1
            found[f"{name} argument {place}"] = entry
        else:
            found |= {f"{name} {flag}": entry for flag in parameter.opts}
            found |= {f"{name} {x}": entry | {"negates": True} for x in parameter.secondary_opts}
    for word, inner in getattr(command, "commands", {}).items():
        found |= of_command(f"{name} {word}", inner)
    return found


def current():
    script = tomllib.loads(PROJECT.read_text())["project"]["scripts"]["jaxcure"]
    found = of_module(jc) | of_command("jaxcure", pkgutil.resolve_name(script))
    return json.loads(json.dumps(found))


def refusal(posterior, member):
    method = getattr(posterior, member)  # which a program may do without calling it
    try:
        method(*REFUSED[member])
    except Exception as error:
        return [type(error).__name__, str(error)]
    return None


def stored():
    return json.loads(SNAPSHOT.read_text())


def grown_signatures(now, was):
    """Each signature that is longer than the stored one, under its name and its length."""
    return {
        f"{name}/{len(entry['parameters'])}": entry["parameters"]
        for name, entry in now.items()
        if len(entry.get("parameters", ())) > len(was.get(name, entry).get("parameters", ()))
    }


def one_a_line(entries):
    lines = (f"  {json.dumps(name)}: {json.dumps(entries[name])}" for name in sorted(entries))
    return "{\n" + ",\n".join(lines) + "\n }"


if __name__ == "__main__":
    before = stored() if SNAPSHOT.exists() else {"names": {}, "refused": {}}
    posterior = released.loaded("posterior")
    sections = {
        "names": current() | before["names"],
        "refused": {member: refusal(posterior, member) for member in REFUSED} | before["refused"],
        "grown": grown_signatures(current(), before["names"]) | before.get("grown", {}),
    }
    texts = (f' "{name}": {one_a_line(entries)}' for name, entries in sections.items())
    SNAPSHOT.write_text("{\n" + ",\n".join(texts) + "\n}\n")
