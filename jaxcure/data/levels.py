"""Keep a blank from renaming a factor's levels, from 2 to 2.0."""

import re
from collections.abc import Collection

import pandas as pd

from jaxcure.data.expressions.names import columns_in
from jaxcure.data.layout import Layout
from jaxcure.data.table import positions_of

_POINT_ZERO = re.compile(r"(?<=\d)\.0(?=[\],])")


def with_whole_levels(frame: pd.DataFrame, layout: Layout) -> pd.DataFrame:
    """Restore the integer type of columns whose whole numbers name levels or strata.

    Pandas holds whole numbers as floats if one of them is blank.
    """
    factors = [x for x in layout.covariates if x.call_of("C", "strata")]
    names = [*layout.strata, *(name for x in factors for name in columns_in(x, frame.columns))]
    for position in {k for name in names for k in positions_of(name, frame.columns)}:
        column = frame.iloc[:, position]
        if column.dtype.kind == "f" and column.hasnans:
            known = column.dropna()
            if ((known.round() == known) & (known.abs() < 2**53)).all():
                frame = frame.copy(deep=False)
                frame.isetitem(position, column.astype("Int64"))
    return frame


def without_point_zero(name: str) -> str:
    """Turn `C(site)[T.2.0]`, as an earlier release named it, into `C(site)[T.2]`."""
    return _POINT_ZERO.sub("", name)


def fitted_term_name(term: str, names: Collection[str]) -> str:
    """Return the name that a fit with these `names` has for a term, perhaps given as `[T.2.0]`."""
    return without_point_zero(term) if isinstance(term, str) and term not in names else term
