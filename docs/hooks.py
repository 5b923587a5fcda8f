"""What the manual's site needs beyond MkDocs: formulas, folded tables and no outside files.

Formulas are written as GitHub reads them: a fence named `math`, or $`inline`$. They become MathML
when the site is built, so a browser typesets them with no script and no network.
"""

import logging
import re
from itertools import pairwise
from typing import Any
from xml.etree import ElementTree

import griffe
from latex2mathml.converter import convert
from markdown import Extension, Markdown
from markdown.inlinepatterns import InlineProcessor
from markdown.preprocessors import Preprocessor

log = logging.getLogger("mkdocs.hooks")  # under `strict`, a warning fails the build

FUNCTIONS = ("log", "exp", "max")
OPENING = ("(", "{", "[")
CLOSING = (")", "}", "]")
MINUS = "\N{MINUS SIGN}"


def mathml(latex: str, display: str) -> str:
    """Convert a formula, and warn of any command that the converter does not know."""
    converted = convert(latex, display=display)
    if unknown := re.findall(r"\\\w+", converted):
        log.warning("The formula %r has the unknown command %s.", latex, unknown[0])
    root = ElementTree.fromstring(re.sub(r' xmlns="[^"]*"', "", converted, count=1))
    for row in list(root.iter("mrow")):
        _space_as_tex_does(row)
    return ElementTree.tostring(root, encoding="unicode", short_empty_elements=False)


def _space_as_tex_does(row: ElementTree.Element) -> None:
    """The converter leaves "log S" as "logS", and spaces a sign as if it were a subtraction."""
    for left, right in pairwise(list(row)):
        after_operand = left.tag not in ("mo", "mspace") or left.text in CLOSING
        if right.text == MINUS and left.tag == "mo" and not after_operand:
            right.set("form", "prefix")
        before_function = right.text in FUNCTIONS and after_operand
        after_function = left.text in FUNCTIONS and right.text not in OPENING
        if before_function or after_function:
            row.insert(list(row).index(right), ElementTree.Element("mspace", width="0.167em"))


class Blocks(Preprocessor):
    """Typeset the displayed formulas, and let the generated tables be read inside their folds."""

    def run(self, lines: list[str]) -> list[str]:
        text = "\n".join(lines).replace("<details>", '<details markdown="1">')
        return re.sub(r"(?ms)^```math\n(.*?)\n```$", self._displayed, text).split("\n")

    def _displayed(self, found: re.Match) -> str:
        return self.md.htmlStash.store(f'<div class="formula">{mathml(found[1], "block")}</div>')


class InlineFormula(InlineProcessor):
    """Typeset a formula within a line."""

    def handleMatch(self, found: re.Match, data: str) -> tuple[str, int, int]:
        return self.md.htmlStash.store(mathml(found[1], "inline")), *found.span()


class GitHubMarkdown(Extension):
    """Read formulas and folded tables as GitHub does."""

    def extendMarkdown(self, md: Markdown) -> None:
        # After the tables are included, and before fences and backticks are taken for code.
        md.preprocessors.register(Blocks(md), "github_blocks", 28)
        md.inlinePatterns.register(InlineFormula(r"(?<!`)\$`([^`]+)`\$", md), "formula", 200)


class DoctestExamples(griffe.Extension):
    """Show a docstring's `Example:` as code. Griffe does so only under the plural heading."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = re.sub(r"(?m)^Example:$", "Examples:", obj.docstring.value)


def on_config(config: Any) -> None:
    """Add the extension to those that mkdocs.yml lists."""
    config.markdown_extensions.append(GitHubMarkdown())


def on_post_page(output: str, page: Any, **_: Any) -> None:
    """Warn of a page that would load anything from the network, or has a formula left as text."""
    loaded = r'<(?:script|link|img|iframe)\b[^>]*\b(?:src|href)="((?:https?:)?//[^"]*)'
    for address in re.findall(loaded, output):
        log.warning("%s loads %s.", page.file.src_uri, address)
    if "$<code>" in output:
        log.warning("%s has a formula that is not typeset.", page.file.src_uri)
