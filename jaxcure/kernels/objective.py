"""The interface through which the solver, the variances and the resamplers see a model.

The solver moves a *point*. Variances belong to the *vector* that the point stands for. Both begin
with the whitened coefficients, and go on with the baseline.
"""

import abc
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxcure.kernels.designs.selection import Sampling
from jaxcure.kernels.loop import RUNNING, Proposal, Status
from jaxcure.kernels.padded_loops import over_real_rows
from jaxcure.kernels.penalties import PenalisedPart, RiskSets
from jaxcure.kernels.sample import Sample

Sums = TypeVar("Sums")

_PARALLEL_BLOCK = 65_536
_MOST_PARALLEL_BLOCKS = 16
_BLOCK_IN_LANES = 192  # each row is then a vector
# Keeping more of the rows than this saves less than it takes to gather them and to trace again.
_THIN_SHARE = 0.75


class Weighting(NamedTuple):
    """One weight per row, and what follows from the weights alone."""

    weights: Float[Array, " n"]
    events: Float[Array, " slots"]
    last_event: Float[Array, " strata"]
    derived: PyTree = None  # whatever `Objective.completed` adds


class Outcome(NamedTuple):
    """What was observed of each subject."""

    event: Bool[Array, " n"]
    in_tail: Bool[Array, " n"]  # followed strictly past the last event
    endless: Bool[Array, " n"]  # followed for ever
    competing: Bool[Array, " n"] | None = None  # another cause ended the follow-up


class Linearisation(NamedTuple):
    """The second-order expansion of the likelihood at its maximum."""

    loglik: Float[Array, ""]
    # The inverse information, zero in flat directions. Estimating equations have none.
    covariance: Float[Array, "dense dense"] | None
    solve: Callable[[Float[Array, "size m"]], Float[Array, "size m"]]  # the same on the vector
    leading: Float[Array, "size dense"]  # `solve` of the first unit vectors
    block: Any = None  # what else was worked out, such as a step baseline's factors
    kept: PyTree = None  # costly results, which a later call may reuse as its `memory`


class ReportedTerms(NamedTuple):
    """The reported parameters on the user's scale."""

    values: Float[Array, " terms"]
    slopes: Float[Array, "terms dense"]  # in the point
    spread: Float[Array, " terms"]  # how far a unit of each moves a predictor


def weigh(sample: Sample, weights: Float[Array, " n"], slots: int) -> Weighting:
    """Find the weighted events in each slot, and each stratum's last event time."""
    event_weights = jnp.where(sample.event, weights, 0.0)
    last_event = sample.largest_by_stratum(jnp.where(event_weights > 0, sample.end, -jnp.inf))
    # In a stratum without events, no length of follow-up shows cure.
    last_event = jnp.where(last_event > -jnp.inf, last_event, jnp.finfo(float).max)
    events = jax.ops.segment_sum(
        event_weights, sample.slot, slots, sample.subject is None, mode="promise_in_bounds"
    )
    return Weighting(weights, events, last_event)


