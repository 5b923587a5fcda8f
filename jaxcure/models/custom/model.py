"""`MaximumLikelihood` and `EstimatingEquations`, which fit a user's own function of one subject."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxcure.analysis.residuals import SURVIVAL_PLOTS
from jaxcure.data.algebra import ONE
from jaxcure.data.cohort import Cohort
from jaxcure.data.expressions.syntax import Expression
from jaxcure.data.formula import Terms, parse_formula
from jaxcure.data.layout import Layout
from jaxcure.data.leakage import check_for_outcome
from jaxcure.data.messages import listing, quoted
from jaxcure.engine.digest import digest
from jaxcure.errors import DataError
from jaxcure.kernels.compiling import compiled
from jaxcure.kernels.loop import Status
from jaxcure.kernels.problem import Problem
from jaxcure.kernels.settings import own_settings
from jaxcure.kernels.spec import ModelSpec
from jaxcure.models.base import LazyShape
from jaxcure.models.custom.curves import NO_SURVIVAL, UserCurves
from jaxcure.models.custom.objectives import finite_at_start
from jaxcure.models.custom.optimiser import OwnOptimiser, checked_optimiser
from jaxcure.models.custom.parameters import (
    Parameters,
    checked_parameters,
    labels,
    shapes_of,
    starts_and_units,
)
from jaxcure.models.custom.spec import OUTCOMES, Function, UserSpec, column_part
from jaxcure.models.estimator import Estimator
from jaxcure.models.support import NO_LIKELIHOOD, RESAMPLING, Support
from jaxcure.results.state import Description, FitState
from jaxcure.storage.options import stored

_PARTS = ("incidence", "latency")
_IN_COLUMNS = "Your function decides what {} means: name it in columns."
_REFUSALS = {
    "strata": _IN_COLUMNS.format("an offset or a stratum"),
    "background": _IN_COLUMNS.format("a background hazard"),
    "id": "Your own function sees one row at a time, and so takes no id. For a subject with "
    "several rows, give cluster.",
    "em": "Your own function has no E-step, and so takes only solver='newton'.",
    "firth": "The Firth-type penalty needs a model that it knows. Use Ridge(strength).",
    "sparse": "A penalty that selects terms needs a model that reads each part through one linear "
    "predictor, and your function may do otherwise. Use Ridge(strength).",
    "cure": "Your own function does not say which share is cured. Predict survival at a late time.",
    "profile_transform": "Your own function has no transformation that we know.",
}


class UserModel(Estimator):
    """The options and checks that a user's own likelihood and equations share."""

    function: Function = eqx.field(static=True)
    formula: str = eqx.field(static=True)
    incidence: str | None = eqx.field(static=True)
    parameters: Parameters = eqx.field(static=True)
    columns: tuple[str, ...] = eqx.field(static=True)
    survival: Function | None = eqx.field(static=True)

    _equations: ClassVar[bool]

    def __init__(
        self,
        function: Function,
        formula: str,
        incidence: str | None = None,
        *,
        parameters: PyTree = None,
        columns: Iterable[str] = (),
        survival: Function | None = None,
    ) -> None:
        for name, given in (("function", function), ("survival", survival or function)):
            if not callable(given):
                raise ValueError(f"{name} must be a function of (theta, subject); got {given!r}.")
        self.function = function
        self.formula = formula
        self.incidence = incidence
        self.parameters = checked_parameters(parameters, _PARTS)
        self.columns = _checked_columns(columns)
        self.survival = survival

    def _terms(self) -> dict[str, Terms]:
        parts = {} if self.incidence is None else {"incidence": Terms.parse(self.incidence)}
        parts["latency"] = parse_formula(self.formula)[1].with_intercept()
        if any(terms.offsets or terms.strata for terms in parts.values()):
            raise ValueError(_REFUSALS["strata"])
        return parts

    def spec(self, sandwich: bool = False) -> UserSpec:
        start, units = starts_and_units(self.parameters)
        return UserSpec(
            function=self.function,
            survival=self.survival,
            equations=self._equations,
            part_names=tuple(self._terms()),
            names=labels(self.parameters),
            columns=self.columns,
            shapes=shapes_of(self.parameters),
            start=start,
            units=units,
        )

    def layout(self) -> Layout:
        further = {column_part(x): Terms((ONE,), (Expression.column(x),)) for x in self.columns}
        return Layout(parse_formula(self.formula)[0], self._terms() | further, (), None)

    def supports(self) -> Support:
        features = RESAMPLING | {"entry", "intervals", "design", "residuals", "follow_up"}
        features |= set() if self._equations else {"ridge", "profile", "compare"}
        refusals = _REFUSALS | (NO_LIKELIHOOD if self._equations else {})
        if self.survival is None:
            refusals["predict"] = NO_SURVIVAL
        return Support(features, UserCurves, plots=SURVIVAL_PLOTS, refusals=refusals)

    def check_data(self, cohort: Cohort) -> None:
        """Only warn of a term that reads the outcome, since it may serve as the baseline."""
        covariates = [x for part in self._terms() for x in cohort.encoders[part].terms.expressions]
        check_for_outcome(self.layout().response, covariates, cohort, refuse=False)

    def _trial_arguments(self, shape: LazyShape) -> tuple[dict[str, Any], Any, dict[str, Any]]:
        """Make up coefficients and flat parameters near the start, and an arbitrary subject."""
        parts = self._terms()
        response = self.layout().response
        theta: dict[str, Any] = {x: 0.1 * np.cos(np.arange(shape().widths[x])) for x in parts}
        subject: dict[str, Any] = {x: np.sin(1 + np.arange(len(theta[x]))) for x in parts}
        start, _ = starts_and_units(self.parameters)
        near = np.where(start == 0, 0.05, 1.05 * start)
        seen = {"time": 0.7, "event": True, "entry": 0.2, "right": 1.3}
        subject |= {k: x for k, x in seen.items() if k == "event" or getattr(response, k)}
        return theta, near, subject | dict.fromkeys(self.columns, 0.6)

    def _trial(
        self, coefficients: dict[str, Any], flat: Any, subject: Mapping[str, Any]
    ) -> list[Any]:
        """Call the user's functions with and without an event, and check their results' shapes."""
        user_spec = self.spec()
        theta = coefficients | user_spec.entries(flat)
        size = sum(map(np.size, coefficients.values())) + len(flat)
        if size == 0:
            raise DataError("The model has no terms and no parameters.")
        events = (subject["event"], ~subject["event"])
        found = [user_spec.subject_value(theta, {**subject, "event": event}) for event in events]
        if found[0].shape != ((size,) if self._equations else ()):
            wanted = (
                f"{size} equations, one for each parameter" if self._equations else "one number"
            )
            raise ValueError(f"The function must give {wanted}; it gave {found[0].size}.")
        if self.survival is not None:
            known = {k: x for k, x in subject.items() if k not in OUTCOMES[1:]}
            found.append(self.survival(theta, known))
            if np.shape(found[-1]) != ():
                raise ValueError("survival must give one number.")
        return found

    def sized_spec(self, spec: ModelSpec, shape: LazyShape) -> ModelSpec:
        coefficients, flat, subject = self._trial_arguments(shape)
        try:
            program = digest(self._trial, coefficients, flat, subject)
        except KeyError as error:
            theta = coefficients | dict(self.parameters)
            raise ValueError(
                f"The function asks for {error}. theta has {list(theta)}, and subject has "
                f"{list(subject)}; but survival sees no outcome besides 'time'."
            ) from error
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            if _reads_traced_values(self._trial, coefficients, flat, subject):
                raise ValueError(
                    "The function reads a value that jit, vmap or grad is tracing. Pass it in one "
                    "of the columns."
                ) from error
            raise ValueError(
                "The function cannot be compiled. Use jax.numpy for NumPy and math, and jnp.where "
                f"for an `if` on data or parameters. JAX said: {str(error).splitlines()[0]}"
            ) from error
        return replace(self.spec(), digest=program, penalty=spec.penalty)

    def trial_values(self, shape: LazyShape) -> np.ndarray:
        with own_settings():
            found = compiled(lambda *x: self._trial(*x))(*self._trial_arguments(shape))
            return np.concatenate([np.ravel(x) for x in found])

    def fit_warnings(self, state: FitState) -> str:
        if state.status != Status.STALLED:
            return ""
        with own_settings():
            values, slopes = jax.device_get(finite_at_start(state.problem))
        rows = state.source_rows
        if state.phases is not None:
            rows = rows[np.minimum(state.phases.sampling.place, len(rows) - 1)]
        for finite, problem, remedy in (
            (values, "The function is", "Look at those rows, or choose other starting values"),
            (slopes, "Its derivatives are", "Guard the argument of each branch of a jnp.where"),
        ):
            if not finite.all():
                names = state.resampled.rows.index[np.sort(rows[np.flatnonzero(~finite)])]
                return f"{problem} not finite at the start, in rows {listing(names)}. {remedy}."
        return ""

    def describe(self, cohort: Cohort, problem: Problem) -> Description:
        facts = {
            "Function": getattr(self.function, "__name__", "unnamed"),
            "Response": str(self.layout().response),
            **{part.capitalize(): str(terms) for part, terms in self._terms().items()},
        }
        title = "Estimating equations" if self._equations else "Maximum likelihood"
        return Description(
            title,
            facts,
            "The signs of the coefficients mean what the function makes them mean.",
            self.layout().response.label,
            variance="sandwich" * self._equations,
            no_root="Look for a group without events, or an equation that repeats another.",
        )


