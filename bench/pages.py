"""Keep each measurement's table in a file of `docs/tables`, which a page of the manual includes."""

import io
import os
import platform
import re
from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path

import jax

from jaxcure.atomic import write_atomically

DOCS = Path(__file__).resolve().parents[1] / "docs"
TABLES = DOCS / "tables"


def table_path(group: str, name: str) -> Path:
    return TABLES / group / f"{name}.md"


def regenerate(group: str, name: str, section: Callable[[], None]) -> None:
    """Run a measurement, and keep what it prints. If it fails, the old table stays."""
    with redirect_stdout(io.StringIO()) as printed:
        section()
    output = printed.getvalue().strip()
    print(f"## {name}\n\n{output}\n", flush=True)
    path = table_path(group, name)
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, f"{output}\n".encode())


def machine() -> None:
    details = Path("/proc/cpuinfo")
    described = details.read_text() if details.exists() else ""
    model = re.search(r"model name\s*: (.*)", described)
    processor = model[1] if model else platform.machine()
    if "avx512f" in described:  # XLA compiles for it, and R's packages as a rule do not
        processor += " with AVX-512"
    print(
        f"Measured on {os.cpu_count()} cores ({processor}), with "
        f"Python {platform.python_version()} and JAX {jax.__version__} on the "
        f"{jax.default_backend().upper()}."
    )
