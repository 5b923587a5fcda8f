"""The data as a user's arrays, and as the sorted, whitened sample that the solver reads."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

Predictors = tuple[Float[Array, " n"], ...]

_ROW_FIELDS = (
    *("time", "event", "slot", "columns", "offsets"),
    *("entry", "entry_slot", "right", "background", "stratum", "subject", "unit", "marks"),
    *("competing", "cause", "extra", "candidates", "group"),
)


class Coordinates(NamedTuple):
    """What makes rows neighbours: equal values of some columns, and near values of others."""

    exact: Float[Any, "n _"]
    smooth: Float[Any, "n _"]
    scaled: Float[Any, "n _"]  # smoothed too, but already in units of given bandwidths


class Arrays(eqx.Module):
    """Survival data as arrays, with rows in any order.

    An incidence design includes its column of ones; latency and time-scale designs have none,
    because the baseline takes its place.

    Args:
        time: The time of the event or of censoring; for an interval, its left end.
        event: Whether the event was observed.
        design: By part, the design matrix.
        offset: By part, any offset.
        entry: When each row came under observation, if entry is delayed.
        right: An interval's right end: `time` for an exact time, and `inf` if there is no event.
        background: The background hazard at `time`; for an interval, its integral over that.
        stratum: A code from 0 to `strata - 1`.
        strata: The number of strata.
        subject: Numbers shared by one subject's counting-process rows.
        cluster: Numbers shared by rows that may be correlated.
        competing: Whether another cause than that of `event` ended the follow-up.
        neighbours: For the `"censoring"` curve and for `"imputation"`, as `model.arrays` has them.
        cause: For a model of each cause, a code from 1 to `causes`, or 0 if censored.
        causes: The number of causes, for such a model.
        group: Numbers shared by the rows that share a frailty.
        groups: A bound on how many such groups there are, or 0 if none is known.

    Example:
        >>> design = {"latency": data[["stage"]].to_numpy(float)}
        >>> jc.Arrays(data["time"].to_numpy(float), data["event"].to_numpy(bool), design).strata
        1
    """

    time: Float[Any, " n"]
    event: Bool[Any, " n"]
    design: Mapping[str, Float[Any, "n _"]]
    offset: Mapping[str, Float[Any, " n"]] = eqx.field(default_factory=dict)
    _: dataclasses.KW_ONLY
    entry: Float[Any, " n"] | None = None
    right: Float[Any, " n"] | None = None
    background: Float[Any, " n"] | None = None
    stratum: Int[Any, " n"] | None = None
    strata: int = eqx.field(default=1, static=True)
    subject: Int[Any, " n"] | None = None
    cluster: Int[Any, " n"] | None = None
    competing: Bool[Any, " n"] | None = None
    neighbours: Mapping[str, Coordinates] | None = None
    cause: Int[Any, " n"] | None = None
    causes: int = eqx.field(default=0, static=True)
    group: Int[Any, " n"] | None = None
    groups: int = eqx.field(default=0, static=True)


class DataShape(NamedTuple):
    """The sizes that depend on the data.

    Attributes:
        widths: The number of columns in each part's design.
        causes: The number of causes, for a model of each; otherwise 0.
        groups: A bound on the number of a frailty's groups; otherwise 0.
    """

    widths: Mapping[str, int]
    causes: int
    groups: int = 0

    @classmethod
    def of(cls, arrays: Arrays) -> "DataShape":
        """Read the sizes from some arrays."""
        widths = {part: x.shape[1] for part, x in arrays.design.items()}
        return cls(widths, arrays.causes, arrays.groups)


class PenalisedSlopes(NamedTuple):
    """The share of one part's predictor that a sparse penalty chose."""

    unpenalised: Int[Any, " k"]  # the positions in the design of the other columns
    slopes: Float[Any, " p"]  # for every column of the design


class Basis(NamedTuple):
    """Coordinates in which one part's columns are orthonormal and its predictor is centred.

    They make the solver blind to the units, origin and correlation of the covariates.
    """

    matrix: Float[Array, "p p"]  # coefficients = matrix @ whitened coefficients
    shift: Float[Array, " p"]
    offset_shift: Float[Array, ""]
    penalised: PenalisedSlopes | None = None  # the basis is then that of the other columns alone

    @property
    def width(self) -> int:
        """The number of columns in the part's design."""
        return len(self.shift if self.penalised is None else self.penalised.slopes)

    def whiten(self, design: Float[Any, "n p"]) -> Float[Any, "p n"]:
        """Convert a design to these coordinates, with its rows along the last axis."""
        design = design if self.penalised is None else design[:, self.penalised.unpenalised]
        return self.matrix.T @ design.T + self.shift[:, None]

    def offset(self, design: Float[Any, "n p"]) -> Any:
        """Compute what the predictor has besides the whitened columns and the user's offset."""
        return self.offset_shift + (0 if self.penalised is None else design @ self.penalised.slopes)

    def at_origin(self, coefficients: Float[Array, " p"]) -> Float[Array, ""]:
        """Return the centred predictor where the covariates and the offset are zero."""
        return self.shift @ coefficients + self.offset_shift


