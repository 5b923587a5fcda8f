"""A whole simulation study in one call."""

import itertools
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from jaxcure.engine import runner
from jaxcure.engine.checkpoint import Checkpoint, Folder, choose_seed
from jaxcure.engine.devices import placing_on
from jaxcure.engine.executor import Placement
from jaxcure.engine.identity import Identity, fingerprint
from jaxcure.engine.job import CheckpointedJob
from jaxcure.engine.jobs.bootstrap import METHODS
from jaxcure.engine.jobs.study import NestedBootstrap
from jaxcure.errors import DataError
from jaxcure.options import confidence_level, one_of, whole_number
from jaxcure.results.performance import Cell
from jaxcure.results.study import RESERVED, Study
from jaxcure.results.tables import warn_if_fits_failed
from jaxcure.studies.cells import check_names, pilot_table, prepare_cell
from jaxcure.studies.entries import Models, name_entries
from jaxcure.studies.scenario import Scenario

if TYPE_CHECKING:
    from distributed import Client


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

    Returns:
        Every replicate's estimates, with their summaries.

    Raises:
        ValueError: An option is invalid, or a model does not support it.
        DataError: A model cannot take the scenario's data, or `truth` names an unknown term.
        CheckpointError: The checkpoint is from another study, or cannot be used.

    Warns:
        ConvergenceWarning: Some fits failed. They are counted, and left out of the summaries.

    Example:
        >>> scenario = jc.scenarios.get("zeng-2006-table-1")
        >>> table = jc.study(scenario, n=200, replicates=4, seed=1).tidy()
    """
    if not isinstance(scenario, Scenario):
        raise ValueError(
            f"scenario must be a Scenario, as from scenarios.get(name); got {scenario!r}."
        )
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

    with placing_on(device if client is None else None):  # with a client, it names the workers'
        jobs, cells, identity = plan_study(scenario, models, sizes, axes, seed, nested, level)
    shapes = [job.report_shapes() for job in jobs]
    saved = None if checkpoint is None else Checkpoint(checkpoint, identity, shapes)
    reports = runner.run(jobs, replicates, placement, checkpoint=saved, progress=progress)
    fixed = {name: value for name, value in scenario._chosen.items() if name not in axes}
    finished = [cell._replace(reports=rows) for cell, rows in zip(cells, reports, strict=True)]
    return warn_if_fits_failed(Study(scenario.name, fixed, finished, seed, level, nested))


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


def plan_study(
    scenario: Scenario,
    models: Models | None,
    sizes: list[int],
    axes: dict[str, list[Any]],
    seed: int,
    nested: NestedBootstrap | None,
    level: float,
) -> tuple[list[CheckpointedJob], list[Cell], Identity]:
    """Return a study's jobs, the cell that each stands for, and its identity in a checkpoint.

    Checkpoints number the jobs in this order: by grid point, then n, then model.
    """
    settings: dict[str, Any] = {
        "kind": "study",
        "seed": seed,
        "n": sizes,
        "grid": list(axes.items()),
        **{f"parameter {k!r}": v for k, v in scenario._chosen.items() if k not in axes},
        **dict(zip(("bootstrap", "bootstrap_method", "level"), nested or (), strict=False)),
    }
    jobs: list[CheckpointedJob] = []
    cells: list[Cell] = []
    fingerprints: dict[str, list[float]] = {}
    for values in itertools.product(*axes.values()):
        point = dict(zip(axes, values, strict=True))
        for n in sizes:
            here = scenario.at(**point)._setting(n, seed)
            entries = here.entries if models is None else name_entries(models, here.parameters)
            place = ", ".join(f"{name} = {value}" for name, value in {**point, "n": n}.items())
            pilot = pilot_table(here.source)
            # By name, since a plan runs a user's file once for the scenario and once for a model.
            kinds = {str(type(e.model)) for e in here.entries.values()}
            fingerprints |= {f"column {k!r} at {place}": fingerprint(v) for k, v in pilot.items()}
            settings[f"the list of models at {place}"] = list(entries)
            for name, entry in entries.items():
                try:
                    cell = prepare_cell(here, pilot, entry, nested, level)
                except DataError as error:
                    raise DataError(f"In trial data for {name!r} at {place}: {error}") from error
                jobs.append(cell.job)
                foreign = str(type(entry.model)) not in kinds
                cells.append(Cell(name, {"n": n, **point}, cell.targets, {}, foreign, cell.sparse))
                where = f"of {name!r} at {place}"
                settings |= {f"{k} {where}": v for k, v in cell.specification.items()}
                fingerprints[f"the derived quantities {where}"] = fingerprint(cell.probe)
                if len(cell.functions):
                    fingerprints[f"the function {where}"] = fingerprint(cell.functions)
        defaults = [] if models is None else list(here.entries.values())
        check_names(here, pilot, [*entries.values(), *defaults])
    return jobs, cells, Identity(settings, fingerprints)
