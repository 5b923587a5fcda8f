"""A whole simulation study in one call."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

from jaxcure.engine import runner
from jaxcure.engine.checkpoint import Checkpoint, Folder, choose_seed
from jaxcure.engine.devices import placing_on
from jaxcure.engine.executor import Placement
from jaxcure.engine.job import Reports
from jaxcure.engine.jobs.bootstrap import METHODS
from jaxcure.engine.jobs.study import NestedBootstrap
from jaxcure.errors import ConvergenceWarning
from jaxcure.options import confidence_level, one_of, whole_number
from jaxcure.results.study import RESERVED, Study
from jaxcure.results.tables import warn_if_fits_failed
from jaxcure.studies.entries import Models
from jaxcure.studies.plan import StudyDesign, StudyPlan
from jaxcure.studies.precision import checked_errors, next_count, shortfall
from jaxcure.studies.predictions import Prediction, checked_predictions
from jaxcure.studies.scenario import Scenario, require_scenario

if TYPE_CHECKING:
    from distributed import Client

_FEWEST_FOR_ERRORS = 20


def study(
    scenario: Scenario,
    models: Models | None = None,
    *,
    n: int | Iterable[int],
    replicates: int = 1000,
    seed: int | None = None,
    grid: Mapping[str, Iterable[Any]] | None = None,
    level: float = 0.95,
    bootstrap: int | None = None,
    bootstrap_method: str = "multinomial",
    checkpoint: Folder | None = None,
    device: str | None = None,
    client: "Client | None" = None,
    strategy: str = "auto",
    batch_size: int | None = None,
    progress: bool | None = None,
    procedures: Mapping[str, Any] | Callable[..., Any] | None = None,
    predictions: Mapping[str, Prediction] | None = None,
    mc_error: float | Mapping[str, float] | None = None,
    max_replicates: int = 100_000,
) -> Study:
    """Fit models to many data sets of a scenario, and compare the estimates with the truth.

    Args:
        scenario: A `Scenario`, such as one from `scenarios.get`.
        models: A model, a list, or a dict of them by name; by default the scenario's. All see the
            same data sets. A pair such as `(model, {"variance": "sandwich"})` sets options of the
            fit, and a function of the scenario's parameters may stand for any of these.
        n: The number of subjects, or several.
        replicates: How many data sets at each setting.
        seed: A data set depends on the seed, its n, the parameters and its own index alone.
        grid: Values for some of the scenario's parameters. Every combination is run at every n.
        level: The confidence level of the intervals, and one minus that of the tests.
        bootstrap: How many bootstrap replicates to run inside each data set.
        bootstrap_method: A `method` of `Fit.bootstrap`.
        checkpoint: A directory that keeps finished replicates. The same call goes on from it.
        device: `"cpu"` or `"gpu"` for every local device of that kind, or one as in `"gpu:1"`.
        client: A Dask client, whose workers then fit the replicates.
        strategy: `"threads"`, `"vmap"` or `"auto"`, as for `Fit.bootstrap`.
        batch_size: The most replicates in one compiled call. The default suits the device.
        progress: Whether to show a progress bar. By default a terminal or notebook gets one.
        procedures: By name, what else to run on each data set: a `LogRank`, `SurvivalDifference`,
            `RestrictedMeanDifference`, `WaldTest`, `LikelihoodRatioTest` or `BestModel`; or a
            JAX function of the columns that returns a dict with an `estimate`, `std_error`,
            `p_value` or `choice`. The whole may be a function of the scenario's parameters.
            Beside procedures, the scenario's own models are fitted only for `predictions`.
        predictions: By name, each `Prediction` that the models are to estimate.
        mc_error: Add replicates until every rate's Monte Carlo standard error is this small. A
            dict such as `{"bias": 0.002}` names the columns of `tidy()` that it is for.
        max_replicates: The most that `mc_error` may bring about.

    Returns:
        Every replicate's estimates, with their summaries.

    Raises:
        ValueError: An option is invalid, or a model does not support it.
        DataError: A model cannot take the scenario's data, or `truth` names an unknown term.
        CheckpointError: The checkpoint is from another study, or cannot be used.

    Warns:
        ConvergenceWarning: Some fits failed. They are counted, and left out of the summaries.
            Or `max_replicates` were too few.

    Example:
        >>> scenario = jc.scenarios.get("zeng-2006-table-1")
        >>> table = jc.study(scenario, n=200, replicates=4, seed=1).tidy()
    """
    require_scenario(scenario)
    sizes = _distinct("n", [whole_number("n", size, least=2) for size in _listed(n)])
    replicates = whole_number("replicates", replicates, least=1)
    level = confidence_level(level)
    placement = Placement(device, strategy, batch_size, client)
    one_of("bootstrap_method", bootstrap_method, METHODS)
    nested = None
    if bootstrap is not None:
        nested = NestedBootstrap(
            whole_number("bootstrap", bootstrap, least=2), bootstrap_method, level
        )
    seed = choose_seed(seed, checkpoint)
    axes = _axes(scenario, {} if grid is None else grid)
    if procedures is not None and (taken := axes.keys() & {"p_value", "choice", "selected"}):
        raise ValueError(f"{min(taken)!r} is a column of a study's tables. Rename the parameter.")
    errors = checked_errors(mc_error)
    most = whole_number("max_replicates", max_replicates, least=1)
    if errors and replicates < _FEWEST_FOR_ERRORS:
        raise ValueError(f"mc_error needs {_FEWEST_FOR_ERRORS} replicates or more to start from.")
    wanted = procedures, checked_predictions(predictions)

    with placing_on(device if client is None else None):  # with a client, it names the workers'
        plan = StudyPlan(StudyDesign(scenario, models, sizes, axes, seed, nested, level, *wanted))
    shapes = [job.report_shapes() for job in plan.jobs]
    saved = None if checkpoint is None else Checkpoint(checkpoint, plan.identity, shapes)
    fixed = {name: value for name, value in scenario._chosen.items() if name not in axes}
    reports: list[Reports] = []
    while True:
        reports = runner.run(
            plan.jobs, replicates, placement, checkpoint=saved, progress=progress, earlier=reports
        )
        cells = [cell._replace(reports=x) for cell, x in zip(plan.cells, reports, strict=True)]
        result = Study(scenario.name, fixed, cells, seed, level, nested)
        factor = shortfall(result.tidy(), errors, replicates) if errors else 0.0
        if factor <= 1 or replicates >= most:
            break
        replicates = next_count(replicates, factor, most)
    if factor > 1:
        warnings.warn(
            f"After {replicates:,} replicates a Monte Carlo error is still {factor**0.5:.1f} times "
            f"mc_error. It would take about {factor * replicates:,.0f}: raise max_replicates.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return warn_if_fits_failed(result)


def _listed(values: Any) -> list[Any]:
    several = isinstance(values, Iterable) and not isinstance(values, str | Mapping)
    return list(values) if several else [values]


def _distinct(name: str, values: list[Any]) -> list[Any]:
    if not values or len(set(values)) < len(values):
        raise ValueError(f"{name} needs at least one value, and none twice; got {values!r}.")
    return values


def _axes(scenario: Scenario, grid: Mapping[str, Iterable[Any]]) -> dict[str, list[Any]]:
    """Check a study's grid, and return the values of each parameter in it."""
    if not isinstance(grid, Mapping):
        raise ValueError(f"grid must be a dict such as {{'gamma': [0, 0.5]}}; got {grid!r}.")
    axes = {}
    for name, values in grid.items():
        checked = [scenario.at(**{name: value})._given[name] for value in _listed(values)]
        if name in RESERVED:
            raise ValueError(f"{name!r} is a column of a study's tables. Rename the parameter.")
        axes[name] = _distinct(f"The grid of {name!r}", checked)
    return axes
