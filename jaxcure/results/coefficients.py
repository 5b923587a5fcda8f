"""A fit's coefficients and the text of its summary. Neither holds a subject's row."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxcure.data.cohort import Cohort
from jaxcure.kernels.loop import Status
from jaxcure.kernels.spec import ModelSpec
from jaxcure.results.state import FitState
from jaxcure.results.tables import Summary, coefficient_table


@dataclass(frozen=True)
class CoefficientTable:
    """A fit's estimates, with their labels, covariance and status.

    Each list and array has an entry for each reported parameter.
    """

    title: str
    time_label: str
    status: str
    diagnosis: str
    steps: int
    loglik: float
    aic: float
    bic: float
    clusters: int | None
    parts: list[str]
    terms: list[str]
    further: Mapping[str, list[Any]]  # other columns that label them, such as `horizon`
    factors: list[str]  # the term of the formula that made each, as `C(stage)` makes three
    notes: list[str]
    estimates: np.ndarray
    covariance: np.ndarray
    no_errors: str = ""  # why there are no standard errors, if the model has none

    @classmethod
    def of(cls, state: FitState) -> "CoefficientTable":
        """Label the estimates of a fit."""
        cohort = state.cohort
        labels = cohort.labels
        parts = labels["part"].tolist()
        terms = labels["term"].tolist()
        ranked = state.spec.penalty is None and state.training is None
        deviance = -2 * state.loglik if ranked else math.nan
        subjects = state.resampled.subjects(state.sandwich)
        cluster = cohort.arrays.cluster
        return cls(
            title=state.description.title,
            time_label=state.description.time_label,
            status=state.status.name.lower(),
            diagnosis=state.diagnosis().failure(),
            steps=int(state.solution.steps),
            loglik=state.loglik,
            aic=deviance + 2 * state.parameters,
            bic=deviance + state.parameters * math.log(subjects),
            clusters=None if cluster is None else int(cluster.max()) + 1,
            parts=parts,
            terms=terms,
            further={name: labels[name].tolist() for name in labels.columns[2:]},
            factors=formula_terms(state.spec, cohort),
            notes=state.diagnosis().term_notes().tolist(),
            estimates=np.array(state.solution.convergence.reached),
            covariance=np.array(state.solution.covariance),
            no_errors=_why_no_errors(state),
        )

    def require_errors(self) -> None:
        """Refuse a Wald test or interval, if the model has no standard errors."""
        if self.no_errors:
            raise ValueError(self.no_errors)

    @property
    def converged(self) -> bool:
        """Whether the fit reached a finite, isolated maximum or root."""
        return self.status == "converged"

    @property
    def is_sparse(self) -> bool:
        """Whether a penalty selected the terms. They then have no covariance matrix."""
        return len(self.covariance) < len(self.estimates)

    @property
    def errors(self) -> np.ndarray:
        """The standard errors, which are NaN after selection."""
        if self.is_sparse:
            return np.full(len(self.estimates), np.nan)
        return np.sqrt(np.diagonal(self.covariance))

    @property
    def labels(self) -> pd.DataFrame:
        """The columns `part` and `term`, and any further labels."""
        labels = pd.DataFrame(zip(self.parts, self.terms, strict=True), columns=["part", "term"])
        return labels.assign(**self.further)

    def table(self, level: float) -> pd.DataFrame:
        """Make the table of `Fit.tidy`."""
        notes = np.array(self.notes, object)
        return coefficient_table(self.labels, self.estimates, self.errors, notes, level)


def _why_no_errors(state: FitState) -> str:
    if state.sparse is not None:
        return "No standard error, test or interval holds after a penalty has selected terms."
    return "" if state.training is None else state.training.no_errors


def formula_terms(spec: ModelSpec, cohort: Cohort) -> list[str]:
    """Name the term of the formula behind each parameter, or failing that its label."""
    encoders = cohort.encoders
    made_by = {part: encoder.made_by for part, encoder in encoders.items()}
    columns = [(part, name) for part in spec.parts for name in encoders[part].names]
    labels = list(zip(cohort.labels["part"], cohort.labels["term"], strict=True))
    # Any further labels may name the same columns again, as at a later horizon.
    labelled = zip(columns + labels[len(columns) :], labels, strict=False)
    return [made_by.get(part, {}).get(name, x) for (part, name), (_, x) in labelled]


@dataclass(frozen=True)
class SummaryText:
    """What a summary says around its table."""

    alert: str
    facts: Mapping[str, str]
    remarks: list[str]
    # The estimates and errors before a case-cohort update.
    weighted: np.ndarray | None = None

    @classmethod
    def of(cls, state: FitState) -> "SummaryText":
        """Word the facts, the warning and the notes of a fit."""
        method = {"newton": "Newton", "em": "EM"}[state.solver.method]
        method = state.spec.method_name(state.sample) or method
        penalty = state.spec.penalty
        facts = {
            **state.description.facts,
            **row_facts(state.resampled, state.sandwich),
            **(state.design.facts if state.design else {}),
        }
        if state.sparse is not None:
            facts["Selected"] = _count_selected(state)
        elif penalty is not None:
            facts["Penalty"] = str(penalty)
        if state.spec.has_likelihood and math.isnan(state.loglik):
            facts["Log-likelihood"] = "none, since no maximum was found"
        elif penalty is not None:
            facts["Log-likelihood"] = f"{state.loglik:.3f}, penalised"
        elif state.training is not None:
            facts["Log-likelihood"] = f"{state.loglik:.3f}, of the rows that it was trained on"
        elif state.design is not None and not state.design.likelihood:
            facts["Log-likelihood"] = f"{state.loglik:.3f}, a pseudo-likelihood that ranks no model"
        elif state.spec.has_likelihood:
            aic = 2 * (state.parameters - state.loglik)
            facts["Log-likelihood"] = f"{state.loglik:.3f} (AIC {aic:.3f})"
        steps = int(state.solution.steps)
        facts["Status"] = f"{state.status.name.lower()} after {steps:,} {method} steps"
        usual = "sandwich" if state.sandwich else "observed information"
        facts["Variance"] = state.description.variance or usual
        if state.sparse is not None:
            facts["Variance"] = "none holds after selection, so there are no intervals"
        before = state.design and state.design.weighted
        found = None
        if before and state.status == Status.CONVERGED:
            found = np.array([before.convergence.reached, np.sqrt(np.diagonal(before.covariance))])
        diagnosis = state.diagnosis()
        remarks = [state.description.signs, *diagnosis.cautions()]
        return cls(diagnosis.alert(), facts, remarks, found)

    def summary(self, coefficients: CoefficientTable, level: float) -> Summary:
        """Put the text around the table of coefficients, at a confidence level."""
        table = coefficients.table(level)
        notes = list(self.remarks)
        variance = f"{self.facts['Variance']}, with {100 * level:g}% Wald intervals"
        if coefficients.no_errors:
            table = table.drop(columns=table.loc[:, "std_error":"conf_high"].columns)
            variance = self.facts["Variance"]
        if self.weighted is not None:
            estimates, errors = self.weighted
            table = table.drop(columns="statistic").assign(
                ipw=estimates, ipw_std_error=errors, efficiency=(errors / table["std_error"]) ** 2
            )
            notes.append("Efficiency is the variance of the ipw estimate over that of the update.")
        if coefficients.is_sparse:
            table = table[table["estimate"] != 0]
        facts = {**self.facts, "Variance": variance}
        return Summary(coefficients.title, self.alert, facts, table, notes)


def _count_selected(state: FitState) -> str:
    """Say how many of each part's penalised columns are not zero."""
    eligible = np.isfinite(state.spec.penalty.strengths)
    kept = np.asarray(state.solution.convergence.reached)[: len(eligible)][eligible] != 0
    parts = state.cohort.labels["part"].to_numpy()[: len(eligible)][eligible]
    counts = (f"{kept[parts == x].sum():,} of {np.sum(parts == x):,} {x}" for x in pd.unique(parts))
    return f"{' and '.join(counts)} columns; the others are zero, and not shown"


