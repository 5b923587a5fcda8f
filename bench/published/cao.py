"""The sections of the page on Cao (2024)."""

from functools import partial
from typing import Any

import jaxcure as jc
from bench.published import Table, cao_stopping, cao_wilms, tables

# No table has quite Cao's estimator. Their standard errors are the bootstrap's, their spline has
# another knot and end, and their EM stops by a rule that is not given.
_table = partial(Table, same=False)
_AXES = ("tail", "follow_up", "noise")


def _chapter_3(k: int, title: str, rows: str, replicates: int, **options: Any) -> Table:
    name = f"cao-2024-table-3-{k}"
    return _table(
        f"Cao (2024), Table 3.{k}, {title}", name, _AXES, None, rows, replicates, **options
    )


def _no_tail(k: int, title: str, rows: str, replicates: int, by_fit: bool = False) -> Table:
    models = jc.scenarios.get(f"cao-2024-table-3-{k}", tail="none").model
    return _chapter_3(k, title, rows, replicates, models=models, by_fit=by_fit)


def _table_2_1(n: int, ods: bool, replicates: int) -> Table:
    """The larger cohorts have a phase two of twice the size, and are run without `joint`."""
    srs, supplement = (400, 25) if n <= 5000 else (800, 50)
    sizes = {"srs": srs, "supplement": supplement}
    models = jc.scenarios.get("cao-2024-table-2-1", **sizes).model
    if ods:
        tails = jc.Cuts([0.3, 0.7], quantiles=True)
        plan = {"cuts": tails, "sizes": (srs, 2 * supplement)}
        design = jc.FADS("srs", {"x": None}, "stratum", estimator="ods", **plan)
        models = {"ods": (models["cohort"], {"design": design})}
    return _table(
        f"Cao (2024), Table 2.1, {'ODS, ' * ods}N = {n:,}",
        "cao-2024-table-2-1",
        ("censoring", "noise"),
        rows=f"n == {n} and model {'==' if ods else '!='} 'ods'",
        replicates=replicates,
        published_replicates=500,
        parameters=sizes,
        models=models if ods or n > 5000 else None,
        resumes=n > 5000 and not ods,
    )


_TABLES = {
    "cao-case-cohort": [_chapter_3(k, "zero tail", "tail == 'zero'", 1000) for k in (1, 2, 3, 4)],
    "cao-no-tail": [
        _no_tail(1, "no tail, short follow-up", "tail == 'none' and follow_up == 4.5", 1000),
        _no_tail(1, "no tail, long follow-up", "tail == 'none' and follow_up == 11", 400),
        _no_tail(2, "no tail", "tail == 'none'", 400),
    ],
    "cao-odds-fits": [
        _no_tail(k, "no tail, ten starts", "tail == 'none' and model == 'ipw'", 200, by_fit=True)
        for k in (3, 4)
    ],
    "cao-odds-studies": [_no_tail(k, "no tail, one start", "tail == 'none'", 400) for k in (3, 4)],
    "cao-fads": [_table_2_1(3000, False, 500), _table_2_1(5000, False, 250)],
    "cao-fads-larger": [_table_2_1(n, False, 100) for n in (6000, 10_000)],
    "cao-ods": [_table_2_1(n, True, 500) for n in (3000, 5000, 6000, 10_000)],
}
SECTIONS = {name: partial(tables, "cao", among=tuple(among)) for name, among in _TABLES.items()}
SECTIONS |= {"cao-stopping": cao_stopping.main, "cao-wilms": cao_wilms.main}
