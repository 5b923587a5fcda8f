"""The functions of time that multiply the varying effects of a step baseline."""

from types import ModuleType
from typing import Any, TypeAlias

from jaxtyping import Float

# For each group of terms, its cut points. A group without any follows log time.
Groups: TypeAlias = tuple[tuple[float, ...], ...]


def function_count(cuts: tuple[float, ...]) -> int:
    """Count a group's functions. The first period has none: it takes the ordinary effect."""
    return len(cuts) or 1


def function_names(cuts: tuple[float, ...]) -> list[str]:
    """Name a group's functions, as `log(t)` or `(180, 365]`."""
    if not cuts:
        return ["log(t)"]
    ends = [f"{cut:.12g}]" for cut in cuts[1:]] + ["inf)"]
    return [f"({cut:.12g}, {end}" for cut, end in zip(cuts, ends, strict=True)]


def log_position(groups: Groups) -> int | None:
    """Find the place of log time among all the functions, if it is one of them."""
    counts = list(map(function_count, groups))
    return next((sum(counts[:k]) for k, cuts in enumerate(groups) if not cuts), None)


def functions_at(
    groups: Groups, time: Float[Any, " m"], xp: ModuleType
) -> Float[Any, "functions m"]:
    """Evaluate every function. A period includes its end, and log time is zero at time zero."""
    found = []
    for cuts in groups:
        if not cuts:
            found.append(xp.log(xp.where(time > 0, time, 1.0)))
        for start, end in zip(cuts, (*cuts[1:], xp.inf), strict=False):
            found.append(xp.where((time > start) & (time <= end), 1.0, 0.0))
    return xp.stack(found)


def period_of(groups: Groups, time: Float[Any, " m"], xp: ModuleType) -> Any:
    """Count the cut points before each time. Times with the same count share all their periods."""
    passed = (xp.where(time > cut, 1, 0) for cuts in groups for cut in cuts)
    return sum(passed, xp.zeros(len(time), dtype=int))
