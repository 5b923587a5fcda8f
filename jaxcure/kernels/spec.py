"""The part of the estimator protocol that compiled code sees."""

import abc
from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxcure.kernels.binning import is_worth_binning
from jaxcure.kernels.links import ProbabilityLink
from jaxcure.kernels.objective import Objective, Weighting
from jaxcure.kernels.penalties import Penalty
from jaxcure.kernels.sample import Arrays, Sample
from jaxcure.kernels.sparse.penalty import SparsePenalty


class ModelSpec(eqx.Module):
    """A model without its formulas or data: a pytree that gives the objective to maximise.

    A subclass must supply `parts` and `objective`. The other members have defaults that suit a
    likelihood with a fixed number of parameters. Static fields decide what is compiled, and the
    others may change without compiling again.

    Args:
        penalty: What is added to the log-likelihood. The fit sets it from its `penalty` option.
        anchored: Whether a design holds the baseline at covariates of zero, so that no predictor
            may be centred.

    Example:
        >>> jc.MixtureCure("Surv(time, event) ~ stage").spec().parts
        ('incidence', 'latency')
    """

    penalty: Penalty | None = eqx.field(default=None, kw_only=True)
    anchored: bool = eqx.field(default=False, static=True, kw_only=True)

    @property
    @abc.abstractmethod
    def parts(self) -> tuple[str, ...]:
        """The design that each linear predictor uses, in order. A name may repeat."""

    @abc.abstractmethod
    def objective(self, sample: Sample, weighting: Weighting, parallel: bool) -> Objective:
        """Build the objective on one weighted sample.

        Args:
            sample: The sorted, whitened rows.
            weighting: Their weights.
            parallel: Whether recurrences are to run as parallel scans, as on a GPU.

        Returns:
            Usually `YourObjective(self, sample, weighting, parallel)`.
        """

    # What the model estimates.

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The parameters that each stratum reports beside the coefficients."""
        return ()

    @property
    def has_likelihood(self) -> bool:
        """Whether the objective is a log-likelihood, and not estimating equations."""
        return True

    @property
    def step_baselines(self) -> int:
        """How many baselines have a jump at each event time."""
        return 0

    @property
    def tie_method(self) -> str:
        """How the likelihood takes tied events. Those of two methods cannot be compared."""
        return "breslow"

    @property
    def baseline_parts(self) -> tuple[str, ...]:
        """The cumulative baselines that a study can estimate at set times."""
        return ()

    def vector_size(self, coefficients: int, strata: int) -> int:
        """Count the parameters that have a whole covariance matrix: all but any jumps.

        Args:
            coefficients: The number of coefficients, over all parts.
            strata: The number of strata.

        Returns:
            By default the coefficients, and the `parameter_names` of each stratum.
        """
        return coefficients + strata * len(self.parameter_names)

    def parameter_count(self, sample: Sample) -> Any:
        """Count the free parameters, as AIC does.

        Args:
            sample: The sorted, whitened rows.

        Returns:
            A whole number, which may be traced. By default it is `vector_size`.
        """
        return self.vector_size(len(sample.reach), sample.strata)

    # How the data are prepared.

    @property
    def sorts_by_time(self) -> bool:
        """Whether the objective needs the rows in order of time."""
        return self.step_baselines > 0

    @property
    def allows_infinite_times(self) -> bool:
        """Whether a row may be censored at infinity."""
        return False

    @property
    def ridge(self) -> float | Array:
        """The least information that the penalty adds about the effect of one SD."""
        return 0.0 if self.penalty is None else self.penalty._curvature()

    @property
    def sparse_penalty(self) -> SparsePenalty | None:
        """The penalty, if it is one that sets coefficients to zero."""
        return self.penalty if isinstance(self.penalty, SparsePenalty) else None

    def centres(self, part: str) -> bool:
        """Say whether a baseline absorbs any constant in a part, which is then centred.

        Args:
            part: One of `parts`.

        Returns:
            False by default.
        """
        return False

    def is_rate(self, part: str) -> bool:
        """Say whether a part's predictor is measured per unit of time, and so has no usual size.

        Args:
            part: One of `parts`.

        Returns:
            False by default.
        """
        return False

    def row_data(self, arrays: Arrays, weights: Float[Any, " n"], xp: ModuleType) -> PyTree:
        """Make `sample.extra`, which holds any further arrays that the objective needs.

        Args:
            arrays: The data, before they are sorted.
            weights: One for each row.
            xp: `numpy` for a single fit, or `jax.numpy` in compiled code.

        Returns:
            A pytree of arrays with the rows along their last axis; by default `None`.
        """
        return None

    def tie_breakers(self, sample: Sample) -> list[Any]:
        """List the arrays in `sample.extra` that can tell apart rows which are otherwise equal.

        Resampling sorts by them, so that a seed's replicates ignore the order of the table.

        Args:
            sample: The sorted, whitened rows.

        Returns:
            By default all of those arrays.
        """
        return jax.tree.leaves(sample.extra)

    def usable_rows(self, arrays: Arrays) -> Bool[Array, " n"] | bool:
        """Mark the rows that pass the model's own checks, in compiled code.

        Args:
            arrays: The data, before they are sorted.

        Returns:
            A flag for each row, or one for all. A row that fails and has weight makes the data
            invalid.
        """
        return True

    def is_valid(self, sample: Sample, weights: Float[Array, " n"]) -> Bool[Array, ""] | bool:
        """Check, in compiled code, what concerns several rows or the model's own parameters.

        Args:
            sample: The sorted, whitened rows.
            weights: One for each row.

        Returns:
            False to end the fit with the status `INVALID_DATA`.
        """
        return True

    @property
    def has_mesh(self) -> bool:
        """Whether `Objective.place_knots` must run before a fit."""
        return False

    def pilot_spec(self) -> "ModelSpec | None":
        """Give a simpler model, if the knots can only be placed after fitting it.

        Returns:
            Its specification; by default `None`.
        """
        return None

    # How it is fitted and judged.

    @property
    def only_solver(self) -> str | None:
        """The method to use whichever the user names, if the model has only one."""
        return None

    def method_name(self, sample: Sample) -> str | None:
        """Name the method that takes the steps, if it is not the solver's own.

        Args:
            sample: The sorted, whitened rows.

        Returns:
            The word for a summary; by default `None`.
        """
        return None

    @property
    def several_maxima(self) -> bool:
        """Whether a fit should try several starts by default."""
        return False

    def shared_form(self, sample: Sample) -> "ModelSpec | None":
        """Give this model in a form whose compiled program serves all small samples.

        The objective must then allow for `sample.extent`, as `padding.py` describes.

        Args:
            sample: The sorted, whitened rows, before they are padded.

        Returns:
            An equivalent specification, with as many options as possible held as numbers. By
            default it is `None`, and each shape of data has a program of its own.
        """
        return None

    def is_binned(self, sample: Sample) -> bool:
        """Say whether a kernel smoother is interpolated from a grid on this sample.

        A file that was saved with the exact smoother is then allowed slightly other estimates.

        Args:
            sample: The sorted, whitened rows.

        Returns:
            By default, true if the rows have a design's auxiliaries that are worth binning.
        """
        return sample.donors is not None and is_worth_binning(sample.marks.place)

    def suits_lanes(self, sample: Sample) -> bool:
        """Say whether a CPU fits this model's bootstrap replicates faster many at a time.

        That is so if a step is arithmetic on the rows in their given order, and the data are small.

        Args:
            sample: The sorted, whitened rows.

        Returns:
            By default false, and each core then fits one replicate at a time.
        """
        return False

    def step_bytes(self, rows: int, coefficients: int, strata: int, paths: bool) -> int:
        """Estimate the memory of one solver step, which sets the width of a batch.

        Args:
            rows: The number of rows.
            coefficients: The number of coefficients, over all parts.
            strata: The number of strata.
            paths: Whether a subject may have several counting-process rows.

        Returns:
            A rough number of bytes.
        """
        return 8 * rows * (24 * self.vector_size(coefficients, strata) + 200)

    def probability_link(self, part: str) -> ProbabilityLink | None:
        """Give the link of a part that models a probability, for the Firth-type penalty.

        Args:
            part: One of `parts`.

        Returns:
            The link, or `None` for a part that models a risk.
        """
        return None

    def on_a_ridge(self, sample: Sample, weighting: Weighting) -> Bool[Array, ""]:
        """Say whether a drift along a flat direction is no sign of an infinite estimate.

        Args:
            sample: The sorted, whitened rows.
            weighting: Their weights.

        Returns:
            True to report such coefficients as not identified, and not as infinite.
        """
        return jnp.bool(False)

    def cure_unseen(self, sample: Sample, weighting: Weighting) -> Bool[Array, ""]:
        """Say whether the data put the cure fraction at zero, whatever the estimates.

        Args:
            sample: The sorted, whitened rows.
            weighting: Their weights.

        Returns:
            True to give a fit that converges the status `BOUNDARY`.
        """
        return jnp.bool(False)

    def is_degenerate(self, sample: Sample, status: Any, diagnostics: PyTree) -> bool:
        """Say whether a solution is one at which the likelihood has no upper bound.

        Args:
            sample: The sorted, whitened rows.
            status: The `Status` with which the fit ended.
            diagnostics: What the objective's `diagnostics` gave there.

        Returns:
            False by default.
        """
        return False
