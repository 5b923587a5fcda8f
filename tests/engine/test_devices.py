import json
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcure as jc
from jaxcure.engine import batches, executor
from jaxcure.engine.layout import Batching
from jaxcure.kernels.settings import own_settings
from tests.support import trial
from tests.support.simulate import FORMULA, cohort

pytestmark = pytest.mark.slow

COX = jc.Transformation(FORMULA)

# JAX fixes its devices when it starts, so these run in a process of their own.
ON_THREE_DEVICES = """
import json, jax
from jaxcure.engine import batches
from tests.support import trial
from tests.engine.test_devices import COX, cohort

used = set()
def watch(name):
    original = getattr(batches, name)
    def spy(*arguments):
        reports = original(*arguments)
        used.update(device.id for device in reports["status"].devices())
        return reports
    setattr(batches, name, spy)
watch("_sequential_reports"), watch("lane_reports")

def note(estimates):
    print(json.dumps([sorted(used), estimates.tolist()]))
    used.clear()

fit = COX.fit(cohort(0), device="cpu:1")
note(trial.run(replicates=30).estimates["estimate"])
note(fit.bootstrap(30, seed=1, strategy="vmap", batch_size=8).estimates)
note(fit.bootstrap(30, seed=1, strategy="vmap", batch_size=8, device="cpu:2").estimates)
"""

# Every program and every array that JAX places passes through one of these two functions.
AWAY_FROM_DEVICE_0 = """
import inspect, sys, tempfile, traceback, warnings
import jax, matplotlib
from jax._src import compiler
from jax._src.interpreters import pxla
import jaxcure as jc
from jaxcure.doctor.examples import examples
from tests.support import trial

matplotlib.use("Agg")
warnings.simplefilter("ignore")
chosen = examples()
used = set()
def watch(module, name, position):
    original = getattr(module, name)
    def spy(*arguments, **named):
        devices = named.get("devices", None) if len(arguments) <= position else arguments[position]
        ids = {device.id for device in getattr(devices, "flat", devices)}
        if 0 in ids:
            traceback.print_stack()
        used.update(ids)
        return original(*arguments, **named)
    setattr(module, name, spy)
places = list(inspect.signature(compiler.compile_or_get_cached).parameters)  # releases differ
watch(compiler, "compile_or_get_cached", places.index("executable_devices"))
watch(pxla, "batched_device_put", 3)

for name in sys.argv[1:]:
    example = chosen[name]
    fit = example.fit("cpu:1")
    str(fit)
    fit.plot()
    fit.predict(example.data.dropna().head(2), times=[250])
    with tempfile.TemporaryDirectory() as folder:
        fit.save(f"{folder}/fit.jaxcure")
cox = chosen["Cox"]
fit = cox.fit("cpu:1")
fit.residuals(), fit.profile("stage"), fit.check(20, seed=1), fit.accuracy()
fit.cross_validate(2, seed=1, device="cpu:1")
boot = fit.bootstrap(20, seed=1, device="cpu:1")
boot.tidy(interval="bca"), boot.weights(0)
jc.select(cox.model, cox.data, transforms=["ph", "po"], device="cpu:1")
str(trial.run(replicates=4, device="cpu:1"))
print(sorted(used))
"""


