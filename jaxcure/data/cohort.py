"""Turn a table and parsed formulas into the checked rows and arrays of one fit."""

import ast
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcure.data.causes import Label
from jaxcure.data.conditioning import check_constants, check_range, check_rank, check_width
from jaxcure.data.encoder import Encoder, keeps_intercept
from jaxcure.data.expressions.evaluate import blank_rows
from jaxcure.data.expressions.syntax import Expression, unquoted
from jaxcure.data.groups import Strata, group_codes
from jaxcure.data.layout import Layout
from jaxcure.data.life_tables.background import table_background
from jaxcure.data.life_tables.table import LifeTable
from jaxcure.data.messages import quoted, refuse_rows
from jaxcure.data.neighbours import Variables, locate
from jaxcure.data.outcomes import read_background, read_causes, read_outcomes, unknown_outcomes
from jaxcure.data.table import Table, as_frame, numbers, select
from jaxcure.data.wide import learn_encoder, numeric_types
from jaxcure.errors import DataError
from jaxcure.kernels.sample import Arrays, any_cause, padded_size


class Grouping(NamedTuple):
    """The columns that say which rows belong together."""

    id: str | None = None
    cluster: str | None = None


@dataclass(frozen=True)
class Cohort:
    """The rows that enter a fit, in the table's order, and counts of those that do not."""

    rows: pd.DataFrame
    arrays: Arrays
    weights: np.ndarray
    encoders: Mapping[str, Encoder]
    strata: Strata
    grouping: Grouping
    incomplete: int  # how many rows were dropped for a missing value
    missing_by_column: Mapping[str, int]
    weightless: int  # how many others were dropped for a weight of zero
    positions: np.ndarray  # of its rows in the table
    tied_times: int = 0  # how many were set equal to others that differed only by rounding
    causes: tuple[Label, ...] = ()  # the labels of `arrays.cause`, from code 1
    # The part and term of each reported parameter, and any further column. The model fills it in.
    labels: pd.DataFrame = field(default_factory=pd.DataFrame)
    neighbours: Mapping[str, Variables] = field(default_factory=dict)
    life_table: LifeTable | None = None
    group_column: str | None = None  # that of a shared frailty

    @property
    def unit_column(self) -> str | None:
        """The column that names what is independent, if the rows are not."""
        return self.grouping.cluster or self.grouping.id or self.group_column

    @property
    def names(self) -> tuple[tuple[str, str], ...]:
        """The part and term of each reported parameter."""
        return names_of(self.labels)

    @property
    def end(self) -> np.ndarray:
        """The time by which each row's event is known to have happened."""
        return self.arrays.time if self.arrays.right is None else self.arrays.right

    @property
    def follow_up(self) -> float:
        """The last finite time in the data."""
        times = np.r_[self.arrays.time, self.end]
        return float(times[np.isfinite(times)].max())

    @property
    def failed(self) -> np.ndarray:
        """Which rows had an event, of whichever cause."""
        return any_cause(self.arrays)

    @property
    def stratum(self) -> np.ndarray:
        """Each row's stratum code, which is zero if there are no strata."""
        codes = self.arrays.stratum
        return np.zeros(len(self.rows), dtype=np.int32) if codes is None else codes

    @property
    def last_events(self) -> np.ndarray:
        """Each stratum's last event time, or minus infinity if it has no event."""
        last = np.full(self.arrays.strata, -np.inf)
        np.maximum.at(last, self.stratum[self.arrays.event], self.end[self.arrays.event])
        return last

    def first_entries(self, groups: np.ndarray | None = None) -> np.ndarray:
        """Find when each stratum, or each of some numbered `groups`, comes under observation."""
        groups = self.stratum if groups is None else groups
        first = np.full(groups.max() + 1, np.inf)
        np.minimum.at(first, groups, 0.0 if self.arrays.entry is None else self.arrays.entry)
        return first

    @property
    def first_rows(self) -> np.ndarray:
        """The position of each subject's earliest row."""
        if self.arrays.subject is None:
            return np.arange(len(self.rows))
        order = np.lexsort((self.arrays.time, self.arrays.subject))
        return np.sort(order[np.unique(self.arrays.subject[order], return_index=True)[1]])

    def subjects(self, sampling_weights: bool) -> float:
        """Count the subjects. Weights count only where they are frequencies."""
        first = self.first_rows
        return float(len(first) if sampling_weights else self.weights[first].sum())

    def require_unit_weights(self, sampling_weights: bool, what: str) -> None:
        """Refuse sampling weights whose mean is not 1, since `what` depends on their scale."""
        if sampling_weights and not np.isclose(self.weights[self.first_rows].mean(), 1):
            raise ValueError(
                f"{what} would depend on the unit of the sampling weights. Scale their mean to 1."
            )


def names_of(labels: pd.DataFrame) -> tuple[tuple[str, str], ...]:
    """Write each label as a part and a term, which carries any further column: `age[horizon=5]`."""

    def suffix(column: str, value: Any) -> str:
        return f"[{column}={value:.12g}]" if isinstance(value, float) else f"[{column}={value}]"

    further = labels.columns[2:]
    rows = labels.itertuples(index=False, name=None)
    return tuple((part, term + "".join(map(suffix, further, more))) for part, term, *more in rows)


