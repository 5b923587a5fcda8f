import re
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run_and_converge(page, tmp_path, monkeypatch, request):
    """A `ConvergenceWarning` is an error in the tests."""
    monkeypatch.chdir(tmp_path)
    if '"hdsd.csv"' in page.read_text(encoding="utf-8"):
        shutil.copy(request.getfixturevalue("shared") / "data" / "hdsd.csv", tmp_path)
    names = {}
    exec("\n".join(examples(page)), names)
    assert "jc" in names


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https:)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).is_file(), f"{page.name} links to {target}"
