"""Penalties on the coefficients, which keep them finite under separation."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from jaxcure.kernels.links import ProbabilityLink
from jaxcure.kernels.transforms import checked_parameter

# Information per event below which the rows do not differ along a direction.
_NONE = 1e-11


class RiskSets(NamedTuple):
    """The risk sets of a part, for Cox's information.

    A row is at risk in the slots after that of its entry, up to its own.
    """

    slot: Int[Array, " n"]
    entry_slot: Int[Array, " n"] | None
    events: Float[Array, " slots"]
    accumulate: Callable[..., Array]
    shares: Float[Array, " n"] | None = None  # of a subject, if several of its rows are in one set


class PenalisedPart(NamedTuple):
    """What a penalty may read of one part of a model."""

    columns: Float[Array, "p n"]  # whitened
    offsets: Float[Array, " n"]
    whitening: Float[Array, "p p"]  # takes whitened coefficients to the user's
    weights: Float[Array, " n"]
    subject: Int[Array, " n"] | None
    total_events: Float[Array, ""]
    link: ProbabilityLink | None  # if the part models a probability
    risk_sets: RiskSets


class Penalty(eqx.Module):
    """A function of each part's coefficients that is added to the log-likelihood."""

    @abc.abstractmethod
    def _of_part(self, part: PenalisedPart, coefficients: Array) -> Float[Array, ""]:
        """Return what is added to the log-likelihood, at one part's whitened coefficients."""

    def _curvature(self) -> float | Array:
        """Return the least information that it adds about the effect of one standard deviation."""
        return 0.0


class Ridge(Penalty):
    """The ridge penalty, which shrinks the standardised slopes towards zero.

    It takes `strength / 2` times the sum of their squares off the log-likelihood. That is a normal
    prior of variance `1 / strength` for the effect of one standard deviation.

    Args:
        strength: The precision of that prior.

    Raises:
        ValueError: `strength` is negative or not a finite number.

    Example:
        >>> model = jc.Transformation("Surv(time, event) ~ stage")
        >>> model.fit(data, penalty=jc.Ridge(2.0)).status
        'converged'
    """

    strength: float | Array

    def __init__(self, strength: float | Array = 1.0) -> None:
        self.strength = checked_parameter("strength", strength)

    def _curvature(self) -> float | Array:
        return self.strength

    def _of_part(self, part: PenalisedPart, coefficients: Array) -> Array:
        shares = part.weights / jnp.sum(part.weights)
        centred = part.columns - (part.columns @ shares)[:, None]
        variances = solve_triangular(part.whitening, centred, trans=1) ** 2 @ shares
        return -self.strength / 2 * variances @ (part.whitening @ coefficients) ** 2

    def __str__(self) -> str:
        return f"Ridge({self.strength:g})"


class Firth(Penalty):
    """The Firth-type penalty: half the log-determinant of each part's information.

    The information is that of a model of the part alone: binomial for a probability (Firth 1993),
    and Cox's for a risk (Heinze and Schemper 2001). The penalty falls without limit in every
    direction, whatever the outcomes.
    """

    def _of_part(self, part: PenalisedPart, coefficients: Array) -> Array:
        def information(predictor: Array) -> Array:
            if part.link is None:
                return _cox(part.columns, part.weights, predictor, part.risk_sets)
            weights = part.weights
            if part.subject is not None:  # cure is settled once for each subject
                weights *= jnp.r_[True, part.subject[1:] != part.subject[:-1]]
            return _binomial(part.columns, weights, predictor, part.link)

        # A direction in which the rows do not differ must stay flat, and not give log(0).
        events = part.total_events
        at_zero = information(jnp.zeros_like(part.weights)) / events
        values, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(at_zero))
        unseen = (vectors * (values < _NONE)) @ vectors.T
        predictor = jnp.where(part.weights != 0, coefficients @ part.columns + part.offsets, 0.0)
        root = jnp.linalg.cholesky(information(predictor) / events + unseen)
        return jnp.sum(jnp.log(jnp.diagonal(root))) - _whitening_drift(part)

    def __str__(self) -> str:
        return "Firth-type"


def _whitening_drift(part: PenalisedPart) -> Float[Array, ""]:
    """Return zero, with the derivative of half the log-determinant of the columns' moments.

    The Firth-type penalty is measured in whitened columns. Derivatives hold the whitening fixed,
    and this makes up for it.
    """
    squares = part.columns**2 @ part.weights / jnp.sum(part.weights)
    here = jax.lax.stop_gradient(squares)
    return jnp.sum((squares - here) / jnp.where(here > 0, here, 1.0)) / 2


def _binomial(columns: Array, weights: Array, predictor: Array, link: ProbabilityLink) -> Array:
    """Return the expected information of a binary regression."""
    ones = jnp.ones_like(predictor)
    _, rise = jax.jvp(link.log_mean, (predictor,), (ones,))
    _, fall = jax.jvp(link.log_complement, (predictor,), (ones,))
    return (columns * -(weights * rise * fall)) @ columns.T


def _cox(columns: Array, weights: Array, predictor: Array, sets: RiskSets) -> Array:
    """Return the information of Cox's partial likelihood, with Breslow's handling of ties."""
    weights = weights if sets.shares is None else weights * sets.shares
    risk = weights * jnp.exp(predictor - jax.lax.stop_gradient(jnp.max(predictor)))

    def at_risk(values: Array) -> Array:
        leaving = jnp.zeros_like(sets.events).at[sets.slot].add(values)
        if sets.entry_slot is not None:
            leaving = leaving.at[sets.entry_slot].add(-values)
        return sets.accumulate(leaving, reverse=True)

    total = at_risk(risk)
    events = jnp.where(total > 0, sets.events, 0.0)
    total = jnp.where(events > 0, total, 1.0)
    means = jax.vmap(at_risk)(columns * risk) / total
    hazard = sets.accumulate(events / total)
    exposure = hazard[sets.slot] - (0.0 if sets.entry_slot is None else hazard[sets.entry_slot])
    return (columns * (risk * exposure)) @ columns.T - (means * events) @ means.T
