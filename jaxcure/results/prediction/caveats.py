"""Say which predictions of a failed fit have intervals, and which have none."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

NO_INTERVALS = "These predictions have no intervals."
INTERVALS_HOLD = "These predictions depend on no term at fault, and keep their intervals."
_NAMED = 5


class Predicted(NamedTuple):
    """A table of predictions, and a caveat if any of them has no interval."""

    table: pd.DataFrame
    caveat: str = ""


def without_uncertainty(table: pd.DataFrame) -> pd.DataFrame:
    """Blank a table's limits, standard errors and tests."""
    names = ("std_error", "statistic", "p_value", "conf_low", "conf_high")
    return table.assign(**{name: np.nan for name in names if name in table})


def caveat(undetermined: np.ndarray, name: Callable[[int], str]) -> str:
    """Say in words which predictions have no interval, or give an empty string.

    The mask has a row for each subject or setting, which `name` names, and a column for each time.
    """
    if not undetermined.any():
        return ""
    if undetermined.all():
        return NO_INTERVALS
    touched = np.asarray(undetermined.any(axis=1))
    when = "" if undetermined[touched].all() else "Some of "
    lost = f"{when}the predictions for {_named(touched, name)}"
    kept = "The others" if when else f"Those for {_named(~touched, name)}"
    return (
        f"{lost[0].upper()}{lost[1:]} depend on a term at fault, and have no intervals: their "
        f"limits are the whole range. {kept} do not, and keep their intervals."
    )


def _named(chosen: np.ndarray, name: Callable[[int], str]) -> str:
    places = np.flatnonzero(chosen)
    shown = ", ".join(name(k) for k in places[:_NAMED].tolist())
    return shown if len(places) <= _NAMED else f"{shown} and {len(places) - _NAMED:,} more"
