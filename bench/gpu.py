"""What each batched estimator would ask of a GPU, read from its lowered programs."""

from functools import partial
from typing import Any

import jax
import numpy as np

from bench.estimators import SEED, Estimator, estimators
from bench.lowered import Work, work_of
from bench.tables import print_table
from jaxcure.engine import batches
from jaxcure.engine.layout import with_layout
from jaxcure.studies.plan import StudyDesign, StudyPlan

ROWS, MORE_ROWS, LANES = 1000, 100_000, 8


def stages(job: Any) -> tuple[Work, Work]:
    """One step of one replicate; and all the rest of it."""
    job = with_layout(job, parallel=True, in_lanes=True)
    indices = np.arange(LANES, dtype=np.int32)
    begin = jax.vmap(lambda job, index: job.begin(index), (None, 0))
    report = jax.vmap(lambda job, lane: job.report(lane), (None, 0))
    with jax.enable_x64(True):
        batch = jax.eval_shape(begin, job, indices)
    lanes = jax.tree.map(lambda x: jax.ShapeDtypeStruct((*x.shape[1:], LANES), x.dtype), batch)
    first = work_of(begin, job, indices)
    last = work_of(report, job, batch)
    rest = first.beside(last)._replace(depth=first.depth + last.depth)
    both = work_of(partial(batches.step_in_lanes, on_cpu=False), job, lanes), rest
    return tuple(x._replace(operations=x.operations / LANES, bytes=x.bytes / LANES) for x in both)


def study_job(estimator: Estimator, n: int) -> Any:
    model = (estimator.model, estimator.options)
    [job] = StudyPlan(StudyDesign(estimator.scenario, model, [n], {}, SEED, None, 0.95)).jobs
    return job


def _row(name: str, estimator: Estimator) -> dict[str, str]:
    few, many = (stages(study_job(estimator, n)) for n in (ROWS, MORE_ROWS))
    cells = {"Estimator": name}
    for stage, small, large in zip(("Step", "Rest"), few, many, strict=True):
        figures = {
            "depth": f"{small.depth:,}; {large.depth:,}",
            "million operations": f"{small.operations / 1e6:,.1f}",
            "MB": f"{small.bytes / 1e6:,.0f}",
        }
        cells |= {f"{stage}: {key}": x * (small.depth > 0) for key, x in figures.items()}
    loops = (max(work.longest_loop for work in both) for both in (few, many))
    return cells | {"Longest fixed loop": "; ".join(f"{x:,}" for x in loops)}


def main() -> None:
    print_table([_row(*item) for item in estimators().items()])
