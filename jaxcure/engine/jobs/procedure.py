"""A procedure on one scenario as a job for the runner: generate a data set, and apply it."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxcure.data.expressions.compiled import Columns
from jaxcure.data.response import Response
from jaxcure.data.traced import censored_share
from jaxcure.engine.job import Lane, ReportShapes, WholeRunJob
from jaxcure.engine.source import ID, Source
from jaxcure.kernels.loop import Status

# What a procedure may give. These are names in the checkpoint format.
OUTPUTS = ("estimate", "std_error", "p_value", "choice")
_CHEAP_BYTES = 2**20
_ROUNDING = 1e-12  # by which a p-value may pass 0 or 1


class CompiledProcedure(eqx.Module):
    """A procedure as compiled code runs it, on one scenario at one size."""

    @abc.abstractmethod
    def __call__(self, columns: Columns, source: Source, index: Int[Array, ""]) -> dict[str, Any]:
        """Give some of `OUTPUTS` for data set `index`, and a `status` if it may fail as a fit."""

    def working_bytes(self, rows: int) -> int:
        """Estimate the memory that one data set needs."""
        return 256 * rows


class ProcedureJob(WholeRunJob):
    """The replicates of one procedure on one scenario."""

    source: Source
    procedure: CompiledProcedure
    response: Response | None = eqx.field(static=True)  # by which to count the censored

    @property
    def sequential_limit(self) -> int:  # type: ignore[override]
        """The most replicates in one call. A test takes microseconds, and a fit much longer."""
        return 2048 if self.bytes_per_replicate() < _CHEAP_BYTES else 256

    def report(self, lane: Lane) -> dict[str, Array]:
        """Apply the procedure. What it does not give is NaN."""
        columns = self.source(lane.context)
        found = self.procedure(columns, self.source, lane.context)
        given = {name: jnp.asarray(found[name], float) for name in OUTPUTS if name in found}
        defined = jnp.all(jnp.isfinite(jnp.array(list(given.values()))))
        defined &= jnp.abs(given.get("p_value", 0.5) - 0.5) <= 0.5 + _ROUNDING
        defined &= given.get("std_error", 0.0) >= 0
        status = jnp.where(defined, Status.CONVERGED, Status.UNIDENTIFIED)
        if "status" in found:
            status = jnp.where(found["status"] == Status.CONVERGED, status, found["status"])
        censored = jnp.asarray(jnp.nan, float)
        if self.response is not None:
            by = ID if self.source.rows > self.source.n else None
            censored = censored_share(self.response, columns, by)
        absent = dict.fromkeys(OUTPUTS, jnp.asarray(jnp.nan, float))
        return absent | given | {"status": jnp.int32(status), "censored": censored}

    def report_shapes(self) -> ReportShapes:
        """Return the shapes of what `report` gives, without the cost of tracing it."""
        return dict.fromkeys((*OUTPUTS, "status", "censored"), ())

    def bytes_per_replicate(self) -> int:
        """Estimate the working memory of one replicate."""
        return self.procedure.working_bytes(self.source.rows)
