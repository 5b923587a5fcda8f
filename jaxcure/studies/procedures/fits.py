"""Procedures that fit models: Wald and likelihood-ratio tests, and choice by AIC or BIC."""

import warnings
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Int

from jaxcure.analysis.wald import tested_positions
from jaxcure.data.cohort import Cohort
from jaxcure.data.expressions.compiled import Columns
from jaxcure.data.table import Table
from jaxcure.engine.jobs.procedure import CompiledProcedure
from jaxcure.engine.jobs.study import StudyJob
from jaxcure.engine.source import Source
from jaxcure.errors import ConvergenceWarning
from jaxcure.fit.compare import compare, lr_test
from jaxcure.fit.fit import Fit, state_of
from jaxcure.kernels.loop import Status
from jaxcure.kernels.spec import ModelSpec
from jaxcure.kernels.two_sample import chi_square_tail
from jaxcure.options import one_of
from jaxcure.results.coefficients import formula_terms
from jaxcure.results.performance import Outputs
from jaxcure.results.variance_terms import is_variance
from jaxcure.studies.cells import PreparedCell, prepare_cell
from jaxcure.studies.entries import Entry, entry_of, name_entries
from jaxcure.studies.procedures.base import PreparedProcedure, Procedure
from jaxcure.studies.scenario import Setting

# Few enough that the fits which check a comparison share the program of all small data.
_TRIAL_ROWS = 2000
# A fall of the log-likelihood, per unit of its size, that rounding cannot explain.
_LOWER_MAXIMUM = 1e-9


def _fit(entry: Entry, data: Table) -> Fit:
    return entry.model.fit(data, **entry.options._asdict())  # type: ignore[attr-defined]


def _solved(item: Any) -> Entry:
    """Check a model, or a pair of one and its fit's options, that the solver is to fit."""
    entry = entry_of(item)
    if "study" in entry.model.supports().routines:
        raise ValueError(f"This procedure needs a model with Wald errors; got {entry.model!r}.")
    return entry


def _cell(setting: Setting, pilot: pd.DataFrame, entry: Entry) -> PreparedCell:
    return prepare_cell(
        setting._replace(truth={}, derived={}), pilot, entry, None, 0.95, empty=True
    )


