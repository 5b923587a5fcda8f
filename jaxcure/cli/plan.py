"""Read a plan file into the arguments of `study`."""

import difflib
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jaxcure as jc
from jaxcure.cli.fit_flags import FIT_OPTIONS
from jaxcure.cli.models import build_model, read_options
from jaxcure.cli.own_code import defined_in
from jaxcure.studies.scenario import parameter_names

_PLAIN = (
    "n",
    "replicates",
    "seed",
    "level",
    "bootstrap",
    "bootstrap_method",
    "batch_size",
    "mc_error",
    "max_replicates",
)
_TABLES = ("parameters", "grid", "models", "procedures", "predictions")
_KEYS = ("scenario", "checkpoint", *_PLAIN, *_TABLES)
_OUTPUTS = ("output", "estimates", "plot", "report", "format")
_FLAGS = ("device", "scheduler", "interval", "progress", *_OUTPUTS)


def read_plan(path: Path) -> dict[str, Any]:
    """Read a plan file into the arguments of `study`.

    Paths in a plan are relative to its own folder, so that it runs from anywhere.
    """
    plan = _load(path)
    arguments = {key: plan[key] for key in (*_PLAIN, "grid") if key in plan}
    scenario = read_scenario(plan["scenario"], path.parent)
    for table in ("parameters", "grid"):
        for name in plan.get(table, {}).keys() & (set(_KEYS) - set(parameter_names(scenario))):
            raise ValueError(f"In the plan, move {name} above the first [table].")
    for name in plan.get("parameters", {}).keys() & plan.get("grid", {}).keys():
        raise ValueError(f"The plan has {name!r} under both [parameters] and [grid].")
    arguments["scenario"] = scenario.at(**plan.get("parameters", {}))
    if "models" in plan:
        arguments["models"] = {k: _model(k, x, path.parent) for k, x in plan["models"].items()}
    if "procedures" in plan:
        given = plan["procedures"].items()
        arguments["procedures"] = {name: read_procedure(x, path.parent) for name, x in given}
    if "predictions" in plan:
        given = plan["predictions"].items()
        arguments["predictions"] = {
            k: read_options({"prediction": x})["prediction"] for k, x in given
        }
    if "checkpoint" in plan:
        arguments["checkpoint"] = path.parent / Path(plan["checkpoint"]).expanduser()
    return arguments


def _load(path: Path) -> dict[str, Any]:
    """Parse a plan's TOML, and check its keys."""
    content = path.read_bytes()
    try:
        # Windows editors add a byte-order mark, and PowerShell writes UTF-16.
        wide = content[:2] in (b"\xff\xfe", b"\xfe\xff")
        plan = tomllib.loads(content.decode("utf-16" if wide else "utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeError) as error:
        raise ValueError(f"{str(path)!r} is not TOML in UTF-8: {error}.") from error
    for key in plan.keys() - _KEYS:
        close = difflib.get_close_matches(key.lower(), _KEYS, n=1)
        hint = f"Did you mean {close[0]!r}?" if close else "A scenario's go under [parameters]."
        hint = f"Give --{key} to the command." if key in _FLAGS else hint
        raise ValueError(f"A plan has no setting {key!r}. {hint}")
    for key, example in (("scenario", '"zeng-2006-table-1"'), ("n", "[100, 200]")):
        if key not in plan:
            raise ValueError(f"The plan needs {key} = {example} or the like, before any [table].")
    for key in plan.keys() & {"scenario", "checkpoint"}:
        if not isinstance(plan[key], str) or not plan[key]:
            raise ValueError(f"In the plan, {key} must be text in quotes; got {plan[key]!r}.")
    for key in plan.keys() & _TABLES:
        if not isinstance(plan[key], dict):
            raise ValueError(f"In the plan, {key} must be a table, headed [{key}].")
    return plan


def read_procedure(text: Any, folder: Path) -> Any:
    """Read a procedure that is written as a call, or take a function from `file.py:name`."""
    if isinstance(text, str) and ".py" in text and "(" not in text:
        return defined_in(text, folder, object, "procedure")
    return read_options({"procedure": text}, folder)["procedure"]


def read_scenario(text: str, folder: Path) -> "jc.Scenario":
    """Look a scenario up by its name, or take it from `file.py:name`."""
    if ".py" not in text:
        return jc.scenarios.get(text)
    return defined_in(text, folder, jc.Scenario, "scenario")


def _model(name: str, table: Any, folder: Path) -> tuple[Any, dict[str, Any]]:
    """Read one `[models.name]` table as a model and the options of its fit."""
    if not isinstance(table, Mapping):
        raise ValueError(f"Each model needs a table, such as [models.{name}], with a formula.")
    options = dict(table)
    fitting = {key: options.pop(key) for key in FIT_OPTIONS if key in options}
    try:
        kind = options.pop("model", "mixture")
        formula = options.pop("formula", None)
        return build_model(kind, formula, options, str, folder), read_options(fitting)
    except ValueError as error:
        raise ValueError(f"In [models.{name}]: {error}") from error
