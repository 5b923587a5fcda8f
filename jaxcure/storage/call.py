"""The call that made a fit: its model, its options and the columns that it read."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import pandas as pd

from jaxcure.data.layout import Layout
from jaxcure.kernels.sample import DataShape
from jaxcure.options import as_path
from jaxcure.storage import archive
from jaxcure.storage.formulas import unknown_code
from jaxcure.storage.options import model_recipe, recipe
from jaxcure.storage.tables import encoder_columns, packed_table

if TYPE_CHECKING:
    from jaxcure.models.base import Model

Kept = TypeVar("Kept")


@dataclass(frozen=True)
class Call:
    """What a fit was made from."""

    model: "Model | None"  # a loaded fit may lack the user's own code
    options: Mapping[str, Any]
    table: pd.DataFrame | None  # and may lack its data
    dot: tuple[str, ...] = ()  # the columns that a dot in the formula stood for

    def described(self) -> "Model":
        """Return the model, or refuse if the fit was loaded without it."""
        if self.model is None:
            raise ValueError(
                "This fit's model has code of your own, which a file never holds. Load it with "
                "that model, as load(path, model=model)."
            )
        return self.model

    def layout(self) -> Layout:
        """Return the model's response and terms."""
        return self.described().layout()


def with_data(rows: Kept | None) -> Kept:
    """Return the fitted rows, or refuse if the fit was saved without them."""
    if rows is None:
        raise ValueError(
            "This needs the fitted rows, and the fit was saved without them. Give new rows where "
            "they will do, or save the fit with data=True."
        )
    return rows


def write_fit(path: Any, call: Call, contents: Callable[[], dict[str, Any]], data: bool) -> None:
    """Save a fit's call and its `contents()`, and with `data`, its rows and options too."""
    target = as_path(path)
    model = call.described()
    if not isinstance(data, bool):
        raise ValueError(f"data must be True or False; got {type(data).__name__}.")
    found = contents()
    table = None if call.table is None else call.table.columns
    if code := unknown_code(model.layout(), encoder_columns(found["encoders"]), table):
        raise ValueError(
            f"The fit cannot be saved, because a file's formula may use only known functions, and "
            f"not {code!r}. Make that a column of the table, and fit again."
        )
    kept = None
    if data:
        kept = {"table": packed_table(with_data(call.table)), "options": recipe(call.options)}
    own = {"model": model_recipe(model), "functions": function_values(model, found)}
    archive.write(target, own | found | {"data": kept, "dot": list(call.dot)})


def saved_shape(contents: Mapping[str, Any]) -> DataShape:
    """Return the sizes of the data behind a saved fit."""
    widths = {part: len(own["names"]) for part, own in contents["encoders"].items()}
    return DataShape(widths, len(contents.get("curves", {}).get("causes", ())))


def function_values(model: "Model", contents: Mapping[str, Any]) -> list[float]:
    """Return the values by which a saved fit recognises a user's own functions."""
    return model.trial_values(lambda: saved_shape(contents)).tolist()
