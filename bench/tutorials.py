"""Run the README and the tutorials, and write what their code prints and draws into them.

A `text` block straight after a block of code shows what that code prints. A picture straight after
either is the figure that the code draws. Run `python -m bench.tutorials`, with or without pages.
"""

import io
import re
import shlex
import sys
import tempfile
from collections.abc import Callable
from contextlib import chdir, redirect_stdout
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
from click.testing import CliRunner
from matplotlib.figure import Figure

from bench.pages import DOCS
from bench.pictures import save_picture
from jaxcure.cli import main as jaxcure

PAGES = [DOCS.parent / "README.md", *sorted((DOCS / "tutorials").glob("*.md"))]
_STEP = re.compile(
    r"^```(?P<language>python|sh)\n(?P<code>(?:(?!```).*\n)*)```\n"
    r"(?:\n```text\n(?P<output>(?:(?!```).*\n)*)```\n)?"
    r"(?:\n!\[[^\]]*\]\((?P<picture>[^)]*)\))?",
    re.MULTILINE,
)
_NUMBER = re.compile(r"(-?\d+(?:\.\d+)?(?:e[-+]?\d+)?)")


class Rerun(NamedTuple):
    text: str  # the page, with what its code prints now
    figures: dict[Path, Figure]


def commands(script: str) -> list[list[str]]:
    """The arguments of each line of a shell script that calls jaxcure."""
    lines = script.replace("\\\n", "").splitlines()
    return [shlex.split(line)[1:] for line in lines if line.startswith("jaxcure ")]


def run_command(arguments: list[str]) -> str:
    """What the command prints. It must succeed without a warning."""
    result = CliRunner().invoke(jaxcure, arguments, catch_exceptions=False)
    if result.exit_code or result.stderr:
        raise RuntimeError(f"{arguments} exited with {result.exit_code}: {result.stderr}")
    return result.stdout


def rerun(page: Path) -> Rerun:
    """Run a page's code from top to bottom, in an empty folder."""
    names = {"__name__": "__main__"}
    figures = {}

    def run(step: re.Match) -> str:
        plt.close("all")
        with redirect_stdout(io.StringIO()) as printed:
            if step["language"] == "python":
                exec(step["code"], names)
            else:
                print(*map(run_command, commands(step["code"])), sep="")
        if step["picture"]:
            if not plt.get_fignums():
                raise RuntimeError(f"The code above {step['picture']} draws nothing.")
            figures[(page.parent / step["picture"]).resolve()] = plt.gcf()
        if step["output"] is None:
            return step[0]
        output = "".join(f"{x.rstrip()}\n" for x in printed.getvalue().strip("\n").splitlines())
        start, end = (position - step.start() for position in step.span("output"))
        return step[0][:start] + output + step[0][end:]

    text = page.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        return Rerun(_STEP.sub(run, text), figures)


def agree(shown: str, printed: str) -> bool:
    """Whether two lines differ at most in spacing, and by one in the last digit of a decimal.

    That digit may be rounded either way on another processor.
    """
    ours, theirs = (_NUMBER.split(line) for line in (shown, printed))
    checks: list[Callable[[str, str], bool]] = [_same_words, _same_number]
    return len(ours) == len(theirs) and all(
        checks[k % 2](a, b) for k, (a, b) in enumerate(zip(ours, theirs, strict=True))
    )


def _same_words(shown: str, printed: str) -> bool:
    return shown.split() == printed.split()


def _same_number(shown: str, printed: str) -> bool:
    digits, _, exponent = shown.partition("e")
    decimals = len(digits.partition(".")[2])
    unit = 10.0 ** (int(exponent or 0) - decimals) if decimals else 0
    return abs(float(shown) - float(printed)) <= 1.5 * unit


def main(pages: list[Path]) -> None:
    plt.switch_backend("Agg")
    for page in pages:
        text, figures = rerun(page)
        page.write_text(text, encoding="utf-8")
        for path, figure in figures.items():
            save_picture(figure, path)
        print(f"Wrote {page.name}", *(path.name for path in figures), sep=", ", flush=True)


if __name__ == "__main__":
    main([Path(x).resolve() for x in sys.argv[1:]] or PAGES)
