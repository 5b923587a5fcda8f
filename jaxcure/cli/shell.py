"""What the commands share: options for running replicates, output files and exit codes."""

import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any, NoReturn

import click

from jaxcure.errors import ConvergenceWarning

FILE = click.Path(dir_okay=False, writable=True, path_type=Path)
PLOT_SUFFIXES = (".png", ".pdf", ".svg")

_NOT_CONVERGED = 3
_INTERRUPTED = 130  # the shell's own code for Ctrl-C


class BadInput(click.ClickException):
    exit_code = 2  # as for click's own usage errors


def running_options(command: Callable[..., None]) -> Callable[..., None]:
    options = [
        click.option(
            "--checkpoint",
            type=click.Path(path_type=Path),
            metavar="DIRECTORY",
            help="Keep finished replicates here; the same command goes on from them.",
        ),
        click.option("--device", help="cpu, gpu, or one of several as in gpu:1."),
        click.option("--scheduler", metavar="ADDRESS", help="Run replicates on this Dask cluster."),
        click.option("--progress/--no-progress", default=None, help="By default on in a terminal."),
    ]
    for option in reversed(options):
        command = option(command)
    return command


@contextmanager
def plain_messages() -> Iterator[None]:
    """Errors and warnings as a line or two, without a traceback."""
    try:
        # The summaries already show what a ConvergenceWarning would say.
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            warnings.showwarning = _show_warning
            yield
    except (ValueError, OSError, ImportError, MemoryError) as error:
        raise BadInput(" ".join([str(error), *getattr(error, "__notes__", [])])) from error
    except KeyboardInterrupt as error:
        click.echo(" ".join(["\nInterrupted.", *getattr(error, "__notes__", [])]), err=True)
        raise SystemExit(_INTERRUPTED) from None


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    click.echo(f"Warning: {message}", err=True)


def exit_not_converged(reason: str) -> NoReturn:
    click.echo(f"Error: {reason}", err=True)
    raise SystemExit(_NOT_CONVERGED)


def client_for(scheduler: str | None) -> AbstractContextManager[Any]:
    if scheduler is None:
        return nullcontext()
    from jaxcure.replicates.cluster import connect

    return connect(scheduler)


def check_output(flag: str, path: Path | None, suffixes: Collection[str]) -> None:
    """Refuse, before any long work, a file that could not be saved."""
    if path is None:
        return
    if path.suffix.lower() not in suffixes:
        *first, last = suffixes
        listed = f"{', '.join(first)} or {last}" if first else last
        raise ValueError(f"{flag} must end in {listed}; got {str(path)!r}.")
    if not path.parent.is_dir():
        raise ValueError(f"{flag} names the folder {str(path.parent)!r}, which does not exist.")
