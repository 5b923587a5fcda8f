"""The base class of the models that the solver fits, with their `fit` and `estimate`."""

import abc
import dataclasses
import warnings

import jax
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jaxcure.analysis.selected_terms import with_penalty_named, with_selection_held
from jaxcure.analysis.starts import best_of_starts, with_knots_on_host
from jaxcure.data.cohort import Cohort
from jaxcure.data.table import Table
from jaxcure.designs.base import Design
from jaxcure.engine.checkpoint import choose_seed
from jaxcure.engine.devices import find_devices
from jaxcure.errors import ConvergenceWarning
from jaxcure.fit.contents import SolvedContents
from jaxcure.fit.fit import Fit
from jaxcure.kernels import estimator
from jaxcure.kernels.estimator import Estimate
from jaxcure.kernels.problem import Problem
from jaxcure.kernels.sample import Arrays
from jaxcure.kernels.settings import own_settings
from jaxcure.models.base import Model
from jaxcure.models.checks import check_spec
from jaxcure.models.fit_options import FitOptions, PenaltyOption
from jaxcure.models.reading import (
    call_of,
    resolve_formulas,
    set_up,
    traced_input,
    traced_spec,
    variance_and_solver,
)
from jaxcure.results.state import Description, FitState
from jaxcure.storage.options import model_identity


