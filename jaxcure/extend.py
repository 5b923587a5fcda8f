"""The names with which to write an estimator outside the package.

The manual's guide "Your own models, and JAX" says what each of them needs.
"""

from jaxcure.analysis.residuals import SURVIVAL_PLOTS
from jaxcure.data.causes import Causes
from jaxcure.data.formula import Terms, parse_formula
from jaxcure.data.layout import Layout
from jaxcure.kernels.parametric import ParametricLikelihood
from jaxcure.kernels.spec import ModelSpec
from jaxcure.models.estimator import Estimator
from jaxcure.models.support import Support
from jaxcure.results.prediction.parametric import ParametricCurves
from jaxcure.results.state import Description

__all__ = [
    "SURVIVAL_PLOTS",
    "Causes",
    "Description",
    "Estimator",
    "Layout",
    "ModelSpec",
    "ParametricCurves",
    "ParametricLikelihood",
    "Support",
    "Terms",
    "parse_formula",
]
