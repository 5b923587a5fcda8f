"""A solver's fit as plain values and arrays, and back."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxcure.data.formula import Layout
from jaxcure.data.groups import Strata
from jaxcure.kernels.form import Form
from jaxcure.kernels.ranks.curve import Staircase
from jaxcure.kernels.sample import Basis
from jaxcure.kernels.smooth.spline import Mesh
from jaxcure.kernels.step.tables import Chain, Tables
from jaxcure.results.findings import Account, Findings
from jaxcure.results.prediction.choose import curves_of
from jaxcure.results.prediction.curves import Curves, StepCurves
from jaxcure.results.prediction.fitted import Fitted, Ranks, Steps
from jaxcure.results.record import Record
from jaxcure.results.saving.agreement import check_fitted
from jaxcure.results.saving.tables import packed_encoders, unpacked_encoders

_PLAIN = (
    *("vector", "covariance", "scale", "flat"),
    *("converged", "last_events", "follow_up", "event_times"),
)
_FLAT_DIAGNOSES = ("The likelihood ", "The equations have ", "The model is not identified")


def packed_solution(findings: Findings, account: Account, curves: Curves) -> dict[str, Any]:
    fitted = curves.fitted
    return {
        "findings": vars(findings),
        "account": vars(account),
        "encoders": packed_encoders(fitted.encoders),
        "curves": {
            **{name: getattr(fitted, name) for name in _PLAIN},
            "settled": fitted.settled,
            "strata": list(fitted.strata.levels),
            "bases": [basis._asdict() for basis in fitted.bases],
            "mesh": fitted.mesh._asdict() if isinstance(fitted.mesh, Mesh) else fitted.mesh,
            "steps": _packed_steps(curves) if isinstance(curves, StepCurves) else None,
        },
    }


def _packed_steps(curves: StepCurves) -> dict[str, Any]:
    assert curves.fitted.steps is not None
    times, keys, baseline, slots, _, ranks, drift = curves.fitted.steps
    variance, covariance, chain = curves.spread.tables(np.arange(len(slots)))
    return {
        **{"times": times, "keys": keys, "baseline": baseline, "slots": slots},
        **{"variance": variance, "covariance": covariance, "matrix": curves.spread.matrix()},
        "chain": chain and chain._asdict(),
        "ranks": ranks and ranks._asdict(),
        "drift": drift,
    }


def unpacked_curves(
    contents: Mapping[str, Any], form: Form, layout: Layout, source: Callable[[], Record]
) -> Curves:
    packed = contents["curves"]
    mesh, steps = packed["mesh"], packed["steps"]
    fitted = Fitted(
        **{name: packed[name] for name in _PLAIN},
        settled=packed["settled"] if "settled" in packed else _was_settled(contents),
        form=form,
        encoders=unpacked_encoders(contents["encoders"], layout),
        strata=Strata(layout.strata, tuple(packed["strata"])),
        bases=tuple(Basis(**basis) for basis in packed["bases"]),
        mesh=Mesh(**mesh) if isinstance(mesh, Mapping) else mesh,
        steps=steps and _unpacked_steps(steps, packed["flat"]),
    )
    check_fitted(fitted)
    return curves_of(fitted, source, steps and steps["matrix"])


def _was_settled(contents: Mapping[str, Any]) -> bool:
    """`Fitted.settled` for a file that lacks it, whose diagnosis then tells of a flat direction."""
    findings = contents["findings"]
    if findings["status"] not in ("boundary", "unidentified"):
        return bool(contents["curves"]["converged"])
    # Such a file does not say whether there was any excess mortality.
    relative = "Background" in contents["account"]["facts"]
    return findings["diagnosis"].startswith(_FLAT_DIAGNOSES) and not relative


def _unpacked_steps(packed: Mapping[str, Any], flat: np.ndarray) -> Steps:
    chain, ranks = packed["chain"], packed["ranks"]
    tables = Tables(packed["variance"], packed["covariance"], chain and Chain(**chain))
    if ranks is not None:
        sides = [(Staircase(*ahead), Staircase(*behind)) for ahead, behind in ranks["sides"]]
        ranks = Ranks(sides, ranks["spans"], ranks["tie"])
    drift = packed.get("drift")
    if "drift" not in packed and chain:
        drift = -chain["response"] @ flat
    return Steps(
        packed["times"], packed["keys"], packed["baseline"], packed["slots"], tables, ranks, drift
    )
