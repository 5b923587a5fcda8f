"""Read a plan file into the arguments of `study`."""

import difflib
import runpy
import sys
import tomllib
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jaxcure as jc
from jaxcure.cli.models import MODELS, build_model
from jaxcure.options import one_of
from jaxcure.studies.entries import FIT_OPTIONS

_PLAIN = ("n", "replicates", "seed", "level", "bootstrap", "bootstrap_method", "batch_size")
_TABLES = ("parameters", "grid", "models")
_KEYS = ("scenario", "checkpoint", *_PLAIN, *_TABLES)
_FLAGS = ("device", "scheduler", "interval", "output", "estimates", "plot", "progress")
_RUN_NAME = "<scenario>"


@contextmanager
def blaming_the_scenario() -> Iterator[None]:
    """Report a bug in a plan's Python file by its line, whenever that code comes to run."""
    try:
        yield
    except SyntaxError as error:
        raise ValueError(f"{error.filename}, line {error.lineno}: {error.msg}") from error
    except Exception as error:
        places = [
            f"{Path(frame.f_code.co_filename).name}, line {line}"
            for frame, line in traceback.walk_tb(error.__traceback__)
            if frame.f_globals.get("__name__") == _RUN_NAME
        ]
        if not places:
            raise
        reason = str(error).partition("\n")[0]
        raise ValueError(f"{places[-1]}: {type(error).__name__}: {reason}") from error


def read_plan(path: Path) -> dict[str, Any]:
    """Paths in a plan are relative to its own folder, so that it runs from anywhere."""
    plan = _load(path)
    arguments = {key: plan[key] for key in (*_PLAIN, "grid") if key in plan}
    scenario = _scenario(plan["scenario"], path.parent)
    for table in ("parameters", "grid"):
        for name in plan.get(table, {}).keys() & (_KEYS - scenario._given.keys()):
            raise ValueError(f"In the plan, move {name} above the first [table].")
    for name in plan.get("parameters", {}).keys() & plan.get("grid", {}).keys():
        raise ValueError(f"The plan has {name!r} under both [parameters] and [grid].")
    arguments["scenario"] = scenario.at(**plan.get("parameters", {}))
    if "models" in plan:
        arguments["models"] = {name: _model(name, table) for name, table in plan["models"].items()}
    if "checkpoint" in plan:
        arguments["checkpoint"] = path.parent / Path(plan["checkpoint"]).expanduser()
    return arguments


def _load(path: Path) -> dict[str, Any]:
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


def _scenario(text: str, folder: Path) -> "jc.Scenario":
    if ".py" not in text:
        return jc.scenarios.get(text)
    file, _, name = text.rpartition(":") if ".py:" in text else (text, "", "scenario")
    path = folder / file
    if not path.is_file():
        raise ValueError(f"The scenario's file {str(path)!r} does not exist.")
    sys.path.insert(0, str(path.parent.resolve()))  # as when Python runs a script
    # Not imported, so that its functions travel to a cluster's workers by value.
    names = runpy.run_path(str(path), run_name=_RUN_NAME)
    if not isinstance(names.get(name), jc.Scenario):
        raise ValueError(f"{file} has no Scenario named {name!r}. Name one as in '{file}:mine'.")
    return names[name]


def _model(name: str, table: Any) -> tuple[Any, dict[str, Any]]:
    if not isinstance(table, Mapping) or not isinstance(table.get("formula"), str):
        raise ValueError(f"Each model needs a table, such as [models.{name}], with a formula.")
    options = dict(table)
    fitting = {key: options.pop(key) for key in FIT_OPTIONS if key in options}
    try:
        kind = one_of("model", options.pop("model", "mixture"), MODELS)
        return build_model(kind, options.pop("formula"), options, str), fitting
    except ValueError as error:
        raise ValueError(f"In [models.{name}]: {error}") from error
