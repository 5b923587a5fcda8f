"""An option that XLA does not know is left out, and no other error is hidden."""

import jax
import numpy as np
import pytest

from jaxcure.kernels import compiler_options
from jaxcure.kernels.compiler_options import Effort, compile_for


def test_options_that_xla_lacks_are_left_out(monkeypatch):
    missing = {"xla_cpu_no_such_option": 1, "xla_cpu_nor_this_one": True}
    monkeypatch.setattr(compiler_options, "_PREFERRED", missing)
    monkeypatch.setattr(compiler_options, "_unknown_options", set())
    lowered = jax.jit(lambda x: 2 * x).lower(np.int32(0))
    program = compile_for(lowered, jax.devices("cpu")[0], Effort.SOME, hurried=False)
    assert program(np.int32(21)) == 42
    assert compiler_options._unknown_options == set(missing)


def test_any_other_error_is_raised():
    class Failing:
        def compile(self, options):
            raise jax.errors.JaxRuntimeError("out of memory")

    with pytest.raises(jax.errors.JaxRuntimeError, match="out of memory"):
        compile_for(Failing(), jax.devices("cpu")[0], Effort.SOME, hurried=False)
