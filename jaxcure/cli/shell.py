"""What the commands share: options for running replicates, output files and exit codes."""

import ast
import itertools
import os
import re
import shlex
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

import click

from jaxcure.cache.folder import VARIABLE, is_wanted
from jaxcure.cli import console
from jaxcure.cli.own_code import locating_user_errors
from jaxcure.errors import ConvergenceWarning

FILE = click.Path(dir_okay=False, writable=True, path_type=Path)
PLOT_SUFFIXES = (".png", ".pdf", ".svg")

_NOT_CONVERGED = 3
_INTERRUPTED = 130  # the shell's own code for Ctrl-C

Decorator = Callable[[Callable[..., None]], Callable[..., None]]


class BadInput(click.ClickException):
    """A mistake of the user's, shown in one line."""

    exit_code = 2  # as for click's own usage errors


class _Option(click.Option):
    """An option that knows its heading in the help."""

    def __init__(self, *names: Any, heading: str, **settings: Any) -> None:
        super().__init__(*names, **settings)
        self.heading = heading


class Command(click.Command):
    """A command that lists its options under headings, and reports a misuse in one line."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta["command"] = shlex.join(["jaxcure", str(self.name), *args])
        try:
            return super().parse_args(ctx, args)
        except click.UsageError as error:
            raise BadInput(f"{error.format_message()} See 'jaxcure {self.name} --help'.") from None

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        listed = [x for x in self.get_params(ctx) if isinstance(x, click.Option)]
        for heading, options in itertools.groupby(listed, lambda x: getattr(x, "heading", "Help")):
            with formatter.section(heading):
                formatter.write_dl([row for x in options if (row := x.get_help_record(ctx))])


class _Literal(click.ParamType):
    """A number, a list or a dict as Python writes them; or else text."""

    name = "value"

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        try:
            return ast.literal_eval(value.strip())
        except (SyntaxError, ValueError, TypeError):
            return value


class _Numbers(click.ParamType):
    """Numbers separated by commas."""

    name = "t1,t2"

    def convert(self, value: Any, param: Any, ctx: Any) -> list[float]:
        return [click.FLOAT.convert(word, param, ctx) for word in value.split(",")]


LITERAL = _Literal()
NUMBERS = _Numbers()


class _CacheOption(_Option):
    """A flag whose environment variable may also name a folder, which means yes."""

    def value_from_envvar(self, ctx: click.Context) -> Any:
        return is_wanted()


def option(*names: str, **settings: Any) -> Callable[..., Decorator]:
    """Declare an option, to which `section` later gives its heading."""
    return partial(click.option, *names, **{"cls": _Option, **settings})


def kind_option(help: str) -> Callable[..., Decorator]:
    """Declare `--kind`, a kind of prediction whose words may be joined by hyphens."""

    def spelt(context: click.Context, parameter: click.Parameter, kind: str | None) -> str | None:
        return kind and re.sub(r"-(?![^[]*\])", "_", kind)  # not in a label

    return option("--kind", callback=spelt, help=help)


def section(heading: str, *options: Callable[..., Decorator]) -> Decorator:
    """Make a decorator that adds some options to a command, under one heading."""

    def add(command: Callable[..., None]) -> Callable[..., None]:
        for waiting in reversed(options):
            command = waiting(heading=heading)(command)
        return command

    return add


level_option = option(
    "--level",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    metavar="NUMBER",
    default=0.95,
    help="Confidence level.",
)
cache_option = option(
    "--cache/--no-cache",
    default=True,
    envvar=VARIABLE,
    cls=_CacheOption,
    help="Keep compiled code for later commands. JAXCURE_CACHE=off also turns this off.",
)
running_options = section(
    "Running",
    option(
        "--checkpoint",
        type=click.Path(path_type=Path),
        metavar="DIRECTORY",
        help="Keep finished replicates here; the same command goes on from them.",
    ),
    option("--device", help="cpu, gpu, or one of several as in gpu:1."),
    option("--scheduler", metavar="ADDRESS", help="Run replicates on this Dask cluster."),
    option("--progress/--no-progress", default=None, help="By default on in a terminal."),
    cache_option,
)


def command_line() -> str:
    """Give the running command as it was typed."""
    return str(click.get_current_context().meta["command"])


def flag(name: str) -> str:
    """Spell an option's name as the command line does."""
    return "FORMULA" if name == "formula" else f"--{name.replace('_', '-')}"


