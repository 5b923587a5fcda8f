import re
import shlex
import shutil
from pathlib import Path

import pytest
from click.testing import CliRunner

from jaxcure.cli import main
from tests.conftest import optimising

pytestmark = pytest.mark.slow

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
LONG_RUNNING = ("selection", "bayesian", "predictions", "neural")


def examples(page, language="python"):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def commands(page):
    lines = "".join(examples(page, "sh")).replace("\\\n", "").splitlines()
    return [shlex.split(line)[1:] for line in lines if line.startswith("jaxcure ")]


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run_and_converge(page, tmp_path, monkeypatch, request):
    """A `ConvergenceWarning` is an error in the tests."""
    monkeypatch.chdir(tmp_path)
    if '"hdsd.csv"' in page.read_text(encoding="utf-8"):
        shutil.copy(request.getfixturevalue("shared") / "data" / "hdsd.csv", tmp_path)
    names = {"__name__": "__main__"}
    with optimising(page.stem in LONG_RUNNING):
        exec("\n".join(examples(page)), names)
    assert "jc" in names


@pytest.mark.parametrize("page", list(filter(commands, PAGES)), ids=lambda page: page.name)
def test_commands_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("plan.toml").write_text("".join(examples(page, "toml")))
    for arguments in commands(page):
        result = CliRunner().invoke(main, arguments, catch_exceptions=False)
        assert (result.exit_code, result.stderr) == (0, ""), arguments


@pytest.mark.quick
def test_links_lead_somewhere():
    for page in PAGES:
        text = page.read_text(encoding="utf-8")
        for file, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", text):
            target = page.parent / file if file else page
            assert target.is_file(), f"{page.name} links to {file}"
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            anchors = [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings]
            assert anchor in ["", *anchors], f"{page.name} links to {file}#{anchor}"
