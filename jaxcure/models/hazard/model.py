"""The base class of the models that transform a cumulative baseline hazard."""

import abc
from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import pandas as pd
from numpy.typing import ArrayLike

from jaxcure.analysis.contrast_plots import CONTRAST_PLOTS
from jaxcure.analysis.residuals import SURVIVAL_PLOTS
from jaxcure.data.cohort import Cohort
from jaxcure.data.dot import has_dot
from jaxcure.data.formula import Terms, parse_formula
from jaxcure.data.layout import Layout
from jaxcure.data.life_tables.background import describe_table
from jaxcure.data.life_tables.table import LifeTable
from jaxcure.data.table import Table
from jaxcure.errors import DataError
from jaxcure.kernels.baselines.spline import MonotoneSpline
from jaxcure.kernels.loop import Status
from jaxcure.kernels.problem import Problem
from jaxcure.kernels.spec import ModelSpec
from jaxcure.kernels.transforms import Transform
from jaxcure.models.base import LazyShape
from jaxcure.models.baselines import (
    Choice,
    describe_baseline,
    is_flexible,
    landmarks_of,
    smooth_baseline,
)
from jaxcure.models.estimator import Estimator
from jaxcure.models.fit_options import FitOptions
from jaxcure.models.hazard.check.paths import ResidualCheck
from jaxcure.models.hazard.check.smooth import SmoothCheck
from jaxcure.models.hazard.checks import check_smooth, check_steps
from jaxcure.models.hazard.compiled_curves import COMPILED_CURVES
from jaxcure.models.hazard.cure_test import cure_test
from jaxcure.models.hazard.curves import SmoothCurves
from jaxcure.models.hazard.diagnosis import SmoothDiagnosis, StepDiagnosis, small_risk_sets
from jaxcure.models.hazard.effects import (
    SHAPES,
    Varying,
    check_varying,
    cut_points,
    describe_varying,
    effect_terms,
    shapes_of,
    step_groups,
    varying_labels,
    varying_signs,
    with_effects,
)
from jaxcure.models.hazard.frailty import model as frailties
from jaxcure.models.hazard.frailty.option import Frailty
from jaxcure.models.hazard.interval.spec import IntervalSpec
from jaxcure.models.hazard.interval.support import INTERVAL_LIMITS, with_intervals
from jaxcure.models.hazard.nesting import nested_null
from jaxcure.models.hazard.neural.network import Network
from jaxcure.models.hazard.neural.support import with_network
from jaxcure.models.hazard.neural.terms import check_networks, with_networks_apart
from jaxcure.models.hazard.path import PenaltyPath
from jaxcure.models.hazard.path_fitting import penalty_path
from jaxcure.models.hazard.profile import profile_transform
from jaxcure.models.hazard.smooth.excess import absent_excess
from jaxcure.models.hazard.smooth.monotone import negative_hazard
from jaxcure.models.hazard.smooth.spec import SmoothSpec
from jaxcure.models.hazard.smooth.time_scale import weak_time_scale
from jaxcure.models.hazard.spec import HazardSpec
from jaxcure.models.hazard.step.curves import StepCurves
from jaxcure.models.hazard.step.spec import StepSpec
from jaxcure.models.hazard.structures import NoCure, Structure
from jaxcure.models.hazard.varying.spec import VaryingSpec
from jaxcure.models.hazard.varying.support import check_event_times, with_varying_effects
from jaxcure.models.penalties import SelectingPenalty
from jaxcure.models.ratios import OVER_TIME, RatioNames, named_ratios, transformed_ratio
from jaxcure.models.support import EM_NEEDS_STEPS, RESAMPLING, Support
from jaxcure.options import one_of
from jaxcure.results.state import Description, FitState
from jaxcure.results.tables import warn_if_fits_failed


def resolve_acceleration(time_scale: str | None, accelerate: str | None) -> str | None:
    """Check the `accelerate` option. It is `None` exactly when there is no time scale."""
    chosen = one_of("accelerate", "time" if accelerate is None else accelerate, ["time", "hazard"])
    if accelerate is not None and time_scale is None:
        raise ValueError("accelerate needs the terms that do so, as time_scale='arm'.")
    return None if time_scale is None else chosen


