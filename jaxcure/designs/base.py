"""What a model asks of a design, and the reading of a table that all designs share."""

import abc
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcure.data.cohort import Cohort, Grouping, missing_values, read_weights
from jaxcure.data.expressions.syntax import Expression
from jaxcure.data.layout import Layout
from jaxcure.data.messages import quoted, refuse_rows
from jaxcure.data.table import from_yes_or_no, numbers, positions_of, select
from jaxcure.data.traced import TracedFormula
from jaxcure.engine.jobs.study import TracedDesign
from jaxcure.errors import DataError
from jaxcure.kernels.arrange import arrange
from jaxcure.kernels.penalties import Penalty
from jaxcure.kernels.problem import Problem
from jaxcure.kernels.resampling import seed_key, subkey
from jaxcure.kernels.sample import Arrays, Sample, pad, padded_size
from jaxcure.kernels.solver import Solver
from jaxcure.kernels.spec import ModelSpec
from jaxcure.options import whole_number
from jaxcure.results.state import FitState, TwoPhase

if TYPE_CHECKING:
    from jaxcure.models.support import Support

Weights = str | ArrayLike | None

# A count of rows, and a difference in the share missing, too large to be due to chance.
_MANY = 10
_MORE_OFTEN = 0.2


class PreparedFit(NamedTuple):
    """A table made ready for the solver, except for placing a smooth baseline's knots."""

    cohort: Cohort
    problem: Problem
    source_rows: np.ndarray
    sandwich: bool
    design: TwoPhase | None = None


@dataclass(frozen=True)
class Reader:
    """A model with the options of its fit, and the table that it is to read."""

    spec: ModelSpec
    layout: Layout
    solver: Solver
    sandwich: bool
    grouping: Grouping
    assemble: Callable[[pd.DataFrame, Weights, Grouping, Layout], Cohort]
    frame: pd.DataFrame
    weights: Weights
    # Under a design, what lays a penalty that selects terms out over the columns of phase two.
    lay_out: Callable[[Cohort], Penalty] | None = None

    def fitting(self, cohort: Cohort) -> "Reader":
        """Return a reader whose penalty suits these rows, which may lack some of the levels."""
        if self.lay_out is None:
            return self
        return replace(self, spec=replace(self.spec, penalty=self.lay_out(cohort)))

    def cohort(self) -> Cohort:
        """Read the table's complete rows, and check them."""
        return self.assemble(self.frame, self.weights, self.grouping, self.layout)

    def problem(self, sample: Sample, weights: np.ndarray, slots: Sample | None = None) -> Problem:
        """Make a padded problem, with enough slots for the sample `slots`; by default `sample`."""
        full = sample if slots is None else slots
        count = padded_size(int(max(full.slot.max(), full.openings[-1])) + 1)
        return Problem.of(self.spec, self.solver, *pad(sample, weights), count)

    def set_up(self) -> PreparedFit:
        """Make the table ready for the solver, without a design."""
        cohort = self.cohort()
        reader = self.fitting(cohort)
        sample, order = arrange(reader.spec, cohort.arrays, cohort.weights, xp=np)
        problem = reader.problem(sample, cohort.weights[order])
        return PreparedFit(cohort, problem, order, self.sandwich)

    def traced(self) -> tuple[TracedFormula, Cohort]:
        """Learn the formulas as a JAX function, for a study.

        The table is then the study's pilot, and any weights are the name of a column.
        """
        cohort = self.cohort()
        weights = self.weights if isinstance(self.weights, str) else None
        return TracedFormula.learn(self.layout, self.frame, cohort, weights), cohort

    def without(self, expensive: Collection[str], also: Collection[str] = ()) -> "Reader":
        """Return a reader for phase one, whose model lacks the terms with `expensive` columns.

        It also drops any row that lacks a column in `also`.
        """
        for name in expensive:
            if name not in self.layout.columns(self.frame.columns) or name in self.layout.strata:
                raise DataError(
                    f"The design calls {name!r} expensive, but it is "
                    f"{'a stratum' if name in self.layout.strata else 'in no term of the model'}."
                )
        layout = self.layout.without(expensive, self.frame.columns)
        required = (*layout.required, *map(Expression.column, also))
        return replace(self, layout=replace(layout, required=required))

    def refuse_unnamed_expensive(self, expensive: Collection[str], inside: np.ndarray) -> None:
        """Refuse a column that is mostly missing outside phase two, but is not named as expensive.

        The rows that lack it would all be dropped. `inside` marks the random sample.
        """
        cheap = self.layout.without(expensive, self.frame.columns).required
        for name, missing in missing_values(cheap, self.frame).items():
            lost = missing[~inside]
            kept = missing[inside]
            if lost.sum() >= _MANY and lost.mean() - kept.mean() > _MORE_OFTEN:
                raise DataError(
                    f"{name!r} is missing in {lost.sum():,} rows outside the random sample, and in "
                    f"{kept.sum():,} inside. If it is expensive, name it in auxiliary, as "
                    f"{{{name!r}: None}}. Dropping those rows would bias the fit."
                )

    def phase_two(self, whole: Cohort, weights: np.ndarray, expensive: Collection[str]) -> Cohort:
        """Read the rows of `whole` that have weight, and check that they can stand for the rest."""
        rows = self.frame.iloc[whole.positions]
        try:
            cohort = self.assemble(rows, weights, self.grouping, self.layout)
        except DataError as error:
            raise DataError(f"Among the measured rows: {error}") from error
        everyone = with_donor_values(rows, cohort.rows, 0, expensive)
        try:
            for encoder in cohort.encoders.values():
                if not encoder.depends_on_other_rows:
                    encoder.encode(everyone)
        except DataError as error:
            raise DataError(
                f"Phase two cannot stand for these rows. Merge levels: {error}"
            ) from error
        if lost := [name for name in whole.strata.names if name not in cohort.strata.names]:
            raise DataError(f"Nobody was measured in the stratum {quoted(lost)}. Merge it.")
        return cohort


