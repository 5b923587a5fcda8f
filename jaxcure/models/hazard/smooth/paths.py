"""The smooth-baseline likelihood of covariates that change over time.

A subject's `G` takes the integral of its risk over `dL` (Zeng and Lin 2006). During any one row,
that is the row's own risk times `L` plus a *lead*, which stands for the earlier rows. So each row
is a late entrant whose baseline is raised by its lead.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcure.kernels.baselines.base import Hazard
from jaxcure.kernels.objective import Sums
from jaxcure.kernels.parametric import ParametricLikelihood
from jaxcure.kernels.penalties import RiskSets
from jaxcure.kernels.sample import Predictors
from jaxcure.kernels.sweep import following, previous, recurrence
from jaxcure.models.hazard.smooth.likelihood import SmoothObjective
from jaxcure.models.hazard.smooth.subjects import RowBaselines


class _OnPaths(NamedTuple):
    """Counting-process rows, whose baselines are raised by their leads."""

    rows: RowBaselines
    predictors: Predictors
    lead: Float[Array, " n"]

    def at(self, time: Array) -> Hazard:
        """Evaluate the baseline as `Subjects.at` does, at times within the rows."""
        own = self.rows.at(time)
        return own._replace(cumulative=own.cumulative + self.lead)


class SmoothPaths(SmoothObjective):
    """The likelihood of counting-process rows, which are in order of subject and time."""

    @property
    def _continues(self) -> Bool[Array, " n"]:
        """Which rows follow another of the same subject."""
        subject = self.sample.subject
        assert subject is not None
        return (previous(subject + 1) == subject + 1) & (self.weighting.weights != 0)

    @property
    def final_rows(self) -> Array:
        return ~following(self._continues)

    def lead(self, vector: Array) -> Float[Array, " n"]:
        """Find what a subject's earlier rows add to `L` during each row."""
        return self._lead(self.subjects(vector))

    def _lead(self, rows: RowBaselines) -> Float[Array, " n"]:
        """Accumulate the risk along each path. A row's covariates also fill any gap before it."""
        continues = self._continues
        # Nothing follows a final row, whose time may be infinite.
        stop = jnp.where(self.final_rows, 0.0, self.sample.time)
        # A shape or a varying effect gives each row its own `L`, so both ends are read on that.
        reached = rows.at(previous(stop)).cumulative
        risk = jnp.exp(self.spec.structure.log_risk(rows.predictors))
        gathered = jnp.where(self.final_rows, 0.0, risk * (rows.at(stop).cumulative - reached))
        integral = recurrence(continues.astype(float), gathered, parallel=self.parallel)
        return jnp.where(continues, previous(integral) / risk - reached, 0.0)

    def rows_of(self, subjects: RowBaselines) -> tuple[Array, Array | None]:
        return super().rows_of(_OnPaths(subjects, subjects.predictors, self._lead(subjects)))

    def expansion(self, point: Array) -> tuple[Array, Array, Array]:
        # A row reads the predictors of the rows before it, and not only its own.
        return ParametricLikelihood.expansion(self, point)

    def over_blocks(self, add: Callable[[Self, Sums], Sums], sums: Sums, size: int) -> Sums:
        return add(self, sums)  # a block could part a subject's rows

    def risk_sets(self, part: str) -> RiskSets:
        """Put each subject in the one risk set once, with its rows sharing that by their lengths.

        Splitting a row then leaves the Firth-type penalty as it was.
        """
        sample = self.sample
        assert sample.entry is not None
        assert sample.subject is not None
        last = jnp.maximum(sample.entry, sample.from_stratum(self.weighting.last_event))
        stop = jnp.where(sample.time < jnp.inf, sample.time, last)
        [length] = self.safe_arguments((jnp.where(sample.event, sample.end, stop) - sample.entry,))
        total = jax.ops.segment_sum(length, sample.subject, len(length))[sample.subject]
        shares = jnp.where(total > 0, length / jnp.where(total > 0, total, 1.0), 1.0)
        return super().risk_sets(part)._replace(shares=shares)
