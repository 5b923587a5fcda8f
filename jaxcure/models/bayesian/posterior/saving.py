"""A posterior's draws as plain values and arrays, and back."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np

from jaxcure.data.layout import Layout
from jaxcure.kernels.baselines.spline import Mesh
from jaxcure.models.bayesian.posterior.state import PosteriorState
from jaxcure.models.bayesian.sampling.alignment import aligned
from jaxcure.models.bayesian.sampling.chain import Run, Trace
from jaxcure.models.bayesian.sampling.density import BayesianSpec, Parameters, PosteriorDensity
from jaxcure.models.bayesian.sampling.design import PARTS, Index, Scales, Shape, StandardisedDesign
from jaxcure.results.coefficients import SummaryText
from jaxcure.results.prediction.predictor import require_agreement
from jaxcure.results.state import Description
from jaxcure.storage.fields import packed, unpacked
from jaxcure.storage.solutions import MESH_KEYS, SUMMARY_KEYS, check_mesh
from jaxcure.storage.tables import packed_encoders, unpacked_encoders

# The keys in a saved fit.
_SCALES = ("knots", "centre", "spread", "offset")
_INDEX = ("centre", "spread", "correlation")
_DRAWS = ("incidence", "link", "direction", "sigma", "latency", "masses")
_TRACE = ("coefficients", "watched", "log_density", "divergent")
RUN_KEYS = ("name", "chains", "draws", "warmup", "acceptance")


def packed_posterior(sampled: PosteriorState, text: SummaryText) -> dict[str, Any]:
    """Convert all of a posterior but its model and its data to plain values and arrays."""
    target = sampled.target
    index = target.design.index
    return {
        "account": packed(text, SUMMARY_KEYS),
        "encoders": packed_encoders(sampled.encoders),
        "posterior": {
            "title": sampled.description.title,
            "names": list(sampled.names),
            "run": packed(sampled.run, RUN_KEYS),
            "seed": sampled.seed,
            "follow_up": sampled.follow_up,
            "last_event": target.last_event,
            "mesh": packed(target.mesh, MESH_KEYS),
            "scales": {x.part: packed(x, _SCALES) for x in target.design.parts},
            "index": index and packed(index, _INDEX),
            "trace": packed(sampled.trace, _TRACE) | {"draws": packed(sampled.trace.draws, _DRAWS)},
        },
    }


def unpacked_posterior(
    contents: Mapping[str, Any], assumptions: BayesianSpec, layout: Layout
) -> PosteriorState:
    """Read and check what `packed_posterior` wrote. The density that it gives has no rows."""
    saved = contents["posterior"]
    rowless = [cast(Any, None)] * 6
    design = _design(saved, assumptions.shape)
    mesh = Mesh(**unpacked(saved["mesh"], MESH_KEYS))
    trace = saved["trace"]
    sampled = PosteriorState(
        description=Description(saved["title"], {}, "", layout.response.label),
        names=tuple(saved["names"]),
        encoders=unpacked_encoders(contents["encoders"], layout),
        follow_up=saved["follow_up"],
        target=PosteriorDensity(assumptions, design, mesh, *rowless, saved["last_event"]),  # type: ignore[call-arg]
        run=Run(**unpacked(saved["run"], RUN_KEYS)),
        seed=saved["seed"],
        trace=Trace(Parameters(**unpacked(trace["draws"], _DRAWS)), **unpacked(trace, _TRACE)),
        seen=None,
    )
    _check(sampled)
    # An older file has each draw's first entry positive.
    return replace(sampled, trace=aligned(design, sampled.trace, np))


def _design(saved: Mapping[str, Any], shape: Shape) -> StandardisedDesign:
    incidence, latency = (
        Scales(
            part,
            tuple(x for x in shape.smooths if x.part == part),
            **unpacked(saved["scales"][part], _SCALES),
        )
        for part in PARTS
    )
    index = shape.index and Index(shape.index, **unpacked(saved["index"], _INDEX))
    return StandardisedDesign(incidence, latency, index)


def _check(sampled: PosteriorState) -> None:
    """Refuse a saved posterior whose arrays do not suit its model."""
    assumptions = sampled.target.assumptions
    design = sampled.target.design
    draws = sampled.trace.draws
    check_mesh(sampled.target.mesh, assumptions.spline)
    for scales in design.parts:
        sizes = [curve.size for curve in scales.smooths]
        require_agreement([len(knots) + 1 for knots in scales.knots] == sizes, "its smooth terms")
    index = assumptions.shape.index
    variables = 0 if index is None else len(sampled.encoders[index.key].names)
    require_agreement(draws.link.shape[-1] == (0 if index is None else index.size), "its index")
    require_agreement(draws.direction.shape[-1] == variables, "its index")
    has_sigma = assumptions.sigma is not None or assumptions.sigma_prior is not None
    require_agreement((draws.sigma is not None) == has_sigma, "its random effect")
