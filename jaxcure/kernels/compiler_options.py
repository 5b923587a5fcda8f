"""The options under which XLA compiles the package's programs for a CPU."""

import enum
from typing import Any

import jax
from jax.stages import Compiled, Lowered

from jaxcure.kernels.fusion import NEEDS_HINTS

_PREFERRED: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_use_fusion_emitters": False,  # the older ones compile a third faster
    "xla_cpu_parallel_codegen_split_count": 4,  # each piece has a fixed cost
}
# For short arrays. Summing in a tree makes three kernels of each sum, and threads only add delay.
_PASSES_FOR_LONG_ARRAYS = ("tree_reduction_rewriter", "cpu-parallel-task-assigner")
_ONE_THREAD = {"xla_cpu_multi_thread_eigen": False}
_HURRIED = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
_BARRIER_REMOVAL = "cse_barrier_expander"  # a pass that undoes `computed_once`
# The options that this release of XLA has refused. A trial would add a compilation to each run.
_unknown_options: set[str] = set()


class Effort(enum.IntEnum):
    """How hard XLA optimises on a CPU. Each level about doubles the seconds of compilation."""

    NONE = 0
    SOME = 1
    FULL = 2


def compile_for(lowered: Lowered, device: Any, effort: Effort, hurried: bool) -> Compiled:
    """Compile a program with the options that suit a device and an effort.

    A `hurried` program is not optimised, but adds up in the same order. A scenario's calibration,
    and so the data sets of a seed, can turn on the last digit of a sum.
    """
    if device.platform != "cpu":
        return lowered.compile()
    try:
        return _compile_with(lowered, _options(effort, hurried, keeps_barriers=NEEDS_HINTS))
    except jax.errors.JaxRuntimeError as error:
        # XLA makes one kernel of any loop over a few numbers, and a kernel can hold no barrier.
        if "opt-barrier" not in str(error):
            raise
    return _compile_with(lowered, _options(effort, hurried, keeps_barriers=False))


def _compile_with(lowered: Lowered, options: dict[str, Any]) -> Compiled:
    """Compile with those of the options that this release of XLA knows."""
    known = {name: value for name, value in options.items() if name not in _unknown_options}
    try:
        return lowered.compile(known)
    except jax.errors.JaxRuntimeError as error:
        if not (refused := [name for name in known if name in str(error)]):
            raise
    _unknown_options.update(refused)
    return _compile_with(lowered, options)


def _options(effort: Effort, hurried: bool, keeps_barriers: bool) -> dict[str, Any]:
    options = dict(_PREFERRED)
    skipped = [_BARRIER_REMOVAL] if keeps_barriers else []
    if effort is not Effort.FULL:
        options |= _ONE_THREAD | {"xla_backend_optimization_level": int(effort)}
        skipped += _PASSES_FOR_LONG_ARRAYS
    if hurried:
        options |= _HURRIED
    if skipped:
        options["xla_disable_hlo_passes"] = ",".join(skipped)
    return options
