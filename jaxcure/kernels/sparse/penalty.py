"""The lasso, elastic net, SCAD and MCP as one family, so that they share a compiled program.

With `t` the size of a standardised coefficient and `s` its strength, the penalty has the slope

    max(mix s - concavity max(t - knee mix s, 0), 0) + (1 - mix) s t.

The elastic net (Zou and Hastie 2005) has no concavity. SCAD (Fan and Li 2001) has its knee at 1 and
MCP (Zhang 2010) at 0, and both have the concavity `1 / (gamma - knee)`. A group of `m` columns has
the norm of its coefficients as `t`, and `sqrt(m)` times the threshold (Yuan and Lin 2006).
"""

import hashlib
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxcure.kernels.penalties import PenalisedPart, Penalty

# For each size of group above one, the positions of each such group's columns.
Groups = tuple[Int[Any, "groups size"], ...]


class SparsePenalty(Penalty):
    """A penalty that sets coefficients to zero, laid out on the columns of one model.

    Arrays of length `p` run over every column of every part, the unpenalised ones included.
    """

    strengths: Float[Any, " p"]  # infinite for a column that is left out, or is not penalised
    mix: Float[Any, ""]
    knee: Float[Any, ""]
    concavity: Float[Any, ""]
    groups: Groups
    unpenalised: tuple[Int[Any, " _"], ...]  # by part, the columns that Newton's method fits
    intercept: Bool[Any, " p"]
    start: Float[Any, " p"]  # on the user's scale
    tolerance: Float[Any, ""]  # how little the last step may move a predictor

    def _of_part(self, part: PenalisedPart, coefficients: Array) -> Array:
        return jnp.zeros(())  # these are the unpenalised coefficients

    def shrinkage(self, level: float | Array = 1.0) -> "Shrinkage":
        """Give the penalty as a function of the standardised coefficients, at `level` times it."""
        sizes = jnp.ones(len(self.strengths))
        for group in self.groups:
            sizes = sizes.at[group].set(group.shape[1])
        eligible = jnp.isfinite(self.strengths)
        strengths = jnp.where(eligible, self.strengths, 0.0) * level
        thresholds = self.mix * strengths * jnp.sqrt(sizes)
        ridge = (1 - self.mix) * strengths
        return Shrinkage(eligible, thresholds, ridge, self.knee, self.concavity, self.groups, sizes)

    def digest(self) -> str:
        """Condense all that decides the estimates, for a checkpoint's identity."""
        pieces = (
            self.strengths,
            self.mix,
            self.knee,
            self.concavity,
            *self.groups,
            *self.unpenalised,
        )
        numbers = np.concatenate([np.ravel(x) for x in pieces]).astype("<f4")
        return hashlib.sha256(numbers.tobytes()).hexdigest()[:16]


class Shrinkage(NamedTuple):
    """A sparse penalty per subject: a weighted sum of norms, plus a smooth remainder."""

    eligible: Bool[Array, " p"]
    thresholds: Float[Array, " p"]
    ridge: Float[Array, " p"]
    knee: Float[Array, ""]
    concavity: Float[Array, ""]
    groups: Groups
    sizes: Float[Array, " p"]  # of each column's group

    def norms(self, values: Float[Array, " p"]) -> Float[Array, " p"]:
        """Give each column the Euclidean norm of its group's values."""
        norms = jnp.abs(values)
        for group in self.groups:
            squares = jnp.sum(values[group] ** 2, axis=1, keepdims=True)
            # The root has no derivative at zero, and must not be given one that is NaN.
            root = jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1.0)), 0.0)
            norms = norms.at[group].set(root)
        return norms

    def _relief(self, norms: Array) -> tuple[Array, Array]:
        """Find how far each norm is past the knee, and how much less slope the penalty then has."""
        past = jnp.maximum(norms - self.knee * self.thresholds, 0.0)
        return past, jnp.minimum(self.concavity * past, self.thresholds)

    def values(self, coefficients: Float[Array, " p"]) -> Float[Array, " p"]:
        """Evaluate the penalty, with a group's shared equally among its columns."""
        norms = self.norms(coefficients)
        past, relief = self._relief(norms)
        saved = relief * (past - relief / (2 * jnp.where(self.concavity > 0, self.concavity, 1.0)))
        return (self.thresholds * norms - saved) / self.sizes + self.ridge * coefficients**2 / 2

    def smooth_slopes(self, coefficients: Float[Array, " p"]) -> Float[Array, " p"]:
        """Differentiate the penalty without its sum of norms."""
        norms = self.norms(coefficients)
        return (self.ridge - self._relief(norms)[1] / _nonzero(norms)) * coefficients

    def slopes(self, coefficients: Float[Array, " p"]) -> Float[Array, " p"]:
        """Differentiate the penalty in the groups that are not zero."""
        unit = coefficients / _nonzero(self.norms(coefficients))
        return self.thresholds * unit + self.smooth_slopes(coefficients)

    def slope_along(self, coefficients: Array, step: Float[Array, " p"]) -> Float[Array, ""]:
        """Give the penalty's one-sided derivative in the direction of a step."""
        entering = jnp.where(self.norms(coefficients) == 0, self.norms(step), 0.0)
        return self.slopes(coefficients) @ step + (self.thresholds / self.sizes) @ entering

    def soft_threshold(self, values: Float[Array, " p"], lengths: Array) -> Float[Array, " p"]:
        """Shrink each group towards zero by `lengths` times its threshold, stopping at zero."""
        norms = self.norms(values)
        left = norms - lengths * self.thresholds
        return jnp.where(left > 0, values * (left / _nonzero(norms)), 0.0)

    def pull(self, score: Float[Array, " p"]) -> Float[Array, " p"]:
        """Divide each group's score by its threshold. Above one, it cannot stay at zero."""
        norms = jnp.where(self.eligible, self.norms(score), 0.0)
        return jnp.where(norms > 0, norms / self.thresholds, 0.0)


def _nonzero(norms: Array) -> Array:
    return jnp.where(norms > 0, norms, 1.0)
