"""The expensive columns of a design as products, and the auxiliaries as numbers."""

import warnings
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from jaxcure.data.cohort import Cohort
from jaxcure.data.formula import Terms
from jaxcure.data.messages import refuse_rows
from jaxcure.data.table import plain, select
from jaxcure.designs.base import with_donor_values
from jaxcure.errors import DataError
from jaxcure.kernels.designs.assembly import Expensive

# A numeric auxiliary with no more distinct values than this is matched exactly.
MOST_DISCRETE_VALUES = 10
_EXTREME_SD = 2.0  # an SD in interquartile ranges; a normal law's is 0.74


def expensive_columns(measured: Cohort, part: str, expensive: Collection[str]) -> list[int]:
    """List the positions in a part's design of the columns that read an expensive one."""
    encoder = measured.encoders[part]
    available = measured.rows.columns
    if set(Terms((), encoder.terms.offsets).columns(available)) & set(expensive):
        raise DataError("Under FADS an offset cannot hold an expensive column.")
    made_by = [Terms((x.term,)) for x in encoder.structure for _ in x.columns]
    return [k for k, terms in enumerate(made_by) if set(terms.columns(available)) & set(expensive)]


def factorise(
    measured: Cohort, part: str, rows: pd.DataFrame, expensive: Collection[str]
) -> Expensive:
    """Write each expensive column of a part's design as a cheap factor times an expensive one.

    A column can then be worked out for any row with any donor's values, from one number for each.
    The factors are found by giving the values of one measured row to all the others.
    """
    encoder = measured.encoders[part]
    design = measured.arrays.design[part]
    columns = expensive_columns(measured, part, expensive)
    known = measured.rows
    positions = np.arange(len(rows)) if rows is known else measured.positions
    cheap, costly = np.zeros((2, len(rows), len(columns)))
    for k, column in enumerate(columns):
        donor = np.abs(design[:, column]).argmax()
        with_donor = encoder.encode(with_donor_values(rows, known, donor, expensive))
        cheap[:, k] = with_donor.design[:, column]
        own_values = {name: x.array for name, x in select(known, expensive).items()}
        as_donor = encoder.encode(known.iloc[[donor] * len(known)].assign(**own_values))
        costly[positions, k] = as_donor.design[:, column] / design[donor, column]
        product = (cheap * costly)[positions, k]
        slack = 1e-9 * abs(design[donor, column])
        if not np.allclose(product, design[:, column], rtol=0, atol=slack):
            raise DataError(
                f"The term {encoder.names[column]!r} mixes expensive and cheap columns. Under FADS "
                "they can only multiply, as in x:z."
            )
    return Expensive(np.eye(design.shape[1])[columns], cheap, costly)


def encode_auxiliaries(rows: pd.DataFrame, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return the auxiliaries as a matrix of numbers, and which of them are discrete."""
    place = np.zeros((len(rows), len(names)))
    discrete = np.ones(len(names), bool)
    for k, (name, column) in enumerate(plain(select(rows, names)).items()):
        place[:, k], levels = pd.factorize(column, sort=True)
        if pd.api.types.is_numeric_dtype(column) and len(levels) > MOST_DISCRETE_VALUES:
            place[:, k] = column
            discrete[k] = False
            refuse_rows(
                np.isinf(column), rows.index, f"The auxiliary {name!r} is infinite", "Blank it."
            )
            if column.std() > _EXTREME_SD * np.ptp(np.quantile(column, [0.25, 0.75])) > 0:
                warnings.warn(
                    f"Extreme values of the auxiliary {name!r} inflate its SD, and so the "
                    "bandwidths. Correct them, or transform it.",
                    stacklevel=1,
                )
        elif len(levels) > len(rows) / 5:
            raise DataError(
                f"The auxiliary {name!r} has {len(levels):,} values and is not numeric."
            )
    return place, discrete