@stored(
    "MaximumLikelihood", "function formula incidence parameters columns survival", later="optimiser"
)
class MaximumLikelihood(UserModel):
    """A model fitted by maximising the sum over the subjects of your own log-likelihood.

    Args:
        function: `function(theta, subject)` gives one subject's log-likelihood, by `jax.numpy`.
            Both are dicts. `theta` has the coefficients `"latency"`, any `"incidence"`, and the
            `parameters`. `subject` has its row of each design under the same keys; `"time"` and
            `"event"`; `"entry"` and `"right"` if the response has them; and the `columns`.
        formula: A response and the latency terms, which have no intercept.
        incidence: Further terms, with an intercept unless you write `0 + ...`. By default none.
        parameters: Starting values, reported under `baseline`: a dict of numbers, arrays or other
            pytrees. Any other pytree, such as an equinox module, becomes `theta["parameters"]`.
        columns: The names of other numeric columns that the function reads.
        survival: For predictions, `survival(theta, subject)` at `subject["time"]`.
        optimiser: `"newton"`, `"lbfgs"` or an optax optimiser. The default is Newton's method up
            to 500 coefficients and parameters, and L-BFGS beyond. A step of the solver is up to 50
            of an optimiser's updates, and the last step is always Newton's.

    Raises:
        ValueError: A formula cannot be read or has an offset or strata, or an option is invalid.

    Example:
        >>> def exponential(theta, subject):
        ...     log_rate = theta["log_rate"] + subject["latency"] @ theta["latency"]
        ...     return subject["event"] * log_rate - subject["time"] * jnp.exp(log_rate)
        >>> formula = "Surv(time, event) ~ age"
        >>> model = jc.MaximumLikelihood(exponential, formula, parameters={"log_rate": -6.0})
        >>> model.fit(heart).converged
        True
    """

    optimiser: str | OwnOptimiser | None = eqx.field(static=True)

    _equations: ClassVar[bool] = False

    def __init__(
        self,
        function: Function,
        formula: str,
        incidence: str | None = None,
        *,
        parameters: PyTree = None,
        columns: Iterable[str] = (),
        survival: Function | None = None,
        optimiser: Any = None,
    ) -> None:
        super().__init__(
            function, formula, incidence, parameters=parameters, columns=columns, survival=survival
        )
        self.optimiser = checked_optimiser(optimiser)

    def spec(self, sandwich: bool = False) -> UserSpec:
        return replace(super().spec(sandwich), optimiser=self.optimiser)

    def fit_warnings(self, state: FitState) -> str:
        if at_start := super().fit_warnings(state):
            return at_start
        unfinished = state.status in (Status.MAX_STEPS, Status.STALLED)
        if unfinished and isinstance(self.optimiser, OwnOptimiser):
            return "Your optimiser may need another learning rate. Or try optimiser='lbfgs'."
        return ""

    def describe(self, cohort: Cohort, problem: Problem) -> Description:
        described = super().describe(cohort, problem)
        if self.spec().uses_newton(len(problem.sample.reach)):
            return described
        name = "your own" if isinstance(self.optimiser, OwnOptimiser) else "L-BFGS"
        return replace(described, facts={**described.facts, "Optimiser": name})


