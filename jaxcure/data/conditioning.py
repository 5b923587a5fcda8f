"""Refuse a design whose coefficients double precision cannot resolve."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxcure.data.expressions.splines import MAX_COLUMNS
from jaxcure.data.messages import quoted, refuse_rows
from jaxcure.errors import DataError

# Variation this small beside a column's size is rounding error.
_CONSTANT = 1e-12
# R's `lm` has the same tolerance.
_COLLINEAR = 1e-7
# Beside a value this many typical deviations out, the other rows' information looks like none.
_OUTLYING = 1e6
# Such a value is refused only if it is also this many times farther out than all the others.
_GAP = 1e3
# Variances hold the square of a term's unit.
_LARGEST_UNIT = 1e100


def check_width(part: str, rows: int, columns: int) -> None:
    """Refuse more columns than a fit can take that forms their information matrix."""
    if columns > MAX_COLUMNS:
        raise DataError(
            f"The {part} part has {columns:,} columns of {rows:,} rows, and the limit is "
            f"{MAX_COLUMNS:,} columns. To select among more, use model.path or a Lasso penalty."
        )


def check_constants(part: str, names: Sequence[str], design: np.ndarray, intercept: bool) -> None:
    """Refuse a design matrix that has a constant column.

    `names` and `design` leave out the intercept, or the baseline that stands for it. If there is
    neither, only a column of zeros counts as constant.
    """
    size = np.abs(design).max(axis=0)
    spread = np.ptp(design, axis=0) if intercept else size
    for column in np.flatnonzero(spread <= _CONSTANT * size).tolist():
        raise DataError(
            f"The {part} term {names[column]!r} is constant: it is {design[0, column]:g} in "
            "every row used. Remove it from the formula."
        )


def check_rank(part: str, names: Sequence[str], design: np.ndarray, intercept: bool) -> None:
    """Refuse a design matrix with collinear columns. It must have passed `check_constants`."""
    rows, width = design.shape
    if width == 0:
        return
    if width + intercept > rows:
        raise DataError(
            f"The {part} part has {width} terms ({quoted(names)}) but only {rows} rows are "
            "usable. Remove terms, merge the levels of a factor, or fit with penalty='ridge'. To "
            "select among the terms, use model.path."
        )
    spread = np.ptp(design, axis=0) if intercept else np.abs(design).max(axis=0)
    unit = (design - design.mean(axis=0) * intercept) / spread
    unit /= np.linalg.norm(unit, axis=0)
    triangle = np.asarray(np.linalg.qr(unit, mode="r"))
    for column in np.flatnonzero(np.abs(np.diagonal(triangle)) < _COLLINEAR).tolist():
        mix = np.linalg.solve(triangle[:column, :column], triangle[:column, column])
        partners = [names[index] for index in np.flatnonzero(np.abs(mix) > 1e-6).tolist()]
        raise DataError(
            f"The {part} term {names[column]!r} is collinear with {quoted(partners)} in the "
            "rows used. Remove one of them; a cr() or cc() spline needs constraints='center'."
        )


def check_range(part: str, names: Sequence[str], design: np.ndarray, index: pd.Index) -> None:
    """Refuse a column that has an extreme unit, or isolated values very far from its median."""
    stride = max(len(design) // 5000, 1)  # a few thousand rows give a good enough median
    sizes = np.maximum(design.max(axis=0), -design.min(axis=0))
    for k in _suspects(design, sizes, stride):
        column = design[:, k]
        size = sizes[k]
        subject = f"The {part} term {names[k]!r}"
        if not 1 / _LARGEST_UNIT < size < _LARGEST_UNIT:
            raise DataError(f"{subject} is of size {size:.0e}. Give it a less extreme unit.")
        deviations = np.abs(column - np.median(column[::stride]))
        some = deviations[::stride]
        some = some[some > 1e-14 * size]  # not zero, nor its rounding error
        far = deviations > _OUTLYING * (np.median(some) if len(some) else np.inf)
        # A long tail with no gap in it, as of a power or a spline, does no harm.
        if far.any() and deviations[far].min() > _GAP * deviations[~far].max():
            problem = f"{subject} is over a million typical deviations from its median"
            remedy = "Blank the value if it is a code for missing, or take logarithms."
            refuse_rows(far, index, problem, remedy, column)


def _suspects(design: np.ndarray, sizes: np.ndarray, stride: int) -> list[int]:
    """List the columns that `check_range` might refuse, which in a wide table are few.

    A column's typical deviation is at least half its least gap between values. It is also at least
    the distance from the median to the nearer end of the central quarter.
    """
    some = np.sort(design[::stride], axis=0)
    gaps = np.diff(some, axis=0)
    least = np.min(gaps, axis=0, where=gaps > 0, initial=np.inf) / 2
    last = len(some) - 1
    below = some[last // 2] - some[last * 3 // 8]
    middle = np.minimum(below, some[-1 - last * 3 // 8] - some[-1 - last // 2])
    near = 2 * sizes < _OUTLYING * np.maximum(least, middle)
    ordinary = (sizes == 0) | (sizes > 1 / _LARGEST_UNIT) & (sizes < _LARGEST_UNIT) & near
    return np.flatnonzero(~ordinary).tolist()