class Objective(eqx.Module):
    """A likelihood or a set of estimating equations, for one model on one weighted sample.

    Its fields are listed under `ParametricLikelihood`.
    """

    spec: Any  # the `ModelSpec` that built it
    sample: Sample
    weighting: Weighting
    parallel: bool = eqx.field(static=True)
    sampling: Sampling | None = None  # if the rows are a weighted sample of a cohort
    memory: PyTree = None  # as the last proposal or linearisation left it
    in_lanes: bool = eqx.field(default=False, static=True)  # beside other replicates

    @abc.abstractmethod
    def start(self) -> Array:
        """Give the usual starting point.

        Returns:
            A point without covariate effects.
        """

    @abc.abstractmethod
    def propose(self, point: Array, method: str, held: Float[Array, " p"] | None) -> Proposal:
        """Evaluate the objective, and propose the solver's next step.

        Args:
            point: Where the solver stands.
            method: `"newton"` or `"em"`.
            held: A unit vector of the whitened coefficients along which the step may not go, as in
                a profile; or `None`.

        Returns:
            The value, the step, whether it is the last one needed, and any flat directions.
        """

    @abc.abstractmethod
    def linearise(self, point: Array) -> Linearisation:
        """Expand the objective to second order, for the variances.

        Args:
            point: The maximum.

        Returns:
            The log-likelihood and the inverse information.
        """

    def variance_tables(
        self, point: Array, linear: Linearisation, covariance: Array, effects: Array | None
    ) -> PyTree:
        """Work out whatever predictions need of the variance, beyond `covariance`.

        Args:
            point: The maximum.
            linear: What `linearise` gave there.
            covariance: That of the first `dense` entries of the point.
            effects: Each independent unit's effect on those entries, if the variance is the
                sandwich.

        Returns:
            Any pytree; by default `None`.
        """
        return None

    @abc.abstractmethod
    def influence(self, point: Array, directions: Float[Array, "size m"]) -> Float[Array, "n m"]:
        """Differentiate some functions of the estimate in each row's weight.

        Args:
            point: The maximum.
            directions: A column for each function: the inverse information times its gradient.

        Returns:
            The derivatives, with a row for each row of the sample and a column for each function.
        """

    def score(self, point: Array) -> Float[Array, " size"]:
        """Evaluate the equations that the estimate solves, as `linearise` inverts them.

        Args:
            point: The solver's parameters.

        Returns:
            Their sums over the rows. For a likelihood, that is its gradient in the vector.

        Raises:
            ValueError: By default, since the equations need not be smooth.
        """
        raise ValueError("This estimator has no derivatives, because its equations are not smooth.")

    def solution_tangent(
        self, point: Array, change_in: Callable[[Callable[["Objective"], PyTree]], PyTree]
    ) -> Float[Array, " dense"]:
        """Find how the solution moves as the objective does, by the implicit function theorem.

        Args:
            point: The solution.
            change_in: `change_in(f)` is the tangent of `f(objective)`, as the weights, the
                covariates and the model's own parameters move.

        Returns:
            The tangent of the first `dense` entries of the point. It must be linear in what
            `change_in` gives, by operations that JAX can transpose: no `while_loop`.
        """
        change = change_in(lambda moved: moved.score(point))
        return change @ self.linearise(point).leading

    def completed(self) -> Self:
        """Add whatever else follows from the weights alone, as `weighting.derived`.

        Returns:
            The objective with those values; by default itself.
        """
        return self

    def with_copies(self, copies: Float[Array, " n"]) -> Self:
        """Take note that a bootstrap drew the rows with replacement, each with its own weight.

        Args:
            copies: How often each row was drawn. The weights already allow for that.

        Returns:
            The objective of the drawn table. That is itself, if a weight is a repeated row.
        """
        return self

    def thinned(self, capacity: int) -> Self:
        """Drop the rows without weight, if that makes maximising faster.

        Args:
            capacity: The most rows that can have weight.

        Returns:
            An objective with the same maximum, for the solver only.
        """
        return self

    def first_memory(self) -> PyTree:
        """Give the `memory` with which the solver's first step begins.

        Returns:
            A pytree of the same shape as later proposals leave; by default `None`.
        """
        return None

    def opening_status(self) -> Int[Array, ""]:
        """Say whether there is anything to fit under these weights.

        Returns:
            `RUNNING`, or the `Status` with which the fit is to end at once.
        """
        return jnp.where(self.total_events > 0, RUNNING, Status.NO_EVENTS)

    @property
    def coefficients(self) -> int:
        """The number of coefficients, over all parts."""
        return len(self.sample.reach)

    @property
    def dense(self) -> int:
        """How many leading entries of a point have their whole covariance matrix worked out."""
        return self.coefficients

    @property
    def total_events(self) -> Float[Array, ""]:
        """The weighted number of events."""
        return jnp.sum(self.weighting.events)

    def penalty(self, point: Array) -> Float[Array, ""]:
        """Evaluate the model's penalty.

        Args:
            point: The solver's parameters.

        Returns:
            What is added to the log-likelihood; zero without a penalty.
        """
        total = jnp.zeros(())
        if self.spec.penalty is None:
            return total
        sample = self.sample
        for k, (name, own) in enumerate(zip(self.spec.parts, sample.split(point), strict=True)):
            if len(own):
                part = PenalisedPart(
                    sample.columns[k],
                    sample.offsets[k],
                    sample.bases[k].matrix,
                    self.weighting.weights,
                    sample.subject,
                    self.total_events,
                    self.spec.probability_link(name),
                    self.risk_sets(name),
                )
                total += self.spec.penalty._of_part(part, own)
        return total

    def with_spare_columns_held(self, information: Float[Array, "k k"]) -> Float[Array, "k k"]:
        """Give curvature to any columns that only pad the sample, so that they are not flat.

        Args:
            information: A matrix that begins with the coefficients.

        Returns:
            The same, with the number of events on the diagonal for each such column.
        """
        if self.sample.extent is None:
            return information
        spare = jnp.pad(~self.sample.extent.columns, (0, len(information) - self.coefficients))
        return information + jnp.diag(self.total_events * spare)

    def penalised_loglik(self, point: Array) -> Float[Array, ""]:
        """Evaluate what the solver maximises, if the specification `has_likelihood`.

        Args:
            point: The solver's parameters.

        Returns:
            The weighted log-likelihood, with any penalty.

        Raises:
            NotImplementedError: The objective has no likelihood.
        """
        raise NotImplementedError(f"{type(self).__name__} has no likelihood.")

    def diagnostics(self, point: Array) -> PyTree:
        """Work out whatever the model's warnings need of a finished fit.

        Args:
            point: Where the solver stopped.

        Returns:
            Any pytree; by default `None`.
        """
        return None

    def place_knots(self, pilot: tuple[Array, Array] | None) -> tuple[PyTree, Array | None]:
        """Place a smooth baseline's knots, if the specification `has_mesh`.

        Args:
            pilot: The point and the estimates of a fit of `spec.pilot_spec()`, if there is one.

        Returns:
            The values for `sample.mesh` and `sample.pilot`.
        """
        return None, None

    def risk_sets(self, part: str) -> RiskSets:
        """Give the risk sets of a part, for the Firth-type penalty.

        Args:
            part: One of `spec.parts`.

        Returns:
            By default a single risk set, which suits rows that are not sorted by time.
        """
        return RiskSets(self.sample.slot, None, self.weighting.events, lambda x, reverse=False: x)

    def vector(self, point: Array) -> Array:
        """Convert a point to the vector of parameters to which the variances belong.

        Args:
            point: The solver's parameters.

        Returns:
            By default the point itself.
        """
        return point

    def perturbed_start(self, point: Array, perturbation: Float[Array, " p+1"]) -> Array:
        """Move a starting point, for a fit that tries several.

        Args:
            point: The usual start.
            perturbation: A change for each whitened coefficient, and then the log of a factor on a
                spline's last coefficient.

        Returns:
            Another start.
        """
        return point.at[: self.coefficients].add(perturbation[:-1])

    def moved(self, point: Array, change: Float[Array, " size"]) -> Array:
        """Move a point so that its vector changes by a given amount.

        Args:
            point: The solver's parameters.
            change: The change wanted in the vector.

        Returns:
            The point that gives it, to first order and within any bounds.
        """
        return point + change

    def scale(self, point: Array) -> Float[Array, " dense"]:
        """Give the units in which steps and flat directions are measured.

        Args:
            point: The solver's parameters.

        Returns:
            A unit for each of its first `dense` entries; by default ones.
        """
        return jnp.ones(self.dense)

    def restart(self, point: Array, events: Float[Array, " slots"]) -> Array:
        """Give a warm start, from the maximum under other weights.

        Args:
            point: That maximum.
            events: The weighted events in each slot, under those other weights.

        Returns:
            A start near it; by default the point itself.
        """
        return point

    def terms(self, point: Array) -> ReportedTerms:
        """Convert a point to the reported parameters, on the user's scale.

        Args:
            point: The solver's parameters.

        Returns:
            Their values, their derivatives in the point, and how far a unit of each moves a
            predictor.
        """
        matrix = block_diag(*(basis.matrix for basis in self.sample.bases))
        unit = jnp.abs(jnp.diagonal(matrix))
        spread = self.sample.reach / jnp.where(unit > 0, unit, 1.0)
        return ReportedTerms(matrix @ point[: self.coefficients], matrix, spread)

    def at_levels(self, levels: Sequence[Array]) -> Float[Array, " p"]:
        """Find the coefficients that bring each linear predictor nearest to a constant.

        Args:
            levels: The constant for each part.

        Returns:
            The whitened coefficients, by weighted least squares.
        """
        sample = self.sample
        share = self.weighting.weights / jnp.sum(self.weighting.weights)
        parts = zip(sample.columns, sample.offsets, levels, strict=True)
        return jnp.concatenate([x @ (share * (level - offset)) for x, offset, level in parts])

    def outcome(self, time: Float[Array, " n"] | None = None) -> Outcome:
        """Classify what was observed of each row.

        Args:
            time: If given, each row is taken to have survived to its time here, without the event.

        Returns:
            Flags for an event, for follow-up past the last event or for ever, and for another
            cause.
        """
        sample = self.sample
        weights, _, last_event, _ = self.weighting
        event = sample.event & (weights > 0) if time is None else jnp.zeros_like(sample.event)
        time = sample.time if time is None else time
        competing = None if sample.competing is None else sample.competing & (weights > 0)
        return Outcome(event, time > sample.from_stratum(last_event), time == jnp.inf, competing)

    def safe_arguments(self, arguments: tuple[Array, ...]) -> tuple[Array, ...]:
        """Mask the rows without weight, so that they cannot overflow.

        Args:
            arguments: Arrays with one value for each row.

        Returns:
            The same arrays, with zeros in those rows.
        """
        return tuple(jnp.where(self.weighting.weights != 0, x, 0.0) for x in arguments)

    def weighted_products(
        self, a: Float[Array, "p n"], b: Float[Array, "q n"], weights: Float[Array, " n"]
    ) -> Float[Array, "p q"]:
        """Compute a block of an information matrix.

        Args:
            a: Some columns of the design, with the rows along the last axis.
            b: Others, or the same.
            weights: A number for each row.

        Returns:
            The weighted sum over the rows of the product of each column of `a` with each of `b`.
        """
        if self.in_lanes:  # which share the products of the columns
            return (a[:, None] * b) @ weights
        return a @ (b * weights).T

    def over_blocks(self, add: Callable[[Self, Sums], Sums], sums: Sums, size: int) -> Sums:
        """Accumulate a sum over blocks of rows that fit a core's cache.

        A pass then costs the same per row at any size, and holds nothing as long as the data.

        Args:
            add: `add(block, sums)` adds the share of `block`, which is this objective on some of
                its rows.
            sums: The starting values, as a pytree.
            size: The number of rows in a block.

        Returns:
            The sums over all rows.
        """
        weights = self.weighting.weights
        if self.in_lanes:
            size = _BLOCK_IN_LANES
        elif self.parallel:  # here blocks only bound the memory
            size = max(size, _PARALLEL_BLOCK)
        elif (extent := self.sample.extent) is not None:
            return over_real_rows(extent, lambda window, x: add(self.on_rows(window), x), sums)
        if self.parallel:  # each block must wait for the last
            size = max(size, -(-len(weights) // _MOST_PARALLEL_BLOCKS))
        if len(weights) <= 2 * size:
            return add(self, sums)

        def add_block(index: Array, sums: Sums) -> Sums:
            # The last block reaches back, with no weight on rows already counted.
            first = jnp.minimum(index * size, len(weights) - size)

            def window(x: Array) -> Array:
                return lax.dynamic_slice_in_dim(x, first, size, axis=x.ndim - 1)

            fresh = first + jnp.arange(size) >= index * size
            return add(self.on_rows(window, window(weights) * fresh), sums)

        return lax.fori_loop(0, -(-len(weights) // size), add_block, sums)

    def on_rows(self, select: Callable[[Array], Array], weights: Array | None = None) -> Self:
        """Restrict the objective to some of its rows. Its totals of events stay those of all.

        Args:
            select: Takes the chosen rows from the last axis of an array.
            weights: Their weights; by default those that they have.

        Returns:
            The objective on those rows.
        """
        weights = select(self.weighting.weights) if weights is None else weights
        weighting = self.weighting._replace(weights=weights)
        return replace(self, sample=self.sample.map_rows(select), weighting=weighting)


class Likelihood(Objective):
    """An objective that is a sum of its rows' log-likelihoods."""

    @abc.abstractmethod
    def row_loglik(self, vector: Array) -> Float[Array, " n"]:
        """Evaluate each row's log-likelihood, per unit of weight.

        Args:
            vector: The whitened coefficients, and then any other parameters.

        Returns:
            One value for each row. A subject's log-likelihood is the sum over its rows.
        """

    def baseline_at(self, vector: Array, times: Float[Array, " m"], part: str) -> Array:
        """Evaluate the first stratum's cumulative baseline, at covariates of zero.

        Args:
            vector: The whitened coefficients, and then any other parameters.
            times: Where to evaluate it.
            part: One of `spec.baseline_parts`.

        Returns:
            One value for each time.

        Raises:
            NotImplementedError: The model has no such baseline.
        """
        raise NotImplementedError(f"The model has no {part}.")

    def penalised_loglik(self, point: Array) -> Float[Array, ""]:
        return self._at_vector(self.vector(point))

    def _at_vector(self, vector: Array) -> Float[Array, ""]:
        weights = self.weighting.weights
        rows = jnp.where(weights > 0, self.row_loglik(vector), 0.0)
        return weights @ rows + self.penalty(vector)

    def score(self, point: Array) -> Array:
        return jax.grad(self._at_vector)(self.vector(point))

    def thinned(self, capacity: int) -> Self:
        weights = self.weighting.weights
        rows = len(weights)
        # What is derived may tie rows together.
        if self.weighting.derived is not None or capacity > _THIN_SHARE * rows:
            return self
        count = jnp.sum(weights != 0)
        # The last row fills the spare places, so that slots stay in order.
        kept = jnp.flatnonzero(weights, size=capacity, fill_value=rows - 1)
        weights = jnp.where(jnp.arange(capacity) < count, weights[kept], 0.0)
        weighting = self.weighting._replace(weights=jnp.where(count > capacity, jnp.nan, weights))
        return replace(self, sample=self.sample.take(kept), weighting=weighting)

    def influence(self, point: Array, directions: Array) -> Array:
        def along(direction: Array) -> Array:
            return jax.jvp(self.row_loglik, (self.vector(point),), (direction,))[1]

        return jax.vmap(along, in_axes=1, out_axes=1)(directions)
