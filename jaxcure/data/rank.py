"""Refuse a design whose coefficients no data could tell apart."""

from collections.abc import Sequence

import numpy as np

from jaxcure.data.messages import quoted
from jaxcure.errors import DataError

# Variation this small beside a column's size is rounding error.
_CONSTANT = 1e-12
# R's `lm` draws the line at the same place.
_COLLINEAR = 1e-7


def check_rank(part: str, names: Sequence[str], design: np.ndarray, intercept: bool) -> None:
    """`names` and `design` leave out the intercept, or the baseline that stands for it."""
    rows, width = design.shape
    if width == 0:
        return
    size = np.abs(design).max(axis=0)
    spread = np.ptp(design, axis=0) if intercept else size
    for column in np.flatnonzero(spread <= _CONSTANT * size).tolist():
        raise DataError(
            f"The {part} term {names[column]!r} is constant: it is {design[0, column]:g} in "
            "every row used. Remove it from the formula."
        )
    if width + intercept > rows:
        raise DataError(
            f"The {part} part has {width} terms ({quoted(names)}) but only {rows} rows are "
            "usable. Remove terms, or merge the levels of a factor."
        )
    unit = (design - design.mean(axis=0) * intercept) / spread
    unit /= np.linalg.norm(unit, axis=0)
    triangle = np.asarray(np.linalg.qr(unit, mode="r"))
    for column in np.flatnonzero(np.abs(np.diagonal(triangle)) < _COLLINEAR).tolist():
        mix = np.linalg.solve(triangle[:column, :column], triangle[:column, column])
        partners = [names[index] for index in np.flatnonzero(np.abs(mix) > 1e-6).tolist()]
        raise DataError(
            f"The {part} term {names[column]!r} is collinear with {quoted(partners)} in the "
            "rows used. Remove one of them from the formula."
        )
