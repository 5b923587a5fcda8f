"""A prediction as the estimand of a study."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxcure.data.cohort import Cohort
from jaxcure.data.messages import quoted
from jaxcure.data.traced import as_codes
from jaxcure.errors import DataError
from jaxcure.kernels.targets import Predictions
from jaxcure.models.options import is_positive
from jaxcure.models.support import Support
from jaxcure.options import one_of
from jaxcure.studies.parameters import resolve
from jaxcure.studies.scenario import Setting

_KINDS = ("cure", "survival", "uncured_survival", "restricted_mean")


@dataclass(frozen=True)
class Prediction:
    """A prediction for one subject, or a difference of two, for a study to estimate.

    Args:
        kind: `"cure"`, `"survival"`, `"uncured_survival"` or `"restricted_mean"`.
        at: The subject's covariates, as `{"arm": 1, "age": 60}`.
        time: When to evaluate a curve, or to restrict a mean.
        minus: Other values for some of the covariates. The prediction there is then subtracted.
        truth: The true value, or a function of some of the scenario's parameters. A scenario that
            knows its own curves supplies it.

    Raises:
        ValueError: The kind is unknown, or lacks its time.

    Example:
        >>> gain = jc.Prediction("restricted_mean", {"arm": 1}, time=4, minus={"arm": 0})
    """

    kind: str
    at: Mapping[str, Any]
    _: KW_ONLY
    time: float | None = None
    minus: Mapping[str, Any] | None = None
    truth: Any = None

    def __post_init__(self) -> None:
        if one_of("kind", self.kind, _KINDS) == "cure":
            if self.time is not None:
                raise ValueError("kind='cure' takes no time.")
        elif not is_positive(self.time):
            raise ValueError(f"kind={self.kind!r} needs a time above zero; got {self.time!r}.")
        for given in (self.at, {} if self.minus is None else self.minus):
            if not isinstance(given, Mapping) or any(map(np.ndim, given.values())):
                raise ValueError(f"at and minus give one value for each column; got {given!r}.")
        if not (isinstance(self.truth, Real | None) or callable(self.truth)):
            raise ValueError(f"truth must be a number or a function; got {self.truth!r}.")

    def _subjects(self) -> list[tuple[float, dict[str, Any]]]:
        """List the covariates of each subject, with the sign of its prediction."""
        others = [] if self.minus is None else [(-1.0, {**self.at, **self.minus})]
        return [(1.0, dict(self.at)), *others]

    def _true_value(self, setting: Setting) -> float:
        if self.truth is not None:
            return float(resolve(self.truth, setting.parameters))
        time = self.time or math.inf
        return sum(
            sign * setting.true_prediction(self.kind, at, time) for sign, at in self._subjects()
        )


def checked_predictions(given: Any) -> dict[str, Prediction]:
    """Check a study's predictions."""
    given = {} if given is None else given
    if not isinstance(given, Mapping) or not all(isinstance(x, Prediction) for x in given.values()):
        example = "{'cured': Prediction('cure', {'arm': 1})}"
        raise ValueError(f"predictions must be a dict such as {example}; got {given!r}.")
    return {str(name): prediction for name, prediction in given.items()}


def offered_by(support: Support, wanted: Mapping[str, Prediction]) -> dict[str, Prediction]:
    """Keep the predictions that a model can make inside compiled code."""
    able = "predicted" in support
    return {k: x for k, x in wanted.items() if able and ("cure" not in x.kind or "cure" in support)}


def compiled_predictions(
    wanted: Mapping[str, Prediction], support: Support, cohort: Cohort, pilot: pd.DataFrame
) -> Predictions:
    """Check some predictions against a model's terms, and lay them out for compiled code."""
    subjects = [(k, x, *pair) for k, x in enumerate(wanted.values()) for pair in x._subjects()]
    rows = []
    for _, prediction, _, at in subjects:
        if unknown := [name for name in at if name not in pilot]:
            raise DataError(f"A prediction names {quoted(unknown)}, which the scenario lacks.")
        new = pd.DataFrame([at], index=["of a prediction"])
        is_cure = prediction.kind == "cure"
        for part in ["incidence"] if is_cure else cohort.encoders:
            cohort.encoders[part].encode(new)
        if not is_cure:
            cohort.strata.encode(new)
        rows.append(cohort.rows.iloc[0].to_dict() | at)  # the others are not read
    table = pd.DataFrame(rows).astype(pilot.select_dtypes("category").dtypes)
    signs = np.zeros((len(wanted), len(subjects)))
    for position, (estimand, _, sign, _) in enumerate(subjects):
        signs[estimand, position] = sign
    return Predictions(
        predict=support.routine("predicted"),
        kinds=tuple(x.kind for _, x, _, _ in subjects),
        times=np.array([x.time or 0.0 for _, x, _, _ in subjects], float),
        columns={name: x.astype(float) for name, x in as_codes(table).items()},
        signs=signs,
    )
