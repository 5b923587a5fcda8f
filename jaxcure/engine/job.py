"""The interface between the runner and a job, and the form of the results."""

import abc
from typing import ClassVar, NamedTuple, Protocol

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from jaxcure.kernels import loop
from jaxcure.kernels.loop import SolverState

# Named arrays with one row per replicate. The names are part of the checkpoint format.
Reports = dict[str, np.ndarray]
# The shape of one replicate's row in each.
ReportShapes = dict[str, tuple[int, ...]]


class Lane(NamedTuple):
    """One replicate in progress: its own inputs and its solver's state."""

    context: PyTree  # whatever the job made for it, such as its weights
    state: SolverState


class Job(Protocol):
    """A pytree that says how to begin, fit and report the replicate of any index.

    Its leaves are NumPy arrays and numbers, which keep their precision in another process. One
    whose replicates are slow or large may set `sequential_limit`, the most that a core takes
    at once. One that sets `suits_lanes` is fitted many replicates at a time on a CPU too.
    """

    def begin(self, index: Int[Array, ""]) -> Lane:
        """Create the inputs and the starting state of replicate `index`."""

    def maximise(self, lane: Lane, pause_after: int | None) -> Lane:
        """Run the solver to its end, or for `pause_after` steps."""

    def report(self, lane: Lane) -> dict[str, Array]:
        """Return what is kept of a finished replicate, as named arrays."""

    def bytes_per_replicate(self) -> int:
        """Estimate the working memory of one replicate, which limits a batch's width."""


class CheckpointedJob(Job, Protocol):
    """A job that declares its reports' shapes, so that a checkpoint can be checked against it."""

    def report_shapes(self) -> ReportShapes:
        """Return the shape of each array that one replicate reports."""


class WholeRunJob(eqx.Module):
    """A job whose replicate is no single run of the solver, and so is done whole in `report`."""

    sequential_limit: ClassVar[int] = 1

    def begin(self, index: Int[Array, ""]) -> Lane:
        """Open a lane that is already finished, and holds only the replicate's index."""
        return Lane(index, loop.begin(jnp.zeros(0), 0, jnp.int32(loop.Status.CONVERGED)))

    def maximise(self, lane: Lane, pause_after: int | None) -> Lane:
        """Do nothing, since `report` does the work."""
        return lane

    @abc.abstractmethod
    def report(self, lane: Lane) -> dict[str, Array]:
        """Run one replicate from start to end."""


class Piece(NamedTuple):
    """Some finished replicates of one job."""

    job: int
    indices: np.ndarray
    reports: Reports


def stack(reports: list[Reports]) -> Reports:
    """Concatenate the reports of several sets of replicates."""
    return {name: np.concatenate([report[name] for report in reports]) for name in reports[0]}
