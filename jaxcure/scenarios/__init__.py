"""The simulation designs of the papers that jaxcure implements, and a trial to plan.

`NAMES` lists them, and `get` returns one.
"""

from typing import Any

from jaxcure.options import one_of
from jaxcure.scenarios import cao, chang_wang, kor, liu, trial, zeng
from jaxcure.studies.scenario import Scenario

__all__ = ["NAMES", "get"]

_BY_NAME = {
    scenario.name: scenario
    for paper in (zeng, kor, liu, cao, chang_wang, trial)
    for scenario in paper.SCENARIOS
}
NAMES = tuple(_BY_NAME)


def get(name: str, /, **parameters: Any) -> Scenario:
    """Return the simulation design of a published table, or `"two-arm-trial"`.

    Args:
        name: One of `NAMES`, such as `"zeng-2006-table-1"`.
        **parameters: New values for any of the scenario's parameters.

    Returns:
        The `Scenario`, with its true values and the models that the paper fits.

    Raises:
        ValueError: There is no such scenario, or it has no such parameter or does not allow its
            value.

    Example:
        >>> jc.scenarios.get("zeng-2006-table-1", gamma=1.0).name
        'zeng-2006-table-1'
    """
    return _BY_NAME[one_of("scenario", name, NAMES)].at(**parameters)