def events_in(facts: Mapping[str, str]) -> int:
    """Read the number of events from `row_facts`, since a saved fit keeps it nowhere else."""
    return int(re.findall(r"([\d,]+) events", facts["Rows"])[0].replace(",", ""))


def row_facts(cohort: Cohort, sampling_weights: bool) -> dict[str, str]:
    """Word a summary's lines on the data: the rows, subjects, clusters and weights."""
    events = int((cohort.failed if cohort.causes else cohort.arrays.event).sum())
    facts = {"Rows": f"{len(cohort.rows):,} ({events:,} events)"}
    arrays = cohort.arrays
    id_column, cluster_column = cohort.grouping
    if arrays.right is not None:
        exact = int(np.sum(arrays.event & (arrays.time == arrays.right)))
        left = int(np.sum(arrays.event & (arrays.time == 0) & (arrays.right > 0)))
        kinds = f"{exact:,} exact, {left:,} left- and {events - exact - left:,} interval-censored"
        facts["Rows"] = f"{len(cohort.rows):,} ({events:,} events: {kinds})"
    if id_column is not None:
        facts["Subjects"] = f"{len(cohort.first_rows):,}, by {id_column}"
    elif arrays.entry is not None:
        facts["Subjects"] = f"one in each row; {np.count_nonzero(arrays.entry):,} enter late"
    if arrays.cluster is not None:
        facts["Clusters"] = f"{arrays.cluster.max() + 1:,}, by {cluster_column}"
    dropped = []
    if cohort.incomplete:
        columns = ", ".join(f"{name}: {n:,}" for name, n in cohort.missing_by_column.items())
        dropped.append(f"{cohort.incomplete:,} with missing values ({columns})")
    if cohort.weightless:
        dropped.append(f"{cohort.weightless:,} with weight zero")
    if dropped:
        facts["Rows dropped"] = "; ".join(dropped)
    if np.any(cohort.weights != 1):
        meaning = "sampling weights" if sampling_weights else "frequencies"
        facts["Weights"] = f"{meaning}, summing to {cohort.weights.sum():,.6g}"
    return facts