_SMOOTH = "a smooth baseline, such as baseline=Spline() or baseline='weibull'"
_PLOTS = SURVIVAL_PLOTS | CONTRAST_PLOTS
_FEATURES = RESAMPLING | {
    *("entry", "intervals", "strata", "background", "id", "em", "design", "ridge", "firth"),
    *("sparse", "profile", "compare", "residuals", "follow_up"),
}
_NO_EXCESS_JUMPS = f"background needs {_SMOOTH}: a jump cannot be added to a rate."
_NO_SELECTION = (
    "A time_scale takes no penalty that selects terms: its solver needs each coefficient to act "
    "through a predictor alone, and these also move the baseline's times. Use penalty='ridge'."
)
_NO_RESIDUALS = (
    "Residuals need no background hazard: they compare each death with the cumulative hazard up to "
    "it, and the fitted hazard is only the excess."
)


class HazardModel(Estimator):
    """A model made of a cure structure, a transformation and a baseline."""

    term_options: ClassVar[tuple[str, ...]] = (
        *("formula", "incidence", "latency", "time_scale"),
        *SHAPES,
    )
    transform: eqx.AbstractVar[Transform]
    baseline: eqx.AbstractVar[Choice]
    background: eqx.AbstractVar[str | LifeTable | None]
    time_scale: eqx.AbstractVar[str | None]
    accelerate: eqx.AbstractVar[str | None]
    varying: eqx.AbstractVar[Varying | None]
    network: eqx.AbstractVar[Network | None]

    @abc.abstractmethod
    def _structure(self) -> Structure:
        """Build the cure structure."""

    @abc.abstractmethod
    def _terms(self) -> Mapping[str, Terms]:
        """Parse the terms of each of the structure's parts."""

    @abc.abstractmethod
    def _describe(self, cohort: Cohort, baseline: str) -> tuple[str, dict[str, str], str]:
        """Give the title, the facts of the specification, and what the signs mean."""

    def _cure_threshold(self) -> float | None:
        """Give the time from which a subject counts as cured, if the model can have one."""
        return None

    def _frailty(self) -> Frailty | None:
        """Give the shared frailty, if the model can have one."""
        return None

    def spec(self, sandwich: bool = False) -> HazardSpec:
        spec = self._spec_with(self._structure(), sandwich)
        frailty = self._frailty()
        return spec if frailty is None else frailties.spec_with_frailty(spec, frailty)

    def sized_spec(self, spec: ModelSpec, shape: LazyShape) -> ModelSpec:
        return frailties.with_room_for_groups(spec, shape)

    def _spec_with(self, structure: Structure, sandwich: bool) -> HazardSpec:
        accelerate = self.accelerate
        relative = self.background is not None
        level = structure.normalised
        baseline = smooth_baseline(self.baseline, bool(accelerate), relative, level, sandwich)
        baseline = with_effects(baseline, shapes_of(self), self.varying, relative)
        if baseline is None:
            return self._step_spec(structure)
        has_latency = structure.normalised and "latency" in self._terms()
        return SmoothSpec(structure, baseline, accelerate, has_latency)

    def _step_spec(self, structure: Structure) -> HazardSpec:
        varying = self.varying
        if parse_formula(self.formula)[0].right is not None:
            INTERVAL_LIMITS.refuse_other_options(self)
            return IntervalSpec(structure)
        return VaryingSpec(structure, step_groups(varying)) if varying else StepSpec(structure)

    def supports(self) -> Support:
        spec = self.spec()
        support = self._linear_support(spec)
        steps = spec.step_baselines > 0
        if self._frailty() is not None:
            return frailties.support_with_frailty(support, steps)
        if isinstance(spec, IntervalSpec):
            return with_intervals(support)
        if isinstance(spec, VaryingSpec):
            support = with_varying_effects(support, spec)
        return support if self.network is None else with_network(support, self.network, steps)

    def _linear_support(self, spec: HazardSpec) -> Support:
        features = _FEATURES | ({"cure"} if spec.has_cure else set())
        routines: dict[str, Any] = {"nesting": nested_null, "profile_transform": profile_transform}
        routines |= COMPILED_CURVES
        if spec.has_cure:
            without_cure = partial(self._spec_with, NoCure(self.transform))
            levels_off = is_flexible(self.baseline) or bool(self.baseline == "gompertz")
            routines["test_cure"] = partial(cure_test, without_cure, levels_off)
        if not isinstance(spec, SmoothSpec):
            features |= {"fads"}
            routines["check"] = ResidualCheck.run
            refusals = {"background": _NO_EXCESS_JUMPS}
            return Support(features, StepCurves, StepDiagnosis, _PLOTS, routines, refusals)
        routines["check"] = SmoothCheck.run
        refusals = {"em": EM_NEEDS_STEPS}
        refusals |= {} if spec.accelerate is None else {"sparse": _NO_SELECTION}
        refusals |= {} if self.background is None else {"residuals": _NO_RESIDUALS}
        return Support(features, SmoothCurves, SmoothDiagnosis, _PLOTS, routines, refusals)

    def path(
        self,
        data: Table,
        *,
        penalty: SelectingPenalty | str = "lasso",
        folds: int | None = 10,
        seed: int | None = None,
        strengths: int | ArrayLike = 50,
        weakest: float | None = None,
        weights: str | ArrayLike | None = None,
        id: str | None = None,
        cluster: str | None = None,
        max_steps: int | None = None,
        progress: bool | None = None,
        device: str | None = None,
    ) -> PenaltyPath:
        """Fit at falling strengths of a penalty that selects terms, and cross-validate each.

        Every fit starts from the one before. The folds run as one batch.

        Args:
            data: A table, as for `fit`.
            penalty: `"lasso"`, `"elastic-net"`, `"scad"` or `"mcp"`; or one with options, such as
                `Lasso(unpenalised=["arm"])`.
            folds: How many, or 0 for the path alone. They share the events evenly, and keep a
                cluster or subject together.
            seed: The seed of the folds. By default it is drawn at random.
            strengths: The strengths; or how many, to be spaced evenly in their logarithms from the
                least that selects nothing.
            weakest: The last of those as a share of the first. The default is 0.001, or 0.05 if
                there are as many penalised columns as events.
            weights: As for `fit`.
            id: As for `fit`.
            cluster: As for `fit`.
            max_steps: As for `fit`, at each strength.
            progress: Whether to show a progress bar. By default a terminal or notebook gets one.
            device: As for `Fit.bootstrap`.

        Returns:
            The fits and their scores, with the best and the one-standard-error choice.

        Raises:
            DataError: The data cannot be used.
            ValueError: An option is invalid, or the model takes no such penalty.

        Warns:
            ConvergenceWarning: Fits failed where the choice depends on them.

        Example:
            >>> model = jc.Transformation("Surv(time, event) ~ age + mismatch_score")
            >>> len(model.path(heart, folds=5, seed=1).tidy())
            50
        """
        options = FitOptions(weights, id, cluster, max_steps=max_steps, penalty=penalty)
        path = penalty_path(self, data, options, strengths, weakest, folds, seed, progress, device)
        return warn_if_fits_failed(path, stacklevel=4)  # past equinox's method wrapper

    def _check_options(self) -> None:
        layout = self.layout()
        spec = self.spec()
        if any(part.strata not in ((), layout.strata) for part in layout.parts.values()):
            raise DataError(
                "strata() belongs in the model's formula, since it splits the baseline."
            )
        intervals = layout.response.right is not None
        if intervals and isinstance(self.background, str):
            raise ValueError(
                "background needs exact times of death, as Surv(time, event): an interval would "
                "need the background hazard all through it. A LifeTable gives that."
            )
        if not has_dot(self.formula):  # or else once the table has said what that stands for
            check_varying(layout.parts, parse_formula(self.formula)[1])
        if "time_scale" not in layout.parts:
            return
        if not isinstance(spec, SmoothSpec):
            raise ValueError(f"time_scale needs {_SMOOTH}.")
        if isinstance(spec.baseline, MonotoneSpline) and spec.baseline.degree < 2 - intervals:
            raise ValueError(
                "time_scale moves times across the knots, so it needs a smoother spline: degree=2 "
                "or more, or degree=1 if no time is exact."
            )

    def check_data(self, cohort: Cohort) -> None:
        super().check_data(cohort)
        self._check_times(cohort)
        if cohort.arrays.group is not None:
            frailties.check_groups(cohort)
        if self.network is not None:
            check_networks(cohort)
        if isinstance(spec := self.spec(), SmoothSpec):
            check_smooth(spec, self.layout(), cohort)
        else:
            check_steps(spec, cohort)
        if isinstance(spec, VaryingSpec):
            check_event_times(spec, self.layout(), cohort)

    def _check_times(self, cohort: Cohort) -> None:
        """Refuse outcomes that the cure structure cannot take."""

    def layout(self) -> Layout:
        response, terms = parse_formula(self.formula)
        parts = dict(self._terms())
        if self.time_scale is not None:
            parts["time_scale"] = Terms.parse(self.time_scale).with_intercept()
        parts |= effect_terms(shapes_of(self), self.varying)
        stratified = tuple(part for part in parts if part != "incidence")
        if self.network is not None:
            parts = with_networks_apart(parts)
        cuts = cut_points(self.varying)
        layout = Layout(
            response,
            parts,
            terms.strata,
            self.background,
            stratified=stratified,
            landmarks=landmarks_of(self.baseline, self._cure_threshold(), *cuts),
        )
        return layout if self._frailty() is None else frailties.layout_with_frailty(layout, self)

    def labels(self, cohort: Cohort) -> pd.DataFrame:
        labels = super().labels(cohort)
        if cohort.arrays.group is not None:
            return frailties.with_variance_named(labels)
        if self.varying is None:
            return labels
        return varying_labels(labels, self.spec(), cohort)

    def fit_warnings(self, state: FitState) -> str:
        # Where the fit did not converge, its diagnosis names the lack of excess as the cause.
        relative = self.background is not None
        no_excess = absent_excess(state) if relative and state.status == Status.CONVERGED else ""
        others = small_risk_sets(state), weak_time_scale(state), negative_hazard(state)
        return " ".join(filter(None, [no_excess, *others]))

    def describe(self, cohort: Cohort, problem: Problem) -> Description:
        layout = self.layout()
        mesh = problem.sample.mesh
        title, facts, signs = self._describe(cohort, describe_baseline(self.baseline, mesh))
        facts = {"Response": str(layout.response), **facts}
        if accelerate := self.accelerate:
            facts["Time scale"] = f"{layout.parts['time_scale']} (accelerates the {accelerate})"
            signs += f" A positive time-scale coefficient makes the {accelerate} run faster."
        for part in shapes_of(self):
            facts[part.capitalize()] = str(layout.parts[part])
            signs += f" A {part} coefficient adds to the baseline's {self._shifted(part)}."
        if varying := self.varying:
            facts["Varying"] = describe_varying(varying, mesh)
            signs += varying_signs(varying, problem.spec)
        if layout.strata:
            facts["Strata"] = f"{cohort.arrays.strata:,}, by {', '.join(layout.strata)}"
        if self.background is not None:
            source = self.background if layout.life_table is None else "a life table"
            facts["Background"] = f"{source} (survival is relative, and hazard is excess)"
        if layout.life_table is not None:
            facts["Life table"] = describe_table(layout.life_table, cohort.rows, cohort.arrays)
        description = Description(title, facts, signs, layout.response.label)
        frailty = self._frailty()
        return frailties.describe_frailty(description, frailty, cohort) if frailty else description

    def _latency_ratios(self, cohort: Cohort, among: str) -> RatioNames:
        """Name the ratios of the latency and the time scale, which hold `among` some subjects."""
        among += ", at the same frailty" * (cohort.arrays.group is not None)
        relative = self.background is not None
        name = transformed_ratio(self.transform, among, relative)
        found = named_ratios(cohort, "latency", name, OVER_TIME)
        if self.accelerate == "time":
            name = f"Acceleration factor{' of relative survival' * relative}{among}"
            found |= named_ratios(cohort, "time_scale", name, ("latency", *OVER_TIME))
        return found

    def _shifted(self, part: str) -> str:
        """Name the parameter to which a part's predictor adds."""
        return self.spec().parameter_names[-1 if part == "shape" else -2]
