"""What predictions need of a fit. It holds no subject's row, so it is what a file keeps."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxcure.data.causes import Label
from jaxcure.data.encoder import Encoder
from jaxcure.data.groups import Strata
from jaxcure.data.life_tables.table import LifeTable
from jaxcure.kernels.loop import Status
from jaxcure.kernels.sample import Basis, Sample
from jaxcure.results.state import FitState


@dataclass(frozen=True)
class Predictor:
    """What predictions need of a fit: its estimates, its encoders and a few of its times.

    `vector` and `covariance` are in the solver's coordinates.
    """

    spec: Any  # the model's `ModelSpec`
    encoders: Mapping[str, Encoder]
    strata: Strata
    bases: tuple[Basis, ...]
    mesh: Any  # the knots, if the objective placed any
    vector: Any  # without a step baseline's jumps
    covariance: np.ndarray
    scale: np.ndarray  # of each parameter, in which `flat` is measured
    flat: np.ndarray  # the projection on the directions in which the objective is flat
    converged: bool
    settled: bool  # at a maximum in all but the flat directions, so that some intervals hold
    last_events: np.ndarray
    follow_up: float
    event_times: np.ndarray  # every one for a step baseline, and otherwise 17 quantiles
    causes: tuple[Label, ...]  # their labels, if the model tells them apart
    life_table: LifeTable | None = None
    # If it is coarsened, the fewest subjects behind a step. Its times are then round numbers.
    coarsened: int | None = None

    @classmethod
    def of(cls, state: FitState, event_times: np.ndarray, settled: bool) -> "Predictor":
        """Take these from a fit, with the event times that its curves chose to keep."""
        solution = state.solution
        cohort = state.cohort
        sample = state.sample
        covariance = np.asarray(solution.inference.covariance)
        return cls(
            spec=state.spec,
            encoders=cohort.encoders,
            strata=cohort.strata,
            bases=sample.bases,
            mesh=sample.mesh,
            vector=np.asarray(solution.inference.vector)[: len(covariance)],
            covariance=covariance,
            scale=np.asarray(solution.scale),
            flat=np.asarray(solution.flat),
            converged=state.status == Status.CONVERGED,
            settled=settled,
            last_events=state.last_events,
            follow_up=cohort.follow_up,
            event_times=event_times,
            causes=cohort.causes,
            life_table=cohort.life_table,
        )

    def with_round_times(self, least: int, times: np.ndarray, follow_up: float) -> "Predictor":
        """Put round times in place of the subjects' own, for a coarsened file."""
        return replace(
            self,
            scale=np.ones_like(self.scale),  # it holds the most extreme value of each column
            last_events=np.full(len(self.last_events), times.max(initial=0.0)),
            follow_up=follow_up,
            event_times=times,
            coarsened=least,
        )

    @property
    def is_sparse(self) -> bool:
        """Whether a penalty selected the terms, so that no variance holds."""
        return any(basis.penalised is not None for basis in self.bases)

    @property
    def frame(self) -> Sample:
        """A sample without rows, for the kernels that read only its coordinates."""
        none: Any = np.zeros(0)
        columns = tuple(np.zeros((len(basis.matrix), 0)) for basis in self.bases)
        bases = tuple(basis._replace(penalised=None) for basis in self.bases)
        return Sample(
            *(none, none, none, columns, (none,) * len(columns), bases),  # type: ignore[arg-type]
            reach=np.ones(sum(map(len, columns))),  # type: ignore[arg-type]
            openings=np.zeros(len(self.strata.levels)),  # type: ignore[arg-type]
            stratum=none if len(self.strata.levels) > 1 else None,
            mesh=self.mesh,
        )


def require_agreement(holds: Any, what: str) -> None:
    """Refuse a file whose arrays do not suit its model, since JAX would read past their ends."""
    if not holds:
        raise ValueError(f"{what} and its model disagree")


def ascends(values: np.ndarray) -> bool:
    """Say whether no value is below the one before. NaN passes, as a failed fit may leave it."""
    return not np.any(values[1:] < values[:-1])
