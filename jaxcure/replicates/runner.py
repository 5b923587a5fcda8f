"""The one batch runner: many independent fits, on the cores of a CPU or the lanes of a GPU.

A replicate is a function of the job and its index, so no strategy or batch size can change it.
Working memory depends on the batch size alone.
"""

import os
import time
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PyTree
from tqdm.auto import tqdm

from jaxcure.kernels.loop import RUNNING, State
from jaxcure.options import one_of, whole_number

STRATEGIES = ("auto", "threads", "vmap")

_LONGEST_CHUNK = 256
# Long enough to hide the cost of a call, short enough for the progress bar and Ctrl-C.
_CHUNK_SECONDS = 0.05
_WIDEST_BATCH = 4096
_BATCH_BYTES = 2**30
_STEPS_PER_ROUND = 3
_NARROWING = 8


class Lane(NamedTuple):
    """One replicate in progress."""

    context: PyTree  # whatever the job made for it, such as its weights
    state: State


class Job(Protocol):
    """A pytree that says how to begin, advance and report the replicate of any index."""

    def begin(self, index: Int[Array, ""]) -> Lane: ...

    def climb(self, lane: Lane, pause_after: int | None) -> Lane: ...

    def report(self, lane: Lane) -> PyTree: ...

    def bytes_per_replicate(self) -> int: ...


# The indices of some finished replicates, and their reports stacked along the first axis.
Piece = tuple[np.ndarray, PyTree]


def choose_strategy(strategy: str) -> str:
    if one_of("strategy", strategy, STRATEGIES) != "auto":
        return strategy
    return "threads" if jax.default_backend() == "cpu" else "vmap"


def run(
    job: Job, count: int, *, strategy: str, batch_size: int | None, progress: bool | None
) -> PyTree:
    """The reports of replicates 0 to `count - 1`, as NumPy arrays with one row each."""
    if batch_size is not None:
        whole_number("batch_size", batch_size, least=1)
    pieces = _on_threads if choose_strategy(strategy) == "threads" else _on_lanes
    reports: list[np.ndarray] = []
    hidden = None if progress is None else not progress
    with jax.enable_x64(True), tqdm(total=count, unit=" fits", disable=hidden) as bar:
        for indices, piece in pieces(jax.device_put(job), count, batch_size):
            leaves, layout = jax.tree.flatten(piece)
            reports = reports or [np.empty((count, *x.shape[1:]), x.dtype) for x in leaves]
            for report, leaf in zip(reports, leaves, strict=True):
                report[indices] = leaf
            bar.update(len(indices))
    return jax.tree.unflatten(layout, reports)


@jax.jit
def _one_by_one(job: Job, first: Int[Array, ""], count: Int[Array, ""]) -> PyTree:
    """Up to `_LONGEST_CHUNK` replicates in turn. The count is data, so one program serves all."""
    one = jax.jit(lambda index: job.report(job.climb(job.begin(index), None)))

    def fill(position: Array, reports: PyTree) -> PyTree:
        report = one(first + position)
        return jax.tree.map(lambda rows, row: rows.at[position].set(row), reports, report)

    shapes = one.eval_shape(first)
    blank = jax.tree.map(lambda x: jnp.zeros((_LONGEST_CHUNK, *x.shape), x.dtype), shapes)
    return lax.fori_loop(jnp.zeros_like(count), count, fill, blank)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _on_threads(job: Job, count: int, batch_size: int | None) -> Iterator[Piece]:
    """A thread per core, each fitting one replicate at a time, so that none waits for another."""

    def work(first: int, size: int) -> tuple[Piece, float]:
        began = time.perf_counter()
        with jax.enable_x64(True):  # the setting is per thread
            reports = _one_by_one(job, np.int32(first), np.int32(size))
        reports = jax.tree.map(lambda x: np.asarray(x)[:size], reports)
        return (np.arange(first, first + size), reports), time.perf_counter() - began

    work(0, 0)  # compile once, before the threads race to
    workers, first, size = _cores(), 0, 4
    pending: set[Future[tuple[Piece, float]]] = set()
    with ThreadPoolExecutor(workers) as pool:
        while first < count or pending:
            while first < count and len(pending) < workers:
                share = -(-(count - first) // workers)
                chunk = min(batch_size or size, share, _LONGEST_CHUNK)
                pending.add(pool.submit(work, first, chunk))
                first += chunk
            done, pending = wait(pending, return_when=FIRST_COMPLETED)
            for future in done:
                piece, seconds = future.result()
                size = max(1, int(len(piece[0]) * _CHUNK_SECONDS / seconds))
                yield piece


def _over_lanes(function: Callable[[Job, Any], Any]) -> Callable[[Job, Any], Any]:
    return jax.jit(jax.vmap(function, in_axes=(None, 0)))


_begin = _over_lanes(lambda job, index: job.begin(index))


@_over_lanes
def _round(job: Job, lane: Lane) -> tuple[Lane, PyTree]:
    lane = job.climb(lane, _STEPS_PER_ROUND)
    return lane, job.report(lane)


@jax.jit
def _refill(lanes: Lane, fresh: Lane, wanted: Array) -> Lane:
    return jax.tree.map(lambda old, new: jnp.where(wanted, new.T, old.T).T, lanes, fresh)


@jax.jit
def _gather(lanes: Lane, positions: Array) -> Lane:
    return jax.tree.map(lambda x: x[positions], lanes)


def _on_lanes(job: Job, count: int, batch_size: int | None) -> Iterator[Piece]:
    """`vmap` over a wide batch, a few steps at a time, because its lanes all wait for the slowest.

    After each round, new replicates take the finished lanes. When none are left to start, the
    stragglers are gathered into a narrower batch.
    """
    affordable = max(1, _BATCH_BYTES // job.bytes_per_replicate())
    # Powers of two, so that runs of similar length share compiled code.
    width = batch_size or min(_WIDEST_BATCH, 1 << (affordable.bit_length() - 1))
    width = min(width, 1 << (count - 1).bit_length())
    indices = np.arange(width, dtype=np.int32)
    live, started = indices < count, min(width, count)
    lanes = _begin(job, np.minimum(indices, count - 1))
    while live.any():
        lanes, reports = _round(job, lanes)
        ended = live & (np.asarray(lanes.state.status) != RUNNING)
        if ended.any():
            yield indices[ended], jax.tree.map(lambda x, rows=ended: np.asarray(x)[rows], reports)
        live &= ~ended
        if started < count and ended.any():
            free = np.flatnonzero(~live)[: count - started]
            indices[free], live[free] = started + np.arange(len(free)), True
            started += len(free)
            lanes = _refill(lanes, _begin(job, indices.copy()), np.isin(np.arange(width), free))
        elif started == count and width >= _NARROWING**2 and 0 < live.sum() <= width // _NARROWING:
            width //= _NARROWING
            positions = np.argsort(~live, kind="stable")[:width]
            lanes, indices, live = _gather(lanes, positions), indices[positions], live[positions]
