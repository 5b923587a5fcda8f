"""Find the groups of subjects that a model's terms set apart, and refuse those that are small.

A fit's covariances are sums over the rows of products of two columns. So they can give away a sum
over any group that one term picks out, and over those whom two such groups share.
"""

from collections.abc import Iterator
from itertools import combinations
from typing import NoReturn

import numpy as np
import pandas as pd

from jaxcure.data.algebra import is_literal
from jaxcure.data.cohort import Cohort
from jaxcure.data.encoder import Encoder
from jaxcure.data.expressions.categorical import as_series
from jaxcure.data.factors import factor_values
from jaxcure.data.table import plain, select
from jaxcure.errors import DataError

# Above this, one row outweighs all the others together in some combination of the columns.
_MOST_LEVERAGE = 0.5
_RANK_TOLERANCE = 1e-10
FEWER_GROUPS = "Merge rare levels, leave out a term, or lower coarsen."


def refuse_coarsening(reason: str) -> NoReturn:
    """Raise the error for data from which no coarsened file can be made."""
    raise DataError(f"The fit cannot be coarsened. {reason}")


def unit_codes(cohort: Cohort) -> np.ndarray:
    """Number what counts as one subject. A cluster or a frailty's group may be one person."""
    arrays = cohort.arrays
    given = (x for x in (arrays.cluster, arrays.subject, arrays.group) if x is not None)
    return np.asarray(next(given, np.arange(len(cohort.rows))))


def unit_words(cohort: Cohort) -> str:
    """Name what `unit_codes` numbers, in the plural."""
    return "subjects" if cohort.unit_column is None else f"values of {cohort.unit_column!r}"


def count_units(codes: np.ndarray) -> int:
    """Count the different codes."""
    return int(np.count_nonzero(np.bincount(codes)))


def strata_of(cohort: Cohort) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each stratum's rows as a mask, under words such as `" where site=2"`, or none."""
    for code, name in enumerate(cohort.strata.names):
        yield f" where {name}" if name else "", cohort.stratum == code


def term_groups(cohort: Cohort) -> dict[str, np.ndarray]:
    """Give the different groups that the terms set apart, as masks under their descriptions."""
    found: dict[bytes, tuple[str, np.ndarray]] = {}
    cells = (cell for x in cohort.encoders.values() for cell in _cells(x, cohort.rows))
    for name, members in (*cells, *_exceptions(cohort)):
        found.setdefault(np.packbits(members).tobytes(), (name, members))
    return dict(found.values())


def _cells(encoder: Encoder, rows: pd.DataFrame) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the cells of each term's factors. A number with two values counts as a factor."""
    frame = plain(select(rows, encoder.dtypes))
    levelled = encoder.levels
    for term in encoder.terms.terms:
        discrete = {}
        for factor in (x for x in term.factors if not is_literal(x)):
            values = factor_values(factor, frame, encoder.learnt)
            name = str(factor.expr)
            if name in levelled or (np.ndim(values) == 1 and as_series(values).nunique() <= 2):
                discrete[name] = as_series(values).to_numpy(object)
        if discrete:
            codes, cells = pd.MultiIndex.from_arrays(list(discrete.values())).factorize()
            for code, cell in enumerate(cells):
                pairs = zip(discrete, cell, strict=True)
                yield " and ".join(f"{name} = {level}" for name, level in pairs), codes == code


def _columns(cohort: Cohort) -> Iterator[tuple[str, np.ndarray]]:
    """Yield every column of the designs, and the offsets."""
    for part, encoder in cohort.encoders.items():
        yield from zip(encoder.names, np.asarray(cohort.arrays.design[part]).T, strict=True)
        yield f"the {part} offset", np.asarray(cohort.arrays.offset[part])


def _exceptions(cohort: Cohort) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the rows that differ from the rest, in each column that is mostly one value."""
    for name, column in _columns(cohort):
        usual = np.median(column)
        if 0 < np.mean(column != usual) < 0.5:
            yield f"{name} other than {usual:g}", column != usual


def refuse_small_groups(cohort: Cohort, least: int) -> None:
    """Refuse data in which the terms or the strata set fewer than `least` subjects apart."""
    unit = unit_codes(cohort)

    def require(members: np.ndarray, words: str, remedy: str = FEWER_GROUPS) -> None:
        if 0 < (count := count_units(unit[members])) < least:
            refuse_coarsening(
                f"The {unit_words(cohort)} with {words} number {count:,}, which is under "
                f"{least:,}. {remedy}"
            )

    for where, members in strata_of(cohort):
        require(members & cohort.arrays.event, f"an event{where}", "Merge strata or lower coarsen.")
    groups = term_groups(cohort)
    for name, members in groups.items():
        require(members, name)
    # A file lists the levels of a categorical column, even if no term has them all.
    for encoder in cohort.encoders.values():
        for name, kind in encoder.dtypes.items():
            for level in getattr(kind, "categories", ()):
                require((cohort.rows[name] == level).to_numpy(), f"{name} = {level}")
    _refuse_outliers(cohort)
    for (first, some), (second, others) in combinations(groups.items(), 2):
        require(some & others, f"both {first} and {second}")
    for where, members in strata_of(cohort):
        for name, some in groups.items():
            require(some & members, f"{name}{where}")


def _refuse_outliers(cohort: Cohort) -> None:
    """Refuse a row that some combination of the columns nearly singles out."""
    columns = pd.DataFrame(np.column_stack([column for _, column in _columns(cohort)]))
    columns = columns.loc[:, columns.nunique() > 1]
    stratum = cohort.stratum
    leverage = 1 / np.bincount(stratum)[stratum]
    if columns.shape[1]:
        centred = (columns - columns.groupby(stratum).transform("mean")) / columns.std()
        directions, sizes, _ = np.linalg.svd(centred.to_numpy(), full_matrices=False)
        leverage += np.sum(directions[:, sizes > _RANK_TOLERANCE * sizes[0]] ** 2, axis=1)
    if leverage.max() > _MOST_LEVERAGE:
        refuse_coarsening(
            f"The terms single out row {cohort.rows.index[leverage.argmax()]}, whose leverage is "
            f"{leverage.max():.2f}. Transform an extreme covariate, or use fewer terms."
        )