def _trial_fits(entries: list[Entry], setting: Setting, pilot: pd.DataFrame) -> list[Fit]:
    """Fit some trial rows on the host, so that comparisons make their usual checks."""
    rows = setting.source.rows
    alone = any(entry.options.id for entry in entries)  # each data set numbers its subjects afresh
    table = pilot.head(rows if alone else max(_TRIAL_ROWS // rows, 1) * rows)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return [_fit(entry, table) for entry in entries]


class _Fits(CompiledProcedure):
    """A procedure on the fits of some models to one data set."""

    jobs: tuple[StudyJob, ...]

    def working_bytes(self, rows: int) -> int:
        return 2**20 + sum(job.bytes_per_replicate() for job in self.jobs)


def _prepared(compiled: _Fits, outputs: Outputs, cells: list[PreparedCell], *how: Any) -> Any:
    identity = [*how, *(cell.specification for cell in cells)]
    probe = np.concatenate([cell.functions for cell in cells])
    response = compiled.jobs[0].formula.response
    return PreparedProcedure(compiled, outputs, identity, response, lambda: probe)


class _Wald(_Fits):
    """The Wald test that some coefficients are all zero."""

    positions: Int[Any, " df"]

    def __call__(self, columns: Columns, source: Source, index: Array) -> dict[str, Any]:
        fit = self.jobs[0].solve(index)
        estimates = fit.estimates[self.positions]
        covariance = fit.covariance[self.positions][:, self.positions]
        statistic = estimates @ jnp.linalg.solve(covariance, estimates)
        return {"p_value": chi_square_tail(statistic, len(self.positions)), "status": fit.status}


@dataclass(frozen=True)
class WaldTest(Procedure):
    """The Wald test that a term of a model has no effect, a factor or spline as a whole.

    Args:
        model: A model, or a pair of one and a dict of options for its fit.
        term: A term of its formula, such as `"arm"` or `"C(stage)"`.
        part: The only part in which to test it. By default it is tested in all that have it.

    Raises:
        ValueError: The model is not one with standard errors.

    Example:
        >>> model = jc.MixtureCure("Surv(time, event) ~ unfavourable_central + stage")
        >>> jc.WaldTest(model, "stage").run(data)["df"].tolist()
        [2]
    """

    model: Any
    term: str
    _: KW_ONLY
    part: str | None = None

    def __post_init__(self) -> None:
        _solved(self.model)

    def run(self, data: Table) -> pd.DataFrame:
        """Fit the model to a table, and do the test.

        Args:
            data: A table, as for `model.fit`.

        Returns:
            One row: the chi-square `statistic`, `df` and `p_value`.

        Raises:
            ValueError: The model has no such term or part.

        Example:
            >>> model = jc.Transformation("Surv(time, event) ~ age")
            >>> jc.WaldTest(model, "age").run(heart).columns.tolist()
            ['statistic', 'df', 'p_value']
        """
        fit = _fit(_solved(self.model), data)
        state = state_of(fit)
        positions = self._positions(state.spec, state.cohort)
        return fit.wald_test(1.0 * (positions[:, None] == np.arange(len(state.cohort.labels))))

    def _positions(self, spec: ModelSpec, cohort: Cohort) -> np.ndarray:
        parts = cohort.labels["part"].tolist()
        return tested_positions(parts, formula_terms(spec, cohort), self.term, self.part)

    def _prepare(self, setting: Setting, pilot: pd.DataFrame) -> PreparedProcedure:
        cell = _cell(setting, pilot, _solved(self.model))
        if cell.sparse:
            raise ValueError("No Wald test holds after a penalty has selected terms.")
        job: Any = cell.job
        positions = self._positions(job.spec, cell.cohort)
        outputs = Outputs(("p_value",), self.term)
        return _prepared(_Wald((job,), positions), outputs, [cell], "Wald", self.term, self.part)


class _LikelihoodRatio(_Fits):
    """The likelihood-ratio test of the first model within the second."""

    on_boundary: bool = eqx.field(static=True)  # whether the first sets a variance to zero

    def __call__(self, columns: Columns, source: Source, index: Array) -> dict[str, Any]:
        smaller, larger = (job.solve(index) for job in self.jobs)
        gain = larger.loglik - smaller.loglik
        status = jnp.where(gain < -_LOWER_MAXIMUM * abs(larger.loglik), Status.STALLED, 0)
        status = jnp.maximum(jnp.maximum(smaller.status, larger.status), status)
        df = jnp.asarray(larger.parameters - smaller.parameters, float)
        statistic = 2 * jnp.maximum(gain, 0.0)
        p_value = chi_square_tail(statistic, df)
        if self.on_boundary:  # an even mixture of chi-squares (Self and Liang 1987)
            fewer = jnp.where(df > 1, chi_square_tail(statistic, df - 1), 0.0)
            p_value = (p_value + fewer) / 2
        return {"p_value": p_value, "status": status}


@dataclass(frozen=True)
class LikelihoodRatioTest(Procedure):
    """The likelihood-ratio test of a model within a larger one, as `lr_test` does it.

    Args:
        smaller: A model, or a pair of one and a dict of options for its fit.
        larger: Another, which has the first as a special case.

    Raises:
        ValueError: Either is not a model that is fitted by maximising.

    Example:
        >>> models = [jc.Transformation(f"Surv(time, event) ~ {x}") for x in ("1", "age")]
        >>> jc.LikelihoodRatioTest(*models).run(heart)["df"].tolist()
        [1]
    """

    smaller: Any
    larger: Any

    def __post_init__(self) -> None:
        self._entries()

    def _entries(self) -> list[Entry]:
        return [_solved(self.smaller), _solved(self.larger)]

    def run(self, data: Table) -> pd.DataFrame:
        """Fit both models to a table, and do the test.

        Args:
            data: A table, as for `model.fit`.

        Returns:
            One row: the chi-square `statistic`, `df` and `p_value`.

        Raises:
            ValueError: The first model is not within the second, or a fit did not converge.

        Example:
            >>> models = [jc.Transformation(f"Surv(time, event) ~ {x}") for x in ("1", "age")]
            >>> jc.LikelihoodRatioTest(*models).run(heart).columns.tolist()
            ['statistic', 'df', 'p_value']
        """
        return lr_test(*(_fit(entry, data) for entry in self._entries()))

    def _prepare(self, setting: Setting, pilot: pd.DataFrame) -> PreparedProcedure:
        entries = self._entries()
        cells = [_cell(setting, pilot, entry) for entry in entries]
        jobs: Any = tuple(cell.job for cell in cells)
        if jobs[1].spec.pilot_spec() is not None and jobs[1].spec.has_mesh:
            raise ValueError(
                "In a study, a likelihood-ratio test needs knots that the covariates do not move. "
                "Use a Wald test."
            )
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            lr_test(*_trial_fits(entries, setting, pilot))
        outputs = Outputs(("p_value",), "likelihood ratio")
        fewer, more = (is_variance(cell.targets).sum() for cell in cells)
        test = _LikelihoodRatio(jobs, bool(fewer < more))
        return _prepared(test, outputs, cells, "likelihood ratio")


class _Lowest(_Fits):
    """The position of the model with the lowest criterion, among those that have a likelihood."""

    bayesian: bool = eqx.field(static=True)

    def __call__(self, columns: Columns, source: Source, index: Array) -> dict[str, Any]:
        fits = [job.solve(index) for job in self.jobs]
        prices = [jnp.log(fit.subjects) if self.bayesian else 2.0 for fit in fits]
        criteria = [
            price * x.parameters - 2 * x.loglik for price, x in zip(prices, fits, strict=True)
        ]
        # At a boundary the likelihood has reached its supremum, and still ranks the model.
        status = jnp.array([fit.status for fit in fits])
        status = jnp.max(jnp.where(status <= Status.UNIDENTIFIED, Status.CONVERGED, status))
        return {"choice": jnp.argmin(jnp.array(criteria)), "status": status}


@dataclass(frozen=True)
class BestModel(Procedure):
    """The choice among some models by AIC or BIC, as `compare` ranks them.

    Args:
        models: Two or more, in any form that `study` takes; best as a dict by name.
        criterion: `"aic"` or `"bic"`.

    Raises:
        ValueError: There are fewer than two models, or the criterion is unknown.

    Example:
        >>> models = {x: jc.Transformation(f"Surv(time, event) ~ {x}") for x in ("1", "age")}
        >>> jc.BestModel(models, "bic").run(heart).query("chosen")["model"].tolist()
        ['age']
    """

    models: Any
    criterion: str = "aic"

    def __post_init__(self) -> None:
        one_of("criterion", self.criterion, ["aic", "bic"])

    def _entries(self, parameters: Mapping[str, Any]) -> dict[str, Entry]:
        entries = name_entries(self.models, parameters)
        if len(entries) < 2:
            raise ValueError("A choice needs at least two models.")
        return {name: _solved((x.model, x.options._asdict())) for name, x in entries.items()}

    def run(self, data: Table) -> pd.DataFrame:
        """Fit the models to a table, and choose one.

        Args:
            data: A table, as for `model.fit`.

        Returns:
            The table of `compare`, with the flag `chosen`. None is chosen if a fit failed.

        Raises:
            ValueError: The models' likelihoods cannot be compared.

        Example:
            >>> models = {x: jc.Transformation(f"Surv(time, event) ~ {x}") for x in ("1", "age")}
            >>> int(jc.BestModel(models).run(heart)["chosen"].sum())
            1
        """
        table = compare({name: _fit(entry, data) for name, entry in self._entries({}).items()})
        scores = table[self.criterion].to_numpy()
        return table.assign(chosen=(table.index == scores.argmin()) & ~np.isnan(scores).any())

    def _prepare(self, setting: Setting, pilot: pd.DataFrame) -> PreparedProcedure:
        entries = self._entries(setting.parameters)
        cells = [_cell(setting, pilot, entry) for entry in entries.values()]
        compare(dict(zip(entries, _trial_fits([*entries.values()], setting, pilot), strict=True)))
        jobs: Any = tuple(cell.job for cell in cells)
        outputs = Outputs(("choice",), choices=tuple(entries))
        return _prepared(
            _Lowest(jobs, self.criterion == "bic"), outputs, cells, self.criterion, *entries
        )
