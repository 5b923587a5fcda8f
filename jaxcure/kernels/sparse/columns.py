"""The penalised columns, standardised under some weights without being copied."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcure.kernels.fusion import as_one_kernel, entry, with_entry
from jaxcure.kernels.sample import Predictors
from jaxcure.kernels.sparse.penalty import Groups

# Variation this small beside a column's mean is rounding error.
_CONSTANT = 1e-12
# An eigenvalue of a group's correlations below which its columns are collinear.
_COLLINEAR = 1e-10
# With no more columns than this, picking some out saves nothing.
_FEW_COLUMNS = 32


class ColumnScales(NamedTuple):
    """What standardises the columns under some weights. A group's are also made uncorrelated."""

    centres: Float[Array, " p"]  # zero in a part with nothing to absorb a constant
    inverse_sd: Float[Array, " p"]  # zero for a constant column
    inverse_roots: tuple[Float[Array, "groups size size"], ...]  # of each group's correlations
    roots: tuple[Float[Array, "groups size size"], ...]

    @classmethod
    def of(
        cls,
        columns: tuple[Float[Array, "_ n"], ...],
        shares: Float[Array, " n"],
        centred: Bool[Array, " p"],
        groups: Groups,
    ) -> "ColumnScales":
        """Find the scales under weights that sum to one, so with divisor n."""
        means = [x @ shares for x in columns]
        pairs = zip(columns, means, strict=True)
        variance = jnp.concatenate([jnp.sum((x - m[:, None]) ** 2 * shares, 1) for x, m in pairs])
        mean = jnp.concatenate(means)
        varies = variance > (_CONSTANT * mean) ** 2
        inverse_sd = jnp.where(varies, lax.rsqrt(jnp.where(varies, variance, 1.0)), 0.0)
        inverse_roots = []
        roots = []
        for group in groups:
            members = jnp.concatenate(columns)[group] - mean[group, None]
            members *= inverse_sd[group, None]
            correlations = (members * shares) @ members.mT
            inverse_roots.append(_inverse_root(correlations))
            roots.append(correlations @ inverse_roots[-1])
        return cls(mean * centred, inverse_sd, tuple(inverse_roots), tuple(roots))


def _inverse_root(correlations: Float[Array, "groups size size"]) -> Array:
    """Find the symmetric inverse square root, which is zero in any collinear direction.

    Eigenvectors have no derivative where eigenvalues tie, as a balanced factor's do. So the
    derivative is supplied by the divided differences of Daleckii and Krein.
    """
    fixed = lax.stop_gradient(correlations)
    values, vectors = jnp.linalg.eigh(fixed)
    inverse = jnp.where(values > _COLLINEAR, lax.rsqrt(jnp.maximum(values, _COLLINEAR)), 0.0)
    products = inverse[:, :, None] * inverse[:, None]
    sums = inverse[:, :, None] + inverse[:, None]
    differences = -(products**2) / jnp.where(sums > 0, sums, 1.0)
    change = differences * (vectors.mT @ (correlations - fixed) @ vectors)
    return vectors @ (inverse[:, None] * jnp.eye(values.shape[1]) + change) @ vectors.mT


class ColumnSet(NamedTuple):
    """Some of the columns: as flags, and by part as a list of positions with its length."""

    flags: Bool[Array, " p"]
    positions: tuple[Int[Array, " _"], ...]
    counts: tuple[Int[Array, ""], ...]


class StandardisedColumns(eqx.Module):
    """Products with the standardised columns. On a CPU they cost only the columns chosen."""

    raw: tuple[Float[Array, "_ n"], ...]
    scales: ColumnScales
    groups: Groups
    parallel: bool = eqx.field(static=True)

    def split(self, values: Any) -> list[Array]:
        """Cut a value for each column into one array for each part."""
        return jnp.split(values, np.cumsum([len(x) for x in self.raw])[:-1])

    def chosen(self, flags: Bool[Array, " p"]) -> ColumnSet:
        """List the flagged columns."""
        pieces = self.split(flags)
        positions = tuple(jnp.flatnonzero(x, size=len(x)) for x in pieces)
        return ColumnSet(flags, positions, tuple(map(jnp.sum, pieces)))

    def _by_group(self, matrices: tuple[Array, ...], values: Array) -> Array:
        for group, matrix in zip(self.groups, matrices, strict=True):
            values = values.at[group].set(jnp.sum(matrix * values[group][:, None], axis=2))
        return values

    def on_user_scale(self, coefficients: Float[Array, " p"]) -> Float[Array, " p"]:
        """Convert standardised coefficients to those of the columns as they were given."""
        return self.scales.inverse_sd * self._by_group(self.scales.inverse_roots, coefficients)

    def standardised(self, slopes: Float[Array, " p"]) -> Float[Array, " p"]:
        """Invert `on_user_scale`."""
        inverse_sd = self.scales.inverse_sd
        scaled = slopes / jnp.where(inverse_sd > 0, inverse_sd, jnp.inf)
        return self._by_group(self.scales.roots, scaled)

    def _picks(self, part: int, among: ColumnSet | None) -> bool:
        return among is not None and not self.parallel and len(self.raw[part]) > _FEW_COLUMNS

    def predictors(self, coefficients: Array, among: ColumnSet | None = None) -> Predictors:
        """Multiply the columns by coefficients, which are zero outside any set `among`."""
        slopes = self.split(self.on_user_scale(coefficients))
        centres = self.split(self.scales.centres)
        found = []
        for k, raw in enumerate(self.raw):
            if among is not None and self._picks(k, among):
                total = as_one_kernel(_add_up, raw, slopes[k], among.positions[k], among.counts[k])
            else:
                total = slopes[k] @ raw
            found.append(total - slopes[k] @ centres[k])
        return tuple(found)

    def products(self, values: Predictors, among: ColumnSet | None = None) -> Float[Array, " p"]:
        """Sum each column times a value for each row. Columns outside `among` get zero."""
        centres = self.split(self.scales.centres)
        found = []
        for k, raw in enumerate(self.raw):
            if among is not None and self._picks(k, among):
                sums = as_one_kernel(_multiply, raw, values[k], among.positions[k], among.counts[k])
            else:
                sums = raw @ values[k]
            found.append(sums - centres[k] * jnp.sum(values[k]))
        scaled = self.scales.inverse_sd * jnp.concatenate(found)
        scaled = self._by_group(self.scales.inverse_roots, scaled)
        return scaled if among is None else jnp.where(among.flags, scaled, 0.0)


def _add_up(columns: Array, slopes: Array, positions: Array, count: Array) -> Float[Array, " n"]:
    def add(k: Array, total: Array) -> Array:
        position = entry(positions, k)
        return total + entry(slopes, position) * entry(columns, position)

    return lax.fori_loop(jnp.zeros_like(count), count, add, jnp.zeros(columns.shape[1]))


def _multiply(columns: Array, values: Array, positions: Array, count: Array) -> Float[Array, " p"]:
    def fill(k: Array, sums: Array) -> Array:
        position = entry(positions, k)
        return with_entry(sums, position, jnp.sum(entry(columns, position) * values))

    return lax.fori_loop(jnp.zeros_like(count), count, fill, jnp.zeros(len(columns)))
