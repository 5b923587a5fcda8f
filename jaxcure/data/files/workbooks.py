"""Read the cells of an Excel or OpenDocument sheet."""

import datetime
import io
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import pandas as pd

from jaxcure.data.files.libraries import choose_table, reader_library
from jaxcure.data.files.merges import Merge, SheetRows

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


def read_sheet(content: bytes, path: Path, sheet: str | None) -> tuple[SheetRows, list[Merge]]:
    """Read a sheet's cells by row, and which of them are merged."""
    with reader_library("python_calamine", path, "a workbook") as calamine:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        excel = not _is_open_document(content)
        sheets = {x: book.get_sheet_by_name(x, load_merged_cells=excel) for x in book.sheet_names}
        used = {name: cells for name, cells in sheets.items() if cells.height}
        if sheet is None:  # a single column is a note, and no table
            used = {name: cells for name, cells in used.items() if cells.width > 1} or used
        cells = choose_table(used, sheet, path, "sheet")
        rows = cells.to_python(skip_empty_area=False)
        if excel:
            merges = [
                Merge(range(top + 1, bottom + 2), range(left, right + 1))
                for (top, left), (bottom, right) in cells.merged_cell_ranges
            ]
        else:
            merges = list(_open_document_merges(content, cells.name, len(rows)))
    return {line: list(map(_cell, row)) for line, row in enumerate(rows, 1)}, merges


def _cell(value: Any) -> Any:
    """Convert a whole float to an integer, and a date to a `Timestamp`."""
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return pd.Timestamp(value) if isinstance(value, datetime.date) else value


def _is_open_document(content: bytes) -> bool:
    """Say whether a workbook is OpenDocument's, whatever its file is called."""
    if not content.startswith(b"PK"):  # `.xls` is no zip archive
        return False
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return "content.xml" in archive.namelist()


def _open_document_merges(content: bytes, sheet: str, height: int) -> Iterator[Merge]:
    """Yield an OpenDocument sheet's merges. calamine gives only those of Excel's formats."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        line = 1
        name = None
        for event, element in ElementTree.iterparse(archive.open("content.xml"), ("start", "end")):
            if event == "start" and element.tag == f"{_TABLE}table":
                name = element.get(f"{_TABLE}name")
            elif event == "end" and element.tag == f"{_TABLE}table-row":
                if name == sheet:
                    stop = min(line + _count(element, "rows-repeated"), height + 1)
                    for repeated in range(line, stop):
                        yield from _merges_in_row(element, repeated)
                    line = stop
                element.clear()


def _merges_in_row(row: ElementTree.Element, line: int) -> Iterator[Merge]:
    column = 0
    for cell in row:
        down = _count(cell, "rows-spanned")
        across = _count(cell, "columns-spanned")
        stop = column + _count(cell, "columns-repeated")
        for first in range(column, stop, across) if down * across > 1 else ():
            yield Merge(range(line, line + down), range(first, first + across))
        column = stop


def _count(element: ElementTree.Element, what: str) -> int:
    """Read an OpenDocument count such as `rows-repeated`, which is 1 if absent."""
    return int(element.get(f"{_TABLE}number-{what}", 1))