@contextmanager
def plain_messages() -> Iterator[None]:
    """Show errors and warnings in a line or two, with no traceback. Printing cannot fail inside."""
    try:
        # The summaries already show what a ConvergenceWarning would say.
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            warnings.showwarning = _show_warning
            with console.safe_streams(), locating_user_errors():
                yield
    except (ValueError, OSError, ImportError, MemoryError) as error:
        raise BadInput(_one_line(error)) from error
    except KeyboardInterrupt as error:
        click.echo(" ".join(["\nInterrupted.", *getattr(error, "__notes__", [])]), err=True)
        raise SystemExit(_INTERRUPTED) from None
    except Exception as error:
        if os.environ.get("JAXCURE_TRACEBACK"):
            raise
        raise click.ClickException(
            f"jaxcure itself failed ({type(error).__name__}: {_one_line(error):.300}). Set "
            "JAXCURE_TRACEBACK=1 to see where."
        ) from error


def show_convergence_warnings() -> None:
    """Show them again inside `plain_messages`, for a command that prints no summary."""
    warnings.simplefilter("always", ConvergenceWarning)


def _one_line(error: BaseException) -> str:
    return " ".join([*str(error).splitlines(), *getattr(error, "__notes__", [])])


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    console.complain(f"Warning: {message}")


def exit_not_converged(reason: str) -> NoReturn:
    """Print the reason, and exit with 3."""
    with console.safe_streams():
        console.complain(f"Error: {reason}")
    raise SystemExit(_NOT_CONVERGED)


def client_for(scheduler: str | None) -> AbstractContextManager[Any]:
    """Connect to a Dask scheduler, as a context. Without an address the client is `None`."""
    if scheduler is None:
        return nullcontext()
    from jaxcure.engine.cluster import connect

    return connect(scheduler)


def is_given(name: str) -> bool:
    """Say whether an option was typed, even if its value is 0 or the default."""
    source = click.get_current_context().get_parameter_source(name)
    return source is click.core.ParameterSource.COMMANDLINE


def check_companions(options: Mapping[str, Any], companions: Mapping[str, Sequence[str]]) -> None:
    """Refuse an option that would be ignored without one of some others."""
    for name, needed in companions.items():
        if is_given(name) and not any(options[other] for other in needed):
            raise ValueError(f"{flag(name)} needs {_either(list(map(flag, needed)))}.")


def _either(words: Collection[str]) -> str:
    *first, last = words
    return f"{', '.join(first)} or {last}" if first else last


def check_outputs(
    options: Mapping[str, Any], files: Mapping[str, Collection[str]], inputs: Sequence[str | Path]
) -> None:
    """Refuse, before any long work, a file that could not be saved or would replace another."""
    taken = {Path(path).resolve(): "the input" for path in inputs}
    for name, suffixes in files.items():
        given = options[name]
        for path in given if isinstance(given, tuple) else filter(None, [given]):
            if suffixes and path.suffix.lower() not in suffixes:
                raise ValueError(
                    f"{flag(name)} must end in {_either(suffixes)}; got {str(path)!r}."
                )
            if not path.parent.is_dir():
                folder = str(path.parent)
                raise ValueError(f"{flag(name)} names the folder {folder!r}, which does not exist.")
            if (other := taken.setdefault(path.resolve(), flag(name))) != flag(name):
                raise ValueError(f"{other} and {flag(name)} name the same file.")


def save_figure(draw: Callable[[], Any], target: Any, **settings: Any) -> None:
    """Call `draw` without a display, and save its figure to a path or a stream."""
    import matplotlib

    matplotlib.use("agg")
    from matplotlib import pyplot

    try:
        draw()
        pyplot.savefig(target, dpi=200, **settings)
    finally:
        pyplot.close("all")
