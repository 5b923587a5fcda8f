"""Read a delimited text file into a table."""

import codecs
import csv
import io
import unicodedata
from pathlib import Path

import pandas as pd

from jaxcure.errors import DataError

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Fewer than pandas' own list, in which a level named "None" would be missing.
_MISSING = ["", "NA", "N/A", "NaN", "nan", "NULL", "#N/A", "."]
LOGICAL = {"true": "1", "false": "0"}


def _decode(path: Path) -> str:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise DataError(f"{path} cannot be read: {error.strerror}.") from error
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8-sig")
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise DataError(f"Line {line} of {path} is not UTF-8. Save it as CSV UTF-8.") from error
    if "\0" in text:
        raise DataError(f"{path} is not UTF-8 text. Save it as CSV UTF-8.")
    return unicodedata.normalize("NFC", text)


def _typed(column: pd.Series) -> pd.Series:
    column = column.str.strip()
    column = column.mask(column.isin(_MISSING))
    logical = column.str.lower().map(LOGICAL)
    if logical.count() == column.count():
        column = logical
    try:
        return pd.to_numeric(column)
    except ValueError:
        return column


def read_table(path: Path) -> pd.DataFrame:
    """Read comma-, semicolon- or tab-separated text. Rows are labelled by their line numbers."""
    text = _decode(path)
    first_line = next((line for line in text.splitlines() if line.strip()), "")
    delimiter = max(",;\t", key=first_line.count)
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    try:
        numbered = [(reader.line_num, row) for row in reader]
    except csv.Error as error:
        raise DataError(f"Line {reader.line_num} of {path} cannot be read: {error}.") from error
    records = {line: row for line, row in numbered if any(cell.strip() for cell in row)}
    if not records:
        raise DataError(f"{path} is empty.")
    header = [name.strip() for name in records.pop(min(records))]
    for line, row in records.items():
        if len(row) != len(header):
            raise DataError(
                f"Line {line} of {path} has {len(row)} fields, but its header has {len(header)}. "
                "The file must start with one line of column names, and every row must be whole."
            )
    frame = pd.DataFrame(list(records.values()), list(records), header, dtype=object)
    return frame.apply(_typed)
