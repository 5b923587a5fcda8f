"""A fit's curves for any subjects and times, with gradients and their variances."""

import abc
import copy
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any, NamedTuple, NoReturn, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxcure.data.encoder import Encoded
from jaxcure.data.life_tables.table import Mortality
from jaxcure.kernels.compiling import compiled
from jaxcure.kernels.loop import Status
from jaxcure.kernels.objective import Weighting
from jaxcure.kernels.sample import Sample
from jaxcure.kernels.settings import own_settings
from jaxcure.kernels.solver import FLAT_SHARE
from jaxcure.options import one_of
from jaxcure.results.prediction.blocks import BLOCK, GRADIENTS, blocks, padded
from jaxcure.results.prediction.expected import LIFE_TABLE_KINDS
from jaxcure.results.prediction.predictor import Predictor, ascends, require_agreement
from jaxcure.results.state import FitState

_VECTORS = 256  # that are converted at once


class Rows(NamedTuple):
    """Subjects to predict for, encoded as the fit's own were."""

    predictors: list[np.ndarray]  # centred, one for each part
    loadings: list[np.ndarray]  # their whitened columns, by row
    stratum: np.ndarray
    lead: np.ndarray | None = None  # on a step baseline, from each row's earlier covariates
    given: Any = None  # what a user's own function sees of them
    mortality: Any = None  # a life table's `Mortality`, for the kinds that need it


class Request(NamedTuple):
    """What to compute for some cells. It decides what is compiled."""

    kind: str
    natural: bool = False  # a probability itself, to be averaged, and not on its interval's scale
    slopes: bool = True


class Cells(NamedTuple):
    """The values of some cells, each one subject at one time, with their gradients."""

    value: np.ndarray
    gradient: np.ndarray  # in the coefficients, and in a smooth baseline's parameters
    slot: np.ndarray | None = None  # of a step baseline
    slope: np.ndarray | None = None  # in `L` there
    across_slots: Any = None  # in their place, if a cell reads many: what has `add_to` for them


