"""From a table and parsed formulas to the checked rows and arrays of one fit."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcure.data.conditioning import check_range, check_rank
from jaxcure.data.encoder import Encoder
from jaxcure.data.formula import Response, Terms, columns_in, evaluate
from jaxcure.data.messages import quoted, refuse_rows
from jaxcure.data.table import Table, as_frame, numbers, plain, select
from jaxcure.errors import DataError
from jaxcure.kernels.sample import Arrays


@dataclass(frozen=True)
class Cohort:
    """The rows that enter a fit, in the table's order, and an account of those that do not."""

    rows: pd.DataFrame
    arrays: Arrays
    weights: np.ndarray
    encoders: Mapping[str, Encoder]
    incomplete: int
    missing_by_column: Mapping[str, int]
    weightless: int

    @property
    def labels(self) -> pd.DataFrame:
        """The part and term of each coefficient."""
        pairs = [(part, name) for part, encoder in self.encoders.items() for name in encoder.names]
        return pd.DataFrame(pairs, columns=["part", "term"])


def assemble(
    data: Table, response: Response, parts: Mapping[str, Terms], weights: str | ArrayLike | None
) -> Cohort:
    frame = as_frame(data)
    time_columns = columns_in(response.time, frame.columns)
    event_columns = columns_in(response.event, frame.columns)
    covariates = [name for terms in parts.values() for name in terms.columns(frame.columns)]
    missing = select(frame, time_columns + event_columns + covariates).isna()
    if len(frame) == 0:
        raise DataError("The table has no rows.")

    weight_name, weight = _weights(frame, weights)
    if weights is not None:
        missing[weight_name] = missing.get(weight_name, False) | np.isnan(weight)
    # A missing time is refused below, not dropped: it is often a censored row left blank.
    missing = missing.drop(columns=time_columns)
    incomplete = missing.any(axis=1).to_numpy()
    counts = {str(name): int(count) for name, count in missing.sum().items() if count}
    used = ~incomplete & (weight > 0)
    if not used.any():
        reason = f"lacks a value in {quoted(counts)}" if counts else "has weight zero"
        raise DataError(f"No row is usable: each one {reason}. Fill in or leave out that column.")

    rows = frame[used]
    for name in time_columns:
        remedy = "Give the time of last follow-up there, or drop the rows."
        refuse_rows(rows[name].isna(), rows.index, f"The time {name!r} is missing", remedy)
    time, event = _outcomes(response, plain(select(rows, time_columns + event_columns)), rows.index)

    encoders, designs, offsets = {}, {}, {}
    for part, terms in parts.items():
        encoders[part], (designs[part], offsets[part]) = Encoder.learn(part, terms, rows)
        first = int(terms.has_intercept and part != "latency")
        names, design = encoders[part].names[first:], designs[part][:, first:]
        check_rank(part, names, design, terms.has_intercept)
        check_range(part, names, design, rows.index)
    return Cohort(
        rows=rows,
        arrays=Arrays(time, event, designs, offsets),
        weights=weight[used],
        encoders=encoders,
        incomplete=int(incomplete.sum()),
        missing_by_column=counts,
        weightless=int((~incomplete & ~used).sum()),
    )


def _weights(frame: pd.DataFrame, weights: str | ArrayLike | None) -> tuple[str, np.ndarray]:
    if weights is None:
        return "weights", np.ones(len(frame))
    name = weights if isinstance(weights, str) else "weights"
    if isinstance(weights, pd.Series) and not weights.index.equals(frame.index):
        raise DataError("The weights and the table have different indexes. Make them one table.")
    values = select(frame, [weights])[weights] if isinstance(weights, str) else weights
    subject, remedy = f"The weight {name!r}", "Weights must be finite numbers, zero or more."
    weight = numbers(values, frame.index, subject, remedy)
    refuse_rows(weight < 0, frame.index, f"{subject} is negative", remedy, weight)
    refuse_rows(np.isinf(weight), frame.index, f"{subject} is infinite", remedy)
    return name, weight


def _outcomes(
    response: Response, frame: pd.DataFrame, index: pd.Index
) -> tuple[np.ndarray, np.ndarray]:
    subject, remedy = f"The time {response.time!r}", "Times must be numbers, zero or more."
    time = numbers(evaluate(response.time, frame), index, subject, remedy)
    refuse_rows(np.isnan(time), index, f"{subject} is missing", remedy)
    refuse_rows(time < 0, index, f"{subject} is negative", remedy, time)

    indicator = f"The event {response.event!r}"
    remedy = (
        "Code an event as 1 and censoring as 0, or say which value is the event, as in "
        f"Surv({response.time}, {response.event} == 2)."
    )
    event = numbers(evaluate(response.event, frame), index, indicator, remedy)
    refuse_rows((event != 0) & (event != 1), index, f"{indicator} is not 0 or 1", remedy, event)
    if not event.any():
        raise DataError(
            f"There are no events: {response.event!r} is 0 in all {len(event):,} rows used. "
            "Check that 1 marks an event."
        )
    remedy = "Only a censored time may be infinite."
    refuse_rows(np.isinf(time) & (event == 1), index, f"{subject} of an event is infinite", remedy)
    return time, event == 1
