"""The manual: its examples run, what it shows is what they print, and nothing public is missing."""

import re
import shutil
from pathlib import Path

import pytest

import jaxcure as jc
from bench import chart, tutorials
from bench.__main__ import GROUPS
from bench.pages import DOCS, TABLES
from tests.conftest import optimising

ROOT = DOCS.parent
MANUAL = [page for page in sorted(DOCS.rglob("*.md")) if TABLES not in page.parents]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *MANUAL]
GUIDES = [page for page in PAGES if page not in tutorials.PAGES]
# The sections, by their headings, whose examples run for longer than they compile.
LONG_RUNNING = {
    "Comparing likelihoods",
    "An example",
    *("Results and predictions", "Predictions"),
    *("Neural networks", "Your own network"),
}


def read(page):
    return page.read_text(encoding="utf-8")


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def examples(text, language="python"):
    return "\n".join(re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL))


def sections(page):
    """Each main heading, with the text under it."""
    for section in re.split(r"^(?=## )", read(page), flags=re.MULTILINE):
        yield section.partition("\n")[0].lstrip("# "), section


@pytest.mark.slow
@pytest.mark.parametrize("page", [x for x in GUIDES if examples(read(x))], ids=name_of)
def test_examples_run_and_converge(page, tmp_path, monkeypatch, request):
    """A `ConvergenceWarning` is an error in the tests."""
    monkeypatch.chdir(tmp_path)
    if '"hdsd.csv"' in read(page):
        shutil.copy(request.getfixturevalue("shared") / "data" / "hdsd.csv", tmp_path)
    names = {"__name__": "__main__"}
    for heading, text in sections(page):
        with optimising(heading in LONG_RUNNING):
            exec(examples(text), names)
    assert "jc" in names


def test_the_long_running_sections_exist():
    assert {heading for page in GUIDES for heading, _ in sections(page)} >= LONG_RUNNING


def commands(page):
    return tutorials.commands(examples(read(page), "sh"))


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(commands, GUIDES)), ids=name_of)
def test_commands_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("plan.toml").write_text(examples(read(page), "toml"))
    for arguments in commands(page):
        assert tutorials.run_command(arguments), arguments


def stale_lines(page):
    shown = read(page).splitlines()
    printed = tutorials.rerun(page).text.splitlines()
    stale = [pair for pair in zip(shown, printed, strict=False) if not tutorials.agree(*pair)]
    return stale + [("The number of lines", "differs")] * (len(shown) != len(printed))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.* They are counted as failed")  # the output shows that count
@pytest.mark.parametrize("page", tutorials.PAGES, ids=name_of)
def test_a_tutorial_shows_what_its_code_prints(page):
    assert stale_lines(page) == [], "Run `make figures`, and check the sentences about the output."


@pytest.mark.parametrize(
    ("shown", "is_stale"),
    [
        ("arm 0.667 1.2e-05 40", False),
        ("arm    0.666 1.3e-05 40", False),
        ("arm 0.665 1.2e-05 40", True),
        ("arm -0.667 1.2e-05 40", True),
        ("arm 0.667 1.2e-06 40", True),
        ("arm 0.667 1.2e-05 41", True),
        ("age 0.667 1.2e-05 40", True),
        ("arm 0.667 1.2e-05", True),
        ("arm 0.667 1.2e-05 40\nmore", True),
    ],
)
def test_only_the_last_digit_of_an_output_may_differ(shown, is_stale, tmp_path):
    code = "print(f'arm {2 / 3:.3f} 1.2e-05 40')"
    (page := tmp_path / "page.md").write_text(f"```python\n{code}\n```\n\n```text\n{shown}\n```\n")
    assert bool(stale_lines(page)) == is_stale


def test_a_picture_needs_code_that_draws_it(tmp_path):
    (page := tmp_path / "page.md").write_text("```python\npass\n```\n\n![A curve](curve.png)\n")
    with pytest.raises(RuntimeError, match="draws nothing"):
        tutorials.rerun(page)


def test_the_chart_draws_each_peer_that_was_timed():
    table = """
| Model | Data | ms | Peer | Its ms | Ratio |
| --- | --- | --- | --- | --- | --- |
| Mixture | a | 0.25 | smcure 2.1 | 1,998.0 | 7,639 |
| Cox | a | 0.1 | survival, not installed |  |  |
"""
    (ax,) = chart.draw(chart.read_table(table)).axes
    assert [list(line.get_xdata()) for line in ax.lines] == [[0.25, 1998]]
    assert [x.get_text()[:5] for x in ax.texts] == ["jaxcu", "smcur", "7,600"]


def test_the_api_reference_has_every_public_name():
    """The package imports its names lazily, so the site's builder cannot list them itself."""
    pages = "".join(map(read, (DOCS / "reference" / "api").glob("*.md")))
    documented = re.findall(r"^::: jaxcure\.(\S+)$", pages, re.MULTILINE)
    shared_methods = [f"MixtureCure.{x}" for x in ("fit", "path", "arrays", "estimate")]
    public = [*jc.__all__, *(f"extend.{name}" for name in jc.extend.__all__), *shared_methods]
    assert sorted(documented) == sorted(public)


def test_make_runs_every_group_of_tables():
    groups = re.search(r"^VALIDATION := ((?:.*\\\n)*.*)", read(ROOT / "Makefile"), re.MULTILINE)[1]
    assert sorted(["benchmarks", *groups.replace("\\", "").split()]) == sorted(GROUPS)


def test_links_lead_somewhere():
    """As GitHub reads them. `make docs` checks those of the site, which lacks the README."""
    for page in PAGES:
        for file, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", read(page)):
            target = page.parent / file if file else page
            assert target.is_file(), f"{name_of(page)} links to {file}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", read(target), re.MULTILINE)
                anchors = [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings]
                assert anchor in anchors, f"{name_of(page)} links to {file}#{anchor}"