class Extent(NamedTuple):
    """How much of a sample is real, if it was padded to the shape that small problems share."""

    rows: Int[Any, ""]
    slots: Int[Any, ""]
    columns: Bool[Any, " p"]  # true for the coefficient of each real one


class Sample(NamedTuple):
    """The sorted, whitened rows that an objective reads. What the data lack is `None`.

    Rows are in order of stratum and time, or of subject and time if they are counting-process rows.
    They keep their own order unless the model `sorts_by_time`. Fields that `Arrays` also has mean
    the same here.

    A step baseline has slots: each stratum opens with one that has no jump, and has another from
    each of its distinct event times, of any cause, to the next.
    """

    time: Float[Array, " n"]
    event: Bool[Array, " n"]
    slot: Int[Array, " n"]  # the one in which `time` lies
    columns: tuple[Float[Array, "_ n"], ...]  # whitened; one matrix per part
    offsets: tuple[Float[Array, " n"], ...]
    bases: tuple[Basis, ...]
    reach: Float[Array, " p"]  # the most a unit of each coefficient moves any predictor
    openings: Int[Array, " strata"]  # the first slot of each stratum
    entry: Float[Array, " n"] | None = None
    entry_slot: Int[Array, " n"] | None = None
    right: Float[Array, " n"] | None = None
    background: Float[Array, " n"] | None = None
    stratum: Int[Array, " n"] | None = None
    subject: Int[Array, " n"] | None = None
    unit: Int[Array, " n"] | None = None  # what is independent: the cluster, or else the subject
    mesh: PyTree = None  # a smooth baseline's knots or unit of time, for each stratum
    pilot: Any = None  # coefficients, on whose time scale a spline's knots were placed
    marks: Any = None  # these two are `designs.kernel_law`'s, where some rows are unmeasured
    donors: Any = None
    competing: Bool[Array, " n"] | None = None
    cause: Int[Array, " n"] | None = None
    extra: PyTree = None  # from `ModelSpec.row_data`
    extent: Extent | None = None
    # Under a sparse penalty: each part's design as given. `columns` then has the unpenalised ones.
    candidates: tuple[Float[Array, "_ n"], ...] | None = None
    group: Int[Array, " n"] | None = None  # of a frailty; it is the unit, unless there are clusters

    @property
    def strata(self) -> int:
        """The number of strata."""
        return len(self.openings)

    @property
    def end(self) -> Float[Array, " n"]:
        """The time by which an event is known to have happened."""
        return self.time if self.right is None else self.right

    def map_rows(self, select: Callable[[Any], Any]) -> "Sample":
        """Apply `select` to every array that has the rows along its last axis."""
        return self._replace(**{f: jax.tree.map(select, getattr(self, f)) for f in _ROW_FIELDS})

    def take(self, rows: Int[Any, " m"]) -> "Sample":
        """Select rows by position."""
        return self.map_rows(lambda x: x.take(rows, axis=-1))

    def split(self, coefficients: Float[Array, "p ..."]) -> list[Array]:
        """Cut a vector that starts with all the coefficients into one per part."""
        pieces = []
        start = 0
        for columns in self.columns:
            pieces.append(coefficients[start : start + len(columns)])
            start += len(columns)
        return pieces

    def predictors(self, coefficients: Float[Array, " p"]) -> tuple[Float[Array, " n"], ...]:
        """Evaluate each part's linear predictor, from the whitened coefficients."""
        pieces = zip(self.split(coefficients), self.columns, self.offsets, strict=True)
        return tuple(piece @ columns + offset for piece, columns, offset in pieces)

    def continuing_slots(self, slots: int) -> Float[Array, " slots"] | None:
        """Give zero where a slot opens a stratum, and else one; or `None` without strata."""
        return None if self.stratum is None else jnp.ones(slots).at[self.openings].set(0.0)

    def largest_by_stratum(self, values: Float[Array, " n"]) -> Float[Array, " strata"]:
        """Return the largest of the rows' values in each stratum."""
        if self.stratum is None:
            return jnp.max(values, keepdims=True)
        return jax.ops.segment_max(values, self.stratum, self.strata)

    def from_stratum(self, values: Float[Array, " strata"]) -> Array:
        """Give each row its stratum's value; without strata, one value serves for all."""
        return values[0] if self.stratum is None else values[self.stratum]


def any_cause(rows: Arrays | Sample) -> Bool[Any, " n"]:
    """Mark the rows that had an event, of whichever cause."""
    return rows.event if rows.competing is None else rows.event | rows.competing


def padded_size(size: int) -> int:
    """Round up by 32 or an eighth at most, so that data of similar size share compiled code."""
    granule = max(32, 1 << max(size.bit_length() - 4, 0))
    return -(-size // granule) * granule


def pad(sample: Sample, weights: Float[Any, " n"]) -> tuple[Sample, Float[Any, " m"]]:
    """On the host, repeat the last row with weight zero up to a padded size."""
    rows = np.arange(padded_size(len(weights)))
    padded = sample.take(np.minimum(rows, len(weights) - 1))
    return padded, np.pad(weights, (0, len(rows) - len(weights)))