class Estimator(Model):
    """A model that the solver fits. Subclass it to add an estimator.

    A subclass declares its options as fields, and supplies `layout`, `spec`, `supports` and
    `describe`. It then has `fit` and `estimate`, and whatever it declares of the bootstrap,
    clusters, studies, checkpoints, predictions and saving. The manual has a whole example.

    Example:
        >>> from jaxcure.extend import Estimator
        >>> isinstance(jc.MixtureCure("Surv(time, event) ~ stage"), Estimator)
        True
    """

    def __check_init__(self) -> None:
        check_spec(self.spec(), self.layout())

    @abc.abstractmethod
    def describe(self, cohort: Cohort, problem: Problem) -> Description:
        """Put the model in words, for its summary.

        Args:
            cohort: The fitted rows.
            problem: What the solver reads, with any knots placed.

        Returns:
            The title, the facts under it, and what the signs mean.
        """

    def fit_warnings(self, state: FitState) -> str:
        """Find any reason to warn of a fit, even if it converged. This may run further fits.

        Args:
            state: All that the fit found.

        Returns:
            The warning, or by default an empty string.
        """
        return ""

    def fit(
        self,
        data: Table,
        *,
        weights: str | ArrayLike | None = None,
        id: str | None = None,
        cluster: str | None = None,
        design: Design | None = None,
        variance: str | None = None,
        solver: str = "newton",
        max_steps: int | None = None,
        penalty: PenaltyOption = None,
        starts: int | None = None,
        device: str | None = None,
        seed: int | None = None,
        progress: bool | None = None,
    ) -> Fit:
        """Fit by maximum likelihood, or by the model's estimating equations.

        Args:
            data: A pandas or polars DataFrame, or a dict of columns. Rows that lack a covariate,
                event or weight are dropped, and counted in the summary.
            weights: A column name, or one weight per row. They count as frequencies under
                `variance="model"` and as sampling weights under `"sandwich"`.
            id: The column that names the subject of each counting-process row.
            cluster: The column that names groups of correlated rows, for the sandwich variance
                and the bootstrap.
            design: A `CaseCohort` or `FADS`, if some covariates were measured on only some rows.
            variance: `"model"` for the observed information, or `"sandwich"`. The default is
                `"model"`, unless there are clusters or a design.
            solver: `"newton"` or `"em"`. Both reach the same maximum. `AFTCure` has only its EM.
            max_steps: The default is 200 for Newton and 10,000 for EM.
            penalty: `"firth"`, `"ridge"` or `Ridge(strength)`, to keep the coefficients finite; or
                a `Lasso`, `ElasticNet`, `SCAD` or `MCP`, to select terms.
            starts: From how many starting points to maximise, keeping the highest maximum. The
                default is 10 for a model with a probability link or a time scale, and otherwise 1.
                It is also 1 for large data, a penalty that selects, or a spline on a time scale.
            device: `"cpu"`, `"gpu"`, or one of several as in `"gpu:1"`. The default is JAX's.
            seed: That of the training, for a model with `network()`. By default it is drawn at
                random, and shown in the summary.
            progress: Whether that training shows a bar. By default a terminal or notebook gets one.

        Returns:
            The fitted model.

        Raises:
            DataError: The data cannot be used; the message names the column, rows and remedy.
            ValueError: An option is invalid, or the model does not support it.

        Warns:
            ConvergenceWarning: There is no finite, isolated maximum, or it was not reached.

        Example:
            >>> model = jc.MixtureCure("Surv(time, event) ~ unfavourable_central + stage")
            >>> model.fit(data).converged
            True
        """
        options = FitOptions(weights, id, cluster, design, variance, solver, max_steps, penalty)
        model, frame, options, dot = resolve_formulas(self, data, options)
        support = model.supports()
        seeded = {"seed": choose_seed(seed, None)} if "train" in support else {}
        if not seeded and (seed is not None or progress is not None):
            raise ValueError("seed and progress are for a model with network(). This has none.")
        with jax.default_device(find_devices(device)[0]):
            cohort, problem, source_rows, sandwich, two_phase = set_up(
                model, frame, options, device
            )
            if penalty is not None and problem.spec.sparse_penalty is None:
                whole = cohort if two_phase is None else two_phase.whole
                whole.require_unit_weights(sandwich, "The strength of a penalty")
            problem = with_knots_on_host(problem)
            observed = two_phase.whole if two_phase and two_phase.imputes else cohort
            state = FitState(
                support=support,
                description=model.describe(observed, problem),
                specification=model_identity(model),
                problem=problem,
                cohort=cohort,
                source_rows=source_rows,
                sandwich=sandwich,
                solution=best_of_starts(problem, sandwich, starts),
                design=two_phase,
                device=device,
            )
            state = with_selection_held(state)
            if state.sparse is not None:
                state = with_penalty_named(state, str(penalty))
            state = state if design is None else design.finish(state)
            if seeded:
                state = support.routine("train")(state, seeded["seed"], starts, progress)
            state = dataclasses.replace(state, warning=model.fit_warnings(state))
            if "finish" in support:
                state = support.routine("finish")(state)
        if trouble := state.diagnosis().alert():
            # Level 3 is the caller, past equinox's method wrapper.
            warnings.warn(trouble, ConvergenceWarning, stacklevel=3)
        call = call_of(model, frame, {**options._asdict(), "starts": starts, **seeded}, dot)
        return Fit(SolvedContents(state, call))

    def estimate(
        self,
        arrays: Arrays,
        weights: Float[Array, " n"] | ArrayLike | None = None,
        *,
        variance: str | None = None,
        solver: str = "newton",
        max_steps: int | None = None,
        penalty: PenaltyOption = None,
    ) -> Estimate:
        """Fit arrays as a pure function, to place under your own `jit` and `vmap`.

        Call it inside `with jax.enable_x64(True):`, entered outside any `jit`. It neither warns
        nor raises about values: read `status`. It uses one start, as `fit(starts=1)` does.

        Args:
            arrays: The data, as `arrays` makes them.
            weights: One for each row, and by default 1. A row of weight zero is a deleted row.
            variance: `"model"` or `"sandwich"`. The default is `"model"`, unless there are
                clusters.
            solver: `"newton"` or `"em"`.
            max_steps: The default is 200 for Newton and 10,000 for EM.
            penalty: As for `fit`. Arrays have no names, so a penalty that selects can name terms
                only if each has one column; under a dot, each column is a group of its own.

        Returns:
            The coefficients, their covariance and the status, as arrays.

        Raises:
            RuntimeError: Double precision is off.
            DataError: The arrays lack a field that the model needs, or have the wrong shapes.
            ValueError: An option is invalid, or the model does not support it.

        Example:
            >>> model = jc.Transformation("Surv(time, event) ~ age")
            >>> with jax.enable_x64(True):
            ...     estimate = jax.jit(model.estimate)(model.arrays(heart))
            >>> estimate.coefficients.shape
            (1,)
        """
        if "estimate" in (support := self.supports()).refusals:
            support.refuse("estimate")
        arrays, weights = traced_input(self, arrays, weights)
        subject = None if arrays.subject is None else "given"
        cluster = None if arrays.cluster is None else "given"
        options = FitOptions(None, subject, cluster, None, variance, solver, max_steps, penalty)
        with own_settings():
            sandwich, method = variance_and_solver(self, options, find_devices(None)[0].platform)
            spec = traced_spec(self, sandwich, options, arrays)
            return estimator.estimate(spec, method, arrays, weights, sandwich=sandwich)