def assemble(
    data: Table, layout: Layout, weights: str | ArrayLike | None, grouping: Grouping
) -> Cohort:
    """Drop a table's incomplete rows, check the rest, and encode them as arrays."""
    frame = as_frame(data)
    missing = missing_values(layout.needed, frame, unknown_outcomes(layout.response, frame))
    if len(frame) == 0:
        raise DataError("The table has no rows.")

    weight_name, weight = read_weights(frame, weights)
    missing[weight_name] = missing.get(weight_name, False) | np.isnan(weight)
    incomplete = np.any(list(missing.values()), axis=0)
    counts = {str(name): int(rows.sum()) for name, rows in missing.items() if rows.any()}
    used = ~incomplete & (weight > 0)
    if not used.any():
        reason = f"lacks a value in {quoted(counts)}" if counts else "has weight zero"
        raise DataError(f"No row is usable: each one {reason}. Fill in or leave out that column.")

    rows = frame[used]
    outcomes, tied = read_outcomes(layout.response, rows, layout.landmarks)
    causes: tuple[Label, ...] = ()
    if layout.response.causes is not None and layout.response.causes.separate:
        values = read_causes(layout.response, rows).set_axis(rows.index)
        name = layout.response.indicator
        codes, causes = layout.response.causes.number(values, any_cause(outcomes), name)
        outcomes = replace(outcomes, cause=codes, causes=len(causes))
    encoders = {}
    designs = {}
    offsets = {}
    coded: dict[Any, Any] = {}
    for part, terms in layout.parts.items():
        absorbing = layout.strata if part in layout.stratified else ()
        encoders[part], encoded = learn_encoder(part, terms, rows, absorbing, coded)
        designs[part], offsets[part] = encoded
        if not layout.selected:
            check_width(part, *designs[part].shape)
        first = int(terms.has_intercept and keeps_intercept(part, terms))
        names = encoders[part].names[first:]
        design = designs[part][:, first:]
        if not layout.selected:
            check_constants(part, names, design, terms.has_intercept)
        if not layout.collinear:
            check_rank(part, names, design, terms.has_intercept)
        check_range(part, names, design, rows.index)
    strata = Strata.learn(layout.strata, rows)
    located = {
        purpose: locate(sums, rows, layout.bandwidths)
        for purpose, sums in layout.neighbours.items()
    }
    if layout.life_table is None:
        background = read_background(layout.background_in(rows.columns), rows, outcomes.event)
    else:
        background = table_background(layout.life_table, rows, outcomes)
    group = group_codes("frailty's group", layout.group, rows)
    arrays = replace(
        outcomes,
        design=designs,
        offset=offsets,
        background=background,
        stratum=strata.encode(rows) if layout.strata else None,
        strata=len(strata.names),
        subject=group_codes("id", grouping.id, rows),
        cluster=group_codes("cluster", grouping.cluster, rows),
        neighbours={purpose: found for purpose, (_, found) in located.items()} or None,
        group=group,
        groups=0 if group is None else padded_size(int(group.max()) + 1),
    )
    return Cohort(
        rows=rows,
        arrays=arrays,
        weights=weight[used],
        encoders=encoders,
        strata=strata,
        grouping=grouping,
        incomplete=int(incomplete.sum()),
        missing_by_column=counts,
        tied_times=tied,
        causes=causes,
        positions=np.flatnonzero(used),
        weightless=int((~incomplete & ~used).sum()),
        neighbours={purpose: variables for purpose, (variables, _) in located.items()},
        life_table=layout.life_table,
        group_column=layout.group,
    )


def missing_values(
    expressions: Iterable[Expression],
    frame: pd.DataFrame,
    earlier: Mapping[str, np.ndarray] | None = None,
) -> dict[str, np.ndarray]:
    """Mark the rows in which an expression is missing, by the column at fault.

    They are added to any `earlier` ones.
    """
    missing = dict(earlier or {})
    expressions = list(expressions)
    # Most columns of a wide table are complete, and can be seen to be so all at once.
    numeric = numeric_types(
        frame, (unquoted(x) for x in expressions if isinstance(x.tree, ast.Name))
    )
    blank = select(frame, numeric).isna().any() if numeric else {}
    complete = {name for name, some in blank.items() if not some}
    for expression in expressions:
        if isinstance(expression.tree, ast.Name) and unquoted(expression) in complete:
            continue
        for name, rows in blank_rows(expression, frame).items():
            missing[name] = missing.get(name, False) | rows
    return missing


def read_weights(frame: pd.DataFrame, weights: str | ArrayLike | None) -> tuple[str, np.ndarray]:
    """Return the weights' name and their checked values, with NaN where one is missing."""
    if weights is None:
        return "weights", np.ones(len(frame))
    name = weights if isinstance(weights, str) else "weights"
    if isinstance(weights, pd.Series) and not weights.index.equals(frame.index):
        raise DataError("The weights and the table have different indexes. Make them one table.")
    values = select(frame, [weights])[weights] if isinstance(weights, str) else weights
    subject = f"The weight {name!r}"
    remedy = "Weights must be finite numbers, zero or more."
    weight = numbers(values, frame.index, subject, remedy)
    refuse_rows(weight < 0, frame.index, f"{subject} is negative", remedy, weight)
    refuse_rows(np.isinf(weight), frame.index, f"{subject} is infinite", remedy)
    return name, weight
