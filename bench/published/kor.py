"""The sections of the page on Kor (2010)."""

from functools import partial

from bench import checks
from bench.published import Table, tables

TABLES = (
    Table(
        "Kor (2010), Tables 1A, 1B, 2A and 2B",
        "kor-2010-table-2",
        ("incidence", "setting", "slopes"),
        replicates=4000,
    ),
    Table("Kor (2010), Tables 3A and 3B, no tail", "kor-2010-table-3", ("censoring",), "no tail"),
    Table(
        "Kor (2010), Tables 3A and 3B, zero tail", "kor-2010-table-3", ("censoring",), "zero tail"
    ),
    Table("Kor (2010), Tables 4A to 4C", "kor-2010-table-4", ("tau", "setting"), replicates=2000),
)
SECTIONS = {
    "kor-aft": partial(tables, "kor-2010-table-2", among=TABLES),
    "kor-scale": checks.choices,
    "kor-mixture": partial(tables, "kor-2010-table-3", among=TABLES),
    "kor-copula": partial(tables, "kor-2010-table-4", among=TABLES),
}
