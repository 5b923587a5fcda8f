"""Make a fit's contents fit to share: all in them is a round number or rests on many subjects.

Each model's curves coarsen their own baseline. This module does what all models have in common.
"""

import ast
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from jaxcure.data.expressions.names import function_name
from jaxcure.data.small_groups import refuse_coarsening, refuse_small_groups, unit_words
from jaxcure.errors import DataError
from jaxcure.kernels.loop import Status
from jaxcure.results.coefficients import CoefficientTable, SummaryText
from jaxcure.results.prediction.curves import Curves
from jaxcure.results.state import FitState
from jaxcure.storage.solutions import packed_solution
from jaxcure.storage.tables import stateful_calls

# The lines of a summary that hold only options, counts and figures of the whole fit.
_FACTS = {
    *("Response", "Incidence", "Latency", "Competing", "Time scale", "Shape", "Spread", "Varying"),
    *("Baseline", "Baselines", "Copula", "Equation", "Equations", "Censoring", "Strata"),
    *("Background", "Life table", "Cure threshold", "Frailty", "No frailty", "Cause"),
    *("Rows", "Subjects", "Clusters", "Rows dropped", "Weights"),
    *("Penalty", "Log-likelihood", "Status", "Variance"),
}
# Any number but a bare 0 or 1 that is no time, as in "whose mean is 1".
_NUMBER = r"\d+([.,]\d+)*(e[-+]?\d+)?"
_FIGURE = re.compile(rf"(?<![\w.])((?<=time )|(?<=from )|(?<=to )|(?![01]\b(?![.,]\d))){_NUMBER}")
_HIDDEN_WARNING = (
    "The full fit gave a warning, which is left out since it may describe a few subjects. Ask "
    "whoever fitted it, before you rely on these figures."
)
# The functions of a formula that learn only moments of all the rows.
_MOMENTS = ("center", "scale", "standardize", "mean", "sd", "poly")


def coarsened_solution(
    state: FitState, coefficients: CoefficientTable, text: SummaryText, curves: Curves, least: int
) -> dict[str, Any]:
    """Pack a fit as `packed_solution` does, with `least` subjects or more behind every step."""
    _check_kind_of_fit(state)
    try:  # first, so that nobody mends the data for a model that is refused in any case
        coarse = curves.coarsened(least)
    except DataError:
        refuse_small_groups(state.cohort, least)  # which may name the cause more plainly
        raise
    refuse_small_groups(state.cohort, least)
    packed = packed_solution(coefficients, _coarse_text(text, state, coarse, least), coarse)
    for part, own in packed["encoders"].items():
        calls = stateful_calls(coarse.fitted.encoders[part].terms.expressions)
        for key in ("transforms", "offset transforms"):
            own[key] = {x: _coarse_state(calls[x], own[key][x], own["levels"]) for x in own[key]}
    return packed


def _check_kind_of_fit(state: FitState) -> None:
    reasons = {
        "It did not converge, and what went wrong may rest on a few subjects.": (
            state.status != Status.CONVERGED
        ),
        "A two-phase design weights some subjects by cells that may be small.": state.design,
        "A network's weights can memorise subjects.": state.training,
        "A penalty selected its terms, among columns that were not checked.": state.sparse,
    }
    for reason in filter(reasons.get, reasons):
        raise ValueError(f"The fit cannot be coarsened. {reason}")


def _coarse_state(call: ast.Call, state: Mapping[str, Any], levels: Mapping[str, Any]) -> Any:
    """Keep what a function of the formula learnt, unless it may be one subject's value."""
    name = function_name(call)
    if not state or name in _MOMENTS:
        return state
    # The groups of a factor's levels have been counted.
    if set(state) == {"levels"} and any(set(state["levels"]) <= set(x) for x in levels.values()):
        return state
    given = {str(x.arg).replace(".", "_").lower() for x in call.keywords if _is_typed(x.value)}
    if name not in ("ns", "bs") or not given >= {"knots", "boundary_knots"}:
        refuse_coarsening(
            f"{ast.unparse(call)} keeps values of single subjects, such as a quantile. Type round "
            "numbers in their place, as in ns(age, knots=[50], boundary_knots=[30, 80])."
        )
    # The range only decides when to warn of extrapolation.
    ends = [state["knots"][0], state["knots"][-1]]
    return {**state, "range": ends} if "range" in state else state


def _is_typed(value: ast.expr) -> bool:
    """Say whether an argument is written out in numbers, as `[30, 80]` or `c(30, 80)` is."""
    nodes = list(ast.walk(value))
    names = {x.id for x in nodes if isinstance(x, ast.Name)}
    constants = [x.value for x in nodes if isinstance(x, ast.Constant)]
    return names <= {"c", "seq"} and None not in constants


def _coarse_text(text: SummaryText, state: FitState, coarse: Curves, least: int) -> SummaryText:
    """Leave out of a summary whatever may be a subject's time or label, and say what was done."""
    facts = {name: words for name, words in text.facts.items() if name in _FACTS}
    if "Cause" in facts:  # the rest lists the other causes, however rare
        facts["Cause"] = facts["Cause"].partition("; competing")[0]
    times = coarse.default_times()
    kept = "the whole curves"
    if not getattr(coarse, "continuous", False):
        kept = f"curves at {len(times):,} round times" if len(times) else "cure, and no curves"
    facts["Coarsened"] = (
        f"to groups of at least {least:,} {unit_words(state.cohort)}; it has {kept}"
    )
    remarks = [_FIGURE.sub("*", remark) for remark in text.remarks]
    if remarks != text.remarks:
        remarks.append("A * stands for a figure that was left out in coarsening.")
    return replace(text, alert=text.alert and _HIDDEN_WARNING, facts=facts, remarks=remarks)
