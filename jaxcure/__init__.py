"""Survival models with a cured fraction, compiled and batched with JAX."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxcure.errors import CheckpointError, ConvergenceWarning, DataError
from jaxcure.garbage import collection_paused
from jaxcure.version import __version__ as __version__

if TYPE_CHECKING:
    from jaxcure import datasets as datasets
    from jaxcure import extend as extend
    from jaxcure import scenarios as scenarios
    from jaxcure.data.files.read import read as read
    from jaxcure.data.life_tables.table import LifeTable as LifeTable
    from jaxcure.designs.case_cohort import CaseCohort as CaseCohort
    from jaxcure.designs.cuts import Cuts as Cuts
    from jaxcure.designs.fads import FADS as FADS
    from jaxcure.designs.random_sample import RandomSample as RandomSample
    from jaxcure.fit.compare import compare as compare
    from jaxcure.fit.compare import lr_test as lr_test
    from jaxcure.fit.fit import Fit as Fit
    from jaxcure.fit.pool import Pooled as Pooled
    from jaxcure.fit.pool import pool as pool
    from jaxcure.kernels.baselines.own import Family as Family
    from jaxcure.kernels.copulas import Clayton as Clayton
    from jaxcure.kernels.copulas import Copula as Copula
    from jaxcure.kernels.copulas import Frank as Frank
    from jaxcure.kernels.copulas import Gumbel as Gumbel
    from jaxcure.kernels.copulas import Independence as Independence
    from jaxcure.kernels.estimator import Estimate as Estimate
    from jaxcure.kernels.links import Link as Link
    from jaxcure.kernels.loop import Status as Status
    from jaxcure.kernels.penalties import Ridge as Ridge
    from jaxcure.kernels.sample import Arrays as Arrays
    from jaxcure.kernels.transforms import BoxCox as BoxCox
    from jaxcure.kernels.transforms import Logarithmic as Logarithmic
    from jaxcure.kernels.transforms import Transform as Transform
    from jaxcure.loading import load as load
    from jaxcure.models.aft.model import AFTCure as AFTCure
    from jaxcure.models.baselines import RoystonParmar as RoystonParmar
    from jaxcure.models.baselines import Spline as Spline
    from jaxcure.models.bayesian.model import BayesianCure as BayesianCure
    from jaxcure.models.bayesian.posterior.fit import Posterior as Posterior
    from jaxcure.models.bayesian.priors import Priors as Priors
    from jaxcure.models.competing_mixture.model import CompetingMixture as CompetingMixture
    from jaxcure.models.copula.model import CopulaCure as CopulaCure
    from jaxcure.models.custom.model import EstimatingEquations as EstimatingEquations
    from jaxcure.models.custom.model import MaximumLikelihood as MaximumLikelihood
    from jaxcure.models.fine_gray.model import FineGray as FineGray
    from jaxcure.models.hazard.extrapolation import Extrapolation as Extrapolation
    from jaxcure.models.hazard.extrapolation import extrapolate as extrapolate
    from jaxcure.models.hazard.frailty.option import Frailty as Frailty
    from jaxcure.models.hazard.mixture import MixtureCure as MixtureCure
    from jaxcure.models.hazard.neural.network import Network as Network
    from jaxcure.models.hazard.path import PenaltyPath as PenaltyPath
    from jaxcure.models.hazard.promotion_time import PromotionTimeCure as PromotionTimeCure
    from jaxcure.models.hazard.selection import Selection as Selection
    from jaxcure.models.hazard.selection import select as select
    from jaxcure.models.hazard.transformation import Transformation as Transformation
    from jaxcure.models.incidence.model import CumulativeIncidence as CumulativeIncidence
    from jaxcure.models.penalties import MCP as MCP
    from jaxcure.models.penalties import SCAD as SCAD
    from jaxcure.models.penalties import ElasticNet as ElasticNet
    from jaxcure.models.penalties import Lasso as Lasso
    from jaxcure.results.accuracy import Accuracy as Accuracy
    from jaxcure.results.beran import Beran as Beran
    from jaxcure.results.beran import beran as beran
    from jaxcure.results.bootstrap import Bootstrap as Bootstrap
    from jaxcure.results.check import Check as Check
    from jaxcure.results.draws import Draws as Draws
    from jaxcure.results.follow_up import follow_up as follow_up
    from jaxcure.results.incidence import aalen_johansen as aalen_johansen
    from jaxcure.results.incidence import latency_curve as latency_curve
    from jaxcure.results.sample_size import SampleSize as SampleSize
    from jaxcure.results.sensitivity import Sensitivity as Sensitivity
    from jaxcure.results.study import Study as Study
    from jaxcure.results.survival_table import kaplan_meier as kaplan_meier
    from jaxcure.studies.predictions import Prediction as Prediction
    from jaxcure.studies.procedures.fits import BestModel as BestModel
    from jaxcure.studies.procedures.fits import LikelihoodRatioTest as LikelihoodRatioTest
    from jaxcure.studies.procedures.fits import WaldTest as WaldTest
    from jaxcure.studies.procedures.groups import LogRank as LogRank
    from jaxcure.studies.procedures.groups import (
        RestrictedMeanDifference as RestrictedMeanDifference,
    )
    from jaxcure.studies.procedures.groups import SurvivalDifference as SurvivalDifference
    from jaxcure.studies.run import study as study
    from jaxcure.studies.sample_size import sample_size as sample_size
    from jaxcure.studies.scenario import Scenario as Scenario

# Imported on first use, so that `jaxcure --help` does not wait for JAX.
_HOMES = {
    "AFTCure": "models.aft.model",
    "Accuracy": "results.accuracy",
    "Arrays": "kernels.sample",
    "BayesianCure": "models.bayesian.model",
    "Beran": "results.beran",
    "BestModel": "studies.procedures.fits",
    "Bootstrap": "results.bootstrap",
    "BoxCox": "kernels.transforms",
    "CaseCohort": "designs.case_cohort",
    "Check": "results.check",
    "Clayton": "kernels.copulas",
    "CompetingMixture": "models.competing_mixture.model",
    "Copula": "kernels.copulas",
    "CopulaCure": "models.copula.model",
    "CumulativeIncidence": "models.incidence.model",
    "Cuts": "designs.cuts",
    "Draws": "results.draws",
    "ElasticNet": "models.penalties",
    "Estimate": "kernels.estimator",
    "EstimatingEquations": "models.custom.model",
    "Extrapolation": "models.hazard.extrapolation",
    "FADS": "designs.fads",
    "Family": "kernels.baselines.own",
    "FineGray": "models.fine_gray.model",
    "Fit": "fit.fit",
    "Frailty": "models.hazard.frailty.option",
    "Frank": "kernels.copulas",
    "Gumbel": "kernels.copulas",
    "Independence": "kernels.copulas",
    "Lasso": "models.penalties",
    "LifeTable": "data.life_tables.table",
    "LikelihoodRatioTest": "studies.procedures.fits",
    "Link": "kernels.links",
    "LogRank": "studies.procedures.groups",
    "Logarithmic": "kernels.transforms",
    "MCP": "models.penalties",
    "MaximumLikelihood": "models.custom.model",
    "MixtureCure": "models.hazard.mixture",
    "Network": "models.hazard.neural.network",
    "PenaltyPath": "models.hazard.path",
    "Pooled": "fit.pool",
    "Posterior": "models.bayesian.posterior.fit",
    "Prediction": "studies.predictions",
    "Priors": "models.bayesian.priors",
    "PromotionTimeCure": "models.hazard.promotion_time",
    "RandomSample": "designs.random_sample",
    "RestrictedMeanDifference": "studies.procedures.groups",
    "Ridge": "kernels.penalties",
    "RoystonParmar": "models.baselines",
    "SCAD": "models.penalties",
    "SampleSize": "results.sample_size",
    "Scenario": "studies.scenario",
    "Selection": "models.hazard.selection",
    "Sensitivity": "results.sensitivity",
    "Spline": "models.baselines",
    "Status": "kernels.loop",
    "Study": "results.study",
    "SurvivalDifference": "studies.procedures.groups",
    "Transform": "kernels.transforms",
    "Transformation": "models.hazard.transformation",
    "WaldTest": "studies.procedures.fits",
    "aalen_johansen": "results.incidence",
    "beran": "results.beran",
    "compare": "fit.compare",
    "extrapolate": "models.hazard.extrapolation",
    "follow_up": "results.follow_up",
    "kaplan_meier": "results.survival_table",
    "latency_curve": "results.incidence",
    "load": "loading",
    "lr_test": "fit.compare",
    "pool": "fit.pool",
    "read": "data.files.read",
    "sample_size": "studies.sample_size",
    "select": "models.hazard.selection",
    "study": "studies.run",
}

_MODULES = ("datasets", "extend", "scenarios")
__all__ = ["CheckpointError", "ConvergenceWarning", "DataError"]
__all__ += [*_HOMES, *_MODULES]

if not TYPE_CHECKING:  # type checkers should still catch a misspelt name

    def __getattr__(name: str) -> Any:
        if name not in _HOMES and name not in _MODULES:
            raise AttributeError(f"module 'jaxcure' has no attribute {name!r}")
        with collection_paused():
            module = import_module(f"jaxcure.{_HOMES.get(name, name)}")
        return module if name in _MODULES else getattr(module, name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
