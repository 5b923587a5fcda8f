"""The key of a compiled program: a digest of everything that decides its machine code."""

import ast
import dataclasses
import enum
import hashlib
import os
import platform
import re
import sys
import time
from contextlib import suppress
from functools import cache, partial
from importlib import import_module
from importlib.metadata import distributions
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import numpy as np

from jaxcure.version import IMPORTED_AT

_PACKAGE = Path(__file__).parents[1]
_LIBRARIES = ("jax", "jaxlib", "equinox", "numpy", "scipy")
_OPTIONAL_LIBRARIES = ("blackjax", "optax")
# These settings of JAX concern what it prints or keeps, and not what it compiles.
_IRRELEVANT_SETTINGS = re.compile("_log|cache|traceback|dump|default_device")
_PLAIN_TYPES = (type(None), bool, int, float, str, bytes, range, slice)


class ForeignCodeError(Exception):
    """A value may stand for code from outside the package, which no name identifies."""


def key_of(name: str, program: str) -> str:
    """Make the key of a program in this environment. It starts with `name`, for people to read."""
    settings = {k: v for k, v in jax.config.values.items() if not _IRRELEVANT_SETTINGS.search(k)}
    parts = (
        program,
        _source()[1],
        [import_module(library).__version__ for library in _LIBRARIES],
        _optional_versions(),
        sys.version,
        _processor(),
        os.environ.get("XLA_FLAGS"),
        sorted(settings.items()),
    )
    digest = hashlib.sha256(repr(parts).encode()).hexdigest()[:40]
    return f"{re.sub('[^a-z_]', '', name).strip('_')}-{digest}"


def source_is_as_imported() -> bool:
    """Say whether the package's files still hold the code that this process runs.

    After an edit or an upgrade they do not, and a key made from them would name another program.
    """
    try:
        times = _modification_times()
        edited = any(IMPORTED_AT < x <= time.time() for x in times.values())
        return bool(times) and not edited and times == _source()[0]
    except OSError:
        return False


def _modification_times() -> dict[str, float]:
    paths = (os.path.join(home, x) for home, _, names in os.walk(_PACKAGE) for x in names)
    found = {path: os.stat(path) for path in paths if path.endswith(".py")}
    # A copy or an installer may keep the old time of modification, but not that of the change.
    return {path: max(x.st_mtime, x.st_ctime) for path, x in found.items()}


@cache
def _source() -> tuple[dict[str, float], str]:
    """Give the modification times of the package's files, and a digest of their text."""
    times = _modification_times()
    digest = hashlib.sha256()
    for path in sorted(times):
        digest.update(path.removeprefix(str(_PACKAGE)).encode())
        digest.update(Path(path).read_bytes())
    return times, digest.hexdigest()


@cache
def _optional_versions() -> list[str]:
    """Give the versions of the libraries that only some programs use, without importing them."""
    return [x.version for name in _OPTIONAL_LIBRARIES for x in distributions(name=name)]


@cache
def _processor() -> str:
    """Name this kind of processor, since machines that share a home may differ in instructions."""
    words = platform.node()
    with suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        words = next(line for line in lines if line.startswith(("flags", "Features")))
    return f"{sys.platform} {platform.machine()} {' '.join(platform.libc_ver())} {words}"


def text_of(lowered: jax.stages.Lowered) -> str | None:
    """Write out all that a traced program computes, or give `None` if no text can tell that."""
    text = lowered.as_text()
    if "callback" in text:  # a pointer into this process
        return None
    # Recent releases of JAX leave large constants out of the text, and yet store them with it.
    try:
        constants = [np.asarray(x) for x in getattr(lowered._lowering, "const_args", ())]
    except TypeError:  # such as a random key
        return None
    if ("jax.const" in text) != bool(constants):
        return None
    return text + "".join(hashlib.sha256(x.tobytes()).hexdigest() for x in constants)


def spelt_out(value: Any) -> str:
    """Write a static value as text that is the same in any process, and differs for any other.

    The package's own functions and classes go by name, since the key holds their source.

    Raises:
        ForeignCodeError: The value holds anything else but plain data.
    """
    kind = type(value)
    if kind in _PLAIN_TYPES:
        return repr(value)
    if kind in (tuple, list):
        return f"{kind.__name__}({','.join(map(spelt_out, value))})"
    if kind in (set, frozenset):
        return f"set({','.join(sorted(map(spelt_out, value)))})"
    if kind is dict:
        return f"dict({spelt_out(list(value.items()))})"
    if kind is partial:
        return f"partial({spelt_out((value.func, value.args, value.keywords))})"
    if isinstance(value, jax.tree_util.PyTreeDef):
        return f"tree({spelt_out((value.node_data(), value.children()))})"
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        return f"array({value.dtype},{value.shape},{value.tobytes().hex()})"
    if isinstance(value, np.dtype):
        return str(value)
    if isinstance(value, ast.AST):
        return ast.dump(value)
    if kind.__module__.startswith("equinox.") and "missing" in kind.__name__.lower():
        return "missing"  # its marker for an attribute that a module lacks
    if isinstance(value, type | FunctionType):
        return _name_of(value)
    return f"{_name_of(kind)}({spelt_out(_state_of(value))})"


def _name_of(code: type | FunctionType) -> str:
    name = f"{code.__module__}.{code.__qualname__}"
    ours = name.startswith("jaxcure.") and "<" not in name  # a local may read what surrounds it
    if not (ours or code in (tuple, list, dict, type(None))):
        raise ForeignCodeError(name)
    return name


def _state_of(instance: Any) -> Any:
    """Give all that tells apart two instances of one of the package's classes."""
    if isinstance(instance, enum.Enum):
        return instance.name
    if dataclasses.is_dataclass(instance):
        return [getattr(instance, field.name) for field in dataclasses.fields(instance)]
    if isinstance(instance, tuple):
        return list(instance)
    if isinstance(instance, str):
        return "".join(instance), vars(instance)
    raise ForeignCodeError(type(instance).__qualname__)
