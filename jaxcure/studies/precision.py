"""How many replicates a study needs for the Monte Carlo errors that were asked for."""

import math
from collections.abc import Mapping
from typing import Any

import pandas as pd

from jaxcure.models.options import is_positive
from jaxcure.options import one_of
from jaxcure.results.performance import MEASURES

_RATES = ("coverage", "power", "selected")
# An error is itself an estimate. A little over saves a round, and a limit checks an outlier.
_MARGIN = 1.05
_MOST_GROWTH = 10


def checked_errors(given: Any) -> dict[str, float]:
    """Check the option `mc_error`, and give the largest error allowed for each measure."""
    if given is None:
        return {}
    errors = dict(given) if isinstance(given, Mapping) else dict.fromkeys(_RATES, given)
    for name, error in errors.items():
        one_of("A measure in mc_error", name, (*MEASURES, "selected"))
        if not is_positive(error):
            raise ValueError(f"mc_error must be above zero, such as 0.005; got {error!r}.")
    return errors


def shortfall(table: pd.DataFrame, errors: Mapping[str, float], count: int) -> float:
    """Give the factor by which `count` replicates must grow, for a table's worst figure.

    A rate of 0 or 1 has an estimated error of zero. It is taken to have that of a rate with one
    exception, which is one over the number of replicates that it rests on.
    """
    found = [table[f"{x}_mcse"].max() / most for x, most in errors.items() if f"{x}_mcse" in table]
    known = [ratio for ratio in found if not math.isnan(ratio)]
    if (count - table["failed"] < 2).all():  # the study's own warning says what went wrong
        return 0.0
    if errors and not known:
        raise ValueError(f"The study has no {' or '.join(errors)}, which mc_error is about.")
    factors = [ratio**2 for ratio in known]
    for name in errors.keys() & _RATES & set(table):
        used = count - table["failed"][table[name].isin([0, 1])]
        factors += (1 / used / errors[name]).tolist()
    return max(factors, default=0.0)


def next_count(count: int, factor: float, most: int) -> int:
    """Choose the number of replicates for the next round."""
    return min(math.ceil(count * min(_MARGIN * factor, _MOST_GROWTH)), most)
