"""Choose a transformation and a number of knots, from a grid that is fitted as one batch."""

from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcure.analysis.comparison import criteria, require_rankable
from jaxcure.analysis.starts import maximise_over_grid, with_knots_on_host
from jaxcure.data.table import Table
from jaxcure.engine.devices import placing_on
from jaxcure.engine.job import Reports
from jaxcure.fit.fit import Fit, state_of
from jaxcure.kernels.own_parts import is_own
from jaxcure.kernels.transforms import EitherFamily, Transform
from jaxcure.models.baselines import RoystonParmar, Spline
from jaxcure.models.estimator import Estimator
from jaxcure.models.fit_options import FitOptions
from jaxcure.models.hazard.model import HazardModel
from jaxcure.models.options import resolve_transform
from jaxcure.models.reading import resolve_formulas, set_up
from jaxcure.options import one_of, whole_number
from jaxcure.plots.selection import plot_criterion
from jaxcure.results.tables import Summarised, Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Selection(Summarised):
    """The fits over a grid of transformations and knots, as `select` returns them.

    Print it for a summary.

    Attributes:
        model: The model with the lowest criterion, among those that converged if any did.
        fit: Its fit. The standard errors take the choice as given.

    Example:
        >>> model = jc.Transformation("Surv(time, event) ~ age")
        >>> jc.select(model, heart, transforms=["ph", "po"]).fit.converged
        True
    """

    model: Estimator
    fit: Fit

    def __init__(
        self, table: pd.DataFrame, models: list[HazardModel], criterion: str, best: int, fit: Fit
    ) -> None:
        self._table = table
        self._transforms = [model.transform for model in models]
        self._criterion = criterion
        self._best = best
        self.model = models[best]
        self.fit = fit

    def tidy(self) -> pd.DataFrame:
        """Tabulate the criteria across the grid.

        Returns:
            The table of `compare`, with a row for each `transform` and number of `knots`.

        Example:
            >>> model = jc.Transformation("Surv(time, event) ~ age")
            >>> len(jc.select(model, heart, transforms=["ph", "po"]).tidy())
            2
        """
        return self._table.copy()

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the criterion across the grid, and ring the choice.

        Args:
            ax: Where to draw. The default is a new figure.

        Returns:
            The axes.

        Example:
            >>> model = jc.Transformation("Surv(time, event) ~ age")
            >>> ax = jc.select(model, heart, transforms=["ph", "po"]).plot()
        """
        return plot_criterion(self._table, self._transforms, self._criterion, self._best, ax)

    def _summary(self) -> Summary:
        best = self._table.iloc[self._best]
        chosen = best["transform"] + (f", {best['knots']} knots" if "knots" in best else "")
        failed = int(self._table["loglik"].isna().sum())
        alert = f"{failed} of the fits did not converge, and were not ranked." * bool(failed)
        title = f"{state_of(self.fit).description.title}: selection"
        return Summary(title, alert, {f"Lowest {self._criterion.upper()}": chosen}, self._table, [])


def select(
    model: Estimator,
    data: Table,
    *,
    transforms: Iterable[str | Transform] | None = None,
    knots: Iterable[int] | None = None,
    criterion: str = "aic",
    **options: Any,
) -> Selection:
    """Fit a model at every combination of transformation and number of knots, and keep the best.

    Args:
        model: A `MixtureCure`, `PromotionTimeCure`, `Transformation` or `CopulaCure`.
        data: A table, as for `model.fit`.
        transforms: Any of `"ph"`, `"po"`, `Logarithmic(r)` and `BoxCox(rho)`. The default is the
            model's own.
        knots: Numbers of interior knots, for a model with a `Spline` or `RoystonParmar` baseline.
        criterion: `"aic"` or `"bic"`.
        **options: Those of `model.fit`.

    Returns:
        The table of criteria, with the chosen model and its fit.

    Raises:
        DataError: The data cannot be used.
        ValueError: An option is invalid, or the fits have no likelihood by which to rank them.

    Example:
        >>> model = jc.Transformation("Surv(time, event) ~ age")
        >>> best = jc.select(model, heart, transforms=["ph", "po"]).model
    """
    if not isinstance(model, HazardModel):
        raise ValueError(
            f"select takes a model with a likelihood, such as MixtureCure(formula); got {model!r}."
        )
    model.supports().require("compare")
    one_of("criterion", criterion, ["aic", "bic"])
    settings = FitOptions(**{k: v for k, v in options.items() if k not in ("starts", "device")})
    model, data, settings, _ = resolve_formulas(model, data, settings)
    choices = [model.transform]
    if transforms is not None:
        choices = [resolve_transform(choice) for choice in _listed("transforms", transforms)]
    models = [model] if knots is None else _with_knots(model, _listed("knots", knots))
    cells = [replace(each, transform=choice) for choice in choices for each in models]  # type: ignore[call-arg]
    labels = pd.DataFrame({"transform": [str(cell.transform) for cell in cells]})
    counts = None if knots is None else np.array([getattr(x.baseline, "knots", 0) for x in cells])

    if counts is not None:
        labels["knots"] = counts
    # A Royston-Parmar spline has a program for each number of knots.
    apart = counts is not None and isinstance(model.baseline, RoystonParmar)
    batches = np.arange(len(cells)).reshape(len(choices), -1).T if apart else [range(len(cells))]
    figures = np.empty((3, len(cells)))
    varied = transforms is not None or not is_own(model.transform)
    room = None if apart else counts
    for batch in map(list, batches):
        found, subjects = _fit_grid(
            [cells[k] for k in batch], varied, room, data, settings, options
        )
        figures[:, batch] = found["status"], found["parameters"], found["loglik"]
    status, parameters = figures[:2].astype(int)
    table = criteria(labels, status, parameters, figures[2], subjects)
    best = int(np.lexsort((table[criterion], table["status"] != "converged"))[0])
    return Selection(table, cells, criterion, best, cells[best].fit(data, **options))


def _fit_grid(
    cells: list[HazardModel],
    varied: bool,
    counts: np.ndarray | None,
    data: pd.DataFrame,
    settings: FitOptions,
    options: dict[str, Any],
) -> tuple[Reports, float]:
    """Fit models as one batch, and count the subjects.

    They may differ in their transformation if that is `varied`, and in a `Spline`'s knot `counts`.
    """
    # Every cell has room for the most knots, so that one compiled program fits them all.
    roomiest = cells[0 if counts is None else counts.argmax()]
    device = options.get("device")
    with placing_on(device):
        setup = set_up(roomiest, data, settings, device)
    if setup.design is not None and not setup.design.likelihood:
        raise ValueError("The pseudo-likelihood of a FADS design does not rank models.")
    problem = setup.problem
    cohort = setup.design.whole if setup.design else setup.cohort
    require_rankable(problem.spec, cohort, setup.sandwich)
    if counts is None:
        with placing_on(device):
            problem = with_knots_on_host(problem)
    specs: list[Any] = [problem.spec] * len(cells)
    if varied:
        pairs = zip(specs, cells, strict=True)
        specs = [spec.with_transform(EitherFamily.of(cell.transform)) for spec, cell in pairs]
    if counts is not None:
        splines = (replace(specs[0].baseline, count=count) for count in counts)
        specs = [replace(spec, baseline=x) for spec, x in zip(specs, splines, strict=True)]
    starts = options.get("starts")
    found = maximise_over_grid(
        problem, specs, starts, places_knots=counts is not None, device=device
    )
    return found, cohort.subjects(setup.sandwich)


def _listed(name: str, values: Iterable[Any]) -> list[Any]:
    listed = list(values) if isinstance(values, Iterable) and not isinstance(values, str) else []
    if not listed:
        raise ValueError(f"{name} must be a list of one or more choices; got {values!r}.")
    return listed


def _with_knots(model: HazardModel, counts: list[int]) -> list[HazardModel]:
    if not isinstance(model.baseline, Spline | RoystonParmar):
        raise ValueError("knots needs a model with a spline, as MixtureCure(baseline=Spline()).")
    splines = (replace(model.baseline, knots=whole_number("knots", x, least=0)) for x in counts)
    return [replace(model, baseline=spline) for spline in splines]  # type: ignore[call-arg]
