"""The container: a zip of one JSON manifest and some NumPy arrays. Reading it runs nothing."""

import io
import json
import math
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxcure.atomic import write_atomically
from jaxcure.container import DAMAGED_FILE_ERRORS, ArrayHeader, Container, is_credible_json
from jaxcure.data.files.dates import is_zone
from jaxcure.errors import DataError
from jaxcure.storage import format_1
from jaxcure.version import __version__

FORMAT = "jaxcure fit"
# Only a coarsened fit is written as version 2. A reader of version 1 would take its few steps for
# the whole baseline, and so must refuse it.
VERSION = 2

_MANIFEST = "manifest.json"
# What a file that has been cut, altered or edited can raise on its way to a fit.
_DAMAGE = (
    *DAMAGED_FILE_ERRORS,
    *(ArithmeticError, LookupError, TypeError, AttributeError, AssertionError, SyntaxError),
)


class RefusedError(DataError):
    """The file is undamaged, but must not be opened."""


def write(path: Path, contents: Mapping[str, Any]) -> None:
    """Write a fit's contents to a file, atomically."""
    arrays: list[np.ndarray] = []
    version = 2 if "coarsened" in contents.get("curves", ()) else 1
    head = {"format": FORMAT, "version": version, "written_by": f"jaxcure {__version__}"}
    manifest = json.dumps(head | _encoded(dict(contents), arrays), indent=1, allow_nan=False)
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(_MANIFEST, manifest, _compression(manifest.encode()))
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
    write_atomically(path, content.getvalue())


def _compression(text: bytes) -> int:
    """Choose the manifest's compression: none, if a reader would then take it for a zip bomb."""
    packed = len(zlib.compress(text, 1, wbits=-zlib.MAX_WBITS))
    return zipfile.ZIP_DEFLATED if is_credible_json(text, packed // 2) else zipfile.ZIP_STORED


@contextmanager
def reporting_file_errors(path: Path) -> Iterator[None]:
    """Turn the errors that a damaged or refused file raises into a `DataError` that names it."""
    try:
        yield
    except RefusedError as error:
        raise DataError(f"{path} cannot be loaded. {error}") from None
    except _DAMAGE as error:
        reason = f"{type(error).__name__}: {str(error).splitlines()[0][:200] if str(error) else ''}"
        raise DataError(f"{path} is damaged, or is no saved fit ({reason}).") from error


def read(path: Path) -> dict[str, Any]:
    """Read a file's contents, after checking that its arrays agree with one another in shape."""
    try:
        # A pipe cannot be read from its end, as a zip is.
        file = io.BytesIO(path.read_bytes()) if path.is_fifo() else path.open("rb")
    except OSError as error:
        raise DataError(f"{path} cannot be read: {error.strerror}.") from error
    with file, reporting_file_errors(path):
        container = Container(file)
        manifest = container.json(_MANIFEST)
        _check_format(manifest)
        headers: dict[int, ArrayHeader] = {}

        def header(number: int) -> ArrayHeader:
            if number in headers:
                raise ValueError(f"array {number} is used twice")
            headers[number] = container.header(f"{number}.npy")
            return headers[number]

        expected = format_1.check(_decoded(manifest, header))
        container.require_proportionate_size(x for x in headers.values() if x.name not in expected)
        return dict(_decoded(manifest, lambda number: container.array(headers[number])))


def _check_format(manifest: Any) -> None:
    if manifest["format"] != FORMAT:
        raise ValueError(f"its format is {manifest['format']!r}")
    version = manifest["version"]
    if type(version) is not int or version < 1:
        raise ValueError(f"its version is {version!r}")
    if version > VERSION:
        raise RefusedError(
            f"It has format version {version}, from {manifest['written_by']!s:.60}, and "
            f"jaxcure {__version__} reads up to version {VERSION}. Upgrade jaxcure."
        )


def _encoded(value: Any, arrays: list[np.ndarray]) -> Any:
    """Convert a value to JSON, and move its arrays into `arrays`.

    A type that JSON lacks becomes an object whose first key begins with a dollar sign.
    """

    def each(items: Any) -> list[Any]:
        return [_encoded(item, arrays) for item in items]

    value = value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else {"$float": str(value)}
    if isinstance(value, list | tuple):
        return each(value) if isinstance(value, list) else {"$tuple": each(value)}
    if isinstance(value, Mapping):
        if all(isinstance(key, str) and not key.startswith("$") for key in value):
            return dict(zip(value, each(value.values()), strict=True))
        return {"$pairs": each(map(list, value.items()))}
    if isinstance(value, pd.Interval):
        return {"$interval": each([value.left, value.right, value.closed])}
    if isinstance(value, pd.Timestamp):
        # Offsets alone would give a column another type each time the clocks change.
        zone = {"zone": str(value.tz)} if value.tz and is_zone(str(value.tz)) else {}
        return {"$timestamp": value.isoformat(), **zone}
    if hasattr(value, "__array__") and not np.asarray(value).dtype.hasobject:
        arrays.append(np.asarray(value))
        return {"$array": len(arrays) - 1}
    raise ValueError(
        f"The fit cannot be saved, since it holds a {type(value).__name__}: {value!r:.60}. Give "
        "that column numbers or text."
    )


def _decoded(value: Any, array: Callable[[int], Any]) -> Any:
    """Invert `_encoded`, with `array(number)` in the place of each array."""
    if isinstance(value, list):
        return [_decoded(item, array) for item in value]
    if not isinstance(value, dict):
        return value
    inner = {key: _decoded(item, array) for key, item in value.items()}
    match inner:
        case {"$array": int(number)}:
            return array(number)
        case {"$float": text}:
            return float(text)
        case {"$tuple": list(items)}:
            return tuple(items)
        case {"$pairs": pairs}:
            return dict(pairs)
        case {"$interval": ends}:
            return pd.Interval(*ends)
        case {"$timestamp": text, "zone": str(zone)} if is_zone(zone):
            return pd.Timestamp(text).tz_convert(zone)
        case {"$timestamp": text}:
            return pd.Timestamp(text)
    return inner
