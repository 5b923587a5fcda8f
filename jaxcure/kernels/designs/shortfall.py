"""What the sandwich of a penalised two-phase fit lacks.

The sandwich sees only how the scores vary. Where a penalty holds a coefficient in place, as in a
group without events, they hardly vary at all, and the interval would shrink to nothing. A whole
cohort has the inverse of the penalised information to use instead. So the cohort's share of a
design's variance is raised to that, in any direction where it falls short, and the share that
comes from sampling phase two stays as it is.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcure.kernels.objective import Likelihood

# A variance below this share of the largest is that of a flat direction, which has none.
_FLAT = 1e-14


def shortfall_effects(
    objective: Likelihood, point: Array, directions: Float[Array, "size m"]
) -> Float[Array, "p m"]:
    """Give further rows of effects, whose cross-products make up the shortfall.

    A function of the baseline gets its share through its covariance with the coefficients, which
    is how its solved gradient in `directions` begins.
    """
    p = objective.coefficients
    leading = objective.linearise(point).leading[:, :p]
    values, vectors = jnp.linalg.eigh(leading[:p])
    whiten = vectors * jnp.where(values > _FLAT * jnp.max(values), values, jnp.inf) ** -0.5
    # The rows' own scores, at weights that make them stand for the cohort.
    weights = objective.weighting.weights[:, None]
    scores = jnp.where(weights > 0, Likelihood.influence(objective, point, leading @ whiten), 0.0)
    shares, axes = jnp.linalg.eigh((weights * scores).T @ scores)
    return (whiten @ axes * jnp.sqrt(jnp.maximum(1 - shares, 0.0))).T @ directions[:p]
