"""Survival models with a cured fraction, compiled and batched with JAX."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxcure.errors import ConvergenceWarning, DataError

if TYPE_CHECKING:
    from jaxcure import datasets
    from jaxcure.kernels.estimator import Estimate
    from jaxcure.kernels.loop import Status
    from jaxcure.kernels.sample import Arrays
    from jaxcure.kernels.transforms import BoxCox, Logarithmic
    from jaxcure.models.mixture import MixtureCure
    from jaxcure.models.promotion_time import PromotionTimeCure
    from jaxcure.models.transformation import Transformation
    from jaxcure.results.bootstrap import Bootstrap
    from jaxcure.results.fit import Fit

__version__ = "0.1.0"

__all__ = [
    "Arrays",
    "Bootstrap",
    "BoxCox",
    "ConvergenceWarning",
    "DataError",
    "Estimate",
    "Fit",
    "Logarithmic",
    "MixtureCure",
    "PromotionTimeCure",
    "Status",
    "Transformation",
    "datasets",
]

# Imported on first use, so that `jaxcure --help` does not wait for JAX.
_HOMES = {
    "Arrays": "kernels.sample",
    "Bootstrap": "results.bootstrap",
    "BoxCox": "kernels.transforms",
    "Estimate": "kernels.estimator",
    "Fit": "results.fit",
    "Logarithmic": "kernels.transforms",
    "MixtureCure": "models.mixture",
    "PromotionTimeCure": "models.promotion_time",
    "Status": "kernels.loop",
    "Transformation": "models.transformation",
}

if not TYPE_CHECKING:  # type checkers should still catch a misspelt name

    def __getattr__(name: str) -> Any:
        if name == "datasets":
            return import_module("jaxcure.datasets")
        if name not in _HOMES:
            raise AttributeError(f"module 'jaxcure' has no attribute {name!r}")
        return getattr(import_module(f"jaxcure.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
