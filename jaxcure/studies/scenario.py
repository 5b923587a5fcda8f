"""A way to generate data, with the values that a fit should find."""

import copy
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcure.engine.source import Source
from jaxcure.fit.fit import Fit
from jaxcure.kernels.targets import Derived
from jaxcure.options import whole_number
from jaxcure.studies.calibration import USUAL_N, Calibration
from jaxcure.studies.entries import Entry, Models, name_entries
from jaxcure.studies.fitted_scenario import FittedPopulation
from jaxcure.studies.numpy_generator import NumPyGenerator
from jaxcure.studies.parameters import declared_by, is_number, resolve, updated

Truth = Mapping[str, Mapping[Any, float]]

_RATE = "censoring"
_PANELS = 20_000  # of a true restricted mean


class _MissingCovariateError(KeyError):
    """A scenario's true survival reads a covariate that a subject was not given."""


class _Covariates(dict[str, Any]):
    """A subject's covariates, which tell a missing one from any other `KeyError`."""

    def __missing__(self, name: str) -> NoReturn:
        raise _MissingCovariateError(name)


class Setting(NamedTuple):
    """A scenario at one size and seed, with everything that depends on its parameters resolved."""

    source: Source
    parameters: dict[str, Any]
    truth: dict[str, dict[Any, float]]
    entries: dict[str, Entry]
    derived: Mapping[str, Derived]
    survival: Callable[..., Any] | None = None

    def true_prediction(self, kind: str, at: Mapping[str, Any], time: float) -> float:
        """Work a prediction out from the scenario's true survival, or give NaN without one."""

        def survival(times: ArrayLike) -> np.ndarray:
            given = {**self.parameters, "at": _Covariates(at), "times": np.atleast_1d(times)}
            try:
                return np.asarray(resolve(self.survival, given), float)
            except _MissingCovariateError:
                return np.array(math.nan)

        if self.survival is None:
            return math.nan
        if kind == "restricted_mean":
            return float(survival(time * (np.arange(_PANELS) + 0.5) / _PANELS).mean() * time)
        cure = survival(math.inf).item() if "cure" in kind else 0.0
        return cure if kind == "cure" else (survival(time).item() - cure) / (1 - cure)


