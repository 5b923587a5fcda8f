"""What a hazard model still supports once it has a network, and why it refuses the rest."""

from functools import partial
from typing import Any, NoReturn

from jaxcure.models.hazard.narrowing import Limits
from jaxcure.models.hazard.neural.curves import SmoothEnsembleCurves, StepEnsembleCurves
from jaxcure.models.hazard.neural.network import Network
from jaxcure.models.hazard.neural.training import retrain_folds, train
from jaxcure.models.support import Support

_KEPT = {
    *("entry", "intervals", "strata", "background", "weights", "cluster"),
    *("cross_validate", "residuals", "follow_up", "cure"),
}
_NO_MAXIMUM = "a network is stopped early, and not at a maximum of the likelihood"
_PENALTY = "penalty: early stopping restrains the network, and a penalty would not reach it."
_REASONS = {
    "compare": "AIC, BIC or likelihood-ratio test: a network has no count of free parameters. "
    "Compare models by cross_validate().",
    "profile": f"profile intervals: {_NO_MAXIMUM}.",
    "profile_transform": f"profile of the transformation: {_NO_MAXIMUM}. Compare "
    "transformations by cross_validate().",
    "check": f"check(): its paths need the estimates' influence functions, and {_NO_MAXIMUM}.",
    "bootstrap": "bootstrap(): its ensemble already resamples the subjects, and gives the "
    "intervals of predict() and standardise().",
    "test_cure": f"test_cure(): {_NO_MAXIMUM}.",
    "design": "two-phase design: its members would have to resample both phases.",
    "id": "counting-process rows: it trains on each row as a subject of its own.",
    "em": "solver='em': its members are trained between Newton steps.",
    "ridge": _PENALTY,
    "firth": _PENALTY,
    "sparse": _PENALTY,
    "estimate": "estimate(): training is random and runs through the batch runner, so it is no "
    "pure function of the arrays. Use fit().",
    "study": "study(): each data set would need an ensemble of its own. Call fit() in a loop.",
}
_LIMITS = Limits("A model with network()", _KEPT, reasons=_REASONS)


def with_network(linear: Support, network: Network, steps: bool) -> Support:
    """Narrow the declaration of a model with only linear terms."""
    curves = StepEnsembleCurves if steps else SmoothEnsembleCurves
    routines: dict[str, Any] = {
        "train": partial(train, network),
        "folds": partial(retrain_folds, network),
        "restore_curves": partial(curves.restored_with, network),
        "study": _refuse_study,
    }
    return _LIMITS.narrow(linear, routines, curves=curves)


def _refuse_study(options: Any) -> NoReturn:
    raise ValueError(_LIMITS.refusal("study"))
