"""Convert a solver's fit to plain values and arrays, and back. The keys are those of format 1."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxcure.data.groups import Strata
from jaxcure.data.layout import Layout
from jaxcure.kernels.baselines.base import Baseline, Events
from jaxcure.kernels.baselines.spline import Mesh, MonotoneSpline
from jaxcure.kernels.sample import Basis, PenalisedSlopes
from jaxcure.kernels.settings import own_settings
from jaxcure.kernels.spec import ModelSpec
from jaxcure.results.coefficients import CoefficientTable, SummaryText
from jaxcure.results.prediction.curves import Curves
from jaxcure.results.prediction.predictor import Predictor, require_agreement
from jaxcure.storage.fields import packed, unpacked
from jaxcure.storage.tables import packed_encoders, unpacked_encoders

_COEFFICIENTS = (
    *("title", "time_label", "status", "diagnosis", "steps", "loglik", "aic", "bic", "clusters"),
    *("parts", "terms", "factors", "notes", "estimates", "covariance"),
)
_CURVES = (
    *("vector", "covariance", "scale", "flat"),
    *("converged", "last_events", "follow_up", "event_times"),
)
_BASIS = ("matrix", "shift", "offset_shift")
_PENALISED = ("unpenalised", "slopes")
SUMMARY_KEYS = ("alert", "facts", "remarks", "weighted")
MESH_KEYS = ("edges", "widths", "powers", "spans")

_FLAT_DIAGNOSES = ("The likelihood ", "The equations have ", "The model is not identified")


def packed_solution(
    coefficients: CoefficientTable, text: SummaryText, curves: Curves
) -> dict[str, Any]:
    """Pack all of a fit but its model and its data."""
    fitted = curves.fitted
    further = dict(coefficients.further)
    findings = packed(coefficients, _COEFFICIENTS) | {"horizons": further.pop("horizon", None)}
    predictor = {
        **packed(fitted, _CURVES),
        "settled": fitted.settled,
        "strata": list(fitted.strata.levels),
        "bases": list(map(_packed_basis, fitted.bases)),
        "mesh": packed(fitted.mesh, MESH_KEYS) if isinstance(fitted.mesh, Mesh) else fitted.mesh,
        "steps": None,
    }
    if further:
        findings["labels"] = further
    if coefficients.no_errors:
        findings["no_errors"] = coefficients.no_errors
    if fitted.causes:
        predictor["causes"] = list(fitted.causes)
    if fitted.coarsened:
        predictor["coarsened"] = fitted.coarsened
    return {
        "findings": findings,
        "account": packed(text, SUMMARY_KEYS),
        "encoders": packed_encoders(fitted.encoders),
        "curves": predictor | curves.saved_state(),
    }


def _packed_basis(basis: Basis) -> dict[str, Any]:
    penalised = {} if basis.penalised is None else packed(basis.penalised, _PENALISED)
    return packed(basis, _BASIS) | penalised


def _unpacked_basis(saved: Mapping[str, Any]) -> Basis:
    basis = Basis(**unpacked(saved, _BASIS))
    if "slopes" not in saved:
        return basis
    penalised = PenalisedSlopes(**unpacked(saved, _PENALISED))
    known = np.isin(penalised.unpenalised, np.arange(len(penalised.slopes)))
    require_agreement(known.all(), "its unpenalised terms")
    return basis._replace(penalised=penalised)


def unpacked_coefficients(contents: Mapping[str, Any]) -> CoefficientTable:
    """Read the coefficient table of a saved fit."""
    saved = contents["findings"]
    further = {} if saved["horizons"] is None else {"horizon": saved["horizons"]}
    further |= saved.get("labels", {})
    no_errors = saved.get("no_errors", "")
    return CoefficientTable(**unpacked(saved, _COEFFICIENTS), further=further, no_errors=no_errors)


def unpacked_text(contents: Mapping[str, Any]) -> SummaryText:
    """Read the text of a saved fit's summary."""
    return SummaryText(**unpacked(contents["account"], SUMMARY_KEYS))


def unpacked_predictor(contents: Mapping[str, Any], spec: ModelSpec, layout: Layout) -> Predictor:
    """Read what a saved fit predicts from, and check it against its model."""
    saved = contents["curves"]
    mesh = saved["mesh"]
    fitted = Predictor(
        **unpacked(saved, _CURVES),
        settled=saved["settled"] if "settled" in saved else _was_settled(contents),
        spec=spec,
        encoders=unpacked_encoders(contents["encoders"], layout),
        strata=Strata(layout.strata, tuple(saved["strata"])),
        bases=tuple(map(_unpacked_basis, saved["bases"])),
        mesh=Mesh(**unpacked(mesh, MESH_KEYS)) if isinstance(mesh, Mapping) else mesh,
        causes=tuple(saved.get("causes", ())),
        life_table=layout.life_table,
        coarsened=saved.get("coarsened"),
    )
    widths = [basis.width for basis in fitted.bases]
    require_agreement(widths == [len(fitted.encoders[x].names) for x in spec.parts], "its terms")
    levels = fitted.strata.levels
    require_agreement({len(level) for level in levels} == {len(layout.strata)}, "its strata")
    require_agreement(len(set(levels)) == len(levels), "its strata")
    return fitted


def _was_settled(contents: Mapping[str, Any]) -> bool:
    """Infer `Predictor.settled` from the diagnosis, for a file that lacks it."""
    coefficients = contents["findings"]
    if coefficients["status"] not in ("boundary", "unidentified"):
        return bool(contents["curves"]["converged"])
    # Such a file does not say whether there was any excess mortality.
    relative = "Background" in contents["account"]["facts"]
    return coefficients["diagnosis"].startswith(_FLAT_DIAGNOSES) and not relative


def check_mesh(mesh: Any, baseline: Baseline, *strata: int) -> None:
    """Check that a file's knots are those of so many copies of this baseline."""
    if isinstance(baseline, MonotoneSpline):
        shape = (*strata, baseline.capacity + 2, baseline.degree + 2, baseline.size)
        require_agreement(isinstance(mesh, Mesh) and mesh.powers.shape == shape, "its spline")
        return
    with own_settings():
        one = jax.eval_shape(baseline.mesh, Events(*np.ones((2, 2))))
    shapes = [(*strata, *leaf.shape) for leaf in jax.tree.leaves(one)]
    arrays = jax.tree.leaves(mesh)
    require_agreement([np.shape(x) for x in arrays] == shapes, "its baseline")
    require_agreement(all(x.dtype.kind in "biuf" for x in arrays), "its baseline")