class Scenario:
    """A way to simulate data, with its true values and a default model. It is immutable.

    `truth` and `model` may be functions that take any of the parameters by name.

    Args:
        generate: `generate(key, n, parameter=default, ...)` returns a dict of columns, each an
            array of n numbers. It is compiled, so it is pure and uses `jax.random` and `jax.numpy`.
            Beside a column `id`, others may have the shape `(n, rows)`, for counting-process rows.
        truth: The true coefficients, by part and then by term. Under `"baseline"`, a number as a
            key asks for the cumulative baseline at that time. Under `"procedure"`, a study's
            name for a procedure gives the true value of its estimate.
        model: What a study fits by default, in any form that its `models` takes.
        derived: Further quantities by name, each a function of the coefficients in the layout of
            `truth`. Their standard errors are by the delta method.
        name: For summaries. The default is the function's.
        numpy: Whether `generate` is written in NumPy. It then takes a `numpy.random.Generator` in
            place of the key, and may return a DataFrame. Each data set costs a call of Python.
        survival: `survival(at, times)` gives the true survival at an array of times, of a subject
            whose covariates are the dict `at`. It may take parameters too. Predictions and
            differences of curves then have true values.

    Raises:
        ValueError: A parameter has no default, or `truth`, `model` or `derived` is malformed.

    Example:
        >>> def trial(key, n, effect=0.5):
        ...     arm = jnp.arange(n) % 2
        ...     time = jax.random.exponential(key, (n,)) * jnp.exp(-effect * arm)
        ...     return {"time": jnp.minimum(time, 2.0), "event": time < 2.0, "arm": arm}
        >>> model = jc.Transformation("Surv(time, event) ~ arm")
        >>> jc.Scenario(trial, truth=lambda effect: {"latency": {"arm": effect}}, model=model)
        Scenario('trial', effect=0.5)
    """

    def __init__(
        self,
        generate: Callable[..., Mapping[str, Any]],
        *,
        truth: Truth | Callable[..., Truth],
        model: Models,
        derived: Mapping[str, Derived] | None = None,
        name: str | None = None,
        numpy: bool = False,
        survival: Callable[..., Any] | None = None,
    ) -> None:
        self._given = declared_by(generate)
        self._generate = NumPyGenerator(generate) if numpy else generate
        self._survival = survival
        self._labels: Mapping[str, tuple[Any, ...]] = {}
        if not (survival is None or callable(survival)):
            raise ValueError(f"survival must be a function of at and times; got {survival!r}.")
        self._truth = truth
        self._model = model
        self._derived = dict(derived or {})
        self._name = str(name or getattr(generate, "__name__", "scenario"))
        self._calibration: Calibration | None = None
        if not all(map(callable, self._derived.values())):
            raise ValueError("derived must map names to functions of the coefficients.")
        self._check()

    @classmethod
    def from_fit(cls, fit: Fit, *, name: str = "fitted model") -> "Scenario":
        """Make the scenario in which a fitted model is the truth.

        Subjects are drawn with replacement from the fitted rows. Each gets a time from its fitted
        curve, and a censoring time from the data's own Kaplan-Meier curve of censoring. The one
        parameter, `follow_up`, ends the follow-up earlier than the data's did.

        Args:
            fit: A converged `MixtureCure`, `PromotionTimeCure` or `Transformation`, of
                right-censored times. A loaded one needs its data.
            name: For summaries.

        Returns:
            The scenario. Its data have the columns `time`, `event` and the fit's covariates.

        Raises:
            ValueError: The fit does not say enough to simulate from.

        Example:
            >>> jc.Scenario.from_fit(fit).sample(100, seed=1).columns.tolist()
            ['time', 'event', 'unfavourable_central', 'stage']
        """
        population = FittedPopulation(fit)

        def generate(key: Any, n: int, follow_up: Any = population.follow_up) -> Any:
            return population.generate(key, n, follow_up)

        scenario = cls(
            generate,
            truth=population.truth,
            model=population.model,
            name=name,
            survival=population.survival,
        )
        scenario._labels = population.levels
        return scenario

    def _check(self) -> None:
        _checked_truth(resolve(self._truth, self._given))
        name_entries(self._model, self._given)
        rate = self._given.get(_RATE)
        if self._calibration and not 0 < rate < 1:  # type: ignore[operator]
            raise ValueError(f"censoring must lie between 0 and 1, such as 0.3; got {rate!r}.")

    @property
    def name(self) -> str:
        """The name that summaries use."""
        return self._name

    @property
    def parameters(self) -> dict[str, Any]:
        """The value of each parameter, a calibrated one included."""
        return dict(self._solved(USUAL_N))

    @property
    def truth(self) -> dict[str, dict[Any, float]]:
        """The true values at these parameters."""
        return _checked_truth(resolve(self._truth, self.parameters))

    @property
    def model(self) -> Any:
        """The default model, or models, at these parameters."""
        return resolve(self._model, self.parameters)

    def at(self, **parameters: Any) -> "Scenario":
        """Return the same scenario at other values of some parameters.

        Args:
            **parameters: The new values, by name.

        Returns:
            A new scenario.

        Raises:
            ValueError: A parameter is unknown or calibrated, or its value is invalid.

        Example:
            >>> jc.scenarios.get("zeng-2006-table-1").at(gamma=1.0).parameters["gamma"]
            1.0
        """
        if self._calibration and (solved := self._calibration.parameter) in parameters:
            raise ValueError(f"The parameter {solved!r} is calibrated. Set censoring instead.")
        return self._with(updated(self._given, parameters), self._calibration)

    def calibrate(
        self, parameter: str, *, censoring: float, between: tuple[float, float] | None = None
    ) -> "Scenario":
        """Return the scenario in which one parameter is set to give a wanted censoring rate.

        `censoring` becomes a parameter, and `parameter` is solved for again whenever any of them
        changes.

        Args:
            parameter: The name of the one to solve for.
            censoring: The share of subjects to be censored. The cured count as censored.
            between: The limits of the search. By default it is among all positive numbers.

        Returns:
            A new scenario.

        Raises:
            ValueError: The parameter is unknown or not a number, the rate or the limits are
                invalid, or the scenario has its own parameter named `censoring`.

        Example:
            >>> def trial(key, n, end=1.0):
            ...     time = jax.random.exponential(key, (n,))
            ...     return {"time": jnp.minimum(time, end), "event": time < end}
            >>> model = jc.Transformation("Surv(time, event) ~ 1")
            >>> scenario = jc.Scenario(trial, truth={}, model=model).calibrate("end", censoring=0.5)
            >>> round(scenario.parameters["end"], 1)
            0.7
        """
        start = updated(self._given, {parameter: self._given.get(parameter)})[parameter]
        if _RATE in self._given and (self._calibration is None or parameter == _RATE):
            raise ValueError("Calibration adds a parameter named 'censoring'. Rename yours.")
        if not is_number(start):
            raise ValueError(f"Only a number can be calibrated, and {parameter!r} is {start!r}.")
        if between is None and not 0 < start < float("inf"):
            raise ValueError(
                f"{parameter!r} is {start:g}, so give its limits: between=(low, high)."
            )
        if between is not None and not (len(between) == 2 and between[0] < between[1]):
            raise ValueError(f"between must be (low, high); got {between!r}.")
        given = updated({**self._given, _RATE: 0.0}, {_RATE: censoring})
        return self._with(given, Calibration(parameter, between))

    def sample(self, n: int, seed: int, *, replicate: int = 0) -> pd.DataFrame:
        """Generate the data set that a study of this size and seed fits as one replicate.

        Args:
            n: The number of subjects.
            seed: The study's seed.
            replicate: The index of the data set, from 0.

        Returns:
            A table with the scenario's columns.

        Raises:
            ValueError: An argument is not a whole number in its range.
            DataError: The scenario's function does not give usable columns.

        Example:
            >>> len(jc.scenarios.get("zeng-2006-table-1").sample(100, seed=1))
            100
        """
        setting = self._setting(whole_number("n", n, 1), whole_number("seed", seed, 0, bits=63))
        return setting.source.table(whole_number("replicate", replicate, 0), 1)

    def __repr__(self) -> str:
        settings = "".join(f", {name}={value!r}" for name, value in self._chosen.items())
        return f"Scenario({self._name!r}{settings})"

    @property
    def _chosen(self) -> dict[str, Any]:
        """The parameters that the user sets."""
        solved = self._calibration.parameter if self._calibration else None
        return {name: value for name, value in self._given.items() if name != solved}

    def _solved(self, n: int) -> dict[str, Any]:
        """Return the parameters at size `n`, with any calibrated one solved for."""
        if self._calibration is None:
            return self._given
        first = next(iter(name_entries(self._model, self._given).values()))
        response = first.model.layout().response
        own = self._arguments(self._given)
        value = self._calibration.solve(self._generate, own, response, self._given[_RATE], n)
        return {**self._given, self._calibration.parameter: value}

    def _arguments(self, parameters: Mapping[str, Any]) -> dict[str, Any]:
        """Return the parameters that `generate` takes, which leaves out a calibration's rate."""
        return {k: v for k, v in parameters.items() if k != _RATE or self._calibration is None}

    def _setting(self, n: int, seed: int) -> Setting:
        parameters = self._solved(n)
        arguments = self._arguments(parameters)
        generate = self._generate
        if isinstance(generate, NumPyGenerator):
            generate = generate.at(n, arguments)
        return Setting(
            source=Source.of(generate, n, arguments, seed, self._labels),
            parameters=parameters,
            truth=_checked_truth(resolve(self._truth, parameters)),
            entries=name_entries(self._model, parameters),
            derived=self._derived,
            survival=self._survival,
        )

    def _with(self, given: dict[str, Any], calibration: Calibration | None) -> "Scenario":
        other = copy.copy(self)
        other._given = given
        other._calibration = calibration
        other._check()
        return other


def _checked_truth(truth: Any) -> dict[str, dict[Any, float]]:
    try:
        return {
            part: {term: float(value) for term, value in terms.items()}
            for part, terms in truth.items()
        }
    except (AttributeError, TypeError, ValueError) as error:
        raise ValueError(
            "truth must give a number for each part and term, as in "
            f"{{'incidence': {{'Intercept': 0.5, 'arm': -1.0}}}}; got {truth!r}."
        ) from error


def require_scenario(scenario: Any) -> None:
    """Refuse anything but a scenario."""
    if not isinstance(scenario, Scenario):
        raise ValueError(
            f"scenario must be a Scenario, as from scenarios.get(name); got {scenario!r}."
        )


def parameter_names(scenario: Scenario) -> Collection[str]:
    """Return the names of a scenario's parameters, without the cost of calibrating one."""
    return scenario._given.keys()
