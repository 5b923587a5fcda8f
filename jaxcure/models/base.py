"""The part of the estimator protocol that every model has, however it is fitted."""

import abc
from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar

import equinox as eqx
import numpy as np
import pandas as pd

from jaxcure.data.cohort import Cohort
from jaxcure.data.expressions.syntax import Expression
from jaxcure.data.layout import Layout
from jaxcure.data.leakage import check_for_outcome
from jaxcure.data.table import Table
from jaxcure.kernels.sample import Arrays, DataShape
from jaxcure.kernels.spec import ModelSpec
from jaxcure.models.fit_options import FitOptions, PenaltyOption
from jaxcure.models.ratios import RatioNames
from jaxcure.models.reading import layout_under, read_cohort, resolve_formulas
from jaxcure.models.support import Support, check_layout

# The sizes of the data, which are found only for a model that asks.
LazyShape = Callable[[], DataShape]


class Model(eqx.Module):
    """A model's options, and its reading of a table. It is immutable, and holds no data.

    A subclass declares each option as a field, and must supply `layout`, `spec` and `supports`.

    Attributes:
        term_options: The options that hold terms, in which a dot may stand for other columns.
    """

    formula: eqx.AbstractVar[str]
    term_options: ClassVar[tuple[str, ...]] = ("formula", "incidence")

    def __check_init__(self) -> None:
        # A formula that cannot be read fails here, before there are data.
        check_layout(self.supports(), self.layout())
        self._check_options()

    def _check_options(self) -> None:
        """Refuse options that are each supported, but not together."""

    @abc.abstractmethod
    def layout(self) -> Layout:
        """Say what the model reads from a table.

        Returns:
            The response, and the terms of each part.
        """

    @abc.abstractmethod
    def spec(self, sandwich: bool = False) -> ModelSpec:
        """Give the model as compiled code sees it.

        Args:
            sandwich: Whether the weights are sampling weights, and so do not count subjects.

        Returns:
            The specification, without a penalty.
        """

    @abc.abstractmethod
    def supports(self) -> Support:
        """Declare what the model supports.

        Returns:
            Its features, its curves and its plots.
        """

    def sized_spec(self, spec: ModelSpec, shape: LazyShape) -> ModelSpec:
        """Complete a specification with whatever depends on the sizes of the data.

        Args:
            spec: What `spec` gave.
            shape: A function that gives the sizes.

        Returns:
            By default the same specification.
        """
        return spec

    def check_data(self, cohort: Cohort) -> None:
        """Refuse data that this model in particular cannot take.

        Args:
            cohort: The complete rows, and their arrays.

        Raises:
            DataError: By default, if a term reads the outcome.
        """
        # A design may have left some terms out.
        parts = {part: encoder.terms for part, encoder in cohort.encoders.items()}
        layout = replace(self.layout(), parts=parts)
        covariates = [*layout.covariates, *map(Expression.column, layout.strata)]
        check_for_outcome(layout.response, covariates, cohort)

    def labels(self, cohort: Cohort) -> pd.DataFrame:
        """Name the reported parameters.

        Args:
            cohort: The complete rows, and their arrays.

        Returns:
            A row for each, with its `part`, its `term` and any further column. By default these
            are the terms of each part, and then each stratum's `spec.parameter_names`.
        """
        spec = self.spec()
        pairs = [(part, x) for part in spec.parts for x in cohort.encoders[part].names]
        suffixes = [f"[{name}]" for name in cohort.strata.names] if cohort.strata.columns else [""]
        pairs += [("baseline", x + end) for end in suffixes for x in spec.parameter_names]
        return pd.DataFrame(pairs, columns=["part", "term"])

    def ratio_names(self, cohort: Cohort) -> RatioNames:
        """Name the ratios that are the exponentials of coefficients, for a report.

        Args:
            cohort: The complete rows, and their arrays.

        Returns:
            Words such as "Hazard ratio", by part and term. By default there are none.
        """
        return {}

    def trial_values(self, shape: LazyShape) -> np.ndarray:
        """Evaluate any functions among the options, so that files can tell them apart.

        Args:
            shape: A function that gives the sizes of the data.

        Returns:
            Some of their values; by default none.
        """
        return np.zeros(0)

    def arrays(
        self,
        data: Table,
        *,
        id: str | None = None,
        cluster: str | None = None,
        penalty: PenaltyOption = None,
    ) -> Arrays:
        """Make the checked arrays that `estimate` takes.

        Args:
            data: A table, as for `fit`.
            id: The column that names the subject of each counting-process row.
            cluster: The column that names groups of correlated rows.
            penalty: Any that `estimate` is to use. It may allow collinear terms, or more of them.

        Returns:
            The table's complete rows, in their order.

        Raises:
            DataError: The data cannot be used.

        Example:
            >>> jc.Transformation("Surv(time, event) ~ stage").arrays(data).design["latency"].shape
            (4028, 1)
        """
        model, frame, options, _ = resolve_formulas(self, data, FitOptions(id=id, cluster=cluster))
        layout = layout_under(model, FitOptions(penalty=penalty).penalised)
        return read_cohort(model, frame, None, options.grouping, layout).arrays
