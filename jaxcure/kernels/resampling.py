"""Random weights for one bootstrap replicate.

Each draw depends on the key and on its own position alone, so padding changes nothing.
"""

import abc
import math
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, UInt32


def seed_key(seed: int) -> UInt32[np.ndarray, "2"]:
    """Convert a seed to the words of a Threefry key, the same in any process or setting."""
    return np.array(divmod(seed, 2**32), dtype=np.uint32)


def subkey(words: UInt32[ArrayLike, "2"], *path: ArrayLike) -> PRNGKeyArray:
    """Derive a key from the `words` of a Threefry key, by folding in each number of `path`."""
    key = jax.random.wrap_key_data(jnp.asarray(words), impl="threefry2x32")
    for step in path:
        key = jax.random.fold_in(key, step)
    return key


def as_threefry(key: Array) -> PRNGKeyArray:
    """Convert a key of any kind to Threefry. The first half of an RBG key is its seed's."""
    is_typed = jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    words = jax.random.key_data(key) if is_typed else key
    return subkey(words[..., :2])


class Resampler(eqx.Module):
    """A way to draw the row weights of one bootstrap replicate."""

    @abc.abstractmethod
    def __call__(self, key: PRNGKeyArray, weights: Float[Array, " n"]) -> Float[Array, " n"]:
        """Draw new weights whose expectation is `weights`."""

    def max_rows_drawn(self, rows: int) -> int:
        """Bound the number of rows, out of `rows`, that have weight in a replicate."""
        return rows

    @property
    def copies_rows(self) -> bool:
        """Whether a replicate is a table of whole copies of rows, and not one of other weights."""
        return False


class DrawRows(Resampler):
    """Draw the first `rows` rows with replacement; each keeps its weight."""

    rows: int | Array

    @property
    def copies_rows(self) -> bool:
        return True

    def __call__(self, key: PRNGKeyArray, weights: Array) -> Array:
        drawn = (jax.random.uniform(key, weights.shape) * self.rows).astype(jnp.int32)
        counted = (jnp.arange(len(weights)) < self.rows).astype(weights.dtype)
        return weights * jnp.zeros_like(weights).at[drawn].add(counted)

    def max_rows_drawn(self, rows: int) -> int:
        """Bound the rows drawn, by Hoeffding's inequality. Under one replicate in 1e18 has more."""
        return min(math.ceil(rows * (1 - 1 / math.e) + 1 + 4.6 * math.sqrt(rows)), rows)


class DrawSubjects(Resampler):
    """Draw the subjects that frequencies stand for, one by one, as if rows were repeated."""

    subjects: int
    capacity: int = eqx.field(static=True)

    def __call__(self, key: PRNGKeyArray, weights: Array) -> Array:
        edges = jnp.cumsum(weights)
        position = jax.random.uniform(key, (self.capacity,)) * edges[-1]
        counted = (jnp.arange(self.capacity) < self.subjects) * edges[-1] / self.subjects
        drawn = jnp.searchsorted(edges, position, side="right")
        return jnp.zeros_like(weights).at[drawn].add(counted)


class DrawCounts(Resampler):
    """Draw as `DrawSubjects` does, by one binomial per row, for frequencies too large to list."""

    subjects: float | Array

    def __call__(self, key: PRNGKeyArray, weights: Array) -> Array:
        total = jnp.sum(weights)
        # Both give the same counts. A CPU is faster by the loop over the rows.
        given = key, self.subjects, weights / total
        counts = lax.platform_dependent(*given, cpu=jax.random.multinomial, default=multinomial)
        return jnp.where(weights > 0, counts * total / self.subjects, 0.0)


def multinomial(key: PRNGKeyArray, trials: float | Array, chances: Array) -> Float[Array, " n"]:
    """Draw the counts of `jax.random.multinomial`, without its loop over the rows.

    Each row is a binomial draw from the trials that the earlier rows left. Here all rows draw at
    once from a guess at those, and again with the same keys until nothing changes. A slightly
    wrong guess seldom alters a draw, so the rounds grow as the logarithm of the rows.
    """
    remaining = lax.cumsum(chances, reverse=True)
    shares = jnp.clip(chances / jnp.where(remaining == 0, 1, remaining), 0, 1)
    keys = jax.random.split(key, len(chances))
    binomials = jax.vmap(partial(jax.random.binomial, dtype=chances.dtype))

    def redraw(state: tuple[Array, Array]) -> tuple[Array, Array]:
        guess, _ = state
        left = jnp.maximum(trials - (jnp.cumsum(guess) - guess), 0.0)
        counts = binomials(keys, left, shares)
        return counts, jnp.any(jnp.abs(counts - guess) > 0)  # which NaN is not

    first = jnp.diff(jnp.round(trials * jnp.cumsum(chances)), prepend=0.0)
    return lax.while_loop(lambda state: state[1], redraw, (first, jnp.bool(True)))[0]


class PerturbRows(Resampler):
    """Multiply each weight by a standard exponential."""

    def __call__(self, key: PRNGKeyArray, weights: Array) -> Array:
        return weights * jax.random.exponential(key, weights.shape)


class PerturbSubjects(Resampler):
    """Sum one exponential for each subject that a frequency stands for."""

    def __call__(self, key: PRNGKeyArray, weights: Array) -> Array:
        present = weights > 0
        return jnp.where(present, jax.random.gamma(key, jnp.where(present, weights, 1.0)), 0.0)


class Jitter(Resampler):
    """Add normal noise of the size that each weight has under the other resamplers."""

    frequencies: bool = eqx.field(static=True)

    def __call__(self, key: PRNGKeyArray, weights: Array) -> Array:
        spread = jnp.sqrt(weights) if self.frequencies else weights
        return weights + spread * jax.random.normal(key, weights.shape)


class ByUnit(Resampler):
    """Resample subjects or clusters, so that the rows of each move together."""

    inner: Resampler  # takes one weight per unit
    unit: Int[ArrayLike, " n"]

    @property
    def copies_rows(self) -> bool:
        return self.inner.copies_rows

    def __call__(self, key: PRNGKeyArray, weights: Array) -> Array:
        own = unit_weights(self.unit, weights)
        return weights * (self.inner(key, own) / jnp.where(own > 0, own, 1.0))[self.unit]


def unit_weights(unit: Int[ArrayLike, " n"], weights: Float[Array, " n"]) -> Float[Array, " n"]:
    """Return each subject's or cluster's weight, as the largest among its rows.

    A subject's rows all share that weight. A cluster's serves only to scale those of its rows.
    """
    return jnp.zeros_like(weights).at[unit].max(weights)