def beyond_rounding(change: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """Say for each row whether a gradient's `change` along the flat directions is real, or NaN."""
    return ~(np.linalg.norm(change, axis=1) <= FLAT_SHARE * np.linalg.norm(gradient, axis=1))


def normal_draws(covariance: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
    """Draw centred normal rows with this covariance, which may be singular."""
    errors = np.sqrt(np.maximum(np.diagonal(covariance), 0.0))
    units = np.where(errors > 0, errors, np.inf)
    values, vectors = np.linalg.eigh(covariance / units / units[:, None])
    # The symmetric root does not turn on the signs or the order of the eigenvectors.
    root = (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T
    return generator.standard_normal((count, len(root))) @ root * errors


class Curves(abc.ABC):
    """A fit's predictions for any subjects and times, with gradients and their variances.

    A *cell* is one subject at one time. A subclass gives the values of cells, and shared code makes
    the tables, intervals and averages from them.

    Attributes:
        kinds: What `predict` offers.
        averaged: Those kinds that `standardise` offers.
        timeless: Those kinds that take no times, and so no stratum.
        interval: What the intervals are, if not Wald's. Tables then say so in a column.
        has_intervals: Whether any hold. If not, tables have NaN in their place.
    """

    kinds: tuple[str, ...]
    averaged: tuple[str, ...]
    timeless: tuple[str, ...] = ("cure",)
    interval: str = ""
    has_intervals: bool = True

    def __init__(self, fitted: Predictor, source: Callable[[], FitState]) -> None:
        self.coefficient_count = sum(len(basis.matrix) for basis in fitted.bases)
        size = fitted.spec.vector_size(self.coefficient_count, len(fitted.strata.levels))
        require_agreement(len(fitted.vector) == size, "its coefficients")
        self.fitted = fitted
        self.source = source  # asked only by what needs the fitted rows
        self.spec = fitted.spec
        self.last_events = fitted.last_events
        self.vector = fitted.vector
        self.covariance = fitted.covariance

    def offered(self, kind: str, averaged: bool = False) -> str:
        """Refuse a kind of prediction that this fit does not offer.

        Args:
            kind: What the user asked for.
            averaged: Whether it is to be averaged over a population.

        Returns:
            The same kind.
        """
        if kind in LIFE_TABLE_KINDS and self.fitted.life_table is None:
            raise ValueError(f"kind={kind!r} needs a model with background=LifeTable(...).")
        further = LIFE_TABLE_KINDS * (self.fitted.life_table is not None)
        self.check_kind(
            one_of("kind", kind, (*(self.averaged if averaged else self.kinds), *further))
        )
        return kind

    @classmethod
    def of(cls, state: FitState) -> Self:
        """Build the curves of a fit.

        Args:
            state: The fit.

        Returns:
            Its curves.
        """
        return cls(cls.predictor_of(state), partial(_itself, state))

    @classmethod
    def predictor_of(cls, state: FitState) -> Predictor:
        """Take from a fit what predictions need.

        Args:
            state: The fit.

        Returns:
            Its estimates and encoders, with no subject's row.
        """
        settled = state.status == Status.CONVERGED
        if state.status in (Status.BOUNDARY, Status.UNIDENTIFIED):
            settled = not cls.wholly_at_fault(state)
        return Predictor.of(state, cls.kept_event_times(state), settled)

    @staticmethod
    def wholly_at_fault(state: FitState) -> bool:
        """Say whether a fault lies with the whole fit, so that no flat direction marks it out.

        Args:
            state: A fit that ended at a boundary, or with a term unidentified.

        Returns:
            True if no prediction may have an interval.
        """
        return bool(state.solution.cure_unseen or (state.design and state.design.trouble))

    @staticmethod
    def kept_event_times(state: FitState) -> np.ndarray:
        """Choose the event times to keep.

        Args:
            state: The fit.

        Returns:
            Ascending times. By default they are 17 quantiles, from the first event to the last.
        """
        times = state.event_times[state.event_times > 0]
        return np.quantile(times, np.linspace(0, 1, 17)) if len(times) else np.ones(1)

    def saved_state(self) -> dict[str, Any]:
        """Give what a file must keep, beyond `fitted`.

        Returns:
            Arrays and plain values by name. By default there are none.
        """
        return {}

    def coarsened(self, least: int) -> Self:
        """Make the curves that `save(coarsen=least)` keeps. By default it is refused.

        Args:
            least: The fewest subjects on whom any of their figures may rest.

        Returns:
            Curves whose `fitted` and `saved_state` hold no subject's own value.

        Raises:
            ValueError: The model has no such form.
        """
        raise ValueError(
            "The fit cannot be coarsened. This model has no form that is known to hide its "
            "subjects. Share its table, from tidy()."
        )

    @classmethod
    def restored(
        cls, fitted: Predictor, source: Callable[[], FitState], saved: Mapping[str, Any]
    ) -> Self:
        """Rebuild the curves from a file.

        Args:
            fitted: What `predictor_of` gave.
            source: A function that gives the whole fit, if the file has its data.
            saved: The entries of `saved_state`.

        Returns:
            The curves.

        Raises:
            ValueError: The file's arrays do not suit its model.
        """
        times = fitted.event_times
        require_agreement(saved["steps"] is None, "its baseline")
        require_agreement(len(times) and np.all(times > 0) and ascends(times), "its event times")
        return cls(fitted, source)

    def check_kind(self, kind: str) -> None:  # noqa: B027
        """Refuse a kind that this fit in particular cannot predict. By default none is refused.

        Args:
            kind: One of `kinds`.
        """

    def parts_read(self, kind: str) -> Collection[str]:
        """Name the parts whose columns a kind of prediction needs in new rows.

        Args:
            kind: One of `kinds`.

        Returns:
            The names of the parts; by default all.
        """
        return self.fitted.encoders

    def fitted_rows(self) -> Rows:
        """Give the fitted rows, for their survival along their own follow-up.

        Returns:
            The encoded rows.
        """
        return self.rows(None, "survival")

    def accuracy_times(self) -> np.ndarray | None:
        """Give the times at which to score the risks, if only some will do.

        Returns:
            The times, or by default `None` for any.
        """
        return None

    @property
    def state(self) -> FitState:
        """The whole fit. One that was saved without its data has none, and raises."""
        return self.source()

    @property
    def size(self) -> int:
        """The length of a gradient."""
        return len(self.vector)

    def rows(self, new: pd.DataFrame | None, kind: str) -> Rows:
        """Encode a table's rows for one kind of prediction.

        Args:
            new: The table, or `None` for the fitted rows.
            kind: One of `kinds`.

        Returns:
            The encoded rows.
        """
        if kind in LIFE_TABLE_KINDS and (table := self.fitted.life_table) is not None:
            mortality = Mortality.of(table, self.state.cohort.rows if new is None else new)
            return self.rows(new, "survival")._replace(mortality=mortality)
        parts = self.parts_read(kind)
        if new is None:
            arrays = self.state.cohort.arrays
            encoded = {x: Encoded(arrays.design[x], arrays.offset[x]) for x in parts}
            return self.encoded_rows(encoded, self.state.cohort.stratum)
        timeless = kind in self.timeless
        stratum = np.zeros(len(new), np.int32) if timeless else self.fitted.strata.encode(new)
        return self.encoded_rows({x: self.fitted.encoders[x].encode(new) for x in parts}, stratum)

    def encoded_rows(self, encoded: Mapping[str, Encoded], stratum: np.ndarray) -> Rows:
        """Compute the linear predictors from design matrices.

        Args:
            encoded: The design matrix and offset of each part that is read. Any other counts as
                zero.
            stratum: Each row's stratum, from 0.

        Returns:
            The predictors, with the whitened columns that carry their gradients.
        """
        sample = self.fitted.frame
        rows = Rows([], [], stratum)
        pieces = zip(self.spec.parts, self.fitted.bases, sample.split(self.vector), strict=True)
        for part, basis, piece in pieces:
            zeros = np.zeros(len(stratum))
            blank = Encoded(np.broadcast_to(0.0, (len(zeros), basis.width)), zeros)
            design, offset = encoded.get(part, blank)
            columns = np.asarray(basis.whiten(design)) * (part in encoded)
            rows.predictors.append(np.asarray(piece @ columns + offset + basis.offset(design)))
            rows.loadings.append(columns.T)
        return rows

    def values(
        self, rows: Rows, row: np.ndarray, time: np.ndarray, kind: str, natural: bool = True
    ) -> np.ndarray:
        """Evaluate any number of cells, without their gradients.

        Args:
            rows: The encoded subjects.
            row: Each cell's position in `rows`.
            time: Each cell's time.
            kind: One of `kinds`.
            natural: Whether to give the prediction itself, or its value on its interval's scale.

        Returns:
            A value for each cell.
        """
        request = Request(kind, natural, slopes=False)
        size = self.block(kind)
        return np.concatenate(
            [self.cells(rows, row[b], time[b], request).value for b in blocks(len(row), size)]
        )

    @abc.abstractmethod
    def cells(self, rows: Rows, row: np.ndarray, time: np.ndarray, request: Request) -> Cells:
        """Evaluate at most `block` cells, with their gradients.

        Args:
            rows: The encoded subjects.
            row: Each cell's position in `rows`.
            time: Each cell's time.
            request: The kind of prediction, and its scale.

        Returns:
            Each cell's value, and its gradient in the fit's parameters.
        """

    def block(self, kind: str) -> int:
        """Say how many cells to evaluate at once.

        Args:
            kind: One of `kinds`.

        Returns:
            The most that `cells` is given.
        """
        return BLOCK

    def usual_kind(self, at_times: bool) -> str:
        """Give the default kind of prediction.

        Args:
            at_times: Whether the request has times.

        Returns:
            The first of `kinds` that suits it.
        """
        return next(kind for kind in self.kinds if not (at_times and kind in self.timeless))

    @abc.abstractmethod
    def from_interval_scale(self, values: np.ndarray, kind: str) -> Any:
        """Transform values back from the scale on which their intervals are normal.

        Args:
            values: Estimates or limits on that scale.
            kind: One of `kinds`.

        Returns:
            The same as predictions.
        """

    def band(
        self, rows: Rows, row: np.ndarray, time: np.ndarray, kind: str, z: float | np.ndarray
    ) -> np.ndarray:
        """Evaluate any number of cells, with pointwise delta-method limits.

        Args:
            rows: The encoded subjects.
            row: Each cell's position in `rows`.
            time: Each cell's time.
            kind: One of `kinds`.
            z: The normal critical value, or one for each cell.

        Returns:
            The estimates, lower limits and upper limits, as three rows.
        """
        band = np.empty((3, len(row)))
        z = np.broadcast_to(z, len(row))
        for block in blocks(len(row), self.block(kind)):
            cells = self.cells(rows, row[block], time[block], Request(kind))
            margin = z[block] * np.sqrt(np.maximum(self.pointwise_variance(cells), 0.0))
            ends = cells.value[:, None] + np.c_[np.zeros_like(margin), -margin, margin]
            with own_settings():
                ends = self.from_interval_scale(padded(ends), kind)
                ends = np.asarray(ends)[: len(block)].T
            band[:, block] = ends[0], ends[1:].min(axis=0), ends[1:].max(axis=0)
        return band

    def undetermined(self, rows: Rows, row: np.ndarray, time: np.ndarray, kind: str) -> np.ndarray:
        """Find the cells that depend on what the fit could not determine.

        Args:
            rows: The encoded subjects.
            row: Each cell's position in `rows`.
            time: Each cell's time.
            kind: One of `kinds`.

        Returns:
            True for each cell that has no interval.
        """
        found = np.full(len(row), not self.fitted.settled)
        if self.fitted.settled and self.has_faults:
            for block in blocks(len(row)):
                found[block] = self.depend_on_faults(rows, row[block], time[block], kind)
        return found

    def why_no_intervals(self, kind: str) -> str:
        """Say why a kind of prediction has no standard errors or limits, if it has none.

        Args:
            kind: One of `kinds`.

        Returns:
            A sentence, or an empty string.
        """
        return "No interval holds after a penalty has selected terms." * self.fitted.is_sparse

    def improper(self, rows: Rows, until: float) -> str:
        """Say so, if some subjects' survival rises before a time. By default it cannot.

        Args:
            rows: The encoded subjects.
            until: The last time that matters.

        Returns:
            A sentence, or an empty string.
        """
        return ""

    @property
    def has_faults(self) -> bool:
        """Whether some term is infinite, unidentified or not converged."""
        return not self.fitted.converged

    def depend_on_faults(
        self, rows: Rows, row: np.ndarray, time: np.ndarray, kind: str
    ) -> np.ndarray:
        """Find which of one block of cells depend on an infinite or unidentified term.

        Args:
            rows: The encoded subjects.
            row: Each cell's position in `rows`.
            time: Each cell's time.
            kind: One of `kinds`.

        Returns:
            True for each cell that does.
        """
        return self.moves_when_flat(self.cells(rows, row, time, Request(kind)))

    def moves_when_flat(self, cells: Cells) -> np.ndarray:
        """Find the cells that change along a direction in which the objective is flat.

        Args:
            cells: Values with their gradients.

        Returns:
            True for each cell that does.
        """
        scaled = cells.gradient * self.fitted.scale
        return beyond_rounding(scaled @ self.fitted.flat, scaled)

    def pointwise_variance(self, cells: Cells) -> np.ndarray:
        """Compute the variance of each cell's value.

        Args:
            cells: Values with their gradients.

        Returns:
            A variance for each cell.
        """
        return self.variance(cells.gradient)

    def variance(self, gradients: np.ndarray) -> np.ndarray:
        """Compute the variances of at most `GRADIENTS` functions, by the delta method.

        Args:
            gradients: A row for each function, of length `size`.

        Returns:
            A variance for each function.
        """
        return np.maximum(np.sum(gradients @ self.covariance * gradients, axis=1), 0.0)

    def errors(self, gradients: np.ndarray) -> np.ndarray:
        """Compute the standard errors of any number of functions.

        Args:
            gradients: A row for each function, of length `size`.

        Returns:
            A standard error for each function.
        """
        pieces = [self.variance(gradients[some]) for some in blocks(len(gradients), GRADIENTS)]
        return np.sqrt(np.concatenate([np.zeros(0), *pieces]))

    def covariance_of(self, gradients: np.ndarray) -> np.ndarray:
        """Compute the covariance matrix of some functions, by the delta method.

        Args:
            gradients: A row for each function, of length `size`.

        Returns:
            The matrix.
        """
        return gradients @ self.covariance @ gradients.T

    def random_errors(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """Draw from the normal distribution of the estimates' errors.

        Args:
            count: How many draws.
            generator: The source of random numbers.

        Returns:
            A row for each draw, of length `size`.
        """
        return normal_draws(self.covariance, count, generator)

    def reported(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Convert values of the solver's parameters to those that the table reports.

        Args:
            vectors: A row for each value, as long as `vector`.

        Returns:
            The reported parameters of each, and their matrix of slopes.
        """
        pieces = []
        for some in blocks(len(vectors), _VECTORS):
            with own_settings():
                found = _reported(self.spec, self.fitted.frame, padded(vectors[some], _VECTORS))
                pieces.append([np.asarray(x)[: len(some)] for x in found])
        values, slopes = map(np.concatenate, zip(*pieces, strict=True))
        return values, slopes

    def displaced(self, error: np.ndarray) -> Self:
        """Copy the curves with other parameters. Only the copy's values have a meaning.

        Args:
            error: What to add to the estimates, of length `size`.

        Returns:
            The copy.
        """
        moved = copy.copy(self)
        moved.vector = self.vector + error[: len(self.vector)]
        return moved

    def outcome_kinds(self) -> Mapping[Any, str]:
        """Name the curve that gives each cause's times, for simulation.

        Returns:
            By the cause's label, its cumulative incidence; or for a single cause, its survival.
        """
        return {1: "survival"}

    @abc.abstractmethod
    def default_times(self) -> np.ndarray:
        """Choose the times of a curve for which none were given.

        Returns:
            Ascending times.
        """

    def jump_times(self) -> np.ndarray:
        """Say where a curve may jump. A time equal to one but for rounding is taken for it.

        Returns:
            The times; by default each stratum's last event.
        """
        return self.last_events


class NoCurves(Curves):
    """The stand-in for a model that makes no predictions. Its fit can still be saved."""

    kinds = averaged = ("survival",)

    def _refuse(self, *arguments: Any) -> NoReturn:
        raise ValueError("This model makes no predictions.")

    check_kind = encoded_rows = cells = from_interval_scale = default_times = _refuse  # type: ignore[assignment]


@compiled
def _reported(spec: Any, frame: Sample, vectors: jax.Array) -> tuple[jax.Array, jax.Array]:
    nobody = Weighting(frame.time, jnp.zeros(1), jnp.zeros(frame.strata))
    return jax.vmap(spec.objective(frame, nobody, False).terms)(vectors)[:2]


def _itself(state: FitState) -> FitState:
    """Return the argument. Unlike a closure, a partial of this can be pickled."""
    return state
