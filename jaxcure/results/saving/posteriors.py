"""A posterior's draws as plain values and arrays, and back."""

from collections.abc import Mapping
from typing import Any, cast

from jaxcure.data.formula import Layout
from jaxcure.kernels.bayes.chain import Run, Trace
from jaxcure.kernels.bayes.design import PARTS, Design, Index, Scales, Shape
from jaxcure.kernels.bayes.posterior import Assumptions, Parameters, Target
from jaxcure.kernels.smooth.spline import Mesh
from jaxcure.results.findings import Account
from jaxcure.results.posterior.sampled import Sampled
from jaxcure.results.record import Description
from jaxcure.results.saving.agreement import check_sampled
from jaxcure.results.saving.tables import packed_encoders, unpacked_encoders

_SCALES, _INDEX = ("knots", "centre", "spread", "offset"), ("centre", "spread", "correlation")


def packed_posterior(sampled: Sampled, account: Account) -> dict[str, Any]:
    target, trace, index = sampled.target, sampled.trace, sampled.target.design.index
    scales = {x.part: {name: getattr(x, name) for name in _SCALES} for x in target.design.parts}
    return {
        "account": vars(account),
        "encoders": packed_encoders(sampled.encoders),
        "posterior": {
            "title": sampled.description.title,
            "names": list(sampled.names),
            "run": sampled.run._asdict(),
            "seed": sampled.seed,
            "follow_up": sampled.follow_up,
            "last_event": target.last_event,
            "mesh": target.mesh._asdict(),
            "scales": scales,
            "index": index and {name: getattr(index, name) for name in _INDEX},
            "trace": trace._asdict() | {"draws": trace.draws._asdict()},
        },
    }


def unpacked_posterior(
    contents: Mapping[str, Any], assumptions: Assumptions, layout: Layout
) -> Sampled:
    """Its target has no rows."""
    packed, rowless = contents["posterior"], [cast(Any, None)] * 6
    design, trace = _design(packed, assumptions.shape), packed["trace"]
    sampled = Sampled(
        description=Description(packed["title"], {}, "", layout.response.label),
        names=tuple(packed["names"]),
        encoders=unpacked_encoders(contents["encoders"], layout),
        follow_up=packed["follow_up"],
        target=Target(assumptions, design, Mesh(**packed["mesh"]), *rowless, packed["last_event"]),  # type: ignore[call-arg]
        run=Run(**packed["run"]),
        seed=packed["seed"],
        trace=Trace(**trace | {"draws": Parameters(**trace["draws"])}),
        seen=None,
    )
    check_sampled(sampled)
    return sampled


def _design(packed: Mapping[str, Any], shape: Shape) -> Design:
    incidence, latency = (
        Scales(part, tuple(x for x in shape.smooths if x.part == part), **packed["scales"][part])
        for part in PARTS
    )
    return Design(incidence, latency, shape.index and Index(shape.index, **packed["index"]))
