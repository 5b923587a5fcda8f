"""Each row's own cumulative baseline under varying effects, in time linear in the rows.

With jumps `h` at the times `t`, functions of time `g` and a row's effects `v`, that is

    sum_k h_k exp(v . g(t_k)),  over the slots up to the row's own.

Time is cut into panels. Within one, every period's indicator is constant, and log time stays so
near its centre that `exp(v log t)` is its Taylor series to rounding. The series separates rows from
times, so running sums over the slots serve all the rows, as in the fast Gauss transform (Greengard
and Strain 1991). Nothing is subtracted between panels, so small sums keep their digits.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcure.kernels.sample import Sample
from jaxcure.kernels.sweep import previous, recurrence
from jaxcure.models.hazard.varying.functions import Groups, functions_at, log_position, period_of

_LOG_PANELS = 16
_TERMS = 18
# With an argument up to this, the series leaves out under 4e-14 of its sum.
_WIDEST_ARGUMENT = 1.25
# So from the first event to the last, the log hazard ratio of two rows may change by this much.
LARGEST_CHANGE = 4 * _LOG_PANELS * _WIDEST_ARGUMENT


class Panels(NamedTuple):
    """The panels of time, and the place of each slot among them."""

    functions: Float[Array, "functions slots"]
    centres: Float[Array, "functions panels"]  # the functions at each panel's centre
    panel: Int[Array, " slots"]
    cell: Int[Array, " slots"]  # the panel, numbered apart in each stratum
    offset: Float[Array, " slots"]  # of log time from the centre, in half widths
    half_width: Float[Array, ""]

    @classmethod
    def of(
        cls, groups: Groups, sample: Sample, jumping: Bool[Array, " slots"], stratum: Array
    ) -> "Panels":
        """Lay out the panels over the slots that are `jumping`, each in its `stratum`."""
        times = jnp.zeros(len(jumping)).at[sample.slot].max(jnp.where(sample.event, sample.time, 0))
        functions = centres = functions_at(groups, times, jnp)
        panel = period_of(groups, times, jnp)
        count = 1 + sum(map(len, groups))
        offset = jnp.zeros(len(times))
        half_width = jnp.zeros(())
        if (place := log_position(groups)) is not None:
            logs = functions[place]
            high = jnp.max(logs, where=jumping, initial=jnp.min(logs))
            low = jnp.min(logs, where=jumping, initial=high)
            half_width = (high - low) / (2 * _LOG_PANELS)
            position = (logs - low) / jnp.where(high > low, 2 * half_width, jnp.inf)
            position = jnp.where(times > 0, jnp.clip(position, 0, _LOG_PANELS), 0.0)
            own = jnp.minimum(jnp.floor(position), _LOG_PANELS - 1)
            offset = 2 * (position - own) - 1
            centres = functions.at[place].set(low + (2 * own + 1) * half_width)
            panel += own.astype(int)
            count += _LOG_PANELS - 1
        centres = jnp.zeros((len(functions), count)).at[:, panel].set(centres)
        return cls(functions, centres, panel, stratum * count + panel, offset, half_width)


def restarting_sums(values: Array, continues: Float[Array, " m"], parallel: bool) -> Array:
    """Take running sums along the first axis, which begin again at each zero of `continues`.

    The loop is not made one kernel, since XLA can abort on that kernel's second derivatives.
    """
    if parallel:
        return recurrence(continues, values, parallel=True)

    def add(total: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        total = row[0] * total + row[1]
        return total, total

    return lax.scan(add, jnp.zeros_like(values[0]), (continues, values))[1]


@jax.custom_jvp
def _series(x: Float[Array, " n"]) -> Float[Array, "n terms"]:
    """Give the terms `x^r / r!` of the exponential series."""
    terms = [jnp.ones_like(x)]
    for power in range(1, _TERMS):
        terms.append(terms[-1] * x * (1 / power))
    return jnp.stack(terms, axis=1)


@_series.defjvp
def _series_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # Each term's slope is the term before, which keeps the programs of derivatives short.
    terms = _series(*primals)
    return terms, jnp.pad(terms[:, :-1], ((0, 0), (1, 0))) * tangents[0][:, None]


def _extremes(slopes: Float[Array, " n"], counted: Bool[Array, " n"]) -> tuple[Array, Array]:
    """Find the least and the greatest of the counted slopes, which are centred."""
    slopes = jnp.where(counted, lax.stop_gradient(slopes), 0.0)
    return jnp.min(slopes), jnp.max(slopes)


def largest_change(
    groups: Groups, panels: Panels, effects: Float[Array, "functions n"], counted: Array
) -> Float[Array, ""]:
    """Measure the effects of log time as `LARGEST_CHANGE` bounds them."""
    if (place := log_position(groups)) is None:
        return jnp.zeros(())
    low, high = _extremes(effects[place], counted)
    return (high - low) * 2 * _LOG_PANELS * panels.half_width


def own_baselines(
    groups: Groups,
    panels: Panels,
    sample: Sample,
    effects: Float[Array, "functions n"],
    jumps: Float[Array, " slots"],
    counted: Bool[Array, " n"],
    parallel: bool,
) -> Callable[[Int[Array, " n"] | None], Float[Array, " n"]]:
    """Build the function that sums each row's jumps up to a slot of its stratum, or to its end.

    It is exact to rounding for the `counted` rows, if `largest_change` is within its bound.
    """
    count = panels.centres.shape[1]
    series = jnp.ones((len(counted), 1))
    moments = jumps[:, None]
    if (place := log_position(groups)) is not None:
        middle = sum(_extremes(effects[place], counted)) / 2
        series = _series(jnp.where(counted, effects[place] - middle, 0.0) * panels.half_width)
        powers = jnp.stack([panels.offset**power for power in range(_TERMS)], axis=1)
        moments = (jumps * jnp.exp(middle * panels.half_width * panels.offset))[:, None] * powers
    continues = (panels.cell == previous(panels.cell)).astype(float)
    running = restarting_sums(moments, continues, parallel)
    totals = jax.ops.segment_sum(moments, panels.cell, sample.strata * count)
    if sample.stratum is None:
        whole = series @ totals.T
    else:
        by_stratum = totals.reshape(sample.strata, count, -1)
        whole = jnp.sum(series[:, None] * by_stratum[sample.stratum], axis=2)
    whole *= jnp.exp(effects.T @ panels.centres)

    def up_to(slot: Array | None) -> Array:
        if slot is None:
            return jnp.sum(whole, axis=1)
        panel = panels.panel[slot]
        earlier = jnp.sum(jnp.where(jnp.arange(count) < panel[:, None], whole, 0.0), axis=1)
        level = jnp.exp(jnp.sum(effects * panels.centres[:, panel], axis=0))
        return earlier + level * jnp.sum(series * running[slot], axis=1)

    return up_to
