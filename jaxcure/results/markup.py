"""Tables as Markdown, LaTeX and CSV. Users' text stays text in each."""

import math
import re
from collections.abc import Container

import pandas as pd

_HEADINGS = {"sd": "SD", "mean_se": "Mean SE", "rmse": "RMSE"}
_HEADINGS |= {x: x.capitalize() for x in ("model", "part", "term", "truth", "failed")}
_HEADINGS |= {x: x.capitalize() for x in ("bias", "coverage", "power", "efficiency", "selected")}
_WORDS = ("Model", "Part", "Term")
_FORMULA = re.compile(r"[\t\r]|\s*[-+=@]")
_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # At the start of a row these would be read as arguments of the line break.
    "[": "{[}",
    "*": "{*}",
}


def with_errors(table: pd.DataFrame) -> pd.DataFrame:
    """Format a study's table as text, with each Monte Carlo error in brackets after its figure."""
    cells = {}
    for name in table.columns[~table.columns.str.endswith("_mcse")]:
        heading = _HEADINGS.get(name, name)
        if f"{name}_mcse" in table:
            # A row's scale is its SD, so that terms in small units keep their digits.
            free = name in ("coverage", "power", "efficiency", "selected")
            scales = [1.0] * len(table) if free else table.get("sd", [1.0] * len(table))
            cells[heading] = list(map(_figure, table[name], table[f"{name}_mcse"], scales))
        else:
            cells[heading] = [_plain(value) for value in table[name].tolist()]
    return pd.DataFrame(cells)


def _figure(value: float, error: float, scale: float) -> str:
    if math.isnan(value):
        return ""
    digits = max(3, 1 - math.floor(math.log10(scale))) if 0 < scale < math.inf else 3
    return f"{value:z.{digits}f}" + ("" if math.isnan(error) else f" ({error:.{digits}f})")


def _plain(value: object) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.4g}"
    return " ".join(str(value).split())


def spreadsheet(table: pd.DataFrame) -> str:
    """Write a table as CSV, with an apostrophe before text that would be run as a formula."""

    def inert(value: object) -> object:
        return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value

    table = table.rename(columns=inert)
    for position in (k for k, dtype in enumerate(table.dtypes) if dtype.kind == "O"):
        table.isetitem(position, table.iloc[:, position].map(inert))
    return table.to_csv(index=False, lineterminator="\n")


def markdown(cells: pd.DataFrame, words: Container[str] = _WORDS) -> str:
    """Write text cells as a Markdown table. `words` are the columns to set flush left."""

    def line(row: list[str]) -> str:
        escaped = (re.sub(r"([\\`*_<>|\[\]$&~])", r"\\\1", _plain(cell)) for cell in row)
        return f"| {' | '.join(escaped)} |\n"

    rule = "|" + "".join("---|" if name in words else "---:|" for name in cells) + "\n"
    return line(list(cells)) + rule + "".join(map(line, cells.to_numpy().tolist()))


def latex(cells: pd.DataFrame, words: Container[str] = _WORDS) -> str:
    """Write text cells as a booktabs `tabular`. `words` are the columns to set flush left."""

    def line(row: list[str]) -> str:
        escaped = ("".join(_LATEX.get(c, c) for c in _plain(cell)) for cell in row)
        return " & ".join(re.sub(r"^-(?=\d)", "$-$", cell) for cell in escaped) + r" \\"

    alignment = "".join("l" if name in words else "r" for name in cells)
    head = [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule", line(list(cells)), r"\midrule"]
    body = map(line, cells.to_numpy().tolist())
    return "\n".join([*head, *body, r"\bottomrule", r"\end{tabular}", ""])