def on_three_devices(script, *arguments, **settings):
    result = subprocess.run(
        [sys.executable, "-c", script, *arguments],
        env={**os.environ, "JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu", **settings},
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr
    return result


def test_work_on_one_device_places_nothing_on_another():
    families = ["Weibull mixture", "Cumulative incidence", "Bayesian", "Case-cohort"]
    result = on_three_devices(AWAY_FROM_DEVICE_0, *families, JAXCURE_CACHE="off")
    assert result.stdout.strip() == "[1]", result.stderr


@pytest.fixture(scope="module")
def fit():
    return COX.fit(cohort(0))


def test_every_local_device_is_used(fit):
    result = on_three_devices(ON_THREE_DEVICES)
    used, estimates = zip(*map(json.loads, result.stdout.splitlines()), strict=True)
    assert used == ([0, 1, 2], [0, 1, 2], [2])
    assert_allclose(estimates[0], trial.run(replicates=30).estimates["estimate"], atol=1e-8)
    assert_allclose(estimates[1:], [fit.bootstrap(30, seed=1).estimates] * 2, atol=1e-8)


@pytest.mark.parametrize(
    ("device", "message"),
    [("tpu", "lacks the double precision"), ("cpu:99", "no device cpu:99"), ("GPU0", "must be")],
)
def test_a_device_that_is_not_there(fit, device, message):
    for call in (lambda **k: COX.fit(cohort(0), **k), fit.bootstrap, trial.run):
        with pytest.raises(ValueError, match=message):
            call(device=device)


def test_a_machine_whose_default_is_a_tpu_is_refused(fit, monkeypatch):
    monkeypatch.setattr(jax, "local_devices", lambda **_: [SimpleNamespace(platform="tpu")])
    for call in (lambda: COX.fit(cohort(0)), fit.bootstrap):
        with pytest.raises(ValueError, match=r"not run on a TPU.*device='cpu'"):
            call()


@pytest.mark.parametrize("baseline", ["npmle", "lognormal"])
def test_a_batch_laid_out_for_a_gpu_gives_the_sequential_results(baseline):
    """Under `"vmap"` a CPU has its own width, and adds up by loops. This has neither."""
    fit = jc.MixtureCure(FORMULA, baseline=baseline).fit(cohort(0).query("time > 0"))
    alone = fit.bootstrap(100, seed=1, strategy="threads")
    job, _, layout = Batching.of(alone._job, "auto", None, 100, 2**33, on_cpu=False)
    assert layout.width < 100 <= layout.capacity
    with own_settings():
        found = batches.fit_in_lanes(job, 0, 100, layout)
    assert_array_equal(found["status"], alone._codes)
    assert_allclose(found["estimate"], alone.estimates, atol=1e-8)


def test_a_batch_follows_the_free_memory_of_a_gpu(fit, monkeypatch):
    job = fit.bootstrap(2, seed=1)._job

    def width(limit, in_use):
        stats = {"bytes_limit": limit, "bytes_in_use": in_use}
        gpu = SimpleNamespace(platform="gpu", memory_stats=lambda: stats)
        monkeypatch.setattr(executor, "find_devices", lambda _: [gpu])
        return executor.LocalExecutor([job], 10**6, executor.Placement()).initial_counts()[0]

    each = job.bytes_per_replicate()
    assert [width(k * each, 0) for k in (0, 64, 256)] == [1, 32, 128]
    assert width(256 * each, 192 * each) == 32


@pytest.fixture
def room_for(monkeypatch):
    """Past this width a batch asks XLA for more memory than any machine has."""
    widths, original = [], batches.lane_reports

    def limit(most):
        def reports(job, first, count, layout):
            widths.append(layout.capacity)
            if layout.capacity > most:
                jax.numpy.ones(2**55).block_until_ready()
            return original(job, first, count, layout)

        monkeypatch.setattr(batches, "lane_reports", reports)
        monkeypatch.setattr(executor, "cores", lambda: 1)
        return widths

    return limit


def test_a_batch_halves_when_memory_runs_out(fit, room_for):
    widths = room_for(8)
    boot = fit.bootstrap(40, seed=1, strategy="vmap", batch_size=32)
    assert_array_equal(widths, [32, 16, 8, 8, 8, 8, 8])
    assert_allclose(boot.estimates, fit.bootstrap(40, seed=1).estimates, atol=1e-9)
    room_for(0)
    with pytest.raises(MemoryError, match="even one replicate"):
        fit.bootstrap(40, seed=1, strategy="vmap")
