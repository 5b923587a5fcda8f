"""The options that let covariates change a baseline's form: `shape`, `spread` and `varying`."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from math import inf
from numbers import Real
from typing import Any, TypeAlias

import pandas as pd

from jaxcure.data.algebra import ONE
from jaxcure.data.cohort import Cohort
from jaxcure.data.expressions.syntax import made_from
from jaxcure.data.formula import Terms
from jaxcure.errors import DataError
from jaxcure.kernels.baselines.base import Baseline
from jaxcure.kernels.baselines.families import ParametricBaseline
from jaxcure.kernels.baselines.natural_spline import NaturalSpline
from jaxcure.kernels.baselines.royston_parmar import LogSpline, effect_count, varying_part
from jaxcure.models.baselines import RoystonParmar, describe_knots, natural_spline
from jaxcure.models.hazard.varying.functions import Groups, function_names

SHAPES = ("shape", "spread")
# Some terms, with the function of time that multiplies their effect. Numbers are cut points.
Varying: TypeAlias = tuple[tuple[str, str | RoystonParmar | tuple[float, ...]], ...]
VaryingOption: TypeAlias = Mapping[str, str | RoystonParmar | Sequence[float]]

_LOG = RoystonParmar(0)
_EXAMPLE = "{'arm': 'log'}, {'arm': [180, 365]} or {'arm': RoystonParmar(knots=1)}"
_NEEDS = {
    "shape": "shape needs a family that has one: baseline='weibull', 'gompertz', 'loglogistic', "
    "'lognormal', 'gamma' or 'gengamma'. With RoystonParmar, use varying.",
    "spread": "spread is for baseline='gengamma', whose log_sigma it predicts. For another "
    "family, use shape.",
}


def shapes_of(model: Any) -> dict[str, str]:
    """Give the terms of each of a family's parameters to which a model gives covariates."""
    return {part: text for part in SHAPES if (text := getattr(model, part, None)) is not None}


def resolve_varying(varying: Any) -> Varying | None:
    """Check the `varying` option, and give it as pairs, which unlike a dict can be hashed."""
    if varying is None:
        return None
    try:
        pairs = tuple(dict(varying).items())
    except (TypeError, ValueError):
        raise ValueError(f"varying must be a dict such as {_EXAMPLE}; got {varying!r}.") from None
    return tuple((terms, _checked_function(terms, function)) for terms, function in pairs) or None


def _checked_function(terms: Any, function: Any) -> str | RoystonParmar | tuple[float, ...]:
    if isinstance(function, RoystonParmar) or (isinstance(function, str) and function == "log"):
        return function
    listed = isinstance(function, Iterable) and not isinstance(function, str | bytes | Mapping)
    cuts = list(function) if listed and getattr(function, "ndim", 1) == 1 else []
    if not cuts or not all(isinstance(x, Real) and not isinstance(x, bool) for x in cuts):
        raise ValueError(
            f"The effect of {terms!r} may vary with 'log' or a RoystonParmar(...), or at a list of "
            f"cut points; got {function!r}."
        )
    if not all(early < late for early, late in pairwise([0, *cuts, inf])):
        raise ValueError(
            f"The cut points of {terms!r} must be positive, finite times in rising order; got "
            f"{function!r}."
        )
    return tuple(map(float, cuts))


def _by_function(varying: Varying | None) -> dict[Any, list[str]]:
    """Gather the terms that follow each spline or list of cuts. `"log"` is a spline of no knots."""
    groups: dict[Any, list[str]] = {}
    for terms, function in varying or ():
        straight = isinstance(function, RoystonParmar) and function.knots in (0, ())
        groups.setdefault(_LOG if straight or function == "log" else function, []).append(terms)
    return groups


def cut_points(varying: Varying | None) -> tuple[float, ...]:
    """List the times at which any effect changes."""
    return tuple(cut for _, own in varying or () if isinstance(own, tuple) for cut in own)


def step_groups(varying: Varying) -> Groups:
    """Give each group's cut points, or refuse a function that a step baseline cannot have."""
    if any(isinstance(function, RoystonParmar) for _, function in varying):
        raise ValueError(
            "Under a step baseline an effect may vary with 'log' or at cut points. A spline in "
            "varying needs baseline=RoystonParmar()."
        )
    return tuple(() if function == _LOG else function for function in _by_function(varying))


