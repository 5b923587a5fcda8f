"""The batch runner: many independent fits, on cores, devices or the workers of a cluster.

A replicate is a function of its job and its index, so where and when it runs cannot change it.
Working memory depends on the batch size alone.
"""

import heapq
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import ExitStack, closing

import numpy as np

from jaxcure.engine.checkpoint import Checkpoint
from jaxcure.engine.executor import Executor, Finished, Placement, open_executor
from jaxcure.engine.job import Job, Piece, Reports
from jaxcure.engine.progress import ProgressBar
from jaxcure.kernels.forks import refuse_forked_process

# How often to look for new workers and for work to save, when no result arrives.
_POLL_SECONDS = 0.5


class _Tally:
    """The reports collected so far, and which replicates they belong to."""

    def __init__(self, jobs: int, count: int) -> None:
        self.done = np.zeros((jobs, count), dtype=bool)
        self.reports: list[Reports] = [{} for _ in range(jobs)]

    def add(self, piece: Piece) -> None:
        """Store the reports of some finished replicates."""
        count = self.done.shape[1]
        reports = self.reports[piece.job]
        wanted = piece.indices < count  # a checkpoint may hold more
        for name, rows in piece.reports.items():
            if name not in reports:
                reports[name] = np.empty((count, *rows.shape[1:]), rows.dtype)
            reports[name][piece.indices[wanted]] = rows[wanted]
        self.done[piece.job, piece.indices[wanted]] = True

    def gaps(self) -> list[tuple[int, int, int]]:
        """List each run of missing replicates as its first index, its job and its end."""
        gaps = []
        for job, done in enumerate(self.done):
            edges = np.flatnonzero(np.diff(done, prepend=True, append=True)).reshape(-1, 2)
            gaps += [(first, job, stop) for first, stop in edges.tolist()]
        return gaps


def run(
    jobs: Sequence[Job],
    count: int,
    placement: Placement | None = None,
    *,
    checkpoint: Checkpoint | None = None,
    progress: bool | None = False,
    earlier: Sequence[Reports] = (),
) -> list[Reports]:
    """Fit replicates 0 to `count - 1` of each job, and return each job's reports.

    Args:
        jobs: What to fit.
        count: The number of replicates of each job.
        placement: Where to fit them. By default in this process, on JAX's default device.
        checkpoint: Supplies the replicates that are already finished, and saves the new ones.
        progress: Whether to show a bar. With `None`, only a terminal or notebook gets one.
        earlier: Each job's reports from a shorter run, which this one extends.
    """
    refuse_forked_process()  # a Dask client has lost its threads too
    placement = placement or Placement()
    tally = _Tally(len(jobs), count)
    for job, reports in enumerate(earlier):
        tally.add(Piece(job, np.arange(len(reports["status"])), reports))
    with ExitStack() as stack:
        executor = stack.enter_context(closing(open_executor(jobs, count, placement)))
        if checkpoint is not None:
            for piece in stack.enter_context(checkpoint).pieces():
                tally.add(piece)
        done = int(np.count_nonzero(tally.done))
        bar = stack.enter_context(ProgressBar(tally.done.size, " fits", progress, done))
        for pieces, compiling in _fit_gaps(tally.gaps(), executor):
            if checkpoint is not None:
                checkpoint.add(pieces)
            for piece in pieces:
                tally.add(piece)
            if pieces:
                bar.advance(sum(len(piece.indices) for piece in pieces), compiling=compiling)
    return tally.reports


def _fit_gaps(
    gaps: list[tuple[int, int, int]], executor: Executor
) -> Iterator[tuple[list[Piece], bool]]:
    """Yield pieces as they finish, and whether some range may have been compiling meanwhile.

    The lowest indices go first, so the jobs advance together and the time remaining is reliable.
    """
    if not gaps:
        return
    heapq.heapify(gaps)
    counts = executor.initial_counts()
    pending: set[Future[Finished]] = set()
    compiled_jobs: set[int] = set()
    compiling: set[Future[Finished]] = set()  # sent before their job had any result
    while gaps or pending:
        slots = executor.slots()
        while gaps and len(pending) < slots:
            first, job, stop = heapq.heappop(gaps)
            count = min(counts[job], stop - first)
            future = executor.submit(job, first, count)
            pending.add(future)
            if job not in compiled_jobs:
                compiling.add(future)
            if first + count < stop:
                heapq.heappush(gaps, (first + count, job, stop))
        done, pending = wait(pending, _POLL_SECONDS, FIRST_COMPLETED)
        finished = [executor.result(future) for future in done]
        for piece, next_count in finished:
            counts[piece.job] = next_count
            compiled_jobs.add(piece.job)
        yield [piece for piece, _ in finished], bool(compiling)
        compiling -= done
