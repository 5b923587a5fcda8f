"""What the cases share.

Their constants come from R 4.2.2 with survival 3.5-3. Beside each is the call that gave it, where
`y` is `Surv(time, event)`, every `coxph` has `ties = "breslow"`, and every `survfit` has
`conf.type = "log-log"`.
"""

import contextlib
import os
import signal
import subprocess
import sys
import warnings
from pathlib import Path

from numpy.testing import assert_allclose

import jaxcure as jc

FILES = Path(__file__).resolve().parents[1] / "files"

AGE = 0.011207  # coxph(y ~ age), on bmt_klein
FAB = 0.636846  # coxph(y ~ fab), on bmt_klein


def cox(terms, data, response="Surv(time, event)", **options):
    return jc.Transformation(f"{response} ~ {terms}").fit(data, **options)


def estimates(fit):
    return fit.tidy()["estimate"].to_numpy()


def assert_close(actual, expected):
    assert_allclose(actual, expected, rtol=0, atol=1e-5)


def outcome(call):
    """The result, or None after a DataError; and the text of that error and of any warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result, said = call(), []
        except jc.DataError as error:
            result, said = None, [str(error)]
    said += [str(x.message) for x in caught if issubclass(x.category, UserWarning)]
    return result, "\n".join(said)


def run_python(*arguments, folder, seconds=120, **variables):
    """In a process group of its own, which is ended afterwards."""
    env = os.environ | {"XDG_CACHE_HOME": str(folder)} | variables
    with open(folder / "output", "wb") as output:
        options = {"cwd": folder, "env": env, "stdout": output, "stderr": output}
        child = subprocess.Popen([sys.executable, *arguments], start_new_session=True, **options)
        try:
            child.wait(seconds)
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(child.pid, signal.SIGKILL)
            child.wait()
    return child.returncode, (folder / "output").read_text(errors="replace")