def effect_terms(shapes: Mapping[str, str], varying: Varying | None) -> dict[str, Terms]:
    """Parse the terms of each part that changes the baseline's form."""
    parts = {part: Terms.parse(text) for part, text in shapes.items()}
    for number, texts in enumerate(_by_function(varying).values()):
        for text in texts:
            Terms.parse(text)  # so that an error quotes the user's own words
        parts[varying_part(number)] = Terms.parse(made_from(" + ".join(texts), *texts))
    for part, terms in parts.items():
        if terms.offsets:
            raise DataError(f"{public_part(part)} takes no offset().")
    return {part: terms.with_intercept() for part, terms in parts.items()}


def public_part(part: str) -> str:
    """Give the name under which a part is reported. All varying effects share one."""
    return "varying" if part.startswith("varying") else part


def check_varying(parts: Mapping[str, Terms], main: Terms) -> None:
    """Refuse varying effects that lack their ordinary effect, or that the model cannot separate."""
    terms = [x for k, own in parts.items() if public_part(k) == "varying" for x in own.terms]
    terms = [term for term in terms if term != ONE]
    for term in terms:
        if term not in main.terms:
            raise ValueError(
                f"varying names '{term}', which is not a term of the formula. Add it there too, "
                "spelt alike."
            )
        if terms.count(term) > 1:
            raise ValueError(f"varying names '{term}' twice.")
    if terms and "time_scale" in parts:
        raise ValueError("varying and time_scale both let an effect change with time. Choose one.")


def with_effects(
    baseline: Baseline | None, shapes: Mapping[str, str], varying: Varying | None, background: bool
) -> Baseline | None:
    """Give the baseline its effects, or refuse those that it cannot have."""
    for part in shapes:
        if not (isinstance(baseline, ParametricBaseline) and part in baseline.shapes):
            raise ValueError(_NEEDS[part])
        baseline = replace(baseline, regressed=(*baseline.regressed, part))
    if varying is None or baseline is None:  # a step baseline's specification holds its own
        return baseline
    if not isinstance(baseline, LogSpline):
        raise ValueError(
            "varying needs baseline=RoystonParmar(), or for exact times the step baseline. For a "
            "family, use shape."
        )
    if cut_points(varying):
        raise ValueError(
            "Cut points in varying need the step baseline. Under RoystonParmar an effect adds to "
            "log L, which cannot jump: give 'log' or a RoystonParmar(...)."
        )
    own = baseline.spline
    choices = _by_function(varying)
    if own.level and _LOG in choices:
        raise ValueError(
            "In PromotionTimeCure a varying effect must level off as the baseline does, and "
            "'log' never would. Give it a RoystonParmar with one knot or more."
        )
    splines = (natural_spline(x, background, own.level, bool(own.sampled)) for x in choices)
    return replace(baseline, varying=tuple(splines))


def varying_labels(labels: pd.DataFrame, spec: Any, cohort: Cohort) -> pd.DataFrame:
    """Name each varying coefficient by its column and its function of time, as `arm:log(t)`."""
    labels = labels.copy()
    if spec.step_baselines:
        groups = list(map(function_names, spec.groups))
    else:
        groups = list(map(_spline_names, spec.baseline.varying))
    for number, functions in enumerate(groups):
        part = varying_part(number)
        names = [f"{name}:{x}" for x in functions for name in cohort.encoders[part].names]
        labels.loc[labels["part"] == part, "term"] = names
    return labels.assign(part=labels["part"].map(public_part))


def _spline_names(spline: NaturalSpline) -> list[str]:
    cubics = [f"spline(t)[{k}]" for k in range(1, spline.count + 1)]
    return ["log(t)", *cubics][-effect_count(spline) :]


def describe_varying(varying: Varying, mesh: Any) -> str:
    """Put the varying effects in words for a summary."""
    words = []
    for number, (function, texts) in enumerate(_by_function(varying).items()):
        if isinstance(function, tuple):
            how = f"changing after {', '.join(f'{cut:.12g}' for cut in function)}"
        elif function.knots:
            how = f"times a spline in log(t), {describe_knots(mesh[1][number][0][:1])}"
        else:
            how = "times log(t)"
        words.append(f"{' + '.join(texts)} ({how})")
    return "; ".join(words)


def varying_signs(varying: Varying, spec: Any) -> str:
    """Say what the varying coefficients mean."""
    target = "the log of each jump" if spec.step_baselines else "log L"
    signs = f" A varying coefficient, times its function of time, adds to {target}."
    if cut_points(varying):
        signs += " That of a period is the change from the first period."
    if spec.step_baselines and spec.sums_to_one:
        signs += " The jumps are then scaled to sum to one, so it moves the times and not the cure."
    elif spec.step_baselines and spec.has_log_time:
        signs += " With log(t), the term's ordinary coefficient is its effect at time 1."
    return signs
