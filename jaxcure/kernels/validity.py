"""The checks of data that compiled code can make. It cannot raise, so it reports a status."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxcure.kernels.arrange import arrange
from jaxcure.kernels.sample import Arrays, Sample
from jaxcure.kernels.spec import ModelSpec


class Prepared(NamedTuple):
    """A checked sample, with the row of the arrays that each of its rows came from."""

    sample: Sample
    weights: Float[Array, " n"]  # all zero unless the data are valid
    valid: Bool[Array, ""]
    order: Int[Array, " n"]


def prepare(spec: ModelSpec, arrays: Arrays, weights: Float[Array, " n"]) -> Prepared:
    """Check, sort and whiten some arrays, in compiled code."""
    if arrays.background is not None:  # a censored row needs none
        arrays = replace(arrays, background=jnp.where(arrays.event == 0, 0.0, arrays.background))
    usable = usable_rows(spec, arrays)
    valid = jnp.all((weights == 0) | (usable & (weights > 0) & (weights < jnp.inf)))
    # Rows of weight zero may hold anything, so that they can pad ragged data.
    arrays = only_rows(arrays, usable)
    stratum, cause = jax.tree.map(lambda x: x.astype(jnp.int32), (arrays.stratum, arrays.cause))
    competing = None if arrays.competing is None else arrays.competing == 1
    event = arrays.event == 1
    arrays = replace(arrays, event=event, competing=competing, stratum=stratum, cause=cause)
    sample, order = arrange(spec, arrays, weights)
    weights = weights[order]
    valid &= spec.is_valid(sample, weights)
    return Prepared(sample, jnp.where(valid, weights, 0.0), valid, order)


def only_rows(arrays: Arrays, kept: Bool[Array, " n"]) -> Arrays:
    """Set every array to zero outside the rows that are `kept`."""
    return jax.tree.map(lambda x: jnp.where(kept, x.T, jnp.zeros_like(x.T)).T, arrays)


def usable_rows(spec: ModelSpec, arrays: Arrays) -> Bool[Array, " n"]:
    """Mark the rows whose values the model can take."""
    time = arrays.time
    event = arrays.event
    may_be_endless = spec.allows_infinite_times & (event == 0)
    usable = (time >= 0) & ((time < jnp.inf) | may_be_endless) & ((event == 0) | (event == 1))
    if (competing := arrays.competing) is not None:
        usable &= (competing == 0) | ((competing == 1) & (event == 0) & (time < jnp.inf))
        if (cause := arrays.cause) is not None:
            usable &= (cause >= 0) & (cause <= arrays.causes) & (cause % 1 == 0)
            usable &= ((cause == 1) == (event == 1)) & ((cause > 1) == (competing == 1))
    end = time
    if (right := arrays.right) is not None:
        usable &= (right >= time) & ((right < jnp.inf) == (event == 1))
        end = right
    if (entry := arrays.entry) is not None:
        usable &= (entry >= 0) & (entry <= time) & (entry < end)
    if arrays.background is not None:
        usable &= (arrays.background >= 0) & (arrays.background < jnp.inf)
    if (stratum := arrays.stratum) is not None:
        usable &= (stratum >= 0) & (stratum < arrays.strata) & (stratum % 1 == 0)
    for design in jax.tree.leaves((arrays.design, arrays.neighbours)):
        usable &= jnp.all(jnp.isfinite(design), axis=1)
    for column in jax.tree.leaves((arrays.offset, arrays.subject, arrays.cluster, arrays.group)):
        usable &= jnp.isfinite(column)
    return usable & spec.usable_rows(arrays)
