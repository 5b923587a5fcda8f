"""Say which coefficients are logarithms of odds, hazard or time ratios, and name the ratios."""

import re

from jaxcure.data.cohort import Cohort
from jaxcure.data.formula import Terms
from jaxcure.kernels.transforms import EitherFamily, Transform

RatioNames = dict[tuple[str, str], str]  # by part and term

UNCURED_ODDS = "Odds ratio of being uncured"
# The parts through which a variable's effect on the hazard would change with time.
OVER_TIME = ("time_scale", "shape", "spread", "varying")
# A column of a spline's basis, or of a factor that is not coded against a reference level.
_NO_CONTRAST = re.compile(r"[\w)`]\[(?!T\.)")


def named_ratios(cohort: Cohort, part: str, name: str, rivals: tuple[str, ...] = ()) -> RatioNames:
    """Give a part's slopes the `name`, unless that is empty.

    A slope is not its variable's whole effect, and is left out, if the variable is also in one of
    the `rivals` or in the part's own network, smooth term or index.
    """
    if not name:
        return {}
    encoders = cohort.encoders
    others = (x for key, x in encoders.items() if key != part and key.startswith((part, *rivals)))
    elsewhere = {column for encoder in others for column in encoder.dtypes}
    slopes = encoders[part].made_by.keys() & encoders[part].names
    return {
        (part, column): name
        for x in encoders[part].structure
        if not elsewhere or elsewhere.isdisjoint(Terms((x.term,)).columns(cohort.rows.columns))
        for column in x.columns
        if column in slopes and not _NO_CONTRAST.search(column)
    }


def transformed_ratio(transform: Transform, qualifier: str = "", relative: bool = False) -> str:
    """Name `exp(b)` where survival is `exp(-G(L(t) exp(b)))`. Most `G` give it no name.

    It is `relative` survival if there is a background hazard.
    """
    try:
        either = EitherFamily.of(transform)
    except ValueError:  # the user's own
        return ""
    if (either.r, either.rho) in ((0, 0), (1, 1)):
        return ("Excess hazard ratio" if relative else "Hazard ratio") + qualifier
    if (either.r, either.rho) == (1, 0):
        return f"Odds ratio of {'excess death' if relative else 'the event'} by any time{qualifier}"
    return ""
