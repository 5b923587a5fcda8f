"""The caller's process, console and JAX settings."""

import contextlib
import re
import sys

import jax
import numpy as np
import pytest

import jaxcure as jc
from tests.cases.support import FAB, assert_close, cox, estimates, run_python


def test_the_command_on_a_console_without_unicode(bmt, tmp_path):
    """A level name that the console cannot show stops neither the command nor `--save`."""
    bmt["arm"] = np.where(bmt["fab"], "治療", "対照")
    bmt.to_csv(tmp_path / "trial.csv", index=False)
    command = ["fit", "trial.csv", "Surv(time, event) ~ arm", "--model", "transformation"]
    command += ["--save", "fit.jaxcure"]
    code, output = run_python("-m", "jaxcure", *command, folder=tmp_path, PYTHONIOENCODING="cp1252")
    assert code == 0, output
    assert_close(estimates(jc.load(tmp_path / "fit.jaxcure")), [FAB])


FORKING = """
import multiprocessing, sys
import jaxcure as jc

def slope(name):
    fit = jc.Transformation(f"Surv(time, event) ~ {name}").fit(jc.read(sys.argv[1]))
    return fit.tidy()["estimate"][0]

slope("age")
with multiprocessing.get_context("fork").Pool(1) as pool:
    job = pool.apply_async(slope, ["fab"])
    job.wait(60)
    try:
        print(f"outcome: {job.get(0):.4f}" if job.ready() else "outcome: still waiting")
    except Exception as error:
        print("outcome:", *str(error).split())
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_forked_worker_does_not_hang(shared, tmp_path):
    """After a fit, a forked worker gives its result, or an error that names fork, in a minute."""
    _, output = run_python(
        "-c", FORKING, shared / "data/bmt_klein.csv", folder=tmp_path, seconds=150
    )
    assert re.search(rf"outcome: ({FAB:.4f}|.*(fork|spawn))", output), output[-200:]


@contextlib.contextmanager
def jax_setting(name, value):
    before = getattr(jax.config, name)
    jax.config.update(name, value)
    try:
        yield
    finally:
        jax.config.update(name, before)


@pytest.mark.parametrize(
    "setting",
    [("jax_numpy_rank_promotion", "raise"), ("jax_numpy_dtype_promotion", "strict")],
    ids=["rank", "dtype"],
)
def test_a_fit_under_the_callers_jax_settings(bmt, setting):
    """The caller's strict promotion rules do not reach into a fit."""
    with jax_setting(*setting):
        assert_close(estimates(cox("fab", bmt)), [FAB])


def test_a_seed_gives_the_same_draws_under_any_jax_setting(bmt):
    """A bootstrap depends on its seed, and not on `jax_threefry_partitionable`."""
    fit = cox("fab", bmt)
    usual = fit.bootstrap(20, seed=1).estimates
    with jax_setting("jax_threefry_partitionable", False):
        assert_close(fit.bootstrap(20, seed=1).estimates, usual)
