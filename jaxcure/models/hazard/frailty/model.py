"""What a shared frailty changes in a hazard model: its reading, its support and its words."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxcure.data.cohort import Cohort
from jaxcure.data.formula import Terms
from jaxcure.data.layout import Layout
from jaxcure.data.messages import refuse_rows
from jaxcure.errors import DataError
from jaxcure.models.base import LazyShape
from jaxcure.models.hazard.frailty.curves import (
    FrailtyCurves,
    SmoothFrailtyCurves,
    StepFrailtyCurves,
)
from jaxcure.models.hazard.frailty.diagnosis import SmoothFrailtyDiagnosis, StepFrailtyDiagnosis
from jaxcure.models.hazard.frailty.effects import predicted_frailties
from jaxcure.models.hazard.frailty.option import Frailty
from jaxcure.models.hazard.frailty.spec import (
    PART,
    SAME_WEIGHT,
    FrailtySpec,
    SmoothFrailtySpec,
    StepFrailtySpec,
)
from jaxcure.models.hazard.frailty.variance import (
    lr_p_value,
    nested_frailty,
    profile_variance,
    with_frailty_tested,
)
from jaxcure.models.hazard.narrowing import Limits
from jaxcure.models.hazard.smooth.spec import SmoothSpec
from jaxcure.models.hazard.spec import HazardSpec
from jaxcure.models.support import RESAMPLING, Support
from jaxcure.results.state import Description

_KEPT = RESAMPLING | {
    *("intervals", "strata", "profile", "compare", "residuals", "follow_up", "cure"),
}
_ONE_BASELINE = "its likelihood is written for a baseline whose form no covariate changes."
# The options of a model that a frailty does not go with, and why.
_OTHER_OPTIONS = {
    **{name: f"{name}: {_ONE_BASELINE}" for name in ("time_scale", "shape", "spread")},
    "varying": "varying: its likelihood is written for relative risks that are constant in time.",
    "background": "background: its likelihood has no hazard that the frailty leaves alone.",
    "network": "network: a network is trained on rows, and this likelihood is a sum over groups.",
    "method": "method: it is fitted by marginal likelihood.",
    "ties": "ties: its marginal likelihood takes ties as Breslow does.",
}
_ENTRY = (
    "entry times or counting-process rows: those who survive to enter have lower frailties, by an "
    "amount that depends on how the groups were sampled."
)
_PENALTY = "penalty: it would shrink the frailty's variance along with the coefficients."
_REASONS = {
    **dict.fromkeys(("entry", "id"), _ENTRY),
    **dict.fromkeys(("ridge", "firth", "sparse"), _PENALTY),
    "background": _OTHER_OPTIONS["background"],
    "design": "two-phase design: that weights each row, and this likelihood is a sum over groups.",
    "em": "solver='em': Newton's method maximises its marginal likelihood directly.",
    "check": "check(): its simulated paths take the rows for independent.",
    "survival_function": "Scenario.from_fit, which would draw each row on its own.",
    "test_cure": "test_cure(), which would simulate each row on its own.",
}
_LIMITS = Limits("A model with a frailty", _KEPT, ["profile_transform"], _REASONS, _OTHER_OPTIONS)
# Of effects of size 1, a residual that is only rounding.
_ROUNDING = 1e-7


def layout_with_frailty(layout: Layout, model: Any) -> Layout:
    """Add the frailty's part and group to a model's layout, and refuse options that clash."""
    _LIMITS.refuse_other_options(model)
    parts = {**layout.parts, PART: Terms.parse("1")}
    return replace(layout, parts=parts, group=model.frailty.group)


def spec_with_frailty(spec: HazardSpec, frailty: Frailty) -> FrailtySpec:
    """Add a frailty to a specification."""
    if isinstance(spec, SmoothSpec):
        return SmoothFrailtySpec(spec.structure, spec.baseline, distribution=frailty.distribution)
    return StepFrailtySpec(spec.structure, distribution=frailty.distribution)


def with_room_for_groups(spec: Any, shape: LazyShape) -> Any:
    """Tell a specification that has a frailty how many groups to allow for."""
    return replace(spec, groups=shape().groups) if isinstance(spec, FrailtySpec) else spec


def support_with_frailty(plain: Support, steps: bool) -> Support:
    """Narrow the declaration of a model without frailty."""
    routines: dict[str, Any] = {
        "finish": with_frailty_tested,
        "frailties": predicted_frailties,
        "at_frailty": FrailtyCurves.at_frailty,
        "nesting": nested_frailty,
        "lr_p_value": lr_p_value,
        f"profile_{PART}": profile_variance,
    }
    return _LIMITS.narrow(
        plain,
        routines,
        curves=StepFrailtyCurves if steps else SmoothFrailtyCurves,
        diagnosis=StepFrailtyDiagnosis if steps else SmoothFrailtyDiagnosis,
    )


def check_groups(cohort: Cohort) -> None:
    """Refuse groups that say nothing of a variance, or whose rows differ in weight or cluster."""
    group = np.asarray(cohort.arrays.group)
    name = cohort.group_column
    if group.max() == 0:
        raise DataError(f"There is only one group in {name!r}, so it can have no frailty.")
    if _has_fixed_effects(cohort):
        raise DataError(
            f"The formula's terms or strata already give each group in {name!r} a hazard of its "
            "own, which leaves nothing for a frailty. Remove those, or the frailty."
        )
    first = np.unique(group, return_index=True)[1][group]
    weights = cohort.weights
    refuse_rows(
        np.abs(weights - weights[first]) > SAME_WEIGHT * weights,
        cohort.rows.index,
        f"The weight differs from that of the first row of its group {name!r}",
        "With a frailty, a weight counts whole groups. To count a subject twice, repeat its row.",
    )
    if (cluster := cohort.arrays.cluster) is not None:
        refuse_rows(
            cluster != cluster[first],
            cohort.rows.index,
            f"The cluster differs from that of the first row of its group {name!r}",
            "A frailty's group must lie within one cluster.",
        )


def _has_fixed_effects(cohort: Cohort) -> bool:
    """Say whether the latency terms and the strata can match any effects of the groups."""
    group = np.asarray(cohort.arrays.group)
    # They can if they match one set of arbitrary effects.
    effects = np.random.default_rng(0).normal(size=group.max() + 1)[group]
    columns = pd.DataFrame(np.c_[effects, cohort.arrays.design["latency"]])
    within = (columns - columns.groupby(cohort.stratum).transform("mean")).to_numpy()
    effects = within[:, 0]
    design = within[:, 1:]
    left = effects - design @ np.linalg.lstsq(design, effects)[0]
    return bool(np.abs(left).max() < _ROUNDING)


def with_variance_named(labels: pd.DataFrame) -> pd.DataFrame:
    """Name the frailty's one parameter."""
    return labels.assign(term=labels["term"].mask(labels["part"] == PART, "variance"))


def describe_frailty(description: Description, frailty: Frailty, cohort: Cohort) -> Description:
    """Add a frailty to the words of a summary."""
    sizes = np.bincount(np.asarray(cohort.arrays.group))
    rows = f"{sizes.min():,}" + f" to {sizes.max():,}" * bool(sizes.max() > sizes.min())
    shared = f"shared within {frailty.group} ({len(sizes):,} groups of {rows} rows)"
    of = "the frailty, whose mean is 1" if frailty.distribution == "gamma" else "the log frailty"
    return replace(
        description,
        facts={**description.facts, "Frailty": f"{frailty.distribution}, {shared}"},
        signs=f"{description.signs} Hazards are compared at the same frailty. The variance is that "
        f"of {of}; its interval is on a log scale, and it has no Wald test.",
    )
