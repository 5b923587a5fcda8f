"""The models and penalties that each estimator of a `FADS` design refuses, and why."""

from jaxcure.data.layout import Layout

_FROM_THE_SAMPLE = "The {} estimator takes its baseline from the random sample alone"
_JOINT = "Use estimator='joint'."


def check_estimator(estimator: str, has_cure: bool, layout: Layout, solver: str) -> None:
    """Refuse a step-baseline model that the estimator cannot fit."""
    if layout.response.entry is not None:
        raise ValueError(
            "FADS takes no entry times: survival to entry changes the distribution of the "
            "expensive covariates, so donors who entered at other times cannot stand in. Give "
            "CaseCohort each row's probability."
        )
    if solver != "newton":
        raise ValueError(
            "FADS needs solver='newton': EM fills in cure and frailty, and no expensive covariate."
        )
    if estimator == "joint":
        return
    source = _FROM_THE_SAMPLE.format(estimator)
    if has_cure:
        raise ValueError(
            f"{source}. In a cure model that leaves no chance of an event after the sample's last, "
            f"and the cohort has some. {_JOINT}"
        )
    if layout.strata:
        raise ValueError(f"{source}, as one curve, and so takes no strata(). {_JOINT}")


def check_penalty(estimator: str, selects: bool) -> None:
    """Refuse a penalty that the estimator cannot take."""
    if selects:
        raise ValueError(
            "A penalty that selects terms needs one predictor for each row, and FADS has one for "
            "each pair of a row and a donor. Give CaseCohort each row's probability, with "
            "estimator='ipw'."
        )
    if estimator != "joint":
        raise ValueError(
            f"{_FROM_THE_SAMPLE.format(estimator)}, so the baseline could not follow the "
            f"coefficients that a penalty shrinks. {_JOINT}"
        )
