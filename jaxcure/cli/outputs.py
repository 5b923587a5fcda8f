"""Results as text, CSV, JSON, Markdown and LaTeX."""

import json
import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from jaxcure.atomic import write_atomically
from jaxcure.cli import console, shell
from jaxcure.version import __version__

if TYPE_CHECKING:
    import pandas as pd

    from jaxcure.results.tables import Summary

SUFFIXES = (".csv", ".json", ".md", ".tex")

table_options = (
    shell.option(
        "--format",
        type=click.Choice(["text", "csv", "json"]),
        default="text",
        help="Of the standard output.",
    ),
    shell.option(
        "--output",
        type=shell.FILE,
        multiple=True,
        help="Save the table as .csv, .md or .tex, or everything as .json. Repeatable.",
    ),
)
report_option = shell.option(
    "--report", type=shell.FILE, help="Save one HTML page of the tables, plots and diagnostics."
)


def described(summary: "Summary") -> dict[str, Any]:
    """Give a summary's title, facts, warning and notes, for a JSON document."""
    words = {"warning": summary.alert or None, "notes": list(summary.notes)}
    return {"title": summary.title, "facts": dict(summary.facts), **words}


def _plain(value: Any) -> Any:
    """Convert a value to JSON's types.

    JSON has no NaN and no infinity. R and Python both read "Inf" as a number.
    """
    if hasattr(value, "to_dict"):
        return _plain(value.to_dict("records"))
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    if isinstance(value, Mapping):
        return {str(name): _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else "Inf" if value > 0 else "-Inf"
    return value if isinstance(value, str | int | float | None) else str(value)


def rendered(kind: str, table: "pd.DataFrame", document: Mapping[str, Any]) -> str:
    """Write the table as `csv`, `md` or `tex`, or the whole document as `json`."""
    from jaxcure.results import markup
    from jaxcure.results.tables import as_cells

    if kind == "json":
        whole = {"jaxcure": __version__, "command": shell.command_line(), **document}
        return json.dumps(_plain(whole), indent=2, allow_nan=False) + "\n"
    if kind == "csv":
        return markup.spreadsheet(table)
    words = table.select_dtypes(exclude="number").columns
    return (markup.markdown if kind == "md" else markup.latex)(as_cells(table), words)


def beside_rows(table: "pd.DataFrame", rows: "pd.DataFrame") -> "pd.DataFrame":
    """Replace the column `row` of a table of predictions by those rows' own columns."""
    # As `time` in new rows, which is not the time of the prediction.
    rows = rows.loc[table["row"]].rename(columns=lambda x: f"{x}_given" if x in table else x)
    return rows.reset_index(drop=True).join(table.drop(columns="row"))


def save_text(path: Path, text: str) -> None:
    """Save text as UTF-8, atomically."""
    write_atomically(path, console.as_utf8(text))


def deliver(options: Mapping[str, Any], table: "pd.DataFrame", document: Mapping[str, Any]) -> None:
    """Write a result to every `--output`, and then print it, unless the format is text."""
    try:
        for path in options["output"]:
            save_text(path, rendered(path.suffix.lower()[1:], table, document))
    finally:  # a file that cannot be saved must not cost the printed result too
        if options["format"] != "text":
            console.show_data(rendered(options["format"], table, document))


def deliver_summary(
    options: Mapping[str, Any],
    summary: "Summary",
    table: "pd.DataFrame",
    document: Mapping[str, Any],
) -> None:
    """Deliver a table in place of a summary's own, with its facts, warning and notes."""
    say(options, replace(summary, table=None if options["output"] else table).text())
    if summary.alert and options["format"] == "csv":  # which has no place for it
        console.complain(f"Warning: {summary.alert}")
    deliver(options, table, {**described(summary), **document})


def say(options: Mapping[str, Any], text: str) -> None:
    """Print a message, but only if the format is text."""
    if options["format"] == "text":
        console.show(text)


def say_saved(options: Mapping[str, Any], *names: str) -> None:
    """List the files that were saved: every `--output`, and those of the named options."""
    if saved := [*options["output"], *filter(None, (options[name] for name in names))]:
        say(options, f"\nSaved {', '.join(map(str, saved))}")