class Design(abc.ABC):
    """The base of the two-phase designs, which are immutable and compare by value.

    Its members are internal: models call them, and they are no part of the public interface.

    Attributes:
        needs_sandwich: Whether only the variance from influence functions is valid.
    """

    needs_sandwich: ClassVar[bool] = True

    def check_model(
        self, support: "Support", layout: Layout, grouping: Grouping, solver: str
    ) -> None:
        """Refuse a model that the design cannot analyse."""
        if grouping.id is not None:
            raise ValueError("A two-phase design takes one row for each subject, and so no id.")

    def check_penalty(self, selects: bool) -> None:  # noqa: B027
        """Refuse a penalty that the design's estimator cannot take.

        Args:
            selects: Whether the penalty selects terms, as the lasso does.
        """

    def adapt(self, spec: ModelSpec) -> ModelSpec:
        """Return the model's specification, with any change that the design needs."""
        return spec

    @abc.abstractmethod
    def columns_read(self) -> list[str]:
        """List the columns that the design reads, beside the model's."""

    @abc.abstractmethod
    def set_up(self, reader: Reader) -> PreparedFit:
        """Read a table under the design, and make it ready for the solver."""

    def finish(self, state: FitState) -> FitState:
        """Complete a fit after the solver has ended, as with an update or a variance."""
        return state

    @abc.abstractmethod
    def traced(self, reader: Reader, n: int) -> TracedDesign:
        """Return the design for a study's compiled code.

        The reader's table is the pilot, which has data sets of `n` rows one below the other.
        """


def checked_auxiliaries(auxiliary: Any, several: bool) -> tuple[tuple[str, tuple[str, ...]], ...]:
    """Check the option `auxiliary`, and pair each expensive column with its cheap ones."""
    example = "{'expensive': 'cheap'}, with None where there is no cheap column"
    not_a_dict = ValueError(f"auxiliary must be a dict, as {example}; got {auxiliary!r}.")
    if isinstance(auxiliary, str | list):
        raise not_a_dict
    try:
        pairs = tuple(
            (name, (cheap,) if isinstance(cheap, str) else tuple(cheap or ()))
            for name, cheap in dict(auxiliary or {}).items()
        )
    except (TypeError, ValueError):
        raise not_a_dict from None
    for name, cheap in pairs:
        if not all(isinstance(x, str) for x in (name, *cheap)) or (len(cheap) > 1 and not several):
            raise ValueError(f"auxiliary must pair names of columns, as {example}.")
        if both := [x for x in cheap if x in dict(pairs)]:
            raise ValueError(f"The auxiliary {quoted(both)} cannot itself be expensive.")
    return pairs


def is_mapping(value: Any) -> bool:
    """Say whether a value is a mapping, or the tuple of pairs as which a design keeps one."""
    pairs = isinstance(value, tuple) and all(isinstance(x, tuple) and len(x) == 2 for x in value)
    return pairs or isinstance(value, Mapping)


