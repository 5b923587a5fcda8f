"""The sections of the page on Cao (2024)."""

from functools import partial

from bench.published import Table, tables

_CAO = ("tail", "follow_up", "noise")
TABLES = (
    *(
        Table(
            f"Cao (2024), Table 3.{k}, zero tail",
            f"cao-2024-table-3-{k}",
            _CAO,
            None,
            "tail == 'zero'",
            1000,
        )
        for k in (1, 2, 3, 4)
    ),
    Table(
        "Cao (2024), Table 3.1, no tail", "cao-2024-table-3-1", _CAO, None, "tail == 'none'", 1000
    ),
    *(
        Table(
            f"Cao (2024), Table 2.1, N = {n:,}",
            "cao-2024-table-2-1",
            ("censoring", "noise"),
            None,
            f"n == {n}",
            replicates,
            500,
        )
        for n, replicates in ((3000, 500), (5000, 250))
    ),
)
SECTIONS = {
    "cao-case-cohort": partial(tables, "cao-2024-table-3", among=TABLES),
    "cao-fads": partial(tables, "cao-2024-table-2", among=TABLES),
}