@stored("EstimatingEquations", "function formula incidence parameters columns survival")
class EstimatingEquations(UserModel):
    """A model fitted by finding where the sum over the subjects of your own equations is zero.

    The variance is always the sandwich.

    Args:
        function: `function(theta, subject)`, with arguments as in `MaximumLikelihood`. It gives as
            many numbers as there are coefficients and parameters, in any arrays and in any order.
            They must be smooth in `theta`.
        formula: A response and the latency terms, which have no intercept.
        incidence: Further terms, with an intercept unless you write `0 + ...`. By default none.
        parameters: Starting values, as in `MaximumLikelihood`.
        columns: The names of other numeric columns that the function reads.
        survival: For predictions, `survival(theta, subject)` at `subject["time"]`.

    Raises:
        ValueError: A formula cannot be read or has an offset or strata, or an option is invalid.

    Example:
        >>> def score(theta, subject):
        ...     log_rate = theta["log_rate"] + subject["latency"] @ theta["latency"]
        ...     residual = subject["event"] - subject["time"] * jnp.exp(log_rate)
        ...     return residual, residual * subject["latency"]
        >>> formula = "Surv(time, event) ~ mismatch_score"
        >>> model = jc.EstimatingEquations(score, formula, parameters={"log_rate": -6.0})
        >>> model.fit(heart).converged
        True
    """

    _equations: ClassVar[bool] = True


def _reads_traced_values(function: Callable[..., Any], *arguments: Any) -> bool:
    """Say whether a function can be traced, but closes over a value of an outer transformation."""
    with own_settings(), suppress(jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        constants = jax.make_jaxpr(function)(*arguments).consts
        return any(isinstance(x, jax.core.Tracer) for x in constants)
    return False


def _checked_columns(columns: Any) -> tuple[str, ...]:
    names = tuple(dict.fromkeys(columns if isinstance(columns, list | tuple) else [columns]))
    if not all(isinstance(name, str) and name and "`" not in name for name in names):
        raise ValueError(f"columns must be a list of names; got {columns!r}.")
    if taken := [name for name in names if name in (*OUTCOMES, *_PARTS)]:
        raise ValueError(f"subject has its own {quoted(taken)}. Rename the column.")
    return names
