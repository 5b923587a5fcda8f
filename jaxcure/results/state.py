"""Everything that a fit found, before it is labelled."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxcure.data.cohort import Cohort
from jaxcure.engine.devices import staying_on
from jaxcure.kernels.designs.update import Phases
from jaxcure.kernels.estimator import Solution
from jaxcure.kernels.loop import Status
from jaxcure.kernels.problem import Problem
from jaxcure.kernels.sample import Sample
from jaxcure.kernels.solver import Solver

if TYPE_CHECKING:
    from jaxcure.models.support import Support


@dataclass(frozen=True)
class Description:
    """A model in words, for the summaries and plots of its fit.

    Args:
        title: The model's name.
        facts: The lines under the title, by their headings.
        signs: What the signs of the coefficients mean.
        time_label: The label of a plot's time axis.
        variance: What the variance is, if the fit's options do not say it all.
        no_root: Why estimating equations may have no root, and what to do then.

    Example:
        >>> from jaxcure.extend import Description
        >>> signs = "A positive coefficient raises the hazard."
        >>> description = Description("Exponential model", {"Baseline": "constant"}, signs, "time")
    """

    title: str
    facts: Mapping[str, str]
    signs: str
    time_label: str
    variance: str = ""
    no_root: str = ""


@dataclass(frozen=True)
class TwoPhase:
    """What a design adds to a fit, whose own cohort is then phase two with inverse weights."""

    whole: Cohort  # without the expensive terms
    specification: str
    facts: Mapping[str, str]
    phases: Phases | None = None
    weighted: Solution | None = None  # before the update, if there was one
    trouble: str = ""  # why the design made the fit fail
    likelihood: bool = True  # whether `loglik` ranks models
    imputes: bool = False  # whether the unmeasured rows are in the likelihood, and the baseline
    takes_penalty: bool = True


class SparseSolution(NamedTuple):
    """A fit under a penalty that selects terms, before those are held at their estimates."""

    problem: Problem
    solution: Solution


@dataclass(frozen=True)
class Training:
    """What a model's routine `"train"` adds to a fit, whose problem then holds it as offsets."""

    learnt: Any  # for the model's own curves
    no_errors: str  # why the coefficients have no standard errors
    failure: str = ""  # why the training made the fit fail


@dataclass(frozen=True)
class FitState:
    """One fit: its model, its data and its solution.

    The arrays are NumPy's. `sample` and `weights` are in the solver's order, and padded.
    """

    support: "Support"
    description: Description
    specification: Mapping[str, Any]  # the model, as a checkpoint knows it
    problem: Problem
    cohort: Cohort
    source_rows: np.ndarray  # the cohort's position of each real row of the sample
    sandwich: bool
    solution: Solution
    warning: str = ""  # the model's own, which it may give even if the fit converged
    design: TwoPhase | None = None
    device: str | None = None  # as the user chose it
    training: Training | None = None
    sparse: SparseSolution | None = None  # with it, `problem` has the selected terms as offsets

    @property
    def refitted(self) -> tuple[Problem, Solution]:
        """The problem to solve again at other weights, and its solution at these."""
        return self.sparse or (self.problem, self.solution)

    @property
    def phases(self) -> Phases | None:
        """The two phases of sampling, if a design has them."""
        return None if self.design is None else self.design.phases

    @property
    def resampled(self) -> Cohort:
        """The cohort that `source_rows` and a bootstrap's weights refer to."""
        return self.cohort if self.design is None else self.design.whole

    @property
    def observed(self) -> Cohort:
        """The cohort whose outcomes the baseline was estimated from."""
        return self.design.whole if self.design and self.design.imputes else self.cohort

    @property
    def spec(self) -> Any:
        """The model's `ModelSpec`."""
        return self.problem.spec

    @property
    def linearised(self) -> Problem:
        """The problem, for further questions about the variance at its solution."""
        return replace(self.problem, memory=self.solution.inference.kept)

    @property
    def solver(self) -> Solver:
        """The solver, with its settings."""
        return self.problem.solver

    @property
    def sample(self) -> Sample:
        """The data as the solver saw them."""
        return self.problem.sample

    @property
    def weights(self) -> np.ndarray:
        """The weight of each row of `sample`."""
        return np.asarray(self.problem.weights)

    @property
    def loglik(self) -> float:
        """The log-likelihood, or NaN if there is none."""
        return float(self.solution.inference.loglik)

    @property
    def parameters(self) -> int:
        """The number of free parameters, apart from a step baseline's jumps."""
        return int(self.spec.parameter_count(self.sample))

    @property
    def status(self) -> Status:
        """How the solver ended."""
        return Status(int(self.solution.convergence.status))

    def predictor(self, part: str) -> np.ndarray:
        """Compute one part's linear predictor for the cohort's rows, with its offset, uncentred."""
        arrays = self.cohort.arrays
        chosen = (self.cohort.labels["part"] == part).to_numpy()
        return arrays.design[part] @ self.solution.convergence.reached[chosen] + arrays.offset[part]

    @property
    def last_events(self) -> np.ndarray:
        """The time of the last event in each stratum, among the rows that have weight."""
        if self.design is not None:
            return self.observed.last_events
        sample = self.sample
        last = np.full(sample.strata, -np.inf)
        seen = np.asarray(sample.event & (self.weights > 0))
        stratum = np.zeros(len(seen), int) if sample.stratum is None else np.asarray(sample.stratum)
        np.maximum.at(last, stratum[seen], np.asarray(sample.end)[seen])
        return last

    @property
    def event_times(self) -> np.ndarray:
        """The distinct times of the events, among the rows that have weight."""
        return np.unique(np.asarray(self.sample.end)[self.sample.event & (self.weights > 0)])

    def curves(self) -> Any:
        """Build the model's `Curves` at this fit."""
        return self.support.curves.of(self)

    def diagnosis(self) -> Any:
        """Build the model's `Diagnosis` of this fit."""
        with staying_on(self.device):
            return self.support.diagnosis(self)
