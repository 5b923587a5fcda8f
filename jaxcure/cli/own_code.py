"""Take a scenario or a model from a user's Python file."""

import runpy
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

_RUN_NAME = "<scenario>"


@contextmanager
def locating_user_errors() -> Iterator[None]:
    """Report a bug in a user's file by its line, whenever that code comes to run."""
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


def defined_in(text: str, folder: Path, kind: type, usual: str) -> Any:
    """Run a user's file, and take from it an object of the type `kind`.

    `text` is `file.py:name`, or the file alone if the name is the `usual` one.
    """
    file, _, name = text.rpartition(":") if ".py:" in text else (text, "", usual)
    path = folder / file
    if not path.is_file():
        raise ValueError(f"The {usual}'s file {str(path)!r} does not exist.")
    sys.path.insert(0, str(path.parent.resolve()))  # as when Python runs a script
    # Not imported, so that its functions travel to a cluster's workers by value.
    names = runpy.run_path(str(path), run_name=_RUN_NAME)
    if name not in names or not isinstance(names[name], kind):
        what = usual.replace("scenario", "Scenario")
        raise ValueError(f"{file} has no {what} named {name!r}. Name one as in '{file}:mine'.")
    return names[name]
