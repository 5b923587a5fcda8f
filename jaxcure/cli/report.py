"""One self-contained HTML page. It has no script and loads nothing, and users' text stays text."""

import base64
import datetime
import io
import math
import re
from collections.abc import Callable, Iterable
from html import escape
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd

from jaxcure.cli import outputs, shell
from jaxcure.results.tables import Summary, as_cells
from jaxcure.version import __version__

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2128; background: #fff;
  max-width: 70rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word; }
h1 { font-size: 1.7rem; line-height: 1.25; margin-bottom: .2rem; }
h2 { font-size: 1.2rem; margin: 2.4rem 0 .6rem; border-bottom: 1px solid #d6dbe1; }
dl { display: grid; grid-template-columns: fit-content(40%) 1fr; gap: .1rem 1.2rem; }
dt, .note, .made { color: #57606a; }
dd { margin: 0; overflow-wrap: anywhere; }
.table { container-type: inline-size; font-size: 14px; margin: 1rem 0; }
.caption { font-weight: 600; margin: 1.2rem 0 -.7rem; break-after: avoid; }
table { border-collapse: collapse; font-size: inherit; font-variant-numeric: tabular-nums;
  border-top: 2px solid; border-bottom: 2px solid; }
th, td { padding: .2rem .75ch; text-align: right; }
th { border-bottom: 1px solid; vertical-align: bottom; }
.words { text-align: left; }
td.number { white-space: nowrap; }
.long { overflow-wrap: anywhere; min-width: 16ch; }
tbody tr:nth-child(even) { background: #f5f7f9; }
.note { margin: .4rem 0; max-width: 50rem; }
.alert { background: #fff4e5; border-left: 4px solid #c2410c; padding: .6rem .9rem; }
pre { background: #f5f7f9; padding: .8rem; white-space: pre-wrap; overflow-wrap: anywhere; }
img { display: block; max-width: 100%; margin: 1.5rem 0; }
@media print {
  body { font-size: 12px; margin: 0; padding: 0; }
  .table { font-size: 10px; }
  img { max-height: 11cm; }
  img, tr, .table { break-inside: avoid; }
  h2 { break-after: avoid; }
}
"""
# With too little room for a table's columns, each row becomes a block of labelled figures.
_STACKED = """
@container (width < {width}ch) {{ .w{width} {{
  display: block;
  & thead {{ display: none; }}
  & tbody {{ display: block; }}
  & tr {{ display: flex; flex-wrap: wrap; padding: .4rem 0; }}
  & td {{ min-width: 9ch; padding-block: .1rem; text-align: left; overflow-wrap: anywhere; }}
  & td::before {{ content: attr(data-column); display: block; color: #57606a; font-size: 85%; }}
}} }}
"""
_FIGURE = re.compile(r"([-+<,.()\de ]|nan|inf|to)*")  # which is set flush right
# In widths of a digit.
_PADDING = 1.5
_LONGEST_WORD = 24
_BROKEN_WORD = 16
_BOLD_LETTER = 1.1
_WIDE_LETTER = 1.6
_NARROW_LETTER = 0.75


def _least_width(texts: Iterable[str]) -> float:
    """Bound the width of the longest word in some texts, in widths of a digit."""
    words = (word for text in texts for word in text.split())
    return max((sum(map(_letter_width, word)) for word in words), default=0)


def _letter_width(letter: str) -> float:
    wide = letter in "mw%<>=+&@#" or letter.isupper() or not letter.isascii()
    return _WIDE_LETTER if wide else _NARROW_LETTER if letter in "fijlrt.,:()[]" else 1


def _html_table(table: pd.DataFrame) -> tuple[str, int]:
    """Write a table as HTML with its text escaped, and give the least width of its columns."""
    headings = []
    columns = []
    total = 0.0
    for name, texts in as_cells(table).items():
        width = _least_width(texts)
        classes = [] if all(map(_FIGURE.fullmatch, texts)) else ["words"]
        if not classes and not any(" " in text for text in texts):
            classes.append("number")  # or a line could end within 1e-05
        elif width > _LONGEST_WORD:
            classes.append("long")
            width = _BROKEN_WORD
        total += max(width, _BOLD_LETTER * _least_width([str(name).replace("_", "_ ")])) + _PADDING
        how = f'class="{" ".join(classes)}"'
        label = escape(str(name))
        headings.append(f'<th scope="col" {how}>{label.replace("_", "_<wbr>")}</th>')
        columns.append([f'<td {how} data-column="{label}">{escape(x)}</td>' for x in texts])
    least = math.ceil(total)
    body = "\n".join(f"<tr>{''.join(row)}</tr>" for row in zip(*columns, strict=True))
    head = f"<thead><tr>{''.join(headings)}</tr></thead>"
    return f'<table class="w{least}">{head}<tbody>{body}</tbody></table>', least


class Report:
    """An HTML page, built up piece by piece."""

    def __init__(self, title: str, subject: str) -> None:
        self._title = title
        self._subject = subject
        self._pieces = list[str]()
        self._widths = set[int]()

    def heading(self, text: str) -> None:
        """Begin a section."""
        self._pieces.append(f"<h2>{escape(text)}</h2>")

    def notes(self, notes: Iterable[str], kind: str = "note") -> None:
        """Add a paragraph for each note that is not empty. `kind` is its CSS class."""
        self._pieces += [f'<p class="{kind}">{escape(note)}</p>' for note in notes if note]

    def table(self, table: pd.DataFrame, caption: str = "") -> None:
        """Add a table, which shows all its columns however narrow the page is."""
        markup, width = _html_table(table)
        self._widths.add(width)
        self.notes([caption], "caption")
        self._pieces.append(f'<div class="table">{markup}</div>')

    def summary(self, summary: Summary) -> None:
        """Add a summary's warning, facts, table and notes."""
        self.notes([summary.alert and f"Warning: {summary.alert}"], "alert")
        facts = (f"<dt>{escape(k)}</dt><dd>{escape(v)}</dd>" for k, v in summary.facts.items())
        self._pieces.append(f"<dl>{''.join(facts)}</dl>")
        if summary.table is not None and len(summary.table):
            self.table(summary.table)
        self.notes(summary.notes)

    def figure(self, draw: Callable[[], Any], description: str) -> None:
        """Call `draw`, and embed its figure as SVG."""
        image = io.BytesIO()
        shell.save_figure(draw, image, format="svg")
        source = f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"
        self._pieces.append(f'<img alt="{escape(description)}" src="{source}">')

    def save(self, path: Path) -> None:
        """Write the page, with the command and the versions at its foot."""
        made = f"{datetime.date.today()}, by jaxcure {__version__} with JAX {version('jax')}"
        style = _STYLE + "".join(_STACKED.format(width=x) for x in sorted(self._widths))
        page = [
            '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{escape(self._title)}</title><style>{style}</style></head><body>",
            f'<h1>{escape(self._title)}</h1><p class="made">{escape(self._subject)}</p>',
            *self._pieces,
            f"<h2>Command</h2><pre>{escape(shell.command_line())}</pre>",
            f'<p class="made">Made on {made}.</p></body></html>\n',
        ]
        outputs.save_text(path, "\n".join(page))
