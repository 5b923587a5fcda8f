"""The checks of data that every model makes."""

import warnings

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jaxcure.data.cohort import Cohort
from jaxcure.data.layout import Layout
from jaxcure.data.messages import refuse_rows
from jaxcure.data.response import Response
from jaxcure.errors import DataError
from jaxcure.kernels.sample import Arrays
from jaxcure.kernels.spec import ModelSpec

# By chance, few rows begin just where the row above them ends.
_CHAINED_SHARE = 0.25


def check_grouping(cohort: Cohort) -> None:
    """Refuse a single cluster, and warn of counting-process rows that lack their id."""
    arrays = cohort.arrays
    if arrays.subject is None and arrays.entry is not None:
        _warn_of_chained_rows(arrays)
    if arrays.cluster is not None and arrays.cluster.max() == 0:
        raise DataError(f"There is only one cluster in {cohort.grouping.cluster!r}. Leave it out.")


def refuse_infinite_times(response: Response, cohort: Cohort, remedy: str) -> None:
    """Refuse infinite times, for a model in which nobody can be followed for ever."""
    problem = f"The time {response.time!r} is infinite"
    refuse_rows(np.isinf(cohort.arrays.time), cohort.rows.index, problem, remedy)


def _warn_of_chained_rows(arrays: Arrays) -> None:
    """Warn if many rows start where the row above stops, as counting-process rows do."""
    assert arrays.entry is not None
    chained = (arrays.entry[1:] == arrays.time[:-1]) & ~arrays.event[:-1]
    if chained.sum() > _CHAINED_SHARE * len(arrays.time):
        warnings.warn(
            f"{chained.sum():,} rows start where the row above stops, but each counts as a subject "
            "of its own. If they are counting-process rows, name the subjects' column as id.",
            stacklevel=1,
        )


def check_arrays(layout: Layout, arrays: Arrays, weights: Array) -> None:
    """Refuse arrays whose fields or shapes do not suit the model's layout."""
    parts = tuple(layout.parts)
    if set(arrays.design) != set(parts) or not set(arrays.offset) <= set(parts):
        raise DataError(f"design needs exactly the keys {parts}, and offset takes no others.")
    wanted = {
        "entry": layout.response.entry,
        "right": layout.response.right,
        "background": layout.background,
        "stratum": layout.strata or None,
        "competing": layout.response.causes,
        "cause": (layout.response.causes and layout.response.causes.separate) or None,
        "group": layout.group,
    }
    if set(arrays.neighbours or ()) != set(layout.neighbours):
        raise DataError(
            "The arrays lack this model's neighbours, or have others. Use model.arrays."
        )
    for name, source in wanted.items():
        if (getattr(arrays, name) is None) != (source is None):
            raise DataError(
                f"The arrays of this model must {'not ' * (source is None)}have {name}."
            )
    if arrays.stratum is None and arrays.strata != 1:
        raise DataError("Arrays without stratum have strata=1.")
    rows = arrays.time.shape
    optional = [getattr(arrays, name) for name in (*wanted, "subject", "cluster")]
    vectors = jax.tree.leaves([arrays.event, weights, arrays.offset, optional])
    matrices = jax.tree.leaves([arrays.design, arrays.neighbours])
    shapes = [x.shape for x in vectors] + [x.shape[:-1] for x in matrices]
    if len(rows) != 1 or rows == (0,) or any(shape != rows for shape in shapes):
        raise DataError(
            "time, event, weights and offsets must have shape (n,) and each design (n, p), with "
            f"n at least 1; time has shape {rows}. Use jax.vmap for a batch."
        )


def check_spec(spec: ModelSpec, layout: Layout) -> None:
    """Refuse a specification that would mislabel its coefficients, or cannot be compiled."""
    name = type(spec).__name__
    parts = tuple(dict.fromkeys(spec.parts))
    if parts != tuple(layout.parts)[: len(parts)]:  # a layout may go on to read other columns
        raise ValueError(
            f"{name}.parts is {tuple(spec.parts)}, and the Layout has {tuple(layout.parts)}. They "
            "must have the same names in the same order."
        )
    for path, leaf in jax.tree.leaves_with_path(spec):
        if not eqx.is_array_like(leaf):
            raise ValueError(
                f"{name}{jax.tree_util.keystr(path)} is not a number. Declare that field with "
                "equinox.field(static=True)."
            )
