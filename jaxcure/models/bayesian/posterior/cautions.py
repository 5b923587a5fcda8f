"""What a reader of a posterior should know, even if the chains mixed."""

import jax
import numpy as np

from jaxcure.data.messages import listing
from jaxcure.models.bayesian.posterior.predictive import Predictive
from jaxcure.models.bayesian.posterior.state import PosteriorState
from jaxcure.models.bayesian.sampling.design import PARTS
from jaxcure.results.follow_up import short_follow_up

# A posterior this wide, beside its prior, owes a ninth of its precision to it.
_PRIOR_WIDTH = 1 / 3
# In posterior SDs: the move of a mean, to first order, if its prior's precision were doubled.
_PRIOR_PULL = 0.1
# Of the draws of an index's first entry, which may be negative.
_NEGATIVE_SHARE = 0.025
# By which a saved summary's note on the sign is known, in every release.
SIGN_OPENING = "The index's first entry"
# Of survival, where a zero tail ends the curve. A few hundred rows and draws measure it.
_LARGE_DROP = 0.05
_ENOUGH = 250


def cautions(sampled: PosteriorState) -> list[str]:
    """List the remarks that go under a posterior's summary."""
    notes = []
    assumptions = sampled.target.assumptions
    if sampled.curves:
        notes.append("Each nonlinear term has mean zero over the rows: see curve() and plot().")
    if assumptions.sigma_prior is not None:
        notes.append(
            "One outcome for each subject says almost nothing about sigma, so its posterior "
            "follows from the priors, and the incidence coefficients grow with it."
        )
        if np.asarray(assumptions.sigma_prior)[0] <= 1:
            notes[-1] += (
                " Under this prior their tails are so long that means and standard deviations "
                "need not settle: quote medians and intervals."
            )
    if bound := _shaped_by_prior(sampled):
        notes.append(
            f"The data say so little of {listing(bound)} that the prior shapes the result, as "
            "it does under separation. Try other priors."
        )
    if short := short_follow_up(sampled.cohort, sampling_weights=False):
        notes.append(short)
    if sampled.cohort.arrays.time.max() <= sampled.target.last_event:
        notes.append(
            "Nobody was followed past the last event, so the cure fraction rests on the "
            "model's form and priors, and not on a plateau in the data."
        )
    if assumptions.structure(None).zero_tail and (drop := _final_drop(sampled)) > _LARGE_DROP:
        notes.append(
            f"At the last event {drop:.0%} of the subjects are uncured and still free of it, and "
            "the zero tail drops survival by as much there. Follow-up is too short to settle the "
            "cure fraction: compare tail='none'."
        )
    return notes + sign_caution(sampled)


def sign_caution(sampled: PosteriorState) -> list[str]:
    """Note an index whose first entry is too near zero to settle the sign of the whole."""
    first = np.asarray(sampled.pooled.draws.direction)[:, :1]
    if not first.size or np.mean(first < 0) <= _NEGATIVE_SHARE:
        return []
    return [
        f"{SIGN_OPENING} may be zero, so another seed may reverse the whole direction and mirror "
        "its curve, which is the same model. Put first the variable that most surely matters."
    ]


def _shaped_by_prior(sampled: PosteriorState) -> list[str]:
    """Name the linear terms whose posterior owes much to the default prior."""
    draws = sampled.pooled.draws
    assumptions = sampled.target.assumptions
    found = []
    for part, normal in zip(PARTS, assumptions.normals, strict=True):
        names = sampled.cohort.encoders[part].names
        values = getattr(draws, part)[:, : len(names)] / normal.linear**0.5
        if part == "incidence" and assumptions.sigma_prior is not None:
            values = values / np.asarray(draws.sigma)[:, None]
        spread = values.std(axis=0)
        pull = np.abs(np.mean((values - values.mean(axis=0)) * values**2 / 2, axis=0))
        bound = ((spread > _PRIOR_WIDTH) | (pull > _PRIOR_PULL * spread)) & np.isnan(normal.means)
        found += [f"{part} term {names[k]!r}" for k in np.flatnonzero(bound)]
    return found


def _final_drop(sampled: PosteriorState) -> float:
    """Estimate the mean fall in survival that the zero tail makes at the last event."""
    predictive = Predictive(sampled, _ENOUGH)
    rows = sampled.subjects
    rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), _ENOUGH)).astype(int)]
    encoded = jax.tree.map(lambda x: x[rows], predictive.encode(None, "survival"))
    survival = predictive.function("survival", np.array([sampled.target.last_event, np.inf]))
    with np.errstate(over="ignore"):
        return -float(np.mean([np.diff(survival(x), axis=0) for x in predictive.subjects(encoded)]))
