import gc
import os
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import jax
import matplotlib
import pandas as pd
import pytest

from tests.support.simulate import cohort

matplotlib.use("Agg")
# The tests are nearly all compilation, of programs that then run for a moment. So XLA is told to
# hurry, here and in child processes, except under `optimising`.
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
os.environ["XLA_FLAGS"] = (
    "--xla_cpu_parallel_codegen_split_count=1 "
    "--xla_backend_extra_options=xla_cpu_disable_new_fusion_emitters"
)
jax.config.update("jax_disable_most_optimizations", True)
gc.set_threshold(200_000, 50, 1000)  # tracing makes millions of objects, and little garbage

SHARED = Path(__file__).resolve().parents[2] / "shared"


def pytest_configure(config):
    """Give the run an empty cache, which its workers and their child processes share.

    `JAXCURE_TEST_CACHE` names a folder instead, so that one run can use what another compiled.
    """
    if kept := os.environ.get("JAXCURE_TEST_CACHE"):
        os.environ["JAXCURE_CACHE"] = kept
    elif not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory(prefix="jaxcure-tests-")
        config.add_cleanup(folder.cleanup)
        os.environ["JAXCURE_CACHE"] = folder.name


@pytest.fixture(scope="session")
def shared():
    """The folder of outside data, which cannot ship with the project."""
    if not SHARED.is_dir():
        reason = "the reference data in ../shared are absent"
        # A public checkout cannot have them, and says so.
        if os.environ.get("CI") == "true" and os.environ.get("WITHOUT_SHARED") != "true":
            pytest.fail(reason)
        pytest.skip(reason)
    return SHARED


@pytest.fixture(scope="session")
def read(shared):
    return lambda name: pd.read_csv(shared / "data" / f"{name}.csv")


@pytest.fixture
def data():
    return cohort(0)


@contextmanager
def optimising(worthwhile=True):
    """For new programs that run for longer than they compile."""
    jax.config.update("jax_disable_most_optimizations", not worthwhile)
    try:
        yield
    finally:
        jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(scope="module")
def optimised():
    """Every program with the compiler's whole effort, as users have it."""
    jax.clear_caches()
    with optimising():
        yield


@contextmanager
def compilations():
    """The names of the functions that JAX traces or compiles meanwhile."""
    heard = []

    def listen(event, _seconds, **details):
        if event.startswith("/jax/core/compile/"):
            heard.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield heard
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(autouse=True)
def no_figures_left():
    """Matplotlib warns at 20 open figures, which would fail whichever test plots next."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(autouse=True)
def room_for_compiled_code():
    """Each compiled kernel takes memory maps, and XLA crashes past Linux's limit of 65,530."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()
