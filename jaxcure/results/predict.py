"""Predicted probabilities with delta-method intervals."""

from collections.abc import Iterator
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcure.data.encoder import Encoded
from jaxcure.data.messages import listing, refuse_rows
from jaxcure.errors import DataError
from jaxcure.kernels.curves import CURVES, Spread, probability
from jaxcure.kernels.loop import Status
from jaxcure.kernels.structures import CureStructure, Outcome
from jaxcure.kernels.variance import Inference
from jaxcure.options import one_of
from jaxcure.results.record import Record
from jaxcure.results.tables import critical_value

KINDS = ("cure", *CURVES)

# One block size bounds memory, and lets one compiled program serve every request.
_BLOCK = 2**14
_MOST_DEFAULT_CELLS = 20_000_000


def predict(
    record: Record, new: pd.DataFrame | None, kind: str, times: ArrayLike | None, level: float
) -> pd.DataFrame:
    one_of("kind", kind, KINDS)
    if kind != "survival" and not isinstance(record.structure, CureStructure):
        raise ValueError(f"A model without cure has no {kind!r}; it predicts kind='survival'.")
    if kind == "cure" and times is not None:
        raise ValueError("kind='cure' takes no times; kind='cure_given_survival' does.")
    index = (record.cohort.rows if new is None else new).index.to_flat_index()
    grid = np.zeros(1) if kind == "cure" else _grid(record, times, len(index))
    parts = ("incidence",) if kind == "cure" else record.structure.parts
    encoded = {
        part: fitted_rows(record, part) if new is None else record.cohort.encoders[part].encode(new)
        for part in parts
    }

    values = np.empty((3, len(index) * len(grid)))
    for rows, columns, block in evaluate(record, encoded, kind, grid, critical_value(level)):
        values[:, rows * len(grid) + columns] = block
    if record.status != Status.CONVERGED:
        values[1], values[2] = 0.0, 1.0
    overflowed = np.isnan(values).any(axis=0).reshape(len(index), len(grid)).any(axis=1)
    refuse_rows(overflowed, index, "The prediction overflows", "Look for an extreme covariate.")
    labels = {"row": index.repeat(len(grid))}
    if kind != "cure":
        labels["time"] = pd.Index(np.tile(grid, len(index)))
    return pd.DataFrame(labels).assign(estimate=values[0], conf_low=values[1], conf_high=values[2])


def fitted_rows(record: Record, part: str) -> Encoded:
    return Encoded(record.cohort.arrays.design[part], record.cohort.arrays.offset[part])


def _grid(record: Record, times: ArrayLike | None, rows: int) -> np.ndarray:
    if times is None:
        grid = record.event_times
        if rows * len(grid) > _MOST_DEFAULT_CELLS:
            raise ValueError(
                f"{rows:,} rows at all {len(grid):,} event times is too large a table. "
                "Pass the times, or fewer rows."
            )
        return grid
    try:
        if np.asarray(times).dtype.kind in "mM":
            raise TypeError("they are dates or durations")
        grid = np.asarray(times, dtype=float).ravel()
    except (TypeError, ValueError) as error:
        raise DataError(f"times must be numbers in the units of the fit ({error}).") from error
    if not np.all(grid >= 0):
        raise DataError(f"times must be zero or more; found {listing(grid[~(grid >= 0)])}.")
    return grid


def evaluate(
    record: Record, encoded: dict[str, Encoded], kind: str, grid: np.ndarray, z: float | None
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Blocks of cells: their rows, their places in `grid`, and the estimate with any limits."""
    inference = record.solution.inference
    rows = len(next(iter(encoded.values())).offset)
    predictors, loadings = _predictors(record, encoded, rows)
    event_times = record.event_times
    slots = np.searchsorted(event_times, grid, side="right")
    for first in range(0, rows * len(grid), _BLOCK):
        size = min(_BLOCK, rows * len(grid) - first)
        row, column = np.divmod(first + np.minimum(np.arange(_BLOCK), size - 1), len(grid))
        time, slot = grid[column], slots[column]
        seen = (np.zeros(_BLOCK, bool), time > event_times[-1], time == np.inf)
        spread = None if z is None else Spread(_covariance(inference, loadings, row, slot, size), z)
        with jax.enable_x64(True):
            block = probability(
                record.structure,
                tuple(predictor[row] for predictor in predictors),
                inference.baseline[slot],
                Outcome(*map(jnp.asarray, seen)),
                spread,
                kind=kind,
            )
        yield row[:size], column[:size], np.array(block)[:, :size]


def _predictors(
    record: Record, encoded: dict[str, Encoded], rows: int
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Each part's predictor, and its whitened columns. A part left out is zero."""
    sample = record.sample
    pieces = sample.split(record.solution.inference.coefficients)
    predictors, loadings = [], []
    for part, basis, piece in zip(record.structure.parts, sample.bases, pieces, strict=True):
        design, offset = encoded.get(part, (np.zeros((rows, len(piece))), np.zeros(rows)))
        columns = basis.whiten(design) * (part in encoded)
        predictors.append(np.asarray(piece @ columns + offset + basis.offset_shift))
        loadings.append(columns.T)
    return predictors, loadings


def _covariance(
    inference: Inference, loadings: list[np.ndarray], row: np.ndarray, slot: np.ndarray, size: int
) -> np.ndarray:
    """The covariance of each cell's predictors and baseline; zero in the block's padding."""
    row, slot = row[:size], slot[:size]
    edges = np.cumsum([0, *(columns.shape[1] for columns in loadings)])
    spans = [slice(*pair) for pair in pairwise(edges)]
    covariance = np.zeros((_BLOCK, len(spans) + 1, len(spans) + 1))
    cells = covariance[:size]
    cells[:, -1, -1] = inference.baseline_variance[slot]
    for a, span in enumerate(spans):
        columns = loadings[a][row]
        with_baseline = np.sum(columns * inference.baseline_covariance[slot, span], axis=1)
        cells[:, a, -1] = cells[:, -1, a] = with_baseline
        for b, other in enumerate(spans):
            spread = columns @ inference.covariance[span, other]
            cells[:, a, b] = np.sum(spread * loadings[b][row], axis=1)
    return covariance
