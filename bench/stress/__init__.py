"""Every model on small, awkward data. None may hang, crash, or converge away from a solution."""

import faulthandler
import multiprocessing
import sys
import traceback
import warnings
from collections import Counter
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd

import jaxcure as jc
from bench.stress.cases import CASES
from bench.stress.data import awkward
from bench.stress.differences import NotASolutionError, UndecidedError
from bench.tables import print_table

SEED, DATA_SETS = 1, 800
# A fit takes milliseconds, and compilation seconds. Past this the process says where, and ends.
_HANG_SECONDS = 180
_FAULTS_SHOWN = 10
_ENDINGS = ("Refused", "Flagged", "Confirmed", "Not refereed", "Faults")


def _use(fit: jc.Fit, index: int, warned: bool) -> None:
    """What a user would do next, whatever the status."""
    assert str(fit)
    table = fit.tidy()
    if fit.converged and not warned:
        assert np.isfinite(table[["estimate", "std_error"]]).all(axis=None), (
            "a figure is not finite"
        )
    if index % 7 == 0 and not isinstance(fit, jc.Posterior) and fit.converged:
        replicates = fit.bootstrap(4, seed=index, progress=False)
        assert np.isfinite(replicates.estimates[replicates.status == "converged"]).all()


def data_set(name: str, index: int, seed: int = SEED) -> pd.DataFrame:
    return awkward(seed, list(CASES).index(name), index)


def ending(name: str, index: int, seed: int = SEED) -> str:
    """One of `_ENDINGS`, or what the fault was."""
    rows = data_set(name, index, seed)
    try:
        with warnings.catch_warnings(record=True, action="always") as heard:
            warnings.simplefilter("error", RuntimeWarning)
            fit, referee = CASES[name].fit(rows)
            if isinstance(fit, pd.DataFrame):  # an estimate with no model has no status
                assert referee is not None
                referee(fit)
                return "Confirmed"
            warned = any(x.category is jc.ConvergenceWarning for x in heard)
            _use(fit, index, warned)
        if not fit.converged:
            return "Flagged" if warned else f"{fit.status} without a warning"
        if referee is None:
            return "Not refereed"
        with np.errstate(all="ignore"):
            referee(fit)
    except jc.DataError:
        return "Refused"
    except UndecidedError:
        return "Not refereed"
    except NotASolutionError as error:
        return f"converged, with {error}"
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        return f"{type(error).__name__} in {place.name}: {error}"
    return "Confirmed"


def _endings(name: str, data_sets: int, seed: int) -> list[str]:
    found = []
    for index in range(round(data_sets * CASES[name].share)):
        faulthandler.dump_traceback_later(_HANG_SECONDS, exit=True)
        found.append(ending(name, index, seed))
    faulthandler.cancel_dump_traceback_later()
    print(f"{name}: {sum(x not in _ENDINGS for x in found)} faults", file=sys.stderr, flush=True)
    return found


def _row(name: str, endings: list[str]) -> dict[str, str]:
    counts = Counter(x if x in _ENDINGS else "Faults" for x in endings)
    shares = {x: f"{counts[x] / len(endings):.1%}" for x in _ENDINGS[:-1]}
    return {
        "Model": name,
        "Data sets": f"{len(endings):,}",
        **shares,
        "Faults": str(counts["Faults"]),
    }


def main(names: Iterable[str] = CASES, data_sets: int = DATA_SETS, seed: int = SEED) -> None:
    names, context = list(names), multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(mp_context=context, max_tasks_per_child=1) as pool:
        work = partial(_endings, data_sets=data_sets, seed=seed)
        found = dict(zip(names, pool.map(work, names), strict=True))
    everything = [x for endings in found.values() for x in endings]
    print_table([_row(*item) for item in (found | {"All": everything}).items()])
    for name, endings in found.items():
        faults = [(index, x) for index, x in enumerate(endings) if x not in _ENDINGS]
        for index, fault in faults[:_FAULTS_SHOWN]:
            print(f"- {name}, data set {index}: {fault}")