def column_name(option: str, value: Any, optional: bool = True) -> Any:
    """Return an option's value, after checking that it is the name of a column."""
    if not (isinstance(value, str) or (optional and value is None)):
        raise ValueError(f"{option} must be the name of a column; got {value!r}.")
    return value


def indicator(rows: pd.DataFrame, column: str, role: str) -> np.ndarray:
    """Read a column of ones and zeros as booleans. Errors call it by its `role`."""
    subject = f"The {role} {column!r}"
    remedy = "Give 1 or 0 in every row."
    values = numbers(from_yes_or_no(select(rows, [column])[column]), rows.index, subject, remedy)
    refuse_rows(
        (values != 0) & (values != 1), rows.index, f"{subject} is not 0 or 1", remedy, values
    )
    return values == 1


def require_measured(
    rows: pd.DataFrame, expensive: Collection[str], due: np.ndarray, why: str
) -> np.ndarray:
    """Mark the rows that have every expensive value, and refuse any that is `due` and does not."""
    missing = select(rows, expensive).isna()
    for name, lacking in missing.items():
        refuse_rows(
            lacking & due, rows.index, f"The expensive {name!r} is missing in phase two,", why
        )
    return ~missing.any(axis=1).to_numpy()


def with_donor_values(
    rows: pd.DataFrame, known: pd.DataFrame, donor: Any, expensive: Collection[str]
) -> pd.DataFrame:
    """Give every row the expensive values of one row of `known`, at position `donor`."""
    values = select(known, expensive).items()
    return rows.assign(**{name: column.array[[donor] * len(rows)] for name, column in values})


def check_sample_size(size: int, rows: int) -> None:
    """Refuse a random sample that is larger than the table."""
    if size > rows:
        raise DataError(f"A sample of {size:,} cannot be drawn from {rows:,} rows.")


def reader_of_rows(reader: Reader, kept: np.ndarray) -> Reader:
    """Return a reader for some rows of the table."""
    weights = reader.weights
    if weights is not None and not isinstance(weights, str):
        weights = read_weights(reader.frame, weights)[1][kept]
    return replace(reader, frame=reader.frame[kept], weights=weights)


def refuse_phase_two_alone(case: np.ndarray, inside: np.ndarray, column: str) -> None:
    """Refuse a table that seems to hold only phase two, and not the whole cohort."""
    if inside[~case].all() and min(np.sum(~case), np.sum(~inside)) >= _MANY:
        raise DataError(
            f"Every non-case is in {column!r}, and many cases are not, so the table seems to hold "
            "phase two alone. Give the whole cohort, with the expensive columns blank elsewhere."
        )


def expand_to_cohort(whole: Cohort, measured: Cohort) -> Arrays:
    """Join the whole cohort's outcomes to the model's designs, with zeros outside phase two."""

    def over_all(values: np.ndarray) -> np.ndarray:
        full = np.zeros((len(whole.rows), *values.shape[1:]))
        full[measured.positions] = values
        return full

    design, offset = jax.tree.map(over_all, (measured.arrays.design, measured.arrays.offset))
    return replace(whole.arrays, design=design, offset=offset)


def phase_one_spec(spec: ModelSpec) -> ModelSpec:
    """Drop a penalty that selects terms, since it is laid out over columns that phase one lacks."""
    return spec if spec.sparse_penalty is None else replace(spec, penalty=None)


def canonical_row_order(*columns: Any) -> np.ndarray:
    """Order the rows by content, so that a seed's replicates ignore the table's order."""
    content = np.column_stack([np.asarray(x, float) for x in jax.tree.leaves(columns)])
    return np.lexsort(content.astype(np.float32).T)


def key_from_seed(seed: int) -> Any:
    """Check a user's seed, and make a random key of it."""
    return subkey(seed_key(whole_number("seed", seed, least=0, bits=63)))


def with_phase_two(
    frame: pd.DataFrame, added: Mapping[str, Any], expensive: Collection[str], measured: Any
) -> pd.DataFrame:
    """Copy a table, adding the design's columns and blanking expensive ones outside phase two."""
    if taken := [name for name in added if name in frame]:
        raise DataError(f"The table already has a column {quoted(taken)}. Drop or rename it.")
    names = (frame.columns[k] for name in expensive for k in positions_of(name, frame.columns))
    blanked = {name: frame[name].where(np.asarray(measured)) for name in names}
    return frame.assign(**blanked, **{name: np.asarray(x, int) for name, x in added.items()})
