"""Give the draws of a single index one sign.

Reversing the direction and mirroring its function leaves the model unchanged. A chain records each
draw with a positive first entry, which splits one mode in two wherever that entry may be zero. So
the draws are relabelled before anything is averaged, as a mixture's are (Stephens 2000).

The same code runs in NumPy, for a single fit, and in JAX, inside a compiled simulation.
"""

from types import ModuleType
from typing import Any

from jaxtyping import Float

from jaxcure.models.bayesian.sampling.chain import Trace
from jaxcure.models.bayesian.sampling.design import StandardisedDesign


def direction_terms(design: StandardisedDesign) -> slice:
    """Locate the index's direction among the reported coefficients. Without one it is empty."""
    first = design.incidence.linear
    return slice(first, first + (0 if design.index is None else len(design.index.spread)))


def aligned(
    design: StandardisedDesign, trace: Trace, xp: ModuleType, truth: Float[Any, " p"] | None = None
) -> Trace:
    """Reverse the draws that point against the rest, and mirror their functions.

    The mean direction then has a positive first entry; or, given a study's true coefficients with
    NaN for those unknown, it is on their side. Aligning twice changes nothing.
    """
    if (index := design.index) is None:
        return trace
    draws = trace.draws
    terms = direction_terms(design)
    reported = trace.coefficients[..., terms]
    signs = _signs(draws.direction, index.correlation, xp)[..., None]
    side = xp.mean(signs[..., 0] * reported[..., 0])
    if truth is not None:
        mean = xp.mean(signs * draws.direction, axis=(0, 1))
        agreement = mean @ (xp.nan_to_num(truth[terms]) * index.spread)
        side = xp.where(agreement == 0, side, agreement)
    turned = (signs < 0) != (side < 0)
    link = xp.where(turned, draws.link[..., ::-1], draws.link)
    first = sum(curve.size for scales in design.parts for curve in scales.smooths)
    return trace._replace(
        draws=draws._replace(
            direction=xp.where(turned, -draws.direction, draws.direction), link=link
        ),
        coefficients=_spliced(
            trace.coefficients, terms.start, xp.where(turned, -reported, reported), xp
        ),
        watched=_spliced(trace.watched, first, link, xp),
    )


def _signs(directions: Any, correlation: Any, xp: ModuleType) -> Any:
    """Give the sign of the correlation between each draw's index and their principal component.

    The indices are compared, and not their weights: over correlated variables, quite different
    weights give nearly the same index, and so the same function.
    """
    whitened = directions @ xp.linalg.cholesky(correlation)
    whitened = whitened / xp.linalg.norm(whitened, axis=-1, keepdims=True)
    flat = whitened.reshape(-1, whitened.shape[-1])
    axis = xp.linalg.eigh(flat.T @ flat)[1][:, -1]
    return xp.where(whitened @ axis < 0, -1.0, 1.0)


def _spliced(values: Any, first: int, piece: Any, xp: ModuleType) -> Any:
    """Replace some entries along the last axis, from `first` on."""
    after = values[..., first + piece.shape[-1] :]
    return xp.concatenate([values[..., :first], piece, after], axis=-1)
