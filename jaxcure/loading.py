"""Open a saved fit."""

import inspect
import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from jaxcure.data.expressions.syntax import SavedText
from jaxcure.data.levels import without_point_zero
from jaxcure.errors import DataError
from jaxcure.fit.base import contents_of
from jaxcure.fit.contents import SolvedContents
from jaxcure.fit.fit import Fit
from jaxcure.models.base import Model
from jaxcure.models.estimator import Estimator
from jaxcure.models.reading import with_dots_expanded
from jaxcure.options import as_path
from jaxcure.results.prediction.curves import Curves
from jaxcure.results.state import FitState
from jaxcure.storage import archive
from jaxcure.storage.archive import RefusedError
from jaxcure.storage.call import Call, function_values, saved_shape, with_data
from jaxcure.storage.formulas import unknown_code
from jaxcure.storage.options import from_recipe, has_own_code, model_recipe
from jaxcure.storage.solutions import unpacked_coefficients, unpacked_predictor, unpacked_text
from jaxcure.storage.tables import encoder_columns, unpacked_table

# How far a refit's estimates may lie from the file's, in standard errors.
_SAME_FIT = 1e-3
_SAME_BINNED_FIT = 0.05  # the first release evaluated every kernel smoother exactly


def load(path: str | os.PathLike[str], *, model: Model | None = None) -> Fit:
    """Open what `Fit.save` wrote, in this or any earlier release. No code in it is run.

    Args:
        path: The file.
        model: The model that was fitted, if it has a function or class of your own. Without it,
            such a fit gives its tables and tests, and no predictions.

    Returns:
        The fit.

    Raises:
        DataError: The file is damaged, is from a newer release, was fitted with another model, or
            has a formula that calls an unknown function.
        ValueError: `model` is not a model.

    Example:
        >>> fit.save("wilms.jaxcure")
        >>> jc.load("wilms.jaxcure").status
        'converged'
    """
    if not isinstance(model, Model | None):
        raise ValueError(f"model must be the one that was fitted; got {model!r}.")
    file = as_path(path)
    contents = archive.read(file)
    with archive.reporting_file_errors(file):
        model = _model(contents, model)
        call = Call(model, {}, None, tuple(contents.get("dot", ())))
        if (data := contents["data"]) is not None:
            options = from_recipe(data["options"])
            call = replace(call, options=options, table=unpacked_table(data["table"]))
        routines = {} if model is None else model.supports().routines
        fit = routines.get("restore", _restored)(contents, call)
        fit.summary()  # so that a file with missing pieces fails here
    return fit


def _model(contents: Mapping[str, Any], given: Model | None) -> Model | None:
    """Rebuild a file's model, or check that the one given is the same.

    The result is `None` if the model has a user's own code, and none is given.
    """
    if given is None and has_own_code(contents["model"]):
        return None
    if given is not None:
        given = with_dots_expanded(given, list(map(SavedText, contents.get("dot", ()))))
        ours = model_recipe(given)
        theirs = contents["model"]
        if ours != theirs or not _same_functions(given, contents):
            pairs = ours["arguments"].items()
            names = [name for name, x in pairs if theirs["arguments"].get(name) != x]
            reason = names[0] if names else "function"
            reason = reason if ours["class"] == theirs["class"] else "class"
            raise RefusedError(f"It was fitted with another model: the {reason} differs.")
    model = given or from_recipe(contents["model"])
    if code := unknown_code(model.layout(), encoder_columns(contents["encoders"])):
        raise RefusedError(f"Its formula has {code!r}, which is not known to be harmless.")
    return model


def _same_functions(model: Model, contents: Mapping[str, Any]) -> bool:
    values = function_values(model, contents)
    return np.allclose(values, contents["functions"], rtol=1e-9, atol=0, equal_nan=True)


def _restored(contents: Mapping[str, Any], call: Call) -> Fit:
    """Make the fit, for a model that has no `restore` routine of its own."""
    return Fit(_LoadedContents(contents, call))


class _LoadedContents(SolvedContents):
    """The contents of a loaded fit. Whatever needs the rows fits them again, once."""

    def __init__(self, contents: Mapping[str, Any], call: Call) -> None:
        self.call = call
        self.coefficients = unpacked_coefficients(contents)
        self.text = unpacked_text(contents)
        if (model := call.model) is not None:
            inspect.signature(Estimator.fit).bind(model, call.table, **call.options)
            spec = model.sized_spec(model.spec(), lambda: saved_shape(contents))
            fitted = unpacked_predictor(contents, spec, model.layout())
            support = model.supports()
            restored = support.routines.get("restore_curves", support.curves.restored)
            self._stored = restored(fitted, self._source, contents["curves"])

    @cached_property
    def curves(self) -> Curves:
        """The file's curves, which need the model."""
        self.call.described()
        return self._stored

    def _source(self) -> FitState:
        return self.state

    @cached_property
    def state(self) -> FitState:  # type: ignore[override]
        """The state of a refit of the saved rows, which must agree with the file."""
        table = with_data(self.call.table)
        model = cast(Estimator, self.call.described())
        with warnings.catch_warnings(action="ignore"):
            again = cast(SolvedContents, contents_of(model.fit(table, **self.call.options)))
        ours = self.coefficients
        theirs = again.coefficients
        binned = again.state.spec.is_binned(again.state.sample)
        slack = (_SAME_BINNED_FIT if binned else _SAME_FIT) * ours.errors
        if ours.is_sparse:
            slack = _SAME_FIT * (np.abs(ours.estimates) + _SAME_FIT)
        before, now = (list(map(without_point_zero, x.terms)) for x in (ours, theirs))
        same = (ours.status, before) == (theirs.status, now)
        if not same or np.any(np.abs(ours.estimates - theirs.estimates) > slack):
            raise DataError(
                "The saved rows now give other estimates than those in the file, as a corrected "
                "release may. The tables and predictions are still the file's; for more, fit again."
            )
        return again.state
